"""The interactions of characteristics with the agents' demographics."""

from collections.abc import Callable

import numpy as np

from blpmle.core.layout.sample import Array
from blpmle.errors import InputError
from blpmle.inputs.building import rank
from blpmle.inputs.building.formulas import INTERCEPT, PRICES, Design, Formula
from blpmle.inputs.reading.table import Table


def interactions(
    demographics: dict[str, str],
    over_products: Callable[[str, str], Formula],
    agents: Table,
    price_factor: Array | None,
    products: int,
    warnings: list[str],
) -> tuple[Design, Design]:
    """For each π, its characteristic over the products and its demographic over the agents."""
    pairs: dict[tuple[str, str], tuple[Array, Array]] = {}
    for term, formula in demographics.items():
        written = "1" if term.strip() in ("1", INTERCEPT) else f"0 + {term}"
        left = over_products(written, "demographics").design()
        right = Formula(formula, agents, "demographics", warnings).design().without(INTERCEPT)
        if not left.names or not right.names:
            raise InputError(f"`demographics` has nothing to interact in {term!r}: {formula!r}.")
        rank.refuse_collinear(left.names, left.values, f"the demographics key {term!r}")
        for name, column in zip(left.names, left.values.T, strict=True):
            # A demographic that moves with what the mean coefficient multiplies duplicates it.
            mean, base = "a constant", np.ones(len(agents))
            if name == PRICES and price_factor is not None and np.ptp(price_factor) > 0:
                mean, base = "1 / income", price_factor
            together = np.column_stack([base, right.values])
            rank.refuse_collinear([mean, *right.names], together, f"the demographics of {name}")
            for shifter, values in zip(right.names, right.values.T, strict=True):
                if (name, shifter) in pairs:
                    raise InputError(f"`demographics` interacts {name} with {shifter} twice.")
                pairs[name, shifter] = column, values

    def side(which: int, rows: int) -> Design:
        values = np.array([pair[which] for pair in pairs.values()]).reshape(len(pairs), rows)
        return Design([names[which] for names in pairs], values.T)

    return side(0, products), side(1, len(agents))
