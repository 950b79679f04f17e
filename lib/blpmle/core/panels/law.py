"""The law of the shocks for a panel of one sample with effects, persistence or heavy tails."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from blpmle.core.estimators.projection import Projection
from blpmle.core.estimators.shocks import Derivatives, Law
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.panels.concentration import (
    EXACT,
    ROUGH,
    Concentration,
    Solution,
    System,
    downhill,
)
from blpmle.core.panels.joint import JointEffects
from blpmle.core.panels.process import Density, Process

# Under two degrees of freedom, effects that fit one row of a pair make the likelihood unbounded.
LEAST_DF, LEAST_DF_WITH_EFFECTS = 1.0, 2.0
MARKS = 64  # rows by which a remembered solution is recognised
REMEMBERED_ROWS = 500_000


class _Known(NamedTuple):
    plain: Array  # (N, 2) the residuals of least squares
    solution: Solution


class PanelLaw(Law):
    """fixed: the values at which to hold a and df, with NaN for those that are estimated.

    Each solve starts from the nearest of the last ones. Under Student's law a small group's effect
    can have two best values, and this keeps a search on one branch.
    """

    def __init__(
        self, panel: Panel, projection: Projection, process: Process, fixed: Array | None = None
    ) -> None:
        super().__init__(panel, projection)
        (sample,), self.process = panel.samples, process
        effects = JointEffects(sample.effects, process) if any(sample.effects) else None
        lower, upper = process.bounds(LEAST_DF_WITH_EFFECTS if effects else LEAST_DF)
        if fixed is not None:
            given = np.r_[process.coordinates(fixed), [np.nan] * 3]
            lower, upper = (np.where(np.isnan(given), side, given) for side in (lower, upper))
        regressors = (projection.joined[0][:, None] * projection.sides.T).numpy()
        self.concentration = Concentration(process, regressors, effects, lower, upper)
        self._known: deque[_Known] = deque(
            maxlen=min(max(REMEMBERED_ROWS // panel.row_count, 4), 64)
        )
        self._marks = np.lexsort([sample.prices, sample.shares])[:: 1 + panel.row_count // MARKS]
        self._latest: list[Solution | None] = []

    def residuals(self, samples: Tensor, outcomes: Tensor, rough: bool = False) -> Tensor:
        plain = self.projection.least_squares(samples, outcomes).mT.contiguous().numpy()
        errors, self._latest = np.full(plain.shape, np.nan), [None] * len(plain)
        for s in np.flatnonzero(np.isfinite(plain).all((1, 2))):
            with suppress(LinAlgError), np.errstate(all="ignore"):
                self._latest[s] = found = self._solved(plain[s], ROUGH if rough else EXACT)
                self._known.append(_Known(plain[s], found))
                errors[s] = found.density.errors
        return torch.from_numpy(errors).mT

    def assess(self, samples: Tensor, errors: Tensor, slopes: Tensor) -> tuple[Array, Array, Array]:
        """For the points that `residuals` has just solved. The curvature is as in `Normal`."""
        count, size = len(errors), slopes.shape[3]
        values, gradients = np.full(count, np.nan), np.full((count, size), np.nan)
        curvatures = np.full((count, size, size), np.nan)
        for s, found in enumerate(self._latest):
            if found is None or not np.isfinite(moves := slopes[s].numpy()).all():
                continue
            density, regressors = found.density, self.concentration.regressors
            values[s], gradients[s] = density.value, np.tensordot(density.by_shocks, moves)
            shocks = np.kron(np.eye(2), density.errors[:, None])
            with suppress(LinAlgError):
                columns = np.concatenate([moves, shocks, regressors], 2)
                whole = found.system.reduce(columns, with_law=False)[0]
                mixed = whole[size:, :size]
                left = whole[:size, :size] - mixed.T @ downhill(whole[size:, size:], mixed)
                curvatures[s] = _semidefinite(left)
        return values, gradients, curvatures

    def derivatives(self, sample: int, errors: Tensor, slopes: Tensor) -> Derivatives:
        density, columns = self.at(errors), slopes.transpose(0, 1).contiguous().numpy()
        effects, size = self.concentration.effects, columns.shape[2]
        hessian, follow = System(density, effects, columns).reduced
        moments, bend = self._restriction(density)
        hessian[size:, size:] += bend
        moves = np.pad(columns, ((0, 0), (0, 0), (0, len(density.law))))
        if effects is not None:
            moves -= effects.spread(follow)
        scores = np.einsum("na,nac->nc", density.by_lifted, self.process.lift(moves))
        scores[:, size:] += density.law_scores(moments)
        return Derivatives(
            torch.from_numpy(density.by_shocks.T),
            torch.from_numpy(hessian + hessian.T) / 2,
            torch.from_numpy(scores),
            self.process.values(density.law)[1],
            self.concentration.held(density.law),
        )

    def parameters(self, errors: Tensor) -> Array:
        if not errors.isfinite().all():
            return np.full(self.process.shape, np.nan)
        return self.process.values(self.at(errors).law)[0]

    def log_densities(self, errors: Tensor) -> Array:
        """At the most likely Σ, given the shocks and the rest of the law."""
        density = self.at(errors)
        return -self.given(density.errors, density.law[:-3], density.law[-3:]).by_row

    def given(self, errors: Array, shape: Array, near: Array | None = None) -> Density:
        """The density at the most likely Σ, for shocks (N, 2) and the law's other coordinates."""
        law = np.r_[shape, self.process.guess(errors)[-3:] if near is None else near]
        slack = np.r_[np.zeros(len(shape)), [np.inf] * 3]
        bare = replace(self.concentration, regressors=np.zeros((*errors.shape, 0)), effects=None)
        return bare.within(law - slack, law + slack).solve(errors, law, tolerance=1e-16).density

    def innovations(self, errors: Tensor, columns: Array) -> Array:
        density = self.at(errors)
        roots = self.process.roots(density.law)
        usual = roots[self.process.counts.argmax(), :, :2]
        moved = (np.linalg.inv(usual) @ roots)[self.process.kind] @ self.process.lift(columns)
        return moved * np.sqrt(density.weights)[:, None, None]

    def at(self, errors: Tensor) -> Density:
        """The density at shocks that `residuals` gave."""
        shocks = errors.T.contiguous().numpy()
        for known in reversed(self._known):
            if np.array_equal(known.solution.density.errors, shocks):
                return known.solution.density
        with np.errstate(all="ignore"):
            return self._solve(shocks, self.process.guess(shocks), None, EXACT).density

    def _solved(self, plain: Array, tolerance: float) -> Solution:
        if self._known:
            marks = np.array([known.plain[self._marks] for known in self._known])
            apart = ((marks - plain[self._marks]) ** 2 / np.mean(plain**2, 0)).mean((1, 2))
            known = self._known[len(apart) - 1 - int(apart[::-1].argmin())]
            density, system = known.solution
            growth = np.sqrt(np.sum(plain**2, 0) / np.sum(known.plain**2, 0))
            law = density.law.copy()
            law[-3:-1] += np.log(growth)
            errors = plain + (density.errors - known.plain) * growth
            with suppress(LinAlgError):
                return self._solve(errors, law, system if apart.min() < 1e-3 else None, tolerance)
        return self._solve(plain, self.process.guess(plain), None, tolerance)

    def _solve(
        self, errors: Array, law: Array, system: System | None, tolerance: float
    ) -> Solution:
        return self.concentration.solve(errors, law, system, tolerance=tolerance)

    def _restriction(self, density: Density) -> tuple[Array, Array | float]:
        """The moments in the law's scores, and what a subclass adds to their derivative."""
        return density.moments, 0.0


def _semidefinite(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors * np.abs(values) @ vectors.T
