"""Where other draws would take a σ that is at or near zero, which Newton's step cannot tell.

Write s = σ² for those σ, and s₀ for its estimate. As the other θ follow, the criterion near zero is

    b'σ + a'(s − s₀) + (s − s₀)' C (s − s₀) / 2.

Mirrored draws put noise in a. They leave b nonzero only through a taste's chance correlation with a
larger one. The gradients at the estimate and a little above it give a and b, and the curvature
gives C. This approximation is then minimised over σ ≥ 0, for each set of draws.
"""

from collections.abc import Sequence

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.newton import concentrated_with_slopes

# The values at which each σ is tried, in natural units.
CANDIDATES = np.r_[0, np.geomspace(1e-3, 2, 400)]

# The number of rounds of coordinate descent, each of which sets every small σ in turn.
SWEEPS = 4


def small_sigma_shifts(
    estimate: Estimate,
    raised: Point,
    at_estimate: Sequence[Point],
    at_raised: Sequence[Point],
    inflation: float,
) -> Array:
    """How far other samples of draws would move the small σ, and what follows from that.

    Args:
        estimate: a fit that converged.
        raised: the point, on the fit's own draws, at which the small σ are raised a little. A σ
            counts as small if it differs there from the estimate.
        at_estimate: the criterion on each other sample, at the estimate.
        at_raised: the same, with the small σ raised.
        inflation: the factor by which those samples vary less than fresh ones would. They are
            mixtures, market by market, of a few sets of draws.

    Returns:
        The shift in every parameter, with shape (samples, parameters). The caller adds it to the
        Newton step, which holds the small σ fixed.
    """
    best = estimate.best.point
    is_small = raised.theta != best.theta
    is_other = ~estimate.held & ~is_small
    sigma = best.theta[is_small]
    raised_sigma = raised.theta[is_small]

    # The curvature in s, as the other θ follow. They move by `response` for a unit fall in s.
    ds = 2 * raised_sigma
    cross = raised.curvature[np.ix_(is_other, is_small)] / ds
    response = ridged_inverse(raised.curvature[np.ix_(is_other, is_other)]) @ cross
    curvature = raised.curvature[np.ix_(is_small, is_small)] / np.outer(ds, ds)
    curvature -= cross.T @ response

    def slopes(own: Point, others: Sequence[Point]) -> Array:
        """The gradient in the small σ as the other θ follow, on the fit's own draws first."""
        gradients = np.array([point.gradient for point in others])
        gradients = gradients.mean(0) + inflation * (gradients - gradients.mean(0))
        # The gradient of a bias-corrected fit is not zero at its estimate, so it is subtracted.
        at_optimum = np.where(estimate.held, 0.0, best.gradient)
        gradients = np.vstack([own.gradient, gradients]) - at_optimum
        through_others = 2 * own.theta[is_small] * (gradients[:, is_other] @ response)
        return gradients[:, is_small] - through_others

    # The gradient in σ is b + 2σ(a + C(s − s₀)). Its values at the two points give a and b.
    low = slopes(best, at_estimate)
    high = slopes(raised, at_raised)
    from_curvature = ds * (curvature @ (raised_sigma**2 - sigma**2))
    a = (high - low - from_curvature) / (2 * (raised_sigma - sigma))
    b = low - 2 * sigma * a
    # The fit's own draws left a σ on the boundary, so any negative a of theirs is an error.
    own_error = np.where(estimate.held[is_small], a[0].clip(max=0), 0.0)

    units = natural_units(estimate.objective.batch.samples[0])[is_small]
    rises = _best_rises(sigma, units, b[1:], a[1:] - own_error, curvature)

    shifts = np.zeros((len(rises), len(is_small)))
    shifts[:, is_other] = -rises @ response.T
    # The concentrated parameters are linear in s, so they take the step in σ that has that slope.
    shifts[:, is_small] = rises / ds
    moves = is_other | is_small
    _, concentrated_slopes = concentrated_with_slopes(estimate, raised, moves)
    concentrated_shifts = shifts[:, moves] @ concentrated_slopes
    shifts[:, is_small] = np.sqrt((sigma**2 + rises).clip(0)) - sigma
    return np.hstack([shifts, concentrated_shifts])


def _best_rises(sigma: Array, units: Array, b: Array, a: Array, curvature: Array) -> Array:
    """The s − s₀ that minimises the approximation. It and a and b have shape (samples, small σ)."""
    rises = np.zeros(b.shape)
    for _ in range(SWEEPS):
        for k, candidates in enumerate(np.outer(units, CANDIDATES)):
            candidate_rises = candidates**2 - sigma[k] ** 2
            rises[:, k] = 0
            slope = a[:, k] + rises @ curvature[k]
            values = np.outer(b[:, k], candidates) + np.outer(slope, candidate_rises)
            values += curvature[k, k] * candidate_rises**2 / 2
            rises[:, k] = candidate_rises[np.argmin(values, 1)]
    return rises
