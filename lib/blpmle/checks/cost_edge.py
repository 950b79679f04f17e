"""What happens under log costs as a cost nears zero: GMM's floor, and the likelihood's pole."""

from dataclasses import replace

from blpmle.checks.case import Case, Findings
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import ALPHA
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.status import Status
from blpmle.errors import counted
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings

REACH = 1e-13  # the least cost, over its price, that float64 can tell from zero
STEPS = 8


def on_the_floor(case: Case) -> Findings:
    floor, costs = case.estimate.objective.cost_floor, case.result.costs
    if (
        case.spec.form.log_costs
        and floor is not None
        and (count := int((costs < float(floor)).sum()))
    ):
        yield (
            f"The floor of {float(floor):g} stands in for {counted(count, 'cost')}. Its log is "
            "taken as data that no parameter moves, so the estimates depend on that arbitrary "
            "floor, and the standard errors and tests leave that out: they may be far too small. "
            "Compare with linear costs, or use fit.bootstrap()."
        )


def has_poles(spec: Specification, settings: Settings) -> bool:
    """Under Student's law the density of log c falls as a power, and 1 / c rises faster."""
    return spec.form.log_costs and "df" in settings.law_names and settings.estimator == "mle"


def with_poles_named(estimate: Estimate) -> Estimate:
    def named(end: Optimum) -> Optimum:
        at_pole = not end.converged and estimate.objective.is_at_pole(end.point)
        return replace(end, status=Status.AT_POLE) if at_pole else end

    ends, earlier = (list(map(named, each)) for each in (estimate.optima, estimate.first_step))
    return replace(estimate, optima=ends, first_step=earlier)


def near_a_pole(case: Case) -> Findings:
    """The summary always mentions the poles. A warning is for one that a search could reach."""
    spec, result, objective = case.spec, case.result, case.estimate.objective
    if not has_poles(spec, result.settings) or not result.best.converged:
        return
    row = spec.cite(int((result.costs / spec.sample.prices).argmin()))
    if objective.is_at_pole(case.estimate.best.point):
        yield (
            f"These values are at a pole of the likelihood: the cost of {row} is nearly zero, and "
            "its log-likelihood is no evidence for them. Hold alpha higher, or free it."
        )
    elif any(end.status is Status.AT_POLE for end in result.optima) or _rises(case.estimate):
        yield (
            "The estimate is a local maximum. Under Student's law and log costs the likelihood is "
            f"unbounded, and it is higher still at the pole where the cost of {row} reaches zero. "
            "That pole is no estimate, so keep this one, and distrust tests of a much lower alpha."
        )


def _rises(estimate: Estimate) -> bool:
    """Whether ℓ passes its maximum as α falls to the pole. Costs are nearly linear in 1 / α."""
    point, prices = estimate.best.point, estimate.objective.batch.samples[0].prices
    for _ in range(0 if estimate.held[ALPHA] else STEPS):
        costs, theta = point.terms.levels[:, 1].numpy(), point.theta.copy()
        row = (costs[:, 0] / prices).argmin()
        gap, slope = costs[row, 0] - REACH * prices[row], costs[row, 1 + ALPHA]
        if not (slope > 0 and abs(gap) > REACH * prices[row] / 2):
            break
        theta[ALPHA] /= 1 + gap / (theta[ALPHA] * slope)
        (point,) = estimate.objective([0], theta[None], [point])
        if estimate.objective.is_at_pole(point) and point.value < estimate.best.point.value:
            return True
    return False
