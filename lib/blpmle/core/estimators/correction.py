"""Maximum likelihood without the bias that fixed effects cause.

Each effect takes a degree of freedom from the shocks and none from the Jacobian. If P fits the
effects, Stein's lemma gives the gradient of −ℓ the mean −tr(P A), for the A of `market.feedback`.
The corrected score adds that trace. It is no function's gradient, so this module finds its root.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate
from blpmle.core.estimators.zeros import lifts, probed, with_near_zeros, with_zeros
from blpmle.core.layout import ALPHA, Array, Batch
from blpmle.core.market import feedback
from blpmle.core.market.terms import Terms
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import DIFFERENCE, Optimum
from blpmle.core.search.objective import Point
from blpmle.core.search.roots import Score, find_root
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

FAILURES = 4  # of the law to find a maximum, over all starts. Each costs as much as a whole fit


class _Equations:
    """The corrected score, for `find_root`. It keeps the information of its last derivative."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.batch, self.limits = likelihood, likelihood.batch, likelihood.limits
        self.units = natural_units(self.batch.samples[0])
        self.information: Information | None = None
        self.failures = 0

    def at(self, theta: Array, near: Point) -> Score | None:
        if self.failures >= FAILURES:
            return None
        if np.allclose(theta, near.theta, rtol=1e-14, atol=0) and self.likelihood.can_reuse(near):
            (point,) = self.likelihood.reuse([0], [near])
        else:
            (point,) = self.likelihood([0], theta[None], [near])
        if not point.feasible:
            self.failures += bool(point.terms.values.isfinite().all())
            return None
        terms, projector = Terms.stack([point.terms]), point.shocks.projector
        (shifts,) = feedback.traces(self.batch, theta[None], terms, *projector)
        return Score(point, shifts) if np.isfinite(shifts).all() else None

    def derivative(self, score: Score, free: np.ndarray) -> Array:
        """(K, K) in the free θ, as the other parameters follow."""
        point, size = score.point, len(free)
        end, bend = probed(self.likelihood, point, free), np.zeros((size, size))
        if others := end.probes[1:]:
            thetas, terms = np.array([x.theta for x in others]), [x.terms for x in others]
            traces = feedback.traces(
                self.batch, thetas, Terms.stack(terms), *point.shocks.projector
            )
            bend[:, free] = (traces - score.shifts).sum(1).T / (DIFFERENCE * self.units[free])
        measured = information(self.likelihood, 0, end)
        measured.hessian[:size, :size] += bend
        measured.scores[:, :size] += score.shifts
        self.information = measured
        return measured.in_theta(size)

    def allowing_for_zeros(self, root: Optimum) -> Information | None:
        """The correction often takes a weak σ to zero, and α moves with it."""
        lift = lifts(self.likelihood, root)
        if not lift.any() or (score := self.at(root.point.theta + lift, root.point)) is None:
            return None
        self.derivative(score, free := ~self.limits.fixed & ~root.boundary)
        assert self.information is not None
        return with_zeros(self.information, score.point, lift, free)


def corrected(plain: Estimate[Likelihood], starts: Sequence[Array]) -> Estimate[Likelihood]:
    """The root reached from the plain estimate or, failing that, from the first of the starts
    that leads to one. The plain estimate's ends become its `first_step`."""
    likelihood = plain.objective.but(law=plain.objective.law.restricted())
    batch, limits = likelihood.batch, likelihood.limits
    centring = Centring.of(sample := batch.samples[0])
    if limits.fixed[ALPHA]:
        centring = replace(centring, means=0 * centring.means)
    if centring.matters:
        batch = Batch([centring.sample(sample)], batch.inversion)
    equations = _Equations(likelihood.but(batch=batch))
    near = centring.point(plain.best.point)
    # Where α has run off, the score fades to zero and any point can pass for a root.
    first = [] if plain.best.status is Status.RUNAWAY else [near.theta]
    for theta in (*first, *map(centring.theta, starts)):
        found = find_root(equations.at, equations.derivative, batch.samples[0], limits, theta, near)
        if found.converged:
            break
    if found.converged:
        found = with_near_zeros(equations.likelihood, found)
    end = replace(found, point=centring.reversed().point(found.point), starts=plain.best.starts)
    measured = equations.information if found.converged else None
    if measured is not None:
        measured = equations.allowing_for_zeros(found) or measured
        turn, size = measured.to_parameters.copy(), len(end.point.theta)
        turn[:size, :size] = centring.reversed().jacobian(found.point.theta)
        measured = replace(measured, to_parameters=turn)
    if end.point.feasible:
        with suppress(LinAlgError):  # only at the far end of a search that failed
            value = -float(likelihood.log_densities(0, end.point).sum())
            end = replace(end, point=replace(end.point, value=value))
    estimate = likelihood_estimate(likelihood, 0, [end], measured)
    return replace(estimate, first_step=plain.optima)
