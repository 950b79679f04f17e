"""Nodes and weights for integrating over independent standard normal tastes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from blpmle.arguments import whole
from blpmle.errors import InputError

# The fewest consumers that the importance sampler draws in one market.
FEWEST_DRAWS = 8
# The most nodes in one market.
MAX_NODES = 100_000
# The default is a product rule in up to this many dimensions, and draws in more.
DEFAULT_PRODUCT_DIMENSIONS = 3
# The default product rule has this many points in each dimension.
DEFAULT_POINTS = 9
# The default draws come in this many antithetic pairs.
DEFAULT_PAIRS = 512
# With very many dimensions they have this many pairs for each, so that they can be whitened.
DEFAULT_PAIRS_PER_DIMENSION = 4
# Sobol points lie on a grid of step 2⁻³⁰ that includes zero, whose normal quantile is infinite. So
# uniform draws are kept half a step away from zero and from one.
SMALLEST_UNIFORM = 2.0**-31

Seed = int | np.random.Generator


@dataclass(frozen=True, eq=False)
class Rule:
    """The approximation E f(ν) ≈ Σ_i weights_i f(nodes_i), for a standard normal vector ν.

    Args:
        nodes: with shape (nodes, dimensions).
        weights: with shape (nodes,). They must not be negative, and are never rescaled.
    """

    nodes: NDArray[np.float64]
    weights: NDArray[np.float64]

    def __post_init__(self) -> None:
        try:
            nodes = np.array(self.nodes, dtype=np.float64)
            weights = np.array(self.weights, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"A rule's nodes and weights must be numbers: {error}") from None
        if nodes.ndim != 2 or weights.shape != nodes.shape[:1] or not weights.size:
            raise InputError(
                "A rule needs nodes of shape (nodes, dimensions) and one weight for each node, "
                f"not shapes {nodes.shape} and {weights.shape}."
            )
        if not (np.isfinite(nodes).all() and np.isfinite(weights).all()):
            raise InputError("A rule's nodes and weights must be finite.")
        if (weights < 0).any():
            raise InputError(
                "A rule's weights must not be negative, or shares could be. "
                "Use a product rule or quasi-random draws in place of a sparse grid."
            )
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "weights", weights)


@dataclass(frozen=True)
class Importance:
    """What `importance` returns. The draws themselves depend on the model, and on its fit."""

    size: int | None
    seed: int


def importance(size: int | None = 256, seed: int = 0) -> Importance:
    """Consumers drawn from the agents and the normal tastes, tilted towards those who buy.

    Args:
        size: the number of consumers in each market. They come in pairs with opposite tastes, and a
            power of two is best. With None, the number grows until every simulation error is under
            a quarter of its standard error.
        seed: for the draws.

    Returns:
        A value for the `integration` argument of `Model`.
    """
    if size is not None:
        size = whole("size", size, FEWEST_DRAWS, MAX_NODES)
        if size % 2:
            raise InputError(
                f"`size` must be even, since consumers come in mirrored pairs, not {size}."
            )
    return Importance(size, whole("seed", seed, 0))


def gauss_hermite(dimensions: int, points: int) -> Rule:
    """The Gauss-Hermite product rule.

    Args:
        dimensions: the number of random coefficients.
        points: the number in each dimension. The rule is exact for polynomials whose degree in each
            dimension is under 2 × points.

    Returns:
        A rule with points ** dimensions nodes.
    """
    dimensions = whole("dimensions", dimensions, 0)
    points = whole("points", points, 1)
    if dimensions == 0:
        return Rule(np.zeros((1, 0)), np.ones(1))
    if points**dimensions > MAX_NODES:
        raise InputError(
            f"A product rule with {points:,} points in each of {dimensions} dimensions has "
            f"{points}^{dimensions} nodes, and the limit is {MAX_NODES:,}. Use fewer points, or "
            f"draws such as blpmle.integration.sobol({dimensions}, 1024, seed=0)."
        )
    nodes, weights = _hermite(points)
    # Each row of the grid picks one of the points for each dimension.
    grid = np.indices((points,) * dimensions).reshape(dimensions, -1).T
    return Rule(nodes[grid], (weights / weights.sum())[grid].prod(axis=1))


def halton(dimensions: int, size: int, seed: Seed) -> Rule:
    """Scrambled Halton draws.

    Args:
        dimensions: the number of random coefficients.
        size: the number of draws.
        seed: a number or a NumPy generator, for the scrambling.

    Returns:
        A rule with equal weights.
    """
    dimensions = whole("dimensions", dimensions, 0)
    size = _draw_count(size)
    if dimensions == 0:
        return gauss_hermite(0, 1)
    from scipy.stats import qmc  # slow to import

    engine = qmc.Halton(dimensions, rng=np.random.default_rng(seed))
    return _equally_weighted(engine.random(size))


def sobol(dimensions: int, size: int, seed: Seed) -> Rule:
    """Scrambled Sobol draws.

    Args:
        dimensions: the number of random coefficients.
        size: the number of draws. They are best balanced at a power of two.
        seed: a number or a NumPy generator, for the scrambling.

    Returns:
        A rule with equal weights.
    """
    dimensions = whole("dimensions", dimensions, 0)
    size = _draw_count(size)
    if dimensions == 0:
        return gauss_hermite(0, 1)
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    # SciPy warns unless it draws a power of two, so the next one is drawn and cut short.
    exponent = (size - 1).bit_length()
    return _equally_weighted(engine.random_base2(exponent)[:size])


def mirrored(rule: Rule, dimension: int) -> Rule:
    """The rule followed by a copy with one column negated, and every weight halved.

    This is the symmetric doubling of Lewis, Ozaltun and Zervas (2021): it makes the likelihood
    an even function of that column's σ.

    Args:
        rule: any rule.
        dimension: the column to negate, counted from zero.

    Returns:
        A rule with twice as many nodes.
    """
    count = rule.nodes.shape[1]
    if whole("dimension", dimension, 0) >= count:
        raise InputError(f"The rule has {count} dimensions, counted from 0, so no {dimension}.")
    copy = rule.nodes.copy()
    copy[:, dimension] *= -1
    return Rule(np.vstack([rule.nodes, copy]), np.tile(rule.weights / 2, 2))


def default_rule(dimensions: int) -> Rule:
    """Nine Gauss-Hermite points a dimension up to three dimensions, then 1,024 Sobol draws.

    The draws come in antithetic pairs and are whitened, so their means, covariances and odd
    moments are exact. Shares are then right to third order in σ, and a σ near zero cannot
    profit from a chance correlation between columns.
    """
    if whole("dimensions", dimensions, 0) <= DEFAULT_PRODUCT_DIMENSIONS:
        return gauss_hermite(dimensions, DEFAULT_POINTS)
    pairs = max(DEFAULT_PAIRS, DEFAULT_PAIRS_PER_DIMENSION * dimensions)
    draws = sobol(dimensions, pairs, seed=0).nodes
    # Multiplying by the inverse square root of their second moments makes those the identity.
    eigenvalues, eigenvectors = np.linalg.eigh(draws.T @ draws / pairs)
    whitened = draws @ (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T
    return Rule(np.vstack([whitened, -whitened]), np.full(2 * pairs, 0.5 / pairs))


@lru_cache(maxsize=32)
def _hermite(points: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    return special.roots_hermitenorm(points)


def normal_quantiles(uniform: NDArray[np.float64]) -> NDArray[np.float64]:
    """The standard normal draws that correspond to uniform ones. All are finite."""
    return special.ndtri(np.clip(uniform, SMALLEST_UNIFORM, 1 - SMALLEST_UNIFORM))


def _equally_weighted(uniform: NDArray[np.float64]) -> Rule:
    return Rule(normal_quantiles(uniform), np.full(len(uniform), 1 / len(uniform)))


def _draw_count(size: int) -> int:
    if whole("size", size, 1) > MAX_NODES:
        raise InputError(f"{size:,} draws are too many: the limit is {MAX_NODES:,} a market.")
    return int(size)
