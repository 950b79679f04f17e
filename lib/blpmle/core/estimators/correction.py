"""Maximum likelihood without the bias that fixed effects cause.

Each effect takes a degree of freedom from the shocks and none from the Jacobian. If P fits the
effects, Stein's lemma gives the gradient of −ℓ the mean −tr(P A), for the A of `market.feedback`.
The corrected score adds that trace. It is no function's gradient, so this module finds its root.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from numpy.linalg import LinAlgError

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate
from blpmle.core.layout import ALPHA, Array, Batch
from blpmle.core.market import feedback
from blpmle.core.market.terms import Terms, evaluate
from blpmle.core.search.centring import Centring
from blpmle.core.search.multistart import DIFFERENCE, Optimum
from blpmle.core.search.objective import Point
from blpmle.core.search.roots import Score, even_sigmas, find_root
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status

OFF_ZERO = 0.05  # in natural units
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
        point, batch, size = score.point, self.batch, len(free)
        steps = DIFFERENCE * np.diag(self.units)[free]
        probes, bend = [point], np.zeros((size, size))
        if len(steps):
            levels = point.terms.levels[:, 0]
            guess = levels[:, 0] + torch.from_numpy(steps) @ levels[:, 1:].T
            thetas, samples = point.theta + steps, torch.zeros(len(steps), dtype=torch.int64)
            at = torch.tensor(thetas)
            terms = evaluate(batch, samples, at, guess, invert=False, jacobian=True)
            if batch.form.log_costs:
                terms = terms.in_logs(batch.present[samples], None)
            probes += [replace(point, theta=x, terms=y) for x, y in zip(thetas, terms, strict=True)]
            moved = feedback.traces(batch, thetas, terms, *point.shocks.projector) - score.shifts
            bend[:, free] = moved.sum(1).T / steps.sum(1)
        end = Optimum(Status.CONVERGED, (), point=point, boundary=~free, probes=probes)
        measured = information(self.likelihood, 0, end)
        measured.hessian[:size, :size] += bend
        measured.scores[:, :size] += score.shifts
        self.information = measured
        return measured.in_theta(size)

    def allowing_for_zeros(self, root: Optimum) -> Information | None:
        """The information with the square of each σ at zero as one more parameter.

        The correction often takes a weak σ to zero, and α moves with it. Errors that took that σ
        as known would be far too small. The slopes in σ² are measured just off zero.
        """
        sample, theta = self.batch.samples[0], root.point.theta
        zero = root.boundary & even_sigmas(sample, self.limits) & (theta == 0)
        score = self.at(theta + OFF_ZERO * self.units * zero, root.point) if zero.any() else None
        if score is None:
            return None
        self.derivative(score, ~self.limits.fixed & (zero | ~root.boundary))
        assert self.information is not None
        for k in np.flatnonzero(zero):
            self.information.hessian[k, k] -= score.value[k] / score.point.theta[k]
        return replace(self.information, uncertain=zero)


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
