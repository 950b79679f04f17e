"""Whether the likelihood agrees with GMM, which needs no law of the shocks."""

from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.checks.case import Case, Findings, amount
from blpmle.checks.precision import VAGUE
from blpmle.checks.pulls import Groups, groups_of
from blpmle.core.estimators.hausman import Step, gmm_steps, hausman, variance
from blpmle.core.estimators.zeros import OFF_ZERO, lifts, per_lifted, squared
from blpmle.core.layout import ALPHA, Array, Codes
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units
from blpmle.estimation.clusters import FEW_CLUSTERS
from blpmle.estimation.first_stage import WEAK
from blpmle.results.result import Agreement

UNCHECKED = "so this fit has not passed. Compare it with model.fit_gmm(optimal_instruments=fit)."
SIGNIFICANT = 0.01
FEW = 3  # more parameters drown a difference in α, so it is also tested alone, by Bonferroni's rule


def against_gmm(case: Case) -> Findings:
    result, limits = case.result, case.estimate.objective.limits
    if result.settings.method != "mle" or result.pulls is None or limits.fixed.all():
        return
    try:
        with np.errstate(all="ignore"):
            findings = list(_findings(case))
    except LinAlgError:
        findings = [f"GMM's step cannot be computed here, {UNCHECKED}"]
    yield from findings


def _findings(case: Case) -> Findings:
    spec, result, estimate = case.spec, case.result, case.estimate
    groups, lift = groups_of(spec, result), lifts(estimate.objective, estimate.best)
    steps = gmm_steps(
        estimate.objective,
        estimate.best.point,
        estimate.held,
        lift,
        spec.demand_instruments.to_numpy(float),
    )
    both, demand = rows = [_tested(case, step, groups) for step in steps]
    yield replace(result, agreement=rows)

    # A step from zero is on the scale of the slopes at the lift.
    errors = result.std_errors[: len(lift)]
    if result.zero_errors is not None:
        scale = per_lifted(spec.form, result.theta, lift)
        errors = np.where(lift > 0, result.zero_errors / scale, errors)
    moves = np.nan_to_num(np.abs([step.shift for step in steps]) / errors)
    far = [
        row.p_value < SIGNIFICANT and own.max() >= 1 for row, own in zip(rows, moves, strict=True)
    ]
    if any(far):
        row, sizes = rows[far.index(True)], moves[far.index(True)]
        k = ALPHA if sizes[ALPHA] >= 1 else int(sizes.argmax())
        pricing = not far[0] or bool(both.weak)
        pricing = pricing or (not demand.weak and _doubts_pricing(case, steps[1], lift, groups))
        yield (
            f"The likelihood disagrees with GMM (p = {row.p_value:.1g}), whose first step moves "
            f"{spec.form.names[k]} by {amount(sizes[k])}. "
            + _advice(pricing, both, demand, _cluster(*groups))
        )
    elif demand.weak:
        what = "the law of the shocks or the pricing model" if both.weak else "the pricing model"
        yield (
            f"The instruments are too weak to check {what} against GMM, so this fit has not "
            "passed, and its precision rests on its assumptions. Look for a stronger cost shifter."
        )
    elif not both.df:
        yield f"There are too few markets or series to check it against GMM, {UNCHECKED}"


def _tested(case: Case, step: Step, groups: Groups) -> Agreement:
    result, centring = case.result, Centring.of(case.spec.sample)
    assert result.pulls is not None
    size = len(result.theta)
    classic = step.pulls.T @ step.pulls - np.nan_to_num(result.covariance[:size, :size])
    gaps, to_alpha = step.pulls - result.pulls, centring.jacobian(result.theta)[ALPHA, :, None]
    test, on_alpha = (
        hausman(step.shift, gaps, *groups, classic),
        np.nan_to_num(step.pulls) @ to_alpha,
    )
    moved = np.nan_to_num(step.shift) @ to_alpha
    if test.df > FEW and not result.held[ALPHA]:
        own = to_alpha.T @ np.nan_to_num(classic) @ to_alpha
        alone = hausman(moved, np.nan_to_num(gaps) @ to_alpha, *groups, own)
        test = min(test, alone, key=lambda each: each.p_value)
        test = test._replace(p_value=min(2 * test.p_value, 1.0))
    alpha = centring.theta(result.theta)[ALPHA]
    error = float(np.sqrt(variance(on_alpha, *groups)[0, 0])) if on_alpha.any() else np.nan
    vague = step.strength < WEAK or error > VAGUE * abs(alpha)
    weak = step.strength == 0 or (vague and not result.held[ALPHA])
    # Weak instruments leave the test its size and no power, so it can reject but not pass.
    p_value = np.nan if weak and not test.p_value < SIGNIFICANT else test.p_value
    return Agreement(test.statistic, test.df, p_value, alpha + moved.sum(), error, weak)


def _doubts_pricing(case: Case, demand: Step, lift: Array, groups: Groups) -> bool:
    """Whether the supply moments move GMM from where demand's alone would put it."""
    objective, point = case.estimate.objective.but(jacobian=False), case.estimate.best.point
    units = natural_units(case.spec.sample)
    shift, limits = np.nan_to_num(demand.shift), objective.limits
    at = point.theta + lift
    moved = np.sqrt((point.theta**2 + 2 * at * shift).clip((OFF_ZERO * units) ** 2))
    theta = np.where(squared(case.spec.form) & (shift != 0), moved, point.theta + shift)
    (there,) = objective([0], theta.clip(limits.lower, limits.upper)[None], [point])
    if not there.feasible:  # some markups exceed their prices
        return True
    of_supply = np.array([block.of_supply for block in case.spec.form.owners])
    held = np.isnan(demand.shift) & ~(of_supply & ~case.estimate.held)
    given = held, 0 * lift, case.spec.demand_instruments.to_numpy(float)
    both, alone = gmm_steps(objective, there, *given)
    if not (measured := np.isfinite(apart := both.shift - alone.shift)).any():
        return False
    gaps, own = (both.pulls - alone.pulls)[:, measured], both.pulls[:, measured]
    far = np.abs(apart[measured]) >= np.sqrt(np.diag(variance(own, *groups)))
    return bool(far.any()) and hausman(apart[measured], gaps, *groups).p_value < SIGNIFICANT


def _cluster(market: Codes, series: Codes | None) -> str:
    for name, codes in (("series", series), ("market_ids", market)):
        if codes is not None and codes.max() + 1 >= FEW_CLUSTERS:
            return f", cluster={name!r}"
    return ""


def _advice(pricing: bool, both: Agreement, demand: Agreement, cluster: str) -> str:
    call = f"model.fit_gmm(optimal_instruments=fit{cluster}"
    if pricing:
        return (
            f"The pricing model is in doubt{', or else the law' if both.weak else ''}: check the "
            f"cost formula and the ownership, and report {call}, supply=False), which needs "
            "neither it nor a law of the shocks."
            + (" Its instruments are weak, so expect wide errors." if demand.weak else "")
        )
    also = "The instruments are too weak to check the pricing. " if demand.weak else ""
    return (
        f"The law of the shocks is in doubt, and clustering cures no bias. {also}Report {call}), "
        "which needs no law, and with supply=False no model of pricing either; or refit with the "
        "options that fit.diagnose() names."
    )
