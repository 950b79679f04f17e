"""`compare` for a likelihood against GMM."""

import numpy as np

from blpmle.checks.precision import VAGUE, average_alpha
from blpmle.checks.pulls import groups_of
from blpmle.core.estimators.hausman import hausman
from blpmle.core.layout import Codes, is_within
from blpmle.errors import InputError, SolverError, listing, warn
from blpmle.inference.comparison import LEVEL, Comparison, require_one_survey
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import number
from blpmle.results.result import Result

Fitted = tuple[Specification, Result]


def against_moments(
    first: Fitted, second: Fitted, clusters: tuple[str, Codes] | None
) -> Comparison:
    """Hausman's test, on the nonlinear parameters that both estimate away from their bounds."""
    (spec, mle), (other, gmm) = sorted([first, second], key=lambda x: x[1].settings.method != "mle")
    if not spec.has_rows_of(other):
        raise InputError("A comparison needs both fits on the same rows, in one order.")
    require_one_survey(spec, other)
    size = len(other.form.names)  # demand alone lacks any θ of supply, which come last
    if [
        x for b in spec.form.blocks if other.cost or not b.of_supply for x in b.names
    ] != other.form.names:
        odd = listing(sorted(set(spec.form.names) ^ set(other.form.names))) or "their order"
        raise InputError(
            f"Hausman's test needs the same nonlinear parameters, and these differ in {odd}."
        )
    for result in (mle, gmm):
        if not result.best.converged:
            raise SolverError(
                f"Hausman's test needs fits that converged, but {result.best.message}."
            )
    if mle.pulls is None or gmm.pulls is None:
        raise InputError(
            "Hausman's test needs each row's part in the errors, which a fit lacks if it has no "
            "standard errors or was saved by an earlier release. Fit its model again."
        )
    market, series = groups_of(spec, mle)
    if clusters is not None and not is_within(market, market := clusters[1]):
        raise InputError(
            "For Hausman's test, `cluster` must make groups of whole markets. The series count "
            "anyway, wherever the shocks persist."
        )
    free = ~(mle.held[:size] | gmm.held)
    ours, theirs = (x.covariance[np.ix_(*2 * [np.flatnonzero(free)])] for x in (mle, gmm))
    gaps = (gmm.pulls - mle.pulls[:, :size])[:, free]
    test = hausman((gmm.theta - mle.theta[:size])[free], gaps, market, series, theirs - ours)
    if not test.df:
        raise InputError(
            "There is nothing to test: too few groups to sum by, or no parameter that both fits "
            "estimate away from its bounds."
        )
    alphas = [average_alpha(*each) for each in (first, second)]
    alpha, std_error = average_alpha(other, gmm)
    if test.p_value >= LEVEL and std_error > VAGUE * abs(alpha):
        warn(
            "GMM says too little about alpha for this test to clear the likelihood. Find stronger "
            "instruments."
        )
    by = (clusters[0] if clusters else "market") + ("" if series is None else " and by series")
    facts = (
        ("Alpha", " and ".join(f"{number(x)} ({number(error)})" for x, error in alphas)),
        ("Tested", listing(np.array(other.form.names)[free][: test.df], limit=20)),
        ("Variance", f"from sums by {by}"),
    )
    preferred = "first" if (first[1] is mle) == (test.p_value >= LEVEL) else "second"
    return Comparison("hausman", *test, preferred, facts)
