"""Equilibrium after a change to the markets, in those that the change reaches."""

from typing import NamedTuple

import numpy as np
import torch

from blpmle.core.layout import Array, Batch, Codes, at_outcome
from blpmle.core.market.costs import average_costs, base_costs, cost_function, marginal_costs
from blpmle.core.market.equilibrium import solve_prices
from blpmle.core.market.state import State
from blpmle.counterfactuals.changes import Change

BY_MARKET = ("consumer_surplus", "tax_revenue")  # the other outcomes are by row

# A test of stability moves prices by this part of their markups. That is far above the solver's
# error, and too small to reach another equilibrium.
NUDGE = 1e-4

# In that test a markup counts as at least this part of its price, since a model may have none.
LEAST_RELATIVE_MARKUP = 1e-3

# Nobody buys a product whose utility is under this for everyone: its share is under 1e-13.
UNSOLD_UTILITY = -30.0


class Outcome(NamedTuple):
    """By row, and then by market, each for one unit of market size. An absent price is NaN."""

    prices: Array
    shares: Array
    profits: Array
    consumer_surplus: Array
    tax_revenue: Array


def observed(state: State, rows: int) -> Outcome:
    """Return the outcome in the data.

    Args:
        state: the fitted markets.
        rows: the number of rows with the entrants, who have no price and sell nothing yet.
    """
    sample = state.sample
    surplus = state.consumer_surplus()
    sales = sample.form.price_function.sales(sample.shares, sample.prices)
    profits = (sample.prices - average_costs(sample, state.theta, state.costs)) * sales
    entrants = (0, rows - len(profits))
    return Outcome(
        prices=np.pad(sample.prices, entrants, constant_values=np.nan),
        shares=np.pad(sample.shares, entrants),
        profits=np.pad(profits, entrants),
        consumer_surplus=surplus,
        tax_revenue=np.zeros(len(surplus)),
    )


def differences(before: Outcome, after: Outcome) -> Outcome:
    """Return each outcome's change. That in prices is proportional, and NaN from a zero price."""
    changes = Outcome(*(new - old for old, new in zip(before, after, strict=True)))
    old_prices = np.where(before.prices == 0, np.nan, before.prices)
    return changes._replace(prices=changes.prices / old_prices)


class NoEquilibriumError(Exception):
    """The search for prices failed in some markets.

    Attributes:
        unsettled: the markets where prices exploded or did not settle.
        not_maximal: those where the first-order conditions hold, but a profit is at no maximum.
    """

    def __init__(self, unsettled: Codes, not_maximal: Codes) -> None:
        super().__init__(unsettled, not_maximal)
        self.unsettled = unsettled
        self.not_maximal = not_maximal

    @property
    def markets(self) -> Codes:
        """All the markets that failed."""
        return np.concatenate([self.unsettled, self.not_maximal])


class Experiment:
    """The markets that a change reaches. Its `before`, and its outcomes, have only those.

    Args:
        state: the fitted markets.
        change: the changed table.
        unsold: a mask of the experiment's rows that nobody would buy, and that are left out.

    Attributes:
        markets, rows: those that the change reaches, as numbered in the changed table.
        before: those markets as they were fitted, without any entrants.
    """

    def __init__(self, state: State, change: Change, unsold: np.ndarray | None = None) -> None:
        self.change = change
        self.markets = np.unique(change.after.market[change.changed])
        self.rows = np.flatnonzero(np.isin(change.after.market, self.markets))
        fitted = self.rows[self.rows < len(state.sample.market)]
        self.before = State(
            state.sample.take(fitted), state.theta, state.delta[fitted], state.costs[fitted]
        )
        self._market = np.searchsorted(self.markets, change.after.market[self.rows])
        self._unsold = np.zeros(len(self.rows), bool) if unsold is None else unsold
        self._stays = ~change.removed[self.rows] & ~self._unsold
        self._after = change.after.take(self.rows[self._stays]) if self._stays.any() else None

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
        change = self.change
        rows = self.rows
        after = change.after.take(rows)
        is_free = change.free[rows]
        delta, costs = self._primitives(self.before, linear, change.entrant_shocks.values)
        lowest = np.where(is_free, costs * (1 + change.tax[rows]), change.prices[rows])
        at_lowest = at_outcome(after, np.nan_to_num(lowest), after.shares)
        utilities = State(at_lowest, self.before.theta, delta, costs).best_utilities()
        # A cost that moves with the log of output has no value at zero to judge by.
        is_judged = ~(is_free & after.form.log_output) & np.isin(change.after.market[rows], markets)
        return self._stays & is_judged & (utilities < UNSOLD_UTILITY)

    def _primitives(self, before: State, linear: list[Array], shocks: Array) -> Array:
        """Return δ, and the costs before any term in output, after the change, as (2, rows)."""
        change = self.change
        function = cost_function(before.sample.form)
        beta, gamma = linear
        entrants_xi, entrants_u = shocks
        delta = np.concatenate([before.delta, entrants_xi]) + change.demand_shift[self.rows] @ beta

        raised = before.costs + change.added_costs[self.rows[: len(before.costs)]]
        fitted_costs = base_costs(before.sample, before.theta, raised)
        by_formula = function.costs_at(torch.tensor(entrants_u)).numpy()
        entrants_costs = np.where(np.isnan(change.entrant_costs), by_formula, change.entrant_costs)
        costs = np.concatenate([fitted_costs, entrants_costs])
        shift = change.cost_shift[self.rows] @ gamma
        shifted = function.shifted(torch.tensor(costs), torch.tensor(shift)).numpy()
        return np.array([delta, shifted])

    def solve(self, before: State, linear: list[Array], shocks: Array, start: Array) -> Outcome:
        """The equilibrium after the change.

        Args:
            before: the θ, δ and costs of the fitted rows, as in `self.before`.
            linear: β and γ.
            shocks: the entrants' ξ and u, with their effects.
            start: the prices to search from.

        Returns:
            The outcome in the experiment's rows and markets.

        Raises:
            NoEquilibriumError: if any market has none that the search can find.
        """
        change = self.change
        stays = self._stays
        given_prices = change.prices[self.rows]
        prices = np.where(self._unsold, given_prices, np.nan)
        shares, profits, taxes = np.zeros((3, len(self.rows)))
        surplus = np.zeros(len(self.markets))
        if self._after is None:
            return Outcome(prices, shares, profits, surplus, tax_revenue=np.zeros(len(surplus)))

        rows = self.rows[stays]
        remaining_markets = np.unique(self._market[stays])
        delta, costs = self._primitives(before, linear, shocks)[:, stays]
        sellers_fraction = 1 / (1 + change.tax[rows])
        start = np.where(np.isnan(given_prices), start, given_prices)
        found = solve_prices(
            Batch([at_outcome(self._after, start[stays], self._after.shares)]),
            before.theta[None],
            _one_point(delta),
            _one_point(np.nan_to_num(costs)),
            _one_point(sellers_fraction),
            _one_point(change.free[rows].astype(float)),
        )
        failed = ~found.solved[0]
        if failed.any():
            markets = self.markets[remaining_markets]
            settled = found.settled[0]
            raise NoEquilibriumError(markets[failed & ~settled], markets[failed & settled])

        prices[stays] = found.prices[0]
        shares[stays] = found.shares[0]
        after = at_outcome(self._after, prices[stays], shares[stays])
        costs = average_costs(after, before.theta, marginal_costs(after, before.theta, costs))
        sales = after.form.price_function.sales(after.shares, after.prices)
        profits[stays] = (sellers_fraction * after.prices - costs) * sales
        taxes[stays] = (1 - sellers_fraction) * after.prices * sales
        surplus[remaining_markets] = State(after, before.theta, delta, costs).consumer_surplus()
        tax_revenue = np.bincount(self._market, taxes).astype(np.float64)
        return Outcome(prices, shares, profits, surplus, tax_revenue)


def returns_to_observed(state: State) -> np.ndarray:
    """Return a mask of the markets where the search for prices undoes a small nudge to them."""
    sample = state.sample
    markups = np.abs(sample.prices - state.costs)
    largest_nudges = NUDGE * np.maximum(markups, LEAST_RELATIVE_MARKUP * np.abs(sample.prices))
    nudges = largest_nudges * np.random.default_rng(0).uniform(0.5, 1, len(sample.prices))
    batch = Batch([at_outcome(sample, sample.prices + nudges, sample.shares)])
    found = solve_prices(
        batch, state.theta[None], _one_point(state.delta), _one_point(state.base_costs)
    )
    has_returned = np.abs(found.prices[0] - sample.prices) < largest_nudges
    return np.bincount(sample.market, ~has_returned) == 0


def _one_point(values: Array) -> torch.Tensor:
    return torch.tensor(values)[None]
