"""Instruments for GMM, built from the products' characteristics."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from blpmle.arguments import choice
from blpmle.caller import entry
from blpmle.core.estimators import instruments
from blpmle.core.layout import Codes
from blpmle.errors import InputError, warn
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
    """Gandhi and Houde's (2019) instruments: `own_x` for each term x, and then each `rival_x`.

    Args:
        products: with `market_ids` and `firm_ids`, or as `columns` names them.
        formula: exogenous characteristics. For the price, use a prediction of it.
        version: "local" counts the firm's other products, or its rivals', within one standard
            deviation of the differences in a market. "quadratic" sums the squared differences.
    """
    table = files.load(products, "products", PRODUCT_COLUMNS)
    tables.rename(table, PRODUCT_COLUMNS, read_columns(columns))
    market = read_markets(table).codes
    firm = ids.encode(table.labels(table.require("firm_ids", "which tells own from rival")))[0]
    found = _of_table(table, market, firm, formula, version)
    return found.set_axis(table.cells.index) if is_table(products) else found


def _of_table(table: Table, market: Codes, firm: Codes, text: str, version: str) -> pd.DataFrame:
    local, warnings = choice("version", version, "local", "quadratic") == "local", list[str]()
    design = (
        Formula(
            text,
            table,
            "differentiation",
            warnings,
            price=table.find("prices"),
            outcomes=[
                at for name in ("shares", "quantities") if (at := table.find(name)) is not None
            ],
            no_price="Prices respond to the shocks, so give a prediction of them as a column.",
        )
        .design()
        .without(INTERCEPT)
    )
    if not design.names:
        raise InputError(f"The differentiation formula {text!r} has no characteristic.")
    warn(*warnings)
    names = [re.sub(r"\W+", "_", name).strip("_") for name in design.names]
    names = names if len(set(names)) == len(names) else design.names
    labels = [f"{owner}_{name}" for owner in ("own", "rival") for name in names]
    return pd.DataFrame(
        instruments.differentiation(market, firm, design.values, local), columns=labels
    )
