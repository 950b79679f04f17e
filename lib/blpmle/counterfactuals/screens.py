"""A merger's screens: concentration, the upward pricing pressure of Farrell and Shapiro (2010), and
the compensating cost savings of Werden (1996)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from blpmle.core.layout import Array, Sample
from blpmle.core.market.state import State
from blpmle.core.market.supply import Supply


def screens(state: State, after: Sample) -> pd.DataFrame:
    """By row. after: the sample under its new owners. A cost of zero or less has no saving."""
    sample, merged = state.sample, replace(state, sample=after)
    table = np.zeros((len(sample.market), 4))
    for t, rows in enumerate(sample.market_rows()):
        old, new = (Supply(each.demand(t)) for each in (state, merged))
        before, then = (_hhi(x.owners(t, rows), sample.shares[rows]) for x in (sample, after))
        added, costs = (new.owned_slopes - old.owned_slopes)[0].numpy(), old.costs[0].numpy()
        pressure = added @ old.markups[0].numpy() / -old.owned_slopes[0].diagonal().numpy()
        saving = (costs - new.costs[0].numpy()) / np.where(costs > 0, costs, np.nan)
        table[rows] = np.transpose(np.broadcast_arrays(before, then - before, pressure, saving))
    return pd.DataFrame(table + 0.0, columns=["hhi", "hhi_change", "upp", "cost_saving"])


def _hhi(owners: Array, shares: Array) -> float:
    """Products are one firm's if they put full weight on each other's profits."""
    firm = connected_components((owners == 1) & (owners.T == 1), directed=False)[1]
    return float(np.sum((100 * np.bincount(firm, shares) / shares.sum()) ** 2))
