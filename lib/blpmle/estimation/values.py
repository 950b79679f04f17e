"""The values that users give for parameters, by name: starts, and what is held fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from blpmle.arguments import Call
from blpmle.core.distributions.component import Component
from blpmle.core.layout import ALPHA, Array
from blpmle.core.layout.form import MARKUP_SCALE
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Limits
from blpmle.core.search.starts import scattered_starts
from blpmle.errors import Argument, InputError, did_you_mean, listing
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.specification import Specification
from blpmle.parameters.conduct import KAPPA
from blpmle.shocks import component_type_of

Values: TypeAlias = Mapping[str, float] | pd.Series
Start: TypeAlias = Values | Sequence[Values] | pd.DataFrame | None

# What users of PyBLP call the price coefficient, which here is −α.
PRICE_COEFFICIENTS = ("beta[prices]", "beta[log(prices)]")


def starting_points(
    spec: Specification, start: Start, count: int, seed: int, fixed: Values, limits: Limits
) -> tuple[Array, list[int]]:
    """The values of θ that a fit searches from.

    The user's come first, each completed from the central start, and scattered ones follow. If
    every θ is fixed, there is one.

    Args:
        spec: the model.
        start: the user's values by name, or a list or a table of several such starts.
        count: the number of starts, which is exceeded if the user gives more.
        seed: for the scattered starts.
        fixed: the values at which to hold some θ, by name.
        limits: the bounds on θ.

    Returns:
        The starts, with shape (starts, K), and the positions of the fixed θ.
    """
    listed = _listed(start)
    fixed_values = nonlinear_values(spec, fixed, "fixed", limits)
    is_fixed = ~np.isnan(fixed_values)
    scattered = scattered_starts(spec.sample, count, seed).clip(limits.lower, limits.upper)

    points = []
    for values in listed:
        given = _nonlinear_start(spec, values, limits)
        points.append(_completed(spec, np.where(is_fixed, fixed_values, given), scattered[0]))
    for default in scattered[: max(count - len(listed), 0)]:
        points.append(_completed(spec, fixed_values, default))
    if is_fixed.all():
        points = points[:1]
    return np.array(points), np.flatnonzero(is_fixed).tolist()


def _listed(start: Start) -> Sequence[Any]:
    """The user's starts, however they were given, one by one."""
    if start is None:
        return []
    if is_table(start):
        return [row for _, row in as_frame(start, "starts").iterrows()]
    return start if isinstance(start, list | tuple) else [start]


def _nonlinear_start(spec: Specification, start: Values, limits: Limits) -> Array:
    """θ from one start, with NaN where it gives no value. Concentrated parameters are ignored."""

    def is_ignored(name: str) -> bool:
        # A value for the price coefficient is a mistake, and must not pass unnoticed.
        if name in PRICE_COEFFICIENTS or name in spec.form.names:
            return False
        if name == KAPPA:  # the estimates of both sides may start a fit that has no markups
            return not spec.form.supply or spec.form.markup_scale == 0
        if name == MARKUP_SCALE:  # likewise, and a model with a given scale has no use for it
            return True
        return name.startswith(("beta[", "gamma[")) or component_type_of(name) is not None

    nonlinear = {name: x for name, x in by_name(start, "start").items() if not is_ignored(name)}
    return nonlinear_values(spec, nonlinear, "start", limits)


def _completed(spec: Specification, given: Array, default: Array) -> Array:
    """θ with each NaN filled in from a default start."""
    theta = np.where(np.isnan(given), default, given)
    if not np.isnan(given[ALPHA]):
        return theta
    centring = Centring.of(spec.sample)
    if not centring.matters:
        return theta
    # Given values of π shift the price coefficient, so α offsets them for the average consumer.
    theta[ALPHA] = centring.theta(default)[ALPHA]
    return centring.reversed().theta(theta)


def nonlinear_values(
    spec: Specification, values: Values, option: str, limits: Limits | None = None
) -> Array:
    """Read values of θ that a user gave by name.

    Args:
        spec: the model.
        values: for any of the nonlinear parameters.
        option: the argument that gave them, for messages.
        limits: the bounds that they must respect. By default those are the model's own.

    Returns:
        θ, with NaN for the parameters that are not named.

    Raises:
        InputError: if a name is unknown, or a value is not a number within its bounds.
    """
    limits = limits or Limits.of(spec.form)
    theta = np.full(len(spec.form.names), np.nan)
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
                f"`{option}` gives {name} = {theta[k]:g}, but a standard deviation cannot be "
                "negative. Give its size or, in GMM, free its sign with `bounds`."
            )
        if not limits.lower[k] <= theta[k] <= limits.upper[k]:
            raise InputError(
                f"`{option}` gives {name} = {theta[k]:g}, outside its bounds of "
                f"{limits.lower[k]:g} and {limits.upper[k]:g}."
            )
    return theta


def all_values(spec: Specification, values: Values) -> list[Array]:
    """Read a value for every parameter, as the argument `parameters` gives them.

    Args:
        spec: the model.
        values: by name. A σ may be negative, and the parameters of the shocks' distribution are
            ignored, so any fit's estimates will do.

    Returns:
        θ, β and γ.
    """
    given = {
        name: value
        for name, value in by_name(values, "parameters").items()
        if component_type_of(name) is None
    }
    mismatched = sorted(given.keys() ^ set(spec.names))
    if mismatched:
        raise InputError(
            "`parameters` must name exactly the model's parameters, and differs in "
            f"{listing(mismatched)}."
        )

    any_sign = replace(Limits.of(spec.form), positive=np.zeros(len(spec.form.names), bool))
    nonlinear = {name: given[name] for name in spec.form.names}
    theta = nonlinear_values(spec, nonlinear, "parameters", any_sign)

    linear = pd.to_numeric(pd.Series(given), errors="coerce")[spec.names[len(theta) :]]
    not_finite = linear.index[~np.isfinite(linear)]
    if len(not_finite):
        raise InputError(f"`parameters` must give a finite number for {listing(not_finite)}.")
    beta, gamma = np.split(linear.to_numpy(float), [len(spec.demand_names)])
    return [theta, beta, gamma]


def nonlinear_position(spec: Specification, name: str, option: str) -> int:
    """The position in θ of a parameter that a user named.

    Args:
        spec: the model.
        name: the parameter's. With correlated tastes, sigma[x] also stands for sigma[x, x].
        option: the argument that named it, for messages.

    Raises:
        InputError: if the model has no such nonlinear parameter.
    """
    names = spec.form.names
    term = str(name).removeprefix("sigma[").removesuffix("]")
    diagonal = f"sigma[{term}, {term}]"
    if name != term and diagonal in names:
        return names.index(diagonal)
    if name in names:
        return names.index(name)
    hint = did_you_mean(str(name), names)
    if name in PRICE_COEFFICIENTS:
        hint = " The price coefficient is -alpha."
    raise InputError(
        f"`{option}` names {name!r}, which is not one of the model's nonlinear parameters: "
        f"{listing(names, limit=20)}.{hint}"
    )


def split_fixed(
    fixed: Values | None, components: Sequence[Component]
) -> tuple[dict[str, Any], dict[str, float]]:
    """Separate the parameters of the shocks' distribution from the rest of the argument `fixed`.

    Args:
        fixed: values by name.
        components: those of the fit's distribution, which GMM has none of.

    Returns:
        The values of θ, which are not yet checked, and the checked values of the distribution.
    """
    bounds = {name: component.bounds for component in components for name in component.names}
    nonlinear = {}
    distribution = {}
    for name, value in by_name(fixed, "fixed").items():
        kind = component_type_of(name)
        if kind is None:
            nonlinear[name] = value
            continue
        if name not in bounds:
            call = Call("fit_mle")
            mentions = [call, kind.option] if isinstance(kind.option, Argument) else [call]
            raise InputError(
                f"`fixed` names {name}, which only {call} with {kind.option} has.",
                mentions=mentions,
            )
        lower, upper = bounds[name]
        if not isinstance(value, Real) or not lower <= float(value) <= upper:
            raise InputError(
                f"`fixed` must give {name} a number from {lower:g} to {upper:g}, not {value!r}."
            )
        distribution[name] = float(value)
    return nonlinear, distribution


def by_name(values: Mapping[str, Any] | pd.Series | None, option: str) -> dict[str, Any]:
    """A user's mapping or Series as a dictionary with text for keys. None gives an empty one.

    Raises:
        InputError: that names the `option`, if the values are of any other type.
    """
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(
            f"`{option}` must give values by parameter name, as in {{'alpha': 1.0}}, "
            f"not a {type(values).__name__}."
        )
    return {str(name): value for name, value in values.items()}
