"""The distribution that a list of components defines, for a batch of one sample."""

from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from blpmle.core.distributions.component import Component
from blpmle.core.distributions.concentration import (
    APPROXIMATE_TOLERANCE,
    EXACT_TOLERANCE,
    SMALLEST_DIAGONAL,
    Concentration,
    NewtonSystem,
    Solution,
    at_best_sigma,
    solve_as_definite,
)
from blpmle.core.distributions.density import Density
from blpmle.core.distributions.distribution import Derivatives, Distribution, Shocks, Solved
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import SIGMA_LOG_SDS, Process
from blpmle.core.distributions.restricted import Restriction
from blpmle.core.layout import Array, Effects, Projection, Sample

# Earlier solutions are remembered as starts, up to this many rows over all of them.
REMEMBERED_ROWS = 500_000
# At least this many solutions are remembered, however large the sample is.
FEWEST_REMEMBERED = 4
# At most this many solutions are remembered, however small the sample is.
MOST_REMEMBERED = 64
# The nearest remembered solution is found by comparing the residuals of about this many rows.
COMPARED_ROWS = 64
# That solution's Hessian is tried if the residuals' relative mean squared difference is under this.
REUSE_DISTANCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class CompositeShocks(Shocks):
    """The shocks at one θ, with their most likely distribution. `Shocks` documents the methods.

    Attributes:
        density: −log f at the solution.
        concentration: the problem that it solves.
        effects: the absorbed effects, if there are any.
        restriction: the restricted likelihood's term, if the solution includes one.
    """

    density: Density
    concentration: Concentration
    effects: JointEffects | None
    restriction: Restriction | None

    @property
    def parameters(self) -> Array:
        values, _ = self.density.process.values(self.density.coordinates)
        return values

    @cached_property
    def projector(self) -> tuple[Array, Array]:
        if self.restriction is None:
            return super().projector
        return self.restriction.projector(self.density.coordinates)

    def whitened(self, columns: Array) -> Array:
        density = self.density
        process = density.process
        # Every row is given the covariance of the commonest type, so the columns keep their units.
        usual_root = process.roots(density.coordinates)[process.type_counts.argmax(), :, :2]
        transforms = np.linalg.inv(usual_root) @ density.precision.roots()
        return transforms @ process.with_lags(columns) * np.sqrt(density.weights)[:, None, None]

    def log_densities(self) -> Array:
        # A restricted solution's Σ is not the most likely one, so Σ is fitted again.
        process = self.concentration.process
        return -at_best_sigma(process, self.density.shocks, self.density.coordinates).by_row

    def derivatives(self, slopes: Tensor) -> Derivatives:
        density = self.density
        process = density.process
        coordinates = density.coordinates
        effects = self.effects
        columns = slopes.transpose(0, 1).contiguous().numpy()
        size = columns.shape[2]

        hessian, response = NewtonSystem(density, effects, columns).reduced
        moments = density.moments
        if self.restriction is not None:
            moments = moments + self.restriction.covariance_blocks(coordinates)
            hessian[size:, size:] += self.restriction.quadratic_at(coordinates).hessian

        # How the shocks move with each variable. A coordinate moves them only through the effects.
        moves = np.pad(columns, ((0, 0), (0, 0), (0, process.size)))
        if effects is not None:
            moves -= effects.expand(response)
        scores = np.einsum("na,nac->nc", density.lagged_gradient, process.with_lags(moves))
        scores[:, size:] += density.coordinate_scores(moments)

        _, parameter_slopes = process.values(coordinates)
        return Derivatives(
            shock_gradient=torch.from_numpy(density.shock_gradient.T),
            hessian=torch.from_numpy(hessian + hessian.T) / 2,
            scores=torch.from_numpy(scores),
            parameter_slopes=parameter_slopes,
            held=self.concentration.held(coordinates),
        )


class _Remembered(NamedTuple):
    """An earlier solution, with the least-squares residuals (N, 2) of its outcomes."""

    residuals: Array
    solution: Solution


class CompositeDistribution(Distribution):
    """The distribution with components. `Distribution` documents the methods.

    Each solve starts from the nearest of the last solutions. That saves iterations. Also, under
    Student's distribution a small group's effect can have two best values, and starting nearby
    keeps a search for θ on one of those branches.

    Args:
        sample: the data.
        projection: least squares on the sample's regressors and effects.
        components: the departures from the paper's distribution.
        fixed: values by name, at which to hold any of the components' parameters.
    """

    def __init__(
        self,
        sample: Sample,
        projection: Projection,
        components: Sequence[Component],
        fixed: Mapping[str, float],
    ) -> None:
        super().__init__(projection)
        self._sample = sample
        row_count = len(sample.market)
        process = Process(row_count, components)
        self._effects: JointEffects | None = None
        for component in components:
            if component.effects is not None:
                self._effects = JointEffects(component.effects, process)

        # Least squares takes the effects out of the residuals and the regressors. For normal shocks
        # and separable effects that is already their best fit, so Newton's method can ignore them.
        self._partialled_out: Effects | None = None
        if self._effects is not None and process.is_normal:
            self._partialled_out = self._effects.separable
        effects = self._effects if self._partialled_out is None else None
        regressors = (projection.joint_basis[0][:, None] * projection.equation_masks.T).numpy()
        self.concentration = Concentration(process, regressors, effects, *process.bounds(fixed))
        self.restriction: Restriction | None = None
        self.has_cost_density = ~process.fitted_exactly[:, 1]

        capacity = min(max(REMEMBERED_ROWS // row_count, FEWEST_REMEMBERED), MOST_REMEMBERED)
        self._remembered: deque[_Remembered] = deque(maxlen=capacity)
        # These are chosen by their data, so that the order of the table's rows does not matter.
        by_data = np.lexsort([sample.prices, sample.shares])
        self._compared_rows = by_data[:: 1 + row_count // COMPARED_ROWS]

    def restricted(self) -> Self:
        if self._effects is None:
            return self
        other = copy(self)
        other.restriction = Restriction(self._sample, self._effects, self.concentration)
        other._remembered = copy(self._remembered)
        # The correction's trace takes out the log costs of rows that are fitted exactly.
        other.has_cost_density = np.ones(1, bool)
        return other

    def solve(self, samples: Tensor, outcomes: Tensor, approximate: bool = False) -> Solved:
        residuals = self.projection.least_squares(samples, outcomes).mT.contiguous().numpy()
        tolerance = APPROXIMATE_TOLERANCE if approximate else EXACT_TOLERANCE
        solutions = [self._solve_point(each, tolerance) for each in residuals]

        shocks: list[Shocks] = []
        for outcome, solution in zip(outcomes, solutions, strict=True):
            if solution is None:
                shocks.append(Shocks(outcome * np.nan))
                continue
            shocks.append(
                CompositeShocks(
                    torch.from_numpy(solution.density.shocks).T,
                    density=solution.density,
                    concentration=self.concentration,
                    effects=self._effects,
                    restriction=self.restriction,
                )
            )
        return Solved(shocks, partial(self._assess_solutions, solutions))

    def _solve_point(self, residuals: Array, tolerance: float) -> Solution | None:
        """Solve at one θ, given its least-squares residuals (N, 2). None means that it failed."""
        if not np.isfinite(residuals).all():
            return None
        problem = self.restriction or self.concentration
        solution = None
        with np.errstate(all="ignore"):
            if self._remembered:
                with suppress(LinAlgError):
                    solution = problem.solve(*self._nearest_start(residuals), tolerance=tolerance)
            if solution is None:
                try:
                    guess = self.concentration.process.guess(residuals)
                    solution = problem.solve(residuals, guess, None, tolerance=tolerance)
                except LinAlgError:
                    return None
        self._remembered.append(_Remembered(residuals, solution))
        return solution

    def _nearest_start(self, residuals: Array) -> tuple[Array, Array, NewtonSystem | None]:
        """The shocks, coordinates and Hessian to start from, by the nearest remembered solution."""
        newest_first = list(reversed(self._remembered))  # a tie goes to the newest
        rows = self._compared_rows
        compared = np.array([each.residuals[rows] for each in newest_first])
        mean_squares = _mean_squares(residuals)
        distances = ((compared - residuals[rows]) ** 2 / mean_squares).mean((1, 2))
        old_residuals, (density, system) = newest_first[int(distances.argmin())]

        # The old solution's departure from least squares is scaled to the size of these residuals.
        growth = np.sqrt(mean_squares / _mean_squares(old_residuals))
        shocks = residuals + (density.shocks - old_residuals) * growth
        coordinates = density.coordinates.copy()
        coordinates[SIGMA_LOG_SDS] += np.log(growth)
        return shocks, coordinates, system if distances.min() < REUSE_DISTANCE else None

    def _assess_solutions(
        self, solutions: list[Solution | None], slopes: Tensor
    ) -> tuple[Array, Array, Array]:
        """Give −log f at each point, with its gradient and a stand-in for the likelihood's Hessian.

        Args:
            solutions: the concentrated parameters at each point. One that failed is None, and its
                results are NaN.
            slopes: the derivatives of δ and g(c) in θ, with shape (S, N, 2, K).
        """
        count, _, _, size = slopes.shape
        values = np.full(count, np.nan)
        gradients = np.full((count, size), np.nan)
        curvatures = np.full((count, size, size), np.nan)
        for point, solution in enumerate(solutions):
            outcome_slopes = slopes[point].numpy()
            if solution is None or not np.isfinite(outcome_slopes).all():
                continue
            values[point] = solution.density.value
            # By the envelope theorem, the concentrated parameters need no derivative.
            gradients[point] = np.tensordot(solution.density.shock_gradient, outcome_slopes)
            with suppress(LinAlgError):
                curvatures[point] = self._curvature(solution, outcome_slopes)
        return values, gradients, curvatures

    def _curvature(self, solution: Solution, outcome_slopes: Array) -> Array:
        """The stand-in for the Hessian in θ that `Distribution` uses, with this density's weights.

        The effects, the regressors and both shocks are partialled out of each equation's slopes.
        """
        size = outcome_slopes.shape[2]
        if self._partialled_out is not None:
            outcome_slopes = self._partialled_out.absorb(outcome_slopes)
        shocks = solution.density.shocks
        shock_columns = np.zeros((len(shocks), 2, 4))
        shock_columns[:, 0, :2] = shocks
        shock_columns[:, 1, 2:] = shocks
        columns = np.concatenate([outcome_slopes, shock_columns, self.concentration.regressors], 2)
        hessian = solution.system.reduce(columns, with_coordinates=False).hessian
        mixed = hessian[size:, :size]
        explained = mixed.T @ solve_as_definite(hessian[size:, size:], mixed)
        return _semidefinite(hessian[:size, :size] - explained)


def _mean_squares(residuals: Array) -> Array:
    """The mean square of each of the two columns."""
    return (residuals.T @ residuals).diagonal() / len(residuals)


def _semidefinite(matrix: Array) -> Array:
    """The matrix with the absolute values of its eigenvalues, taken at a unit diagonal."""
    scale = np.sqrt(np.abs(matrix.diagonal()) + SMALLEST_DIAGONAL)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors * np.abs(values) @ vectors.T
