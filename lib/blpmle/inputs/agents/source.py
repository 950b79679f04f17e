"""Where a model's consumers come from, and the demographics that they bring."""

from collections.abc import Callable

import numpy as np

from blpmle.core.layout import Array
from blpmle.inputs import pyblp, tables
from blpmle.inputs.agents import consumers
from blpmle.inputs.agents.demographics import interactions
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.options import Options, read_columns, read_demographics
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading.table import Table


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
    if options.agents is None or not (sigmas or income is not None or demographics):
        if options.agents is not None:
            warnings.append(
                "The agents are not used: the model has no `random`, `income` or `demographics`."
            )
        return consumers.from_rule(rule, sigmas, markets, warnings), {}
    people = tables.open_agents(options, read_columns(options.columns), table)
    people, rows = consumers.select_agents(people, markets, warnings)
    factor = consumers.price_factor(people, income)
    if income is None and not demographics and not people.numbered("nodes"):
        people.unknown("nodes0", "the first term of `random` needs")
    linear = None if options.lognormal_price else factor
    pairs = interactions(demographics, read, people, linear, warnings)
    observed = np.column_stack([factor, *(shifter for _, shifter in pairs.values())])
    found = consumers.from_agents(people, rows, observed, sigmas, rule, markets, warnings)
    warnings += [*pyblp.unused_columns(people), *people.encoding_note()]
    if found.source == "agents":
        warnings += pyblp.order_of_nodes(tastes)
    return found, {names: column for names, (column, _) in pairs.items()}
