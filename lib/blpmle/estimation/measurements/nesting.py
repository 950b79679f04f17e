"""The gaps between the ρ of the nests and the ρ of the subnests, with their standard errors."""

import numpy as np

from blpmle.checks.evidence import NestGaps
from blpmle.core.layout import Array, Codes, Sample, crossed
from blpmle.estimation.measurements.draft import Draft


def nest_gaps(draft: Draft) -> Draft:
    """Measure the gaps, if the ρ of some nest exceeds rho[subnests]."""
    form, theta = draft.spec.form, draft.result.theta
    if "subnests" not in form.places:
        return draft
    inner = form.place("subnests").start
    outer = _positions_of_nests_with_subnests(draft.spec.sample)
    gaps = theta[outer] - theta[inner]
    if not (gaps > 0).any():
        return draft

    covariance = _covariance_of_theta(draft)
    variances = covariance[outer, outer] + covariance[inner, inner] - 2 * covariance[outer, inner]
    return draft.with_evidence(nest_gaps=NestGaps(outer, gaps, np.sqrt(variances.clip(min=0))))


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


def _covariance_of_theta(draft: Draft) -> Array:
    """The covariance of θ, with zeros for fixed values. It is NaN if it cannot be measured.

    A ρ that ended at a bound counts as estimated. The fit reports no standard error for it, but to
    take it as known would overstate the gap's precision.
    """
    form, result = draft.spec.form, draft.result
    fixed = result.settings.fixed
    at_bound = result.boundary & (form.mask("nests") | form.mask("subnests"))
    at_bound[fixed] = False
    whole = result.covariance
    if at_bound.any():
        whole = draft.fitter.covariance_off_bounds(draft, at_bound)

    size = len(result.theta)
    covariance = whole[:size, :size].copy()
    covariance[fixed, :] = 0
    covariance[:, fixed] = 0
    return covariance
