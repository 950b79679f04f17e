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

# The number of households in a sample.
HOUSEHOLDS = 200

# The number of households that are drawn from the population. About a tenth of them are kept.
CANDIDATES = 4_000


def sample(first: Fit, seed: int) -> pd.DataFrame:
    """Draw one sample of households.

    Args:
        first: the first estimate, from a fit whose consumers stand for the whole population.
        seed: that of the draws.

    Returns:
        A table of agents like the AGS file.
    """
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((CANDIDATES, len(NODES) + 1))
    probabilities = purchase_probabilities(first, normal)
    kept = np.flatnonzero(rng.uniform(size=CANDIDATES) < probabilities)[:HOUSEHOLDS]

    mean_inside_share = products().groupby("market_ids")["shares"].sum().mean()
    households = pd.DataFrame(normal[kept, :-1], columns=NODES)
    households["weights"] = mean_inside_share / probabilities[kept] / len(kept)
    return pd.concat(
        households.assign(market_ids=year, income=np.exp(mean + LOG_INCOME_SD * normal[kept, -1]))
        for year, mean in log_income_means().items()
    )


def purchase_probabilities(fit: Fit, normal: np.ndarray) -> np.ndarray:
    """Give b, each household's probability of buying a car, averaged over the years.

    Args:
        fit: gives the parameters and the mean utilities.
        normal: each household's five tastes and its standardised log income, with shape (I, 6).

    Returns:
        The probabilities, with shape (I,).
    """
    cars = products()
    characteristics = regressors("demand").to_numpy()
    alpha, *sigma = fit.estimates[NONLINEAR]
    delta = characteristics @ fit.estimates.filter(like="beta") + fit.residuals()["xi"].to_numpy()
    by_year = []
    for year, mean in log_income_means().items():
        rows = (cars["market_ids"] == year).to_numpy()
        price_sensitivities = alpha / np.exp(mean + LOG_INCOME_SD * normal[:, -1])
        tastes = (characteristics[rows] * sigma) @ normal[:, :-1].T
        mu = tastes - np.outer(cars["prices"][rows], price_sensitivities)
        outside_probabilities = 1 / (1 + np.exp(delta[rows, None] + mu).sum(0))
        by_year.append(1 - outside_probabilities)
    return np.mean(by_year, axis=0)
