"""Rendering for a notebook."""

import html
from collections.abc import Sequence

from blpmle.reporting.text import printable

# These classes stop Jupyter from typesetting whatever lies between two dollar signs.
NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def page(
    title: str,
    facts: Sequence[tuple[str, str]],
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    notes: Sequence[str],
) -> str:
    """Lay out the fields of a `Report`.

    Returns:
        One `div` element, in which every string is escaped.
    """
    blocks = [f"<p><strong>{escape(title)}</strong></p>"]
    if facts:
        lines = "".join(_row(fact, tag="td", alignment="left") for fact in facts)
        blocks.append(f"<table>{lines}</table>")
    if rows:
        blocks.append(table(header, rows))
    if notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        blocks.append(f"<ul>{items}</ul>")
    return f'<div class="{NO_MATHEMATICS}">{"".join(blocks)}</div>'


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table, with its first column aligned to the left and the others to the right.

    Args:
        header: The heading of each column.
        rows: The cells of each row, as many as there are headings.

    Returns:
        A `table` element.
    """
    head = _row(header, tag="th", alignment="right")
    body = "".join(_row(row, tag="td", alignment="right") for row in rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def escape(text: str) -> str:
    """Return HTML that shows the text literally."""
    return html.escape(printable(text))


def _row(cells: Sequence[str], tag: str, alignment: str) -> str:
    """The first cell is the row's heading. The tag and the alignment are for the other cells."""
    name, *values = map(escape, cells)
    others = "".join(f'<{tag} style="text-align:{alignment}">{value}</{tag}>' for value in values)
    return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'
