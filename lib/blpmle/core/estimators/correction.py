"""Maximum likelihood without the bias that fixed effects cause.

Each effect takes a degree of freedom from the shocks and none from the Jacobian. If the matrix P
fits the effects, Stein's lemma gives the gradient of −ℓ in θ_k the mean −tr(P A_k), for the A of
`market.feedback`. The corrected estimate solves

    ∂(−ℓ)/∂θ_k + tr(P A_k) = 0.

The left side is no function's gradient, so this module finds its root and minimises nothing.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate
from blpmle.core.estimators.zeros import offsets_from_zero, with_near_zeros, with_probes, with_zeros
from blpmle.core.layout import ALPHA, Array, Batch
from blpmle.core.market import feedback
from blpmle.core.market.implied import Implied
from blpmle.core.search.centring import Centring
from blpmle.core.search.objective import Point
from blpmle.core.search.optimum import DIFFERENCE_STEP, Optimum
from blpmle.core.search.roots import Score, find_root
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

# The search gives up once the shocks' distribution has found no best parameters this many times,
# over all starts. Each such failure costs as much as a whole fit.
MAX_DISTRIBUTION_FAILURES = 4

# Two values of θ that agree to this relative error are the same but for rounding.
SAME_THETA = 1e-14


class _CorrectedScore:
    """The corrected estimating equations, in the form that `find_root` needs.

    Attributes:
        information: that of the last call to `derivative`.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.information: Information | None = None
        self._failures = 0

    def at(self, theta: Array, near: Point) -> Score | None:
        """Give the corrected score at θ, or None where it is undefined."""
        if self._failures >= MAX_DISTRIBUTION_FAILURES:
            return None
        is_same = np.allclose(theta, near.theta, rtol=SAME_THETA, atol=0)
        if is_same and self.likelihood.can_reuse(near):
            (point,) = self.likelihood.reuse([0], [near])
        else:
            (point,) = self.likelihood([0], theta[None], [near])
        if not point.feasible:
            if point.implied.dependent.isfinite().all():  # so the markets were not the cause
                self._failures += 1
            return None
        (traces,) = self._traces([point], point)
        return Score(point, traces) if np.isfinite(traces).all() else None

    def derivative(self, score: Score, free: np.ndarray) -> Array:
        """Give the (K, K) derivative of the score in the free θ, as the other parameters follow."""
        point = score.point
        theta_size = len(free)
        end = with_probes(self.likelihood, point, free)
        measured = information(self.likelihood, 0, end)
        measured.scores[:, :theta_size] += score.shifts
        if free.any():
            steps = DIFFERENCE_STEP * natural_units(self.likelihood.batch.samples[0])[free]
            changes = (self._traces(end.probes[1:], point) - score.shifts).sum(1)
            measured.hessian[:theta_size, np.flatnonzero(free)] += changes.T / steps
        self.information = measured
        return measured.concentrated_hessian(theta_size)

    def information_off_zero(self, root: Optimum) -> Information | None:
        """Measure the derivatives with each θ at zero moved by its offset, if there is any.

        The correction often takes a weakly identified σ to zero, and α moves with it.
        """
        offsets = offsets_from_zero(self.likelihood, root)
        if not offsets.any():
            return None
        score = self.at(root.point.theta + offsets, root.point)
        if score is None:
            return None
        free = ~self.likelihood.limits.fixed & ~root.boundary
        self.derivative(score, free)
        assert self.information is not None
        return with_zeros(self.information, score.point, offsets, free)

    def _traces(self, points: Sequence[Point], base: Point) -> Array:
        """Give tr(P A_k) by market at S points, with shape (S, T, K). P is the base point's."""
        thetas = np.array([point.theta for point in points])
        implied = Implied.stack([point.implied for point in points])
        return feedback.traces(self.likelihood.batch, thetas, implied, *base.shocks.projector)


def corrected(plain: Estimate[Likelihood], starts: Sequence[Array]) -> Estimate[Likelihood]:
    """Correct a maximum likelihood estimate for the bias that its fixed effects cause.

    Args:
        plain: the uncorrected estimate, for a batch of one sample. The search begins there.
        starts: other values of θ, which are tried in turn until one leads to a root.

    Returns:
        The corrected estimate. Its `first_step` holds the ends of the uncorrected one.
    """
    likelihood = plain.objective.but(distribution=plain.objective.distribution.restricted())
    batch = likelihood.batch
    limits = likelihood.limits
    centring = Centring.of(batch.samples[0])
    if limits.fixed[ALPHA]:
        centring = replace(centring, means=np.zeros_like(centring.means))
    if centring.matters:
        batch = Batch([centring.sample(batch.samples[0])], batch.inversion)
    equations = _CorrectedScore(likelihood.but(batch=batch))

    near = centring.point(plain.best.point)
    candidates = [centring.theta(start) for start in starts]
    # Where α has run off to infinity, the score fades to zero and any point can pass for a root.
    if plain.best.status is not Status.RUNAWAY:
        candidates.insert(0, near.theta)
    for theta in candidates:
        root = find_root(equations.at, equations.derivative, batch.samples[0], limits, theta, near)
        if root.converged:
            break

    measured = None
    if root.converged:
        root = with_near_zeros(equations.likelihood, root)
        measured = equations.information
    if measured is not None:
        measured = equations.information_off_zero(root) or measured
        theta_size = len(root.point.theta)
        transform = measured.to_parameters.copy()
        transform[:theta_size, :theta_size] = centring.reversed().jacobian(root.point.theta)
        measured = replace(measured, to_parameters=transform)

    point = _with_plain_value(likelihood, centring.reversed().point(root.point))
    end = replace(root, point=point, starts=plain.best.starts)
    estimate = likelihood_estimate(likelihood, 0, [end], measured)
    return replace(estimate, first_step=plain.optima)


def _with_plain_value(likelihood: Likelihood, point: Point) -> Point:
    """Give the point the value −ℓ, with no adjustment for the effects' degrees of freedom."""
    if point.feasible:
        with suppress(LinAlgError):  # this happens only at the far end of a search that failed
            return replace(point, value=-float(likelihood.log_densities(0, point).sum()))
    return point
