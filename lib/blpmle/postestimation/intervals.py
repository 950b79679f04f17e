"""Confidence intervals from standard errors, and standard errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.starts import natural_units
from blpmle.estimation.options import confidence
from blpmle.estimation.result import Result

STEP = 1e-4  # of the central differences, in natural units


class Interval(NamedTuple):
    """An estimate between its confidence limits."""

    estimate: float
    lower: float
    upper: float


def wald(estimates: Array, std_errors: Array, level: float, index: pd.Index) -> pd.DataFrame:
    reach = stats.norm.ppf((1 + confidence(level)) / 2) * std_errors
    columns = {
        "estimate": estimates,
        "std_error": std_errors,
        "lower": estimates - reach,
        "upper": estimates + reach,
    }
    return pd.DataFrame(columns, index)


def influence(sample: Sample, result: Result, function: Callable[[Array], Array]) -> Array:
    """(M, ·) rows whose inner products are the covariance of a function of θ with M values.

    The standard error of a weighted sum of the values is the length of that sum of rows. A σ at
    zero, or a fixed θ, is treated as known.
    """
    free, centring = np.flatnonzero(~result.held), Centring.of(sample)
    # An uncentred α and its π are nearly collinear, and would magnify the differences' error.
    centre, turn = centring.theta(result.theta), centring.jacobian(result.theta)[np.ix_(free, free)]

    def at(step: Array) -> Array:
        return function(centring.reversed().theta(centre + step))

    if not len(free):
        return np.zeros((len(function(result.theta)), 1))
    steps = STEP * np.diag(natural_units(sample))[free]
    slopes = np.column_stack([(at(h) - at(-h)) / (2 * h.sum()) for h in steps])
    covariance = turn @ result.covariance[np.ix_(free, free)] @ turn.T
    if not np.isfinite(covariance).all():
        return slopes * np.nan
    # Factoring the correlations keeps parameters in tiny units from being rounded away.
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (slopes * scale) @ (vectors * np.sqrt(values.clip(min=0)))
