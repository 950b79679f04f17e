"""Whole estimators, from starts to estimates with their covariance, for each sample of a batch.

A user's fit is a batch of one sample, and a block of the simulation study is a batch of many.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from torch import Tensor

from blpmle.core.arrays import Array
from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.instruments import demand_instruments, optimal_instruments
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout.batch import Batch
from blpmle.core.search.driver import Progress
from blpmle.core.search.multistart import Optimum, Start, Starts, minimise
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.space import Limits
from blpmle.core.search.status import Status

Fitted = TypeVar("Fitted", bound=Objective)


@dataclass(frozen=True)
class Estimate(Generic[Fitted]):
    """One sample's result. If no start was feasible, everything but θ is NaN."""

    objective: Fitted  # of the last search
    optima: list[Optimum]  # every distinct end of that search; the first is the estimate
    parameters: Array  # θ, β, γ, and any of the law
    covariance: Array  # with NaN for the θ that are held
    held: np.ndarray  # (K,) the θ treated as known: those fixed, and any at a bound
    information: Information | None = None  # maximum likelihood only
    first_step: Sequence[Optimum] = ()  # the ends that set GMM's weights, or before a correction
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
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> list[Estimate[Likelihood]]:
    """starts: those of each sample."""
    estimates = []
    for r, optima in enumerate(minimise(likelihood, starts, limits, progress)):
        measured = information(likelihood, r, optima[0]) if optima[0].point.feasible else None
        estimates.append(likelihood_estimate(likelihood, r, optima, limits, measured))
    return estimates


def likelihood_estimate(
    likelihood: Likelihood,
    sample: int,
    optima: list[Optimum],
    limits: Limits | None,
    measured: Information | None,
) -> Estimate[Likelihood]:
    estimate = _estimate(likelihood, sample, optima, limits)
    parameters = np.r_[estimate.parameters, optima[0].point.shocks.parameters]
    covariance = np.full(2 * parameters.shape, np.nan)
    if measured is not None:
        covariance = measured.covariance(estimate.held)
    return replace(estimate, parameters=parameters, covariance=covariance, information=measured)


def gmm(
    moments: Moments,
    starts: Sequence[Starts],
    weighting: Weighting,
    steps: int = 2,
    residuals: Sequence[Tensor] | None = None,
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> list[Estimate[Moments]]:
    """Minimises; for a second step, sets efficient weights at the best end and minimises again.

    The first weights are efficient at the given residuals, and without any those of two-stage
    least squares. The second search starts from every distinct end of the first.
    """
    if residuals is not None:
        moments.reweight(residuals, weighting)
    found = _search(moments, starts, limits, progress, final=steps == 1)
    if steps == 2:
        moments.reweight([optima[0].point.residuals for optima in found], weighting)
        second = gmm(moments, found, weighting, 1, None, limits, progress)
        return [_after(estimate, optima) for estimate, optima in zip(second, found, strict=True)]
    estimates = [_estimate(moments, r, optima, limits) for r, optima in enumerate(found)]
    return [
        replace(
            estimate,
            covariance=moments.covariance(r, estimate.best.point, weighting, estimate.held),
            moments=int(moments.used[r].sum()),
        )
        for r, estimate in enumerate(estimates)
    ]


def optimal_gmm(
    batch: Batch,
    estimates: Sequence[Estimate[Moments]],
    weighting: Weighting,
    limits: Limits | None = None,
    progress: Progress | None = None,
) -> list[Estimate[Moments]]:
    """One more GMM step from each estimate, with optimal instruments and weights computed there."""
    points = [estimate.best.point for estimate in estimates]
    if batch.form.supply:
        instruments = optimal_instruments(batch, points)
    else:
        bases = (x.objective.instruments[0][r].numpy() for r, x in enumerate(estimates))
        instruments = list(map(demand_instruments, batch.samples, points, bases))
    results = [_failed(estimate, Status.NO_INSTRUMENTS) for estimate in estimates]
    if usable := {r: pair for r, pair in enumerate(instruments) if pair is not None}:
        if len(usable) < len(estimates):
            batch = Batch([batch.samples[r] for r in usable], batch.inversion)
        moments, ends = Moments(batch, list(usable.values())), [estimates[r].best for r in usable]
        again: list[Point] = moments.reuse(range(len(ends)), [end.point for end in ends])
        residuals = [point.residuals for point in again]
        stepped = gmm(moments, [[end] for end in ends], weighting, 1, residuals, limits, progress)
        for r, estimate in zip(usable, stepped, strict=True):
            results[r] = _after(estimate, estimates[r].optima[:1])
    return results


def _search(
    moments: Moments,
    starts: Sequence[Starts],
    limits: Limits | None,
    progress: Progress | None,
    final: bool,
) -> list[list[Optimum]]:
    limits = limits or Limits.of(moments.batch.form)
    if (linear := moments.concentrated(limits)) is None:
        return minimise(moments, starts, limits, progress, final)

    is_alpha = moments.batch.form.mask("alpha")

    def without_alpha(sample: int, start: Start) -> Start:
        if isinstance(start, Optimum | Point):
            return moments.at_alpha(sample, start if isinstance(start, Point) else start.point, 0.0)
        return np.where(is_alpha, 0.0, start)

    begun = [[without_alpha(r, start) for start in own] for r, own in enumerate(starts)]
    limits = replace(limits, fixed=limits.fixed | is_alpha)
    return [
        [replace(end, point=moments.at_alpha(r, end.point), probes=()) for end in ends]
        for r, ends in enumerate(minimise(linear, begun, limits, progress, final))
    ]


def _estimate(
    objective: Fitted, sample: int, optima: list[Optimum], limits: Limits | None
) -> Estimate[Fitted]:
    point, held = optima[0].point, optima[0].boundary | (False if limits is None else limits.fixed)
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
            optimum = replace(optimum, status=earlier[0].status, earlier=True)
        optima.append(optimum)
    return replace(estimate, optima=optima, first_step=earlier)


def _failed(estimate: Estimate, status: Status) -> Estimate:
    optimum = replace(estimate.best, status=status, earlier=False)
    parameters, covariance = estimate.parameters * np.nan, estimate.covariance * np.nan
    return Estimate(estimate.objective, [optimum], parameters, covariance, estimate.held)
