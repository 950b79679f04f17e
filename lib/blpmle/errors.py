"""The exceptions and the warning that the library raises."""

import inspect
import warnings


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
