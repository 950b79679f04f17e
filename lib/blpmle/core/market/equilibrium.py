"""Equilibrium prices, by the fixed point of Morrow and Skerlos (2011)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout.markets import Markets
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.market.supply import Supply
from blpmle.core.market.systems import demand_at

TOLERANCE = 1e-12  # on each first-order condition divided by its product's share
ITERATIONS = 2_000


@dataclass(frozen=True)
class Equilibrium:
    """Prices and shares by row, (R, N), and their checks by market, (R, T)."""

    prices: Array
    shares: Array
    residual: Array  # the largest first-order condition over its share; NaN if prices exploded
    concave: np.ndarray  # whether each firm's profit is concave in its own prices there

    @property
    def solved(self) -> np.ndarray:
        return (self.residual <= 100 * TOLERANCE) & self.concave


@torch.no_grad()
def solve_prices(panel: Panel, theta: Array, delta: Tensor, costs: Tensor) -> Equilibrium:
    """The equilibrium of each sample at θ, (R, K), with δ and costs by row, (R, N).

    The search starts at the samples' prices. Their shares are not used.
    """
    count = len(panel.samples)
    parameters = torch.tensor(np.asarray(theta), dtype=torch.float64)
    prices = delta.new_zeros(count, panel.row_count + 1)
    shares = torch.zeros_like(prices)
    residual = delta.new_zeros(count, panel.market_count)
    concave = torch.ones_like(residual, dtype=torch.bool)
    for points, markets in panel.chunks(torch.arange(count)):
        mean, marginal = markets.gather(delta, points), markets.gather(costs, points)
        found, error = _iterate(markets, parameters[points], mean, marginal)
        demand = demand_at(markets.at_prices(found), parameters[points], mean)
        markets.scatter(found, points, prices)
        markets.scatter(demand.shares, points, shares)
        residual[points, markets.market] = error
        concave[points, markets.market] = Supply(demand).is_concave()
    return Equilibrium(
        prices[:, :-1].numpy(), shares[:, :-1].numpy(), residual.numpy(), concave.numpy()
    )


def _iterate(
    markets: Markets, theta: Tensor, delta: Tensor, costs: Tensor
) -> tuple[Tensor, Tensor]:
    """p ← c + Λ⁻¹ ((O ∘ Γ)(p − c) − s), with Λ = diag(P (w a)) and Γ = ⟨P, P⟩_{w a}."""
    prices, errors = markets.prices.clone(), delta.new_zeros(len(delta))
    active = torch.arange(len(delta))
    for _ in range(ITERATIONS):
        demand = demand_at(markets.at_prices(prices[active]), theta[active], delta[active])
        conditions = demand.conditions(prices[active] - costs[active])
        errors[active] = (conditions / (demand.shares + markets.padding)).abs().amax(1)
        prices[active] -= conditions / (demand.own_slopes + markets.padding)
        remaining = (errors[active] > TOLERANCE).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            markets, active = markets.select(remaining), active[remaining]
    return prices, errors
