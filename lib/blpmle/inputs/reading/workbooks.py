"""Excel workbooks, old and new. Each cell keeps the type that the sheet gave it."""

import io
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from blpmle.errors import InputError, listing
from blpmle.inputs.reading import grid, limits
from blpmle.inputs.reading.grid import Row
from blpmle.inputs.reading.table import Table, fold

FAR = 50  # this many empty columns end a table: a cell beyond them is a stray


def read_workbook(
    data: bytes, name: str, title: str, expected: Collection[str], sheet: str | int | None
) -> Table:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    if engine == "openpyxl":
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check_file(name, size=sum(member.file_size for member in members))
    with pd.ExcelFile(io.BytesIO(data), engine=engine) as book:
        chosen = _choose(book, name, title, expected) if sheet is None else _find(book, name, sheet)
        if not (head := _head(book, chosen)):
            raise InputError(f"Sheet {chosen!r} of {name} is empty.")
        line, names = head[grid.find_header(head, expected).position]
        header, body = Row(line, names[: _width(names)]), []
        for row in _rows(book, chosen, len(header.cells)):
            if row.line > line:
                body.append(row)
                limits.check_file(name, cells=len(body) * len(header.cells))
    return Table(title, *grid.to_cells(header, body), point_by_default=False)


def _head(book: pd.ExcelFile, sheet: str) -> list[Row]:
    return list(islice(_rows(book, sheet), grid.SEARCH_ROWS))


def _width(names: Sequence[Any]) -> int:
    """The number of columns up to the last that has a name and is not a stray."""
    named = [k for k, cell in enumerate(names) if not grid.is_blank(cell)]
    return 1 + next(k for k, after in zip(named, [*named[1:], 1e9], strict=True) if after - k > FAR)


def _rows(book: pd.ExcelFile, sheet: str, width: int | None = None) -> Iterator[Row]:
    """The rows that have something in the first `width` columns.

    pandas would fill the rectangle out to the farthest cell, which only the old format keeps small.
    """
    if book.engine == "xlrd":
        frame = book.parse(sheet, header=None, dtype=object, na_filter=False)
        found = frame.iloc[:, :width].to_numpy().tolist()
    else:
        book.book[sheet].reset_dimensions()
        found = book.book[sheet].iter_rows(max_col=width, values_only=True)
    for line, values in enumerate(found, start=1):
        if values.count(None) < len(values):
            cells = ["" if value is None else value for value in values]
            if grid.filled(cells):
                yield Row(line, cells)


def _find(book: pd.ExcelFile, name: str, sheet: str | int) -> str:
    sheets = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return sheets[sheet]
    for candidate in sorted(sheets, key=lambda other: other != sheet):
        if fold(candidate) == fold(str(sheet)):
            return candidate
    raise InputError(
        f"{name} has no sheet {sheet!r}. Its sheets, counted from 0, are "
        f"{listing(map(repr, sheets), limit=20)}."
    )


def _choose(book: pd.ExcelFile, name: str, title: str, expected: Collection[str]) -> str:
    """The sheet that is named for the table, or the only one that could hold it."""
    sheets = book.sheet_names
    named = [sheet for sheet in sheets if fold(sheet) == title]
    if named or len(sheets) == 1:
        return (named or sheets)[0]
    headers = {s: grid.find_header(_head(book, s), expected) for s in sheets}
    candidates = (
        [sheet for sheet, header in headers.items() if header.recognised > 1]
        or [sheet for sheet, header in headers.items() if header.recognised]
        or [sheet for sheet, header in headers.items() if header.width > 1]
        or sheets[:1]
    )
    if len(candidates) > 1:
        example = candidates[0] if title == "products" else {title: candidates[-1]}
        raise InputError(
            f"More than one sheet of {name} could hold the {title}: "
            f"{listing(map(repr, candidates), limit=20)}. Choose one, as in sheet={example!r}."
        )
    return candidates[0]
