"""Bertrand-Nash pricing: markups, pass-through, and the Jacobian of the likelihood."""

from functools import cached_property

import torch
from torch import Tensor

from blpmle.core.demand import Demand
from blpmle.core.linalg import Factored, gram, times, with_diagonal


class Supply:
    """The first-order conditions s + (O ∘ S_p)(p − c) = 0, at a given demand."""

    def __init__(self, demand: Demand) -> None:
        self.demand, self.markets = demand, demand.markets
        owned = self.markets.ownership * demand.by_price
        self.owned_slopes = Factored(with_diagonal(owned, self.markets.padding))  # O ∘ S_p
        self.markups = -self.owned_slopes.solve(demand.shares)  # η = p − c

    @property
    def costs(self) -> Tensor:
        return self.markets.prices - self.markups

    @cached_property
    def recaptured(self) -> Tensor:
        """P ∘ M, as (B, J, I). M = O diag(η) P is what j's owner expects to earn from agent i."""
        markets, probabilities = self.markets, self.demand.probabilities
        by_firm = torch.bmm((markets.firms * self.markups[..., None]).mT, probabilities)
        return probabilities * torch.bmm(markets.stakes, by_firm)

    @cached_property
    def conditions_by_price(self) -> Factored:
        """F_p = S_p + O ∘ S_p + Ξ, the derivative of the first-order conditions in prices.

        With v = w a² and G = ⟨P, P⟩_v,

            Ξ = diag((P ∘ (η − M)) v) − diag(η) G − (O ∘ G) diag(η) + 2 ⟨P ∘ M, P⟩_v
        """
        demand, eta = self.demand, self.markups
        p, v = demand.probabilities, self.markets.weights * demand.slopes**2
        g = gram(p, v)
        xi = (
            torch.bmm(self.recaptured * (2 * v[:, None]), p.mT)
            - g * torch.addcmul(eta[..., None], self.markets.ownership, eta[:, None])
        )
        xi = with_diagonal(xi, eta * times(p, v) - times(self.recaptured, v))
        return Factored(demand.by_price + self.owned_slopes.matrix + xi)

    def passthrough(self) -> Tensor:
        """dp/dc = F_p⁻¹ (O ∘ S_p), as (B, J, J)."""
        return self.conditions_by_price.solve(self.owned_slopes.matrix)

    def log_jacobian(self) -> Tensor:
        """log |d(s, p) / d(δ, c)| = log |S_δ| + log |dp/dc|, as (B,)."""
        return (
            self.demand.by_delta.log_determinant()
            + self.owned_slopes.log_determinant()
            - self.conditions_by_price.log_determinant()
        )
