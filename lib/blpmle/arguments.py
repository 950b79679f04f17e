"""The arguments that users give: checks on plain values, and how messages cite them.

This module imports nothing heavy, since the command line's parser needs it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

from blpmle.errors import Argument, InputError


class Call(Argument):
    """A call that a message tells its reader to make, such as `fit.diagnose()`.

    Like any `Argument`, it goes in the message's text and in its `mentions`.

    Args:
        name: the function, as the reader would type it.
        value: the keyword arguments to give it.
    """

    def __new__(cls, name: str, value: Sequence[Argument] = ()) -> Self:
        return super().__new__(cls, name, tuple(value))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.value))})"

    def __str__(self) -> str:
        return repr(self)


@dataclass(frozen=True, repr=False)
class Variable:
    """A variable of the reader's program, as the value of an `Argument`. It shows unquoted."""

    name: str

    def __repr__(self) -> str:
        return self.name


def choice(option: str, value: Any, *allowed: str) -> Any:
    """Check that a value is one of a few words.

    Args:
        option: the argument's name, for the message.
        value: what the user gave.
        allowed: the words that the argument takes.

    Returns:
        The value. Any other raises `InputError`.
    """
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"`{option}` must be {' or '.join(map(repr, allowed))}, not {value!r}.")
    return value


def switch(option: str, value: Any) -> bool:
    """Check that a value means on or off.

    Args:
        option: the argument's name, for the message.
        value: a boolean of Python or NumPy, 0 or 1. None means off.

    Returns:
        The value as a `bool`. Any other raises `InputError`.
    """
    import numpy as np

    if value is None:
        return False
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"`{option}` must be True or False, not {value!r}.")
    return bool(value)


def whole(option: str, value: Any, least: int, most: float = math.inf) -> int:
    """Check that a value is a whole number in a range.

    Args:
        option: the argument's name, for the message.
        value: what the user gave. True and False do not count as numbers.
        least: the smallest number allowed.
        most: the largest number allowed.

    Returns:
        The value as an `int`. Any other raises `InputError`.
    """
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or not least <= int(value) <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"`{option}` must be a whole number {span}, not {value!r}.")
    return int(value)


def confidence(level: Any) -> float:
    """Check the `level` of a confidence interval, and return it as a `float`."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
