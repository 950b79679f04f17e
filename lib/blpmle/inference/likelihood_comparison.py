"""Tests between two likelihoods: a likelihood ratio if they are nested, and else Vuong's test."""

from typing import NamedTuple

import numpy as np
from scipy import special

from blpmle.combinations import require_compatible
from blpmle.errors import InputError, Notice, warn
from blpmle.inference.comparison import SIGNIFICANCE_LEVEL, Comparison, Grouping
from blpmle.inference.likelihood_ratios import ratio_test
from blpmle.inference.maxima import Maximum, comparable
from blpmle.inference.restrictions import NotNestedError, count_restrictions
from blpmle.results.clusters import FEW_CLUSTERS, FEW_EFFECTS, informative
from blpmle.results.estimators import ChiSquared

# If the standard error of ℓ₁ − ℓ₂ is no larger than this, the models differ only by rounding.
NEGLIGIBLE_STD_ERROR = 1e-6


class NestedTest(NamedTuple):
    """A likelihood ratio between two models, of which one is a special case of the other."""

    outcome: ChiSquared
    first_is_larger: bool
    on_boundary: int  # How many of the restrictions put a parameter on its boundary.


def compare_likelihoods(first: Maximum, second: Maximum, clusters: Grouping | None) -> Comparison:
    """Compare two likelihoods by the test that suits them.

    Args:
        first: One fit's maximum.
        second: The other's.
        clusters: Those for Vuong's variance, if the user chose any.

    Returns:
        A likelihood-ratio test if one model nests the other, and Vuong's test otherwise.

    Raises:
        InputError: If the fits are of different data, or if nested fits are given clusters.
    """
    first, second = comparable(first, second)
    try:
        test = nested_test(first, second)
    except NotNestedError:
        return vuong_test(first, second, clusters)
    if clusters is not None:
        raise InputError("`cluster` is for Vuong's test, and these fits are nested.")

    restrictions = f"{test.outcome.df:,}"
    if test.on_boundary:
        restrictions += f", with {test.on_boundary} on a boundary"
    facts = (_log_likelihoods(first, second), ("Restrictions", restrictions))
    larger, smaller = ("first", "second") if test.first_is_larger else ("second", "first")
    preferred = larger if test.outcome.p_value < SIGNIFICANCE_LEVEL else smaller
    return Comparison("likelihood ratio", *test.outcome, preferred, facts)


def nested_test(first: Maximum, second: Maximum) -> NestedTest:
    """Test the smaller of two models against the larger, by `ratio_test`.

    Args:
        first: One maximum, as `comparable` returns it. It may be the smaller model or the larger.
        second: The other maximum.

    Returns:
        The outcome, and how the models are related.

    Raises:
        NotNestedError: If neither model is a special case of the other.
    """
    first_is_larger = first.parameter_count >= second.parameter_count
    large, small = (first, second) if first_is_larger else (second, first)
    restrictions, on_boundary = count_restrictions(large, small)
    equations = zip(large.spec.sample.effects, small.spec.sample.effects, strict=True)
    added_effects = max(more.count - fewer.count for more, fewer in equations)
    if added_effects > FEW_EFFECTS * len(large.spec.index):
        warn(
            Notice(
                "many-tested-effects",
                "The larger model adds an effect for every few rows, and the likelihood ratio then "
                "rejects too often. Trust only a statistic that is far above its degrees of "
                "freedom.",
            )
        )
    outcome = ratio_test(large.log_likelihood - small.log_likelihood, restrictions, on_boundary)
    return NestedTest(outcome, first_is_larger, on_boundary)


def vuong_test(first: Maximum, second: Maximum, clusters: Grouping | None) -> Comparison:
    """Test which of two models that are not nested is nearer to the data (Vuong, 1989).

    Null hypothesis: the two models have the same expected log-likelihood, so that they are equally
    far from the truth. Neither need be right.

    Statistic: z = (ℓ₁ − ℓ₂ − (k₁ − k₂)) / (s √G). Here k counts a model's parameters, as Akaike's
    criterion does. The rows' differences in log density are summed within each of G clusters, and s
    is the standard deviation of those sums.

    Distribution: standard normal. The p-value is two-sided.

    Args:
        first: One maximum, as `comparable` returns it. A positive z favours it.
        second: The other maximum.
        clusters: The clusters. By default they are the series if the shocks of either fit persist,
            and otherwise the markets.

    Returns:
        The outcome.

    Raises:
        InputError: If the fits have micro moments, or if s cannot be measured.
    """
    require_compatible({"vuong": True}, first.spec.features)
    clusters = clusters or _default_clusters(first, second)
    # Shares of a budget are proportional to shares of buyers, at given prices. The log of their
    # ratio turns the second density into one of the first's shares. Otherwise it is zero.
    change_of_units = np.log(second.spec.sample.shares / first.spec.sample.shares)
    differences = first.log_densities() - second.log_densities() - change_of_units
    gain = first.log_likelihood - second.log_likelihood - change_of_units.sum()
    sums = np.bincount(clusters.codes, differences)
    std_error = sums.std(ddof=1) * np.sqrt(len(sums)) if len(sums) > 1 else np.nan
    if np.isnan(std_error) or std_error <= NEGLIGIBLE_STD_ERROR:
        raise InputError(
            "The fits give every market the same density, or there is only one market, so there is "
            "nothing to test."
        )
    if len(sums) < FEW_CLUSTERS:
        warn(
            Notice(
                "few-vuong-clusters",
                f"Vuong's variance rests on only {len(sums)} sums, by {clusters.name}. With fewer "
                f"than about {FEW_CLUSTERS} the test rejects too often: ask for a smaller p-value.",
            )
        )

    penalty = first.parameter_count - second.parameter_count
    z = float((gain - penalty) / std_error)
    p_value = float(2 * special.ndtr(-abs(z)))
    preferred = None
    if p_value < SIGNIFICANCE_LEVEL:
        preferred = "first" if z > 0 else "second"

    facts = [
        _log_likelihoods(first, second),
        ("Variance", f"from {len(sums):,} sums, by {clusters.name}"),
    ]
    if change_of_units.any():
        restated = f"{first.log_likelihood - gain:.3f}, as a density of the first fit's shares"
        facts.insert(1, ("The second, restated", restated))
    if penalty:
        facts.append(("Penalty", f"one for each of {abs(penalty):,} extra parameters, as Akaike's"))
    return Comparison("vuong", z, None, p_value, preferred, tuple(facts))


def _default_clusters(first: Maximum, second: Maximum) -> Grouping:
    sample = first.spec.sample
    for maximum in (first, second):
        series = maximum.spec.series_codes() if maximum.result.settings.persistence else None
        if series is not None:
            return Grouping("series", informative(sample, series))
    return Grouping("market", informative(sample, sample.market))


def _log_likelihoods(first: Maximum, second: Maximum) -> tuple[str, str]:
    values = f"{first.log_likelihood:.3f} and {second.log_likelihood:.3f}"
    return "Log-likelihoods", f"{values}, at their maxima"
