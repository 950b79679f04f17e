"""Rendering for a terminal."""

import sys
import textwrap
import unicodedata
from collections.abc import Sequence

# Facts and notes are wrapped to this many characters. Tables are never wrapped.
LINE_WIDTH = 100

# The spaces between two columns of a table.
COLUMN_GAP = "   "


def page(
    title: str,
    facts: Sequence[tuple[str, str]],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str],
) -> str:
    """Lay out the fields of a `Report`, with a blank line between one and the next.

    Returns:
        Text that is safe to print, whatever the strings held.
    """
    blocks = [printable(title)]
    if facts:
        blocks.append(_facts(facts))
    if rows:
        blocks.append(table(header, rows))
    if notes:
        blocks.append("\n".join(_hanging_paragraph("* ", note) for note in notes))
    return for_console("\n\n".join(blocks))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, with its first column aligned to the left and the others to the right.

    Args:
        header: The heading of each column.
        rows: The cells of each row, as many as there are headings.

    Returns:
        The header, a rule and the rows, each on a line of its own.
    """
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_display_width, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        padded = [row[0] + _padding(row[0], widths[0])]
        for cell, width in zip(row[1:], widths[1:], strict=True):
            padded.append(_padding(cell, width) + cell)
        return COLUMN_GAP.join(padded)

    heading = line(cells[0])
    rule = "-" * _display_width(heading)
    body = [line(row).rstrip() for row in cells[1:]]
    return "\n".join([heading, rule, *body])


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot command the terminal."""
    return "".join(
        spelt_out(character) if unicodedata.category(character) == "Cc" else character
        for character in text
    )


def spelt_out(character: str) -> str:
    r"""Return Python's escape sequence for a character, such as \x1b or \u99ac."""
    return ascii(character)[1:-1]


def for_console(text: str) -> str:
    """Spell out the characters that the console's encoding lacks, so that printing cannot fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _facts(facts: Sequence[tuple[str, str]]) -> str:
    """Give each fact a line, with the values starting two spaces after the longest label."""
    labels = [printable(label) for label, _ in facts]
    margin = max(map(len, labels)) + 2
    return "\n".join(
        _hanging_paragraph(label.ljust(margin), value)
        for label, (_, value) in zip(labels, facts, strict=True)
    )


def _hanging_paragraph(prefix: str, text: str) -> str:
    """Wrap text after a prefix, indenting the later lines by the length of the prefix."""
    return textwrap.fill(
        printable(text),
        LINE_WIDTH,
        initial_indent=prefix,
        subsequent_indent=" " * len(prefix),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _padding(cell: str, width: int) -> str:
    return " " * (width - _display_width(cell))


def _display_width(text: str) -> int:
    """Count the columns that text fills in a terminal. A wide East Asian character fills two."""
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text)
