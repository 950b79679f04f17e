"""What observed shares and prices imply at θ, for any demand system, by automatic differentiation.

Shares and prices are held at their observed values, so δ and the markups η move with θ, as the
implicit function theorem says. No iteration of a solver is differentiated.
"""

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.linalg import solve
from blpmle.core.market.demand import Demand
from blpmle.core.market.supply import Supply
from blpmle.core.market.systems import demand_at, has_own_tangents


def implied(
    markets: Markets, theta: Tensor, delta: Tensor, jacobian: bool
) -> tuple[Tensor, Tensor | None]:
    """δ and c, each followed by its derivatives, (B, J, 2, 1 + K); log |J| likewise, (B, 1 + K)."""
    closed = has_own_tangents(markets.form)
    graph = jacobian or not closed
    with torch.set_grad_enabled(graph):
        theta, delta = theta.clone().requires_grad_(graph), delta.clone().requires_grad_(graph)
        demand = demand_at(markets, theta, delta)
        supply = Supply(demand) if markets.form.supply else None
        by_delta = demand.by_delta.detach()
        by_shares, by_conditions = (type(demand) if closed else Demand).tangents(
            demand, None if supply is None else supply.markups.detach()
        )
        d_delta = -solve(by_delta, by_shares)
        rows = d_delta.new_zeros(*delta.shape, 2, 1 + theta.shape[1])
        rows[:, :, 0, 0], rows[:, :, 0, 1:] = delta.detach(), d_delta
        if supply is not None:
            slopes = supply.owned_slopes.detach()
            rows[:, :, 1, 0] = supply.costs.detach()
            rows[:, :, 1, 1:] = solve(slopes, by_conditions(d_delta))
        if supply is None or not jacobian:
            return rows, None
        value = supply.log_jacobian()
        slopes = at_fixed_shares(value, theta, delta, d_delta)
    return rows, torch.cat([value.detach()[:, None], slopes], 1)


def at_fixed_shares(value: Tensor, theta: Tensor, delta: Tensor, d_delta: Tensor) -> Tensor:
    """(B, K) the gradient of a value for each market, as δ follows θ."""
    direct, through_delta = torch.autograd.grad(value.sum(), (theta, delta), retain_graph=True)
    return direct + (through_delta[..., None] * d_delta).sum(1)
