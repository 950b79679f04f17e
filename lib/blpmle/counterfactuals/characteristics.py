"""What new values of the products' variables do to the columns of the fitted formulas."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Sample
from blpmle.errors import InputError, did_you_mean, listing
from blpmle.inputs.formulas.revaluing import differences
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import fold
from blpmle.inputs.rows import by_row, for_all
from blpmle.inputs.specification import Specification, term_of


def with_characteristics(spec: Specification, given: Any) -> Sample:
    sample = spec.sample
    demand, cost, tastes = map(np.copy, (sample.demand, sample.cost, sample.characteristics))
    new = {} if given is None else _by_variable(spec, given)
    texts = {"demand": spec.demand, "cost": spec.cost, "random": spec.random}
    for role, data in spec.variables.items():
        values = {str(n): _like(spec, data[n], *new[str(n)]) for n in data if str(n) in new}
        if not values:
            continue
        linear = {"demand": (demand, spec.demand_names), "cost": (cost, spec.cost_names)}
        columns, names = linear.get(role, (tastes, spec.form.terms))
        names = list(map(term_of, names)) if role in linear else names
        text, trusted = texts.get(role) or role, spec.table is not None
        for name, change in differences(text, role in spec.absorb, data, values, trusted).items():
            if name not in names:
                raise InputError(
                    f"`characteristics` moves {name} in the {role} formula, but effects or other "
                    "dummies swallowed that term, so its coefficient is unknown. Fit a model that "
                    "estimates it."
                )
            columns[:, np.flatnonzero(np.array(names) == name)] += change[:, None]
    return replace(sample, demand=demand, cost=cost, characteristics=tastes)


def _by_variable(spec: Specification, given: Any) -> dict[str, tuple[str, Any]]:
    """For each of the formulas' names that is given: the user's spelling, and the values."""
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError("`characteristics` must give new values by column, as in {'x': values}.")
    if not spec.variables:
        raise InputError(
            "This fit was saved without the columns behind its formulas. To change "
            "`characteristics`, build the Model again and fit it from these estimates."
        )
    prices = {"prices", fold(str(spec.columns.get("prices", "prices")))}
    used = dict.fromkeys(str(name) for data in spec.variables.values() for name in data)
    known = [name for name in used if fold(name) not in prices]
    found: dict[str, tuple[str, Any]] = {}
    for name, values in ((str(key), values) for key, values in given.items()):
        if fold(name) in prices:
            raise InputError("`characteristics` cannot set prices: firms do. See `fixed_prices`.")
        matches = [other for other in known if fold(other) == fold(name)]
        if spec.table is not None:
            matches = [other for other in known if spec.table.find(other) == spec.table.find(name)]
        elif name in matches:
            matches = [name]
        if not matches:
            raise InputError(
                f"`characteristics` names {name!r}, which no formula uses."
                f"{did_you_mean(name, known)} They use {listing(known, limit=20)}."
            )
        found |= dict.fromkeys(matches, (name, values))
    return found


def _like(spec: Specification, old: pd.Series, name: str, values: Any) -> Any:
    table = by_row(spec, for_all(spec, values), name)
    if old.dtype != "category":
        return table.numbers(0)
    (codes, labels), levels = ids.encode(table.labels(0)), list(old.cat.categories)
    found = np.array([-1 if at is None else at for at in ids.match(labels, levels)])[codes]
    advice = f"It has no coefficient. The fitted ones are {listing(map(repr, levels))}."
    table.refuse(found < 0, f"{name} has a new category", advice, [labels[c] for c in codes])
    return pd.Categorical.from_codes(found, dtype=old.dtype)
