"""Parquet files, read with the types that they were written with."""

import base64
import io
from importlib import import_module

import pandas as pd
import pyarrow as pa

from blpmle import limits
from blpmle.inputs.reading import arrow


def read_parquet(data: bytes, name: str) -> pd.DataFrame:
    """The table in a Parquet file's bytes. Its size is checked before it is unpacked."""
    from pyarrow import parquet  # slow to import

    # Arrow knows pandas' periods and intervals only once this module has registered them.
    import_module("pandas.core.arrays.arrow.extension_types")

    footer = parquet.read_metadata(io.BytesIO(data))
    size = sum(footer.row_group(k).total_byte_size for k in range(footer.num_row_groups))
    cells = footer.num_rows * footer.num_columns
    limits.check_file(name, size=size, rows=footer.num_rows, cells=cells)

    table = parquet.read_table(io.BytesIO(data))
    return arrow.from_table(table, _written_schema(footer.metadata or {}, table.schema))


def _written_schema(metadata: dict[bytes, bytes], read_schema: pa.Schema) -> pa.Schema:
    """pandas, Arrow and Polars store the table's original schema in the file's metadata."""
    if b"ARROW:schema" not in metadata:
        return read_schema
    written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
    return written if written.names == read_schema.names else read_schema
