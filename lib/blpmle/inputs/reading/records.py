"""Tables that are already in memory: DataFrames, record arrays, and mappings of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from blpmle.errors import InputError, listing


def as_frame(source: Any, title: str) -> pd.DataFrame:
    """A field with several columns is spread over name0, name1, …, as PyBLP's files have it."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if not isinstance(source, Mapping):
        raise InputError(
            f"The {title} must be a pandas DataFrame, a record array, a mapping of columns or a "
            f"path, not {type(source).__name__}."
        )
    columns: list[pd.Series] = []
    for key, values in source.items():
        # PyBLP's own arrays give a field a title beside its name.
        name = key[-1] if isinstance(key, tuple) else key
        columns += _spread(name, values, title)
    lengths = {len(column): column.name for column in columns}
    if len(lengths) > 1:
        counts = listing(f"{name!r} has {count:,}" for count, name in lengths.items())
        raise InputError(f"The columns of the {title} differ in their numbers of rows: {counts}.")
    indexes = [v.index for v in source.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(
            f"The columns of the {title} have different indexes, so their rows may not match. "
            "Join them in one DataFrame, or pass arrays."
        )
    if not columns:
        return pd.DataFrame()
    frame = pd.concat(columns, axis=1)
    return frame.set_axis(indexes[0]) if indexes else frame


def _spread(name: Any, values: Any, title: str) -> list[pd.Series]:
    if values is None:
        return []
    if not isinstance(values, pd.Series | pd.Index | pd.Categorical):
        # NumPy would turn a list's numbers and gaps into text, if it had any text.
        values = np.asarray(values, None if hasattr(values, "shape") else object)
    if values.ndim == 1:
        return [pd.Series(values, name=name).reset_index(drop=True).infer_objects()]
    if values.ndim != 2:
        raise InputError(
            f"Column {name!r} of the {title} must have one value or one row for each of their "
            f"rows, but has shape {values.shape}."
        )
    names = [name] if values.shape[1] == 1 else [f"{name}{k}" for k in range(values.shape[1])]
    return [pd.Series(v, name=n).infer_objects() for n, v in zip(names, values.T, strict=True)]
