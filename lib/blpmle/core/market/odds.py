"""The logit inversion's fast route: Newton's method on exp(V), which is computed once.

When δ moves by d, row j of exp(V) grows by exp(d_j). So the shares cost two matrix-vector products,
and the choice probabilities at the solution cost no second exponential. Conjugate gradients find
each step with such products too, and never form ∂s/∂δ.
"""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.loops import Floats, Places, combine, dots, helper, on_tensors
from blpmle.core.market.demand import RANGE, tastes
from blpmle.core.market.inversion import TOLERANCES, newton
from blpmle.core.market.logit import exponentials

PLAIN_STEPS, STEPS = 12, 24
FAR = 0.2  # a gap in log shares


def choices(
    markets: Markets, theta: Tensor, guess: Tensor, invert: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """P, δ, and which markets were solved unless all were. Without `invert`, δ is the guess."""
    odds, outside = _odds(markets, theta, guess)
    growth, delta, solved = markets.real[:, None], guess, None
    if invert:
        tolerance = TOLERANCES[odds.dtype]
        given = markets.weights, markets.shares, markets.size
        growth, errors = _solve(odds, outside[:, 0], *given, tolerance / 4)
        delta, growth = guess + (growth + markets.padding).log_(), growth[:, None]
        if not errors.max() <= tolerance:
            solved = errors <= tolerance
        # In single precision, what is hard is left for double.
        if solved is not None and odds.dtype == torch.float64:
            hard = (~solved).nonzero()[:, 0]
            few = markets.select(hard)
            begin = torch.where(errors[hard, None] < 0.1, delta[hard], guess[hard])
            delta[hard], solved[hard] = newton(few, theta[hard], begin)
            odds[hard], outside[hard] = _odds(few, theta[hard], delta[hard])
            growth[hard] = few.real[:, None]
    odds.mul_(torch.baddbmm(outside, growth, odds).reciprocal_())
    return odds.mul_(growth.mT), delta, solved


def _odds(markets: Markets, theta: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    utilities = torch.baddbmm(delta[..., None], markets.characteristics, tastes(markets, theta))
    return exponentials(utilities, RANGE[utilities.dtype])


@on_tensors
def _solve(
    odds: Floats, outside: Floats, weights: Floats, shares: Floats, sizes: Places, goal: float
) -> tuple[Floats, Floats]:
    """exp(d), (B, J), which is zero for padding; and each market's largest gap in log shares.

    Nothing here guards against divergence: a market that is left unsolved goes to `newton`.
    """
    count, products, agents = odds.shape
    growths, errors = np.zeros((count, products), odds.dtype), np.empty(count, odds.dtype)
    by_product, by_agent = np.empty((6, products), odds.dtype), np.empty((2, agents), odds.dtype)
    found, gap, step, every = by_product[0], by_product[1], by_product[2], np.arange(products)
    totals, ratios = by_agent[0], by_agent[1]
    for b in range(count):
        growth, n, before, wanted = growths[b], sizes[b], np.inf, 0.0
        for i in range(agents):
            wanted += weights[b, i]
        for j in range(n):
            growth[j], wanted = 1, wanted - shares[b, j]
        for done in range(STEPS + 1):
            combine(growth, odds[b], every, n, totals)
            staying = odds.dtype.type(0)
            for i in range(agents):
                totals[i] += outside[b, i]
                ratios[i] = weights[b, i] / totals[i]
                staying += ratios[i] * outside[b, i]
            dots(ratios, odds[b], every, n, found)
            error = 0.0
            for j in range(n):
                found[j] *= growth[j]
                gap[j] = np.log(shares[b, j] / found[j])
                error = np.inf if np.isnan(gap[j]) else max(error, abs(gap[j]))
            errors[b], stalled = error, before / 3 < error < 400 * goal
            if error <= goal or stalled or error == np.inf or done == STEPS:
                break
            if error > FAR and done < PLAIN_STEPS:
                # Far away, Newton's steps mislead. These are exact for plain logit.
                for j in range(n):
                    growth[j] *= shares[b, j] / found[j] * staying / wanted
                continue
            for i in range(agents):
                ratios[i] /= totals[i]
            enough = max(min(error, 0.2) * error / 4, goal / 4)
            _newton_step(odds[b], growth, by_product, by_agent, every, n, enough)
            for j in range(n):
                growth[j] *= np.exp(min(max(step[j], -2.0), 2.0))
            before = error
    return growths, errors


@helper
def _newton_step(
    odds: Floats,
    growth: Floats,
    by_product: Floats,
    by_agent: Floats,
    every: Places,
    n: int,
    enough: float,
) -> None:
    """Solves S_δ step = s ∘ gap, until what is left of the gap is small `enough`.

    S_δ = diag(s) − D ⟨odds, odds⟩_r D, for D = diag(growth). The first rows of `by_product` are s,
    the gap and the step; r is the second of `by_agent`. The rest is room to work in.
    """
    shares, gap, step = by_product[0], by_product[1], by_product[2]
    way, grown, image, sums = by_product[3], by_product[4], by_product[5], by_agent[0]
    length = 0.0
    for j in range(n):
        step[j], way[j] = 0, gap[j]
        length += shares[j] * gap[j] * gap[j]
    for _ in range(n + 5):
        for j in range(n):
            grown[j] = growth[j] * way[j]
        combine(grown, odds, every, n, sums)
        for i in range(len(sums)):
            sums[i] *= by_agent[1, i]
        dots(sums, odds, every, n, image)
        bend, last, length, error = 0.0, length, 0.0, 0.0
        for j in range(n):
            image[j] = way[j] - growth[j] * image[j] / shares[j]
            bend += shares[j] * way[j] * image[j]
        for j in range(n):
            step[j] += last / bend * way[j]
            gap[j] -= last / bend * image[j]
            length, error = length + shares[j] * gap[j] * gap[j], max(error, abs(gap[j]))
        if not error > enough:
            break
        for j in range(n):
            way[j] = gap[j] + length / last * way[j]
