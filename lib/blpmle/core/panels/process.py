"""The density of shocks that follow e_t = A e_{t−1} + v_t, with normal or Student v.

After a gap of g periods, e has location A^g e_{t−g} and scale

    Σ_ij (1 − (a_i a_j)^g) / (1 − a_i a_j)

A series' first row has g = ∞. With d the squared distance from that location and τ = 1 / df,

    −log f = log 2π + log |scale| / 2 + (1 + 2τ) log(1 + τ d) / 2τ

which is the normal density at τ = 0. The law's coordinates are atanh a and τ, where they apply,
and then Σ's two log standard deviations and the atanh of its correlation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from blpmle.core.layout.sample import Array, Codes

HIGHEST_AR = 0.999
HIGHEST_DF = 1e6
_IMAGINARY, _STEP = 1e-30, 1e-6


@dataclass(frozen=True)
class Series:
    """Each row's predecessor, and the periods since it. A first row has itself, and zero."""

    previous: Codes
    gaps: Codes

    @classmethod
    def of(cls, series: Codes, periods: Codes) -> "Series":
        order, previous = np.lexsort([periods, series]), np.arange(len(series))
        follows = series[order[1:]] == series[order[:-1]]
        previous[order[1:][follows]] = order[:-1][follows]
        return cls(previous, periods - periods[previous])


class Process:
    """A family of laws on given rows. series: None if the shocks do not persist."""

    def __init__(self, count: int, series: Series | None, student: bool) -> None:
        self.series, self.student = series, student
        self.width = 2 if series is None else 4
        self.shape = self.width - 2 + student  # the coordinates that come before Σ's
        gaps = np.zeros(count, np.int64) if series is None else series.gaps
        self.gaps, self.kind = np.unique(gaps, return_inverse=True)
        self.counts = np.bincount(self.kind)
        self.by_kind = sparse.csr_array((np.ones(count), (self.kind, np.arange(count))))
        self._later = np.flatnonzero(gaps)

    def lift(self, values: Array) -> Array:
        """From (N, 2, …) to (N, W, …)."""
        if self.series is None:
            return values
        return np.concatenate([values, values.take(self.series.previous, 0)], 1)

    def lower(self, values: Array) -> Array:
        """The transpose of `lift`."""
        if self.series is None:
            return values
        lowered = values[:, :2].copy()
        lowered[self.series.previous[self._later]] += values[self._later, 2:]
        return lowered

    def bounds(self, least_df: float) -> tuple[Array, Array]:
        upper = np.full(self.shape + 3, np.inf)
        upper[: self.width - 2] = np.arctanh(HIGHEST_AR)
        lower = -upper
        if self.student:
            lower[self.shape - 1], upper[self.shape - 1] = 1 / HIGHEST_DF, 1 / least_df
        return lower, upper

    def values(self, law: Array) -> tuple[Array, Array]:
        """a and df, and the derivative of each in its coordinate."""
        ar, tau = np.tanh(law[: self.width - 2]), law[self.width - 2 : self.shape]
        return np.r_[ar, 1 / tau], np.r_[1 - ar**2, -1 / tau**2]

    def coordinates(self, values: Array) -> Array:
        return np.r_[np.arctanh(values[: self.width - 2]), 1 / values[self.width - 2 :]]

    def guess(self, errors: Array) -> Array:
        """Coordinates from the shocks' moments."""
        ar = np.zeros(0)
        if self.series is not None:
            now, then = errors[self._later], errors[self.series.previous[self._later]]
            ar = (2 * np.sum(now * then, 0) / np.sum(now**2 + then**2, 0)).clip(-0.97, 0.97)
            errors = now - ar * then
        squares = errors.T @ errors / len(errors) * (1 - 0.2 * self.student)
        spread = np.sqrt(np.diag(squares))
        correlation = np.clip(squares[0, 1] / spread.prod(), -0.99, 0.99)
        return np.r_[np.arctanh(ar), [0.1] * self.student, np.log(spread), np.arctanh(correlation)]

    def roots(self, law: np.ndarray) -> np.ndarray:
        """(…, kinds, 2, W) R, for which d = |R u|² at a row's lifted shocks u. law: (…, L)."""
        spread, correlation = np.exp(law[..., None, -3:-1]), np.tanh(law[..., -1:])
        first, second = spread[..., 0], spread[..., 1]
        entries = [first**2, first * second * correlation, second**2]
        if self.series is not None:
            ar = np.tanh(law[..., None, :2])
            decay = ar ** self.gaps[:, None] * (self.gaps[:, None] > 0)
            for k, (i, j) in enumerate(((0, 0), (0, 1), (1, 1))):
                growth = (1 - decay[..., i] * decay[..., j]) / (1 - ar[..., i] * ar[..., j])
                entries[k] = entries[k] * growth
        roots = np.zeros((*entries[0].shape, 2, self.width), law.dtype)
        slope = entries[1] / entries[0]
        roots[..., 0, 0] = 1 / np.sqrt(entries[0])
        roots[..., 1, 1] = 1 / np.sqrt(entries[2] - slope * entries[1])
        roots[..., 1, 0] = -slope * roots[..., 1, 1]
        if self.series is not None:
            roots[..., 2:] = -roots[..., :2] * decay[..., None, :]
        return roots

    def tables(self, law: Array) -> tuple[Array, Array]:
        """(…, kinds, W² + 1) R'R and then log |scale|; and (…, L, kinds, W² + 1) their slopes.

        The slopes are exact, by the complex step of Squire and Trapp (1998).
        """
        roots = self.roots(law[..., None, :] + 1j * _IMAGINARY * np.eye(law.shape[-1]))
        squares = (roots[..., None] * roots[..., None, :]).sum(-3).reshape(*roots.shape[:-2], -1)
        logs = -2 * np.log(roots[..., 0, :1] * roots[..., 1, 1:2])
        table = np.concatenate([squares, logs], -1)
        return table[..., 0, :, :].real, table.imag / _IMAGINARY


class Density:
    """−log f at given shocks and coordinates, with its derivatives."""

    def __init__(self, process: Process, errors: Array, law: Array) -> None:
        self.process, self.errors, self.law = process, errors, law
        table, self.slopes = process.tables(law)
        rows, width = table.take(process.kind, 0), process.width
        self.precision = rows[:, :-1].reshape(-1, width, width)
        self.lifted = process.lift(errors)
        self.pull = np.einsum("nab,nb->na", self.precision, self.lifted)
        self.distances = d = np.einsum("na,na->n", self.pull, self.lifted)
        self.tau = tau = law[process.shape - 1] if process.student else 0.0
        self.weights = (1 + 2 * tau) / (1 + tau * d)
        self._logs = np.log1p(tau * d) / tau if tau else d
        self.by_row = np.log(2 * np.pi) + (rows[:, -1] + (1 + 2 * tau) * self._logs) / 2
        self.value = float(self.by_row.sum())

    @cached_property
    def by_lifted(self) -> Array:
        return self.weights[:, None] * self.pull

    @cached_property
    def by_shocks(self) -> Array:
        return self.process.lower(self.by_lifted)

    @cached_property
    def moments(self) -> Array:
        """(N, W² + 1) what the tables multiply in a row's gradient."""
        squares = np.einsum("na,nb->nab", self.weights[:, None] * self.lifted, self.lifted)
        return np.concatenate([squares.reshape(len(squares), -1), np.ones((len(squares), 1))], 1)

    @cached_property
    def by_law(self) -> Array:
        gradient = self.through_tables(self.moments)
        if self.process.student:
            gradient[self.process.shape - 1] = self._by_tau[0].sum()
        return gradient

    def through_tables(self, moments: Array) -> Array:
        """(L,) half the sum of each row's moments times its tables' slopes."""
        return self.slopes.reshape(len(self.law), -1) @ (self.process.by_kind @ moments).ravel() / 2

    def law_scores(self, moments: Array) -> Array:
        """(N, L) the gradient by row, with the given moments."""
        scores = np.einsum("lnm,nm->nl", self.slopes.take(self.process.kind, 1), moments) / 2
        if self.process.student:
            scores[:, self.process.shape - 1] = self._by_tau[0]
        return scores

    def bend(self, convex: bool = False) -> Array:
        """(N, W, W) the Hessian in the lifted shocks. convex: raised to be semidefinite."""
        if not self.process.student:
            return self.precision
        fall = 2 * self.tau / (1 + self.tau * self.distances)
        if convex:
            fall = np.minimum(fall, 0.9 / np.maximum(self.distances, 1e-300))
        outer = np.einsum("na,nb->nab", self.pull * fall[:, None], self.pull)
        return (self.precision - outer) * self.weights[:, None, None]

    def law_bend(self) -> tuple[Array, Array]:
        """The Hessian between the lifted shocks and the law, (N, W, L), and in the law, (L, L)."""
        process, size, width = self.process, len(self.law), self.process.width
        tables = self.slopes[..., :-1].reshape(size, -1, width, width).transpose(1, 2, 3, 0)
        tables = tables.reshape(len(tables), width, -1).take(process.kind, 0)
        mixed = (self.lifted[:, None] @ tables).reshape(-1, width, size)
        moved = (process.tables(self.law + _STEP * np.eye(size))[1] - self.slopes) / _STEP
        own = moved.reshape(size, size, -1) @ (process.by_kind @ self.moments).ravel() / 2
        if process.student:
            d, k, spread = self.distances, process.shape - 1, 1 + self.tau * self.distances
            by_law = np.einsum("nal,na->nl", mixed, self.lifted)
            weights_by_law = by_law * (-self.tau * self.weights / spread)[:, None]
            weights_by_law[:, k] = (2 - d) / spread**2
            mixed *= self.weights[:, None, None]
            mixed += np.einsum("na,nl->nal", self.pull, weights_by_law)
            own += by_law.T @ weights_by_law / 2
            own[k], own[k, k] = own[:, k], self._by_tau[1].sum()
        return mixed, (own + own.T) / 2

    @cached_property
    def _by_tau(self) -> tuple[Array, Array]:
        """Each row's first two derivatives in τ. Near τ d = 0 they come from a series."""
        tau, d = self.tau, self.distances
        x, ratio = tau * d, d / (1 + tau * d)
        first = (ratio - self._logs) / tau
        second = (-(ratio**2) - 2 * first) / tau
        if (near := x < 1e-3).any():
            x, d = x[near], d[near]
            first[near] = d**2 * (-1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5)))
            second[near] = d**3 * (2 / 3 + x * (-3 / 2 + x * 12 / 5))
        return self._logs + (0.5 + tau) * first, 2 * first + (0.5 + tau) * second
