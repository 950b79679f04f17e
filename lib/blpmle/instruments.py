"""Instruments for GMM, built from the products' characteristics."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from blpmle.arguments import choice
from blpmle.caller import entry
from blpmle.core.estimators import instruments
from blpmle.core.layout import Codes
from blpmle.errors import InputError, Notice, warn
from blpmle.inputs import tables
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.products.columns import read_markets
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.records import is_table
from blpmle.inputs.reading.table import Table
from blpmle.options.model import PRODUCT_COLUMNS, read_columns

__all__ = ["differentiation"]


@entry
def differentiation(
    products: files.Source,
    formula: str,
    version: Literal["local", "quadratic"] = "local",
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
) -> pd.DataFrame:
    """Gandhi and Houde's (2019) differentiation instruments.

    For a characteristic x, let d_jk = x_k − x_j. Product j's instruments sum a function of d_jk
    over the other products k of its market, once over its own firm's and once over its rivals'.

    Args:
        products: a table or file with `market_ids` and `firm_ids`.
        formula: exogenous characteristics. For the price, use a prediction of it.
        version: "local" counts the products for which `|d_jk|` is under the standard deviation of
            all such differences. "quadratic" sums the squares of d_jk.
        columns: your names for our columns, as for `Model`.

    Returns:
        A row for each product, with a column `own_x` for each term x, and then each `rival_x`.
    """
    table = files.load(products, "products", PRODUCT_COLUMNS)
    tables.rename(table, PRODUCT_COLUMNS, read_columns(columns))
    market = read_markets(table).codes
    firm, _ = ids.encode(table.labels(table.require("firm_ids", "which tells own from rival")))
    found = differentiation_of_table(table, market, firm, formula, version)
    return found.set_axis(table.cells.index) if is_table(products) else found


def differentiation_of_table(
    table: Table, market: Codes, firm: Codes, formula: str, version: str
) -> pd.DataFrame:
    """`differentiation`, for an open table and the codes of each row's market and firm.

    Args:
        table: the products.
        market, firm: each row's codes.
        formula, version: as for `differentiation`.
    """
    is_local = choice("version", version, "local", "quadratic") == "local"
    warnings: list[Notice] = []
    checked = Formula(
        formula,
        table,
        "differentiation",
        warnings,
        price=table.find("prices"),
        outcomes=tables.sales_columns(table),
        no_price="Prices respond to the shocks, so give a prediction of them as a column.",
    )
    design = checked.design().without(INTERCEPT)
    if not design.names:
        raise InputError(f"The differentiation formula {formula!r} has no characteristic.")
    warn(*warnings)

    # A name such as log(x) becomes log_x, which a formula can use, unless two would then clash.
    names = [re.sub(r"\W+", "_", name).strip("_") for name in design.names]
    if len(set(names)) < len(names):
        names = design.names
    labels = [f"{owner}_{name}" for owner in ("own", "rival") for name in names]
    values = instruments.differentiation(market, firm, design.values, is_local)
    return pd.DataFrame(values, columns=labels)
