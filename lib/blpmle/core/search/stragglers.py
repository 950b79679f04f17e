"""The policy `give_up_stragglers`: stop a search that crawls after another has ended.

With a random coefficient on price, the likelihood has poles, and a search that falls among them
can take hundreds of short steps. A kink in the GMM criterion has the same effect. The other starts
have usually ended by then, so the straggler alone sets the cost of the fit.
"""

import math
from collections import deque
from dataclasses import dataclass

from blpmle.core.search.status import Status
from blpmle.core.search.trust_region import Step

# A search is crawling once CRAWLING_STEPS of its steps were cut short by a radius below
# CRAWLING_RADIUS.
CRAWLING_RADIUS = 0.25
CRAWLING_STEPS = 8
# A search is stuck once STUCK_STEPS of its steps were cut short by a radius below STUCK_RADIUS.
STUCK_RADIUS = 2e-3
STUCK_STEPS = 12
# The pace of a search is its mean gain over this many of its last steps.
PACE_STEPS = 8
# A crawling search is given up if this many more steps at its pace would not reach the best end.
CATCH_UP_STEPS = 20
# Unless a search is stuck, it is never given up while its value is within this of the best end.
SAFE_GAP = 10.0


@dataclass
class BestEnd:
    """The lowest value at which any search of one sample has ended. Those searches share it."""

    value: float = math.inf

    def record(self, value: float) -> None:
        """Take note that a search has ended at this value."""
        self.value = min(self.value, value)


class StragglerWatch:
    """Follows the progress of one search.

    Args:
        best_end: The end with which the search competes. If it is None, the search is never
            given up.
    """

    def __init__(self, best_end: BestEnd | None) -> None:
        self._best_end = best_end
        self._crawling_steps = 0
        self._stuck_steps = 0
        self._recent_values: deque[float] = deque(maxlen=PACE_STEPS + 1)

    def check(self, value: float, step: Step, radius: float) -> Status | None:
        """Record an iteration, and say whether to give the search up.

        Args:
            value: The objective at the current iterate.
            step: The step that the search proposes.
            radius: The radius within which the step was proposed.

        Returns:
            The status with which to end the search, or None if it should go on.
        """
        self._recent_values.append(value)
        if self._best_end is None or step.interior:
            return None
        if radius < CRAWLING_RADIUS:
            self._crawling_steps += 1
        if radius < STUCK_RADIUS:
            self._stuck_steps += 1
        if self._crawling_steps < CRAWLING_STEPS:
            return None

        pace = (self._recent_values[0] - value) / PACE_STEPS
        gap = value - self._best_end.value
        if gap > max(SAFE_GAP, CATCH_UP_STEPS * pace):
            return Status.LEFT_BEHIND
        if self._stuck_steps >= STUCK_STEPS and math.isfinite(self._best_end.value):
            return Status.UNSETTLED
        return None
