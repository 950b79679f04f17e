"""Whether an estimate rests on a few rows."""

from collections.abc import Iterator

import numpy as np

from blpmle.checks.case import Case
from blpmle.checks.evidence import JointInfluence
from blpmle.checks.shifts import LONGEST_MEASURABLE_SHIFT, MATERIAL_SHIFT, describe_shift
from blpmle.core.market.costs import cost_function
from blpmle.errors import Notice, listing

# The most rows that the warning names.
MOST_NAMED = 8


def influential_rows(case: Case) -> Iterator[Notice]:
    """Name the rows that the others do not predict, if leaving them out would move an estimate."""
    spec, result, joint = case.spec, case.result, case.evidence.joint_influence
    if joint is None:
        return
    rows = result.influential
    cited = listing(map(spec.cite, rows[:MOST_NAMED]), MOST_NAMED, total=len(rows))
    subject = "One row sets" if len(rows) == 1 else f"{len(rows):,} rows set"
    them = "it" if len(rows) == 1 else "them"

    k = _parameter_to_name(joint, nonlinear=int((~result.held).sum()))
    text = (
        f"{subject} the answer: {cited}. The other rows do not predict {them}, and would "
        f"{_direction(joint, k)} {spec.names[joint.positions[k]]} by "
        f"{describe_shift(abs(joint.shifts[k]))}. "
    )
    is_bounded = result.estimator.uses_jacobian and cost_function(spec.form).needs_positive_costs
    if is_bounded and result.costs.argmin() in rows:
        text += (
            "With log costs every markup must be under its price, so the cheapest rows hold alpha "
            "up. "
        )
    text += (
        f"Check {them} for mistakes, refit without {them}, or compare with "
        f"{result.estimator.alternative}. fit.influence() has every row."
    )
    yield Notice("influential-rows", text)


def _parameter_to_name(joint: JointInfluence, nonlinear: int) -> int:
    """The parameters that shape elasticities come first, if they move materially.

    The first of all is α, unless it is held. `nonlinear` is the number of estimated θ.
    """
    sizes = np.abs(joint.shifts)
    if sizes[0] >= MATERIAL_SHIFT:
        return 0
    if sizes[:nonlinear].max() >= MATERIAL_SHIFT:
        return int(sizes[:nonlinear].argmax())
    return int(sizes.argmax())


def _direction(joint: JointInfluence, k: int) -> str:
    """A step in a straight line can mistake even the direction of a long move."""
    if np.abs(joint.shifts).max() > LONGEST_MEASURABLE_SHIFT:
        return "move"
    return "raise" if joint.shifts[k] > 0 else "lower"
