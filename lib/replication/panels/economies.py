"""Simulated economies that depart from the paper's, and the estimators that are set against
them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import blpmle
from replication.checking import fewer_checks

DEMAND, COST = "1 + x + prices", "1 + x + w"
LASTING, HEAVY = {"ar[xi]": 0.8, "ar[u]": 0.8}, {"df": 4.0}
BOTH: dict[str, Any] = {"persistence": True, "shocks": "student"}
SEARCH: dict[str, Any] = {"starts": 1, "progress": False}  # from the library's central start


@dataclass(frozen=True)
class Economy:
    """size: markets, firms, and products of each firm. law: the options of our likelihood."""

    title: str
    size: tuple[int, int, int]
    parameters: dict[str, float] = field(default_factory=dict)
    effects: str | None = None
    law: dict[str, Any] = field(default_factory=dict)
    twist: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None

    def products(self, seed: int) -> pd.DataFrame:
        table = blpmle.simulate(
            *self.size, parameters=self.parameters, effects=self.effects, seed=seed
        )
        return table if self.twist is None else self.twist(table, np.random.default_rng([seed, 1]))

    def model(self, products: pd.DataFrame) -> blpmle.Model:
        random = "0 + x + prices" if "sigma[prices]" in self.parameters else "0 + x"
        nests = "nesting_ids" if "rho" in self.parameters else None
        return blpmle.Model(products, DEMAND, COST, random, absorb=self.effects, nests=nests)

    def fits(self, products: pd.DataFrame) -> dict[str, blpmle.Fit]:
        """The paper's likelihood has dummies for the effects, which is `absorb` uncorrected."""
        model = self.model(products)
        cluster = "series" if self.law.get("persistence") else None
        fits = {
            "ours": model.fit_mle(**self.law, **SEARCH),
            "gmm": model.fit_gmm(optimal_instruments=True, cluster=cluster, **SEARCH),
        }
        if self.law or self.effects:
            # Under the paper's law, our own search has already found this maximum.
            ends = fits["ours"].optima
            start = ends.iloc[0] if not self.law and ends["converged"].iloc[0] else None
            start = None if start is None else start[ends.columns.intersection(model.parameters)]
            fits["paper"] = model.fit_mle(start, bias_correction=False, **SEARCH)
        return fits


def broken(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Shocks that none of our laws has. They are skewed, their spread grows with x, and half of
    their variance lasts for ever, with no decay."""
    product, spread = table["product_ids"].to_numpy(), 0.5 + table["x"].to_numpy()
    lasting = rng.exponential(size=(2, product.max() + 1))[:, product]
    first, second = (lasting + rng.exponential(size=(2, len(table))) - 2) * spread / np.sqrt(2)
    return with_shocks(table, model_of(table), np.c_[0.45 * first, 0.11 * first + 0.3 * second])


def model_of(table: pd.DataFrame) -> blpmle.Model:
    return blpmle.Model(table, DEMAND, COST, "0 + x")


def with_shocks(table: pd.DataFrame, model: blpmle.Model, shocks: np.ndarray) -> pd.DataFrame:
    """A simulated table, in its model's equilibrium under other shocks, (N, 2)."""
    truth = {name: x for name, x in table.attrs["parameters"].items() if name != "sigma[prices]"}
    given = pd.DataFrame(shocks, columns=["xi", "u"])
    found = model.equilibrium(truth, given)
    return table.assign(prices=found["prices"], shares=found["shares"])


ECONOMIES = {
    "effects": Economy(
        "Effects in small markets", (100, 3, 2), {"sigma[prices]": 0.2}, "market_ids"
    ),
    "persistent": Economy("Persistent shocks", (15, 12, 3), LASTING, law={"persistence": True}),
    "heavy": Economy("Heavy tails", (30, 5, 3), HEAVY, law={"shocks": "student"}),
    "all": Economy("All three", (30, 8, 2), LASTING | HEAVY, "market_ids + firm_ids", BOTH),
    "broken": Economy("None of our laws", (15, 12, 3), law=BOTH, twist=broken),
    "nested": Economy("Nests", (30, 5, 3), {"rho": 0.5}),
}


@fewer_checks()
def estimates(name: str, seed: int) -> list[dict[str, Any]]:
    products = ECONOMIES[name].products(seed)
    return rows_of(ECONOMIES[name].fits(products), products.attrs["parameters"])


def rows_of(fits: dict[str, blpmle.Fit], truth: dict[str, float]) -> list[dict[str, Any]]:
    """A row for each estimator and nonlinear parameter. A fit that fails is kept, and marked."""
    return [
        {
            "estimator": estimator,
            "parameter": parameter,
            "truth": truth[parameter],
            "estimate": x["estimate"],
            "std_error": x["std_error"],
            "covered": bool(x["lower"] <= truth[parameter] <= x["upper"]),
            "converged": fit.converged,
        }
        for estimator, fit in fits.items()
        for parameter, x in fit.confidence_intervals().to_dict("index").items()
        if parameter in truth and not parameter.startswith(("beta", "gamma"))
    ]
