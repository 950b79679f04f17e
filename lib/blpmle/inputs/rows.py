"""Values that a user gives after the model is built, one for each of its rows."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from blpmle.errors import InputError
from blpmle.inputs.reading.dtypes import plain_index
from blpmle.inputs.reading.records import as_column, as_frame, has_index, is_table
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.specification import Specification

ByRow: TypeAlias = ArrayLike | pd.Series | pd.DataFrame


def by_row(spec: Specification, values: Any, option: str) -> Table:
    """Match some values to the products' rows.

    Args:
        spec: the model.
        values: one for each row. A pandas Series is matched by its index, and anything else by
            position.
        option: the argument that gave the values, for messages.

    Returns:
        A table with one column, in the order of the products. The values keep their type.
    """
    if is_table(values):
        frame = as_frame(values, f"values of `{option}`")
        values = frame.iloc[:, 0] if frame.shape[1] == 1 else frame
    column = as_column(values)
    if column.shape[1:] == (1,):
        column = column[:, 0]
    if column.shape != spec.index.shape:
        raise InputError(
            f"`{option}` needs one value for each of the {len(spec.index):,} rows of the products, "
            f"but has shape {column.shape}."
        )
    series = pd.Series(column)
    if has_index(values):
        series = _in_order_of(spec.index, series, option)
    cells = series.set_axis(spec.index.to_flat_index()).to_frame(option)
    table = from_frame("values given", cells)
    table.usual_decimal = spec.decimal
    table.markets = [spec.market_ids[t] for t in spec.sample.market.tolist()]
    return table


def for_all(spec: Specification, values: Any) -> Any:
    """A single value repeated for each of the model's rows, or any other values as they are."""
    if isinstance(values, np.ndarray) and values.ndim == 0:
        values = values[()]
    if pd.api.types.is_scalar(values):
        return [values] * len(spec.index)
    return values


def _in_order_of(index: pd.Index, values: pd.Series, option: str) -> pd.Series:
    wanted = plain_index(index)
    given = plain_index(values.index)
    if given.equals(wanted):
        return values
    if not (wanted.is_unique and wanted.isin(given).all()):
        raise InputError(
            f"The index of `{option}` is not that of the products. If its values are in the "
            f"order of the products' rows, pass {option}.to_numpy()."
        )
    return values.set_axis(given).reindex(wanted)
