"""Own-price elasticities for every row of a panel."""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.demand import Demand
from blpmle.core.panel import Panel
from blpmle.core.sample import Array


def own_elasticities(panel: Panel, theta: Array, delta: Tensor) -> Array:
    """d log s_j / d log p_j, as (R, N), at each sample's θ, (R, K), and δ, (R, N)."""
    parameters = torch.tensor(np.asarray(theta))
    result = delta.new_zeros(len(delta), panel.row_count + 1)
    for points, markets in panel.chunks(torch.arange(len(delta))):
        demand = Demand(markets, parameters[points], markets.gather(delta, points))
        markets.scatter(demand.elasticities().diagonal(dim1=1, dim2=2), points, result)
    return result[:, :-1].numpy()
