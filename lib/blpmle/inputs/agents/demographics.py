"""The interactions of characteristics with the agents' demographics."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import PRICES, Array, Codes
from blpmle.errors import InputError
from blpmle.inputs.formulas import rank, syntax
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.reading import limits
from blpmle.inputs.reading.table import Table


class Interaction(NamedTuple):
    characteristic: Array  # (N,)
    demographic: Array  # (agents,) or, if it differs by product, (agents, most products)


def interactions(
    demographics: dict[str, str],
    over_products: Callable[[str, str], Formula],
    agents: Table,
    choices: Codes,
    price_factor: Array | None,
    warnings: list[str],
) -> dict[tuple[str, str], Interaction]:
    """Those of each π. choices: how many products each agent has."""
    pairs: dict[tuple[str, str], Interaction] = {}
    for term, formula in demographics.items():
        written = "1" if term.strip() in ("1", INTERCEPT) else f"0 + {term}"
        left = over_products(written, "demographics").design()
        people, agent, product = _by_choice(formula, agents, choices)
        right = Formula(formula, people, "demographics", warnings).design().without(INTERCEPT)
        if not left.names or not right.names:
            raise InputError(f"`demographics` has nothing to interact in {term!r}: {formula!r}.")
        rank.refuse_collinear(left.names, left.values, f"the demographics key {term!r}")
        for name, column in left.by_name().items():
            # A demographic that moves with what the mean coefficient multiplies duplicates it.
            mean, base = "a constant", np.ones(len(agents))
            if name == PRICES and price_factor is not None and np.ptp(price_factor) > 0:
                mean, base = "1 / income", price_factor
            together = np.column_stack([base[agent], right.values])
            rank.refuse_collinear([mean, *right.names], together, f"the demographics of {name}")
            for shifter, values in right.by_name().items():
                if (name, shifter) in pairs:
                    raise InputError(f"`demographics` interacts {name} with {shifter} twice.")
                spread = np.zeros((len(agents), product.max() + 1))
                spread[agent, product] = values
                varies = (values != spread[agent, 0]).any()
                if varies and name == PRICES:
                    raise InputError(
                        f"`demographics` lets {shifter}, which differs by product, shift the price "
                        "coefficient. Markups are derived for one such coefficient a consumer."
                    )
                pairs[name, shifter] = Interaction(column, spread if varies else spread[:, 0])
    return pairs


def _by_choice(formula: str, agents: Table, choices: Codes) -> tuple[Table, Codes, Codes]:
    """A row for each agent and product, with its agent and the product's place in the market, if
    the formula has a name whose columns are numbered by that place. Otherwise, the agents."""
    terms = syntax.parse(formula, "demographics")
    names = {x.name for term in terms for x in syntax.variables(term, agents.has, formula)}
    if not (stems := sorted(x for x in names if not agents.has(x) and agents.numbered(x))):
        return agents, np.arange(len(agents)), np.zeros(len(agents), np.int64)
    limits.check_formula(
        f"the demographics formula {formula!r}", {formula: len(names)}, int(choices.sum())
    )
    agent, product = np.nonzero(np.arange(choices.max()) < choices[:, None])
    kept = sorted({at for name in names if (at := agents.find(name)) is not None})
    cells = agents.cells.iloc[:, kept].set_axis(range(len(kept)), axis="columns")
    headers = [agents.headers[at] for at in kept]
    labels = {k: agents.value_labels[at] for k, at in enumerate(kept) if at in agents.value_labels}
    table = replace(agents, cells=cells, headers=headers + stems, value_labels=labels).take(agent)
    for k, stem in enumerate(stems, len(kept)):
        found = agents.numbered(stem)[: choices.max()]
        if [number for number, _ in found] != list(range(choices.max())):
            raise InputError(
                f"To differ by product, {stem} needs one column of the agents for each product of "
                f"the largest market: {stem}0 to {stem}{choices.max() - 1}, in the rows' order."
            )
        wide = np.column_stack([agents.numbers(at, if_missing=None) for _, at in found])
        table.cells = table.cells.copy()
        table.cells[k] = wide[agent, product]
    return table, agent, product
