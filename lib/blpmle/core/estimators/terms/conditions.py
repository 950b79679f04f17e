"""GMM's first term, N g' W g, on the moment conditions E[Z_d ξ] = 0 and E[Z_s u] = 0.

The instruments are replaced by orthonormal bases Q. The term is then |C Q'e|², where e stacks the
shocks and C'C is the weighting matrix, and two-stage least squares has C = I. With y the outcomes
and A = Q'X the moments' loadings on the linear coefficients b, the moments are Q'e = Q'y − A b.
The best b is the least squares fit of C Q'y on C A.
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.distributions.distribution import Shocks
from blpmle.core.estimators.covariance import residual_derivatives
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import ALPHA, Array, Batch, Projection, of_samples
from blpmle.core.market.costs import cost_function
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.term import Contribution, Term

# A moment is redundant if the moments before it leave under this fraction of its variance.
REDUNDANT_VARIANCE = 1e-11

# Where α's derivative stands along an axis that holds a value and then its derivatives in θ.
BY_ALPHA = 1 + ALPHA


class MomentConditions(Term):
    """The quadratic form in the moments, with β and γ at their linear IV-GMM values.

    The first weights are those of two-stage least squares.

    Args:
        batch: the R samples.
        projection: the bases of their regressors.
        instruments: (Z_d, Z_s) for each sample. Each has full rank, and includes the regressors.
        money_units: the unit in which the first weights measure each sample's costs.

    Attributes:
        bases: Q for each equation, with shapes (R, N, ·).
        used: marks the moments that each sample has, with shape (R, M). Samples may have
            different numbers of instruments.
        loadings: A, for the moments that are linear in the shocks.
        root: C, with shape (R, M, M).
    """

    # How many moments that are not linear in the shocks come after the others.
    nonlinear_count = 0

    # Whether α is concentrated out with β and γ, while it stays at zero in θ.
    concentrates_alpha = False

    def __init__(
        self,
        batch: Batch,
        projection: Projection,
        instruments: Sequence[tuple[Array, Array]],
        money_units: Tensor,
    ) -> None:
        self.batch = batch
        self.projection = projection
        absorbed = [
            sample.absorbed(*pair) for sample, pair in zip(batch.samples, instruments, strict=True)
        ]
        self.bases = [
            batch.by_row([np.linalg.qr(pair[side])[0] for pair in absorbed]) for side in (0, 1)
        ]
        used = torch.cat([basis.abs().amax(1) > 0 for basis in self.bases], 1)
        self.used = pad(used, (0, self.nonlinear_count), value=True)
        self.loadings = torch.stack([self._loadings_of(sample) for sample in range(len(absorbed))])

        scale = torch.ones(self.used.shape, dtype=torch.float64)
        demand_count = self.bases[0].shape[2]
        scale[:, demand_count:] /= cost_function(batch.form).unit(money_units)[:, None]
        self._set_root(torch.diag_embed(scale))

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Concentrate out the linear parameters, and give N g' W g."""
        moments = self._outcome_moments(samples, implied)
        outcomes = implied.dependent[..., 0]
        if self.concentrates_alpha:
            steps = self._alpha_steps(samples, moments)
            moments = moments + moments[..., BY_ALPHA, None] * steps
            outcomes = outcomes + implied.dependent[..., BY_ALPHA] * steps[..., :1]
        coefficients = of_samples(self.to_coefficients, samples) @ moments[..., :1]
        fitted = of_samples(self.projection.joint_basis, samples) @ (
            coefficients * self.projection.equation_masks
        )
        residuals = self.projection.absorb(samples, (outcomes - fitted).mT)
        return sum_of_squares(of_samples(self.to_weighted_moments, samples) @ moments, residuals)

    def scores(self, objective: Objective, sample: int, point: Point) -> Array:
        """Give each row's part in the gradient 2 G' W Q'e, with shape (N, K)."""
        weighted_jacobian = self.weights(sample) @ self.jacobian(sample, point)
        by_row = np.hstack(self.by_row(sample, point.residuals))
        return 2 * by_row @ weighted_jacobian[:, : len(point.theta)]

    def weights(self, sample: int) -> Array:
        """Give a sample's weighting matrix W = C'C, with shape (M, M)."""
        return (self.root[sample].T @ self.root[sample]).numpy()

    def jacobian(self, sample: int, point: Point) -> Array:
        """Give G, the moments' derivatives in θ and the linear coefficients, with shape (M, P)."""
        slopes = residual_derivatives(self.projection, sample, point)
        sides = zip(self.bases, slopes, strict=True)
        return torch.cat([basis[sample].T @ own_slopes for basis, own_slopes in sides]).numpy()

    def by_row(self, sample: int, residuals: Tensor) -> list[Array]:
        """Give each row's contribution to each block of moments, at shocks with shape (2, N)."""
        row_count = self.batch.counts[sample]
        sides = zip(self.bases, residuals, strict=True)
        return [(basis[sample] * shocks[:, None])[:row_count].numpy() for basis, shocks in sides]

    @torch.inference_mode()
    def with_efficient_weights(self, residuals: Sequence[Tensor], weighting: Weighting) -> Self:
        """Give the same moments, weighted by the inverse of their covariance.

        Args:
            residuals: each sample's (ξ, u), with shape (2, N).
            weighting: how the covariance is estimated.

        Returns:
            The term. It is NaN at every θ for a sample whose covariance is singular.
        """
        roots = [self._efficient_root(r, shocks, weighting) for r, shocks in enumerate(residuals)]
        other = copy(self)
        other._set_root(torch.stack(roots))
        return other

    def concentrating_alpha(self) -> Self:
        """Give the same moments with α concentrated out. δ must be linear in α."""
        other = copy(self)
        other.concentrates_alpha = True
        return other

    def best_alpha_step(self, sample: int, implied: Implied) -> float:
        """Give the change in α that minimises the term, at one stacked point. δ must be linear."""
        samples = torch.tensor([sample])
        return float(self._alpha_steps(samples, self._outcome_moments(samples, implied))[0, 0, 0])

    def _loadings_of(self, sample: int) -> Tensor:
        sides = zip(self.bases, self.projection.bases, strict=True)
        blocks = [instruments[sample].T @ regressors[sample] for instruments, regressors in sides]
        return torch.block_diag(*blocks)

    def _set_root(self, root: Tensor) -> None:
        """Set C, and the matrices that turn Q'y into the best b and into C (Q'y − A b)."""
        self.root = root
        linear_root = root[..., : self.loadings.shape[1]]
        basis, triangle = torch.linalg.qr(linear_root @ self.loadings)
        projected = basis.mT @ linear_root
        self.to_coefficients = torch.linalg.solve_triangular(triangle, projected, upper=True)
        self.to_weighted_moments = linear_root - basis @ projected

    def _efficient_root(self, sample: int, residuals: Tensor, weighting: Weighting) -> Tensor:
        """Give the inverse Cholesky factor of the moments' covariance, or NaN if it is singular.

        Adding A D A' to the covariance, for any positive D, changes neither the criterion nor the
        linear parameters (Rao's unified least squares). It lets a moment that its own coefficient
        fits exactly, such as that of a dummy for one row, have no variance. With nonlinear moments
        the addition is not neutral, so it is made only if some row is fitted exactly.
        """
        covariance = torch.from_numpy(weighting.covariance(self.by_row(sample, residuals)))
        covariance += torch.diag((~self.used[sample]).to(torch.float64))
        if self.nonlinear_count == 0 or self.batch.samples[sample].exactly_fitted.any():
            widths = torch.tensor([basis.shape[2] for basis in self.bases])
            shock_sizes = residuals.square().mean(1).sqrt().repeat_interleave(widths)
            loadings = shock_sizes[:, None] * self.loadings[sample]
            loadings = pad(loadings, (0, 0, 0, self.nonlinear_count))
            covariance += loadings @ loadings.T

        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed or (factor.diagonal() ** 2 < REDUNDANT_VARIANCE * covariance.diagonal()).any():
            return torch.full_like(factor, torch.nan)
        identity = torch.eye(len(factor), dtype=torch.float64)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    def _outcome_moments(self, samples: Tensor, implied: Implied) -> Tensor:
        """Give Q'y and its derivatives in θ, with shape (S, M, 1 + K)."""
        sides = zip(self.bases, implied.dependent.unbind(2), strict=True)
        return torch.cat(
            [outcomes.mT @ of_samples(basis, samples) for basis, outcomes in sides], 2
        ).mT

    def _alpha_steps(self, samples: Tensor, moments: Tensor) -> Tensor:
        """Give the best change in α and its derivatives in θ, with shape (S, 1, 1 + K)."""
        weighted = of_samples(self.to_weighted_moments, samples) @ moments
        products = weighted[..., BY_ALPHA, None].mT @ weighted
        return -products / products[..., BY_ALPHA, None]


def sum_of_squares(weighted_moments: Tensor, residuals: Tensor) -> Contribution:
    """Give r'r, its gradient 2 R'r, and its Gauss-Newton curvature 2 R'R.

    Args:
        weighted_moments: r followed by its derivatives R, with shape (S, M, 1 + K).
        residuals: the shocks at which r was computed, with shape (S, 2, N).
    """
    products = (weighted_moments.mT @ weighted_moments).numpy()
    return Contribution(
        value=products[:, 0, 0],
        gradient=2 * products[:, 0, 1:],
        curvature=2 * products[:, 1:, 1:],
        shocks=list(map(Shocks, residuals)),
    )
