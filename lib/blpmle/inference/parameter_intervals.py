"""Confidence intervals for a fit's own parameters, which respect their bounds."""

import numpy as np
import pandas as pd

from blpmle.core.estimators.zeros import reported_as_square
from blpmle.core.layout import Array
from blpmle.estimation.bounds import domain
from blpmle.inference.intervals import critical_value, wald
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks import components_of


def parameter_intervals(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    """Tabulate Wald's intervals for the parameters, adjusted near zero and cut at their bounds.

    Args:
        spec: The model and its data.
        result: The fit.
        level: The intervals' coverage, such as 0.95.

    Returns:
        A table by parameter name, with the columns `estimate`, `std_error`, `lower` and `upper`.
    """
    table = wald(result.parameters, result.std_errors, level, pd.Index(result.names(spec)))
    lower = table["lower"].to_numpy(copy=True)
    upper = table["upper"].to_numpy(copy=True)

    if not result.settings.known_zeros:
        lower[_sigmas_near_zero(spec, result, lower)] = 0.0

    if result.zero_errors is not None:
        upper_at_zero = _upper_ends_at_zero(spec, result.theta, result.zero_errors, level)
        at_zero = np.flatnonzero(~np.isnan(upper_at_zero))
        lower[at_zero] = 0.0
        upper[at_zero] = upper_at_zero[at_zero]

    least, most = _bounds(spec, result)
    # GMM's α can be negative. The interval of such an estimate is left whole.
    within_bounds = least <= result.parameters
    table["lower"] = np.where(within_bounds, lower.clip(least, most), lower)
    table["upper"] = np.where(within_bounds, upper.clip(least, most), upper)
    return table


def _sigmas_near_zero(spec: Specification, result: Result, lower: Array) -> np.ndarray:
    """Find the positions of the σ whose interval excludes zero, although that of σ² does not.

    Near zero it is the estimate of σ² that is normal. Its interval is σ² ± 2σ z se(σ), which
    reaches zero when σ − z se(σ) is below σ / 2. A σ that the user bounded is left alone.
    """
    lower = lower[: len(result.theta)]
    square_reaches_zero = (lower > 0) & (lower < result.theta / 2)
    has_own_bounds = np.isin(spec.form.names, list(result.settings.bounds))
    return np.flatnonzero(reported_as_square(spec.form) & square_reaches_zero & ~has_own_bounds)


def _upper_ends_at_zero(
    spec: Specification, theta: Array, zero_errors: Array, level: float
) -> Array:
    """Compute the upper end for each θ that is estimated at zero. It is NaN for the others.

    The error of such a σ is measured for σ², so the end is the root of the end for σ².
    """
    power = np.where(reported_as_square(spec.form), 2, 1)
    return (theta**power + critical_value(level) * zero_errors) ** (1 / power)


def _bounds(spec: Specification, result: Result) -> tuple[Array, Array]:
    """Return the least and the most that each parameter can be, both with shape (P,)."""
    names = result.names(spec)
    theta_count = len(result.theta)
    least = np.full(len(names), -np.inf)
    most = np.full(len(names), np.inf)
    least[:theta_count], most[:theta_count] = domain(spec, result.settings.bounds)
    for component in components_of(spec, result.settings):
        own = np.isin(names, list(component.names))
        least[own], most[own] = component.bounds
    return least, most
