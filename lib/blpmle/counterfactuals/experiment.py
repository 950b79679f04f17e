"""Equilibrium after a change to the markets, in those that the change reaches."""

from typing import NamedTuple

import numpy as np
import torch

from blpmle.core.layout import Array, Batch, Codes, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.state import State
from blpmle.counterfactuals.changes import Change

BY_MARKET = ("consumer_surplus", "tax_revenue")  # the other outcomes are by row

# A test of stability moves prices by this part of their markups. That is far above the solver's
# error, and too small to reach another equilibrium.
NUDGE = 1e-4

# Nobody buys a product whose utility is under this for everyone: its share is under 1e-13.
UNSOLD_UTILITY = -30.0


class Outcome(NamedTuple):
    """By row, and then by market, each for one potential buyer. An absent price is NaN."""

    prices: Array
    shares: Array
    profits: Array
    consumer_surplus: Array
    tax_revenue: Array


def observed(state: State, rows: int) -> Outcome:
    """rows: how many there are with the entrants, who sell nothing yet."""
    sample, surplus = state.sample, state.consumer_surplus()
    profits = (sample.prices - sample.average_costs(state.theta, state.costs)) * sample.shares
    absent = np.zeros(rows - len(profits))
    by_row = (
        np.r_[sample.prices, absent * np.nan],
        np.r_[sample.shares, absent],
        np.r_[profits, absent],
    )
    return Outcome(*by_row, surplus, np.zeros(len(surplus)))


def differences(before: Outcome, after: Outcome) -> Outcome:
    """That in prices is proportional, and a product that was free has none."""
    changes = Outcome(*(new - old for old, new in zip(before, after, strict=True)))
    old_prices = np.where(before.prices == 0, np.nan, before.prices)
    return changes._replace(prices=changes.prices / old_prices)


class NoEquilibriumError(Exception):
    """Its arguments are the markets where prices did not settle, and those where they are no
    maximum."""


class Experiment:
    """The markets that a change reaches. Its `before`, and its outcomes, have only those.

    Args:
        state: the fitted markets.
        change: the changed table.
        unsold: a mask of the experiment's rows that nobody would buy, and that are left out.
    """

    def __init__(self, state: State, change: Change, unsold: np.ndarray | None = None) -> None:
        sample, self.change = state.sample, change
        self.markets = np.unique(change.after.market[change.changed])
        self.rows = rows = np.flatnonzero(np.isin(change.after.market, self.markets))
        old = rows[rows < len(sample.market)]
        self.before = State(sample.take(old), state.theta, state.delta[old], state.costs[old])
        self._market = np.searchsorted(self.markets, change.after.market[rows])
        self._unsold = np.zeros(len(rows), bool) if unsold is None else unsold
        self._stays = ~change.removed[rows] & ~self._unsold
        self._after = change.after.take(rows[self._stays]) if self._stays.any() else None

    def unstable(self) -> Codes:
        """The markets whose observed prices would jump at any change, though firms set them."""
        before = self.before
        priced = np.bincount(self._market, self.change.free[self.rows] & self._stays) > 0
        if not priced.any():
            return self.markets[:0]
        return self.markets[priced & ~(before.concave & returns_to_observed(before))]

    def unsold(self, linear: list[Array], markets: Codes) -> np.ndarray:
        """A mask of the rows in these markets that nobody would buy.

        That is at the price that they are given, or at any that covers their cost. Their shares
        can round to zero, which leaves their first-order conditions undefined.
        """
        change, rows = self.change, self.rows
        after, is_free = change.after.take(rows), change.free[rows]
        delta, costs = self._primitives(self.before, linear, change.entrant_shocks.values)
        lowest = np.where(is_free, costs * (1 + change.tax[rows]), change.prices[rows])
        at_lowest = at_outcome(after, np.nan_to_num(lowest), after.shares)
        utilities = State(at_lowest, self.before.theta, delta, costs).best_utilities()
        # A cost that moves with the log of output has no value at zero to judge by.
        is_judged = ~(is_free & after.form.log_output) & np.isin(change.after.market[rows], markets)
        return self._stays & is_judged & (utilities < UNSOLD_UTILITY)

    def _primitives(self, before: State, linear: list[Array], shocks: Array) -> Array:
        """δ and the costs at h = 0 after the change, with shape (2, rows)."""
        change, logs = self.change, before.sample.form.log_costs
        beta, gamma = linear
        entrants_xi, entrants_u = shocks
        delta = np.concatenate([before.delta, entrants_xi]) + change.demand_shift[self.rows] @ beta

        raised = before.costs + change.added_costs[self.rows[: len(before.costs)]]
        fitted_costs = before.sample.with_output(before.theta, raised, -1)
        by_formula = np.exp(entrants_u) if logs else entrants_u
        entrants_costs = np.where(np.isnan(change.entrant_costs), by_formula, change.entrant_costs)
        costs = np.concatenate([fitted_costs, entrants_costs])
        shift = change.cost_shift[self.rows] @ gamma
        return np.array([delta, costs * np.exp(shift) if logs else costs + shift])

    def solve(self, before: State, linear: list[Array], shocks: Array, start: Array) -> Outcome:
        """The equilibrium after the change.

        Args:
            before: the θ, δ and costs of the fitted rows, as in `self.before`.
            linear: β and γ.
            shocks: the entrants' ξ and u, with their effects.
            start: the prices to search from.
        """
        change, stays, market = self.change, self._stays, self._market
        given = change.prices[self.rows]
        start = np.where(np.isnan(given), start, given)
        prices = np.where(self._unsold, given, np.nan)
        shares, profits, taxes = np.zeros((3, len(start)))
        surplus = np.zeros(len(self.markets))
        if self._after is not None:
            rows, left = self.rows[stays], np.unique(market[stays])
            delta, costs = self._primitives(before, linear, shocks)[:, stays]
            kept, free = 1 / (1 + change.tax[rows]), change.free[rows].astype(float)
            batch = Batch([at_outcome(self._after, start[stays], self._after.shares)])
            by_row = (torch.tensor(x)[None] for x in (delta, np.nan_to_num(costs), kept, free))
            found = solve_prices(batch, before.theta[None], *by_row)
            if (failed := ~found.solved[0]).any():
                still, codes = found.settled[0], self.markets[left]
                raise NoEquilibriumError(codes[failed & ~still], codes[failed & still])
            prices[stays], shares[stays] = found.prices[0], found.shares[0]
            taxes[stays] = (1 - kept) * prices[stays] * shares[stays]
            after = at_outcome(self._after, prices[stays], shares[stays])
            costs = after.average_costs(before.theta, after.with_output(before.theta, costs))
            profits[stays] = (kept * prices[stays] - costs) * shares[stays]
            surplus[left] = State(after, before.theta, delta, costs).consumer_surplus()
        return Outcome(prices, shares, profits, surplus, np.bincount(market, taxes).astype(float))


def returns_to_observed(state: State) -> np.ndarray:
    """(T,) whether the search for an equilibrium, with nothing changed, undoes a small nudge."""
    sample = state.sample
    margins = np.abs(sample.prices - state.costs)
    nudged = sample.prices + NUDGE * margins * np.random.default_rng(0).uniform(
        0.5, 1, len(margins)
    )
    batch = Batch([at_outcome(sample, nudged, sample.shares)])
    delta, costs = torch.tensor(state.delta)[None], torch.tensor(state.base_costs)[None]
    (prices,) = solve_prices(batch, state.theta[None], delta, costs).prices
    return np.bincount(sample.market, ~(np.abs(prices - sample.prices) < NUDGE * margins)) == 0
