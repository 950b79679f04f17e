"""The likelihood's first term, −log f(ξ, u), at the most likely β, γ and distribution."""

from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from blpmle.core.estimators.covariance import residual_derivatives
from blpmle.core.layout import Array
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.term import Contribution, Term

if TYPE_CHECKING:
    from blpmle.core.estimators.likelihood import Likelihood


class ShockDensity(Term):
    """The negative log density of the shocks, under the distribution that its likelihood holds.

    For independent normal shocks it is N (log 2π + 1) + (N / 2) log |Σ|, where Σ = e'e / N. By the
    envelope theorem its gradient holds β, γ and Σ fixed. Its curvature approximates the Hessian of
    the whole likelihood, so the Jacobian adds none.
    """

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Concentrate out the linear parameters and the distribution's, and give −log f."""
        distribution = cast("Likelihood", objective).distribution
        solved = distribution.solve(samples, implied.outcomes, implied.approximate)
        value, gradient, curvature = solved.assess(implied.dependent[..., 1:])
        return Contribution(value, gradient, curvature, solved.shocks)

    def values_by_row(self, objective: Objective, sample: int, point: Point) -> Array:
        """Give each row's −log f, with shape (N,)."""
        return -point.shocks.log_densities()

    def scores(self, objective: Objective, sample: int, point: Point) -> Array:
        """Give each row's derivative of −log f in θ, with shape (N, K)."""
        slopes = residual_derivatives(objective.projection, sample, point)
        row_count = len(objective.batch.samples[sample].market)
        return point.shocks.derivatives(slopes).scores[:row_count, : len(point.theta)].numpy()


class VariantDensity(ShockDensity):
    """The normal density at the shocks that a variant's `Likelihood.residuals` gives.

    Those shocks need not minimise |Σ|, so the envelope theorem fails. The gradient comes from
    automatic differentiation through `residuals`.
    """

    def assess(
        self, objective: Objective, samples: Tensor, theta: Array, implied: Implied
    ) -> Contribution:
        """Give −log f at the variant's shocks."""
        likelihood = cast("Likelihood", objective)
        residuals, gradient = _residuals_and_gradient(likelihood, samples, implied)
        solved = likelihood.distribution.given(samples, residuals)
        value, _, curvature = solved.assess(implied.dependent[..., 1:])
        return Contribution(value, gradient, curvature, solved.shocks)


@torch.inference_mode(False)
def _residuals_and_gradient(
    likelihood: "Likelihood", samples: Tensor, implied: Implied
) -> tuple[Tensor, Array]:
    """Give a variant's shocks, (S, 2, N), and the gradient of (N / 2) log |Σ| in θ, (S, K)."""
    demand_basis, cost_basis = likelihood.projection.bases
    outcomes = implied.outcomes.contiguous().requires_grad_()
    residuals = likelihood.residuals(outcomes, (demand_basis[samples], cost_basis[samples]))
    squares = residuals @ residuals.mT
    determinant = squares[:, 0, 0] * squares[:, 1, 1] - squares[:, 0, 1] ** 2
    value = likelihood.batch.counts[samples].double() / 2 * determinant.log()
    (by_outcomes,) = torch.autograd.grad(value.sum(), outcomes)
    gradient = by_outcomes.mT.flatten(1)[:, None] @ implied.dependent[..., 1:].flatten(1, 2)
    return residuals.detach(), gradient[:, 0].numpy()
