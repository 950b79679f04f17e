"""The mean utilities δ at which predicted shares equal observed ones (Berry, 1994).

Both solvers serve any demand system, and return δ with whether each market converged.
"""

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.linalg import Definite
from blpmle.core.market.demand import RANGE, Demand, tastes
from blpmle.core.market.systems import demand_at

TOLERANCE = 1e-14  # on the contraction's step, which for the logit is log s_j − log ŝ_j
TOLERANCES = {torch.float64: TOLERANCE, torch.float32: 1e-5}
ROUNDING = 1e-12  # a market that stops improving below this has met the limit of float64
NEWTON_ROUNDS = {torch.float64: 400, torch.float32: 12}  # what is hard is left for double
CHORD_STEPS = 12
SQUAREM_CYCLES = 5_000


def first_guess(markets: Markets, theta: Tensor) -> Tensor:
    """The logit solution less log E exp(μ), which is exact when every agent rarely buys."""
    total = markets.weights.sum(1, keepdim=True)
    outside = total - markets.shares.sum(1, keepdim=True)
    masses = (markets.weights / total).log()[:, None]
    typical = torch.baddbmm(masses, markets.characteristics, tastes(markets, theta)).logsumexp(2)
    alike = (markets.form.system or Demand).berry(markets, theta, (markets.shares / outside).log())
    return (alike - typical).masked_fill(markets.rows < 0, 0)


@torch.no_grad()
def newton(markets: Markets, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method on the log shares. Where it fails, a round is BLP's contraction instead."""
    delta = guess.clone()
    solved = torch.zeros(len(delta), dtype=torch.bool)
    active = torch.arange(len(delta))
    reach = torch.full((len(delta), 1), 4.0, dtype=delta.dtype)  # the longest step allowed
    for _ in range(NEWTON_ROUNDS[delta.dtype]):
        demand = demand_at(markets, theta[active], delta[active])
        shift, gap, moved = _chord_steps(demand, reach)
        error = gap.abs().amax(1)
        delta[active] += torch.where(moved, shift, gap)
        reach = torch.where(moved, (2 * reach).clamp(max=32), (reach / 4).clamp(min=0.05))
        done = (error <= TOLERANCES[delta.dtype]) | (~moved[:, 0] & (error <= ROUNDING))
        # A long shift can raise odds that were held at the edge of their range, and so mislead.
        done &= (shift / demand.scale).abs().amax(1) < RANGE[delta.dtype] / 6
        solved[active] = done
        remaining = (~done & error.isfinite()).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            markets, active, reach = markets.select(remaining), active[remaining], reach[remaining]
    return delta, solved


def _chord_steps(demand: Demand, reach: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Newton steps that share one factorisation, for as long as they converge quickly.

    Returns the total shift, the contraction's step after it, and whether any step helped.
    """
    slopes, gap = Definite(demand.by_delta), _gap(demand, demand.shares)
    per_gap, tolerance = demand.shares / demand.scale, TOLERANCES[gap.dtype]
    error = gap.abs().amax(1, keepdim=True)
    shift, moved = torch.zeros_like(gap), torch.zeros_like(error, dtype=torch.bool)
    for _ in range(CHORD_STEPS):
        step = slopes.solve((per_gap * gap)[..., None])[..., 0]
        trial = shift + step * (reach / step.abs().amax(1, keepdim=True)).clamp(max=1)
        trial_gap = _gap(demand, demand.shifted_shares(trial))
        trial_error = trial_gap.abs().amax(1, keepdim=True)
        better = trial_error < error
        promising = (trial_error < error / 5) & (trial_error > tolerance)
        shift, gap = torch.where(better, trial, shift), torch.where(better, trial_gap, gap)
        error, moved = torch.where(better, trial_error, error), moved | better
        if promising.sum() <= len(promising) // 8:
            break
    return shift, gap, moved


@torch.no_grad()
def squarem(markets: Markets, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """BLP's contraction, accelerated by scheme S3 of Varadhan and Roland (2008)."""

    def contraction_step(delta: Tensor) -> Tensor:
        demand = demand_at(markets, theta, delta)
        return _gap(demand, demand.shares)

    delta = guess.clone()
    longest = torch.ones(len(delta), 1, dtype=delta.dtype)
    best = torch.full_like(longest, torch.inf)
    done = torch.zeros_like(longest, dtype=torch.bool)
    for _ in range(SQUAREM_CYCLES):
        step = contraction_step(delta)
        error = step.abs().amax(1, keepdim=True)
        done |= (error <= TOLERANCE) | ((error >= best) & (error <= ROUNDING))
        if (done | error.isnan()).all():
            break
        best = torch.minimum(best, error)
        bend = contraction_step(delta + step) - step
        length = step.norm(dim=1, keepdim=True) / bend.norm(dim=1, keepdim=True)
        length = torch.minimum(length.nan_to_num(1.0).clamp(min=1), longest)
        longest = torch.where(length == longest, 4 * longest, longest)
        leap = delta + 2 * length * step + length**2 * bend
        correction = contraction_step(leap)
        # A leap that lands far from the solution gives way to the two plain steps.
        astray = ~(correction.abs().amax(1, keepdim=True) <= error + 1)
        longest = torch.where(astray, (length / 4).clamp(min=1), longest)
        update = torch.where(astray, delta + 2 * step + bend, leap + correction)
        delta = torch.where(done, delta, update)
    return delta, done[:, 0]


def _gap(demand: Demand, predicted: Tensor) -> Tensor:
    """The contraction's step: zero for padding, and finite even if a predicted share underflows."""
    shares, padding = demand.markets.shares, demand.markets.padding
    return ((shares + padding) / (predicted + padding).clamp(min=1e-300)).log() * demand.scale


SOLVERS = {"newton": newton, "squarem": squarem}
