"""Fresh importance draws, made as Berry, Levinsohn and Pakes (1995) make theirs.

A household from the population is kept with the probability b that it buys a car at a first
estimate, and then weighs E[b] / b. As in the AGS file, the same households serve in every year, so
b is a mean over the years.
"""

import numpy as np
import pandas as pd

from blpmle import Fit
from replication.automobile.specification import (
    LOG_INCOME_SD,
    NODES,
    NONLINEAR,
    log_income_means,
    products,
    regressors,
)

HOUSEHOLDS = 200
CANDIDATES = 4_000  # of whom about a tenth buy


def sample(first: Fit, seed: int) -> pd.DataFrame:
    """A table like the AGS file. first: a fit on consumers who stand for the whole population."""
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((CANDIDATES, len(NODES) + 1))
    chances = buying(first, normal)
    kept = np.flatnonzero(rng.uniform(size=CANDIDATES) < chances)[:HOUSEHOLDS]
    inside = products().groupby("market_ids")["shares"].sum().mean()
    people = pd.DataFrame(normal[kept, :-1], columns=NODES)
    people["weights"] = inside / chances[kept] / len(kept)
    return pd.concat(
        people.assign(market_ids=year, income=np.exp(mean + LOG_INCOME_SD * normal[kept, -1]))
        for year, mean in log_income_means().items()
    )


def buying(fit: Fit, normal: np.ndarray) -> np.ndarray:
    """(I,) b, from each household's tastes and standardised log income, (I, 6)."""
    cars, x = products(), regressors("demand").to_numpy()
    alpha, *sigma = fit.estimates[NONLINEAR]
    delta = x @ fit.estimates.filter(like="beta") + fit.residuals()["xi"].to_numpy()
    years = []
    for year, mean in log_income_means().items():
        rows = (cars["market_ids"] == year).to_numpy()
        slopes = alpha / np.exp(mean + LOG_INCOME_SD * normal[:, -1])
        tastes = (x[rows] * sigma) @ normal[:, :-1].T - np.outer(cars["prices"][rows], slopes)
        years.append(1 - 1 / (1 + np.exp(delta[rows, None] + tastes).sum(0)))
    return np.mean(years, axis=0)
