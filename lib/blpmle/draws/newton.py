"""Where an estimate would go on other consumers, by one Newton step from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import nnls

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.search.multistart import DIFFERENCE, FLAT
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units


def on(
    estimate: Estimate, sample: Sample, theta: Array | None = None, rough: bool = False
) -> Point:
    """The estimate's objective on other consumers."""
    base, other = estimate.best.point, estimate.objective.but(batch=Batch([sample]), rough=rough)
    return other([0], (base.theta if theta is None else theta)[None], [base])[0]


def moves(estimate: Estimate, points: Sequence[Point], lifted: Point | None = None) -> Array:
    """(points, parameters) to the estimate that each point's consumers would give.

    lifted: the fit's own objective where the points are, if that is with some σ raised off zero.
    Steps are then taken in each σ², which may leave zero or reach it.
    """
    best, limits = estimate.best.point, estimate.objective.limits
    base = lifted or best
    raised = base.theta != best.theta
    free = np.flatnonzero(~estimate.held | raised)
    gradients = np.array([x.gradient for x in points]) - np.where(raised, 0, best.gradient)
    if not np.isfinite(gradients).all():
        return np.full((len(points), len(estimate.parameters)), np.inf)
    block, steps = np.ix_(free, free), np.zeros(gradients.shape)
    if lifted is None and estimate.information is not None:
        inverse = estimate.information.covariance(estimate.held)[block]
    else:
        hessian = base.curvature[block]
        if lifted is None and estimate.best.probes:
            hessian = estimate.best.second_differences(lambda point: point.gradient)[block]
        scale = np.outer(*2 * [np.diag(hessian) ** -0.5])
        inverse = np.linalg.inv(hessian * scale + FLAT * np.eye(len(free))) * scale
    steps[:, free] = -gradients[:, free] @ inverse
    shifts = steps
    if lifted is not None:
        sigmas, at = limits.sigmas[free], base.theta[limits.sigmas]
        steps[:, free] = [_above(x, inverse, sigmas, -at / 2) for x in steps[:, free]]
        shifts = steps.copy()
        shifts[:, limits.sigmas] = np.sqrt((at**2 + 2 * at * steps[:, limits.sigmas]).clip(0)) - at
    return np.c_[shifts, _following(estimate, base, points, steps, free)]


def followers(estimate: Estimate, point: Point) -> Array:
    """β, γ and the law's parameters at a point."""
    if not point.feasible:
        return np.full(len(estimate.parameters) - len(point.theta), np.nan)
    return np.r_[estimate.objective.coefficients(0, point), point.shocks.parameters]


def _above(step: Array, inverse: Array, bounded: np.ndarray, least: Array) -> Array:
    """The best step of a quadratic with this inverse Hessian, by the dual of its lower bounds."""
    if (step[bounded] >= least).all():
        return step
    root = np.linalg.cholesky(inverse[np.ix_(bounded, bounded)])
    return (
        step + inverse[:, bounded] @ nnls(root.T, np.linalg.solve(root, least - step[bounded]))[0]
    )


def _following(
    estimate: Estimate, base: Point, points: Sequence[Point], steps: Array, free: np.ndarray
) -> Array:
    """The changes in β, γ and the law: those at the points, and those that follow the steps."""
    objective, rest = estimate.objective, partial(followers, estimate)

    def along(step: Array) -> Point:
        levels = base.terms.levels.clone()
        levels[..., 0] += levels[..., 1:] @ torch.from_numpy(step)
        return replace(base, theta=base.theta + step, terms=replace(base.terms, levels=levels))

    nudges = (DIFFERENCE * np.diag(natural_units(objective.batch.samples[0])))[free]
    near = [along(step) for step in (0 * steps[0], *nudges)]
    here, *nudged = map(rest, objective.reuse([0] * len(near), near))
    slopes = (np.reshape(nudged, (len(free), len(here))) - here) / nudges.sum(1)[:, None]
    return np.array(list(map(rest, points))) - here + steps[:, free] @ slopes
