"""Random-coefficient logit demand and its first derivatives."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from blpmle.core.linalg import Factored, gram, times, with_diagonal
from blpmle.core.markets import Markets

# The mean utility of a padded product: its exponential is exactly zero.
ABSENT = -1e5


def tastes(markets: Markets, theta: Tensor) -> Tensor:
    """Each agent's coefficient on each characteristic, (B, K, I), for θ of shape (B, K)."""
    linear = theta[..., None] * markets.nodes
    if not markets.form.lognormal:
        return linear
    on_price, others = markets.on_price[1:, None], linear[:, 1:]
    price = linear[:, :1] * (others * on_price).sum(1, keepdim=True).exp()
    return torch.cat([price, others * (1 - on_price)], 1)


def taste_derivatives(markets: Markets, theta: Tensor) -> Tensor:
    """The derivative in θ_k of each agent's coefficient on x_k, (B, K, I)."""
    if not markets.form.lognormal:
        return markets.nodes
    price = tastes(markets, theta)[:, :1]
    others = markets.nodes[:, 1:] * torch.where(markets.on_price[1:, None] > 0, price, 1.0)
    return torch.cat([price / theta[:, :1, None], others], 1)


def utilities(markets: Markets, coefficients: Tensor, delta: Tensor) -> Tensor:
    """V = δ + μ, as (B, J + 1, I). The last row is the outside good's, and is zero."""
    terms = torch.cat([markets.characteristics, (delta + ABSENT * markets.padding)[..., None]], 2)
    return torch.bmm(pad(terms, (0, 0, 0, 1)), pad(coefficients, (0, 0, 0, 1), value=1.0))


class Demand:
    """Demand at θ, (B, K), and δ, (B, J). Each derived quantity is computed on first use."""

    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        self.markets, self.theta, self.delta = markets, theta, delta
        self.tastes = tastes(markets, theta)
        # softmax subtracts each agent's best utility, so that nothing overflows.
        choices = utilities(markets, self.tastes, delta).softmax(1)
        self.probabilities = choices[:, :-1]  # P, (B, J, I)
        self.outside = choices[:, -1]  # (B, I)

    @cached_property
    def shares(self) -> Tensor:
        """s = P w."""
        return times(self.probabilities, self.markets.weights)

    @cached_property
    def slopes(self) -> Tensor:
        """a_i = ∂V_i/∂p, as (B, I)."""
        return (self.tastes * self.markets.on_price[:, None]).sum(1)

    @cached_property
    def by_delta(self) -> Factored:
        """S_δ = ∂s/∂δ = diag(P w) − ⟨P, P⟩_w."""
        overlap = gram(self.probabilities, -self.markets.weights)
        matrix = with_diagonal(overlap, self.shares + self.markets.padding)
        return Factored(matrix, sign=1)

    @cached_property
    def own_slopes(self) -> Tensor:
        """P (w a): the part of ∂s_j/∂p_j that ignores substitution."""
        return times(self.probabilities, self.markets.weights * self.slopes)

    @cached_property
    def by_price(self) -> Tensor:
        """S_p = ∂s/∂p = diag(P (w a)) − ⟨P, P⟩_{w a}."""
        overlap = gram(self.probabilities, -self.markets.weights * self.slopes)
        return with_diagonal(overlap, self.own_slopes)

    def elasticities(self) -> Tensor:
        """(B, J, J), where entry (j, k) is d log s_j / d log p_k."""
        shares = self.shares + self.markets.padding
        return self.by_price * self.markets.prices[:, None] / shares[..., None]
