"""A fit on our own draws, which are tilted towards the buyers at the fit's own estimate.

No search moves its draws. Quick pilot fits find about where the estimate is, each on draws that
are tilted to the one before. The fit itself follows, and is repeated if it ends far from its tilt.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blpmle.checks.draws import draws_at_limit, sampler_errors
from blpmle.checks.shifts import LARGE_SHIFT
from blpmle.core.layout import Array
from blpmle.core.search.starts import natural_units
from blpmle.draws.finer import finer_size
from blpmle.draws.grid import PILOT_SPACING, TiltGrid
from blpmle.draws.population import FIRST_SIZE, LEAST_SIGMA
from blpmle.draws.redrawing import extrapolated_error
from blpmle.errors import Notice
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import SMALL_SIMULATION_ERROR, Result

# The number of whole refits that measure a simulation error which is large enough to warn of.
REFITS = 4

# A pilot fit has half the consumers of the fit itself, within these limits.
FEWEST_PILOT_DRAWS = 128
MOST_PILOT_DRAWS = 256

# The most pilot fits in the search for a tilt that agrees with its estimate.
MOST_PILOTS = 4

# A noisy pilot may never lead back to its own point of the grid. Ending near it so often will do.
ENOUGH_AGREEMENTS = 2

# The most fits at one size, each on draws that are tilted to the one before.
MOST_TILTS = 3

# An estimator that fits a model on given draws, from some starts.
Run = Callable[[Specification, Settings, Array], Result]


class _Attempt(NamedTuple):
    """A fit on one set of draws, with the start that its search began at."""

    spec: Specification
    start: Array
    result: Result


def tilted_at(spec: Specification, theta: Array, size: int | None = None) -> Specification:
    """A model on draws that are tilted towards its buyers at θ.

    Args:
        spec: the model. If it has no population to draw from, it is returned as it is.
        theta: the nonlinear parameters.
        size: the number of consumers in each market, if it is not the population's own.
    """
    if spec.population is None:
        return spec
    population = replace(spec.population, theta=theta)
    sample = population.draw(size or population.size or FIRST_SIZE)
    return replace(spec, population=population, sample=sample)


def untilted_model(spec: Specification) -> Specification:
    """A fit's model as it was built, before any estimate tilted its draws."""
    if spec.population is None:
        return spec
    population = replace(spec.population, theta=None)
    return replace(spec, population=population, sample=population.draw(FIRST_SIZE))


def fit_with_sampler(
    run: Run, spec: Specification, settings: Settings, starts: Array
) -> tuple[Specification, Result]:
    """Fit a model whose consumers are drawn from a population.

    If the user gave no size, the draws grow until every simulation error is small.

    Args:
        run: the estimator.
        spec: the model.
        settings: the estimator's options.
        starts: values of θ to search from, with shape (starts, K).

    Returns:
        The model on the draws that the fit used, and the result.
    """
    population = spec.population
    assert population is not None
    size = population.size or min(FIRST_SIZE, population.largest_size)
    theta = _pilot_estimate(run, spec, settings, starts[0], size)
    while True:
        drawn, result = _fit_at_own_tilt(run, spec, settings, starts, theta, size)
        if not result.best.converged or not result.simulation_errors_matter:
            return drawn, result
        if population.size is not None:
            return drawn, _with_warnings(result, *sampler_errors(drawn, result))
        if size >= population.largest_size:
            notices = [*sampler_errors(drawn, result), draws_at_limit(result, size)]
            return drawn, _with_warnings(result, *notices)
        doubling_may_do = result.simulation_ratios.max() < 2 * SMALL_SIMULATION_ERROR
        size = min(size * (2 if doubling_may_do else 4), population.largest_size)
        theta = result.theta


def _with_warnings(result: Result, *notices: Notice) -> Result:
    return replace(result, warnings=[*result.warnings, *notices])


def _pilot_estimate(
    run: Run, spec: Specification, settings: Settings, start: Array, size: int
) -> Array:
    """A θ that agrees with the tilt of the draws that gave it, if a few quick fits find one.

    Draws that are tilted to a poor start miss the real buyers, and an estimate on them can be
    anywhere. So no estimate is trusted until the draws have been tilted near to it.
    """
    grid = TiltGrid(spec.sample, settings.fixed)
    if not grid.has_free_tastes:
        return start
    quick = replace(settings, steps=1, bias_correction=False, checked=False, known_zeros=True)
    half = size // 4 * 2  # an even number, since consumers come in pairs
    pilot_size = min(size, int(np.clip(half, FEWEST_PILOT_DRAWS, MOST_PILOT_DRAWS)))
    tilt = grid.nearest(start, PILOT_SPACING)
    pilot = run(tilted_at(spec, tilt, pilot_size), quick, start[None])
    if not pilot.best.converged and pilot_size < size:
        pilot_size = min(size, 2 * pilot_size)
        pilot = run(tilted_at(spec, tilt, pilot_size), quick, start[None])
    if not pilot.best.converged:
        return start

    agreements = 0
    for _ in range(MOST_PILOTS - 1):
        if grid.agree(tilt, pilot.theta, pilot.std_errors):
            agreements += 1
        last_tilt = tilt
        tilt = grid.nearest(pilot.theta, PILOT_SPACING)
        if grid.same_point(tilt, last_tilt) or agreements == ENOUGH_AGREEMENTS:
            break
        first = _first_start(spec, settings, pilot.theta, start)
        if not settings.initial_update:
            # Tastes that stay weak do not move the tilt, and would take most of the search's time.
            stays_weak = grid.weak_tastes(last_tilt) & grid.weak_tastes(pilot.theta)
            first = np.where(stays_weak, 0.0, first)
            quick = replace(quick, fixed=sorted([*settings.fixed, *np.flatnonzero(stays_weak)]))
        following = run(tilted_at(spec, tilt, pilot_size), quick, first[None])
        if not following.best.converged:
            break
        pilot = following
    return pilot.theta


def _fit_at_own_tilt(
    run: Run, spec: Specification, settings: Settings, starts: Array, theta: Array, size: int
) -> tuple[Specification, Result]:
    """The fit on draws that are tilted to θ, repeated on new ones while it ends far from its tilt.

    If it never settles, the last one that converged is kept, and the standard deviation over them
    all counts as simulation error.
    """
    grid = TiltGrid(spec.sample, settings.fixed)
    unsettled = []
    for _ in range(MOST_TILTS):
        tilt = grid.nearest(theta)
        drawn = tilted_at(spec, tilt, size)
        first = _first_start(spec, settings, theta, starts[0])
        result = run(drawn, settings, np.vstack([first, starts[1:]]))
        if not result.best.converged:
            break
        if grid.agree(tilt, result.theta, result.std_errors):
            return drawn, _with_refitted_errors(run, drawn, settings, first, result)
        unsettled.append(_Attempt(drawn, first, result))
        theta = result.theta
    if not unsettled:
        return drawn, result

    drawn, first, result = unsettled[-1]
    result = _with_refitted_errors(run, drawn, settings, first, result)
    if len(unsettled) > 1 and result.simulation is not None:
        deviations = np.std([each.result.parameters for each in unsettled], axis=0, ddof=1)
        result = replace(result, simulation=np.maximum(result.simulation_errors, deviations))
    return drawn, result


def _with_refitted_errors(
    run: Run, spec: Specification, settings: Settings, start: Array, result: Result
) -> Result:
    """Measure simulation errors by whole fits, if they are large enough to warn of.

    One Newton step can mistake a long move, and misses what the draws do to GMM's weights. Whole
    fits are too slow if each needs a bias correction, and needless if the draws can still grow.
    """
    population = spec.population
    assert population is not None
    is_large = result.simulation_ratios.max() >= LARGE_SHIFT
    if not is_large or settings.bias_correction or population.size is None:
        return result

    def refit(size: int, scramble: int) -> Array:
        redrawn = replace(spec, sample=population.draw(size, scramble))
        return run(redrawn, replace(settings, checked=False), start[None]).parameters

    size = spec.sample.most_consumers
    larger_size = finer_size(spec.sample)
    others = [refit(size, scramble) for scramble in range(1, 1 + REFITS)]
    errors = np.std([result.parameters, *others], axis=0, ddof=1)
    if larger_size is not None:
        shift = refit(larger_size, 0) - result.parameters
        errors = np.maximum(errors, extrapolated_error(shift, size, larger_size))
    return replace(result, simulation=np.nan_to_num(errors, nan=np.inf))


def _first_start(spec: Specification, settings: Settings, theta: Array, given: Array) -> Array:
    """Where a search begins, once an earlier one from the `given` start has reached θ."""
    if settings.initial_update:  # the given start defines GMM's first weights, and so must stay
        return given
    # With symmetric draws a σ of zero is stationary, and a search would never leave it.
    least = LEAST_SIGMA * natural_units(spec.sample)
    near_zero = spec.form.mask("sigma") & (np.abs(theta) < least)
    near_zero[settings.fixed] = False
    return np.where(near_zero, np.minimum(least, np.abs(given)) * np.sign(given), theta)
