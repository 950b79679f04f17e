"""How far other draws would move each estimate, by one Newton step on each of a few sets of them.

Our own draws are scrambled afresh. A rule, or plain normal draws, are replaced by a finer rule. A
sample of agents, or the user's importance draws, have their weights disturbed.

The last gives a lower bound, since no weights bring back those who were never drawn.
"""

from dataclasses import replace

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import STORED, Array, Codes, Sample
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.newton import moves, on
from blpmle.draws.population import OFF_ZERO, Population

SCRAMBLES, MIXES = 2, 32  # markets are drawn apart, so their scrambles can be mixed at little cost
ROWS = 100_000  # of mixes that are assessed together
REWEIGHTINGS, DISTURBANCE = 4, 0.1  # small, so that the response is linear
SAMPLE = 20  # fewer distinct agents in a market are taken as its types, and not as a sample


def by_scrambling(estimate: Estimate, sample: Sample, population: Population) -> Array:
    size, base = max(map(len, sample.weights)), estimate.best.point
    least = np.where(estimate.objective.limits.sigmas, OFF_ZERO * natural_units(sample), -np.inf)
    lifted = None
    if (base.theta < least).any() and (up := on(estimate, sample, base.theta.clip(least))).feasible:
        base = lifted = up
    others = [on(estimate, population.draw(size, 1 + k), base.theta) for k in range(SCRAMBLES)]
    terms, rng = Terms.stack([x.terms for x in (base, *others)]), np.random.default_rng(0)

    def mixed(choice: Codes) -> Point:
        sets, market = torch.from_numpy(choice), torch.arange(len(choice))
        levels = terms.levels[sets[sample.market], torch.arange(len(sample.market))]
        jacobians = (
            terms.jacobians[sets, market] if terms.jacobians.shape[1] else terms.jacobians[0]
        )
        return replace(base, terms=Terms(levels, levels, jacobians, terms.inverted[sets, market]))

    choices = rng.integers(1 + SCRAMBLES, size=(MIXES, len(sample.nodes)))
    together = max(1, ROWS // len(sample.market))
    points = [
        point
        for part in np.split(choices, range(together, MIXES, together))
        for point in estimate.objective.reuse([0] * len(part), list(map(mixed, part)))
    ]
    if len(kept := [point for point in points if point.feasible]) < MIXES // 4:
        return np.full(len(estimate.parameters), np.inf)
    return moves(estimate, kept, lifted).std(0, ddof=1) * np.sqrt(1 + 1 / SCRAMBLES)


def sampled_agents(sample: Sample, by_taste: bool) -> list[Codes] | None:
    """Which draw each consumer of each rule is, or None if they are too few to be a sample.

    Copies, whether mirrored, repeated or in another market, are one draw.
    """
    place = sample.form.place("sigma")
    keys = [
        np.abs(sample.nodes[t][place]) if by_taste else sample.observed(t) for t, _ in sample.rules
    ]
    mix = np.random.default_rng(0).standard_normal(len(keys[0]))
    codes = np.unique(np.hstack([(mix[:, None] * x).sum(0) for x in keys]), return_inverse=True)[1]
    draws = np.split(codes, np.cumsum([x.shape[1] for x in keys])[:-1])
    return draws if max(len(np.unique(own)) for own in draws) >= SAMPLE else None


def by_reweighting(estimate: Estimate, sample: Sample, draws: list[Codes]) -> Array:
    """Each draw's weight goes up or down by a part of itself, as in the wild bootstrap."""
    rng, points = np.random.default_rng(0), []
    for signs in rng.choice([-1, 1], (REWEIGHTINGS, 1 + max(map(np.max, draws)))):
        changed = {}
        for (t, _), own in zip(sample.rules, draws, strict=True):
            weights = sample.weights[t] * (1 + DISTURBANCE * signs[own])
            whole = abs(sample.weights[t].sum() - 1) < STORED
            changed[id(sample.nodes[t]), id(sample.weights[t])] = weights / weights.sum() ** whole
        pairs = zip(map(id, sample.nodes), map(id, sample.weights), strict=True)
        points.append(
            on(estimate, replace(sample, weights=[changed[x] for x in pairs]), rough=True)
        )
    return np.sqrt(np.mean(moves(estimate, points) ** 2, 0)) / DISTURBANCE


def by_finer_rule(estimate: Estimate, finer: Sample) -> Array:
    return np.abs(moves(estimate, [on(estimate, finer)])[0])
