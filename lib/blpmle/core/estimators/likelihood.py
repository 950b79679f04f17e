"""The likelihood of shares and prices, when the shocks e = (ξ, u) have a density f:

    ℓ = log f(e) − Σ_t log |J_t| − [log costs] Σ_j log c_j

The search minimises −ℓ.
"""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.als import alternate, minimising_step
from blpmle.core.distributions.law import Law
from blpmle.core.layout import Array, Batch
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Assessment, Objective, Point

AT_POLE = 1e-5  # a cost over its price. No density of log c has a maximum so far out


class Likelihood(Objective):
    """−ℓ(θ), with β, γ and the law's parameters at their best values.

    A variant overrides `residuals`, `log_cost_term` or `floors_costs`. The correct likelihood has
    no floor: a point with a cost at or under zero is infeasible under log costs.
    """

    name = "mle"
    jacobian = True
    log_cost_term = True  # whether the density of log c is turned into a density of c

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.law = Law(self.projection)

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
    def cost_weight(self) -> Tensor:
        """(N,) or one for all: the coefficient of g(c) in −ℓ."""
        return torch.from_numpy(self.law.counts_u * float(self._has_cost_term))

    @property
    def _has_cost_term(self) -> bool:
        return self.log_cost_term and self.batch.form.log_costs

    def is_at_pole(self, point: Point) -> bool:
        """Whether a cost is so near zero that −log c outweighs a heavy-tailed density of log c."""
        if not self._has_cost_term or not point.feasible or not len(point.shocks.parameters):
            return False
        return bool((point.terms.costs.numpy() / self.batch.samples[0].prices).min() < AT_POLE)

    def assess(self, samples: Tensor, terms: Terms) -> Assessment:
        if self.has_own_residuals:
            residuals, by_theta = self._through_residuals(samples, terms)
            solved = self.law.given(samples, residuals)
        else:
            solved, by_theta = self.law.solve(samples, terms.outcomes, terms.rough), None
        value, gradient, curvature = solved.assess(terms.values[..., 1:])
        rest = terms.jacobians.sum(1)
        if self._has_cost_term:
            rest += (terms.cost_index * self.cost_weight[:, None]).sum(1)
        gradient = gradient if by_theta is None else by_theta
        return value + rest.numpy()[:, 0], gradient + rest.numpy()[:, 1:], curvature, solved.shocks

    def survey_criterion(self, terms: Terms) -> Array:
        """Less the normal log density of the survey's means."""
        cross = super().survey_criterion(terms) / 2
        cross[..., 0, 0] += np.log(np.sqrt(2 * np.pi) / np.diag(self.whitener)).sum()
        return cross

    @torch.inference_mode(False)
    def _through_residuals(self, samples: Tensor, terms: Terms) -> tuple[Tensor, Array]:
        """A variant's residuals, and the gradient of (N/2) log |Σ| in θ."""
        demand, cost = (basis[samples] for basis in self.projection.bases)
        outcomes = terms.outcomes.contiguous().requires_grad_()
        residuals = self.residuals(outcomes, (demand, cost))
        squares = residuals @ residuals.mT
        determinant = squares[:, 0, 0] * squares[:, 1, 1] - squares[:, 0, 1] ** 2
        value = self.batch.counts[samples].double() / 2 * determinant.log()
        (by_outcomes,) = torch.autograd.grad(value.sum(), outcomes)
        gradient = by_outcomes.mT.flatten(1)[:, None] @ terms.values[..., 1:].flatten(1, 2)
        return residuals.detach(), gradient[:, 0].numpy()

    def log_densities(self, sample: int, point: Point) -> Array:
        """(N,) each row's part in ℓ, with even shares of its market's Jacobian and any survey."""
        market, terms = self.batch.samples[sample].market, point.terms
        jacobians = terms.log_jacobians.numpy()[market] / np.bincount(market)[market]
        rest = jacobians + (self.cost_weight * terms.cost_index[: len(market), 0]).numpy()
        return point.shocks.log_densities() - rest - self.survey_criterion(terms)[0, 0] / len(rest)
