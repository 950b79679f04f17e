"""The largest problems accepted. Each is checked from counts, before anything is allocated."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from blpmle.core.layout import Sample
from blpmle.errors import InputError
from blpmle.inputs.reading.ids import Label
from blpmle.integration import MAX_NODES

MAX_PRODUCTS = 5_000  # in one market
MAX_PRODUCTS_TIMES_NODES = 25_000_000  # in one market
MAX_DESIGN_CELLS = 250_000_000  # rows × columns of one formula, which dummies can inflate
MAX_MODEL_CELLS = 400_000_000  # and of all the formulas together
MAX_MICRO_CELLS = 500_000_000  # moments × markets × the most products × the most nodes
MAX_FILE_ROWS = 5_000_000
MAX_FILE_CELLS = 200_000_000
MAX_FILE_BYTES = 2_000_000_000  # once unpacked


def check_file(name: str, *, size: int = 0, rows: int = 0, cells: int = 0) -> None:
    """Refuse a file by what is known of it so far."""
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
    """Refuse dummies that would fill memory. widths: the number of columns of each term."""
    if (columns := sum(widths.values())) * rows > MAX_DESIGN_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The term {widest} of {subject} makes {widths[widest]:,} dummies, of {columns:,} "
            f"columns in all, for {rows:,} rows, and the limit on rows times columns is "
            f"{MAX_DESIGN_CELLS:,}. Use coarser categories."
        )


def check_model(columns: int, rows: int) -> None:
    if columns * rows > MAX_MODEL_CELLS:
        raise InputError(
            f"The formulas together make {columns:,} columns for {rows:,} rows, and the limit on "
            f"their rows times columns is {MAX_MODEL_CELLS:,}. Use fewer dummies."
        )


def check_micro(*counts: int) -> None:
    if (cells := math.prod(counts)) > MAX_MICRO_CELLS:
        raise InputError(
            f"The micro moments times the markets, products and nodes make {cells:,}, and the "
            f"limit is {MAX_MICRO_CELLS:,}. Use fewer moments, or fewer agents or draws."
        )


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
                f"products times nodes is {MAX_PRODUCTS_TIMES_NODES:,}. {advice}"
            )


def most_nodes(sample: Sample, products_times_nodes: int = MAX_PRODUCTS_TIMES_NODES) -> int:
    """The most consumers that the limits allow in each market, for code that adds some."""
    products = int(np.bincount(sample.market).max())
    most = min(MAX_NODES, products_times_nodes // products)
    if sample.survey is None:
        return most
    cells_per_node = len(sample.survey.values) * len(sample.nodes) * products
    return min(most, MAX_MICRO_CELLS // cells_per_node)
