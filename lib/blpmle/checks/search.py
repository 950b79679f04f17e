"""Whether the search reached an optimum, and the only one."""

from collections.abc import Iterator

from blpmle.checks.case import Case
from blpmle.core.search.status import Status
from blpmle.errors import Notice, listing
from blpmle.results.result import End, Result

# A smaller difference between two values of a criterion is within the search's tolerance.
VALUE_TOLERANCE = 1e-3


# The most optima that a warning describes.
MOST_DESCRIBED = 5


def failure(result: Result) -> Notice:
    """The warning of a fit that has no estimates, which is given no other check."""
    return Notice(
        "fit-failed",
        f"The fit failed, and has no estimates: {result.best.message}. Check the model, or try "
        "other starts.",
    )


def convergence(case: Case) -> Iterator[Notice]:
    """Warn if the search did not converge, found several optima, or passed a better point."""
    result, best = case.result, case.result.best
    if not best.converged:
        reason = best.message
        if best.status is Status.AT_KINK and case.evidence.cost_floor is not None:
            reason += f" ({case.evidence.cost_floor:g})"
        yield Notice(
            "not-converged",
            f"The fit did not converge: {reason}. Its numbers are where the search stopped, not "
            f"estimates. {best.status.advice}",
        )

    optima = [end for end in result.optima if end.converged]
    if len(optima) > 1:
        use = "is where the bias correction starts" if result.uncorrected else "is reported"
        described = "; ".join(_describe(case, end) for end in optima[:MOST_DESCRIBED])
        yield Notice(
            "several-optima",
            f"The starts led to {len(optima)} distinct optima, and the best {use}: {described}. "
            "More starts may find a better one.",
        )

    # A pole beats any optimum, and has a check of its own. A minimum on the floor is spurious.
    no_rivals = (Status.AT_POLE, Status.ON_FLOOR)
    rivals = [end for end in result.optima if end.status not in no_rivals] or result.optima
    rival = min(rivals, key=lambda end: end.value)
    if rival.value < result.optima[0].value - VALUE_TOLERANCE:
        yield Notice(
            "local-optimum",
            f"A search that did not converge ({rival.message}) did better than the reported "
            f"optimum, which is therefore only a local one: {_describe(case, rival)}.",
        )


def _describe(case: Case, end: End) -> str:
    pairs = zip(case.spec.form.names, end.theta, strict=True)
    theta = listing((f"{name} = {value:.4g}" for name, value in pairs), limit=8)
    return f"{case.result.estimator.describe_value(end.value)} at {theta}"
