"""How price enters utility: consumer i gets a_i f(p_j) from product j's price.

The coefficient a_i comes from the tastes. A sample's `characteristics` hold f(p) for each taste
that is on price, which is why this module is here and not in `core.market`. To add another f,
subclass `PriceFunction` and return the new class from `Form.price_function`.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from blpmle.core.arrays import Array


class PriceFunction(ABC):
    """The function f of price that utility is linear in."""

    @abstractmethod
    def regressor(self, prices: Tensor) -> Tensor:
        """Compute f(p) for each price. Padded products are given a price of one."""

    def column(self, prices: Array) -> Array:
        """Compute f(p) for a sample's prices, with shape (N,)."""
        return self.regressor(torch.tensor(prices)).numpy()

    @abstractmethod
    def per_log_price(self, price: float) -> float:
        """Compute p f′(p) at a typical price, which sets the natural unit of α."""

    @abstractmethod
    def surplus(self, inclusive_values: Tensor, price_coefficients: Tensor) -> Tensor:
        """Convert each consumer's expected utility to money.

        Args:
            inclusive_values: the expected utility of the best choice, with shape (B, I).
            price_coefficients: a, with the same shape.

        Returns:
            Each consumer's surplus, with the same shape.
        """


class LinearPrice(PriceFunction):
    """f(p) = p."""

    def regressor(self, prices: Tensor) -> Tensor:
        return prices

    def per_log_price(self, price: float) -> float:
        return price

    def surplus(self, inclusive_values: Tensor, price_coefficients: Tensor) -> Tensor:
        """Divide by the marginal utility of money, −a (Small and Rosen, 1981)."""
        return inclusive_values / -price_coefficients
