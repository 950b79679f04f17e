"""Checks that the formulas' columns are exogenous, and can tell the parameters apart."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import PRICES, Array, Effects
from blpmle.errors import InputError
from blpmle.inputs.formulas import rank
from blpmle.inputs.formulas.design import INTERCEPT, SHARES_ARE_ENDOGENOUS, Design, Formula
from blpmle.inputs.formulas.endogeneity import PRICE, Outcomes

# The data need one row for each parameter, and this many more, one for each shock. With fewer, some
# combination of the two residuals can be zero in every row, and the likelihood is unbounded.
SPARE_ROWS = 2


class Equation(NamedTuple):
    """The linear part of demand or of cost: its regressors, and its absorbed effects."""

    design: Design
    effects: Effects


def check_rank(
    equations: Mapping[str, Equation], random: Design, prices: Array, nonlinear_count: int
) -> None:
    """Refuse a model that has too few rows, or columns that cannot be told apart.

    Args:
        equations: that of "demand" and, if the model has one, that of "cost".
        random: the characteristics that have random coefficients.
        prices: as they enter utility, with shape (N,).
        nonlinear_count: the number of nonlinear parameters.
    """
    cost = equations.get("cost")
    if cost is not None and not cost.design.names and not cost.effects:
        raise InputError("The cost formula has no term. Give it at least a constant, '1'.")

    regressors = len({name for design, _ in equations.values() for name in design.names})
    regressors += max(effects.count for _, effects in equations.values())
    needed = regressors + nonlinear_count + SPARE_ROWS
    if len(prices) < needed:
        raise InputError(
            f"The products have too few rows: {len(prices):,}, where {regressors:,} regressors and "
            f"{nonlinear_count} nonlinear parameters need at least {needed:,}. Add markets, or "
            "remove terms; a column of text makes a dummy for each of its values."
        )

    for role, (design, effects) in equations.items():
        if effects and not effects.remainder(prices[:, None]).any():
            raise InputError(
                "The absorbed effects swallow the price: it does not vary within their groups, so "
                "alpha cannot be estimated. Absorb less."
            )
        with_price = effects.absorb(np.column_stack([design.values, prices]))
        subject = f"the {role} formula" + (", once its effects are absorbed" if effects else "")
        rank.refuse_collinear([*design.names, PRICES], with_price, subject)
    rank.refuse_proportional(random.names, random.values, "the random formula")


def has_cost_shifter(demand: Equation, cost: Equation, random: Design) -> bool:
    """Whether some regressor or effect moves costs, and is excluded from demand."""
    if cost.effects.outside_of(demand.effects):
        return True
    if not cost.design.names or cost.design.sources <= demand.design.sources | random.sources:
        return False
    demand_regressors = demand.effects.remainder(demand.design.values)
    cost_regressors = demand.effects.remainder(cost.design.values)
    return not rank.spans(demand_regressors, cost_regressors)


def refuse_outcomes(
    designs: Mapping[Formula, Design], outcomes: Outcomes, sales: bool = True
) -> None:
    """Refuse sales or the price under another name, in a column that is read or built.

    Args:
        designs: each formula, with the columns that were built from it.
        outcomes: the model's shares and prices.
        sales: whether copies of sales are refused. Copies of the price always are.
    """
    columns: dict[str, Array] = {}
    subjects: dict[str, str] = {}
    for formula, design in designs.items():
        exempt = design.dummies | {formula.price_variable, PRICES, INTERCEPT}
        for name, column in [*formula.numbers.items(), *design.by_name().items()]:
            if name not in columns and name not in exempt:
                columns[name] = column
                subjects[name] = formula.subject

    for name, kind in outcomes.copied_by(columns).items():
        if kind == PRICE:
            raise InputError(
                f"In {subjects[name]}, {name} is the price under another name, to judge by its "
                "values, and would pass for exogenous. Remove it or, in `demand` or `random`, "
                "write plain `prices` or log(prices)."
            )
        if sales:
            raise InputError(
                f"In {subjects[name]}, {name} is sales or revenue under another name, to judge by "
                f"its values. So it depends on the shares, {SHARES_ARE_ENDOGENOUS}"
            )
