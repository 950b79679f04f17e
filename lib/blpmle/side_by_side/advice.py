"""What to report from `Model.fit_all`.

The interval to report is always the robust one of GMM on demand alone. It assumes only that demand
and its instruments are right, and holds however weak those instruments are. No test chooses another
fit in its place, because an interval that a test has chosen covers badly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blpmle.checks.agreement import SIGNIFICANCE_LEVEL
from blpmle.checks.economics import MANY_NEGATIVE_COSTS
from blpmle.checks.shifts import MATERIAL_SHIFT
from blpmle.core.estimators.hausman import hausman
from blpmle.core.search.centring import Centring
from blpmle.errors import listing
from blpmle.inference.intervals import Interval
from blpmle.inference.robust import robust_warnings
from blpmle.reporting.report import Report, Reported, number, p_value, span
from blpmle.side_by_side.column import Column

# The name of the fit whose interval is to be reported.
DEMAND_GMM = "Demand GMM"

# An interval for α is informative if it is positive, and its ends differ by at most this factor.
WIDEST_RATIO = 10

# With fewer clusters than this for each excluded instrument, the robust test has little power.
CLUSTERS_FOR_POWER = 10

# The advice names at most this many instruments.
MOST_INSTRUMENTS_NAMED = 8

# The codes of a likelihood's warnings that its own test against GMM rejects it.
REJECTED_BY_GMM = {"distribution-in-doubt", "pricing-in-doubt"}

# How the advice opens if Hansen's test rejects the advised fit.
MEND_INSTRUMENTS = (
    "First mend the instruments, as the next note explains. The rest holds only if you cannot."
)

# Two estimates of α that agree to this fraction are one estimate, and cannot test each other.
SAME_ESTIMATE = 1e-5

# How the advice words each model of pricing. Any other is some variant of Bertrand's.
PRICING_IN_WORDS = {"no markups": "prices without markups", "Bertrand": "Bertrand pricing"}


@dataclass(frozen=True, repr=False)
class Advice(Reported):
    """What to report, and what each further assumption buys. Print it for the text.

    Attributes:
        interval: The estimate of α and its 95% interval, or None if GMM on demand alone has none.
            Where demographics shift α, it is the average consumer's.
        is_informative: Whether that interval is positive, with ends within a factor of ten.
        rejected: For each fit by name, whether the data reject what it assumes. It is None
            if they cannot tell.
    """

    interval: Interval | None
    is_informative: bool
    rejected: dict[str, bool | None]
    paragraphs: list[str]  # The text, of which the first paragraph is the conclusion.

    def _report(self) -> Report:
        return Report("What to report", [], notes=self.paragraphs)


def advise(columns: Sequence[Column]) -> Advice:
    """Apply the rule to the fits of `Model.fit_all` that have estimates."""
    lead = next((column for column in columns if column.name == DEMAND_GMM), None)
    interval = None if lead is None or lead.robust is None else lead.robust.interval
    is_informative = interval is not None and _is_informative(interval)
    conclusion = _conclusion(lead, is_informative)
    if lead is not None and _fails_hansens_test(lead):
        conclusion = f"{MEND_INSTRUMENTS} {conclusion}"
    paragraphs = [conclusion]
    if lead is not None and lead.fit.converged:
        paragraphs += _doubts(lead, is_informative)

    # Instruments that are themselves rejected are no evidence for or against another fit.
    benchmark = None if lead is None or interval is None or _fails_hansens_test(lead) else lead
    rejected: dict[str, bool | None] = {}
    for column in columns:
        if column is lead:
            has_test = column.fit.converged and column.fit.hansen_j is not None
            rejected[column.name] = _fails_hansens_test(column) if has_test else None
            continue
        evidence = _evidence_against(column, benchmark)
        can_tell = benchmark is not None and is_informative and _is_testable(column, benchmark)
        rejected[column.name] = True if evidence else (False if can_tell else None)
        paragraphs.append(_what_it_buys(column, interval, evidence, can_tell))
    return Advice(interval, is_informative, rejected, paragraphs)


def _is_informative(interval: Interval) -> bool:
    return interval.lower > 0 and interval.upper <= WIDEST_RATIO * interval.lower


def _is_testable(column: Column, lead: Column) -> bool:
    """Whether a fit could have been rejected, so that its passing says something."""
    if any(warning.code == "too-weak-to-test" for warning in column.fit.warnings):
        return False
    is_same = math.isclose(column.alpha.estimate, lead.alpha.estimate, rel_tol=SAME_ESTIMATE)
    return not (is_same or math.isnan(column.alpha.lower))


def _fails_hansens_test(column: Column) -> bool:
    return column.fit.converged and column.small_sample_hansen_p_value < SIGNIFICANCE_LEVEL


def _conclusion(lead: Column | None, is_informative: bool) -> str:
    if lead is not None and "alpha" in lead.fit._result.fixed_names(lead.fit._spec):
        return "Alpha is held fixed, so there is no interval to report."
    if lead is None or lead.robust is None:
        reason = "is left out, as a note below explains" if lead is None else "has no interval"
        return f"These data cannot pin alpha down as the model stands, since {DEMAND_GMM} {reason}."

    is_average = Centring.of(lead.fit._spec.sample).matters
    alpha = "the average consumer's alpha" if is_average else "alpha"
    estimate, lower, upper = lead.robust.interval
    finding = (
        f"Its 95% interval for {alpha} is {span(lower, upper)}, over which the mean elasticity "
        f"runs from {span(*lead.robust.elasticities, decimals=2)}."
    )
    if upper < 0:
        return (
            f"There is no estimate to report, since demand slopes upwards under {DEMAND_GMM}. "
            f"{finding} The usual cause is an instrument that is related to quality."
        )
    if not is_informative:
        return (
            f"These data cannot pin alpha down. Report only the interval of {DEMAND_GMM}. "
            f"{finding} A shorter one below comes from its assumptions."
        )
    if not lead.fit.converged or lead.robust.rejects_estimate:
        return f"Report the interval of {DEMAND_GMM}, but not its point estimate. {finding}"
    return (
        f"Report {DEMAND_GMM}: {alpha} is {number(estimate, 3)}. {finding} It needs valid "
        "instruments, but not strong ones, and it assumes no model of pricing and no distribution."
    )


def _doubts(lead: Column, is_informative: bool) -> list[str]:
    """What must be said beside the interval, and what could improve it."""
    doubts: list[str] = []
    if _fails_hansens_test(lead):
        instruments = listing(lead.fit.instruments["demand"], limit=MOST_INSTRUMENTS_NAMED)
        doubts.append(
            f"Hansen's test rejects {DEMAND_GMM} ({p_value(lead.small_sample_hansen_p_value)}), so "
            "some instrument is invalid, or demand lacks a term. The interval does not allow for "
            f"that. Give `instruments` only those that you can defend, among {instruments}."
        )
    elif lead.robust is not None:
        doubts += robust_warnings(lead.robust, "alpha")
        if not is_informative:
            doubts.append(_remedy(lead))
    if lead.negative_costs > MANY_NEGATIVE_COSTS:
        doubts.append(
            f"At the estimate of {DEMAND_GMM}, {lead.negative_costs:.0%} of the implied marginal "
            "costs are negative, so do not use its markups or mergers."
        )
    return doubts


def _remedy(lead: Column) -> str:
    """Say what is most likely to shorten an interval that is not informative."""
    instruments = len(lead.fit.instruments["demand"])
    has_few_clusters = lead.cluster_count < CLUSTERS_FOR_POWER * instruments
    if has_few_clusters and not lead.fit._has_weak_instruments:
        return (
            f"The instruments are strong, but {lead.cluster_count} clusters are few for "
            f"{instruments} of them. Fewer `instruments` may shorten the interval, and so may a "
            "finer `cluster`, if you can defend it."
        )
    return "A stronger cost shifter, or more data, would shorten the interval."


def _evidence_against(column: Column, lead: Column | None) -> list[str]:
    """The findings that reject a fit's assumptions, each as a clause."""
    if not column.fit.converged:
        return []
    evidence = []
    if lead is not None:
        if column.alpha.lower > lead.alpha.upper or column.alpha.upper < lead.alpha.lower:
            evidence.append(f"its interval misses that of {DEMAND_GMM}")
        elif (p := _hausman_p_value(column, lead)) < SIGNIFICANCE_LEVEL:
            evidence.append(f"Hausman's test against {DEMAND_GMM} has {p_value(p)}")
    if _fails_hansens_test(column):
        evidence.append(f"Hansen's test has {p_value(column.small_sample_hansen_p_value)}")
    if any(warning.code in REJECTED_BY_GMM for warning in column.fit.warnings):
        evidence.append("it fails its test against GMM")
    return evidence


def _hausman_p_value(column: Column, lead: Column) -> float:
    """Test that two fits estimate the same α. It is NaN where the test does not apply.

    That is if the instruments are weak, or if the gap is too small to matter.
    """
    own_influence = column.alpha_influence
    lead_influence = lead.alpha_influence
    if own_influence is None or lead_influence is None:
        return math.nan
    gap = column.alpha.estimate - lead.alpha.estimate
    _, std_error = lead.fit._result.average_alpha(lead.fit._spec)
    is_material = abs(gap) >= MATERIAL_SHIFT * std_error
    if not is_material or not lead.fit.converged or lead.fit._has_weak_instruments:
        return math.nan
    clusters = lead.fit._result.settings.clusters
    if clusters is None:
        clusters = np.arange(len(lead.fit._spec.index))
    return hausman(np.array([gap]), own_influence - lead_influence, clusters, None).p_value


def _what_it_buys(
    column: Column, interval: Interval | None, evidence: list[str], can_tell: bool
) -> str:
    text = f"{column.name} assumes {_assumptions(column)}."
    if any(warning.code == "no-cost-shifter" for warning in column.fit.warnings):
        text += " It has no cost shifter, so it also rests on functional form."
    if not column.fit.converged:
        return f"{text} Its search did not converge, so it has no estimate."
    estimate, lower, upper = column.alpha
    if math.isnan(lower):
        return f"{text} It has no interval for alpha."

    text += f" It gives {number(estimate, 3)} ({span(lower, upper)})"
    if interval is not None and math.isfinite(interval.upper - interval.lower + upper - lower):
        ratio = (upper - lower) / (interval.upper - interval.lower)
        length = f"{number(ratio, 1)} times" if ratio >= 0.01 else "under a hundredth"
        text += f", an interval {length} as long"
    if evidence:
        return f"{text}. The data reject it: {', and '.join(evidence)}."
    if can_tell:
        return f"{text}. The data do not reject it, which is no proof."
    return f"{text}. The data cannot check it."


def _assumptions(column: Column) -> str:
    if column.takes_price_as_exogenous:
        return "that price is unrelated to quality, and is shown only as a reference"
    pricing = PRICING_IN_WORDS.get(column.pricing, "the model's pricing rule")
    if column.distribution == "none":
        return f"the cost formula and {pricing}"
    return f"the cost formula, {pricing} and {column.distribution} shocks"
