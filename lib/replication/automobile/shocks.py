"""An experiment: if the GMM estimate were true, which kind of shock would mislead the MLE?

The characteristics and firms are the data's. Each kind of shock keeps more features of the GMM
residuals than the one before, and all have mean zero given the characteristics.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.layout.sample import at_outcome
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.objective import Point
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array, Codes, Sample
from blpmle.core.search.multistart import minimise
from blpmle.errors import SolverError
from blpmle.integration import sobol
from replication.automobile.fits import Fit
from replication.automobile.specification import fresh_draws, specification
from replication.seeds import SEEDS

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


def simulate(sample: Sample, truth: Point, shocks: Array) -> tuple[Sample, int]:
    """The equilibrium reached from prices at cost, under the truth with other shocks (2, N).

    Also counts the years in which higher starting prices lead to another local equilibrium. The
    likelihood assumes that there is only one.
    """
    delta, log_costs = truth.terms.outcomes - truth.residuals + torch.from_numpy(shocks)
    costs = log_costs.exp()
    low, high = (
        solve_prices(
            Panel([at_outcome(sample, factor * costs.numpy(), sample.shares)]),
            truth.theta[None],
            delta[None],
            costs[None],
        )
        for factor in (1.0, HIGH_START)
    )
    if not low.solved.all():
        raise SolverError(f"No equilibrium was found in {(~low.solved).sum()} of the years.")
    differing = np.unique(sample.market[~np.isclose(low.prices[0], high.prices[0], rtol=1e-4)])
    return at_outcome(sample, low.prices[0], low.shares[0]), int(high.solved[0, differing].sum())


def experiment(truth: Fit) -> pd.DataFrame:
    """A row for each design and replication. The same draws make the data and fit them."""
    model, point, seed = truth.model, truth.estimate.best.point, SEEDS["automobile_shocks"]
    assert model.clusters is not None
    smooth = specification(fresh_draws(sobol, SOBOL_POINTS, seed)).sample
    designs: list[tuple[Kind, str, Sample]] = [
        (normal, "original", model.sample),
        *((kind, "sobol", smooth) for kind in (normal, shuffled, flipped)),
    ]
    rows = []
    for kind, rule, cars in designs:
        for replication in range(REPLICATIONS):
            rng = np.random.default_rng([seed, replication])
            shocks = kind(point.residuals.numpy(), model.clusters, rng)
            sample, multiple = simulate(cars, point, shocks)
            ((end, *_),) = minimise(Likelihood(Panel([sample])), [point.theta[None]])
            rows.append(
                {
                    "shocks": kind.__name__,
                    "rule": rule,
                    "draws": len(sample.weights[0]),
                    "replication": replication,
                    **dict(zip(model.nonlinear_names, end.point.theta, strict=True)),
                    "converged": end.converged,
                    "true_alpha": point.theta[0],
                    "years_with_two_equilibria": multiple,
                }
            )
    return pd.DataFrame(rows)
