"""A user's bounds on the nonlinear parameters."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from blpmle.core.layout import ALPHA, Array
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Limits
from blpmle.errors import InputError
from blpmle.estimation.values import by_name, nonlinear_position
from blpmle.inputs.specification import Specification

# A lower and an upper bound by parameter name, with None for a side that is open.
Bounds = dict[str, list[float | None]]


def read_bounds(spec: Specification, given: Any) -> Bounds:
    """Check the argument `bounds`.

    Args:
        spec: the model.
        given: a pair for any of the nonlinear parameters, by name.

    Returns:
        The bounds, under the parameters' own names.
    """
    bounds: Bounds = {}
    for key, pair in by_name(given, "bounds").items():
        k = nonlinear_position(spec, key, "bounds")
        sides = _checked_pair(spec, k, pair)
        bounds[spec.form.names[k]] = [side if np.isfinite(side) else None for side in sides]
    return bounds


def limits_of(spec: Specification, bounds: Bounds, fixed: Sequence[int] = ()) -> Limits:
    """The limits that a search respects.

    Args:
        spec: the model, whose parameters have bounds of their own.
        bounds: the user's, from `read_bounds`. A negative lower bound frees the sign of a σ.
        fixed: the positions of the θ that are held.
    """
    names = spec.form.names
    limits = Limits.of(spec.form, np.isin(np.arange(len(names)), fixed))
    for block in spec.form.blocks:
        limits.lower[spec.form.place(block.kind)] = block.least_value(spec.sample)
    for name, pair in bounds.items():
        k = names.index(name)
        lower, upper = _with_infinities(pair)
        if k != ALPHA and lower < 0:
            limits.positive[k] = False
        # The search has its own way of keeping a parameter positive, which needs no bound at zero.
        if lower > 0 or not limits.positive[k]:
            limits.lower[k] = max(lower, limits.lower[k])
        limits.upper[k] = min(upper, limits.upper[k])
    return limits


def domain(spec: Specification, bounds: Bounds) -> tuple[Array, Array]:
    """The least and the most that each θ can be, under the model's bounds and the user's."""
    limits = limits_of(spec, bounds)
    limits.positive[ALPHA] = not Centring.of(spec.sample).frees_alpha
    return np.where(limits.positive, limits.lower.clip(0), limits.lower), limits.upper


def _checked_pair(spec: Specification, k: int, pair: Any) -> tuple[float, float]:
    """The user's bounds on the θ at position k."""
    name = spec.form.names[k]
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if not is_pair or not all(side is None or isinstance(side, Real) for side in pair):
        raise InputError(
            f"`bounds` must give {name} a lower and an upper bound, as in (0, None), not {pair!r}."
        )
    lower, upper = _with_infinities(pair)
    if not lower < upper:
        raise InputError(
            f"`bounds` must give {name} a lower bound under its upper one, not {pair!r}. To hold "
            "it at one value, use `fixed`."
        )
    if k == ALPHA and (upper <= 0 or Centring.of(spec.sample).matters):
        raise InputError(
            "`bounds` on alpha must allow positive values, and cannot be set while demographics "
            "shift the price coefficient, since alpha is then not the average consumer's."
        )
    least, most = spec.form.owners[k].bounds
    if not all(least <= side <= most for side in (lower, upper) if np.isfinite(side)):
        raise InputError(
            f"`bounds` on {name} must lie between {least:g} and {most:g}, not {pair!r}."
        )
    return lower, upper


def _with_infinities(pair: Any) -> tuple[float, float]:
    lower = -np.inf if pair[0] is None else float(pair[0])
    upper = np.inf if pair[1] is None else float(pair[1])
    return lower, upper
