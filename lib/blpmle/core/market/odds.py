"""The logit inversion's fast route: Newton's method on exp(V), which is computed once.

When δ moves by d, row j of exp(V) grows by exp(d_j). So a step costs two matrix-vector products,
and the choice probabilities at the solution cost no second exponential.
"""

import math

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.linalg import Definite, diagonal
from blpmle.core.market.demand import RANGE, tastes
from blpmle.core.market.inversion import TOLERANCE, TOLERANCES, newton

ROUNDS, STEPS = 6, 12
FAR = 0.3  # a gap in log shares


def choices(
    markets: Markets, theta: Tensor, guess: Tensor, invert: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """P, δ, and which markets were solved unless all were. Without `invert`, δ is the guess."""
    odds, outside = _odds(markets, theta, guess)
    growth, delta, solved = markets.real[:, None], guess, None
    if invert:
        shift, errors = _solve(markets, odds, outside)
        delta, growth = guess + shift[:, 0], growth * shift.exp()
        if errors is not None:
            solved = errors <= TOLERANCES[errors.dtype]
        # In single precision, what is hard is left for double.
        if errors is not None and solved is not None and errors.dtype == torch.float64:
            hard = (~solved).nonzero()[:, 0]
            few = markets.select(hard)
            begin = torch.where(errors[hard, None] < 0.1, delta[hard], guess[hard])
            delta[hard], solved[hard] = newton(few, theta[hard], begin)
            odds[hard], outside[hard] = _odds(few, theta[hard], delta[hard])
            growth[hard] = few.real[:, None]
    odds.mul_(torch.baddbmm(outside, growth, odds).reciprocal_())
    return odds.mul_(growth.mT), delta, solved


def _odds(markets: Markets, theta: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    """exp(V), (B, J, I), and the outside good's, (B, 1, I), up to a factor for each agent."""
    utilities = torch.baddbmm(delta[..., None], markets.characteristics, tastes(markets, theta))
    best = utilities.new_zeros(len(delta), 1, utilities.shape[2])
    least, most = map(float, torch.aminmax(utilities))
    limit = RANGE[utilities.dtype]
    if not most < limit / 2:
        best = utilities.amax(1, keepdim=True).clamp_(min=0)
        utilities.sub_(best)
    if -limit < least <= most < limit / 2:
        return utilities.exp_(), best.exp_()
    # What is under the range becomes zero. Left at its edge, it would count when multiplied by a
    # poor agent's squared price slope.
    odds = utilities.clamp_(min=-limit - 1).exp_()
    return torch.threshold_(odds, math.exp(-limit), 0.0), best.neg_().exp_()


def _solve(markets: Markets, odds: Tensor, outside: Tensor) -> tuple[Tensor, Tensor | None]:
    """The shift in δ, (B, 1, J), and each market's error unless all are within the tolerance.

    Nothing here guards against divergence: a market that is left unsolved goes to `newton`.
    """
    weights, real, padding = (x[:, None] for x in (markets.weights, markets.real, markets.padding))
    target, shift, growth = markets.shares[:, None] + padding, torch.zeros_like(real), real

    def predict() -> tuple[Tensor, Tensor, Tensor]:
        totals = torch.baddbmm(outside, growth, odds)
        shares = torch.addcmul(padding, growth, torch.bmm(weights / totals, odds.mT))
        return totals, shares, (target / shares).log_()

    totals, shares, gap = predict()
    error, tolerance = float(gap.abs().max()), TOLERANCES[odds.dtype]
    if error > FAR:
        # Far away, Newton's steps mislead. These are exact for plain logit, and need no matrix.
        wanted = weights.sum(2, keepdim=True) - markets.shares.sum(1)[:, None, None]
        for _ in range(STEPS):
            staying = (weights * outside / totals).sum(2, keepdim=True)
            shift.add_(gap).sub_((wanted / staying).log_() * real)
            growth = shift.exp().mul_(real)
            totals, shares, gap = predict()
            if not (error := float(gap.abs().max())) > FAR / 2:
                break
    for done in range(ROUNDS):
        if error <= tolerance:
            return shift, None
        if done and odds.dtype == torch.float64 and (error < 100 * tolerance or _few_left(gap)):
            break
        # S_δ = D (diag(s) / D² − ⟨odds, odds⟩) D, for D = diag(growth).
        slopes = torch.bmm(odds * (-weights / totals**2), odds.mT).mul_(growth).mul_(growth.mT)
        diagonal(slopes).add_(shares[:, 0])
        factor, scale = Definite(slopes), shares
        for _ in range(STEPS):
            step = factor.solve((scale * gap).mT).mT
            shift.add_(step.clamp_(-2, 2) if error > 0.1 else step)
            growth = shift.exp().mul_(real)
            totals, shares, gap = predict()
            before, error = error, float(gap.abs().max())
            if not tolerance < error < before / 6:
                break
    return shift, None if error <= tolerance else gap.abs().amax((1, 2))


def _few_left(gap: Tensor) -> bool:
    return len(gap) > 8 and int((gap.abs().amax((1, 2)) <= TOLERANCE).sum()) > 0.9 * len(gap)
