"""`specify`: tables, formulas and options in, a checked `Specification` out."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.combinations import require_compatible
from blpmle.core.layout import OUTPUT, PRICES, Array, Codes, Effects, Sample, Statement, crossed
from blpmle.draws.population import FIRST_SIZE, Population
from blpmle.errors import InputError, listing
from blpmle.inputs import pyblp, tables
from blpmle.inputs.agents import consumers
from blpmle.inputs.agents.source import read_consumers
from blpmle.inputs.formulas import identification, rank
from blpmle.inputs.formulas.design import Design, Formula
from blpmle.inputs.formulas.endogeneity import Outcomes
from blpmle.inputs.micro import check_micro
from blpmle.inputs.products import columns as product_columns
from blpmle.inputs.products import groups, instruments
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.output import read_output
from blpmle.inputs.products.ownership import implied_firms, ownership_in_columns, read_ownership
from blpmle.inputs.reading import ids, limits
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.reading.table import Table
from blpmle.inputs.specification import Specification
from blpmle.options.model import (
    Columns,
    Options,
    by_equation,
    check,
    read_absorb,
    read_columns,
    read_demographics,
)
from blpmle.parameters import arrange

_EXOGENOUS_COSTS = "Firms set prices given their costs, so cost variables must be exogenous."
_EXOGENOUS_INSTRUMENTS = "Prices respond to the shocks, and an instrument must not."


def specify(options: Options) -> Specification:
    """Checks a model against its data. Whatever cannot be used raises `InputError`."""
    columns, demographics = read_columns(options.columns), read_demographics(options.demographics)
    named = by_equation(options.instruments, "instruments")
    check(options)
    require_compatible(vars(options))
    absorb, supply = read_absorb(options), options.cost is not None
    warnings: list[str] = []

    table = tables.open_products(options, columns)
    from_file = isinstance(options.products, str | os.PathLike)
    index = pd.RangeIndex(len(table)) if from_file else table.cells.index
    markets = product_columns.read_markets(table)
    shares = product_columns.read_shares(table, markets, options.market_size, warnings)
    price = table.require("prices", "the price of each product")
    prices = product_columns.read_prices(table, price, options.log_costs, warnings)
    product_ids = product_columns.read_optional_ids(table, "product_ids", warnings)
    if product_ids is not None:
        product_columns.warn_of_repeats(markets, product_ids, warnings)
    clusters = product_columns.read_optional_ids(table, "clustering_ids", warnings)
    owners = _read_owners(table, options, markets, index, product_ids)
    firm_ids, matrices = owners or ([0] * len(table), None)
    warnings += [*ids.oddities("market_ids", markets.labels), *ids.oddities("firm_ids", firm_ids)]
    warnings += pyblp.unused_columns(table, options.nests is not None)

    if re.search(r"\bshares\b", str(options.cost)) and not table.has("shares"):
        table.cells[len(table.headers)], table.headers = shares, [*table.headers, "shares"]
    sales = {at for name in ("shares", "quantities") if (at := table.find(name)) is not None}
    if price in sales:
        raise InputError("`columns` gives the same column for the prices as for the sales.")
    by_text = {x: groups.read_effects(table, x, warnings) for x in dict.fromkeys(absorb.values())}
    effects = [by_text.get(absorb.get(side, ""), Effects()) for side in ("demand", "cost")]
    keys: dict[str, Formula] = {}

    def read(text: str, role: str, no_price: str | None = None, output: bool = False) -> Formula:
        explained: Any = {"price": price, "outcomes": () if output else sales, "no_price": no_price}
        formula = Formula(text, table, role, warnings, **explained, constant=role in absorb)
        if role == "demographics":
            keys[text] = formula
        return formula

    formulas = [
        read(options.demand, "demand"),
        read("0" if options.cost is None else options.cost, "cost", _EXOGENOUS_COSTS, True),
        read("0" if options.random is None else options.random, "random"),
    ]
    output = read_output(formulas[1], sales, shares)
    has_output = {"demand": False, "cost": output is not None}
    lists = {
        side: read(text, f"{side} instruments", _EXOGENOUS_INSTRUMENTS, has_output[side])
        for side, text in named.items()
    }
    limits.check_model(sum(f.width for f in [*formulas, *lists.values()]), len(table))
    x, w, tastes = (formula.design() for formula in formulas)
    data = {}
    if output is not None:
        rank.refuse_collinear(
            [output.name],
            effects[1].remainder(w.by_name()[output.name][:, None]),
            "the cost formula",
        )
        w = replace(w.without(output.name), sources=w.sources - sales)
        data[OUTPUT] = (f"gamma[{output.name}]",), output.sizes[:, None]
    x = _mean_utility(x, options.demand, options.income, warnings)
    x = rank.without_redundant_dummies(x, "the demand formula", warnings)
    w = rank.without_redundant_dummies(w, "the cost formula", warnings)
    x = groups.without_swallowed(x, effects[0], "the demand formula", warnings)
    w = groups.without_swallowed(w, effects[1], "the cost formula", warnings)
    buyers, shifted, matches, micro = read_consumers(
        options, table, markets, tastes, read, warnings
    )
    consumers.check_weights(buyers, shares, markets, warnings)

    price_varies = PRICES in tastes.names or any(name == PRICES for name, _ in shifted)
    found = {
        "under_two_random_terms": len(tastes.names) < 2,
        "common_price_coefficient": not price_varies,
    }
    require_compatible(vars(options) | found)

    behind: dict[str, pd.DataFrame] = {}

    def grouped(option: str) -> Codes:
        found = groups.read_ids(table, given := getattr(options, option), option, warnings)
        behind[option] = groups.as_frame(found)
        if len(found) > 1 and ":" not in given:
            names = [column.name for column in found]
            warnings.append(
                f"`{option}` makes one level, with a group for each combination of "
                f"{listing(names)}, and not a level for each column. To confirm that, write "
                f"{':'.join(names)!r}."
            )
        return crossed([column.codes for column in found])

    statement = Statement(
        vars(options) | {"log_output": output and output.logarithm},
        markets.codes,
        prices,
        tastes.by_name(),
        shifted,
        grouped,
        lambda option: [str(ids.label(x)) for x in behind[option].itertuples(index=False)],
        data | matches,
        firm := ids.encode(firm_ids)[0],
    )
    sample = Sample(
        market=markets.codes,
        firm=firm,
        survey=micro and micro[0],
        shares=shares,
        prices=prices,
        demand=x.values,
        cost=w.values,
        weights=buyers.weights,
        ownership=matrices,
        effects=(effects[0], effects[1]),
        **arrange(statement, buyers.nodes),
    )
    population = None
    if micro is not None:
        check_micro(*micro, sample)
    if buyers.source == "population":
        population = Population(sample, options.integration.size, options.integration.seed)
        sample = population.draw(FIRST_SIZE)  # these set the scale of the starts
    sides = {"demand": (x, effects[0])} | ({"cost": (w, effects[1])} if supply else {})
    identification.check_rank(sides, tastes, prices, len(sample.form.names))
    outcomes = Outcomes(markets.codes, shares, prices)
    designs = [x, w, tastes, *(key.design() for key in keys.values())]
    built = dict(zip([*formulas, *keys.values()], designs, strict=True))
    identification.refuse_outcomes(built, outcomes)
    demand_instruments, supply_instruments = (
        instruments.from_formula(lists[side], outcomes, index, has_output[side])
        if side in lists
        else instruments.from_columns(table, stem, outcomes, index, has_output[side], warnings)
        if supply or side == "demand"
        else pd.DataFrame(index=index)
        for side, stem in (("demand", "demand_instruments"), ("cost", "supply_instruments"))
    )
    likelihood_warnings = []
    if supply and not identification.has_cost_shifter(x, w, tastes, effects):
        start = "No cost variable is excluded from demand, so alpha rests on functional form and "
        if demand_instruments.empty:
            warnings.append(
                f"{start}on the assumed conduct. Add a cost shifter that buyers do not care about, "
                "if you can."
            )
        else:
            likelihood_warnings.append(
                f"{start}on the assumed conduct: the likelihood uses no instruments. If one of "
                "them shifts costs, add it to the cost formula."
            )

    series, factors = (
        options.series,
        {k: groups.effect_columns(table, x) for k, x in absorb.items()},
    )
    if used := [x for side in factors.values() for factor in side.values() for x in factor]:
        behind["absorb"] = groups.as_frame(used)
    roles = dict(zip(("demand", "cost", "random"), formulas, strict=True))
    return Specification(
        sample=sample,
        population=population,
        series=None if series is None else groups.read_groups(table, series, "series", warnings),
        time=_time(table, options.periods, columns, markets, warnings),
        demand_names=[f"beta[{name}]" for name in x.names],
        cost_names=[f"gamma[{name}]" for name in w.names],
        index=index,
        market_ids=markets.labels,
        firm_ids=firm_ids,
        product_ids=product_ids,
        clusters=None if clusters is None else ids.encode(clusters)[0],
        demand_instruments=demand_instruments,
        supply_instruments=supply_instruments,
        warnings=list(dict.fromkeys([*warnings, *table.encoding_note()])),
        demand=options.demand,
        cost=options.cost,
        random=options.random,
        demographics=demographics,
        income=options.income,
        columns=columns,
        node_source=buyers.source,
        likelihood_warnings=likelihood_warnings,
        lines=table.cells.index.to_numpy(np.int64) if from_file else None,
        line_word=table.row_word,
        owned=owners is not None,
        absorb=absorb,
        factors={
            side: {term: [x.name for x in found] for term, found in own.items()}
            for side, own in factors.items()
        },
        groups={kind: ":".join(behind.get(kind, [kind])) for kind in sample.groups},
        variables={role: formula.data for role, formula in (roles | keys).items()} | behind,
        table=table,
        headers=list(table.headers),
        decimal=table.decimal_mark(),
    )


def _time(
    table: Table, periods: Any, columns: Columns, markets: MarketIds, warnings: list[str]
) -> list[Column]:
    if periods is not None and periods != "market_ids":
        return groups.read_ids(table, periods, "periods", warnings)
    if len(names := tables.parts(table, "market_ids", columns)) > 1:
        return groups.read_ids(replace(table, aliases={}), names, "columns", [])
    ordered = table.is_ordered(table.require("market_ids", "the market of each row"))
    return [Column(names[0], markets.codes, markets.labels, ordered)]


def _read_owners(
    table: Table, options: Options, markets: MarketIds, index: pd.Index, labels: list[Label] | None
) -> tuple[list[Label], list[Array] | None] | None:
    ownership = ownership_in_columns(table) if options.ownership is None else options.ownership
    matrices = None if ownership is None else read_ownership(ownership, markets, index, labels)
    if "firm_ids" not in table.aliases and table.find("firm_ids") is None:
        if matrices is not None:
            return implied_firms(matrices, markets).tolist(), matrices
        if options.cost is None:
            return None
    purpose = "the firm that sets each price, which markups need unless `ownership` is given"
    return table.labels(table.require("firm_ids", purpose)), matrices


def _mean_utility(design: Design, demand: str, income: str | None, warnings: list[str]) -> Design:
    if income is None and PRICES not in design.names:
        warnings.append(
            f"The demand formula {demand!r} has no price, so it was added: firms set prices, and "
            "alpha is always estimated. Write '+ prices' to say so."
        )
    if income is not None and PRICES in design.names:
        warnings.append(
            f"With `income`, price enters only as -alpha * price / {income}, so the price in the "
            f"demand formula {demand!r} gets no coefficient of its own. Remove it or, for both "
            f"terms, replace `income` by demographics={{'prices': 'I(1 / {income})'}}."
        )
    return design.without(PRICES)
