"""The likelihood of shares and prices. When the shocks e = (ξ, u) have the density f, it is

    ℓ = log f(e) − Σ_t log |J_t| − Σ_j log c_j,

where the last sum is present only under log costs. The search minimises −ℓ.
"""

import torch
from torch import Tensor

from blpmle.core.als import alternate, minimising_step
from blpmle.core.distributions.distribution import Distribution
from blpmle.core.estimators.terms import auxiliary_terms
from blpmle.core.estimators.terms.density import ShockDensity, VariantDensity
from blpmle.core.estimators.terms.jacobian import CostJacobian, LogJacobian
from blpmle.core.layout import Array, Batch
from blpmle.core.layout.form import MARKUP_SCALE
from blpmle.core.market.costs import cost_function
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.term import Term

# A cost under this fraction of its price marks a pole. No density of log c has a maximum so far
# out in its tail.
POLE_COST_RATIO = 1e-5


class Likelihood(Objective):
    """−ℓ(θ), with β, γ and the parameters of the shocks' distribution at their best values.

    A variant is a subclass that overrides `residuals`, `log_cost_term` or `floors_costs`, and sets
    its own `name`. The correct likelihood has no floor on costs: under log costs, a point with a
    cost at or under zero is infeasible.

    Args:
        batch: the samples.

    Attributes:
        distribution: that of the shocks. It is independent normal unless it is replaced.
    """

    name = "mle"
    jacobian = True
    chi_square_weight = 0.5
    is_log_density = True

    # Whether, under log costs, the likelihood has the term −Σ log c.
    log_cost_term = True

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.distribution = Distribution(self.projection)
        terms: list[Term] = [VariantDensity() if self.has_own_residuals else ShockDensity()]
        terms.append(LogJacobian())
        if self._has_log_cost_term:
            terms.append(CostJacobian())
        self.terms = (*terms, *auxiliary_terms(batch))

    def residuals(self, outcomes: Tensor, bases: tuple[Tensor, Tensor]) -> Tensor:
        """Give the shocks that minimise |Σ|. A variant overrides this with its own step.

        The gradient of a variant is found by automatic differentiation through this method.

        Args:
            outcomes: δ and the cost or its log, with shape (S, 2, N).
            bases: orthonormal bases of the demand and cost regressors, with shapes (S, N, ·).

        Returns:
            ξ and u, with shape (S, 2, N).
        """
        # By the envelope theorem, the fitted values need no derivative.
        with torch.no_grad():
            fitted = outcomes - alternate(outcomes, bases, minimising_step)
        return outcomes - fitted

    @property
    def has_own_residuals(self) -> bool:
        """Whether this is a variant that overrides `residuals`."""
        return type(self).residuals is not Likelihood.residuals

    @property
    def _has_log_cost_term(self) -> bool:
        return self.log_cost_term and not cost_function(self.batch.form).is_linear

    def is_at_pole(self, point: Point) -> bool:
        """Say whether a cost is so near zero that −log c outweighs the fall in the density.

        That needs heavy tails, or a free λ. With a free λ, prices are a shifted lognormal variable,
        whose likelihood is unbounded as the shift nears the lowest price (Hill, 1963).
        """
        has_pole = self.log_cost_term and cost_function(self.batch.form).has_pole_at_zero
        if not has_pole or not point.feasible:
            return False
        has_free_scale = (self.batch.form.mask(MARKUP_SCALE) & ~self.limits.fixed).any()
        if len(point.shocks.parameters) == 0 and not has_free_scale:
            return False
        cost_ratios = point.implied.costs.numpy() / self.batch.samples[0].prices
        return bool(cost_ratios.min() < POLE_COST_RATIO)

    def log_densities(self, sample: int, point: Point) -> Array:
        """Give each row's contribution to ℓ, with shape (N,).

        A term that belongs to a market, or to no rows at all, is split evenly.
        """
        first, *others = (term.values_by_row(self, sample, point) for term in self.terms)
        return -sum(others, start=first)
