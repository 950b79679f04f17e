"""One local search: a trust-region method with bounds, written as a coroutine.

It yields the θ that it wants evaluated and is sent the result, so that many searches can share
one batched evaluation. Steps are measured in each parameter's natural unit.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from blpmle.core.objective import Point
from blpmle.core.sample import Array

# σ is kept this far above zero, in natural units. With symmetric nodes the gradient vanishes at
# zero whatever the data say; just above it, its sign tells a minimum from a saddle.
FLOOR = 1e-6
ITERATIONS = 200


class Request(NamedTuple):
    """What a search yields. It is sent a point for each θ."""

    thetas: list[Array]
    near: Point | None  # to predict δ from
    invert: bool = True  # False where that prediction is good enough as it is


@dataclass(frozen=True)
class Space:
    """Where θ lives. Each field has shape (K,)."""

    units: Array  # a change in θ_k that moves utilities by about one
    positive: np.ndarray  # α and the σ
    free: np.ndarray  # the others stay at their start

    @property
    def sigmas(self) -> np.ndarray:
        return self.positive & self.free & (np.arange(len(self.units)) > 0)

    def at_floor(self, theta: Array) -> np.ndarray:
        return self.positive & self.free & (theta <= 2 * FLOOR * self.units)


def descend(
    point: Point, space: Space, tolerance: float, hessian: Array | None = None
) -> Generator[Request, list[Point], Point]:
    """Goes downhill until the model of the objective promises less than `tolerance`.

    The model's Hessian is `_structure` plus a remainder. That starts at zero, or so as to match
    `hessian` (in natural units), and is learnt from the gradients by symmetric rank-one updates.
    """
    units, radius = space.units, 1.0
    structure = _structure(point, space)
    remainder = np.zeros_like(structure) if hessian is None else hessian - structure
    for _ in range(ITERATIONS):
        gradient, model = point.gradient * units, structure + remainder
        step = bounded_step(point, model, space, radius)
        length, promised = np.linalg.norm(step), -(gradient @ step + step @ model @ step / 2)
        if (promised < tolerance and length < 0.9 * radius) or radius < 1e-9:
            break
        (trial,) = yield Request([point.theta + step * units], point)
        gain = point.value - trial.value + rounding(point)
        if gain < promised / 4:
            radius = float(length) / (2.5 if gain > 0 else 4)
        elif gain > 0.7 * promised:
            radius = max(radius, 2 * float(length))
        if gain > 0:
            before, structure = structure, _structure(trial, space)
            change = trial.gradient * units - gradient
            remainder = _updated(remainder, step, change - (before + structure) @ step / 2)
            point = trial
        else:
            remainder = remainder / 2
    return point


def rounding(point: Point) -> float:
    """Differences in the objective smaller than this are noise."""
    return 1e-13 * abs(point.value) + 1e-11


def bounded_step(point: Point, model: Array, space: Space, radius: float) -> Array:
    """The step, in natural units, that minimises the model within the radius and the bounds.

    A parameter falls by at most nine tenths in a step, until it is close to its floor.
    """
    position, gradient = point.theta / space.units, point.gradient * space.units
    lowest = np.where(position > 0.02, position / 10, FLOOR)
    least = np.where(space.positive, np.minimum(lowest - position, 0), -np.inf)
    moving = space.free & ~(space.at_floor(point.theta) & (gradient > 0))
    step = np.zeros_like(position)
    while moving.any():
        pull = (gradient + model @ np.where(moving, 0, step))[moving]
        step[moving] = _ball_step(pull, model[np.ix_(moving, moving)], radius)
        blocked = moving & (step < least)
        if not blocked.any():
            break
        step[blocked], moving = least[blocked], moving & ~blocked
    if gradient @ step + step @ model @ step / 2 <= 0:
        return step
    # Stopping at a bound spoilt the step: fall back on the best one down the projected gradient.
    step = np.maximum(-gradient * space.free * radius / np.linalg.norm(gradient), least)
    bend = step @ model @ step
    return step * min(1.0, -(gradient @ step) / bend) if bend > 0 else step


def _ball_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """argmin g's + s'Hs/2 over |s| ≤ radius, by Newton's method on the secular equation."""
    values, vectors = np.linalg.eigh(hessian)
    pull = vectors.T @ gradient
    # The least shift of the eigenvalues that could bring the step inside the ball.
    shifted = values - min(values[0], 0.0)
    shifted += max(0.0, np.max(np.abs(pull) / radius - shifted)) + 1e-300
    step = -pull / shifted
    for _ in range(20):
        length = np.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        shifted += (length / radius - 1) * length**2 / (step @ (step / shifted))
        step = -pull / shifted
    if values[0] < 0 and step @ step < 0.8 * radius**2:  # a saddle: leave along the way down
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), -pull[0])
    return vectors @ step


def _structure(point: Point, space: Space) -> Array:
    """The part of the Hessian that first derivatives reveal, in natural units.

    An objective that depends on σ through σ² has f'' = 4σ² F'' + f'/σ. The objective's own
    curvature is the first term, and vanishes at zero; the second is added here.
    """
    units = space.units
    ratio = point.gradient * units**2 / np.maximum(point.theta, FLOOR * units)
    curvature = point.curvature * np.outer(units, units)
    # With asymmetric nodes f' does not vanish at zero, and f'/σ is no curvature there.
    limit = max(np.trace(curvature), 1.0)
    return curvature + np.diag(np.where(space.sigmas & (np.abs(ratio) < limit), ratio, 0))


def _updated(remainder: Array, step: Array, unexplained: Array) -> Array:
    """The symmetric rank-one update after which remainder × step = unexplained."""
    implied = step @ remainder @ step
    if implied != 0:
        remainder = remainder * min(1.0, abs(float(step @ unexplained / implied)))
    miss = unexplained - remainder @ step
    if abs(miss @ step) > 0.1 * np.linalg.norm(miss) * np.linalg.norm(step):
        return remainder + np.outer(miss, miss) / (miss @ step)
    spread = np.outer(miss, step) / (step @ step)
    return remainder + spread + spread.T - (miss @ step) * np.outer(step, step) / (step @ step) ** 2
