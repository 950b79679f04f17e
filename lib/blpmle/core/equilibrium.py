"""Equilibrium prices, by the fixed point of Morrow and Skerlos (2011)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.demand import Demand
from blpmle.core.linalg import times
from blpmle.core.markets import Markets
from blpmle.core.panel import Panel
from blpmle.core.sample import Array
from blpmle.core.supply import Supply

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
        demand = Demand(markets.at_prices(found), parameters[points], mean)
        markets.scatter(found, points, prices)
        markets.scatter(demand.shares, points, shares)
        residual[points, markets.market] = error
        concave[points, markets.market] = is_concave(Supply(demand))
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
        demand = Demand(markets.at_prices(prices[active]), theta[active], delta[active])
        p, margins = demand.probabilities, prices[active] - costs[active]
        conditions = (
            demand.shares
            + demand.own_slopes * margins
            - times(p * markets.owned_sums(margins, p), markets.weights * demand.slopes)
        )
        errors[active] = (conditions / (demand.shares + markets.padding)).abs().amax(1)
        prices[active] -= conditions / (demand.own_slopes + markets.padding)
        remaining = (errors[active] > TOLERANCE).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            markets, active = markets.select(remaining), active[remaining]
    return prices, errors


def is_concave(supply: Supply) -> Tensor:
    """Whether the blocks of F_p that belong to one firm, its profit's Hessian, are negative."""
    markets = supply.markets
    same_firm = markets.firms @ markets.firms.mT
    hessian = same_firm * supply.conditions_by_price.matrix - torch.diag_embed(markets.padding)
    failed = torch.linalg.cholesky_ex(-(hessian + hessian.mT)).info
    return (failed == 0) & hessian.isfinite().all(2).all(1)
