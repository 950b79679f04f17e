"""Supply with closed forms for the derivatives of Bertrand's first-order conditions."""

from functools import cached_property

from torch import Tensor

from blpmle.core.market.kernel.demand import ClosedFormDemand
from blpmle.core.market.supply import Supply


def output_feedback(owned_slopes: Tensor, cost_slopes: Tensor, share_derivatives: Tensor) -> Tensor:
    """Compute A diag(c′) dS, which costs that move with output subtract from a derivative of F.

    Args:
        owned_slopes: A, with shape (B, J, J).
        cost_slopes: c′, with shape (B, J).
        share_derivatives: the same derivative of the shares, such as S_p, with shape (B, J, J).
    """
    return (owned_slopes * cost_slopes[:, None]) @ share_derivatives


class ClosedFormSupply(Supply):
    """`Supply` under Bertrand pricing, with or without conduct, for a `ClosedFormDemand`."""

    demand: ClosedFormDemand

    @cached_property
    def conditions_by_price(self) -> Tensor:
        """F_p = λ S_p + A + Ξ − A diag(c′) S_p. A tax scales the first two terms."""
        demand = self.demand
        through_margins = self.owned_slopes
        if self.retained is not None:
            through_margins = through_margins * self.retained[:, None]
        direct = self._through_shares(demand.by_price) + through_margins
        weights = demand.price_weights * demand.price_coefficients
        return direct + self._through_sales(weights, demand.by_price)

    @cached_property
    def conditions_by_delta(self) -> Tensor:
        """F_δ is like F_p, but δ does not move the margins directly, and a appears only once."""
        demand = self.demand
        direct = self._through_shares(demand.by_delta)
        return direct + self._through_sales(demand.price_weights, demand.by_delta)

    def _through_shares(self, share_derivatives: Tensor) -> Tensor:
        """Differentiate the first term of F, which is λ s times what the seller retains."""
        if self.retained is not None:
            share_derivatives = self.retained[..., None] * share_derivatives
        if not self.markets.form.scales_markups:
            return share_derivatives
        scale = self.pricing_rule.markup_scale(self.markets, self.demand.theta)
        return (scale * self.markets.real)[..., None] * share_derivatives

    def _through_sales(self, weights: Tensor, share_derivatives: Tensor) -> Tensor:
        """Differentiate A (p − c) through A, and through any term of costs in output."""
        curvature = self.demand.curvature(self.owners, self.margins, weights)
        return curvature - self._through_output(share_derivatives)

    def _through_output(self, share_derivatives: Tensor) -> Tensor | float:
        """Differentiate A c through any term of costs in output."""
        if not self.cost_function.has_output:
            return 0.0
        demand = self.demand
        slopes = self.cost_function.slopes(self.markets, demand.theta, demand.shares, self.costs)
        return output_feedback(self.owned_slopes, slopes, share_derivatives)

    @property
    def margins(self) -> Tensor:
        """The seller's revenue from a unit less its marginal cost, with shape (B, J)."""
        if self.retained is None and self._given_costs is None:
            return self.markups  # subtracting the costs from the prices would lose digits
        retained = 1.0 if self.retained is None else self.retained
        return retained * self.demand.prices - self.costs
