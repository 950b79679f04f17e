"""Hausman's tests of an estimate that assumes a distribution of the shocks, against GMM.

GMM is not fitted. It takes one Newton step from the estimate, with optimal instruments that are
built there: once on both sides' moments, and once on demand's alone.
"""

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.checks.agreement import DEMAND_ALONE, SIGNIFICANCE_LEVEL, cause_is_unclear
from blpmle.checks.evidence import GMMComparison
from blpmle.checks.instruments import WEAK_F
from blpmle.checks.precision import IMPRECISE_RATIO
from blpmle.checks.shifts import MATERIAL_SHIFT
from blpmle.core.estimators.gmm_step import Step, gmm_steps
from blpmle.core.estimators.hausman import Test, clustered_variance, hausman
from blpmle.core.estimators.zeros import (
    OFF_ZERO,
    error_scale_at_zero,
    offsets_from_zero,
    reported_as_square,
)
from blpmle.core.layout import ALPHA, Array
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units
from blpmle.estimation.measurements.draft import Draft
from blpmle.results.clusters import FEW_CLUSTERS, DependentGroups, dependent_groups
from blpmle.results.result import Agreement

# A joint test of more parameters than this can drown a difference in α, so α is also tested alone.
FEW_PARAMETERS = 3

# A likelihood passes only if GMM's 95% interval, which reaches this many standard errors, rules out
# an α that differs from the likelihood's by this factor.
INTERVAL_REACH = 1.96
RULED_OUT_FACTOR = 2


def against_gmm(draft: Draft) -> Draft:
    """Record the two tests, and what the advice on a disagreement needs."""
    result = draft.result
    if not result.estimator.assumes_distribution or result.influence_functions is None:
        return draft
    if draft.estimate.objective.limits.fixed.all():
        return draft
    try:
        with np.errstate(all="ignore"):
            return _compared(draft)
    except LinAlgError:
        return draft.with_evidence(gmm_step_failed=True)


def _compared(draft: Draft) -> Draft:
    spec, result, estimate = draft.spec, draft.result, draft.estimate
    groups = dependent_groups(spec, result.residuals, result.settings.persistence)
    offsets = offsets_from_zero(estimate.objective, estimate.best)
    excluded = spec.demand_instruments.to_numpy(float)
    steps = gmm_steps(estimate.objective, estimate.best.point, estimate.held, offsets, excluded)
    tests = [_agreement(draft, step, groups) for step in steps]

    # A step from zero is on the scale of the slopes that were measured just off zero.
    std_errors = result.std_errors[: len(offsets)]
    if result.zero_errors is not None:
        scale = error_scale_at_zero(spec.form, result.theta, offsets)
        std_errors = np.where(offsets > 0, result.zero_errors / scale, std_errors)
    shifts = np.nan_to_num(np.abs([step.shift for step in steps]) / std_errors)

    supply_moments_disagree = False
    if cause_is_unclear(tests, shifts):
        demand_step = steps[DEMAND_ALONE]
        supply_moments_disagree = _supply_moments_disagree(draft, demand_step, offsets, groups)
    comparison = GMMComparison(shifts, _advised_cluster(groups), supply_moments_disagree)
    return draft.with_result(agreement=tests).with_evidence(gmm_comparison=comparison)


def _agreement(draft: Draft, step: Step, groups: DependentGroups) -> Agreement:
    """The test against one step, with the average consumer's α after that step."""
    result = draft.result
    centring = Centring.of(draft.spec.sample)
    to_alpha = centring.jacobian(result.theta)[ALPHA, :, None]
    test = _hausman_test(draft, step, groups, to_alpha)

    alpha = centring.theta(result.theta)[ALPHA]
    alpha_shift = (np.nan_to_num(step.shift) @ to_alpha).item()
    alpha_influence = np.nan_to_num(step.influence_functions) @ to_alpha
    std_error = np.nan
    if alpha_influence.any():
        std_error = float(np.sqrt(clustered_variance(alpha_influence, *groups)[0, 0]))

    is_imprecise = step.strength < WEAK_F or std_error > IMPRECISE_RATIO * abs(alpha)
    # Weak instruments leave the test its size and no power, so it can reject but not pass.
    rejects = test.p_value < SIGNIFICANCE_LEVEL
    if not rejects:
        is_imprecise |= _leaves_room_for_a_large_error(alpha, alpha + alpha_shift, std_error)
    is_weak = step.strength == 0 or (is_imprecise and not result.held[ALPHA])
    p_value = np.nan if is_weak and not rejects else test.p_value
    return Agreement(test.statistic, test.df, p_value, alpha + alpha_shift, std_error, is_weak)


def _leaves_room_for_a_large_error(alpha: float, gmm_alpha: float, std_error: float) -> bool:
    """Whether GMM's interval reaches half of the likelihood's α, or twice that α."""
    lower = gmm_alpha - INTERVAL_REACH * std_error
    upper = gmm_alpha + INTERVAL_REACH * std_error
    return bool(lower < alpha / RULED_OUT_FACTOR or upper > alpha * RULED_OUT_FACTOR)


def _hausman_test(draft: Draft, step: Step, groups: DependentGroups, to_alpha: Array) -> Test:
    """The joint test of θ. With many parameters, the stronger of that and the test of α alone.

    `to_alpha`, of shape (K, 1), is the derivative of the average consumer's α in θ.
    """
    result = draft.result
    assert result.influence_functions is not None
    size = len(result.theta)
    differences = step.influence_functions - result.influence_functions
    gmm_covariance = step.influence_functions.T @ step.influence_functions
    covariance_gap = gmm_covariance - np.nan_to_num(result.covariance[:size, :size])
    joint = hausman(step.shift, differences, *groups, covariance_gap)
    if joint.df <= FEW_PARAMETERS or result.held[ALPHA]:
        return joint

    alone = hausman(
        np.nan_to_num(step.shift) @ to_alpha,
        np.nan_to_num(differences) @ to_alpha,
        *groups,
        to_alpha.T @ np.nan_to_num(covariance_gap) @ to_alpha,
    )
    # Bonferroni's rule doubles the smaller of two p-values.
    stronger = min(joint, alone, key=lambda test: test.p_value)
    return stronger._replace(p_value=min(2 * stronger.p_value, 1.0))


def _supply_moments_disagree(
    draft: Draft, demand_step: Step, offsets: Array, groups: DependentGroups
) -> bool:
    """Whether the supply moments move GMM from where demand's alone would put it.

    Both of those estimates do without a distribution, so only wrong pricing can part them.
    """
    spec, estimate = draft.spec, draft.estimate
    objective = estimate.objective.but(jacobian=False)
    theta = _after_step(draft, demand_step, offsets)
    (point,) = objective([0], theta[None], [estimate.best.point])
    if not point.feasible:  # some markups exceed their prices
        return True

    # Demand's step measures no parameter of supply, but the step on both sides can.
    is_of_supply = np.array([block.of_supply for block in spec.form.owners])
    held = np.isnan(demand_step.shift) & (estimate.held | ~is_of_supply)
    excluded = spec.demand_instruments.to_numpy(float)
    both, alone = gmm_steps(objective, point, held, np.zeros_like(offsets), excluded)
    measured = np.isfinite(both.shift - alone.shift)
    if not measured.any():
        return False

    gap = (both.shift - alone.shift)[measured]
    covariance = clustered_variance(both.influence_functions[:, measured], *groups)
    std_errors = np.sqrt(np.diag(covariance))
    if not (np.abs(gap) >= MATERIAL_SHIFT * std_errors).any():
        return False
    differences = (both.influence_functions - alone.influence_functions)[:, measured]
    return hausman(gap, differences, *groups).p_value < SIGNIFICANCE_LEVEL


def _after_step(draft: Draft, step: Step, offsets: Array) -> Array:
    """θ after a step of GMM, within its bounds. A σ moves in its square, and stays off zero."""
    theta = draft.estimate.best.point.theta
    shift = np.nan_to_num(step.shift)
    squares = theta**2 + 2 * (theta + offsets) * shift
    least = OFF_ZERO * natural_units(draft.spec.sample)
    moves_in_square = reported_as_square(draft.spec.form) & (shift != 0)
    moved = np.where(moves_in_square, np.sqrt(squares.clip(least**2)), theta + shift)
    limits = draft.estimate.objective.limits
    return moved.clip(limits.lower, limits.upper)


def _advised_cluster(groups: DependentGroups) -> str | None:
    """The series if the shocks persist, or else the markets, provided that there are enough."""
    for name, codes in (("series", groups.series), ("market_ids", groups.market)):
        if codes is not None and codes.max() + 1 >= FEW_CLUSTERS:
            return name
    return None
