"""The interactions of characteristics with the agents' demographics."""

from collections.abc import Callable

import numpy as np

from blpmle.core.layout import PRICES, Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.reading.table import Table


def interactions(
    demographics: dict[str, str],
    over_products: Callable[[str, str], Formula],
    agents: Table,
    price_factor: Array | None,
    warnings: list[str],
) -> dict[tuple[str, str], tuple[Array, Array]]:
    """For each π, its characteristic over the products and its demographic over the agents."""
    pairs: dict[tuple[str, str], tuple[Array, Array]] = {}
    for term, formula in demographics.items():
        written = "1" if term.strip() in ("1", INTERCEPT) else f"0 + {term}"
        left = over_products(written, "demographics").design()
        right = Formula(formula, agents, "demographics", warnings).design().without(INTERCEPT)
        if not left.names or not right.names:
            raise InputError(f"`demographics` has nothing to interact in {term!r}: {formula!r}.")
        rank.refuse_collinear(left.names, left.values, f"the demographics key {term!r}")
        for name, column in left.by_name().items():
            # A demographic that moves with what the mean coefficient multiplies duplicates it.
            mean, base = "a constant", np.ones(len(agents))
            if name == PRICES and price_factor is not None and np.ptp(price_factor) > 0:
                mean, base = "1 / income", price_factor
            together = np.column_stack([base, right.values])
            rank.refuse_collinear([mean, *right.names], together, f"the demographics of {name}")
            for shifter, values in right.by_name().items():
                if (name, shifter) in pairs:
                    raise InputError(f"`demographics` interacts {name} with {shifter} twice.")
                pairs[name, shifter] = column, values
    return pairs
