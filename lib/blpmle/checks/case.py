"""What a check is given."""

from typing import NamedTuple

from blpmle.checks.evidence import Evidence
from blpmle.core.market.state import State
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


class Case(NamedTuple):
    """A finished fit that has estimates.

    Attributes:
        spec: the model.
        result: what the fit found, complete but for its warnings.
        state: the markets at the estimate.
        evidence: what was measured for the checks alone.
    """

    spec: Specification
    result: Result
    state: State
    evidence: Evidence
