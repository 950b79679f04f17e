"""The root of estimating equations that are nearly a gradient, by Broyden's method with bounds.

Where the nodes are symmetric, every such equation vanishes at σ = 0 whatever the data say. So the
equation for such a σ is divided by it, and solved in σ². But a chance correlation between two
tastes' draws then gives it a pole at zero, so a search that does not settle is repeated in σ.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import ALPHA, Array, Sample
from blpmle.core.search.multistart import Optimum, unproven
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

FLOOR = 2e-3  # in natural units. A σ that is pressed against it is set to zero
NEAR, TOLERANCE = 1e-2, 1e-5  # in standard errors: where the Jacobian is measured; and the end
SYMMETRIC = 1e-9  # a mean of the nodes that is zero but for rounding
ITERATIONS = 50
RUNAWAY = 100  # α in natural units, where elasticities are near 300


STABLE = 1e-6  # the least slope of the equations at a root, relative to the likelihood's curvature


class Score(NamedTuple):
    point: Point
    shifts: Array  # (T, K) what the equations add to its gradient, by market

    @property
    def value(self) -> Array:
        return self.point.gradient + self.shifts.sum(0)


def even_sigmas(sample: Sample, limits: Limits) -> np.ndarray:
    """(K,) the free σ that enter only through their squares."""
    even = limits.sigmas
    even[sample.form.tastes] &= np.abs(sample.node_moments(1)) < SYMMETRIC
    even[sample.form.pairs[1]] = False
    return even


class _Frame:
    """Coordinates in natural units, and squared for the `even` σ."""

    def __init__(self, sample: Sample, limits: Limits, even: np.ndarray) -> None:
        self.units, self.free, self.even = natural_units(sample), ~limits.fixed, even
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
    at: Callable[[Array, Point], Score | None],
    derivative: Callable[[Score, np.ndarray], Array],
    sample: Sample,
    limits: Limits,
    theta: Array,
    near: Point,
) -> Optimum:
    """Converged means that Newton's step vanishes, and that going against the score leads back.

    at: the equations, from a point nearby. derivative: theirs, (K, K), in the θ that are free.
    """
    even = even_sigmas(sample, limits)
    found = _search(at, derivative, _Frame(sample, limits, even), limits, theta, near)
    if found.status is Status.ROOT_UNSETTLED and even.any():
        return _search(at, derivative, _Frame(sample, limits, even & False), limits, theta, near)
    return found


def _search(
    at: Callable[[Array, Point], Score | None],
    derivative: Callable[[Score, np.ndarray], Array],
    frame: _Frame,
    limits: Limits,
    theta: Array,
    near: Point,
) -> Optimum:
    boundary = np.zeros(len(theta), bool)
    if (score := at(frame.theta(frame.place(theta), theta), near)) is None:
        return unproven(near, Status.ROOT_INFEASIBLE)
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
        moved = None if measured is None else place - measured
        away = np.inf if moved is None else np.sqrt(moved @ metric @ moved)
        if (length < NEAR and away > 2 * NEAR) or (stale >= 2 and away > 0):
            jacobian = frame.turned(derivative(score, frame.free), score, True)
            if not np.isfinite(jacobian[frame.free][:, frame.free]).all():
                return unproven(score.point, Status.ROOT_AT_EDGE)
            measured, stale, before = place, 0, np.inf
            continue
        if length < TOLERANCE:
            if pressed[ALPHA]:
                return unproven(score.point, Status.ROOT_NO_ALPHA)
            if stability <= STABLE:
                return unproven(score.point, Status.ROOT_FLAT)
            zero = pressed & limits.sigmas
            boundary |= pressed
            if not zero.any():
                slope = np.abs(score.value * frame.units)[frame.free & ~pressed].max(initial=0.0)
                root = unproven(score.point, Status.CONVERGED)
                return replace(root, boundary=boundary, gradient=slope, curvature=stability)
            frame.free, wanted = frame.free & ~zero, np.where(zero, 0.0, theta)
            if (at_zero := at(wanted, score.point)) is None:
                return unproven(score.point, Status.ROOT_NO_ZERO)
            score, measured = at_zero, None if measured is None else np.where(zero, 0, measured)
            continue
        if place[ALPHA] > RUNAWAY:
            return unproven(score.point, Status.ROOT_RUNAWAY)
        step *= min(1.0, reach / np.max(np.abs(step) / np.maximum(np.abs(place), 0.5)))
        step[ALPHA] = max(step[ALPHA], -place[ALPHA] / 2)
        if (trial := at(frame.theta(place + step, theta), score.point)) is None:
            reach = np.max(np.abs(step) / np.maximum(np.abs(place), 0.5)) / 3
            continue
        step = frame.place(trial.point.theta) - place
        miss = trial.value * frame.slopes(trial.point.theta) - value - jacobian @ step
        jacobian = jacobian + np.outer(miss, metric @ step) / (step @ metric @ step + 1e-300)
        stale += length > 0.7 * before
        score, before, reach = trial, length, min(1.5 * reach, 0.6)
    return replace(unproven(score.point, Status.ROOT_UNSETTLED), boundary=boundary)


def _step(jacobian: Array, metric: Array, value: Array, moving: np.ndarray) -> tuple[Array, float]:
    """Newton's step, damped until it follows the score; and the Jacobian's least eigenvalue."""
    step, block = np.zeros(len(value)), np.ix_(moving, moving)
    if not moving.any():
        return step, np.inf
    least = float(np.linalg.eigvals(np.linalg.solve(metric[block], jacobian[block])).real.min())
    damping = 0.0 if least > STABLE else 0.2 - 1.5 * least
    step[moving] = -np.linalg.solve((jacobian + damping * metric)[block], value[moving])
    return step, least
