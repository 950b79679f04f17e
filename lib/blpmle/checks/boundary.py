"""Estimates at a bound."""

import numpy as np

from blpmle.checks.case import Case, Findings
from blpmle.shocks import parts_of


def at_bounds(case: Case) -> Findings:
    spec, result, settings = case.spec, case.result, case.result.settings
    if not (names := result.on_boundary(spec)):
        return
    values = dict(zip(result.names(spec), result.parameters, strict=True))
    sigmas = set(np.array(spec.form.names)[case.estimate.objective.limits.sigmas])
    if zero := [name for name in names if values[name] == 0 or name in sigmas]:
        where = "at or too near zero" if any(values[name] for name in zero) else "at zero"
        others = "The others allow for it, and its interval runs up from zero."
        if result.zero_errors is None:
            others = "The others treat it as known."
        yield (
            f"On the boundary {where}: {', '.join(zero)}. A parameter there has no standard error. "
            f"{others}"
        )
    advice = {name: block.advice for block in spec.form.blocks for name in block.names}
    advice |= dict.fromkeys(settings.bounds, "Check the model, or widen `bounds`.")
    advice |= {
        x: part.advice(values[x]) for part in parts_of(spec, settings.law) for x in part.names
    }
    for name in (name for name in names if name not in zero):
        yield (
            f"On the boundary at {values[name]:g}: {name}. It has no standard error, and the "
            f"other standard errors treat it as known. {advice[name]}"
        )
