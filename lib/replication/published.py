"""The likelihood that reproduces the printed results, and its two slips one at a time.

None of these is a valid estimator: they exist for comparison with the paper. Ask for one by name,
as in `model.fit_mle(likelihood=PublishedLikelihood)`.
"""

from torch import Tensor

from blpmle.core.als import alternate, dot, project
from blpmle.core.likelihood import Likelihood


def printed_step(ols: Tensor, basis: Tensor, other: Tensor) -> Tensor:
    """The alternating least squares step with the plus signs of the paper's appendix.

    β solves (X'X u'u + X'u u'X) β = X'δ u'u + X'u u'δ, so ξ = e − û u'e / (u'u + û'û).
    """
    projected = project(basis, other)
    return ols - projected * (dot(other, ols) / dot(other, other + projected))


class PrintedSign(Likelihood):
    """The linear parameters follow the printed step."""

    name = "mle_printed_sign"

    def residuals(self, outcomes: Tensor, bases: tuple[Tensor, Tensor]) -> Tensor:
        # The step minimises nothing, so the envelope theorem fails: differentiate through it.
        return alternate(outcomes, bases, printed_step)


class NoLogCostTerm(Likelihood):
    """−Σ log c is left out, and costs under a floor are raised to it."""

    name = "mle_no_log_cost_term"
    log_cost_term = False
    floors_costs = True


class PublishedLikelihood(PrintedSign, NoLogCostTerm):
    """Both slips."""

    name = "mle_published"
