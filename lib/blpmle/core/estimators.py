"""Whole estimators, from starts to estimates with their covariance, for each sample of a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blpmle.core.information import Information, information
from blpmle.core.instruments import optimal_instruments
from blpmle.core.likelihood import Likelihood
from blpmle.core.moments import Moments, Weighting
from blpmle.core.objective import Objective
from blpmle.core.panel import Panel
from blpmle.core.sample import Array
from blpmle.core.search import Optimum, Progress, Starts, minimise


@dataclass(frozen=True)
class Estimate:
    """One sample's result. If no start was feasible, everything but θ is NaN."""

    objective: Objective  # of the last search
    optima: list[Optimum]  # every distinct end of the last search; the first is the estimate
    parameters: Array  # (θ, β, γ)
    covariance: Array  # with NaN for a σ at zero, which is treated as known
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
    likelihood: Likelihood, starts: Sequence[Array], progress: Progress | None = None
) -> list[Estimate]:
    """starts: an array (·, K) for each sample."""
    found = minimise(likelihood, starts, progress=progress)
    estimates = [_estimate(likelihood, r, optima) for r, optima in enumerate(found)]
    if feasible := [r for r, optima in enumerate(found) if optima[0].point.feasible]:
        points = [found[r][0].point for r in feasible]
        for r, measured in zip(feasible, information(likelihood, feasible, points), strict=True):
            covariance = measured.covariance(found[r][0].boundary)
            estimates[r] = replace(estimates[r], covariance=covariance, information=measured)
    return estimates


def two_step_gmm(
    moments: Moments,
    starts: Sequence[Array],
    weighting: Weighting,
    initial_update: bool = False,
    progress: Progress | None = None,
) -> list[Estimate]:
    """Minimises under 2SLS weights, sets efficient weights at the best end, and minimises again.

    The second search starts from every distinct end of the first. With `initial_update`, the
    first weights are efficient ones too, from the 2SLS residuals at the first start.
    """
    begin: Sequence[Starts] = starts
    if initial_update:
        points = moments(range(len(starts)), np.array([block[0] for block in starts]))
        moments.reweight(points, weighting)
        begin = [[point, *block[1:]] for point, block in zip(points, starts, strict=True)]
    first = minimise(moments, begin, progress=progress)
    moments.reweight([optima[0].point for optima in first], weighting)
    ends = [[optimum.point for optimum in optima] for optima in first]
    estimates = _gmm_step(moments, ends, weighting, progress)
    return [_after(estimate, optima) for estimate, optima in zip(estimates, first, strict=True)]


def optimal_gmm(
    panel: Panel,
    estimates: Sequence[Estimate],
    weighting: Weighting,
    progress: Progress | None = None,
) -> list[Estimate]:
    """One more GMM step from each estimate, with optimal instruments and weights computed there."""
    points = [estimate.best.point for estimate in estimates]
    instruments = optimal_instruments(panel, points)
    message = "optimal instruments need an equilibrium at ξ = u = 0, and none was found"
    results = [_failed(estimate, message) for estimate in estimates]
    if usable := {r: pair for r, pair in enumerate(instruments) if pair is not None}:
        subset = Panel([panel.samples[r] for r in usable], panel.inversion)
        moments = Moments(subset, list(usable.values()))
        again = moments(range(len(usable)), np.array([points[r].theta for r in usable]))
        moments.reweight(again, weighting)
        stepped = _gmm_step(moments, [[point] for point in again], weighting, progress)
        for r, estimate in zip(usable, stepped, strict=True):
            results[r] = _after(estimate, estimates[r].optima[:1])
    return results


def _estimate(objective: Objective, sample: int, optima: list[Optimum]) -> Estimate:
    point = optima[0].point
    parameters = np.concatenate([point.theta, objective.linear_parameters(sample, point)])
    unknown = np.full((len(parameters), len(parameters)), np.nan)
    return Estimate(objective, optima, parameters, unknown)


def _gmm_step(
    moments: Moments, starts: Sequence[Starts], weighting: Weighting, progress: Progress | None
) -> list[Estimate]:
    return [
        replace(
            _estimate(moments, r, optima),
            covariance=moments.covariance(r, optima[0].point, weighting, optima[0].boundary),
            moments=int(moments.used[r].sum()),
        )
        for r, optima in enumerate(minimise(moments, starts, progress=progress))
    ]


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
    return Estimate(estimate.objective, [optimum], parameters, covariance)
