"""Excel workbooks, old and new. Each cell keeps the type that the sheet gave it."""

import io
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any

import pandas as pd

from blpmle import limits
from blpmle.errors import Argument, InputError, listing
from blpmle.inputs.reading import grid
from blpmle.inputs.reading.grid import Row
from blpmle.inputs.reading.table import Table, fold

# A run of this many empty columns ends a table. A cell beyond them is a stray note.
EMPTY_COLUMNS_AT_END = 50


def read_workbook(
    data: bytes, name: str, title: str, expected: Collection[str], sheet: str | int | None
) -> Table:
    """Read a workbook's bytes. `name` is the file's, and the rest are as for `files.load`."""
    is_zip = data.startswith(b"PK")
    if is_zip:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        limits.check_file(name, size=sum(member.file_size for member in members))
    with pd.ExcelFile(io.BytesIO(data), engine="openpyxl" if is_zip else "xlrd") as book:
        if sheet is None:
            chosen = _choose_sheet(book, name, title, expected)
        else:
            chosen = _find_sheet(book, name, sheet)
        head = _first_rows(book, chosen)
        if not head:
            raise InputError(f"Sheet {chosen!r} of {name} is empty.")
        header_line, names = head[grid.find_header(head, expected).position]
        width = _table_width(names)
        body = []
        for row in _rows(book, chosen, width):
            if row.line > header_line:
                body.append(row)
                limits.check_file(name, cells=len(body) * width)
    cells, headers = grid.to_cells(Row(header_line, names[:width]), body)
    return Table(title, cells, headers, point_by_default=False)


def _first_rows(book: pd.ExcelFile, sheet: str) -> list[Row]:
    return list(islice(_rows(book, sheet), grid.SEARCH_ROWS))


def _table_width(names: Sequence[Any]) -> int:
    """The number of columns up to the last that has a name and is not a stray note."""
    named = [k for k, cell in enumerate(names) if not grid.is_blank(cell)]
    for position, next_position in pairwise(named):
        if next_position - position > EMPTY_COLUMNS_AT_END:
            return position + 1
    return named[-1] + 1


def _rows(book: pd.ExcelFile, sheet: str, width: int | None = None) -> Iterator[Row]:
    """The rows that have something in the first `width` columns."""
    if book.engine == "xlrd":
        frame = book.parse(sheet, header=None, dtype=object, na_filter=False)
        found = frame.iloc[:, :width].to_numpy().tolist()
    else:
        # pandas would fill a rectangle out to the farthest cell, which can be huge in this format.
        book.book[sheet].reset_dimensions()
        found = book.book[sheet].iter_rows(max_col=width, values_only=True)
    for line, values in enumerate(found, start=1):
        if values.count(None) < len(values):
            cells = ["" if value is None else value for value in values]
            if grid.filled(cells):
                yield Row(line, cells)


def _find_sheet(book: pd.ExcelFile, name: str, sheet: str | int) -> str:
    """The sheet that the user gave by position or by name. Exact spelling wins."""
    sheets = book.sheet_names
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return sheets[sheet]
    if isinstance(sheet, str) and sheet in sheets:
        return sheet
    for candidate in sheets:
        if fold(candidate) == fold(str(sheet)):
            return candidate
    raise InputError(
        f"{name} has no sheet {sheet!r}. Its sheets, counted from 0, are "
        f"{listing(map(repr, sheets), limit=20)}."
    )


def _choose_sheet(book: pd.ExcelFile, name: str, title: str, expected: Collection[str]) -> str:
    """The sheet that is named for the table, or the only one that could hold it."""
    sheets = book.sheet_names
    for sheet in sheets:
        if fold(sheet) == title or len(sheets) == 1:
            return sheet
    headers = {sheet: grid.find_header(_first_rows(book, sheet), expected) for sheet in sheets}
    candidates = (
        [sheet for sheet, header in headers.items() if header.recognised > 1]
        or [sheet for sheet, header in headers.items() if header.recognised]
        or [sheet for sheet, header in headers.items() if header.width > 1]
        or sheets[:1]
    )
    if len(candidates) > 1:
        choice = candidates[0] if title == "products" else {title: candidates[-1]}
        example = Argument("sheet", choice)
        raise InputError(
            f"More than one sheet of {name} could hold the {title}: "
            f"{listing(map(repr, candidates), limit=20)}. Choose one, as in {example}.",
            mentions=[example],
        )
    return candidates[0]
