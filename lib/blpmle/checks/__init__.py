"""The checks on a finished fit.

A check is a pure function from a `Case` to the `Notice`s that its reader must see. It changes
nothing and never evaluates the estimator's criterion, so no check depends on another. Whatever
needs the criterion is computed first, by `estimation.measurements`.
"""

from collections.abc import Callable, Iterable

from blpmle.checks import (
    agreement,
    boundary,
    cost_edge,
    draws,
    dummies,
    economics,
    nesting,
    precision,
    rows,
    search,
    survey,
)
from blpmle.checks.case import Case
from blpmle.errors import Notice

Check = Callable[[Case], Iterable[Notice]]

# The order of this table is the order in which a fit's warnings appear.
CHECKS: list[Check] = [
    dummies.small_groups,
    search.convergence,
    economics.plausibility,
    cost_edge.on_the_floor,
    cost_edge.near_a_pole,
    cost_edge.scale_as_shift,
    nesting.order_of_levels,
    survey.micro_moments,
    boundary.at_bounds,
    precision.precision,
    dummies.unmeasured_errors,
    rows.influential_rows,
    agreement.against_gmm,
    draws.simulation_errors,
]


def run_checks(case: Case) -> list[Notice]:
    """The warnings of every check on a fit that has estimates, in order."""
    return [notice for check in CHECKS for notice in check(case)]
