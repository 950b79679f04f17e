"""`compare`: a likelihood ratio between nested fits, and Vuong's (1989) test between others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import Array, Codes
from blpmle.errors import InputError, SolverError, warn
from blpmle.estimation.clusters import FEW_CLUSTERS, FEW_EFFECTS, informative
from blpmle.estimation.run import estimate_mle, likelihood_for
from blpmle.inference.likelihood_ratios import ChiSquared, ratio_test
from blpmle.inference.restrictions import NotNestedError, estimated, restrictions
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import Report, Reported
from blpmle.results.result import Result, result_of
from blpmle.shocks import parts_of

LEVEL = 0.05


class Side(NamedTuple):
    spec: Specification
    result: Result
    likelihood: Callable[[], type[Likelihood]]  # a loaded variant's may be unknown

    @property
    def maximum(self) -> float:
        return -self.result.optima[0].value

    @property
    def left_out(self) -> np.ndarray:
        free = (part.free for part in parts_of(self.spec, self.result.settings.law))
        return next((x.T for x in free if x is not None), self.spec.sample.exact & False)

    def with_singletons(self, where: str) -> "Side":
        """At the maximum with the rows that are fitted exactly "in" the law, or "out" of it."""
        old, start = self.result.settings, np.array([self.result.optima[0].theta])
        settings = replace(old, law=old.law | {"singletons": where}, bias_correction=False)
        found = estimate_mle(
            likelihood_for(self.spec, settings, self.likelihood()), settings, start
        )
        if not found.best.converged:
            raise SolverError(
                "The fits have different singletons, and with those counted alike "
                f"{found.best.message}. Compare fits that absorb the same effects."
            )
        return self._replace(result=result_of(settings, found))

    def densities(self) -> Array:
        """(N,) at the maximum."""
        objective = likelihood_for(self.spec, self.result.settings, self.likelihood())
        (point,) = objective([0], np.array([self.result.optima[0].theta]))
        return objective.log_densities(0, point)


@dataclass(frozen=True, repr=False)
class Comparison(Reported):
    """Attributes:
    test: "likelihood ratio", "vuong" or "hausman".
    statistic: twice the larger model's gain; Vuong's z, which is positive if the first fit is the
        better; or an F statistic.
    df: the number of restrictions, or None.
    p_value: two-sided, for Vuong's test.
    preferred: "first" or "second", at the 5% level. A likelihood ratio that does not reject
        prefers the smaller model, Hausman's test the likelihood, and Vuong's neither: None.
    """

    test: str
    statistic: float
    df: int | None
    p_value: float
    preferred: str | None
    _facts: tuple[tuple[str, str], ...] = ()

    def _report(self) -> Report:
        title = f"{self.test.title()}'s test" if " " not in self.test else "Likelihood-ratio test"
        verdict = f"the {self.preferred} fit" if self.preferred else "neither fit"
        figures = [("Statistic", f"{self.statistic:.3f}"), ("p-value", f"{self.p_value:.3g}")]
        return Report(title, [*self._facts, *figures, ("Preferred at 5%", verdict)])


def compared(first: Side, second: Side, clusters: tuple[str, Codes] | None) -> Comparison:
    """clusters: those of Vuong's variance, if the user chose them."""
    first, second = aligned(first, second)
    facts = [("Log-likelihoods", f"{first.maximum:.3f} and {second.maximum:.3f}, at their maxima")]
    try:
        test, large, at_bound = nested_test(first, second)
    except NotNestedError:
        return _vuong(first, second, clusters, facts)
    if clusters is not None:
        raise InputError("`cluster` is for Vuong's test, and these fits are nested.")
    bounded = f", with {at_bound} on a boundary" if at_bound else ""
    facts.append(("Restrictions", f"{test.df:,}{bounded}"))
    preferred = "first" if (large is first) == (test.p_value < LEVEL) else "second"
    return Comparison("likelihood ratio", *test, preferred, tuple(facts))


def aligned(first: Side, second: Side) -> tuple[Side, Side]:
    """Two likelihoods can be compared only if they are densities of the same shocks."""
    if not first.spec.has_rows_of(second.spec):
        raise InputError("A comparison needs both fits on the same rows, in one order.")
    require_one_survey(first.spec, second.spec)
    results = first.result, second.result
    if any(
        (abs(x.theta - x.optima[0].theta) > x.std_errors[: len(x.theta)]).any() for x in results
    ):
        warn(
            "The test is between the likelihood's maxima, and the absorbed effects bias those by "
            "over a standard error, so it can mislead. Rely on the corrected estimates and their "
            "errors, or absorb coarser groups."
        )
    if np.array_equal(first.left_out, second.left_out):
        return first, second
    where = "out" if np.array_equal(first.spec.sample.exact, second.spec.sample.exact) else "in"
    return first.with_singletons(where), second.with_singletons(where)


def require_one_survey(first: Specification, second: Specification) -> None:
    ours, theirs = first.sample.survey, second.sample.survey
    if not (ours.is_like(theirs) if ours else theirs is None):
        raise InputError("A comparison needs both fits to have the same `micro` moments.")


def nested_test(first: Side, second: Side) -> tuple[ChiSquared, Side, int]:
    """The likelihood ratio, the larger model, and how many restrictions are on a boundary."""
    small, large = sorted([second, first], key=lambda side: estimated(*side[:2]))
    count, at_bound = restrictions(*large[:2], *small[:2])
    pairs = zip(large.spec.sample.effects, small.spec.sample.effects, strict=True)
    if max(a.count - b.count for a, b in pairs) > FEW_EFFECTS * len(large.spec.index):
        warn(
            "The larger model adds an effect for every few rows, and the likelihood ratio then "
            "rejects too often. Trust only a statistic that is far above its degrees of freedom."
        )
    return ratio_test(large.maximum - small.maximum, count, at_bound), large, at_bound


def _vuong(
    first: Side, second: Side, clusters: tuple[str, Codes] | None, facts: list[tuple[str, str]]
) -> Comparison:
    if first.spec.sample.survey is not None:
        raise InputError(
            "These models are not nested, and Vuong's test needs each observation's density, which "
            "a survey's means do not give. Compare them without `micro`."
        )
    if clusters is None:
        clusters = "market", informative(first.spec.sample, first.spec.sample.market)
        for side in (second, first):
            series = side.spec.series_codes() if side.result.settings.persistence else None
            if series is not None:
                clusters = "series", informative(first.spec.sample, series)
    sums = np.bincount(clusters[1], first.densities() - second.densities())
    if len(sums) < 2 or not (spread := sums.std(ddof=1) * np.sqrt(len(sums))) > 1e-6:
        raise InputError(
            "The fits give every market the same density, or there is only one, so there is "
            "nothing to test."
        )
    if len(sums) < FEW_CLUSTERS:
        warn(
            f"Vuong's variance rests on only {len(sums)} sums, by {clusters[0]}. With fewer than "
            f"about {FEW_CLUSTERS} the test rejects too often: ask for a smaller p-value."
        )
    extra = estimated(*first[:2]) - estimated(*second[:2])
    z = float((first.maximum - second.maximum - extra) / spread)
    p_value = float(2 * stats.norm.sf(abs(z)))
    facts.append(("Variance", f"from {len(sums):,} sums, by {clusters[0]}"))
    if extra:
        facts.append(("Penalty", f"one for each of {abs(extra):,} extra parameters, as Akaike's"))
    preferred = None if p_value >= LEVEL else "first" if z > 0 else "second"
    return Comparison("vuong", z, None, p_value, preferred, tuple(facts))
