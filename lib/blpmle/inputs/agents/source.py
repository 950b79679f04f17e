"""Where a model's consumers come from, and the demographics that they bring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Survey
from blpmle.draws.population import FIRST_SIZE
from blpmle.inputs import pyblp, tables
from blpmle.inputs.agents import consumers
from blpmle.inputs.agents.demographics import Interaction, interactions
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.micro import read_micro
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import limits
from blpmle.inputs.reading.table import Table
from blpmle.integration import Importance
from blpmle.options.model import Options, read_columns, read_demographics


class Buyers(NamedTuple):
    consumers: consumers.Consumers
    shifted: dict[tuple[str, str], Array]  # each π's characteristic
    data: dict[str, tuple[tuple[str, ...], Array]]  # for the π that differ by product
    micro: tuple[Survey, Table] | None = None


def read_consumers(
    options: Options,
    table: Table,
    markets: MarketIds,
    tastes: Design,
    read: Callable[[str, str], Formula],
    warnings: list[str],
) -> Buyers:
    """read: a formula over the products."""
    demographics, income = read_demographics(options.demographics), options.income
    sigmas, rule = len(tastes.names), options.integration
    sampled, shifts = isinstance(rule, Importance), income is not None or bool(demographics)
    if sampled:
        limits.check_nodes(
            markets.labels, markets.sizes, [rule.size or FIRST_SIZE] * len(markets.labels)
        )
    if options.agents is None or not (sigmas or shifts):
        if options.agents is not None:
            warnings.append(
                "The agents are not used: the model has no `random`, `income` or `demographics`."
            )
        if sampled and sigmas:
            return Buyers(consumers.from_population(None, [], np.zeros(0), sigmas, markets), {}, {})
        return Buyers(
            consumers.from_rule(2 if sampled else rule, sigmas, markets, warnings), {}, {}
        )
    people = tables.open_agents(options, read_columns(options.columns), table)
    people, rows = consumers.select_agents(people, markets, warnings)
    factor = consumers.price_factor(people, income)
    if not (shifts or sampled) and not people.numbered("nodes"):
        people.unknown("nodes0", "the first term of `random` needs")
    linear = None if options.lognormal_price else factor
    choices = np.zeros(len(people), np.int64)
    for own, size in zip(rows, markets.sizes, strict=True):
        choices[own] = size
    pairs = interactions(demographics, read, people, choices, linear, warnings)
    matched = {key: pairs.pop(key) for key, x in list(pairs.items()) if x.demographic.ndim > 1}
    columns, micro = [x.demographic for x in (*pairs.values(), *matched.values())], None
    if options.micro is not None:
        survey, traits, source = read_micro(options, table, people, markets, warnings)
        columns, micro = columns + traits, (survey, source)
        if sampled:
            draws = rule.size or FIRST_SIZE
            limits.check_micro(len(survey.values), len(markets.labels), max(markets.sizes), draws)
    observed = np.column_stack([factor, *columns])
    if sampled:
        found = consumers.from_population(people, rows, observed, sigmas, markets)
        if not shifts:
            warnings.append("The agents are not used: the model has no `income` or `demographics`.")
    else:
        found = consumers.from_agents(people, rows, observed, sigmas, rule, markets, warnings)
    warnings += [*pyblp.unused_columns(people), *people.encoding_note()]
    if found.source == "agents":
        warnings += pyblp.order_of_nodes(tastes)
    shifted = {names: x.characteristic for names, x in pairs.items()}
    return Buyers(found, shifted, {"matches": _matches(matched, markets)} if matched else {}, micro)


def _matches(
    matched: dict[tuple[str, str], Interaction], markets: MarketIds
) -> tuple[tuple[str, ...], Array]:
    """Their names, and their data as `parameters.matches` reads them."""
    places = np.zeros(len(markets.codes))
    for rows in markets.rows():
        places[rows] = np.arange(len(rows))
    traits = places[:, None] + max(markets.sizes) * np.arange(len(matched))
    names = tuple(f"pi[{x}, {d}]" for x, d in matched)
    return names, np.column_stack([*(x.characteristic for x in matched.values()), traits])
