"""Where a market's buyers are, among its population and its normal tastes, at a first estimate.

It need only be near, so demand is taken as a logit in which a type's utility and a taste's add up.
Every pair of the two then costs one term of a matrix product.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Codes, Sample
from blpmle.integration import sobol

UNIFORM = 0.1  # the part of the draws that ignores the tilt. It keeps a type's weight under ten
LONGEST = 2.0  # shift of the tastes, which keeps their weight under exp(2) before any widening
WIDEST = 0.3  # how much wider a taste is drawn, if it matters much
WEAK = 0.6  # a taste that spreads utilities less gets no tilt, whose weights would only add noise
GRID, FEWEST, MOST = 2**16, 16, 256  # types × tastes that are tried, and the limits on the tastes
CONTROLS = 12  # products, from the cheapest to the dearest, whose sales the draws must reproduce
STEPS = 8  # of the inversion
LIMIT = 300  # on a utility, so that the product of two odds is finite
TIE_DECIMALS = 10  # types whose relative importance agrees to this many decimals are tied


class Tilt(NamedTuple):
    order: Codes  # the types, from those who buy least
    chances: Array  # that each of those is drawn
    buying: Array  # how likely each of those is to buy
    shift: Array  # (σ,) tastes are drawn around this, and then mirrored
    spread: Array  # (σ,) with these standard deviations
    controls: Array | None = None  # (products, 2, types) whose mean in the population is one


def untilted(people: Sample, market: int) -> Tilt:
    weights, size = people.weights[market], len(people.form.random)
    return Tilt(np.arange(len(weights)), weights, 0 * weights, np.zeros(size), np.ones(size))


def tilted(people: Sample, market: int, rows: Codes, theta: Array) -> Tilt:
    """people: the population, with zeros for its normal tastes. rows: the market's products."""
    types, weights, shares = people.nodes[market], people.weights[market], people.shares[rows]
    normal = _tastes(len(people.form.random), int(np.clip(GRID // len(weights), FEWEST, MOST)))
    if not theta[people.form.mask("sigma") | people.form.mask("correlation")].any():
        normal = np.zeros_like(normal[:1])  # the tastes do nothing, so one stands for them all
    typical = (types @ weights)[:, None]

    def utilities(nodes: Array) -> Array:
        return people.characteristics[rows] @ replace(people, nodes=[nodes]).tastes(theta, 0)

    by_taste = utilities(people.joined(typical.repeat(len(normal), 1), normal)) - utilities(typical)
    by_type = utilities(types)
    left, right = _relative_odds(by_type), _relative_odds(by_taste)
    level = shares / (1 - shares.sum()) / (left @ weights) / right.mean(1)  # exp(δ)
    for _ in range(STEPS):
        staying = 1 / (1 + left.T @ (level[:, None] * right))  # (types, tastes)
        masses = weights[:, None] * staying / len(normal)
        found = level * np.sum(left @ masses * right, 1)
        level = level * shares / found * masses.sum() / (1 - shares.sum())
    # A consumer counts by the products whose sales rest on them, and not only by buying at all.
    pull = staying * np.sqrt((left**2).T @ ((level / shares)[:, None] * right) ** 2)
    buying, by_type, by_taste_pull = 1 - staying.mean(1), np.sqrt(pull.mean(1)), weights @ pull
    chances = weights * ((1 - UNIFORM) * by_type / (weights @ by_type) + UNIFORM)
    if not (np.isfinite(chances).all() and np.isfinite(by_taste_pull).all()):
        return untilted(people, market)

    shift = np.sqrt(by_taste_pull) @ normal / np.sqrt(by_taste_pull).sum()
    shift *= min(1.0, LONGEST / max(float(np.linalg.norm(shift)), LONGEST))
    effects = np.sqrt(np.mean((by_taste @ normal / len(normal)) ** 2, 0))  # of each, on utility
    # Types that matter equally keep their order, whatever the processor's rounding.
    order = np.argsort(np.round(by_type / by_type.max(), TIE_DECIMALS), kind="stable")
    strength = np.tanh((effects**2 - WEAK**2).clip(0))
    spread = 1 + WIDEST * strength / np.sqrt(max(strength.sum(), 1))
    ranks = np.linspace(0, len(rows) - 1, min(len(rows), CONTROLS)).round().astype(int)
    few = np.lexsort([shares, people.prices[rows]])[ranks]
    sales = left[few] * (right[few] @ staying.T)
    controls = np.stack([sales, sales * np.abs(people.price_slopes(theta, market))], 1)
    controls /= (controls @ weights)[..., None]
    shift, usable = shift * (strength > 0), controls[np.isfinite(controls).all((1, 2))]
    return Tilt(order, chances[order], buying[order], shift, spread, usable)


def _relative_odds(utilities: Array) -> Array:
    """exp(utility), over its largest value for each product. It fills one new array, for speed."""
    odds = utilities - utilities.max(1, keepdims=True)
    np.maximum(odds, -LIMIT, out=odds)
    return np.exp(odds, out=odds)


@lru_cache(8)
def _tastes(dimensions: int, count: int) -> Array:
    """Antithetic, and with exact covariances, so that a taste that does not matter gets no tilt."""
    if dimensions == 0:
        return np.zeros((1, 0))
    half = sobol(dimensions, max(count // 2, 2 * dimensions), seed=0).nodes
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.r_[half, -half]
