"""Checking the values that users give for parameters and options."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blpmle.core.centring import Centring
from blpmle.core.sample import Array
from blpmle.core.search import scattered_starts
from blpmle.errors import InputError
from blpmle.inputs import Specification
from blpmle.inputs.messages import did_you_mean, listing

MAX_STARTS = 1_000

Values: TypeAlias = Mapping[str, float] | pd.Series


def starting_points(spec: Specification, start: Values | None, count: int, seed: int) -> Array:
    """(count, K) starts: the user's first, completed from the central one, then scattered ones."""
    count = whole("starts", count, 1, MAX_STARTS)
    points = scattered_starts(spec.sample, count, whole("seed", seed, 0))
    if start is None:
        return points
    # β and γ are concentrated out. beta[prices] is a PyBLP habit, and must not pass unnoticed.
    nonlinear = {
        name: value
        for name, value in _by_name(start, "start").items()
        if name == "beta[prices]" or not name.startswith(("beta[", "gamma["))
    }
    given = nonlinear_values(spec, nonlinear, "start")
    first = np.where(np.isnan(given), points[0], given)
    if np.isnan(given[0]):  # the central α is the average consumer's
        first[0] = Centring.of(spec.sample).reversed().theta(first)[0]
    return np.vstack([first, points[:-1]])


def nonlinear_values(spec: Specification, values: Values, option: str) -> Array:
    """θ from values by name, with NaN for the parameters that are not named."""
    theta = np.full(len(spec.nonlinear_names), np.nan)
    for name, value in _by_name(values, option).items():
        k = nonlinear_position(spec, name, option)
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"`{option}` must give a finite number for {name}, not {value!r}.")
        theta[k] = float(value)
        if k == 0 and theta[k] <= 0 and not Centring.of(spec.sample).frees_alpha:
            raise InputError(
                f"`{option}` gives alpha = {theta[k]:g}, but alpha is positive: "
                "utility falls by alpha times the price."
            )
        if 0 < k <= spec.sample.form.sigmas and theta[k] < 0:
            raise InputError(
                f"`{option}` gives {name} = {theta[k]:g}, "
                "but a standard deviation cannot be negative."
            )
    return theta


def nonlinear_position(spec: Specification, name: str, option: str) -> int:
    names = spec.nonlinear_names
    if name not in names:
        hint = " The price coefficient is -alpha." if name == "beta[prices]" else ""
        raise InputError(
            f"`{option}` names {name!r}, which is not one of the model's nonlinear parameters: "
            f"{listing(names, limit=20)}.{hint or did_you_mean(str(name), names)}"
        )
    return names.index(name)


def choice(option: str, value: Any, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"`{option}` must be {' or '.join(map(repr, allowed))}, not {value!r}.")
    return value


def whole(option: str, value: Any, least: int, most: float = np.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise InputError(f"`{option}` must be a whole number {span}, not {value!r}.")
    return int(value)


def confidence(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def _by_name(values: Values, option: str) -> dict[str, Any]:
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(
            f"`{option}` must give values by parameter name, as in {{'alpha': 1.0}}, "
            f"not a {type(values).__name__}."
        )
    return {str(name): value for name, value in values.items()}
