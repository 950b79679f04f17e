"""Whole estimators, from starts to estimates with their covariance, for each sample of a panel.

A user's fit is a panel of one sample, and a block of the simulation study is a panel of many.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.instruments import optimal_instruments
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array
from blpmle.core.search.driver import Progress
from blpmle.core.search.multistart import Optimum, Starts, minimise
from blpmle.core.search.objective import Point


@dataclass(frozen=True)
class Estimate:
    """One sample's result. If no start was feasible, everything but θ is NaN."""

    objective: Likelihood | Moments  # of the last search
    optima: list[Optimum]  # every distinct end of that search; the first is the estimate
    parameters: Array  # (θ, β, γ)
    covariance: Array  # with NaN for the θ that are held
    held: np.ndarray  # (K,) the θ treated as known: those fixed, and any σ at zero
    information: Information | None = None  # maximum likelihood only
    first_step: Sequence[Optimum] = ()  # GMM only: the ends of the search that set the weights
    moments: int = 0  # GMM only

    @property
    def best(self) -> Optimum:
        return self.optima[0]

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def maximum_likelihood(
    likelihood: Likelihood,
    starts: Sequence[Starts],
    fixed: np.ndarray | None = None,
    progress: Progress | None = None,
) -> list[Estimate]:
    """starts: those of each sample. fixed: (K,) the parameters held at their start."""
    estimates = []
    for r, optima in enumerate(minimise(likelihood, starts, fixed, progress)):
        estimate = _estimate(likelihood, r, optima, fixed)
        if optima[0].point.feasible:
            measured = information(likelihood, r, optima[0])
            covariance = measured.covariance(estimate.held)
            estimate = replace(estimate, covariance=covariance, information=measured)
        estimates.append(estimate)
    return estimates


def gmm(
    moments: Moments,
    starts: Sequence[Starts],
    weighting: Weighting,
    steps: int = 2,
    residuals: Sequence[Tensor] | None = None,
    fixed: np.ndarray | None = None,
    progress: Progress | None = None,
) -> list[Estimate]:
    """Minimises; for a second step, sets efficient weights at the best end and minimises again.

    The first weights are efficient at the given residuals, and without any those of two-stage
    least squares. The second search starts from every distinct end of the first.
    """
    if residuals is not None:
        moments.reweight(residuals, weighting)
    found = minimise(moments, starts, fixed, progress, final=steps == 1)
    if steps == 2:
        moments.reweight([optima[0].point.residuals for optima in found], weighting)
        second = gmm(moments, found, weighting, 1, None, fixed, progress)
        return [_after(estimate, optima) for estimate, optima in zip(second, found, strict=True)]
    estimates = [_estimate(moments, r, optima, fixed) for r, optima in enumerate(found)]
    return [
        replace(
            estimate,
            covariance=moments.covariance(r, estimate.best.point, weighting, estimate.held),
            moments=int(moments.used[r].sum()),
        )
        for r, estimate in enumerate(estimates)
    ]


def optimal_gmm(
    panel: Panel,
    estimates: Sequence[Estimate],
    weighting: Weighting,
    fixed: np.ndarray | None = None,
    progress: Progress | None = None,
) -> list[Estimate]:
    """One more GMM step from each estimate, with optimal instruments and weights computed there."""
    instruments = optimal_instruments(panel, [estimate.best.point for estimate in estimates])
    message = "optimal instruments need an equilibrium at ξ = u = 0, and none was found"
    results = [_failed(estimate, message) for estimate in estimates]
    if usable := {r: pair for r, pair in enumerate(instruments) if pair is not None}:
        if len(usable) < len(estimates):
            panel = Panel([panel.samples[r] for r in usable], panel.inversion)
        moments, ends = Moments(panel, list(usable.values())), [estimates[r].best for r in usable]
        again: list[Point] = moments.reuse(range(len(ends)), [end.point for end in ends])
        residuals = [point.residuals for point in again]
        stepped = gmm(moments, [[end] for end in ends], weighting, 1, residuals, fixed, progress)
        for r, estimate in zip(usable, stepped, strict=True):
            results[r] = _after(estimate, estimates[r].optima[:1])
    return results


def _estimate(
    objective: Likelihood | Moments, sample: int, optima: list[Optimum], fixed: np.ndarray | None
) -> Estimate:
    point, held = optima[0].point, optima[0].boundary | (False if fixed is None else fixed)
    linear = objective.projection.coefficients(sample, point.terms.outcomes - point.residuals)
    parameters = np.concatenate([point.theta, linear])
    return Estimate(objective, optima, parameters, np.full(2 * parameters.shape, np.nan), held)


def _after(estimate: Estimate, earlier: Sequence[Optimum]) -> Estimate:
    """Traces each end back to its starts. A step is only as good as the one before it."""
    optima = []
    for optimum in estimate.optima:
        starts = sorted(start for end in optimum.starts for start in earlier[end].starts)
        optimum = replace(optimum, starts=tuple(starts))
        if not earlier[0].converged:
            prefix = "in an earlier step, "
            message = prefix + earlier[0].message.removeprefix(prefix)
            optimum = replace(optimum, converged=False, message=message)
        optima.append(optimum)
    return replace(estimate, optima=optima, first_step=earlier)


def _failed(estimate: Estimate, message: str) -> Estimate:
    optimum = replace(estimate.best, converged=False, message=message)
    parameters, covariance = estimate.parameters * np.nan, estimate.covariance * np.nan
    return Estimate(estimate.objective, [optimum], parameters, covariance, estimate.held)
