"""Whether the standard errors exist, can be trusted, and leave anything known of α."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.errors import Notice, counted
from blpmle.results.clusters import FEW_CLUSTERS

# If α's standard error is over this part of α, its 95% interval reaches zero.
IMPRECISE_RATIO = 0.5


def precision(case: Case) -> Iterator[Notice]:
    """Warn of missing standard errors, weak identification, and too few clusters."""
    spec, result, settings = case.spec, case.result, case.result.settings

    # Errors that were withdrawn have a warning of their own.
    if np.isnan(result.covariance).all() and not case.evidence.unmeasured:
        yield Notice(
            "no-standard-errors",
            "There are no standard errors: the curvature or the clusters cannot measure some "
            "combination of the parameters.",
        )

    for reason in spec.form.unidentified(spec.sample, settings.fixed):
        yield Notice(
            "identified-by-pricing",
            f"{reason} As it is, the estimate rests on the model of pricing alone.",
        )

    alpha, std_error = result.average_alpha(spec)
    ratio = std_error / abs(alpha)
    if ratio > IMPRECISE_RATIO:
        yield Notice(
            "imprecise-alpha",
            f"The data say little about alpha: its standard error is {ratio:.0%} of its value, and "
            "elasticities, markups and mergers are as uncertain. A stronger cost shifter may help.",
        )

    if settings.clusters is None:
        return
    clusters = int(settings.clusters.max()) + 1
    if clusters < FEW_CLUSTERS:
        unit = "market" if settings.cluster == "market" else "cluster"
        yield Notice(
            "few-clusters",
            f"The standard errors are clustered on only {counted(clusters, unit)}. With fewer than "
            f"about {FEW_CLUSTERS} they are noisy, and tend to be too small.",
        )
