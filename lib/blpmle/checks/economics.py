"""Whether the estimates make sense as a market: costs, equilibrium and downward demand."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case, Findings
from blpmle.core.market.state import State
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


def plausibility(case: Case) -> Findings:
    # Without a supply side no estimate rests on costs, which are checked when they are asked for.
    if case.spec.form.supply:
        yield from of_costs(case.spec, case.result, case.state)
    yield from price_lovers(case.spec, case.result)


def of_costs(spec: Specification, result: Result, state: State) -> Iterator[str]:
    count, total = int((state.costs < 0).sum()), len(state.costs)
    share = f"{count:,} of {total:,} implied marginal costs ({count / total:.1%}) are negative"
    if count > total / 2:
        linear = spec.form.supply and not spec.form.log_costs
        advice = "Try log costs." if linear else "Check the market size and the ownership."
        yield (
            f"{'NEARLY ALL' if count > 0.9 * total else 'MOST'} COSTS ARE NEGATIVE: {share}. "
            "Demand is too inelastic for these prices to maximise profits at positive costs, so "
            f"do not use this fit's markups or mergers. {advice}"
        )
    elif count:
        floored = " They enter the log cost equation at a small positive floor."
        yield f"{share}: those markups exceed their prices.{floored if spec.form.log_costs else ''}"
    if len(failed := np.flatnonzero(~state.concave)):
        erratic = (
            " The likelihood is erratic there, so the estimates can change by standard errors with "
            "the starts and with the number of integration nodes."
        )
        yield (
            f"In {len(failed):,} of {len(spec.market_ids):,} markets ({spec.markets(failed)}) the "
            "observed prices are no equilibrium at these estimates: a firm's second-order "
            "condition fails, so it would gain by moving its prices. Their implied costs are "
            "unfounded, and mergers there are refused."
            f"{erratic if result.settings.method == 'mle' else ''} The usual cause is a dear "
            "product whose buyers hardly mind its price. Check the dearest rows, or let price "
            "sensitivity vary less."
        )


def price_lovers(spec: Specification, result: Result) -> Iterator[str]:
    sample, count, weight = spec.sample, np.zeros(2, np.int64), np.zeros(2)
    for t, markets in sample.rules:
        weights = sample.weights[t]
        loving = (sample.price_slopes(result.theta, t) >= 0) & (weights > 0)
        count += [markets * loving.sum(), markets * len(loving)]
        weight += [markets * weights[loving].sum(), markets * weights.sum()]
    if count[0] == count[1]:
        yield (
            "DEMAND SLOPES UPWARDS: every consumer likes higher prices, so markups, surplus and "
            "counterfactuals mean nothing. The usual cause is instruments that are weak or invalid."
        )
    elif count[0]:
        yield (
            f"{count[0]:,} of {count[1]:,} simulated consumers, with "
            f"{100 * weight[0] / weight[1]:.2g}% of the weight, like higher prices. "
            "They can upset mergers and consumer surplus. `lognormal_price` rules them out."
        )
