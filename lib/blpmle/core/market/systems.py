"""The demand systems, by the names that `Form.system` takes."""

from torch import Tensor

from blpmle.core.layout.markets import Markets
from blpmle.core.market.demand import Demand
from blpmle.core.market.logit import Logit
from blpmle.core.market.nested import Nested

SYSTEMS: dict[str, type[Demand]] = {"logit": Logit, "nested": Nested}


def demand_at(markets: Markets, theta: Tensor, delta: Tensor) -> Demand:
    return SYSTEMS[markets.form.system](markets, theta, delta)
