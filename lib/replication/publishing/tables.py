"""Tables built as data, then rendered as booktabs LaTeX or as HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from replication.publishing.formats import Latex, to_latex
from replication.publishing.pandoc import to_html

# LaTeX's letter for each alignment of a column, with its name in CSS.
ALIGNMENTS = {"l": "left", "c": "center", "r": "right"}


class Span(NamedTuple):
    """A cell centred over several columns. In a header, it is underlined."""

    text: str
    columns: int


@dataclass(frozen=True)
class Section:
    """A rule across the body, and under it a title if one is given."""

    title: str = ""


Row = Sequence[str | Span]


@dataclass(frozen=True)
class Table:
    """A table for the paper, which a notebook also shows.

    Every cell is text, so format numbers with `formats.number`. Text is escaped unless it is
    `Latex`. A cell that is not text, or a row of the wrong width, is refused at once.

    Attributes:
        header: The rows above the first rule.
        body: The other rows, with any `Section` between them.
        notes: A paragraph to print under the table.
        align: One of l, c and r for each column. By default the first is l, and the others are r.
    """

    header: Sequence[Row]
    body: Sequence[Row | Section]
    notes: str = ""
    align: str = ""

    def __post_init__(self) -> None:
        rows = [row for row in (*self.header, *self.body) if not isinstance(row, Section)]
        if not self.align:
            default = "l" + "r" * (_width(rows[0]) - 1)
            object.__setattr__(self, "align", default)  # The class is frozen.
        if not set(self.align) <= ALIGNMENTS.keys():
            raise ValueError(f"align takes only l, c and r, not {self.align!r}")
        for row in rows:
            if not all(isinstance(cell, str | Span) for cell in row):
                raise TypeError(f"Cells must be text; format the numbers in {row}")
            if _width(row) != len(self.align):
                raise ValueError(f"{row} fills {_width(row)} of {len(self.align)} columns")

    def latex(self) -> str:
        """Return a tabular and its notes, for a table environment that has the caption."""
        lines = [rf"\begin{{tabular}}{{{self.align}}}", *self._latex_header(), *self._latex_body()]
        return "\n".join([*lines, r"\end{tabular}", *self._latex_notes(), ""])

    def _latex_header(self) -> list[str]:
        lines = [r"\toprule"]
        for row in self.header:
            rules = [
                rf"\cmidrule(lr){{{start + 1}-{start + cell.columns}}}"
                for start, cell in _with_start_columns(row)
                if isinstance(cell, Span) and cell.text and row is not self.header[-1]
            ]
            lines.append(" ".join([_latex_row(row), *rules]))
        return [*lines, r"\midrule"] if self.header else lines

    def _latex_body(self) -> list[str]:
        lines: list[str] = []
        for row in self.body:
            if not isinstance(row, Section):
                lines.append(_latex_row(row))
                continue
            if lines:
                lines.append(r"\midrule")
            if row.title:
                title = rf"\emph{{{to_latex(row.title)}}}"
                lines.append(rf"\multicolumn{{{len(self.align)}}}{{l}}{{{title}}} \\")
        return [*lines, r"\bottomrule"]

    def _latex_notes(self) -> list[str]:
        opening = r"\par\smallskip\noindent\begin{minipage}{\linewidth}\footnotesize"
        return [opening, to_latex(self.notes), r"\end{minipage}"] if self.notes else []

    def _repr_html_(self) -> str:
        pieces = ["<table><thead>"]
        for header in self.header:
            pieces += self._html_row(header, "th")
        pieces.append("</thead><tbody>")
        for row in self.body:
            if not isinstance(row, Section):
                pieces += self._html_row(row, "td")
                continue
            pieces.append("</tbody><tbody>")
            if row.title:
                cell = f'<td colspan="{len(self.align)}" style="text-align: left">'
                pieces += [f"<tr>{cell}<em>", _html_text(row.title), "</em></td></tr>"]
        pieces.append("</tbody></table>")
        if self.notes:
            pieces += ['<p class="notes">', _html_text(self.notes), "</p>"]
        return _join_html(pieces).replace("<tbody></tbody>", "")

    def _html_row(self, row: Row, tag: str) -> list[str]:
        """Return the row in pieces, so that those which are LaTeX can be converted later."""
        pieces = ["<tr>"]
        for start, cell in _with_start_columns(row):
            if isinstance(cell, Span):
                text = cell.text
                layout = f'colspan="{cell.columns}" style="text-align: center"'
            else:
                text = cell
                layout = f'style="text-align: {ALIGNMENTS[self.align[start]]}"'
            pieces += [f"<{tag} {layout}>", _html_text(text), f"</{tag}>"]
        return [*pieces, "</tr>"]


def _width(row: Row) -> int:
    return sum(cell.columns if isinstance(cell, Span) else 1 for cell in row)


def _with_start_columns(row: Row) -> list[tuple[int, str | Span]]:
    """Pair each cell with the column in which it starts, counted from zero."""
    return [(_width(row[:position]), cell) for position, cell in enumerate(row)]


def _latex_row(row: Row) -> str:
    return " & ".join(map(_latex_cell, row)) + r" \\"


def _latex_cell(cell: str | Span) -> str:
    if isinstance(cell, Span):
        return rf"\multicolumn{{{cell.columns}}}{{c}}{{{to_latex(cell.text)}}}"
    return to_latex(cell)


def _html_text(text: str) -> str:
    """Escape plain text. `Latex` is left for `_join_html` to convert."""
    return text if isinstance(text, Latex) else html.escape(text)


def _join_html(pieces: list[str]) -> str:
    """Join pieces of HTML, converting those that are LaTeX in a single call to pandoc."""
    latex_pieces = [piece for piece in pieces if isinstance(piece, Latex)]
    if not latex_pieces:
        return "".join(pieces)
    # A rule between the pieces survives the conversion, and shows where to split them again.
    page = to_html("\n\n\\hrule\n\n".join(latex_pieces), "latex")
    converted = (
        paragraph.strip().removeprefix("<p>").removesuffix("</p>")
        for paragraph in page.split("<hr />")
    )
    return "".join(next(converted) if isinstance(piece, Latex) else piece for piece in pieces)
