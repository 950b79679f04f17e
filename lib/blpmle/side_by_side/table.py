"""`Table`, which shows several fits as text, HTML, LaTeX, a DataFrame and a figure."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from blpmle.arguments import whole
from blpmle.caller import entries
from blpmle.errors import Notice
from blpmle.fit import MAX_DIGITS
from blpmle.reporting import files
from blpmle.reporting.latex import Markup, escape, math_number, tabular
from blpmle.reporting.report import Report, Reported, number
from blpmle.side_by_side import rows
from blpmle.side_by_side.advice import DEMAND_GMM, Advice
from blpmle.side_by_side.column import Column
from blpmle.side_by_side.rows import Cell, Row, Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The decimals of an estimate in text and HTML, and those of a statistic in every format.
ESTIMATE_DECIMALS = 3
STATISTIC_DECIMALS = 2


@entries
class Table(Reported):
    """Fits side by side, as `blpmle.table` returns them. Print it, or use one of its methods.

    Args:
        columns: the fits.
        advice: what to report, if the fits are those of `Model.fit_all`.
        left_out: the reason for each of that method's fits that is missing.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        advice: Advice | None = None,
        left_out: Sequence[Notice] = (),
    ) -> None:
        self._columns = list(columns)
        self._advice = advice
        self._left_out = list(left_out)
        self._names = [column.name for column in columns]
        self._sections = [
            rows.parameter_rows(columns),
            rows.assumption_rows(columns, advice),
            rows.finding_rows(columns),
        ]
        # A warning is marked in its column by the number of its code.
        codes = dict.fromkeys(warning.code for each in columns for warning in each.fit.warnings)
        self._marks = {code: mark for mark, code in enumerate(codes, start=1)}

    def to_frame(self) -> pd.DataFrame:
        """Give the table's values, without rounding.

        Returns:
            A column for each fit. The rows are each parameter by its name, followed by
            `std_error[name]`; then the assumptions and the statistics, such as `alpha_lower`,
            `mean_elasticity` and `effective_f`; and last the codes of the `warnings`.
        """
        values: dict[str, list[object]] = {}
        for row in (row for section in self._sections for row in section):
            if row.key == "alpha_interval":
                values["alpha_lower"] = [column.alpha.lower for column in self._columns]
                values["alpha_upper"] = [column.alpha.upper for column in self._columns]
            elif row.style == "error":  # a parameter that is held has a word in place of its error
                values[row.key] = [math.nan if isinstance(x, str) else x for x in row.cells]
            else:
                values[row.key] = list(row.cells)
        values["warnings"] = [", ".join(_codes(column)) for column in self._columns]
        return pd.DataFrame(list(values.values()), list(values), self._names, dtype=object)

    def to_latex(self, path: files.PathLike | None = None, digits: int = 3) -> str:
        """Write the table for a paper. Names that come from the user are escaped.

        Args:
            path: A file that gets a copy of the table.
            digits: The number of decimals in each estimate, from 0 to 15. A small number gets more.

        Returns:
            A `tabular` environment, which needs the booktabs package. Its last rows name the
            warnings by their codes. The advice is not part of it.

        Raises:
            InputError: If `digits` is out of range, or the file cannot be written.
        """
        digits = whole("digits", digits, 0, MAX_DIGITS)
        sections = [
            [
                [_latex_label(row), *(_latex_cell(cell, row.style, digits) for cell in row.cells)]
                for row in section
            ]
            for section in self._printed_sections()
        ]
        notes = [f"Warning {mark}: {code}" for code, mark in self._marks.items()]
        text = tabular(["", *self._names], sections, notes)
        if path is not None:
            files.write(path, text.encode())
        return text

    def plot(self) -> "Figure":
        """Draw each fit's estimate of α, with its 95% interval.

        Returns:
            One Matplotlib figure. Its `savefig` writes it to a file.
        """
        from blpmle.side_by_side.figure import draw  # Matplotlib is slow to import

        return draw(self._columns, None if self._advice is None else self._advice.interval)

    def _report(self) -> Report:
        lines = []
        for section in self._printed_sections():
            lines.append([""] * (1 + len(self._names)))
            for row in section:
                lines.append([row.label, *(_text_cell(cell, row.style) for cell in row.cells)])
        paragraphs = [] if self._advice is None else self._advice.paragraphs
        notes = [*paragraphs, *self._left_out, *self._warning_notes()]
        return Report("Estimates side by side", [], ["", *self._names], lines[1:], notes)

    def _printed_sections(self) -> list[list[Row]]:
        """The rows that have something to show, and then the marks of the warnings."""
        estimates, assumptions, findings = self._sections
        findings = [row for row in findings if any(_text_cell(x, row.style) for x in row.cells)]
        marks: list[Cell] = [
            ",".join(map(str, sorted(self._marks[code] for code in _codes(column)))) or "none"
            for column in self._columns
        ]
        return [estimates, assumptions, [*findings, Row("warnings", "Warnings", marks)]]

    def _warning_notes(self) -> list[str]:
        """Explain each mark by what one fit found, which is the advised fit if it has that mark."""
        notes: dict[str, str] = {}
        for column in sorted(self._columns, key=lambda column: column.name != DEMAND_GMM):
            for warning in column.fit.warnings:
                finding, _, _ = warning.partition(". ")
                heading = f"Warning {self._marks[warning.code]}, {warning.code}"
                note = f"{heading}, as in {column.name}: {finding.removesuffix('.')}."
                notes.setdefault(warning.code, note)
        return [notes[code] for code in self._marks]


def _codes(column: Column) -> list[str]:
    return list(dict.fromkeys(warning.code for warning in column.fit.warnings))


def _text_cell(cell: Cell, style: Style) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, tuple):
        lower, upper = (_text_cell(end, style) for end in cell)
        return f"[{lower}, {upper}]" if lower else ""
    if math.isnan(cell):
        return ""
    if style == "share":
        return f"{cell:.1%}"
    if style == "p-value":
        return f"{cell:.3f}"
    if style == "count":
        return f"{cell:,}"
    text = number(cell, STATISTIC_DECIMALS if style == "statistic" else ESTIMATE_DECIMALS)
    return f"({text})" if style == "error" else text


def _latex_cell(cell: Cell, style: Style, digits: int) -> str:
    if isinstance(cell, str) or style in ("share", "p-value", "count"):
        return _text_cell(cell, style)
    if isinstance(cell, tuple):
        lower, upper = (_latex_cell(end, style, digits) for end in cell)
        return Markup(f"[{lower}, {upper}]" if lower else "")
    decimals = STATISTIC_DECIMALS if style == "statistic" else digits
    return math_number(cell, decimals, "({})" if style == "error" else "{}")


def _latex_label(row: Row) -> str:
    """Typeset α in our own labels, and in no term of the user's."""
    if row.key in ("alpha", "alpha_interval"):
        return Markup(escape(row.label).replace("alpha", r"$\alpha$"))
    return row.label
