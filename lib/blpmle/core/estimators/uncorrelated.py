"""GMM with one more moment, E[ξ u] = 0, which identifies α alone (MacKay and Miller, 2025)."""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.estimators.covariance import residual_derivatives
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.terms.conditions import MomentConditions, sum_of_squares
from blpmle.core.layout import Array, Batch, of_samples
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.term import Contribution


class UncorrelatedConditions(MomentConditions):
    """The usual moments, followed by ξ'u / √N.

    The divisor gives the last moment the scale that orthonormal instruments give the others. As in
    PyBLP, β and γ are fitted to the moments that are linear in them.
    """

    nonlinear_count = 1

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Give N g' W g. Here β and γ do not minimise it, so their derivatives in θ count too."""
        outcome_moments = self._outcome_moments(samples, implied)
        coefficients = of_samples(self.to_coefficients, samples) @ outcome_moments
        linear_moments = outcome_moments - of_samples(self.loadings, samples) @ coefficients

        # The shocks and their derivatives have shape (S, 2, N, 1 + K).
        by_equation = coefficients[:, None] * self.projection.equation_masks.T[..., None]
        fitted = of_samples(self.projection.joint_basis, samples)[:, None] @ by_equation
        shocks = self.projection.absorb(samples, implied.dependent.transpose(1, 2) - fitted)

        # The product rule gives u'dξ + ξ'du for each derivative, and counts the value twice.
        other_shock = shocks[..., :1].flip(1)
        product = (other_shock * shocks).sum((1, 2))
        product[:, 0] /= 2
        product /= self.batch.counts[samples, None].double().sqrt()

        moments = torch.cat([linear_moments, product[:, None]], 1)
        return sum_of_squares(of_samples(self.root, samples) @ moments, shocks[..., 0])

    def jacobian(self, sample: int, point: Point) -> Array:
        """Give G, whose last row is (u'dξ + ξ'du) / √N."""
        slopes = residual_derivatives(self.projection, sample, point)
        slopes = self.projection.absorb(torch.tensor([sample]), slopes[None])[0]
        other_shock = point.residuals.flip(0)[..., None]
        product = (other_shock * slopes).sum((0, 1)) / float(self.batch.counts[sample]) ** 0.5
        return np.vstack([super().jacobian(sample, point), product.numpy()])

    def by_row(self, sample: int, residuals: Tensor) -> list[Array]:
        """Give each row's contribution to the usual moments, and then its ξ u / √N."""
        row_count = int(self.batch.counts[sample])
        product = residuals.prod(0)[:row_count, None].numpy() / row_count**0.5
        return [*super().by_row(sample, residuals), product]


class Uncorrelated(Moments):
    """The GMM criterion with the moment E[ξ u] = 0."""

    conditions_class = UncorrelatedConditions

    @staticmethod
    def money_units(batch: Batch) -> Tensor:
        """Give each sample's median price, so that the estimate is the same in any currency."""
        medians = [sample.median_price or 1.0 for sample in batch.samples]
        return torch.tensor(medians, dtype=torch.float64)
