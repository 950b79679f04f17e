"""The formulas of a model: the regressors and effects of demand and cost, and the random terms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from blpmle import limits
from blpmle.core.layout import PRICES, Effects
from blpmle.errors import Argument, InputError, Notice
from blpmle.inputs.formulas import identification, rank
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.formulas.identification import Equation
from blpmle.inputs.products import groups
from blpmle.inputs.products.output import OutputTerm, read_output
from blpmle.inputs.products.source import Products
from blpmle.options.model import ModelOptions

# Why the cost formula and the instruments may not use the price.
_COSTS_ARE_EXOGENOUS = "Firms set prices given their costs, so cost variables must be exogenous."
_INSTRUMENTS_ARE_EXOGENOUS = "Prices respond to the shocks, and an instrument must not."


@dataclass(frozen=True)
class Equations:
    """A model's formulas, with the columns that were built from them.

    Attributes:
        demand: X in δ = X β + ξ, without the price, and demand's absorbed effects.
        cost: W in c = W γ + u, without any term in output, and the absorbed effects of costs. For
            demand alone, both are empty.
        random: the characteristics that have normal random coefficients.
        output: the cost formula's term in output, if it has one.
        has_cost: whether the model has a cost equation.
        formulas: those of "demand", "cost" and "random". One that was not given has no terms.
        instrument_formulas: any that were given for "demand" and "cost".
    """

    demand: Equation
    cost: Equation
    random: Design
    output: OutputTerm | None
    has_cost: bool
    formulas: dict[str, Formula]
    instrument_formulas: dict[str, Formula]

    @property
    def by_side(self) -> dict[str, Equation]:
        """The equations that the model has, under "demand" and "cost"."""
        if self.has_cost:
            return {"demand": self.demand, "cost": self.cost}
        return {"demand": self.demand}

    def has_cost_shifter(self) -> bool:
        """Whether some regressor or effect moves costs, and is excluded from demand."""
        return identification.has_cost_shifter(self.demand, self.cost, self.random)


def read_equations(options: ModelOptions, products: Products, warnings: list[Notice]) -> Equations:
    """Build the formulas' columns, and drop those that other columns or the effects imply.

    Args:
        options: the arguments of `Model`.
        products: the table that the formulas read.
        warnings: a list to which any warnings are added.
    """
    demand_effects, cost_effects = _read_effects(options, products, warnings)
    formulas = _read_formulas(options, products, warnings)
    output = read_output(formulas["cost"], products.sales_columns, products.shares)
    instrument_formulas = {
        side: products.formula(
            text,
            f"{side} instruments",
            warnings,
            no_price=_INSTRUMENTS_ARE_EXOGENOUS,
            allow_sales=side == "cost" and output is not None,
        )
        for side, text in options.instruments.items()
    }
    widths = [formula.width for formula in (*formulas.values(), *instrument_formulas.values())]
    limits.check_model(sum(widths), len(products.table))

    demand = formulas["demand"].design()
    cost = formulas["cost"].design()
    random = formulas["random"].design()
    # Price and output are endogenous, so their coefficients are among the nonlinear parameters.
    if output is not None:
        output_column = cost_effects.remainder(cost.by_name()[output.name][:, None])
        rank.refuse_collinear([output.name], output_column, "the cost formula")
        cost = replace(cost.without(output.name), sources=cost.sources - products.sales_columns)
    warnings += _price_term_warnings(options, has_price_term=PRICES in demand.names)
    demand = demand.without(PRICES)

    demand = rank.without_redundant_dummies(demand, "the demand formula", warnings)
    cost = rank.without_redundant_dummies(cost, "the cost formula", warnings)
    demand = groups.without_absorbed_columns(demand, demand_effects, "the demand formula", warnings)
    cost = groups.without_absorbed_columns(cost, cost_effects, "the cost formula", warnings)
    return Equations(
        demand=Equation(demand, demand_effects),
        cost=Equation(cost, cost_effects),
        random=random,
        output=output,
        has_cost=options.cost is not None,
        formulas=formulas,
        instrument_formulas=instrument_formulas,
    )


def has_log_price(formulas: Iterable[Formula]) -> bool:
    """Whether utility has the log of price, given all the formulas that make it.

    Raises:
        InputError: if one formula has the price in levels, and another has its log.
    """
    by_form = {formula.has_log_price: formula for formula in formulas if formula.price_terms}
    if len(by_form) > 1:
        raise InputError(
            f"The price is in logs in {by_form[True].subject}, but in levels in "
            f"{by_form[False].subject}. It enters utility in one way, so write it alike in both."
        )
    return True in by_form


def _read_effects(
    options: ModelOptions, products: Products, warnings: list[Notice]
) -> tuple[Effects, Effects]:
    """The effects of demand and of cost. Equal formulas give one object, which is set up once."""
    by_text = {
        text: groups.read_effects(products.table, text, warnings)
        for text in dict.fromkeys(options.absorb.values())
    }
    by_side = {side: by_text[text] for side, text in options.absorb.items()}
    return by_side.get("demand", Effects()), by_side.get("cost", Effects())


def _read_formulas(
    options: ModelOptions, products: Products, warnings: list[Notice]
) -> dict[str, Formula]:
    # Absorbed effects include a constant. The formula is given one too, so that each of its
    # categorical terms leaves out a base level.
    demand = products.formula(
        options.demand, "demand", warnings, constant="demand" in options.absorb
    )
    cost = products.formula(
        "0" if options.cost is None else options.cost,
        "cost",
        warnings,
        no_price=_COSTS_ARE_EXOGENOUS,
        allow_sales=True,
        constant="cost" in options.absorb,
    )
    random = products.formula("0" if options.random is None else options.random, "random", warnings)
    return {"demand": demand, "cost": cost, "random": random}


def _price_term_warnings(options: ModelOptions, has_price_term: bool) -> list[Notice]:
    """The price always enters utility in one way, whether or not the demand formula has it."""
    income = options.income
    if income is None and not has_price_term:
        text = (
            f"The demand formula {options.demand!r} has no price, so it was added: firms set "
            "prices, and alpha is always estimated. Write '+ prices' or '+ log(prices)' to say so."
        )
        return [Notice("price-added", text)]
    if income is not None and has_price_term:
        both_terms = Argument("demographics", {"prices": f"I(1 / {income})"})
        text = (
            f"With `income`, price enters only as -alpha * price / {income}, so the price in the "
            f"demand formula {options.demand!r} gets no coefficient of its own. Remove it or, for "
            f"both terms, replace `income` by {both_terms}."
        )
        return [Notice("price-with-income", text, [both_terms])]
    return []
