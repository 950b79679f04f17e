"""Rendering for LaTeX. Every string is escaped unless it is marked as `Markup`."""

from collections.abc import Sequence

from blpmle.reporting.report import number
from blpmle.reporting.text import printable

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Markup(str):
    """LaTeX source that the library wrote, and that must not be escaped."""


def tabular(
    header: Sequence[str], sections: Sequence[Sequence[Sequence[str]]], notes: Sequence[str] = ()
) -> str:
    """Lay out a table, with its first column aligned to the left and the others to the right.

    Args:
        header: The heading of each column.
        sections: Groups of rows, with a rule above each group. A row that has fewer cells than the
            header is filled with empty ones.
        notes: Short lines that go under the table.

    Returns:
        A `tabular` environment, which needs the booktabs package.
    """
    alignments = "l" + "r" * (len(header) - 1)
    lines = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", _row(header, len(header))]
    for rows in sections:
        lines.append(r"\midrule")
        lines.extend(_row(cells, len(header)) for cells in rows)
    lines.append(r"\bottomrule")
    for note in notes:
        lines.append(rf"\multicolumn{{{len(header)}}}{{l}}{{\footnotesize {escape(note)}}} \\")
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def math_number(value: float, decimals: int, template: str = "{}") -> Markup:
    """Typeset a number in mathematics mode, with a power of ten in place of an exponent.

    Args:
        value: The number.
        decimals: The least number of decimals, as `number` takes it.
        template: What surrounds the number, such as "({})" for a standard error.

    Returns:
        The cell's source, which is empty for NaN.
    """
    digits, _, exponent = number(value, decimals).replace("inf", r"\infty").partition("e")
    if not digits:
        return Markup("")
    if exponent:
        digits += rf" \times 10^{{{int(exponent)}}}"
    return Markup(template.format(f"${digits}$"))


def escape(text: str) -> str:
    """Return source that prints the text literally. `Markup` is returned as it is."""
    if isinstance(text, Markup):
        return text
    return printable(text).translate(_ESCAPES)


def _row(cells: Sequence[str], columns: int) -> str:
    source = " & ".join(map(escape, cells)) + " &" * (columns - len(cells))
    # The command that ends the line above would read a leading [ or * as its own argument.
    if source.lstrip().startswith(("[", "*")):
        source = "{}" + source
    return source + r" \\"
