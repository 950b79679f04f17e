"""Checks that the formulas' columns are exogenous, and can tell the parameters apart."""

from collections.abc import Mapping

import numpy as np

from blpmle.core.layout.sample import Array
from blpmle.errors import InputError
from blpmle.inputs.building import rank
from blpmle.inputs.building.disguises import SALES, Outcomes
from blpmle.inputs.building.formulas import ENDOGENOUS, INTERCEPT, PRICES, Design, Formula


def check_rank(x: Design, w: Design, tastes: Design, prices: Array, nonlinear: int) -> None:
    for role, design in (("demand", x), ("cost", w)):
        if not design.names:
            raise InputError(
                f"The {role} formula has no exogenous term. Give it at least a constant, '1'."
            )
    # With fewer rows some mix of the two residuals can be zero, and the likelihood is unbounded.
    regressors = len({*x.names, *w.names})
    if len(prices) < (needed := regressors + nonlinear + 2):
        raise InputError(
            f"The products have too few rows: {len(prices):,}, where {regressors:,} regressors and "
            f"{nonlinear} nonlinear parameters need at least {needed:,}. Add markets, or remove "
            "terms; a column of text makes a dummy for each of its values."
        )
    for role, design in (("demand", x), ("cost", w)):
        with_price = np.column_stack([design.values, prices])
        rank.refuse_collinear([*design.names, PRICES], with_price, f"the {role} formula")
    rank.refuse_proportional(tastes.names, tastes.values, "the random formula")


def has_cost_shifter(x: Design, w: Design, tastes: Design) -> bool:
    return not (w.sources <= x.sources | tastes.sources or rank.spans(x.values, w.values))


def refuse_outcomes(designs: Mapping[Formula, Design], outcomes: Outcomes) -> None:
    """Refuses sales or the price under another name, in a column that is read or built."""
    columns, users = {}, {}
    for formula, design in designs.items():
        prices = {term.factors[0].expr for term in formula.price_terms} | {PRICES, INTERCEPT}
        read = {n: c.to_numpy() for n, c in formula.data.items() if c.dtype.kind == "f"}
        for name, column in [*read.items(), *zip(design.names, design.values.T, strict=True)]:
            if name not in columns and name not in prices and name not in design.dummies:
                columns[name], users[name] = column, formula
    for name, kind in outcomes.copied_by(columns).items():
        if kind == SALES:
            raise InputError(
                f"In {users[name].subject}, {name} is sales or revenue under another name, to "
                f"judge by its values. So it depends on the shares, {ENDOGENOUS}"
            )
        raise InputError(
            f"In {users[name].subject}, {name} is the price under another name, to judge by its "
            "values, and would pass for exogenous. Remove it or, in `demand` or `random`, write "
            "plain `prices`."
        )
