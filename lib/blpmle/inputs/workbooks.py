"""Excel workbooks, old and new. Each cell keeps the type that the sheet gave it."""

import io
from collections.abc import Collection

import pandas as pd

from blpmle.errors import InputError
from blpmle.inputs import grid
from blpmle.inputs.grid import Row
from blpmle.inputs.messages import listing
from blpmle.inputs.table import Table, fold


def read_workbook(
    data: bytes, name: str, title: str, expected: Collection[str], sheet: str | int | None
) -> Table:
    engine = "openpyxl" if data.startswith(b"PK") else "xlrd"
    with pd.ExcelFile(io.BytesIO(data), engine=engine) as book:
        chosen = _choose(book, name, title, expected) if sheet is None else _find(book, name, sheet)
        rows = _rows(book, chosen)
    if not rows:
        raise InputError(f"Sheet {chosen!r} of {name} is empty.")
    start = grid.find_header(rows, expected).position
    return Table(title, *grid.to_cells(rows[start], rows[start + 1 :]), point_by_default=False)


def _rows(book: pd.ExcelFile, sheet: str, limit: int | None = None) -> list[Row]:
    frame = book.parse(sheet, header=None, dtype=object, na_filter=False, nrows=limit)
    rows = (Row(line, cells) for line, cells in enumerate(frame.to_numpy().tolist(), start=1))
    return [row for row in rows if grid.filled(row.cells)]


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
    headers = {s: grid.find_header(_rows(book, s, grid.SEARCH_ROWS), expected) for s in sheets}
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
