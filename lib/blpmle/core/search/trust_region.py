"""The pieces of a trust-region method with bounds: step, acceptance, radius and termination.

At an iterate with gradient g and approximate Hessian H, the change in the objective over a step s
is modelled as

    m(s) = g's + s'Hs / 2.

The step minimises m within the bounds and a ball, |s| ≤ radius. Its *predicted gain* is −m(s), and
its *gain* is the actual fall in the objective. Their ratio sets the next radius.

The reference for the defaults is SciPy's `minimize(method="trust-exact")`, which follows Nocedal
and Wright (2006) and Moré and Sorensen (1983). Where a value differs from SciPy's, its comment says
so. Lengths are in the coordinates of `space`, where one unit moves utilities by about one.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array
from blpmle.core.linalg import eigh
from blpmle.core.search.space import Iterate, Space

# The radius of the first step, as in SciPy.
INITIAL_RADIUS = 1.0
# The radius never grows beyond this, as in SciPy.
MAX_RADIUS = 1e3
# A search whose radius has fallen below this can make no more progress.
MIN_RADIUS = 1e-9
# The most steps in one search. SciPy allows this many for each parameter.
MAX_ITERATIONS = 200

# A step is poor if it achieves less than this share of its predicted gain, as in SciPy.
POOR_GAIN_RATIO = 0.25
# A step is good if it achieves more than this share of its predicted gain. SciPy has 0.75.
GOOD_GAIN_RATIO = 0.7
# After a good step, the radius is at least this multiple of the step's length. SciPy also doubles.
EXPANSION = 2.0
# After a poor step, the radius is the step's length divided by one of these, according to whether
# the step was accepted. SciPy divides the radius by 4 in both cases.
CONTRACTION_IF_ACCEPTED = 1.5
CONTRACTION_IF_REJECTED = 3.0

# Two values of an objective are equal up to rounding if they differ by less than
# RELATIVE_ROUNDING × |value| + ABSOLUTE_ROUNDING.
RELATIVE_ROUNDING = 1e-13
ABSOLUTE_ROUNDING = 1e-11

# A step shorter than this share of the radius was not limited by the radius.
INTERIOR_SHARE = 0.9
# The step to the edge of the ball is found iteratively, and may be this multiple of the radius.
MAX_OVERSHOOT = 1.05
# The most iterations spent on finding that step.
MAX_SUBPROBLEM_ITERATIONS = 20
# Under negative curvature, a step is extended to the edge of the ball if its squared length is
# less than this share of the squared radius.
HARD_CASE_SHARE = 0.8
# Added to a divisor that may be exactly zero.
TINY = 1e-300


class Step(NamedTuple):
    """A proposed move from an iterate."""

    change: Array  # (K,) s, in the search's coordinates
    length: float  # |s|
    predicted_gain: float  # −m(s)
    interior: bool  # whether s is the model's minimum within the bounds, well inside the radius


def propose_step(iterate: Iterate, hessian: Array, radius: float) -> Step:
    """Minimise the quadratic model within the radius and the bounds.

    Args:
        iterate: The current point, with its gradient g and the bounds on a step.
        hessian: H, with shape (K, K). It need not be positive definite.
        radius: The radius of the trust region.

    Returns:
        The step, with its length and predicted gain.
    """
    change = _minimise_within_bounds(iterate, hessian, radius)
    length = float(np.sqrt(change @ change))
    predicted_gain = float(-(iterate.gradient + change @ hessian / 2) @ change)
    return Step(change, length, predicted_gain, interior=length < INTERIOR_SHARE * radius)


def measured_gain(value: float, trial_value: float) -> float:
    """The fall from one value to another. A change within rounding error counts as a small gain."""
    rounding = RELATIVE_ROUNDING * abs(value) + ABSOLUTE_ROUNDING
    return value - trial_value + rounding


def is_accepted(gain: float) -> bool:
    """Whether a search takes a step. Any gain will do; SciPy asks for 15% of the predicted one."""
    return gain > 0


def is_poor(step: Step, gain: float) -> bool:
    """Whether a step gained so little of its prediction that the model is not to be trusted."""
    return gain < POOR_GAIN_RATIO * step.predicted_gain


def next_radius(radius: float, step: Step, gain: float) -> float:
    """Contract the trust region after a poor step, and expand it after a good one.

    Args:
        radius: The radius within which the step was proposed.
        step: The step that was tried.
        gain: The fall in the objective, which is −∞ if the trial point is infeasible.

    Returns:
        The radius for the next step.
    """
    if is_poor(step, gain):
        contraction = CONTRACTION_IF_ACCEPTED if is_accepted(gain) else CONTRACTION_IF_REJECTED
        return step.length / contraction
    if gain > GOOD_GAIN_RATIO * step.predicted_gain:
        return min(max(radius, EXPANSION * step.length), MAX_RADIUS)
    return radius


class Stop(Enum):
    """Why a search stops."""

    AT_MINIMUM = auto()  # the model has next to nothing left to gain
    NO_PROGRESS = auto()  # the radius or the iterations are exhausted, or θ is diverging


@dataclass(frozen=True)
class Termination:
    """The rule for stopping. It proves nothing: `verification` decides whether an end converged.

    Attributes:
        gain_tolerance: Stop if the model's minimum promises a smaller gain than this.
        step_tolerance: Stop if the model's minimum is closer than this.
    """

    gain_tolerance: float
    step_tolerance: float = 0.0

    def check(
        self, space: Space, iterate: Iterate, step: Step, radius: float, iteration: int
    ) -> Stop | None:
        """The reason to stop at `iterate` instead of trying `step`, or None to go on.

        Args:
            space: The bounds and the coordinates.
            iterate: The search's present point.
            step: The step that the model proposes from there.
            radius: The radius of the trust region.
            iteration: The number of steps that have been tried.
        """
        if radius < MIN_RADIUS or iteration == MAX_ITERATIONS:
            return Stop.NO_PROGRESS
        if space.is_beyond_return(iterate.point.theta, step.change):
            return Stop.NO_PROGRESS
        negligible = step.predicted_gain < self.gain_tolerance or step.length < self.step_tolerance
        if step.interior and negligible:
            return Stop.AT_MINIMUM
        return None


def minimise_within_ball(gradient: Array, hessian: Array, radius: float) -> Array:
    """Solve the trust-region subproblem: minimise g's + s'Hs / 2 subject to |s| ≤ radius.

    The solution is s(λ) = −(H + λI)⁻¹ g, for the least λ ≥ 0 at which H + λI is positive
    semidefinite and s(λ) is inside the ball. If Newton's step s(0) will not do, λ is found by
    Newton's method on the secular equation 1 / |s(λ)| = 1 / radius. The work is done in the basis
    of H's eigenvectors, where H + λI is diagonal.

    Args:
        gradient: g, with shape (K,).
        hessian: H, with shape (K, K).
        radius: The radius of the ball.

    Returns:
        The step s, with shape (K,). Its length is at most MAX_OVERSHOOT × radius.
    """
    eigenvalues, eigenvectors = eigh(hessian)
    least_eigenvalue = eigenvalues[0]
    slopes = eigenvectors.T @ gradient
    if least_eigenvalue > 0:
        newton_step = -slopes / eigenvalues
        if newton_step @ newton_step <= radius**2:
            return eigenvectors @ newton_step

    # Start from the least λ at which no single component of the step exceeds the radius.
    shifted = eigenvalues - min(least_eigenvalue, 0.0)
    shifted += max(0.0, np.max(np.abs(slopes) / radius - shifted)) + TINY
    step = -slopes / shifted
    for _ in range(MAX_SUBPROBLEM_ITERATIONS):
        length = np.sqrt(step @ step)
        if length <= MAX_OVERSHOOT * radius:
            break
        shifted += (length / radius - 1) * length**2 / (step @ (step / shifted))
        step = -slopes / shifted

    # The "hard case": near a saddle, the gradient has almost no component along the direction of
    # negative curvature. The step follows that direction to the edge of the ball.
    if least_eigenvalue < 0 and step @ step < HARD_CASE_SHARE * radius**2:
        room = np.sqrt(radius**2 - step[1:] @ step[1:])
        step[0] = np.copysign(room, -slopes[0])
    return eigenvectors @ step


def _minimise_within_bounds(iterate: Iterate, hessian: Array, radius: float) -> Array:
    """An active-set method: hold each coordinate that crosses a bound there, and solve again."""
    gradient = iterate.gradient
    lower, upper = iterate.step_lower, iterate.step_upper
    movable = iterate.movable
    if movable.all():
        step = minimise_within_ball(gradient, hessian, radius)
        if ((step >= lower) & (step <= upper)).all():
            return step

    step = np.zeros_like(gradient)
    while movable.any():
        held_step = np.where(movable, 0, step)
        reduced_gradient = (gradient + hessian @ held_step)[movable]
        reduced_hessian = hessian[np.ix_(movable, movable)]
        step[movable] = minimise_within_ball(reduced_gradient, reduced_hessian, radius)
        blocked = movable & ((step < lower) | (step > upper))
        if not blocked.any():
            break
        step[blocked] = step.clip(lower, upper)[blocked]
        movable = movable & ~blocked

    goes_downhill = gradient @ step + step @ hessian @ step / 2 <= 0
    return step if goes_downhill else _cauchy_step(iterate, hessian, radius)


def _cauchy_step(iterate: Iterate, hessian: Array, radius: float) -> Array:
    """The model's minimum along the projected direction of steepest descent."""
    gradient = iterate.gradient
    downhill = np.where(iterate.movable, -gradient, 0.0) * radius / np.linalg.norm(gradient)
    step = np.clip(downhill, iterate.step_lower, iterate.step_upper)
    curvature = step @ hessian @ step
    if curvature > 0:
        return step * min(1.0, -(gradient @ step) / curvature)
    return step
