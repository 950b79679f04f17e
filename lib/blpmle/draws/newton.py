"""Where an estimate would go on other consumers, by one Newton step from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.multistart import DIFFERENCE
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units


def on(
    estimate: Estimate, sample: Sample, theta: Array | None = None, rough: bool = False
) -> Point:
    """The estimate's objective on other consumers."""
    base, other = estimate.best.point, estimate.objective.but(batch=Batch([sample]), rough=rough)
    return other([0], (base.theta if theta is None else theta)[None], [base])[0]


def moves(estimate: Estimate, points: Sequence[Point], held: np.ndarray | None = None) -> Array:
    """(points, parameters) to the estimate that each point's consumers would give.

    held: (K,) the θ that stay, if they are more than the estimate's own.
    """
    best, held = estimate.best.point, estimate.held if held is None else held
    free = np.flatnonzero(~held)
    gradients = np.array([x.gradient for x in points]) - best.gradient
    if not np.isfinite(gradients).all():
        return np.full((len(points), len(estimate.parameters)), np.inf)
    block, steps = np.ix_(free, free), np.zeros(gradients.shape)
    if estimate.information is not None:
        inverse = estimate.information.covariance(held)[block]
    elif estimate.best.probes:
        inverse = ridged_inverse(
            estimate.best.second_differences(lambda point: point.gradient)[block]
        )
    else:
        inverse = ridged_inverse(best.curvature[block])
    steps[:, free] = -gradients[:, free] @ inverse
    here, slopes = following(estimate, best, ~held)
    there = np.array([followers(estimate, point) for point in points])
    return np.c_[steps, there - here + steps[:, free] @ slopes]


def followers(estimate: Estimate, point: Point) -> Array:
    """β, γ and the law's parameters at a point."""
    if not point.feasible:
        return np.full(len(estimate.parameters) - len(point.theta), np.nan)
    return np.r_[estimate.objective.coefficients(0, point), point.shocks.parameters]


def following(estimate: Estimate, base: Point, free: np.ndarray) -> tuple[Array, Array]:
    """The `followers` at a point, and their slopes in the free θ."""
    objective, rest = estimate.objective, partial(followers, estimate)

    def along(step: Array) -> Point:
        levels = base.terms.levels.clone()
        levels[..., 0] += levels[..., 1:] @ torch.from_numpy(step)
        terms = replace(base.terms, levels=levels, rough=False)  # the law must be solved exactly
        return replace(base, theta=base.theta + step, terms=terms)

    nudges = (DIFFERENCE * np.diag(natural_units(objective.batch.samples[0])))[free]
    near = [along(step) for step in (0 * base.theta, *nudges)]
    here, *nudged = map(rest, objective.reuse([0] * len(near), near))
    return here, (np.reshape(nudged, (len(nudges), len(here))) - here) / nudges.sum(1)[:, None]
