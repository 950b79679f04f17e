"""The likelihood's two terms, and the GMM loss, along σ_x in one data set."""

import numpy as np
import pandas as pd

from blpmle.core.estimators import two_step_gmm
from blpmle.core.likelihood import Likelihood
from blpmle.core.moments import Moments, Weighting
from blpmle.core.panel import Panel
from replication.published import PublishedLikelihood
from replication.simulation.design import THETA, generate
from replication.simulation.estimate import instruments

GRID = np.linspace(1.0, 5.0, 81)


def decompose(seed: int, scenario: str, replication: int) -> pd.DataFrame:
    """A row for each σ_x and likelihood, with α and σ_price at their true values."""
    (data,) = generate(seed, scenario, [replication])
    panel = Panel([data.sample])
    theta = np.tile(THETA, (len(GRID), 1))
    theta[:, 1] = GRID

    moments = Moments(panel, [instruments(data.truth)])
    two_step_gmm(moments, [data.starts], Weighting())  # leaves the second step's weights in place
    losses = [point.value for point in moments([0] * len(GRID), theta)]

    rows = []
    for likelihood in (Likelihood(panel), PublishedLikelihood(panel)):
        for point, loss in zip(likelihood([0] * len(GRID), theta), losses, strict=True):
            parts = likelihood.parts(0, point)
            rows.append(
                {
                    "estimator": likelihood.name,
                    "sigma_x": point.theta[1],
                    "log_likelihood": -point.value,
                    "covariance_term": parts.covariance,
                    "jacobian_term": parts.jacobian,
                    "gmm_loss": loss,
                }
            )
    return pd.DataFrame(rows)
