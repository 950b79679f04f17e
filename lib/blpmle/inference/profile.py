"""Profile-likelihood intervals, which invert the likelihood-ratio test."""

from collections.abc import Callable
from functools import cache

import numpy as np

from blpmle.checks.search import VALUE_TOLERANCE
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import ALPHA
from blpmle.core.search.multistart import minimise
from blpmle.core.search.objective import Limits
from blpmle.core.search.optimum import Optimum
from blpmle.core.search.starts import natural_units
from blpmle.errors import Notice, warn
from blpmle.estimation.bounds import domain
from blpmle.estimation.progress import reporter
from blpmle.inference.intervals import Interval, critical_value
from blpmle.inference.likelihood_ratios import restricted_start
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

# The first trial lies this many Wald half-widths from the estimate. It is a little over one, so
# that the trial usually brackets the end of the interval.
FIRST_TRIAL_DISTANCE = 1.1

# The distance is doubled at each trial. After this many, the interval is called unbounded.
MAX_TRIALS = 12

# A parameter with no standard error is given this half-width, in natural units.
DEFAULT_HALF_WIDTH = 0.25

# Each end is located to within this fraction of the half-width.
END_TOLERANCE = 1e-4

# Markups are infinite at α = 0, so the lowest α that is tried is this fraction of the estimate.
LOWEST_ALPHA_FRACTION = 1e-6

# An infeasible value counts as rejected, by this many critical values. Root finding needs a finite
# number.
INFEASIBLE_EXCESS = 10


def profile_interval(
    spec: Specification,
    likelihood: Likelihood,
    result: Result,
    position: int,
    level: float,
    progress: bool,
) -> Interval:
    """Find the values of one nonlinear parameter that a likelihood-ratio test does not reject.

    Let LR(v) be twice the loss in ℓ when the parameter is held at v and all the others are
    estimated. The interval is the stretch around the estimate where √LR(v) ≤ z, with z the normal
    critical value. √LR(v) is nearly linear in v, so each end takes only a few searches to find.

    Args:
        spec: The model and its data.
        likelihood: The function that the fit maximised.
        result: The fit.
        position: The parameter's position in θ.
        level: The interval's coverage, such as 0.95.
        progress: Whether long searches show their progress.

    Returns:
        The estimate and the two ends. An end is the parameter's bound if that is not rejected, and
        is infinite if no value on its side is rejected.
    """
    sample = likelihood.batch.samples[0]
    name = spec.form.names[position]
    estimate = float(result.theta[position])
    fixed = np.arange(len(result.theta)) == position
    z = critical_value(level)

    unit = natural_units(sample)[position]
    half_width = z * np.sqrt(result.covariance[position, position])
    half_width = min(half_width, unit) if half_width > 0 else DEFAULT_HALF_WIDTH * unit

    lower_bounds, upper_bounds = domain(spec, {})
    lower_bound = lower_bounds[position]
    lowest_trial = lower_bound
    if position == ALPHA and lower_bound == 0:
        lowest_trial = LOWEST_ALPHA_FRACTION * estimate

    optima: list[Optimum] = []  # One for each feasible value that has been tried.
    with reporter(f"Profile of {name}", progress, maximising=True) as report:
        restricted = likelihood.but(limits=Limits.of(sample.form, fixed), progress=report)

        @cache
        def excess(value: float) -> float:
            """√LR(value) − z, which is positive where the value is rejected."""
            if value == estimate:
                return -z
            known = [result.theta, *(optimum.point.theta for optimum in optima)]
            nearest = min(known, key=lambda theta: abs(theta[position] - value))
            start = restricted_start(sample, nearest, fixed, value)
            best = minimise(restricted, [[start]])[0][0]
            if not best.point.feasible:
                return INFEASIBLE_EXCESS * z
            optima.append(best)
            loss = max(best.point.value - result.best.value, 0)
            return np.sqrt(2 * loss) - z

        lower = _end(excess, estimate, -half_width, lowest_trial)
        upper = _end(excess, estimate, half_width, upper_bounds[position])

    if lower == lowest_trial:
        lower = lower_bound
    _warn_of_doubtful_optima(name, result, optima)
    return Interval(estimate, float(lower), float(upper))


def _end(excess: Callable[[float], float], estimate: float, step: float, limit: float) -> float:
    """Move away from the estimate until a value is rejected, and then find where that begins.

    Args:
        excess: Is positive at the values that are rejected.
        estimate: The parameter's estimate.
        step: The half-width that is expected, with the sign of the direction to search in.
        limit: The furthest value that may be tried in that direction.
    """
    from scipy import optimize  # It is slow to import, and an ordinary fit does not need it.

    accepted = estimate
    for doublings in range(MAX_TRIALS):
        trial = estimate + FIRST_TRIAL_DISTANCE * step * 2**doublings
        trial = min(trial, limit) if step > 0 else max(trial, limit)
        if excess(trial) > 0:
            return optimize.brentq(excess, accepted, trial, xtol=END_TOLERANCE * abs(step))
        if trial == limit:
            return limit
        accepted = trial
    return np.copysign(np.inf, step)


def _warn_of_doubtful_optima(name: str, result: Result, optima: list[Optimum]) -> None:
    if any(optimum.point.value < result.best.value - VALUE_TOLERANCE for optimum in optima):
        warn(
            Notice(
                "profile-above-fit",
                f"The profile of {name} rises above the fit, which is only a local maximum.",
            )
        )
    failures = [optimum.message for optimum in optima if not optimum.converged]
    if failures:
        warn(
            Notice(
                "profile-not-converged",
                f"The interval for {name} may be too short: at some values, {failures[0]}.",
            )
        )
