"""Bertrand-Nash pricing: markups, pass-through, and the Jacobian of the likelihood."""

from functools import cached_property

import torch
from torch import Tensor

from blpmle.core.layout import OUTPUT, Markets
from blpmle.core.linalg import log_determinant, solve
from blpmle.core.market.demand import Demand
from blpmle.core.market.output import cost_slopes


class Supply:
    """The first-order conditions s + (O ∘ S_p)(p − c) = 0, at a given demand of any system."""

    def __init__(self, demand: Demand) -> None:
        self.demand, self.markets = demand, demand.markets
        self.ownership = self.markets.ownership
        self.padding = torch.diag_embed(self.markets.padding)
        self.owned_slopes = self.markets.ownership * demand.by_price - self.padding  # O ∘ S_p
        self.markups = -solve(self.owned_slopes, demand.shares[..., None])[..., 0]  # η = p − c

    @property
    def costs(self) -> Tensor:
        return self.markets.prices - self.markups

    @cached_property
    def conditions_by_price(self) -> Tensor:
        """F_p = S_p + O ∘ S_p + Ξ, the derivative of the first-order conditions in prices."""
        xi = self.demand.bend(self.markups, self.markets.weights * self.demand.slopes**2)
        total = self.demand.by_price + self.owned_slopes + xi
        return self.with_output(total, self.demand.by_price)

    def with_output(self, conditions: Tensor, shares: Tensor) -> Tensor:
        """A derivative of the conditions at given costs, once those follow that of the shares."""
        if OUTPUT not in self.markets.form.places:
            return conditions
        slopes = cost_slopes(self.markets, self.demand.theta, self.demand.shares, self.costs)
        return conditions - self.owned_slopes * slopes[:, None] @ shares

    def passthrough(self) -> Tensor:
        """dp/dc = F_p⁻¹ (O ∘ S_p), as (B, J, J)."""
        return solve(self.conditions_by_price, self.owned_slopes)

    def log_jacobian(self) -> Tensor:
        """log |d(s, p) / d(δ, c)| = log |S_δ| + log |dp/dc|, as (B,)."""
        matrices = self.demand.by_delta, self.owned_slopes, self.conditions_by_price
        by_delta, owned, conditions = map(log_determinant, matrices)
        return by_delta + owned - conditions

    def is_concave(self) -> Tensor:
        """Whether the blocks of F_p that belong to one firm, its profit's Hessian, are negative."""
        return are_concave(self.markets, self.conditions_by_price, self.markets.real)


def are_concave(markets: Markets, conditions_by_price: Tensor, free: Tensor) -> Tensor:
    """Whether each firm's profit is concave in its prices. free: (B, J) one for those it sets."""
    firms = markets.firms * free[..., None]
    hessian = firms @ firms.mT * conditions_by_price - torch.diag_embed(1 - free)
    failed = torch.linalg.cholesky_ex(-(hessian + hessian.mT)).info
    return (failed == 0) & hessian.sum((1, 2)).isfinite()
