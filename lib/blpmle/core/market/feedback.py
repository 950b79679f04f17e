"""How the shocks feed back on their own derivatives in θ, through the equilibrium.

With y = (δ, g(c)) and K = ∂y/∂(s, p), a market has A_k = ∂y_θk/∂y = K_θk K⁻¹. The likelihood's
Jacobian has the gradient −tr A. Correcting for fixed effects needs other traces of it, and
clusters that cut across markets need its diagonal.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Markets
from blpmle.core.linalg import invert, solve
from blpmle.core.market.automatic import at_fixed_shares
from blpmle.core.market.implied import Implied
from blpmle.core.market.supply import Supply
from blpmle.core.market.systems import allows_single, demand_at

STEPS = {torch.float64: 1e-6, torch.float32: 1e-3}  # in natural units


class _Linearised:
    """K and its inverse, on pairs of arrays (B, J, C), from ds = S_δ dδ + S_p dp and
    F_δ dδ + F_p dp = (O ∘ S_p) dc."""

    def __init__(self, markets: Markets, theta: Tensor, delta: Tensor) -> None:
        markets = replace(markets)  # without what it has cached, which autograd may not use
        self.demand = demand_at(markets, theta, delta)
        self.supply = Supply(self.demand)
        costs = (self.supply.costs + markets.padding)[..., None]
        self.per_shock = costs if markets.form.log_costs else torch.ones_like(costs)

    @property
    def by_cost(self) -> Tensor:
        return self.supply.owned_slopes * self.per_shock.mT

    @cached_property
    def conditions_by_delta(self) -> Tensor:
        demand, weights = self.demand, self.demand.markets.weights * self.demand.slopes
        conditions = demand.by_delta + demand.bend(self.supply.markups, weights)
        return self.supply.with_output(conditions, demand.by_delta)

    def shocks(self, shares: Tensor, prices: Tensor) -> tuple[Tensor, Tensor]:
        delta = solve(self.demand.by_delta, shares - self.demand.by_price @ prices)
        moved = self.conditions_by_delta @ delta + self.supply.conditions_by_price @ prices
        return delta, solve(self.by_cost, moved)

    def outcomes(self, delta: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        moved = self.by_cost @ cost - self.conditions_by_delta @ delta
        prices = solve(self.supply.conditions_by_price, moved)
        return self.demand.by_delta @ delta + self.demand.by_price @ prices, prices


@torch.enable_grad()
def traces(batch: Batch, theta: Array, terms: Implied, left: Array, right: Array) -> Array:
    """(S, T, K) Σ_c left_c' A_k right_c by market, at S points. left, right: (N, 2, C)."""
    result = torch.zeros(len(theta), batch.market_count, theta.shape[1], dtype=torch.float64)
    for points, markets in batch.chunks(torch.zeros(len(theta), dtype=torch.int64)):
        levels = _gather(markets, terms.levels[points[:, None], markets.rows, 0])
        local = torch.tensor(theta)[points].requires_grad_()
        delta = levels[..., 0].clone().requires_grad_()
        linear = _Linearised(markets, local, delta)
        moved = linear.shocks(*(x.detach() for x in linear.outcomes(*_sides(markets, right))))
        value = (torch.stack(_sides(markets, left)) * torch.stack(moved)).sum((0, 2, 3))
        result[points, markets.market] = at_fixed_shares(value, local, delta, levels[..., 1:])
    return result.numpy()


@torch.no_grad()
def by_row(
    batch: Batch,
    theta: Array,
    terms: Implied,
    units: Array,
    pair: tuple[Array, Array],
    rough: bool = False,
) -> Array:
    """(N, K) each row's part in tr A_k, less its part in the `traces` of a pair, at one point.

    rough: whether two or three digits will do.
    """
    result = torch.zeros(1, batch.row_count + 1, len(theta), dtype=torch.float64)
    single = rough and allows_single(batch) and not pair[0].size
    for points, markets in batch.chunks(torch.tensor([0]), single):
        levels = _gather(markets, terms.levels[markets.rows, 0])
        local, columns = torch.tensor(theta).to(levels).expand(len(points), -1), []
        here = _Linearised(markets, local, levels[..., 0])
        parts = _parts(here, _sides(markets, pair[0]), _sides(markets, pair[1]))
        before = parts(here)
        for step in torch.diag(torch.tensor(STEPS[levels.dtype] * units).to(levels)):
            there = _Linearised(markets, local + step, levels[..., 0] + levels[..., 1:] @ step)
            columns.append((parts(there) - before) / step.sum())
        markets.scatter(torch.stack(columns, 2).double(), points, result)
    return result[0, :-1].numpy()


def _parts(
    here: _Linearised, left: tuple[Tensor, ...], right: tuple[Tensor, ...]
) -> Callable[[_Linearised], Tensor]:
    """A function of the markets at a nearby θ, (B, J), whose derivative here is `by_row`.

    With K = M⁻¹ N, A = M⁻¹ (dN K⁻¹ − dM). Its diagonal needs neither dF_δ nor a new factorisation.
    """
    conditions, owned = here.conditions_by_delta, here.by_cost
    to_delta, to_cost, to_price = (
        invert(x.clone(), here.demand.markets.size)[0]
        for x in (here.demand.by_delta, owned, here.supply.conditions_by_price)
    )
    across = to_cost @ conditions @ to_delta
    by_delta, by_cost = -to_price @ conditions, to_price @ owned  # how prices follow each shock
    outcomes = here.outcomes(*right) if right[0].shape[2] else None

    def parts(there: _Linearised) -> Tensor:
        slopes = there.demand.by_price
        supply = to_cost @ there.supply.conditions_by_price - across @ slopes
        whole = supply * by_cost.mT - to_cost * there.by_cost.mT
        whole -= to_delta * (slopes @ by_delta + there.demand.by_delta).mT
        if outcomes is None:
            return whole.sum(2)
        return whole.sum(2) - (torch.stack(left) * torch.stack(there.shocks(*outcomes))).sum((0, 3))

    return parts


def _sides(markets: Markets, values: Array) -> tuple[Tensor, ...]:
    return tuple(
        _gather(markets, side[markets.rows]) for side in torch.from_numpy(values).unbind(1)
    )


def _gather(markets: Markets, values: Tensor) -> Tensor:
    return values.to(markets.real) * markets.real[..., None]
