"""Running an estimator of the core on one specification."""

from dataclasses import replace
from typing import Literal, cast

import numpy as np
import torch

from blpmle.core.estimators import Estimate, maximum_likelihood, optimal_gmm, two_step_gmm
from blpmle.core.likelihood import Likelihood
from blpmle.core.moments import Moments, Weighting
from blpmle.core.panel import Panel
from blpmle.core.sample import Array, Sample
from blpmle.core.search import Optimum
from blpmle.errors import InputError
from blpmle.estimation import instruments
from blpmle.estimation.findings import findings
from blpmle.estimation.progress import reporter
from blpmle.estimation.result import End, Result, Settings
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
        (estimate,) = maximum_likelihood(objective, [starts], report)
    if settings.std_errors == "clustered" and estimate.information is not None:
        covariance = estimate.information.covariance(estimate.best.boundary, clustered=True)
        estimate = replace(estimate, covariance=covariance)
    result = _result(settings, estimate)
    return replace(result, warnings=findings(spec, result))


@torch.inference_mode(False)
def run_gmm(spec: Specification, settings: Settings, starts: Array, progress: bool) -> Result:
    chosen = instruments.choose(spec)
    panel, weighting = panel_for(spec.sample, settings), Weighting(spec.clusters)
    moments = Moments(panel, [chosen.matrices])
    with reporter("GMM", progress, maximising=False) as report:
        (estimate,) = two_step_gmm(moments, [starts], weighting, settings.initial_update, report)
        if settings.estimator == "gmm_optimal" and estimate.best.point.feasible:
            (estimate,) = optimal_gmm(panel, [estimate], weighting, report)
    result = replace(_result(settings, estimate), instruments=chosen.names)
    if not estimate.best.point.feasible and (message := _without_weights(estimate, settings)):
        result = replace(result, ends=[replace(end, message=message) for end in result.ends])
    return replace(result, warnings=[*chosen.warnings, *findings(spec, result)])


def _without_weights(estimate: Estimate, settings: Settings) -> str | None:
    """To the search, weights that do not exist look like a criterion with no feasible point."""
    singular = (
        "the moments' covariance is singular, so there are no efficient weights; this happens "
        "when an instrument is zero outside a few rows or clusters"
    )
    if any(optimum.point.feasible for optimum in estimate.first_step):
        return singular
    return f"the first start is infeasible, or {singular}" if settings.initial_update else None


def _result(settings: Settings, estimate: Estimate) -> Result:
    point = estimate.best.point
    # The last θ that a failed search tried is not an estimate.
    keep = 1.0 if point.feasible and np.isfinite(estimate.parameters).all() else np.nan
    return Result(
        settings=settings,
        ends=[_end(optimum) for optimum in estimate.optima],
        parameters=estimate.parameters * keep,
        covariance=estimate.covariance * keep,
        boundary=estimate.best.boundary,
        delta=point.terms.outcomes[0].numpy() * keep,
        costs=point.terms.costs.numpy() * keep,
        residuals=point.residuals.numpy() * keep,
        moments=estimate.moments,
    )


def _end(optimum: Optimum) -> End:
    return End(
        theta=optimum.point.theta.tolist(),
        value=float(optimum.point.value),
        converged=bool(optimum.converged),
        message=optimum.message,
        starts=[int(start) for start in optimum.starts],
        gradient=float(optimum.gradient_norm),
        curvature=float(optimum.curvature),
    )
