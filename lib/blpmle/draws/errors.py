"""How far other draws of our own, or a finer rule, would move each estimate."""

from dataclasses import replace

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array, Batch, Codes, Sample
from blpmle.core.market.terms import Terms
from blpmle.core.search.multistart import near_minimum
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.newton import followers, moves, on
from blpmle.draws.population import LEAST_SIGMA, Population

MIXES = 32  # markets are drawn apart, so their scrambles can be mixed at little cost
REFITS = 4
ROWS = 100_000  # of mixes that are assessed together


def by_scrambling(estimate: Estimate, sample: Sample, population: Population, count: int) -> Array:
    """The spread of one Newton step, over mixes of the fit's own draws and `count` other sets."""
    size, base = sample.most_consumers, estimate.best.point
    least, lifted = _off_zero(estimate, sample), None
    if (base.theta < least).any() and (up := on(estimate, sample, base.theta.clip(least))).feasible:
        base = lifted = up
    draws = (population.draw(size, 1 + k) for k in range(count))
    others = [on(estimate, each, base.theta, rough=True) for each in draws]
    terms, rng = Terms.stack([x.terms for x in (base, *others)]), np.random.default_rng(0)

    def mixed(choice: Codes) -> Point:
        sets, market = torch.from_numpy(choice), torch.arange(len(choice))
        levels = terms.levels[sets[sample.market], torch.arange(len(sample.market))]
        jacobians = (
            terms.jacobians[sets, market] if terms.jacobians.shape[1] else terms.jacobians[0]
        )
        parts = None if terms.parts is None else terms.parts[sets, market]
        inverted = terms.inverted[sets, market]
        return replace(base, terms=Terms(levels, levels, jacobians, inverted, parts=parts))

    choices = rng.integers(1 + count, size=(MIXES, len(sample.nodes)))
    together = max(1, ROWS // len(sample.market))
    points = [
        point
        for part in np.split(choices, range(together, MIXES, together))
        for point in estimate.objective.reuse([0] * len(part), list(map(mixed, part)))
    ]
    if len(kept := [point for point in points if point.feasible]) < MIXES // 4:
        return np.full(len(estimate.parameters), np.inf)
    return moves(estimate, kept, lifted).std(0, ddof=1) * np.sqrt(1 + 1 / count)


def by_refitting(estimate: Estimate, sample: Sample, population: Population) -> Array:
    """The spread of whole searches, for moves that are too long for one step."""
    size, points = sample.most_consumers, [estimate.best.point]
    start = points[0].theta.clip(_off_zero(estimate, sample))
    for k in range(REFITS):
        other = estimate.objective.but(batch=Batch([population.draw(size, 1 + k)]))
        points.append(near_minimum(other, start))
    if not all(point.feasible for point in points):
        return np.full(len(estimate.parameters), np.inf)
    return np.std([np.r_[x.theta, followers(estimate, x)] for x in points], 0, ddof=1)


def _off_zero(estimate: Estimate, sample: Sample) -> Array:
    return np.where(estimate.objective.limits.sigmas, LEAST_SIGMA * natural_units(sample), -np.inf)


def by_finer_rule(estimate: Estimate, finer: Sample) -> Array:
    return np.abs(moves(estimate, [on(estimate, finer)])[0])
