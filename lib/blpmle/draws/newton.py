"""Where an estimate would go on other consumers, by one Newton step from it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.objective import Point
from blpmle.core.search.optimum import DIFFERENCE_STEP
from blpmle.core.search.starts import natural_units


def evaluate_on(
    estimate: Estimate, sample: Sample, theta: Array | None = None, approximate: bool = False
) -> Point:
    """Evaluate an estimate's criterion on other consumers.

    Args:
        estimate: a fit of one sample.
        sample: the same data, with other nodes or weights.
        theta: where to evaluate it. By default that is the estimate.
        approximate: whether to solve the markets loosely and in single precision, for speed.

    Returns:
        The criterion there, with its derivatives.
    """
    best = estimate.best.point
    objective = estimate.objective.but(batch=Batch([sample]), approximate=approximate)
    theta = best.theta if theta is None else theta
    (point,) = objective([0], theta[None], [best])
    return point


def newton_shifts(
    estimate: Estimate, points: Sequence[Point], held: np.ndarray | None = None
) -> Array:
    """How far each set of other consumers would move every parameter.

    θ moves by −H⁻¹(g − g₀), where H and g₀ are the fit's own Hessian and gradient, and g is the
    gradient on the other consumers. The concentrated parameters follow to first order.

    Args:
        estimate: a fit of one sample.
        points: its criterion at the estimate, on each set of other consumers.
        held: a mask of the θ that stay, if they are more than the estimate's own.

    Returns:
        The shifts, with shape (points, parameters). All are infinite if some point is infeasible.
    """
    best = estimate.best.point
    held = estimate.held if held is None else held
    gradients = np.array([point.gradient for point in points]) - best.gradient
    if not np.isfinite(gradients).all():
        return np.full((len(points), len(estimate.parameters)), np.inf)

    free = ~held
    steps = np.zeros(gradients.shape)
    steps[:, free] = -gradients[:, free] @ _inverse_hessian(estimate, held)
    at_estimate, slopes = concentrated_with_slopes(estimate, best, free)
    at_points = np.array([_concentrated(estimate, point) for point in points])
    return np.hstack([steps, at_points - at_estimate + steps[:, free] @ slopes])


def concentrated_with_slopes(
    estimate: Estimate, point: Point, free: np.ndarray
) -> tuple[Array, Array]:
    """The concentrated parameters at a point, and their slopes in θ.

    They are β, γ and any of the shocks' distribution. The slopes are finite differences in which δ
    and the costs move along their derivatives, so that no market is solved again.

    Args:
        estimate: a fit of one sample.
        point: its criterion at some θ.
        free: a mask of the θ in which slopes are wanted.

    Returns:
        The parameters, and their slopes with shape (free θ, parameters).
    """
    objective = estimate.objective

    def moved(step: Array) -> Point:
        levels = point.implied.levels.clone()
        levels[..., 0] += levels[..., 1:] @ torch.from_numpy(step)
        # So small a difference needs the distribution to be solved exactly.
        implied = replace(point.implied.with_levels(levels), approximate=False)
        return point.with_implied(implied, point.theta + step)

    sizes = DIFFERENCE_STEP * natural_units(objective.batch.samples[0])
    steps = [np.zeros_like(sizes), *np.diag(sizes)[free]]
    points = objective.reuse([0] * len(steps), [moved(step) for step in steps])
    values = np.array([_concentrated(estimate, each) for each in points])
    return values[0], (values[1:] - values[0]) / sizes[free, None]


def _inverse_hessian(estimate: Estimate, held: np.ndarray) -> Array:
    """The inverse Hessian in the θ that are not held, from the best measure that the fit has."""
    block = np.ix_(~held, ~held)
    if estimate.information is not None:
        free = np.flatnonzero(~held)
        return estimate.information.covariance(held)[np.ix_(free, free)]
    if estimate.best.probes:
        hessian = estimate.best.second_differences(lambda point: point.gradient)
        return ridged_inverse(hessian[block])
    return ridged_inverse(estimate.best.point.curvature[block])


def _concentrated(estimate: Estimate, point: Point) -> Array:
    """β, γ and the parameters of the shocks' distribution, at a point."""
    if not point.feasible:
        return np.full(len(estimate.parameters) - len(point.theta), np.nan)
    return np.r_[estimate.objective.coefficients(0, point), point.shocks.parameters]
