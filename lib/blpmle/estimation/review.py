"""From an estimate to a `Result`, with all that its reader must be told."""

from dataclasses import replace

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.estimators.projection import Projection
from blpmle.core.search.multistart import Optimum
from blpmle.estimation.findings import AT_FLOOR, findings
from blpmle.estimation.leverage import unmeasured
from blpmle.estimation.result import Result, Settings, result_of
from blpmle.estimation.robustness import influential_rows, measure_influence, too_few_nodes
from blpmle.inputs import Specification
from blpmle.inputs.reading.messages import listing


def reviewed(
    spec: Specification, settings: Settings, estimate: Estimate, notes: list[str]
) -> Result:
    result = result_of(settings, _with_kinks_named(estimate))
    if not result.feasible:
        return replace(result, warnings=[*notes, *findings(spec, result, estimate.objective.panel)])
    result, withheld = _without_unmeasured(spec, result, estimate.objective.projection)
    found = measure_influence(spec, settings, estimate)
    warnings = [
        *notes,
        *findings(spec, result, estimate.objective.panel),
        *withheld,
        *influential_rows(spec, result, found),
        *too_few_nodes(spec, estimate),
    ]
    by_row = np.full((len(spec.index), len(result.theta)), np.nan)
    if found is not None:
        by_row[:, ~result.held] = found.by_row[:, : (~result.held).sum()]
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


def _without_unmeasured(
    spec: Specification, result: Result, projection: Projection
) -> tuple[Result, list[str]]:
    """Takes away the standard errors that a sandwich cannot give, and names them."""
    settings = result.settings
    if settings.std_errors == "hessian":
        return result, []
    clusters = settings.clusters
    unit = "row" if clusters is None else "cluster"
    clusters = np.arange(len(spec.index)) if clusters is None else clusters
    factors = zip(projection.bases, projection.inverses, strict=True)
    sides = (
        unmeasured(basis[0].numpy(), inverse[0].numpy(), clusters) for basis, inverse in factors
    )
    lost = np.concatenate(
        [np.zeros(len(result.theta), bool), *sides, np.zeros(len(settings.law_names), bool)]
    )
    if not lost.any() or np.isnan(result.covariance).all():
        return result, []
    moments = ""
    if settings.method == "gmm":
        moments = " Their moments are fitted exactly, and are left out of the weights."
    note = (
        f"There is no standard error for {listing(np.array(result.names(spec))[lost], limit=8)}: "
        f"each rests on about one {unit}, whose shocks it fits, so {settings.std_errors} errors "
        f"would be far too small.{moments} The other errors stand. To test these, use the "
        "Hessian's errors of maximum likelihood, or groups that span more of the data."
    )
    covariance = np.where(lost | lost[:, None], np.nan, result.covariance)
    return replace(result, covariance=covariance), [note]
