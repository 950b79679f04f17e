"""Lets the published likelihood's search borrow the work of the correct likelihood's.

The two searches take nearly the same steps from the same starts, and most of a step's cost is in
solving the markets, which does not depend on the likelihood. Only approximate evaluations are
borrowed, so the end of each search is its own.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from blpmle.core.layout import Array, Batch
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from replication.published import PublishedLikelihood

# A step is redirected to a recorded point that is within this share of its length from its target.
MAX_DETOUR = 0.2


class RecordingLikelihood(Likelihood):
    """The correct likelihood, which keeps every point that it evaluates approximately."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.recorded: dict[int, list[Point]] = defaultdict(list)  # by sample

    def _solved(
        self, samples: Sequence[int], theta: Array, near: Sequence[Point] | None, invert: bool
    ) -> list[Point]:
        points = super()._solved(samples, theta, near, invert)
        for sample, point in zip(samples, points, strict=True):
            if point.implied.approximate:
                self.recorded[sample].append(point)
        return points


class BorrowingLikelihood(PublishedLikelihood):
    """The published likelihood, whose approximate steps go to a recorded point if one is close."""

    def __init__(self, lender: RecordingLikelihood) -> None:
        super().__init__(lender.batch)
        self.recorded = lender.recorded

    def _solved(
        self, samples: Sequence[int], theta: Array, near: Sequence[Point] | None, invert: bool
    ) -> list[Point]:
        if near is None or not self.approximate:
            return super()._solved(samples, theta, near, invert)

        # Both collections are keyed by the position of a request.
        borrowed: dict[int, Point] = {}
        unsolved: list[int] = []
        for position, sample in enumerate(samples):
            point = self._recorded_near(sample, theta[position], near[position])
            if point is None:
                unsolved.append(position)
            else:
                borrowed[position] = point

        points: dict[int, Point] = {}
        if borrowed:
            reused = self.reuse([samples[k] for k in borrowed], list(borrowed.values()))
            points.update(zip(borrowed, reused, strict=True))
        if unsolved:
            solved = super()._solved(
                [samples[k] for k in unsolved], theta[unsolved], [near[k] for k in unsolved], invert
            )
            points.update(zip(unsolved, solved, strict=True))
        return [points[position] for position in range(len(samples))]

    def _recorded_near(self, sample: int, target: Array, origin: Point) -> Point | None:
        """The recorded point that can stand in for the end of a step, if there is one."""
        candidates = self.recorded[sample]
        if not candidates:
            return None
        units = natural_units(self.batch.samples[sample])
        step_length = np.linalg.norm((origin.theta - target) / units)
        thetas = np.array([point.theta for point in candidates])
        detours = np.linalg.norm((thetas - target) / units, axis=1)
        if detours.min() > MAX_DETOUR * step_length:
            return None
        return candidates[int(detours.argmin())]
