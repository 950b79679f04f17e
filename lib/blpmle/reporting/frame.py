"""`ReportFrame`, a DataFrame that prints as a table for a report."""

import textwrap
from typing import Any, ClassVar, Self

import pandas as pd

from blpmle.reporting import files
from blpmle.reporting.latex import Markup, math_number, tabular
from blpmle.reporting.report import Report, number

# A table with more rows or columns than these prints as pandas prints it, with its middle left out.
MOST_ROWS_SHOWN = 200
MOST_COLUMNS_SHOWN = 12

# The decimals of a percentage, and those of any other number.
PERCENT_DECIMALS = 2
DECIMALS = 3

# LaTeX breaks no line inside a table, so a note is cut into lines of this many characters.
NOTE_WIDTH = 70

HEADINGS = {"std_error": "std. error"}


class ReportFrame(pd.DataFrame):
    """A DataFrame of numbers, with a title and a note. What is derived from it is a plain one."""

    # pandas allows these attributes, and keeps them when the table is pickled.
    _metadata: ClassVar[list[str]] = ["_title", "_note", "_percentages"]

    @classmethod
    def of(cls, table: pd.DataFrame, title: str, note: str, percentages: bool = False) -> Self:
        """Give a table its title, its note, and whether its numbers print as percentages."""
        frame = cls(table)
        frame._title = title
        frame._note = note
        frame._percentages = percentages
        return frame

    def to_latex(self, path: files.PathLike | None = None) -> str:
        """Write the table for a report. Names that come from the data are escaped.

        Args:
            path: A file that gets a copy of the table.

        Returns:
            A `tabular` environment, which needs the booktabs package. Its last lines are the note.

        Raises:
            InputError: If the file cannot be written.
        """
        note_lines = textwrap.wrap(self._note, NOTE_WIDTH)
        text = tabular(self._header(), [self._rows(self._latex_cell)], note_lines)
        if path is not None:
            files.write(path, text.encode())
        return text

    def __repr__(self) -> str:
        if self._is_large():
            return f"{Report(self._title, [], notes=[self._note])}\n\n{pd.DataFrame(self)}"
        return repr(self._report())

    def _repr_html_(self) -> Any:
        return (pd.DataFrame(self) if self._is_large() else self._report())._repr_html_()

    def _is_large(self) -> bool:
        return len(self) > MOST_ROWS_SHOWN or len(self.columns) > MOST_COLUMNS_SHOWN

    def _report(self) -> Report:
        return Report(self._title, [], self._header(), self._rows(self._text_cell), [self._note])

    def _header(self) -> list[str]:
        corner = " / ".join(str(name) for name in self.index.names if name is not None)
        return [corner, *(HEADINGS.get(name, str(name)) for name in self.columns)]

    def _rows(self, write: Any) -> list[list[str]]:
        rows = []
        for label, *values in self.itertuples(name=None):
            name = " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            rows.append([name, *(write(x) if isinstance(x, float) else str(x) for x in values)])
        return rows

    def _text_cell(self, value: float) -> str:
        if not self._percentages:
            return number(value, DECIMALS)
        return "" if pd.isna(value) else f"{value:z.{PERCENT_DECIMALS}%}"

    def _latex_cell(self, value: float) -> str:
        if not self._percentages:
            return math_number(value, DECIMALS)
        digits = self._text_cell(value).removesuffix("%")
        return Markup(rf"${digits}$\%" if digits else "")
