"""Hausman's (1978) test between a finished fit by maximum likelihood and one by GMM."""

import numpy as np

from blpmle.checks.precision import IMPRECISE_RATIO
from blpmle.core.estimators.hausman import hausman
from blpmle.core.layout import is_within
from blpmle.errors import InputError, Notice, SolverError, listing, warn
from blpmle.inference.comparison import SIGNIFICANCE_LEVEL, Comparison, Grouping, require_same_data
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import number
from blpmle.results.clusters import dependent_groups
from blpmle.results.result import Result

# The report names at most this many of the parameters that were tested.
MAX_NAMES_SHOWN = 20

Fitted = tuple[Specification, Result]


def hausman_test(first: Fitted, second: Fitted, clusters: Grouping | None) -> Comparison:
    """Test a likelihood's assumptions by how far its estimate lies from GMM's.

    Null hypothesis: the distribution of the shocks and the pricing model are right, so that both
    estimators are consistent.

    Statistic: F = d'V⁻¹d (G − q) / (q (G − 1)). Here d is the difference between the estimates of
    the q nonlinear parameters that both fits estimate away from their bounds. Its covariance V
    comes from the differences of the two influence functions, summed within each of G clusters.

    Distribution: F(q, G − q), as for Hotelling's T².

    Args:
        first: One fit's specification and result.
        second: The other's. Exactly one of the two fits has a likelihood.
        clusters: Groups of whole markets, or None for the markets themselves.

    Returns:
        The outcome, which prefers the likelihood unless it rejects.

    Raises:
        InputError: If the fits differ in their data or nonlinear parameters, lack influence
            functions, or leave nothing to test.
        SolverError: If either fit did not converge.
    """
    likelihood_is_first = first[1].estimator.assumes_distribution
    mle_spec, mle = first if likelihood_is_first else second
    gmm_spec, gmm = second if likelihood_is_first else first
    if type(mle_spec.form.price_function) is not type(gmm_spec.form.price_function):
        raise InputError(
            "Price enters these models in different ways, so their alphas are not comparable. To "
            "test one form against the other, fit both by maximum likelihood."
        )
    require_same_data(mle_spec, gmm_spec)
    _require_same_parameters(mle_spec, gmm_spec)
    for result in (mle, gmm):
        if not result.best.converged:
            raise SolverError(
                f"Hausman's test needs fits that converged, but {result.best.message}."
            )
    if mle.influence_functions is None or gmm.influence_functions is None:
        raise InputError(
            "Hausman's test needs each row's influence on the estimates, which a fit lacks if it "
            "has no standard errors or was saved by an earlier release. Fit its model again."
        )

    markets, series = dependent_groups(mle_spec, mle.residuals, mle.settings.persistence)
    clusters = clusters or Grouping("market", markets)
    if not is_within(markets, clusters.codes):
        raise InputError(
            "For Hausman's test, `cluster` must make groups of whole markets. The series count "
            "anyway, wherever the shocks persist."
        )

    # A fit of demand alone lacks the θ of supply. Those come last, so the positions still agree.
    tested = np.flatnonzero(~mle.held[: len(gmm.theta)] & ~gmm.held)
    among_tested = np.ix_(tested, tested)
    test = hausman(
        gmm.theta[tested] - mle.theta[tested],
        gmm.influence_functions[:, tested] - mle.influence_functions[:, tested],
        clusters.codes,
        series,
        gmm.covariance[among_tested] - mle.covariance[among_tested],
    )
    if not test.df:
        raise InputError(
            "There is nothing to test: there are too few groups to sum by, or no parameter that "
            "both fits estimate away from its bounds."
        )

    passes = test.p_value >= SIGNIFICANCE_LEVEL
    gmm_alpha, gmm_std_error = gmm.average_alpha(gmm_spec)
    if passes and gmm_std_error > IMPRECISE_RATIO * abs(gmm_alpha):
        warn(
            Notice(
                "weak-hausman-test",
                "GMM says too little about alpha for this test to clear the likelihood. Find "
                "stronger instruments.",
            )
        )

    names = [gmm_spec.form.names[position] for position in tested[: test.df]]
    summed_by = clusters.name if series is None else f"{clusters.name} and by series"
    facts = (
        ("Alpha", f"{_alpha_with_error(*first)} and {_alpha_with_error(*second)}"),
        ("Tested", listing(names, limit=MAX_NAMES_SHOWN)),
        ("Variance", f"from sums by {summed_by}"),
    )
    mle_place, gmm_place = ("first", "second") if likelihood_is_first else ("second", "first")
    return Comparison("hausman", *test, mle_place if passes else gmm_place, facts)


def _require_same_parameters(mle: Specification, gmm: Specification) -> None:
    """Check that GMM has the likelihood's θ, apart from those of supply if it fits demand alone."""
    blocks = [block for block in mle.form.blocks if gmm.cost or not block.of_supply]
    if [name for block in blocks for name in block.names] == gmm.form.names:
        return
    in_only_one = sorted(set(mle.form.names) ^ set(gmm.form.names))
    difference = listing(in_only_one) or "their order"
    raise InputError(
        f"Hausman's test needs the same nonlinear parameters, and these differ in {difference}."
    )


def _alpha_with_error(spec: Specification, result: Result) -> str:
    alpha, std_error = result.average_alpha(spec)
    return f"{number(alpha)} ({number(std_error)})"
