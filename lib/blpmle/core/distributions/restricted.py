"""The coordinates by restricted maximum likelihood, which counts the degrees of freedom of effects.

With Ω the covariance of all the shocks and D the effects' dummies, the restricted likelihood adds

    r(φ) = log |D'Ω⁻¹D| / 2

to −log f (Patterson and Thompson, 1971). That makes Σ's divisor N − G, and removes the bias that
product effects cause in persistence. The gradient of r is tr(C ∂Ω⁻¹/∂φ) / 2, where

    C = D (D'Ω⁻¹D)⁻ D'

is the covariance of the fitted effects. C is too large to form, so it is approximated by V V'. Each
column of V is the generalised least-squares fit of the effects to shocks that are made from a
pattern of random signs (Hutchinson, 1989). Rows that share a small group are in different patterns.
So with one factor whose groups have at most `MAX_PATTERNS` rows, V V' is exactly C.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.distributions.concentration import (
    APPROXIMATE_TOLERANCE,
    Concentration,
    NewtonSystem,
    Penalty,
    Solution,
)
from blpmle.core.distributions.joint_effects import JointEffects
from blpmle.core.distributions.precision import Precision
from blpmle.core.layout import Array, Sample

# The most patterns of signs for each equation.
MAX_PATTERNS = 16
# The seed of the signs. It is fixed, so that a fit can be repeated.
SIGN_SEED = 0

# A quadratic model of r is trusted within this distance of its centre, in each coordinate.
TRUST_RADIUS = 0.7
# The step in a coordinate by which the gradient of r is differenced into its Hessian.
DIFFERENCE_STEP = 1e-5
# The solve ends when a round moves no coordinate by as much as this.
MOVE_TOLERANCE = 1e-7
# The round before it must also have moved less than this, or the last round was solved too loosely.
SETTLED_MOVE = 1e-3
# A round's tolerance shrinks with the square of the last move, once that move is under this.
LARGE_MOVE = 0.1
# The Hessian of r is measured again if a round fails to divide the move by this.
CONTRACTION = 3
# It is not measured again after a move under this, over which the quadratic still holds.
SMALL_MOVE = 1e-4
# A move under this is mostly rounding error, and is not used for a secant update.
SHORTEST_SECANT = 1e-6
# The solve fails after this many rounds.
MAX_ROUNDS = 60


class _Fitted(NamedTuple):
    """The approximation of C at one value of the coordinates.

    Attributes:
        coordinates: that value.
        root: V, with shape (N, 2, patterns).
        blocks: for each row, the block of V V' for its lagged shocks, with shape (N, W, W).
    """

    coordinates: Array
    root: Array
    blocks: Array


class Restriction:
    """The problem of minimising −log f + r.

    Args:
        sample: the data.
        effects: its absorbed effects.
        concentration: the problem without r.
    """

    def __init__(self, sample: Sample, effects: JointEffects, concentration: Concentration) -> None:
        self._sample = sample
        self._effects = effects
        self._process = copy(concentration.process)
        self._process.integrates_exact_shocks = False
        self._concentration = replace(concentration, process=self._process)
        self._degrees_of_freedom = sum(each.count for each in sample.effects)
        # In this case Ω is the Kronecker product of Σ and I, and C is that of Σ and the matrix of
        # least squares on one equation's effects. So the signs are fitted only once.
        self._is_separable = effects.separable is not None
        self._last_penalty: Penalty | None = None
        self._last_fitted: _Fitted | None = None

    def solve(
        self, shocks: Array, coordinates: Array, system: NewtonSystem | None, tolerance: float
    ) -> Solution:
        """Minimise in rounds. Each replaces r by a quadratic, solves, and updates the quadratic.

        Args:
            shocks, coordinates, system, tolerance: as for `Concentration.solve`.

        Returns:
            The minimum. Its density's value does not include r.

        Raises:
            LinAlgError: if no minimum is found.
        """
        penalty = self._last_penalty
        if penalty is None or np.abs(coordinates - penalty.centre).max() > TRUST_RADIUS:
            penalty = self.quadratic_at(coordinates)
        radius = TRUST_RADIUS
        last_step = np.zeros_like(coordinates)
        last_move = np.inf
        for _ in range(MAX_ROUNDS):
            problem = self._concentration.within(penalty.centre - radius, penalty.centre + radius)
            # A round is solved no more finely than its quadratic is accurate.
            loose_tolerance = min(last_move, LARGE_MOVE) ** 2 * APPROXIMATE_TOLERANCE
            solution = problem.solve(
                shocks, coordinates, system, penalty, max(tolerance, loose_tolerance)
            )
            shocks = solution.density.shocks
            coordinates = solution.density.coordinates
            system = solution.system

            step = coordinates - penalty.centre
            move = np.abs(step).max()
            if move < MOVE_TOLERANCE and last_move < SETTLED_MOVE:
                self._last_penalty = penalty
                return solution

            undoes_last_step = step @ last_step < -(step @ step) / 2
            if move > radius / 2 and undoes_last_step:
                radius /= 2  # the rounds are swinging between two quadratics that each overshoot
            if move > max(last_move / CONTRACTION, SMALL_MOVE):
                penalty = self.quadratic_at(coordinates)
            else:
                penalty = self._secant_update(penalty, coordinates)
            last_step = step
            last_move = move
        raise LinAlgError("the restricted likelihood has no maximum")

    def quadratic_at(self, coordinates: Array) -> Penalty:
        """The second-order expansion of r around the given coordinates."""
        slope = self._gradient(coordinates)
        size = len(coordinates)
        hessian = np.zeros((size, size))
        for k in np.delete(np.arange(size), self._process.generator_place):  # Ω does not read these
            moved = coordinates + DIFFERENCE_STEP * np.eye(size)[k]
            hessian[k] = (self._gradient(moved) - slope) / DIFFERENCE_STEP
        return Penalty(coordinates, slope, (hessian + hessian.T) / 2)

    def covariance_blocks(self, coordinates: Array) -> Array:
        """For each row, the block of C for its lagged shocks, with shape (N, W, W).

        Adding these to `Density.moments` adds the gradient of r to the scores.
        """
        if self._is_separable:
            sigma = self._process.conditional(coordinates).scale[0]
            return np.multiply.outer(self._leverages, sigma)
        return self._fitted(coordinates).blocks

    def projector(self, coordinates: Array) -> tuple[Array, Array]:
        """Factor the matrix C Ω⁻¹, which fits the effects to shocks.

        Returns:
            Two arrays, `left` and `right`, each with shape (N, 2, patterns). The matrix is `right`
            times the transpose of `left`.
        """
        if self._is_separable:  # Σ cancels
            return self._separable_root, self._separable_root
        root = self._fitted(coordinates).root
        precisions = Precision(self._process, coordinates).matrices
        return self._process.with_lags_adjoint(precisions @ self._process.with_lags(root)), root

    def _gradient(self, coordinates: Array) -> Array:
        """The gradient of r."""
        precision = Precision(self._process, coordinates)
        if self._is_separable:  # r is −(G / 4) log |Σ|, plus a constant
            by_row = precision.log_determinant_gradient() / len(self._sample.market)
            return -self._degrees_of_freedom / 4 * by_row
        return precision.trace_gradient(self._fitted(coordinates, precision).blocks) / 2

    def _secant_update(self, penalty: Penalty, coordinates: Array) -> Penalty:
        """Move the quadratic's centre, and update its Hessian by Powell's symmetric formula."""
        slope = self._gradient(coordinates)
        step = coordinates - penalty.centre
        if np.abs(step).max() <= SHORTEST_SECANT:
            return Penalty(coordinates, slope, penalty.hessian)
        error = slope - penalty.gradient(coordinates)
        direction = step / (step @ step)
        half = np.outer(error - direction * (error @ step) / 2, direction)
        return Penalty(coordinates, slope, penalty.hessian + half + half.T)

    def _fitted(self, coordinates: Array, precision: Precision | None = None) -> _Fitted:
        """Fit the effects to the patterns of signs. The last result is remembered."""
        last = self._last_fitted
        if last is not None and np.array_equal(last.coordinates, coordinates):
            return last
        process = self._process
        if precision is None:
            precision = Precision(process, coordinates)

        # R' times the signs has the covariance Ω⁻¹, as Ω⁻¹ times the shocks does.
        weighted = process.with_lags_adjoint(precision.roots().transpose(0, 2, 1) @ self._signs)
        equations = self._effects.equations(precision.matrices)
        root = self._effects.expand(equations.solve(self._effects.sums(weighted)))
        lagged = process.with_lags(root)
        blocks = lagged @ lagged.transpose(0, 2, 1)

        # The trace of C Ω⁻¹ is known to be the degrees of freedom, so V is rescaled to match.
        scale = self._degrees_of_freedom / np.sum(blocks * precision.matrices)
        root *= np.sqrt(scale)
        self._last_fitted = _Fitted(coordinates, root, scale * blocks)
        return self._last_fitted

    @cached_property
    def _signs(self) -> Array:
        return _for_both_equations(_sign_patterns(self._sample, self._process.has_persistence))

    @cached_property
    def _separable_root(self) -> Array:
        """V at Σ = I, in the separable case."""
        assert self._effects.separable is not None
        signs = _sign_patterns(self._sample, persistent=False)
        fitted = signs - self._effects.separable.absorb(signs)
        fitted *= np.sqrt(self._degrees_of_freedom / 2 / np.vdot(fitted, fitted))
        return _for_both_equations(fitted)

    @cached_property
    def _leverages(self) -> Array:
        """The diagonal of least squares on one equation's effects, in the separable case."""
        of_demand = self._separable_root[:, 0]
        return np.einsum("np,np->n", of_demand, of_demand)


def _sign_patterns(sample: Sample, persistent: bool) -> Array:
    """Give each row a random sign in one pattern, and zero in the others.

    The rows are sorted by their smallest group and then by their data, so their order in the table
    does not matter. They are then dealt to the patterns in turn.

    Args:
        sample: the data, with their effects.
        persistent: whether shocks are serially correlated. If not, fewer patterns may be exact.

    Returns:
        The patterns, with shape (N, patterns).
    """
    factors = [codes for effects in sample.effects for codes in effects.factors]
    finest = max(factors, key=np.max)
    pattern_count = MAX_PATTERNS
    if not persistent and all(np.array_equal(codes, finest) for codes in factors):
        # A pattern for each row of the largest group already makes the result exact.
        pattern_count = min(pattern_count, int(np.bincount(finest).max()))

    order = np.lexsort([sample.prices, sample.shares, sample.market, finest])
    signs = np.random.default_rng(SIGN_SEED).choice([-1.0, 1.0], len(order))
    patterns = np.zeros((len(order), pattern_count))
    patterns[order, np.arange(len(order)) % pattern_count] = signs
    return patterns


def _for_both_equations(columns: Array) -> Array:
    """Use columns (N, C) once for ξ and once for u, which gives the shape (N, 2, 2C)."""
    row_count, size = columns.shape
    both = np.zeros((row_count, 2, 2 * size))
    both[:, 0, :size] = columns
    both[:, 1, size:] = columns
    return both
