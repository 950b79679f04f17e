"""The likelihood's two terms, and the GMM loss, along σ_x."""

import numpy as np
import pandas as pd

from blpmle.core.estimators.procedures import gmm
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from replication.published import PublishedLikelihood
from replication.simulation import estimate
from replication.simulation.design import THETA, TRUTH, generate

# The values of σ_x at which the curves are evaluated. The truth is in the middle.
GRID = np.linspace(1.5, 4.5, 31)
SCENARIO = "no_covariance"
# The position of σ_x in θ.
SIGMA_X = list(TRUTH).index("sigma[x]")


def decompose(seed: int, replications: int) -> pd.DataFrame:
    """Evaluate both likelihoods and the GMM loss along σ_x, with α and σ_p at their true values.

    The concentrated log-likelihood is the sum of a constant, −N (log 2π + 1), a covariance term,
    −(N / 2) log |Σ|, and a Jacobian term, −Σ_t log |J_t|.

    Args:
        seed: The study's master seed.
        replications: The number of data sets, which are the first of the scenario.

    Returns:
        A row for each likelihood, data set and σ_x.
    """
    data = generate(seed, SCENARIO, range(replications))
    batch = Batch([replication.sample for replication in data])
    samples = np.repeat(np.arange(replications), len(GRID)).tolist()
    theta = np.tile(THETA, (len(samples), 1))
    theta[:, SIGMA_X] = np.tile(GRID, replications)

    moments = estimate.moments(batch, data)
    # Estimating by GMM leaves the second step's weights in `moments`.
    gmm(moments, [replication.starts for replication in data], Weighting())
    gmm_points = moments(samples, theta)

    rows = []
    for likelihood in (Likelihood(batch), PublishedLikelihood(batch)):
        # The shares are already inverted at these θ.
        points = likelihood(samples, theta, gmm_points, invert=False)
        for sample, point, gmm_point in zip(samples, points, gmm_points, strict=True):
            constant = -int(batch.counts[sample]) * (np.log(2 * np.pi) + 1)
            jacobian = -float(point.implied.log_jacobians.sum())
            rows.append(
                {
                    "replication": sample,
                    "estimator": likelihood.name,
                    "sigma_x": point.theta[SIGMA_X],
                    "log_likelihood": -point.value,
                    "covariance_term": -point.value - constant - jacobian,
                    "jacobian_term": jacobian,
                    "gmm_loss": gmm_point.value,
                }
            )
    return pd.DataFrame(rows)
