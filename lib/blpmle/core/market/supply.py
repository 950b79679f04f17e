"""Supply on the plain route: markups, pass-through and the likelihood's Jacobian."""

from functools import cached_property

import torch
from torch import Tensor

from blpmle.core.linalg import log_determinant, solve
from blpmle.core.market.autodiff import jacobian
from blpmle.core.market.costs import cost_function
from blpmle.core.market.demand import Demand
from blpmle.core.market.pricing import pricing_rule


class Supply:
    """The firms' first-order conditions F(δ, c, p) = 0, and their derivatives, at a given demand.

    Args:
        demand: demand at the prices in question.
        costs: the marginal costs at those prices, with shape (B, J). By default they are the costs
            at which those prices satisfy the untaxed conditions.
        retained: the fraction of each price that the seller retains after tax, with shape (B, J).
            By default there is no tax.
    """

    def __init__(
        self, demand: Demand, costs: Tensor | None = None, retained: Tensor | None = None
    ) -> None:
        self.demand = demand
        self.markets = demand.markets
        self.pricing_rule = pricing_rule(self.markets.form)
        self.cost_function = cost_function(self.markets.form)
        self.owners = self.pricing_rule.ownership(self.markets, demand.theta)
        self.retained = retained
        self._given_costs = costs

    @property
    def ownership(self) -> Tensor:
        """O, with any conduct, as (B, J, J)."""
        return self.owners.matrix

    @cached_property
    def owned_slopes(self) -> Tensor:
        """A = O ∘ Q_p' = −∂F/∂c, as (B, J, J). Padding has a diagonal of minus ones."""
        slopes = self.demand.sales_by_price.mT
        return self.ownership * slopes - torch.diag_embed(self.markets.padding)

    @cached_property
    def markups(self) -> Tensor:
        """The markups p − c that satisfy the untaxed conditions, with shape (B, J)."""
        return self.pricing_rule.markups(self.demand, self.owned_slopes)

    @cached_property
    def costs(self) -> Tensor:
        """The marginal costs c, with shape (B, J). Unless given, they follow from `markups`."""
        if self._given_costs is not None:
            return self._given_costs
        return self.demand.prices - self.markups

    @cached_property
    def conditions_by_price(self) -> Tensor:
        """F_p = ∂F/∂p, as (B, J, J). Padding has a diagonal of minus ones."""
        demand = self.demand
        base_costs = self._base_costs()
        derivatives = jacobian(
            lambda prices: self._conditions(demand.at(prices=prices), base_costs), demand.prices
        )
        return derivatives - torch.diag_embed(self.markets.padding)

    @cached_property
    def conditions_by_delta(self) -> Tensor:
        """F_δ = ∂F/∂δ, as (B, J, J)."""
        demand = self.demand
        base_costs = self._base_costs()
        return jacobian(
            lambda delta: self._conditions(demand.at(delta=delta), base_costs), demand.delta
        )

    def passthrough(self) -> Tensor:
        """Compute dp/dc = F_p⁻¹ A, with shape (B, J, J)."""
        return solve(self.conditions_by_price, self.owned_slopes)

    def log_jacobian(self) -> Tensor:
        """Compute log |J|, where J = d(s, p) / d(δ, c), with shape (B,).

        One block row operation makes J triangular, so |J| = |S_δ| |dp/dc| = |S_δ| |A| / |F_p|.
        """
        return (
            log_determinant(self.demand.by_delta)
            + log_determinant(self.owned_slopes)
            - log_determinant(self.conditions_by_price)
        )

    def is_concave(self, is_free: Tensor | None = None) -> Tensor:
        """Check the second-order conditions. A firm's Hessian is its own block of F_p.

        Args:
            is_free: one for each price that its firm sets, and zero for the rest, with shape
                (B, J). By default the firms set all prices.

        Returns:
            Whether every firm's Hessian is negative definite, with shape (B,).
        """
        is_free = self.markets.real if is_free is None else is_free
        firms = self.markets.firms * is_free[..., None]
        hessian = (firms @ firms.mT) * self.conditions_by_price - torch.diag_embed(1 - is_free)
        _, failed = torch.linalg.cholesky_ex(-(hessian + hessian.mT))
        return (failed == 0) & hessian.sum((1, 2)).isfinite()

    def _base_costs(self) -> Tensor:
        demand = self.demand
        return self.cost_function.base(self.markets, demand.theta, demand.shares, self.costs)

    def _conditions(self, demand: Demand, base_costs: Tensor) -> Tensor:
        """Evaluate F at another demand, where marginal costs follow any change in output."""
        costs = self.cost_function.marginal(self.markets, demand.theta, demand.shares, base_costs)
        retained = 1.0 if self.retained is None else self.retained
        return self.pricing_rule.conditions(demand, retained * demand.prices - costs, retained)
