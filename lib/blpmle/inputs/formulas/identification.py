"""Checks that the formulas' columns are exogenous, and can tell the parameters apart."""

from collections.abc import Mapping, Sequence

import numpy as np

from blpmle.core.layout import PRICES, Array, Effects
from blpmle.errors import InputError
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import ENDOGENOUS, INTERCEPT, Design, Formula
from blpmle.inputs.formulas.endogeneity import SALES, Outcomes
from blpmle.inputs.products.groups import check_prices_vary


def check_rank(
    sides: Mapping[str, tuple[Design, Effects]], tastes: Design, prices: Array, nonlinear: int
) -> None:
    """sides: each equation's regressors and effects."""
    for role, (design, effects) in sides.items():
        if role == "cost" and not design.names and not effects:
            raise InputError("The cost formula has no term. Give it at least a constant, '1'.")
    # With fewer rows some mix of the two residuals can be zero, and the likelihood is unbounded.
    regressors = len({name for design, _ in sides.values() for name in design.names})
    regressors += max(effects.count for _, effects in sides.values())
    if len(prices) < (needed := regressors + nonlinear + 2):
        raise InputError(
            f"The products have too few rows: {len(prices):,}, where {regressors:,} regressors and "
            f"{nonlinear} nonlinear parameters need at least {needed:,}. Add markets, or remove "
            "terms; a column of text makes a dummy for each of its values."
        )
    for role, (design, effects) in sides.items():
        check_prices_vary(prices, effects)
        with_price = effects.absorb(np.column_stack([design.values, prices]))
        subject = f"the {role} formula" + (", once its effects are absorbed" if effects else "")
        rank.refuse_collinear([*design.names, PRICES], with_price, subject)
    rank.refuse_proportional(tastes.names, tastes.values, "the random formula")


def has_cost_shifter(x: Design, w: Design, tastes: Design, effects: Sequence[Effects]) -> bool:
    if effects[1].outside_of(effects[0]):
        return True
    if not w.names or w.sources <= x.sources | tastes.sources:
        return False
    return not rank.spans(*(effects[0].remainder(design.values) for design in (x, w)))


def refuse_outcomes(
    designs: Mapping[Formula, Design], outcomes: Outcomes, sales: bool = True
) -> None:
    """Refuses sales or the price under another name, in a column that is read or built."""
    columns, users = {}, {}
    for formula, design in designs.items():
        prices = {term.factors[0].expr for term in formula.price_terms} | {PRICES, INTERCEPT}
        for name, column in [*formula.numbers.items(), *design.by_name().items()]:
            if name not in columns and name not in prices and name not in design.dummies:
                columns[name], users[name] = column, formula
    for name, kind in outcomes.copied_by(columns).items():
        if kind == SALES and not sales:
            continue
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
