"""The cost function: marginal cost c satisfies g(c) = w'γ + γ_q h(s) + u.

The cost index g is the cost itself or its log. The term in output, h, is the quantity sold or its
log, and most models do without it. A product's base cost is its marginal cost at h = 0, so base
costs stay as they are when prices change.

To add another g, subclass `CostFunction` and return the new class from `cost_function`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from blpmle.core.layout import OUTPUT, Array, Form, Markets, Sample


class CostFunction(ABC):
    """A cost index g, and how costs move with output under it.

    Args:
        form: the model's functional form, which says whether there is a term in output, and which.

    Attributes:
        is_linear: whether g is the identity. The likelihood then needs no term for the change of
            variables from g(c) to c.
        needs_positive_costs: whether g can be inverted only for positive costs.
        has_pole_at_zero: whether dg/dc, and so perhaps the likelihood, is unbounded at zero cost.
    """

    is_linear: ClassVar[bool]
    needs_positive_costs: ClassVar[bool]
    has_pole_at_zero: ClassVar[bool]

    def __init__(self, form: Form) -> None:
        self.has_output = OUTPUT in form.places
        self.log_output = form.log_output
        self.place = form.place(OUTPUT)  # of γ_q in θ

    @abstractmethod
    def index(self, costs: Array, floor: float) -> Array:
        """Return g(c). If g needs positive costs, any under `floor` are first raised to it."""

    @abstractmethod
    def costs_at(self, index: Tensor) -> Tensor:
        """Invert g: return the costs that have this index."""

    @abstractmethod
    def log_jacobian(self, index: Tensor) -> Tensor:
        """Return log dc/dg, from g(c). In both, the last axis is a value and its derivatives."""

    @abstractmethod
    def shifted(self, costs: Tensor, shift: Tensor) -> Tensor:
        """Return the costs whose index is g(`costs`) + `shift`."""

    @abstractmethod
    def cost_per_index(self, costs: Tensor) -> Tensor:
        """Return dc/dg at each cost."""

    @abstractmethod
    def with_cost_index(self, levels: Tensor, present: Tensor, floors: Tensor | None) -> Tensor:
        """Replace c by g(c), and its derivatives likewise.

        Args:
            levels: δ and c, each followed by its derivatives, with shape (S, N, 2, 1 + K).
            present: a mask of the rows that are not padding, with shape (S, N).
            floors: the least cost to allow at each point, with shape (S,), if g needs one.

        Returns:
            δ and g(c), in the layout of `levels`.
        """

    @abstractmethod
    def average(self, costs: Array, output_slope: float, output: Array) -> Array:
        """Average marginal cost over the units sold, from zero to the present quantity.

        Args:
            costs: the marginal costs at the present quantities.
            output_slope: γ_q.
            output: h(s).

        Returns:
            The average variable costs. They are NaN if the integral diverges.
        """

    def unit(self, price: Tensor) -> Tensor:
        """Return c dg/dc at a typical price: the change in g that moves such a cost by its size."""
        return price / self.cost_per_index(price)

    def output(self, markets: Markets, shares: Tensor) -> Tensor:
        """Compute h(s), with shape (B, J). It is zero for padding."""
        quantities = markets.data[OUTPUT][..., 0] * shares
        return (quantities + markets.padding).log() if self.log_output else quantities

    def output_per_share(self, markets: Markets, shares: Tensor) -> Tensor:
        """Compute h′(s), with shape (B, J). It is zero for padding."""
        if self.log_output:
            return markets.real / (shares + markets.padding)
        return markets.data[OUTPUT][..., 0]

    def marginal(self, markets: Markets, theta: Tensor, shares: Tensor, base: Tensor) -> Tensor:
        """Compute the marginal costs at some shares from the `base` costs, each as (B, J)."""
        if not self.has_output:
            return base
        return self.shifted(base, theta[:, self.place] * self.output(markets, shares))

    def base(self, markets: Markets, theta: Tensor, shares: Tensor, marginal: Tensor) -> Tensor:
        """Compute the base costs from the `marginal` costs at some shares, each as (B, J)."""
        return self.marginal(markets, -theta, shares, marginal)

    def slopes(self, markets: Markets, theta: Tensor, shares: Tensor, marginal: Tensor) -> Tensor:
        """Compute c′ = ∂c_j/∂s_j = γ_q h′(s) dc/dg, given the `marginal` costs, as (B, J)."""
        index_per_share = theta[:, self.place] * self.output_per_share(markets, shares)
        return index_per_share * self.cost_per_index(marginal)


class LinearCosts(CostFunction):
    """g(c) = c."""

    is_linear = True
    needs_positive_costs = False
    has_pole_at_zero = False

    def index(self, costs: Array, floor: float) -> Array:
        return costs

    def costs_at(self, index: Tensor) -> Tensor:
        return index

    def log_jacobian(self, index: Tensor) -> Tensor:
        return torch.zeros_like(index)

    def shifted(self, costs: Tensor, shift: Tensor) -> Tensor:
        return costs + shift

    def cost_per_index(self, costs: Tensor) -> Tensor:
        return torch.ones_like(costs)

    def with_cost_index(self, levels: Tensor, present: Tensor, floors: Tensor | None) -> Tensor:
        return levels

    def average(self, costs: Array, output_slope: float, output: Array) -> Array:
        if self.log_output:
            return costs - output_slope
        return costs - output_slope * output / 2


class LogCosts(CostFunction):
    """g(c) = log c. Without a floor, a cost of zero or less has no index."""

    is_linear = False
    needs_positive_costs = True
    has_pole_at_zero = True

    def index(self, costs: Array, floor: float) -> Array:
        return np.log(costs.clip(min=floor))

    def costs_at(self, index: Tensor) -> Tensor:
        return index.exp()

    def log_jacobian(self, index: Tensor) -> Tensor:
        return index

    def shifted(self, costs: Tensor, shift: Tensor) -> Tensor:
        return costs * shift.exp()

    def cost_per_index(self, costs: Tensor) -> Tensor:
        return costs

    def with_cost_index(self, levels: Tensor, present: Tensor, floors: Tensor | None) -> Tensor:
        costs = levels[:, :, 1, 0]
        floored = costs if floors is None else torch.maximum(costs, floors[:, None])
        floored = floored.masked_fill(~present, 1.0)
        moves_with_theta = floored == costs
        with_logs = levels.clone()
        with_logs[:, :, 1].mul_((moves_with_theta / floored)[..., None])
        with_logs[:, :, 1, 0] = floored.log()
        return with_logs

    def average(self, costs: Array, output_slope: float, output: Array) -> Array:
        if not self.log_output:
            return costs * special.exprel(-output_slope * output)
        # Marginal cost is proportional to q^γ_q, whose integral from zero needs γ_q > −1.
        return costs / (1 + output_slope) if output_slope > -1 else costs * np.nan


def cost_function(form: Form) -> CostFunction:
    """Return a model's cost function."""
    return LogCosts(form) if form.log_costs else LinearCosts(form)


def index_unit(sample: Sample) -> float:
    """Return `CostFunction.unit` at a sample's median price."""
    price = torch.tensor(sample.median_price or 1.0, dtype=torch.float64)
    return float(cost_function(sample.form).unit(price))


def marginal_costs(sample: Sample, theta: Array, base: Array) -> Array:
    """Compute each row's marginal cost at the sample's shares from its `base` cost, as (N,)."""
    function = cost_function(sample.form)
    if not function.has_output:
        return base
    shift = theta[function.place] * sample.output
    return function.shifted(torch.tensor(base), torch.tensor(shift)).numpy()


def base_costs(sample: Sample, theta: Array, marginal: Array) -> Array:
    """Compute each row's base cost from its `marginal` cost at the sample's shares, as (N,)."""
    return marginal_costs(sample, -theta, marginal)


def average_costs(sample: Sample, theta: Array, marginal: Array) -> Array:
    """Compute each row's average variable cost from its `marginal` cost, as (N,)."""
    function = cost_function(sample.form)
    if not function.has_output:
        return marginal
    (output_slope,) = theta[function.place]
    return function.average(marginal, output_slope, sample.output)
