"""The columns of the products table that have a fixed meaning."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from blpmle import limits
from blpmle.core.layout import STORAGE_ERROR, Array, Codes, members
from blpmle.errors import InputError, Notice, listing
from blpmle.inputs.formulas.design import expression
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table

# Shares that were scaled to sum to one can miss one by this much, through rounding.
SUM_TOLERANCE = 1e-9
# If every market's shares sum to more than this, they were probably scaled to one and then rounded.
NEARLY_ONE = 0.999
# Shares may be percentages if the largest of the markets' sums lies strictly between these.
PERCENTAGE_SUMS = (1.5, 100.5)

# What a spreadsheet's summary row has in place of a market id.
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average", re.IGNORECASE)
# A `market_size` is arithmetic, and not a mistyped column, if it has an operator or starts with a
# digit.
_ARITHMETIC = re.compile(r"[-+*/^(`]|^\s*[0-9]")
_OUTSIDE_GOOD = (
    "A share is a fraction of all potential buyers, some of whom choose the outside good and buy "
    "nothing, so each market's shares must sum to less than one."
)


@dataclass(frozen=True)
class MarketIds:
    """How the N rows of a table fall into T markets.

    Attributes:
        codes: the market of each row, from 0 to T − 1, with shape (N,).
        labels: the id of each market, (T,).
        numbers: if those ids are Stata's value labels, the numbers that they stand for, (T,).
    """

    codes: Codes
    labels: list[Label]
    numbers: list[Label] | None = None

    @cached_property
    def sizes(self) -> list[int]:
        """The number of rows in each market."""
        return np.bincount(self.codes).tolist()

    def rows(self) -> list[Codes]:
        """The rows of each market, in the table's order."""
        return members(self.codes)

    def varies_within(self, values: Array) -> np.ndarray:
        """Mark the rows whose value differs from their market's median by more than rounding."""
        medians = pd.Series(values).groupby(self.codes).transform("median").to_numpy()
        return np.abs(values - medians) > STORAGE_ERROR * np.abs(medians)

    def means(self, values: Array) -> Array:
        """Each market's mean of a value by row, with shape (T,)."""
        return np.bincount(self.codes, values) / self.sizes

    def cite(self, bad: np.ndarray, values: np.ndarray) -> str:
        """For a message, the first markets for which `bad` holds, each with its value."""
        return listing(f"market {self.labels[t]!r} ({values[t]:.6g})" for t in np.flatnonzero(bad))


def read_markets(table: Table) -> MarketIds:
    """Group the rows into markets. From here on, the table's messages cite each row's market."""
    position = table.require("market_ids", "the market of each row")
    codes, labels = table.categories(position, only_if_ordered=True)
    table.markets = [labels[t] for t in codes.tolist()]
    numbers = None
    if position in table.value_labels:
        _, numbers = ids.encode(table.labels(position, plain=True))
    markets = MarketIds(codes, labels, numbers)

    is_total = [
        size == 1 and _TOTAL.fullmatch(str(label)) is not None
        for label, size in zip(labels, markets.sizes, strict=True)
    ]
    table.refuse(
        np.array(is_total, bool)[codes],
        "a row looks like a total, not a product",
        "Delete it or, if it is a market, rename it.",
    )
    limits.check_products(labels, markets.sizes)
    return markets


def read_shares(
    table: Table, markets: MarketIds, capacity: Array | None, warnings: list[Notice]
) -> Array:
    """Read the shares, which must be positive and leave room for the outside good.

    Args:
        table: the products.
        markets: their markets.
        capacity: if the model has a `market_size`, the quantity of each row that would give it
            the whole market. The shares are then the quantities divided by it.
        warnings: a list to which any warning is added.

    Returns:
        The shares, with shape (N,).
    """
    if capacity is not None:
        position = table.require("quantities", "which `market_size` turns into shares")
    elif not table.has("shares") and table.has("quantities"):
        raise InputError(
            "The products have quantities but no shares. Give `market_size`, the number of "
            "potential buyers or their budget, as a number or as the name of a column."
        )
    else:
        position = table.require("shares", "each product's share of its market")
    name = table.headers[position].strip()
    advice = (
        "Logit demand gives every product a positive share. Drop those rows, or pool markets or "
        "products until each has sales."
    )
    shares = table.numbers(position, if_missing=advice)
    table.refuse(shares <= 0, f"column {name!r} is zero or negative", advice, shares)
    if capacity is not None:
        shares = shares / capacity

    totals = np.bincount(markets.codes, shares)
    is_full = totals >= 1 - SUM_TOLERANCE
    if is_full.any():
        remedy = _remedy_for_full_markets(totals, is_full, capacity is not None)
        raise InputError(
            f"The shares from column {name!r} sum to one or more in "
            f"{markets.cite(is_full, totals)}. {_OUTSIDE_GOOD} {remedy}"
        )
    if (totals > NEARLY_ONE).all():
        text = (
            f"The shares sum to over {NEARLY_ONE} in every market, as if rounded from one. "
            f"{_OUTSIDE_GOOD}"
        )
        warnings.append(Notice("shares-near-one", text))
    return shares


def read_prices(table: Table, position: int, log_costs: bool, warnings: list[Notice]) -> Array:
    """Read the prices. One that is not positive is an error with log costs, and else a warning.

    Args:
        table: the products.
        position: that of the price column.
        log_costs: whether the cost equation is in logs.
        warnings: a list to which any warning is added.

    Returns:
        The prices, with shape (N,).
    """
    prices = table.numbers(position)
    name = table.headers[position].strip()
    not_positive = prices <= 0
    if log_costs:
        table.refuse(
            not_positive,
            f"column {name!r} is zero or negative",
            "A cost is the price less a markup, and with log costs it must be positive. Correct "
            "or drop those rows, or use linear costs.",
            prices,
        )
    elif not_positive.any():
        text = (
            f"Column {name!r} is zero or negative in {not_positive.sum():,} of {len(prices):,} "
            "rows. Check that it holds prices in levels, and no code for a missing value."
        )
        warnings.append(Notice("prices-not-positive", text))
    return prices


def read_optional_ids(table: Table, name: str, warnings: list[Notice]) -> list[Label] | None:
    """Read ids that a model can do without, such as product_ids.

    A fault in the column is an error only if `columns` names it. Otherwise it is a warning.

    Returns:
        The id of each row, or None if the column is absent or faulty.
    """
    if name in table.aliases:
        return table.labels(table.require(name, "which `columns` names"))
    try:
        position = table.find(name)
        return None if position is None else table.labels(position)
    except InputError as error:
        warnings.append(Notice("unusable-ids", f"The {name} are not used. {error}", error.mentions))
        return None


def repeated_product_warnings(markets: MarketIds, product_ids: list[Label]) -> list[Notice]:
    """Warn if two rows of one market have the same product id."""
    product_codes, distinct = ids.encode(product_ids)
    if pd.Index(markets.codes * len(distinct) + product_codes).is_unique:
        return []
    counts = Counter(zip(markets.codes.tolist(), product_ids, strict=True))
    repeats = [
        f"{product!r} in market {markets.labels[market]!r}"
        for (market, product), count in counts.items()
        if count > 1
    ]
    text = (
        f"Some product ids repeat within a market: {listing(repeats)}. Each row counts as a "
        "product of its own, so drop any that are duplicates."
    )
    return [Notice("repeated-product-ids", text)]


def _remedy_for_full_markets(totals: np.ndarray, is_full: np.ndarray, has_market_size: bool) -> str:
    if has_market_size:
        return (
            "Raise `market_size`, and check that it is in the units of the quantities or, with "
            "`expenditure`, of the prices."
        )
    least, most = PERCENTAGE_SUMS
    most_are_full = is_full.sum() > len(is_full) / 2
    if most_are_full and least < totals.max() < most:
        return (
            "If these are percentages, divide them by 100. If not, check that market_ids tells "
            "places and periods apart."
        )
    return (
        "Drop any row for the outside good or for a total, or give a `quantities` column with a "
        "`market_size` that counts those who do not buy."
    )


def read_market_size(table: Table, markets: MarketIds, market_size: str | float) -> Array:
    """Read the size of each row's market, with shape (N,)."""
    if not isinstance(market_size, str):
        if isinstance(market_size, Real) and 0 < float(market_size) < np.inf:
            return np.full(len(table), float(market_size))
        raise InputError(
            "`market_size` must be a positive number, a column or an expression, "
            f"not {market_size!r}."
        )
    position = table.find(market_size)
    if position is not None:
        sizes = table.numbers(position)
    elif _ARITHMETIC.search(market_size):
        sizes = expression(market_size, table, "`market_size`")
    else:
        table.unknown(market_size, "`market_size` names")
    advice = "It is the number of potential buyers, the same for every product of a market."
    table.refuse(sizes <= 0, f"the market size {market_size!r} is not positive", advice, sizes)
    varies = markets.varies_within(sizes)
    table.refuse(varies, f"the market size {market_size!r} varies within a market", advice, sizes)
    return sizes
