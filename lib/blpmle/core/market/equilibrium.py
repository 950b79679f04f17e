"""Equilibrium prices, by the fixed point of Morrow and Skerlos (2011).

With F the first-order conditions and Λ the demand's `direct_slopes`, each step is p ← p − F / Λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Markets
from blpmle.core.market.costs import cost_function
from blpmle.core.market.pricing import pricing_rule
from blpmle.core.market.routes import (
    allows_single_precision,
    demand_at,
    supply_at,
    without_bookkeeping,
)


class Accuracy(NamedTuple):
    """When the iteration stops. Its error is the largest of a market's F_j λ_j / q_j.

    Attributes:
        tolerance: the error at which a market is solved.
        iterations: the most steps. They are divided by the least λ, which shortens every step.
        extrapolate_under: the error under which steps are extrapolated.
    """

    tolerance: float
    iterations: int
    extrapolate_under: float


# Under an error of 3e-3 the iteration is nearly linear, so extrapolating leads to the same prices.
EXACT = Accuracy(tolerance=1e-12, iterations=2_000, extrapolate_under=3e-3)

# An instrument needs only prices that are near an equilibrium.
APPROXIMATE = Accuracy(tolerance=3e-3, iterations=40, extrapolate_under=np.inf)

# A market counts as settled with an error up to this, which allows for rounding.
SETTLED_ERROR = 1e-10

# A market is given up if this many steps, again divided by λ, never bring it to `HOPEFUL_ERROR`.
PATIENCE = 250
HOPEFUL_ERROR = 0.3

# If prices must be positive, one step divides a price by at most this.
MAX_PRICE_FALL = 4


@dataclass(frozen=True)
class Equilibrium:
    """The equilibria of R samples.

    Attributes:
        prices: with shape (R, N).
        shares: with shape (R, N).
        residual: each market's largest first-order condition relative to its sales, with shape
            (R, T). It is NaN if the prices exploded.
        concave: whether each firm's profit is concave in its own prices there, with shape (R, T).
    """

    prices: Array
    shares: Array
    residual: Array
    concave: np.ndarray

    @property
    def settled(self) -> np.ndarray:
        """Whether each market's first-order conditions hold, with shape (R, T)."""
        return self.residual <= SETTLED_ERROR

    @property
    def solved(self) -> np.ndarray:
        """Whether each market's first- and second-order conditions hold, with shape (R, T)."""
        return self.settled & self.concave


class _Problem(NamedTuple):
    """The pricing problem of B markets. `solve_prices` describes the fields."""

    markets: Markets
    theta: Tensor
    delta: Tensor
    base_costs: Tensor
    retained: Tensor
    is_free: Tensor

    def select(self, index: Tensor) -> "_Problem":
        markets, *arrays = self
        return _Problem(markets.select(index), *(array[index] for array in arrays))


@torch.no_grad()
def solve_prices(
    batch: Batch,
    theta: Array,
    delta: Tensor,
    costs: Tensor,
    retained: Tensor | None = None,
    is_free: Tensor | None = None,
) -> Equilibrium:
    """Find each sample's equilibrium, starting from its prices. Its shares are not used.

    Args:
        batch: R samples.
        theta: θ for each, with shape (R, K).
        delta: the mean utilities, with shape (R, N).
        costs: the base costs, which exclude any term in output, with shape (R, N).
        retained: the fraction of each price that its seller retains after tax, with shape (R, N).
            By default there is no tax.
        is_free: one for a price that its firm sets, and zero for one that stays where it is, with
            shape (R, N). By default all are free.

    Returns:
        The prices and shares, with checks on them.
    """
    count = len(batch.samples)
    parameters = torch.tensor(np.asarray(theta), dtype=torch.float64)
    prices = delta.new_zeros(count, batch.row_count + 1)
    shares = torch.zeros_like(prices)
    residual = delta.new_zeros(count, batch.market_count)
    concave = torch.ones_like(residual, dtype=torch.bool)
    for points, markets in batch.chunks(torch.arange(count)):
        retained_here = markets.real if retained is None else markets.gather(retained, points)
        problem = _Problem(
            markets=markets,
            theta=parameters[points],
            delta=markets.gather(delta, points),
            base_costs=markets.gather(costs, points),
            retained=retained_here + markets.padding,
            is_free=markets.real if is_free is None else markets.gather(is_free, points),
        )
        found, errors = _iterate(problem, EXACT)
        demand = demand_at(markets, problem.theta, problem.delta, found)
        marginal_costs = cost_function(batch.form).marginal(
            markets, problem.theta, demand.shares, problem.base_costs
        )
        supply = supply_at(demand, marginal_costs, problem.retained)
        markets.scatter(found, points, prices)
        markets.scatter(demand.shares, points, shares)
        residual[points, markets.market] = errors
        concave[points, markets.market] = supply.is_concave(problem.is_free)
    return Equilibrium(
        prices[:, :-1].numpy(), shares[:, :-1].numpy(), residual.numpy(), concave.numpy()
    )


def approximate_equilibrium(batch: Batch, theta: Array, delta: Tensor, costs: Tensor) -> Array:
    """Find prices and shares near an equilibrium, without any checks.

    Args:
        batch: one sample.
        theta: θ, with shape (K,).
        delta: the mean utilities, with shape (1, N).
        costs: the base costs, with shape (1, N).

    Returns:
        The prices and then the shares, with shape (2, N).
    """
    outcomes = delta.new_zeros(1, batch.row_count + 1, 2)
    for points, markets in batch.chunks(torch.tensor([0]), allows_single_precision(batch)):
        dtype = markets.shares.dtype
        with without_bookkeeping(batch.form):
            problem = _Problem(
                markets=markets,
                theta=torch.tensor(theta, dtype=dtype)[None][points],
                delta=markets.gather(delta, points).to(dtype),
                base_costs=markets.gather(costs, points).to(dtype),
                retained=torch.ones_like(markets.shares),
                is_free=markets.real,
            )
            prices, _ = _iterate(problem, APPROXIMATE)
            shares = demand_at(markets, problem.theta, problem.delta, prices).shares
            markets.scatter(torch.stack([prices, shares], dim=2).double(), points, outcomes)
    return outcomes[0, :-1].numpy().T


def _iterate(problem: _Problem, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
    """Iterate each market until it is solved or given up, and return the prices and errors."""
    prices = problem.markets.prices.clone()
    errors = prices.new_zeros(len(prices))
    least_errors = torch.full_like(errors, torch.inf)
    last_steps = torch.zeros_like(prices)
    last_targets = prices.clone()  # where each market's last step led, before any extrapolation
    active = torch.arange(len(prices))
    scales = demand_at(problem.markets, problem.theta, problem.delta).scales
    least_scale = float(torch.as_tensor(scales).min())

    for iteration in range(int(accuracy.iterations / least_scale)):
        current = prices[active]
        step, error = _step(problem, current)
        target = current + step
        weight = _anderson_weight(step, last_steps[active], error < accuracy.extrapolate_under)
        extrapolated = target - weight * (target - last_targets[active])
        if problem.markets.form.price_function.needs_positive_prices:
            extrapolated = torch.maximum(extrapolated, current / MAX_PRICE_FALL)
        prices[active] = extrapolated
        last_steps[active] = step
        last_targets[active] = target
        errors[active] = error
        least_errors = torch.minimum(least_errors, errors)

        continues = error > accuracy.tolerance
        if iteration * least_scale > PATIENCE:
            continues &= least_errors[active] < HOPEFUL_ERROR
        remaining = continues.nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            problem = problem.select(remaining)
            active = active[remaining]
    return prices, errors


def _step(problem: _Problem, prices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fixed point's step from some prices, (B, J), and each market's error there."""
    markets, theta, delta, base_costs, retained, is_free = problem
    demand = demand_at(markets, theta, delta, prices)
    costs = cost_function(markets.form)
    marginal_costs = costs.marginal(markets, theta, demand.shares, base_costs)
    margins = retained * prices - marginal_costs
    conditions = is_free * pricing_rule(markets.form).conditions(demand, margins, retained)
    errors = (conditions * demand.scales / (demand.sales + markets.padding)).abs().amax(1)

    margin_per_price = retained
    if costs.has_output:  # with rising costs, a whole step would overshoot
        cost_slopes = costs.slopes(markets, theta, demand.shares, marginal_costs).clamp(min=0)
        margin_per_price = retained - cost_slopes * demand.direct_slopes
    return -conditions / (margin_per_price * demand.direct_slopes + markets.padding), errors


def _anderson_weight(step: Tensor, last_step: Tensor, is_near: Tensor) -> Tensor:
    """Compute Anderson's (1965) weight on the last iterate, with shape (B, 1).

    It is zero unless the market `is_near` its solution and its steps are shrinking.
    """
    change = step - last_step
    weight = (step * change).sum(1) / change.square().sum(1)
    is_shrinking = step.square().sum(1) < last_step.square().sum(1)
    return torch.where(is_shrinking & is_near, weight, 0.0)[:, None]
