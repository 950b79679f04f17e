"""GMM with one more moment, E[ξ u] = 0, which identifies α alone (MacKay and Miller, 2025)."""

import torch
from torch import Tensor

from blpmle.core.distributions.law import Shocks
from blpmle.core.estimators.information import residual_derivatives
from blpmle.core.estimators.moments import Moments
from blpmle.core.layout import Array, Batch, pick
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Assessment, Point


class Uncorrelated(Moments):
    """As in PyBLP, β and γ are fitted to the moments that are linear in them."""

    products = 1

    @staticmethod
    def money_units(batch: Batch) -> Tensor:
        """Each sample's median price, so that the estimate is the same in any currency."""
        medians = [sample.median_price or 1.0 for sample in batch.samples]
        return torch.tensor(medians, dtype=torch.float64)

    def assess(self, samples: Tensor, terms: Terms) -> Assessment:
        moments = self._moments(samples, terms)
        coefficients = pick(self.to_coefficients, samples) @ moments
        by_side = coefficients[:, None] * self.projection.sides.T[..., None]
        fitted = pick(self.projection.joined, samples)[:, None] @ by_side
        errors = self.projection.absorb(samples, terms.values.transpose(1, 2) - fitted)
        product = (errors[..., :1].flip(1) * errors).sum((1, 2))
        product[:, 0] /= 2
        product /= self.batch.counts[samples, None].double().sqrt()
        linear = moments - pick(self.loadings, samples) @ coefficients
        misfit = pick(self.root, samples) @ torch.cat([linear, product[:, None]], 1)
        cross, shocks = (misfit.mT @ misfit).numpy(), list(map(Shocks, errors[..., 0]))
        return cross[:, 0, 0], 2 * cross[:, 0, 1:], 2 * cross[:, 1:, 1:], shocks

    def _jacobian(self, sample: int, point: Point) -> Tensor:
        slopes = residual_derivatives(self.projection, sample, point)
        slopes = self.projection.absorb(torch.tensor([sample]), slopes[None])[0]
        product = (point.residuals.flip(0)[..., None] * slopes).sum((0, 1))
        root = float(self.batch.counts[sample]) ** 0.5
        return torch.cat([super()._jacobian(sample, point), product[None] / root])

    def _by_row(self, sample: int, residuals: Tensor) -> list[Array]:
        count = int(self.batch.counts[sample])
        product = residuals.prod(0)[:count, None].numpy() / count**0.5
        return [*super()._by_row(sample, residuals), product]
