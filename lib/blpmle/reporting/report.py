"""A report as data, and its renderings for a terminal and for a notebook."""

import math
import sys
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

WIDTH = 100


@dataclass(frozen=True, repr=False)
class Report:
    """Every string is plain text, and may hold anything that a user's file does."""

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()  # the first cell names the row
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        margin = max(len(name) for name, _ in self.facts) + 2
        blocks = [[self.title], [_wrap(name.ljust(margin), text) for name, text in self.facts]]
        if self.rows:
            table = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
            first, *widths = (max(map(_width, column)) for column in zip(*table, strict=True))
            lines = [
                "   ".join([name + " " * (first - _width(name)), *map(str.rjust, cells, widths)])
                for name, *cells in table
            ]
            blocks.append([lines[0], "-" * len(lines[0]), *map(str.rstrip, lines[1:])])
        if self.notes:
            blocks.append([_wrap("* ", note) for note in self.notes])
        return for_console("\n\n".join(map("\n".join, blocks)))

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str, side: str) -> str:
            name, *rest = map(escape, cells)
            others = "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for cell in rest)
            return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'

        parts = [
            f"<p><strong>{escape(self.title)}</strong></p>",
            f"<table>{''.join(row(fact, 'td', 'left') for fact in self.facts)}</table>",
        ]
        if self.rows:
            body = "".join(row(cells, "td", "right") for cells in self.rows)
            head = row(self.header, "th", "right")
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        if self.notes:
            parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in self.notes)}</ul>")
        # The classes stop a notebook from typesetting whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Reported(ABC):
    """An object that shows itself as its report."""

    @abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, with more for a small value so that two digits show. Empty for NaN."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    needed = 1 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{max(decimals, needed)}f}" if -8 <= needed <= 8 else f"{value:.2e}"


def percent(fraction: float) -> str:
    return "" if math.isnan(fraction) else f"{fraction:+.2%}"


def printable(text: str) -> str:
    """Control characters spelt out, so that text from a file cannot command the terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def for_console(text: str) -> str:
    """Letters that the console lacks are spelt out, so that printing cannot fail."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _wrap(lead: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
