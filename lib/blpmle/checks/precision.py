"""Whether the standard errors exist, can be trusted, and leave anything known of α."""

import numpy as np

from blpmle.checks.case import Case, Findings
from blpmle.core.layout import ALPHA
from blpmle.core.search.centring import Centring
from blpmle.errors import counted
from blpmle.estimation.clusters import FEW_CLUSTERS
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

VAGUE = 0.5  # past this standard error, relative to α, its 95% interval reaches zero


def vagueness(case: Case) -> Findings:
    result, codes = case.result, case.result.settings.clusters
    if np.isnan(result.covariance).all():
        yield (
            "There are no standard errors: the curvature or the clusters cannot measure some "
            "combination of the parameters."
        )
    for doubt in case.spec.form.unidentified(case.spec.sample, result.settings.fixed):
        yield f"{doubt} As it is, the estimate rests on the model of pricing alone."
    alpha, std_error = average_alpha(case.spec, result)
    if (ratio := std_error / abs(alpha)) > VAGUE:
        yield (
            f"The data say little about alpha: its standard error is {ratio:.0%} of its value, and "
            "elasticities, markups and mergers are as uncertain. A stronger cost shifter may help."
        )
    if codes is not None and (count := int(codes.max()) + 1) < FEW_CLUSTERS:
        unit = "market" if result.settings.cluster == "market" else "cluster"
        yield (
            f"The standard errors are clustered on only {counted(count, unit)}. With fewer than "
            f"about {FEW_CLUSTERS} they are noisy, and tend to be too small."
        )


def average_alpha(spec: Specification, result: Result) -> tuple[float, float]:
    """α with the demographics on price at their means, and its standard error."""
    centring, free = Centring.of(spec.sample), np.flatnonzero(~result.held)
    slopes = centring.jacobian(result.theta)[ALPHA, free]
    variance = slopes @ result.covariance[np.ix_(free, free)] @ slopes
    return centring.theta(result.theta)[ALPHA], np.sqrt(variance)
