"""Demand and supply when utility has the log of price, by the chain rule.

S_f is the derivative of the shares in log p. The sales are q = s / p^e, where e is one under
constant expenditure and zero under unit demand. docs/kernel.md derives the formulas.
"""

from functools import cached_property

import torch
from torch import Tensor

from blpmle.core.layout.markets import Ownership
from blpmle.core.market.kernel.demand import ClosedFormDemand
from blpmle.core.market.kernel.supply import ClosedFormSupply


class LogPriceDemand(ClosedFormDemand):
    """`Demand` under log price, with unit demand or constant expenditure."""

    @cached_property
    def p(self) -> Tensor:
        """The prices, with ones for padding, so that they can divide."""
        return self.prices + self.markets.padding

    @property
    def e(self) -> int:
        """The elasticity with which a buyer's quantity falls in price."""
        return int(self.markets.form.expenditure)

    @cached_property
    def units(self) -> Tensor:
        """The quantity that a buyer of each product takes, 1 / p^e, with shape (B, J)."""
        return self.p**-self.e

    @cached_property
    def by_price(self) -> Tensor:
        return self.by_regressor / self.p[:, None]

    @cached_property
    def sales_by_price(self) -> Tensor:
        at_fixed_units = self.units[..., None] * self.by_price
        return at_fixed_units - torch.diag_embed(self.e * self.sales / self.p)

    @cached_property
    def direct_slopes(self) -> Tensor:
        return (self.units * self.direct_regressor_slopes - self.e * self.sales) / self.p

    def sales_effects(self, ownership: Ownership, margins: Tensor) -> Tensor:
        through_shares = self.regressor_effects(ownership, self.units * margins)
        return (through_shares - self.e * self.sales * margins) / self.p

    def own_elasticities(self) -> Tensor:
        of_shares = self.own_regressor_slopes() / (self.shares + self.markets.padding)
        return of_shares - self.e * self.markets.real


class LogPriceSupply(ClosedFormSupply):
    """`Supply` for a `LogPriceDemand`.

    Let t be the part of a price that the seller retains, and n the margin on one buyer. Then

        F = λ t q + ((O ∘ S_f) n − e s n) / p.
    """

    demand: LogPriceDemand

    @cached_property
    def conditions_by_price(self) -> Tensor:
        demand = self.demand
        p, e, n = demand.p, demand.e, self._buyer_margins
        retained = torch.ones_like(p) if self.retained is None else self.retained
        weighted_slopes = self.ownership * demand.by_regressor * n[:, None]
        weights = demand.price_weights * demand.price_coefficients
        in_logs = demand.curvature(self.owners, n, weights) - e * weighted_slopes

        # The price also divides its own condition and, under constant expenditure, its own sales.
        own = 2 * e * demand.shares * n - weighted_slopes.sum(2)
        own = own - e * p * self._revenue_weights * demand.shares
        return (
            self._through_shares(demand.by_price)
            + self.owned_slopes * retained[:, None]
            + (in_logs + torch.diag_embed(own)) / (p[..., None] * p[:, None])
            - self._through_output(demand.by_price)
        )

    @cached_property
    def conditions_by_delta(self) -> Tensor:
        demand = self.demand
        curvature = demand.curvature(self.owners, self._buyer_margins, demand.price_weights)
        return (
            self._through_shares(demand.by_delta)
            + curvature / demand.p[..., None]
            - self._through_output(demand.by_delta)
        )

    def _through_shares(self, share_derivatives: Tensor) -> Tensor:
        """Differentiate the two terms of F that are proportional to the product's own share."""
        demand = self.demand
        per_share = self._revenue_weights - demand.e * self._buyer_margins / demand.p
        return per_share[..., None] * share_derivatives

    @cached_property
    def _revenue_weights(self) -> Tensor:
        """λ t q / s, with shape (B, J)."""
        scale = self.pricing_rule.markup_scale(self.markets, self.demand.theta)
        retained = 1.0 if self.retained is None else self.retained
        return scale * retained * self.demand.units * self.markets.real

    @cached_property
    def _buyer_margins(self) -> Tensor:
        """n, with shape (B, J)."""
        return self.demand.units * self.margins
