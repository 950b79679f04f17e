"""Whether the estimates make sense as a market: costs, equilibrium and downward demand."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.core.layout.form import MARKUP_SCALE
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


def plausibility(case: Case) -> Iterator[Notice]:
    """Check the costs and the slope of demand.

    Without a supply side no estimate rests on costs. Many negative ones still cast doubt on demand,
    but the other checks on costs wait until the costs are asked for.
    """
    if case.spec.form.supply:
        yield from cost_warnings(case.spec, case.result, case.state)
    elif case.spec.owned:
        with_costs = case.state.moved(case.result.theta)
        if np.mean(with_costs.costs < 0) > MANY_NEGATIVE_COSTS:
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
    yield from _failed_second_order_conditions(spec, result, state)


def upward_demand_warnings(spec: Specification, result: Result) -> Iterator[Notice]:
    """Warn of simulated consumers whose utility does not fall with price.

    Args:
        spec: the model.
        result: a fit of it that has estimates.
    """
    sample = spec.sample
    count = total_count = 0
    weight = total_weight = 0.0
    for market, markets_alike in sample.distinct_consumers:
        weights = sample.weights[market]
        likes_high_prices = (sample.price_slopes(result.theta, market) >= 0) & (weights > 0)
        count += markets_alike * int(likes_high_prices.sum())
        total_count += markets_alike * len(likes_high_prices)
        weight += markets_alike * weights[likes_high_prices].sum()
        total_weight += markets_alike * weights.sum()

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
            f"{100 * weight / total_weight:.2g}% of the weight, like higher prices. They can upset "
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


def _negative_costs(spec: Specification, state: State) -> Iterator[Notice]:
    count = int((state.costs < 0).sum())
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
