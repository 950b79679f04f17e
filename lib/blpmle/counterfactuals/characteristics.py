"""What new values of the products' variables do to all that the model derives from them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import STORED, Codes, Sample, crossed
from blpmle.errors import InputError, did_you_mean, listing
from blpmle.inputs.formulas.revaluing import differences
from blpmle.inputs.products.groups import effect_terms
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import Table, fold
from blpmle.inputs.rows import by_row, for_all
from blpmle.inputs.specification import Specification, term_of


def with_characteristics(spec: Specification, given: Any, new_owners: bool) -> Sample:
    """new_owners: whether the counterfactual also says who sets prices."""
    sample, new = spec.sample, {} if given is None else _by_variable(spec, given)
    _refuse_unfollowed(spec, new, new_owners)
    fields = {"demand": map(term_of, spec.demand_names), "cost": map(term_of, spec.cost_names)}
    names = {field: np.array(list(terms)) for field, terms in fields.items()}
    names["characteristics"] = np.array(spec.form.terms)
    moved, groups = {field: getattr(sample, field).copy() for field in names}, dict(sample.groups)
    columns_of = {kind: x.copy() for kind, x in sample.data.items()}
    matched = spec.form.names[spec.form.place("matches")]
    for role, data in spec.variables.items():
        if not (changed := [str(name) for name in data if str(name) in new]):
            continue
        if role in groups:
            labels = {
                name: by_row(spec, for_all(spec, new[name][1]), name).labels(0) for name in changed
            }
            groups[role] = regrouped(groups[role], data, labels)
            continue
        tables = {name: by_row(spec, for_all(spec, new[name][1]), new[name][0]) for name in changed}
        values = {name: like(data[name], table, 0) for name, table in tables.items()}
        field, text = role if role in fields else "characteristics", spec.formula(role)
        trusted = spec.table is not None
        for name, change in differences(text, role in spec.absorb, data, values, trusted).items():
            own = [k for k, x in enumerate(matched) if x.startswith(f"pi[{name}, ")]
            for k in own:
                columns_of["matches"][:, k] = sample.data["matches"][:, k] + change
            if not (columns := names[field] == name).any() and (role in fields or not own):
                raise InputError(
                    f"`characteristics` moves {name} in the {role} formula, but effects or other "
                    "dummies swallowed that term, so its coefficient is unknown. Fit a model that "
                    "estimates it."
                )
            moved[field][:, columns] = getattr(sample, field)[:, columns] + change[:, None]
    after = replace(sample, groups=groups, data=columns_of, **moved)
    _refuse_unknown_means(sample, after)
    return after


def _refuse_unfollowed(spec: Specification, new: Collection[str], new_owners: bool) -> None:
    def is_changed(name: str) -> bool:
        return any(_same_column(spec, name, other) for other in new)

    held = {
        "absorb": [
            x
            for text in spec.absorb.values()
            for names in effect_terms(text, is_changed).values()
            for x in names
        ]
    }
    for kind, text in spec.groups.items():  # an older saved fit has only the names of these
        held[kind] = [] if kind in spec.variables else [text, *re.findall(r"[^,'\[\]]+", text)]
    for option, name in ((option, x) for option, names in held.items() for x in names):
        if is_changed(name.strip()):
            raise InputError(
                f"`characteristics` changes {name.strip()}, which also makes the groups of "
                f"`{option}`, and this fit cannot move a product among those. Build the Model "
                "again, with dummies in the formulas for any effects that must follow, and refit."
            )
    if is_changed("firm_ids") and spec.owned and not new_owners:
        raise InputError(
            "`characteristics` changes the firm ids in the formulas, but they also say who sets "
            "prices. Give `firm_ids` too: the new ones, or the old to change only the brand."
        )


def _refuse_unknown_means(sample: Sample, after: Sample) -> None:
    """A random coefficient whose term is not in demand has a mean of zero, unless effects or the
    terms that stay could be holding that mean."""
    stays = replace(sample, demand=sample.demand[:, (sample.demand == after.demand).all(0)])
    for k in np.flatnonzero((sample.characteristics != after.characteristics).any(0)):
        column = sample.characteristics[:, [k]]
        if np.linalg.norm(stays.unexplained(0, column)) < STORED * np.linalg.norm(column):
            raise InputError(
                f"`characteristics` moves {sample.form.terms[k]}, whose mean taste is hidden in "
                "demand's absorbed effects or dummies, so it is unknown. Fit a model that has "
                "this term in `demand`, with effects coarse enough to estimate it."
            )


def regrouped(old: Codes, data: pd.DataFrame, new: Mapping[str, list[Label]]) -> Codes:
    """Codes for new labels, which are the old ones for groups that exist, and else new."""
    columns = []
    for name, column in data.items():
        levels, codes = list(column.cat.categories), column.cat.codes.to_numpy(np.int64)
        now, labels = ids.encode(new.get(str(name)) or list(column))
        found = [
            len(levels) + k if at is None else at for k, at in enumerate(ids.match(labels, levels))
        ]
        columns.append(np.r_[codes, np.array(found)[now]])
    before, after = np.split(both := crossed(columns), [len(old)])
    codes = old.max() + 1 + np.arange(both.max() + 1)
    codes[before] = old
    return codes[after]


def _same_column(spec: Specification, first: str, second: str) -> bool:
    if spec.table is not None:
        return spec.table.has(first) and spec.table.find(first) == spec.table.find(second)
    return len({fold(str(spec.columns.get(name, name))) for name in (first, second)}) == 1


def _by_variable(spec: Specification, given: Any) -> dict[str, tuple[str, Any]]:
    """For each of the formulas' names that is given: the user's spelling, and the values."""
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError("`characteristics` must give new values by column, as in {'x': values}.")
    if not spec.variables:
        raise InputError(
            "This fit was saved without the columns behind its formulas. To change "
            "`characteristics`, build the Model again and fit it from these estimates."
        )
    used = dict.fromkeys(str(name) for data in spec.variables.values() for name in data)
    known = [name for name in used if not spec.is_outcome(name)]
    found: dict[str, tuple[str, Any]] = {}
    for name, values in ((str(key), values) for key, values in given.items()):
        if spec.is_outcome(name):
            raise InputError(
                "`characteristics` cannot set prices or sales: the equilibrium does. See `prices`."
            )
        matches = [other for other in known if _same_column(spec, other, name)]
        if spec.table is None and name in matches:  # x and X may be two columns
            matches = [other for other in matches if other == name or fold(other) != fold(name)]
        if not matches:
            raise InputError(
                f"`characteristics` names {name!r}, which no formula uses."
                f"{did_you_mean(name, known)} They use {listing(known, limit=20)}."
            )
        found |= dict.fromkeys(matches, (name, values))
    return found


def like(old: pd.Series, table: Table, position: int) -> Any:
    """A table's column, as numbers or in the categories of a fitted variable."""
    if old.dtype != "category":
        return table.numbers(position)
    name = table.headers[position]
    (codes, labels), levels = ids.encode(table.labels(position)), list(old.cat.categories)
    found = np.array([-1 if at is None else at for at in ids.match(labels, levels)])[codes]
    advice = f"It has no coefficient. The fitted ones are {listing(map(repr, levels))}."
    table.refuse(found < 0, f"{name} has a new category", advice, [labels[c] for c in codes])
    return pd.Categorical.from_codes(found, dtype=old.dtype)
