"""The four estimators, run on a block of replications together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from blpmle.core.estimators.instruments import differentiation, with_regressors
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood, optimal_gmm
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Array, Batch, Sample
from blpmle.core.search.objective import Objective, Point
from replication.elasticities import own_elasticities
from replication.simulation.design import STARTS, THETA, Replication, generate
from replication.simulation.sharing import BorrowingLikelihood, RecordingLikelihood

ESTIMATORS = ("mle", "mle_published", "gmm", "gmm_optimal")

# Where GMM estimates a σ at zero, the other standard errors are evaluated with it at this value.
NEAR_ZERO = 0.001

# The result of one estimator on one replication, in types that JSON can hold.
Record = dict[str, Any]


def run_block(seed: int, scenario: str, indices: Sequence[int]) -> list[Record]:
    """Make some replications, and fit each with every estimator.

    Args:
        seed: The study's master seed.
        scenario: A key of `design.SCENARIOS`.
        indices: The numbers of the replications.

    Returns:
        A record for each estimator and replication.
    """
    replications = generate(seed, scenario, indices)
    batch = Batch([replication.sample for replication in replications])
    likelihood = RecordingLikelihood(batch)
    # The estimators share their starts, so the markets are solved there once.
    starts = at_starts(likelihood, replications)
    estimates: dict[str, list[Estimate]] = {
        "mle": maximum_likelihood(likelihood, starts),
        "mle_published": maximum_likelihood(BorrowingLikelihood(likelihood), starts),
        "gmm": two_steps(moments(batch, replications), starts),
    }
    estimates["gmm_optimal"] = optimal_gmm(estimates["gmm"], Weighting())
    estimates["gmm"] = with_errors_near_zero(estimates["gmm"])

    true_delta = batch.by_row([replication.delta for replication in replications])
    true_elasticities = own_elasticities(batch, np.tile(THETA, (len(indices), 1)), true_delta)
    records = []
    for estimator, results in estimates.items():
        errors = _estimated_elasticities(batch, results, true_delta) - true_elasticities
        for position, result in enumerate(results):
            own_errors = errors[position, : int(batch.counts[position])]
            records.append(
                {
                    "scenario": scenario,
                    "replication": int(indices[position]),
                    "estimator": estimator,
                    "estimate": result.parameters[: len(THETA)].tolist(),
                    "std_error": std_errors(result)[: len(THETA)].tolist(),
                    "boundary": result.best.boundary.tolist(),
                    "converged": result.best.converged,
                    "message": result.best.message,
                    "objective": result.best.point.value,
                    "optima": sum(optimum.converged for optimum in result.optima),
                    "elasticity_bias": float(own_errors.mean()),
                    "elasticity_absolute_bias": float(np.abs(own_errors).mean()),
                    "equilibrium_residual": replications[position].residual,
                }
            )
    return records


def polynomial(sample: Sample) -> Array:
    """The columns 1, x, w, x², w² and x w, with shape (N, 6)."""
    _, x, w = sample.cost.T
    return np.column_stack([sample.cost, x * x, w * w, x * w])


def instruments(sample: Sample) -> Array:
    """The local differentiation instruments of Conlon and Gortmaker (2020), for both equations.

    Args:
        sample: The data, with the firms by which products count as own or rival.

    Returns:
        A quadratic in x and w, and the counts of own and of rival products that are close in x and
        in predicted price. There is a row for each product.
    """
    x = sample.cost[:, 1:2]
    exogenous = with_regressors(polynomial(sample), differentiation(sample.market, sample.firm, x))
    predicted_prices = exogenous @ np.linalg.lstsq(exogenous, sample.prices, rcond=None)[0]
    close_in_price = differentiation(sample.market, sample.firm, predicted_prices[:, None])
    return with_regressors(exogenous, close_in_price)


def moments(batch: Batch, replications: Sequence[Replication]) -> Moments:
    """The GMM criterion of some replications, whose samples make up the batch.

    The instruments use the true firms, because the paper misspecifies only the ownership matrix.
    """
    matrices = [instruments(replication.truth) for replication in replications]
    return Moments(batch, [(matrix, matrix) for matrix in matrices])


def at_starts(objective: Objective, replications: Sequence[Replication]) -> list[list[Point]]:
    """Evaluate an objective approximately at the starts, and return each replication's points."""
    starts = np.vstack([replication.starts for replication in replications])
    points = objective.but(approximate=True)(_sample_of_each_start(len(replications)), starts)
    return _by_sample(points)


def two_steps(objective: Moments, starts: Sequence[Sequence[Point]]) -> list[Estimate]:
    """The paper's GMM estimator: a step with 2SLS weights, and then one with robust weights.

    Under linear costs it searches only from the best start, since the others nearly always lead to
    the same end. Under log costs, the floor on costs gives the criterion several minima.

    Args:
        objective: The GMM criterion.
        starts: For each sample, the points that `at_starts` gives for any objective.

    Returns:
        An estimate for each sample.
    """
    if not objective.batch.form.log_costs:
        every_start = [point for sample_starts in starts for point in sample_starts]
        evaluated = objective.reuse(_sample_of_each_start(len(starts)), every_start)
        starts = [[min(points, key=lambda point: point.value)] for points in _by_sample(evaluated)]
    return gmm(objective, starts, Weighting())


def with_errors_near_zero(estimates: Sequence[Estimate[Moments]]) -> list[Estimate[Moments]]:
    """Let the other standard errors count a σ at zero as estimated, and not as known.

    The paper reports vast errors for such a σ, so it must have kept that σ's column of the
    Jacobian, at a value near zero. We do the same, and still give that σ no error of its own.

    Args:
        estimates: GMM's, for every sample of one batch.
    """
    objective = estimates[0].objective
    at_zero = [k for k, each in enumerate(estimates) if each.held.any() and each.best.converged]
    if not at_zero:
        return list(estimates)
    ends = [estimates[sample].best.point for sample in at_zero]
    theta = np.array([end.theta for end in ends])
    is_held = np.array([estimates[sample].held for sample in at_zero])
    points = objective(at_zero, np.where(is_held, NEAR_ZERO, theta), ends)

    updated = list(estimates)
    for sample, point in zip(at_zero, points, strict=True):
        covariance = objective.covariance(sample, point, Weighting())
        covariance[np.isnan(estimates[sample].covariance)] = np.nan
        updated[sample] = replace(estimates[sample], covariance=covariance)
    return updated


def std_errors(estimate: Estimate) -> Array:
    """The standard errors of all parameters, under the paper's convention for a σ at zero.

    Such a σ keeps the standard error that the likelihood's Hessian gives. With symmetric nodes that
    Hessian is block diagonal there, so the other errors are the same as if σ were held fixed. GMM's
    Jacobian has a column of zeros there, and gives no error for σ.
    """
    if estimate.information is None:
        return estimate.std_errors
    with_nothing_held = np.sqrt(np.diag(estimate.information.covariance()))
    return np.where(np.isnan(estimate.std_errors), with_nothing_held, estimate.std_errors)


def _estimated_elasticities(batch: Batch, results: Sequence[Estimate], like: torch.Tensor) -> Array:
    """The own-price elasticities at each sample's estimate. `like` gives the padded shape of δ."""
    theta = np.array([result.parameters[: len(THETA)] for result in results])
    delta = torch.zeros_like(like)
    for row, result, count in zip(delta, results, batch.counts, strict=True):
        row[:count] = result.best.point.implied.outcomes[0, :count]
    return own_elasticities(batch, theta, delta)


def _sample_of_each_start(samples: int) -> list[int]:
    return np.repeat(range(samples), STARTS).tolist()


def _by_sample(points: list[Point]) -> list[list[Point]]:
    return [points[first : first + STARTS] for first in range(0, len(points), STARTS)]
