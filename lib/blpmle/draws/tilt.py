"""Where a market's buyers are, among its population and its normal tastes, at a first estimate.

The importance sampler draws more often where the buyers are, and that preference is its tilt. A
tilt need only be about right, so demand is taken as a logit in which a type's utility and a taste's
add up. The odds of every pair of a type and a taste are then one matrix product.

Consumer i's importance is √Σ_j (P_ij / s_j)², for choice probabilities P and shares s. It counts a
consumer by the products whose sales rest on them, and not only by whether they buy at all.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Codes, Sample
from blpmle.integration import sobol

# The share of the draws that ignores the tilt. It keeps each type's relative weight under ten.
UNTILTED_SHARE = 0.1

# The longest shift of the tastes' mean. It keeps their weight under exp(2), before any widening.
LONGEST_SHIFT = 2.0

# A taste that matters much is drawn with a standard deviation that is larger by this part.
MOST_WIDENING = 0.3

# A taste that gives utilities a smaller standard deviation than this gets no tilt, whose weights
# would only add noise.
WEAK_EFFECT = 0.6

# About this many pairs of a type and a taste are tried.
TRIAL_PAIRS = 2**16

# The limits on the number of tastes that are tried.
FEWEST_TRIAL_TASTES = 16
MOST_TRIAL_TASTES = 256

# The draws must reproduce the sales of this many products, evenly spaced in the order of price.
CONTROL_PRODUCTS = 12

# The number of iterations that match the approximate model's shares to the data's.
INVERSION_STEPS = 8

# Relative utilities are kept above minus this, so that the product of two odds does not underflow.
UTILITY_RANGE = 300

# Types whose relative importance agrees to this many decimals are tied.
TIE_DECIMALS = 10


class Tilt(NamedTuple):
    """The distribution from which one market's consumers are drawn.

    Attributes:
        order: the types, from the least important to the most.
        probabilities: the chance of drawing each type, in that order.
        purchase_rates: the chance that each type buys a product, in that order.
        shift: the mean around which the tastes are drawn, before they are mirrored.
        scale: their standard deviations, which are exactly one for the weak tastes.
        controls: each type's purchases of some products, and the slopes of those in price, with
            shape (products, 2, types). Each is scaled to a mean of one in the population.
    """

    order: Codes
    probabilities: Array
    purchase_rates: Array
    shift: Array
    scale: Array
    controls: Array | None = None


def untilted(people: Sample, market: int) -> Tilt:
    """The population's own distribution, for a market of `people`."""
    weights = people.weights[market]
    dimensions = len(people.form.random)
    return Tilt(
        order=np.arange(len(weights)),
        probabilities=weights,
        purchase_rates=np.zeros(len(weights)),
        shift=np.zeros(dimensions),
        scale=np.ones(dimensions),
    )


def tilted(people: Sample, market: int, rows: Codes, theta: Array) -> Tilt:
    """The distribution that favours a market's buyers at θ.

    Types are drawn in proportion to the square root of their importance. The tastes' mean is
    shifted to their average under the same weighting.

    Args:
        people: the population, with zeros for its normal tastes.
        market: the market's code.
        rows: its products.
        theta: the nonlinear parameters.

    Returns:
        The tilt, or the population's own distribution if demand at θ cannot be computed.
    """
    weights = people.weights[market]
    shares = people.shares[rows]
    tastes = _trial_tastes(people, market, theta)
    type_utilities, taste_utilities = _utilities(people, market, rows, theta, tastes)
    type_odds = _relative_odds(type_utilities)
    taste_odds = _relative_odds(taste_utilities)
    mean_odds, outside = _matched_to_shares(shares, weights, type_odds, taste_odds)

    # Consumers are in a table of shape (types, tastes).
    relative_taste_odds = (mean_odds / shares)[:, None] * taste_odds
    importance = outside * np.sqrt((type_odds**2).T @ relative_taste_odds**2)
    type_roots = np.sqrt(importance.mean(1))
    taste_importance = weights @ importance
    ratios = (1 - UNTILTED_SHARE) * type_roots / (weights @ type_roots) + UNTILTED_SHARE
    probabilities = weights * ratios
    if not (np.isfinite(probabilities).all() and np.isfinite(taste_importance).all()):
        return untilted(people, market)

    # Types that matter equally keep their order, whatever the processor's rounding.
    order = np.argsort(np.round(type_roots / type_roots.max(), TIE_DECIMALS), kind="stable")
    purchase_rates = 1 - outside.mean(1)
    shift, scale = _tilt_of_tastes(tastes, taste_utilities, taste_importance)

    products = _control_products(shares, people.prices[rows])
    sales = type_odds[products] * (taste_odds[products] @ outside.T)
    controls = np.stack([sales, sales * np.abs(people.price_slopes(theta, market))], 1)
    controls /= (controls @ weights)[..., None]
    controls = controls[np.isfinite(controls).all((1, 2))]
    return Tilt(order, probabilities[order], purchase_rates[order], shift, scale, controls)


def _trial_tastes(people: Sample, market: int, theta: Array) -> Array:
    """The normal tastes that are tried with every type, with shape (tastes, dimensions)."""
    count = TRIAL_PAIRS // len(people.weights[market])
    count = int(np.clip(count, FEWEST_TRIAL_TASTES, MOST_TRIAL_TASTES))
    tastes = _balanced_normals(len(people.form.random), count)
    if not theta[people.form.mask("sigma") | people.form.mask("correlation")].any():
        return np.zeros_like(tastes[:1])  # the tastes do nothing, so one stands for them all
    return tastes


@lru_cache(8)
def _balanced_normals(dimensions: int, count: int) -> Array:
    """Antithetic draws with exact covariances, so that a taste with no effect gets no tilt."""
    if dimensions == 0:
        return np.zeros((1, 0))
    half = sobol(dimensions, max(count // 2, 2 * dimensions), seed=0).nodes
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


def _utilities(
    people: Sample, market: int, rows: Codes, theta: Array, tastes: Array
) -> tuple[Array, Array]:
    """The utility of each type with no taste, and what each taste adds for the average type.

    Their shapes are (products, types) and (products, tastes).
    """

    def utilities(nodes: Array) -> Array:
        return people.characteristics[rows] @ replace(people, nodes=[nodes]).tastes(theta, 0)

    types = people.nodes[market]
    average = (types @ people.weights[market])[:, None]
    average_with_tastes = people.with_normal_tastes(average.repeat(len(tastes), 1), tastes)
    return utilities(types), utilities(average_with_tastes) - utilities(average)


def _relative_odds(utilities: Array) -> Array:
    """exp(utility), over its largest value for each product. It fills one new array, for speed."""
    odds = utilities - utilities.max(1, keepdims=True)
    np.maximum(odds, -UTILITY_RANGE, out=odds)
    return np.exp(odds, out=odds)


def _matched_to_shares(
    shares: Array, weights: Array, type_odds: Array, taste_odds: Array
) -> tuple[Array, Array]:
    """Iterate on exp(δ) until each product's share over the outside share is about the data's.

    Returns:
        exp(δ), and the chance of buying nothing, with shape (types, tastes).
    """
    outside_share = 1 - shares.sum()
    mean_odds = shares / outside_share / (type_odds @ weights) / taste_odds.mean(1)
    for _ in range(INVERSION_STEPS):
        outside = 1 / (1 + type_odds.T @ (mean_odds[:, None] * taste_odds))
        outside_masses = weights[:, None] * outside / taste_odds.shape[1]
        predicted = mean_odds * np.sum(type_odds @ outside_masses * taste_odds, 1)
        mean_odds = mean_odds * shares / predicted * outside_masses.sum() / outside_share
    return mean_odds, outside


def _tilt_of_tastes(tastes: Array, utilities: Array, importance: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation with which to draw each dimension of the tastes."""
    roots = np.sqrt(importance)
    shift = roots @ tastes / roots.sum()
    shift *= LONGEST_SHIFT / max(float(np.linalg.norm(shift)), LONGEST_SHIFT)

    # A dimension's effect is the root mean square, over the products, of its slope in utility.
    effects = np.sqrt(np.mean((utilities @ tastes / len(tastes)) ** 2, 0))
    strengths = np.tanh((effects**2 - WEAK_EFFECT**2).clip(0))
    # The widening is shared among the strong tastes, since their weights multiply.
    scale = 1 + MOST_WIDENING * strengths / np.sqrt(max(strengths.sum(), 1))
    return np.where(strengths > 0, shift, 0.0), scale


def _control_products(shares: Array, prices: Array) -> Codes:
    """Some products that run evenly from the cheapest to the most expensive."""
    count = min(len(shares), CONTROL_PRODUCTS)
    ranks = np.linspace(0, len(shares) - 1, count).round().astype(int)
    return np.lexsort([shares, prices])[ranks]
