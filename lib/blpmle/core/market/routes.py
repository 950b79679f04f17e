"""The one place that decides whether a model takes the fast kernel or the plain route."""

import torch
from torch import Tensor

from blpmle.core.layout import OUTPUT, Batch, Form, Markets
from blpmle.core.layout.form import CONDUCT, MARKUP_SCALE, MATCHES, NESTS, SUBNESTS
from blpmle.core.layout.price import ConstantExpenditure, LinearPrice, LogPrice
from blpmle.core.market.costs import LinearCosts, LogCosts, cost_function
from blpmle.core.market.demand import Demand
from blpmle.core.market.kernel.demand import ClosedFormDemand
from blpmle.core.market.kernel.log_price import LogPriceDemand, LogPriceSupply
from blpmle.core.market.kernel.supply import ClosedFormSupply
from blpmle.core.market.pricing import Bertrand, Conduct, pricing_rule
from blpmle.core.market.supply import Supply

# The kernel has closed forms for exactly these classes, and not for their subclasses.
KERNEL_CLASSES = frozenset(
    {LinearPrice, LogPrice, ConstantExpenditure, LinearCosts, LogCosts, Bertrand, Conduct}
)

# It has the derivatives in all tastes, and in the parameters of these other kinds of block.
KERNEL_BLOCKS = frozenset({MATCHES, NESTS, SUBNESTS, CONDUCT, MARKUP_SCALE, OUTPUT})


def uses_kernel(form: Form) -> bool:
    """Say whether the kernel covers a model. Any other model takes the plain route."""
    classes = {type(form.price_function), type(cost_function(form)), type(pricing_rule(form))}
    other_blocks = {block.kind for block in form.blocks if not block.terms}
    return classes <= KERNEL_CLASSES and other_blocks <= KERNEL_BLOCKS


def demand_at(
    markets: Markets, theta: Tensor, delta: Tensor, prices: Tensor | None = None
) -> Demand:
    """Build demand on the model's route. The arguments are those of `Demand`."""
    route = Demand
    if uses_kernel(markets.form):
        route = LogPriceDemand if markets.form.log_price else ClosedFormDemand
    return route(markets, theta, delta, prices)


def supply_at(
    demand: Demand, costs: Tensor | None = None, retained: Tensor | None = None
) -> Supply:
    """Build supply on the same route as `demand`. The arguments are those of `Supply`."""
    route = Supply
    if isinstance(demand, ClosedFormDemand):
        route = LogPriceSupply if isinstance(demand, LogPriceDemand) else ClosedFormSupply
    return route(demand, costs, retained)


def allows_single_precision(batch: Batch) -> bool:
    """Say whether approximate work may use single precision, which only the kernel withstands."""
    return batch.fits_single and uses_kernel(batch.form)


def without_bookkeeping(form: Form) -> torch.inference_mode | torch.no_grad:
    """Return a context that skips as much of autograd's bookkeeping as the model's route allows.

    The kernel needs none, and inference mode makes each of its many small operations cheaper.
    """
    return torch.inference_mode() if uses_kernel(form) else torch.no_grad()
