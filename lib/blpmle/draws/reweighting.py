"""How far an estimate depends on agents that only the user can redraw, by disturbing their weights.

That gives a lower bound, since no weights bring back those who were never drawn.
"""

from dataclasses import replace

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import STORED, Array, Codes, Sample
from blpmle.draws.newton import moves, on

REWEIGHTINGS, DISTURBANCE = 4, 0.1  # small, so that the response is linear
SAMPLE = 20  # fewer distinct agents in a market are taken as its types, and not as a sample
SMOOTH = 0.05  # third differences of a log density: about 2 in a sample, and near 0 on a grid


def disturbances(sample: Sample, by_taste: bool) -> list[list[Array]]:
    """Sets of relative changes in each rule's weights, whose effects have the error's mean square.

    A sample's weights go up or down at random, as in the wild bootstrap. Copies, whether mirrored,
    repeated or in another market, are one draw. A grid is compared with every other point of
    itself, which errs at least twice as much.
    """
    place = sample.form.place("sigma")
    keys = [
        np.abs(sample.nodes[t][place]) if by_taste else sample.observed(t) for t, _ in sample.rules
    ]
    rng = np.random.default_rng(0)
    mix = rng.standard_normal(len(keys[0]))
    codes = np.unique(np.hstack([(mix[:, None] * x).sum(0) for x in keys]), return_inverse=True)[1]
    draws = np.split(codes, np.cumsum([x.shape[1] for x in keys])[:-1])
    if max(len(np.unique(own)) for own in draws) < SAMPLE:
        return []
    halves: list[Array] = []
    for key, own, (t, _) in zip(keys, draws, sample.rules, strict=True):
        if by_taste or (ranks := _along_grid(key, own, sample.weights[t])) is None:
            signs: Array = rng.choice([-1.0, 1.0], (REWEIGHTINGS, 1 + codes.max()))
            return [[each[own] for own in draws] for each in signs]
        halves.append(np.where(ranks % 2, 0.5, -0.5))
    return [halves]


def _along_grid(people: Array, draws: Codes, weights: Array) -> Codes | None:
    """Each agent's place, if they are quantiles or nodes of one smooth law."""
    values, ranks = np.unique(people[np.ptp(people, axis=1).argmax()], return_inverse=True)
    if len(values) < max(len(np.unique(draws)), SAMPLE):
        return None
    with np.errstate(all="ignore"):
        density = np.log(np.bincount(ranks, weights) / np.gradient(values))
        return ranks if np.median(np.abs(np.diff(density, 3))) < SMOOTH else None


def by_reweighting(estimate: Estimate, sample: Sample, changes: list[list[Array]]) -> Array:
    points, keys = [], list(zip(map(id, sample.nodes), map(id, sample.weights), strict=True))
    for change in changes:
        changed = {}
        for (t, _), own in zip(sample.rules, change, strict=True):
            weights = sample.weights[t] * (1 + DISTURBANCE * own)
            whole = abs(sample.weights[t].sum() - 1) < STORED
            changed[keys[t]] = weights / weights.sum() if whole else weights
        other = replace(sample, weights=[changed[key] for key in keys])
        points.append(on(estimate, other, rough=True))
    return np.sqrt(np.mean(moves(estimate, points) ** 2, 0)) / DISTURBANCE
