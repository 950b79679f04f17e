"""What a user gets when the truth departs from the likelihood's assumptions, and when it does not.

The user fits the default likelihood. If it warns that GMM disagrees, they report the call that the
warning gives.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import blpmle
from blpmle.core.layout import Array, crossed
from replication.checking import fewer_checks
from replication.panels.economies import COST, DEMAND, SEARCH, model_of, rows_of, with_shocks

SHOCKS = [[0.2, 0.1], [0.1, 0.2]]  # the covariance of (ξ, u), before any departure
SLOPE, SHARED = 1.2, 0.4  # of the log standard deviation in x; the s.d. of a group's own shock
COST_PLUS = {"alpha": 0.15}
CALL = re.compile(r"fit_gmm\(optimal_instruments=fit(?:, cluster='(\w+)')?(, supply=False)?\)")

Twist = Callable[[pd.DataFrame, Array, np.random.Generator], Array]


class Design(NamedTuple):
    title: str
    twist: Twist | None = None
    markets: int = 150


def _spread(slope: float) -> Twist:
    return lambda table, shocks, _: shocks * np.exp(slope * (table[["x"]].to_numpy() - 0.5))


def _shared(*ids: str) -> Twist:
    def twist(table: pd.DataFrame, shocks: Array, rng: np.random.Generator) -> Array:
        groups = crossed([table[name].to_numpy() for name in ids])
        return shocks + rng.normal(0, SHARED, (groups.max() + 1, 2))[groups]

    return twist


def _skewed(table: pd.DataFrame, shocks: Array, rng: np.random.Generator) -> Array:
    """An exponential ξ, with the same covariances."""
    xi = (rng.exponential(size=len(table)) - 1) * np.sqrt(SHOCKS[0][0])
    return shocks + np.outer(xi - shocks[:, 0], np.divide(SHOCKS[0], SHOCKS[0][0]))


DESIGNS = {
    "none": Design("No departure"),
    "few": Design("No departure, 20 markets", markets=20),
    "rising": Design("Spread rising with x", _spread(SLOPE)),
    "falling": Design("Spread falling with x", _spread(-SLOPE)),
    "markets": Design("Shocks to markets", _shared("market_ids")),
    "firms": Design("Shocks to a firm in a market", _shared("market_ids", "firm_ids")),
    "skewed": Design("Skewed ξ", _skewed),
    "cost_plus": Design("Cost-plus prices"),
}


def economy(name: str, seed: int) -> tuple[blpmle.Model, dict[str, float]]:
    """The model that the user states, and the truth."""
    design, rng = DESIGNS[name], np.random.default_rng([seed, 2])
    table, model = _products(design.markets, seed)
    shocks = rng.multivariate_normal([0, 0], SHOCKS, len(table))
    if name == "cost_plus":
        return blpmle.Model(_cost_plus(table, *shocks.T), DEMAND, COST, log_costs=True), COST_PLUS
    shocks = shocks if design.twist is None else design.twist(table, shocks, rng)
    return model_of(with_shocks(table, model, shocks)), table.attrs["parameters"]


@cache
def _products(markets: int, seed: int) -> tuple[pd.DataFrame, blpmle.Model]:
    """The designs share their products, and differ in shocks and prices."""
    table = blpmle.simulate(markets, seed=seed)
    return table, model_of(table)


def _cost_plus(table: pd.DataFrame, xi: Array, u: Array) -> pd.DataFrame:
    """Logit demand, and sellers who add a third to their costs."""
    prices = 4 / 3 * np.exp(1 + table["w"] + u / 3)
    odds = np.exp(table["x"] - 3 - COST_PLUS["alpha"] * prices + xi / 2 - u / 4)
    total = odds.groupby(table["market_ids"]).transform("sum")
    return table.assign(prices=prices, shares=odds / (1 + total))


def estimates(name: str, seed: int) -> list[dict[str, Any]]:
    """GMM has both sides' moments, and is clustered by market if there are enough."""
    model, truth = economy(name, seed)
    mle, cluster = model.fit_mle(**SEARCH), "market_ids" if len(model.markets) >= 30 else None
    gmm = _gmm(mle, cluster)
    warning = next((x for x in mle.warnings if "disagrees with GMM" in x), "")
    user, doubt = mle, ""
    if call := CALL.search(warning):
        user, doubt = gmm, "pricing" if call[2] else "law"
        if call[2] or call[1] != cluster:
            user = _gmm(mle, call[1], supply=not call[2])
    doubt = doubt or ("weak" if any("has not passed" in x for x in mle.warnings) else "none")
    return [
        row | {"doubt": doubt} for row in rows_of({"mle": mle, "gmm": gmm, "user": user}, truth)
    ]


@fewer_checks()
def _gmm(mle: blpmle.Fit, cluster: str | None, supply: bool = True) -> blpmle.Fit:
    return mle.model.fit_gmm(
        optimal_instruments=mle, cluster=cluster, supply=supply, progress=False
    )
