"""Tables built as data, then rendered as booktabs LaTeX or as HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from replication.publishing.formats import Latex, to_latex
from replication.publishing.pandoc import to_html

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
    """Cells are text, escaped unless it is `Latex`; format numbers with `formats.number`.

    align: one of l, c and r for each column. By default the first is l and the others r.
    """

    header: Sequence[Row]
    body: Sequence[Row | Section]
    notes: str = ""
    align: str = ""

    def __post_init__(self) -> None:
        rows = [row for row in (*self.header, *self.body) if not isinstance(row, Section)]
        if not self.align:
            object.__setattr__(self, "align", "l".ljust(_width(rows[0]), "r"))
        if not set(self.align) <= ALIGNMENTS.keys():
            raise ValueError(f"align takes only l, c and r, not {self.align!r}")
        for row in rows:
            if not all(isinstance(cell, str | Span) for cell in row):
                raise TypeError(f"Cells must be text; format the numbers in {row}")
            if _width(row) != len(self.align):
                raise ValueError(f"{row} fills {_width(row)} of {len(self.align)} columns")

    def latex(self) -> str:
        """A tabular and its notes, for a table environment that has the caption."""
        lines = [rf"\begin{{tabular}}{{{self.align}}}", *self._head(), *self._body()]
        return "\n".join([*lines, r"\end{tabular}", *self._notes(), ""])

    def _head(self) -> list[str]:
        lines = [r"\toprule"]
        for row in self.header:
            rules = [
                rf"\cmidrule(lr){{{start + 1}-{start + cell.columns}}}"
                for start, cell in _placed(row)
                if isinstance(cell, Span) and cell.text and row is not self.header[-1]
            ]
            lines.append(" ".join([_latex_row(row), *rules]))
        return [*lines, r"\midrule"] if self.header else lines

    def _body(self) -> list[str]:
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

    def _notes(self) -> list[str]:
        opening = r"\par\smallskip\noindent\begin{minipage}{\linewidth}\footnotesize"
        return [opening, to_latex(self.notes), r"\end{minipage}"] if self.notes else []

    def _repr_html_(self) -> str:
        parts = ["<table><thead>"]
        for header in self.header:
            parts += self._html_row(header, "th")
        parts.append("</thead><tbody>")
        for row in self.body:
            if not isinstance(row, Section):
                parts += self._html_row(row, "td")
                continue
            parts.append("</tbody><tbody>")
            if row.title:
                cell = f'<td colspan="{len(self.align)}" style="text-align: left">'
                parts += [f"<tr>{cell}<em>", _html_text(row.title), "</em></td></tr>"]
        parts.append("</tbody></table>")
        if self.notes:
            parts += ['<p class="notes">', _html_text(self.notes), "</p>"]
        return _join_html(parts).replace("<tbody></tbody>", "")

    def _html_row(self, row: Row, tag: str) -> list[str]:
        parts = ["<tr>"]
        for start, cell in _placed(row):
            if isinstance(cell, Span):
                text, layout = cell.text, f'colspan="{cell.columns}" style="text-align: center"'
            else:
                text, layout = cell, f'style="text-align: {ALIGNMENTS[self.align[start]]}"'
            parts += [f"<{tag} {layout}>", _html_text(text), f"</{tag}>"]
        return [*parts, "</tr>"]


def _width(row: Row) -> int:
    return sum(cell.columns if isinstance(cell, Span) else 1 for cell in row)


def _placed(row: Row) -> list[tuple[int, str | Span]]:
    """Each cell, with the column in which it starts."""
    return [(_width(row[:position]), cell) for position, cell in enumerate(row)]


def _latex_row(row: Row) -> str:
    cells = [
        rf"\multicolumn{{{cell.columns}}}{{c}}{{{to_latex(cell.text)}}}"
        if isinstance(cell, Span)
        else to_latex(cell)
        for cell in row
    ]
    return " & ".join(cells) + r" \\"


def _html_text(text: str) -> str:
    return text if isinstance(text, Latex) else html.escape(text)


def _join_html(parts: list[str]) -> str:
    """Join pieces of HTML, converting those that are LaTeX in a single call to pandoc."""
    pieces = [part for part in parts if isinstance(part, Latex)]
    if not pieces:
        return "".join(parts)
    page = to_html("\n\n\\hrule\n\n".join(pieces), "latex")
    converted = (
        piece.strip().removeprefix("<p>").removesuffix("</p>") for piece in page.split("<hr />")
    )
    return "".join(next(converted) if isinstance(part, Latex) else part for part in parts)
