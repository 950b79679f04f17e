"""`specify` reads a model's tables and formulas, checks them, and returns a `Specification`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from blpmle.combinations import require_compatible
from blpmle.core.layout import ALPHA, OUTPUT, PRICES, Sample, Statement
from blpmle.draws.population import FIRST_SIZE, Population
from blpmle.errors import Notice
from blpmle.inputs import tables
from blpmle.inputs.agents import demographics
from blpmle.inputs.agents.source import ConsumerData, read_consumers
from blpmle.inputs.equations import Equations, has_log_price, read_equations
from blpmle.inputs.formulas import identification
from blpmle.inputs.formulas.endogeneity import Outcomes
from blpmle.inputs.micro.checks import check_micro
from blpmle.inputs.products import groups, instruments
from blpmle.inputs.products.source import Products, read_products
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.specification import Specification
from blpmle.integration import Importance
from blpmle.options.model import ModelOptions
from blpmle.parameters import arrange


def specify(options: ModelOptions) -> Specification:
    """Check a model against its data.

    Args:
        options: the arguments of `Model`.

    Returns:
        The model's data as arrays, with the names, ids and warnings that its fits report.

    Raises:
        InputError: if a table, a formula or a combination of options cannot be used.
    """
    # Whether price is in logs is not known yet, so it is allowed for here and checked below.
    require_compatible(vars(options) | {"log_price": options.expenditure})
    demographics.refuse_constants(options.demographics)
    warnings: list[Notice] = []

    products = read_products(options, warnings)
    equations = read_equations(options, products, warnings)
    consumers = read_consumers(options, products, equations.random, warnings)
    formulas = equations.formulas | consumers.characteristic_formulas
    features = _features_of_formulas(equations, consumers)
    features["log_price"] = has_log_price(formulas.values())
    stated = vars(options) | features
    require_compatible(stated)

    group_columns = groups.GroupColumns(products.table, vars(options), warnings)
    sample = _build_sample(stated, products, equations, consumers, group_columns)
    if consumers.micro is not None:
        warnings += check_micro(consumers.micro, sample)
    population = None
    if isinstance(options.integration, Importance) and consumers.nodes.source == "population":
        population = Population(sample, options.integration.size, options.integration.seed)
        # A fit draws again. These first draws only set the scale of its starting values.
        sample = population.draw(FIRST_SIZE)

    outcomes = Outcomes(products.markets.codes, products.shares, products.prices)
    _check_identification(products, equations, consumers, sample, outcomes)
    excluded = _read_instruments(products, equations, outcomes, warnings)
    likelihood_warnings: list[Notice] = []
    if equations.has_cost and not equations.has_cost_shifter():
        # With instruments of the user's own, only the likelihood rests on functional form.
        has_instruments = not excluded["demand"].empty
        concerned = likelihood_warnings if has_instruments else warnings
        concerned.append(_no_cost_shifter(has_instruments))

    table = products.table
    factors = {side: groups.effect_columns(table, text) for side, text in options.absorb.items()}
    variables = {role: formula.data for role, formula in formulas.items()}
    variables |= group_columns.frames | _effect_variables(factors)
    series = None
    if options.series is not None:
        series = groups.read_groups(table, options.series, "series", warnings)
    time = _read_time(options, products, warnings)
    warnings += table.encoding_note()

    return Specification(
        sample=sample,
        demand_names=[f"beta[{name}]" for name in equations.demand.design.names],
        cost_names=[f"gamma[{name}]" for name in equations.cost.design.names],
        index=products.index,
        market_ids=products.markets.labels,
        firm_ids=products.owners.firm_ids,
        product_ids=products.product_ids,
        clusters=products.clusters,
        demand_instruments=excluded["demand"],
        supply_instruments=excluded["cost"],
        warnings=list(dict.fromkeys(warnings)),
        demand=options.demand,
        cost=options.cost,
        random=options.random,
        demographics=options.demographics,
        income=options.income,
        columns=options.columns,
        node_source=consumers.nodes.source,
        options=options.without_data(),
        likelihood_warnings=likelihood_warnings,
        lines=products.lines,
        line_word=table.row_word,
        owned=products.owners.are_known,
        absorb=options.absorb,
        groups={kind: group_columns.name_of(kind) for kind in sample.groups},
        factors={side: _column_names(own) for side, own in factors.items()},
        series=series,
        time=time,
        variables=variables,
        population=population,
        table=table,
        headers=list(table.headers),
        decimal=table.decimal_mark(),
        market_sizes=None if products.market_sizes is None else products.market_sizes.tolist(),
    )


def _features_of_formulas(equations: Equations, consumers: ConsumerData) -> dict[str, bool]:
    """What the formulas show of a model, by the names in `blpmle.combinations`."""
    micro = consumers.micro
    shifted = [characteristic for characteristic, _ in consumers.interactions]
    return {
        "output": equations.output is not None,
        "log_output": equations.output is not None and equations.output.is_log,
        "first_choice_survey": micro is not None and not micro.has_second_choices,
        "under_two_random_terms": len(equations.random.names) < 2,
        "common_price_coefficient": PRICES not in [*equations.random.names, *shifted],
    }


def _build_sample(
    stated: Mapping[str, Any],
    products: Products,
    equations: Equations,
    consumers: ConsumerData,
    group_columns: groups.GroupColumns,
) -> Sample:
    """The arrays that the estimators read. Each block of parameters declares its own part.

    `stated` has the arguments of `Model`, and the features that the formulas show.
    """
    firm_codes, _ = ids.encode(products.owners.firm_ids)
    output = equations.output
    block_data = dict(consumers.block_data)
    if output is not None:
        block_data[OUTPUT] = (f"gamma[{output.name}]",), output.market_sizes[:, None]
    statement = Statement(
        options=stated,
        market=products.markets.codes,
        prices=products.prices,
        random=equations.random.by_name(),
        shifted=consumers.interactions,
        groups=group_columns.codes,
        labels=group_columns.labels,
        data=block_data,
        firm=firm_codes,
    )
    return Sample(
        market=products.markets.codes,
        firm=firm_codes,
        shares=products.shares,
        prices=products.prices,
        demand=equations.demand.design.values,
        cost=equations.cost.design.values,
        weights=consumers.nodes.weights,
        ownership=products.owners.matrices,
        effects=(equations.demand.effects, equations.cost.effects),
        survey=None if consumers.micro is None else consumers.micro.survey,
        **arrange(statement, consumers.nodes.values),
    )


def _check_identification(
    products: Products,
    equations: Equations,
    consumers: ConsumerData,
    sample: Sample,
    outcomes: Outcomes,
) -> None:
    """Refuse collinear columns, and regressors that are the shares or the price in disguise."""
    nonlinear_count = len(sample.form.names)
    prices = sample.characteristics[:, ALPHA]
    identification.check_rank(equations.by_side, equations.random, prices, nonlinear_count)
    designs = {
        equations.formulas["demand"]: equations.demand.design,
        equations.formulas["cost"]: equations.cost.design,
        equations.formulas["random"]: equations.random,
    }
    for formula in consumers.characteristic_formulas.values():
        designs[formula] = formula.design()
    identification.refuse_outcomes(designs, outcomes)


def _read_instruments(
    products: Products, equations: Equations, outcomes: Outcomes, warnings: list[Notice]
) -> dict[str, pd.DataFrame]:
    """The excluded instruments of "demand" and of "cost". Either may have no columns."""
    found = {}
    for side, stem in (("demand", "demand_instruments"), ("cost", "supply_instruments")):
        allow_sales = side == "cost" and equations.output is not None
        if side in equations.instrument_formulas:
            formula = equations.instrument_formulas[side]
            columns = instruments.from_formula(formula, outcomes, allow_sales)
        elif side in equations.by_side:
            columns = instruments.from_columns(
                products.table, stem, outcomes, allow_sales, warnings
            )
        else:
            columns = {}
        found[side] = pd.DataFrame(columns, index=products.index)
    return found


def _no_cost_shifter(has_instruments: bool) -> Notice:
    problem = (
        "No cost variable is excluded from demand, so alpha rests on functional form and on the "
        "assumed conduct"
    )
    if has_instruments:
        text = (
            f"{problem}: the likelihood uses no instruments. If one of them shifts costs, add it "
            "to the cost formula."
        )
    else:
        text = f"{problem}. Add a cost shifter that buyers do not care about, if you can."
    return Notice("no-cost-shifter", text)


def _effect_variables(
    factors: Mapping[str, Mapping[str, list[Column]]],
) -> dict[str, pd.DataFrame]:
    """The columns behind the effects of both equations, under "absorb", if there are any."""
    used = [column for own in factors.values() for factor in own.values() for column in factor]
    return {"absorb": groups.as_frame(used)} if used else {}


def _column_names(factors: Mapping[str, list[Column]]) -> dict[str, list[str]]:
    return {term: [column.name for column in columns] for term, columns in factors.items()}


def _read_time(options: ModelOptions, products: Products, warnings: list[Notice]) -> list[Column]:
    """The columns that say when a row is: the `periods`, or else those that make the market ids."""
    table = products.table
    if options.periods is not None and options.periods != "market_ids":
        return groups.read_ids(table, options.periods, "periods", warnings)
    names = tables.source_columns(table, "market_ids", options.columns)
    if len(names) > 1:
        return groups.read_ids(replace(table, aliases={}), names, "columns", [])
    is_ordered = table.is_ordered(table.require("market_ids", "the market of each row"))
    return [Column(names[0], products.markets.codes, products.markets.labels, is_ordered)]
