"""The root of estimating equations that are nearly a gradient, by Broyden's method with bounds.

Where the nodes are symmetric, every such equation vanishes at σ = 0 whatever the data say. So the
equation for such a σ is divided by it, and solved in σ².
"""

from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.objective import Point
from blpmle.core.search.space import Limits
from blpmle.core.search.starts import natural_units

FLOOR = 2e-3  # in natural units. A σ that is pressed against it is set to zero
NEAR, TOLERANCE = 1e-2, 1e-5  # in standard errors: where the Jacobian is measured; and the end
ITERATIONS = 50
RUNAWAY = 100  # α in natural units, where elasticities are near 300


class Score(Protocol):
    @property
    def point(self) -> Point: ...

    @property
    def value(self) -> Array: ...


S = TypeVar("S", bound=Score)


class Equations(Protocol, Generic[S]):
    def at(self, theta: Array, near: Point) -> S | None: ...

    def jacobian(self, score: S, units: Array, free: np.ndarray) -> Array: ...


def even_sigmas(sample: Sample, limits: Limits) -> np.ndarray:
    """(K,) the free σ that enter only through their squares."""
    even = limits.positive & ~limits.fixed & (np.abs(sample.node_moments(1)) < 1e-9)
    even[[0, *(column for _, column in sample.form.pairs)]] = False
    return even


class _Frame:
    """Coordinates in natural units, and squared for the even σ."""

    def __init__(self, sample: Sample, limits: Limits) -> None:
        self.units, self.free = natural_units(sample), ~limits.fixed
        self.sigmas = limits.positive & self.free & (np.arange(len(self.units)) > 0)
        self.even = even_sigmas(sample, limits)
        lower = np.where(limits.positive, FLOOR * self.units, limits.lower)
        self.lower, self.upper = self.place(lower), self.place(limits.upper)

    def place(self, theta: Array) -> Array:
        return (theta / self.units) ** (1 + self.even)

    def theta(self, place: Array, start: Array) -> Array:
        inside = place.clip(self.lower, self.upper)
        return np.where(
            self.free, np.where(self.even, np.abs(inside) ** 0.5, inside) * self.units, start
        )

    def slopes(self, theta: Array) -> Array:
        """dθ / dplace."""
        return self.units / np.where(self.even & self.free, 2 * theta / self.units, 1)

    def turned(self, matrix: Array, score: Score, exact: bool) -> Array:
        slopes, theta = self.slopes(score.point.theta), score.point.theta
        own = np.divide(score.value, theta, out=np.zeros_like(theta), where=self.even & self.free)
        return (matrix - exact * np.diag(own)) * slopes * slopes[:, None]


def find_root(
    equations: Equations[S], sample: Sample, limits: Limits, theta: Array, near: Point
) -> Optimum:
    """Converged means that Newton's step vanishes, and that going against the score leads back."""
    frame, size = _Frame(sample, limits), len(theta)
    boundary = np.zeros(size, bool)

    def failure(point: Point, reason: str) -> Optimum:
        return Optimum(point, False, f"the bias correction {reason}", (), boundary, np.nan, np.nan)

    score = equations.at(frame.theta(frame.place(theta), theta), near)
    if score is None:
        return failure(near, "has no value at the uncorrected estimate")
    jacobian = frame.turned(score.point.curvature, score, exact=False)
    measured, reach, before, stale = None, 0.6, np.inf, 0
    for _ in range(ITERATIONS):
        theta = score.point.theta
        place, value = frame.place(theta), score.value * frame.slopes(theta)
        metric = frame.turned(score.point.curvature, score, exact=False)
        metric += 1e-9 * np.diag(metric.diagonal() + 1e-9)
        low, high = place <= frame.lower + 1e-12, place >= frame.upper - 1e-12
        pressed = frame.free & ((low & (value > 0)) | (high & (value < 0)))
        step, stability = _step(jacobian, metric, value, frame.free & ~pressed)
        length = float(np.sqrt(step @ metric @ step))
        away = (
            np.inf
            if measured is None
            else np.sqrt((place - measured) @ metric @ (place - measured))
        )
        if (length < NEAR and away > 2 * NEAR) or (stale >= 2 and away > 0):
            jacobian = frame.turned(equations.jacobian(score, frame.units, frame.free), score, True)
            if not np.isfinite(jacobian[frame.free][:, frame.free]).all():
                return failure(score.point, "ended next to infeasible points")
            measured, stale, before = place, 0, np.inf
            continue
        if length < TOLERANCE:
            if pressed[0]:
                return failure(score.point, "took α to zero")
            if stability <= 1e-6:
                return failure(score.point, "found only a root that is flat or unstable")
            zero = pressed & frame.sigmas
            boundary |= pressed
            if not zero.any():
                slope = np.abs(score.value * frame.units)[frame.free & ~pressed].max(initial=0.0)
                return Optimum(score.point, True, "converged", (), boundary, slope, stability)
            frame.free, wanted = frame.free & ~zero, np.where(zero, 0.0, theta)
            if (score_at_zero := equations.at(wanted, score.point)) is None:
                return failure(score.point, "has no value with a σ at zero")
            score, measured = (
                score_at_zero,
                None if measured is None else np.where(zero, 0, measured),
            )
            continue
        if place[0] > RUNAWAY:
            return failure(score.point, "took α towards infinity")
        step *= min(1.0, reach / np.max(np.abs(step) / np.maximum(np.abs(place), 0.5)))
        step[0] = max(step[0], -place[0] / 2)
        if (trial := equations.at(frame.theta(place + step, theta), score.point)) is None:
            reach = np.max(np.abs(step) / np.maximum(np.abs(place), 0.5)) / 3
            continue
        step = frame.place(trial.point.theta) - place
        miss = trial.value * frame.slopes(trial.point.theta) - value - jacobian @ step
        jacobian = jacobian + np.outer(miss, metric @ step) / (step @ metric @ step + 1e-300)
        stale += length > 0.7 * before
        score, before, reach = trial, length, min(1.5 * reach, 0.6)
    return replace(failure(score.point, "did not settle"), boundary=boundary)


def _step(jacobian: Array, metric: Array, value: Array, moving: np.ndarray) -> tuple[Array, float]:
    """Newton's step, damped until it follows the score; and the Jacobian's least eigenvalue."""
    step, block = np.zeros(len(value)), np.ix_(moving, moving)
    if not moving.any():
        return step, np.inf
    least = float(np.linalg.eigvals(np.linalg.solve(metric[block], jacobian[block])).real.min())
    damping = 0.0 if least > 1e-6 else 0.2 - 1.5 * least
    step[moving] = -np.linalg.solve((jacobian + damping * metric)[block], value[moving])
    return step, least
