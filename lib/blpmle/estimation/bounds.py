"""A user's bounds on the nonlinear parameters."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from blpmle.core.layout import ALPHA, Array
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Limits
from blpmle.errors import InputError
from blpmle.estimation.values import by_name, nonlinear_position
from blpmle.inputs.specification import Specification

Bounds = dict[str, list[float | None]]


def read_bounds(spec: Specification, given: Any) -> Bounds:
    """By the parameters' own names, with None for a side that is open."""
    bounds: Bounds = {}
    for key, pair in by_name(given, "bounds").items():
        k = nonlinear_position(spec, key, "bounds")
        name, (least, most) = spec.form.names[k], spec.form.owners[k].bounds
        paired = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
        if not paired or not all(side is None or isinstance(side, Real) for side in pair):
            raise InputError(
                f"`bounds` must give {name} a lower and an upper bound, as in (0, None), not "
                f"{pair!r}."
            )
        lower, upper = _closed(pair)
        if not lower < upper:
            raise InputError(
                f"`bounds` must give {name} a lower bound under its upper one, not {pair!r}. To "
                "hold it at one value, use `fixed`."
            )
        if k == ALPHA and (upper <= 0 or Centring.of(spec.sample).matters):
            raise InputError(
                "`bounds` on alpha must allow positive values, and cannot be set while "
                "demographics shift the price coefficient, since alpha is then not the average "
                "consumer's."
            )
        if not all(least <= x <= most for x in (lower, upper) if np.isfinite(x)):
            raise InputError(
                f"`bounds` on {name} must lie between {least:g} and {most:g}, not {pair!r}."
            )
        bounds[name] = [side if np.isfinite(side) else None for side in (lower, upper)]
    return bounds


def limits_of(
    spec: Specification, bounds: Mapping[str, list[float | None]], fixed: Sequence[int] = ()
) -> Limits:
    limits = Limits.of(spec.form, np.isin(np.arange(len(spec.form.names)), fixed))
    for name, pair in bounds.items():
        k, (lower, upper) = spec.form.names.index(name), _closed(pair)
        limits.positive[k] &= k == ALPHA or lower >= 0
        if lower > 0 or not limits.positive[k]:
            limits.lower[k] = max(lower, limits.lower[k])
        limits.upper[k] = min(upper, limits.upper[k])
    return limits


def domain(spec: Specification, bounds: Bounds) -> tuple[Array, Array]:
    """The least and the most that each θ can be."""
    limits = limits_of(spec, bounds)
    limits.positive[ALPHA] = not Centring.of(spec.sample).frees_alpha
    return np.where(limits.positive, limits.lower.clip(0), limits.lower), limits.upper


def _closed(pair: Any) -> tuple[float, float]:
    lower, upper = pair
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
