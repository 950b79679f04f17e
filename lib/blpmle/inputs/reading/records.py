"""Tables that are already in memory: frames, record arrays, and mappings of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from blpmle.errors import InputError, listing
from blpmle.inputs.reading import arrow
from blpmle.inputs.reading.dtypes import plain_column, plain_frame, plain_index


def is_table(value: Any) -> bool:
    """Whether a value is a frame of pandas, Arrow or Polars, which `as_frame` can convert."""
    return isinstance(value, pd.DataFrame) or arrow.is_arrow_table(value)


def has_index(values: Any) -> bool:
    """Whether values carry the user's own row labels. Those of Polars, for example, do not."""
    is_labelled = isinstance(values, pd.Series | pd.DataFrame)
    return is_labelled and not values.attrs.get(arrow.WITHOUT_INDEX)


def as_column(values: Any) -> pd.Series | np.ndarray:
    """Values as a plain Series if they have a column's type, and otherwise as an array."""
    if arrow.is_arrow_column(values):
        return arrow.read_column(values)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return plain_column(pd.Series(values))
    # NumPy would turn a list's numbers and gaps into text, if it had any text.
    return np.asarray(values, None if hasattr(values, "shape") else object)


def as_frame(source: Any, title: str) -> pd.DataFrame:
    """Any table in memory, as a DataFrame whose columns have plain types.

    Args:
        source: a frame of pandas, Arrow or Polars, a record array, or a mapping of columns. A field
            with several columns becomes name0, name1, …, as PyBLP's files have it.
        title: what messages call the table, such as "products".
    """
    if isinstance(source, pd.DataFrame):
        return plain_frame(source)
    if arrow.is_arrow_table(source):
        return arrow.read_table(source, title)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if not isinstance(source, Mapping):
        raise InputError(
            f"The {title} must be a pandas DataFrame, a table of Polars or Arrow, a record array, "
            f"a mapping of columns or a path, not {type(source).__name__}."
        )
    columns: list[pd.Series] = []
    for key, values in source.items():
        # PyBLP's own arrays give a field a title beside its name.
        name = key[-1] if isinstance(key, tuple) else key
        columns += _field_columns(name, values, title)
    lengths = {len(column): column.name for column in columns}
    if len(lengths) > 1:
        counts = listing(f"{name!r} has {count:,}" for count, name in lengths.items())
        raise InputError(f"The columns of the {title} differ in their numbers of rows: {counts}.")
    indexes = [values.index for values in source.values() if has_index(values)]
    if not all(plain_index(index).equals(plain_index(indexes[0])) for index in indexes):
        raise InputError(
            f"The columns of the {title} have different indexes, so their rows may not match. "
            "Join them in one DataFrame, or pass arrays."
        )
    if not columns:
        return pd.DataFrame()
    frame = pd.concat(columns, axis=1)
    return plain_frame(frame.set_axis(indexes[0])) if indexes else frame


def _field_columns(name: Any, values: Any, title: str) -> list[pd.Series]:
    """The columns of one field: `name` if it has one, and otherwise name0, name1, …."""
    if values is None:
        return []
    if is_table(values):
        columns = [column for _, column in as_frame(values, title).items()]
    else:
        columns = _split(name, as_column(values), title)
    names = [name] if len(columns) == 1 else [f"{name}{k}" for k in range(len(columns))]
    return [
        pd.Series(column, name=column_name).reset_index(drop=True).infer_objects()
        for column_name, column in zip(names, columns, strict=True)
    ]


def _split(name: Any, values: pd.Series | np.ndarray, title: str) -> list[Any]:
    if values.ndim == 1:
        return [values]
    if values.ndim != 2:
        raise InputError(
            f"Column {name!r} of the {title} must have one value or one row for each of their "
            f"rows, but has shape {values.shape}."
        )
    return list(values.T)
