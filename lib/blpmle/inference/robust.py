"""Intervals for a GMM fit that hold when the instruments are weak, found by inverting a test.

At each value of the parameter, the continuously updated criterion S is minimised over the other
parameters. The value is rejected if `conditional_test` rejects it, and S exceeds its least value by
more than that test's critical value. The two statistics are equal in a linear model with
homoskedastic errors. Asking for both means that the set of values is never empty.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blpmle.core.estimators.conditional_test import conditional_test
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.terms.conditions import BY_ALPHA
from blpmle.core.estimators.terms.updated import UpdatedConditions
from blpmle.core.layout import ALPHA, Array
from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import near_minimum
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.errors import Notice, SolverError
from blpmle.estimation.bounds import domain
from blpmle.estimation.gmm import moments_for
from blpmle.estimation.instruments import choose_instruments
from blpmle.inference.intervals import Interval
from blpmle.inference.likelihood_ratios import restricted_start
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.clusters import effect_shares
from blpmle.results.result import Result

# On each side of the estimate, values are tested at these distances in standard errors. The last
# stands for the furthest value that can be tested.
DISTANCES = (1.0, 2.2, 3.5, 6.0, 12.0, 40.0, 1e6)

# Once a value's statistic is this many times its critical value, only the furthest value on that
# side is still tested.
DECISIVE_RATIO = 3

# A standard error counts as at most this many natural units, and so does one that is missing.
LARGEST_STD_ERROR = 0.5

# Shares cannot be inverted at extreme values. So unless δ is linear in the parameter, no value is
# tested that lies more than this many natural units from the estimate.
REACH = 10

# Markups are infinite at α = 0, so the lowest positive α that is tested is this many natural units.
LOWEST_ALPHA = 0.01

# A search over the other parameters stops at this predicted fall in S. Critical values are over 2.
GAIN_TOLERANCE = 0.01

# Each end is located to within this many standard errors. The first figure applies if no other
# parameter has to be searched for, which makes each test cheap and exact.
EXACT_END_TOLERANCE = 1e-8
END_TOLERANCE = 0.02


class RobustSet(NamedTuple):
    """The values of one parameter that are not rejected.

    Attributes:
        interval: The estimate, and the least interval that holds it and all those values.
        has_gaps: Whether some values inside that interval are rejected, between two that are not.
        rejects_estimate: Whether the estimate is itself rejected.
        elasticities: The least and the greatest mean own-price elasticity at the estimate and at
            the two ends, where the other parameters are estimated again.
    """

    interval: Interval
    has_gaps: bool
    rejects_estimate: bool
    elasticities: tuple[float, float]


def robust_warnings(found: RobustSet, parameter: str) -> list[Notice]:
    """Warn if a robust interval holds values that its test rejects."""
    if found.has_gaps:
        text = (
            f"The values of {parameter} that the robust test accepts form several pieces. The "
            "interval spans them all, so it also holds some values that are rejected."
        )
        return [Notice("robust-set-in-pieces", text)]
    if found.rejects_estimate:
        text = (
            f"The robust test rejects the fit's own estimate of {parameter}, and the interval was "
            "widened to hold it. Weak or invalid instruments have biased that estimate, so report "
            "only the interval, with Hansen's J."
        )
        return [Notice("robust-set-misses-estimate", text)]
    return []


class _Trial(NamedTuple):
    """The test of one value. The numbers are NaN if the model has no solution there."""

    point: Point
    statistic: float
    critical_value: float


def robust_set(
    spec: Specification, result: Result, position: int, level: float, average: bool = False
) -> RobustSet:
    """Find the values of one nonlinear parameter that a robust test does not reject.

    Args:
        spec: The model and its data.
        result: A fit by GMM that has estimates.
        position: The parameter's position in θ. The fit must not have fixed it.
        level: The set's coverage, such as 0.95.
        average: Whether α is that of the average consumer, where demographics shift it.

    Raises:
        InputError: If the model has too few instruments, apart from any optimal ones.
        SolverError: If the test cannot be computed at the estimate.
    """
    inversion = _Inversion(spec, result, position, level, average)
    sides = [inversion.scan(sign) for sign in (-1, 1)]
    inversion.fix_least_criterion()
    (lower, lowest_accepted), (upper, highest_accepted) = (
        inversion.end(values, sign) for values, sign in zip(sides, (-1, 1), strict=True)
    )

    tested = sorted({*sides[0], *sides[1]})
    accepted = [value for value in tested if inversion.excess(value) <= 0]
    has_gaps = any(
        inversion.excess(value) > 0 for value in tested if accepted[0] < value < accepted[-1]
    )

    at_ends = (lowest_accepted, inversion.estimate, highest_accepted)
    elasticities = [inversion.mean_elasticity(value) for value in at_ends]
    if position == ALPHA:
        elasticities += [-end for end in (lower, upper) if np.isinf(end)]
    interval = Interval(inversion.estimate, float(lower), float(upper))
    rejects_estimate = bool(inversion.excess(inversion.estimate) > 0)
    return RobustSet(interval, has_gaps, rejects_estimate, (min(elasticities), max(elasticities)))


class _Inversion:
    """Tests values of one parameter, and remembers them. The arguments are `robust_set`'s."""

    def __init__(
        self, spec: Specification, result: Result, position: int, level: float, average: bool
    ) -> None:
        self.position = position
        self.level = level
        self.bounds = [side[position] for side in domain(spec, result.settings.bounds)]
        theta = result.theta
        std_error = result.std_errors[position]
        if average:
            centring = Centring.of(spec.sample)
            theta = centring.theta(theta)
            _, std_error = result.average_alpha(spec)
            spec = replace(spec, sample=centring.sample(spec.sample))
            self.bounds[0] = max(self.bounds[0], 0.0)
        self.sample = spec.sample
        self.theta = theta
        self.estimate = float(theta[position])
        self.unit = natural_units(spec.sample)[position]
        self.std_error = np.fmin(std_error, LARGEST_STD_ERROR * self.unit)

        self.objective, self.conditions, is_linear_in_alpha = _criterion(
            spec, result.settings, theta, position
        )
        self.is_linear = is_linear_in_alpha and position == ALPHA
        if self.is_linear:
            self.bounds = [-np.inf, np.inf]
        self.trials: dict[float, _Trial] = {}
        if not self.trial(self.estimate).point.feasible:
            raise SolverError("The robust test cannot be computed at this fit's estimates.")
        self.least_criterion = np.inf

    def trial(self, value: float) -> _Trial:
        """Test a value, starting the search for the other parameters from the nearest one."""
        if value in self.trials:
            return self.trials[value]
        solved = {known: each.point for known, each in self.trials.items() if each.point.feasible}
        nearest = solved[min(solved, key=lambda known: abs(known - value))] if solved else None

        objective = self.objective
        held_at = value
        if self.is_linear:
            terms = (self.conditions.with_alpha_offset(value), *objective.terms[1:])
            objective = objective.but(terms=terms)
            held_at = 0.0
        guess = self.theta if nearest is None else nearest.theta
        is_tested = np.arange(len(guess)) == self.position
        start = np.where(is_tested, held_at, guess)
        if not self.is_linear:
            start = restricted_start(self.sample, guess, objective.limits.fixed, start)

        if not objective.limits.fixed.all():
            point = near_minimum(objective, start, GAIN_TOLERANCE)
        elif self.is_linear and nearest is not None:
            (point,) = objective.reuse([0], [nearest])
        else:
            (point,) = objective([0], start[None])

        self.trials[value] = _Trial(point, np.nan, np.nan)
        if point.feasible:
            test = conditional_test(objective, point, self.position)
            self.trials[value] = _Trial(point, test.statistic, test.critical_value(self.level))
        return self.trials[value]

    def scan(self, sign: int) -> list[float]:
        """Test values on one side of the estimate, and return them from the estimate outwards."""
        furthest = self._furthest(sign)
        values = [self.estimate]
        is_decided = False
        for distance in DISTANCES:
            value = self.estimate + sign * distance * self.std_error
            if is_decided or sign * value > sign * furthest:
                value = furthest
            if sign * value <= sign * values[-1]:
                break
            trial = self.trial(value)
            if not trial.point.feasible:
                break
            values.append(value)
            rise = trial.point.value - min(each.point.value for each in self.trials.values())
            is_decided = min(trial.statistic, rise) > DECISIVE_RATIO * trial.critical_value
        return values

    def fix_least_criterion(self) -> None:
        """Take the least S so far as the minimum. A value that is too high only widens the set."""
        self.least_criterion = min(trial.point.value for trial in self.trials.values())

    def excess(self, value: float) -> float:
        """Give a number that is positive only if the value is rejected, and is nearly linear."""
        trial = self.trial(value)
        if not trial.point.feasible:
            return -1.0
        statistic = min(trial.statistic, trial.point.value - self.least_criterion)
        return np.sqrt(max(statistic, 0.0)) - np.sqrt(trial.critical_value)

    def end(self, values: list[float], sign: int) -> tuple[float, float]:
        """Find one end of the interval from a `scan`, and the tested value nearest to it."""
        from scipy import optimize  # It is slow to import, and an ordinary fit does not need it.

        accepted = [k for k, value in enumerate(values) if self.excess(value) <= 0]
        if not accepted:
            return self.estimate, self.estimate
        last = accepted[-1]
        if last == len(values) - 1:
            return self.bounds[sign > 0], values[last]
        is_exact = self.objective.limits.fixed.all()
        tolerance = (EXACT_END_TOLERANCE if is_exact else END_TOLERANCE) * self.std_error
        end = optimize.brentq(self.excess, values[last], values[last + 1], xtol=tolerance)
        return end, end if self.trial(end).point.feasible else values[last]

    def mean_elasticity(self, value: float) -> float:
        """Give the mean own-price elasticity at a tested value."""
        point = self.trial(value).point
        theta = point.theta.copy()
        levels = point.implied.levels.numpy()
        delta: Array = levels[:, 0, 0]
        if self.is_linear:
            theta[ALPHA] = value
            delta = delta + value * levels[:, 0, BY_ALPHA]
        state = State(self.sample, theta, delta, levels[:, 1, 0], self.objective.batch)
        return float(state.own_elasticities().mean())

    def _furthest(self, sign: int) -> float:
        if self.is_linear:
            return self.estimate + sign * DISTANCES[-1] * self.std_error
        lower, upper = self.bounds
        if self.position == ALPHA and lower == 0:
            lower = LOWEST_ALPHA * self.unit
        return float(np.clip(self.estimate + sign * REACH * self.unit, lower, upper))


def _criterion(
    spec: Specification, settings: Settings, theta: Array, position: int
) -> tuple[Moments, UpdatedConditions, bool]:
    """Build S with one more θ held. Also return its first term, and whether δ is linear in α.

    Optimal instruments are never used. They are built from a first estimate, which is itself not
    to be trusted when the instruments are weak.
    """
    matrices = choose_instruments(spec, settings).matrices
    moments = moments_for(spec, settings, matrices)
    if moments.has_estimated_weights:  # a survey is weighted as it is at the estimate
        (point,) = moments([0], theta[None])
        moments.reweight_terms(point)
    is_linear_in_alpha = moments.concentrated() is not None

    limits = moments.limits
    limits.fixed[position] = True
    limits.positive[ALPHA] &= not is_linear_in_alpha
    inflation = 1 / (1 - effect_shares(spec.sample, settings.clusters).max())
    conditions = UpdatedConditions(
        spec.sample, matrices, settings.clusters, inflation, settings.uncorrelated
    )
    return moments.but(terms=(conditions, *moments.terms[1:])), conditions, is_linear_in_alpha
