"""Equilibrium prices, by the fixed point of Morrow and Skerlos (2011)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import OUTPUT, Array, Batch, Markets
from blpmle.core.market.demand import Demand
from blpmle.core.market.output import cost_slopes, marginal_costs
from blpmle.core.market.supply import are_concave
from blpmle.core.market.systems import allows_single, demand_at

TOLERANCE = 1e-12  # on each first-order condition divided by its product's share
ITERATIONS = 2_000  # over the system's `scale`, which shortens every step
PATIENCE, HOPEFUL = 250, 0.3  # a market is given up if so many never bring its error this low
# Under this error the iteration is nearly linear, so extrapolating it leads to the same prices.
LINEAR = 3e-3
ROUGH = 3e-3, 40, np.inf  # the tolerance, iterations and that error, for an instrument


@dataclass(frozen=True)
class Equilibrium:
    """Prices and shares by row, (R, N), and their checks by market, (R, T)."""

    prices: Array
    shares: Array
    residual: Array  # the largest first-order condition over its share; NaN if prices exploded
    concave: np.ndarray  # whether each firm's profit is concave in its own prices there

    @property
    def settled(self) -> np.ndarray:
        return self.residual <= 100 * TOLERANCE

    @property
    def solved(self) -> np.ndarray:
        return self.settled & self.concave


@torch.no_grad()
def solve_prices(
    batch: Batch,
    theta: Array,
    delta: Tensor,
    costs: Tensor,
    kept: Tensor | None = None,
    free: Tensor | None = None,
) -> Equilibrium:
    """The equilibrium of each sample at θ, (R, K), with δ and costs by row, (R, N).

    The search starts at the samples' prices. Their shares are not used. Costs that move with
    output are given at h = 0. kept: the part of each price that its seller keeps. free: zero for
    a price that stays where it is, and else one.
    """
    count = len(batch.samples)
    parameters = torch.tensor(np.asarray(theta), dtype=torch.float64)
    prices = delta.new_zeros(count, batch.row_count + 1)
    shares = torch.zeros_like(prices)
    residual = delta.new_zeros(count, batch.market_count)
    concave = torch.ones_like(residual, dtype=torch.bool)
    for points, markets in batch.chunks(torch.arange(count)):
        mean, marginal = markets.gather(delta, points), markets.gather(costs, points)
        part, moving = (
            markets.real if x is None else markets.gather(x, points) for x in (kept, free)
        )
        part = part + markets.padding
        found, error = _iterate(markets, parameters[points], mean, marginal, part, moving)
        demand = demand_at(markets.at_prices(found), parameters[points], mean)
        markets.scatter(found, points, prices)
        markets.scatter(demand.shares, points, shares)
        residual[points, markets.market] = error
        concave[points, markets.market] = _is_concave(demand, marginal, part, moving)
    return Equilibrium(
        prices[:, :-1].numpy(), shares[:, :-1].numpy(), residual.numpy(), concave.numpy()
    )


@torch.inference_mode()
def approximate_equilibrium(batch: Batch, theta: Array, delta: Tensor, costs: Tensor) -> Array:
    """(2, N) one sample's prices and shares near an equilibrium, unchecked. δ and costs: (1, N)."""
    found = delta.new_zeros(1, batch.row_count + 1, 2)
    for points, markets in batch.chunks(torch.tensor([0]), allows_single(batch)):
        at = torch.tensor(theta).to(markets.shares)[None][points]
        mean, marginal = (markets.gather(x, points).to(at) for x in (delta, costs))
        prices, _ = _iterate(
            markets, at, mean, marginal, torch.ones_like(mean), markets.real, *ROUGH
        )
        shares = demand_at(markets.at_prices(prices), at, mean).shares
        markets.scatter(torch.stack([prices, shares], 2).double(), points, found)
    return found[0, :-1].numpy().T


def _iterate(
    markets: Markets,
    theta: Tensor,
    delta: Tensor,
    costs: Tensor,
    kept: Tensor,
    free: Tensor,
    tolerance: float = TOLERANCE,
    iterations: int = ITERATIONS,
    linear: float = LINEAR,
) -> tuple[Tensor, Tensor]:
    """p ← c + Λ⁻¹ ((O ∘ Γ)(p − c) − s), where S_p = Λ − Γ and Λ is diagonal, if untaxed."""
    prices, errors = markets.prices.clone(), delta.new_zeros(len(delta))
    active = torch.arange(len(delta))
    last, aims = torch.zeros_like(prices), prices.clone()  # each market's last step, and its end
    slowest = float(torch.as_tensor(demand_at(markets, theta, delta).scale).min())
    least = torch.full_like(errors, torch.inf)
    for done in range(int(iterations / slowest)):
        now, part = prices[active], kept[active]
        demand = demand_at(markets.at_prices(now), theta[active], delta[active])
        marginal = marginal_costs(markets, demand.theta, demand.shares, costs[active])
        conditions = demand.conditions(part * now - marginal) + (part - 1) * demand.shares
        conditions *= free[active]
        relative = conditions * demand.scale / (demand.shares + markets.padding)
        errors[active] = relative.abs().amax(1)
        if OUTPUT in markets.form.places:  # rising costs would make a whole step overshoot
            rising = cost_slopes(markets, demand.theta, demand.shares, marginal).clamp(min=0)
            part = part - rising * demand.own_slopes
        step = -conditions / (part * demand.own_slopes + markets.padding)
        aim, weight = now + step, _secant_weight(step, last[active], errors[active] < linear)
        prices[active] = aim - weight * (aim - aims[active])
        last[active], aims[active] = step, aim
        least, going = torch.minimum(least, errors), errors[active] > tolerance
        if done * slowest > PATIENCE:
            going &= least[active] < HOPEFUL
        remaining = going.nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            markets, active = markets.select(remaining), active[remaining]
    return prices, errors


def _secant_weight(step: Tensor, last: Tensor, near: Tensor) -> Tensor:
    """(B, 1) Anderson's (1965) weight on the last iterate, where it is `near` and steps shrink."""
    change = step - last
    weight = (step * change).sum(1) / change.square().sum(1)
    shrinking = step.square().sum(1) < last.square().sum(1)
    return torch.where(shrinking & near, weight, 0.0)[:, None]


def _is_concave(demand: Demand, costs: Tensor, kept: Tensor, free: Tensor) -> Tensor:
    markets = demand.markets
    costs = marginal_costs(markets, demand.theta, demand.shares, costs)
    bend = demand.bend(kept * markets.prices - costs, markets.weights * demand.slopes**2)
    slopes = demand.by_price * (kept[..., None] + markets.ownership * kept[:, None])
    if OUTPUT in markets.form.places:
        rising = cost_slopes(markets, demand.theta, demand.shares, costs)
        slopes -= markets.ownership * demand.by_price * rising[:, None] @ demand.by_price
    return are_concave(markets, slopes + bend, free)


rough_outcome = approximate_equilibrium  # TRANSITION
