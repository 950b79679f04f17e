"""Finding the table in a grid of cells that may have titles above it and empty rows in it."""

from collections.abc import Collection, Sequence
from statistics import median_low
from typing import Any, NamedTuple

import pandas as pd

from blpmle.inputs.reading.table import fold

SEARCH_ROWS = 100  # how far down the header may be, not counting empty rows


class Row(NamedTuple):
    line: int  # counted from 1, as an editor or a spreadsheet shows it
    cells: Sequence[Any]


class Header(NamedTuple):
    recognised: int  # how many of the expected names it has
    width: int
    position: int


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def filled(cells: Sequence[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def find_header(rows: Sequence[Row], expected: Collection[str]) -> Header:
    """The row with most of the expected names; without any, the first that is about full."""
    head, names = rows[:SEARCH_ROWS], {fold(name) for name in expected}
    if not head:
        return Header(0, 0, 0)
    widths = [filled(row.cells) for row in head]
    scores = [
        len(names & {fold(str(cell)) for cell in row.cells}) if width > 1 else 0
        for row, width in zip(head, widths, strict=True)
    ]
    if any(scores):
        best = max(range(len(head)), key=lambda k: (scores[k], widths[k]))
        return Header(scores[best], widths[best], best)
    usual = median_low(widths)
    return Header(0, usual, next(k for k, width in enumerate(widths) if width >= 0.75 * usual))


def to_cells(header: Row, body: Sequence[Row]) -> tuple[pd.DataFrame, list[str]]:
    """The cells under a header, indexed by line, and the header's names."""
    width = len(header.cells)
    cells = pd.DataFrame(
        [[*row.cells[:width], *[""] * (width - len(row.cells))] for row in body],
        index=[row.line for row in body],
        columns=range(width),
        dtype=object,
    )
    return cells, [str(cell) for cell in header.cells]
