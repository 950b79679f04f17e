"""How far other draws of our own, or a finer rule, would move each estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.estimators.zeros import SMALL
from blpmle.core.layout import Array, Codes, Sample
from blpmle.core.market.terms import Terms
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.finer import finer_size
from blpmle.draws.newton import moves, on
from blpmle.draws.population import LEAST_SIGMA, Population
from blpmle.draws.small_sigmas import excursions

MIXES = 32  # markets are drawn apart, so their scrambles can be mixed at little cost
ROWS = 100_000  # of mixes that are assessed together


def by_scrambling(
    estimate: Estimate, sample: Sample, population: Population, counts: Sequence[int]
) -> Iterator[Array]:
    """The spread of one Newton step, over mixes of the fit's own draws and so many other sets."""
    best, units = estimate.best.point, natural_units(sample)
    small, sets = _small_sigmas(estimate, sample), [[best]]
    if small.any():
        lifted = on(estimate, sample, best.theta + small * LEAST_SIGMA * units, rough=True)
        sets += [[lifted]] if lifted.feasible else []
    for count in counts:
        for scramble in range(len(sets[0]), 1 + count):
            drawn = population.draw(sample.most_consumers, scramble)
            for points in sets:
                points.append(on(estimate, drawn, points[0].theta, rough=True))
        times = np.sqrt(1 + 1 / count)
        mixes = zip(*(_mixes(estimate, sample, points) for points in sets), strict=True)
        if len(kept := [x for x in mixes if all(point.feasible for point in x)]) < MIXES // 4:
            yield np.full(len(estimate.parameters), np.inf)
            continue
        below, *above = zip(*kept, strict=True)
        found = times * moves(estimate, below, estimate.held | (small & bool(above)))
        if above:
            found += excursions(estimate, sets[1][0], below, above[0], times)
        yield found.std(0, ddof=1)


def by_more_draws(estimate: Estimate, sample: Sample, population: Population) -> Array:
    """The distance to the estimate on infinitely many draws, by one Newton step on some more.

    All scrambles of one size share the same bias, so their spread cannot show it. This does.
    """
    size = finer_size(sample)
    if size is None:
        return np.zeros(len(estimate.parameters))
    point = on(estimate, population.draw(size), rough=True)
    (move,) = moves(estimate, [point], estimate.held | _small_sigmas(estimate, sample))
    return extrapolated_gap(move, sample.most_consumers, size)


def extrapolated_gap(move: Array, size: int, larger_size: int) -> Array:
    """The size of the whole error, from the move to more draws. A bias falls as 1 / size."""
    return np.abs(move) / (1 - size / larger_size)


def _small_sigmas(estimate: Estimate, sample: Sample) -> np.ndarray:
    """The σ's that are too near zero for a Newton step."""
    near_zero = estimate.best.point.theta < SMALL * natural_units(sample)
    return estimate.objective.limits.sigmas & near_zero


def _mixes(estimate: Estimate, sample: Sample, sets: list[Point]) -> list[Point]:
    """The objective at these points' θ, where each market has the draws of any of them."""
    base, terms, rng = sets[0], Terms.stack([x.terms for x in sets]), np.random.default_rng(0)

    def mixed(choice: Codes) -> Point:
        cells = torch.from_numpy(choice), torch.arange(len(choice))
        levels = terms.levels[cells[0][sample.market], torch.arange(len(sample.market))]
        jacobians = terms.jacobians[cells if terms.jacobians.shape[1] else 0]
        parts = None if terms.parts is None else terms.parts[cells]
        inverted = terms.inverted[cells]
        return replace(base, terms=Terms(levels, levels, jacobians, inverted, True, parts))

    choices = rng.integers(len(sets), size=(MIXES, len(sample.nodes)))
    together = max(1, ROWS // len(sample.market))
    return [
        point
        for part in np.split(choices, range(together, MIXES, together))
        for point in estimate.objective.reuse([0] * len(part), list(map(mixed, part)))
    ]


def by_finer_rule(estimate: Estimate, finer: Sample) -> Array:
    return np.abs(moves(estimate, [on(estimate, finer)])[0])
