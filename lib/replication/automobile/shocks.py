"""An experiment: if the GMM estimate were true, which kind of shock would mislead the MLE?

The characteristics, firms and draws are the data's. Each kind of shock keeps one more feature of
the GMM residuals than the one before, and all have mean zero given the characteristics.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch

from blpmle.core.equilibrium import solve_prices
from blpmle.core.estimators import two_step_gmm
from blpmle.core.instruments import at_outcome
from blpmle.core.likelihood import Likelihood
from blpmle.core.moments import Moments, Weighting
from blpmle.core.panel import Panel
from blpmle.core.sample import Array, Codes, Sample
from blpmle.core.search import minimise
from blpmle.errors import SolverError
from replication.automobile.fits import Fit
from replication.automobile.specification import instruments
from replication.seeds import SEEDS

REPLICATIONS = 5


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


KINDS: tuple[Callable[[Array, Codes, np.random.Generator], Array], ...] = (
    normal,
    shuffled,
    flipped,
)


def simulate(truth: Fit, shocks: Array) -> Sample:
    """The Bertrand-Nash prices and shares at a fit's parameters, with other shocks (2, N)."""
    point = truth.estimate.best.point
    delta, log_costs = point.terms.outcomes - point.residuals + torch.from_numpy(shocks)
    found = solve_prices(
        truth.objective.panel, point.theta[None], delta[None], log_costs.exp()[None]
    )
    if not found.solved.all():
        raise SolverError(f"No equilibrium was found in {(~found.solved).sum()} of the years.")
    return at_outcome(truth.model.sample, found.prices[0], found.shares[0])


def experiment(truth: Fit, replications: int = REPLICATIONS) -> pd.DataFrame:
    """A row for each kind of shock, replication and estimator. Searches start at the truth."""
    model, point = truth.model, truth.estimate.best.point
    assert model.clusters is not None
    begin, pair, rows = [point.theta[None]], instruments(model), []
    for number, kind in enumerate(KINDS):
        for replication in range(replications):
            rng = np.random.default_rng([SEEDS["automobile_shocks"], number, replication])
            panel = Panel([simulate(truth, kind(point.residuals.numpy(), model.clusters, rng))])
            ((mle, *_),) = minimise(Likelihood(panel), begin)
            (gmm,) = two_step_gmm(Moments(panel, [pair]), begin, Weighting(model.clusters), True)
            rows += [
                {
                    "shocks": kind.__name__,
                    "replication": replication,
                    "estimator": estimator,
                    **dict(zip(model.nonlinear_names, end.point.theta, strict=True)),
                    "converged": end.converged,
                    "true_alpha": point.theta[0],
                }
                for estimator, end in (("mle", mle), ("gmm_cg", gmm.best))
            ]
    return pd.DataFrame(rows)
