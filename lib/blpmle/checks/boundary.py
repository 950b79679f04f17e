"""Whether any estimate is at a bound, where it has no standard error."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.errors import Notice
from blpmle.shocks import components_of


def at_bounds(case: Case) -> Iterator[Notice]:
    """Warn once of all the parameters at zero, and once of each that is at another bound."""
    spec, result = case.spec, case.result
    names = result.on_boundary(spec)
    if not names:
        return
    values = dict(zip(result.names(spec), result.parameters, strict=True))

    # A σ is also on the boundary if it is too small to be told from zero.
    sigmas = [spec.form.names[k] for k in np.flatnonzero(case.evidence.free_sigmas)]
    at_zero = [name for name in names if values[name] == 0 or name in sigmas]
    if at_zero:
        where = "at or too near zero" if any(values[name] for name in at_zero) else "at zero"
        others = "The others allow for it, and its interval runs up from zero."
        if result.zero_errors is None:
            others = "The others treat it as known."
        yield Notice(
            "estimate-at-zero",
            f"On the boundary {where}: {', '.join(at_zero)}. A parameter there has no standard "
            f"error. {others}",
        )

    advice = _advice_by_parameter(case, values)
    for name in names:
        if name not in at_zero:
            yield Notice(
                "estimate-at-bound",
                f"On the boundary at {values[name]:g}: {name}. It has no standard error, and the "
                f"other standard errors treat it as known. {advice[name]}",
            )


def _advice_by_parameter(case: Case, values: dict[str, float]) -> dict[str, str]:
    """What to do if each parameter is at a bound."""
    settings = case.result.settings
    advice = {name: block.advice for block in case.spec.form.blocks for name in block.names}
    for name in settings.bounds:
        advice[name] = "Check the model, or widen `bounds`."
    for component in components_of(case.spec, settings):
        for name in component.names:
            advice[name] = component.advice(values[name])
    return advice
