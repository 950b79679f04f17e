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
        owned = with_diagonal(self.markets.ownership * demand.by_price, -self.markets.padding)
        self.owned_slopes = Factored(owned, sign=-1 if self.markets.symmetric else 0)  # O ∘ S_p
        self.markups = -self.owned_slopes.solve(demand.shares)  # η = p − c

    @property
    def costs(self) -> Tensor:
        return self.markets.prices - self.markups

    @cached_property
    def earnings(self) -> Tensor:
        """M = O diag(η) P, as (B, J, I): what the owner of j expects to earn from agent i."""
        return self.markets.owned_sums(self.markups, self.demand.probabilities)

    @cached_property
    def recaptured(self) -> Tensor:
        """P ∘ M."""
        return self.demand.probabilities * self.earnings

    @cached_property
    def bend_weights(self) -> Tensor:
        """v = w a², the weights of the shares' second derivatives in prices."""
        return self.markets.weights * self.demand.slopes**2

    @cached_property
    def bend_overlap(self) -> Tensor:
        """G = ⟨P, P⟩_v."""
        return gram(self.demand.probabilities, self.bend_weights)

    @cached_property
    def paired_markups(self) -> Tensor:
        """η_j + O_jk η_k, so that its elementwise product with G is diag(η) G + (O ∘ G) diag(η)."""
        eta = self.markups
        return torch.addcmul(eta[..., None], self.markets.ownership, eta[:, None])

    @cached_property
    def conditions_by_price(self) -> Factored:
        """F_p = S_p + O ∘ S_p + Ξ, the derivative of the first-order conditions in prices, with

        Ξ = diag((P ∘ (η − M)) v) − diag(η) G − (O ∘ G) diag(η) + 2 ⟨P ∘ M, P⟩_v
        """
        p, v = self.demand.probabilities, self.bend_weights
        xi = with_diagonal(
            torch.bmm(self.recaptured * (2 * v[:, None]), p.mT)
            - self.bend_overlap * self.paired_markups,
            self.markups * times(p, v) - times(self.recaptured, v),
        )
        return Factored(self.demand.by_price + self.owned_slopes.matrix + xi)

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
