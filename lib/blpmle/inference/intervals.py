"""Confidence intervals from standard errors, and standard errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from blpmle.arguments import confidence
from blpmle.core.layout import Array, Codes, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units
from blpmle.results.result import Result

# The step of the delta method's central differences, in natural units. One such unit of a parameter
# moves utility by about one.
DIFFERENCE_STEP = 1e-4


class Interval(NamedTuple):
    """An estimate and the two ends of its confidence interval."""

    estimate: float
    lower: float
    upper: float


def critical_value(level: float) -> float:
    """Return the z for which a standard normal lies in (−z, z) with probability `level`.

    Raises:
        InputError: If the level is not between 0 and 1.
    """
    return float(special.ndtri((1 + confidence(level)) / 2))


def wald(estimates: Array, std_errors: Array, level: float, index: pd.Index) -> pd.DataFrame:
    """Tabulate Wald's intervals, estimate ± z × standard error.

    Args:
        estimates: The estimates, with shape (M,).
        std_errors: Their standard errors, with the same shape.
        level: The intervals' coverage, such as 0.95.
        index: The labels of the M rows.

    Returns:
        A table with the columns `estimate`, `std_error`, `lower` and `upper`.
    """
    half_width = critical_value(level) * std_errors
    table = pd.DataFrame({"estimate": estimates, "std_error": std_errors}, index)
    return table.assign(lower=estimates - half_width, upper=estimates + half_width)


def delta_method_errors(
    sample: Sample, result: Result, function: Callable[[Array], Array]
) -> Array:
    """Compute the standard errors of M functions of θ by the delta method.

    The arguments are those of `delta_method_factor`.

    Returns:
        The standard errors, with shape (M,).
    """
    return np.linalg.norm(delta_method_factor(sample, result, function), axis=1)


def delta_method_factor(
    sample: Sample, result: Result, function: Callable[[Array], Array], linear: Codes | None = None
) -> Array:
    """Factor the delta method's covariance of M functions of the parameters.

    With G the functions' Jacobian and V the covariance of the estimates, that covariance is G V G'.
    It can be too large to form, so this returns F = G V^½, for which F F' = G V G'. The standard
    error of a weighted sum w'f of the functions is then the length of w'F.

    G is taken by central differences. A θ that is fixed, or at a bound, is treated as known.

    Args:
        sample: The fit's data.
        result: The fit's estimates and their covariance.
        function: Maps all the parameters, with shape (P,), to values with shape (M,).
        linear: The positions, among all the parameters, of any β and γ that the function reads.

    Returns:
        F, with a row for each function. It is NaN if the fit has no standard errors.
    """
    free = np.flatnonzero(~result.held)
    if linear is not None:
        free = np.concatenate([free, linear])
    if not len(free):
        return np.zeros((len(function(result.parameters)), 1))

    # An uncentred α is nearly collinear with the π on price, which would magnify the error of the
    # differences. So both G and V are in the coordinates where α is the average consumer's.
    theta_count = len(result.theta)
    centring = Centring.of(sample)
    centred = np.concatenate([centring.theta(result.theta), result.parameters[theta_count:]])
    to_centred = np.eye(len(centred))
    to_centred[:theta_count, :theta_count] = centring.jacobian(result.theta)
    among_free = np.ix_(free, free)
    covariance = to_centred[among_free] @ result.covariance[among_free] @ to_centred[among_free].T

    def value_after(position: int, step: float) -> Array:
        moved = centred.copy()
        moved[position] += step
        moved[:theta_count] = centring.reversed().theta(moved[:theta_count])
        return function(moved)

    largest_regressors = np.abs(np.column_stack([sample.demand, sample.cost])).max(axis=0)
    steps = DIFFERENCE_STEP * np.concatenate([natural_units(sample), 1 / largest_regressors])
    jacobian = np.column_stack(
        [
            (value_after(k, steps[k]) - value_after(k, -steps[k])) / (2 * steps[k])
            for k in free.tolist()
        ]
    )
    if not np.isfinite(covariance).all():
        return np.full_like(jacobian, np.nan)

    # Factoring the correlations keeps parameters in tiny units from being rounded away.
    std_errors = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(std_errors, std_errors))
    return (jacobian * std_errors) @ (eigenvectors * np.sqrt(eigenvalues.clip(min=0)))
