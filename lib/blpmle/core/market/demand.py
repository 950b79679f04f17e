"""The seam for demand systems. A system gives its choice probabilities; the rest follows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.func import jacrev, vjp, vmap

from blpmle.core.layout import ALPHA, Markets
from blpmle.core.linalg import times

# The utility of a padded product: its exponential is exactly zero.
ABSENT = -1e5
# Odds are kept within this log range, where their squares neither overflow nor become
# subnormal, which is very slow.
RANGE = {torch.float64: 150.0, torch.float32: 30.0}


def tastes(markets: Markets, theta: Tensor) -> Tensor:
    """Each agent's coefficient on each characteristic, (B, C, I), for θ of shape (B, K)."""
    linear = theta[:, markets.form.tastes, None] * markets.nodes
    if not markets.form.lognormal:
        return linear
    shifters, result = _shifters(markets), linear * (1 - markets.on_price[:, None])
    result[:, ALPHA] = linear[:, ALPHA] * (linear * shifters).sum(1).exp()
    return result


def taste_derivatives(markets: Markets, theta: Tensor) -> Tensor:
    """The derivative in θ_c of each agent's coefficient on x_c, (B, C, I)."""
    if not markets.form.lognormal:
        return markets.nodes
    price = tastes(markets, theta)[:, ALPHA, None]
    result = markets.nodes * torch.where(_shifters(markets), price, 1.0)
    result[:, ALPHA] = price[:, 0] / theta[:, ALPHA, None]
    return result


def _shifters(markets: Markets) -> Tensor:
    form = markets.form
    return torch.from_numpy((form.on_price & ~form.mask("alpha"))[form.tastes, None])


class Demand(ABC):
    """Demand at θ, (B, K), and δ, (B, J). Each derived quantity is computed on first use.

    A subclass defines `choose`, as of a random utility model, so that ∂P_j/∂V_k is symmetric. It
    may replace `response`, `gains`, `bend` and `tangents` by closed forms, which are faster.
    """

    # (B, 1 or J) the change in δ_j that can move log s_j by one, at the least.
    scale: Tensor | float = 1.0

    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        self.markets, self.theta, self.delta = markets, theta, delta
        self.tastes = tastes(markets, theta)
        mean = (delta + ABSENT * markets.padding)[..., None]
        self.utilities = torch.baddbmm(mean, markets.characteristics, self.tastes)  # V, (B, J, I)
        if markets.matches is not None:
            self.utilities = self.utilities + markets.matches

    @abstractmethod
    def choose(self, utilities: Tensor) -> Tensor:
        """Each agent's choice probabilities, (B, J, I). The outside good's utility is zero."""

    @classmethod
    def berry(cls, markets: Markets, theta: Tensor, odds: Tensor) -> Tensor:
        """δ if all agents were alike, from log s_j − log s_0. It need only be near."""
        return odds

    def shifted_shares(self, shift: Tensor) -> Tensor:
        """The shares at δ + shift."""
        return times(self.choose(self.utilities + shift[..., None]), self.markets.weights)

    def tangents(self, margins: Tensor | None) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """∂s/∂θ, (B, J, K); and from the dδ/dθ that undoes it, how the `conditions` then move."""
        unit = torch.eye(self.theta.shape[1], dtype=self.theta.dtype)[:, None]
        unit = unit.expand(-1, len(self.theta), -1)

        def by_conditions(d_delta: Tensor) -> Tensor:
            assert margins is not None
            along = _tangent(self.conditions(margins), (self.theta, self.delta))
            return torch.stack(list(map(along, unit, d_delta.unbind(2))), 2)

        return torch.stack(list(map(_tangent(self.shares, (self.theta,)), unit)), 2), by_conditions

    def inclusive_values(self) -> Tensor:
        """Each agent's expected best utility, (B, I), if the outside good is in no nest."""
        return -torch.log1p(-self.probabilities.sum(1))

    def response(self, weights: Tensor) -> Tensor:
        """Σ_i weights_i ∂P_i/∂V_i, as (B, J, J)."""
        return self._by_shift(lambda utilities: times(self.choose(utilities), weights))

    def gains(self, margins: Tensor) -> Tensor:
        """Σ_k O_jk margins_k ∂P_ki/∂V_ji, as (B, J, I): what a better j earns its owner."""
        return self._gains(self.utilities, margins)

    def bend(self, margins: Tensor, weights: Tensor) -> Tensor:
        """Σ_i weights_i ∂gains_i/∂V_i, as (B, J, J)."""
        return self._by_shift(lambda utilities: times(self._gains(utilities, margins), weights))

    @cached_property
    def probabilities(self) -> Tensor:
        """P."""
        return self.choose(self.utilities)

    @cached_property
    def shares(self) -> Tensor:
        """s = P w."""
        return times(self.probabilities, self.markets.weights)

    @cached_property
    def slopes(self) -> Tensor:
        """a_i = ∂V_i/∂p, as (B, I)."""
        return (self.tastes * self.markets.on_price[:, None]).sum(1)

    @cached_property
    def by_delta(self) -> Tensor:
        """S_δ = ∂s/∂δ, with ones on the padding's diagonal."""
        return self.response(self.markets.weights) + torch.diag_embed(self.markets.padding)

    @cached_property
    def by_price(self) -> Tensor:
        """S_p = ∂s/∂p."""
        return self.response(self.markets.weights * self.slopes)

    @cached_property
    def own_slopes(self) -> Tensor:
        """P (w a): the part of ∂s_j/∂p_j that ignores substitution."""
        return times(self.probabilities, self.markets.weights * self.slopes)

    def conditions(self, margins: Tensor) -> Tensor:
        """The first-order conditions s + (O ∘ S_p) margins."""
        return self.shares + times(self.gains(margins), self.markets.weights * self.slopes)

    def own_elasticities(self) -> Tensor:
        return self.elasticities().diagonal(dim1=1, dim2=2)

    def elasticities(self) -> Tensor:
        """(B, J, J), where entry (j, k) is d log s_j / d log p_k."""
        shares = self.shares + self.markets.padding
        return self.by_price * self.markets.prices[:, None] / shares[..., None]

    def _gains(self, utilities: Tensor, margins: Tensor) -> Tensor:
        markets, (_, pull) = self.markets, vjp(self.choose, utilities)[:2]
        by_firm = (markets.firms * margins[..., None]).permute(2, 0, 1)[..., None]
        (slopes,) = vmap(pull)(by_firm.expand(-1, *utilities.shape))
        return (slopes * markets.stakes.permute(2, 0, 1)[..., None]).sum(0)

    def _by_shift(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The Jacobian of a function of V, with values (B, J), in a shift common to all agents."""

        def total(shift: Tensor) -> Tensor:  # markets are independent, so one pass serves them all
            return function(self.utilities + shift[..., None]).sum(0)

        return jacrev(total)(torch.zeros_like(self.delta)).transpose(0, 1)


def _tangent(output: Tensor, inputs: tuple[Tensor, ...]) -> Callable[..., Tensor]:
    """The output's derivative along given directions: a backward pass through a backward pass."""
    dual = torch.zeros_like(output, requires_grad=True)
    pulled = torch.autograd.grad(output, inputs, dual, create_graph=True)
    return lambda *steps: torch.autograd.grad(pulled, dual, steps, retain_graph=True)[0]
