"""`specify`: tables, formulas and options in, a checked `Specification` out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.sample import Array, Form, Sample
from blpmle.errors import InputError
from blpmle.inputs import consumers, files, formulas, ids, rank
from blpmle.inputs import products as product_columns
from blpmle.inputs.files import Source
from blpmle.inputs.formulas import INTERCEPT, PRICES, Design
from blpmle.inputs.ids import Label
from blpmle.inputs.messages import did_you_mean
from blpmle.inputs.ownership import implied_firms, ownership_in_columns, read_ownership
from blpmle.inputs.products import Markets
from blpmle.inputs.specification import Specification
from blpmle.inputs.table import Table
from blpmle.integration import Rule

PRODUCT_COLUMNS = (
    "market_ids",
    "firm_ids",
    "shares",
    "prices",
    "quantities",
    "clustering_ids",
    "product_ids",
)
AGENT_COLUMNS = ("market_ids", "weights")

Sheet = str | int | None


def specify(
    products: Source,
    demand: str,
    cost: str,
    random: str | None = None,
    agents: Source | None = None,
    *,
    log_costs: bool = False,
    income: str | None = None,
    demographics: Mapping[str, str] | None = None,
    lognormal_price: bool = False,
    ownership: Any = None,
    columns: Mapping[str, str] | None = None,
    market_size: str | float | None = None,
    integration: Rule | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Sheet | Mapping[str, Sheet] = None,
) -> Specification:
    """Check a model against its data. Whatever cannot be used raises `InputError`.

    Args:
        products: a DataFrame, or a CSV, TSV, Stata, Excel or Parquet file, with one row for
            each product in each market.
        demand: the formula for mean utility. The price enters whether or not it is named.
        cost: the formula for marginal cost, or for its log with `log_costs`.
        random: the formula for the characteristics with normal random coefficients. Like the
            others, it includes a constant unless it starts with "0 +".
        agents: a DataFrame or file with `market_ids`, and any of `weights`, demographics and
            `nodes0`, `nodes1`, …, which follow the terms of `random` as they are written.
        income: a column of the agents. Price then enters as −α × price / income.
        demographics: for each characteristic, a formula over the agents' columns that shifts
            its coefficient, as in {"prices": "log(income)", "1": "age + kids"}.
        lognormal_price: the σ and π on price act on the log of its coefficient.
        ownership: a (J, J) matrix for each market id, or PyBLP's stacked array.
        columns: the user's names for our columns, as in {"market_ids": "year"}.
        market_size: a number or a column that turns a `quantities` column into shares.
        integration: a `Rule`, or a number of Gauss-Hermite points for each dimension.
        encoding, decimal: a text file's encoding and its decimal mark, where they are ambiguous.
        sheet: the products' sheet, by name or counted from 0; or one for each table, as in
            {"products": "cars", "agents": "people"}.

    A formula is code: it is evaluated as Python, so take formulas only from those you trust.
    """
    aliases, demographics = _text_mapping(columns, "columns"), _interactions(demographics)
    _check_options(aliases, income, demographics, agents, decimal, sheet)
    warnings: list[str] = []

    def load(source: Source, title: str, ours: tuple[str, ...]) -> Table:
        expected = [*ours, *(aliases[name] for name in ours if name in aliases)]
        sheets = sheet if isinstance(sheet, Mapping) else {"products": sheet}
        table = files.load(source, title, expected, encoding, sheets.get(title))
        if not len(table):
            raise InputError(f"The {title} have no rows.")
        table.decimal = decimal
        table.aliases = {name: aliases[name] for name in ours if name in aliases}
        return table

    table = load(products, "products", PRODUCT_COLUMNS)
    index = products.index if isinstance(products, pd.DataFrame) else pd.RangeIndex(len(table))
    markets = product_columns.read_markets(table)
    shares = product_columns.read_shares(table, markets, market_size, warnings)
    price = table.require("prices", "the price of each product")
    prices = product_columns.read_prices(table, price, log_costs, warnings)
    product_ids = product_columns.read_optional_ids(table, "product_ids", warnings)
    if product_ids is not None:
        product_columns.warn_of_repeats(markets, product_ids, warnings)
    clusters = product_columns.read_optional_ids(table, "clustering_ids", warnings)
    firm_ids, matrices = _read_owners(table, ownership, markets, index, product_ids)
    product_columns.warn_of_odd_ids("market_ids", markets.labels, warnings)
    product_columns.warn_of_odd_ids("firm_ids", firm_ids, warnings)
    if table.find("nesting_ids") is not None:
        warnings.append("The nesting_ids are not used: there is no nested logit here.")

    outcomes = {at for name in ("shares", "quantities") if (at := table.find(name)) is not None}
    if price in outcomes:
        raise InputError("`columns` gives the same column for the prices as for the sales.")
    evaluate = partial(formulas.evaluate, table=table, price=price, outcomes=outcomes)
    x = _mean_utility(evaluate(demand, role="demand"), demand, income, warnings)
    w = evaluate(cost, role="cost", price_allowed=False)
    tastes = evaluate("0" if random is None else random, role="random")
    sigmas = len(tastes.names)

    shifted = Design([], np.zeros((len(table), 0)))
    pi_names: list[str] = []
    if agents is not None and (sigmas or income is not None or demographics):
        people = load(agents, "agents", AGENT_COLUMNS)
        _fall_back_to_our_market_ids(people)
        people, rows = consumers.select_agents(people, markets, warnings)
        factor = consumers.price_factor(people, income)
        if income is None and not demographics and not people.numbered("nodes"):
            people.unknown("nodes0", "the first term of `random` needs")
        shifted, shifters = _demographics(
            demographics, evaluate, people, None if lognormal_price else factor, len(table)
        )
        pi_names = [f"pi[{a}, {b}]" for a, b in zip(shifted.names, shifters.names, strict=True)]
        observed = np.column_stack([factor, shifters.values])
        buyers = consumers.from_agents(
            people, rows, observed, sigmas, integration, markets, warnings
        )
    else:
        if agents is not None:
            warnings.append(
                "The agents are not used: the model has no `random`, `income` or `demographics`."
            )
        buyers = consumers.from_rule(integration, sigmas, markets)
    consumers.check_weights(buyers, shares, markets, warnings)

    on_price = (True, *(name == PRICES for name in [*tastes.names, *shifted.names]))
    if lognormal_price and not any(on_price[1:]):
        raise InputError(
            "`lognormal_price` needs a price coefficient that varies. Add prices to the `random` "
            "formula or to `demographics`."
        )
    _check_identification(x, w, tastes, prices, len(on_price), warnings)

    return Specification(
        sample=Sample(
            form=Form(on_price, sigmas, bool(lognormal_price), bool(log_costs)),
            market=markets.codes,
            firm=ids.encode(firm_ids)[0],
            shares=shares,
            prices=prices,
            demand=x.values,
            cost=w.values,
            characteristics=np.column_stack([prices, tastes.values, shifted.values]),
            nodes=buyers.nodes,
            weights=buyers.weights,
            ownership=matrices,
        ),
        nonlinear_names=["alpha", *(f"sigma[{name}]" for name in tastes.names), *pi_names],
        demand_names=[f"beta[{name}]" for name in x.names],
        cost_names=[f"gamma[{name}]" for name in w.names],
        index=index,
        market_ids=markets.labels,
        firm_ids=firm_ids,
        product_ids=product_ids,
        clusters=None if clusters is None else ids.encode(clusters)[0],
        demand_instruments=product_columns.read_instruments(
            table, "demand_instruments", index, warnings
        ),
        supply_instruments=product_columns.read_instruments(
            table, "supply_instruments", index, warnings
        ),
        warnings=warnings,
        demand=demand,
        cost=cost,
        random=random,
        demographics=demographics,
        income=income,
        log_costs=bool(log_costs),
        lognormal_price=bool(lognormal_price),
        market_size=market_size if isinstance(market_size, str | None) else float(market_size),
        columns=aliases,
        node_source=buyers.source,
    )


def _text_mapping(mapping: Mapping[str, str] | None, option: str) -> dict[str, str]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"`{option}` must be a dictionary, not {mapping!r}.")
    return {str(key): str(value) for key, value in (mapping or {}).items()}


def _interactions(demographics: Mapping[str, str] | None) -> dict[str, str]:
    interactions = _text_mapping(demographics, "demographics")
    for formula in interactions.values():
        if formulas.writes_intercept(formula, "demographics"):
            raise InputError(
                f"The demographics formula {formula!r} has a constant, which is the mean "
                "coefficient and belongs in `demand`. Remove the 1."
            )
    return interactions


def _check_options(
    aliases: dict[str, str],
    income: str | None,
    demographics: dict[str, str],
    agents: Source | None,
    decimal: str | None,
    sheet: Sheet | Mapping[str, Sheet],
) -> None:
    ours = list(dict.fromkeys(PRODUCT_COLUMNS + AGENT_COLUMNS))
    for name, theirs in aliases.items():
        if name not in ours:
            swapped = f" Did you mean {{{theirs!r}: {name!r}}}?" if theirs in ours else ""
            raise InputError(
                f"`columns` maps our names to yours, and {name!r} is not one of ours: "
                f"{', '.join(ours)}.{swapped or did_you_mean(name, ours)}"
            )
    if not isinstance(income, str | None):
        raise InputError("`income` must be the name of a column of the agents.")
    if agents is None and (income is not None or demographics):
        option = "demographics" if income is None else "income"
        raise InputError(f"`{option}` refers to columns of the agents, so `agents` is needed.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if isinstance(sheet, Mapping) and not set(sheet) <= {"products", "agents"}:
        raise InputError("As a dictionary, `sheet` takes the keys 'products' and 'agents'.")


def _fall_back_to_our_market_ids(agents: Table) -> None:
    """One `columns` serves both tables, but agents often come from PyBLP under its names."""
    if agents.find("market_ids") is None:
        agents.aliases = {k: v for k, v in agents.aliases.items() if k != "market_ids"}


def _read_owners(
    table: Table,
    ownership: Any,
    markets: Markets,
    index: pd.Index,
    product_ids: list[Label] | None,
) -> tuple[list[Label], list[Array] | None]:
    if ownership is None:
        ownership = ownership_in_columns(table)
    matrices = None if ownership is None else read_ownership(ownership, markets, index, product_ids)
    if matrices is not None and "firm_ids" not in table.aliases and table.find("firm_ids") is None:
        return implied_firms(matrices, markets).tolist(), matrices
    purpose = "the firm that sets each price, which markups need unless `ownership` is given"
    return table.labels(table.require("firm_ids", purpose)), matrices


def _mean_utility(design: Design, demand: str, income: str | None, warnings: list[str]) -> Design:
    if income is None and PRICES not in design.names:
        warnings.append(
            f"The demand formula {demand!r} has no price, so it was added: firms set prices, and "
            "alpha is always estimated. Write '+ prices' to say so."
        )
    return design.without(PRICES)


def _demographics(
    demographics: dict[str, str],
    evaluate: Callable[..., Design],
    agents: Table,
    price_factor: Array | None,
    products: int,
) -> tuple[Design, Design]:
    """For each π, its characteristic over the products and its demographic over the agents."""
    pairs: dict[tuple[str, str], tuple[Array, Array]] = {}
    for term, formula in demographics.items():
        written = "1" if term.strip() in ("1", INTERCEPT) else f"0 + {term}"
        left = evaluate(written, role="demographics")
        right = formulas.evaluate(formula, agents, "demographics").without(INTERCEPT)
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


def _check_identification(
    x: Design, w: Design, tastes: Design, prices: Array, nonlinear: int, warnings: list[str]
) -> None:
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
    if w.sources <= x.sources | tastes.sources or rank.spans(x.values, w.values):
        warnings.append(
            "No cost variable is excluded from demand, so alpha rests on functional form and on "
            "the assumed conduct. Add a cost shifter that buyers do not care about, if you can."
        )
