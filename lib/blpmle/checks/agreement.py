"""Whether the likelihood agrees with GMM, which assumes no distribution of the shocks.

There are two tests. The one on both sides' moments shares the likelihood's model of pricing, so it
can find a wrong distribution. The one on demand's moments alone can also find a wrong model of
pricing. `estimation.measurements.agreement` computes them.
"""

from collections.abc import Iterator, Sequence

from blpmle.arguments import Call, Variable
from blpmle.checks.case import Case
from blpmle.checks.evidence import GMMComparison
from blpmle.checks.shifts import MATERIAL_SHIFT, describe_shift, parameter_to_name
from blpmle.core.layout import Array
from blpmle.errors import Argument, Notice
from blpmle.results.result import Agreement

# A test rejects if its p-value is under this.
SIGNIFICANCE_LEVEL = 0.01

# The positions of the two tests in `Result.agreement`.
BOTH_SIDES = 0
DEMAND_ALONE = 1

# Choosing an estimator by these tests covers badly, so every warning sends its reader to this call.
FIT_ALL = Call("model.fit_all")


def against_gmm(case: Case) -> Iterator[Notice]:
    """Warn if GMM rejects the likelihood's estimate, or if it was unable to test it."""
    if case.evidence.gmm_step_failed:
        yield _not_tested("GMM's step cannot be computed here")
    comparison = case.evidence.gmm_comparison
    if comparison is None:
        return

    both, demand = tests = case.result.agreement
    rejecting = first_rejection(tests, comparison.shifts)
    if rejecting is not None:
        yield _disagreement(case, comparison, rejecting)
    elif demand.weak:
        assumptions = "the pricing model"
        if both.weak:
            assumptions = "the distribution of the shocks or the pricing model"
        yield Notice(
            "too-weak-to-test",
            f"The instruments are too weak to check {assumptions} against GMM, so this fit has not "
            f"passed, and its precision rests on its assumptions. {FIT_ALL} shows what the data "
            "say without them.",
            [FIT_ALL],
        )
    elif not both.df:
        yield _not_tested("There are too few markets or series to check the likelihood against GMM")


def first_rejection(tests: Sequence[Agreement], shifts: Array) -> int | None:
    """The position of the first test that is significant and moves an estimate materially.

    Args:
        tests: the test on both sides, and the one on demand alone.
        shifts: how many standard errors each test's step moves each θ, with shape (2, K).
    """
    for position, test in enumerate(tests):
        if test.p_value < SIGNIFICANCE_LEVEL and shifts[position].max() >= MATERIAL_SHIFT:
            return position
    return None


def cause_is_unclear(tests: Sequence[Agreement], shifts: Array) -> bool:
    """Whether only a further test can tell a wrong distribution from a wrong model of pricing.

    The arguments are those of `first_rejection`.
    """
    return first_rejection(tests, shifts) == BOTH_SIDES and not any(test.weak for test in tests)


def _disagreement(case: Case, comparison: GMMComparison, rejecting: int) -> Notice:
    both, demand = tests = case.result.agreement
    shifts = comparison.shifts[rejecting]
    k = parameter_to_name(shifts, MATERIAL_SHIFT)
    finding = (
        f"The likelihood disagrees with GMM (p = {tests[rejecting].p_value:.1g}), whose first step "
        f"moves {case.spec.form.names[k]} by {describe_shift(shifts[k])}."
    )
    cluster = [] if comparison.cluster is None else [Argument("cluster", comparison.cluster)]
    if rejecting == DEMAND_ALONE or both.weak or comparison.supply_moments_disagree:
        advice = _doubt_pricing(both, demand, cluster)
    else:
        advice = _doubt_distribution(demand, cluster)
    return advice.with_text(f"{finding} {advice}")


def _doubt_pricing(both: Agreement, demand: Agreement, cluster: list[Argument]) -> Notice:
    call = _gmm_from_fit(*cluster, Argument("supply", False))
    alternative = ", or else the distribution of the shocks" if both.weak else ""
    text = (
        f"The pricing model is in doubt{alternative}: check the cost formula and the ownership, "
        f"and report the interval that {FIT_ALL} advises, which assumes neither a pricing model "
        f"nor a distribution. To finish GMM's step, run {call}."
    )
    if demand.weak:
        text += " Its instruments are weak, so expect wide errors."
    return Notice("pricing-in-doubt", text, [call, FIT_ALL])


def _doubt_distribution(demand: Agreement, cluster: list[Argument]) -> Notice:
    call = _gmm_from_fit(*cluster)
    diagnose = Call("fit.diagnose")
    text = "The distribution of the shocks is in doubt, and clustering removes no bias. "
    if demand.weak:
        text += "The instruments are too weak to check the pricing. "
    text += (
        f"Report the interval that {FIT_ALL} advises, which assumes no distribution and no model "
        f"of pricing. To finish GMM's step, run {call}. {diagnose} says how the distribution fails."
    )
    return Notice("distribution-in-doubt", text, [call, FIT_ALL, diagnose])


def _not_tested(reason: str) -> Notice:
    text = f"{reason}, so this fit has not passed. {FIT_ALL} sets it beside GMM."
    return Notice("not-tested-against-gmm", text, [FIT_ALL])


def _gmm_from_fit(*arguments: Argument) -> Call:
    return Call("model.fit_gmm", [Argument("optimal_instruments", Variable("fit")), *arguments])
