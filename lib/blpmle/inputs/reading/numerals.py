"""Numbers as people write them: either decimal mark, grouped digits, currency, percent signs."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# What people write for a missing number, in lower case.
MISSING = frozenset(
    ["", ".", "..", "-", "–", "—", "?", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "#n/a"]
)

_CURRENCY = "$€£¥￥₹₩"
# The words that stand for numbers, in lower case.
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
# Turns typographers' minus signs, spaces, apostrophes, points and commas into those of ASCII.
_TO_ASCII = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "．": ".", "，": ","}
)
# Splits a cell into its sign, its digits, and a currency or percent sign on either side.
_AFFIXES = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>[{_CURRENCY}]?) ?(?P<body>.*?) ?(?P<after>[{_CURRENCY}%]?)", re.S
)
# The most common kind of cell, which only a decimal point explains.
_POINT_FRACTION = re.compile(r"-?(?:0\.\d+|\d+\.(?:\d{1,2}|\d{4,}))(?:[eE][+-]?\d+)?")
# Digits with a short prefix or suffix, as in <0.5, USD 12 or 12 kg.
_WITH_UNIT = re.compile(r"[^\w\s]{0,2}(?:[A-Z]{3} )?\d[\d.,' ]*(?:[^\d\s]{1,6}\d?)?")


def _ungrouped(mark: str) -> str:
    """The pattern of a number with no sign and no separator of thousands, as in 1234.5e-3."""
    return rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _grammar(mark: str, other_mark: str) -> re.Pattern[str]:
    """The numbers under one decimal mark. The other, a space or an apostrophe may group digits."""
    # The middle groups may hold two digits, as in India's 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<separator>[{other_mark} '])(?:\d{{2,3}}(?P=separator))*\d{{3}}"
    return re.compile(rf"[+-]?(?:{grouped}(?:[{mark}]\d*)?|{_ungrouped(mark)})")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Reading(NamedTuple):
    """A cell's value under each decimal mark.

    Attributes:
        point: its value if the mark is a point, or None if a point cannot explain the cell.
        comma: the same for a comma.
        unit: its currency or percent sign, if it has one.
    """

    point: float | None
    comma: float | None
    unit: str = ""

    @property
    def is_number(self) -> bool:
        """Whether either mark explains the cell."""
        return self.point is not None or self.comma is not None

    @property
    def is_ambiguous(self) -> bool:
        """Whether both marks explain the cell and give different values, as they do for 1.234."""
        return self.point is not None and self.comma is not None and self.point != self.comma

    @property
    def required_mark(self) -> str | None:
        """The decimal mark, if only one explains the cell."""
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."

    def under(self, mark: str) -> float | None:
        """The value if the decimal mark is "." or ","."""
        return self.point if mark == "." else self.comma


class PlainColumn(NamedTuple):
    """A column of numbers that leaves no doubt about how it is to be read.

    Attributes:
        values: the numbers.
        mark: the decimal mark that some cell requires, or None if no cell has a mark.
    """

    values: NDArray[np.float64]
    mark: str | None


def read(text: str) -> Reading:
    """Both readings of one trimmed cell, each correctly rounded."""
    if _POINT_FRACTION.fullmatch(text):
        return Reading(float(text), None)
    text = text.translate(_TO_ASCII)
    word = _WORDS.get(text.casefold())
    if word is not None:
        return Reading(word, word)
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # as SAP writes a negative
        text = "-" + text[:-1]
    match = _AFFIXES.fullmatch(text)
    assert match is not None  # every group is optional
    digits = match["sign"] + match["body"]
    unit = match["before"] + match["after"]
    return Reading(_value(digits, ".", unit), _value(digits, ",", unit), unit)


def read_plain_column(cells: Sequence[Any]) -> PlainColumn | None:
    """Read a whole column at once, if it is as a program would write it.

    This gives the same values as `read` does for each cell, and is many times as fast.

    Returns:
        None unless every cell is text with only a sign, digits, one kind of decimal mark and an
        exponent. It is also None if each mark could be a separator of thousands.
    """
    try:
        lines = "\n".join(cells) + "\n"
    except TypeError:  # some cell is not text
        return None
    mark = "," if "," in lines else "."
    only_numbers = re.fullmatch(rf"(?:[+-]?{_ungrouped(mark)}\n)*+", lines, re.ASCII)
    if not only_numbers or lines.count("\n") != len(cells):
        return None

    has_mark = mark in lines
    like_thousands = rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"
    if has_mark and not re.search(rf"^(?!{like_thousands}).*[{mark}]", lines, re.MULTILINE):
        return None
    texts = cells if mark == "." else lines.replace(",", ".").split()
    values = np.fromiter(map(float, texts), np.float64, len(cells))
    return PlainColumn(values, mark if has_mark else None)


def resembles_number(text: str) -> bool:
    """Whether a cell is a number, perhaps with a unit or a footnote: 12 kg, <0.5, 3.1*."""
    return read(text).is_number or _WITH_UNIT.fullmatch(text) is not None


def _value(digits: str, mark: str, unit: str) -> float | None:
    match = _GRAMMARS[mark].fullmatch(digits)
    if match is None:
        return None
    if match["separator"]:
        digits = digits.replace(match["separator"], "")
    digits = digits.replace(mark, ".")
    if unit == "%":
        # Dividing a float by 100 would round twice.
        return float(Decimal(digits).scaleb(-2))
    return float(digits)
