"""Running an estimator of the core on one specification."""

from dataclasses import replace
from typing import Literal, cast

import numpy as np
import torch

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood, optimal_gmm
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array, Sample
from blpmle.core.search.multistart import Starts
from blpmle.errors import InputError
from blpmle.estimation import instruments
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


def panel_for(sample: Sample, settings: Settings) -> Panel:
    return Panel([sample], cast(Literal["newton", "squarem"], settings.inversion))


@torch.inference_mode(False)
def run_mle(
    spec: Specification,
    settings: Settings,
    likelihood: type[Likelihood],
    starts: Array,
    progress: bool,
) -> Result:
    objective = likelihood(panel_for(spec.sample, settings))
    with reporter("Maximum likelihood", progress, maximising=True) as report:
        (estimate,) = maximum_likelihood(objective, [starts], _fixed(spec, settings), report)
    if settings.std_errors == "clustered" and estimate.information is not None:
        covariance = estimate.information.covariance(estimate.held, clustered=True)
        estimate = replace(estimate, covariance=covariance)
    notes = [*spec.likelihood_warnings, *small_groups(spec, objective.projection)]
    return reviewed(spec, settings, estimate, notes)


@torch.inference_mode(False)
def run_gmm(
    spec: Specification,
    settings: Settings,
    starts: Array,
    progress: bool,
    weights: Result | None = None,
) -> Result:
    """weights: a fit whose residuals set those of the first step."""
    chosen, fixed = instruments.choose(spec, len(settings.fixed)), _fixed(spec, settings)
    panel, weighting = panel_for(spec.sample, settings), _weighting(spec, settings)
    moments, begin = Moments(panel, [chosen.matrices]), cast(Starts, starts)
    residuals = None if weights is None else [torch.tensor(weights.residuals)]
    if settings.initial_update:
        (point,) = moments([0], starts[:1])
        residuals, begin = [point.residuals], [point, *starts[1:]]
    with reporter("GMM", progress, maximising=False) as report:
        (estimate,) = gmm(moments, [begin], weighting, settings.steps, residuals, fixed, report)
        if settings.estimator == "gmm_optimal" and estimate.best.point.feasible:
            (estimate,) = optimal_gmm(panel, [estimate], weighting, fixed, report)
    if not estimate.best.point.feasible and (message := _without_weights(estimate, settings)):
        estimate = replace(estimate, optima=[replace(o, message=message) for o in estimate.optima])
    return replace(reviewed(spec, settings, estimate, chosen.warnings), instruments=chosen.names)


@torch.inference_mode(False)
def run_optimal(spec: Specification, settings: Settings, first: Result, progress: bool) -> Result:
    """One GMM step, with optimal instruments at another fit's θ, β and γ."""
    sample, weighting = spec.sample, _weighting(spec, settings)
    panel, everything = panel_for(sample, settings), np.ones(len(first.theta), bool)
    exact = Moments(panel, [(sample.demand, sample.cost)])
    (estimate,) = gmm(exact, [first.theta[None]], weighting, 1, None, everything)
    if (point := estimate.best.point).feasible:
        beta, gamma = np.split(first.parameters[len(first.theta) :], [sample.demand.shape[1]])
        fitted = torch.tensor(np.array([sample.demand @ beta, sample.cost @ gamma]))
        point = replace(point, residuals=point.terms.outcomes - fitted)
        end = replace(estimate.best, point=point, probes=(), converged=first.best.converged)
        estimate = replace(estimate, optima=[replace(end, message=first.best.message)])
        with reporter("GMM", progress, maximising=False) as report:
            (estimate,) = optimal_gmm(panel, [estimate], weighting, _fixed(spec, settings), report)
    return reviewed(spec, settings, estimate, [])


def _fixed(spec: Specification, settings: Settings) -> np.ndarray:
    return np.isin(np.arange(len(spec.nonlinear_names)), settings.fixed)


def _weighting(spec: Specification, settings: Settings) -> Weighting:
    return Weighting(spec.clusters, settings.centre_clusters)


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
