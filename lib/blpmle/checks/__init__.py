"""From an estimate to a `Result`, with all that its reader must be told."""

from collections.abc import Callable
from dataclasses import replace

from blpmle.checks import (
    agreement,
    boundary,
    cost_edge,
    draws,
    dummies,
    economics,
    nesting,
    precision,
    pulls,
    rows,
    search,
    survey,
)
from blpmle.checks.case import Case, Findings
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.market.state import State
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import Result, result_of

CHECKS: list[Callable[[Case], Findings]] = [
    dummies.small_groups,
    search.convergence,
    economics.plausibility,
    cost_edge.on_the_floor,
    cost_edge.near_a_pole,
    nesting.order_of_levels,
    survey.micro_moments,
    boundary.at_bounds,
    precision.vagueness,
    dummies.unmeasured_errors,
    rows.influential_rows,
    pulls.by_row,
    agreement.against_gmm,
    draws.simulation_errors,
]


def reviewed(
    spec: Specification, settings: Settings, estimate: Estimate, notes: list[str]
) -> Result:
    result, notes = (
        result_of(settings, cost_edge.with_poles_named(search.with_kinks_named(estimate))),
        list(notes),
    )
    if not result.feasible:
        notes.append(
            f"The fit failed, and has no estimates: {result.best.message}. "
            "Check the model, or try other starts."
        )
        return replace(result, warnings=notes)
    estimate = replace(estimate, objective=estimate.objective.but(progress=None))
    state = State(spec.sample, result.theta, result.delta, result.costs, estimate.objective.batch)
    for check in CHECKS if settings.checked else ():
        for found in check(Case(spec, result, estimate, state)):
            if isinstance(found, str):
                notes.append(found)
            else:
                result = found
    return replace(result, warnings=notes)
