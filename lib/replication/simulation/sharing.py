"""The two likelihoods take nearly the same steps from the same starts, so they share the work."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from blpmle.core.layout import Array, Batch
from blpmle.core.likelihood import Likelihood
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from replication.published import PublishedLikelihood

CLOSE = 0.2  # the part of a rough step by which it may miss its aim


class Leading(Likelihood):
    """Keeps each sample's rough points."""

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self.seen: dict[int, list[Point]] = defaultdict(list)

    def _solved(
        self, samples: Sequence[int], theta: Array, near: Sequence[Point] | None, invert: bool
    ) -> list[Point]:
        points = super()._solved(samples, theta, near, invert)
        for sample, point in zip(samples, points, strict=True):
            if point.terms.rough:
                self.seen[sample].append(point)
        return points


class Following(PublishedLikelihood):
    """A rough step that aims close to one of the leader's points goes there, and costs nothing."""

    def __init__(self, leader: Leading) -> None:
        super().__init__(leader.batch)
        self.seen = leader.seen

    def _solved(
        self, samples: Sequence[int], theta: Array, near: Sequence[Point] | None, invert: bool
    ) -> list[Point]:
        if near is None or not self.rough:
            return super()._solved(samples, theta, near, invert)
        found = list(map(self._close_to, samples, theta, near))
        points: dict[int, Point] = {}
        if known := {s: point for s, point in enumerate(found) if point is not None}:
            again = self.reuse([samples[s] for s in known], list(known.values()))
            points.update(zip(known, again, strict=True))
        if new := [s for s, point in enumerate(found) if point is None]:
            given = [samples[s] for s in new], theta[new], [near[s] for s in new]
            points.update(zip(new, super()._solved(*given, invert), strict=True))
        return [points[s] for s in range(len(found))]

    def _close_to(self, sample: int, aim: Array, origin: Point) -> Point | None:
        points = [origin, *self.seen[sample]]
        gaps = np.array([point.theta for point in points]) - aim
        step, *misses = np.linalg.norm(gaps / natural_units(self.batch.samples[sample]), axis=1)
        if not misses or min(misses) > CLOSE * step:
            return None
        return points[1 + int(np.argmin(misses))]
