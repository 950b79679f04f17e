"""Who sets which prices: firm ids, or a matrix of profit weights for each market.

Entry (j, k) of a market's ownership matrix is the weight that the firm pricing product j puts on
the profit from product k.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from blpmle.core.layout import Array, Codes
from blpmle.errors import InputError, listing
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.dtypes import plain_index
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.reading.table import Table

# How far from one an entry on an ownership matrix's diagonal may be.
DIAGONAL_TOLERANCE = 1e-9


class Owners(NamedTuple):
    """Who sets each price.

    Attributes:
        firm_ids: the firm of each row, (N,).
        matrices: each market's ownership matrix, if the user gave them. They override the ids.
        are_known: False if the data say nothing of owners. The ids are then all zero.
    """

    firm_ids: list[Label]
    matrices: list[Array] | None
    are_known: bool = True


def read_owners(
    table: Table,
    ownership: Any,
    markets: MarketIds,
    index: pd.Index,
    product_ids: Sequence[Label] | None,
    required: bool,
) -> Owners:
    """Read the firm ids and any ownership matrices. Either is enough.

    Args:
        table: the products, which may hold the matrices as PyBLP's ownership0, ownership1, ….
        ownership: the `ownership` option, which takes the place of those columns.
        markets, index, product_ids: as for `read_ownership`.
        required: whether the model needs to know the owners, as one with markups does.
    """
    if ownership is None:
        ownership = _stacked_in_columns(table)
    matrices = None
    if ownership is not None:
        matrices = read_ownership(ownership, markets, index, product_ids)

    has_firm_ids = "firm_ids" in table.aliases or table.has("firm_ids")
    if not has_firm_ids and matrices is not None:
        return Owners(_implied_firms(matrices, markets).tolist(), matrices)
    if not has_firm_ids and not required:
        return Owners([0] * len(table), None, are_known=False)
    purpose = "the firm that sets each price, which markups need unless `ownership` is given"
    return Owners(table.labels(table.require("firm_ids", purpose)), matrices)


def read_ownership(
    ownership: Any, markets: MarketIds, index: pd.Index, product_ids: Sequence[Label] | None
) -> list[Array]:
    """Read and check the ownership matrices.

    Args:
        ownership: a mapping from market ids to matrices, or PyBLP's stacked array.
        markets: the products' markets.
        index: the index of the products' rows, by which a matrix may be labelled.
        product_ids: the id of each row, by which a matrix may also be labelled.

    Returns:
        For each market, a (J, J) matrix in the order of the market's rows.
    """
    if isinstance(ownership, Mapping):
        given = _in_order_of_markets(ownership, markets)
    else:
        given = _unstack(_as_floats(ownership, "`ownership`"), markets)

    row_labels = plain_index(index)
    matrices = []
    for market, rows, source in zip(markets.labels, markets.rows(), given, strict=True):
        subject = f"The ownership matrix of market {market!r}"
        matrix = _as_floats(source, subject)
        if matrix.shape != (len(rows), len(rows)):
            raise InputError(
                f"{subject} has shape {matrix.shape}, but the market has {len(rows)} products. It "
                "needs a row and a column for each, in the order of the market's rows."
            )
        if is_table(source):
            labellings = [[ids.label(item) for item in row_labels[rows]]]
            if product_ids is not None:
                labellings.insert(0, [product_ids[row] for row in rows])
            matrix = _in_order_of_rows(matrix, source, labellings, subject)
        if not np.isfinite(matrix).all():
            raise InputError(f"{subject} has missing or infinite entries. Use 0 between rivals.")
        if np.abs(matrix.diagonal() - 1).max() > DIAGONAL_TOLERANCE:
            raise InputError(
                f"{subject} must have ones on its diagonal: entry (j, k) is the weight that the "
                "firm pricing j puts on the profit from k, relative to the profit from j."
            )
        matrices.append(matrix)
    return matrices


def _stacked_in_columns(table: Table) -> Array | None:
    """PyBLP's stacked matrix, if the table holds it as ownership0, ownership1, …."""
    columns = table.numbered("ownership")
    numbers = [number for number, _ in columns]
    if len(columns) < 2 or numbers != list(range(len(columns))):
        return None
    return np.column_stack([table.numbers(position, if_missing=None) for _, position in columns])


def _implied_firms(matrices: Sequence[Array], markets: MarketIds) -> Codes:
    """Firm codes that join the products which put full weight on each other's profits."""
    from scipy.sparse import coo_array, csgraph  # few models need it

    # All the markets make one graph, whose nodes are the rows in the order of their markets.
    links = []
    offset = 0
    for matrix in matrices:
        is_full = matrix == 1
        links.append(np.array(np.nonzero(is_full & is_full.T)) + offset)
        offset += len(matrix)
    first, second = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(offset, offset))
    _, components = csgraph.connected_components(graph, directed=False)

    firms = np.empty_like(markets.codes)
    firms[np.argsort(markets.codes, kind="stable")] = components
    return firms


def _in_order_of_markets(ownership: Mapping[Any, Any], markets: MarketIds) -> list[Any]:
    given = list(ownership.values())
    found = ids.match(markets.labels, [ids.label(key) for key in ownership])
    absent = ids.unmatched(markets.labels, found)
    if absent:
        raise InputError(
            f"`ownership` has no matrix for market {listing(map(repr, absent))}. Give one for each "
            "market."
        )
    return [given[position] for position in found if position is not None]


def _unstack(stacked: Array, markets: MarketIds) -> list[Array]:
    row_count = len(markets.codes)
    width = max(markets.sizes)
    if stacked.ndim != 2 or len(stacked) != row_count or stacked.shape[1] < width:
        raise InputError(
            f"`ownership` has shape {stacked.shape}. Give a mapping from market ids to square "
            f"matrices, or those matrices stacked and padded with NaN to shape "
            f"{(row_count, width)}."
        )
    market_size = np.array(markets.sizes)[markets.codes]
    is_padding = np.arange(stacked.shape[1]) >= market_size[:, None]
    overflows = (is_padding & (stacked != 0) & ~np.isnan(stacked)).any(axis=1)
    if overflows.any():
        market = markets.codes[overflows].min()
        raise InputError(
            f"`ownership` has entries beyond the {markets.sizes[market]} products of market "
            f"{markets.labels[market]!r}. If rows were dropped from the products, build the "
            "matrix again."
        )
    return [stacked[rows, : len(rows)] for rows in markets.rows()]


def _in_order_of_rows(
    matrix: Array, source: Any, labellings: list[list[Label]], subject: str
) -> Array:
    """A labelled matrix in the order of the market's rows. One labelled axis orders both.

    Args:
        matrix: the numbers in `source`.
        source: the user's table.
        labellings: the ways in which the market's rows may be named, the preferred one first.
        subject: what messages call the matrix.
    """
    row_axis, column_axis = _axes(source, labellings, subject)
    row_order = _order_along(row_axis, labellings, subject)
    column_order = _order_along(column_axis, labellings, subject)
    if not row_order and not column_order:
        return matrix
    return matrix[np.ix_(row_order or column_order, column_order or row_order)]


def _axes(source: Any, labellings: list[list[Label]], subject: str) -> tuple[pd.Index, pd.Index]:
    """The labels of a matrix's rows and columns. An axis without labels counts from zero.

    Arrow and Polars name every column, so names that only count the columns are no labels.
    """
    rows, columns = map(plain_index, as_frame(source, "ownership weights").axes)
    if isinstance(source, pd.DataFrame):
        return rows, columns
    positions = pd.RangeIndex(len(columns))
    if list(columns) == [f"column_{k}" for k in positions]:
        return rows, positions
    counting = [str(k) for k in positions]
    if list(columns) != counting or not isinstance(rows, pd.RangeIndex):
        return rows, columns
    for labels in labellings:
        texts = [str(label) for label in labels]
        if texts != counting and sorted(texts) == sorted(counting):
            raise InputError(
                f"{subject} has the columns {listing(counting)}, which could be positions or the "
                "products' labels. Pass an array in the order of the market's rows."
            )
    return rows, positions


def _order_along(axis: pd.Index, labellings: list[list[Label]], subject: str) -> list[int]:
    """Find where each of a market's products is along one axis of its ownership table.

    Args:
        axis: the table's index, or its columns.
        labellings: the labels that the products may go by, such as their ids and their rows' index.
        subject: what to call the table in an error.

    Returns:
        Each product's position. The list is empty if the axis only counts from zero, and the caller
        then takes the order of the other axis.
    """
    if isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis))):
        return []
    labels = [ids.label(item) for item in axis]
    for wanted in labellings:
        if list(map(str, wanted)) == list(map(str, labels)):
            return list(range(len(labels)))
        found = [position for position in ids.match(wanted, labels) if position is not None]
        if len(set(found)) == len(labels):
            return found
    raise InputError(
        f"{subject} is labelled {listing(map(repr, labels))}, which are neither the market's "
        "product_ids nor its rows' index. Relabel it, or pass an array in the order of the rows."
    )


def _as_floats(values: Any, subject: str) -> Array:
    if is_table(values):
        values = as_frame(values, "ownership weights")
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a rectangular array of numbers.") from None
