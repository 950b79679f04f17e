"""`Merger`: prices, shares and surplus after a change in ownership or costs."""

from functools import cached_property

import numpy as np
import pandas as pd

from blpmle.alerts import warn
from blpmle.core.layout.sample import Array
from blpmle.core.market.equilibrium import Equilibrium
from blpmle.core.market.state import State
from blpmle.errors import SolverError
from blpmle.estimation.result import Result
from blpmle.inputs import Specification
from blpmle.inputs.reading.messages import listing
from blpmle.postestimation.counterfactual import (
    Change,
    counterfactual,
    repriced,
    returns_to_observed,
)
from blpmle.postestimation.intervals import influence, wald
from blpmle.reporting.report import Report, Reported, percent


class Merger(Reported):
    """The equilibrium after a merger. Markets that it does not reach are left as observed.

    Attributes:
        prices, shares: the new ones, in the order of the input rows.
        price_changes: new price / old price − 1.
        consumer_surplus_changes: by market, for each potential buyer, in the units of prices.
    """

    def __init__(self, spec: Specification, result: Result, state: State, change: Change) -> None:
        self._spec, self._result, sample = spec, result, spec.sample
        self._parties = repriced(sample, change)
        markets = np.unique(sample.market[self._parties | (change.added_costs != 0)])
        prices, shares = sample.prices.copy(), sample.shares.copy()
        surplus = np.zeros(len(spec.market_ids))
        self._reached = np.isin(sample.market, markets)
        if len(markets):
            self._problem = problem = counterfactual(state, change, markets)
            self._require_baseline()
            after = problem.after(self._solve(problem.before, sample.prices[problem.rows]))
            prices[problem.rows], shares[problem.rows] = after.sample.prices, after.sample.shares
            surplus[markets] = after.consumer_surplus() - problem.before.consumer_surplus()
        else:
            warn("This merger changes no owner and no cost in any market, so no price moves.")
        self.prices = pd.Series(prices, spec.index, name="prices", copy=True)
        self.shares = pd.Series(shares, spec.index, name="shares")
        self._prices, self._changes = prices, self._relative(prices)
        self.price_changes = pd.Series(self._changes, spec.index, name="price_changes", copy=True)
        self.consumer_surplus_changes = pd.Series(
            surplus, pd.Index(spec.market_ids, name="market_ids"), name="consumer_surplus_changes"
        )

    def price_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each row's proportional price change, with a delta-method confidence interval."""
        std_errors = np.linalg.norm(self._influence, axis=1)
        std_errors[np.isnan(self._changes)] = np.nan
        return wald(self._changes, std_errors, level, self._spec.index)

    def mean_price_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The same for the merging firms, their rivals and all, in the markets that are reached.

        The means are weighted by the shares before the merger.
        """
        names, weights = self._groups()
        std_errors = np.linalg.norm(weights @ self._influence, axis=1)
        return wald(self._means(weights), std_errors, level, pd.Index(names))

    def _groups(self) -> tuple[list[str], Array]:
        members = {
            "merging firms": self._parties,
            "other firms": self._reached & ~self._parties & self._parties.any(),
            "all": self._reached if self._reached.any() else ~self._reached,
        }
        shares = self._spec.sample.shares * np.isfinite(self._changes)
        names = [name for name, rows in members.items() if shares[rows].any()]
        weights = np.array([members[name] * shares for name in names])
        return names, weights / weights.sum(1, keepdims=True)

    def _means(self, weights: Array) -> Array:
        return np.array([row[row > 0] @ self._changes[row > 0] for row in weights])

    def _relative(self, prices: Array) -> Array:
        """A product that was free has no proportional change."""
        old = self._spec.sample.prices
        return np.divide(prices - old, old, out=np.full(len(old), np.nan), where=old != 0)

    @cached_property
    def _influence(self) -> Array:
        """δ and costs are recovered anew at each θ. The change in costs is taken as known."""
        if not self._reached.any():
            return np.zeros((len(self._prices), 1))
        rows = self._problem.rows

        def changes(theta: Array) -> Array:
            prices = self._prices.copy()
            prices[rows] = self._solve(self._problem.before.moved(theta), prices[rows]).prices[0]
            return np.nan_to_num(self._relative(prices))

        return influence(self._spec.sample, self._result, changes)

    def _require_baseline(self) -> None:
        """Prices that are no stable equilibrium jump at any change, and the jump is no effect."""
        before = self._problem.before
        failed = ~before.concave | ~returns_to_observed(before)
        if failed.any():
            markets = (repr(self._spec.market_ids[t]) for t in self._problem.markets[failed])
            raise SolverError(
                f"The observed prices are no stable equilibrium at these estimates in market "
                f"{listing(markets, limit=30)}: some firm would move away from them even with no "
                "merger, and that jump would pass for the merger's effect. Leave the owners and "
                "costs of those markets unchanged, or fit another model."
            )

    def _solve(self, state: State, start: Array) -> Equilibrium:
        equilibrium = self._problem.solve(state, start)
        failed = ~equilibrium.solved[0]
        if not failed.any():
            return equilibrium
        stationary = equilibrium.residual[0] < 1e-9
        reasons = {
            "prices exploded or did not settle": failed & ~stationary,
            "the first-order conditions hold, but some firm's profit is not at a maximum": failed
            & stationary,
        }
        labels = np.array(self._spec.market_ids, dtype=object)[self._problem.markets]
        where = "; ".join(
            f"in market {listing(map(repr, labels[bad]), limit=10)}, {reason}"
            for reason, bad in reasons.items()
            if bad.any()
        )
        raise SolverError(
            f"No equilibrium was found after the merger: {where}. The usual cause is consumers "
            "who like high prices or hardly mind them. Try `lognormal_price`, or leave the owners "
            "and costs of those markets unchanged."
        )

    def _report(self) -> Report:
        names, weights = self._groups()
        rows = [[name, percent(x)] for name, x in zip(names, self._means(weights), strict=True)]
        return Report("Merger simulation", self._facts(), ["", "mean price change"], rows)

    def _facts(self) -> list[tuple[str, str]]:
        markets = np.unique(self._spec.sample.market[self._reached])
        surplus = self.consumer_surplus_changes.to_numpy()[markets].sum() / max(len(markets), 1)
        return [
            ("Markets reached", f"{len(markets):,} of {len(self._spec.market_ids):,}"),
            ("Products of the merging firms", f"{self._parties.sum():,}"),
            ("Consumer surplus", f"{surplus:+.4g} for each potential buyer, on average"),
        ]
