"""Fits that run under this library and under release 625bf7a alike, and a server that times them.

Each workload prepares its data, and returns the function to time. Run as a script, this file reads
a workload's name from each line of its input, and answers with the time and the estimates.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp

import blpmle
from replication import minivans
from replication.paths import RAW
from replication.simulation.estimate import run_block

FORMULAS = "1 + x + prices", "1 + x + w", "0 + x"
CAR_TASTES = "1 + hpwt + air + mpd + space"
CAR_COSTS = "1 + log(hpwt) + air + log(mpg) + log(space) + trend"

# Nevo's (2000) model and start values, as in PyBLP's tutorial.
TASTES = "1 + prices + sugar + mushy"
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
PI = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.265, 0, -0.8091, 0],
]

Workload = Callable[[], Any]  # gives a fit, a list of fits, or the study's records


def simulated(method: str) -> Workload:
    """Default fits of ten data sets of 30 markets."""
    tables = [blpmle.simulate(30, seed=seed) for seed in range(10)]
    return lambda: [_fit(table, method) for table in tables]


def automobiles(method: str, conduct: bool = False) -> Workload:
    """A default fit of the automobiles, on BLP's own draws."""
    products = pd.read_csv(RAW / "blp_products.csv")
    agents = pd.read_csv(RAW / "blp_agents.csv")

    def fit() -> blpmle.Fit:
        model = blpmle.Model(
            products,
            CAR_TASTES,
            CAR_COSTS,
            CAR_TASTES,
            agents,
            log_costs=True,
            income="income",
            conduct=conduct,
        )
        return getattr(model, method)(progress=False)

    return fit


def cereal() -> Workload:
    """One step of GMM from Nevo's start."""
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    shifted = zip(TASTES.split(" + "), np.array(PI) != 0, strict=True)
    shifters = {term: " + ".join(np.array(DEMOGRAPHICS)[used]) for term, used in shifted}

    def fit() -> blpmle.Fit:
        model = blpmle.Model(
            products, "prices", None, TASTES, agents, absorb="product_ids", demographics=shifters
        )
        start = dict(zip(model.parameters[1:], [*SIGMA, *filter(None, np.ravel(PI))], strict=True))
        signed = dict.fromkeys(model.parameters[1:5], (None, None))
        return model.fit_gmm(start, 1, steps=1, bounds=signed, progress=False)

    return fit


def petrin() -> Workload:
    """Petrin's minivans, at the settings of PyBLP's tutorial."""
    return lambda: minivans.tutorial_fit(minivans.model(minivans.products()))


def study() -> Workload:
    """Twenty replications of the simulation study, by all four estimators."""
    return partial(run_block, 0, "low_covariance", range(20))


def richer(truth: dict[str, float], **options: Any) -> Workload:
    """Default likelihood fits of three data sets of 100 markets, with options of the model."""
    tables = [blpmle.simulate(100, parameters=truth, seed=seed) for seed in range(3)]
    tables = [table.assign(origin=table["firm_ids"] % 2) for table in tables]
    return lambda: [_fit(table, "fit_mle", **options) for table in tables]


def heteroskedastic() -> Workload:
    """Default likelihood fits of three data sets of 100 markets, with eight terms in variance."""
    names = [f"z{k}" for k in range(8)]
    tables = [blpmle.simulate(100, seed=seed) for seed in range(3)]
    for seed, table in enumerate(tables):
        table[names] = np.random.default_rng(seed).standard_normal((len(table), len(names)))
    variance = " + ".join(names)
    return lambda: [
        blpmle.Model(table, *FORMULAS).fit_mle(variance=variance, progress=False)
        for table in tables
    ]


def small_markets(markets: int, method: str = "fit_mle") -> Workload:
    """A default fit of markets of up to eight products, with product and market effects."""
    effects = "product_ids + market_ids"
    table = blpmle.simulate(markets, firms=4, products=2, effects=effects)
    return partial(_fit, table, method, absorb=effects)


def _fit(table: pd.DataFrame, method: str, **options: Any) -> blpmle.Fit:
    return getattr(blpmle.Model(table, *FORMULAS, **options), method)(progress=False)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "30 markets, likelihood": partial(simulated, "fit_mle"),
    "30 markets, GMM": partial(simulated, "fit_gmm"),
    "automobiles, likelihood": partial(automobiles, "fit_mle"),
    "automobiles, GMM": partial(automobiles, "fit_gmm"),
    "Nevo": cereal,
    "Petrin": petrin,
    "the study": study,
    "logit": partial(richer, {}),
    "conduct": partial(richer, {}, conduct=True),
    "conduct, automobiles": partial(automobiles, "fit_mle", conduct=True),
    "subnests": partial(richer, {"rho": 0.5}, nests="nesting_ids", subnests="origin"),
    "rho by nest": partial(richer, {"rho": 0.5}, nests="nesting_ids", rho_by_nest=True),
    "variance": heteroskedastic,
    "2,000 markets": partial(small_markets, 2_000),
    "20,000 markets": partial(small_markets, 20_000),
}


def _estimates(result: Any) -> list[float]:
    if isinstance(result, list):
        return [number for each in result for number in _estimates(each)]
    if isinstance(result, blpmle.Fit):
        return result.estimates.tolist()
    return result["estimate"]


def serve() -> None:
    """Time each workload that a line of input names, and print a line of JSON for it."""
    warnings.simplefilter("ignore", blpmle.BLPWarning)
    prepared = cache(lambda name: WORKLOADS[name]())
    for line in sys.stdin:
        workload = prepared(line.strip())
        started = time.process_time()
        result = workload()
        seconds = time.process_time() - started
        answer = {"seconds": seconds, "estimates": _estimates(result), "library": blpmle.__file__}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve()
