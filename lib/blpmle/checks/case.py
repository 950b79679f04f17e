"""What a check is given, and what it gives."""

from collections.abc import Iterator
from typing import NamedTuple

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.market.state import State
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


class Case(NamedTuple):
    """A fit that has estimates. Its result has what earlier checks amended."""

    spec: Specification
    result: Result
    estimate: Estimate
    state: State


# A warning, or the result with whatever the check measures or withdraws.
Findings = Iterator[str | Result]
LARGE_SHIFT, FAR = 0.5, 10  # in standard errors


def amount(size: float) -> str:
    """One Newton step is no guide to the size of a long move."""
    return f"more than {FAR} standard errors" if size > FAR else f"about {size:.1f} standard errors"
