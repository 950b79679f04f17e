"""The columns of the products table that have a fixed meaning."""

import re
from collections import Counter
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from blpmle.core.layout import STORED, Array, Codes, members
from blpmle.errors import InputError, listing
from blpmle.inputs.formulas.design import expression
from blpmle.inputs.reading import ids, limits
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table

# Shares that were scaled to sum to one miss it by rounding.
ROUNDING = 1e-9

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|average", re.IGNORECASE)
_OUTSIDE_GOOD = (
    "A share is a fraction of all potential buyers, some of whom choose the outside good and buy "
    "nothing, so each market's shares must sum to less than one."
)


@dataclass(frozen=True)
class MarketIds:
    """How the rows of the products table fall into markets."""

    codes: Codes  # (N,)
    labels: list[Label]  # (T,)
    numbers: list[Label] | None = None  # (T,) what Stata's value labels stand for

    @property
    def sizes(self) -> list[int]:
        return np.bincount(self.codes).tolist()

    def rows(self) -> list[Codes]:
        return members(self.codes)

    def cite(self, bad: np.ndarray, values: np.ndarray) -> str:
        """The first bad markets, each with its value."""
        return listing(f"market {self.labels[t]!r} ({values[t]:.6g})" for t in np.flatnonzero(bad))


def read_markets(table: Table) -> MarketIds:
    """Group the rows, and let the table cite markets in its messages from here on."""
    position = table.require("market_ids", "the market of each row")
    codes, labels = table.categories(position, only_if_ordered=True)
    table.markets = [labels[t] for t in codes]
    numbers = None
    if position in table.value_labels:
        numbers = ids.encode(table.labels(position, plain=True))[1]
    markets = MarketIds(codes, labels, numbers)
    totals = {
        label
        for label, size in zip(markets.labels, markets.sizes, strict=True)
        if size == 1 and _TOTAL.fullmatch(str(label))
    }
    table.refuse(
        np.array([label in totals for label in table.markets]),
        "a row looks like a total, not a product",
        "Delete it or, if it is a market, rename it.",
    )
    limits.check_products(markets.labels, markets.sizes)
    return markets


def read_shares(
    table: Table, markets: MarketIds, market_size: str | float | None, warnings: list[str]
) -> Array:
    """Shares, as given or as quantities over the market size."""
    if market_size is None:
        if table.find("shares") is None and table.find("quantities") is not None:
            raise InputError(
                "The products have quantities but no shares. Give `market_size`, the number of "
                "potential buyers, as a number or as the name of a column."
            )
        position = table.require("shares", "each product's share of its market")
    else:
        position = table.require("quantities", "which `market_size` turns into shares")
    name = table.headers[position].strip()
    advice = (
        "Logit demand gives every product a positive share. Drop those rows, or pool markets or "
        "products until each has sales."
    )
    shares = table.numbers(position, if_missing=advice)
    table.refuse(shares <= 0, f"column {name!r} is zero or negative", advice, shares)
    if market_size is not None:
        shares = shares / _read_market_size(table, markets, market_size)

    totals = np.bincount(markets.codes, shares)
    if (full := totals >= 1 - ROUNDING).any():
        if market_size is not None:
            fix = "Raise `market_size`, and check that it is in the units of the quantities."
        elif totals.max() > 1.5 and totals.max() < 100.5 and full.mean() > 0.5:
            fix = (
                "If these are percentages, divide them by 100. If not, check that market_ids "
                "tells places and periods apart."
            )
        else:
            fix = (
                "Drop any row for the outside good or for a total, or give a `quantities` column "
                "with a `market_size` that counts those who do not buy."
            )
        raise InputError(
            f"The shares from column {name!r} sum to one or more in "
            f"{markets.cite(full, totals)}. {_OUTSIDE_GOOD} {fix}"
        )
    if (totals > 0.999).all():
        warnings.append(
            f"The shares sum to over 0.999 in every market, as if rounded from one. {_OUTSIDE_GOOD}"
        )
    return shares


def _read_market_size(table: Table, markets: MarketIds, market_size: str | float) -> Array | float:
    if not isinstance(market_size, str):
        if isinstance(market_size, Real) and 0 < float(market_size) < np.inf:
            return float(market_size)
        raise InputError(
            f"`market_size` must be a positive number, a column or an expression, "
            f"not {market_size!r}."
        )
    if (position := table.find(market_size)) is not None:
        sizes = table.numbers(position)
    elif re.search(r"[-+*/^(`]|^\s*[0-9]", market_size):
        sizes = expression(market_size, table, "`market_size`")
    else:
        table.unknown(market_size, "`market_size` names")
    advice = "It is the number of potential buyers, the same for every product of a market."
    table.refuse(sizes <= 0, f"the market size {market_size!r} is not positive", advice, sizes)
    usual = pd.Series(sizes).groupby(markets.codes).transform("median").to_numpy()
    varies = np.abs(sizes / usual - 1) > STORED
    table.refuse(varies, f"the market size {market_size!r} varies within a market", advice, sizes)
    return sizes


def read_prices(table: Table, position: int, log_costs: bool, warnings: list[str]) -> Array:
    prices = table.numbers(position)
    name = table.headers[position].strip()
    if log_costs:
        table.refuse(
            prices <= 0,
            f"column {name!r} is zero or negative",
            "A cost is the price less a markup, and with log costs it must be positive. Correct "
            "or drop those rows, or use linear costs.",
            prices,
        )
    elif count := int((prices <= 0).sum()):
        warnings.append(
            f"Column {name!r} is zero or negative in {count:,} of {len(prices):,} rows. Check that "
            "it holds prices in levels, and no code for a missing value."
        )
    return prices


def read_optional_ids(table: Table, name: str, warnings: list[str]) -> list[Label] | None:
    """Ids that the likelihood does not need. Faults stop the run only if the user named them."""
    if name in table.aliases:
        return table.labels(table.require(name, "which `columns` names"))
    try:
        position = table.find(name)
        return None if position is None else table.labels(position)
    except InputError as error:
        warnings.append(f"The {name} are not used. {error}")
        return None


def warn_of_repeats(markets: MarketIds, product_ids: list[Label], warnings: list[str]) -> None:
    counts = Counter(zip(markets.codes.tolist(), product_ids, strict=True))
    repeats = [f"{j!r} in market {markets.labels[t]!r}" for (t, j), n in counts.items() if n > 1]
    if repeats:
        warnings.append(
            f"Some product ids repeat within a market: {listing(repeats)}. Each row counts as a "
            "product of its own, so drop any that are duplicates."
        )
