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
from blpmle.estimation.findings import AT_FLOOR, findings
from blpmle.estimation.leverage import unmeasured
from blpmle.estimation.progress import reporter
from blpmle.estimation.result import End, Result, Settings
from blpmle.estimation.robustness import (
    influential_rows,
    measure_influence,
    small_groups,
    too_few_nodes,
)
from blpmle.inputs import Specification
from blpmle.inputs.messages import listing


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
    return _checked(spec, settings, estimate, [*spec.likelihood_warnings, *small_groups(spec)])


@torch.inference_mode(False)
def run_gmm(spec: Specification, settings: Settings, starts: Array, progress: bool) -> Result:
    chosen = instruments.choose(spec)
    panel, weighting = panel_for(spec.sample, settings), Weighting(spec.clusters)
    moments = Moments(panel, [chosen.matrices])
    with reporter("GMM", progress, maximising=False) as report:
        (estimate,) = two_step_gmm(moments, [starts], weighting, settings.initial_update, report)
        if settings.estimator == "gmm_optimal" and estimate.best.point.feasible:
            (estimate,) = optimal_gmm(panel, [estimate], weighting, report)
    if not estimate.best.point.feasible and (message := _without_weights(estimate, settings)):
        estimate = replace(estimate, optima=[replace(o, message=message) for o in estimate.optima])
    return replace(_checked(spec, settings, estimate, chosen.warnings), instruments=chosen.names)


def _checked(
    spec: Specification, settings: Settings, estimate: Estimate, notes: list[str]
) -> Result:
    """The result, with all that its reader must be told."""
    result = _result(settings, _with_kinks_named(estimate))
    if not result.feasible:
        return replace(result, warnings=[*notes, *findings(spec, result, estimate.objective.panel)])
    result, withheld = _without_unmeasured(spec, result)
    found = measure_influence(spec, estimate)
    warnings = [
        *notes,
        *findings(spec, result, estimate.objective.panel),
        *withheld,
        *influential_rows(spec, result, found),
        *too_few_nodes(spec, estimate),
    ]
    by_row = np.full((len(spec.index), len(result.theta)), np.nan)
    if found is not None:
        by_row[:, ~result.boundary] = found.by_row[:, : (~result.boundary).sum()]
    named = [] if found is None else found.named.tolist()
    return replace(result, warnings=warnings, influence=by_row, influential=named)


def _with_kinks_named(estimate: Estimate) -> Estimate:
    """Where a cost is at its floor the objective has no gradient, and a search cannot settle."""
    floor = estimate.objective.cost_floor
    if floor is None or not estimate.objective.panel.form.log_costs:
        return estimate

    def stuck(optimum: Optimum) -> bool:
        gaps = (optimum.point.terms.costs / floor - 1).abs()
        return not optimum.converged and bool((gaps < 0.5).any())

    message = f"{AT_FLOOR} ({float(floor):g})"
    earlier = any(map(stuck, estimate.first_step[:1]))
    optima = [
        replace(o, message="in an earlier step, " * (not stuck(o)) + message)
        if earlier or stuck(o)
        else o
        for o in estimate.optima
    ]
    return replace(estimate, optima=optima)


def _without_unmeasured(spec: Specification, result: Result) -> tuple[Result, list[str]]:
    """Takes away the standard errors that a sandwich cannot give, and names them."""
    sample, settings = spec.sample, result.settings
    if settings.std_errors == "hessian":
        return result, []
    clusters = sample.market if settings.method == "mle" else spec.clusters
    unit = "row" if clusters is None else "cluster"
    clusters = np.arange(len(spec.index)) if clusters is None else clusters
    sides = (unmeasured(regressors, clusters) for regressors in (sample.demand, sample.cost))
    lost = np.concatenate([np.zeros(len(result.theta), bool), *sides])
    if not lost.any() or np.isnan(result.covariance).all():
        return result, []
    moments = ""
    if settings.method == "gmm":
        moments = " Their moments are fitted exactly, and are left out of the weights."
    note = (
        f"There is no standard error for {listing(np.array(spec.names)[lost], limit=8)}: each "
        f"rests on about one {unit}, whose shocks it fits, so {settings.std_errors} errors would "
        f"be far too small.{moments} The other errors stand. To test these, use the Hessian's "
        "errors of maximum likelihood, or groups that span more of the data."
    )
    covariance = np.where(lost | lost[:, None], np.nan, result.covariance)
    return replace(result, covariance=covariance), [note]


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
