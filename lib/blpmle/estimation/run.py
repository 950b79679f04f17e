"""Running an estimator of the core on one specification."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood, optimal_gmm
from blpmle.core.layout.sample import Array, Sample
from blpmle.core.panels.correction import corrected
from blpmle.core.search.driver import Progress
from blpmle.core.search.multistart import Starts
from blpmle.core.search.space import Limits
from blpmle.core.search.starts import natural_units
from blpmle.errors import InputError
from blpmle.estimation import instruments
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.clusters import uncounted_effects
from blpmle.estimation.laws import likelihood_for, panel_for
from blpmle.estimation.progress import reporter
from blpmle.estimation.result import Result, Settings
from blpmle.estimation.review import reviewed
from blpmle.estimation.robustness import small_groups
from blpmle.inputs import Specification


def likelihood_name(likelihood: type[Likelihood]) -> str:
    """A variant that sets no name of its own must not pass for the likelihood it changes."""
    if not (isinstance(likelihood, type) and issubclass(likelihood, Likelihood)):
        raise InputError(f"`likelihood` must be a subclass of Likelihood, not {likelihood!r}.")
    return str(vars(likelihood).get("name", likelihood.__name__))


@torch.inference_mode(False)
def run_mle(
    spec: Specification,
    settings: Settings,
    likelihood: type[Likelihood],
    starts: Array,
    progress: bool,
) -> Result:
    with reporter("Maximum likelihood", progress, maximising=True) as report:
        estimate = estimate_mle(spec, settings, likelihood, starts, report)
    if settings.clusters is not None and estimate.information is not None:
        covariance = estimate.information.covariance(estimate.held, settings.clusters)
        estimate = replace(estimate, covariance=covariance)
    notes = [
        *spec.likelihood_warnings,
        *small_groups(spec, settings, estimate.objective.projection),
    ]
    return reviewed(spec, settings, estimate, notes)


def estimate_mle(
    spec: Specification,
    settings: Settings,
    likelihood: type[Likelihood],
    starts: Array,
    report: Progress | None = None,
) -> Estimate:
    objective, limits = likelihood_for(spec, settings, likelihood), _limits(spec, settings)

    def search(points: Array) -> Estimate:
        return maximum_likelihood(objective, [points], limits, report)[0]

    estimate = _with_columns_turned(search, starts, spec.sample, limits)
    if settings.bias_correction and estimate.best.point.feasible:
        return corrected(estimate, limits, list(starts), report)
    return estimate


@torch.inference_mode(False)
def run_gmm(
    spec: Specification,
    settings: Settings,
    starts: Array,
    progress: bool,
    weights: Result | None = None,
) -> Result:
    """weights: a fit whose residuals set those of the first step."""
    chosen = instruments.choose(spec, settings)
    with reporter("GMM", progress, maximising=False) as report:
        estimate = estimate_gmm(spec, settings, chosen.matrices, starts, report, weights)
    if not estimate.best.point.feasible and (message := _without_weights(estimate, settings)):
        estimate = replace(estimate, optima=[replace(o, message=message) for o in estimate.optima])
    result = reviewed(spec, settings, estimate, chosen.warnings)
    return replace(result, instruments=chosen.names, first_stage=chosen.first_stage)


def estimate_gmm(
    spec: Specification,
    settings: Settings,
    matrices: tuple[Array, Array],
    starts: Array,
    report: Progress | None = None,
    weights: Result | None = None,
) -> Estimate:
    panel, limits = panel_for(spec.sample, settings), _limits(spec, settings)
    weighting = _weighting(spec, settings)

    def search(points: Array) -> Estimate:
        moments, begin = Moments(panel, [matrices]), cast(Starts, points)
        residuals = None if weights is None else [torch.tensor(weights.residuals)]
        if settings.initial_update:
            (point,) = moments([0], points[:1])
            if moments.concentrated() and not limits.fixed[0] and not limits.bounded[0]:
                point = moments.at_alpha(0, point)
            residuals, begin = [point.residuals], [point, *points[1:]]
        return gmm(moments, [begin], weighting, settings.steps, residuals, limits, report)[0]

    estimate = _with_columns_turned(search, starts, spec.sample, limits)
    if settings.estimator == "gmm_optimal" and estimate.best.point.feasible:
        (estimate,) = optimal_gmm(panel, [estimate], weighting, limits, report)
    return estimate


@torch.inference_mode(False)
def run_optimal(spec: Specification, settings: Settings, first: Result, progress: bool) -> Result:
    """One GMM step, with optimal instruments at another fit's θ, β and γ."""
    sample, weighting, size = spec.sample, _weighting(spec, settings), len(first.theta)
    panel, matrices = panel_for(sample, settings), (sample.demand, sample.cost)
    if not sample.form.supply:  # the first instruments predict its prices
        matrices = instruments.choose(spec, settings).matrices
    everything = Limits.of(sample.form, np.ones(size, bool))
    (estimate,) = gmm(
        Moments(panel, [matrices]), [first.theta[None]], weighting, 1, None, everything
    )
    if (point := estimate.best.point).feasible:
        beta, gamma = np.split(first.parameters[size : len(spec.names)], [sample.demand.shape[1]])
        left = point.terms.outcomes.numpy() - [sample.demand @ beta, sample.cost @ gamma]
        point = replace(point, residuals=torch.tensor(np.array(sample.absorbed(*left))))
        end = replace(estimate.best, point=point, probes=(), converged=first.best.converged)
        estimate = replace(estimate, optima=[replace(end, message=first.best.message)])
        with reporter("GMM", progress, maximising=False) as report:
            (estimate,) = optimal_gmm(panel, [estimate], weighting, _limits(spec, settings), report)
    return reviewed(spec, settings, estimate, [])


def _with_columns_turned(
    search: Callable[[Array], Estimate], starts: Array, sample: Sample, limits: Limits
) -> Estimate:
    """A Cholesky column and its negative are one model. So where a diagonal entry stops at zero,
    the way on is to turn the rest of its column, and that start is added."""
    estimate = search(starts)
    columns = np.array([column for _, column in sample.form.pairs], np.int64)
    stopped = (estimate.best.boundary & limits.positive)[columns] & ~limits.fixed[
        sample.form.copies
    ]
    if not stopped.any():
        return estimate
    turned = estimate.best.point.theta.copy()
    turned[sample.form.copies] *= np.where(stopped, -1, 1)
    turned[columns[stopped]] = 0.1 * natural_units(sample)[columns[stopped]]
    return search(np.vstack([starts, turned]))


def _limits(spec: Specification, settings: Settings) -> Limits:
    return limits_of(spec, settings.bounds, settings.fixed)


def _weighting(spec: Specification, settings: Settings) -> Weighting:
    weighting, rows = Weighting(settings.clusters, settings.centre_clusters), len(spec.index)
    if not settings.count_effects:
        return weighting
    demand, cost = (rows / (rows - n) for n in uncounted_effects(spec.sample, settings.clusters))
    return replace(weighting, inflation=(demand, cost))


def _without_weights(estimate: Estimate, settings: Settings) -> str | None:
    """To the search, weights that do not exist look like a criterion with no feasible point."""
    singular = (
        "the moments' covariance is singular, so there are no efficient weights; this happens "
        "when an instrument is zero outside a few rows or clusters"
    )
    if any(optimum.point.feasible for optimum in estimate.first_step):
        return singular
    return (
        f"the first start is infeasible, or {singular}"
        if settings.initial_update or settings.borrowed
        else None
    )
