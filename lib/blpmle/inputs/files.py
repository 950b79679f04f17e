"""Opening a table. A file's format is told from its first bytes, since names often mislead."""

import gzip
import io
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from blpmle.errors import InputError
from blpmle.inputs.delimited import read_delimited
from blpmle.inputs.messages import did_you_mean
from blpmle.inputs.table import Table, from_frame
from blpmle.inputs.workbooks import read_workbook

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_UNSUPPORTED = {".json", ".mat", ".ods", ".pickle", ".pkl", ".rda", ".rdata", ".rds", ".zip"}


def load(
    source: Source,
    title: str,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """The table in a DataFrame or a file. expected: column names that mark the header row."""
    if isinstance(source, pd.DataFrame):
        return from_frame(title, source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"The {title} must be a pandas DataFrame or a path, not {type(source).__name__}. "
            f"For a dictionary or a structured array, pass pandas.DataFrame({title})."
        )
    path = Path(os.path.expanduser(source))
    data, name = _read_bytes(path, title), str(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _UNSUPPORTED:
        raise InputError(
            f"{name} is not a CSV, TSV, Stata, Excel or Parquet file. Save it as one of those, or "
            "read it yourself and pass the DataFrame."
        )
    if data.startswith(b"\x1f\x8b"):
        with _reading(name, "gzip"):
            data = gzip.decompress(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _reading(name, "Excel"):
            return read_workbook(data, name, title, expected, sheet)
    if data.startswith(b"PAR1"):
        with _reading(name, "Parquet"):
            return _counted(from_frame(title, pd.read_parquet(io.BytesIO(data))))
    # Before version 13, Stata files had no signature.
    if data.startswith(b"<stata_dta>") or suffix == ".dta":
        with _reading(name, "Stata"):
            return _counted(from_frame(title, _read_stata(data)))
    return read_delimited(data, name, title, expected, encoding)


def _read_bytes(path: Path, title: str) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"The {title} file {path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"The {title} file cannot be opened: {error}.") from None


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # The readers remark on styles and metadata, which do not affect the cells.
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each reader fails on a damaged file in its own ways
        raise InputError(
            f"{name} cannot be read in the {kind} format ({error}). If it is damaged or has a "
            "password, save it again."
        ) from error


def _counted(table: Table) -> Table:
    """Cite a file's rows from 1, as its viewers do."""
    table.cells.index = pd.RangeIndex(1, len(table) + 1)
    return table


def _read_stata(data: bytes) -> pd.DataFrame:
    """Values as Stata shows them, with labels and dates, where pandas can convert those."""
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False, convert_dates=False)

    def show(columns: list[str]) -> None:
        try:
            shown = pd.read_stata(io.BytesIO(data), columns=columns)
        except (ValueError, OverflowError):
            # Repeated labels or impossible dates in one column must not affect the others.
            if len(columns) > 1:
                show(columns[: len(columns) // 2])
                show(columns[len(columns) // 2 :])
            return
        for name, column in shown.items():
            is_year = column.dtype.kind == "M" and (column.dt.year == frame[name]).all()
            if not is_year:
                frame[name] = column

    show(list(frame.columns))
    return frame
