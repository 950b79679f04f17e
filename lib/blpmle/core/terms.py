"""What the data imply at θ, market by market: δ, costs, the Jacobian, and their derivatives.

Every estimator is a function of these. One chunk of markets is in memory at a time.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from blpmle.core.demand import Demand
from blpmle.core.implicit import (
    Change,
    differentiable_delta,
    log_jacobian_derivative,
    markup_derivative,
)
from blpmle.core.inversion import SOLVERS, first_guess
from blpmle.core.markets import Markets
from blpmle.core.panel import Panel
from blpmle.core.supply import Supply


@dataclass(frozen=True)
class Terms:
    """The implied quantities at S points. Indexing selects points."""

    outcomes: Tensor  # (S, 2, N) δ and g(c), where g is the identity or the logarithm
    derivatives: Tensor  # (S, 2, N, K) their derivatives in θ
    costs: Tensor  # (S, N) c, before any floor
    log_jacobians: Tensor  # (S, T) log |J_t|, or zeros if not asked for
    d_log_jacobians: Tensor  # (S, T, K)
    inverted: Tensor  # (S, T) whether the market's shares could be inverted

    def __getitem__(self, index: int | Tensor) -> "Terms":
        return Terms(*(field[index] for field in vars(self).values()))


@torch.no_grad()
def evaluate(
    panel: Panel,
    samples: Tensor,
    theta: Tensor,
    guess: Tensor | None = None,
    *,
    invert: bool = True,
    jacobian: bool = False,
    cost_floor: Tensor | None = None,
) -> Terms:
    """The terms of `samples[s]` at `theta[s]`.

    guess: δ to start the inversion from, (S, N); without `invert`, δ itself.
    cost_floor: (R,) for log costs. Without it, a cost at or under zero has no finite outcome.
    """
    count, parameters = theta.shape
    by_row = theta.new_zeros(count, panel.row_count + 1, 2 + 2 * parameters)
    by_market = theta.new_zeros(count, panel.market_count, 1 + parameters)
    inverted = torch.ones(count, panel.market_count, dtype=torch.bool)
    for points, markets in panel.chunks(samples):
        local = theta[points]
        delta = first_guess(markets, local) if guess is None else markets.gather(guess, points)
        if invert:
            delta, solved = SOLVERS[panel.inversion](markets, local, delta)
            inverted[points, markets.market] = solved
        rows, log_jacobian = _differentiate(markets, local, delta, jacobian)
        markets.scatter(rows, points, by_row)
        by_market[points, markets.market] = log_jacobian

    delta, costs = by_row[:, :-1, 0], by_row[:, :-1, 1]
    d_delta, d_costs = by_row[:, :-1, 2:].chunk(2, 2)
    outcome = costs
    if panel.form.log_costs:
        floor = None if cost_floor is None else cost_floor[samples]
        outcome, slope = _log_costs(costs, panel.present[samples], floor)
        d_costs = d_costs * slope[..., None]
    outcomes, derivatives = torch.stack([delta, outcome], 1), torch.stack([d_delta, d_costs], 1)
    return Terms(outcomes, derivatives, costs, by_market[..., 0], by_market[..., 1:], inverted)


@torch.enable_grad()
def second_derivatives(
    panel: Panel,
    samples: Tensor,
    theta: Tensor,
    delta: Tensor,
    multipliers: Tensor,
    cost_floor: Tensor | None = None,
) -> Tensor:
    """The Hessian in θ of Σ_t log |J_t| + Σ multipliers ∘ outcomes, by automatic differentiation.

    delta: the solution at θ, (S, N). multipliers: (S, 2, N), held fixed. Returns (S, K, K).
    """
    hessian = theta.new_zeros(len(theta), theta.shape[1], theta.shape[1])
    for points, markets in panel.chunks(samples):
        # Each market has its own copy of θ, so one backward pass serves them all.
        local = theta[points].requires_grad_()
        mean = differentiable_delta(markets, local, markets.gather(delta, points))
        supply = Supply(Demand(markets, local, mean))
        outcome = supply.costs
        if panel.form.log_costs:
            floor = None if cost_floor is None else cost_floor[markets.sample]
            outcome, _ = _log_costs(outcome, markets.rows >= 0, floor)
        total = (
            supply.log_jacobian().sum()
            + (markets.gather(multipliers[:, 0], points) * mean).sum()
            + (markets.gather(multipliers[:, 1], points) * outcome).sum()
        )
        (gradient,) = torch.autograd.grad(total, local, create_graph=True)
        rows = [torch.autograd.grad(g, local, retain_graph=True)[0] for g in gradient.sum(0)]
        hessian.index_add_(0, points, torch.stack(rows, 1))
    return (hessian + hessian.mT) / 2


def _differentiate(
    markets: Markets, theta: Tensor, delta: Tensor, jacobian: bool
) -> tuple[Tensor, Tensor]:
    """By product: δ, c, dδ/dθ and dc/dθ. By market: log |J| and its derivative, or zeros."""
    supply = Supply(Demand(markets, theta, delta))
    change = Change(supply.demand)
    d_markups = markup_derivative(supply, change)
    rows = torch.cat([delta[..., None], supply.costs[..., None], change.delta, -d_markups], 2)
    if not jacobian:
        return rows, theta.new_zeros(len(theta), 1 + theta.shape[1])
    slope = log_jacobian_derivative(supply, change, d_markups)
    return rows, torch.cat([supply.log_jacobian()[:, None], slope], 1)


def _log_costs(costs: Tensor, present: Tensor, floor: Tensor | None) -> tuple[Tensor, Tensor]:
    """log c and its derivative in c, with costs raised to each batch member's floor, if any."""
    kept = costs if floor is None else torch.maximum(costs, floor[:, None])
    kept = kept.masked_fill(~present, 1.0)
    return kept.log(), (kept == costs) / kept
