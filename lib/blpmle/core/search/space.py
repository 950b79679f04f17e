"""The bounds on θ, and the coordinates in which a search sees an objective as nearly quadratic.

The basic coordinates are θ in natural units (`starts.natural_units`), in which a change of one
moves utilities by about one. Two policies refine the picture:

- `ratio_coordinates`. Markups are proportional to 1 / α, and depend on the other terms on price
  through their ratios to α. So a search moves in those ratios, in which its valleys are straight.
  The likelihood's search also moves in log α.
- `sigma_curvature`. See `_curvature_from_squares`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import ALPHA, OUTPUT, Array, Sample
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.policies import Policies
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

# α and the σ are kept this far above zero, in natural units. With symmetric nodes, the gradient in
# σ vanishes at zero whatever the data say. Just above zero, its sign tells a minimum from a saddle.
FLOOR = 1e-6
# A step that ends below this is put exactly on the floor.
SNAP_TO_FLOOR = 1.5 * FLOOR
# A parameter at or below this counts as being on the floor.
ON_FLOOR = 2 * FLOOR
# A parameter within this many natural units of any other bound counts as being on that bound.
ON_BOUND = 1e-9

# In one step, a positive parameter is divided by at most this factor.
MAX_FALL_FACTOR = 10
# Below this many natural units, a positive parameter may go straight to the floor.
NEAR_FLOOR = 0.02

# Beyond this α, in natural units, markups are under a thousandth of prices, and α has diverged.
RUNAWAY_ALPHA = 1e3
# Beyond this slope of costs in output, in natural units, a standard deviation of output adds thirty
# prices to a cost, and the slope has diverged.
RUNAWAY_OUTPUT_SLOPE = 100

# Above this σ, in natural units, an objective is closer to linear in σ than in σ².
LINEAR_SIGMA = 0.5


class Iterate(NamedTuple):
    """A feasible point, seen in a search's coordinates. The arrays have K rows."""

    point: Point
    coordinates: Array
    gradient: Array
    curvature: Array  # (K, K) the part of the Hessian that first derivatives reveal
    movable: np.ndarray  # the coordinates that are free, and that no bound holds
    step_lower: Array  # the most negative step allowed in each coordinate
    step_upper: Array  # the most positive step allowed in each coordinate


@dataclass(frozen=True)
class Space:
    """Where the θ of one sample may go. Every array has shape (K,).

    Attributes:
        units: The natural unit of each parameter.
        free: Which parameters move. The others stay at their start.
        positive: Which parameters are kept above `FLOOR`: α and the σ.
        sigmas: The free σ, which may end at zero.
        box: The lower and upper bounds, if any parameter has bounds other than the floor.
        output_slope: Marks the slope of costs in output, if that is a free parameter.
        ratios: Which parameters are measured as ratios to α, or None in natural units.
        log_alpha: Whether α is measured in logs. It applies only if `ratios` is given.
        sigma_curvature: Whether the policy of that name is on.
    """

    units: Array
    free: np.ndarray
    positive: np.ndarray
    sigmas: np.ndarray
    box: tuple[Array, Array] | None
    output_slope: np.ndarray | None
    ratios: np.ndarray | None
    log_alpha: bool
    sigma_curvature: bool

    @classmethod
    def of(cls, sample: Sample, limits: Limits, log_alpha: bool, policies: Policies) -> "Space":
        """The space of a sample's θ.

        Args:
            sample: Gives the meaning and the natural unit of each parameter.
            limits: The fixed parameters and the bounds.
            log_alpha: Whether the objective is closer to quadratic in log α than in α.
            policies: The shortcuts that are on.
        """
        form = sample.form
        free = ~limits.fixed
        ratios = None
        if policies.ratio_coordinates and limits.positive[ALPHA] and not limits.holds_alpha:
            ratios = form.on_price & free & ~limits.bounded
            ratios[ALPHA] = False
            if form.lognormal:  # its terms on price multiply α, so they are ratios already
                ratios[:] = False
        return cls(
            units=natural_units(sample),
            free=free,
            positive=limits.positive,
            sigmas=limits.sigmas,
            box=(limits.lower, limits.upper) if limits.bounded.any() else None,
            output_slope=form.mask(OUTPUT) & free if OUTPUT in form.places else None,
            ratios=ratios,
            log_alpha=log_alpha,
            sigma_curvature=policies.sigma_curvature,
        )

    def in_natural_units(self) -> "Space":
        """The same space, with θ in natural units as its coordinates."""
        return replace(self, ratios=None)

    def clipped(self, theta: Array) -> Array:
        """θ with its free parameters brought within their bounds."""
        inside = np.where(self.positive, np.maximum(theta, FLOOR * self.units), theta)
        if self.box is not None:
            inside = inside.clip(*self.box)
        return np.where(self.free, inside, theta)

    def bound_side(self, theta: Array) -> Array:
        """For each free parameter, −1 on the box's lower bound, 1 on its upper, and otherwise 0."""
        if self.box is None:
            return np.zeros(len(theta))
        lower, upper = self.box
        margin = ON_BOUND * self.units
        on_lower = self.free & (theta <= lower + margin)
        on_upper = self.free & (theta >= upper - margin)
        return np.where(on_upper, 1.0, 0.0) - np.where(on_lower, 1.0, 0.0)

    def on_floor(self, theta: Array) -> np.ndarray:
        """Which free, positive parameters are as close to zero as a search lets them go."""
        return theta <= self._floor_thresholds

    def divergence(self, theta: Array) -> Status | None:
        """The status that names a parameter which has run off towards infinity, if one has."""
        if self.output_slope is not None:
            slope = (theta / self.units)[self.output_slope]
            if (np.abs(slope) > RUNAWAY_OUTPUT_SLOPE).any():
                return Status.TOO_STEEP
        if self.free[ALPHA] and theta[ALPHA] > RUNAWAY_ALPHA * self.units[ALPHA]:
            return Status.RUNAWAY
        return None

    def is_beyond_return(self, theta: Array, step: Array) -> bool:
        """Whether θ has diverged, so that a search should stop instead of taking the step.

        A search in log α can overshoot by far and come back, so it stops only if α is still rising.
        A search in α itself takes steps of bounded length, and is left to its other limits.
        """
        divergence = self.divergence(theta)
        if divergence is Status.RUNAWAY:
            return bool(self.log_alpha and step[ALPHA] > 0)
        return divergence is Status.TOO_STEEP

    def coordinates(self, theta: Array) -> tuple[Array, Array]:
        """The coordinates x of θ, with shape (K,), and the Jacobian ∂θ/∂x, with shape (K, K)."""
        natural = theta / self.units
        if self.ratios is None:
            return natural, self._unit_matrix
        alpha = natural[ALPHA]
        divisors = np.where(self.ratios, alpha, 1.0)
        coordinates = natural / divisors
        jacobian = self._unit_matrix * divisors
        jacobian[:, ALPHA] += np.where(self.ratios, theta, 0.0) / alpha
        if self.log_alpha:
            coordinates[ALPHA] = np.log(alpha)
            jacobian[:, ALPHA] *= alpha
        return coordinates, jacobian

    def iterate(self, point: Point) -> Iterate:
        """A feasible point in the search's coordinates, with the bounds on a step from there."""
        theta = point.theta
        coordinates, jacobian = self.coordinates(theta)
        gradient = point.gradient @ jacobian
        curvature = jacobian.T @ point.curvature @ jacobian
        if self.sigma_curvature:
            added = _curvature_from_squares(coordinates, gradient, curvature, self.sigmas)
            curvature.flat[:: len(theta) + 1] += added  # the diagonal

        movable = self.free & ~(self.on_floor(theta) & (gradient > 0))
        if self.box is not None:
            movable &= self.bound_side(theta) * gradient >= 0
        lower, upper = self._step_bounds(theta, coordinates)
        return Iterate(point, coordinates, gradient, curvature, movable, lower, upper)

    def theta_after(self, iterate: Iterate, step: Array) -> Array:
        """The θ that a step in the search's coordinates leads to."""
        theta = iterate.point.theta
        if self.ratios is None:
            moved = theta + step * self.units
        else:
            coordinates = iterate.coordinates + step
            if self.log_alpha:
                coordinates[ALPHA] = np.exp(coordinates[ALPHA])
            natural = coordinates * np.where(self.ratios, coordinates[ALPHA], 1.0)
            floored = self.positive & (np.minimum(coordinates, natural) < SNAP_TO_FLOOR)
            natural = np.where(floored, FLOOR, natural)
            moved = np.where(iterate.movable, natural * self.units, theta)
        if self.box is None:
            return moved
        return np.where(self.free, moved.clip(*self.box), theta)

    def _step_bounds(self, theta: Array, coordinates: Array) -> tuple[Array, Array]:
        """The most negative and the most positive step allowed in each coordinate."""
        lowest = np.where(coordinates > NEAR_FLOOR, coordinates / MAX_FALL_FACTOR, FLOOR)
        lower = np.where(self.positive, np.minimum(lowest - coordinates, 0), -np.inf)
        if self.ratios is not None and self.log_alpha:
            lower[ALPHA] = -np.log(MAX_FALL_FACTOR)
        if self.box is None:
            return lower, np.full(len(theta), np.inf)
        # A parameter with bounds is never a ratio, so its coordinate is in natural units.
        to_lower, to_upper = ((bound - theta) / self.units for bound in self.box)
        return np.maximum(lower, np.minimum(to_lower, 0)), np.maximum(to_upper, 0)

    @cached_property
    def _floor_thresholds(self) -> Array:
        return np.where(self.positive & self.free, ON_FLOOR * self.units, -np.inf)

    @cached_property
    def _unit_matrix(self) -> Array:
        return np.diag(self.units)


def _curvature_from_squares(
    coordinates: Array, gradient: Array, curvature: Array, sigmas: np.ndarray
) -> Array:
    """What the Gauss-Newton or information matrix leaves out of the second derivative in each σ.

    An objective that depends on σ through its square, f(σ) = F(σ²), has

        f″(σ) = 4σ² F″(σ²) + f′(σ) / σ.

    The objective's own curvature matrix stands for the first term, which vanishes at σ = 0. This
    function returns the second term for each σ, and zero for the other parameters.
    """
    term = gradient / np.maximum(coordinates, FLOOR)
    # With asymmetric nodes f′ does not vanish at zero. Then f′ / σ explodes, and is no curvature.
    plausible = np.abs(term) < max(curvature.trace(), 1.0)
    # A negative term lengthens the step, which would make a large σ overshoot from below.
    damped = np.where(term < 0, term / (1 + (coordinates / LINEAR_SIGMA) ** 2), term)
    return np.where(sigmas & plausible, damped, 0)
