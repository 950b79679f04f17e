"""The root of estimating equations that are nearly a gradient, by Broyden's method with bounds.

The bias correction adds a term to the likelihood's score, and the sum is no function's gradient.
So there is no value by which to judge a step, and the trust region does not apply. Instead, each
iteration takes a Newton step of limited length, and updates the equations' Jacobian by Broyden's
formula. The Jacobian is measured close to the root, and whenever progress stalls.

If the nodes are symmetric, the equation for a σ vanishes at σ = 0 whatever the data say. So that
equation is divided by σ, and solved in σ². But a chance correlation between the draws of two tastes
then gives the equation a pole at zero, so a search that does not settle is repeated in σ.

The length of a step s is √(s'Cs), where C is the likelihood's curvature. That is a number of
standard errors.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from blpmle.core.layout import ALPHA, Array, Sample
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.optimum import Optimum, unproven
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status
from blpmle.core.search.trust_region import TINY

# The most iterations of one search.
MAX_ITERATIONS = 50
# The search ends when Newton's step is shorter than this many standard errors.
STEP_TOLERANCE = 1e-5
# Once a step is shorter than this many standard errors, the Jacobian is measured, unless it was
# last measured within JACOBIAN_REACH standard errors.
NEAR_ROOT = 1e-2
JACOBIAN_REACH = 2 * NEAR_ROOT
# A step is slow if it is longer than this share of the step before. After MAX_SLOW_STEPS slow
# steps, the Jacobian is measured.
SLOW_STEP_RATIO = 0.7
MAX_SLOW_STEPS = 2

# α and the σ are kept this far above zero, in natural units. A σ that ends there is set to zero.
FLOOR = 2e-3
# A coordinate within this distance of a bound counts as being on it.
ON_BOUND = 1e-12
# Beyond this α, in natural units, elasticities are near 300, and α has diverged.
RUNAWAY_ALPHA = 100
# Nodes whose mean is smaller than this are symmetric but for rounding.
SYMMETRY_TOLERANCE = 1e-9

# A step changes no coordinate by more than this share of its size. A coordinate that is smaller
# than MIN_COORDINATE_SIZE is treated as having that size.
MAX_RELATIVE_STEP = 0.6
MIN_COORDINATE_SIZE = 0.5
# After a step to an infeasible point, the limit is that step's relative size divided by this.
STEP_LIMIT_CONTRACTION = 3
# After a step to a feasible point, the limit is multiplied by this.
STEP_LIMIT_EXPANSION = 1.5

# The stability of a point is the least real part of an eigenvalue of C⁻¹ times the Jacobian. It is
# one for the uncorrected score. A root must have a stability above this.
MIN_STABILITY = 1e-6
# At a point of lower stability, a multiple of C is added to the Jacobian, so that the step goes
# against the score. The multiple is BASE_DAMPING − DAMPING_SLOPE × stability.
BASE_DAMPING = 0.2
DAMPING_SLOPE = 1.5
# The diagonal of C is raised by this share, and by its square, so that C can be inverted.
CURVATURE_RIDGE = 1e-9


class Score(NamedTuple):
    """The estimating equations at one θ."""

    point: Point  # the objective whose gradient the equations adjust
    shifts: Array  # (T, K) what each market adds to that gradient

    @property
    def value(self) -> Array:
        """The equations, with shape (K,)."""
        return self.point.gradient + self.shifts.sum(0)


# Gives the equations at θ, predicting δ from a point nearby; or None if they are undefined there.
Equations: TypeAlias = Callable[[Array, Point], Score | None]
# Gives the equations' derivatives in the marked parameters, with shape (K, K).
Derivative: TypeAlias = Callable[[Score, np.ndarray], Array]


def even_sigmas(sample: Sample, limits: Limits) -> np.ndarray:
    """Mark the free σ that enter the model only through their squares.

    Those are the σ whose nodes have a mean of zero, and whose taste is correlated with no other.

    Args:
        sample: The data, with the nodes.
        limits: Which parameters are free.

    Returns:
        A mask with shape (K,).
    """
    even = limits.sigmas
    even[sample.form.tastes] &= np.abs(sample.node_moments(1)) < SYMMETRY_TOLERANCE
    even[sample.form.pairs[1]] = False
    return even


def find_root(
    at: Equations, derivative: Derivative, sample: Sample, limits: Limits, theta: Array, near: Point
) -> Optimum:
    """Solve the estimating equations for θ, within its bounds.

    Args:
        at: Evaluates the equations.
        derivative: Measures their Jacobian.
        sample: The data.
        limits: The fixed parameters and the bounds.
        theta: The start, with shape (K,).
        near: A point from which to predict δ at the start.

    Returns:
        The end. It has converged if Newton's step vanishes there and the root is stable, which
        means that moving against the score leads back to it.
    """
    even = even_sigmas(sample, limits)
    found = _RootSearch(at, derivative, sample, limits, squared=even).run(theta, near)
    if found.status is Status.ROOT_UNSETTLED and even.any():
        unsquared = _RootSearch(at, derivative, sample, limits, squared=np.zeros_like(even))
        return unsquared.run(theta, near)
    return found


class _RootSearch:
    """One search, in coordinates x that are θ in natural units, or the square of that.

    Its equations are the score times ∂θ/∂x, as the gradient of a function of x would be.
    """

    def __init__(
        self,
        at: Equations,
        derivative: Derivative,
        sample: Sample,
        limits: Limits,
        squared: np.ndarray,
    ) -> None:
        self.at = at
        self.derivative = derivative
        self.squared = squared
        self.sigmas = limits.sigmas
        self.free = ~limits.fixed  # a σ that is set to zero leaves this mask
        self.units = natural_units(sample)
        self.lower = self._coordinates(np.where(limits.positive, FLOOR * self.units, limits.lower))
        self.upper = self._coordinates(limits.upper)

    def run(self, start: Array, near: Point) -> Optimum:
        score = self.at(self._theta(self._coordinates(start), start), near)
        if score is None:
            return unproven(near, Status.ROOT_INFEASIBLE)
        boundary = np.zeros(len(start), bool)
        jacobian = self._rescaled(score.point.curvature, score.point.theta)
        measured_at: Array | None = None
        step_limit = MAX_RELATIVE_STEP
        last_length = np.inf
        slow_steps = 0

        for _ in range(MAX_ITERATIONS):
            theta = score.point.theta
            x = self._coordinates(theta)
            equations = self._equations(score)
            metric = self._metric(score.point)
            held = self._held_by_bounds(x, equations)
            step, stability = _damped_newton_step(jacobian, metric, equations, self.free & ~held)
            length = _length(step, metric)

            distance = np.inf if measured_at is None else _length(x - measured_at, metric)
            nearly_solved = length < NEAR_ROOT and distance > JACOBIAN_REACH
            stalled = slow_steps >= MAX_SLOW_STEPS and distance > 0
            if nearly_solved or stalled:
                jacobian = self._measure_jacobian(score)
                if not np.isfinite(jacobian[np.ix_(self.free, self.free)]).all():
                    return unproven(score.point, Status.ROOT_AT_EDGE)
                measured_at = x
                last_length = np.inf
                slow_steps = 0
                continue

            if length < STEP_TOLERANCE:
                if held[ALPHA]:
                    return unproven(score.point, Status.ROOT_NO_ALPHA)
                if stability <= MIN_STABILITY:
                    return unproven(score.point, Status.ROOT_FLAT)
                boundary |= held
                zeros = held & self.sigmas
                if not zeros.any():
                    return self._converged(score, held, boundary, stability)
                # Each σ on its floor is fixed at zero, and the other equations are solved again.
                self.free = self.free & ~zeros
                at_zero = self.at(np.where(zeros, 0.0, theta), score.point)
                if at_zero is None:
                    return unproven(score.point, Status.ROOT_NO_ZERO)
                score = at_zero
                if measured_at is not None:
                    measured_at = np.where(zeros, 0, measured_at)
                continue

            if x[ALPHA] > RUNAWAY_ALPHA:
                return unproven(score.point, Status.ROOT_RUNAWAY)
            step *= min(1.0, step_limit / _relative_size(step, x))
            step[ALPHA] = max(step[ALPHA], -x[ALPHA] / 2)  # α falls by at most half
            trial = self.at(self._theta(x + step, theta), score.point)
            if trial is None:
                step_limit = _relative_size(step, x) / STEP_LIMIT_CONTRACTION
                continue

            taken = self._coordinates(trial.point.theta) - x
            jacobian = _broyden_update(jacobian, metric, taken, self._equations(trial) - equations)
            if length > SLOW_STEP_RATIO * last_length:
                slow_steps += 1
            last_length = length
            step_limit = min(STEP_LIMIT_EXPANSION * step_limit, MAX_RELATIVE_STEP)
            score = trial
        return replace(unproven(score.point, Status.ROOT_UNSETTLED), boundary=boundary)

    def _coordinates(self, theta: Array) -> Array:
        return (theta / self.units) ** np.where(self.squared, 2, 1)

    def _theta(self, x: Array, fixed_values: Array) -> Array:
        """The θ at x, within its bounds. Parameters that are not free take `fixed_values`."""
        inside = x.clip(self.lower, self.upper)
        natural = np.where(self.squared, np.sqrt(np.abs(inside)), inside)
        return np.where(self.free, natural * self.units, fixed_values)

    def _theta_slopes(self, theta: Array) -> Array:
        """The diagonal of ∂θ/∂x."""
        return self.units / np.where(self.squared & self.free, 2 * theta / self.units, 1)

    def _equations(self, score: Score) -> Array:
        return score.value * self._theta_slopes(score.point.theta)

    def _rescaled(self, matrix: Array, theta: Array) -> Array:
        """A matrix of second derivatives in θ, multiplied by ∂θ/∂x on both sides."""
        slopes = self._theta_slopes(theta)
        return matrix * slopes * slopes[:, None]

    def _metric(self, point: Point) -> Array:
        """The likelihood's curvature C, in x."""
        curvature = self._rescaled(point.curvature, point.theta)
        return curvature + CURVATURE_RIDGE * np.diag(curvature.diagonal() + CURVATURE_RIDGE)

    def _measure_jacobian(self, score: Score) -> Array:
        """The Jacobian in x. Dividing an equation g by σ takes g / σ from its derivative in σ."""
        theta = score.point.theta
        divided = self.squared & self.free
        quotients = np.divide(score.value, theta, out=np.zeros_like(theta), where=divided)
        return self._rescaled(self.derivative(score, self.free) - np.diag(quotients), theta)

    def _held_by_bounds(self, x: Array, equations: Array) -> np.ndarray:
        """The free coordinates that are on a bound, and that their equations push beyond it."""
        held_below = (x <= self.lower + ON_BOUND) & (equations > 0)
        held_above = (x >= self.upper - ON_BOUND) & (equations < 0)
        return self.free & (held_below | held_above)

    def _converged(
        self, score: Score, held: np.ndarray, boundary: np.ndarray, stability: float
    ) -> Optimum:
        largest = np.abs(score.value * self.units)[self.free & ~held].max(initial=0.0)
        return Optimum(
            Status.CONVERGED,
            starts=(),
            gradient=largest,
            curvature=stability,
            point=score.point,
            boundary=boundary,
        )


def _length(step: Array, metric: Array) -> float:
    return float(np.sqrt(step @ metric @ step))


def _relative_size(step: Array, x: Array) -> float:
    """The largest change in any coordinate, as a share of that coordinate's size."""
    return np.max(np.abs(step) / np.maximum(np.abs(x), MIN_COORDINATE_SIZE))


def _damped_newton_step(
    jacobian: Array, metric: Array, equations: Array, movable: np.ndarray
) -> tuple[Array, float]:
    """Newton's step in the movable coordinates, damped if need be, and the point's stability."""
    step = np.zeros(len(equations))
    if not movable.any():
        return step, np.inf
    block = np.ix_(movable, movable)
    eigenvalues = np.linalg.eigvals(np.linalg.solve(metric[block], jacobian[block]))
    stability = float(eigenvalues.real.min())
    damping = 0.0 if stability > MIN_STABILITY else BASE_DAMPING - DAMPING_SLOPE * stability
    step[movable] = -np.linalg.solve((jacobian + damping * metric)[block], equations[movable])
    return step, stability


def _broyden_update(jacobian: Array, metric: Array, step: Array, change: Array) -> Array:
    """J + (y − Js)(Cs)' / s'Cs, which reproduces the change y in the equations over the step s."""
    unexplained = change - jacobian @ step
    return jacobian + np.outer(unexplained, metric @ step) / (step @ metric @ step + TINY)
