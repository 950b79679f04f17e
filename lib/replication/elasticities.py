"""Own-price elasticities for every row of a batch."""

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch
from blpmle.core.market.routes import demand_at


def own_elasticities(batch: Batch, theta: Array, delta: Tensor) -> Array:
    """Compute d log s_j / d log p_j in every sample of a batch.

    Args:
        batch: R samples.
        theta: each sample's θ, with shape (R, K).
        delta: each sample's mean utilities, with shape (R, N).

    Returns:
        The elasticities, with shape (R, N).
    """
    parameters = torch.tensor(np.asarray(theta))
    result = delta.new_zeros(len(delta), batch.row_count + 1)
    for points, markets in batch.chunks(torch.arange(len(delta))):
        demand = demand_at(markets, parameters[points], markets.gather(delta, points))
        markets.scatter(demand.own_elasticities(), points, result)
    return result[:, :-1].numpy()
