"""Intervals for a GMM fit that hold when the instruments are weak, found by inverting a test.

At each value of the parameter, GMM estimates the other parameters again, and `conditional_test`
decides whether the value is rejected. That test needs the other parameters to be identified.

If some instruments are invalid, the test can reject every value. So a value is also accepted if its
Anderson-Rubin statistic exceeds the least one by under the test's critical value. In a linear model
with homoskedastic errors, that is the same test.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from blpmle.checks.agreement import SIGNIFICANCE_LEVEL
from blpmle.core.estimators.conditional_test import ConditionalTest, conditional_test
from blpmle.core.estimators.null_moments import NullMoments
from blpmle.core.layout import ALPHA, Array
from blpmle.core.market.state import State
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.errors import Notice, SolverError
from blpmle.estimation.bounds import domain
from blpmle.estimation.gmm import moments_for
from blpmle.estimation.instruments import choose_instruments
from blpmle.inference.intervals import Interval, critical_value
from blpmle.inference.restricted_gmm import REACH, RestrictedGMM
from blpmle.inputs.specification import Specification
from blpmle.results.clusters import effect_shares
from blpmle.results.estimators import GMM
from blpmle.results.result import Result

# On each side of the estimate, values are tested at these distances in standard errors. The last
# stands for the furthest value that can be tested.
DISTANCES = (1.0, 2.2, 3.5, 6.0, 12.0, 40.0, 1e6)

# Once a value's statistic is this many times its critical value, only the furthest value on that
# side is still tested.
DECISIVE_RATIO = 3

# A standard error counts as at most this many natural units, and so does one that is missing.
LARGEST_STD_ERROR = 0.5

# Markups are infinite at α = 0, so the lowest positive α that is tested is this many natural units.
LOWEST_ALPHA = 0.01

# Each end is located to within this many standard errors. The first figure applies if no other
# parameter has to be searched for, which makes each test cheap and exact.
EXACT_END_TOLERANCE = 1e-8
END_TOLERANCE = 0.02

# Likewise, the most values that are tested in looking for a gap near one peak of the statistic.
EXACT_PEAK_TRIALS = 50
PEAK_TRIALS = 5


class RobustSet(NamedTuple):
    """The values of one parameter that are not rejected.

    Attributes:
        interval: The estimate, and the least interval that holds it and all those values.
        has_gaps: Whether some values inside that interval are rejected, between two that are not.
        rejects_estimate: Whether the estimate is itself rejected.
        rejects_moments: Whether the moments fit badly at every value. In either of these two cases,
            the interval is widened to hold Wald's.
        elasticities: The least and the greatest mean own-price elasticity at the estimate and at
            the two ends, where the other parameters are estimated again.
    """

    interval: Interval
    has_gaps: bool
    rejects_estimate: bool
    rejects_moments: bool
    elasticities: tuple[float, float]


def robust_warnings(found: RobustSet, parameter: str) -> list[Notice]:
    """Warn if a robust interval holds values that its test rejects, or may not cover."""
    notices = []
    if found.has_gaps:
        text = (
            f"The values of {parameter} that the robust test accepts form several pieces. The "
            "interval spans them all, so it also holds some values that are rejected."
        )
        notices.append(Notice("robust-set-in-pieces", text))
    if found.rejects_moments:
        text = (
            f"The moments fit badly at every value of {parameter}, so some instrument is invalid "
            "or the model lacks a term. No interval is then sure to cover. This one was widened to "
            "hold Wald's. Report Hansen's J beside it, or use fewer instruments."
        )
        notices.append(Notice("robust-test-rejects-moments", text))
    elif found.rejects_estimate:
        text = (
            f"The robust test rejects the fit's own estimate of {parameter}, and the interval was "
            "widened to hold Wald's. Weak or invalid instruments have biased that estimate, so "
            "report only the interval, with Hansen's J."
        )
        notices.append(Notice("robust-set-misses-estimate", text))
    return notices


class _Trial(NamedTuple):
    """The test of one value, with the estimate of the other parameters there."""

    point: Point
    test: ConditionalTest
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
    inversion.fix_least_anderson_rubin()
    lower = inversion.end(sides[0], -1)
    upper = inversion.end(sides[1], 1)
    has_gaps = inversion.has_gaps(sorted({*sides[0], *sides[1]}))

    rejects_estimate = inversion.excess(inversion.estimate) > 0
    rejects_moments = inversion.rejects_moments()
    if rejects_estimate or rejects_moments:  # the test alone is not trusted to rule a value out
        lower = min(lower, inversion.walds_end(-1))
        upper = max(upper, inversion.walds_end(1))

    elasticities = [inversion.mean_elasticity(x) for x in (lower, inversion.estimate, upper)]
    if position == ALPHA:
        elasticities += [-end for end in (lower, upper) if np.isinf(end)]
    interval = Interval(inversion.estimate, lower, upper)
    extremes = (min(elasticities), max(elasticities))
    return RobustSet(interval, has_gaps, rejects_estimate, rejects_moments, extremes)


class _Inversion:
    """Tests values of one parameter, and remembers them. The arguments are `robust_set`'s."""

    def __init__(
        self, spec: Specification, result: Result, position: int, level: float, average: bool
    ) -> None:
        self.position = position
        self.level = level
        settings = result.settings
        self.bounds = [side[position] for side in domain(spec, settings.bounds)]
        theta = result.theta
        covariance = result.covariance[: len(theta), : len(theta)]
        if average:
            spec, theta, covariance = _for_average_consumer(spec, result)
            self.bounds[0] = max(self.bounds[0], 0.0)
        sample = spec.sample
        self.estimate = float(theta[position])
        self.unit = natural_units(sample)[position]
        self.walds_std_error = np.sqrt(covariance[position, position])
        self.std_error = np.fmin(self.walds_std_error, LARGEST_STD_ERROR * self.unit)

        matrices = choose_instruments(spec, settings).matrices
        inflation = 1 / (1 - effect_shares(sample, settings.clusters).max())
        self.null_moments = NullMoments(
            sample, matrices, settings.clusters, inflation, settings.uncorrelated
        )
        moments = moments_for(spec, settings, matrices)
        weighting = GMM(settings).weighting(sample)
        self.restricted = RestrictedGMM(moments, weighting, theta, covariance, position)
        if self.restricted.is_linear:
            self.bounds = [-np.inf, np.inf]

        self.trials: dict[float, _Trial] = {}
        self.least_anderson_rubin = -np.inf
        if not self.restricted.at_estimate.feasible or self.trial(self.estimate) is None:
            raise SolverError("The robust test cannot be computed at this fit's estimates.")

    def trial(self, value: float) -> _Trial | None:
        """Test a value. There is no test if the model has no solution there."""
        if value in self.trials:
            return self.trials[value]
        near = self._nearest_point(value) if self.trials else self.restricted.at_estimate
        point = self.restricted.at(value, near)
        if not point.feasible:
            return None
        test = conditional_test(self.null_moments, self.restricted.moments, point, self.position)
        self.trials[value] = _Trial(point, test, test.critical_value(self.level))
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
            trial = self.trial(value) if sign * value > sign * values[-1] else None
            if trial is None:
                break
            values.append(value)
            rise = trial.test.anderson_rubin - self._least_so_far()
            is_decided = min(trial.test.statistic, rise) > DECISIVE_RATIO * trial.critical_value
        return values

    def fix_least_anderson_rubin(self) -> None:
        """Take the least statistic so far as the minimum. If it is too high, the set only grows."""
        self.least_anderson_rubin = self._least_so_far()

    def rejects_moments(self) -> bool:
        """Say whether the least Anderson-Rubin statistic is too large for its χ² distribution."""
        spare_moments = self.trials[self.estimate].test.spare_moments
        p_value = special.chdtrc(max(spare_moments, 1), self.least_anderson_rubin)
        return bool(spare_moments > 0 and p_value < SIGNIFICANCE_LEVEL)

    def excess(self, value: float) -> float:
        """Give a number that is positive only if the value is rejected, and is nearly linear."""
        trial = self.trial(value)
        if trial is None:
            return -1.0
        rise = trial.test.anderson_rubin - self.least_anderson_rubin
        statistic = max(min(trial.test.statistic, rise), 0.0)
        return float(np.sqrt(statistic) - np.sqrt(trial.critical_value))

    def end(self, values: list[float], sign: int) -> float:
        """Find the end of the interval on one side, from that side's `scan`."""
        from scipy import optimize  # It is slow to import, and an ordinary fit does not need it.

        accepted = [k for k, value in enumerate(values) if self.excess(value) <= 0]
        if not accepted:
            return self.estimate
        last = accepted[-1]
        if last == len(values) - 1:
            return float(self.bounds[sign > 0])
        tolerance = END_TOLERANCE if self.restricted.has_others else EXACT_END_TOLERANCE
        return optimize.brentq(
            self.excess, values[last], values[last + 1], xtol=tolerance * self.std_error
        )

    def walds_end(self, sign: int) -> float:
        """Give one end of Wald's interval, within the parameter's bounds, and test that value."""
        half_width = critical_value(self.level) * np.nan_to_num(self.walds_std_error)
        end = float(np.clip(self.estimate + sign * half_width, *self.bounds))
        if sign * end < sign * self._furthest(sign):
            self.trial(end)
        return end

    def has_gaps(self, values: list[float]) -> bool:
        """Say whether a rejected value lies between two of these sorted ones that are accepted."""
        from scipy import optimize

        excesses = np.array([self.excess(value) for value in values])
        first, last = np.flatnonzero(excesses <= 0)[[0, -1]]
        if (excesses[first:last] > 0).any():
            return True
        # A narrow gap can lie unseen beside a value where the statistic has a local peak.
        most_trials = PEAK_TRIALS if self.restricted.has_others else EXACT_PEAK_TRIALS
        for k in range(first + 1, last):
            if excesses[k] > max(excesses[k - 1], excesses[k + 1]):
                peak = optimize.minimize_scalar(
                    lambda value: -self.excess(value),
                    bounds=(values[k - 1], values[k + 1]),
                    options={"maxiter": most_trials},
                )
                if peak.fun < 0:
                    return True
        return False

    def mean_elasticity(self, value: float) -> float:
        """Give the mean own-price elasticity at the tested value that is nearest to this one."""
        point = self._nearest_point(np.clip(value, min(self.trials), max(self.trials)))
        delta, costs = point.implied.levels.numpy()[..., 0].T
        batch = self.restricted.moments.batch
        state = State(batch.samples[0], point.theta, delta, costs, batch)
        return float(state.own_elasticities().mean())

    def _nearest_point(self, value: float) -> Point:
        return self.trials[min(self.trials, key=lambda known: abs(known - value))].point

    def _least_so_far(self) -> float:
        return min(trial.test.anderson_rubin for trial in self.trials.values())

    def _furthest(self, sign: int) -> float:
        if self.restricted.is_linear:
            return self.estimate + sign * DISTANCES[-1] * self.std_error
        lower, upper = self.bounds
        if self.position == ALPHA and lower == 0:
            lower = LOWEST_ALPHA * self.unit
        return float(np.clip(self.estimate + sign * REACH * self.unit, lower, upper))


def _for_average_consumer(
    spec: Specification, result: Result
) -> tuple[Specification, Array, Array]:
    """Restate the model, θ and its covariance so that α is the average consumer's."""
    centring = Centring.of(spec.sample)
    size = len(result.theta)
    covariance = result.covariance[:size, :size].copy()
    free = np.ix_(~result.held, ~result.held)
    jacobian = centring.jacobian(result.theta)[free]
    covariance[free] = jacobian @ covariance[free] @ jacobian.T
    centred = replace(spec, sample=centring.sample(spec.sample))
    return centred, centring.theta(result.theta), covariance
