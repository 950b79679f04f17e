"""Covariances of maximum likelihood estimates, from the Hessian in (θ, β, γ, Σ)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.projection import Projection
from blpmle.core.layout.sample import Array
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.objective import Point


@dataclass(frozen=True)
class Information:
    """The derivatives of −ℓ in θ, the coefficients on the regressors' bases, and Σ⁻¹.

    The score of Σ is zero, so the covariance of the rest does not depend on how Σ is written.
    """

    hessian: Array  # (P, P)
    scores: Array  # (T, P) by market
    to_parameters: Array  # (P − 3, P) from these coordinates to (θ, β, γ)

    def covariance(self, held: np.ndarray | None = None, clustered: bool = False) -> Array:
        """The covariance of (θ, β, γ): the inverse Hessian, or a sandwich clustered by market.

        held: (K,) the θ treated as known. Their rows are NaN, as is everything if the Hessian is
        not positive definite.
        """
        markets = len(self.scores)
        meat = None
        if clustered:
            centred = self.scores - self.scores.mean(0)
            meat = centred.T @ centred * (markets / (markets - 1) if markets > 1 else np.nan)
        return sandwich(self.hessian, meat, self.to_parameters, held)


def information(likelihood: Likelihood, sample: int, optimum: Optimum) -> Information:
    """The information at a feasible end of a search.

    The shocks are linear in β and γ, so the law gives all but the second derivatives in θ of δ,
    g(c) and log |J|. Those come from the points with which the search checked its curvature.
    """
    point, data = optimum.point, likelihood.panel.samples[sample]
    size, count = len(point.theta), len(data.shares)
    slopes = residual_derivatives(likelihood.projection, sample, point)
    by_shocks, hessian, by_row = likelihood.law.derivatives(sample, point.residuals, slopes)
    multipliers = by_shocks.T.clone()
    multipliers[:, 1] += likelihood.cost_weight

    def pull(other: Point) -> Array:
        through_rows = multipliers.flatten() @ other.terms.values.flatten(0, 1)
        return (through_rows + other.terms.jacobians.sum(0))[1:].numpy()

    hessian[:size, :size] += torch.from_numpy(optimum.second_differences(pull))
    by_row[:, :size] += likelihood.cost_weight * point.terms.derivatives[1]
    scores = by_row.new_zeros(len(data.nodes), len(hessian))
    scores.index_add_(0, torch.tensor(data.market), by_row[:count])
    scores[:, :size] += point.terms.d_log_jacobians[: len(scores)]
    transform = to_parameters(likelihood.projection, sample, size)
    transform = np.pad(transform, ((0, 0), (0, len(hessian) - len(transform))))
    return Information(hessian.numpy(), scores.numpy(), transform)


def residual_derivatives(projection: Projection, sample: int, point: Point) -> Tensor:
    """The derivatives of (ξ, u) in θ and the coefficients on the two bases, (2, N, ·)."""
    linear = projection.joined[sample] * -projection.sides.T[:, None]
    return torch.cat([point.terms.derivatives, linear], 2)


def to_parameters(projection: Projection, sample: int, size: int) -> Array:
    """The matrix from the `size` θ and the coefficients on the bases to (θ, β, γ)."""
    identity = torch.eye(size, dtype=torch.float64)
    return torch.block_diag(identity, projection.to_coefficients(sample)).numpy()


def sandwich(bread: Array, meat: Array | None, transform: Array, held: np.ndarray | None) -> Array:
    """T B⁻¹ M B⁻¹ T', or T B⁻¹ T' without M, leaving out the leading parameters that are held."""
    kept = np.ones(len(bread), bool)
    if held is not None:
        kept[: len(held)] = ~held
    block = np.ix_(kept, kept)
    result = np.full((len(transform), len(transform)), np.nan)
    if not (np.isfinite(bread[block]).all() and (np.diag(bread[block]) > 0).all()):
        return result
    # A unit diagonal makes the test of definiteness independent of the parameters' units.
    scale = np.sqrt(np.diag(bread[block]))
    values, vectors = np.linalg.eigh(bread[block] / np.outer(scale, scale))
    if values[0] <= 1e-13:
        return result
    inverse = (vectors / values) @ vectors.T / np.outer(scale, scale)
    inner = inverse if meat is None else inverse @ meat[block] @ inverse
    result = transform[:, kept] @ inner @ transform[:, kept].T
    result[~kept[: len(result)]] = result[:, ~kept[: len(result)]] = np.nan
    return result
