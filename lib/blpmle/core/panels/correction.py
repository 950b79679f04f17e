"""Maximum likelihood without the bias that fixed effects cause.

Each effect takes a degree of freedom from the shocks and none from the Jacobian. If P fits the
effects, Stein's lemma gives the gradient of −ℓ the mean −tr(P A), for the A of `market.feedback`.
The corrected score adds that trace. It is no function's gradient, so this module finds its root.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.linalg import LinAlgError

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.market import feedback
from blpmle.core.market.terms import Terms, evaluate
from blpmle.core.panels.law import PanelLaw
from blpmle.core.panels.restricted import RestrictedLaw
from blpmle.core.search.centring import Centring
from blpmle.core.search.driver import Progress
from blpmle.core.search.multistart import DIFFERENCE, Optimum
from blpmle.core.search.objective import Point
from blpmle.core.search.roots import even_sigmas, find_root
from blpmle.core.search.space import Limits
from blpmle.core.search.starts import natural_units

OFF_ZERO = 0.05  # in natural units


class _Score(NamedTuple):
    point: Point
    projector: tuple[Array, Array]
    shifts: Array  # (T, K) the correction, by market

    @property
    def value(self) -> Array:
        return self.point.gradient + self.shifts.sum(0)


class _Equations:
    """The corrected score, for `find_root`."""

    def __init__(self, likelihood: Likelihood, limits: Limits, progress: Progress | None) -> None:
        assert isinstance(likelihood.law, RestrictedLaw)
        self.likelihood, self.law, self.panel = likelihood, likelihood.law, likelihood.panel
        self.limits, self.progress = limits, progress
        self.information: Information | None = None

    def at(self, theta: Array, near: Point) -> _Score | None:
        if np.allclose(theta, near.theta, rtol=1e-14, atol=0) and self.likelihood.can_reuse(near):
            (point,) = self.likelihood.reuse([0], [near])
        else:
            (point,) = self.likelihood([0], theta[None], [near])
        if self.progress is not None:
            self.progress(1, point.value)
        if not point.feasible:
            return None
        projector = self.law.projector(self.law.at(point.residuals))
        (shifts,) = feedback.traces(self.panel, theta[None], Terms.stack([point.terms]), *projector)
        return _Score(point, projector, shifts) if np.isfinite(shifts).all() else None

    def jacobian(self, score: _Score, units: Array, free: np.ndarray) -> Array:
        """(K, K) the score's derivative in the free θ, as the other parameters follow."""
        point, panel, size = score.point, self.panel, len(units)
        steps = DIFFERENCE * np.diag(units)[free]
        probes, bend = [point], np.zeros((size, size))
        if len(steps):
            levels = point.terms.levels[:, 0]
            guess = levels[:, 0] + torch.from_numpy(steps) @ levels[:, 1:].T
            thetas, samples = point.theta + steps, torch.zeros(len(steps), dtype=torch.int64)
            terms = evaluate(
                panel, samples, torch.tensor(thetas), guess, invert=False, jacobian=True
            )
            if panel.form.log_costs:
                terms = terms.in_logs(panel.present[samples], None)
            probes += [replace(point, theta=x, terms=terms[s]) for s, x in enumerate(thetas)]
            moved = (feedback.traces(panel, thetas, terms, *score.projector) - score.shifts).sum(1)
            bend[:, free] = moved.T / steps.sum(1)
        end = Optimum(point, True, "", (), ~free, np.nan, np.nan, probes)
        measured = information(self.likelihood, 0, end, score.projector)
        measured.hessian[:size, :size] += bend
        measured.scores[:, :size] += score.shifts
        self.information = measured
        return measured.in_theta(size)

    def allowing_for_zeros(self, root: Optimum) -> Information | None:
        """The information with the square of each σ at zero as one more parameter.

        The correction often takes a weak σ to zero, and α moves with it. Errors that took that σ
        as known would be far too small. The slopes in σ² are measured just off zero.
        """
        sample, theta = self.panel.samples[0], root.point.theta
        zero, units = (
            root.boundary & even_sigmas(sample, self.limits) & (theta == 0),
            natural_units(sample),
        )
        if (
            not zero.any()
            or (score := self.at(theta + OFF_ZERO * units * zero, root.point)) is None
        ):
            return None
        self.jacobian(score, units, ~self.limits.fixed & (zero | ~root.boundary))
        assert self.information is not None
        for k in np.flatnonzero(zero):
            self.information.hessian[k, k] -= score.value[k] / score.point.theta[k]
        return replace(self.information, uncertain=zero)


def corrected(
    plain: Estimate, limits: Limits, starts: Sequence[Array], progress: Progress | None = None
) -> Estimate:
    """The root reached from the plain estimate or, failing that, from the first of the starts
    that leads to one. The plain estimate's ends become its `first_step`."""
    likelihood = copy(plain.objective)
    assert isinstance(likelihood, Likelihood)
    assert isinstance(likelihood.law, PanelLaw)
    likelihood.law, sample = RestrictedLaw(likelihood.law), likelihood.panel.samples[0]
    centring = Centring.of(sample)
    if limits.fixed[0]:
        centring = replace(centring, means=0 * centring.means)
    panel = likelihood.panel
    if centring.matters:
        panel = Panel([centring.sample(sample)], panel.inversion)
    equations, near = (
        _Equations(likelihood.on(panel), limits, progress),
        centring.point(plain.best.point),
    )
    for theta in (near.theta, *map(centring.theta, starts)):
        found = find_root(equations, panel.samples[0], limits, theta, near)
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
    estimate = likelihood_estimate(likelihood, 0, [end], limits, measured)
    return replace(estimate, first_step=plain.optima)
