"""Covariances of maximum likelihood estimates, from the Hessian in (θ, β, γ, Σ)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.likelihood import Likelihood
from blpmle.core.objective import Point
from blpmle.core.panel import Panel
from blpmle.core.sample import Array
from blpmle.core.terms import second_derivatives

# The derivatives of Σ⁻¹ in its three distinct entries.
_ENTRIES = torch.tensor([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]], dtype=torch.float64)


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


def information(
    likelihood: Likelihood, samples: Sequence[int], points: Sequence[Point]
) -> list[Information]:
    """The information at a feasible point of each sample.

    The second derivatives in θ come from automatic differentiation. The residuals are linear in
    β and γ, and ℓ is a Wishart density in Σ⁻¹, so the other blocks have closed forms.
    """
    panel = likelihood.panel
    sigmas = [likelihood.sigma(r, point) for r, point in zip(samples, points, strict=True)]
    precisions = torch.linalg.inv_ex(torch.stack(sigmas)).inverse
    multipliers = precisions @ torch.stack([point.residuals for point in points])
    multipliers[:, 1] += likelihood.cost_weight
    in_theta = second_derivatives(
        panel,
        torch.tensor(list(samples)),
        torch.tensor(np.array([point.theta for point in points])),
        torch.stack([point.terms.outcomes[0] for point in points]),
        multipliers,
        likelihood.cost_floor,
    )
    results = []
    for s, (r, point) in enumerate(zip(samples, points, strict=True)):
        sample, size = panel.samples[r], len(point.theta)
        count, errors = len(sample.shares), point.residuals
        slopes = residual_derivatives(panel, r, point)
        weighted = _ENTRIES @ errors  # (3, 2, N)

        direct = slopes.flatten(0, 1).T @ torch.tensordot(precisions[s], slopes, 1).flatten(0, 1)
        direct[:size, :size] += in_theta[s]
        mixed = weighted.flatten(1) @ slopes.flatten(0, 1)
        turned = sigmas[s] @ _ENTRIES
        wishart = count / 2 * turned.flatten(1) @ turned.mT.flatten(1).T
        hessian = torch.cat([torch.cat([direct, mixed.T], 1), torch.cat([mixed, wishart], 1)])

        by_row = (slopes * (precisions[s] @ errors)[..., None]).sum(0)
        by_row[:, :size] += likelihood.cost_weight * point.terms.derivatives[1]
        by_entry = ((weighted * errors).sum(1).T - (_ENTRIES * sigmas[s]).sum((1, 2))) / 2
        scores = np.zeros((len(sample.nodes), len(hessian)))
        np.add.at(scores, sample.market, torch.cat([by_row, by_entry], 1)[:count].numpy())
        scores[:, :size] += point.terms.d_log_jacobians[: len(scores)].numpy()
        transform = np.pad(to_parameters(panel, r), ((0, 0), (0, 3)))
        results.append(Information(hessian.numpy(), scores, transform))
    return results


def residual_derivatives(panel: Panel, sample: int, point: Point) -> Tensor:
    """The derivatives of (ξ, u) in θ and the coefficients on the two bases, (2, N, ·)."""
    linear = torch.block_diag(*(basis[sample] for basis in panel.bases))
    return torch.cat([point.terms.derivatives, -linear.unflatten(0, (2, panel.row_count))], 2)


def to_parameters(panel: Panel, sample: int) -> Array:
    """The matrix from θ and the coefficients on the bases to (θ, β, γ)."""
    identity = torch.eye(len(panel.form.on_price), dtype=torch.float64)
    return torch.block_diag(identity, panel.from_bases(sample)).numpy()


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
