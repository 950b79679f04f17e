"""Equilibrium after a change to the markets, in those that the change reaches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from blpmle.core.layout import Array, Batch, Codes, Sample, at_outcome
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.state import State

NUDGE = (
    1e-4  # of a markup: far above the solver's error, and too small to reach another equilibrium
)


@dataclass(frozen=True, eq=False)
class Change:
    """What is different, with a row for each of the sample's and then for each of A entrants."""

    after: Sample  # with the new owners, characteristics and groups, and the old prices
    index: pd.Index
    added_costs: Array
    removed: np.ndarray
    tax: Array
    free: np.ndarray  # the prices that firms set
    prices: Array  # those that the user sets, and else NaN
    common_tax: float = 0.0  # the rate for an entrant that has none of its own
    # Their shocks and effects, (2, A, 1 + P), linear in the parameters; and any costs as given.
    entry: tuple[Array, Array] | None = None

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        """The sample's values, and `fill` for each entrant."""
        entrants = np.full((len(self.index) - len(values), *values.shape[1:]), fill)
        return np.concatenate([values, entrants])

    def regressors(self, sample: Sample) -> tuple[Array, Array]:
        """The changes in X and in W."""
        return self.after.demand - self.padded(sample.demand), self.after.cost - self.padded(
            sample.cost
        )

    def reaches(self, sample: Sample) -> np.ndarray:
        """The rows that it changes."""
        count = len(sample.market)
        after = self.after if self.entry is None else self.after.take(np.arange(count))
        tastes = after.characteristics - sample.characteristics
        groups = (codes - sample.groups[kind] for kind, codes in after.groups.items())
        data = (columns - sample.data[kind] for kind, columns in after.data.items())
        altered = repriced(sample, after) | np.c_[tastes, *groups, *data].any(1)
        priced = np.nan_to_num(self.prices - self.after.prices)
        moved = np.c_[self.added_costs, self.tax, priced, *self.regressors(sample)]
        return (self.padded(1.0 * altered, 1) > 0) | self.removed | moved.any(1)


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


class NoEquilibriumError(Exception):
    """Its arguments are the markets where prices did not settle, and those where they are no
    maximum."""


class Experiment:
    """The markets that a change reaches. Its `before`, and its outcomes, have only those."""

    def __init__(self, state: State, change: Change) -> None:
        sample, self.change = state.sample, change
        self.markets = np.unique(change.after.market[change.reaches(sample)])
        self.rows = rows = np.flatnonzero(np.isin(change.after.market, self.markets))
        old = rows[rows < len(sample.market)]
        self.before = State(sample.take(old), state.theta, state.delta[old], state.costs[old])
        self._market = np.searchsorted(self.markets, change.after.market[rows])
        self._stays, self._regressors = ~change.removed[rows], change.regressors(sample)
        self._after = change.after.take(rows[self._stays]) if self._stays.any() else None

    def unstable(self) -> Codes:
        """The markets whose observed prices would jump at any change, though firms set them."""
        before = self.before
        priced = np.bincount(self._market, self.change.free[self.rows] & self._stays) > 0
        if not priced.any():
            return self.markets[:0]
        return self.markets[priced & ~(before.concave & returns_to_observed(before))]

    def _primitives(self, before: State, parameters: Array, linear: list[Array]) -> Array:
        """(2, rows) δ and the costs at h = 0 after the change. linear: β and γ."""
        change, count, logs = self.change, len(before.delta), before.sample.form.log_costs
        delta, shift = (x[self.rows] @ y for x, y in zip(self._regressors, linear, strict=True))
        delta[:count] += before.delta
        costs = np.full(len(delta), 1.0 if logs else 0.0)
        raised = before.costs + change.added_costs[self.rows[:count]]
        costs[:count] = before.sample.with_output(before.theta, raised, -1)
        if change.entry is not None:
            shocks, given = change.entry
            xi, u = shocks @ np.r_[1, parameters]
            delta[count:] += xi
            shift[count:] = np.where(np.isnan(given), shift[count:] + u, 0)
            costs[count:] = np.where(np.isnan(given), costs[count:], given)
        return np.array([delta, costs * np.exp(shift) if logs else costs + shift])

    def solve(self, before: State, parameters: Array, linear: list[Array], start: Array) -> Outcome:
        """At the θ, δ and costs of a state like `before`. start: prices to search from."""
        change, stays, market = self.change, self._stays, self._market
        start = np.where(np.isnan(given := change.prices[self.rows]), start, given)
        prices, (shares, profits, taxes) = start * np.nan, np.zeros((3, len(start)))
        surplus = np.zeros(len(self.markets))
        if self._after is not None:
            rows, left = self.rows[stays], np.unique(market[stays])
            delta, costs = self._primitives(before, parameters, linear)[:, stays]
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


def repriced(sample: Sample, after: Sample) -> np.ndarray:
    """(N,) the products whose first-order condition puts new weights on others' profits."""
    changed = np.zeros(len(sample.firm), bool)
    for t, rows in enumerate(sample.market_rows()):
        changed[rows] = (sample.owners(t, rows) != after.owners(t, rows)).any(1)
    return changed
