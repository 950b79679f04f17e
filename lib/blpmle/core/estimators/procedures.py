"""Whole estimators, from starting values to estimates with their covariance.

Each procedure runs on every sample of a batch at once. A user's fit is a batch of one sample, and
a block of the simulation study is a batch of many.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from torch import Tensor

from blpmle.core.estimators.information import Information, information
from blpmle.core.estimators.instruments import demand_instruments, optimal_instruments
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.terms.auxiliary import weight_change
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Array, Batch
from blpmle.core.market.costs import cost_function
from blpmle.core.search.multistart import Start, Starts, minimise, near_minimum
from blpmle.core.search.objective import Objective, Point
from blpmle.core.search.optimum import Optimum
from blpmle.core.search.status import Status

Criterion = TypeVar("Criterion", bound=Objective)

# When a likelihood's weights depend on the estimate, they are first updated after this many loose
# searches, which need no Hessian.
LOOSE_WEIGHT_UPDATES = 2

# The weights are then updated after full searches, at most this many times.
MAX_WEIGHT_UPDATES = 12

# The weights have settled when an update changes them by less than this fraction.
WEIGHT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Estimate(Generic[Criterion]):
    """One sample's result. If no start was feasible, everything but θ is NaN.

    Attributes:
        objective: the criterion of the last search.
        optima: every distinct end of that search. The first is the estimate.
        parameters: θ, β, γ, and any parameters of the shocks' distribution.
        covariance: that of the parameters, with NaN for the θ that are held.
        held: marks the θ that are treated as known, which are those fixed or at a bound.
        information: the likelihood's derivatives. GMM has none.
        first_step: the ends that set GMM's weights, or the likelihood's before a bias correction.
        moments: how many moments GMM used.
        zero_errors: the standard errors of the θ at zero, if the covariance allows for them.
    """

    objective: Criterion
    optima: list[Optimum]
    parameters: Array
    covariance: Array
    held: np.ndarray
    information: Information | None = None
    first_step: Sequence[Optimum] = ()
    moments: int = 0
    zero_errors: Array | None = None

    @property
    def best(self) -> Optimum:
        """The end that is the estimate."""
        return self.optima[0]

    @property
    def std_errors(self) -> Array:
        """The square roots of the covariance's diagonal."""
        return np.sqrt(np.diag(self.covariance))


def maximum_likelihood(
    objective: Likelihood, starts: Sequence[Starts]
) -> list[Estimate[Likelihood]]:
    """Maximise the likelihood, and measure its Hessian at the best end.

    Args:
        objective: the likelihood.
        starts: the starting values of each sample.

    Returns:
        Each sample's estimate, whose covariance is the inverse Hessian.
    """
    if objective.has_estimated_weights:
        (own_starts,) = starts
        objective, optima = _minimise_with_own_weights(objective, own_starts)
        optima_by_sample = [optima]
    else:
        optima_by_sample = minimise(objective, starts)

    estimates = []
    for sample, optima in enumerate(optima_by_sample):
        best = optima[0]
        measured = information(objective, sample, best) if best.point.feasible else None
        estimates.append(likelihood_estimate(objective, sample, optima, measured))
    return estimates


def likelihood_estimate(
    likelihood: Likelihood, sample: int, optima: list[Optimum], measured: Information | None
) -> Estimate[Likelihood]:
    """Assemble an estimate from the ends of a search.

    Args:
        likelihood: the criterion.
        sample: the sample's position in the batch.
        optima: the ends, with the estimate first.
        measured: the information at the estimate. Without it, the covariance is NaN.
    """
    estimate = _without_covariance(likelihood, sample, optima)
    parameters = np.concatenate([estimate.parameters, optima[0].point.shocks.parameters])
    if measured is None:
        covariance = _unknown_covariance(parameters)
    else:
        covariance = measured.covariance(estimate.held)
    return replace(estimate, parameters=parameters, covariance=covariance, information=measured)


def gmm(
    moments: Moments,
    starts: Sequence[Starts],
    weighting: Weighting,
    steps: int = 2,
    residuals: Sequence[Tensor] | None = None,
) -> list[Estimate[Moments]]:
    """Run one-step or two-step GMM.

    A second step sets efficient weights at the best end of the first, and searches again from
    every distinct end of the first.

    Args:
        moments: the criterion. It is left with the weights of the last step.
        starts: the starting values of each sample.
        weighting: how the covariance of the moments is estimated.
        steps: 1 or 2.
        residuals: each sample's (ξ, u) at which the first weights are efficient. Without them the
            criterion keeps its weights, which begin as those of two-stage least squares.

    Returns:
        Each sample's estimate, with its sandwich covariance.
    """
    if residuals is not None:
        moments.reweight(residuals, weighting)
    if steps == 1:
        return _last_gmm_step(moments, starts, weighting)

    first_step = _minimise_moments(moments, starts, final=False)
    best_points = [optima[0].point for optima in first_step]
    moments.reweight([point.residuals for point in best_points], weighting)
    # Only a batch of one sample can have auxiliary moments.
    moments.reweight_terms(best_points[0])
    second_step = _last_gmm_step(moments, first_step, weighting)
    return list(map(_with_first_step, second_step, first_step))


def optimal_gmm(estimates: Sequence[Estimate[Moments]], weighting: Weighting) -> list[Estimate]:
    """Take one more GMM step, with optimal instruments and weights computed at each estimate.

    Args:
        estimates: those of every sample in one batch.
        weighting: how the covariance of the moments is estimated.

    Returns:
        Each sample's estimate. It has failed if the sample's instruments cannot be computed.
    """
    first = estimates[0].objective
    candidates = _optimal_instruments_at(first, [estimate.best.point for estimate in estimates])
    instruments = {sample: pair for sample, pair in enumerate(candidates) if pair is not None}
    results = [_failed(estimate, Status.NO_INSTRUMENTS) for estimate in estimates]
    if not instruments:
        return results

    batch = first.batch
    if len(instruments) < len(estimates):
        batch = Batch([batch.samples[sample] for sample in instruments], batch.inversion)
    moments = type(first)(batch, list(instruments.values()))
    moments = moments.but(
        terms=(moments.conditions, *first.terms[1:]), limits=first.limits, progress=first.progress
    )
    ends = [estimates[sample].best for sample in instruments]
    moments.reweight_terms(ends[0].point)
    points = moments.reuse(range(len(ends)), [end.point for end in ends])
    moments.reweight([point.residuals for point in points], weighting)
    stepped = _last_gmm_step(moments, [[end] for end in ends], weighting)
    for sample, estimate, end in zip(instruments, stepped, ends, strict=True):
        results[sample] = _with_first_step(estimate, [end])
    return results


def _minimise_with_own_weights(
    objective: Likelihood, starts: Starts
) -> tuple[Likelihood, list[Optimum]]:
    """Alternate searches and updates of the weights, until the weights are those of the estimate.

    The likelihood takes the covariance of its auxiliary moments as known in each search.
    """
    first_start, *other_starts = starts
    if isinstance(first_start, np.ndarray):
        for _ in range(LOOSE_WEIGHT_UPDATES):
            point = near_minimum(objective, first_start)
            if not point.feasible:
                break
            objective = _reweighted(objective, point)
            first_start = point.theta

    (optima,) = minimise(objective, [[first_start, *other_starts]])
    for _ in range(MAX_WEIGHT_UPDATES):
        updated = _reweighted(objective, optima[0].point)
        if weight_change(objective, updated) < WEIGHT_TOLERANCE:
            break
        objective = updated
        (later_optima,) = minimise(objective, [optima])
        optima = _with_original_starts(later_optima, optima)
    return objective, optima


def _reweighted(objective: Likelihood, point: Point) -> Likelihood:
    other = objective.but()
    other.reweight_terms(point)
    return other


def _last_gmm_step(
    moments: Moments, starts: Sequence[Starts], weighting: Weighting
) -> list[Estimate[Moments]]:
    """Minimise at the weights in use, and give each sample's estimate its covariance."""
    estimates = []
    for sample, optima in enumerate(_minimise_moments(moments, starts, final=True)):
        estimate = _without_covariance(moments, sample, optima)
        covariance = moments.covariance(sample, optima[0].point, weighting, estimate.held)
        count = moments.moment_count(sample)
        estimates.append(replace(estimate, covariance=covariance, moments=count))
    return estimates


def _minimise_moments(
    moments: Moments, starts: Sequence[Starts], final: bool
) -> list[list[Optimum]]:
    """Call `minimise`, with α concentrated out of the search where that is possible."""
    concentrated = moments.concentrated()
    if concentrated is None:
        found = minimise(moments, starts, final)
        return [_without_spurious_minima(moments, sample, x) for sample, x in enumerate(found)]
    is_alpha = moments.batch.form.mask("alpha")

    def at_zero_alpha(sample: int, start: Start) -> Start:
        if isinstance(start, Optimum):
            start = start.point
        if isinstance(start, Point):
            return moments.at_alpha(sample, start, 0.0)
        return np.where(is_alpha, 0.0, start)

    def at_best_alpha(sample: int, end: Optimum) -> Optimum:
        return replace(end, point=moments.at_alpha(sample, end.point), probes=())

    moved_starts = [
        [at_zero_alpha(sample, start) for start in own_starts]
        for sample, own_starts in enumerate(starts)
    ]
    return [
        [at_best_alpha(sample, end) for end in ends]
        for sample, ends in enumerate(minimise(concentrated, moved_starts, final))
    ]


def _without_spurious_minima(moments: Moments, sample: int, ends: list[Optimum]) -> list[Optimum]:
    """Reject the minima at which most costs are on their floor, if there is any other minimum.

    The log of such costs is a constant, so u vanishes. Weights that were set there would be nearly
    singular, and the next step could end anywhere.
    """
    floors = moments.cost_floor
    if floors is None or not cost_function(moments.batch.form).needs_positive_costs:
        return ends

    def is_spurious(end: Optimum) -> bool:
        costs = end.point.implied.costs[: moments.batch.counts[sample]]
        return end.converged and bool(costs.median() < floors[sample])

    if not any(end.converged and not is_spurious(end) for end in ends):
        return ends
    marked = [replace(end, status=Status.ON_FLOOR) if is_spurious(end) else end for end in ends]
    return sorted(marked, key=lambda end: not end.converged)


def _optimal_instruments_at(
    moments: Moments, points: Sequence[Point]
) -> list[tuple[Array, Array] | None]:
    batch = moments.batch
    free = ~moments.limits.fixed
    if batch.form.supply:
        return optimal_instruments(batch, points, free)
    bases = moments.conditions.bases[0].numpy()
    return [
        demand_instruments(sample, point, basis, free)
        for sample, point, basis in zip(batch.samples, points, bases, strict=True)
    ]


def _without_covariance(
    objective: Criterion, sample: int, optima: list[Optimum]
) -> Estimate[Criterion]:
    best = optima[0]
    parameters = np.concatenate([best.point.theta, objective.coefficients(sample, best.point)])
    held = best.boundary | objective.limits.fixed
    return Estimate(objective, optima, parameters, _unknown_covariance(parameters), held)


def _unknown_covariance(parameters: Array) -> Array:
    return np.full((len(parameters), len(parameters)), np.nan)


def _with_original_starts(optima: Sequence[Optimum], earlier: Sequence[Optimum]) -> list[Optimum]:
    """Label the ends of searches that began at earlier ends with the starts that led to those."""
    labelled = []
    for optimum in optima:
        starts = [start for end in optimum.starts for start in earlier[end].starts]
        labelled.append(replace(optimum, starts=tuple(sorted(starts))))
    return labelled


def _with_first_step(estimate: Estimate, first_step: Sequence[Optimum]) -> Estimate:
    """Record the step before an estimate. If that step failed, the estimate fails with it."""
    optima = _with_original_starts(estimate.optima, first_step)
    if not first_step[0].converged:
        optima = [replace(end, status=first_step[0].status, earlier=True) for end in optima]
    return replace(estimate, optima=optima, first_step=first_step)


def _failed(estimate: Estimate, status: Status) -> Estimate:
    """Give an estimate of NaN, whose one end has the given status."""
    optimum = replace(estimate.best, status=status, earlier=False)
    parameters = np.full_like(estimate.parameters, np.nan)
    covariance = _unknown_covariance(parameters)
    return Estimate(estimate.objective, [optimum], parameters, covariance, estimate.held)
