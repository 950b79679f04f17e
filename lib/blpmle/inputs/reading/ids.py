"""Ids of markets, firms and products: kept as typed, ordered, and matched across tables."""

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Codes
from blpmle.errors import listing
from blpmle.inputs.reading import numerals

Label = int | float | str

# What programs write for a gap. NA is not among them: it is also Namibia, and North America.
GAPS = frozenset(["", ".", "nan", "NaN", "<NA>", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!"])

_NUMERAL = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?\w+>|\*\*")  # terminal colours, HTML and Markdown
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def label(value: Any) -> Label:
    """An id as a plain int, float or string. Dates become ISO text, and a tuple "1990, Italy"."""
    if isinstance(value, tuple):
        parts = [str(label(part)) for part in value]
        # Quoting keeps ("a, b", "c") apart from ("a", "b, c").
        return ", ".join(repr(x) if "," in x or x.startswith(("'", '"')) else x for x in parts)
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, float | np.floating):
        # Going through text keeps a float32 2020.1 from becoming 2020.0999755859375.
        return int(value) if float(value).is_integer() else float(str(value))
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    # An accent can be stored with its letter or after it, and looks the same either way.
    return unicodedata.normalize("NFC", str(value)).strip()


def unify(labels: list[Label], untyped: bool) -> list[Label]:
    """Give a column's labels one kind, so that a spreadsheet's 1971 and "1971" are one id.

    A text file has no types. Its ids become integers only if that changes no one's spelling.
    """
    if not any(isinstance(item, str) for item in labels):
        return labels
    texts = [str(item) for item in labels]
    if untyped and all(_PLAIN_INTEGER.fullmatch(text) for text in texts):
        return [int(text) for text in texts]
    return list(texts)


def encode(labels: Sequence[Label], levels: list[Label] | None = None) -> tuple[Codes, list[Label]]:
    """Codes 0 … T−1 and the label of each, by default in an order that ignores rows and types."""

    def order(item: Label) -> tuple[bool, Decimal, str]:
        number = _number(item)
        return number is None, number or Decimal(0), str(item)

    levels = levels or sorted(set(labels), key=order)
    code = {level: position for position, level in enumerate(levels)}
    return np.array([code[item] for item in labels], dtype=np.int64), levels


def match(wanted: Sequence[Label], available: Sequence[Label]) -> list[int | None]:
    """Where each of some distinct labels is among others, or None.

    Equal spelling wins. Failing that, "01" finds 1, but only if neither could mean anything else.
    """
    position = {str(item): index for index, item in enumerate(available)}
    found = [position.get(str(item)) for item in wanted]
    if None not in found:
        return found
    ours, theirs = _by_number(wanted), _by_number(available)
    for number, indices in ours.items():
        if len(indices) == 1 and len(theirs.get(number, ())) == 1:
            found[indices[0]] = theirs[number][0]
    return found


def lookalikes(labels: Sequence[Label]) -> list[list[Label]]:
    """Groups of distinct ids that differ only in how they are typed, or spell one number."""
    groups: dict[Decimal | str, list[Label]] = defaultdict(list)
    for item in dict.fromkeys(labels):
        number = _number(item)
        groups[_as_seen(str(item)) if number is None else number].append(item)
    return [group for group in groups.values() if len(group) > 1]


def oddities(name: str, labels: Sequence[Label]) -> list[str]:
    """Ids are taken as typed, so these warnings point out those that may not have been meant so."""
    warnings = []
    if groups := lookalikes(labels):
        pairs = listing(" and ".join(map(repr, group)) for group in groups)
        warnings.append(f"These {name} count as different, though they look alike: {pairs}.")
    distinct = set(labels)
    words = sorted(str(item) for item in distinct if not is_numeral(item))
    if 0 < len(words) < len(distinct) and all(w.casefold() in numerals.MISSING for w in words):
        warnings.append(
            f"The {name} are numbers, except for {listing(map(repr, words))}, taken here as an id "
            "like any other. If it marks a missing value, fill it in or drop those rows."
        )
    return warnings


def is_numeral(item: Label) -> bool:
    return _number(item) is not None


def _as_seen(text: str) -> str:
    """What a narrow cell shows of a text: its first line, less markup, case, spaces and stops."""
    shown = html.unescape(_MARKUP.sub("", re.split(r"[\t\r\n]", text)[0]))
    letters = unicodedata.normalize("NFKC", shown).casefold()
    kept = "".join(c for c in letters if c.isprintable() and not c.isspace())
    # A stray byte often reads as a typographer's mark.
    kept = "".join(c for c in kept if c.isascii() or unicodedata.category(c)[0] not in "PS")
    # A stop between digits is kept: the models "A 1.6" and "A 16" do not look alike.
    return re.sub(r"(?<!\d)[.,;]|[.,;](?!\d)", "", kept) or text


def _by_number(labels: Sequence[Label]) -> dict[Decimal, list[int]]:
    groups = defaultdict(list)
    for index, item in enumerate(labels):
        if (number := _number(item)) is not None:
            groups[number].append(index)
    return groups


def _number(item: Label) -> Decimal | None:
    return Decimal(str(item)) if _NUMERAL.fullmatch(str(item)) else None
