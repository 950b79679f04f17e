"""From a user's description of a counterfactual to one changed table of products.

The entrants join the table first. Every change is then read for all of its rows alike.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import OUTPUT, Array, Codes, Sample
from blpmle.counterfactuals.characteristics import with_characteristics
from blpmle.counterfactuals.entrants import EntrantShocks, Entry
from blpmle.counterfactuals.owners import with_firm_ids, with_old_owners_outside, with_ownership
from blpmle.counterfactuals.products import Products
from blpmle.errors import InputError, Notice, warn
from blpmle.inputs.specification import Specification
from blpmle.parameters.nests import without_rho
from blpmle.results.result import Result


@dataclass(frozen=True, eq=False)
class Change:
    """The changed table. Each array has the fitted rows, and then the entrants.

    Attributes:
        after: the products with their new owners, characteristics and groups, at the old prices.
        index: the rows' labels.
        demand_shift, cost_shift: what β and γ multiply, to be added to a row's δ or cost index.
            That is the change in the regressors or, for an entrant, all of them.
        added_costs: what the user adds to a fitted row's marginal cost.
        entrant_costs: the entrants' marginal costs, with NaN where the cost formula gives them.
        entrant_shocks: the rest of their δ and cost index.
        removed: a mask of the products that are withdrawn.
        tax: ad valorem rates.
        free: a mask of the prices that firms set.
        prices: those that the user sets, and else NaN.
        repriced: a mask of the products whose firms put new weights on others' profits.
        changed: a mask of the products that differ in any way.
    """

    after: Sample
    index: pd.Index
    demand_shift: Array
    cost_shift: Array
    added_costs: Array
    entrant_costs: Array
    entrant_shocks: EntrantShocks
    removed: np.ndarray
    tax: Array
    free: np.ndarray
    prices: Array
    repriced: np.ndarray
    changed: np.ndarray


def read_change(
    spec: Specification,
    result: Result,
    old_costs: Array,
    *,
    firm_ids: Any = None,
    ownership: Any = None,
    costs: Any = None,
    remove: Any = None,
    characteristics: Any = None,
    tax: Any = None,
    fixed_prices: Any = None,
    prices: Any = None,
    add: Any = None,
    ids_option: str = "firm_ids",
    markets: Codes | None = None,
) -> Change:
    """Checks the arguments of `Fit.counterfactual`, and warns of any that it cannot use in full.

    Args:
        spec, result: the fit.
        old_costs: its marginal costs.
        ids_option: what the caller calls `firm_ids`, for messages.
        markets: the only markets whose owners and costs may change. By default all may.

    Returns:
        The changed table.
    """
    if firm_ids is not None and ownership is not None:
        raise InputError(f"Give `{ids_option}` or `ownership`, not both: each says who owns what.")
    entry = Entry(spec, add)
    products = entry.products
    stated = products.stated.sample
    is_entrant = products.is_entrant

    removed = _removed(products, remove)
    set_prices, free = _prices(products, prices, fixed_prices, removed)
    if (free & ~removed).any() or any(x is not None for x in (firm_ids, costs, ownership)):
        spec.require_owners("New prices, owners and costs")
    if spec.form.price_function.needs_positive_prices:
        advice = "With log(prices) in utility, it must be positive."
        products.refuse(set_prices <= 0, "a price is zero or negative", advice, set_prices)
    new_costs = _costs(products, costs)
    rates = _tax(products, tax)
    entrant_shocks = entry.shocks(result, has_cost=np.isfinite(new_costs[is_entrant]))

    if ownership is None:
        owners_option = None if firm_ids is None else "firm_ids"
        moved = with_characteristics(products, characteristics, owners_option)
        after, repriced = with_firm_ids(products, moved, firm_ids, ids_option)
    else:
        moved = with_characteristics(products, characteristics, "ownership")
        after, repriced = with_ownership(products, moved, ownership, result.theta)
    if without_rho(after):
        raise InputError(
            "This puts two products of a market in a nest that has no rho, since the data never "
            "do. Use a nest that has one, or a model without `rho_by_nest`."
        )

    has_cost = ~is_entrant | np.isfinite(new_costs)
    added_costs = np.zeros(len(products))
    if costs is not None:
        added_costs[~is_entrant] = new_costs[~is_entrant] - old_costs
    if markets is not None:
        is_chosen = np.isin(stated.market, markets)
        after = with_old_owners_outside(stated, after, is_chosen)
        repriced = repriced & is_chosen
        added_costs *= is_chosen
    has_new_price = np.isfinite(set_prices) & (set_prices != stated.prices)
    changed = is_entrant | removed | repriced | has_new_price | _differs(stated, moved)
    changed |= (added_costs != 0) | (rates != 0)
    warn(*dict.fromkeys(products.notes))
    return Change(
        after=after,
        index=products.stated.index,
        demand_shift=after.demand - stated.demand * ~is_entrant[:, None],
        cost_shift=after.cost - stated.cost * has_cost[:, None],
        added_costs=added_costs,
        entrant_costs=new_costs[is_entrant],
        entrant_shocks=entrant_shocks,
        removed=removed,
        tax=rates,
        free=free,
        prices=set_prices,
        repriced=repriced,
        changed=changed,
    )


def _removed(products: Products, given: Any) -> np.ndarray:
    """An entrant is withdrawn only by a value of its own, since it was added to be there."""
    found, is_shared = products.numbers(given, "remove")
    return _mask(products, found, "remove") & ~is_shared


def _mask(products: Products, found: Array, option: str) -> np.ndarray:
    is_odd = np.isfinite(found) & ~np.isin(found, (0, 1))
    advice = "It is a mask, as products['firm_ids'] == 1 is."
    products.refuse(is_odd, f"`{option}` is neither True nor False", advice, found)
    return found == 1


def _prices(
    products: Products, prices: Any, fixed_prices: Any, removed: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The prices that the user sets, with NaN for the rest, and a mask of those that firms set.

    An entrant's `prices` stand for the observed one, which `fixed_prices` holds.
    """
    is_entrant = products.is_entrant
    listed = np.where(is_entrant, products.own_column("prices"), products.stated.sample.prices)
    found, is_held_with_all = products.with_own(fixed_prices, "fixed_prices")
    held = _mask(products, found, "fixed_prices")
    given, is_shared = products.numbers(prices, "prices", gaps=True)
    given[is_shared & held & ~is_held_with_all & np.isfinite(listed)] = np.nan

    is_twice = np.isfinite(given) & (removed | (held & np.isfinite(listed) & (given != listed)))
    advice = "Leave it NaN where `remove` or `fixed_prices` applies."
    products.refuse(is_twice, "`prices` sets one that is withdrawn or held", advice, given)

    lacks_price = held & np.isnan(listed) & np.isnan(given)
    advice = "Give it as `prices` in `add`."
    products.refuse(lacks_price & ~is_held_with_all, "a fixed price is missing", advice)
    if lacks_price.any():
        products.notes.append(
            Notice(
                "entrant-price-not-held",
                "`fixed_prices` cannot hold the price of an entrant that has none, so its firm "
                "sets it. Give `add` a column `prices` or, to confirm this, `fixed_prices` of "
                "False.",
            )
        )
    held &= ~lacks_price
    if (is_entrant & ~held & np.isfinite(listed) & (given != listed)).any():
        products.notes.append(
            Notice(
                "entrant-price-unused",
                "The `prices` in `add` are used only where `fixed_prices` holds them, as the "
                "observed prices are. Give `add` a column `fixed_prices` of True, or drop its "
                "prices.",
            )
        )
    return np.where(held & np.isnan(given), listed, given), ~held & np.isnan(given)


def _costs(products: Products, given: Any) -> Array:
    """New marginal costs, with NaN for a row that keeps its own or its formula's."""
    spec = products.fitted
    found, _ = products.with_own(given, "costs")
    if OUTPUT in spec.form.places and np.isfinite(found[products.is_entrant]).any():
        raise InputError("Costs move with output here, so give the entrants `u`, and not `costs`.")
    if spec.owned and not spec.form.supply:
        is_missing = products.is_entrant & np.isnan(found)
        advice = "The model has no cost formula to give it."
        products.refuse(is_missing, "the marginal cost `costs` is missing", advice)
    return found


def _tax(products: Products, given: Any) -> Array:
    """An entrant with no rate of its own has that of its market's products, if they share one."""
    rates, _ = products.with_own(given, "tax")
    market = products.stated.sample.market
    if given is not None:
        by_market = pd.Series(rates[: products.fitted_rows]).groupby(market[: products.fitted_rows])
        common = by_market.first().where(by_market.nunique() == 1).to_numpy()
        rates = np.where(np.isnan(rates), common[market], rates)
        problem = "an entrant's `tax` is unclear, since its market's products have different rates"
        products.refuse(np.isnan(rates), problem, "Give `add` a column `tax`.")
    advice = "It is a rate on the seller's price, such as 0.1 for 10%."
    products.refuse(rates <= -1, "`tax` is -1 or less", advice, rates)
    return np.nan_to_num(rates)


def _differs(before: Sample, after: Sample) -> np.ndarray:
    """The rows whose regressors, characteristics or groups differ."""

    def columns(sample: Sample) -> Array:
        matrices = sample.demand, sample.cost, sample.characteristics
        return np.column_stack([*matrices, *sample.groups.values(), *sample.data.values()])

    return (columns(before) != columns(after)).any(1)
