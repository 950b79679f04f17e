"""One equation's fixed effects, held as codes and never as dense dummies.

A factor is one way to group the rows, such as by product. Each of its groups has one effect. With D
the matrix of all the effects' dummies, absorbing them means replacing y by y − D (D'D)⁻ D'y.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from blpmle.core.arrays import Array, Codes, is_within
from blpmle.core.sparse import Equations

# Rounding and the solver's tolerance leave up to this fraction of a column that effects explain.
ROUNDING = 1e-7

# An error this large, in effects of size one, is not the solver's: the effects are not identified.
UNIDENTIFIED_ERROR = 1e-5

# The rank of D is computed exactly if the factors other than the largest have at most this many
# effects. It takes a dense matrix of that size.
MAX_EXACT_RANK = 3_000


class Effects:
    """The fixed effects of one equation. The object is false if there are none.

    Args:
        factors: for each factor, a code for each row.

    Attributes:
        factors: the same, with each factor's groups numbered from zero.
        sizes: each factor's number of groups.
    """

    def __init__(self, factors: Sequence[Codes] = ()) -> None:
        self.factors = [np.unique(codes, return_inverse=True)[1] for codes in factors]
        self.sizes = [int(codes.max()) + 1 for codes in self.factors]

    def __bool__(self) -> bool:
        return bool(self.factors)

    def take(self, rows: Codes) -> "Effects":
        """Return the effects of the given rows."""
        return Effects([codes[rows] for codes in self.factors])

    @cached_property
    def columns(self) -> Codes:
        """The columns of D in which each row has a one, with shape (N, factors)."""
        first_columns = np.cumsum([0, *self.sizes[:-1]])
        return np.column_stack(self.factors) + first_columns

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, with shape (N, effects)."""
        rows, factors = self.columns.shape
        row_starts = np.arange(rows + 1) * factors
        return sparse.csr_array((np.ones(rows * factors), self.columns.ravel(), row_starts))

    def absorb(self, values: Array) -> Array:
        """Return the residuals from least squares on the effects, for values of shape (N, …)."""
        if not self or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        residuals = columns - self.dummies @ self._least_squares(columns)
        return residuals.reshape(values.shape)

    def remainder(self, columns: Array) -> Array:
        """Absorb the effects, and set to exactly zero any column of which only rounding is left."""
        if not self:
            return columns
        residuals = self.absorb(columns)
        rounding = ROUNDING * np.linalg.norm(columns, axis=0)
        is_explained = np.linalg.norm(residuals, axis=0) <= rounding
        return np.where(is_explained, 0.0, residuals)

    def values(self, columns: Array, level: int = 0) -> list[Array]:
        """Estimate the effects by least squares.

        Args:
            columns: the dependent variables, with shape (N, ·).
            level: the factor that takes the overall mean. The others average zero over the rows.

        Returns:
            For each factor, its effects, with shape (groups, ·).
        """
        by_factor = np.split(self._least_squares(columns), np.cumsum(self.sizes)[:-1])
        return self._normalised(by_factor, level)

    def sums_in(self, groups: Sequence[Codes], columns: Array) -> Array:
        """Predict the sum of the effects for rows that are not in the data, such as entrants.

        Args:
            groups: for each factor, the group of each new row.
            columns: the dependent variables in the data, with shape (N, ·).

        Returns:
            The sums, with shape (new rows, ·).
        """
        return _sum_by_row(self.values(columns), groups)

    def identifies(self, groups: Sequence[Codes]) -> np.ndarray:
        """Return a mask of the new rows, given as in `sums_in`, whose sums the data identify."""
        return np.abs(_sum_by_row(self.ambiguities(), groups)) < UNIDENTIFIED_ERROR

    def ambiguities(self, level: int = 0) -> list[Array]:
        """Find a change in the effects that would leave the sum in every row as it is.

        Random effects are added up by row and estimated again, and the change is the error of those
        estimates. It moves each combination of effects that is not identified, and no other.

        Args:
            level: as in `values`.

        Returns:
            For each factor, the change in each of its effects.
        """
        rng = np.random.default_rng(0)
        true_effects = [rng.standard_normal((size, 1)) for size in self.sizes]
        estimates = self.values(self.dummies @ np.vstack(true_effects), level)
        pairs = zip(estimates, self._normalised(true_effects, level), strict=True)
        return [(estimate - truth)[:, 0] for estimate, truth in pairs]

    @cached_property
    def count(self) -> int:
        """The degrees of freedom that the effects take, which is the rank of D.

        Two factors lose one for each connected set of their groups. For three or more large
        factors, only each one's overlap with the largest is counted, so the number may be too high.
        """
        if len(self.factors) < 2:
            return sum(self.sizes)
        others = list(self.factors)
        largest = others.pop(int(np.argmax(self.sizes)))
        if len(others) == 1 or sum(self.sizes) - max(self.sizes) > MAX_EXACT_RANK:
            redundant = sum(_connected_sets(largest, codes) for codes in others)
            return sum(self.sizes) - redundant
        return max(self.sizes) + _rank_after_absorbing(largest, others)

    def outside(self, groups: Codes) -> "Effects":
        """Drop the factors that are nested in the given groups, such as in clusters."""
        return Effects([codes for codes in self.factors if not is_within(codes, groups)])

    def outside_of(self, other: "Effects") -> "Effects":
        """Drop the factors that a factor of `other` implies, because it is nested in them."""

        def is_implied(codes: Codes) -> bool:
            return any(is_within(finer, codes) for finer in other.factors)

        return Effects([codes for codes in self.factors if not is_implied(codes)])

    def singletons(self) -> np.ndarray:
        """Return a mask of the rows that an effect fits exactly.

        Those are the rows that are alone in a group, once other such rows have been set aside.
        """
        is_singleton = np.zeros(len(self.factors[0]), bool)
        while True:
            remains = ~is_singleton
            is_alone = [np.bincount(codes, remains)[codes] == 1 for codes in self.factors]
            newly_alone = np.any(is_alone, axis=0) & remains
            if not newly_alone.any():
                return is_singleton
            is_singleton |= newly_alone

    @cached_property
    def _transposed_dummies(self) -> sparse.csr_array:
        return sparse.csr_array(self.dummies.T)

    @cached_property
    def normal_equations(self) -> Equations:
        """D'D, ready to be solved."""
        return Equations(self._transposed_dummies @ self.dummies)

    def _least_squares(self, columns: Array) -> Array:
        """Return (D'D)⁻ D' columns, with shape (effects, ·)."""
        group_sums = self._transposed_dummies @ columns
        if len(self.factors) == 1:
            group_sizes = np.diff(self._transposed_dummies.indptr)
            return group_sums / group_sizes[:, None]
        if not np.isfinite(columns).all():
            return np.full_like(group_sums, np.nan)
        return self.normal_equations.solve(group_sums)

    def _normalised(self, effects: list[Array], level: int) -> list[Array]:
        """Move the mean over rows of each factor's effects to the factor numbered `level`."""
        means = [own[codes].mean(0) for own, codes in zip(effects, self.factors, strict=True)]
        centred = [own - mean for own, mean in zip(effects, means, strict=True)]
        centred[level] = centred[level] + sum(means)
        return centred


def _sum_by_row(effects: Sequence[Array], groups: Sequence[Codes]) -> Array:
    return np.sum([own[codes] for own, codes in zip(effects, groups, strict=True)], axis=0)


def _connected_sets(first: Codes, second: Codes) -> int:
    """Count the components of the graph in which each row links its groups of two factors."""
    offset = first.max() + 1
    size = offset + second.max() + 1
    graph = sparse.coo_array((np.ones(len(first)), (first, second + offset)), (size, size))
    return int(connected_components(graph, directed=False)[0])


def _rank_after_absorbing(absorbed: Codes, others: Sequence[Codes]) -> int:
    """Return the rank of the other factors' dummies, once one factor is partialled out of them."""
    other_dummies = Effects(others).dummies
    cross_counts = Effects([absorbed]).dummies.T @ other_dummies
    inverse_sizes = sparse.diags_array(1 / np.bincount(absorbed))
    complement = other_dummies.T @ other_dummies - cross_counts.T @ inverse_sizes @ cross_counts
    _, _, rank, _ = lapack.dpstrf(complement.toarray(), tol=ROUNDING)
    return int(rank)
