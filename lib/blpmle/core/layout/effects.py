"""One equation's fixed effects, held as codes and never as dense dummies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from blpmle.core.arrays import Array, Codes, is_within
from blpmle.core.sparse import Equations

NOTHING = 1e-7  # what rounding and the solver's tolerance leave of a column that effects explain
AMBIGUOUS = 1e-5  # an error in effects of size one that is too large to be the solver's
EXACT_RANK = 3_000  # the most effects, beyond the largest factor's, whose rank is computed


class Effects:
    """factors: for each, a code for each row. There may be none."""

    def __init__(self, factors: Sequence[Codes] = ()) -> None:
        self.factors = [np.unique(codes, return_inverse=True)[1] for codes in factors]
        self.sizes = [int(codes.max()) + 1 for codes in self.factors]

    def __bool__(self) -> bool:
        return bool(self.factors)

    def take(self, rows: Codes) -> "Effects":
        return Effects([codes[rows] for codes in self.factors])

    @cached_property
    def columns(self) -> Codes:
        """(N, factors) the effects that each row has, numbered across the factors."""
        return np.column_stack(self.factors) + np.cumsum([0, *self.sizes[:-1]])

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, (N, effects)."""
        count, width = self.columns.shape
        starts = np.arange(count + 1) * width
        return sparse.csr_array((np.ones(count * width), self.columns.ravel(), starts))

    @cached_property
    def _sums(self) -> sparse.csr_array:
        return sparse.csr_array(self.dummies.T)

    @cached_property
    def _equations(self) -> Equations:
        return Equations(self._sums @ self.dummies)

    def absorb(self, values: Array) -> Array:
        """What least squares on the effects leaves of values with a row each."""
        if not self or not values.size:
            return values
        columns = values.reshape(len(values), -1)
        return (columns - self.dummies @ self._fitted(columns)).reshape(values.shape)

    def _fitted(self, columns: Array) -> Array:
        if len(self.factors) == 1:
            return self._sums @ columns / np.diff(self._sums.indptr)[:, None]
        sums = self._sums @ columns
        return self._equations.solve(sums) if np.isfinite(columns).all() else sums * np.nan

    def values(self, columns: Array, level: int = 0) -> list[Array]:
        """Each factor's effects in columns (N, ·). All but the one at `level` average zero."""
        found = np.split(self._fitted(columns), np.cumsum(self.sizes)[:-1])
        return self._normalised(found, level)

    def _normalised(self, found: list[Array], level: int) -> list[Array]:
        means = [x[codes].mean(0) for x, codes in zip(found, self.factors, strict=True)]
        return [x - means[k] + (k == level) * sum(means) for k, x in enumerate(found)]

    def sums_in(self, groups: Sequence[Codes], columns: Array) -> Array:
        """The sum of the effects in columns (N, ·), for other rows with these groups by factor."""
        return np.sum([x[codes] for x, codes in zip(self.values(columns), groups, strict=True)], 0)

    def identifies(self, groups: Sequence[Codes]) -> np.ndarray:
        """For other rows with these groups by factor, whether the data fix their sum of effects."""
        errors = self.ambiguities()
        return np.abs(sum(x[codes] for x, codes in zip(errors, groups, strict=True))) < AMBIGUOUS

    def ambiguities(self, level: int = 0) -> list[Array]:
        """For each factor, a change in its `values` that would leave every row's sum as it is.

        Random effects are added up by row and estimated again, and this is the error. So it moves
        every combination of effects that the data do not identify, and no other.
        """
        rng = np.random.default_rng(0)
        truth = [rng.standard_normal((size, 1)) for size in self.sizes]
        found = self.values(self.dummies @ np.vstack(truth), level)
        pairs = zip(found, self._normalised(truth, level), strict=True)
        return [(estimate - true)[:, 0] for estimate, true in pairs]

    def remainder(self, columns: Array) -> Array:
        """As `absorb`, with exact zeros for a column of which only rounding is left."""
        if not self:
            return columns
        left = self.absorb(columns)
        return left * (np.linalg.norm(left, axis=0) > NOTHING * np.linalg.norm(columns, axis=0))

    @cached_property
    def count(self) -> int:
        """The degrees of freedom that they take. It may be too high for three large factors."""
        if len(self.factors) < 2:
            return sum(self.sizes)
        largest = int(np.argmax(self.sizes))
        first = self.factors[largest]
        rest = [codes for k, codes in enumerate(self.factors) if k != largest]
        if len(rest) == 1 or sum(self.sizes) - max(self.sizes) > EXACT_RANK:
            return sum(self.sizes) - sum(_components(first, codes) for codes in rest)
        head, tail = Effects([first]).dummies, Effects(rest).dummies
        across = head.T @ tail
        left = tail.T @ tail - across.T @ sparse.diags_array(1 / np.bincount(first)) @ across
        return max(self.sizes) + int(lapack.dpstrf(left.toarray(), tol=NOTHING)[2])

    def outside(self, groups: Codes) -> "Effects":
        """Without the factors whose every level lies within one of the groups."""
        return Effects([codes for codes in self.factors if not is_within(codes, groups)])

    def outside_of(self, other: "Effects") -> "Effects":
        """Without the factors that one of the other's implies."""
        return Effects([a for a in self.factors if not any(is_within(b, a) for b in other.factors)])

    def singletons(self) -> np.ndarray:
        """(N,) the rows that an effect fits exactly: those alone in a level, once others so
        alone are set aside."""
        alone = np.zeros(len(self.factors[0]), bool)
        while True:
            lone = [np.bincount(codes, ~alone)[codes] == 1 for codes in self.factors]
            if not (found := np.any(lone, 0) & ~alone).any():
                return alone
            alone |= found


def _components(first: Codes, second: Codes) -> int:
    offset, size = first.max() + 1, first.max() + second.max() + 2
    graph = sparse.coo_array((np.ones(len(first)), (first, second + offset)), (size, size))
    return int(connected_components(graph, directed=False)[0])
