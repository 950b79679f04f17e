"""The likelihood of shares and prices, when the shocks e = (ξ, u) have a density f:

    ℓ = log f(e) − Σ_t log |J_t| − [log costs] Σ_j log c_j

The search minimises −ℓ.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.estimators.als import alternate, minimising_step
from blpmle.core.estimators.projection import Projection
from blpmle.core.estimators.shocks import Law, Normal
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Objective, Point


@dataclass(frozen=True)
class Parts:
    """The concentrated log-likelihood as a sum."""

    constant: float  # −N (log 2π + 1)
    covariance: float  # the rest of the shocks' log density: −(N/2) log |Σ| if they are normal
    jacobian: float  # −Σ_t log |J_t|
    log_costs: float  # −Σ log c, or zero


class Likelihood(Objective):
    """−ℓ(θ), with β, γ and the law's parameters at their best values.

    A variant overrides `residuals`, `log_cost_term` or `floors_costs`. The correct likelihood has
    no floor: a point with a cost at or under zero is infeasible under log costs.
    """

    name = "mle"
    jacobian = True
    log_cost_term = True  # whether the density of log c is turned into a density of c

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.projection = Projection(panel)
        self.law: Law = Normal(panel, self.projection)

    def residuals(self, outcomes: Tensor, bases: tuple[Tensor, Tensor]) -> Tensor:
        """ξ and u under the normal law, for a variant to change. It is differentiated through.

        By the envelope theorem, these fitted values need no derivative.
        """
        with torch.no_grad():
            fitted = outcomes - alternate(outcomes, bases, minimising_step)
        return outcomes - fitted

    @property
    def has_own_residuals(self) -> bool:
        return type(self).residuals is not Likelihood.residuals

    @property
    def cost_weight(self) -> float:
        """The coefficient of Σ g(c) in −ℓ."""
        return float(self.log_cost_term and self.panel.form.log_costs)

    def assess(self, samples: Tensor, terms: Terms) -> tuple[Array, Array, Array, Tensor]:
        if self.has_own_residuals:
            residuals, by_theta = self._through_residuals(samples, terms)
        else:
            residuals, by_theta = self.law.residuals(samples, terms.outcomes, terms.rough), None
        value, gradient, curvature = self.law.assess(samples, residuals, terms.values[..., 1:])
        rest = terms.jacobians.sum(1)
        if self.cost_weight:
            rest += terms.values[:, :, 1].sum(1)
        gradient = gradient if by_theta is None else by_theta
        return value + rest.numpy()[:, 0], gradient + rest.numpy()[:, 1:], curvature, residuals

    @torch.enable_grad()
    def _through_residuals(self, samples: Tensor, terms: Terms) -> tuple[Tensor, Array]:
        """A variant's residuals, and the gradient of (N/2) log |Σ| in θ."""
        demand, cost = (basis[samples] for basis in self.projection.bases)
        outcomes = terms.outcomes.contiguous().requires_grad_()
        residuals = self.residuals(outcomes, (demand, cost))
        squares = residuals @ residuals.mT
        determinant = squares[:, 0, 0] * squares[:, 1, 1] - squares[:, 0, 1] ** 2
        value = self.panel.counts[samples].double() / 2 * determinant.log()
        (by_outcomes,) = torch.autograd.grad(value.sum(), outcomes)
        gradient = by_outcomes.mT.flatten(1)[:, None] @ terms.values[..., 1:].flatten(1, 2)
        return residuals.detach(), gradient[:, 0].numpy()

    def log_densities(self, sample: int, point: Point) -> Array:
        """(N,) each row's part in ℓ. A market's rows share its Jacobian equally."""
        market, terms = self.panel.samples[sample].market, point.terms
        jacobians = terms.log_jacobians.numpy()[market] / np.bincount(market)[market]
        rest = jacobians + self.cost_weight * terms.outcomes[1, : len(market)].numpy()
        return self.law.log_densities(point.residuals[:, : len(market)]) - rest

    def parts(self, sample: int, point: Point) -> Parts:
        constant = -int(self.panel.counts[sample]) * float(np.log(2 * np.pi) + 1)
        jacobian = -float(point.terms.log_jacobians.sum())
        log_costs = -self.cost_weight * float(point.terms.outcomes[1].sum())
        return Parts(constant, -point.value - constant - jacobian - log_costs, jacobian, log_costs)
