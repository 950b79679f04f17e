"""A pandas index as JSON, and back."""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from blpmle.inputs.reading.dtypes import plain_index

# Labels that JSON has no type for are written as {"date": "2020-01-31"}. Subclasses come first.
_KINDS: dict[str, tuple[type, Any]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "float": (float, float),
}


def describe(index: pd.Index) -> list[dict[str, Any]]:
    """Each level's name, type and values. A label of any other type becomes text."""
    return [_level(index.get_level_values(level)) for level in range(index.nlevels)]


def rebuild(description: list[dict[str, Any]]) -> pd.Index:
    levels = [_rebuilt(**entry) for entry in description]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _level(level: pd.Index) -> dict[str, Any]:
    if isinstance(level.dtype, pd.ArrowDtype):  # pandas cannot rebuild most of these from a name
        level = plain_index(level)
    entry = {"name": _plain(level.name), "dtype": str(level.dtype)}
    if isinstance(level, pd.CategoricalIndex):
        categories = {"categories": _level(level.categories), "ordered": bool(level.ordered)}
        return entry | {"values": level.codes.tolist()} | categories
    return entry | {"values": list(map(_plain, level))}


def _rebuilt(
    name: Any, dtype: str, values: list[Any], categories: Any = None, ordered: bool = False
) -> pd.Index:
    if categories is not None:
        coded = pd.Categorical.from_codes(values, _rebuilt(**categories), ordered)
        return pd.CategoricalIndex(coded, name=_label(name))
    labels = pd.Index(map(_label, values), object, name=_label(name), tupleize_cols=False)
    try:
        # Another release of pandas reads "str" as a request to turn gaps into text.
        return labels.infer_objects() if dtype == "str" else labels.astype(dtype)
    except (TypeError, ValueError, NotImplementedError):  # a type that this pandas cannot rebuild
        return labels


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if pd.isna(value):
        return None
    if isinstance(value, int | str) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [_plain(value.left), _plain(value.right), value.closed]}
    tags = (tag for tag, (kind, _) in _KINDS.items() if isinstance(value, kind))
    return {tag: str(value)} if (tag := next(tags, None)) else str(value)


def _label(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_label, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in ("period", "interval"):
        return (pd.Period if tag == "period" else pd.Interval)(*_label(content))
    return _KINDS[tag][1](content)
