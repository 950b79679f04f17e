"""The policy `single_precision`: evaluate approximately on the way, and exactly at the end.

An approximate evaluation inverts the shares to a loose tolerance and, unless the sample is small,
works in single precision. Its δ and costs are good to about five digits. That is enough to judge a
step that promises a large gain. A smaller gain is measured from the gradients at the two ends of
the step, which the errors affect less than the values. The smallest steps are evaluated exactly,
and so is the end of every search.
"""

from blpmle.core.search.objective import Point
from blpmle.core.search.space import Iterate
from blpmle.core.search.trust_region import Step

# Single precision changes an objective by about 1e-6 for each row of the data. Approximate values
# are trusted to judge a gain above this amount for each row, and never one below the minimum.
VALUE_RESOLUTION_PER_ROW = 3e-5
MIN_VALUE_RESOLUTION = 0.02
# Approximate gradients can judge a gain down to this share of what approximate values can.
GRADIENT_RESOLUTION_SHARE = 1e-4
# The error of an approximate value is taken to be at most its resolution divided by this.
RESOLUTION_OVER_ERROR = 10


class Precision:
    """Chooses the precision of one search's evaluations, and allows for their errors.

    Args:
        start: The search's first point, which may be approximate even if the policy is off.
        enabled: Whether the policy `single_precision` is on.
    """

    def __init__(self, start: Point, enabled: bool) -> None:
        rows = start.residuals.shape[1]
        self._enabled = enabled
        self._value_resolution = max(MIN_VALUE_RESOLUTION, VALUE_RESOLUTION_PER_ROW * rows)
        self._gradient_resolution = GRADIENT_RESOLUTION_SHARE * self._value_resolution
        self._value_error = self._value_resolution / RESOLUTION_OVER_ERROR

    def allows_approximation(self, step: Step) -> bool:
        """Whether an approximate evaluation is good enough to judge the step."""
        return self._enabled and step.predicted_gain > self._gradient_resolution

    def stay_exact(self) -> None:
        """Evaluate the rest of the search exactly."""
        self._enabled = False

    def refined_gain(self, gain: float, step: Step, current: Iterate, trial: Iterate) -> float:
        """The gain of a step, from the gradients if approximate values cannot resolve it.

        By the trapezoid rule, f(x) − f(y) ≈ (g(x) + g(y))'(x − y) / 2, which is exact for a
        quadratic. It is used only if it agrees with the values to within their error.

        Args:
            gain: The difference between the objective's values at the two ends of the step.
            step: The step.
            current: Where the step begins.
            trial: Where the step ends.
        """
        approximate = current.point.implied.approximate or trial.point.implied.approximate
        if not (approximate and step.predicted_gain < self._value_resolution):
            return gain
        distance = current.coordinates - trial.coordinates
        from_gradients = float((current.gradient + trial.gradient) @ distance) / 2
        return from_gradients if abs(gain - from_gradients) < self._value_error else gain

    def is_no_worse(self, gain: float) -> bool:
        """Whether a trial point is as good as an approximate point, up to that point's error."""
        return gain > -self._value_error
