"""A merger's screens: concentration, pricing pressure, and the savings that would offset it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from blpmle.core.layout import Array, Codes, Sample, crossed
from blpmle.core.linalg import diagonal, times
from blpmle.core.market.state import State
from blpmle.core.market.supply import Supply


def screens(state: State, after: Sample, added_costs: Array) -> pd.DataFrame:
    """Compute a merger's screens by row, at the observed prices.

    With D the diversion ratios and ΔO the change in ownership, product j's gross pressure is
    Σ_k ΔO_jk D_jk (p_k − c_k). `guppi` divides that by p_j, as Salop and Moresi (2009) do. `upp`
    subtracts j's own cost saving, as Farrell and Shapiro (2010) do. `cost_saving` is that of Werden
    (1996), and is NaN for a cost of zero or less.

    Args:
        state: the fitted markets.
        after: their products under the new owners.
        added_costs: the change in each marginal cost.

    Returns:
        The columns `hhi`, `hhi_change`, `upp`, `cost_saving` and `guppi`.
    """
    sample = state.sample
    pressure, costs, offsetting_costs = _pricing_pressure(state, after)
    hhi = _hhi(sample)[sample.market]
    positive_costs = np.where(costs > 0, costs, np.nan)
    positive_prices = np.where(sample.prices > 0, sample.prices, np.nan)
    columns = {
        "hhi": hhi,
        "hhi_change": _hhi(after)[sample.market] - hhi,
        "upp": pressure + added_costs,
        "cost_saving": (costs - offsetting_costs) / positive_costs,
        "guppi": pressure / positive_prices,
    }
    return pd.DataFrame(columns) + 0.0  # adding zero turns −0.0 into 0.0


def _pricing_pressure(state: State, after: Sample) -> tuple[Array, Array, Array]:
    """Return the gross pressure, the costs, and the costs at which no price would change."""
    pressure, costs, offsetting_costs = np.zeros((3, len(state.delta)))
    merged = replace(state, sample=after, batch=None)
    for old_demand, new_demand in zip(state.demands(), merged.demands(), strict=True):
        old = Supply(old_demand)
        new = Supply(new_demand)
        recaptured_profit = times(new.owned_slopes - old.owned_slopes, old.markups)
        lost_sales = -diagonal(old.owned_slopes)

        is_product = old_demand.markets.rows >= 0
        rows = old_demand.markets.rows[is_product].numpy()
        pressure[rows] = (recaptured_profit / lost_sales)[is_product].numpy()
        costs[rows] = old.costs[is_product].numpy()
        offsetting_costs[rows] = new.costs[is_product].numpy()
    return pressure, costs, offsetting_costs


def _hhi(sample: Sample) -> Array:
    """Return each market's Herfindahl-Hirschman index of the products' sales, out of 10,000."""
    firm = _firms_within_markets(sample)
    percentages = 100 * sample.shares / np.bincount(sample.market, sample.shares)[sample.market]
    firm_percentages = np.bincount(firm, percentages)

    # Summing over rows, and not over firms, makes the index independent of how firms are numbered.
    return np.bincount(sample.market, percentages * firm_percentages[firm]).astype(np.float64)


def _firms_within_markets(sample: Sample) -> Codes:
    """Number the firms of all markets. Products that fully weigh each other's profits share one."""
    if sample.ownership is None:
        return crossed([sample.market, sample.firm])
    links = []
    for rows, ownership in zip(sample.market_rows(), sample.ownership, strict=True):
        is_joint = (ownership == 1) & (ownership.T == 1)
        links.append(rows[np.argwhere(is_joint)])
    first, second = np.concatenate(links).T
    size = len(sample.market)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1]
