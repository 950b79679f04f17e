"""Reading a counterfactual's values by the rules that read the fitted table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Array, Codes, crossed
from blpmle.errors import Notice, did_you_mean, listing
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table
from blpmle.parameters.conduct import TRUTH_VALUES


def length(given: Any) -> int | None:
    """The number of rows in an argument, or None if it is not a column or a matrix."""
    try:
        return None if isinstance(given, str | Mapping) else len(given)
    except TypeError:
        return None


def numbers(table: Table, position: int, gaps: bool = False) -> Array:
    """A column of numbers, in which a file's True and False are one and zero.

    Args:
        table: the table that holds the column.
        position: the column's place in it.
        gaps: whether a cell may be empty. It is then NaN.
    """
    cells = table.cells.iloc[:, position]
    if cells.dtype.kind not in "biuf":
        values = np.array([_truth(cell) for cell in cells], dtype=float)
        is_gap = np.array([pd.isna(cell) or cell == "" for cell in cells])
        if (np.isfinite(values) | (is_gap & gaps)).all():
            return values
    return table.numbers(position, None if gaps else "Give a value for every row.")


def categories(
    labels: Sequence[Label], fitted: Sequence[Label], name: str, notes: list[Notice]
) -> pd.Categorical:
    """Labels as the fitted categories that they mean. Any others follow those, as new categories.

    As in the fitted table, "01" finds 1, and a new label that only looks like another gets a note.
    If the fitted categories are true and false, any spelling of those finds them.

    Args:
        labels: the user's, by row.
        fitted: the categories of the fitted table.
        name: what to call the labels in a warning.
        notes: a list that warnings are added to.
    """
    codes, distinct = ids.encode(labels)
    places = ids.match(distinct, fitted)
    by_truth = {_truth(label): place for place, label in enumerate(fitted)}
    if None not in by_truth and len(by_truth) == len(fitted):
        places = [by_truth.get(_truth(label)) for label in distinct]
    levels = list(fitted)
    for k, label in enumerate(distinct):
        if places[k] is None:
            places[k] = len(levels)
            levels.append(label)
    already_said = ids.doubtful_id_warnings(name, fitted)
    notes += [note for note in ids.doubtful_id_warnings(name, levels) if note not in already_said]
    return pd.Categorical.from_codes(np.array(places)[codes], pd.Index(levels, dtype=object))


def variable(
    current: pd.Series, table: Table, position: int, may_be_new: bool, notes: list[Notice]
) -> Any:
    """A column of a table, as more values of one of the model's variables.

    Args:
        current: the variable so far, as numbers or as categories.
        table: the table that holds the new values.
        position: the column's place in it.
        may_be_new: whether a category that the variable lacks is allowed. It is for groups such as
            nests, and is not for dummies, which would have no coefficient.
        notes: a list that warnings are added to.
    """
    if current.dtype != "category":
        return numbers(table, position)
    name, levels = str(current.name), list(current.cat.categories)
    values = categories(table.labels(position), levels, f"values of {name}", notes)
    if may_be_new:
        return values
    is_new = values.codes >= len(levels)
    if is_new.any():
        hint = did_you_mean(str(values[is_new][0]), map(str, levels))
        advice = f"It has no coefficient.{hint} The fitted ones are {listing(map(repr, levels))}."
        table.refuse(is_new, f"{name} has a new category", advice, list(values))
    return pd.Categorical.from_codes(values.codes, dtype=current.dtype)


def appended(first: Any, second: Any) -> Any:
    """Two runs of one variable's values. The second's categories begin with the first's."""
    if not isinstance(second, pd.Categorical):
        return np.concatenate([first, second])
    codes = np.concatenate([pd.Categorical(first).codes, second.codes])
    return pd.Categorical.from_codes(codes, dtype=second.dtype)


def group_codes(fitted_codes: Codes, fitted: pd.DataFrame, changed: pd.DataFrame) -> Codes:
    """The group of each changed row: its fitted code if the group exists, and else a new code.

    Args:
        fitted_codes: the group of each fitted row.
        fitted: the columns whose combinations make those groups.
        changed: the same columns for other rows. Their categories begin with the fitted ones.
    """
    columns = [np.concatenate([fitted[name].cat.codes, changed[name].cat.codes]) for name in fitted]
    combinations = crossed([column.astype(np.int64) for column in columns])
    before, after = np.split(combinations, [len(fitted_codes)])
    codes = fitted_codes.max() + 1 + np.arange(combinations.max() + 1)
    codes[before] = fitted_codes
    return codes[after]


def _truth(cell: object) -> int | None:
    return TRUTH_VALUES.get(str(cell).strip().casefold())
