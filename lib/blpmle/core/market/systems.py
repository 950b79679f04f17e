"""The demand that a model's blocks of parameters make."""

from torch import Tensor

from blpmle.core.layout import Form, Markets
from blpmle.core.market.demand import Demand
from blpmle.core.market.logit import Logit


def demand_at(markets: Markets, theta: Tensor, delta: Tensor) -> Demand:
    form = markets.form
    for block in form.applied:
        markets = block.apply(markets, theta[:, form.place(block.kind)])
    return (form.system or Logit)(markets, theta, delta)


def has_own_tangents(form: Form) -> bool:
    """Whether its system's closed forms give all the derivatives in θ."""
    return (form.system or Logit).tangents is not Demand.tangents and not form.applied
