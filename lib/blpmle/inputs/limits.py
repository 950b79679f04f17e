"""The largest problems accepted. Each is checked from counts, before anything is allocated."""

from collections.abc import Sequence

from blpmle.errors import InputError
from blpmle.inputs.ids import Label
from blpmle.integration import MAX_NODES

MAX_PRODUCTS = 5_000  # in one market
MAX_PRODUCTS_TIMES_NODES = 25_000_000  # in one market
MAX_DESIGN_CELLS = 250_000_000  # rows × columns of one formula, which dummies can inflate


def check_products(markets: Sequence[Label], products: Sequence[int]) -> None:
    """Refuse a market whose J × J matrices would be too large."""
    for market, count in zip(markets, products, strict=True):
        if count > MAX_PRODUCTS:
            raise InputError(
                f"Market {market!r} has {count:,} products, and the limit is {MAX_PRODUCTS:,}. "
                "Check that market_ids tells places and periods apart, or group small products."
            )


def check_nodes(markets: Sequence[Label], products: Sequence[int], nodes: Sequence[int]) -> None:
    """Refuse a market whose J × I choice probabilities would be too large."""
    advice = "Use fewer agents, or a smaller rule through `integration`."
    for market, rows, count in zip(markets, products, nodes, strict=True):
        if count > MAX_NODES:
            raise InputError(
                f"Market {market!r} has {count:,} nodes, and the limit is {MAX_NODES:,}. {advice}"
            )
        if rows * count > MAX_PRODUCTS_TIMES_NODES:
            raise InputError(
                f"Market {market!r} has {rows:,} products and {count:,} nodes, and the limit on "
                f"products × nodes is {MAX_PRODUCTS_TIMES_NODES:,}. {advice}"
            )
