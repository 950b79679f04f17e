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

SHOCKS = {"xi": "demand", "u": "supply"}


class Finding(NamedTuple):
    statistic: str
    value: float
    chi_square: float
    degrees: int


def residual_tests(residuals: pd.DataFrame) -> pd.DataFrame:
    """A row for each estimator, shock and statistic. residuals: as in automobile_products.csv."""
    rows = [
        {"estimator": estimator, "shock": shock, **finding._asdict()}
        for shock, side in SHOCKS.items()
        for estimator, frame in residuals.dropna().groupby("estimator", sort=False)
        for finding in _findings(frame[shock].to_numpy(), side)
    ]
    return _with_p_values(pd.DataFrame(rows))


def moment_tests(first_step: pd.DataFrame, residuals: pd.DataFrame) -> pd.DataFrame:
    """`gmm_cg`'s last criterion at each estimator's residuals. At its own, this is Hansen's J.

    Only that row has a reference distribution. first_step: the residuals that set the weights.
    """

    def moments(shocks: pd.DataFrame) -> Array:
        return np.hstack([instruments(s) * shocks[[e]].to_numpy() for e, s in SHOCKS.items()])

    by_row = moments(first_step)
    by_model = pd.DataFrame(by_row - by_row.mean(0)).groupby(_codes("clustering_ids")).sum()
    triangle = np.linalg.qr(by_model.to_numpy()).R
    parameters = len(NONLINEAR) + sum(regressors(side).shape[1] for side in SHOCKS.values())
    rows = []
    for estimator, frame in residuals.dropna().groupby("estimator", sort=False):
        value = np.sum(np.linalg.solve(triangle.T, moments(frame).sum(0)) ** 2)
        row = {"estimator": estimator, "shock": "both", "statistic": "criterion", "value": value}
        if estimator == "gmm_cg":
            row |= {"chi_square": value, "degrees": len(triangle) - parameters}
        rows.append(row)
    return _with_p_values(pd.DataFrame(rows))


def wald(outcome: Array, columns: Array, clusters: Codes, tested: slice) -> tuple[float, int]:
    """The clustered Wald statistic that some least squares coefficients are zero; their number."""
    weights = np.linalg.pinv(columns)
    coefficients = weights @ outcome
    influence = np.zeros((clusters.max() + 1, columns.shape[1]))
    np.add.at(influence, clusters, weights.T * (outcome - columns @ coefficients)[:, None])
    chosen, influence = coefficients[tested], influence[:, tested]
    return float(chosen @ np.linalg.solve(influence.T @ influence, chosen)), len(chosen)


def successive(errors: Array, models: Codes, years: Codes) -> pd.DataFrame:
    """A model's residual `now` and a year `before`. Versions within a year are averaged."""
    now = pd.Series(errors).groupby([models, years]).mean().rename_axis(["model", "year"])
    before = now.rename(lambda year: year + 1, level="year")
    return pd.concat({"now": now, "before": before}, axis=1, join="inner").reset_index()


def _codes(column: str) -> Codes:
    return pd.factorize(products()[column], sort=True)[0]


def _findings(errors: Array, side: str) -> Iterator[Finding]:
    models, own, instrument = (
        _codes("clustering_ids"),
        regressors(side).to_numpy(),
        instruments(side),
    )
    z, ones, slopes = stats.zscore(errors), np.ones((len(errors), 1)), slice(1, None)

    # Under normality these Hermite polynomials have mean zero, even with z's scale estimated.
    shapes = {"skewness": z**3 - 3 * z, "excess_kurtosis": z**4 - 6 * z**2 + 3}
    for name, polynomial in shapes.items():
        yield Finding(name, polynomial.mean(), *wald(polynomial, ones, models, slice(None)))

    pairs = successive(errors, models, _codes("market_ids"))
    lagged = np.c_[np.ones(len(pairs)), pairs["before"]]
    test = wald(pairs["now"].to_numpy(), lagged, pairs["model"].to_numpy(), slopes)
    yield Finding("serial_correlation", pairs["now"].corr(pairs["before"]), *test)

    test = wald(z**2, own, models, slopes)
    yield Finding("heteroskedasticity", _r_squared(z**2, own), *test)

    test = wald(z, instrument, models, slice(own.shape[1], None))
    yield Finding("instruments", _r_squared(z, instrument), *test)


def _r_squared(outcome: Array, columns: Array) -> float:
    left = outcome - columns @ np.linalg.lstsq(columns, outcome)[0]
    return float(1 - left.var() / outcome.var())


def _with_p_values(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(p_value=stats.chi2.sf(tests["chi_square"], tests["degrees"]))
