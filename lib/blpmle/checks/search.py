"""Whether the search reached an optimum, and the only one."""

from dataclasses import replace

from blpmle.checks.case import Case, Findings
from blpmle.core.estimators.procedures import Estimate
from blpmle.core.search.multistart import Optimum
from blpmle.core.search.status import Status
from blpmle.errors import listing
from blpmle.results.result import End

BETTER = 1e-3  # a smaller lead in ℓ or in the GMM criterion is within the search's tolerance


def convergence(case: Case) -> Findings:
    result, best = case.result, case.result.best

    def describe(end: End) -> str:
        mle = result.settings.method == "mle"
        value = f"log-likelihood {-end.value:.3f}" if mle else f"objective {end.value:.4f}"
        pairs = zip(case.spec.form.names, end.theta, strict=True)
        return f"{value} at {listing((f'{name} = {x:.4g}' for name, x in pairs), limit=8)}"

    if not best.converged:
        floor = case.estimate.objective.cost_floor if best.status is Status.AT_KINK else None
        reason = best.message if floor is None else f"{best.message} ({float(floor):g})"
        yield (
            f"The fit did not converge: {reason}. Its numbers are where the search stopped, not "
            f"estimates. {best.status.advice}"
        )
    if len(optima := [end for end in result.optima if end.converged]) > 1:
        use = "is where the bias correction starts" if result.uncorrected else "is reported"
        yield (
            f"The starts led to {len(optima)} distinct optima, and the best {use}: "
            f"{'; '.join(map(describe, optima[:5]))}. More starts may find a better one."
        )
    ends = [end for end in result.optima if end.status is not Status.AT_POLE] or result.optima
    if (end := min(ends, key=lambda x: x.value)).value < result.optima[0].value - BETTER:
        yield (
            f"A search that did not converge ({end.message}) did better than the reported "
            f"optimum, which is therefore only a local one: {describe(end)}."
        )


def with_kinks_named(estimate: Estimate) -> Estimate:
    """Where a cost is at its floor the objective has no gradient, and a search cannot settle."""
    floor = estimate.objective.cost_floor
    if floor is None or not estimate.objective.batch.form.log_costs:
        return estimate

    def stuck(end: Optimum) -> bool:
        return not end.converged and bool(((end.point.terms.costs / floor - 1).abs() < 0.5).any())

    earlier = any(map(stuck, estimate.first_step[:1]))
    optima = [
        replace(o, status=Status.AT_KINK, earlier=not stuck(o)) if earlier or stuck(o) else o
        for o in estimate.optima
    ]
    return replace(estimate, optima=optima)
