"""What observed shares and prices imply at θ, for any demand system, by automatic differentiation.

Shares and prices are held at their observed values, so δ and the markups η move with θ, as the
implicit function theorem says. No iteration of a solver is differentiated.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from blpmle.core.layout.markets import Markets
from blpmle.core.market.supply import Supply
from blpmle.core.market.systems import demand_at


@torch.enable_grad()
def implied(
    markets: Markets, theta: Tensor, delta: Tensor, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """δ and c, each followed by its derivatives, (B, J, 2, 1 + K); log |J| likewise, (B, 1 + K)."""
    theta, delta = theta.clone().requires_grad_(), delta.clone().requires_grad_()
    demand = demand_at(markets, theta, delta)
    supply, size = Supply(demand), theta.shape[1]
    unit = torch.eye(size, dtype=theta.dtype)[:, None].expand(-1, len(theta), -1)

    by_theta = _tangents(demand.shares, (theta,))
    moved = torch.stack([by_theta(step) for step in unit], 2)
    d_delta = -torch.linalg.solve_ex(demand.by_delta.detach(), moved).result
    by_both = _tangents(demand.conditions(supply.markups.detach()), (theta, delta))
    moved = torch.stack([by_both(unit[k], d_delta[..., k]) for k in range(size)], 2)
    d_costs = torch.linalg.solve_ex(supply.owned_slopes.detach(), moved).result
    levels = torch.stack([delta, supply.costs], 2).detach()
    rows = torch.cat([levels[..., None], torch.stack([d_delta, d_costs], 2)], 3)
    if not jacobian:
        return rows, None
    value = supply.log_jacobian()
    direct, through_delta = torch.autograd.grad(value.sum(), (theta, delta))
    slopes = direct + (through_delta[..., None] * d_delta).sum(1)
    return rows, torch.cat([value.detach()[:, None], slopes], 1)


def _tangents(output: Tensor, inputs: tuple[Tensor, ...]) -> Callable[..., Tensor]:
    """The output's derivative along given directions: a backward pass through a backward pass."""
    dual = torch.zeros_like(output, requires_grad=True)
    pulled = torch.autograd.grad(output, inputs, dual, create_graph=True)
    return lambda *steps: torch.autograd.grad(pulled, dual, steps, retain_graph=True)[0]
