"""The four estimators, run on a block of replications together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from blpmle.core.estimators.instruments import differentiation, with_regressors
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood, optimal_gmm
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.search.objective import Objective, Point
from replication.elasticities import own_elasticities
from replication.simulation.design import STARTS, THETA, Replication, generate
from replication.simulation.sharing import Following, Leading

ESTIMATORS = ("mle", "mle_published", "gmm", "gmm_optimal")

Record = dict[str, Any]  # one estimator on one replication, in types that JSON holds


def polynomial(sample: Sample) -> Array:
    """1, x, w, x², w² and x w."""
    _, x, w = sample.cost.T
    return np.c_[sample.cost, x * x, w * w, x * w]


def with_predicted(sample: Sample, exogenous: Array) -> Array:
    """Adds the counts of products that are close in the price which `exogenous` predicts."""
    predicted = exogenous @ np.linalg.lstsq(exogenous, sample.prices, rcond=None)[0]
    return with_regressors(
        exogenous, differentiation(sample.market, sample.firm, predicted[:, None])
    )


def instruments(sample: Sample) -> Array:
    """For both sides, the local differentiation instruments of Conlon and Gortmaker (2020).

    They are a quadratic in x and w, and the counts of own and of rival products that are close in
    x and in predicted price.
    """
    counts = differentiation(sample.market, sample.firm, sample.cost[:, 1:2])
    return with_predicted(sample, with_regressors(polynomial(sample), counts))


def moments(batch: Batch, replications: Sequence[Replication]) -> Moments:
    """The instruments use the true firms. The paper misspecifies the ownership matrix alone."""
    return Moments(batch, [(z := instruments(each.truth), z) for each in replications])


def two_steps(objective: Moments, starts: Sequence[Sequence[Point]]) -> list[Estimate]:
    """The paper's GMM estimator: two steps, from 2SLS weights to robust ones.

    Under linear costs it takes the best start, since the others nearly always lead to its end. The
    floor on log costs gives the criterion several minima.
    """
    if not objective.batch.form.log_costs:
        samples = np.repeat(range(len(starts)), STARTS).tolist()
        again = _by_sample(objective.reuse(samples, [point for own in starts for point in own]))
        starts = [[min(own, key=lambda point: point.value)] for own in again]
    return gmm(objective, starts, Weighting())


def at_starts(objective: Objective, replications: Sequence[Replication]) -> list[list[Point]]:
    samples = np.repeat(range(len(replications)), STARTS).tolist()
    starts = np.vstack([each.starts for each in replications])
    return _by_sample(objective.but(rough=True)(samples, starts))


def _by_sample(points: list[Point]) -> list[list[Point]]:
    return [points[first : first + STARTS] for first in range(0, len(points), STARTS)]


def run_block(seed: int, scenario: str, indices: Sequence[int]) -> list[Record]:
    """Makes the given replications and fits each with every estimator."""
    replications = generate(seed, scenario, indices)
    batch = Batch([replication.sample for replication in replications])
    # The estimators share their starts, so the markets are solved there once.
    starts = at_starts(likelihood := Leading(batch), replications)
    estimates: dict[str, list[Estimate]] = {
        "mle": maximum_likelihood(likelihood, starts),
        "mle_published": maximum_likelihood(Following(likelihood), starts),
        "gmm": two_steps(moments(batch, replications), starts),
    }
    estimates["gmm_optimal"] = optimal_gmm(estimates["gmm"], Weighting())

    true_delta = batch.by_row([replication.delta for replication in replications])
    truth = own_elasticities(batch, np.tile(THETA, (len(indices), 1)), true_delta)
    fits = []
    for estimator, results in estimates.items():
        theta = np.array([result.parameters[: len(THETA)] for result in results])
        delta = torch.zeros_like(true_delta)
        for row, result, count in zip(delta, results, batch.counts, strict=True):
            row[:count] = result.best.point.terms.outcomes[0, :count]
        misses = own_elasticities(batch, theta, delta) - truth
        for r, result in enumerate(results):
            miss = misses[r, : int(batch.counts[r])]
            fits.append(
                {
                    "scenario": scenario,
                    "replication": int(indices[r]),
                    "estimator": estimator,
                    "estimate": theta[r].tolist(),
                    "std_error": std_errors(result)[: len(THETA)].tolist(),
                    "boundary": result.best.boundary.tolist(),
                    "converged": result.best.converged,
                    "message": result.best.message,
                    "objective": result.best.point.value,
                    "optima": sum(optimum.converged for optimum in result.optima),
                    "elasticity_bias": float(miss.mean()),
                    "elasticity_absolute_bias": float(np.abs(miss).mean()),
                    "equilibrium_residual": replications[r].residual,
                }
            )
    return fits


def std_errors(estimate: Estimate) -> Array:
    """As in the paper, a σ at zero keeps the standard error that the likelihood's Hessian gives.

    With symmetric nodes that Hessian is block diagonal there, so the other errors are the same
    as if σ were held. GMM's Jacobian has a column of zeros there, and gives no error for σ.
    """
    if estimate.information is None:
        return estimate.std_errors
    own = np.sqrt(np.diag(estimate.information.covariance()))
    return np.where(np.isnan(estimate.std_errors), own, estimate.std_errors)
