"""Values that a user gives later, one for each row of a model."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from blpmle.errors import InputError
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.specification import Specification

ByRow: TypeAlias = ArrayLike | pd.Series | pd.DataFrame


def by_row(spec: Specification, values: Any, option: str) -> Table:
    """One value for each product. A Series is matched by its index, and the rest by position."""
    index = spec.index
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        values = np.asarray(values, dtype=object)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != index.shape:
        raise InputError(
            f"`{option}` needs one value for each of the {len(index):,} rows of the products, "
            f"but has shape {values.shape}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (index.is_unique and index.isin(values.index).all()):
            raise InputError(
                f"The index of `{option}` is not that of the products. If its values are in the "
                f"order of the products' rows, pass {option}.to_numpy()."
            )
        values = values.reindex(index)
    table = from_frame(
        "values given", pd.DataFrame({option: np.asarray(values)}, index.to_flat_index())
    )
    table.markets = [spec.market_ids[t] for t in spec.sample.market]
    return table


def for_all(spec: Specification, values: Any) -> Any:
    """A lone value stands for every row."""
    return [values] * len(spec.index) if np.isscalar(values) else values
