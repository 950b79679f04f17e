"""Standard errors that count a σ at zero as estimated.

With symmetric nodes the model depends on σ only through σ², so every derivative in σ vanishes at
zero. The derivatives are therefore measured at a small offset from zero. The other parameters then
have the errors of the unconstrained estimator, which bound those of the constrained one (Andrews,
1999).
"""

from dataclasses import replace

import numpy as np
import torch

from blpmle.core.distributions.concentration import solve_as_definite
from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array, Form
from blpmle.core.market.implied import evaluate
from blpmle.core.search.objective import Limits, Objective, Point
from blpmle.core.search.optimum import DIFFERENCE_STEP, Optimum
from blpmle.core.search.roots import even_sigmas
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

# The offset from zero, in natural units, for a parameter that does not enter only as its square.
OFF_ZERO = 0.05

# The offset for a σ that enters only as its square. Any nearer to zero, its derivative would mostly
# reflect the chance correlation of its draws with the others.
OFF_ZERO_SQUARED = 0.15

# A σ under this, in natural units, could be taken to zero or away from it by other draws.
SMALL_SIGMA = 0.2

# A small σ counts as zero if σ² is under this many of the standard errors that σ² would have if
# all the other parameters were known.
INDISTINGUISHABLE_T_RATIO = 0.25


def with_near_zeros(likelihood: Likelihood, end: Optimum) -> Optimum:
    """Put on the boundary any σ that cannot be told from zero.

    A chance correlation among the draws can hold a σ just above zero while the likelihood presses
    it down. The Hessian there measures that pressure, and would make the σ look known.

    Args:
        likelihood: the criterion, on a batch of one sample.
        end: the end of a search.

    Returns:
        The same end, with more of θ marked in its `boundary`.
    """
    (sample,) = likelihood.batch.samples
    point = end.point
    is_small = point.theta < SMALL_SIGMA * natural_units(sample)
    # If σ has the standard error s, then σ² has 2 σ s, and so its t ratio is σ / (2 s).
    t_ratios = point.theta * np.sqrt(np.abs(np.diag(point.curvature))) / 2
    near_zero = is_small & (t_ratios < INDISTINGUISHABLE_T_RATIO)
    near_zero &= even_sigmas(sample, likelihood.limits)
    return replace(end, boundary=end.boundary | near_zero)


def offsets_from_zero(objective: Objective, end: Optimum) -> Array:
    """Give the offset for each free θ that ended at zero, and zero for the rest, as (K,)."""
    limits = objective.limits
    at_zero = end.boundary & ~limits.fixed & (limits.sigmas | (end.point.theta == 0))
    offsets = np.where(reported_as_square(objective.batch.form), OFF_ZERO_SQUARED, OFF_ZERO)
    return np.where(at_zero, offsets * natural_units(objective.batch.samples[0]), 0.0)


def reported_as_square(form: Form) -> np.ndarray:
    """Mark the θ whose error at zero is that of their square: each σ with no correlations."""
    squared = Limits.of(form).sigmas
    squared[form.pairs[1]] = False
    return squared


def error_scale_at_zero(form: Form, theta: Array, offsets: Array) -> Array:
    """Give the factors that turn standard errors at the offset point into those reported at zero.

    Args:
        form: the model's form.
        theta: the estimate, with shape (K,).
        offsets: those of `offsets_from_zero`.

    Returns:
        For each θ at zero, 2 (θ + offset) if its square is reported, and otherwise one. The
        factor is NaN for the other θ.
    """
    scale = np.where(reported_as_square(form), 2 * (theta + offsets), 1.0)
    return np.where(offsets > 0, scale, np.nan)


def with_probes(likelihood: Likelihood, point: Point, free: np.ndarray) -> Optimum:
    """Add to a point the probes that `information` needs.

    Args:
        likelihood: the criterion, on a batch of one sample.
        point: where the information is wanted.
        free: marks the θ in which to take a small step, with shape (K,).

    Returns:
        The point as an end. Its probes have their own θ and implied quantities, and nothing else.
    """
    batch = likelihood.batch
    probes = [point]
    if free.any():
        steps = DIFFERENCE_STEP * np.diag(natural_units(batch.samples[0]))[free]
        thetas = point.theta + steps
        delta = point.implied.levels[:, 0]
        predicted = delta[:, 0] + torch.from_numpy(steps) @ delta[:, 1:].T
        samples = torch.zeros(len(steps), dtype=torch.int64)
        implied = evaluate(
            batch, samples, torch.tensor(thetas), predicted, invert=False, jacobian=True
        )
        implied = implied.transformed(batch, samples, thetas, likelihood.cost_floor)
        probes += map(point.with_implied, implied, thetas)
    return Optimum(Status.CONVERGED, (), point=point, boundary=~free, probes=probes)


def information_off_zero(likelihood: Likelihood, end: Optimum) -> Information | None:
    """Measure the information with each θ that ended at zero moved by its offset.

    Returns:
        The information, or None if no θ is at zero or the offset point is infeasible.
    """
    offsets = offsets_from_zero(likelihood, end)
    if not offsets.any():
        return None
    (point,) = likelihood([0], (end.point.theta + offsets)[None], [end.point])
    if not point.feasible:
        return None
    free = ~likelihood.limits.fixed & ~end.boundary
    measured = information(likelihood, 0, with_probes(likelihood, point, free))
    return with_zeros(measured, point, offsets, free)


def with_zeros(
    measured: Information, point: Point, offsets: Array, free: np.ndarray
) -> Information:
    """Complete a Hessian that was measured in the free θ with its expectation in those at zero.

    Where a likelihood still rises at a bound, its own Hessian estimates nothing, and need not even
    be definite. Let H be the measured Hessian in θ and E the point's curvature, with blocks f for
    the free θ and z for those at zero, and let D = E_ff⁻¹ E_fz. The completed blocks are

        H_fz = H_ff D  and  H_zz = E_zz + D' (H_ff − E_ff) D.

    So the free θ respond to the others as E says, and the others have the variance that E gives.

    Args:
        measured: the information at the point. Its Hessian is changed in place.
        point: the offset point.
        offsets: positive for the θ at zero, with shape (K,).
        free: marks the θ in which the Hessian was measured.

    Returns:
        The completed information, or the given one if its Hessian is not finite.
    """
    if not np.isfinite(measured.hessian).all():
        return measured
    theta_size = len(offsets)
    observed = measured.concentrated_hessian(theta_size)
    expected = point.curvature
    at_zero = offsets != 0
    free_block = np.ix_(free, free)
    zero_block = np.ix_(at_zero, at_zero)
    response = solve_as_definite(expected[free_block], expected[np.ix_(free, at_zero)])

    completed = observed.copy()
    completed[np.ix_(free, at_zero)] = observed[free_block] @ response
    completed[np.ix_(at_zero, free)] = response.T @ observed[free_block]
    excess = observed[free_block] - expected[free_block]
    completed[zero_block] = expected[zero_block] + response.T @ excess @ response
    measured.hessian[:theta_size, :theta_size] += completed - observed
    return replace(measured, offsets=offsets)
