"""The groups of products by which a user asks for a fit's results, such as firms or segments."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from blpmle.core.layout import Codes, crossed
from blpmle.errors import InputError, did_you_mean, listing, warn
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.reading.table import Table, fold
from blpmle.inputs.rows import ByRow, by_row
from blpmle.inputs.specification import Specification

# A column's name, the names of several columns, or a label for each row.
By: TypeAlias = str | Sequence[str] | ByRow

# A saved fit keeps a column as a grouping if it has at most this many distinct values.
MOST_SAVED_GROUPS = 1_000


class Grouping(NamedTuple):
    """A partition of the N rows into G groups.

    Attributes:
        name: what a title calls the groups.
        codes: each row's group, with shape (N,).
        index: the groups' labels. It has a level for each column that makes them.
    """

    name: str
    codes: Codes
    index: pd.Index


def read_grouping(spec: Specification, by: By) -> Grouping:
    """Read the argument `by`, and warn of labels that only look alike."""
    names = _as_names(spec, by)
    if names is None:
        codes, labels = by_row(spec, by, "by").categories(0, only_if_ordered=True)
        name = getattr(by, "name", None)
        columns = [Column("group" if name is None else str(name), codes, labels, False)]
    else:
        columns = [_column(spec, name) for name in names]
    for column in columns:
        warn(*ids.doubtful_id_warnings(f"values of {column.name}", column.labels))

    codes = crossed([column.codes for column in columns])
    _, first_rows = np.unique(codes, return_index=True)
    levels = [
        pd.Index([column.labels[code] for code in column.codes[first_rows]], name=column.name)
        for column in columns
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return Grouping(" and ".join(column.name for column in columns), codes, index)


def saved_groupings(spec: Specification) -> list[Column]:
    """The columns that a saved fit keeps, so that its results can still be grouped by them.

    They are those whose values repeat, on average at least twice. That leaves out measurements, and
    names or numbers that identify single rows.
    """
    table = spec.table
    if table is None:
        return spec.groupings
    most = min(MOST_SAVED_GROUPS, len(table) // 2)
    columns = []
    for position in range(len(table.headers)):
        # A column cannot group the rows if it has gaps, or if its cells are no plain values.
        with suppress(InputError, TypeError):
            if table.cells.iloc[:, position].nunique() <= most:
                columns.append(_read(table, position, table.headers[position].strip()))
    return columns


def _as_names(spec: Specification, by: Any) -> list[str] | None:
    """The names of the columns that `by` gives, or None if it gives a label for each row."""
    if isinstance(by, str):
        is_one_column = fold(by) in map(fold, spec.headers)
        return [by] if is_one_column else [name.strip() for name in re.split("[,:]", by)]
    is_short_list = isinstance(by, list | tuple) and 0 < len(by) != len(spec.index)
    are_names = is_short_list and len(by) <= len(spec.headers) + 1
    return list(by) if are_names and all(isinstance(name, str) for name in by) else None


def _column(spec: Specification, name: str) -> Column:
    if name == "market_ids":
        return Column(name, spec.sample.market, spec.market_ids, False)
    own_ids = {"firm_ids": spec.firm_ids if spec.owned else None, "product_ids": spec.product_ids}
    for ours, labels in own_ids.items():
        if labels is not None and name in (ours, spec.columns.get(ours)):
            return Column(name, *ids.encode(labels), False)
    if spec.table is None:
        return _saved_column(spec, name)
    position = spec.table.find(name)
    if position is None:
        spec.table.unknown(name, "`by` names")
    return _read(spec.table, position, name)


def _read(table: Table, position: int, name: str) -> Column:
    codes, labels = table.categories(position, only_if_ordered=True)
    return Column(name, codes, labels, table.is_ordered(position))


def _saved_column(spec: Specification, name: str) -> Column:
    """A fit from an earlier release has no groupings, but has the columns that its model read."""
    saved = {column.name: column for column in spec.groupings}
    for frame in spec.variables.values():
        for header, values in frame.items():
            if header not in saved and values.dtype == "category":
                codes = values.cat.codes.to_numpy(np.int64)
                saved[str(header)] = Column(str(header), codes, list(values.cat.categories), False)
    wanted = str(spec.columns.get(name, name))
    matches = [wanted] if wanted in saved else [x for x in saved if fold(x) == fold(wanted)]
    if matches:
        return saved[matches[0]]
    raise InputError(
        f"The saved fit has no column {name!r}, which `by` names.{did_you_mean(name, saved)} It "
        f"has its ids and {listing(saved, limit=20) or 'no others'}. For any other groups, give "
        "`by` a label for each row."
    )
