"""From an estimate to a `Result`: compute everything first, and then check it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from blpmle.checks import run_checks
from blpmle.checks.case import Case
from blpmle.checks.evidence import Evidence
from blpmle.checks.search import failure
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.market.state import State
from blpmle.errors import Notice
from blpmle.estimation.measurements import MEASUREMENTS
from blpmle.estimation.measurements.draft import Draft
from blpmle.estimation.statuses import with_kinks_named, with_poles_named
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import Result, result_of

if TYPE_CHECKING:
    from blpmle.estimation.fitter import Fitter


def finish(
    fitter: "Fitter",
    spec: Specification,
    settings: Settings,
    estimate: Estimate,
    notices: Sequence[Notice],
) -> Result:
    """Run the `MEASUREMENTS` on an estimate, and then the `CHECKS`.

    Both are skipped if the fit failed, or if `settings.checked` is off.

    Args:
        fitter: what made the estimate.
        spec: the model.
        settings: the estimator's options.
        estimate: the estimate, with the covariance that is to be reported.
        notices: warnings from before the search, which come first.

    Returns:
        The result, with all its warnings.
    """
    estimate = with_poles_named(with_kinks_named(estimate))
    result = result_of(settings, estimate)
    if not result.feasible:
        return replace(result, warnings=[*notices, failure(result)])
    if not settings.checked:
        return replace(result, warnings=list(notices))

    objective = estimate.objective.but(progress=None)
    floor = None if objective.cost_floor is None else float(objective.cost_floor)
    evidence = Evidence(free_sigmas=objective.limits.sigmas, cost_floor=floor)
    draft = Draft(fitter, spec, replace(estimate, objective=objective), result, evidence)
    for measure in MEASUREMENTS:
        draft = measure(draft)

    state = State(spec.sample, result.theta, result.delta, result.costs, objective.batch)
    found = run_checks(Case(spec, draft.result, state, draft.evidence))
    return replace(draft.result, warnings=[*notices, *found])
