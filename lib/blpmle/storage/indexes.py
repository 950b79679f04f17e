"""A pandas index as JSON, and back."""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from blpmle.inputs.reading.dtypes import plain_index
from blpmle.storage.fields import Header

# A label that JSON has no type for is written as text under a tag, as in {"date": "2020-01-31"}.
# For each tag, this gives the label's type and the function that reads the text. A subclass comes
# before its base class.
TAGGED_TYPES: dict[str, tuple[type, Any]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "float": (float, float),  # for the infinities
}


def describe(index: pd.Index) -> list[Header]:
    """The name, type and labels of each level. A label of an unknown type becomes text."""
    return [_describe_level(index.get_level_values(level)) for level in range(index.nlevels)]


def rebuild(description: list[Header]) -> pd.Index:
    """The index that `describe` was given."""
    levels = [_rebuild_level(entry) for entry in description]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _describe_level(level: pd.Index) -> Header:
    if isinstance(level.dtype, pd.ArrowDtype):  # pandas cannot rebuild most of these from a name
        level = plain_index(level)
    entry = {"name": _describe_label(level.name), "dtype": str(level.dtype)}
    if isinstance(level, pd.CategoricalIndex):
        entry["values"] = level.codes.tolist()
        entry["categories"] = _describe_level(level.categories)
        entry["ordered"] = bool(level.ordered)
    else:
        entry["values"] = [_describe_label(label) for label in level]
    return entry


def _rebuild_level(entry: Header) -> pd.Index:
    name = _rebuild_label(entry["name"])
    if entry.get("categories") is not None:
        categories = _rebuild_level(entry["categories"])
        coded = pd.Categorical.from_codes(entry["values"], categories, entry.get("ordered", False))
        return pd.CategoricalIndex(coded, name=name)
    labels = pd.Index(map(_rebuild_label, entry["values"]), object, name=name, tupleize_cols=False)
    try:
        if entry["dtype"] == "str":  # some releases of pandas would turn missing labels into text
            return labels.infer_objects()
        return labels.astype(entry["dtype"])
    except (TypeError, ValueError, NotImplementedError):  # a type that this pandas cannot rebuild
        return labels


def _describe_label(label: Any) -> Any:
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, tuple):
        return [_describe_label(item) for item in label]
    if pd.isna(label):
        return None
    if isinstance(label, int | str) or (isinstance(label, float) and np.isfinite(label)):
        return label
    if isinstance(label, pd.Period):
        return {"period": [str(label), label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": _describe_label((label.left, label.right, label.closed))}
    for tag, (label_type, _) in TAGGED_TYPES.items():
        if isinstance(label, label_type):
            return {tag: str(label)}
    return str(label)


def _rebuild_label(entry: Any) -> Any:
    if isinstance(entry, list):
        return tuple(_rebuild_label(item) for item in entry)
    if not isinstance(entry, dict):
        return entry
    [(tag, content)] = entry.items()
    if tag == "period":
        return pd.Period(*_rebuild_label(content))
    if tag == "interval":
        return pd.Interval(*_rebuild_label(content))
    _, from_text = TAGGED_TYPES[tag]
    return from_text(content)
