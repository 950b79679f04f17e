"""The exceptions and warnings that the library raises, and the phrases that they share."""

import inspect
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple, Self


class Argument(NamedTuple):
    """A keyword argument that a message tells its reader to give, such as `shocks='student'`.

    A message includes it in its text, and lists it in its `mentions`. The command line can then
    show the equivalent flag in its place.
    """

    name: str
    value: Any

    def __str__(self) -> str:
        return f"{self.name}={self.value!r}"


class InputError(ValueError):
    """The data, a formula or an option cannot be used. The message names the cause."""

    def __init__(self, *args: object, mentions: Sequence[Argument] = ()) -> None:
        super().__init__(*args)
        self.mentions = tuple(mentions)


class SolverError(RuntimeError):
    """A computation on valid input has no trustworthy answer. The message names where."""


class Notice(str):
    """The text of a warning, with a stable code that programs can read.

    Args:
        code: the kind of warning, such as "weak-instruments". Each has an entry in
            docs/reference/warnings.md, and never changes once it is released.
        text: what is wrong, and what to do about it.
        mentions: the arguments that the text tells its reader to give.
    """

    code: str
    mentions: tuple[Argument, ...]

    def __new__(cls, code: str, text: str, mentions: Sequence[Argument] = ()) -> Self:
        notice = super().__new__(cls, text)
        notice.code = code
        notice.mentions = tuple(mentions)
        return notice

    def __reduce__(self) -> tuple[type, tuple]:
        return Notice, (self.code, str(self), self.mentions)

    def with_text(self, text: str) -> "Notice":
        """The same kind of warning in other words, for example with a prefix."""
        return Notice(self.code, text, self.mentions)


class BLPWarning(UserWarning):
    """Something about the data or the fit that the reader of the estimates should know."""

    @property
    def code(self) -> str | None:
        """The kind of warning, as the manual lists it. It is None if a caller raised it."""
        return getattr(self.args[0], "code", None) if self.args else None


def warn(*notices: Notice) -> None:
    """Emit each notice as a `BLPWarning` that points at the user's line, however deep it arose."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("blpmle", "torch"):
        frame = frame.f_back
        level += 1
    for notice in notices:
        warnings.warn(BLPWarning(notice), stacklevel=level)


def listing(items: Iterable[object], limit: int = 5, total: int | None = None) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = (len(texts) if total is None else total) - limit
    return ", ".join(texts[:limit]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def closest(name: str, candidates: Iterable[str]) -> str | None:
    """The candidate that a mistyped name most likely means."""
    folded = {candidate.casefold(): candidate for candidate in candidates}
    matches = get_close_matches(name.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def did_you_mean(name: str, candidates: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing if no candidate is near."""
    match = closest(name, candidates)
    return "" if match is None else f" Did you mean {match!r}?"
