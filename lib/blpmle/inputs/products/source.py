"""The table of products, with the columns of fixed meaning read and checked."""

import os
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from blpmle.core.layout import Array, Codes
from blpmle.errors import InputError, Notice
from blpmle.inputs import pyblp, tables
from blpmle.inputs.formulas.design import Formula
from blpmle.inputs.products import columns
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.ownership import Owners, read_owners
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table
from blpmle.options.model import ModelOptions


@dataclass(frozen=True)
class Products:
    """The N rows of products.

    Attributes:
        table: all the user's columns.
        index: the index under which results are reported. For a file it is 0, …, N − 1.
        lines: where a file has each row, (N,). It is None for a table in memory.
        markets: the market of each row.
        shares: (N,).
        prices: (N,).
        price_column: the position of the prices in the table.
        sales_columns: the positions of the shares and the quantities in the table.
        product_ids: (N,), if the table has them.
        clusters: the code of each row's clustering id, (N,), if the table has them.
        owners: who sets each price.
        market_sizes: each market's size, (T,), if the model has a `market_size`.
    """

    table: Table
    index: pd.Index
    lines: Codes | None
    markets: MarketIds
    shares: Array
    prices: Array
    price_column: int
    sales_columns: frozenset[int]
    product_ids: list[Label] | None
    clusters: Codes | None
    owners: Owners
    market_sizes: Array | None

    def formula(
        self,
        text: str,
        role: str,
        warnings: list[Notice],
        *,
        no_price: str | None = None,
        allow_sales: bool = False,
        constant: bool = False,
    ) -> Formula:
        """A formula over the products, which may use the sales only if `allow_sales` is set.

        The other arguments are those of `Formula`.
        """
        return Formula(
            text,
            self.table,
            role,
            warnings,
            price=self.price_column,
            outcomes=() if allow_sales else self.sales_columns,
            no_price=no_price,
            constant=constant,
        )


def read_products(options: ModelOptions, warnings: list[Notice]) -> Products:
    """Open the products, and read their ids, shares, prices and owners.

    Args:
        options: the arguments of `Model`.
        warnings: a list to which any warnings are added.
    """
    table = tables.open_products(options)
    if isinstance(options.products, str | os.PathLike):
        index = pd.RangeIndex(len(table))
        lines = table.cells.index.to_numpy(np.int64)
    else:
        index = table.cells.index
        lines = None

    markets = columns.read_markets(table)
    sizes = None
    if options.market_size is not None:
        sizes = columns.read_market_size(table, markets, options.market_size)
    shares = columns.read_shares(table, markets, _capacity(options, table, sizes), warnings)
    price_column = table.require("prices", "the price of each product")
    prices = columns.read_prices(table, price_column, options.log_costs, warnings)
    product_ids = columns.read_optional_ids(table, "product_ids", warnings)
    if product_ids is not None:
        warnings += columns.repeated_product_warnings(markets, product_ids)
    clustering_ids = columns.read_optional_ids(table, "clustering_ids", warnings)
    has_markups = options.cost is not None and options.markup_scale != 0
    owners = read_owners(table, options.ownership, markets, index, product_ids, has_markups)
    warnings += ids.doubtful_id_warnings("market_ids", markets.labels)
    warnings += ids.doubtful_id_warnings("firm_ids", owners.firm_ids)
    warnings += pyblp.unused_column_warnings(table, has_nests=options.nests is not None)

    # Costs may depend on the shares even if the table holds only quantities.
    if re.search(r"\bshares\b", str(options.cost)) and not table.has("shares"):
        table.add_column("shares", shares)
    sales_columns = tables.sales_columns(table)
    if price_column in sales_columns:
        raise InputError("`columns` gives the same column for the prices as for the sales.")
    return Products(
        table=table,
        index=index,
        lines=lines,
        markets=markets,
        shares=shares,
        prices=prices,
        price_column=price_column,
        sales_columns=sales_columns,
        product_ids=product_ids,
        clusters=None if clustering_ids is None else ids.encode(clustering_ids)[0],
        owners=owners,
        market_sizes=None if sizes is None else markets.means(sizes),
    )


def _capacity(options: ModelOptions, table: Table, sizes: Array | None) -> Array | None:
    """The quantity that would give each row its whole market. A budget buys size / price units."""
    if sizes is None or not options.expenditure:
        return sizes
    prices = table.numbers(table.require("prices", "the price of each product"))
    advice = "With `expenditure`, a share is price times quantity over the budget. Drop those rows."
    table.refuse(prices <= 0, "the price is zero or negative", advice, prices)
    return sizes / prices
