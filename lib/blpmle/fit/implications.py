"""A fit's costs, substitution, surplus and counterfactuals."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from blpmle.arguments import choice
from blpmle.caller import entries
from blpmle.checks.economics import of_costs, price_lovers
from blpmle.core.layout import Array
from blpmle.core.market.state import State
from blpmle.counterfactuals.changes import read_change
from blpmle.counterfactuals.results import Counterfactual, Merger
from blpmle.errors import InputError, warn
from blpmle.fit.estimate import Estimated
from blpmle.inference.effects import effects_by_product, effects_table, mean_tastes
from blpmle.inference.intervals import Interval, influence, wald
from blpmle.inputs.reading.files import Source
from blpmle.inputs.rows import ByRow
from blpmle.options.model import Ownership

Owners: TypeAlias = ByRow | Mapping[Any, Hashable]


@entries
class Implications(Estimated):
    def costs(self) -> pd.Series:
        """Marginal costs, in levels."""
        return self._by_row(self._priced("Costs").costs, "costs")

    def markups(self, relative: bool = False) -> pd.Series:
        """p − c, or with `relative`, (p − c) / p."""
        prices = self._spec.sample.prices
        markups = self._by_row(prices - self._priced("Markups").costs, "markups")
        return markups / prices if relative else markups

    def residuals(self) -> pd.DataFrame:
        """The demand shock `xi` and, if there is a cost equation, the cost shock `u`."""
        self._require_estimates()
        table = pd.DataFrame(self._result.residuals.T, self._spec.index, ["xi", "u"], copy=True)
        return table if self._spec.form.supply else table[["xi"]]

    def effects(self, by: Literal["group", "product"] = "group") -> pd.DataFrame:
        """The absorbed effects, by `side`, `factor` and `group`, with each one's number of rows.

        An equation's first factor holds its constant, and the others average zero over the rows.
        By product, the columns `demand_effect` and `cost_effect` hold each row's sum of effects.
        """
        self._usable()
        if choice("by", by, "group", "product") == "product":
            return effects_by_product(self._spec, self._result)
        return effects_table(self._spec, self._result)

    def mean_tastes(self, formula: str, level: float = 0.95) -> pd.DataFrame:
        """Those that demand's effects swallowed, from regressing the effects on a formula.

        Its terms must be constant within the groups, and unrelated to what else the groups share.
        """
        self._usable()
        return mean_tastes(self._spec, self._result, formula, level)

    def elasticities(self, market: Hashable) -> pd.DataFrame:
        """Row j, column k is d log s_j / d log p_k."""
        code = self._spec.market_code(market)
        return self._matrix(self._usable().elasticities(code), code)

    def own_elasticities(self) -> pd.Series:
        """d log s_j / d log p_j, for every row."""
        return self._by_row(self._usable().own_elasticities(), "own_elasticities")

    def mean_elasticity(self, level: float = 0.95) -> Interval:
        """The mean over rows of the own-price elasticity, with a delta-method interval."""
        state = self._usable()

        def mean(parameters: Array) -> Array:
            moved = state.moved(parameters[: len(state.theta)])
            return moved.own_elasticities().mean(keepdims=True)

        std_error = np.linalg.norm(influence(state.sample, self._result, mean), axis=1)
        table = wald(state.own_elasticities().mean(keepdims=True), std_error, level, pd.Index([0]))
        return Interval(*table.loc[0, list(Interval._fields)].tolist())

    def diversion_ratios(self, market: Hashable) -> pd.DataFrame:
        """Row j, column k is the share of j's lost sales that go to k when j's price rises.

        The diagonal holds the share that goes to the outside good, so each row sums to one.
        """
        code = self._spec.market_code(market)
        return self._matrix(self._usable().diversion_ratios(code), code)

    def passthrough(self, market: Hashable) -> pd.DataFrame:
        """Row j, column k is dp_j / dc_k in equilibrium."""
        code = self._spec.market_code(market)
        self._spec.require_owners("Pass-through rates")
        matrix = self._matrix(self._usable().passthrough(code), code)
        if not self._state.concave[code]:
            warn(
                f"The observed prices of market {self._spec.market_ids[code]!r} are no equilibrium "
                "at these estimates, so this is not how its prices would respond to costs."
            )
        return matrix

    def consumer_surplus(self) -> pd.Series:
        """By market, for each potential buyer, in the units of prices."""
        values = self._usable().consumer_surplus()
        warn(*price_lovers(self._spec, self._result))
        markets = pd.Index(self._spec.market_ids, name="market_ids")
        return pd.Series(values, markets, name="consumer_surplus")

    def merger(
        self,
        new_firm_ids: Owners | None = None,
        *,
        costs: ByRow | None = None,
        ownership: Ownership | None = None,
    ) -> Merger:
        """The equilibrium under new owners or costs. `SolverError` names markets that have none,
        before the change or after it.

        Args:
            new_firm_ids: one for each row, or a mapping from each firm bought to its buyer. If the
                model has an ownership matrix, its entries change only for pairs that join or part.
            costs: new marginal costs for each row, such as 0.95 * fit.costs().
            ownership: new matrices, in a form that `Model` takes, in place of `new_firm_ids`.
                They are the whole weights, so no estimated `kappa` is added to them.

        A Series is matched to the products by its index, and anything else by position.
        """
        state = self._usable()
        if new_firm_ids is None and costs is None and ownership is None:
            raise InputError("A merger needs `new_firm_ids`, `ownership` or `costs`.")
        given = {"firm_ids": new_firm_ids, "costs": costs, "ownership": ownership}
        change = read_change(
            self._spec, self._result, state.costs, **given, ids_option="new_firm_ids"
        )
        merger = Merger(self._spec, self._result, state, change)
        warn(*price_lovers(self._spec, self._result), *self._doubts())
        return merger

    def counterfactual(
        self,
        *,
        firm_ids: Owners | None = None,
        ownership: Ownership | None = None,
        costs: ByRow | None = None,
        remove: ByRow | None = None,
        characteristics: Mapping[str, ByRow] | pd.DataFrame | None = None,
        tax: ByRow | None = None,
        fixed_prices: ByRow | None = None,
        prices: ByRow | None = None,
        add: Source | None = None,
    ) -> Counterfactual:
        """The equilibrium after any mix of changes. Shocks and absorbed effects stay as estimated.

        Args:
            firm_ids, ownership, costs: as `merger` takes them.
            remove: a mask of the products that are withdrawn.
            characteristics: new values by column. They move utility, tastes and costs, even those
                of `costs`, by the fitted formulas.
            tax: ad valorem rates. The seller keeps price / (1 + rate).
            fixed_prices: a mask of the products that keep their observed prices.
            prices: what buyers pay. NaN leaves a row to its firm.
            add: a table of entrants, with the model's columns, and `xi` and `u` if not zero.

        Each change has a value for every product, and may go on with one for every entrant. All
        but the owners may be one value. A value that all products share is the entrants' too,
        except that it neither removes them nor overrides their own `tax`, `costs` or
        `fixed_prices`. An entrant follows its firm in a merger.
        """
        state = self._usable()
        given: dict[str, Any] = {
            "firm_ids": firm_ids,
            "ownership": ownership,
            "costs": costs,
            "remove": remove,
            "characteristics": characteristics,
            "tax": tax,
            "fixed_prices": fixed_prices,
            "prices": prices,
            "add": add,
        }
        if all(value is None for value in given.values()):
            raise InputError(
                "A counterfactual needs `firm_ids`, `ownership`, `costs`, `remove`, "
                "`characteristics`, `tax`, `prices` or `add`."
            )
        change = read_change(self._spec, self._result, state.costs, **given)
        result = Counterfactual(self._spec, self._result, state, change)
        warn(*price_lovers(self._spec, self._result), *self._doubts())
        return result

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._spec.index, name=name, copy=True)

    def _matrix(self, values: Array, market: int) -> pd.DataFrame:
        rows, products = self._spec.sample.market == market, self._spec.product_ids
        labels = (self._spec.index if products is None else pd.Index(products))[rows]
        return pd.DataFrame(values, labels, labels)

    def _priced(self, purpose: str) -> State:
        state = self._usable()
        self._spec.require_owners(purpose)
        warn(*self._doubts())
        return state

    def _doubts(self) -> list[str]:
        """The checks on costs that a fit of demand alone had no reason to make."""
        spec, state = self._spec, self._state
        if spec.form.supply or not spec.owned:
            return []
        return list(of_costs(spec, self._result, state))
