"""Equilibrium after a change to the markets, in those that the change reaches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from blpmle.core.layout import Array, Batch, Codes, Sample, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.state import State

NUDGE = (
    1e-4  # of a markup: far above the solver's error, and too small to reach another equilibrium
)


@dataclass(frozen=True, eq=False)
class Change:
    """What is different, with a row for each of the sample's."""

    after: Sample  # with the new owners, characteristics and groups, and the old prices
    added_costs: Array
    removed: np.ndarray
    tax: Array
    free: np.ndarray  # the prices that firms set

    def regressors(self, sample: Sample) -> tuple[Array, Array]:
        """The changes in X and in W."""
        return self.after.demand - sample.demand, self.after.cost - sample.cost

    def reaches(self, sample: Sample) -> np.ndarray:
        """(N,) the rows that it changes."""
        tastes = self.after.characteristics - sample.characteristics
        groups = (codes - sample.groups[kind] for kind, codes in self.after.groups.items())
        moved = np.c_[self.added_costs, self.tax, tastes, *groups, *self.regressors(sample)]
        return repriced(sample, self.after) | self.removed | moved.any(1)


class Outcome(NamedTuple):
    """By row, and then by market, each for one potential buyer. A withdrawn price is NaN."""

    prices: Array
    shares: Array
    profits: Array
    consumer_surplus: Array
    tax_revenue: Array


def observed(state: State) -> Outcome:
    sample, surplus = state.sample, state.consumer_surplus()
    profits = (sample.prices - state.costs) * sample.shares
    return Outcome(sample.prices, sample.shares, profits, surplus, np.zeros(len(surplus)))


class NoEquilibriumError(Exception):
    """Its arguments are the markets where prices did not settle, and those where they are no
    maximum."""


class Experiment:
    """The markets that a change reaches. Its `before`, and its outcomes, have only those."""

    def __init__(self, state: State, change: Change) -> None:
        sample, self.change = state.sample, change
        self.markets = np.unique(sample.market[change.reaches(sample)])
        self.rows = rows = np.flatnonzero(np.isin(sample.market, self.markets))
        self.before = State(sample.take(rows), state.theta, state.delta[rows], state.costs[rows])
        self._stays, self._regressors = ~change.removed[rows], change.regressors(sample)
        self._after = change.after.take(rows[self._stays]) if self._stays.any() else None

    def unstable(self) -> Codes:
        """The markets whose observed prices would jump at any change, though firms set them."""
        before = self.before
        priced = np.bincount(before.sample.market, self.change.free[self.rows] & self._stays) > 0
        if not priced.any():
            return self.markets[:0]
        return self.markets[priced & ~(before.concave & returns_to_observed(before))]

    def solve(self, before: State, beta: Array, gamma: Array, start: Array) -> Outcome:
        """At the θ, δ and costs of a state like `before`. start: prices to search from."""
        change, stays, market = self.change, self._stays, before.sample.market
        prices, (shares, profits, taxes) = start * np.nan, np.zeros((3, len(start)))
        surplus = np.zeros(len(self.markets))
        if self._after is not None:
            rows, left = self.rows[stays], np.unique(market[stays])
            demand, cost = (moved[rows] for moved in self._regressors)
            delta, shift = before.delta[stays] + demand @ beta, cost @ gamma
            costs = before.costs[stays] + change.added_costs[rows]
            costs = costs * np.exp(shift) if self._after.form.log_costs else costs + shift
            kept, free = 1 / (1 + change.tax[rows]), change.free[rows].astype(float)
            batch = Batch([at_outcome(self._after, start[stays], self._after.shares)])
            by_row = (torch.tensor(x)[None] for x in (delta, np.nan_to_num(costs), kept, free))
            found = solve_prices(batch, before.theta[None], *by_row)
            if (failed := ~found.solved[0]).any():
                still, codes = found.settled[0], self.markets[left]
                raise NoEquilibriumError(codes[failed & ~still], codes[failed & still])
            prices[stays], shares[stays] = found.prices[0], found.shares[0]
            profits[stays] = (kept * prices[stays] - costs) * shares[stays]
            taxes[stays] = (1 - kept) * prices[stays] * shares[stays]
            after = at_outcome(self._after, prices[stays], shares[stays])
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
    delta, costs = torch.tensor(state.delta)[None], torch.tensor(state.costs)[None]
    (prices,) = solve_prices(batch, state.theta[None], delta, costs).prices
    return np.bincount(sample.market, ~(np.abs(prices - sample.prices) < NUDGE * margins)) == 0


def repriced(sample: Sample, after: Sample) -> np.ndarray:
    """(N,) the products whose first-order condition puts new weights on others' profits."""
    changed = np.zeros(len(sample.firm), bool)
    for t, rows in enumerate(sample.market_rows()):
        changed[rows] = (sample.owners(t, rows) != after.owners(t, rows)).any(1)
    return changed
