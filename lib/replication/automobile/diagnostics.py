"""Tests of the estimators' assumptions on their residuals.

Residuals persist within a car model, so every test clusters by model. None allows for the error
in the estimated parameters: they measure the size of a departure, not its exact significance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from blpmle.core.estimators.moments import Moments
from blpmle.core.layout.sample import Array, Codes
from blpmle.inputs import Specification
from replication.automobile.fits import Fit
from replication.automobile.specification import instruments

SHOCKS = ("xi", "u")


class Finding(NamedTuple):
    statistic: str
    value: float
    chi_square: float
    degrees: int


def residual_tests(model: Specification, products: pd.DataFrame) -> pd.DataFrame:
    """A row for each estimator, shock and statistic. products: as in automobile_products.csv."""
    sides = zip(SHOCKS, (model.sample.demand, model.sample.cost), instruments(model), strict=True)
    rows = [
        {"estimator": estimator, "shock": shock, **finding._asdict()}
        for shock, regressors, instrument in sides
        for estimator, frame in products.dropna().groupby("estimator", sort=False)
        for finding in _findings(model, frame[shock].to_numpy(), regressors, instrument)
    ]
    return _with_p_values(pd.DataFrame(rows))


def moment_tests(gmm: Fit, products: pd.DataFrame) -> pd.DataFrame:
    """A GMM fit's last criterion at each estimator's residuals. At its own, this is Hansen's J.

    Only that row has a reference distribution.
    """
    moments = gmm.objective
    assert isinstance(moments, Moments)
    bases, rows = [basis[0].numpy() for basis in moments.instruments], []
    for estimator, frame in products.dropna().groupby("estimator", sort=False):
        pairs = zip(bases, SHOCKS, strict=True)
        sums = np.concatenate([frame[shock].to_numpy() @ basis for basis, shock in pairs])
        criterion = np.sum((moments.root[0].numpy() @ sums) ** 2)
        row = {
            "estimator": estimator,
            "shock": "both",
            "statistic": "criterion",
            "value": criterion,
        }
        if estimator == gmm.estimator:
            row |= {"chi_square": criterion, "degrees": len(sums) - len(gmm.model.names)}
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


def _findings(
    model: Specification, errors: Array, regressors: Array, instrument: Array
) -> Iterator[Finding]:
    models = model.clusters
    assert models is not None
    z, ones, slopes = stats.zscore(errors), np.ones((len(errors), 1)), slice(1, None)

    # Under normality these Hermite polynomials have mean zero, even with z's scale estimated.
    shapes = {"skewness": z**3 - 3 * z, "excess_kurtosis": z**4 - 6 * z**2 + 3}
    for name, polynomial in shapes.items():
        yield Finding(name, polynomial.mean(), *wald(polynomial, ones, models, slice(None)))

    pairs = successive(errors, models, model.sample.market)
    lagged = np.c_[np.ones(len(pairs)), pairs["before"]]
    test = wald(pairs["now"].to_numpy(), lagged, pairs["model"].to_numpy(), slopes)
    yield Finding("serial_correlation", pairs["now"].corr(pairs["before"]), *test)

    test = wald(z**2, regressors, models, slopes)
    yield Finding("heteroskedasticity", _r_squared(z**2, regressors), *test)

    test = wald(z, instrument, models, slice(regressors.shape[1], None))
    yield Finding("instruments", _r_squared(z, instrument), *test)


def _r_squared(outcome: Array, columns: Array) -> float:
    left = outcome - columns @ np.linalg.lstsq(columns, outcome)[0]
    return float(1 - left.var() / outcome.var())


def _with_p_values(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(p_value=stats.chi2.sf(tests["chi_square"], tests["degrees"]))
