"""Whether the estimates make sense as a market: costs, equilibrium and downward demand."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.core.layout.form import MARKUP_SCALE, NESTS, SUBNESTS
from blpmle.core.market.costs import cost_function
from blpmle.core.market.state import State
from blpmle.errors import Notice
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

# Above these shares of negative costs, the warning says "most" and "nearly all".
MOST = 0.5
NEARLY_ALL = 0.9

# A fit of demand alone warns at once if more than this share of its costs are negative.
MANY_NEGATIVE_COSTS = 0.05

INELASTIC_DEMAND = (
    "With log(prices) and unit demand, a firm that faces inelastic demand gains by raising its "
    "price without limit, so its problem has no solution. There are then no costs, markups or "
    "mergers to report. Use `expenditure`, or prices in levels."
)


def plausibility(case: Case) -> Iterator[Notice]:
    """Check the costs and the slope of demand.

    Without a supply side no estimate rests on costs. Many negative ones still cast doubt on demand,
    but the other checks on costs wait until the costs are asked for.
    """
    if case.spec.form.supply:
        yield from cost_warnings(case.spec, case.result, case.state)
    elif case.spec.owned:
        with_costs = case.state.moved(case.result.theta)
        yield from _inelastic_markets(case.spec, with_costs)
        if np.mean(with_costs.founded_costs < 0) > MANY_NEGATIVE_COSTS:
            yield from _negative_costs(case.spec, with_costs)
    yield from upward_demand_warnings(case.spec, case.result)


def cost_warnings(spec: Specification, result: Result, state: State) -> Iterator[Notice]:
    """Warn of negative marginal costs, and of prices that do not maximise profits.

    Args:
        spec: the model.
        result: a fit of it that has estimates.
        state: the markets at that fit.
    """
    yield from _negative_costs(spec, state)
    if state.inelastic.any():
        yield from _inelastic_markets(spec, state)
    else:
        yield from _failed_second_order_conditions(spec, result, state)
        yield from _inelastic_consumers(spec, result)


def upward_demand_warnings(spec: Specification, result: Result) -> Iterator[Notice]:
    """Warn of simulated consumers whose utility does not fall with price.

    Args:
        spec: the model.
        result: a fit of it that has estimates.
    """
    count, total_count, weight = _consumers_above(spec, result, 0.0)
    if count == total_count:
        yield Notice(
            "upward-demand",
            "DEMAND SLOPES UPWARDS: every consumer likes higher prices, so markups, surplus and "
            "counterfactuals mean nothing. The usual cause is instruments that are weak or "
            "invalid.",
        )
    elif count:
        yield Notice(
            "some-like-high-prices",
            f"{count:,} of {total_count:,} simulated consumers, with "
            f"{100 * weight:.2g}% of the weight, like higher prices. They can upset "
            "mergers and consumer surplus. `lognormal_price` rules them out.",
        )


def no_markup_warnings(spec: Specification, result: Result) -> Iterator[Notice]:
    """Warn that a counterfactual has no market power to work with, if λ is not positive.

    Args:
        spec: the model.
        result: a fit of it that has estimates.
    """
    estimates = dict(zip(spec.form.names, result.theta, strict=True))
    scale = estimates.get(MARKUP_SCALE, spec.form.markup_scale)
    if scale <= 0:
        yield Notice(
            "no-markups",
            f"With a `markup_scale` of {scale:.3g}, no firm prices above its cost, so a merger "
            "cannot raise prices and profits are not positive. To predict what firms with market "
            "power would do, fit demand alone with the default scale.",
        )


def _consumers_above(spec: Specification, result: Result, least: float) -> tuple[int, int, float]:
    """Count the consumers whose price coefficient is at least some value.

    Returns:
        Their number, the number of all consumers, and their fraction of the weight.
    """
    sample = spec.sample
    count = total_count = 0
    weight = total_weight = 0.0
    for market, markets_alike in sample.distinct_consumers:
        weights = sample.weights[market]
        is_above = (sample.price_slopes(result.theta, market) >= least) & (weights > 0)
        count += markets_alike * int(is_above.sum())
        total_count += markets_alike * len(is_above)
        weight += markets_alike * weights[is_above].sum()
        total_weight += markets_alike * weights.sum()
    return count, total_count, weight / total_weight


def _inelastic_markets(spec: Specification, state: State) -> Iterator[Notice]:
    failed = np.flatnonzero(state.inelastic)
    if len(failed):
        yield Notice(
            "inelastic-demand",
            f"DEMAND IS INELASTIC in {len(failed):,} of {len(spec.market_ids):,} markets "
            f"({spec.markets(failed)}). {INELASTIC_DEMAND}",
        )


def _inelastic_consumers(spec: Specification, result: Result) -> Iterator[Notice]:
    """Within a nest, rivals raise the elasticity by 1 / (1 − ρ), so the largest ρ is allowed."""
    form = spec.form
    if not form.price_function.needs_elastic_demand:
        return
    largest_rho = result.theta[form.mask(NESTS) | form.mask(SUBNESTS)].max(initial=0)
    count, total_count, weight = _consumers_above(spec, result, largest_rho - 1)
    if count:
        yield Notice(
            "some-inelastic",
            f"{count:,} of {total_count:,} simulated consumers, with {100 * weight:.2g}% of the "
            "weight, have inelastic demand, so a firm could gain by selling to them alone at a "
            "vast price. Markups and mergers assume that it stays at the nearby maximum of its "
            "profit. `expenditure` rules this out.",
        )


def _negative_costs(spec: Specification, state: State) -> Iterator[Notice]:
    count = int((state.founded_costs < 0).sum())
    total = len(state.costs)
    finding = f"{count:,} of {total:,} implied marginal costs ({count / total:.1%}) are negative"
    if count > MOST * total:
        how_many = "NEARLY ALL" if count > NEARLY_ALL * total else "MOST"
        yield Notice(
            "mostly-negative-costs",
            f"{how_many} COSTS ARE NEGATIVE: {finding}. Demand is too inelastic for these prices "
            "to maximise profits at positive costs, so do not use this fit's markups or mergers. "
            "Check the market size, the ownership and the instruments. If they are right, firms "
            "do not price as Bertrand's model says.",
        )
    elif count:
        text = f"{finding}: those markups exceed their prices."
        if cost_function(spec.form).needs_positive_costs:
            text += " They enter the log cost equation at a small positive floor."
        if count > MANY_NEGATIVE_COSTS * total:
            text += " Either demand is too inelastic, or firms do not price as the model says."
        yield Notice("negative-costs", text)


def _failed_second_order_conditions(
    spec: Specification, result: Result, state: State
) -> Iterator[Notice]:
    failed = np.flatnonzero(~state.concave)
    if not len(failed):
        return
    text = (
        f"In {len(failed):,} of {len(spec.market_ids):,} markets ({spec.markets(failed)}) the "
        "observed prices are no equilibrium at these estimates: a firm's second-order condition "
        "fails, so it would gain by moving its prices. Their implied costs are unfounded, and "
        "mergers there are refused. "
    )
    if result.estimator.uses_jacobian:
        text += (
            "The likelihood is erratic there, so the estimates can change by standard errors with "
            "the starts and with the number of integration nodes. "
        )
    text += (
        "The usual cause is an expensive product whose buyers hardly mind its price. Check the "
        "most expensive rows, or let price sensitivity vary less."
    )
    yield Notice("no-equilibrium", text)
