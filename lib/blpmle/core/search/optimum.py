"""The result of a search: where it ended, and the evidence that the end is a minimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Point
from blpmle.core.search.probes import hessian
from blpmle.core.search.status import Ending, Status

# The step of the forward differences that measure a Hessian, in natural units.
DIFFERENCE_STEP = 1e-6
# At a converged end, Newton's step promises a gain of no more than this.
CONVERGED_GAIN = 1e-8


@dataclass(frozen=True, kw_only=True)
class Optimum(Ending):
    """The end of a search, which is a minimum only if it has `converged`.

    Attributes:
        point: The objective at the end.
        boundary: Marks the σ at zero and any other parameter on a bound, with shape (K,).
        probes: The point at which the Hessian was measured, followed by a point a small step away
            in each free parameter. It is empty if no Hessian was measured.
        frame: The map from θ to the coordinates in which those steps were taken, if they differ.
    """

    point: Point
    boundary: np.ndarray
    probes: Sequence[Point] = ()
    frame: Centring | None = None

    def second_differences(self, gradient: Callable[[Point], Array]) -> Array:
        """The Hessian in θ of a function that is stationary here, from its gradient at the probes.

        Args:
            gradient: Gives the function's gradient at a point, with shape (K,).

        Returns:
            The Hessian, with shape (K, K). It is NaN if there are no probes.
        """
        size = len(self.point.theta)
        if not self.probes:
            return np.full((size, size), np.nan)
        if self.frame is None:
            return hessian(self.probes, gradient)
        # The chain rule's term in the second derivatives of the map vanishes with the gradient.
        in_frame = hessian([self.frame.point(probe) for probe in self.probes], gradient)
        jacobian = self.frame.jacobian(self.point.theta)
        return jacobian.T @ in_frame @ jacobian

    def centred(self, centring: Centring) -> "Optimum":
        """The same end, with its point and probes in the coordinates that `centring` leads to."""
        return replace(
            self,
            point=centring.point(self.point),
            probes=[centring.point(probe) for probe in self.probes],
            frame=centring.reversed(),
        )


def unproven(point: Point, status: Status, starts: tuple[int, ...] = ()) -> Optimum:
    """An end at which the conditions for a minimum have not been checked.

    Args:
        point: The objective at the end.
        status: Why the search ended.
        starts: The numbers of the starts that led there.
    """
    return Optimum(status, starts, point=point, boundary=np.zeros(len(point.theta), bool))
