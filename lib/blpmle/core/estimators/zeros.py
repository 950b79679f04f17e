"""Standard errors that count a σ at zero as estimated.

With symmetric nodes the model depends on σ², whose slopes are measured just off zero. The other
parameters then have the errors of the unconstrained estimator, which bound those of the
constrained one (Andrews, 1999).
"""

from dataclasses import replace

import numpy as np
import torch

from blpmle.core.distributions.concentration import downhill
from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array, Form
from blpmle.core.market.terms import evaluate
from blpmle.core.search.multistart import DIFFERENCE, Optimum
from blpmle.core.search.objective import Limits, Objective, Point
from blpmle.core.search.roots import even_sigmas
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

OFF_ZERO = 0.05  # in natural units
OFF_ZERO_SQUARED = 0.15  # any nearer, a σ's slope is mostly its draws' correlation with others
SMALL = 0.2  # likewise: a σ that other draws may take to zero, or from it
INDISTINCT = 0.25  # a σ² over the standard error that it would have if all else were known


def with_near_zeros(likelihood: Likelihood, end: Optimum) -> Optimum:
    """The same end, with any σ that cannot be told from zero on its boundary.

    A chance correlation among the draws can hold a σ just above zero while the likelihood presses
    it down. The Hessian there is that of the pressure, and would pass the σ off as known.
    """
    (sample,), point = likelihood.batch.samples, end.point
    small = even_sigmas(sample, likelihood.limits) & (point.theta < SMALL * natural_units(sample))
    sizes = point.theta * np.sqrt(np.abs(np.diag(point.curvature))) / 2
    return replace(end, boundary=end.boundary | (small & (sizes < INDISTINCT)))


def lifts(objective: Objective, end: Optimum) -> Array:
    """(K,) how far off zero each θ that ended there is measured."""
    limits = objective.limits
    zero = end.boundary & ~limits.fixed & (limits.sigmas | (end.point.theta == 0))
    lift = np.where(squared(objective.batch.form), OFF_ZERO_SQUARED, OFF_ZERO)
    return lift * natural_units(objective.batch.samples[0]) * zero


def squared(form: Form) -> np.ndarray:
    """(K,) the θ whose error at zero is that of their square: any σ with no Cholesky column."""
    found = Limits.of(form).sigmas
    found[form.pairs[1]] = False
    return found


def per_lifted(form: Form, theta: Array, lift: Array) -> Array:
    """(K,) the error of a θ at zero, or of its square, for a unit of error at the lifted point."""
    return np.where(lift > 0, np.where(squared(form), 2 * (theta + lift), 1), np.nan)


def probed(likelihood: Likelihood, point: Point, free: np.ndarray) -> Optimum:
    """A point with the terms a small step away in each free θ, as `information` needs them."""
    batch, probes = likelihood.batch, [point]
    if len(steps := DIFFERENCE * np.diag(natural_units(batch.samples[0]))[free]):
        levels = point.terms.levels[:, 0]
        guess = levels[:, 0] + torch.from_numpy(steps) @ levels[:, 1:].T
        thetas, samples = point.theta + steps, torch.zeros(len(steps), dtype=torch.int64)
        terms = evaluate(batch, samples, torch.tensor(thetas), guess, invert=False, jacobian=True)
        terms = terms.transformed(batch, samples, thetas, likelihood.cost_floor)
        probes += [replace(point, theta=x, terms=y) for x, y in zip(thetas, terms, strict=True)]
    return Optimum(Status.CONVERGED, (), point=point, boundary=~free, probes=probes)


def lifted_information(likelihood: Likelihood, end: Optimum) -> Information | None:
    if not (lift := lifts(likelihood, end)).any():
        return None
    (point,) = likelihood([0], (end.point.theta + lift)[None], [end.point])
    if not point.feasible:
        return None
    free = ~likelihood.limits.fixed & ~end.boundary
    return with_zeros(
        information(likelihood, 0, probed(likelihood, point, free)), point, lift, free
    )


def with_zeros(measured: Information, point: Point, lift: Array, free: np.ndarray) -> Information:
    """The information at a lifted point, measured in the `free` θ and expected in those at zero.

    Where a likelihood still rises at a bound, its own Hessian estimates nothing, and need not even
    be definite.
    """
    if not np.isfinite(measured.hessian).all():
        return measured
    own, expected = measured.in_theta(size := len(lift)), point.curvature
    rest, zero = np.flatnonzero(free), np.flatnonzero(lift)
    inner, across = np.ix_(rest, rest), np.ix_(rest, zero)
    follow = downhill(expected[inner], expected[across])
    wanted = own.copy()
    wanted[across] = own[inner] @ follow
    wanted[np.ix_(zero, rest)] = follow.T @ own[inner]
    wanted[np.ix_(zero, zero)] = (
        expected[np.ix_(zero, zero)] + follow.T @ (own[inner] - expected[inner]) @ follow
    )
    measured.hessian[:size, :size] += wanted - own
    return replace(measured, lift=lift)
