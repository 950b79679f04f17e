"""The first-order conditions that `solver` solves, for each way in which price enters utility.

The sums over consumers are always derivatives in the price regressor f(p): S = ∂s/∂f and
A = O ∘ S. In those terms, the Bertrand conditions of every form are

    gains + slopes η = 0,

where the markups η are in the form's own unit of money. Their derivative in f is the one for levels
plus a `Correction`. docs/kernel.md derives each case.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.market.kernel.sums import ConsumerSums


class Correction(NamedTuple):
    """What a form adds to the conditions' derivative G, and to log |J|. G gains

        λ diag(rows) S + A diag(columns) + diag(diagonal).

    Attributes:
        rows: with shape (B, J).
        columns: with shape (B, J).
        diagonal: with shape (B, J).
        by_scale: the derivative of that whole sum in λ, with shape (B, J, J).
        log_jacobian: a term of log |J| that depends only on the prices, with shape (B,).
    """

    rows: Tensor
    columns: Tensor
    diagonal: Tensor
    by_scale: Tensor
    log_jacobian: Tensor | float = 0.0


class InLevels:
    """The conditions s + A η = 0, for utility that is linear in price.

    Args:
        markets: the markets.
        sums: their sums over consumers.
        owned_slopes: A, with shape (B, J, J).

    Attributes:
        gains: with shape (B, J).
        slopes: with shape (B, J, J).
        money: the money in one unit of η, with shape (B, J), or None if that is one.
    """

    def __init__(self, markets: Markets, sums: ConsumerSums, owned_slopes: Tensor) -> None:
        self.markets = markets
        self.sums = sums
        self.gains = sums.shares
        self.slopes = owned_slopes
        self.money: Tensor | None = None

    def sales_effects(self, markups: Tensor) -> Tensor:
        """Return A η, at the η that solves the conditions."""
        return -self.gains

    def correction(self, markups: Tensor, scale: Tensor) -> Correction | None:
        """Return the form's correction, given η and a λ of shape (B, 1)."""
        return None

    def by_markups(self, z: Tensor, scale: Tensor) -> Tensor | float:
        """Differentiate log |J| in η through the correction alone, given Z = G⁻ᵀ."""
        return 0.0


class UnitDemandInLogs(InLevels):
    """The conditions p ∘ s + A η = 0, for log price with unit demand.

    Money is counted in each market's mean price. That keeps the correction as small as the matrix
    that it corrects, whatever the currency is.
    """

    def __init__(self, markets: Markets, sums: ConsumerSums, owned_slopes: Tensor) -> None:
        super().__init__(markets, sums, owned_slopes)
        mean_prices = markets.prices.sum(1, keepdim=True) / markets.size[:, None]
        self.money = mean_prices.expand_as(markets.prices)
        self.relative_prices = markets.prices / mean_prices + markets.padding
        self.gains = self.relative_prices * sums.shares

    def correction(self, markups: Tensor, scale: Tensor) -> Correction:
        excess = self.relative_prices - 1
        return Correction(
            rows=excess,
            columns=excess,
            diagonal=scale * self.gains,
            by_scale=excess[..., None] * self.sums.by_price + torch.diag_embed(self.gains),
            log_jacobian=self.relative_prices.log().sum(1),
        )


class ConstantExpenditureInLogs(InLevels):
    """The conditions s + (A − diag(s)) η = 0, where η holds the markups as fractions of price."""

    def __init__(self, markets: Markets, sums: ConsumerSums, owned_slopes: Tensor) -> None:
        super().__init__(markets, sums, owned_slopes)
        self.slopes = owned_slopes - torch.diag_embed(sums.shares)
        self.money = markets.prices

    def sales_effects(self, markups: Tensor) -> Tensor:
        return self.gains * (markups - 1)

    def correction(self, markups: Tensor, scale: Tensor) -> Correction:
        return Correction(
            rows=-markups,
            columns=-scale * markups,
            diagonal=self.gains * (scale * markups - 1),
            by_scale=-markups[..., None] * self.sums.by_price - self.slopes * markups[:, None],
        )

    def by_markups(self, z: Tensor, scale: Tensor) -> Tensor:
        return scale * ((z * self.sums.by_price).sum(2) + (z * self.slopes).sum(1))


def conditions_of(markets: Markets, sums: ConsumerSums, owned_slopes: Tensor) -> InLevels:
    """Return the conditions for the way in which price enters these markets' utility."""
    if markets.form.expenditure:
        return ConstantExpenditureInLogs(markets, sums, owned_slopes)
    if markets.form.log_price:
        return UnitDemandInLogs(markets, sums, owned_slopes)
    return InLevels(markets, sums, owned_slopes)
