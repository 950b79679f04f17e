"""Where θ lives, and the coordinates in which a search sees an objective as nearly quadratic."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blpmle.core.layout.sample import Array
from blpmle.core.search.objective import Point

# σ is kept this far above zero, in natural units. With symmetric nodes the gradient vanishes at
# zero whatever the data say; just above it, its sign tells a minimum from a saddle.
FLOOR = 1e-6


class View(NamedTuple):
    """A point in a search's coordinates."""

    place: Array
    gradient: Array
    structure: Array  # the part of the Hessian that first derivatives reveal
    least: Array  # the most negative step allowed in each coordinate
    moving: np.ndarray  # the coordinates that are free, and that no bound holds


@dataclass(frozen=True)
class Space:
    """Each field has shape (K,). Coordinates are θ in natural units, unless they are `relative`.

    Markups go as 1 / α, and depend on the other terms on price through their ratios to α. So from
    afar a search moves in those ratios, where its valleys are straight.
    """

    units: Array  # a change in θ_k that moves utilities by about one
    positive: np.ndarray  # α and the σ
    free: np.ndarray  # the others stay at their start
    relative: np.ndarray | None = None  # the θ taken as ratios to α
    logarithmic: bool = False  # whether α is then taken in logs

    @cached_property
    def sigmas(self) -> np.ndarray:
        return self.positive & self.free & (np.arange(len(self.units)) > 0)

    def at_floor(self, theta: Array) -> np.ndarray:
        return self.positive & self.free & (theta <= 2 * FLOOR * self.units)

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The coordinates of θ, and its derivatives in them, (K, K)."""
        place, slopes = theta / self.units, np.diag(self.units)
        if self.relative is not None:
            alpha = place[0]
            scale = np.where(self.relative, alpha, 1.0)
            place, slopes = place / scale, slopes * scale
            slopes[:, 0] += theta * self.relative / alpha
            if self.logarithmic:
                place[0], slopes[:, 0] = np.log(alpha), slopes[:, 0] * alpha
        return place, slopes

    def moved(self, theta: Array, view: View, step: Array) -> Array:
        if self.relative is None:
            return theta + step * self.units
        place = view.place + step
        if self.logarithmic:
            place[0] = np.exp(place[0])
        natural = place * np.where(self.relative, place[0], 1.0)
        floored = self.positive & (np.minimum(place, natural) < 1.5 * FLOOR)
        return np.where(view.moving, np.where(floored, FLOOR, natural) * self.units, theta)

    def view(self, point: Point) -> View:
        """An objective that depends on σ through σ² has f'' = 4σ² F'' + f'/σ.

        Its own curvature is the first term, and vanishes at zero; the second is added here. A
        parameter falls by at most nine tenths in a step, until it is close to its floor.
        """
        place, slopes = self.slopes(point.theta)
        gradient, structure = point.gradient @ slopes, slopes.T @ point.curvature @ slopes
        ratio = gradient / np.maximum(place, FLOOR)
        # With asymmetric nodes f' does not vanish at zero, and f'/σ is no curvature there.
        plausible = np.abs(ratio) < max(structure.trace(), 1.0)
        structure += np.diag(np.where(self.sigmas & plausible, ratio, 0))
        lowest = np.where(place > 0.02, place / 10, FLOOR)
        least = np.where(self.positive, np.minimum(lowest - place, 0), -np.inf)
        if self.relative is not None and self.logarithmic:
            least[0] = -np.log(10)
        moving = self.free & ~(self.at_floor(point.theta) & (gradient > 0))
        return View(place, gradient, structure, least, moving)
