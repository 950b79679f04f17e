"""The likelihood of shares and prices, when (ξ, u) is normal and independent across products.

    ℓ = −N log 2π − (N/2) log |Σ| − ½ Σ_j e_j' Σ⁻¹ e_j − Σ_t log |J_t| − [log costs] Σ_j log c_j

where e = (ξ, u). At Σ = e'e / N the quadratic form is N. The search minimises −ℓ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from blpmle.core.als import alternate, minimising_step
from blpmle.core.objective import Objective, Point
from blpmle.core.terms import Terms


@dataclass(frozen=True)
class Parts:
    """The concentrated log-likelihood as a sum."""

    constant: float  # −N (log 2π + 1)
    covariance: float  # −(N/2) log |Σ|
    jacobian: float  # −Σ_t log |J_t|
    log_costs: float  # −Σ log c, or zero


class Likelihood(Objective):
    """−ℓ(θ), with β, γ and Σ at their best values.

    A variant overrides `residuals`, `log_cost_term` or `floors_costs`. The correct likelihood has
    no floor: a point with a cost at or under zero is infeasible under log costs.
    """

    name = "mle"
    jacobian = True
    log_cost_term = True  # whether the density of log c is turned into a density of c

    def residuals(self, outcomes: Tensor, bases: tuple[Tensor, Tensor]) -> Tensor:
        """ξ and u. By the envelope theorem the fitted values need no derivative."""
        with torch.no_grad():
            fitted = outcomes - alternate(outcomes, bases, minimising_step)
        return outcomes - fitted

    @property
    def cost_weight(self) -> float:
        """The coefficient of Σ g(c) in −ℓ."""
        return float(self.log_cost_term and self.panel.form.log_costs)

    def assess(self, samples: Tensor, terms: Terms) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        counts = self.panel.counts[samples].to(torch.float64)
        bases = self.panel.bases[0][samples], self.panel.bases[1][samples]
        with torch.enable_grad():
            outcomes = terms.outcomes.clone().requires_grad_()
            residuals = self.residuals(outcomes, bases)
            sigma = residuals @ residuals.mT / counts[:, None, None]
            log_costs = self.cost_weight * outcomes[:, 1].sum(1)
            value = counts / 2 * _determinant(sigma).log() + log_costs
            (by_outcomes,) = torch.autograd.grad(value.sum(), outcomes)
        residuals, sigma = residuals.detach(), sigma.detach()
        gradient = (by_outcomes.flatten(1)[:, None] @ terms.derivatives.flatten(1, 2))[:, 0]
        return (
            counts * (math.log(2 * math.pi) + 1) + value.detach() + terms.log_jacobians.sum(1),
            gradient + terms.d_log_jacobians.sum(1),
            _information(terms.derivatives, residuals, sigma, bases),
            residuals,
        )

    def parts(self, sample: int, point: Point) -> Parts:
        count = int(self.panel.counts[sample])
        return Parts(
            constant=-count * (math.log(2 * math.pi) + 1),
            covariance=-count / 2 * float(_determinant(self.sigma(sample, point)).log()),
            jacobian=-float(point.terms.log_jacobians.sum()),
            log_costs=-self.cost_weight * float(point.terms.outcomes[1].sum()),
        )

    def sigma(self, sample: int, point: Point) -> Tensor:
        """The covariance of (ξ, u) at a point."""
        return point.residuals @ point.residuals.T / self.panel.counts[sample]

    def unconcentrated(self, sample: int, point: Point, linear: Tensor, sigma: Tensor) -> float:
        """ℓ(θ, β, γ, Σ), at the θ of a point, with `linear` = (β, γ)."""
        x, w = (matrix[sample] for matrix in self.panel.regressors)
        beta, gamma = linear.split([x.shape[1], w.shape[1]])
        errors = point.terms.outcomes - torch.stack([x @ beta, w @ gamma])
        count, parts = int(self.panel.counts[sample]), self.parts(sample, point)
        quadratic = (errors * torch.linalg.solve(sigma, errors)).sum()
        normal = -count * (math.log(2 * math.pi) + _determinant(sigma).log() / 2) - quadratic / 2
        return float(normal) + parts.jacobian + parts.log_costs


def _determinant(sigma: Tensor) -> Tensor:
    return sigma[..., 0, 0] * sigma[..., 1, 1] - sigma[..., 0, 1] * sigma[..., 1, 0]


def _information(
    derivatives: Tensor, residuals: Tensor, sigma: Tensor, bases: tuple[Tensor, Tensor]
) -> Tensor:
    """An approximation to the Hessian of −ℓ from first derivatives, (S, K, K).

    It is the generalised least squares curvature of the residuals' derivatives, after the
    regressors and the residuals themselves are partialled out. In a linear system that is the
    information matrix: the Jacobian cancels the part of the derivatives that is endogenous.
    """
    size = derivatives.shape[3]
    errors = (residuals / residuals.norm(dim=2, keepdim=True)).mT
    columns = [torch.cat([derivatives[:, m], bases[m], errors], 2) for m in (0, 1)]
    equation = torch.cat([torch.full((block.shape[2],), m) for m, block in enumerate(columns)])
    joined = torch.cat(columns, 2)
    precision = torch.linalg.inv_ex(sigma).inverse
    cross = joined.mT @ joined * precision[:, equation][:, :, equation]
    # θ enters both equations, so its two sets of columns are added together.
    second = slice(columns[0].shape[2], columns[0].shape[2] + size)
    cross[:, :size] += cross[:, second]
    cross[:, :, :size] += cross[:, :, second]
    rest = [k for k in range(size, cross.shape[1]) if not second.start <= k < second.stop]
    mixed = cross[:, rest, :size]
    explained = torch.linalg.solve_ex(cross[:, rest][:, :, rest], mixed).result
    return cross[:, :size, :size] - mixed.mT @ explained
