"""Whole estimators, from starts to estimates with their covariance, for each sample of a batch.

A user's fit is a batch of one sample, and a block of the simulation study is a batch of many.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from torch import Tensor

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.instruments import demand_instruments, optimal_instruments
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout import Array, Batch
from blpmle.core.search.multistart import Optimum, Start, Starts, minimise, near_minimum
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.status import Status

Fitted = TypeVar("Fitted", bound=Objective)
# The likelihood takes a survey's covariance as known, at its own estimate. That is found by turns.
ROUGH_TURNS, TURNS, SETTLED = 2, 12, 1e-3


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
    zero_errors: Array | None = None  # (K,) if the covariance allows for the θ at zero

    @property
    def best(self) -> Optimum:
        return self.optima[0]

    @property
    def std_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def maximum_likelihood(
    objective: Likelihood, starts: Sequence[Starts]
) -> list[Estimate[Likelihood]]:
    """starts: those of each sample."""
    if len(objective.whitener) and isinstance(first := starts[0][0], np.ndarray):
        objective, first = _roughly_weighed(objective, first)
        starts = [[first, *starts[0][1:]]]
    estimates, found = [], minimise(objective, starts)
    for _ in range(TURNS if len(objective.whitener) else 0):
        (again := objective.but()).weigh_survey(found[0][0].point)
        change = again.whitener @ np.linalg.inv(objective.whitener)
        if np.abs(change - np.eye(len(change))).max() < SETTLED:
            break
        objective, found = again, [_traced(minimise(again, found)[0], found[0])]
    for r, optima in enumerate(found):
        measured = information(objective, r, optima[0]) if optima[0].point.feasible else None
        estimates.append(likelihood_estimate(objective, r, optima, measured))
    return estimates


def _roughly_weighed(objective: Likelihood, theta: Array) -> tuple[Likelihood, Array]:
    """The first turns, whose ends need no Hessian."""
    for _ in range(ROUGH_TURNS):
        if not (point := near_minimum(objective, theta)).feasible:
            break
        objective, theta = objective.but(), point.theta
        objective.weigh_survey(point)
    return objective, theta


def likelihood_estimate(
    likelihood: Likelihood, sample: int, optima: list[Optimum], measured: Information | None
) -> Estimate[Likelihood]:
    estimate = _estimate(likelihood, sample, optima)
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
) -> list[Estimate[Moments]]:
    """Minimises; for a second step, sets efficient weights at the best end and minimises again.

    The first weights are efficient at the given residuals, and without any those of two-stage
    least squares. The second search starts from every distinct end of the first.
    """
    if residuals is not None:
        moments.reweight(residuals, weighting)
    found = _search(moments, starts, final=steps == 1)
    if steps == 2:
        moments.reweight([optima[0].point.residuals for optima in found], weighting)
        moments.weigh_survey(found[0][0].point)
        return list(map(_after, gmm(moments, found, weighting, 1), found))
    estimates = []
    for r, optima in enumerate(found):
        estimate, count = _estimate(moments, r, optima), int(moments.used[r].sum())
        count += len(moments.whitener)
        covariance = moments.covariance(r, optima[0].point, weighting, estimate.held)
        estimates.append(replace(estimate, covariance=covariance, moments=count))
    return estimates


def optimal_gmm(estimates: Sequence[Estimate[Moments]], weighting: Weighting) -> list[Estimate]:
    """One more GMM step from each estimate, with optimal instruments and weights computed there."""
    points, first = [estimate.best.point for estimate in estimates], estimates[0].objective
    batch, free = first.batch, ~first.limits.fixed
    if batch.form.supply:
        instruments = optimal_instruments(batch, points, free)
    else:
        bases = first.instruments[0].numpy()
        instruments = [
            demand_instruments(sample, point, basis, free)
            for sample, point, basis in zip(batch.samples, points, bases, strict=True)
        ]
    results = [_failed(estimate, Status.NO_INSTRUMENTS) for estimate in estimates]
    if usable := {r: pair for r, pair in enumerate(instruments) if pair is not None}:
        if len(usable) < len(estimates):
            batch = Batch([batch.samples[r] for r in usable], batch.inversion)
        moments = type(first)(batch, list(usable.values()))
        ends = [estimates[r].best for r in usable]
        moments = moments.but(limits=first.limits, progress=first.progress)
        moments.weigh_survey(ends[0].point)
        again = moments.reuse(range(len(ends)), [end.point for end in ends])
        stepped = gmm(moments, [[end] for end in ends], weighting, 1, [x.residuals for x in again])
        for r, estimate in zip(usable, stepped, strict=True):
            results[r] = _after(estimate, estimates[r].optima[:1])
    return results


def _search(moments: Moments, starts: Sequence[Starts], final: bool) -> list[list[Optimum]]:
    if (linear := moments.concentrated()) is None:
        return minimise(moments, starts, final)
    is_alpha = moments.batch.form.mask("alpha")

    def without_alpha(sample: int, start: Start) -> Start:
        if isinstance(start, Optimum | Point):
            return moments.at_alpha(sample, start if isinstance(start, Point) else start.point, 0.0)
        return np.where(is_alpha, 0.0, start)

    begun = [[without_alpha(r, start) for start in own] for r, own in enumerate(starts)]
    return [
        [replace(end, point=moments.at_alpha(r, end.point), probes=()) for end in ends]
        for r, ends in enumerate(minimise(linear, begun, final))
    ]


def _estimate(objective: Fitted, sample: int, optima: list[Optimum]) -> Estimate[Fitted]:
    point, held = optima[0].point, optima[0].boundary | objective.limits.fixed
    parameters = np.concatenate([point.theta, objective.coefficients(sample, point)])
    return Estimate(objective, optima, parameters, np.full(2 * parameters.shape, np.nan), held)


def _traced(optima: Sequence[Optimum], earlier: Sequence[Optimum]) -> list[Optimum]:
    """Ends of searches from earlier ends, with the starts that led to those."""
    return [
        replace(x, starts=tuple(sorted(start for end in x.starts for start in earlier[end].starts)))
        for x in optima
    ]


def _after(estimate: Estimate, earlier: Sequence[Optimum]) -> Estimate:
    """A step is only as good as the one before it."""
    optima = _traced(estimate.optima, earlier)
    if not earlier[0].converged:
        optima = [replace(x, status=earlier[0].status, earlier=True) for x in optima]
    return replace(estimate, optima=optima, first_step=earlier)


def _failed(estimate: Estimate, status: Status) -> Estimate:
    optimum = replace(estimate.best, status=status, earlier=False)
    parameters, covariance = estimate.parameters * np.nan, estimate.covariance * np.nan
    return Estimate(estimate.objective, [optimum], parameters, covariance, estimate.held)
