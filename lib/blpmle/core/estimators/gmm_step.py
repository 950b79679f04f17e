"""One Newton step of GMM from a likelihood's estimate, for Hausman's test between the two.

Let e be the shocks, D their derivatives in the parameters, and Z = Σ⁻¹ E[D] Chamberlain's (1987)
optimal instruments. The moments Z'e = 0 identify the parameters exactly, and their step is

    Δ = −(Z'D)⁻¹ Z'e.

Any standardised auxiliary moments are more rows of e, and their slopes more rows of both Z and D.
"""

from typing import NamedTuple

import numpy as np

from blpmle.core.estimators.covariance import residual_derivatives
from blpmle.core.estimators.instruments import expected_derivatives
from blpmle.core.estimators.terms.auxiliary import LinearisedAuxiliary, linearise_auxiliary
from blpmle.core.layout import Array, Effects, Sample
from blpmle.core.search.objective import Objective, Point

# The moments do not identify the parameters if the condition number of Z'D, with every column of
# Z and D scaled to unit length, is above this.
MAX_CONDITION_NUMBER = 1e10

# A combination of unit-length instruments is redundant if its squared length is under this.
REDUNDANT_SQUARED_LENGTH = 1e-10

# A divisor is raised to this, so that a column of zeros stays zero.
SMALLEST_DIVISOR = 1e-300


class Step(NamedTuple):
    """GMM's step in θ.

    Attributes:
        shift: Δ, with shape (K,). It is NaN for a θ that these moments cannot measure.
        influence_functions: each row's contribution to Δ, and then the loadings on the errors of
            any auxiliary moments. The shape is (N + M, K), and the same θ are NaN.
        strength: the first-stage F statistic of the first free θ.
    """

    shift: Array
    influence_functions: Array
    strength: float


class _Equations(NamedTuple):
    """The moments of E equations, which are demand alone or demand and supply."""

    instruments: Array  # Z, with shape (E, N, P)
    expected_slopes: Array  # E[D], likewise
    slopes: Array  # D, likewise
    shocks: Array  # e, with shape (E, N)
    effects: tuple[Effects, Effects]
    auxiliary: LinearisedAuxiliary


def gmm_steps(
    objective: Objective, point: Point, held: np.ndarray, offsets: Array, excluded: Array
) -> list[Step]:
    """Take GMM's step on both sides, and on demand alone.

    Args:
        objective: the criterion, on a batch of one sample.
        point: where the steps begin.
        held: marks the θ that are treated as known, with shape (K,).
        offsets: how far from zero to measure the slopes of any θ that ended there. Such a θ is
            freed if the step would raise it.
        excluded: the data's own demand instruments, with shape (N, ·). They improve E[D] in the
            step on demand alone.

    Returns:
        The step on both sides, and then the step on demand alone.
    """
    sample = objective.batch.samples[0]
    theta_size = len(held)
    shocks = point.residuals.numpy()
    slopes, auxiliary = _slopes_off_zero(objective, point, offsets)

    expected = slopes.copy()
    expected[..., :theta_size] = sample.absorbed(*expected_derivatives(objective.batch, point))
    sigma = shocks @ shocks.T / shocks.shape[1]
    instruments = np.array(sample.absorbed(*np.tensordot(np.linalg.inv(sigma), expected, 1)))
    both_sides = _Equations(instruments, expected, slopes, shocks, sample.effects, auxiliary)

    expected_demand = expected[:1].copy()
    if excluded.size:
        unexpected = sample.unexplained(0, (slopes - expected)[0, :, :theta_size])
        expected_demand[0, :, :theta_size] += _jackknife_fit(sample, excluded, unexpected)
    demand_alone = both_sides._replace(
        instruments=expected_demand / sigma[0, 0],
        expected_slopes=expected_demand,
        slopes=slopes[:1],
        shocks=shocks[:1],
    )
    return [_bounded_step(equations, held, offsets > 0) for equations in (both_sides, demand_alone)]


def _slopes_off_zero(
    objective: Objective, point: Point, offsets: Array
) -> tuple[Array, LinearisedAuxiliary]:
    """Give D and the auxiliary moments, with the slope in each θ at zero taken at its offset."""
    slopes = residual_derivatives(objective.projection, 0, point).numpy()
    auxiliary = linearise_auxiliary(objective, point, slopes.shape[2])
    at_zero = np.flatnonzero(offsets > 0)
    if len(at_zero):
        theta = point.theta + offsets
        (moved,) = objective.but(jacobian=False)([0], theta[None], [point], invert=False)
        slopes[..., at_zero] = moved.implied.derivatives.numpy()[..., at_zero]
        moved_auxiliary = linearise_auxiliary(objective, moved, len(theta))
        auxiliary.slopes[:, at_zero] = moved_auxiliary.slopes[:, at_zero]
    return slopes, auxiliary


def _jackknife_fit(sample: Sample, instruments: Array, columns: Array) -> Array:
    """Fit columns on instruments. Each row's fit leaves that row out, so many bring no bias."""
    partialled = sample.unexplained(0, instruments)
    partialled /= np.linalg.norm(instruments, axis=0).clip(SMALLEST_DIVISOR)
    basis, lengths, _ = np.linalg.svd(partialled, full_matrices=False)
    basis = basis[:, lengths**2 > REDUNDANT_SQUARED_LENGTH]
    leverages = np.sum(basis**2, 1)
    fitted = basis @ (basis.T @ columns) - leverages[:, None] * columns
    return sample.effects[0].absorb(fitted)


def _bounded_step(equations: _Equations, held: np.ndarray, at_zero: np.ndarray) -> Step:
    """Free every θ at zero, and then hold again each one that the step would not raise."""
    free = ~held | at_zero
    while True:
        step = _newton_step(equations, free)
        stays_at_zero = free & at_zero & ~(step.shift > 0)
        if not stays_at_zero.any():
            return step
        free &= ~stays_at_zero


def _newton_step(equations: _Equations, free: np.ndarray) -> Step:
    """Take the step in the linear coefficients and in the θ that are marked `free`."""
    shocks = equations.shocks
    auxiliary = equations.auxiliary
    theta_size = len(free)
    shift = np.full(theta_size, np.nan)
    influence_functions = np.full((shocks.shape[1] + len(auxiliary.errors), theta_size), np.nan)

    has_instrument = np.asarray(equations.instruments.any((0, 1)))
    has_instrument[:theta_size] &= free
    used = np.flatnonzero(has_instrument)
    used_theta = used[used < theta_size]
    count = len(used_theta)
    if count == 0:
        return Step(shift, influence_functions, 0.0)

    def stacked(by_equation: Array) -> Array:
        rows = by_equation[..., used].reshape(shocks.size, -1)
        return np.vstack([rows, auxiliary.slopes[:, used]])

    instruments = stacked(equations.instruments)
    instruments /= np.linalg.norm(instruments, axis=0)
    slopes = stacked(equations.slopes)
    units = np.linalg.norm(slopes, axis=0)
    jacobian = instruments.T @ slopes / units
    if not np.isfinite(jacobian).all() or np.linalg.cond(jacobian) > MAX_CONDITION_NUMBER:
        return Step(shift, influence_functions, 0.0)

    # These are the columns for θ of Z (D'Z)⁻¹, so that Δ is minus their product with e.
    weights = instruments @ (np.linalg.inv(jacobian)[:count].T / units[:count])
    shift[used_theta] = -np.concatenate([shocks.ravel(), auxiliary.errors]) @ weights
    row_weights = weights[: shocks.size].reshape(*shocks.shape, count)
    by_row = np.einsum("enk,en->nk", row_weights, shocks)
    influence_functions[:, used_theta] = -np.vstack([by_row, weights[shocks.size :]])
    return Step(shift, influence_functions, _first_stage_f(equations, used, row_weights[..., 0]))


def _first_stage_f(equations: _Equations, used: np.ndarray, weights: Array) -> float:
    """Give the first-stage F statistic of the first parameter that is used.

    That parameter's weights, with shape (E, N), give its slopes a weighted sum of one. F is one
    over the variance of that sum, which comes from the part of the slopes that was not expected.
    """
    noise = np.zeros(weights.shape[1])
    for side, own_weights in enumerate(weights):
        slope = equations.effects[side].absorb(equations.slopes[side, :, used[0]])
        expected = equations.expected_slopes[side][:, used]
        expected = expected / np.linalg.norm(expected, axis=0).clip(SMALLEST_DIVISOR)
        coefficients = np.linalg.lstsq(expected.T @ expected, expected.T @ slope, rcond=None)[0]
        noise += own_weights * (slope - expected @ coefficients)
    return 1 / max(float(noise @ noise), SMALLEST_DIVISOR)
