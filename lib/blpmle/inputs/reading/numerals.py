"""Numbers as people write them: either decimal mark, grouped digits, currency, percent signs."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

MISSING = frozenset(
    ["", ".", "..", "-", "–", "—", "?", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "#n/a"]
)

_CURRENCY = "$€£¥￥₹₩"
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_LOOKALIKES = str.maketrans(
    {"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "．": ".", "，": ","}
)
_AFFIXES = re.compile(
    rf"(?P<sign>[+-]?)(?P<before>[{_CURRENCY}]?) ?(?P<body>.*?) ?(?P<after>[{_CURRENCY}%]?)", re.S
)
# Most cells are of this form, which only a decimal point explains.
_PLAIN = re.compile(r"-?(?:0\.\d+|\d+\.(?:\d{1,2}|\d{4,}))(?:[eE][+-]?\d+)?")
_WITH_UNIT = re.compile(r"[^\w\s]{0,2}(?:[A-Z]{3} )?\d[\d.,' ]*(?:[^\d\s]{1,6}\d?)?")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    # The middle groups may hold two digits, as in India's 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{2,3}}(?P=gap))*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:{grouped}(?:[{mark}]\d*)?|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Reading(NamedTuple):
    """A cell's value under each decimal mark; None where that mark cannot explain it."""

    point: float | None
    comma: float | None
    unit: str = ""

    @property
    def is_number(self) -> bool:
        return self.point is not None or self.comma is not None

    @property
    def ambiguous(self) -> bool:
        return self.point is not None and self.comma is not None and self.point != self.comma

    @property
    def proves(self) -> str | None:
        """The decimal mark, if only one explains the cell."""
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."

    def under(self, mark: str) -> float | None:
        return self.point if mark == "." else self.comma


def read(text: str) -> Reading:
    """Both readings of one trimmed cell, each correctly rounded."""
    if _PLAIN.fullmatch(text):
        return Reading(float(text), None)
    text = text.translate(_LOOKALIKES)
    if (word := _WORDS.get(text.casefold())) is not None:
        return Reading(word, word)
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # as SAP writes it
        text = "-" + text[:-1]
    parts = _AFFIXES.fullmatch(text)
    assert parts is not None  # every group is optional
    body, unit = parts["sign"] + parts["body"], parts["before"] + parts["after"]

    def value(mark: str) -> float | None:
        found = _GRAMMARS[mark].fullmatch(body)
        if found is None:
            return None
        digits = (body.replace(found["gap"], "") if found["gap"] else body).replace(mark, ".")
        return float(Decimal(digits).scaleb(-2)) if unit == "%" else float(digits)

    return Reading(value("."), value(","), unit)


def marks_proved(readings: Iterable[Reading]) -> set[str]:
    """The decimal marks that some cell requires."""
    return {mark for reading in readings if (mark := reading.proves)}


def resembles_number(text: str) -> bool:
    """Whether a cell is a number, perhaps with a unit or a footnote: 12 kg, <0.5, 3.1*."""
    return read(text).is_number or _WITH_UNIT.fullmatch(text) is not None
