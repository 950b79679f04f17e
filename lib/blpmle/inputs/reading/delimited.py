"""CSV and its relatives. Every cell stays text, so that nothing is converted by a guess."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from blpmle.errors import InputError
from blpmle.inputs.reading import grid, limits
from blpmle.inputs.reading.decoding import decode
from blpmle.inputs.reading.grid import Row
from blpmle.inputs.reading.table import Table

DELIMITERS = ",\t;| "

_DECLARED = re.compile(r'"?sep=(.)"?[^\w\r\n]*[\r\n]', re.IGNORECASE)


def read_delimited(
    data: bytes, name: str, title: str, expected: Collection[str], encoding: str | None, hints: str
) -> Table:
    limits.check_file(name, rows=max(data.count(b"\n"), data.count(b"\r")) - 1)
    text, guess = decode(data, encoding, name, hints)
    declared = _DECLARED.match(text)
    delimiter = declared[1] if declared else _find_delimiter(text, expected)
    if delimiter != " ":
        limits.check_file(name, cells=text.count(delimiter) + text.count("\n"))
    rows = _split(text, delimiter, name)
    if not rows:
        raise InputError(f"{name} is empty.")
    start = grid.find_header(rows, expected).position
    header, body = rows[start], rows[start + 1 :]
    _check_widths(header, body, delimiter, name)
    return Table(
        title,
        *grid.to_cells(header, body),
        row_word="line",
        untyped=True,
        point_by_default=delimiter == ",",
        guessed_encoding=guess,
    )


def _find_delimiter(text: str, expected: Collection[str]) -> str:
    """The delimiter under which the header shows most expected names, then most columns."""

    def merit(delimiter: str) -> tuple[int, bool, int]:
        try:
            rows = list(islice(_rows(text, delimiter, strict=False), grid.SEARCH_ROWS))
        except csv.Error:
            return 0, False, 0
        header = grid.find_header(rows, expected)
        # Padding around another delimiter must not make spaces look like the delimiter.
        return header.recognised, delimiter != " " and header.width > 1, header.width

    return max(DELIMITERS, key=merit)


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(line) from error


def _split(text: str, delimiter: str, name: str) -> list[Row]:
    try:
        return list(_rows(text, delimiter, strict=True))
    except csv.Error as error:
        line = error.args[0]
    # Text after a closing quote is harmless, as long as no quote has swallowed a line.
    try:
        rows = list(_rows(text, delimiter, strict=False))
        if not any("\n" in cell for row in rows for cell in row.cells):
            return rows
    except csv.Error:
        pass
    raise InputError(
        f"Line {line} of {name} opens a quotation mark that is not closed properly. Close it, "
        'and write a quotation mark inside a quoted cell as "".'
    )


def _check_widths(header: Row, body: list[Row], delimiter: str, name: str) -> None:
    """Refuse a row with a cell too many or too few, whose values may be in the wrong columns."""
    if not body:
        return
    named = max(k + 1 for k, cell in enumerate(header.cells) if cell.strip())
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    # If the last column can be empty, a row that has slipped right looks like a padded one.
    gaps = any(len(row.cells) >= named and not row.cells[named - 1].strip() for row in body)
    for row in body:
        count = len(row.cells)
        if count < named:
            advice = "Give it a cell for every column or, if it is a note, delete it."
        elif grid.filled(row.cells[len(header.cells) if count == usual else named :]) or (
            gaps and count > max(usual, len(header.cells))
        ):
            advice = (
                f"Put quotation marks around any value that contains {delimiter!r}, and give "
                "every column a name."
            )
        else:
            continue
        shown = delimiter.join(row.cells)
        raise InputError(
            f"Line {row.line} of {name} has {count} cells, but the header on line {header.line} "
            f"has {named}: {shown if len(shown) <= 80 else shown[:80] + '...'!r}. {advice}"
        )
