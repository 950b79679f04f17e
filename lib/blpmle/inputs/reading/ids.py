"""Ids of markets, firms and products: kept as typed, ordered, and matched across tables."""

import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Codes
from blpmle.errors import Notice, listing
from blpmle.inputs.reading import numerals

Label = int | float | str

# What programs write for a missing id. NA is not among them: it is also Namibia, and North America.
MISSING = frozenset(
    ["", ".", "nan", "NaN", "<NA>", "#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!"]
)

# An id that spells a number, such as 7, 007 or 7.0.
_NUMERAL = re.compile(r"[+-]?[0-9]+(\.[0-9]*)?")
# An integer that fits in 64 bits, spelt as Python would print it.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# Terminal colours, HTML tags and Markdown's bold, which a reader does not see.
_MARKUP = re.compile(r"\x1b\[[0-9;]*m|</?\w+>|\*\*")
# Punctuation that is not between digits. The models "A 1.6" and "A 16" do not look alike.
_PUNCTUATION = re.compile(r"(?<!\d)[.,;]|[.,;](?!\d)")


def label(value: Any) -> Label:
    """An id as a plain int, float or string. Dates become ISO text, and a tuple "1990, Italy"."""
    if isinstance(value, tuple):
        return ", ".join(_quoted_if_needed(str(label(item))) for item in value)
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    # An infinity becomes text, since a saved fit's JSON has no such number.
    if isinstance(value, float | np.floating) and not np.isinf(value):
        # Going through text keeps a float32 2020.1 from becoming 2020.0999755859375.
        return int(value) if float(value).is_integer() else float(str(value))
    if value is pd.NaT:
        return ""
    if isinstance(value, np.datetime64):
        return label(pd.Timestamp(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    # An accent can be stored with its letter or after it, and looks the same either way.
    return unicodedata.normalize("NFC", str(value)).strip()


def with_one_type(labels: list[Label], untyped: bool) -> list[Label]:
    """Make a column's labels all numbers or all text, so that 1971 and "1971" are one id.

    Args:
        labels: the column's labels.
        untyped: whether they come from a text file. Its ids become integers if that changes the
            spelling of none.
    """
    if not any(isinstance(item, str) for item in labels):
        return labels
    texts = [str(item) for item in labels]
    if untyped and all(_PLAIN_INTEGER.fullmatch(text) for text in texts):
        return [int(text) for text in texts]
    return list(texts)


def encode(labels: Sequence[Label], levels: list[Label] | None = None) -> tuple[Codes, list[Label]]:
    """Number some labels from zero.

    Args:
        labels: one for each row.
        levels: the distinct labels, in the order to number them. By default numerals come first, by
            value, and then text. That order depends neither on the rows' order nor on their types.

    Returns:
        The code of each row, and the label of each code.
    """
    if not levels:
        distinct = set(labels)
        levels = sorted(distinct, key=None if _are_integers(distinct) else _sort_key)
    code_of = {level: code for code, level in enumerate(levels)}
    return np.array([code_of[item] for item in labels], dtype=np.int64), levels


def match(wanted: Sequence[Label], available: Sequence[Label]) -> list[int | None]:
    """The position in `available` of each of some distinct labels, or None if it is absent.

    Equal spelling wins. Failing that, "01" finds 1, but only if neither could mean anything else.
    """
    position_of = {str(item): position for position, item in enumerate(available)}
    found = [position_of.get(str(item)) for item in wanted]
    if None not in found:
        return found
    available_by_number = _positions_by_number(available)
    for number, positions in _positions_by_number(wanted).items():
        candidates = available_by_number.get(number, [])
        if len(positions) == 1 and len(candidates) == 1:
            found[positions[0]] = candidates[0]
    return found


def unmatched(wanted: Sequence[Label], found: Sequence[int | None]) -> list[Label]:
    """The wanted labels for which `match` found nothing."""
    return [item for item, position in zip(wanted, found, strict=True) if position is None]


def lookalikes(labels: Sequence[Label]) -> list[list[Label]]:
    """Groups of distinct ids that differ only in how they are typed, or spell one number."""
    groups: dict[Decimal | str, list[Label]] = defaultdict(list)
    for item in dict.fromkeys(labels):
        number = _number(item)
        groups[_as_seen(str(item)) if number is None else number].append(item)
    return [group for group in groups.values() if len(group) > 1]


def doubtful_id_warnings(name: str, labels: Sequence[Label]) -> list[Notice]:
    """Warn of ids that may be typing errors or missing values, since ids are taken as typed.

    Args:
        name: what the warnings call the ids, such as "firm_ids".
        labels: the ids, which may repeat.
    """
    distinct = list(dict.fromkeys(labels))
    if _are_integers(distinct):
        return []
    warnings = []
    groups = lookalikes(distinct)
    if groups:
        examples = listing(" and ".join(map(repr, group)) for group in groups)
        text = f"These {name} count as different, though they look alike: {examples}."
        warnings.append(Notice("similar-ids", text))
    words = sorted(str(item) for item in distinct if not is_numeral(item))
    words_mean_missing = all(word.casefold() in numerals.MISSING for word in words)
    if 0 < len(words) < len(distinct) and words_mean_missing:
        text = (
            f"The {name} are numbers, except for {listing(map(repr, words))}, taken here as an id "
            "like any other. If it marks a missing value, fill it in or drop those rows."
        )
        warnings.append(Notice("missing-value-as-id", text))
    return warnings


def is_numeral(item: Label) -> bool:
    """Whether an id is a number or spells one."""
    return _number(item) is not None


def _quoted_if_needed(text: str) -> str:
    """Quoting keeps the id ("a, b", "c") apart from ("a", "b, c")."""
    return repr(text) if "," in text or text.startswith(("'", '"')) else text


def _are_integers(labels: Iterable[Label]) -> bool:
    return all(type(item) is int for item in labels)


def _sort_key(item: Label) -> tuple[bool, Decimal, str]:
    number = _number(item)
    return number is None, number or Decimal(0), str(item)


def _as_seen(text: str) -> str:
    """What a narrow cell shows of a text: its first line, less markup, case and punctuation."""
    first_line = re.split(r"[\t\r\n]", text)[0]
    shown = html.unescape(_MARKUP.sub("", first_line))
    letters = unicodedata.normalize("NFKC", shown).casefold()
    return _PUNCTUATION.sub("", "".join(filter(_is_noticed, letters))) or text


def _is_noticed(character: str) -> bool:
    if character.isspace() or not character.isprintable():
        return False
    # A stray byte often reads as punctuation (P) or a symbol (S) from beyond ASCII.
    return character.isascii() or not unicodedata.category(character).startswith(("P", "S"))


def _positions_by_number(labels: Sequence[Label]) -> dict[Decimal, list[int]]:
    positions = defaultdict(list)
    for position, item in enumerate(labels):
        number = _number(item)
        if number is not None:
            positions[number].append(position)
    return positions


def _number(item: Label) -> Decimal | None:
    return Decimal(str(item)) if _NUMERAL.fullmatch(str(item)) else None
