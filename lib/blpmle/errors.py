"""The exceptions and the warning that the library raises, and the phrases that they share."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, a formula or an option cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A computation on valid input has no trustworthy answer. The message names where."""


class BLPWarning(UserWarning):
    """Something about the data or the fit that the reader of the estimates should know."""


def warn(*messages: str) -> None:
    """Emits `BLPWarning`s that point at the user's line, however deep they arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("blpmle", "torch"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, BLPWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5, total: int | None = None) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = (len(texts) if total is None else total) - limit
    return ", ".join(texts[:limit]) + (f" and {rest:,} more" if rest > 0 else "")


def counted(count: int, noun: str) -> str:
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
