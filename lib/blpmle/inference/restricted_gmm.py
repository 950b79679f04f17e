"""GMM's estimates of the other parameters, while one is held at each of many values."""

from dataclasses import replace

import numpy as np

from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import ALPHA, Array
from blpmle.core.search.multistart import near_minimum
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.starts import natural_units
from blpmle.inference.likelihood_ratios import restricted_start

# Shares cannot be inverted at extreme values. So the markets are never solved with the held
# parameter more than this many natural units away.
REACH = 10

# The other parameters stay within this many standard errors, and this many natural units, of their
# predicted values. Far from the truth they would otherwise run off to where the shocks are so large
# that no value can be rejected.
OTHERS_STD_ERRORS = 5
OTHERS_REACH = 3


class RestrictedGMM:
    """Estimates the other parameters, with the weights that are efficient at a fit's estimate.

    Args:
        moments: The fit's criterion, at its first weights. It is changed in place.
        weighting: How the covariance of its moments is estimated.
        theta: The fit's estimate, with shape (K,).
        covariance: The estimate's covariance, which is NaN for a θ that has no standard error.
        position: The position in θ of the parameter that is held.

    Attributes:
        moments: The criterion, whose limits hold that parameter.
        is_linear: Whether that parameter is an α in which δ is linear. It can then take any value.
        at_estimate: The criterion's point at the fit's estimate.
    """

    def __init__(
        self, moments: Moments, weighting: Weighting, theta: Array, covariance: Array, position: int
    ) -> None:
        self.moments = moments
        self.theta = theta
        self.covariance = covariance
        self.position = position
        self.sample = moments.batch.samples[0]
        self.units = natural_units(self.sample)

        is_linear_in_alpha = moments.concentrated() is not None
        self.is_linear = is_linear_in_alpha and position == ALPHA
        self.at_estimate = self._solved_at_estimate(is_linear_in_alpha)
        if self.at_estimate.feasible:
            self._use_efficient_weights(weighting)
        self.moments.limits.fixed[position] = True
        self.moments.limits.positive[ALPHA] &= not is_linear_in_alpha

    @property
    def has_others(self) -> bool:
        """Whether any other parameter has to be searched for."""
        return not self.moments.limits.fixed.all()

    def at(self, value: float, near: Point) -> Point:
        """Estimate the others at a value, from a point nearby. The result may be infeasible."""
        start = near.theta.copy()
        start[self.position] = value
        if not self.is_linear and not self.has_others:
            return self.moments([0], start[None])[0]

        restricted = self.moments.but(limits=self._limits_at(value))
        if not self.is_linear:
            held = restricted.limits.fixed
            return near_minimum(restricted, restricted_start(self.sample, near.theta, held, start))
        if self.has_others and abs(value) < REACH * self.units[ALPHA]:
            point = near_minimum(restricted, start)
            if point.feasible:
                return point
        # Where δ is linear in α, a point can be moved to any α without solving its markets.
        return self.moments.at_alpha(0, near, value)

    def _solved_at_estimate(self, is_linear_in_alpha: bool) -> Point:
        """Solve the markets, at α = 0 if that will do. Weak instruments can give an extreme α."""
        if not is_linear_in_alpha:
            return self.moments([0], self.theta[None])[0]
        at_zero_alpha = np.where(self.sample.form.mask("alpha"), 0.0, self.theta)
        (point,) = self.moments([0], at_zero_alpha[None])
        return self.moments.at_alpha(0, point, self.theta[ALPHA])

    def _use_efficient_weights(self, weighting: Weighting) -> None:
        """If the moments' covariance is singular, the first weights stay."""
        self.moments.reweight_terms(self.at_estimate)
        efficient = self.moments.but()
        efficient.reweight([self.at_estimate.residuals], weighting)
        if efficient.conditions.root.isfinite().all():
            self.moments = efficient

    def _limits_at(self, value: float) -> Limits:
        """Keep the other parameters, apart from α, near what the fit's covariance predicts."""
        limits = self.moments.limits
        reach = OTHERS_REACH * self.units
        with_held = self.covariance[self.position]
        slopes = np.nan_to_num(with_held / with_held[self.position])
        shifts = slopes * (value - self.theta[self.position])
        predicted = self.theta + shifts.clip(-reach, reach)
        predicted = predicted.clip(np.where(limits.positive, 0.0, limits.lower), limits.upper)

        half_widths = np.fmin(OTHERS_STD_ERRORS * np.sqrt(np.diag(self.covariance)), reach)
        half_widths[self.sample.form.mask("alpha") | limits.fixed] = np.inf
        lower = np.maximum(limits.lower, predicted - half_widths)
        upper = np.minimum(limits.upper, predicted + half_widths)
        return replace(limits, lower=lower, upper=upper)
