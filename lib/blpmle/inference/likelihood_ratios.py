"""Likelihood-ratio tests, and the profile-likelihood intervals that invert them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from blpmle.checks.search import BETTER
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import ALPHA, Array, Form, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import SETTLED, Optimum, minimise
from blpmle.core.search.objective import Limits
from blpmle.core.search.starts import natural_units, scattered_starts
from blpmle.errors import InputError, SolverError, warn
from blpmle.estimation.bounds import domain
from blpmle.estimation.progress import reporter
from blpmle.inference.intervals import Interval
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

DOUBLINGS = 12  # of the distance from the estimate, before an interval is called unbounded


class ChiSquared(NamedTuple):
    """A test's statistic, its number of restrictions, and its p-value."""

    statistic: float
    df: int
    p_value: float


def ratio_test(gain: float, restrictions: int, at_zero: int) -> ChiSquared:
    """The test of restrictions that cost `gain` in ℓ, of which `at_zero` are on a boundary.

    With one such, as a σ at zero is, the statistic is an even mix of χ²(q − 1) and χ²(q) (Self and
    Liang, 1987). With more, that mix is an upper bound on the p-value (Kodde and Palm, 1986).
    """
    if gain < -BETTER:
        warn(
            f"The restricted model has the higher log-likelihood, by {-gain:.3g}. The larger fit "
            "is not at its maximum, or the two use different nodes."
        )
    # Two searches that end at one point differ by rounding, which must not halve the p-value.
    statistic = 2 * gain if gain > SETTLED else 0.0
    p_value = stats.chi2.sf(statistic, restrictions)
    if at_zero:
        fewer = stats.chi2.sf(statistic, restrictions - 1) if restrictions > 1 else statistic == 0
        p_value = (p_value + fewer) / 2
    return ChiSquared(float(statistic), restrictions, float(p_value))


def bounded_by_zero(form: Form) -> np.ndarray:
    limits = Limits.of(form)
    return limits.sigmas | (limits.lower == 0)


def values_test(objective: Likelihood, result: Result, values: Array, progress: bool) -> ChiSquared:
    """Tests θ_k = values_k wherever that is not NaN."""
    sample, fixed = objective.batch.samples[0], ~np.isnan(values)
    if not fixed.any():
        raise InputError("Name at least one parameter to test, as in {'sigma[x]': 0}.")
    others = scattered_starts(sample, 2, 0)
    starts = [_held_at(sample, theta, fixed, values) for theta in (result.theta, *others)]
    with reporter("Restricted fit", progress, maximising=True) as report:
        held = objective.but(limits=Limits.of(sample.form, fixed), progress=report)
        best = minimise(held, [starts])[0][0]
    if not best.converged:
        raise SolverError(f"The restricted fit did not converge: {best.message}.")
    at_zero = int(np.sum((values == 0) & bounded_by_zero(sample.form)))
    return ratio_test(best.point.value - result.best.value, int(fixed.sum()), at_zero)


def profile_interval(
    spec: Specification, objective: Likelihood, result: Result, k: int, level: float, progress: bool
) -> Interval:
    """The values of θ_k around the estimate at which twice the loss in ℓ is under χ²(1)'s quantile.

    The root of twice the loss is nearly linear in θ_k, so its crossings take few searches to find.
    """
    sample, estimate = objective.batch.samples[0], float(result.theta[k])
    target, fixed = stats.norm.ppf((1 + level) / 2), np.arange(len(result.theta)) == k
    unit, name = natural_units(sample)[k], spec.form.names[k]
    reach = target * np.sqrt(result.covariance[k, k])
    reach = min(reach, unit) if reach > 0 else unit / 4
    solved: dict[float, Optimum] = {}

    with reporter(f"Profile of {name}", progress, maximising=True) as report:
        held = objective.but(limits=Limits.of(sample.form, fixed), progress=report)

        @cache
        def excess(value: float) -> float:
            if value == estimate:
                return -target
            known = [result.theta, *(end.point.theta for end in solved.values())]
            nearest = min(known, key=lambda theta: abs(theta[k] - value))
            best = minimise(held, [[_held_at(sample, nearest, fixed, value)]])[0][0]
            if not best.point.feasible:
                return 10 * target
            solved[value] = best
            return np.sqrt(2 * max(best.point.value - result.best.value, 0)) - target

        floor, most = (side[k] for side in domain(spec, {}))
        least = 1e-6 * estimate if k == ALPHA and floor == 0 else floor

        def limit(direction: int) -> float:
            inside = estimate
            for doubling in range(DOUBLINGS):
                trial = min(max(estimate + direction * 1.1 * reach * 2**doubling, least), most)
                if excess(trial) > 0:
                    return optimize.brentq(excess, inside, trial, xtol=1e-4 * reach)
                if trial in (least, most):
                    return most if direction > 0 else floor
                inside = trial
            return direction * np.inf

        lower, upper = limit(-1), limit(1)

    if any(end.point.value < result.best.value - BETTER for end in solved.values()):
        warn(f"The profile of {name} rises above the fit, which is only a local maximum.")
    if failed := [end.message for end in solved.values() if not end.converged]:
        warn(f"The interval for {name} may be too short: at some values, {failed[0]}.")
    return Interval(estimate, float(lower), float(upper))


def _held_at(sample: Sample, theta: Array, fixed: np.ndarray, values: Array | float) -> Array:
    """A start with some values imposed, which keeps the average consumer's price sensitivity."""
    centring, start = Centring.of(sample), np.where(fixed, values, theta)
    if not fixed[ALPHA]:
        start[ALPHA] = centring.theta(theta)[ALPHA]
        return centring.reversed().theta(start)
    if (slopes := centring.jacobian(start)[ALPHA] * ~fixed).any():
        start += slopes * (centring.theta(theta) - centring.theta(start))[ALPHA] / (slopes @ slopes)
    return start
