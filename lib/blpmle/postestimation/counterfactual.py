"""Equilibrium after a change in owners or costs, in the markets that the change reaches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array, Codes, Sample, at_outcome
from blpmle.core.market.equilibrium import Equilibrium, solve_prices
from blpmle.core.market.state import State


@dataclass(frozen=True, eq=False)
class Change:
    """New owners and costs for a sample, as in `Sample`."""

    firm: Codes  # (N,)
    ownership: Sequence[Array] | None
    added_costs: Array  # (N,)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The markets that a change reaches, before it and with its owners."""

    markets: Codes  # their codes in the whole sample
    rows: Codes  # and their rows
    before: State
    reowned: Sample
    added_costs: Array

    def solve(self, state: State, start: Array) -> Equilibrium:
        """The equilibrium with the θ, δ and costs of a state, searched for from given prices."""
        panel = Panel([at_outcome(self.reowned, start, self.reowned.shares)])
        delta, costs = torch.tensor(state.delta), torch.tensor(state.costs + self.added_costs)
        return solve_prices(panel, state.theta[None], delta[None], costs[None])

    def after(self, equilibrium: Equilibrium) -> State:
        sample = at_outcome(self.reowned, equilibrium.prices[0], equilibrium.shares[0])
        return replace(self.before, sample=sample, costs=self.before.costs + self.added_costs)


def counterfactual(state: State, change: Change, markets: Codes) -> Counterfactual:
    sample = state.sample
    rows = np.flatnonzero(np.isin(sample.market, markets))
    reowned = replace(sample, firm=change.firm, ownership=change.ownership)
    before = State(_part(sample, markets, rows), state.theta, state.delta[rows], state.costs[rows])
    return Counterfactual(
        markets, rows, before, _part(reowned, markets, rows), change.added_costs[rows]
    )


def returns_to_observed(state: State) -> np.ndarray:
    """(T,) whether the search for an equilibrium, with nothing changed, undoes a small nudge."""
    sample = state.sample
    margins = np.abs(sample.prices - state.costs)
    nudged = sample.prices + 1e-4 * margins * np.random.default_rng(0).uniform(0.5, 1, len(margins))
    panel = Panel([at_outcome(sample, nudged, sample.shares)])
    delta, costs = torch.tensor(state.delta)[None], torch.tensor(state.costs)[None]
    (prices,) = solve_prices(panel, state.theta[None], delta, costs).prices
    return np.bincount(sample.market, ~(np.abs(prices - sample.prices) < 1e-4 * margins)) == 0


def repriced(sample: Sample, change: Change) -> np.ndarray:
    """(N,) the products whose first-order condition puts new weights on others' profits."""
    changed = np.zeros(len(sample.firm), bool)
    for t, rows in enumerate(sample.market_rows()):
        old = _same(sample.firm[rows]) if sample.ownership is None else sample.ownership[t]
        new = _same(change.firm[rows]) if change.ownership is None else change.ownership[t]
        changed[rows] = (old != new).any(1)
    return changed


def transferred(sample: Sample, firm: Codes) -> list[Array] | None:
    """A given ownership after new firm ids: 1 for pairs that join, 0 for pairs that part."""
    if sample.ownership is None:
        return None
    return [
        np.where(_same(firm[rows]) == _same(sample.firm[rows]), matrix, _same(firm[rows]))
        for rows, matrix in zip(sample.market_rows(), sample.ownership, strict=True)
    ]


def _same(firm: Codes) -> np.ndarray:
    return firm[:, None] == firm


def _part(sample: Sample, markets: Codes, rows: Codes) -> Sample:
    return replace(
        sample,
        market=np.searchsorted(markets, sample.market[rows]),
        firm=sample.firm[rows],
        shares=sample.shares[rows],
        prices=sample.prices[rows],
        demand=sample.demand[rows],
        cost=sample.cost[rows],
        characteristics=sample.characteristics[rows],
        nodes=[sample.nodes[t] for t in markets],
        weights=[sample.weights[t] for t in markets],
        ownership=None if sample.ownership is None else [sample.ownership[t] for t in markets],
    )
