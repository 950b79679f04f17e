"""Each market's simulated consumers: from a rule, from the agents table, or from both."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from blpmle.core.layout import STORED, Array, Codes
from blpmle.errors import InputError, listing
from blpmle.inputs.products.columns import ROUNDING, MarketIds
from blpmle.inputs.reading import ids, limits
from blpmle.inputs.reading.table import Table
from blpmle.integration import Rule, default_rule, gauss_hermite, sobol

# Past this many nodes a market, the default rule is not repeated for every agent.
CROSSING_LIMIT = 4_096

UNUSED_RULE = "`integration` is not used: the model has no `random` formula. Leave it out."

NodeSource = Literal["rule", "agents", "agents and rule", "population"]


@dataclass(frozen=True)
class Consumers:
    nodes: list[Array]  # T arrays (·, I_t): the price's factor, tastes, then demographics
    weights: list[Array]  # T arrays (I_t,)
    source: NodeSource


def from_rule(
    integration: Rule | int | None, sigmas: int, markets: MarketIds, warnings: list[str]
) -> Consumers:
    """The same consumers in every market, held once."""
    if sigmas == 0 and integration is not None:
        warnings.append(UNUSED_RULE)
    rule, count = _rule(integration, sigmas), len(markets.labels)
    limits.check_nodes(markets.labels, markets.sizes, [len(rule.weights)] * count)
    nodes = np.vstack([-np.ones(len(rule.weights)), rule.nodes.T])
    return Consumers([np.ascontiguousarray(nodes)] * count, [rule.weights] * count, "rule")


def from_population(
    table: Table | None, rows: list[Codes], observed: Array, sigmas: int, markets: MarketIds
) -> Consumers:
    """The types to draw from, with zeros for their tastes. Without agents, there is one."""
    if table is None:
        nodes, count = _stack(-np.ones((1, 1)), np.zeros((1, sigmas))), len(markets.labels)
        return Consumers([nodes] * count, [np.ones(1)] * count, "population")
    if table.numbered("nodes"):
        raise InputError(
            "The importance sampler draws the tastes itself, so the agents must be a population, "
            "without nodes columns. If they are already draws, leave out `integration`."
        )
    weights, types, masses = _read_weights(table, rows, []), [], []
    for market, own in zip(markets.labels, rows, strict=True):
        if not len(own := own[weights[own] > 0]):
            raise InputError(f"The agents of market {market!r} all have a weight of zero.")
        # Sorted and pooled, so that the draws do not depend on how the file lists them.
        distinct, codes = np.unique(observed[own], axis=0, return_inverse=True)
        types.append(_stack(distinct, np.zeros((len(distinct), sigmas))))
        masses.append(np.bincount(codes.ravel(), weights[own]) / weights[own].sum())
    return Consumers(types, masses, "population")


def select_agents(
    table: Table, markets: MarketIds, warnings: list[str]
) -> tuple[Table, list[Codes]]:
    """The agents of the products' markets, and the rows of each market among them."""
    position = table.require("market_ids", "the market of each agent")
    table.markets = table.labels(position)
    codes, labels = ids.encode(table.markets)
    found = ids.match(markets.labels, labels)
    if None in found and (markets.numbers or position in table.value_labels):
        # Perhaps only one of two Stata files has the labels.
        codes, labels = ids.encode(table.labels(position, plain=True))
        found = ids.match(markets.numbers or markets.labels, labels)
    if None in found:
        absent = (repr(m) for m, at in zip(markets.labels, found, strict=True) if at is None)
        raise InputError(
            f"There are no agents for market {listing(absent)}. The agents' market_ids are "
            f"{listing(map(repr, labels))}. Give agents for every market, under the same ids."
        )
    ours = np.full(len(labels), -1)
    ours[np.array(found)] = np.arange(len(found))
    if (ours < 0).any():
        unused = listing(repr(labels[t]) for t in np.flatnonzero(ours < 0))
        warnings.append(f"Agents are not used in markets that have no products: {unused}.")
    keep = np.flatnonzero(ours[codes] >= 0)
    grouped = MarketIds(ours[codes][keep], markets.labels)
    limits.check_nodes(markets.labels, markets.sizes, grouped.sizes)
    return table.take(keep), grouped.rows()


def price_factor(table: Table, income: str | None) -> Array:
    """What multiplies α × price for each agent: −1, or −1 / income."""
    if income is None:
        return -np.ones(len(table))
    position = table.find(income)
    if position is None:
        table.unknown(income, "`income` names")
    values = table.numbers(position)
    table.refuse(
        values <= 0,
        f"the income {income!r} is zero or negative",
        "Price is divided by it, so give income in levels, not in logs or less its mean.",
        values,
    )
    return -1 / values


def from_agents(
    table: Table,
    rows: list[Codes],
    observed: Array,
    sigmas: int,
    integration: Rule | int | None,
    markets: MarketIds,
    warnings: list[str],
) -> Consumers:
    """Consumers from the agents. observed: the price's factor and demographics, (agents, ·)."""
    weights = _read_weights(table, rows, warnings)
    if sigmas == 0 and integration is not None:
        warnings.append(UNUSED_RULE)
    # An agent of no weight changes nothing, and must not count as a node.
    rows = [each[weights[each] > 0] if weights[each].any() else each for each in rows]
    if sigmas == 0 or table.numbered("nodes"):
        if sigmas and integration is not None:
            raise InputError(
                "Both `integration` and the agents' nodes columns give the nodes. "
                "Leave out `integration`, or drop those columns."
            )
        tastes = _read_nodes(table, sigmas, warnings)
        nodes = [_stack(observed[members], tastes[members]) for members in rows]
        return Consumers(nodes, [weights[members] for members in rows], "agents")

    rule = _rule(integration, sigmas)
    most = max(map(len, rows))
    crossed = integration is not None or most * len(rule.weights) <= CROSSING_LIMIT
    each = len(rule.weights) if crossed else 2 * max(1, CROSSING_LIMIT // (2 * most))
    limits.check_nodes(markets.labels, markets.sizes, [each * len(members) for members in rows])
    draws = rule.nodes if crossed else sobol(sigmas, most * each // 2, seed=0).nodes
    nodes, masses = [], []
    for members in rows:
        # Sorted, so that an agent's draws do not depend on the order of the file.
        members = members[np.lexsort([weights[members], *observed[members].T])]
        if crossed:
            tastes = np.tile(draws, (len(members), 1))
            masses.append(np.outer(weights[members], rule.weights).ravel())
        else:
            half = draws[: len(members) * each // 2]
            tastes = np.stack([half, -half], axis=1).reshape(-1, sigmas)
            masses.append(np.repeat(weights[members] / each, each))
        nodes.append(_stack(np.repeat(observed[members], each, axis=0), tastes))
    kind = "nodes of the integration rule" if crossed else "antithetic Sobol draws"
    warnings.append(
        f"The agents have no columns nodes0, nodes1, ..., so each agent is given {each:,} {kind}, "
        "independent of the demographics."
    )
    return Consumers(nodes, masses, "agents and rule")


def check_weights(
    consumers: Consumers, shares: Array, markets: MarketIds, warnings: list[str]
) -> None:
    totals = np.array([weights.sum() for weights in consumers.weights])
    inside = np.bincount(markets.codes, shares)
    if (short := inside >= totals * (1 - ROUNDING)).any():
        places = listing(
            f"market {markets.labels[t]!r} (shares {inside[t]:.6g}, weights {totals[t]:.6g})"
            for t in np.flatnonzero(short)
        )
        raise InputError(
            f"The shares sum to at least the consumers' weights in {places}. No mean utilities "
            "can give such shares, even if every consumer buys. Weights are never rescaled, so "
            "make them sum to one in each market."
        )
    if (off := np.abs(totals - 1) > STORED).any():
        warnings.append(
            f"The weights do not sum to one in {markets.cite(off, totals)}. They are used as "
            "given, which is right for importance sampling; otherwise divide them by their sum."
        )


def _rule(integration: Rule | int | None, sigmas: int) -> Rule:
    if integration is None:
        return default_rule(sigmas)
    if isinstance(integration, Rule):
        if integration.nodes.shape[1] != sigmas:
            raise InputError(
                f"The integration rule has {integration.nodes.shape[1]} dimensions, but the "
                f"model has {sigmas} random coefficients. The `random` formula includes a "
                "constant unless it starts with '0 +'."
            )
        return integration
    if not isinstance(integration, int | np.integer) or integration < 2:
        raise InputError(
            "`integration` must be a blpmle.integration.Rule, its importance(), or a number of "
            f"Gauss-Hermite points for each dimension that is at least 2, not {integration!r}."
        )
    return gauss_hermite(sigmas, integration)


def _read_weights(table: Table, rows: list[Codes], warnings: list[str]) -> Array:
    if table.find("weights") is None and "weights" not in table.aliases:
        near = [h for h in table.headers if h.strip().casefold() in ("weight", "wt", "wgt")]
        hint = f" To use {near[0]!r}, pass columns={{'weights': {near[0]!r}}}." if near else ""
        warnings.append(f"The agents have no weights, so those of a market count equally.{hint}")
        weights = np.empty(len(table))
        for members in rows:
            weights[members] = 1 / len(members)
        return weights
    weights = table.numbers(table.require("weights", "the weight of each agent"))
    table.refuse(
        weights < 0,
        "the weights are negative",
        "Shares could then be negative. Use a product rule or draws in place of a sparse grid.",
        weights,
    )
    return weights


def _read_nodes(table: Table, sigmas: int, warnings: list[str]) -> Array:
    if sigmas == 0:
        return np.zeros((len(table), 0))
    columns = table.numbered("nodes")
    numbers = [number for number, _ in columns]
    names = [table.headers[position].strip() for _, position in columns]
    first = min(numbers[0], 1)
    if numbers[:sigmas] != list(range(first, first + sigmas)) or len(set(numbers)) < len(numbers):
        raise InputError(
            f"The model has {sigmas} random coefficients, so the agents need one column each of "
            f"nodes0 to nodes{sigmas - 1}, but they have {listing(names, limit=12)}. The `random` "
            "formula includes a constant unless it starts with '0 +'."
        )
    if len(columns) > sigmas:
        warnings.append(
            f"The agents have {len(columns)} nodes columns for {sigmas} random coefficients. "
            f"The terms of `random` take {listing(names[:sigmas], limit=12)}, in that order."
        )
    return np.column_stack([table.numbers(position) for _, position in columns[:sigmas]])


def _stack(observed: Array, tastes: Array) -> Array:
    return np.ascontiguousarray(np.hstack([observed[:, :1], tastes, observed[:, 1:]]).T)
