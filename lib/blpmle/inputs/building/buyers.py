"""Where a model's consumers come from, and the demographics that they bring."""

from collections.abc import Callable

import numpy as np

from blpmle.inputs.building import consumers, pyblp, tables
from blpmle.inputs.building.demographics import interactions
from blpmle.inputs.building.formulas import Design, Formula
from blpmle.inputs.building.options import Options, read_columns, read_demographics
from blpmle.inputs.building.products import Markets
from blpmle.inputs.reading.table import Table


def read_buyers(
    options: Options,
    table: Table,
    markets: Markets,
    tastes: Design,
    read: Callable[[str, str], Formula],
    warnings: list[str],
) -> tuple[consumers.Consumers, Design, list[str]]:
    """The consumers, and each π's characteristic and name. read: a formula over the products."""
    columns, demographics = read_columns(options.columns), read_demographics(options.demographics)
    income, lognormal = options.income, options.lognormal_price
    sigmas = len(tastes.names)

    shifted = Design([], np.zeros((len(table), 0)))
    pi_names: list[str] = []
    if options.agents is not None and (sigmas or income is not None or demographics):
        people = tables.open_agents(options, columns, table)
        people, rows = consumers.select_agents(people, markets, warnings)
        factor = consumers.price_factor(people, income)
        if income is None and not demographics and not people.numbered("nodes"):
            people.unknown("nodes0", "the first term of `random` needs")
        shifted, shifters = interactions(
            demographics, read, people, None if lognormal else factor, len(table), warnings
        )
        pi_names = [f"pi[{a}, {b}]" for a, b in zip(shifted.names, shifters.names, strict=True)]
        observed = np.column_stack([factor, shifters.values])
        buyers = consumers.from_agents(
            people, rows, observed, sigmas, options.integration, markets, warnings
        )
        warnings += [*pyblp.unused_columns(people), *people.encoding_note()]
        if buyers.source == "agents":
            warnings += pyblp.order_of_nodes(tastes)
    else:
        if options.agents is not None:
            warnings.append(
                "The agents are not used: the model has no `random`, `income` or `demographics`."
            )
        buyers = consumers.from_rule(options.integration, sigmas, markets)
    return buyers, shifted, pi_names
