"""Fits without the checks whose findings no result file holds. No estimate depends on them."""

from collections.abc import Iterator
from contextlib import contextmanager

from blpmle.checks import CHECKS, agreement, draws, economics, pulls, rows

# These only warn, or serve the test against GMM.
_ADVISORY = (economics.plausibility, rows.influential_rows, pulls.by_row, agreement.against_gmm)


@contextmanager
def fewer_checks(simulation_errors: bool = False) -> Iterator[None]:
    """Takes the costly checks out of the library's table for a while. It also decorates."""
    every, skipped = CHECKS.copy(), list(_ADVISORY)
    if not simulation_errors:
        skipped.append(draws.simulation_errors)
    CHECKS[:] = [check for check in every if check not in skipped]
    try:
        yield
    finally:
        CHECKS[:] = every
