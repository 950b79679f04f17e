"""Why a search under log costs did not converge, where the search itself cannot tell."""

from dataclasses import replace

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.market.costs import cost_function
from blpmle.core.search.optimum import Optimum
from blpmle.core.search.status import Status

# A cost is at the floor if it differs from the floor by under this part of it.
NEAR_FLOOR = 0.5


def with_kinks_named(estimate: Estimate) -> Estimate:
    """Mark the searches that stopped where a cost meets its floor.

    The criterion has no gradient there, so a search cannot settle. If GMM's first step stopped
    there, every end of the second step is marked too.
    """
    floor = estimate.objective.cost_floor
    if floor is None or not cost_function(estimate.objective.batch.form).needs_positive_costs:
        return estimate

    def is_at_kink(end: Optimum) -> bool:
        if end.converged:
            return False
        distances = (end.point.implied.costs / floor - 1).abs()
        return bool((distances < NEAR_FLOOR).any())

    first_step_is_at_kink = bool(estimate.first_step) and is_at_kink(estimate.first_step[0])

    def named(end: Optimum) -> Optimum:
        if is_at_kink(end):
            return replace(end, status=Status.AT_KINK, earlier=False)
        if first_step_is_at_kink:
            return replace(end, status=Status.AT_KINK, earlier=True)
        return end

    return replace(estimate, optima=[named(end) for end in estimate.optima])


def with_poles_named(estimate: Estimate) -> Estimate:
    """Mark the searches that ran to a pole of the criterion, where a cost reaches zero."""

    def named(end: Optimum) -> Optimum:
        if not end.converged and estimate.objective.is_at_pole(end.point):
            return replace(end, status=Status.AT_POLE)
        return end

    return replace(
        estimate,
        optima=[named(end) for end in estimate.optima],
        first_step=[named(end) for end in estimate.first_step],
    )
