"""The largest problems accepted. Each is checked from counts, before anything is allocated."""

import math
from collections.abc import Mapping, Sequence

from blpmle.core.layout import Sample
from blpmle.errors import InputError
from blpmle.integration import MAX_NODES

# The most products in one market. Markups need matrices with the square of this many entries.
MAX_PRODUCTS = 5_000
# The most choice probabilities in one market, which has one for each product and consumer.
MAX_PRODUCTS_TIMES_NODES = 25_000_000
# The most rows times columns of one formula. Dummies can make a formula very wide.
MAX_DESIGN_CELLS = 250_000_000
# The most rows times columns of all of a model's formulas together.
MAX_MODEL_CELLS = 400_000_000
# The most micro moments times markets times products times consumers.
MAX_MICRO_CELLS = 500_000_000
# The most rows in a file.
MAX_FILE_ROWS = 5_000_000
# The most cells in a file.
MAX_FILE_CELLS = 200_000_000
# The most bytes in a file, once it is unpacked.
MAX_FILE_BYTES = 2_000_000_000


def check_file(name: str, *, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a file that is too large, by whichever of its counts are known so far.

    Args:
        name: the file's name, for the message.
        size: its number of bytes, once it is unpacked.
        rows: its number of rows.
        cells: its number of cells.
    """
    for count, limit, unit in (
        (size, MAX_FILE_BYTES, "bytes once unpacked"),
        (rows, MAX_FILE_ROWS, "rows"),
        (cells, MAX_FILE_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"{name} is over the limit of {limit:,} {unit}. Keep only the markets and columns "
                "that the model needs, or read it yourself and pass the DataFrame."
            )


def check_formula(subject: str, widths: Mapping[str, int], rows: int) -> None:
    """Refuse a formula whose dummies would fill memory.

    Args:
        subject: what the message calls the formula.
        widths: the number of columns that each term makes.
        rows: the number of rows of the data.
    """
    columns = sum(widths.values())
    if columns * rows > MAX_DESIGN_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {widest} of {subject} makes {widths[widest]:,} dummies, of {columns:,} "
            f"columns in all, for {rows:,} rows, and the limit on rows times columns is "
            f"{MAX_DESIGN_CELLS:,}. Use coarser categories."
        )


def check_model(columns: int, rows: int) -> None:
    """Refuse formulas that would fill memory together, given their total number of columns."""
    if columns * rows > MAX_MODEL_CELLS:
        raise InputError(
            f"The formulas together make {columns:,} columns for {rows:,} rows, and the limit on "
            f"their rows times columns is {MAX_MODEL_CELLS:,}. Use fewer dummies."
        )


def check_micro(*counts: int) -> None:
    """Refuse too large a survey, given the numbers of moments, markets, products and consumers."""
    cells = math.prod(counts)
    if cells > MAX_MICRO_CELLS:
        raise InputError(
            f"The micro moments times the markets, products and nodes make {cells:,}, and the "
            f"limit is {MAX_MICRO_CELLS:,}. Use fewer moments, or fewer agents or draws."
        )


def check_products(markets: Sequence[object], products: Sequence[int]) -> None:
    """Refuse a market whose J × J matrices would be too large.

    Args:
        markets: the id of each market.
        products: the number of products in each market.
    """
    for market, count in zip(markets, products, strict=True):
        if count > MAX_PRODUCTS:
            raise InputError(
                f"Market {market!r} has {count:,} products, and the limit is {MAX_PRODUCTS:,}. "
                "Check that market_ids tells places and periods apart, or group small products."
            )


def check_nodes(markets: Sequence[object], products: Sequence[int], nodes: Sequence[int]) -> None:
    """Refuse a market whose J × I choice probabilities would be too large.

    Args:
        markets: the id of each market.
        products: the number of products in each market.
        nodes: the number of consumers in each market.
    """
    advice = "Use fewer agents, or a smaller rule through `integration`."
    for market, rows, count in zip(markets, products, nodes, strict=True):
        if count > MAX_NODES:
            raise InputError(
                f"Market {market!r} has {count:,} nodes, and the limit is {MAX_NODES:,}. {advice}"
            )
        if rows * count > MAX_PRODUCTS_TIMES_NODES:
            raise InputError(
                f"Market {market!r} has {rows:,} products and {count:,} nodes, and the limit on "
                f"products times nodes is {MAX_PRODUCTS_TIMES_NODES:,}. {advice}"
            )


def most_nodes(sample: Sample, products_times_nodes: int = MAX_PRODUCTS_TIMES_NODES) -> int:
    """The most consumers that the limits allow in each market, for code that adds consumers.

    Args:
        sample: the data, whose largest market and survey set the bound.
        products_times_nodes: the most choice probabilities that a market may have.
    """
    products = sample.most_products
    most = min(MAX_NODES, products_times_nodes // products)
    if sample.survey is None:
        return most
    cells_per_node = len(sample.survey.values) * len(sample.nodes) * products
    return min(most, MAX_MICRO_CELLS // cells_per_node)
