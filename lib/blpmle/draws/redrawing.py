"""How far other draws from the importance sampler would move each estimate."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.estimators.zeros import SMALL_SIGMA
from blpmle.core.layout import Array, Sample
from blpmle.core.market.implied import Implied
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.finer import finer_size
from blpmle.draws.newton import evaluate_on, newton_shifts
from blpmle.draws.population import LEAST_SIGMA, Population
from blpmle.draws.small_sigmas import small_sigma_shifts

# Markets are drawn independently, so a few sets of draws give many samples at little cost. A
# mixture takes each market's draws from any one of the sets. This is the number of mixtures.
MIXTURES = 32

# If fewer of the mixtures than this are feasible, the simulation errors are infinite.
FEWEST_FEASIBLE = 8

# The most rows, over all mixtures, that are evaluated together. It bounds the memory used.
ROWS_AT_ONCE = 100_000


def errors_by_scrambling(
    estimate: Estimate, sample: Sample, population: Population, counts: Sequence[int]
) -> Iterator[Array]:
    """The standard deviation of one Newton step, over other scrambles of the draws.

    Args:
        estimate: a fit that converged.
        sample: the model on the draws that it used.
        population: what they were drawn from.
        counts: increasing numbers of further sets of draws to mix with the fit's own.

    Yields:
        For each count in turn, every parameter's standard deviation. No set is drawn until it is
        needed, so a caller can stop once it has seen enough.
    """
    best = estimate.best.point
    is_small = _small_sigmas(estimate, sample)

    # Each list holds the criterion at one θ, on every set of draws so far.
    at_estimate = [best]
    off_zero = []
    if is_small.any():
        raised_theta = best.theta + is_small * LEAST_SIGMA * natural_units(sample)
        raised = evaluate_on(estimate, sample, raised_theta, approximate=True)
        if raised.feasible:
            off_zero.append(raised)

    for count in counts:
        for scramble in range(len(at_estimate), 1 + count):
            drawn = population.draw(sample.most_consumers, scramble)
            at_estimate.append(evaluate_on(estimate, drawn, approximate=True))
            if off_zero:
                off_zero.append(evaluate_on(estimate, drawn, off_zero[0].theta, approximate=True))
        yield _deviations_over_mixtures(estimate, sample, at_estimate, off_zero)


def errors_by_more_draws(estimate: Estimate, sample: Sample, population: Population) -> Array:
    """The distance to the estimate on infinitely many draws, by one Newton step on some more.

    All scrambles of one size share the same bias, so their variation cannot show it. This does.

    Args:
        estimate, sample, population: as for `errors_by_scrambling`.

    Returns:
        Every parameter's distance, or zeros if the limits on size allow no more draws.
    """
    size = finer_size(sample)
    if size is None:
        return np.zeros(len(estimate.parameters))
    point = evaluate_on(estimate, population.draw(size), approximate=True)
    (shift,) = newton_shifts(estimate, [point], estimate.held | _small_sigmas(estimate, sample))
    return extrapolated_error(shift, sample.most_consumers, size)


def extrapolated_error(shift: Array, size: int, larger_size: int) -> Array:
    """The whole error at one number of draws, given that a bias falls as one over that number.

    Args:
        shift: how far the parameters move between the two numbers of draws.
        size, larger_size: those numbers.

    Returns:
        |shift| / (1 − size / larger_size).
    """
    return np.abs(shift) / (1 - size / larger_size)


def _small_sigmas(estimate: Estimate, sample: Sample) -> np.ndarray:
    """A mask of the σ that are too near zero for a Newton step."""
    near_zero = estimate.best.point.theta < SMALL_SIGMA * natural_units(sample)
    return estimate.objective.limits.sigmas & near_zero


def _deviations_over_mixtures(
    estimate: Estimate, sample: Sample, at_estimate: list[Point], off_zero: list[Point]
) -> Array:
    """The standard deviation of each parameter's shift. `off_zero` is empty if no σ is small."""
    mixed = _mixtures(estimate, sample, at_estimate)
    mixed_off_zero = _mixtures(estimate, sample, off_zero) if off_zero else mixed
    feasible = [m for m in range(MIXTURES) if mixed[m].feasible and mixed_off_zero[m].feasible]
    if len(feasible) < FEWEST_FEASIBLE:
        return np.full(len(estimate.parameters), np.inf)
    mixed = [mixed[m] for m in feasible]
    mixed_off_zero = [mixed_off_zero[m] for m in feasible]

    # Mixtures of n sets have (n − 1) / n of the variance of fresh samples.
    inflation = np.sqrt(1 + 1 / (len(at_estimate) - 1))
    if not off_zero:
        return (inflation * newton_shifts(estimate, mixed)).std(0, ddof=1)
    held = estimate.held | _small_sigmas(estimate, sample)
    shifts = inflation * newton_shifts(estimate, mixed, held)
    shifts += small_sigma_shifts(estimate, off_zero[0], mixed, mixed_off_zero, inflation)
    return shifts.std(0, ddof=1)


def _mixtures(estimate: Estimate, sample: Sample, points: list[Point]) -> list[Point]:
    """The criterion at these points' common θ, where each market has the draws of any of them.

    The seed is fixed, so every θ gets the same mixtures.
    """
    first = points[0]
    stacked = Implied.stack([point.implied for point in points])
    sources = np.random.default_rng(0).integers(len(points), size=(MIXTURES, len(sample.nodes)))
    at_once = max(1, ROWS_AT_ONCE // len(sample.market))
    mixtures = []
    for start in range(0, MIXTURES, at_once):
        unassessed = [
            first.with_implied(stacked.mix_markets(torch.from_numpy(by_market), sample.market))
            for by_market in sources[start : start + at_once]
        ]
        mixtures += estimate.objective.reuse([0] * len(unassessed), unassessed)
    return mixtures
