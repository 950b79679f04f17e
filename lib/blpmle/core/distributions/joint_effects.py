"""Weighted least squares on the fixed effects of both equations together.

D is the matrix of dummies. It has 2N rows, in which each row's ξ is followed by its u, and a column
for each of the G effects, with those of demand first. The normal equations are D'HD x = b, where H
is a Hessian of −log f in the shocks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from blpmle.core.distributions.process import Process
from blpmle.core.layout import Array, Codes, Effects
from blpmle.core.sparse import MAX_DENSE_SIZE, Equations


class KroneckerEquations:
    """The normal equations when both equations have the dummies D₁, and all rows have one weight.

    Then D'HD is the Kronecker product of the 2 × 2 weight and D₁'D₁. So one factor of D₁'D₁ serves
    every weight, and is computed once in a fit.

    Args:
        weight: the Hessian of a row's term in its two shocks, with shape (2, 2).
        unweighted: D₁'D₁, factorised.

    Raises:
        LinAlgError: if the weight is not positive definite.
    """

    def __init__(self, weight: Array, unweighted: Equations) -> None:
        if not (weight[0, 0] > 0 and np.linalg.det(weight) > 0):
            raise LinAlgError("the shocks' precision is not positive definite")
        self._inverse_weight = np.linalg.inv(weight)
        self._unweighted = unweighted

    def solve(self, right: Array) -> Array:
        """A solution for each column of `right`, which has shape (G, C)."""
        by_equation = (self._inverse_weight @ right.reshape(2, -1)).reshape(2, -1, right.shape[1])
        solved = self._unweighted.solve(np.hstack(list(by_equation)))
        return np.vstack(np.hsplit(solved, 2))


class _Assembly(NamedTuple):
    """How the rows' Hessians add up to D'HD. Each pair of a row's effects adds to one cell.

    Attributes:
        entries: for each pair, its entry in the row's flattened W × W Hessian.
        cells: for each row and pair, the position in the stored values of D'HD.
        pattern: the column indices and the row starts of a sparse D'HD, or None for a dense one.
    """

    entries: Codes
    cells: Codes
    pattern: tuple[np.ndarray, np.ndarray] | None


class JointEffects:
    """The dummies D of both equations.

    Args:
        effects: those of demand and of costs. At least one equation must have some.
        process: the family of distributions, which says how rows are linked through time.

    Attributes:
        size: G, the number of effects.
        separable: either equation's effects, if both equations have the same ones and all rows have
            the same precision. Otherwise it is None. Weighting by such a precision changes no
            fitted effect, so each equation's effects can be found by ordinary least squares.
    """

    def __init__(self, effects: tuple[Effects, Effects], process: Process) -> None:
        demand, cost = effects
        self._process = process
        self.size = sum(demand.sizes) + sum(cost.sizes)
        is_separable = process.has_constant_precision and _are_equal(demand, cost)
        self.separable = demand if is_separable else None

        # For each row and factor, the effect's column in D. For each factor, its equation.
        offsets = 0, sum(demand.sizes)
        self._columns = np.hstack(
            [each.columns + offset for each, offset in zip(effects, offsets, strict=True) if each]
        )
        self._sides = np.repeat([0, 1], [len(demand.factors), len(cost.factors)])

        row_count = len(self._columns)
        rows = (2 * np.arange(row_count)[:, None] + self._sides).ravel()
        ones = np.ones(len(rows)), (rows, self._columns.ravel())
        self._dummies = sparse.csr_array(ones, (2 * row_count, self.size))
        self._transposed = self._dummies.T

    def expand(self, effects: Array) -> Array:
        """D times effects, which gives each shock the sum of its effects: (G, C) to (N, 2, C)."""
        return (self._dummies @ effects).reshape(-1, 2, effects.shape[1])

    def sums(self, values: Array) -> Array:
        """D' times values, which adds them up by effect: (N, 2, C) or (N, 2) to (G, C or 1)."""
        return self._transposed @ values.reshape(2 * len(values), -1)

    def equations(self, hessians: Array) -> Equations | KroneckerEquations:
        """Form and factorise the normal equations.

        Args:
            hessians: the Hessian of each row's term in its lagged shocks, with shape (N, W, W),
                or (1, W, W) if all rows have the same.

        Returns:
            D'HD, ready to be solved.

        Raises:
            LinAlgError: if D'HD is found not to be positive semidefinite.
        """
        if len(hessians) == 1 and self.separable is not None:
            return KroneckerEquations(hessians[0], self.separable.normal_equations)

        entries, cells, pattern = self._assembly
        terms = hessians.reshape(len(hessians), -1).take(entries, 1)
        terms = np.broadcast_to(terms, (len(self._columns), len(entries))).ravel()
        if pattern is None:
            return Equations(np.bincount(cells, terms, self.size**2).reshape(self.size, self.size))
        return Equations(sparse.csr_array((np.bincount(cells, terms), *pattern)))

    @cached_property
    def _assembly(self) -> _Assembly:
        columns = self._columns
        sides = self._sides
        if self._process.has_persistence:  # a row also reads the effects of its previous row
            columns = np.hstack([columns, columns[self._process.previous]])
            sides = np.concatenate([sides, sides + 2])
        entries = (sides[:, None] * self._process.width + sides).ravel()
        cells = (columns[:, :, None] * self.size + columns[:, None]).ravel()
        if self.size <= MAX_DENSE_SIZE:
            return _Assembly(entries, cells, None)

        used, cells = np.unique(cells, return_inverse=True)
        column_indices = (used % self.size).astype(np.int32)
        row_starts = np.searchsorted(used, self.size * np.arange(self.size + 1)).astype(np.int32)
        return _Assembly(entries, cells, (column_indices, row_starts))


def _are_equal(first: Effects, second: Effects) -> bool:
    """Whether two equations have the same factors, in the same order."""
    if len(first.factors) != len(second.factors):
        return False
    return all(map(np.array_equal, first.factors, second.factors))
