"""The likelihood that reproduces the printed results, and its two errors one at a time.

None of these is a valid estimator: they exist for comparison with the paper. Ask for one by name,
as in `model.fit_mle(likelihood=PublishedLikelihood)`.
"""

from torch import Tensor

from blpmle.core.als import alternate, dot, project
from blpmle.core.likelihood import Likelihood


def printed_step(ols: Tensor, basis: Tensor, other: Tensor) -> Tensor:
    """The alternating least squares step with the plus signs of the paper's appendix.

    β solves (X'X u'u + X'u u'X) β = X'δ u'u + X'u u'δ, so ξ = e − û u'e / (u'u + û'û).

    Args:
        ols: e, this equation's least-squares residuals.
        basis: an orthonormal basis of its regressors X.
        other: u, the other equation's shocks. Their projection on X is û.

    Returns:
        This equation's shocks, ξ.
    """
    projected = project(basis, other)
    return ols - projected * (dot(other, ols) / dot(other, other + projected))


class PrintedSign(Likelihood):
    """The linear parameters follow the printed step."""

    name = "mle_printed_sign"

    def residuals(self, outcomes: Tensor, bases: tuple[Tensor, Tensor]) -> Tensor:
        """Alternate the printed step between the equations, until the shocks rest.

        The step minimises nothing, so the envelope theorem fails, and the gradient goes through it.
        """
        return alternate(outcomes, bases, printed_step)


class NoLogCostTerm(Likelihood):
    """−Σ log c is left out, and costs under a floor are raised to it."""

    name = "mle_no_log_cost_term"
    log_cost_term = False
    floors_costs = True


class PublishedLikelihood(PrintedSign, NoLogCostTerm):
    """Both errors together, which reproduce the printed estimates."""

    name = "mle_published"
