"""An experiment: if the GMM estimate were true, which kind of shock would mislead the MLE?

The characteristics and firms are the data's. Each kind of shock keeps more features of the GMM
residuals than the one before, and all have mean zero given the characteristics.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from blpmle import Fit, Model, SolverError
from blpmle.integration import sobol
from replication.automobile.specification import (
    NONLINEAR,
    fresh_draws,
    model,
    original_draws,
    products,
)
from replication.seeds import SEEDS

Array = np.ndarray
Codes = np.ndarray

REPLICATIONS = 3
SOBOL_POINTS = 1024
HIGH_START = 4.0  # times cost: where the search for a second equilibrium begins

Kind = Callable[[Array, Codes, np.random.Generator], Array]


def normal(residuals: Array, models: Codes, rng: np.random.Generator) -> Array:
    """What the likelihood assumes: independent normal pairs, with the residuals' covariance."""
    return np.linalg.cholesky(np.cov(residuals)) @ rng.standard_normal(residuals.shape)


def shuffled(residuals: Array, models: Codes, rng: np.random.Generator) -> Array:
    """The residual pairs dealt to cars at random, which keeps their shape."""
    centred = residuals - residuals.mean(1, keepdims=True)
    return centred[:, rng.permutation(len(models))]


def flipped(residuals: Array, models: Codes, rng: np.random.Generator) -> Array:
    """Each model's own residuals with a random sign, which keeps their size and persistence."""
    return residuals * rng.choice([-1.0, 1.0], models.max() + 1)[models]


def simulate(economy: Model, truth: pd.Series, shocks: Array) -> tuple[pd.DataFrame, int]:
    """The cars in the equilibrium reached from prices at cost, under other shocks (2, N).

    Also counts the years in which higher starting prices lead to another local equilibrium. The
    likelihood assumes that there is only one.
    """
    cars, given = products(), pd.DataFrame(shocks.T, columns=["xi", "u"])
    low = economy.equilibrium(truth, given)
    if low["prices"].isna().any():
        raise SolverError("No equilibrium was found in some of the years.")
    high = economy.equilibrium(truth, given, start=HIGH_START * low["costs"])["prices"]
    other = high.notna() & ~np.isclose(low["prices"], high, rtol=1e-4)
    return cars.assign(**low[["prices", "shares"]]), cars.loc[other, "market_ids"].nunique()


def experiment(truth: Fit) -> pd.DataFrame:
    """A row for each design and replication. The same draws make the data and fit them."""
    seed, models = (
        SEEDS["automobile_shocks"],
        pd.factorize(products()["clustering_ids"], sort=True)[0],
    )
    draws = {"original": original_draws(), "sobol": fresh_draws(sobol, SOBOL_POINTS, seed)}
    designs: list[tuple[Kind, str]] = [
        (normal, "original"),
        *((kind, "sobol") for kind in (normal, shuffled, flipped)),
    ]
    rows = []
    for kind, rule in designs:
        economy = model(draws[rule])
        for replication in range(REPLICATIONS):
            rng = np.random.default_rng([seed, replication])
            shocks = kind(truth.residuals().to_numpy().T, models, rng)
            cars, multiple = simulate(economy, truth.estimates, shocks)
            fit = model(draws[rule], cars).fit_mle(truth.estimates, 1, progress=False)
            rows.append(
                {
                    "shocks": kind.__name__,
                    "rule": rule,
                    "draws": draws[rule]["market_ids"].value_counts().max(),
                    "replication": replication,
                    **fit.estimates[NONLINEAR],
                    "converged": fit.converged,
                    "true_alpha": truth.estimates["alpha"],
                    "years_with_two_equilibria": multiple,
                }
            )
    return pd.DataFrame(rows)
