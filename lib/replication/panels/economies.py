"""Simulated economies that depart from the paper's, and the two likelihoods that fit them."""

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
        """The model with this economy's true tastes and effects."""
        random = "0 + x + prices" if "sigma[prices]" in self.parameters else "0 + x"
        return blpmle.Model(products, DEMAND, COST, random, absorb=self.effects)

    def fits(self, products: pd.DataFrame) -> dict[str, blpmle.Fit]:
        """Fit a table by the extended likelihood ("ours"), and by the basic one ("paper").

        The basic likelihood has a dummy for each effect, which is the same as absorbing the effects
        with no adjustment for bias.
        """
        model = self.model(products)
        extended = model.fit_mle(**self.assumptions, **ONE_START)
        start = None
        ends = extended.optima
        if not self.assumptions and ends["converged"].iloc[0]:
            # That search found the basic likelihood's maximum, before adjusting it.
            start = ends.iloc[0][ends.columns.intersection(model.parameters)]
        return {"ours": extended, "paper": model.fit_mle(start, bias_correction=False, **ONE_START)}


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
    "all": Economy(
        "Effects, persistence and heavy tails",
        (30, 8, 2),
        PERSISTENT | HEAVY_TAILED,
        effects="market_ids + firm_ids",
        assumptions=PERSISTENT_STUDENT,
    ),
    "broken": Economy(
        "Shocks that neither likelihood describes",
        (15, 12, 3),
        assumptions=PERSISTENT_STUDENT,
        replace_shocks=with_unmodelled_shocks,
    ),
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
                    "length": interval["upper"] - interval["lower"],
                    "converged": fit.converged,
                }
            )
    return rows
