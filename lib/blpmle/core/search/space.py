"""Where θ lives, and the coordinates in which a search sees an objective as nearly quadratic."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import ALPHA, OUTPUT, Array, Sample
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

# σ is kept this far above zero, in natural units. With symmetric nodes the gradient vanishes at
# zero whatever the data say; just above it, its sign tells a minimum from a saddle.
FLOOR = 1e-6
RUNAWAY = 1e3  # α in those units, where markups are under a thousandth of prices
LINEAR = 0.5  # above this in natural units, an objective follows a σ more than its square
STEEP = 100  # a slope at which a standard deviation of output adds thirty prices to a cost


class View(NamedTuple):
    """A point in a search's coordinates."""

    place: Array
    gradient: Array
    structure: Array  # the part of the Hessian that first derivatives reveal
    least: Array  # the most negative step allowed in each coordinate
    moving: np.ndarray  # the coordinates that are free, and that no bound holds
    most: Array  # the most positive step allowed


@dataclass(frozen=True)
class Space:
    """Each field has shape (K,). Coordinates are θ in natural units, unless they are `relative`.

    Markups go as 1 / α, and depend on the other terms on price through their ratios to α. So from
    afar a search moves in those ratios, where its valleys are straight.
    """

    units: Array  # a change in θ_k that moves utilities by about one
    positive: np.ndarray  # α and the σ
    free: np.ndarray  # the others stay at their start
    sigmas: np.ndarray
    relative: np.ndarray | None = None  # the θ taken as ratios to α
    logarithmic: bool = False  # whether α is then taken in logs
    box: tuple[Array, Array] | None = None  # any other bounds, on θ that are not relative
    output: np.ndarray | None = None  # the slope of costs in output, if that is free

    @classmethod
    def of(cls, sample: Sample, limits: Limits, logarithmic: bool) -> "Space":
        form, free, relative = sample.form, ~limits.fixed, None
        if limits.positive[ALPHA] and not limits.holds_alpha:
            relative = form.on_price & free & ~limits.bounded & (not form.lognormal)
            relative[ALPHA] = False
        box = (limits.lower, limits.upper) if limits.bounded.any() else None
        units = natural_units(sample)
        output = form.mask(OUTPUT) & free if OUTPUT in form.places else None
        return cls(units, limits.positive, free, limits.sigmas, relative, logarithmic, box, output)

    def clipped(self, theta: Array) -> Array:
        """With the free parameters brought within their bounds."""
        inside = np.where(self.positive, np.maximum(theta, FLOOR * self.units), theta)
        return np.where(self.free, inside if self.box is None else inside.clip(*self.box), theta)

    def at_bound(self, theta: Array) -> Array:
        """−1 at the box's lower side, 1 at its upper, and else 0."""
        if self.box is None:
            return np.zeros(len(theta))
        reach = 1e-9 * self.units
        return self.free * (1.0 * (theta >= self.box[1] - reach) - (theta <= self.box[0] + reach))

    def gone(self, theta: Array) -> Status | None:
        """Whether markups vanish, or output so swamps costs that their equation explains output."""
        if self.output is not None and (abs(theta / self.units)[self.output] > STEEP).any():
            return Status.TOO_STEEP
        far = self.free[ALPHA] and theta[ALPHA] > RUNAWAY * self.units[ALPHA]
        return Status.RUNAWAY if far else None

    def at_floor(self, theta: Array) -> np.ndarray:
        return theta <= self._floors

    @cached_property
    def _floors(self) -> Array:
        return np.where(self.positive & self.free, 2 * FLOOR * self.units, -np.inf)

    @cached_property
    def _diagonal(self) -> Array:
        return np.diag(self.units)

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The coordinates of θ, and its derivatives in them, (K, K)."""
        place, slopes = theta / self.units, self._diagonal
        if self.relative is not None:
            alpha = place[ALPHA]
            scale = np.where(self.relative, alpha, 1.0)
            place, slopes = place / scale, slopes * scale
            slopes[:, ALPHA] += theta * self.relative / alpha
            if self.logarithmic:
                place[ALPHA], slopes[:, ALPHA] = np.log(alpha), slopes[:, ALPHA] * alpha
        return place, slopes

    def moved(self, theta: Array, view: View, step: Array) -> Array:
        moved = self._moved(theta, view, step)
        return moved if self.box is None else np.where(self.free, moved.clip(*self.box), theta)

    def _moved(self, theta: Array, view: View, step: Array) -> Array:
        if self.relative is None:
            return theta + step * self.units
        place = view.place + step
        if self.logarithmic:
            place[ALPHA] = np.exp(place[ALPHA])
        natural = place * np.where(self.relative, place[ALPHA], 1.0)
        floored = self.positive & (np.minimum(place, natural) < 1.5 * FLOOR)
        return np.where(view.moving, np.where(floored, FLOOR, natural) * self.units, theta)

    def view(self, point: Point) -> View:
        """An objective that depends on σ through σ² has f'' = 4σ² F'' + f'/σ.

        Its own curvature is the first term, and vanishes at zero; the second is added here, less
        what would make a large σ overshoot from below. A parameter falls by at most nine tenths in
        a step, until it is close to its floor.
        """
        place, slopes = self.slopes(point.theta)
        gradient, structure = point.gradient @ slopes, slopes.T @ point.curvature @ slopes
        ratio = gradient / np.maximum(place, FLOOR)
        # With asymmetric nodes f' does not vanish at zero, and f'/σ is no curvature there.
        plausible = np.abs(ratio) < max(structure.trace(), 1.0)
        ratio = np.where(ratio < 0, ratio / (1 + (place / LINEAR) ** 2), ratio)
        structure.flat[:: len(place) + 1] += np.where(self.sigmas & plausible, ratio, 0)
        lowest = np.where(place > 0.02, place / 10, FLOOR)
        least = np.where(self.positive, np.minimum(lowest - place, 0), -np.inf)
        if self.relative is not None and self.logarithmic:
            least[ALPHA] = -np.log(10)
        moving, most = self.free & ~(self.at_floor(point.theta) & (gradient > 0)), place + np.inf
        if self.box is not None:
            below, most = ((side - point.theta) / self.units for side in self.box)
            least, most = np.maximum(least, np.minimum(below, 0)), np.maximum(most, 0)
            moving &= self.at_bound(point.theta) * gradient >= 0
        return View(place, gradient, structure, least, moving, most)
