"""The mean utilities δ at which predicted shares equal observed ones (Berry, 1994).

Both solvers serve either route. They measure their error by the step of BLP's contraction,
λ_j (log s_j − log ŝ_j), where ŝ is the predicted share and λ is one without nests.
"""

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.linalg import Definite
from blpmle.core.market.demand import Demand
from blpmle.core.market.nests import MAX_LOG_ODDS
from blpmle.core.market.routes import demand_at

# A market is solved when its largest contraction step is under this, in double precision.
TOLERANCE = 1e-14
TOLERANCES = {torch.float64: TOLERANCE, torch.float32: 1e-5}

# A market whose error stops falling under this has met the limit of double precision.
ROUNDING_ERROR = 1e-12

# A predicted share that underflows is raised to this, so that its log is finite.
MIN_PREDICTED_SHARE = 1e-300

# The most factorisations of S_δ. Single precision leaves the hard markets for double.
MAX_NEWTON_ROUNDS = {torch.float64: 400, torch.float32: 12}

# The most Newton steps that share one factorisation.
MAX_CHORD_STEPS = 12

# A factorisation serves a market for as long as each step divides its error by this.
CHORD_IMPROVEMENT = 5

# The markets are factorised again once no more than this fraction are still served.
MIN_CHORD_FRACTION = 1 / 8

# No step changes a δ by more than a limit. The limit starts here, doubles after a round that
# helps, and is quartered after one that does not.
FIRST_STEP_LIMIT = 4.0
MIN_STEP_LIMIT = 0.05
MAX_STEP_LIMIT = 32.0

# A round that shifts log odds by over this fraction of `MAX_LOG_ODDS` cannot be the last. It may
# have raised odds that were held at the edge of their range, and so mismeasured the shares.
MAX_FINAL_SHIFT = 1 / 6

MAX_SQUAREM_CYCLES = 5_000

# SQUAREM's limit on its step length grows by this factor when it binds, and shrinks on a failure.
SQUAREM_LIMIT_FACTOR = 4

# An extrapolation has failed if it raises the error by more than this.
SQUAREM_SETBACK = 1.0


def first_guess(markets: Markets, theta: Tensor) -> Tensor:
    """Guess δ as the solution for identical consumers, less log Σ_i w_i exp(V_ji − δ_j).

    For the logit, this is exact in the limit where every consumer rarely buys.

    Args:
        markets: the markets.
        theta: θ for each market, with shape (B, K).

    Returns:
        The guess, with shape (B, J) and zeros for padding.
    """
    demand = demand_at(markets, theta, torch.zeros_like(markets.shares))
    total_weight = markets.weights.sum(1, keepdim=True)
    outside_share = total_weight - markets.shares.sum(1, keepdim=True)
    if_identical = (markets.shares / outside_share).log() - demand.nests.within_share_terms()
    log_weights = (markets.weights / total_weight).log()[:, None]
    typical_utility = demand.utilities.add_(log_weights).logsumexp(2)
    return (if_identical - typical_utility).masked_fill(markets.rows < 0, 0)


@torch.no_grad()
def newton(markets: Markets, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by Newton's method on the log shares. A round that fails takes a contraction step.

    Args:
        markets: the markets.
        theta: θ for each market, with shape (B, K).
        guess: the δ to start from, with shape (B, J).

    Returns:
        δ, and whether each market converged, with shape (B,).
    """
    dtype = guess.dtype
    delta = guess.clone()
    solved = torch.zeros(len(delta), dtype=torch.bool)
    active = torch.arange(len(delta))
    step_limit = delta.new_full((len(delta), 1), FIRST_STEP_LIMIT)
    for _ in range(MAX_NEWTON_ROUNDS[dtype]):
        demand = demand_at(markets, theta[active], delta[active])
        shift, contraction, improved = _chord_steps(demand, step_limit)
        delta[active] += torch.where(improved, shift, contraction)
        step_limit = torch.where(improved, 2 * step_limit, step_limit / 4)
        step_limit = step_limit.clamp(MIN_STEP_LIMIT, MAX_STEP_LIMIT)

        error = contraction.abs().amax(1)
        is_at_rounding = ~improved[:, 0] & (error <= ROUNDING_ERROR)
        is_short = (shift / demand.scales).abs().amax(1) < MAX_FINAL_SHIFT * MAX_LOG_ODDS[dtype]
        done = ((error <= TOLERANCES[dtype]) | is_at_rounding) & is_short
        solved[active] = done

        remaining = (~done & error.isfinite()).nonzero()[:, 0]
        if len(remaining) == 0:
            break
        if len(remaining) < len(active):
            markets = markets.select(remaining)
            active = active[remaining]
            step_limit = step_limit[remaining]
    return delta, solved


def _chord_steps(demand: Demand, step_limit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Take Newton steps that share one factorisation, for as long as they converge quickly.

    Returns:
        The total shift in δ, the contraction's step after it, and whether any step helped.
    """
    by_delta = Definite(demand.by_delta)
    contraction = _contraction_step(demand, demand.shares)
    error = contraction.abs().amax(1, keepdim=True)
    shares_per_step = demand.shares / demand.scales
    shift = torch.zeros_like(contraction)
    improved = torch.zeros_like(error, dtype=torch.bool)
    for _ in range(MAX_CHORD_STEPS):
        step = by_delta.solve((shares_per_step * contraction)[..., None])[..., 0]
        shortening = (step_limit / step.abs().amax(1, keepdim=True)).clamp(max=1)
        trial_shift = shift + shortening * step
        trial_contraction = _contraction_step(demand, demand.shifted_shares(trial_shift))
        trial_error = trial_contraction.abs().amax(1, keepdim=True)

        is_better = trial_error < error
        is_quick = trial_error < error / CHORD_IMPROVEMENT
        is_served = is_quick & (trial_error > TOLERANCES[error.dtype])
        shift = torch.where(is_better, trial_shift, shift)
        contraction = torch.where(is_better, trial_contraction, contraction)
        error = torch.where(is_better, trial_error, error)
        improved |= is_better
        if is_served.sum() <= MIN_CHORD_FRACTION * len(is_served):
            break
    return shift, contraction, improved


@torch.no_grad()
def squarem(markets: Markets, theta: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """Solve by BLP's contraction, accelerated by scheme S3 of Varadhan and Roland (2008).

    The arguments and results are those of `newton`.
    """

    def step_from(delta: Tensor) -> Tensor:
        demand = demand_at(markets, theta, delta)
        return _contraction_step(demand, demand.shares)

    delta = guess.clone()
    length_limit = delta.new_ones(len(delta), 1)
    least_error = torch.full_like(length_limit, torch.inf)
    done = torch.zeros_like(length_limit, dtype=torch.bool)
    for _ in range(MAX_SQUAREM_CYCLES):
        step = step_from(delta)
        error = step.abs().amax(1, keepdim=True)
        is_at_rounding = (error >= least_error) & (error <= ROUNDING_ERROR)
        done |= (error <= TOLERANCE) | is_at_rounding
        if (done | error.isnan()).all():
            break
        least_error = torch.minimum(least_error, error)

        step_change = step_from(delta + step) - step
        length = step.norm(dim=1, keepdim=True) / step_change.norm(dim=1, keepdim=True)
        length = torch.minimum(length.nan_to_num(1.0).clamp(min=1), length_limit)
        is_limited = length == length_limit
        length_limit = torch.where(is_limited, SQUAREM_LIMIT_FACTOR * length_limit, length_limit)
        extrapolated = delta + 2 * length * step + length**2 * step_change
        correction = step_from(extrapolated)

        # An extrapolation that lands far from the solution gives way to the two plain steps.
        failed = ~(correction.abs().amax(1, keepdim=True) <= error + SQUAREM_SETBACK)
        shorter_limit = (length / SQUAREM_LIMIT_FACTOR).clamp(min=1)
        length_limit = torch.where(failed, shorter_limit, length_limit)
        update = torch.where(failed, delta + 2 * step + step_change, extrapolated + correction)
        delta = torch.where(done, delta, update)
    return delta, done[:, 0]


def _contraction_step(demand: Demand, predicted: Tensor) -> Tensor:
    """Compute λ (log s − log ŝ) from the `predicted` shares ŝ. It is zero for padding."""
    markets = demand.markets
    predicted = (predicted + markets.padding).clamp(min=MIN_PREDICTED_SHARE)
    return ((markets.shares + markets.padding) / predicted).log() * demand.scales


SOLVERS = {"newton": newton, "squarem": squarem}
