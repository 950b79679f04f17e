"""Opening a table. A file's format is told from its first bytes, since names often mislead."""

import gzip
import io
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from blpmle import limits
from blpmle.errors import InputError, did_you_mean
from blpmle.inputs.reading.delimited import read_delimited
from blpmle.inputs.reading.parquet import read_parquet
from blpmle.inputs.reading.records import as_frame
from blpmle.inputs.reading.stata import read_stata
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.reading.workbooks import read_workbook


class ArrowStream(Protocol):
    """A table of Arrow or Polars."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


# What a user may give for a table.
Source: TypeAlias = (
    pd.DataFrame | ArrowStream | np.ndarray | Mapping[str, Any] | str | os.PathLike[str]
)

# The endings of data files in formats that are not read.
_UNSUPPORTED = {".json", ".mat", ".ods", ".pickle", ".pkl", ".rda", ".rdata", ".rds", ".zip"}

# The first bytes of each binary format.
_GZIP = b"\x1f\x8b"
_XLSX = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_STATA = b"<stata_dta>"

# A gzip file is measured this many bytes at a time.
_BYTES_AT_A_TIME = 2**24


def load(
    source: Source,
    title: str,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
    hints: str = "",
) -> Table:
    """Open a table that is in memory or in a file.

    Args:
        source: the table, or its path.
        title: what messages call the table, such as "products".
        expected: column names by which the header row, the delimiter and the sheet are recognised.
        encoding: that of a text file. By default it is UTF-8, or is guessed.
        sheet: a workbook's sheet, by name or by position.
        hints: text that may hold some of the file's words, which helps to guess the encoding.
    """
    if not isinstance(source, str | os.PathLike):
        return from_frame(title, as_frame(source, title))
    path = Path(os.path.expanduser(source))
    name = str(path)
    data = _read_bytes(path, title)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _UNSUPPORTED:
        raise InputError(
            f"{name} is not a CSV, TSV, Stata, Excel or Parquet file. Save it as one of those, or "
            "read it yourself and pass the DataFrame."
        )
    if data.startswith(_GZIP):
        with _reading(name, "gzip"):
            data = _unpack(data, name, suffix)
    if data.startswith((_XLSX, _XLS)):
        with _reading(name, "Excel"):
            return read_workbook(data, name, title, expected, sheet)
    if data.startswith(_PARQUET):
        with _reading(name, "Parquet"):
            return _with_rows_from_one(from_frame(title, read_parquet(data, name)))
    # Before version 13, Stata files had no signature.
    if data.startswith(_STATA) or suffix == ".dta":
        with _reading(name, "Stata"):
            return _with_rows_from_one(read_stata(data, name, title))
    return read_delimited(data, name, title, expected, encoding, hints)


def _read_bytes(path: Path, title: str) -> bytes:
    try:
        limits.check_file(str(path), size=path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        hint = did_you_mean(path.name, _names_beside(path))
        raise InputError(f"The {title} file {path} does not exist.{hint}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The {title} file cannot be opened: {error}.") from None


def _names_beside(path: Path) -> list[str]:
    """The names in a path's directory, or none if it cannot be listed."""
    try:
        return os.listdir(path.parent)
    except OSError:
        return []


def _unpack(data: bytes, name: str, suffix: str) -> bytes:
    """A gzip file's content, which is measured a piece at a time before any of it is kept."""
    size = 0
    lines = 0
    with gzip.open(io.BytesIO(data)) as stream:
        start = stream.peek(len(_STATA))
        is_text = suffix != ".dta" and not start.startswith((_XLSX, _XLS, _PARQUET, _STATA))
        for piece in iter(lambda: stream.read(_BYTES_AT_A_TIME), b""):
            size += len(piece)
            if is_text:
                lines += piece.count(b"\n")
            limits.check_file(name, size=size, rows=lines - 1)
    return gzip.decompress(data)


@contextmanager
def _reading(name: str, file_format: str) -> Iterator[None]:
    """Turn whatever a reader raises inside this context into an `InputError`."""
    try:
        with warnings.catch_warnings():
            # The readers remark on styles and metadata, which do not affect the cells.
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each reader fails on a damaged file in its own ways
        raise InputError(
            f"{name} cannot be read in the {file_format} format ({error}). If it is damaged or has "
            "a password, save it again."
        ) from error


def _with_rows_from_one(table: Table) -> Table:
    """Make messages count a file's rows from 1, as its viewers do."""
    table.cells.index = pd.RangeIndex(1, len(table) + 1)
    return table
