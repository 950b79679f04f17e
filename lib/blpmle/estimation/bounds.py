"""A user's bounds on the nonlinear parameters."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from blpmle.core.search.centring import Centring
from blpmle.core.search.space import HIGHEST_RHO, Limits
from blpmle.errors import InputError
from blpmle.estimation.options import by_name, nonlinear_position
from blpmle.inputs import Specification

Bounds = dict[str, list[float | None]]


def read_bounds(spec: Specification, given: Any) -> Bounds:
    """By the parameters' own names, with None for a side that is open."""
    bounds: Bounds = {}
    for key, pair in by_name({} if given is None else given, "bounds").items():
        name = spec.nonlinear_names[nonlinear_position(spec, key, "bounds")]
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
        if name == "alpha" and (upper <= 0 or Centring.of(spec.sample).matters):
            raise InputError(
                "`bounds` on alpha must allow positive values, and cannot be set while "
                "demographics shift the price coefficient, since alpha is then not the average "
                "consumer's."
            )
        if name == "rho" and not all(
            0 <= x <= HIGHEST_RHO for x in (lower, upper) if np.isfinite(x)
        ):
            raise InputError(f"`bounds` on rho must lie between 0 and {HIGHEST_RHO}, not {pair!r}.")
        bounds[name] = [side if np.isfinite(side) else None for side in (lower, upper)]
    return bounds


def limits_of(
    spec: Specification, bounds: Mapping[str, list[float | None]], fixed: Sequence[int] = ()
) -> Limits:
    limits = Limits.of(spec.sample.form, np.isin(np.arange(len(spec.nonlinear_names)), fixed))
    for name, pair in bounds.items():
        k, (lower, upper) = spec.nonlinear_names.index(name), _closed(pair)
        limits.positive[k] &= k == 0 or lower >= 0
        if lower > 0 or not limits.positive[k]:
            limits.lower[k] = max(lower, limits.lower[k])
        limits.upper[k] = min(upper, limits.upper[k])
    return limits


def _closed(pair: Any) -> tuple[float, float]:
    return -np.inf if pair[0] is None else float(pair[0]), np.inf if pair[1] is None else float(
        pair[1]
    )
