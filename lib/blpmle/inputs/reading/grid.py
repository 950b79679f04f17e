"""Finding the table in a grid of cells that may have titles above it and empty rows in it."""

from collections.abc import Collection, Sequence
from statistics import median_low
from typing import Any, NamedTuple

import pandas as pd

from blpmle.inputs.reading.table import fold

# The header is looked for in this many rows, not counting empty ones.
SEARCH_ROWS = 100
# A row is a title, and not the header, if it fills less than this fraction of the usual cells.
HEADER_FULLNESS = 0.75


class Row(NamedTuple):
    """A row of a file that is not empty."""

    line: int  # counted from 1, as an editor or a spreadsheet shows it
    cells: Sequence[Any]


class Header(NamedTuple):
    """The row that `find_header` chose."""

    recognised: int  # how many of the expected names it has
    width: int  # how many cells it fills or, if it has no expected name, how many most rows fill
    position: int  # among the rows that were searched


def is_blank(cell: Any) -> bool:
    """Whether a cell is text with nothing but white space."""
    return isinstance(cell, str) and not cell.strip()


def filled(cells: Sequence[Any]) -> int:
    """The number of cells that are not blank."""
    return sum(not is_blank(cell) for cell in cells)


def find_header(rows: Sequence[Row], expected: Collection[str]) -> Header:
    """The row with most of the expected names or, if none has any, the first that is about full."""
    head = rows[:SEARCH_ROWS]
    if not head:
        return Header(0, 0, 0)
    names = {fold(name) for name in expected}
    widths = [filled(row.cells) for row in head]
    # A row with one cell is a title, even if that title is "prices".
    scores = [
        len(names & {fold(str(cell)) for cell in row.cells}) if width > 1 else 0
        for row, width in zip(head, widths, strict=True)
    ]
    if any(scores):
        best = max(range(len(head)), key=lambda k: (scores[k], widths[k]))
        return Header(scores[best], widths[best], best)
    usual = median_low(widths)
    first_full = next(k for k, width in enumerate(widths) if width >= HEADER_FULLNESS * usual)
    return Header(0, usual, first_full)


def to_cells(header: Row, body: Sequence[Row]) -> tuple[pd.DataFrame, list[str]]:
    """The cells under a header, indexed by line, and the header's names."""
    width = len(header.cells)
    cells = pd.DataFrame(
        [_with_width(row.cells, width) for row in body],
        index=[row.line for row in body],
        columns=range(width),
        dtype=object,
    )
    return cells, [str(cell) for cell in header.cells]


def _with_width(cells: Sequence[Any], width: int) -> Sequence[Any]:
    """A row, cut or padded with blanks to some number of cells."""
    if len(cells) == width:
        return cells
    padding = [""] * (width - len(cells))
    return [*cells[:width], *padding]
