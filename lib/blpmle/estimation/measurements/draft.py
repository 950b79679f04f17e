"""A fit between its search and its checks."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from blpmle.checks.evidence import Evidence
from blpmle.core.estimators.procedures import Estimate
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result

if TYPE_CHECKING:
    from blpmle.estimation.fitter import Fitter


@dataclass(frozen=True)
class Draft:
    """A fit that has estimates, with what has been measured on it so far.

    Attributes:
        fitter: what made the estimate, and does each computation that depends on the estimator.
        spec: the model.
        estimate: the estimate with its criterion, which a measurement may evaluate elsewhere.
        result: what the user will be given.
        evidence: what only the checks will read.
    """

    fitter: "Fitter"
    spec: Specification
    estimate: Estimate
    result: Result
    evidence: Evidence

    def with_result(self, **changes: Any) -> Self:
        """A copy in which these fields of the result are set."""
        return replace(self, result=replace(self.result, **changes))

    def with_evidence(self, **changes: Any) -> Self:
        """A copy in which these fields of the evidence are set."""
        return replace(self, evidence=replace(self.evidence, **changes))
