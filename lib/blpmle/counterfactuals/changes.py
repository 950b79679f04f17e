"""Reading a user's description of a counterfactual."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blpmle.core.layout import Array
from blpmle.counterfactuals.characteristics import with_characteristics
from blpmle.counterfactuals.entrants import with_entrants
from blpmle.counterfactuals.experiment import Change
from blpmle.errors import InputError, did_you_mean, listing
from blpmle.estimation.result import Result
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.ownership import read_ownership
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.rows import by_row, for_all
from blpmle.inputs.specification import Specification
from blpmle.parameters.nests import without_rho


def read_change(
    spec: Specification,
    result: Result,
    old_costs: Array,
    firm_ids: Any,
    costs: Any,
    ownership: Any,
    remove: Any = None,
    characteristics: Any = None,
    tax: Any = None,
    prices: Any = None,
    add: Any = None,
    fixed_prices: Any = None,
    *,
    ids_option: str = "firm_ids",
) -> Change:
    if firm_ids is not None and ownership is not None:
        raise InputError(f"Give `{ids_option}` or `ownership`, not both: each says who owns what.")
    sample, removed = spec.sample, _mask(spec, remove, "remove")
    free = ~_mask(spec, fixed_prices, "fixed_prices")
    given = np.full(len(free), np.nan)
    if prices is not None:
        given = (table := by_row(spec, for_all(spec, prices), "prices")).numbers(0, None)
        twice = np.isfinite(given) & (removed | (~free & (given != sample.prices)))
        advice = "Leave it NaN where `remove` or `fixed_prices` applies."
        table.refuse(twice, "`prices` sets one that is withdrawn or held", advice, given)
        free &= np.isnan(given)
    if (free & ~removed).any() or any(x is not None for x in (firm_ids, costs, ownership)):
        spec.require_owners("New prices, owners and costs")
    firms = spec.firm_ids if firm_ids is None else _firm_ids(spec, firm_ids, ids_option)
    firm = sample.firm if firm_ids is None else ids.encode(firms)[0]
    matrices = None
    if sample.ownership is not None:  # its entries become 1 for pairs that join, 0 if they part
        old, new = (
            [x[rows, None] == x[rows] for rows in sample.market_rows()] for x in (sample.firm, firm)
        )
        matrices = [
            np.where(a == b, x, b) for a, b, x in zip(old, new, sample.ownership, strict=True)
        ]
    if ownership is not None:
        markets = MarketIds(sample.market, spec.market_ids)
        matrices = read_ownership(ownership, markets, spec.index, spec.product_ids)
    added, rates = np.zeros((2, len(old_costs)))
    if costs is not None:
        added = by_row(spec, costs, "costs").numbers(0) - old_costs
    if tax is not None:
        rates = (table := by_row(spec, for_all(spec, tax), "tax")).numbers(0)
        advice = "It is a rate on the seller's price, such as 0.1 for 10%."
        table.refuse(rates <= -1, "`tax` is -1 or less", advice, rates)
    moved = with_characteristics(
        spec, characteristics, firm_ids is not None or ownership is not None
    )
    after = replace(moved, firm=firm, ownership=matrices)
    common = float(rates[0]) if np.isscalar(tax) else 0.0
    change = Change(after, spec.index, added, removed, rates, free, given, common)
    change = change if add is None else with_entrants(spec, result, change, add, firms)
    if without_rho(change.after):
        raise InputError(
            "This puts two products of a market in a nest that has no rho, since the data never "
            "do. Use a nest that has one, or a model without `rho_by_nest`."
        )
    return change


def _mask(spec: Specification, given: Any, option: str) -> np.ndarray:
    if given is None:
        return np.zeros(len(spec.index), bool)
    values = (table := by_row(spec, for_all(spec, given), option)).numbers(0)
    advice = "It is a mask, as products['firm_ids'] == 1 is."
    table.refuse(~np.isin(values, (0, 1)), f"`{option}` is neither True nor False", advice, values)
    return values == 1


def known_firms(spec: Specification, names: list[Any]) -> list[Label]:
    """The model's id for each firm, whether it is given as 15 or as "15"."""
    firms, wanted = ids.encode(spec.firm_ids)[1], [ids.label(name) for name in names]
    found = ids.match(wanted, firms)
    if None in found:
        name = wanted[found.index(None)]
        raise InputError(
            f"There is no firm {name!r}.{did_you_mean(str(name), map(str, firms))} "
            f"The firms are {listing(map(repr, firms), limit=30)}."
        )
    return [firms[at] for at in found if at is not None]


def _firm_ids(spec: Specification, given: Any, option: str) -> list[Label]:
    if not isinstance(given, Mapping):
        return by_row(spec, given, option).labels(0)
    # The buyer must exist too: a mistyped one would only rename the firm, and merge nothing.
    sellers = known_firms(spec, list(given))
    buyer = {a: known_firms(spec, [b])[0] for a, b in zip(sellers, given.values(), strict=True)}
    if chained := [b for b in buyer.values() if buyer.get(b, b) != b]:
        raise InputError(
            f"Firm {chained[0]!r} both buys and is bought. Map each firm to its final owner."
        )
    return [buyer.get(firm, firm) for firm in spec.firm_ids]
