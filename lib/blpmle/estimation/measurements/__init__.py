"""What is computed at an estimate once the search has ended, and before any check.

A measurement takes a `Draft` and returns it with more fields of its result or its evidence filled
in. It returns the draft unchanged if it does not apply, and it never warns.
"""

from collections.abc import Callable

from blpmle.estimation.measurements import (
    agreement,
    dummies,
    influence,
    nesting,
    poles,
    simulation,
    survey,
)
from blpmle.estimation.measurements.draft import Draft

Measurement = Callable[[Draft], Draft]

# They run in this order. Each comment says what its group needs from the groups above it.
MEASUREMENTS: list[Measurement] = [
    # This settles which standard errors there are, so it comes first.
    dummies.withdraw_unmeasured_errors,
    # These need nothing else.
    dummies.count_dummies,
    poles.locate_poles,
    nesting.nest_gaps,
    survey.micro_fit,
    influence.leave_one_out,
    influence.influence_functions,
    simulation.simulation_errors,
    # This needs the influence functions.
    agreement.against_gmm,
]
