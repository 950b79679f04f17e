"""Other ways to state an `Economy`'s model. None of them may change what a fit finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from economies import KAPPA


def as_csv(economy, folder):
    paths = {name: folder / f"{name}.csv" for name in economy.tables}
    for name, table in economy.tables.items():
        table.to_csv(paths[name], index=False)
    return economy.with_tables(**paths)


def as_arrow(economy):
    tables = economy.tables.items()
    return economy.with_tables(**{name: pa.Table.from_pandas(table) for name, table in tables})


def as_polars(economy):
    tables = economy.tables.items()
    return economy.with_tables(**{name: pl.from_pandas(table) for name, table in tables})


def with_ids_from_zero(economy):
    columns = "market_ids", "firm_ids", "product_ids", "segment", "origin"
    return _relabelled(economy, dict.fromkeys(columns, lambda number: number - 1))


def with_ids_as_text(economy):
    """The names sort in another order than the numbers did. The markets become months."""

    def month(number):
        return (pd.Timestamp("2019-06-01") + pd.DateOffset(months=number)).strftime("%b %Y")

    def letter(number):
        return f"type {chr(ord('z') - number)}"

    labels = dict.fromkeys(["firm_ids", "product_ids", "segment", "origin"], letter)
    return _relabelled(economy, labels | {"market_ids": month})


def _relabelled(economy, labels):
    tables = {
        name: table.assign(**{x: table[x].map(label) for x, label in labels.items() if x in table})
        for name, table in economy.tables.items()
    }
    new_names = {f"rho[{nest}]": f"rho[{labels['segment'](nest)}]" for nest in (1, 2)}
    renamed = {new: old for old, new in new_names.items()}
    return replace(economy, tables=tables, start=economy.start.rename(new_names), renamed=renamed)


def with_rows_permuted(economy, seed):
    """The agents' distances follow the products' places in their markets, so they move too."""
    products = economy.tables["products"]
    order = np.random.default_rng(seed).permutation(len(products))
    tables = {
        name: table.sample(frac=1, random_state=seed) for name, table in economy.tables.items()
    }
    tables["products"] = products.iloc[order]
    if "agents" in tables:
        agents = tables["agents"] = tables["agents"].copy()
        old_places = products.groupby("market_ids").cumcount().iloc[order]
        for market, places in old_places.groupby(products["market_ids"]):
            rows = agents["market_ids"] == market
            distances = agents.loc[rows, [f"distance{place}" for place in places]].to_numpy()
            agents.loc[rows, [f"distance{place}" for place in range(len(places))]] = distances
    return replace(economy, tables=tables, rows=economy.rows[order])


def with_prices_times(economy, unit):
    products = economy.tables["products"]
    restated = economy.with_tables(products=products.assign(prices=unit * products["prices"]))
    restated = replace(restated, price_unit=unit)
    return replace(restated, start=economy.start * _scales(restated, economy.start.index))


def with_dummies(economy):
    """The absorbed effects become terms of both formulas."""
    term = f" + C({economy.options['absorb']})"
    formulas = {side: economy.options[side] + term for side in ("demand", "cost")}
    return replace(economy, options=economy.options | formulas | {"absorb": None})


def with_one_gmm_step(economy):
    one_step = economy.fit_options["gmm"] | {"steps": 1, "optimal_instruments": False}
    return replace(economy, fit_options=economy.fit_options | {"gmm": one_step})


def with_kappa_fixed(economy):
    fixed = {"fixed": {"kappa": KAPPA}}
    fit_options = {estimator: own | fixed for estimator, own in economy.fit_options.items()}
    return replace(economy, fit_options=fit_options)


def with_ownership_matrix(economy):
    """The cartel's weights on one another's profits are given, in place of `conduct`."""
    matrices = {}
    for market, rows in economy.tables["products"].groupby("market_ids"):
        firms, cartel = rows["firm_ids"].to_numpy(), rows["cartel"].to_numpy()
        matrices[market] = np.where(firms[:, None] == firms, 1, KAPPA * np.outer(cartel, cartel))
    options = economy.options | {"conduct": False, "ownership": matrices}
    return replace(economy, options=options, start=economy.start.drop("kappa"))


class Findings(NamedTuple):
    estimates: pd.Series
    std_errors: pd.Series
    elasticities: np.ndarray


def findings(economy, fit):
    """A fit's estimates, standard errors and own elasticities, in the first statement's terms."""
    estimates, std_errors = fit.estimates, fit.std_errors
    if economy.options.get("log_costs") and "gamma[Intercept]" in estimates:
        estimates["gamma[Intercept]"] -= np.log(economy.price_unit)
    scales = _scales(economy, estimates.index)
    return Findings(
        (estimates / scales).rename(economy.renamed),
        (std_errors / scales).rename(economy.renamed),
        fit.own_elasticities().to_numpy()[np.argsort(economy.rows)],
    )


def _scales(economy, names):
    """The factor by which the unit of prices multiplies each parameter."""
    scales = pd.Series(1.0, names)
    scales["alpha"] = 1 / economy.price_unit
    if not economy.options.get("lognormal_price"):
        scales[names.str.match(r"(sigma|pi)\[prices")] = 1 / economy.price_unit
    if not economy.options.get("log_costs"):
        scales[names.str.startswith("gamma")] = economy.price_unit
    return scales
