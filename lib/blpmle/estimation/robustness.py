"""Warnings that an estimate rests on a few rows, on too few nodes, or on too many dummies."""

import numpy as np

from blpmle.core.estimators.influence import Influence, influence
from blpmle.core.estimators.moments import Weighting
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.estimators.projection import Projection
from blpmle.core.layout.effects import Effects
from blpmle.core.layout.sample import Array, Codes
from blpmle.estimation.accuracy import on_finer_nodes
from blpmle.estimation.laws import has_series_effects
from blpmle.estimation.leverage import effects_within_markets
from blpmle.estimation.result import Result, Settings
from blpmle.inputs import Specification
from blpmle.inputs.building.groups import crossed
from blpmle.inputs.reading.messages import listing

LARGE_SHIFT = 0.5  # in standard errors
FAR = 10
LARGE_MARKUP_CHANGE = 0.25  # where markups are so unsettled, one Newton step can mislead
# The likelihood's bias is from a half to two standard errors for each √N effects within markets.
MANY_EFFECTS = 0.5
MANY_REGRESSORS = 0.2  # for each row; the Hessian's standard errors are then a tenth too small


def watched(spec: Specification, held: np.ndarray) -> Codes:
    """The parameters that a row must not move: all but the dummies' and the constants'.

    A dummy for a small group is meant to follow its rows, and a constant beside dummies is one.
    """
    regressors = np.hstack([spec.sample.demand, spec.sample.cost])
    values = (regressors != 0) & (regressors != regressors.max(0))
    slopes = values.any(0) & ((regressors != 0).mean(0) > 0.25)
    return np.flatnonzero(np.r_[~held, slopes])


def measure_influence(
    spec: Specification, settings: Settings, estimate: Estimate
) -> Influence | None:
    """None if no θ is estimated, or its derivatives are too degenerate to tell."""
    best = estimate.best
    if estimate.held.all():
        return None
    try:
        with np.errstate(all="ignore"):
            chosen = watched(spec, estimate.held)
            weighting = Weighting(settings.clusters)
            return influence(estimate.objective, best.point, estimate.held, chosen, weighting)
    except np.linalg.LinAlgError:
        return None


def influential_rows(spec: Specification, result: Result, found: Influence | None) -> list[str]:
    if found is None or not len(found.named):
        return []
    names = [spec.names[k] for k in watched(spec, result.held)]
    # The parameters that shape elasticities come first, where they move at all.
    sizes = np.abs(found.together)
    leading = sizes[: (~result.held).sum()]
    k = 0 if sizes[0] >= 1 else int(leading.argmax() if leading.max() >= 1 else sizes.argmax())
    # A step in a straight line can mistake even the direction of a long move.
    way = "move" if sizes.max() > FAR else "raise" if found.together[k] > 0 else "lower"
    count, one = len(found.named), len(found.named) == 1
    rows = listing(map(spec.cite, found.named[:8]), limit=8, total=count)
    cause = ""
    if spec.log_costs and result.costs.argmin() in found.named and result.settings.method == "mle":
        cause = " With log costs every markup must be under its price, so the cheapest rows hold "
        cause += "alpha up."
    other = "GMM" if result.settings.method == "mle" else "maximum likelihood"
    return [
        f"{'One row sets' if one else f'{count:,} rows set'} the answer: {rows}. The other rows do "
        f"not predict {'it' if one else 'them'}, and would {way} {names[k]} by "
        f"{_amount(sizes[k])}.{cause} Check "
        f"{'it' if one else 'them'} for mistakes, refit without {'it' if one else 'them'}, or "
        f"compare with {other}. fit.influence() has every row."
    ]


def too_few_nodes(spec: Specification, estimate: Estimate) -> list[str]:
    std_errors = estimate.std_errors[: len(spec.nonlinear_names)]
    if not estimate.best.converged or np.isnan(std_errors).all():
        return []
    if (found := on_finer_nodes(estimate)) is None:
        return []
    sizes: Array = np.nan_to_num(np.abs(found.shift) / std_errors)
    if np.isinf(found.markups):
        effect = "would make this estimate infeasible"
    elif sizes.max() >= LARGE_SHIFT:
        effect = f"would move {spec.nonlinear_names[sizes.argmax()]} by {_amount(sizes.max())}"
    elif found.frees_sigma:
        effect = "would lift a sigma that the noise of these draws holds near zero"
    elif found.markups >= LARGE_MARKUP_CHANGE:
        effect = f"would change a markup by {found.markups:.0%}"
    else:
        return []
    advice = "Give more agents" if spec.node_source == "agents" else "Raise `integration`"
    return [
        f"The estimates depend on the integration nodes: {found.nodes:,} in place of "
        f"{max(map(len, spec.sample.weights)):,} {effect}. {advice} until they settle."
    ]


def small_groups(spec: Specification, settings: Settings, projection: Projection) -> list[str]:
    """Each effect takes a degree of freedom that the likelihood's Jacobian does not count."""
    sample, count = spec.sample, len(spec.index)
    if any(sample.effects) and not settings.bias_correction:
        small = any(
            _within_markets(e, sample.market) > MANY_EFFECTS * count**0.5 for e in sample.effects
        )
        if small or (settings.persistence and has_series_effects(spec)):
            return [
                "These absorbed effects bias maximum likelihood, by up to several standard errors, "
                "and more markets do not cure it. Leave `bias_correction` on."
            ]
    for side, basis in zip(("demand", "cost"), projection.bases, strict=True):
        width, most = basis.shape[2], MANY_EFFECTS * np.sqrt(count)
        if width > most and effects_within_markets(basis[0].numpy(), sample.market) > most:
            return [
                f"The {side} formula has dummies for small groups within markets ({width:,} "
                f"columns for {count:,} rows). They bias maximum likelihood, by up to several "
                "standard errors, and more markets do not cure it. Give them to `absorb`, which "
                "corrects the bias; or use GMM, which has none."
            ]
        if width > max(MANY_REGRESSORS * count, 10):
            return [
                f"The {side} formula has dummies for small groups ({width:,} columns for {count:,} "
                "rows). They can bias maximum likelihood, and they make its standard errors too "
                "small. Give them to `absorb`, use coarser groups, or compare with GMM."
            ]
    return []


def _within_markets(effects: Effects, market: Codes) -> float:
    """As `effects_within_markets`, for the factor that has the most."""
    totals = [0.0]
    for codes in effects.factors:
        cells = crossed([codes, market])
        totals.append(np.sum((np.bincount(cells)[cells] - 1) / np.bincount(codes)[codes] ** 2))
    return max(totals)


def _amount(size: float) -> str:
    """One Newton step is no guide to the size of a long move."""
    return f"more than {FAR} standard errors" if size > FAR else f"about {size:.1f} standard errors"
