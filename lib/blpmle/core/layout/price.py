"""How price enters utility: consumer i gets a_i f(p_j) from product j's price.

The coefficient a_i comes from the tastes. A sample's `characteristics` hold f(p) for each taste
that is on price, which is why this module is here and not in `core.market`. To add another f,
subclass `PriceFunction` and return the new class from `Form.price_function`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from blpmle.core.arrays import Array

Numbers = TypeVar("Numbers", Tensor, Array)


class PriceFunction(ABC):
    """The function f of price that utility is linear in, and how much a buyer then takes.

    Attributes:
        needs_positive_prices: whether f is defined only for positive prices.
        needs_elastic_demand: whether profit has no maximum unless buyers' a is under −1. Otherwise
            any negative a will do.
    """

    needs_positive_prices: ClassVar[bool] = False
    needs_elastic_demand: ClassVar[bool] = False

    @abstractmethod
    def regressor(self, prices: Tensor) -> Tensor:
        """Compute f(p) for each price. Padded products are given a price of one."""

    def column(self, prices: Array) -> Array:
        """Compute f(p) for a sample's prices, with shape (N,)."""
        return self.regressor(torch.tensor(prices)).numpy()

    @abstractmethod
    def prices_at(self, column: Array) -> Array:
        """Invert f: return the prices that give this column."""

    @abstractmethod
    def per_log_price(self, price: float) -> float:
        """Compute p f′(p) at a typical price, which sets the natural unit of α."""

    def sales(self, shares: Numbers, prices: Numbers) -> Numbers:
        """Compute the quantities sold, for each unit of market size. A buyer takes one unit."""
        return shares

    def surplus(self, inclusive_values: Tensor, price_coefficients: Tensor) -> Tensor:
        """Convert each consumer's expected utility to money, by dividing it by −a.

        That is the area under the demand curves whenever the quantity that a buyer takes is f′(p)
        (Small and Rosen, 1981).

        Args:
            inclusive_values: the expected utility of the best choice, with shape (B, I).
            price_coefficients: a, with the same shape.

        Returns:
            Each consumer's surplus, with the same shape.
        """
        return inclusive_values / -price_coefficients


class LinearPrice(PriceFunction):
    """f(p) = p."""

    def regressor(self, prices: Tensor) -> Tensor:
        return prices

    def prices_at(self, column: Array) -> Array:
        return column

    def per_log_price(self, price: float) -> float:
        return price


class _Logarithm(PriceFunction):
    """f(p) = log p."""

    needs_positive_prices = True

    def regressor(self, prices: Tensor) -> Tensor:
        return prices.log()

    def prices_at(self, column: Array) -> Array:
        return np.exp(column)

    def per_log_price(self, price: float) -> float:
        return 1.0


class LogPrice(_Logarithm):
    """f(p) = log p, and a buyer takes one unit."""

    needs_elastic_demand = True

    def surplus(self, inclusive_values: Tensor, price_coefficients: Tensor) -> Tensor:
        """Return NaN. The marginal utility of money differs by product, so none converts it."""
        return torch.full_like(inclusive_values, torch.nan)


class ConstantExpenditure(_Logarithm):
    """f(p) = log p, and a buyer spends a fixed sum (Björnerstedt and Verboven, 2016).

    The market's size is then its budget, and a share is a share of that budget.
    """

    def sales(self, shares: Numbers, prices: Numbers) -> Numbers:
        return shares / prices
