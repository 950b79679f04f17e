"""Demand on the plain route: the shares s(δ, p; θ), and their derivatives by autograd."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from blpmle.core.layout import Markets
from blpmle.core.layout.form import MATCHES
from blpmle.core.layout.markets import Ownership
from blpmle.core.linalg import diagonal, times
from blpmle.core.market.autodiff import jacobian
from blpmle.core.market.nests import Nests
from blpmle.core.market.tastes import match_regressors, taste_coefficients

# This is added to the utility of a product that is padding, or is removed. Its exponential is zero.
UNAVAILABLE = -1e5


class Demand:
    """Random-coefficient logit or nested logit demand in B markets.

    Each derived quantity is computed when it is first used.

    Args:
        markets: the markets.
        theta: θ for each market, with shape (B, K).
        delta: the mean utilities δ, which exclude the price, with shape (B, J).
        prices: the prices, with shape (B, J). By default they are the observed ones.

    Attributes:
        tastes: each consumer's coefficient on each characteristic, with shape (B, C, I).
        utilities: V, with shape (B, J, I).
        nests: any nests.
        scales: the λ = 1 − ρ of each product's finest nest, with shape (B, J), or 1.0 without
            nests. A change of λ in δ_j moves log s_j by at most one.
    """

    def __init__(
        self, markets: Markets, theta: Tensor, delta: Tensor, prices: Tensor | None = None
    ) -> None:
        self.markets = markets
        self.theta = theta
        self.delta = delta
        self.prices = markets.prices if prices is None else prices
        self.nests = Nests(markets, theta)
        self.scales = self.nests.product_scales[0] if self.nests.levels else 1.0
        self.tastes = taste_coefficients(markets, theta)

        characteristics = markets.characteristics
        if prices is not None:
            regressor = self._price_regressor(prices)[..., None]
            characteristics = torch.where(markets.on_price > 0, regressor, characteristics)
        mean_utilities = (delta + UNAVAILABLE * markets.padding)[..., None]
        self.utilities = torch.baddbmm(mean_utilities, characteristics, self.tastes)
        if markets.form.has_product_demographics:
            coefficients = theta[:, None, markets.form.place(MATCHES), None]
            self.utilities = self.utilities + (coefficients * match_regressors(markets)).sum(2)

    def at(self, delta: Tensor | None = None, prices: Tensor | None = None) -> Self:
        """Return the same demand at other mean utilities or prices, each with shape (B, J)."""
        delta = self.delta if delta is None else delta
        prices = self.prices if prices is None else prices
        return type(self)(self.markets, self.theta, delta, prices)

    def without(self, removed: Tensor) -> Self:
        """Return demand when the products marked in `removed`, (B, J), cannot be chosen."""
        return self.at(delta=self.delta + UNAVAILABLE * removed)

    @cached_property
    def probabilities(self) -> Tensor:
        """Each consumer's choice probabilities P, with shape (B, J, I)."""
        return self.nests.probabilities(self.utilities)

    @cached_property
    def shares(self) -> Tensor:
        """s = P w, with shape (B, J)."""
        return times(self.probabilities, self.markets.weights)

    @property
    def sales(self) -> Tensor:
        """q, the quantities for each unit of market size, (B, J). Under unit demand they are s."""
        return self._sales_from(self.shares, self.prices)

    def shifted_shares(self, shift: Tensor) -> Tensor:
        """Compute the shares at δ + `shift`, with shape (B, J)."""
        probabilities = self.nests.probabilities(self.utilities + shift[..., None])
        return times(probabilities, self.markets.weights)

    @cached_property
    def price_coefficients(self) -> Tensor:
        """Each consumer's coefficient a on the function of price, with shape (B, I)."""
        return (self.tastes * self.markets.on_price[:, None]).sum(1)

    @cached_property
    def by_delta(self) -> Tensor:
        """S_δ, whose entry (j, k) is ∂s_j/∂δ_k, as (B, J, J). Padding has a diagonal of ones."""
        derivatives = jacobian(lambda delta: self.at(delta=delta).shares, self.delta)
        return derivatives + torch.diag_embed(self.markets.padding)

    @cached_property
    def by_price(self) -> Tensor:
        """S_p, whose entry (j, k) is ∂s_j/∂p_k, with shape (B, J, J)."""
        return jacobian(lambda prices: self.at(prices=prices).shares, self.prices)

    @cached_property
    def sales_by_price(self) -> Tensor:
        """Q_p, whose entry (j, k) is ∂q_j/∂p_k, with shape (B, J, J)."""
        return jacobian(lambda prices: self.at(prices=prices).sales, self.prices)

    def by_utility(self, changes: Tensor) -> Tensor:
        """Differentiate s_j as row k of V moves along `changes`, (B, J, I), giving (B, J, J)."""

        def shares_after(steps: Tensor) -> Tensor:
            probabilities = self.nests.probabilities(self.utilities + steps[..., None] * changes)
            return times(probabilities, self.markets.weights)

        return jacobian(shares_after, torch.zeros_like(self.delta))

    @cached_property
    def direct_slopes(self) -> Tensor:
        """Λ, the part of ∂q_j/∂p_j that holds the inclusive values fixed, with shape (B, J).

        Under unit demand, Λ_j = Σ_i w_i P_ji (∂V_ji/∂p_j) / λ_j.
        """
        regressor_slopes = diagonal(jacobian(self._price_regressor, self.prices))
        sensitivities = times(self.probabilities, self.markets.weights * self.price_coefficients)
        share_slopes = regressor_slopes * sensitivities / self.scales
        shares = self.shares
        at_fixed_shares = jacobian(lambda prices: self._sales_from(shares, prices), self.prices)
        return self._sales_from(share_slopes, self.prices) + diagonal(at_fixed_shares)

    def sales_effects(self, ownership: Ownership, margins: Tensor) -> Tensor:
        """Compute what each price does to its setter's profit through sales, at fixed margins.

        Args:
            ownership: O.
            margins: m, with shape (B, J).

        Returns:
            Σ_k O_jk m_k ∂q_k/∂p_j, with shape (B, J).
        """

        def profits_by_firm(prices: Tensor) -> Tensor:
            return times(ownership.firms.mT, margins * self.at(prices=prices).sales)

        return (ownership.profit_weights * jacobian(profits_by_firm, self.prices).mT).sum(2)

    def elasticities(self) -> Tensor:
        """Compute the matrix whose entry (j, k) is d log q_j / d log p_k, as (B, J, J)."""
        sales = self.sales + self.markets.padding
        return self.sales_by_price * self.prices[:, None] / sales[..., None]

    def own_elasticities(self) -> Tensor:
        """Compute d log q_j / d log p_j, with shape (B, J)."""
        return diagonal(self.elasticities())

    def consumer_surplus(self) -> Tensor:
        """Compute the weighted sum of the consumers' surpluses in each market, as (B,)."""
        weights = self.markets.weights
        inclusive_values = self.nests.inclusive_values(self.utilities)
        surplus = self.markets.form.price_function.surplus(
            inclusive_values, self.price_coefficients
        )
        # A padded consumer has no weight, and a price coefficient of zero.
        return torch.where(weights > 0, weights * surplus, 0).sum(1)

    def _price_regressor(self, prices: Tensor) -> Tensor:
        return self.markets.form.price_function.regressor(prices + self.markets.padding)

    def _sales_from(self, shares: Tensor, prices: Tensor) -> Tensor:
        return self.markets.form.price_function.sales(shares, prices + self.markets.padding)
