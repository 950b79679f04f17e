"""The values that users give for parameters, by name: starts, and what is held fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blpmle.arguments import whole
from blpmle.core.distributions.part import Part
from blpmle.core.layout import ALPHA, Array
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Limits
from blpmle.core.search.starts import scattered_starts
from blpmle.errors import InputError, did_you_mean, listing
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.specification import Specification
from blpmle.shocks import kind_of

MAX_STARTS = 1_000

Values: TypeAlias = Mapping[str, float] | pd.Series
Start: TypeAlias = Values | Sequence[Values] | pd.DataFrame | None


def starting_points(
    spec: Specification, start: Start, count: int, seed: int, fixed: Values, limits: Limits
) -> tuple[Array, list[int]]:
    """The starts, (·, K), and the positions of the fixed parameters.

    The user's come first, each completed from the central one, and then scattered ones.
    """
    count = whole("starts", count, 1, MAX_STARTS)
    points = scattered_starts(spec.sample, count, whole("seed", seed, 0))
    if is_table(start):
        start = [row for _, row in as_frame(start, "starts").iterrows()]
    listed = [] if start is None else start if isinstance(start, list | tuple) else [start]
    held = nonlinear_values(spec, fixed, "fixed", limits)
    points = points.clip(limits.lower, limits.upper)
    given = [_completed(spec, _nonlinear_start(spec, x, limits), held, points[0]) for x in listed]
    scattered = [
        _completed(spec, held, held, point) for point in points[: max(count - len(given), 0)]
    ]
    positions = np.flatnonzero(~np.isnan(held)).tolist()
    return np.array(given + scattered)[: 1 if len(positions) == len(held) else None], positions


def _nonlinear_start(spec: Specification, start: Values, limits: Limits) -> Array:
    # β, γ and the law are concentrated out. beta[prices] is a PyBLP habit, and must not pass
    # unnoticed.
    nonlinear = {
        name: value
        for name, value in by_name(start, "start").items()
        if name in ("beta[prices]", *spec.form.names)
        or not (name.startswith(("beta[", "gamma[")) or kind_of(name))
    }
    return nonlinear_values(spec, nonlinear, "start", limits)


def _completed(spec: Specification, given: Array, held: Array, default: Array) -> Array:
    given = np.where(np.isnan(held), given, held)
    point = np.where(np.isnan(given), default, given)
    if np.isnan(given[ALPHA]) and (centring := Centring.of(spec.sample)).matters:
        point[ALPHA] = centring.theta(default)[ALPHA]  # the average consumer's α stays as it was
        point = centring.reversed().theta(point)
    return point


def nonlinear_values(
    spec: Specification, values: Values, option: str, limits: Limits | None = None
) -> Array:
    """θ from values by name, with NaN for the parameters that are not named."""
    theta, limits = np.full(len(spec.form.names), np.nan), limits or Limits.of(spec.form)
    for name, value in by_name(values, option).items():
        k = nonlinear_position(spec, name, option)
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"`{option}` must give a finite number for {name}, not {value!r}.")
        theta[k] = float(value)
        if k == ALPHA and theta[k] <= 0 and not Centring.of(spec.sample).frees_alpha:
            raise InputError(
                f"`{option}` gives alpha = {theta[k]:g}, but alpha is positive: "
                "utility falls by alpha times the price."
            )
        if k != ALPHA and limits.positive[k] and theta[k] < 0:
            raise InputError(
                f"`{option}` gives {name} = {theta[k]:g}, "
                "but a standard deviation cannot be negative. Give its size or, in GMM, free its "
                "sign with `bounds`."
            )
        if not limits.lower[k] <= theta[k] <= limits.upper[k]:
            raise InputError(
                f"`{option}` gives {name} = {theta[k]:g}, outside its bounds of "
                f"{limits.lower[k]:g} and {limits.upper[k]:g}."
            )
    return theta


def all_values(spec: Specification, values: Values) -> list[Array]:
    """θ, β and γ, from a value by name for every parameter."""
    given = {k: x for k, x in by_name(values, "parameters").items() if not kind_of(k)}
    signed = replace(limits := Limits.of(spec.form), positive=limits.fixed)
    if odd := sorted(given.keys() ^ set(spec.names)):
        raise InputError(
            f"`parameters` must name exactly the model's parameters, and differs in {listing(odd)}."
        )
    theta = nonlinear_values(
        spec, {name: given[name] for name in spec.form.names}, "parameters", signed
    )
    linear = pd.to_numeric(pd.Series(given), errors="coerce")[spec.names[len(theta) :]]
    if len(bad := linear.index[~np.isfinite(linear)]):
        raise InputError(f"`parameters` must give a finite number for {listing(bad)}.")
    return [theta, *np.split(linear.to_numpy(float), [len(spec.demand_names)])]


def nonlinear_position(spec: Specification, name: str, option: str) -> int:
    names, term = spec.form.names, str(name).removeprefix("sigma[").removesuffix("]")
    if (diagonal := f"sigma[{term}, {term}]") in names and name != term:
        name = diagonal
    if name not in names:
        hint = " The price coefficient is -alpha." if name == "beta[prices]" else ""
        raise InputError(
            f"`{option}` names {name!r}, which is not one of the model's nonlinear parameters: "
            f"{listing(names, limit=20)}.{hint or did_you_mean(str(name), names)}"
        )
    return names.index(name)


def fixed_law(given: dict[str, Any], parts: Sequence[Part]) -> dict[str, float]:
    """Takes the values of the law's parameters out of those that are to be held."""
    bounds, law = {name: part.bounds for part in parts for name in part.names}, {}
    for name, kind in [(name, kind) for name in given if (kind := kind_of(name))]:
        if name not in bounds:
            raise InputError(f"`fixed` names {name}, which only fit_mle with {kind.option} has.")
        (lower, upper), value = bounds[name], given.pop(name)
        if not isinstance(value, Real) or not lower <= float(value) <= upper:
            raise InputError(
                f"`fixed` must give {name} a number from {lower:g} to {upper:g}, not {value!r}."
            )
        law[name] = float(value)
    return law


def by_name(values: Mapping[str, Any] | pd.Series | None, option: str) -> dict[str, Any]:
    if not isinstance(values := {} if values is None else values, Mapping | pd.Series):
        raise InputError(
            f"`{option}` must give values by parameter name, as in {{'alpha': 1.0}}, "
            f"not a {type(values).__name__}."
        )
    return {str(name): value for name, value in values.items()}
