"""The law that a list of parts makes, for a batch of one sample."""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from blpmle.core.distributions.component import Component
from blpmle.core.distributions.concentration import (
    EXACT,
    ROUGH,
    Concentration,
    NewtonSystem,
    Solution,
    at_best_sigma,
    solve_as_definite,
)
from blpmle.core.distributions.distribution import Derivatives, Distribution, Shocks, Solved
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import Density, Process
from blpmle.core.distributions.restricted import Restriction
from blpmle.core.layout import Array, Projection, Sample

MARKS = 64  # rows by which the nearest earlier solution is found
REMEMBERED_ROWS = 500_000  # over all of those solutions
CLOSE = 1e-3  # the mean squared distance within which an earlier Hessian is worth trying


@dataclass(frozen=True, kw_only=True)
class CompositeShocks(Shocks):
    density: Density
    concentration: Concentration
    restriction: Restriction | None

    @property
    def parameters(self) -> Array:
        return self.density.process.values(self.density.law)[0]

    @cached_property
    def projector(self) -> tuple[Array, Array]:
        return self.restriction.projector(self.density) if self.restriction else super().projector

    def whitened(self, columns: Array) -> Array:
        process, roots = self.density.process, self.density.process.roots(self.density.law)
        usual = roots[process.counts.argmax(), :, :2]
        moved = (np.linalg.inv(usual) @ roots)[process.kind] @ process.with_lags(columns)
        return moved * np.sqrt(self.density.weights)[:, None, None]

    def log_densities(self) -> Array:
        density = self.density
        return -at_best_sigma(self.concentration.process, density.errors, density.law).by_row

    def derivatives(self, slopes: Tensor) -> Derivatives:
        density, columns = self.density, slopes.transpose(0, 1).contiguous().numpy()
        effects, size, moments = self.concentration.effects, columns.shape[2], density.moments
        hessian, follow = NewtonSystem(density, effects, columns).reduced
        if self.restriction is not None:
            moments = moments + self.restriction.spread(density.law)[1]
            hessian[size:, size:] += self.restriction.measured(density.law).bend
        moves = np.pad(columns, ((0, 0), (0, 0), (0, len(density.law))))
        if effects is not None:
            moves -= effects.expand(follow)
        scores = np.einsum("na,nac->nc", density.lagged_gradient, density.process.with_lags(moves))
        scores[:, size:] += density.coordinate_scores(moments)
        return Derivatives(
            torch.from_numpy(density.shock_gradient.T),
            torch.from_numpy(hessian + hessian.T) / 2,
            torch.from_numpy(scores),
            density.process.values(density.law)[1],
            self.concentration.held(density.law),
        )


class CompositeDistribution(Distribution):
    """fixed: values by name, at which to hold any of the parts' parameters.

    Each solve starts from the nearest of the last ones. Under Student's law a small group's effect
    can have two best values, and this keeps a search on one branch.
    """

    def __init__(
        self,
        sample: Sample,
        projection: Projection,
        parts: list[Component],
        fixed: Mapping[str, float],
    ) -> None:
        super().__init__(projection)
        count, self._sample = len(sample.market), sample
        process = Process(count, parts)
        effects = next(
            (JointEffects(part.effects, process) for part in parts if part.effects), None
        )
        regressors = (projection.joined[0][:, None] * projection.sides.T).numpy()
        self.concentration = Concentration(process, regressors, effects, *process.bounds(fixed))
        self.restriction: Restriction | None = None
        self.has_cost_density = ~process.fitted_exactly[:, 1]
        # Each with the residuals of least squares that it was solved for.
        self._known: deque[tuple[Array, Solution]] = deque(
            maxlen=min(max(REMEMBERED_ROWS // count, 4), 64)
        )
        self._marks = np.lexsort([sample.prices, sample.shares])[:: 1 + count // MARKS]

    def restricted(self) -> Self:
        other = copy(self)
        other.restriction = Restriction(self._sample, self.concentration)
        # The correction's trace takes out the log costs of rows that are fitted exactly.
        other._known, other.has_cost_density = copy(self._known), np.ones(1, bool)
        return other

    def solve(self, samples: Tensor, outcomes: Tensor, rough: bool = False) -> Solved:
        plain, found = self.projection.least_squares(samples, outcomes).mT.contiguous().numpy(), {}
        shocks = [Shocks(each * np.nan) for each in outcomes]
        for s in np.flatnonzero(np.isfinite(plain).all((1, 2))).tolist():
            with suppress(LinAlgError), np.errstate(all="ignore"):
                found[s] = self._solved(plain[s], ROUGH if rough else EXACT)
                self._known.append((plain[s], found[s]))
                shocks[s] = CompositeShocks(
                    torch.from_numpy(found[s].density.errors).T,
                    density=found[s].density,
                    concentration=self.concentration,
                    restriction=self.restriction,
                )
        return Solved(shocks, partial(self._assessed, found))

    def _assessed(self, found: dict[int, Solution], slopes: Tensor) -> tuple[Array, Array, Array]:
        """The curvature is as in the normal law."""
        count, size = len(slopes), slopes.shape[3]
        values, gradients = np.full(count, np.nan), np.full((count, size), np.nan)
        curvatures = np.full((count, size, size), np.nan)
        for s, (density, system) in found.items():
            if not np.isfinite(moves := slopes[s].numpy()).all():
                continue
            values[s], gradients[s] = density.value, np.tensordot(density.shock_gradient, moves)
            shocks = np.kron(np.eye(2), density.errors[:, None])
            with suppress(LinAlgError):
                columns = np.concatenate([moves, shocks, self.concentration.regressors], 2)
                whole = system.reduce(columns, with_law=False)[0]
                mixed = whole[size:, :size]
                left = whole[:size, :size] - mixed.T @ solve_as_definite(whole[size:, size:], mixed)
                curvatures[s] = _semidefinite(left)
        return values, gradients, curvatures

    def _solved(self, plain: Array, tolerance: float) -> Solution:
        solve = partial((self.restriction or self.concentration).solve, tolerance=tolerance)
        if self._known:
            marks = np.array([known[self._marks] for known, _ in self._known])
            apart = ((marks - plain[self._marks]) ** 2 / np.mean(plain**2, 0)).mean((1, 2))
            known, (density, system) = self._known[len(apart) - 1 - int(apart[::-1].argmin())]
            growth, law = np.sqrt(np.sum(plain**2, 0) / np.sum(known**2, 0)), density.law.copy()
            law[-3:-1] += np.log(growth)
            errors = plain + (density.errors - known) * growth
            with suppress(LinAlgError):
                return solve(errors, law, system if apart.min() < CLOSE else None)
        return solve(plain, self.concentration.process.guess(plain), None)


def _semidefinite(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors * np.abs(values) @ vectors.T


CompositeLaw = CompositeDistribution  # TRANSITION
