"""The likelihood and GMM on demand alone, when the likelihood's assumptions fail or hold."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import blpmle
from blpmle.core.layout import Array, crossed
from blpmle.side_by_side.advice import REJECTED_BY_GMM
from replication.checking import fewer_checks
from replication.panels.economies import (
    COST,
    DEMAND,
    ONE_START,
    basic_model,
    result_rows,
    with_shocks,
)

# The covariance of (ξ, u), before any departure.
SHOCKS = [[0.2, 0.1], [0.1, 0.2]]
# Under heteroskedasticity, the slope in x of the shocks' log standard deviation.
LOG_SCALE_SLOPE = 1.2
# The standard deviation of a shock that all the products of a group share.
GROUP_SHOCK_SCALE = 0.4
# The truth under cost-plus pricing, where demand is a plain logit.
COST_PLUS_TRUTH = {"alpha": 0.15}
# The numbers of markets. The first is that of the paper's own simulations.
SIZES = (20, 150)

# Turns normal shocks, with shape (N, 2), into those of a design. It is also given the products.
ShockChange = Callable[[pd.DataFrame, Array, np.random.Generator], Array]


class Design(NamedTuple):
    """One way in which the truth departs from the likelihood's assumptions."""

    title: str
    change_shocks: ShockChange | None = None


def _heteroskedastic(slope: float) -> ShockChange:
    """Multiplies the shocks by exp(slope × (x − 1/2)), where 1/2 is the mean of x."""

    def change(table: pd.DataFrame, shocks: Array, rng: np.random.Generator) -> Array:
        return shocks * np.exp(slope * (table[["x"]].to_numpy() - 0.5))

    return change


def _shared_within(*id_columns: str) -> ShockChange:
    """Adds a normal shock that is common to the rows which agree in all the given columns."""

    def change(table: pd.DataFrame, shocks: Array, rng: np.random.Generator) -> Array:
        groups = crossed([table[name].to_numpy() for name in id_columns])
        return shocks + rng.normal(0, GROUP_SHOCK_SCALE, (groups.max() + 1, 2))[groups]

    return change


def _skewed(table: pd.DataFrame, shocks: Array, rng: np.random.Generator) -> Array:
    """Replaces ξ by a centred exponential, and moves u with it so as to keep the covariance."""
    variance_of_xi = SHOCKS[0][0]
    xi = (rng.exponential(size=len(table)) - 1) * np.sqrt(variance_of_xi)
    slopes_on_xi = np.divide(SHOCKS[0], variance_of_xi)
    return shocks + np.outer(xi - shocks[:, 0], slopes_on_xi)


DESIGNS = {
    "none": Design("No departure"),
    "rising": Design("Variance rising with x", _heteroskedastic(LOG_SCALE_SLOPE)),
    "falling": Design("Variance falling with x", _heteroskedastic(-LOG_SCALE_SLOPE)),
    "markets": Design("Shocks to markets", _shared_within("market_ids")),
    "firms": Design("Shocks to a firm in a market", _shared_within("market_ids", "firm_ids")),
    "skewed": Design("Skewed ξ", _skewed),
    "cost_plus": Design("Cost-plus prices"),
}

# Each design at each size, by a name such as "rising-20".
ECONOMIES = {f"{design}-{markets}": (design, markets) for markets in SIZES for design in DESIGNS}


def economy(name: str, seed: int, markets: int) -> tuple[blpmle.Model, dict[str, float]]:
    """Simulate one data set.

    Args:
        name: A key of `DESIGNS`.
        seed: The data set's seed. At one seed, designs of the same size have the same products.
        markets: The number of markets.

    Returns:
        The model that the user states, and the true parameters.
    """
    design = DESIGNS[name]
    rng = np.random.default_rng([seed, 2])
    table, model = _products(markets, seed)
    shocks = rng.multivariate_normal([0, 0], SHOCKS, len(table))
    if name == "cost_plus":
        table = _with_cost_plus_prices(table, xi=shocks[:, 0], u=shocks[:, 1])
        return blpmle.Model(table, DEMAND, COST, log_costs=True), COST_PLUS_TRUTH
    if design.change_shocks is not None:
        shocks = design.change_shocks(table, shocks, rng)
    return basic_model(with_shocks(table, model, shocks)), table.attrs["parameters"]


def estimates(name: str, seed: int) -> list[dict[str, Any]]:
    """Fit one data set by the default likelihood, and by GMM on demand alone.

    GMM is clustered by market, and its interval for α is the robust one, as in `Model.fit_all`.

    Args:
        name: A key of `ECONOMIES`.
        seed: The data set's seed.

    Returns:
        A row for each estimator and nonlinear parameter. `rejected` says whether the likelihood
        failed its test against GMM.
    """
    design, markets = ECONOMIES[name]
    model, truth = economy(design, seed, markets)
    mle = model.fit_mle(**ONE_START)
    with fewer_checks():
        gmm = model.fit_gmm(supply=False, cluster="market_ids", **ONE_START)
    rows = result_rows({"mle": mle, "gmm": gmm}, truth)
    for row in rows:
        if (row["estimator"], row["parameter"]) == ("gmm", "alpha") and gmm.converged:
            _, lower, upper = gmm.robust_interval("alpha")
            row |= {"covered": bool(lower <= truth["alpha"] <= upper), "length": upper - lower}
    is_rejected = any(warning.code in REJECTED_BY_GMM for warning in mle.warnings)
    return [row | {"rejected": is_rejected} for row in rows]


def likelihood_alone(name: str, seed: int) -> list[dict[str, Any]]:
    """Fit one data set by the likelihood without its checks, which is much quicker."""
    design, markets = ECONOMIES[name]
    model, truth = economy(design, seed, markets)
    with fewer_checks():
        return result_rows({"mle": model.fit_mle(**ONE_START)}, truth)


@cache
def _products(markets: int, seed: int) -> tuple[pd.DataFrame, blpmle.Model]:
    table = blpmle.simulate(markets, seed=seed)
    return table, basic_model(table)


def _with_cost_plus_prices(table: pd.DataFrame, xi: Array, u: Array) -> pd.DataFrame:
    """Logit demand, and sellers who add a third to their costs."""
    costs = np.exp(1 + table["w"] + u / 3)
    prices = 4 / 3 * costs
    utilities = table["x"] - 3 - COST_PLUS_TRUTH["alpha"] * prices + xi / 2 - u / 4
    odds = np.exp(utilities)
    market_totals = odds.groupby(table["market_ids"]).transform("sum")
    return table.assign(prices=prices, shares=odds / (1 + market_totals))
