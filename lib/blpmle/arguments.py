"""Checks on the plain values that users give for options."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from blpmle.errors import InputError


def choice(option: str, value: Any, *allowed: str) -> Any:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"`{option}` must be {' or '.join(map(repr, allowed))}, not {value!r}.")
    return value


def switch(option: str, value: Any) -> bool:
    if value is not None and not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"`{option}` must be True or False, not {value!r}.")
    return bool(value)


def whole(option: str, value: Any, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise InputError(f"`{option}` must be a whole number {span}, not {value!r}.")
    return int(value)


def confidence(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
