"""Who sets which prices: firm ids, or a matrix of profit weights for each market."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from blpmle.core.layout import Array, Codes
from blpmle.errors import InputError, listing
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.dtypes import plain_index
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.reading.table import Table


def ownership_in_columns(table: Table) -> Array | None:
    """PyBLP's stacked matrix, if the table holds it as ownership0, ownership1, …."""
    columns = table.numbered("ownership")
    if len(columns) < 2 or [number for number, _ in columns] != list(range(len(columns))):
        return None
    return np.column_stack([table.numbers(at, if_missing=None) for _, at in columns])


def read_ownership(
    ownership: Any, markets: MarketIds, index: pd.Index, product_ids: Sequence[Label] | None
) -> list[Array]:
    """One (J, J) matrix a market, from a mapping by market id or PyBLP's stacked array."""
    rows = markets.rows()
    if isinstance(ownership, Mapping):
        given = list(ownership.values())
        found = ids.match(markets.labels, [ids.label(key) for key in ownership])
        if None in found:
            absent = (repr(m) for m, at in zip(markets.labels, found, strict=True) if at is None)
            raise InputError(
                f"`ownership` has no matrix for market {listing(absent)}. Give one for each market."
            )
        blocks = [given[at] for at in found if at is not None]
    else:
        blocks = _unstack(_floats(ownership, "`ownership`"), markets)

    matrices, row_labels = [], plain_index(index)
    for market, members, block in zip(markets.labels, rows, blocks, strict=True):
        subject = f"The ownership matrix of market {market!r}"
        matrix, size = _floats(block, subject), len(members)
        if matrix.shape != (size, size):
            raise InputError(
                f"{subject} has shape {matrix.shape}, but the market has {size} products. It "
                "needs a row and a column for each, in the order of the market's rows."
            )
        if is_table(block):
            names = [[ids.label(item) for item in row_labels[members]]]
            if product_ids is not None:
                names.insert(0, [product_ids[row] for row in members])
            orders = [_order(axis, names, subject) for axis in _axes(block, names, subject)]
            down, across = orders[0] or orders[1], orders[1] or orders[0]
            if down and across:
                matrix = matrix[np.ix_(down, across)]
        if not np.isfinite(matrix).all():
            raise InputError(f"{subject} has missing or infinite entries. Use 0 between rivals.")
        if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-9):
            raise InputError(
                f"{subject} must have ones on its diagonal: entry (j, k) is the weight that the "
                "firm pricing j puts on the profit from k, relative to the profit from j."
            )
        matrices.append(matrix)
    return matrices


def implied_firms(matrices: Sequence[Array], markets: MarketIds) -> Codes:
    """Firm codes that join products which put full weight on each other's profits."""
    firms, count = np.zeros_like(markets.codes), 0
    for rows, matrix in zip(markets.rows(), matrices, strict=True):
        found, codes = connected_components((matrix == 1) & (matrix.T == 1), directed=False)
        firms[rows] = count + codes
        count += found
    return firms


def _unstack(stacked: Array, markets: MarketIds) -> list[Array]:
    rows, width = len(markets.codes), max(markets.sizes)
    if stacked.ndim != 2 or len(stacked) != rows or stacked.shape[1] < width:
        raise InputError(
            f"`ownership` has shape {stacked.shape}. Give a mapping from market ids to square "
            f"matrices, or those matrices stacked and padded with NaN to shape {(rows, width)}."
        )
    blocks = []
    for market, members in zip(markets.labels, markets.rows(), strict=True):
        if np.nan_to_num(stacked[members, len(members) :]).any():
            raise InputError(
                f"`ownership` has entries beyond the {len(members)} products of market "
                f"{market!r}. If rows were dropped from the products, build the matrix again."
            )
        blocks.append(stacked[members, : len(members)])
    return blocks


def _axes(table: Any, names: list[list[Label]], subject: str) -> list[pd.Index]:
    """The labels of a matrix's rows and columns. An axis without labels counts from zero.

    Arrow and Polars name every column, so names that only count the columns are no labels.
    """
    rows, columns = map(plain_index, as_frame(table, "ownership weights").axes)
    positions = pd.RangeIndex(len(columns))
    if isinstance(table, pd.DataFrame):
        return [rows, columns]
    if list(columns) == [f"column_{k}" for k in positions]:
        return [rows, positions]
    counted = [str(k) for k in positions]
    if list(columns) != counted or not isinstance(rows, pd.RangeIndex):
        return [rows, columns]
    for labels in names:
        texts = list(map(str, labels))
        if texts != counted and sorted(texts) == sorted(counted):
            raise InputError(
                f"{subject} has the columns {listing(counted)}, which could be positions or the "
                "products' labels. Pass an array in the order of the market's rows."
            )
    return [rows, positions]


def _order(axis: pd.Index, names: list[list[Label]], subject: str) -> list[int] | None:
    """Where each product is along a labelled axis; None if the axis only counts from zero."""
    if isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis))):
        return None
    labels = [ids.label(item) for item in axis]
    for wanted in names:
        if list(map(str, wanted)) == list(map(str, labels)):
            return list(range(len(labels)))
        found = [at for at in ids.match(wanted, labels) if at is not None]
        if len(set(found)) == len(labels):
            return found
    raise InputError(
        f"{subject} is labelled {listing(map(repr, labels))}, which are neither the market's "
        "product_ids nor its rows' index. Relabel it, or pass an array in the order of the rows."
    )


def _floats(values: Any, subject: str) -> Array:
    if is_table(values):
        values = as_frame(values, "ownership weights")
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a rectangular array of numbers.") from None
