"""A report as plain data, and the formats of the numbers in it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from blpmle.reporting import html, text

# A number that needs more decimals than this, or has about as many more digits before its point,
# is shown in scientific notation.
MAX_FIXED_DECIMALS = 8

# A p-value under this is shown only as being under it.
SMALLEST_SHOWN_P = 0.001


@dataclass(frozen=True, repr=False)
class Report:
    """What a result says about itself. It shows as text in a terminal, and as HTML in a notebook.

    Every string is plain text, and may hold anything that a user's file does. The renderers do all
    the escaping.

    Attributes:
        title: The first line.
        facts: Pairs of a label and its value, such as ("Converged", "yes").
        header: The headings of the table's columns.
        rows: The table's rows, if there is a table. The first cell names the row.
        notes: Sentences that follow the table, such as warnings.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return text.page(self.title, self.facts, self.header, self.rows, self.notes)

    def _repr_html_(self) -> str:
        return html.page(self.title, self.facts, self.header, self.rows, self.notes)


class Reported(ABC):
    """The base class of a result that shows itself as its `Report`."""

    @abstractmethod
    def _report(self) -> Report:
        """Describe the result."""

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def number(value: float, decimals: int = 4) -> str:
    """Format a number so that at least two significant digits show.

    Args:
        value: The number.
        decimals: The least number of decimals. A small value gets more.

    Returns:
        Text such as "1.2346", "0.000012" or "1.23e-12". It is empty for NaN.
    """
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return str(value)
    decimals_for_two_digits = 1 - math.floor(math.log10(abs(value))) if value else 0
    if abs(decimals_for_two_digits) > MAX_FIXED_DECIMALS:
        return f"{value:.2e}"
    return f"{value:.{max(decimals, decimals_for_two_digits)}f}"


def span(lower: float, upper: float, decimals: int = 3) -> str:
    """Format an interval, such as "0.250 to 1.500" or "0.250 to inf"."""
    return f"{number(lower, decimals)} to {number(upper, decimals)}"


def p_value(value: float) -> str:
    """Format a p-value, such as "p = 0.042" or "p < 0.001"."""
    return f"p < {SMALLEST_SHOWN_P}" if value < SMALLEST_SHOWN_P else f"p = {value:.3f}"


def percent(fraction: float) -> str:
    """Format a proportional change with its sign, so that 0.05 is "+5.00%". NaN gives no text."""
    return "" if math.isnan(fraction) else f"{fraction:+.2%}"
