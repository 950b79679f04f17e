"""Whether a nested logit with two levels is consistent with utility maximisation.

That needs the ρ of the subnests to be at least the ρ of their nest (Verboven, 1996).
"""

import numpy as np
from scipy import stats

from blpmle.checks.case import Case, Findings
from blpmle.core.estimators.information import information
from blpmle.core.estimators.zeros import probed, with_zeros
from blpmle.core.layout import Array, Codes, Sample, crossed
from blpmle.estimation.criteria import weighting_for

# The chance of a warning when every ρ is equal.
SIGNIFICANCE_LEVEL = 0.01


def order_of_levels(case: Case) -> Findings:
    """A one-sided Wald test that rho[subnests] is at least each nest's ρ.

    The statistic is their difference over its standard error. With a ρ for each nest, the level is
    divided by the number of nests (Bonferroni). If both values are fixed, any shortfall is certain.
    """
    form, theta = case.spec.form, case.result.theta
    if "subnests" not in form.places:
        return
    inner = form.place("subnests").start
    outer = _positions_of_nests_with_subnests(case.spec.sample)
    gaps = theta[outer] - theta[inner]
    if not (gaps > 0).any():
        return

    covariance = _covariance_of_theta(case)
    variances = covariance[outer, outer] + covariance[inner, inner] - 2 * covariance[outer, inner]
    std_errors = np.sqrt(variances.clip(min=0))
    critical_value = stats.norm.isf(SIGNIFICANCE_LEVEL / len(outer))
    significant = gaps > critical_value * std_errors
    if not significant.any():
        return

    widest = np.argmax(np.where(significant, gaps, 0))
    precision = f" (standard error {std_errors[widest]:.2g})" if std_errors[widest] else ""
    yield (
        f"rho[subnests] is under {form.names[outer[widest]]} by {gaps[widest]:.3g}{precision}, so "
        "a subnest's products are poorer substitutes than the rest of their nest. No utility "
        "maximiser behaves so at all prices. Swap the two levels, or drop `subnests`."
    )


def _positions_of_nests_with_subnests(sample: Sample) -> Codes:
    """Where θ has the ρ of each nest in which some subnest holds two products.

    In any other nest, rho[subnests] has no effect on demand.
    """
    first = sample.form.place("nests").start
    if "rho" in sample.form.names:
        return np.array([first])
    nests = sample.groups["nests"]
    subnests = crossed([sample.market, nests, sample.groups["subnests"]])
    has_company = np.bincount(subnests)[subnests] > 1
    return first + np.unique(nests[has_company])


def _covariance_of_theta(case: Case) -> Array:
    """The covariance of θ, with zeros for fixed values. It is NaN if it cannot be measured."""
    form, result = case.spec.form, case.result
    size, fixed = len(result.theta), result.settings.fixed
    at_bound = result.boundary & (form.mask("nests") | form.mask("subnests"))
    at_bound[fixed] = False
    whole = _with_bounds_estimated(case, at_bound) if at_bound.any() else result.covariance
    covariance = whole[:size, :size].copy()
    covariance[fixed, :] = 0
    covariance[:, fixed] = 0
    return covariance


def _with_bounds_estimated(case: Case, at_bound: np.ndarray) -> Array:
    """The covariance that counts the marked θ as estimated, though they ended at a bound.

    The fit reports no standard error for them, but to take them as known would overstate the gap's
    precision.
    """
    estimate, settings = case.estimate, case.result.settings
    objective, point = estimate.objective, estimate.best.point
    known = estimate.held & ~at_bound
    if settings.method == "gmm":
        return objective.covariance(0, point, weighting_for(case.spec.sample, settings), known)
    free = ~estimate.held
    measured = information(objective, 0, probed(objective, point, free))
    completed = with_zeros(measured, point, at_bound.astype(float), free)
    return completed.covariance(known, settings.clusters)
