"""What the reader of an estimate must be told about it."""

import numpy as np

from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.estimation.result import End, Result
from blpmle.inputs import Specification
from blpmle.inputs.reading.messages import listing

FEW_CLUSTERS = 30
VAGUE = 0.5  # past this standard error, relative to α, its 95% interval reaches zero
BETTER = 1e-3  # a smaller lead in ℓ or in the GMM criterion is within the search's tolerance
AT_FLOOR = "the search stopped at a kink, where a cost meets the floor that log costs need"


def findings(spec: Specification, result: Result, panel: Panel) -> list[str]:
    if not result.feasible:
        return [
            f"The fit failed, and has no estimates: {result.best.message}. "
            "Check the model, or try other starts."
        ]
    # Without a supply side no estimate rests on costs, which are checked when they are asked for.
    supply = spec.sample.form.supply
    state = State(spec.sample, result.theta, result.delta, result.costs, panel)
    return [
        *_search(spec, result),
        *(negative_costs(spec, result.costs) if supply else ()),
        *price_lovers(spec, result),
        *(no_equilibrium(spec, result, state) if supply else ()),
        *_at_bounds(spec, result),
        *_precision(spec, result),
    ]


def _search(spec: Specification, result: Result) -> list[str]:
    def describe(end: End) -> str:
        mle = result.settings.method == "mle"
        value = f"log-likelihood {-end.value:.3f}" if mle else f"objective {end.value:.4f}"
        pairs = zip(spec.nonlinear_names, end.theta, strict=True)
        return f"{value} at {listing((f'{name} = {x:.4g}' for name, x in pairs), limit=8)}"

    best, notes = result.best, []
    if not best.converged:
        advice = "Try more starts, or a simpler model."
        if "bias correction" in best.message:
            advice = "Absorb coarser groups, simplify the model, or use GMM, which needs none."
        if AT_FLOOR in best.message:
            advice = (
                "Log costs need every markup to be under its price. Use linear costs, or check "
                "the cheapest rows and the market size."
            )
        notes.append(
            f"The fit did not converge: {best.message}. Its numbers are where the search stopped, "
            f"not estimates. {advice}"
        )
    if len(optima := [end for end in result.optima if end.converged]) > 1:
        use = "is where the bias correction starts" if result.uncorrected else "is reported"
        notes.append(
            f"The starts led to {len(optima)} distinct optima, and the best {use}: "
            f"{'; '.join(map(describe, optima[:5]))}. More starts may find a better one."
        )
    if better := [end for end in result.optima if end.value < result.optima[0].value - BETTER]:
        end = min(better, key=lambda end: end.value)
        notes.append(
            f"A search that did not converge ({end.message}) did better than the reported "
            f"optimum, which is therefore only a local one: {describe(end)}."
        )
    return notes


def negative_costs(spec: Specification, costs: Array) -> list[str]:
    count, total = int((costs < 0).sum()), len(costs)
    if count == 0:
        return []
    counted = f"{count:,} of {total:,} implied marginal costs ({count / total:.1%}) are negative"
    log_costs = spec.sample.form.log_costs
    if count > total / 2:
        linear = spec.sample.form.supply and not log_costs
        advice = "Try log costs." if linear else "Check the market size and the ownership."
        return [
            f"{'NEARLY ALL' if count > 0.9 * total else 'MOST'} COSTS ARE NEGATIVE: {counted}. "
            "Demand is too inelastic for these prices to maximise profits at positive costs, so "
            f"do not use this fit's markups or mergers. {advice}"
        ]
    floored = " They enter the log cost equation at a small positive floor." if log_costs else ""
    return [f"{counted}: those markups exceed their prices.{floored}"]


def no_equilibrium(spec: Specification, result: Result, state: State) -> list[str]:
    failed = ~state.concave
    if not failed.any():
        return []
    markets = listing(repr(spec.market_ids[t]) for t in np.flatnonzero(failed))
    erratic = (result.settings.method == "mle") * (
        " The likelihood is erratic there, so the estimates can change by standard errors with the "
        "starts and with the number of integration nodes."
    )
    return [
        f"In {failed.sum():,} of {len(failed):,} markets ({markets}) the observed prices are no "
        "equilibrium at these estimates: a firm's second-order condition fails, so it would gain "
        "by moving its prices. Their implied costs are unfounded, and mergers there are refused."
        f"{erratic} The usual cause is a dear product whose buyers hardly mind its price. Check "
        "the dearest rows, or let price sensitivity vary less."
    ]


def average_alpha(spec: Specification, result: Result) -> tuple[float, float]:
    """α with the demographics on price at their means, and its standard error."""
    centring, free = Centring.of(spec.sample), np.flatnonzero(~result.held)
    slopes = centring.jacobian(result.theta)[0, free]
    variance = slopes @ result.covariance[np.ix_(free, free)] @ slopes
    return centring.theta(result.theta)[0], np.sqrt(variance)


def price_lovers(spec: Specification, result: Result) -> list[str]:
    sample, on_price = spec.sample, np.array(spec.sample.form.on_price)
    count, weight = np.zeros(2, np.int64), np.zeros(2)
    for t, markets in sample.rules:
        weights = sample.weights[t]
        loving = (on_price @ sample.tastes(result.theta, t) >= 0) & (weights > 0)
        count += [markets * loving.sum(), markets * len(loving)]
        weight += [markets * weights[loving].sum(), markets * weights.sum()]
    if not count[0]:
        return []
    if count[0] == count[1]:
        return [
            "DEMAND SLOPES UPWARDS: every consumer likes higher prices, so markups, surplus and "
            "counterfactuals mean nothing. The usual cause is instruments that are weak or invalid."
        ]
    return [
        f"{count[0]:,} of {count[1]:,} simulated consumers, with "
        f"{100 * weight[0] / weight[1]:.2g}% of the weight, like higher prices. "
        "They can upset mergers and consumer surplus. `lognormal_price` rules them out."
    ]


def _at_bounds(spec: Specification, result: Result) -> list[str]:
    values = dict(zip(result.names(spec), result.parameters, strict=True))
    names, notes = result.on_boundary(spec), []
    if zero := [name for name in names if values[name] == 0]:
        others = "and the other standard errors treat it as known."
        if result.settings.bias_correction:
            others = "and the others allow for it only if it is a sigma with symmetric nodes."
        elif result.settings.method == "mle":
            others += " A profile interval bounds it from above."
        kind = "parameter" if "rho" in zero else "sigma"
        notes.append(
            f"On the boundary at zero: {', '.join(zero)}. A {kind} there has no standard error, "
            f"{others}"
        )
    for name in names:
        advice = "Check the model, or widen `bounds`."
        if name == "df":
            light = "The tails are no heavier than normal: leave out `shocks`."
            advice = (
                light if values[name] > 2 else "The tails are extreme: check the largest shocks."
            )
        elif name.startswith("ar["):
            advice = "These shocks do not die out: absorb an effect for each series."
        elif name == "rho" and name not in result.settings.bounds:
            advice = "Products of one nest seem to be perfect substitutes: check the nests."
        if name not in zero:
            notes.append(
                f"On the boundary at {values[name]:g}: {name}. It has no standard error, and the "
                f"other standard errors treat it as known. {advice}"
            )
    return notes


def _precision(spec: Specification, result: Result) -> list[str]:
    notes = []
    if np.isnan(result.covariance).all():
        notes.append(
            "There are no standard errors: the curvature or the clusters cannot measure some "
            "combination of the parameters."
        )
    alpha, std_error = average_alpha(spec, result)
    if (ratio := std_error / abs(alpha)) > VAGUE:
        notes.append(
            f"The data say little about alpha: its standard error is {ratio:.0%} of its value, and "
            "elasticities, markups and mergers are as uncertain. A stronger cost shifter may help."
        )
    codes = result.settings.clusters
    if codes is not None and (count := int(codes.max()) + 1) < FEW_CLUSTERS:
        unit = "market" if result.settings.cluster == "market" else "cluster"
        notes.append(
            f"The standard errors are clustered on only {count} {unit}{'s' * (count > 1)}. With "
            f"fewer than about {FEW_CLUSTERS} they are noisy, and tend to be too small."
        )
    return notes
