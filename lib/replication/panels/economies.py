"""Simulated economies that depart from the paper's, and the three estimators that fit them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import blpmle
from replication.checking import fewer_checks

DEMAND = "1 + x + prices"
COST = "1 + x + w"
# The true parameters of persistent shocks.
PERSISTENT = {"ar[xi]": 0.8, "ar[u]": 0.8}
# The true parameter of heavy-tailed shocks.
HEAVY_TAILED = {"df": 4.0}
# The options of a likelihood that allows for persistence and for heavy tails.
PERSISTENT_STUDENT: dict[str, Any] = {"persistence": True, "shocks": "student"}
# Every fit searches from the library's central start alone.
ONE_START: dict[str, Any] = {"starts": 1, "progress": False}


@dataclass(frozen=True)
class Economy:
    """How a panel is simulated, and what our likelihood assumes about it.

    Attributes:
        title: The economy's name in exhibits.
        size: The numbers of markets, of firms, and of each firm's products.
        parameters: The true parameters that differ from the defaults of `blpmle.simulate`.
        effects: The fixed effects, which are both simulated and absorbed.
        assumptions: The options of `fit_mle` that state the distribution of the shocks.
        replace_shocks: Gives a simulated table other shocks, and its equilibrium under them.
    """

    title: str
    size: tuple[int, int, int]
    parameters: dict[str, float] = field(default_factory=dict)
    effects: str | None = None
    assumptions: dict[str, Any] = field(default_factory=dict)
    replace_shocks: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None

    def products(self, seed: int) -> pd.DataFrame:
        """One simulated table of products, in equilibrium."""
        table = blpmle.simulate(
            *self.size, parameters=self.parameters, effects=self.effects, seed=seed
        )
        if self.replace_shocks is None:
            return table
        return self.replace_shocks(table, np.random.default_rng([seed, 1]))

    def model(self, products: pd.DataFrame) -> blpmle.Model:
        """The model with this economy's true tastes, nests and effects."""
        random = "0 + x + prices" if "sigma[prices]" in self.parameters else "0 + x"
        nests = "nesting_ids" if "rho" in self.parameters else None
        return blpmle.Model(products, DEMAND, COST, random, absorb=self.effects, nests=nests)

    def fits(self, products: pd.DataFrame) -> dict[str, blpmle.Fit]:
        """Fit a table by our likelihood, by optimal GMM and, if it differs, by the paper's.

        The paper's likelihood has a dummy for each effect, which is the same as absorbing the
        effects with no bias correction.

        Returns:
            The fits, under the names "ours", "gmm" and "paper".
        """
        model = self.model(products)
        cluster = "series" if self.assumptions.get("persistence") else None
        fits = {
            "ours": model.fit_mle(**self.assumptions, **ONE_START),
            "gmm": model.fit_gmm(optimal_instruments=True, cluster=cluster, **ONE_START),
        }
        if self.assumptions or self.effects:
            start = None
            ends = fits["ours"].optima
            if not self.assumptions and ends["converged"].iloc[0]:
                # Our own search found the paper's maximum, before correcting it.
                start = ends.iloc[0][ends.columns.intersection(model.parameters)]
            fits["paper"] = model.fit_mle(start, bias_correction=False, **ONE_START)
        return fits


def basic_model(table: pd.DataFrame) -> blpmle.Model:
    """The model of a simulated table, with a random coefficient on x and no effects."""
    return blpmle.Model(table, DEMAND, COST, "0 + x")


def with_shocks(table: pd.DataFrame, model: blpmle.Model, shocks: np.ndarray) -> pd.DataFrame:
    """Solve a simulated table's equilibrium again, under other shocks.

    Args:
        table: A result of `blpmle.simulate`.
        model: The table's `basic_model`.
        shocks: ξ and u, with shape (N, 2).

    Returns:
        The table with its new prices and shares.
    """
    truth = dict(table.attrs["parameters"])
    truth.pop("sigma[prices]", None)
    equilibrium = model.equilibrium(truth, pd.DataFrame(shocks, columns=["xi", "u"]))
    return table.assign(prices=equilibrium["prices"], shares=equilibrium["shares"])


def with_unmodelled_shocks(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The table under shocks that follow none of the library's distributions.

    They are skewed, their standard deviation grows with x, and half of their variance is permanent.
    """
    product = table["product_ids"].to_numpy()
    permanent = rng.exponential(size=(2, product.max() + 1))[:, product]
    transitory = rng.exponential(size=(2, len(table)))
    scale = 0.5 + table["x"].to_numpy()
    # The sum of two standard exponentials has a mean of 2 and a variance of 2.
    first, second = (permanent + transitory - 2) * scale / np.sqrt(2)
    xi = 0.45 * first
    u = 0.11 * first + 0.3 * second
    return with_shocks(table, basic_model(table), np.column_stack([xi, u]))


ECONOMIES = {
    "effects": Economy(
        "Effects in small markets", (100, 3, 2), {"sigma[prices]": 0.2}, effects="market_ids"
    ),
    "persistent": Economy(
        "Persistent shocks", (15, 12, 3), PERSISTENT, assumptions={"persistence": True}
    ),
    "heavy": Economy("Heavy tails", (30, 5, 3), HEAVY_TAILED, assumptions={"shocks": "student"}),
    "all": Economy(
        "All three",
        (30, 8, 2),
        PERSISTENT | HEAVY_TAILED,
        effects="market_ids + firm_ids",
        assumptions=PERSISTENT_STUDENT,
    ),
    "broken": Economy(
        "None of our laws",
        (15, 12, 3),
        assumptions=PERSISTENT_STUDENT,
        replace_shocks=with_unmodelled_shocks,
    ),
    "nested": Economy("Nests", (30, 5, 3), {"rho": 0.5}),
}


@fewer_checks()
def estimates(name: str, seed: int) -> list[dict[str, Any]]:
    """Simulate one data set of the economy of that name, and return the rows of its fits."""
    economy = ECONOMIES[name]
    products = economy.products(seed)
    return result_rows(economy.fits(products), products.attrs["parameters"])


def result_rows(fits: dict[str, blpmle.Fit], truth: dict[str, float]) -> list[dict[str, Any]]:
    """A row for each estimator and nonlinear parameter. A fit that failed is kept, and marked.

    Args:
        fits: The fits of one data set, by estimator.
        truth: The true parameters, by name.
    """
    rows = []
    for estimator, fit in fits.items():
        for parameter, interval in fit.confidence_intervals().to_dict("index").items():
            if parameter not in truth or parameter.startswith(("beta", "gamma")):
                continue
            rows.append(
                {
                    "estimator": estimator,
                    "parameter": parameter,
                    "truth": truth[parameter],
                    "estimate": interval["estimate"],
                    "std_error": interval["std_error"],
                    "covered": bool(interval["lower"] <= truth[parameter] <= interval["upper"]),
                    "converged": fit.converged,
                }
            )
    return rows
