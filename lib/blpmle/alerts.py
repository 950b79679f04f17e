"""Emitting `BLPWarning` so that it points at the user's line, however deep it arose."""

import inspect
import warnings

from blpmle.errors import BLPWarning


def warn(*messages: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("blpmle", "torch"):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, BLPWarning, stacklevel=level)
