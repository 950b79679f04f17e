"""Likelihood-ratio tests, and the profile-likelihood intervals that invert them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from blpmle.alerts import warn
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import Optimum, minimise
from blpmle.core.search.starts import natural_units, scattered_starts
from blpmle.errors import InputError, SolverError
from blpmle.estimation.findings import BETTER
from blpmle.estimation.progress import reporter
from blpmle.estimation.result import Result
from blpmle.inputs import Specification
from blpmle.inputs.reading.messages import listing
from blpmle.postestimation.intervals import Interval

DOUBLINGS = 12  # of the distance from the estimate, before an interval is called unbounded


class ChiSquared(NamedTuple):
    """A test's statistic, its number of restrictions, and its p-value."""

    statistic: float
    df: int
    p_value: float


def ratio_test(gain: float, restrictions: int, at_zero: int) -> ChiSquared:
    """The test of restrictions that cost `gain` in ℓ, of which `at_zero` set a σ to zero.

    With one σ at zero the statistic is an even mix of χ²(q − 1) and χ²(q) (Self and Liang, 1987).
    With more, that mix is an upper bound on the p-value (Kodde and Palm, 1986).
    """
    if gain < -BETTER:
        warn(
            f"The restricted model has the higher log-likelihood, by {-gain:.3g}. The larger fit "
            "is not at its maximum, or the two use different nodes."
        )
    # Two searches that end at one point differ by rounding, which must not halve the p-value.
    statistic = 2 * gain if gain > 1e-8 else 0.0
    p_value = stats.chi2.sf(statistic, restrictions)
    if at_zero:
        fewer = stats.chi2.sf(statistic, restrictions - 1) if restrictions > 1 else statistic == 0
        p_value = (p_value + fewer) / 2
    return ChiSquared(float(statistic), restrictions, float(p_value))


def values_test(objective: Likelihood, result: Result, values: Array, progress: bool) -> ChiSquared:
    """Tests θ_k = values_k wherever that is not NaN."""
    sample, fixed = objective.panel.samples[0], ~np.isnan(values)
    if not fixed.any():
        raise InputError("Name at least one parameter to test, as in {'sigma[x]': 0}.")
    others = scattered_starts(sample, 2, 0)
    starts = [_held_at(sample, theta, fixed, values) for theta in (result.theta, *others)]
    with reporter("Restricted fit", progress, maximising=True) as report:
        best = minimise(objective, [starts], fixed, report)[0][0]
    if not best.converged:
        raise SolverError(f"The restricted fit did not converge: {best.message}.")
    at_zero = int((values[1 : 1 + sample.form.sigmas] == 0).sum())
    return ratio_test(best.point.value - result.best.value, int(fixed.sum()), at_zero)


def restrictions(large: Specification, small: Specification) -> tuple[int, int]:
    """How many parameters the smaller model sets to zero, and how many of those are σ."""
    a, b = large.sample, small.sample
    if not large.has_rows_of(small):
        raise InputError("A likelihood-ratio test needs both fits on the same rows, in one order.")
    if extra := [name for name in small.names if name not in large.names]:
        raise InputError(f"The models are not nested: only one has {listing(extra)}.")
    if len(small.names) == len(large.names):
        raise InputError("The models have the same parameters, so there is nothing to test.")
    columns = _columns(large)
    varying_price = any(b.form.on_price[1:])
    differences = {
        "`log_costs`": a.form.log_costs != b.form.log_costs,
        "`lognormal_price`": varying_price and a.form.lognormal != b.form.lognormal,
        "`income`": large.income != small.income,
        "ownership": not _same_owners(a, b),
        **{
            f"the data behind {name}": not np.allclose(column, columns[name], rtol=1e-12, atol=0)
            for name, column in _columns(small).items()
        },
    }
    if differing := [name for name, differs in differences.items() if differs]:
        raise InputError(f"The models are not nested: they differ in {listing(differing)}.")
    return len(large.names) - len(small.names), a.form.sigmas - b.form.sigmas


def profile_interval(
    objective: Likelihood, result: Result, k: int, name: str, level: float, progress: bool
) -> Interval:
    """The values of θ_k around the estimate at which twice the loss in ℓ is under χ²(1)'s quantile.

    The root of twice the loss is nearly linear in θ_k, so its crossings take few searches to find.
    """
    sample, estimate = objective.panel.samples[0], float(result.theta[k])
    target, fixed = stats.norm.ppf((1 + level) / 2), np.arange(len(result.theta)) == k
    unit = natural_units(sample)[k]
    reach = target * np.sqrt(result.covariance[k, k])
    reach = min(reach, unit) if reach > 0 else unit / 4
    solved: dict[float, Optimum] = {}

    with reporter(f"Profile of {name}", progress, maximising=True) as report:

        @cache
        def excess(value: float) -> float:
            if value == estimate:
                return -target
            known = [result.theta, *(end.point.theta for end in solved.values())]
            nearest = min(known, key=lambda theta: abs(theta[k] - value))
            best = minimise(objective, [[_held_at(sample, nearest, fixed, value)]], fixed, report)[
                0
            ][0]
            if not best.point.feasible:
                return 10 * target
            solved[value] = best
            return np.sqrt(2 * max(best.point.value - result.best.value, 0)) - target

        least = 1e-6 * estimate if k == 0 else 0.0 if k <= sample.form.sigmas else -np.inf
        if k == 0 and Centring.of(sample).frees_alpha:
            least = -np.inf

        def limit(direction: int) -> float:
            inside = estimate
            for doubling in range(DOUBLINGS):
                trial = max(estimate + direction * 1.1 * reach * 2**doubling, least)
                if excess(trial) > 0:
                    return optimize.brentq(excess, inside, trial, xtol=1e-4 * reach)
                if trial == least:
                    return 0.0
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
    if not fixed[0]:
        start[0] = centring.theta(theta)[0]
        return centring.reversed().theta(start)
    if (slopes := centring.jacobian(start)[0] * ~fixed).any():
        start += slopes * (centring.theta(theta) - centring.theta(start))[0] / (slopes @ slopes)
    return start


def _columns(spec: Specification) -> dict[str, Array]:
    sample = spec.sample
    columns = np.hstack([sample.characteristics, sample.demand, sample.cost])
    return dict(zip(spec.names, columns.T, strict=True))


def _same_owners(a: Sample, b: Sample) -> bool:
    if a.ownership is None or b.ownership is None:
        return a.ownership is b.ownership and np.array_equal(a.firm, b.firm)
    return all(map(np.array_equal, a.ownership, b.ownership))
