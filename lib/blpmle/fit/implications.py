"""A fit's costs, substitution patterns, consumer surplus and counterfactuals."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from blpmle.arguments import choice
from blpmle.caller import entries
from blpmle.checks.economics import (
    INELASTIC_DEMAND,
    cost_warnings,
    no_markup_warnings,
    upward_demand_warnings,
)
from blpmle.combinations import require_compatible
from blpmle.core.layout import Array
from blpmle.core.layout.form import LOG_PRICES
from blpmle.counterfactuals.changes import read_change
from blpmle.counterfactuals.elasticities import characteristic_elasticities, group_elasticities
from blpmle.counterfactuals.results import Counterfactual, Merger
from blpmle.errors import InputError, Notice, SolverError, warn
from blpmle.fit.estimate import Estimated
from blpmle.inference.effects import effects_by_group, effects_by_product
from blpmle.inference.intervals import Interval, critical_value, delta_method_errors
from blpmle.inference.mean_tastes import mean_tastes
from blpmle.inputs.groupings import By, read_grouping
from blpmle.inputs.reading.files import Source
from blpmle.inputs.rows import ByRow
from blpmle.options.model import Ownership
from blpmle.reporting.frame import ReportFrame

# A firm for each row, or a mapping from each firm that is bought to its buyer.
Owners: TypeAlias = ByRow | Mapping[Any, Hashable]


@entries
class Implications(Estimated):
    """The methods of a `Fit` that say what its estimates imply about the markets."""

    def costs(self) -> pd.Series:
        """The marginal costs at which the observed prices are an equilibrium.

        They solve the firms' first-order conditions, q_j + Σ_k O_jk (p_k − c_k) ∂q_k/∂p_j = 0, as
        in Berry, Levinsohn and Pakes (1995). The quantities are q, and O_jk is the weight on
        product k's profit when product j is priced. Any `markup_scale` multiplies the markups p − c
        that those conditions give.

        Returns:
            c for each row, in the units of prices, even if the cost equation is in logs. Under
            log price with unit demand, it is NaN in a market whose demand is inelastic.

        Raises:
            InputError: If the model does not say who owns each product.
            SolverError: If the fit has no estimates, or every market's cost would be NaN.
        """
        return self._by_row(self._checked_costs("Costs"), "costs")

    def markups(self, relative: bool = False) -> pd.Series:
        """The markups of price over the marginal cost that `costs` returns.

        Args:
            relative: Whether to divide by the price, which gives the Lerner index.

        Returns:
            p − c for each row, or (p − c) / p if `relative` is true.

        Raises:
            InputError: If the model does not say who owns each product.
            SolverError: If the fit has no estimates.
        """
        prices = self._spec.sample.prices
        markups = self._by_row(prices - self._checked_costs("Markups"), "markups")
        return markups / prices if relative else markups

    def residuals(self) -> pd.DataFrame:
        """The estimated shocks, net of any absorbed effects.

        The demand shock is ξ = δ − x'β. The cost shock is u = c − w'γ, or log c − w'γ under
        `log_costs`.

        Returns:
            A table by row, with the column `xi`, and with `u` if the fit has a cost equation.

        Raises:
            SolverError: If the fit has no estimates.
        """
        self._require_estimates()
        table = pd.DataFrame(self._result.residuals.T, self._spec.index, ["xi", "u"], copy=True)
        return table if self._spec.form.supply else table[["xi"]]

    def effects(self, by: Literal["group", "product"] = "group") -> pd.DataFrame:
        """The values of the fixed effects that `absorb` named.

        In each equation the first factor holds the constant, and the effects of each other factor
        average zero over the rows. There is a warning if the data do not say how a row's sum of
        effects is split among the factors.

        Args:
            by: "group" for each effect, or "product" for each row's sum of effects.

        Returns:
            By group, a table indexed by `side`, `factor` and `group`, with the `effect` and the
            group's number of `rows`. By product, a table by row, with `demand_effect` and
            `cost_effect` for the equations that absorb any.

        Raises:
            InputError: If the model absorbs nothing, or the fit was saved by a release that did not
                keep the names of its effects.
            SolverError: If the fit has no estimates.
        """
        self._check_usable()
        if choice("by", by, "group", "product") == "product":
            return effects_by_product(self._spec, self._result)
        return effects_by_group(self._spec, self._result)

    def mean_tastes(self, formula: str, level: float = 0.95) -> pd.DataFrame:
        """The mean tastes for characteristics that demand's fixed effects absorbed.

        This is Nevo's (2000) minimum distance, with every group weighted alike. With a the effects
        and X the groups' characteristics, the estimate is (X'X)⁻¹X'a. It assumes that X is
        unrelated to whatever else a group's products share. The standard errors add the groups'
        own variance, by the jackknife, to that of the estimates behind the effects.

        Args:
            formula: The characteristics, such as "1 + sugar". All must be constant within the
                groups of one of demand's factors.
            level: The intervals' coverage.

        Returns:
            A table by name, with the columns `estimate`, `std_error`, `lower` and `upper`. A taste
            that overlapping effects leave unidentified is NaN, with a warning.

        Raises:
            InputError: If demand absorbs nothing, if a term varies within the groups, if the terms
                are collinear or too many, or if no taste is identified.
            SolverError: If the fit has no estimates.
        """
        self._check_usable()
        return mean_tastes(self._spec, self._result, formula, level)

    def elasticities(self, market: Hashable, *, of: str = "prices") -> pd.DataFrame:
        """The own and cross elasticities of demand in one market, in price or in a characteristic.

        Args:
            market: The market's id.
            of: "prices", or a numeric column of the products. That column moves utility through
                every formula of demand that reads it, while prices stay as they are.

        Returns:
            A square table by product. Row j, column k is (∂q_j/∂x_k) x_k / q_j, where q is the
            quantity sold and x is the variable `of`. For a characteristic, its `to_latex` writes it
            for a report.

        Raises:
            InputError: If there is no such market, if demand has no such number, or if absorbed
                effects hide its coefficient.
            SolverError: If the fit has no estimates.
        """
        spec = self._spec
        code = spec.market_code(market)
        self._check_usable()
        if not isinstance(of, str):
            raise InputError(f"`of` must be the name of a column, not {of!r}.")
        if of == LOG_PRICES or spec.is_price(of):
            return self._by_product_pair(self._state.elasticities(code), code)
        values = characteristic_elasticities(spec, self._result, self._state, code, of)
        title = f"Elasticities in {of}, in market {spec.market_ids[code]}"
        note = f"The change in the row's sales, in percent, when the column's {of} rises by 1%."
        return ReportFrame.of(self._by_product_pair(values, code), title, note)

    def group_elasticities(
        self,
        by: By,
        level: float = 0.95,
        *,
        markets: Hashable | Iterable[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The elasticity of each group's sales, when all the prices in one group rise together.

        Quantities are added over markets, by `market_size` if the model has one, and otherwise as
        if all were of one size. The intervals are by the delta method, as in `mean_elasticity`.

        Args:
            by: A column of the products, such as "segment"; a list of columns; or a label for each
                row.
            level: The intervals' coverage.
            markets: The ids of the markets to count. By default all are counted.

        Returns:
            A row for each pair of groups, indexed by `sales of` and `prices of`, with the columns
            `estimate`, `std_error`, `lower` and `upper`. Its `to_latex` writes it for a report, and
            `table["estimate"].unstack()` is the matrix.

        Raises:
            InputError: If there is no such column or market, or if some row has no group.
            SolverError: If the fit has no estimates.
        """
        spec = self._spec
        self._check_usable()
        codes = np.arange(len(spec.market_ids)) if markets is None else spec.market_codes(markets)
        grouping = read_grouping(spec, by)
        return group_elasticities(spec, self._result, self._state, grouping, codes, level)

    def own_elasticities(self) -> pd.Series:
        """The own-price elasticity of every product in every market.

        Returns:
            (∂q_j/∂p_j) p_j / q_j for each row, where q is the quantity sold.

        Raises:
            SolverError: If the fit has no estimates.
        """
        self._check_usable()
        return self._by_row(self._state.own_elasticities(), "own_elasticities")

    def mean_elasticity(self, level: float = 0.95) -> Interval:
        """The unweighted mean over the rows of the own-price elasticity, with its interval.

        The interval is by the delta method. It holds the shares and prices as observed, and treats
        a parameter that is fixed or on its boundary as known.

        Args:
            level: The interval's coverage.

        Returns:
            The named tuple (estimate, lower, upper).

        Raises:
            InputError: If the level is not between 0 and 1.
            SolverError: If the fit has no estimates.
        """
        self._check_usable()
        state = self._state

        def mean_at(parameters: Array) -> Array:
            theta = parameters[: len(state.theta)]
            return np.array([state.moved(theta).own_elasticities().mean()])

        estimate = float(state.own_elasticities().mean())
        (std_error,) = delta_method_errors(state.sample, self._result, mean_at)
        half_width = critical_value(level) * float(std_error)
        return Interval(estimate, estimate - half_width, estimate + half_width)

    def diversion_ratios(self, market: Hashable) -> pd.DataFrame:
        """Where a product's lost sales go when its price rises, in one market.

        Args:
            market: The market's id.

        Returns:
            A square table by product. Row j, column k is −(∂q_k/∂p_j) / (∂q_j/∂p_j), the fraction
            of j's lost units that go to k. The diagonal holds the fraction that goes to no other
            product, so each row sums to one.

        Raises:
            InputError: If there is no such market.
            SolverError: If the fit has no estimates.
        """
        code = self._spec.market_code(market)
        self._check_usable()
        return self._by_product_pair(self._state.diversion_ratios(code), code)

    def passthrough(self, market: Hashable) -> pd.DataFrame:
        """How the equilibrium prices of one market respond to marginal costs.

        With f(p, c) = 0 the firms' first-order conditions, the implicit function theorem gives
        dp/dc = −(∂f/∂p)⁻¹ ∂f/∂c. There is a warning if some firm's second-order condition fails at
        the observed prices.

        Args:
            market: The market's id.

        Returns:
            A square table by product. Row j, column k is dp_j/dc_k.

        Raises:
            InputError: If there is no such market, or the model does not say who owns each product.
            SolverError: If the fit has no estimates.
        """
        code = self._spec.market_code(market)
        self._spec.require_owners("Pass-through rates")
        self._check_usable()
        if self._state.inelastic[code]:
            raise SolverError(f"Demand is inelastic in that market. {INELASTIC_DEMAND}")
        rates = self._by_product_pair(self._state.passthrough(code), code)
        if not self._state.concave[code]:
            warn(
                Notice(
                    "passthrough-without-equilibrium",
                    f"The observed prices of market {self._spec.market_ids[code]!r} are no "
                    "equilibrium at these estimates, so this is not how its prices would respond "
                    "to costs.",
                )
            )
        return rates

    def consumer_surplus(self) -> pd.Series:
        """The expected consumer surplus of a potential buyer in each market.

        It is Σ_i w_i V_i / α_i (Small and Rosen, 1981). Consumer i has the weight w_i and the price
        sensitivity α_i. Without nests, the inclusive value is V_i = log(1 + Σ_j exp(δ_j + μ_ij)).
        There is a warning if some consumers like higher prices.

        With `expenditure`, the same formula gives the area under the demand curves for each unit
        of the budget. That leaves out income effects.

        Returns:
            The surplus by market id, in the units of prices.

        Raises:
            InputError: Under log price with unit demand, where surplus has no measure in money.
            SolverError: If the fit has no estimates.
        """
        require_compatible({"surplus": True}, self._spec.features)
        self._check_usable()
        surplus = self._state.consumer_surplus()
        warn(*upward_demand_warnings(self._spec, self._result))
        markets = pd.Index(self._spec.market_ids, name="market_ids")
        return pd.Series(surplus, markets, name="consumer_surplus")

    def merger(
        self,
        new_firm_ids: Owners | None = None,
        *,
        costs: ByRow | None = None,
        ownership: Ownership | None = None,
        markets: Hashable | Iterable[Hashable] | None = None,
    ) -> Merger:
        """Solve for the equilibrium under new owners or costs.

        The new prices solve the first-order conditions that `costs` describes. The shocks and any
        absorbed effects stay as estimated. A pandas Series is matched to the products by its index,
        and any other sequence by position.

        Args:
            new_firm_ids: A firm for each row, or a mapping from each firm that is bought to its
                buyer, such as {2: 1}. If the model has ownership matrices, their entries change
                only for the pairs of products that join or part.
            costs: New marginal costs for each row, such as 0.95 * fit.costs(). A single number is
                refused, since it could be meant as a level or as a factor.
            ownership: New ownership matrices, in a form that `Model` takes, in place of
                `new_firm_ids`. They are the whole weights, so no estimated `kappa` is added.
            markets: The ids of the markets in which owners and costs change, such as [1998]. The
                others stay as observed. By default the merger is in every market.

        Returns:
            A `Merger`. It has the new `prices` and `shares`, `price_effects()` and
            `mean_price_effects()` with their intervals, and `screens()`. Print it for a summary.

        Raises:
            InputError: If no change is given, if a change does not fit the products, or if the
                model does not say who owns each product.
            SolverError: If the fit has no estimates, or a changed market has no equilibrium, before
                the change or after it. The message names the markets.
        """
        self._check_usable()
        if new_firm_ids is None and costs is None and ownership is None:
            raise InputError("A merger needs `new_firm_ids`, `ownership` or `costs`.")
        if isinstance(costs, Real):
            raise InputError(
                f"A merger's `costs` needs one value for each of the {len(self._spec.index):,} "
                "rows of the products. For a saving of 5%, give 0.95 * fit.costs()."
            )
        change = read_change(
            self._spec,
            self._result,
            self._state.costs,
            firm_ids=new_firm_ids,
            costs=costs,
            ownership=ownership,
            ids_option="new_firm_ids",
            markets=None if markets is None else self._spec.market_codes(markets),
        )
        merger = Merger(self._spec, self._result, self._state, change)
        warn(*self._counterfactual_warnings())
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
        """Solve for the equilibrium after any mix of changes to the products.

        The shocks and any absorbed effects stay as estimated. Each change has a value for every
        product, and may continue with one for every entrant. A pandas Series is matched to the
        products by its index, and any other sequence by position. Every change but the owners may
        be a single value.

        A value that all the products share applies to the entrants too, except that it neither
        removes them nor overrides their own `tax`, `costs` or `fixed_prices`. An entrant follows
        its firm in a merger.

        Args:
            firm_ids: New owners, as `merger` takes its `new_firm_ids`.
            ownership: New ownership matrices, as `merger` takes them.
            costs: New marginal costs.
            remove: A mask of the products that are withdrawn.
            characteristics: New values, by the name of their column. They move utility, tastes and
                costs by the fitted formulas, even costs that were given as `costs`.
            tax: Ad valorem rates. The seller keeps price / (1 + rate).
            fixed_prices: A mask of the products that keep their observed prices.
            prices: The prices that buyers pay. NaN leaves a row's price to its firm.
            add: A table or file of entrants, with the model's columns, and with `xi` and `u` if
                their shocks are not zero.

        Returns:
            A `Counterfactual`. It has the new `prices`, `shares`, `profits`, `consumer_surplus` and
            `tax_revenue`, and `table()` and `effects()` give intervals. Print it for a summary.

        Raises:
            InputError: If no change is given, if a change does not fit the products, or if the data
                do not identify its effect.
            SolverError: If the fit has no estimates, or a changed market has no equilibrium, before
                the change or after it. The message names the markets.
        """
        self._check_usable()
        changes: dict[str, Any] = {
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
        if all(value is None for value in changes.values()):
            raise InputError(
                "A counterfactual needs `firm_ids`, `ownership`, `costs`, `remove`, "
                "`characteristics`, `tax`, `prices` or `add`."
            )
        change = read_change(self._spec, self._result, self._state.costs, **changes)
        counterfactual = Counterfactual(self._spec, self._result, self._state, change)
        warn(*self._counterfactual_warnings())
        return counterfactual

    def _counterfactual_warnings(self) -> list[Notice]:
        return [
            *upward_demand_warnings(self._spec, self._result),
            *no_markup_warnings(self._spec, self._result),
            *self._deferred_cost_warnings(),
        ]

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._spec.index, name=name, copy=True)

    def _by_product_pair(self, values: Array, market: int) -> pd.DataFrame:
        product_ids = self._spec.product_ids
        all_labels = self._spec.index if product_ids is None else pd.Index(product_ids)
        labels = all_labels[self._spec.sample.market == market]
        return pd.DataFrame(values, labels, labels)

    def _checked_costs(self, purpose: str) -> Array:
        """Return the marginal costs. `purpose` is the subject of the error if there are none."""
        self._check_usable()
        self._spec.require_owners(purpose)
        if self._state.inelastic.all():
            raise SolverError(f"Demand is inelastic in every market. {INELASTIC_DEMAND}")
        warn(*self._deferred_cost_warnings())
        return self._state.founded_costs

    def _deferred_cost_warnings(self) -> list[Notice]:
        """Make the checks on costs that a fit of demand alone had no reason to make."""
        if self._spec.form.supply or not self._spec.owned:
            return []
        return list(cost_warnings(self._spec, self._result, self._state))
