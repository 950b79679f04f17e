"""The likelihood's two terms, and the GMM loss, along σ_x."""

import numpy as np
import pandas as pd

from blpmle.core.estimators.moments import Weighting
from blpmle.core.estimators.procedures import gmm
from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from replication.published import PublishedLikelihood
from replication.simulation import estimate
from replication.simulation.design import THETA, generate

GRID = np.linspace(1.5, 4.5, 31)
SCENARIO = "no_covariance"


def decompose(seed: int, replications: int) -> pd.DataFrame:
    """A row for each data set, likelihood and σ_x, with α and σ_price at their true values."""
    data = generate(seed, SCENARIO, range(replications))
    batch = Batch([replication.sample for replication in data])
    samples = np.repeat(np.arange(replications), len(GRID)).tolist()
    theta = np.tile(THETA, (len(samples), 1))
    theta[:, 1] = np.tile(GRID, replications)

    moments = estimate.moments(batch, data)
    # This leaves the second step's weights in place.
    gmm(moments, [replication.starts for replication in data], Weighting())
    near = moments(samples, theta)

    rows = []
    for likelihood in (Likelihood(batch), PublishedLikelihood(batch)):
        points = likelihood(samples, theta, near, invert=False)
        for sample, point, loss in zip(samples, points, near, strict=True):
            constant = -int(batch.counts[sample]) * (np.log(2 * np.pi) + 1)
            jacobian = -float(point.terms.log_jacobians.sum())
            rows.append(
                {
                    "replication": sample,
                    "estimator": likelihood.name,
                    "sigma_x": point.theta[1],
                    "log_likelihood": -point.value,
                    "covariance_term": -point.value - constant - jacobian,
                    "jacobian_term": jacobian,
                    "gmm_loss": loss.value,
                }
            )
    return pd.DataFrame(rows)
