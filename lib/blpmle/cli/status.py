"""The exit statuses of the `blpmle` command."""

from enum import IntEnum


class Exit(IntEnum):
    """How a command ended. A shell reports a signal as 128 plus the signal's number."""

    SUCCESS = 0
    NO_SOLUTION = 1
    BAD_INPUT = 2
    INTERRUPTED = 130
    BROKEN_PIPE = 141
