"""Where a model's consumers come from, and the demographics that they bring."""

from collections.abc import Callable

import numpy as np

from blpmle.core.layout import Array
from blpmle.draws.population import FIRST_SIZE
from blpmle.inputs import pyblp, tables
from blpmle.inputs.agents import consumers
from blpmle.inputs.agents.demographics import interactions
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.options import Options, read_columns, read_demographics
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import limits
from blpmle.inputs.reading.table import Table
from blpmle.integration import Importance


def read_consumers(
    options: Options,
    table: Table,
    markets: MarketIds,
    tastes: Design,
    read: Callable[[str, str], Formula],
    warnings: list[str],
) -> tuple[consumers.Consumers, dict[tuple[str, str], Array]]:
    """The consumers, and each π's characteristic. read: a formula over the products."""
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
            return consumers.from_population(None, [], np.zeros(0), sigmas, markets), {}
        return consumers.from_rule(2 if sampled else rule, sigmas, markets, warnings), {}
    people = tables.open_agents(options, read_columns(options.columns), table)
    people, rows = consumers.select_agents(people, markets, warnings)
    factor = consumers.price_factor(people, income)
    if not (shifts or sampled) and not people.numbered("nodes"):
        people.unknown("nodes0", "the first term of `random` needs")
    linear = None if options.lognormal_price else factor
    pairs = interactions(demographics, read, people, linear, warnings)
    observed = np.column_stack([factor, *(shifter for _, shifter in pairs.values())])
    if sampled:
        found = consumers.from_population(people, rows, observed, sigmas, markets)
        if not shifts:
            warnings.append("The agents are not used: the model has no `income` or `demographics`.")
    else:
        found = consumers.from_agents(people, rows, observed, sigmas, rule, markets, warnings)
    warnings += [*pyblp.unused_columns(people), *people.encoding_note()]
    if found.source == "agents":
        warnings += pyblp.order_of_nodes(tastes)
    return found, {names: column for names, (column, _) in pairs.items()}
