"""What the reader of an estimate must be told about it."""

import numpy as np

from blpmle.core.layout.panel import Panel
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
    return [
        *_search(spec, result),
        *_negative_costs(spec, result),
        *price_lovers(spec, result),
        *_no_equilibrium(spec, result, panel),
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
        if AT_FLOOR in best.message:
            advice = (
                "Log costs need every markup to be under its price. Use linear costs, or check "
                "the cheapest rows and the market size."
            )
        notes.append(
            f"The fit did not converge: {best.message}. Its numbers are where the search stopped, "
            f"not estimates. {advice}"
        )
    if len(optima := [end for end in result.ends if end.converged]) > 1:
        notes.append(
            f"The starts led to {len(optima)} distinct optima, and the best is reported: "
            f"{'; '.join(map(describe, optima[:5]))}. More starts may find a better one."
        )
    if better := [end for end in result.ends if end.value < best.value - BETTER]:
        end = min(better, key=lambda end: end.value)
        notes.append(
            f"A search that did not converge ({end.message}) did better than the reported "
            f"optimum, which is therefore only a local one: {describe(end)}."
        )
    return notes


def _negative_costs(spec: Specification, result: Result) -> list[str]:
    count, total = int((result.costs < 0).sum()), len(result.costs)
    if count == 0:
        return []
    counted = f"{count:,} of {total:,} implied marginal costs ({count / total:.1%}) are negative"
    log_costs = spec.sample.form.log_costs
    if count > total / 2:
        advice = "Check the market size and the ownership." if log_costs else "Try log costs."
        return [
            f"{'NEARLY ALL' if count > 0.9 * total else 'MOST'} COSTS ARE NEGATIVE: {counted}. "
            "Demand is too inelastic for these prices to maximise profits at positive costs, so "
            f"do not use this fit's markups or mergers. {advice}"
        ]
    floored = " They enter the log cost equation at a small positive floor." if log_costs else ""
    return [f"{counted}: those markups exceed their prices.{floored}"]


def _no_equilibrium(spec: Specification, result: Result, panel: Panel) -> list[str]:
    failed = ~State(spec.sample, result.theta, result.delta, result.costs, panel).concave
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
    return [
        f"{count[0]:,} of {count[1]:,} simulated consumers, with "
        f"{100 * weight[0] / weight[1]:.2g}% of the weight, like higher prices. "
        "They can upset mergers and consumer surplus. `lognormal_price` rules them out."
    ]


def _precision(spec: Specification, result: Result) -> list[str]:
    notes = []
    if result.boundary.any():
        names = [spec.nonlinear_names[k] for k in np.flatnonzero(result.boundary)]
        bound = " A profile interval bounds it from above." * (result.settings.method == "mle")
        notes.append(
            f"On the boundary at zero: {', '.join(names)}. A sigma there has no standard error, "
            f"and the other standard errors treat it as known.{bound}"
        )
    if np.isnan(result.covariance).all():
        notes.append(
            "There are no standard errors: the curvature or the clusters cannot measure some "
            "combination of the parameters."
        )
    alpha, std_error = average_alpha(spec, result)
    if (ratio := std_error / alpha) > VAGUE:
        notes.append(
            f"The data say little about alpha: its standard error is {ratio:.0%} of its value, and "
            "elasticities, markups and mergers are as uncertain. A stronger cost shifter may help."
        )
    if result.settings.std_errors == "clustered":
        by_market = result.settings.method == "mle"
        codes = spec.sample.market if by_market else spec.clusters
        if codes is not None and (count := int(codes.max()) + 1) < FEW_CLUSTERS:
            notes.append(
                f"The standard errors are clustered on only {count} "
                f"{'market' if by_market else 'cluster'}{'s' * (count > 1)}. With fewer than about "
                f"{FEW_CLUSTERS} they are noisy, and tend to be too small."
            )
    return notes
