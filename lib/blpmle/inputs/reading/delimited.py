"""CSV and its relatives. Every cell stays text, so that nothing is converted by a guess."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from blpmle import limits
from blpmle.errors import InputError
from blpmle.inputs.reading import grid
from blpmle.inputs.reading.decoding import decode
from blpmle.inputs.reading.grid import Row
from blpmle.inputs.reading.table import Table

# The delimiters that are tried. The first wins a tie.
DELIMITERS = ",\t;| "
# A message quotes at most this many characters of a faulty line.
CHARACTERS_QUOTED = 80

# Excel lets a file's first line declare its delimiter, as in sep=;
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[^\w\r\n]*[\r\n]', re.IGNORECASE)


def read_delimited(
    data: bytes, name: str, title: str, expected: Collection[str], encoding: str | None, hints: str
) -> Table:
    """Read a text file's bytes. `name` is the file's, and the rest are as for `files.load`."""
    limits.check_file(name, rows=max(data.count(b"\n"), data.count(b"\r")) - 1)
    text, guessed_encoding = decode(data, encoding, name, hints)
    declared = _DECLARED_DELIMITER.match(text)
    delimiter = declared[1] if declared else _find_delimiter(text, expected)
    if delimiter != " ":
        limits.check_file(name, cells=text.count(delimiter) + text.count("\n"))
    rows = _split(text, delimiter, name)
    if not rows:
        raise InputError(f"{name} is empty.")
    start = grid.find_header(rows, expected).position
    header = rows[start]
    body = rows[start + 1 :]
    _check_widths(header, body, delimiter, name)
    cells, headers = grid.to_cells(header, body)
    return Table(
        title,
        cells,
        headers,
        row_word="line",
        untyped=True,
        point_by_default=delimiter == ",",
        guessed_encoding=guessed_encoding,
    )


def _find_delimiter(text: str, expected: Collection[str]) -> str:
    """The delimiter under which the header shows most expected names, and then most columns."""
    lines = io.StringIO(text, newline=None)

    def score(delimiter: str) -> tuple[int, bool, int]:
        lines.seek(0)
        try:
            rows = list(islice(_rows(lines, delimiter, strict=False), grid.SEARCH_ROWS))
        except csv.Error:
            return 0, False, 0
        header = grid.find_header(rows, expected)
        # Padding around another delimiter must not make spaces look like the delimiter.
        splits_without_spaces = delimiter != " " and header.width > 1
        return header.recognised, splits_without_spaces, header.width

    return max(DELIMITERS, key=score)


def _rows(lines: Iterator[str], delimiter: str, strict: bool) -> Iterator[Row]:
    """The rows that are not empty. A `csv.Error` holds the line on which the faulty row starts."""
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                # The garbage collector skips a tuple of strings, which matters in a long file.
                yield Row(line, tuple(cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(line) from error


def _split(text: str, delimiter: str, name: str) -> list[Row]:
    try:
        return list(_rows(io.StringIO(text, newline=None), delimiter, strict=True))
    except csv.Error as error:
        line = error.args[0]
    # Text after a closing quote is harmless, as long as no quote has swallowed a line.
    try:
        rows = list(_rows(io.StringIO(text, newline=None), delimiter, strict=False))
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
    # The number of columns up to the last that has a name.
    named = max(k + 1 for k, cell in enumerate(header.cells) if cell.strip())
    counts = Counter(len(row.cells) for row in body)
    if counts.keys() <= {named}:
        return
    [(usual, _)] = counts.most_common(1)
    last_can_be_blank = any(
        len(row.cells) >= named and grid.is_blank(row.cells[named - 1]) for row in body
    )

    def has_too_many(row: Row) -> bool:
        count = len(row.cells)
        # Columns with no name may hold values, if most rows have them.
        allowed = len(header.cells) if count == usual else named
        if grid.filled(row.cells[allowed:]):
            return True
        # If the last column can be blank, a row that has moved right looks like a padded one.
        return last_can_be_blank and count > max(usual, len(header.cells))

    for row in body:
        if len(row.cells) < named:
            advice = "Give it a cell for every column or, if it is a note, delete it."
        elif has_too_many(row):
            advice = (
                f"Put quotation marks around any value that contains {delimiter!r}, and give "
                "every column a name."
            )
        else:
            continue
        shown = delimiter.join(row.cells)
        if len(shown) > CHARACTERS_QUOTED:
            shown = shown[:CHARACTERS_QUOTED] + "..."
        raise InputError(
            f"Line {row.line} of {name} has {len(row.cells)} cells, but the header on line "
            f"{header.line} has {named}: {shown!r}. {advice}"
        )
