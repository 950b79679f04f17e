"""How price enters utility: consumer i gets a_i f(p_j) from product j's price.

The coefficient a_i comes from the tastes. To add another f, subclass `PriceFunction` and return
the new class from `price_function`.
"""

from abc import ABC, abstractmethod

from torch import Tensor

from blpmle.core.layout import Form


class PriceFunction(ABC):
    """The function f of price that utility is linear in."""

    @abstractmethod
    def regressor(self, prices: Tensor) -> Tensor:
        """Compute f(p) for each price. Padded products are given a price of one."""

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

    def surplus(self, inclusive_values: Tensor, price_coefficients: Tensor) -> Tensor:
        """Divide by the marginal utility of money, −a (Small and Rosen, 1981)."""
        return inclusive_values / -price_coefficients


def price_function(form: Form) -> PriceFunction:
    """Return the way in which price enters a model's utility."""
    return LinearPrice()
