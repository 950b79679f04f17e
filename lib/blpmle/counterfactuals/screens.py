"""A merger's screens: concentration, pricing pressure, and the savings that would offset it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from blpmle.core.layout import Array, Sample
from blpmle.core.market.state import State
from blpmle.core.market.supply import Supply


def screens(state: State, after: Sample, added_costs: Array) -> pd.DataFrame:
    """A merger's screens by row, at the observed prices.

    With D the diversion ratios and ΔO the change in ownership, product j's gross pressure is
    Σ_k ΔO_jk D_jk (p_k − c_k). `guppi` divides that by p_j, as Salop and Moresi (2009) do. `upp`
    subtracts j's own cost saving, as Farrell and Shapiro (2010) do. `cost_saving` is that of Werden
    (1996), and is NaN for a cost of zero or less.

    Args:
        state: the fitted markets.
        after: their products under the new owners.
        added_costs: the change in each marginal cost.
    """
    sample, merged = state.sample, replace(state, sample=after)
    table = np.zeros((len(sample.market), 4))
    for t, rows in enumerate(sample.market_rows()):
        old, new = (Supply(each.demand(t)) for each in (state, merged))
        before, then = (_hhi(x.owners(t, rows), sample.shares[rows]) for x in (sample, after))
        added, costs = (new.owned_slopes - old.owned_slopes)[0].numpy(), old.costs[0].numpy()
        pressure = added @ old.markups[0].numpy() / -old.owned_slopes[0].diagonal().numpy()
        saving = (costs - new.costs[0].numpy()) / np.where(costs > 0, costs, np.nan)
        table[rows] = np.transpose(np.broadcast_arrays(before, then - before, pressure, saving))
    found = pd.DataFrame(table + 0.0, columns=["hhi", "hhi_change", "upp", "cost_saving"])
    prices = np.where(sample.prices > 0, sample.prices, np.nan)
    return found.assign(guppi=found["upp"] / prices, upp=found["upp"] + added_costs)


def _hhi(owners: Array, shares: Array) -> float:
    """Products are one firm's if they put full weight on each other's profits."""
    firm = connected_components((owners == 1) & (owners.T == 1), directed=False)[1]
    return float(np.sum((100 * np.bincount(firm, shares) / shares.sum()) ** 2))
