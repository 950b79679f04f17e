"""Nodes and weights for integrating over independent standard normal tastes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from blpmle.arguments import whole
from blpmle.errors import InputError

FEWEST_DRAWS, MAX_NODES = 8, 100_000  # in one market

Seed = int | np.random.Generator


@dataclass(frozen=True, eq=False)
class Rule:
    """The approximation E f(ν) ≈ Σ_i weights_i f(nodes_i). Weights are used as they are."""

    nodes: NDArray[np.float64]  # (I, D)
    weights: NDArray[np.float64]  # (I,)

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

    size: how many in each market, in pairs of opposite tastes; a power of two is best. With None,
    they grow until every simulation error is under a quarter of its standard error.
    """
    if size is not None and (size := whole("size", size, FEWEST_DRAWS, MAX_NODES)) % 2:
        raise InputError(
            f"`size` must be even, since consumers come in mirrored pairs, not {size}."
        )
    return Importance(size, whole("seed", seed, 0))


def gauss_hermite(dimensions: int, points: int) -> Rule:
    """The product rule, exact for polynomials of degree under 2 × points in each dimension."""
    dimensions, points = whole("dimensions", dimensions, 0), whole("points", points, 1)
    if dimensions == 0:
        return Rule(np.zeros((1, 0)), np.ones(1))
    if points**dimensions > MAX_NODES:
        raise InputError(
            f"A product rule with {points:,} points in each of {dimensions} dimensions has "
            f"{points}^{dimensions} nodes, and the limit is {MAX_NODES:,}. Use fewer points, or "
            f"draws such as blpmle.integration.sobol({dimensions}, 1024, seed=0)."
        )
    nodes, weights = _hermite(points)
    grid = np.indices((points,) * dimensions).reshape(dimensions, -1).T
    return Rule(nodes[grid], (weights / weights.sum())[grid].prod(axis=1))


def halton(dimensions: int, size: int, seed: Seed) -> Rule:
    """Scrambled Halton draws, equally weighted."""
    dimensions, size = whole("dimensions", dimensions, 0), _draw_count(size)
    if dimensions == 0:
        return gauss_hermite(0, 1)
    from scipy.stats import qmc  # slow to import

    return _normal(qmc.Halton(dimensions, rng=np.random.default_rng(seed)).random(size))


def sobol(dimensions: int, size: int, seed: Seed) -> Rule:
    """Scrambled Sobol draws, equally weighted. They are best balanced at a power of two."""
    dimensions, size = whole("dimensions", dimensions, 0), _draw_count(size)
    if dimensions == 0:
        return gauss_hermite(0, 1)
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    return _normal(engine.random_base2((size - 1).bit_length())[:size])


def mirrored(rule: Rule, dimension: int) -> Rule:
    """The rule followed by a copy with one column negated, and every weight halved.

    This is the symmetric doubling of Lewis, Ozaltun and Zervas (2021): it makes the likelihood
    an even function of that column's σ.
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
    if whole("dimensions", dimensions, 0) <= 3:
        return gauss_hermite(dimensions, 9)
    half = sobol(dimensions, max(512, 4 * dimensions), seed=0).nodes
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return Rule(np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half)))


@lru_cache(maxsize=32)
def _hermite(points: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    return special.roots_hermitenorm(points)


def normal_quantiles(uniform: NDArray[np.float64]) -> NDArray[np.float64]:
    # Sobol points lie on a grid of step 2⁻³⁰ that includes zero, whose quantile is infinite.
    return special.ndtri(np.clip(uniform, 2.0**-31, 1 - 2.0**-31))


def _normal(uniform: NDArray[np.float64]) -> Rule:
    return Rule(normal_quantiles(uniform), np.full(len(uniform), 1 / len(uniform)))


def _draw_count(size: int) -> int:
    if whole("size", size, 1) > MAX_NODES:
        raise InputError(f"{size:,} draws are too many: the limit is {MAX_NODES:,} a market.")
    return int(size)
