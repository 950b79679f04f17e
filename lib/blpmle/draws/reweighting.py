"""How far an estimate depends on agents that only the user can redraw, by disturbing their weights.

That gives a lower bound, since no weights bring back the consumers who were never drawn.
"""

from dataclasses import replace

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import STORAGE_ERROR, Array, Codes, Sample
from blpmle.draws.newton import evaluate_on, newton_shifts

# The number of random changes in the weights.
REWEIGHTINGS = 4

# Each change is scaled down by this, so that the response to it is linear.
DISTURBANCE = 0.1

# With fewer distinct agents than this in every market, they are taken as the markets' true types
# and not as a sample.
SMALLEST_SAMPLE = 20

# Agents form a grid if the third differences of their log density are under this. Those are about
# 2 in a random sample, and near 0 on a grid.
SMOOTH_DENSITY = 0.05

# Relative changes in the agents' weights: an array for each of `Sample.distinct_consumers`.
WeightChange = list[Array]


def weight_changes(sample: Sample, by_taste: bool) -> list[WeightChange]:
    """Changes in the weights whose effects have the mean square of the simulation error.

    A random sample's weights go up or down at random, as in the wild bootstrap. Copies of a draw
    change together, whether they are mirrored, repeated or in another market. A grid is compared
    with every other point of itself, which errs at least twice as much.

    Args:
        sample: the model on the user's agents.
        by_taste: whether the agents' tastes identify a draw. Otherwise their demographics do.

    Returns:
        The changes, of which there are none if the agents are too few to be a sample.
    """
    markets = [market for market, _ in sample.distinct_consumers]
    if by_taste:
        attributes = [np.abs(sample.nodes[t][sample.form.place("sigma")]) for t in markets]
    else:
        attributes = [sample.without_normal_tastes(t) for t in markets]
    rng = np.random.default_rng(0)
    draws = _number_draws(attributes, rng)
    if max(len(np.unique(numbers)) for numbers in draws) < SMALLEST_SAMPLE:
        return []

    if not by_taste:
        halving = _halving_of_grids(attributes, draws, [sample.weights[t] for t in markets])
        if halving is not None:
            return [halving]
    count = 1 + max(numbers.max() for numbers in draws)
    signs: Array = rng.choice([-1.0, 1.0], (REWEIGHTINGS, count))
    return [[by_draw[numbers] for numbers in draws] for by_draw in signs]


def errors_by_reweighting(estimate: Estimate, sample: Sample, changes: list[WeightChange]) -> Array:
    """The root mean square of each parameter's response to some changes in the weights.

    Args:
        estimate: a fit that converged.
        sample: the model on the user's agents.
        changes: from `weight_changes`.

    Returns:
        A simulation error for every parameter.
    """
    points = [evaluate_on(estimate, _reweighted(sample, x), approximate=True) for x in changes]
    return np.sqrt(np.mean(newton_shifts(estimate, points) ** 2, 0)) / DISTURBANCE


def _number_draws(attributes: list[Array], rng: np.random.Generator) -> list[Codes]:
    """A number for each agent, which agents with equal attributes share, even across markets.

    Each array has shape (attributes, agents). A random combination of its rows tells agents apart.
    """
    coefficients = rng.standard_normal(len(attributes[0]))
    keys = np.hstack([(coefficients[:, None] * values).sum(0) for values in attributes])
    numbers = np.unique(keys, return_inverse=True)[1]
    ends = np.cumsum([values.shape[1] for values in attributes])
    return np.split(numbers, ends[:-1])


def _halving_of_grids(
    attributes: list[Array], draws: list[Codes], weights: list[Array]
) -> WeightChange | None:
    """Half the change to every other point of each grid, or None unless every market is a grid."""
    change = []
    for market in zip(attributes, draws, weights, strict=True):
        ranks = _ranks_on_grid(*market)
        if ranks is None:
            return None
        change.append(np.where(ranks % 2, 0.5, -0.5))
    return change


def _ranks_on_grid(attributes: Array, draws: Codes, weights: Array) -> Codes | None:
    """Each agent's rank, if the agents are quantiles or nodes of one smooth distribution."""
    widest = attributes[np.ptp(attributes, axis=1).argmax()]
    values, ranks = np.unique(widest, return_inverse=True)
    if len(values) < max(len(np.unique(draws)), SMALLEST_SAMPLE):
        return None
    with np.errstate(all="ignore"):
        log_density = np.log(np.bincount(ranks, weights) / np.gradient(values))
        is_smooth = np.median(np.abs(np.diff(log_density, 3))) < SMOOTH_DENSITY
    return ranks if is_smooth else None


def _reweighted(sample: Sample, change: WeightChange) -> Sample:
    """Markets that shared their consumers still do, and weights that summed to one still do."""
    keys = list(zip(map(id, sample.nodes), map(id, sample.weights), strict=True))
    changed = {}
    for (market, _), relative in zip(sample.distinct_consumers, change, strict=True):
        weights = sample.weights[market] * (1 + DISTURBANCE * relative)
        if abs(sample.weights[market].sum() - 1) < STORAGE_ERROR:
            weights /= weights.sum()
        changed[keys[market]] = weights
    return replace(sample, weights=[changed[key] for key in keys])
