"""Reading a user's description of a merger: new firm ids, ownership and costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout.sample import Array
from blpmle.errors import InputError
from blpmle.inputs import Specification
from blpmle.inputs.building.ownership import read_ownership
from blpmle.inputs.building.products import Markets
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.messages import did_you_mean, listing
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.postestimation.counterfactual import Change, transferred


def read_change(
    spec: Specification, old_costs: Array, firm_ids: Any, costs: Any, ownership: Any
) -> Change:
    if firm_ids is None and costs is None and ownership is None:
        raise InputError("A merger needs `new_firm_ids`, `ownership` or `costs`.")
    if firm_ids is not None and ownership is not None:
        raise InputError("Give `new_firm_ids` or `ownership`, not both: each says who sets prices.")
    sample = spec.sample
    firm = sample.firm if firm_ids is None else ids.encode(_firm_ids(spec, firm_ids))[0]
    matrices = transferred(sample, firm)
    if ownership is not None:
        markets = Markets(sample.market, spec.market_ids)
        matrices = read_ownership(ownership, markets, spec.index, spec.product_ids)
    new_costs = old_costs if costs is None else by_row(spec, costs, "costs").numbers(0)
    return Change(firm, matrices, new_costs - old_costs)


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


def _firm_ids(spec: Specification, given: Any) -> list[Label]:
    if not isinstance(given, Mapping):
        return by_row(spec, given, "new_firm_ids").labels(0)
    # The buyer must exist too: a mistyped one would only rename the firm, and merge nothing.
    sellers = known_firms(spec, list(given))
    buyer = {a: known_firms(spec, [b])[0] for a, b in zip(sellers, given.values(), strict=True)}
    if chained := [b for b in buyer.values() if buyer.get(b, b) != b]:
        raise InputError(
            f"Firm {chained[0]!r} both buys and is bought. Map each firm to its final owner."
        )
    return [buyer.get(firm, firm) for firm in spec.firm_ids]


def by_row(spec: Specification, values: Any, option: str) -> Table:
    """One value for each product. A Series is matched by its index, and the rest by position."""
    index = spec.index
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        values = np.asarray(values, dtype=object)
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != index.shape:
        raise InputError(
            f"`{option}` needs one value for each of the {len(index):,} rows of the products, "
            f"but has shape {values.shape}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (index.is_unique and index.isin(values.index).all()):
            raise InputError(
                f"The index of `{option}` is not that of the products. If its values are in the "
                f"order of the products' rows, pass {option}.to_numpy()."
            )
        values = values.reindex(index)
    table = from_frame(
        "values given", pd.DataFrame({option: np.asarray(values)}, index.to_flat_index())
    )
    table.markets = [spec.market_ids[t] for t in spec.sample.market]
    return table
