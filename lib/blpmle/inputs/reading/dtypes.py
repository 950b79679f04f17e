"""Columns with Arrow's types or pandas' nullable types, converted to pandas' plain types.

The rest of the library tells numbers, text and categories apart by the plain types alone.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

_NULLABLE_ARRAYS = pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The same table with plain columns. Its labels are kept, since results carry its index."""
    converted = frame.copy(deep=False)
    for position, (_, column) in enumerate(frame.items()):
        plain = plain_column(column)
        if plain is not column:
            converted.isetitem(position, plain)
    levels = getattr(frame.index, "levels", [frame.index])
    # pandas cannot select rows from an index of Arrow's string or binary views.
    if any("_view" in str(level.dtype) for level in levels):
        converted.index = plain_index(frame.index)
    return converted


def plain_column(column: pd.Series) -> pd.Series:
    """The column with a plain type. One that already has a plain type is returned itself."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = plain_index(column.cat.categories)
        if categories is column.cat.categories:
            return column
        values = pd.Categorical.from_codes(column.cat.codes, categories, column.cat.ordered)
        plain = pd.Series(values)
    elif isinstance(column.dtype, pd.ArrowDtype) or isinstance(column.array, _NULLABLE_ARRAYS):
        plain = from_arrow(column.array.__arrow_array__())
    else:
        return column
    return plain.set_axis(column.index).rename(column.name)


def plain_index(index: pd.Index) -> pd.Index:
    """The index with plain types. One that already has them is returned itself."""
    if isinstance(index, pd.MultiIndex):
        levels = list(index.levels)
        plain_levels = [plain_index(level) for level in levels]
        if all(plain is level for plain, level in zip(plain_levels, levels, strict=True)):
            return index
        return index.set_levels(plain_levels)
    column = pd.Series(index)
    plain = plain_column(column)
    return index if plain is column else pd.Index(plain, name=index.name)


def from_arrow(array: pa.Array | pa.ChunkedArray) -> pd.Series:
    """An Arrow array as a plain Series. A dictionary becomes a categorical, with its order."""
    chunks = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    if pa.types.is_dictionary(chunks.type):
        if pa.types.is_nested(chunks.type.value_type):  # lists cannot be categories
            return _from_scalars(chunks)
        return _from_dictionary(chunks)
    if pa.types.is_decimal(chunks.type):
        return _from_decimals(chunks.to_pylist())
    try:
        return chunks.to_pandas().rename(None)
    except (pa.ArrowException, ValueError, OverflowError):
        return _from_scalars(chunks)


def _from_scalars(chunks: pa.ChunkedArray) -> pd.Series:
    """A column that Arrow cannot convert whole, such as dates with one in the year 20,000.

    The model may not use the column, so a value that Python cannot hold is left as a gap.
    """
    values = []
    for scalar in chunks:
        try:
            values.append(scalar.as_py())
        except (pa.ArrowException, ValueError, OverflowError):
            values.append(None)
    return pd.Series(values, dtype=object).infer_objects()


def _from_decimals(values: list[Decimal | None]) -> pd.Series:
    """Floats, unless they would lose digits, as they would of a long id."""
    if all(value is None or Decimal(repr(float(value))) == value for value in values):
        return pd.Series([np.nan if value is None else float(value) for value in values])
    return pd.Series(values, dtype=object)


def _from_dictionary(chunks: pa.ChunkedArray) -> pd.Series:
    """Each chunk has its own dictionary, which may hold gaps and repeated values."""
    if chunks.num_chunks == 0:
        return pd.Series([], dtype="category")
    dictionaries = [from_arrow(chunk.dictionary) for chunk in chunks.chunks]
    entry_codes, categories = pd.factorize(pd.concat(dictionaries))
    chunk_starts = np.cumsum([len(dictionary) for dictionary in dictionaries])[:-1]
    codes_by_chunk = np.split(entry_codes, chunk_starts)

    row_codes = []
    for chunk, codes in zip(chunks.chunks, codes_by_chunk, strict=True):
        entries = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        # A gap has the entry -1, which picks the appended code of -1.
        row_codes.append(np.append(codes, -1)[entries])
    column = pd.Series(pd.Categorical.from_codes(np.concatenate(row_codes), categories))

    order = _common_order(codes_by_chunk) if chunks.type.ordered else None
    if order is None:
        return column
    return column.cat.reorder_categories(categories[order], ordered=True)


def _common_order(codes_by_chunk: Sequence[np.ndarray]) -> Any:
    """The order of a dictionary that has every category and agrees with the other dictionaries.

    Without such a dictionary the column states no single order, and the result is None.
    """
    orders = [pd.unique(codes[codes >= 0]) for codes in codes_by_chunk]
    longest = max(orders, key=len)
    for order in orders:
        if not np.array_equal(longest[np.isin(longest, order)], order):
            return None
    return longest
