"""Where an estimate stands in relation to the likelihood's poles, at which a cost reaches zero."""

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import ALPHA
from blpmle.core.search.status import Status
from blpmle.estimation.measurements.draft import Draft

# The least cost, over its price, that float64 can tell from zero.
SMALLEST_RELATIVE_COST = 1e-13

# The most Newton steps that are taken towards a pole.
MOST_STEPS = 8


def locate_poles(draft: Draft) -> Draft:
    """Find whether the estimate is at a pole, or else whether a higher pole is within reach."""
    result, estimate = draft.result, draft.estimate
    if not result.estimator.has_poles(draft.spec) or not result.best.converged:
        return draft
    if estimate.objective.is_at_pole(estimate.best.point):
        return draft.with_evidence(at_pole=True)
    was_reached = any(end.status is Status.AT_POLE for end in result.optima)
    return draft.with_evidence(pole_is_higher=was_reached or _rises_towards_pole(estimate))


def _rises_towards_pole(estimate: Estimate) -> bool:
    """Whether ℓ passes its maximum as α falls to where the lowest cost is as small as it can be.

    Costs are nearly linear in 1 / α, so that is the variable of Newton's method.
    """
    if estimate.held[ALPHA]:
        return False
    objective = estimate.objective
    prices = objective.batch.samples[0].prices
    point = estimate.best.point
    for _ in range(MOST_STEPS):
        # Each row has its cost, followed by the cost's derivatives in θ.
        costs = point.implied.levels[:, 1].numpy()
        row = (costs[:, 0] / prices).argmin()
        target = SMALLEST_RELATIVE_COST * prices[row]
        excess = costs[row, 0] - target
        slope = costs[row, 1 + ALPHA]
        can_get_nearer = slope > 0 and abs(excess) > target / 2
        if not can_get_nearer:
            break
        theta = point.theta.copy()
        theta[ALPHA] /= 1 + excess / (theta[ALPHA] * slope)
        (point,) = objective([0], theta[None], [point])
        if objective.is_at_pole(point) and point.value < estimate.best.point.value:
            return True
    return False
