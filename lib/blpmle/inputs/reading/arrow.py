"""Tables and columns of Arrow and Polars, as plain pandas objects.

Polars is never imported. Its objects are recognised by their methods, and are read through Arrow.
"""

from typing import Any

import pandas as pd
import pyarrow as pa

from blpmle.errors import InputError
from blpmle.inputs.reading.dtypes import from_arrow

# The key in `attrs` that marks a frame or a Series whose source had no index. Its rows are matched
# to the products by position.
WITHOUT_INDEX = "blpmle.without_index"

_POLARS_CATEGORICAL = b"_PL_CATEGORICAL"
_POLARS_ENUM = b"_PL_ENUM_VALUES"


def is_arrow_table(value: Any) -> bool:
    """Whether a value is a table of Arrow or Polars, or another that exports an Arrow stream."""
    if isinstance(value, pd.DataFrame):
        return False
    return _is_lazy(value) or (_exports_arrow(value) and not _has_one_type(value))


def is_arrow_column(value: Any) -> bool:
    """Whether a value is an Arrow array or a Polars Series."""
    if isinstance(value, pa.Array | pa.ChunkedArray):
        return True
    return _exports_arrow(value) and _has_one_type(value) and not isinstance(value, pd.Series)


def read_table(source: Any, title: str) -> pd.DataFrame:
    """A table for which `is_arrow_table` holds."""
    if _is_lazy(source):
        raise InputError(
            f"The {title} are given as a {type(source).__name__}, which is a query and holds no "
            "data yet. Call its .collect(), and pass the result."
        )
    if hasattr(type(source), "get_columns"):  # Polars
        columns = {column.name: read_column(column) for column in source.get_columns()}
        return _without_index(pd.DataFrame(columns))
    try:
        table = pa.table(source)
    except pa.ArrowException as error:
        raise InputError(f"The {title} cannot be read as an Arrow table ({error}).") from error
    return from_table(table, table.schema)


def read_column(values: Any) -> pd.Series:
    """A column for which `is_arrow_column` holds."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values)
    if not hasattr(type(values), "to_frame"):  # not Polars
        return from_arrow(pa.chunked_array(values))
    # Arrow sees only the addresses of the Python objects in a Polars column.
    if str(values.dtype) != "Object":
        try:
            table = values.to_frame().to_arrow()
            return _column(table.column(0), table.field(0))
        except pa.ArrowException:
            pass  # Polars has types that Arrow lacks, such as 128-bit integers.
    return pd.Series(values.to_list(), dtype=object).infer_objects()


def from_table(table: pa.Table, schema: pa.Schema) -> pd.DataFrame:
    """An Arrow table as a DataFrame, with its index if it came from pandas.

    Args:
        table: the data.
        schema: the types that the columns were written with. Parquet's reader may return others.
    """
    columns = [_column(*pair) for pair in zip(table.columns, schema, strict=True)]
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis="columns")
    return _with_pandas_index(frame, schema.pandas_metadata or {})


def _column(values: pa.ChunkedArray, field: pa.Field) -> pd.Series:
    column = from_arrow(values)
    if not pa.types.is_dictionary(field.type) or pa.types.is_nested(field.type.value_type):
        return column
    # Parquet's reader returns a dictionary of anything but text as its bare values.
    column = column.astype("category")
    for key, content in (field.metadata or {}).items():
        if key.startswith(_POLARS_ENUM):
            return column.cat.set_categories(_enum_values(content), ordered=True)
        if key.startswith(_POLARS_CATEGORICAL):
            # Polars lists categories as it meets them, and means them to be sorted.
            return column.cat.set_categories(sorted(column.cat.categories), ordered=False)
    return column


def _enum_values(content: bytes) -> list[str]:
    """Polars writes each value of an Enum after its length in bytes, as in b"3;low4;high"."""
    values = []
    while content:
        digits, _, content = content.partition(b";")
        length = int(digits)
        values.append(content[:length].decode())
        content = content[length:]
    return values


def _with_pandas_index(frame: pd.DataFrame, metadata: dict[str, Any]) -> pd.DataFrame:
    """pandas stores an index as columns or as a range, and describes it in the metadata."""
    stored = metadata.get("index_columns", [])
    if stored and isinstance(stored[0], dict):
        index = pd.RangeIndex(*(stored[0][key] for key in ("start", "stop", "step")))
        # The metadata outlives a filter on the rows.
        if len(index) == len(frame):
            return frame.set_axis(index.rename(stored[0]["name"]))
        return _without_index(frame)
    fields = [field for field in stored if field in frame.columns]
    if not fields:
        return _without_index(frame)
    names = {column["field_name"]: column["name"] for column in metadata["columns"]}
    return frame.set_index(fields).rename_axis(index=[names.get(field) for field in fields])


def _without_index(frame: pd.DataFrame) -> pd.DataFrame:
    frame.attrs[WITHOUT_INDEX] = True
    return frame


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "collect") and hasattr(type(value), "collect_schema")


def _exports_arrow(value: Any) -> bool:
    """Whether a value follows Arrow's PyCapsule protocol for streams."""
    return hasattr(type(value), "__arrow_c_stream__")


def _has_one_type(value: Any) -> bool:
    return hasattr(type(value), "dtype") or hasattr(type(value), "type")
