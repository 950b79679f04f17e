"""`Counterfactual`: prices, shares and welfare after a change to the markets."""

from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from blpmle.arguments import choice
from blpmle.caller import entries
from blpmle.core.layout import Array, Codes
from blpmle.core.market.state import State
from blpmle.counterfactuals.changes import Change
from blpmle.counterfactuals.experiment import (
    BY_MARKET,
    Experiment,
    NoEquilibriumError,
    Outcome,
    differences,
    observed,
)
from blpmle.counterfactuals.screens import screens
from blpmle.counterfactuals.uncertainty import Uncertainty, certain, uncertainty
from blpmle.errors import SolverError, listing, warn
from blpmle.inference.intervals import wald
from blpmle.inputs.specification import Specification
from blpmle.reporting.report import Report, Reported, number, percent
from blpmle.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOTALS = ("shares", "profits", *BY_MARKET)


@entries
class Counterfactual(Reported):
    """The equilibrium after a change. Markets that it does not reach are left as observed.

    Attributes:
        prices, shares, profits: the new ones, for the input rows and then any entrants. Buyers pay
            these prices, tax included. A withdrawn product has no price, and no share.
        price_changes: new price / old price − 1.
        consumer_surplus, consumer_surplus_changes, tax_revenue: by market.

    Profits, surplus and revenue are for each potential buyer, in the units of prices.
    """

    _noun, _parties_name, _others_name = "change", "changed products", "other products"

    def __init__(self, spec: Specification, result: Result, state: State, change: Change) -> None:
        self._spec, self._result, self._change = spec, result, change
        self._parties = self._chosen()
        self._state, self._before = state, observed(state, len(change.index))
        self._after = after = Outcome(*map(np.copy, self._before))
        self._experiment: Experiment | None = None
        if change.changed.any():
            experiment, found = self._solve()
            self._experiment = experiment
            for name, whole, part in zip(Outcome._fields, after, found, strict=True):
                whole[experiment.markets if name in BY_MARKET else experiment.rows] = part
        else:
            warn(f"This {self._noun} alters no owner, cost or product, so no price moves.")
        self._markets = np.zeros(0, int) if self._experiment is None else self._experiment.markets
        self._reached = np.isin(change.after.market, self._markets)

        self.prices, self.shares, self.profits, self.consumer_surplus, self.tax_revenue = (
            self._series(name, values) for name, values in after._asdict().items()
        )
        self._changes = differences(self._before, after)
        self.price_changes = self._series("prices", self._changes.prices).rename("price_changes")
        surplus = self._series("consumer_surplus", self._changes.consumer_surplus)
        self.consumer_surplus_changes = surplus.rename("consumer_surplus_changes")

    def effects(self, of: str, level: float = 0.95) -> pd.DataFrame:
        """The change in "prices", "shares" or "profits" by row, or in "consumer_surplus" or
        "tax_revenue" by market, with delta-method intervals. That in prices is proportional."""
        changes = getattr(self._changes, choice("of", of, *Outcome._fields))
        std_errors = self._uncertainty.std_errors(lambda outcome: getattr(outcome, of))
        std_errors[np.isnan(changes)] = np.nan
        return wald(changes, std_errors, level, self._series(of, changes).index)

    def price_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each row's proportional price change, with a delta-method confidence interval."""
        return self.effects("prices", level)

    def mean_price_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The same for the products that are changed, the others and all, in the markets that are
        reached. The means are weighted by the observed shares."""
        names, weights = self._groups()
        std_errors = self._uncertainty.std_errors(lambda outcome: weights @ outcome.prices)
        return wald(self._means(weights), std_errors, level, pd.Index(names))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Totals for the average market that is reached, and their changes with intervals.

        `welfare` is the sum of profits, consumer surplus and tax revenue.
        """
        before, after = self._totals(self._before), self._totals(self._after)
        std_errors = self._uncertainty.std_errors(self._totals)
        changes = wald(after - before, std_errors, level, pd.Index([*TOTALS, "welfare"]))
        levels = pd.DataFrame({"before": before, "after": after}, changes.index)
        return levels.join(changes.rename(columns={"estimate": "change"}))

    def plot(self, level: float = 0.95) -> "Figure":
        """Prices, shares and welfare in one Matplotlib figure."""
        from blpmle.counterfactuals.figure import draw  # Matplotlib is slow to import

        rows = pd.DataFrame({"price": self._before.prices, "price change": self._changes.prices})
        old_shares = np.where(self._before.shares > 0, self._before.shares, np.nan)
        rows["share change"] = self._changes.shares / old_shares
        rows["group"] = np.where(self._parties, self._parties_name, self._others_name)
        shown = rows[self._reached & ~self._change.removed]
        return draw(shown, [self._others_name, self._parties_name], self.table(level), level)

    def _chosen(self) -> np.ndarray:
        return self._change.changed

    def _series(self, name: str, values: Array) -> pd.Series:
        markets = pd.Index(self._spec.market_ids, name="market_ids")
        index = markets if name in BY_MARKET else self._change.index
        return pd.Series(values, index, name=name, copy=True)

    def _totals(self, outcome: Outcome) -> Array:
        markets = self._markets if len(self._markets) else np.arange(len(self._spec.market_ids))
        rows = np.isin(self._change.after.market, markets)
        sums = [getattr(outcome, x)[markets if x in BY_MARKET else rows].sum(0) for x in TOTALS]
        return np.array([*sums, sum(sums[1:])]) / len(markets)

    def _groups(self) -> tuple[list[str], Array]:
        members = {
            self._parties_name: self._parties,
            self._others_name: self._reached & ~self._parties & self._parties.any(),
            "all": self._reached if self._reached.any() else ~self._reached,
        }
        shares = self._before.shares * np.isfinite(self._changes.prices)
        names = [name for name, rows in members.items() if shares[rows].any()]
        weights = np.array([members[name] * shares for name in names]).reshape(-1, len(shares))
        return names, weights / weights.sum(1, keepdims=True)

    def _means(self, weights: Array) -> Array:
        return weights @ np.nan_to_num(self._changes.prices)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        if self._experiment is None:
            return certain(self._before)
        try:
            return uncertainty(self._spec, self._result, self._experiment, self._after)
        except NoEquilibriumError as error:
            raise self._failure(error) from None

    def _require_baseline(self, experiment: Experiment) -> None:
        """Prices that are no stable equilibrium jump at any change, and the jump is no effect."""
        if len(failed := experiment.unstable()):
            raise SolverError(
                f"The observed prices are no stable equilibrium at these estimates in market "
                f"{self._spec.markets(failed, 30)}: some firm would move away from them even with "
                f"no {self._noun}, and that jump would pass for the {self._noun}'s effect. Leave "
                f"those markets unchanged, or fit another model.{self._lovers(failed)}"
            )

    def _solve(self) -> tuple[Experiment, Outcome]:
        """The new equilibrium, without any product that nobody would buy if that upsets it."""
        change, linear = self._change, self._spec.linear(self._result.parameters)
        experiment = Experiment(self._state, change)
        self._require_baseline(experiment)
        given = linear, change.entrant_shocks.values, change.after.prices[experiment.rows]
        try:
            return experiment, experiment.solve(experiment.before, *given)
        except NoEquilibriumError as error:
            unsold = experiment.unsold(linear, np.concatenate(error.args))
            if not unsold.any():
                raise self._failure(error) from None
        experiment = Experiment(self._state, change, unsold)
        try:
            found = experiment.solve(experiment.before, *given)
        except NoEquilibriumError as error:
            raise self._failure(error) from None
        if len(unpriced := experiment.rows[unsold & change.free[experiment.rows]]):
            warn(
                f"Nobody would buy row {listing(change.index[unpriced])} at any price that covers "
                "its cost, so it is withdrawn and has no price. If that was not meant, check the "
                "units of the change."
            )
        return experiment, found

    def _failure(self, error: NoEquilibriumError) -> SolverError:
        reasons = (
            "prices exploded or did not settle",
            "the first-order conditions hold, but some firm's profit is not at a maximum",
        )
        where = "; ".join(
            f"in market {self._spec.markets(bad, 10)}, {reason}"
            for reason, bad in zip(reasons, error.args, strict=True)
            if len(bad)
        )
        cause = self._lovers(np.concatenate(error.args)) or (
            " The usual cause is consumers who hardly mind prices. Let price sensitivity vary "
            "less, or leave those markets unchanged."
        )
        return SolverError(f"No equilibrium was found after the {self._noun}: {where}.{cause}")

    def _lovers(self, markets: Codes) -> str:
        """A firm gains without limit by raising its prices to a buyer who likes high ones."""
        sample = self._spec.sample
        for t in markets:
            slopes, weights = sample.price_slopes(self._result.theta, t), sample.weights[t]
            if slopes[i := np.where(weights > 0, slopes, -np.inf).argmax()] >= 0:
                tastes = listing(f"{x:.2f}" for x in sample.nodes[t][sample.form.place("sigma"), i])
                return (
                    f" The likely cause is node {i} of market {self._spec.markets([t])}"
                    f"{f', with the tastes ({tastes})' if tastes else ''}: its weight is only "
                    f"{weights[i]:.2g}, but it likes high prices (a slope of {slopes[i]:+.2g}), so "
                    "profits have no maximum. Refit with `lognormal_price`, which rules that out, "
                    "or with an `integration` rule or agents that reach less far into the tail."
                )
        return ""

    def _report(self) -> Report:
        names, weights = self._groups()
        facts = [self._extent(), ("Products changed", f"{self._parties.sum():,}")]
        means = map("{} for {}".format, map(percent, self._means(weights)), names)
        facts.append(("Mean price change", "; ".join(means) or "none is left to price"))
        before, after = self._totals(self._before), self._totals(self._after)
        labels = [name.replace("_", " ") for name in (*TOTALS, "welfare")]
        rows = [
            [n, *map(number, (a, b, b - a))] for n, a, b in zip(labels, before, after, strict=True)
        ]
        note = "These are totals for one potential buyer, in the average market that is reached."
        return Report("Counterfactual", facts, ["", "before", "after", "change"], rows, [note])

    def _extent(self) -> tuple[str, str]:
        return "Markets reached", f"{len(self._markets):,} of {len(self._spec.market_ids):,}"


@entries
class Merger(Counterfactual):
    """A counterfactual in owners and costs, whose groups are the merging firms and the others."""

    _noun, _parties_name, _others_name = "merger", "merging firms", "other firms"

    def screens(self, by: Literal["market", "product"] = "market") -> pd.DataFrame:
        """What an agency looks at first. All are at the observed prices, shares and costs.

        `hhi` is on shares of the products' sales, out of 10,000, and `hhi_change` is what the new
        owners add. `guppi` is the gross upward pricing pressure index: the profit on the sales
        that a product diverts to its new partners, as a fraction of its price. `upp` is that
        profit in the units of prices, net of the product's own saving in `costs`. `cost_saving`
        is the fraction of marginal cost that would leave all prices as they are. By market, those
        three are means over the merging firms' products, weighted by shares.
        """
        sample = self._spec.sample
        table = screens(self._state, self._change.after, self._change.added_costs)
        if choice("by", by, "market", "product") == "product":
            return table.set_axis(self._spec.index)
        weights, means = sample.shares * self._parties, table.groupby(sample.market).first()
        totals = np.bincount(sample.market, weights)
        for name in ("upp", "cost_saving", "guppi"):
            sums = np.bincount(sample.market, np.where(self._parties, weights * table[name], 0))
            means[name] = sums / np.where(totals > 0, totals, 1)
        return means.set_axis(self.consumer_surplus.index)

    def _chosen(self) -> np.ndarray:
        return self._change.repriced

    def _report(self) -> Report:
        names, weights = self._groups()
        rows = [[name, percent(x)] for name, x in zip(names, self._means(weights), strict=True)]
        surplus = self._changes.consumer_surplus[self._markets].sum() / max(len(self._markets), 1)
        facts = [
            self._extent(),
            ("Products of the merging firms", f"{self._parties.sum():,}"),
            ("Consumer surplus", f"{surplus:+.4g} for each potential buyer, on average"),
        ]
        return Report("Merger simulation", facts, ["", "mean price change"], rows)
