"""Confidence intervals from standard errors, and standard errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.arguments import confidence
from blpmle.core.layout import Array, Codes, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units
from blpmle.results.result import Result

STEP = 1e-4  # of the central differences, in natural units


class Interval(NamedTuple):
    """An estimate between its confidence limits."""

    estimate: float
    lower: float
    upper: float


def wald(estimates: Array, std_errors: Array, level: float, index: pd.Index) -> pd.DataFrame:
    reach = stats.norm.ppf((1 + confidence(level)) / 2) * std_errors
    table = pd.DataFrame({"estimate": estimates, "std_error": std_errors}, index)
    return table.assign(lower=estimates - reach, upper=estimates + reach)


def influence(
    sample: Sample, result: Result, function: Callable[[Array], Array], linear: Codes | None = None
) -> Array:
    """(M, ·) rows whose inner products are the covariance of M functions of the parameters.

    The standard error of a weighted sum of the values is the length of that sum of rows. A θ at a
    bound, or fixed, is treated as known. linear: the β and γ that the function depends on.
    """
    size, centring = len(result.theta), Centring.of(sample)
    free = np.flatnonzero(~result.held)
    free = free if linear is None else np.r_[free, linear]
    # An uncentred α and its π are nearly collinear, and would magnify the differences' error.
    centre, turn = result.parameters.copy(), np.eye(len(result.parameters))
    centre[:size] = centring.theta(result.theta)
    turn[:size, :size] = centring.jacobian(result.theta)
    turn = turn[np.ix_(free, free)]

    def at(step: Array) -> Array:
        moved = centre + step
        return function(np.r_[centring.reversed().theta(moved[:size]), moved[size:]])

    if not len(free):
        return np.zeros((len(function(result.parameters)), 1))
    units = np.r_[natural_units(sample), 1 / np.abs(np.c_[sample.demand, sample.cost]).max(0)]
    steps = STEP * np.eye(len(centre))[free] * units[free, None]
    slopes = np.column_stack([(at(h) - at(-h)) / (2 * h.sum()) for h in steps])
    covariance = turn @ result.covariance[np.ix_(free, free)] @ turn.T
    if not np.isfinite(covariance).all():
        return slopes * np.nan
    # Factoring the correlations keeps parameters in tiny units from being rounded away.
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (slopes * scale) @ (vectors * np.sqrt(values.clip(min=0)))
