"""Tests of the estimators' assumptions on their residuals.

Residuals persist within a car model, so every test clusters by model. None allows for the error
in the estimated parameters: they measure the size of a departure, not its exact significance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from replication.automobile.specification import NONLINEAR, instruments, products, regressors

Array = np.ndarray
Codes = np.ndarray

# Each shock's column in the result files, and the side that it belongs to.
SHOCKS = {"xi": "demand", "u": "supply"}


class Finding(NamedTuple):
    """One test.

    Attributes:
        statistic: the name of the departure.
        value: its size, such as a skewness or an R².
        chi_square: the Wald statistic for the null that there is no departure.
        degrees: that statistic's degrees of freedom.
    """

    statistic: str
    value: float
    chi_square: float
    degrees: int


def residual_tests(residuals: pd.DataFrame) -> pd.DataFrame:
    """Test each estimator's shocks for normality, independence, constant variance and exogeneity.

    Args:
        residuals: a table like automobile_products.csv.

    Returns:
        A row for each shock, estimator and statistic.
    """
    rows = [
        {"estimator": estimator, "shock": shock, **finding._asdict()}
        for shock, side in SHOCKS.items()
        for estimator, frame in residuals.dropna().groupby("estimator", sort=False)
        for finding in _findings(frame[shock].to_numpy(), side)
    ]
    return _with_p_values(pd.DataFrame(rows))


def moment_tests(first_step: pd.DataFrame, residuals: pd.DataFrame) -> pd.DataFrame:
    """Evaluate the criterion of `gmm_cg`'s second step, g' S⁻¹ g, at each estimator's residuals.

    At `gmm_cg`'s own residuals this is Hansen's J. Only that row has a reference distribution.

    Args:
        first_step: the residuals at which S, the clustered covariance of the moments, is estimated.
        residuals: a table like automobile_products.csv.

    Returns:
        A row for each estimator.
    """
    by_row = _moments_by_row(first_step)
    by_model = pd.DataFrame(by_row - by_row.mean(0)).groupby(_codes("clustering_ids")).sum()
    root = np.linalg.qr(by_model.to_numpy()).R  # so that S = R'R
    parameter_count = len(NONLINEAR) + sum(regressors(side).shape[1] for side in SHOCKS.values())

    rows = []
    for estimator, frame in residuals.dropna().groupby("estimator", sort=False):
        value = np.sum(np.linalg.solve(root.T, _moments_by_row(frame).sum(0)) ** 2)
        row = {"estimator": estimator, "shock": "both", "statistic": "criterion", "value": value}
        if estimator == "gmm_cg":
            row |= {"chi_square": value, "degrees": len(root) - parameter_count}
        rows.append(row)
    return _with_p_values(pd.DataFrame(rows))


def wald(outcome: Array, columns: Array, clusters: Codes, tested: slice) -> tuple[float, int]:
    """Test that some least squares coefficients b are zero, by b' V⁻¹ b with a clustered V.

    Args:
        outcome: the dependent variable, with shape (N,).
        columns: the regressors, with shape (N, ·).
        clusters: each row's cluster, with shape (N,).
        tested: the positions of b among the coefficients.

    Returns:
        The χ² statistic, and its degrees of freedom.
    """
    weights = np.linalg.pinv(columns)
    coefficients = weights @ outcome
    residuals = outcome - columns @ coefficients
    by_cluster = np.zeros((clusters.max() + 1, columns.shape[1]))
    np.add.at(by_cluster, clusters, weights.T * residuals[:, None])
    covariance = by_cluster[:, tested].T @ by_cluster[:, tested]
    estimates = coefficients[tested]
    return float(estimates @ np.linalg.solve(covariance, estimates)), len(estimates)


def successive(errors: Array, models: Codes, years: Codes) -> pd.DataFrame:
    """Pair each car model's residual with its residual a year before.

    Args:
        errors: the residuals. Those of a model's versions within one year are averaged.
        models: each row's car model.
        years: each row's year, as consecutive integers.

    Returns:
        The columns `model`, `year`, `now` and `before`.
    """
    now = pd.Series(errors).groupby([models, years]).mean().rename_axis(["model", "year"])
    before = now.rename(lambda year: year + 1, level="year")
    return pd.concat({"now": now, "before": before}, axis=1, join="inner").reset_index()


def _findings(errors: Array, side: str) -> Iterator[Finding]:
    """Run each test on one side's residuals."""
    models = _codes("clustering_ids")
    z = stats.zscore(errors)
    after_constant = slice(1, None)

    # Under normality these Hermite polynomials have mean zero, even with z's scale estimated.
    polynomials = {"skewness": z**3 - 3 * z, "excess_kurtosis": z**4 - 6 * z**2 + 3}
    constant = np.ones((len(errors), 1))
    for name, polynomial in polynomials.items():
        yield Finding(name, polynomial.mean(), *wald(polynomial, constant, models, slice(None)))

    pairs = successive(errors, models, _codes("market_ids"))
    lagged = np.c_[np.ones(len(pairs)), pairs["before"]]
    test = wald(pairs["now"].to_numpy(), lagged, pairs["model"].to_numpy(), after_constant)
    yield Finding("serial_correlation", pairs["now"].corr(pairs["before"]), *test)

    own_regressors = regressors(side).to_numpy()
    test = wald(z**2, own_regressors, models, after_constant)
    yield Finding("heteroskedasticity", _r_squared(z**2, own_regressors), *test)

    own_instruments = instruments(side)
    excluded = slice(own_regressors.shape[1], None)
    test = wald(z, own_instruments, models, excluded)
    yield Finding("instruments", _r_squared(z, own_instruments), *test)


def _moments_by_row(shocks: pd.DataFrame) -> Array:
    """Multiply each side's instruments by its shock."""
    sides = [instruments(side) * shocks[[shock]].to_numpy() for shock, side in SHOCKS.items()]
    return np.hstack(sides)


def _codes(column: str) -> Codes:
    return pd.factorize(products()[column], sort=True)[0]


def _r_squared(outcome: Array, columns: Array) -> float:
    residuals = outcome - columns @ np.linalg.lstsq(columns, outcome)[0]
    return float(1 - residuals.var() / outcome.var())


def _with_p_values(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(p_value=stats.chi2.sf(tests["chi_square"], tests["degrees"]))
