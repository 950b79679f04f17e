"""The β, γ, effects and coordinates φ that make given outcomes most likely.

At given θ the outcomes δ and g(c) are known, and the shocks are the outcomes less the regressors'
and the effects' contributions. So a change in β, γ or the effects is a move of the shocks along
known columns, and Newton's method works on the shocks directly. The effects can be many, and are
eliminated from each Newton step by a Schur complement. The package's docstring defines the symbols.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.distributions.density import Density
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.process import SIGMA_SIZE, Process
from blpmle.core.layout import Array
from blpmle.core.linalg import eigh

# The tolerances are on the squared Newton decrement g'H⁻¹g, divided by the number of rows. The
# decrement is twice the gain that a Newton step predicts.

# The tolerance of an exact solve. It is this small because the search differences the gradient.
EXACT_TOLERANCE = 1e-21
# The tolerance while the search for θ is still far from its end.
APPROXIMATE_TOLERANCE = 1e-8
# A decrement under this that has stopped shrinking is rounding error.
ROUNDING_DECREMENT = 1e-15
# With a reused Hessian, a stall shows rounding error only after a decrement under this.
REUSED_ROUNDING_DECREMENT = 1e-18
# A decrement has stopped shrinking if a step divides it by less than this.
STALL_FACTOR = 4
# A Hessian is reused for as long as each step divides the decrement by at least this.
REUSE_FACTOR = 300
# A Hessian is never reused at a decrement above this.
LARGEST_REUSE_DECREMENT = 3e-4
# The solve fails after this many iterations.
MAX_ITERATIONS = 200

# After this many iterations the solve is probably near a saddle, and it tries longer steps.
SLOW_ITERATIONS = 60
# It then tries this many lengths, each twice the one before.
LONGER_STEPS = 10
# The first trial of a line search changes no coordinate by more than this.
LONGEST_COORDINATE_STEP = 1.0
# A line search divides a rejected step by this.
BACKTRACKING_FACTOR = 2.5
# A line search fails after this many trials.
MAX_BACKTRACKS = 30
# A step may raise the objective by this share of N + |−log f|, which allows for rounding error.
ROUNDING_ALLOWANCE = 1e-13

# The least eigenvalue that a Hessian is given, once it is scaled to a unit diagonal.
SMALLEST_EIGENVALUE = 1e-11
# This is added to a diagonal before anything is divided by its root.
SMALLEST_DIAGONAL = 1e-300

# Up to this many columns, one product with a Kronecker matrix is faster than one for each row.
MAX_KRONECKER_COLUMNS = 32


class Penalty(NamedTuple):
    """A quadratic in the coordinates, which is added to −log f. It is zero at its centre.

    Attributes:
        centre: the coordinates around which it is expanded, with shape (L,).
        slope: its gradient there, with shape (L,).
        hessian: its Hessian, with shape (L, L).
    """

    centre: Array
    slope: Array
    hessian: Array

    def value(self, coordinates: Array) -> float:
        """The quadratic at the given coordinates."""
        return float((self.slope + self.gradient(coordinates)) @ (coordinates - self.centre) / 2)

    def gradient(self, coordinates: Array) -> Array:
        """Its gradient at the given coordinates."""
        return self.slope + self.hessian @ (coordinates - self.centre)


class Reduced(NamedTuple):
    """A Hessian from which the effects are eliminated.

    Let H be the Hessian in the shocks, D the effects' dummies, and B the cross derivatives in the
    effects and the other variables.

    Attributes:
        hessian: the Hessian in the other variables when the effects stay at their best values.
            That is the full Hessian's block less B' (D'HD)⁻ B.
        response: (D'HD)⁻ B, with a row for each of the G effects. When the other variables move
            by x, the shocks' best move along the dummies is −response @ x.
    """

    hessian: Array
    response: Array


class NewtonSystem:
    """The Hessian of −log f at one point, with its block for the effects factorised.

    Args:
        density: the point.
        effects: the fixed effects, if there are any.
        columns: C directions in which the shocks can move, with shape (N, 2, C).

    Attributes:
        equations: D'HD, factorised. It exists only if there are effects.
    """

    def __init__(self, density: Density, effects: JointEffects | None, columns: Array) -> None:
        self.density = density
        self.effects = effects
        self.columns = columns
        self._lagged_hessian = density.lagged_hessian()
        if effects is None:
            return
        try:
            self.equations = effects.equations(self._lagged_hessian)
            _ = self.reduced  # a solver may find only in solving that its matrix is indefinite
        except LinAlgError:  # Student's density is not log-concave
            self._lagged_hessian = density.lagged_hessian(convex=True)
            self.equations = effects.equations(self._lagged_hessian)

    @cached_property
    def reduced(self) -> Reduced:
        """The Hessian in the C columns and then the L coordinates."""
        return self.reduce(self.columns, with_coordinates=True)

    def reduce(self, columns: Array, with_coordinates: bool) -> Reduced:
        """Find the Hessian along any columns, with the effects eliminated.

        Args:
            columns: C directions in which the shocks can move, with shape (N, 2, C).
            with_coordinates: whether the L coordinates follow the columns as further variables.

        Returns:
            The Hessian in those variables, and the effects' response to them.
        """
        process = self.density.process
        size = columns.shape[2]
        # The derivative of the gradient in the shocks along each variable.
        gradient_slopes = _times_by_row(self._lagged_hessian, process.with_lags(columns))
        if with_coordinates:
            mixed, coordinate_hessian = self.density.coordinate_hessians()
            gradient_slopes = np.concatenate([gradient_slopes, mixed], 2)
        gradient_slopes = process.with_lags_adjoint(gradient_slopes)

        total = gradient_slopes.shape[2]
        hessian = np.zeros((total, total))
        flat_columns = columns.reshape(2 * len(columns), size)
        hessian[:size] = flat_columns.T @ gradient_slopes.reshape(len(flat_columns), total)
        if with_coordinates:
            hessian[size:, :size] = hessian[:size, size:].T
            hessian[size:, size:] = coordinate_hessian
        if self.effects is None:
            return Reduced(hessian, np.zeros((0, total)))

        cross = self.effects.sums(gradient_slopes)
        response = self.equations.solve(cross)
        return Reduced(hessian - cross.T @ response, response)


def _times_by_row(matrices: Array, columns: Array) -> Array:
    """Multiply each row's columns, (N, W, C), by its matrix, (N, W, W), or by one, (1, W, W)."""
    row_count, width, size = columns.shape
    if len(matrices) > 1 or size > MAX_KRONECKER_COLUMNS:
        return matrices @ columns
    # This is the Kronecker product of the matrix's transpose and the identity.
    for_all_columns = matrices[0].T[:, None, :, None] * np.eye(size)[:, None]
    flat = columns.reshape(row_count, -1) @ for_all_columns.reshape(width * size, width * size)
    return flat.reshape(columns.shape)


class Solution(NamedTuple):
    """The end of a solve.

    Attributes:
        density: the density at the most likely shocks and coordinates.
        system: the last Hessian that was used. It is from this point or one near it.
    """

    density: Density
    system: NewtonSystem


class _Step(NamedTuple):
    """A Newton step."""

    shocks: Array  # (N, 2)
    coordinates: Array  # (L,)
    decrement: float  # g'H⁻¹g / N


@dataclass(frozen=True)
class Concentration:
    """The problem of minimising −log f over β, γ, the effects and the coordinates.

    Attributes:
        process: the family of distributions.
        regressors: the directions in which β and γ move the shocks, with shape (N, 2, P).
        effects: the fixed effects, if there are any.
        lower, upper: the bounds on the coordinates, with shape (L,). Equal bounds fix one.
    """

    process: Process
    regressors: Array
    effects: JointEffects | None
    lower: Array
    upper: Array

    def within(self, lower: Array, upper: Array) -> "Concentration":
        """The same problem, with the coordinates also kept within these bounds."""
        return replace(
            self, lower=lower.clip(self.lower, self.upper), upper=upper.clip(self.lower, self.upper)
        )

    def held(self, coordinates: Array) -> np.ndarray:
        """Which of the coordinates are fixed or at a bound, with shape (L,)."""
        return (coordinates <= self.lower) | (coordinates >= self.upper)

    def solve(
        self,
        shocks: Array,
        coordinates: Array,
        system: NewtonSystem | None = None,
        penalty: Penalty | None = None,
        tolerance: float = EXACT_TOLERANCE,
    ) -> Solution:
        """Minimise by Newton's method, reusing each Hessian for as long as it converges quickly.

        Args:
            shocks: the shocks at any β, γ and effects, with shape (N, 2).
            coordinates: the coordinates to start from, with shape (L,).
            system: a Hessian from a nearby point, to try first.
            penalty: a term to add to −log f.
            tolerance: the squared Newton decrement for each row at which to stop.

        Returns:
            The minimum.

        Raises:
            LinAlgError: if no minimum is found.
        """
        density = Density(self.process, shocks, coordinates.clip(self.lower, self.upper))
        last_decrement = np.inf
        for iteration in range(MAX_ITERATIONS):
            if not np.isfinite(density.value):
                break
            if system is None:
                system = NewtonSystem(density, self.effects, self.regressors)
            is_reused = system.density is not density
            step = self._newton_step(system, density, penalty)
            if step.decrement < tolerance or _is_rounding(
                step.decrement, last_decrement, is_reused
            ):
                return Solution(density, system)

            reuse_limit = min(last_decrement / REUSE_FACTOR, LARGEST_REUSE_DECREMENT)
            if is_reused and step.decrement > reuse_limit:
                system = None
                if step.decrement >= ROUNDING_DECREMENT:
                    last_decrement = np.inf
                continue
            density = self._line_search(density, step, penalty, iteration > SLOW_ITERATIONS)
            last_decrement = step.decrement
        raise LinAlgError("the distribution of the shocks has no best parameters")

    def _newton_step(
        self, system: NewtonSystem, density: Density, penalty: Penalty | None
    ) -> _Step:
        """The step from the density's gradient and the system's Hessian."""
        hessian, response = system.reduced
        size = self.regressors.shape[2]
        regressors = self.regressors.reshape(density.shocks.size, size)
        linear_gradient = density.shock_gradient.ravel() @ regressors
        gradient = np.concatenate([linear_gradient, density.coordinate_gradient])
        if penalty is not None:
            gradient[size:] += penalty.gradient(density.coordinates)
            hessian = hessian.copy()
            hessian[size:, size:] += penalty.hessian
        if self.effects is not None:
            effect_gradient = self.effects.sums(density.shock_gradient)
            gradient -= effect_gradient[:, 0] @ response

        step = self._bounded_step(hessian, gradient, density.coordinates)
        shock_step = (regressors @ step[:size]).reshape(-1, 2)
        decrement = -gradient @ step
        if self.effects is not None:
            # The effects undo their own gradient, and also respond to the other variables.
            own_step = system.equations.solve(effect_gradient)
            shock_step -= self.effects.expand(own_step + response @ step[:, None])[..., 0]
            decrement += effect_gradient[:, 0] @ own_step[:, 0]
        return _Step(shock_step, step[size:], float(decrement) / len(shock_step))

    def _bounded_step(self, hessian: Array, gradient: Array, coordinates: Array) -> Array:
        """Newton's step in β, γ and the coordinates, by an active-set method.

        A coordinate at a bound is held if the descent direction would take it past that bound,
        and then also if the step itself would.
        """
        size = self.regressors.shape[2]
        above_lower = coordinates > self.lower
        below_upper = coordinates < self.upper
        moving = np.ones(len(gradient), bool)
        direction = -gradient[size:]
        while True:
            moving[size:] &= np.where(direction < 0, above_lower, below_upper)
            step = np.zeros(len(gradient))
            step[moving] = -solve_as_definite(hessian[moving][:, moving], gradient[moving])
            direction = step[size:]
            leaves_bounds = (~above_lower & (direction < 0)) | (~below_upper & (direction > 0))
            if not leaves_bounds.any():
                return step

    def _line_search(
        self, start: Density, step: _Step, penalty: Penalty | None, try_longer: bool
    ) -> Density:
        """Backtrack along the step until the objective does not rise.

        With `try_longer`, longer steps come first, as it takes many short ones to leave a saddle.
        """

        def objective(density: Density) -> float:
            if penalty is None:
                return density.value
            return density.value + penalty.value(density.coordinates)

        def moved(length: float) -> Density:
            shocks = start.shocks + length * step.shocks
            coordinates = start.coordinates + length * step.coordinates
            return Density(self.process, shocks, coordinates.clip(self.lower, self.upper))

        length = 1 / max(np.abs(step.coordinates).max() / LONGEST_COORDINATE_STEP, 1.0)
        if try_longer:
            best = min((moved(length * 2**k) for k in range(LONGER_STEPS)), key=objective)
            if objective(best) < objective(start):
                return best

        limit = objective(start) + ROUNDING_ALLOWANCE * (len(start.shocks) + abs(start.value))
        for _ in range(MAX_BACKTRACKS):
            trial = moved(length)
            if objective(trial) <= limit:
                return trial
            length /= BACKTRACKING_FACTOR
        raise LinAlgError("no step lowers the shocks' negative log density")


def _is_rounding(decrement: float, last_decrement: float, is_reused: bool) -> bool:
    """Whether the decrement has stopped shrinking because of rounding error."""
    has_stalled = last_decrement / STALL_FACTOR < decrement < ROUNDING_DECREMENT
    if is_reused:  # a stale Hessian could be the cause instead
        return has_stalled and last_decrement < REUSED_ROUNDING_DECREMENT
    return has_stalled


def at_best_sigma(process: Process, shocks: Array, coordinates: Array) -> Density:
    """Maximise the density over Σ alone. A fit reports all the parameters but Σ.

    Args:
        process: the family of distributions.
        shocks: e, with shape (N, 2).
        coordinates: φ, with shape (L,). Those of Σ are only a start.

    Returns:
        The density at the most likely Σ.
    """
    freedom = np.zeros(process.size)
    freedom[-SIGMA_SIZE:] = np.inf
    no_regressors = np.zeros((*shocks.shape, 0))
    problem = Concentration(
        process, no_regressors, None, coordinates - freedom, coordinates + freedom
    )
    return problem.solve(shocks, coordinates, tolerance=ROUNDING_DECREMENT / 10).density


def solve_as_definite(hessian: Array, right: Array) -> Array:
    """Solve H x = right, with H's eigenvalues replaced by their absolute values.

    A Newton step found in this way goes downhill even where H is indefinite. H is first scaled to
    a unit diagonal, so that the result does not depend on the variables' units.

    Args:
        hessian: the symmetric matrix H, with shape (K, K).
        right: a vector or a matrix with K rows.

    Returns:
        x, with the shape of `right`.
    """
    if not len(hessian):
        return right
    scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + SMALLEST_DIAGONAL)
    values, vectors = eigh(hessian * scale * scale[:, None])
    vectors = vectors * scale[:, None]
    return vectors / np.maximum(np.abs(values), SMALLEST_EIGENVALUE) @ (vectors.T @ right)
