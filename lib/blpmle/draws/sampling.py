"""A fit on our own draws: a first estimate sets their tilt, which no search then moves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blpmle.checks.case import LARGE_SHIFT
from blpmle.checks.draws import dependence
from blpmle.core.layout import Array
from blpmle.core.search.starts import natural_units
from blpmle.draws.population import FIRST_SIZE, LEAST_SIGMA
from blpmle.estimation.result import Result, Settings
from blpmle.inputs.specification import Specification

ENOUGH = 0.25  # of a standard error: where the draws stop growing, and errors start to be shown
REFITS = 4
# Consumers a market for the first estimate: half the fit's, within these limits, and twice that if
# it fails. The fewer they are, the likelier are several optima, and rounding then picks the tilt.
PILOT = 128, 256

Run = Callable[[Specification, Settings, Array], Result]


def tilted_at(spec: Specification, theta: Array, size: int | None = None) -> Specification:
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


def sampled(
    run: Run, spec: Specification, settings: Settings, starts: Array
) -> tuple[Specification, Result]:
    """The result, with the model on the draws that it used."""
    if (population := spec.population) is None:
        return spec, run(spec, settings, starts)
    size = population.size or min(FIRST_SIZE, population.most)
    theta, quick = starts[0], replace(settings, steps=1, bias_correction=False, checked=False)
    if len(settings.fixed) < starts.shape[1]:
        few = int(np.clip(size // 4 * 2, *PILOT))
        for pilot in sorted({min(size, few), min(size, 2 * few)}):
            first = run(tilted_at(spec, theta, pilot), quick, starts[:1])
            if first.best.converged:
                theta = first.theta
                break
    while True:
        drawn = tilted_at(spec, theta, size)
        # With `initial_update` the first start defines the weights, and so must stay.
        start = (
            starts[0] if settings.initial_update else _off_zero(spec, settings, theta, starts[0])
        )
        result = run(drawn, settings, np.vstack([start, starts[1:]]))
        if not result.best.converged:
            return drawn, result
        if population.size is not None:
            return drawn, _warned(drawn, _refitted(run, drawn, settings, start, result))
        if (excess := result.simulation_ratios.max() / ENOUGH) < 1:
            return drawn, result
        if size >= population.most:
            note = (
                f"The draws stopped growing at their limit of {size:,} consumers a market, where a "
                f"simulation error is still {excess * ENOUGH:.2f} of its standard error. Report "
                "`simulation_errors` too, give a larger `size`, or simplify the random tastes."
            )
            result = _warned(drawn, result)
            return drawn, replace(result, warnings=[*result.warnings, note])
        size, theta = min(size * (2 if excess < 2 else 4), population.most), result.theta


def _refitted(
    run: Run, spec: Specification, settings: Settings, start: Array, result: Result
) -> Result:
    """One Newton step can mistake a long move, and misses what the draws do to GMM's weights. So
    an error that would warn is measured by whole fits, unless each needs a bias correction."""
    if result.simulation_ratios.max() < LARGE_SHIFT or settings.bias_correction:
        return result
    assert spec.population is not None
    samples = (spec.population.draw(spec.sample.most_consumers, 1 + k) for k in range(REFITS))
    quick = replace(settings, checked=False)
    fits = [result, *(run(replace(spec, sample=each), quick, start[None]) for each in samples)]
    spread = np.std([fit.parameters for fit in fits], 0, ddof=1)
    return replace(result, simulation=np.nan_to_num(spread, nan=np.inf))


def _warned(spec: Specification, result: Result) -> Result:
    cause = f"the draws: other samples of {spec.sample.most_consumers:,} consumers a market"
    advice = "Raise the `size` of the importance sampler, or pass size=None."
    return replace(result, warnings=[*result.warnings, *dependence(spec, result, cause, advice)])


def _off_zero(spec: Specification, settings: Settings, theta: Array, start: Array) -> Array:
    """With symmetric draws a σ of zero is stationary, and a search would never leave it."""
    least = LEAST_SIGMA * natural_units(spec.sample)
    low = spec.form.mask("sigma") & (np.abs(theta) < least)
    low[settings.fixed] = False
    return np.where(low, np.minimum(least, np.abs(start)) * np.sign(start), theta)
