"""What new values of the products' variables do to all that the model derives from them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Array, Sample
from blpmle.counterfactuals import terms, values
from blpmle.counterfactuals.products import Products
from blpmle.counterfactuals.terms import Columns
from blpmle.errors import InputError, Notice, did_you_mean, listing
from blpmle.inference.effects import SIDES
from blpmle.inputs.products.groups import effect_terms
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.reading.table import fold
from blpmle.inputs.specification import Specification
from blpmle.parameters.conduct import Conduct

# For each variable that changes: its name as the user spelled it, and the values that they gave.
Given = dict[str, tuple[str, Any]]


def with_characteristics(products: Products, given: Any, owners_option: str | None) -> Sample:
    """The stated products with new values of their variables.

    Args:
        products: every row, entrants included.
        given: the argument `characteristics`.
        owners_option: "firm_ids" or "ownership", if the counterfactual also gives that.
    """
    spec = products.fitted
    stated = products.stated.sample
    if given is None:
        return stated
    new = _by_variable(spec, given)
    _refuse_unfollowed(spec, new, owners_option)
    rows = {role: _changed_rows(products, role, new) for role in spec.variables}
    groups = {
        kind: terms.groups_at(spec, kind, rows[kind]) if kind in rows else codes
        for kind, codes in stated.groups.items()
    }

    roles = terms.formula_roles(spec)
    changed_roles = [role for role in roles if not new.keys().isdisjoint(spec.variables[role])]
    columns = {
        role: terms.columns_at(spec, role, rows[role], new, "characteristics")
        for role in changed_roles
    }
    shifts = {role: _shifts(products, role, columns[role], new) for role in changed_roles}
    tastes = {name: x for role in shifts.keys() - SIDES for name, x in shifts[role].items()}
    after = replace(
        stated,
        demand=_shifted(stated.demand, terms.estimated_terms(spec, 0), shifts.get("demand", {})),
        cost=_shifted(stated.cost, terms.estimated_terms(spec, 1), shifts.get("cost", {})),
        characteristics=_shifted(stated.characteristics, spec.form.terms, tastes),
        groups=groups,
        data=_with_matches(stated, tastes),
    )
    for side, name in enumerate(SIDES):
        hidden = terms.unestimated(spec, side, columns)
        moved = shifts.get(name, {}) | (tastes if name == "demand" else {})
        regressors = (after.demand - stated.demand, after.cost - stated.cost)[side]
        _refuse_unidentified(spec, side, hidden, moved, regressors, columns.get(name, {}))
    return after


def _changed_rows(products: Products, role: str, new: Given) -> pd.DataFrame:
    """A role's variables in every row, after the change."""
    rows = products.stated.variables[role].copy()
    is_formula = role in terms.formula_roles(products.fitted)
    for name in new.keys() & set(rows):
        spelling, given = new[name]
        table = products.read(given, spelling)
        found = values.variable(rows[name], table, 0, not is_formula, products.notes)
        if len(found) < len(products):
            found = values.appended(found, _for_entrants(products, rows[name], found, spelling))
        rows[name] = found
    return rows


def _for_entrants(products: Products, stated: pd.Series, found: Any, name: str) -> Any:
    """The entrants keep their own values, unless the fitted rows were all given the same one."""
    own = stated.iloc[products.fitted_rows :].to_numpy()
    if isinstance(found, pd.Categorical):
        own = pd.Categorical(own, dtype=found.dtype)
    if not (found == found[0]).all():
        return own
    if (own != found[0]).any():
        products.notes.append(
            Notice(
                "entrant-value-replaced",
                f"`characteristics` gives every product the same {name}, which replaces the "
                "entrants' own too. To keep theirs, give a value for each product and then for "
                "each entrant.",
            )
        )
    return found[np.zeros(len(own), int)]


def _shifts(products: Products, role: str, after: Columns, new: Given) -> dict[str, Array]:
    """The change in every row of each of a formula's columns that reads a new variable."""
    stated = {name: column.fitted for name, column in after.items()}
    if products.is_entrant.any():
        rows = products.stated.variables[role]
        before = terms.columns_at(products.fitted, role, rows, new, "characteristics")
        stated = {name: x.changed for name, x in before.items() if x.changed is not None}
    return {name: x.changed - stated[name] for name, x in after.items() if x.changed is not None}


def _shifted(matrix: Array, names: Collection[str], shifts: Mapping[str, Array]) -> Array:
    shifted = matrix.copy()
    for k, name in enumerate(names):
        shifted[:, k] += shifts.get(name, 0.0)
    return shifted


def _with_matches(sample: Sample, shifts: Mapping[str, Array]) -> Mapping[str, Array]:
    """The sample's data, with new characteristics for the demographics that differ by product."""
    if "matches" not in sample.data:
        return sample.data
    matches = sample.data["matches"].copy()
    for k, parameter in enumerate(sample.form.names[sample.form.place("matches")]):
        for name, shift in shifts.items():
            if parameter.startswith(f"pi[{name}, "):
                matches[:, k] += shift
    return {**sample.data, "matches": matches}


def _refuse_unidentified(
    spec: Specification,
    side: int,
    hidden: Columns,
    shifts: Mapping[str, Array],
    regressors: Array,
    in_formula: Collection[str],
) -> None:
    """Refuses a change whose effect on an equation the data do not identify.

    Args:
        hidden: the columns that have no coefficient in the equation.
        shifts: the change in any of those.
        regressors: the change in the equation's regressors.
        in_formula: the names of the columns of the equation's own formula.
    """
    if not hidden:
        return
    fitted = np.column_stack([column.fitted for column in hidden.values()])
    is_aliased, coefficients = terms.aliases(spec.sample, side, fitted)
    unmoved = np.zeros(len(regressors))
    stated = np.column_stack([shifts.get(name, unmoved) for name in hidden])
    breaks = terms.differ(stated, regressors @ coefficients, fitted).any(0) & is_aliased
    for name in np.array(list(hidden))[breaks]:
        if name in in_formula:
            raise InputError(
                f"The effect of `characteristics` on {SIDES[side]} depends on the coefficient of "
                f"{name}, which is unknown, since effects or other dummies swallowed that term. "
                "Fit a model that estimates it."
            )
        raise InputError(
            f"`characteristics` moves {name}, whose mean taste is hidden in demand's absorbed "
            "effects or dummies, so it is unknown. Fit a model that has this term in `demand`, "
            "with effects coarse enough to estimate it."
        )


def _refuse_unfollowed(
    spec: Specification, new: Collection[str], owners_option: str | None
) -> None:
    """Refuses a change in a column that also sets groups or owners, which would not follow it."""

    def is_changed(name: str) -> bool:
        return any(_same_column(spec, name, other) for other in new)

    # The columns that make groups among which no product can be moved, each with its option.
    grouping_columns: list[tuple[str, str]] = []
    for text in spec.absorb.values():
        for names in effect_terms(text, is_changed).values():
            grouping_columns += [("absorb", name) for name in names]
    for kind, text in spec.groups.items():
        if kind not in spec.variables:  # an older saved fit has only the names of these columns
            names = [text, *re.findall(r"[^,'\[\]]+", text)]
            grouping_columns += [(kind, name) for name in names]
    for option, name in grouping_columns:
        if is_changed(name.strip()):
            raise InputError(
                f"`characteristics` changes {name.strip()}, which also makes the groups of "
                f"`{option}`, and this fit cannot move a product among those. Build the Model "
                "again, with dummies in the formulas for any effects that must follow, and refit."
            )
    if is_changed("firm_ids") and spec.owned and owners_option is None:
        raise InputError(
            "`characteristics` changes the firm ids in the formulas, but they also say who sets "
            "prices. Give `firm_ids` too: the new ones, or the old to change only the brand."
        )
    only_marks = set(spec.variables.get(Conduct.kind, ())).difference(
        *(columns for role, columns in spec.variables.items() if role != Conduct.kind)
    )
    if owners_option == "ownership" and not only_marks.isdisjoint(new):
        raise InputError(
            f"`characteristics` changes {spec.groups[Conduct.kind]}, which says who coordinates, "
            "but `ownership` already gives every weight on a rival's profit. Give one of them."
        )


def _same_column(spec: Specification, first: str, second: str) -> bool:
    if spec.table is not None:
        return spec.table.has(first) and spec.table.find(first) == spec.table.find(second)
    return len({fold(str(spec.columns.get(name, name))) for name in (first, second)}) == 1


def _by_variable(spec: Specification, given: Any) -> Given:
    """For each of the formulas' names that is given: the user's spelling, and the values."""
    if is_table(given):
        given = as_frame(given, "characteristics")
    if not isinstance(given, Mapping | pd.DataFrame):
        raise InputError("`characteristics` must give new values by column, as in {'x': values}.")
    if not spec.variables:
        raise InputError(
            "This fit was saved without the columns behind its formulas. To change "
            "`characteristics`, build the Model again and fit it from these estimates."
        )
    used = dict.fromkeys(str(name) for data in spec.variables.values() for name in data)
    known = [name for name in used if not spec.is_outcome(name)]
    found: Given = {}
    for name, column in ((str(key), column) for key, column in given.items()):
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
        if not found.keys().isdisjoint(matches):
            raise InputError(f"`characteristics` gives the column {name!r} twice. Give it once.")
        found |= dict.fromkeys(matches, (name, column))
    return found
