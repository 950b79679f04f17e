"""Where other draws would take a σ that is at or near zero, which Newton's step cannot tell.

As the other parameters follow, the objective there is ℓ'σ + a's + (s − s₀)' C (s − s₀) / 2, with
s = σ². Mirrored draws put noise in a, and leave an ℓ through a taste's chance correlation with a
larger one. The gradients at the estimate and a little above it give both; the curvature gives C.
"""

from collections.abc import Sequence

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.layout import Array
from blpmle.core.linalg import ridged_inverse
from blpmle.core.search.objective import Point
from blpmle.core.search.starts import natural_units
from blpmle.draws.newton import following

PLACES = np.r_[0, np.geomspace(1e-3, 2, 400)]  # in natural units: where each σ is tried
SWEEPS = 4


def excursions(
    estimate: Estimate, lifted: Point, below: Sequence[Point], above: Sequence[Point], times: float
) -> Array:
    """(samples, parameters) the moves of the small σ's, with what follows from them.

    lifted: the fit's own objective with those σ's raised. below, above: that of other samples, at
    the estimate and there. times: by how much their spread falls short of that of fresh ones.
    """
    best, units = estimate.best.point, natural_units(estimate.objective.batch.samples[0])
    small = lifted.theta != best.theta
    rest, start, lift = ~estimate.held & ~small, best.theta[small], lifted.theta[small]
    cross = lifted.curvature[np.ix_(rest, small)] / (2 * lift)
    response = ridged_inverse(lifted.curvature[np.ix_(rest, rest)]) @ cross  # to a fall in s
    bend = lifted.curvature[np.ix_(small, small)] / np.outer(2 * lift, 2 * lift)
    bend -= cross.T @ response

    def slopes(own: Point, others: Sequence[Point]) -> Array:
        """The fit's own are first. A corrected fit's are not zero, so they are taken from all."""
        gradients = np.array([x.gradient for x in others])
        gradients = gradients.mean(0) + times * (gradients - gradients.mean(0))
        gradients = np.vstack([own.gradient, gradients]) - best.gradient * ~estimate.held
        return gradients[:, small] - 2 * own.theta[small] * (gradients[:, rest] @ response)

    low, high = slopes(best, below), slopes(lifted, above)
    by_square = (high - low - 2 * lift * (bend @ (lift**2 - start**2))) / (2 * (lift - start))
    linear = (low - 2 * start * by_square)[1:]
    by_square = by_square[1:] - estimate.held[small] * by_square[0].clip(max=0)

    rises = np.zeros(linear.shape)  # s − s₀
    for _ in range(SWEEPS):
        for k, tried in enumerate(np.outer(units[small], PLACES)):
            rise, rises[:, k] = tried**2 - start[k] ** 2, 0
            slope = by_square[:, k] + rises @ bend[k]
            values = np.outer(linear[:, k], tried) + np.outer(slope, rise)
            rises[:, k] = rise[np.argmin(values + bend[k, k] * rise**2 / 2, 1)]
    steps = np.zeros((len(rises), len(small)))
    steps[:, rest], steps[:, small] = -rises @ response.T, rises / (2 * lift)
    others = steps[:, rest | small] @ following(estimate, lifted, rest | small)[1]
    steps[:, small] = np.sqrt((start**2 + rises).clip(0)) - start
    return np.c_[steps, others]
