"""Standard errors that count a σ at zero as estimated.

With symmetric nodes the model depends on σ², whose slopes are measured just off zero. The other
parameters then have the errors of the unconstrained estimator, which bound those of the
constrained one (Andrews, 1999).
"""

from dataclasses import replace

import numpy as np
import torch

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


def lifts(objective: Objective, end: Optimum) -> Array:
    """(K,) how far off zero each θ that ended there is measured."""
    zero = end.boundary & ~objective.limits.fixed & (end.point.theta == 0)
    return OFF_ZERO * natural_units(objective.batch.samples[0]) * zero


def squared(form: Form) -> np.ndarray:
    """(K,) the θ whose error at zero is that of their square: any σ with no Cholesky column."""
    found = Limits.of(form).sigmas
    found[form.pairs[1]] = False
    return found


def errors_at_zero(form: Form, lift: Array, covariance: Array) -> Array:
    """(K,) from the covariance at the lifted point; NaN for a θ that is not at zero."""
    errors = np.sqrt(np.diag(covariance)[: len(lift)]) * np.where(squared(form), 2 * lift, 1)
    return np.where(lift > 0, errors, np.nan)


def probed(likelihood: Likelihood, point: Point, free: np.ndarray) -> Optimum:
    """A point with the terms a small step away in each free θ, as `information` needs them."""
    batch, probes = likelihood.batch, [point]
    if len(steps := DIFFERENCE * np.diag(natural_units(batch.samples[0]))[free]):
        levels = point.terms.levels[:, 0]
        guess = levels[:, 0] + torch.from_numpy(steps) @ levels[:, 1:].T
        thetas, samples = point.theta + steps, torch.zeros(len(steps), dtype=torch.int64)
        terms = evaluate(batch, samples, torch.tensor(thetas), guess, invert=False, jacobian=True)
        if batch.form.log_costs:
            floor = likelihood.cost_floor
            terms = terms.in_logs(batch.present[samples], None if floor is None else floor[samples])
        probes += [replace(point, theta=x, terms=y) for x, y in zip(thetas, terms, strict=True)]
    return Optimum(Status.CONVERGED, (), point=point, boundary=~free, probes=probes)


def lifted_information(likelihood: Likelihood, end: Optimum) -> Information | None:
    if not (lift := lifts(likelihood, end)).any():
        return None
    (point,) = likelihood([0], (end.point.theta + lift)[None], [end.point])
    if not point.feasible:
        return None
    free = ~likelihood.limits.fixed & ((lift > 0) | ~end.boundary)
    measured = information(likelihood, 0, probed(likelihood, point, free))
    return in_squares(measured, likelihood, point, point.gradient, lift, free)


def in_squares(
    measured: Information,
    likelihood: Likelihood,
    point: Point,
    score: Array,
    lift: Array,
    free: np.ndarray,
) -> Information:
    """The information at a lifted point, as if each even σ's square were the parameter.

    A likelihood that still rises at a bound need not be concave there. The expected information
    then stands in, for the directions of those θ.
    """
    hessian, zero = measured.hessian, np.flatnonzero(lift)
    for k in zero[even_sigmas(likelihood.batch.samples[0], likelihood.limits)[zero]]:
        hessian[k, k] -= score[k] / point.theta[k]
    rest = np.flatnonzero(free & (lift == 0))

    def left(matrix: Array) -> Array:
        follow = np.linalg.lstsq(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, zero)])[0]
        return matrix[np.ix_(zero, zero)] - matrix[np.ix_(zero, rest)] @ follow

    if np.isfinite(hessian).all():
        observed = left(measured.in_theta(len(lift)))
        if np.linalg.eigvalsh(observed + observed.T)[0] <= 0:
            hessian[np.ix_(zero, zero)] += left(point.curvature) - observed
    return replace(measured, lift=lift)
