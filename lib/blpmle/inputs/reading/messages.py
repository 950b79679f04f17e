"""Phrases that the input errors share."""

from collections.abc import Iterable
from difflib import get_close_matches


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
