"""The density that a law's parts make. A row's shocks have a location and a scale, and

    −log f = log 2π + log |scale| / 2 + h(d) / 2

at their squared distance d from that location. The law's L coordinates are those of its parts, and
then Σ's two log standard deviations and the atanh of its correlation. Shocks are (N, 2) here. A row
reads W of them: its own two and, if they persist, those of the row before it in its series.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from scipy import sparse

from blpmle.core.distributions.component import Component, Conditional
from blpmle.core.layout import Array, crossed

_IMAGINARY, _STEP = 1e-30, 1e-6  # for first derivatives by the complex step, and for second ones


class Process:
    """A family of laws on `count` rows.

    A shock that its own effect fits exactly is integrated out, so its row has the marginal density
    of the other. That is left undone where a `Restriction` integrates out all the effects.
    """

    integrates = True

    def __init__(self, count: int, parts: Sequence[Component]) -> None:
        masks = (part.fitted_exactly for part in parts if part.fitted_exactly is not None)
        self.fitted_exactly = next(masks, np.zeros((count, 2), bool))
        self.sizes = 2 - self.fitted_exactly.sum(1)
        ends = list(accumulate((len(part.names) for part in parts), initial=0))
        self.parts: list[tuple[Component, slice]] = list(
            zip(parts, map(slice, ends, ends[1:]), strict=False)
        )
        self.shape = ends[-1]  # how many coordinates come before Σ's
        radial = (pair for pair in self.parts if type(pair[0]).falloff is not Component.falloff)
        self.radial, place = next(radial, (Component(), slice(0)))
        self.radial_place: slice = place
        rows = np.arange(count)
        self.previous = next((part.previous for part in parts if part.previous is not None), rows)
        self._later = np.flatnonzero(self.previous != rows)
        self.width = 4 if len(self._later) else 2
        kinds = [part.kinds for part in parts if part.kinds is not None]
        lagged = [
            p.kinds[self.previous] for p in parts if p.kinds is not None and p.previous is None
        ]
        self.kind = crossed([self.fitted_exactly @ np.array([1, 2]), *kinds, *lagged])
        self._rows, self.counts = np.unique(self.kind, return_index=True, return_counts=True)[1:]
        self.by_kind = sparse.csr_array((np.ones(count), (self.kind, rows)))

    def with_lags(self, values: Array) -> Array:
        """From (N, 2, …) to (N, W, …)."""
        if self.width == 2:
            return values
        return np.concatenate([values, values.take(self.previous, 0)], 1)

    lift = with_lags  # TRANSITION

    def lower(self, values: Array) -> Array:
        """The transpose of `lift`."""
        if self.width == 2:
            return values
        lowered = values[:, :2].copy()
        lowered[self.previous[self._later]] += values[self._later, 2:]
        return lowered

    def bounds(self, fixed: Mapping[str, float]) -> Array:
        """(2, L) the least and the most of each coordinate."""
        ends = [np.zeros((2, 0))]
        for part, _ in self.parts:
            pairs = [[fixed[name]] * 2 if name in fixed else part.bounds for name in part.names]
            ends.append(np.sort(part.coordinates(np.reshape(pairs, (-1, 2)).T), 0))
        return np.hstack([*ends, np.repeat([[-np.inf], [np.inf]], 3, 1)])

    def values(self, law: Array) -> tuple[Array, Array]:
        """The parts' parameters, and the derivative of each in its coordinate."""
        values = np.hstack(
            [[], *(part.values(law[at] + 1j * _IMAGINARY) for part, at in self.parts)]
        )
        return values.real, values.imag / _IMAGINARY

    def coordinates(self, values: Array, sigma: Array) -> Array:
        own = (part.coordinates(values[at]) for part, at in self.parts)
        spread = np.sqrt(np.diag(sigma))
        correlation = np.clip(sigma[0, 1] / spread.prod(), -0.99, 0.99)
        return np.hstack([*own, np.log(spread), np.arctanh(correlation)])

    def guess(self, errors: Array) -> Array:
        """Coordinates from the shocks' moments."""
        values = np.zeros(self.shape)
        for part, at in self.parts:
            values[at], errors = part.guess(errors)
        return self.coordinates(values, errors.T @ errors / len(errors))

    def conditional(self, law: np.ndarray) -> Conditional:
        """law: (…, L)."""
        law, unit = law[..., None, :], np.eye(2)
        spread, correlation = np.exp(law[..., -3:-1]), np.tanh(law[..., -1:, None])
        scale = spread[..., None] * spread[..., None, :] * (unit + correlation * (1 - unit))
        scale = scale.repeat(len(self._rows), -3)
        given = Conditional(scale, 0 * scale[..., 0], self._rows, self.previous[self._rows])
        for part, at in self.parts:
            given = part.shape(law[..., at], given)
        return given

    def roots(self, law: np.ndarray) -> np.ndarray:
        """(…, kinds, 2, W) R, for which d = |R u|² at a row's lifted shocks u."""
        scale, decay, *_ = self.conditional(law)
        roots = np.zeros((*scale.shape[:-1], self.width), law.dtype)
        slope = scale[..., 0, 1] / scale[..., 0, 0]
        roots[..., 0, 0] = 1 / np.sqrt(scale[..., 0, 0])
        roots[..., 1, 1] = 1 / np.sqrt(scale[..., 1, 1] - slope * scale[..., 0, 1])
        roots[..., 1, 0] = -slope * roots[..., 1, 1]
        if self.width == 4:
            roots[..., 2:] = -roots[..., :2] * decay[..., None, :]
        return roots

    def draw(self, law: Array, rng: np.random.Generator) -> Array:
        """(N, 2) shocks from the law."""
        (scale, decay, *_), previous = self.conditional(law), self.previous
        unit = rng.standard_normal((2, len(previous)))
        unit *= self.radial.falloff(law[self.radial_place], unit[0] ** 2, self.sizes).stretch(rng)
        shocks = (np.linalg.cholesky(scale)[self.kind] @ unit.T[..., None])[..., 0]
        decay = decay[self.kind]
        for _ in range(len(previous).bit_length()):  # each pass doubles how far back a row reads
            shocks += decay * shocks[previous]
            decay, previous = decay * decay[previous], previous[previous]
        return shocks

    def tables(self, law: Array) -> tuple[Array, Array]:
        """(…, kinds, W² + 1) R'R and then log |scale|; and (…, L, kinds, W² + 1) their slopes.

        The slopes are exact, by the complex step of Squire and Trapp (1998).
        """
        roots = self.roots(law[..., None, :] + 1j * _IMAGINARY * np.eye(law.shape[-1]))
        squares = (roots[..., None] * roots[..., None, :]).sum(-3).reshape(*roots.shape[:-2], -1)
        logs = -2 * np.log(roots[..., 0, :1] * roots[..., 1, 1:2])
        if self.integrates and (free := self.fitted_exactly[self._rows]).any():
            own = np.log(
                squares[..., [0, self.width + 1]]
            )  # the precision of each, given the other
            logs = (logs + (own * free).sum(-1, keepdims=True)) * ~free.all(1, keepdims=True)
        table = np.concatenate([squares, logs], -1)
        return table[..., 0, :, :].real, table.imag / _IMAGINARY


class Density:
    """−log f at given shocks and coordinates, with its derivatives."""

    def __init__(self, process: Process, errors: Array, law: Array) -> None:
        self.process, self.errors, self.law = process, errors, law
        table, self.slopes = process.tables(law)
        rows, width = table.take(process.kind, 0), process.width
        self.precision = rows[:, :-1].reshape(-1, width, width)
        self.lifted = process.with_lags(errors)
        self.pull = np.einsum("nab,nb->na", self.precision, self.lifted)
        self.distances = np.einsum("na,na->n", self.pull, self.lifted)
        self.falloff = process.radial.falloff(
            law[process.radial_place], self.distances, process.sizes
        )
        self.weights = self.falloff.weights
        self.by_row = (np.log(2 * np.pi) * process.sizes + rows[:, -1] + self.falloff.value) / 2
        self.value = float(self.by_row.sum())

    def standardised(self) -> Array:
        """(N, 2) what are independent standard normal draws, if the law is right."""
        unit = self.process.roots(self.law)[self.process.kind] @ self.lifted[..., None]
        growth = self.falloff.normal_distances() / np.maximum(self.distances, 1e-300)
        whole = np.sign(unit[..., 0]) * np.sqrt(self.distances)[:, None]  # if the other is free
        return (
            np.where(self.process.fitted_exactly[:, ::-1], whole, unit[..., 0])
            * np.sqrt(growth)[:, None]
        )

    @cached_property
    def lagged_gradient(self) -> Array:
        return self.weights[:, None] * self.pull

    @cached_property
    def shock_gradient(self) -> Array:
        return self.process.lower(self.lagged_gradient)

    @cached_property
    def moments(self) -> Array:
        """(N, W² + 1) what the tables multiply in a row's gradient."""
        squares = np.einsum("na,nb->nab", self.weights[:, None] * self.lifted, self.lifted)
        return np.concatenate([squares.reshape(len(squares), -1), np.ones((len(squares), 1))], 1)

    @cached_property
    def by_law(self) -> Array:
        sums = (self.process.by_kind @ self.moments).ravel()
        gradient = self.slopes.reshape(len(self.law), -1) @ sums / 2
        if self.falloff.fall is not None:
            gradient[self.process.radial_place] = self._in_own[0].sum(0)
        return gradient

    @cached_property
    def _in_own(self) -> tuple[Array, Array, Array]:
        return self.falloff.in_own()

    def coordinate_scores(self, moments: Array) -> Array:
        """(N, L) the gradient by row, with the given moments."""
        scores = np.einsum("lnm,nm->nl", self.slopes.take(self.process.kind, 1), moments) / 2
        if self.falloff.fall is not None:
            scores[:, self.process.radial_place] = self._in_own[0]
        return scores

    law_scores = coordinate_scores  # TRANSITION

    @property
    def by_lifted(self):  # TRANSITION
        return self.lagged_gradient

    @property
    def coordinates(self):
        return self.law

    def bend(self, convex: bool = False) -> Array:
        """(N, W, W) the Hessian in the lifted shocks. convex: raised to be semidefinite."""
        if (fall := self.falloff.fall) is None:
            return self.precision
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
        if (fall := self.falloff.fall) is not None:
            by_law, k = np.einsum("nal,na->nl", mixed, self.lifted), process.radial_place
            weights_by_law = by_law * (-fall * self.weights / 2)[:, None]
            weights_by_law[:, k] = self._in_own[1]
            mixed *= self.weights[:, None, None]
            mixed += np.einsum("na,nl->nal", self.pull, weights_by_law)
            own += by_law.T @ weights_by_law / 2
            own[k], own[k, k] = own[:, k].T, self._in_own[2]
        return mixed, (own + own.T) / 2
