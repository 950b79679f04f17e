"""Fits without the measurements and checks that no result file holds. No estimate needs them."""

from collections.abc import Iterator
from contextlib import contextmanager

from blpmle.checks import CHECKS, economics
from blpmle.estimation.measurements import MEASUREMENTS, agreement, influence, simulation

# These only lead to warnings, or serve the test against GMM.
_ADVISORY = (influence.leave_one_out, influence.influence_functions, agreement.against_gmm)


@contextmanager
def fewer_checks(simulation_errors: bool = False) -> Iterator[None]:
    """Take the costly work out of the library's tables for a while. This is also a decorator.

    Args:
        simulation_errors: whether fits still measure their simulation errors.
    """
    all_measurements = MEASUREMENTS.copy()
    all_checks = CHECKS.copy()
    skipped = _ADVISORY if simulation_errors else (*_ADVISORY, simulation.simulation_errors)
    MEASUREMENTS[:] = [measure for measure in all_measurements if measure not in skipped]
    CHECKS[:] = [check for check in all_checks if check is not economics.plausibility]
    try:
        yield
    finally:
        MEASUREMENTS[:] = all_measurements
        CHECKS[:] = all_checks
