"""The demand that a model's blocks of parameters make."""

from torch import Tensor

from blpmle.core.layout import Batch, Form, Markets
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


def allows_single(batch: Batch) -> bool:
    """Whether rough work on it can be in single precision, which only closed forms withstand."""
    return batch.fits_single and (batch.form.is_logit or has_own_tangents(batch.form))
