"""Columns that put rows into groups: fixed effects, nests, series and periods."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Codes, Effects, crossed
from blpmle.errors import InputError, listing
from blpmle.inputs.formulas.design import INTERCEPT, Design
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.table import Table

_OUTSIDE_BACKTICKS = r"(?=[^`]*(?:`[^`]*`[^`]*)*$)"


def read_groups(
    table: Table, names: str | Sequence[str], option: str, warnings: list[str]
) -> Codes:
    """Codes for the distinct values of a column, or of several together. They follow time."""
    parts = [names] if isinstance(names, str) else names
    if (
        not isinstance(parts, list | tuple)
        or not parts
        or not all(isinstance(p, str) for p in parts)
    ):
        raise InputError(f"`{option}` must be a column's name, or a list of names.")
    if isinstance(names, str) and "," in names and not table.has(names):
        parts = [part.strip() for part in names.split(",")]
    columns = []
    for name in parts:
        if (position := table.find(name)) is None:
            table.unknown(name, f"`{option}` names")
        codes, labels = table.categories(position, only_if_ordered=True)
        warnings += ids.oddities(table.aliases.get(name, name), labels)
        columns.append(ids.in_time(labels)[codes])
    return crossed(columns)


def read_effects(table: Table, text: str, warnings: list[str]) -> Effects:
    """From a sum of columns and their interactions, as in "firm_ids + year:C(region)"."""
    terms = [text] if table.has(text) else re.split(rf"\+{_OUTSIDE_BACKTICKS}", text)
    factors = []
    for term in dict.fromkeys(map(str.strip, terms)):
        parts = [term] if table.has(term) else re.split(f":{_OUTSIDE_BACKTICKS}", term)
        names = [re.sub(r"^C\((.*)\)$", r"\1", part.strip()).strip(" `") for part in parts]
        if any(not table.has(name) and re.search(r"^[01]?$|[*/^(|~]", name) for name in names):
            raise InputError(
                f"`absorb` cannot read {term!r} in {text!r}. It takes columns of ids, joined by + "
                "for separate effects and by : for one effect of each combination."
            )
        factors.append(read_groups(table, names, "absorb", warnings))
    effects = Effects(factors)
    if (alone := effects.singletons()).all():
        raise InputError(
            f"The effects {text!r} fit every row exactly, which leaves nothing to estimate from. "
            "Absorb coarser groups."
        )
    if alone.any():
        rows = listing(table.cells.index[alone][:5], total=int(alone.sum()))
        warnings.append(
            f"The effects {text!r} have singletons, which they fit exactly: {table.row_word} "
            f"{rows}. They stay in their markets as rivals, but say nothing of the shocks. Pool "
            "their groups with others, if you can."
        )
    return effects


def without_swallowed(
    design: Design, effects: Effects, subject: str, warnings: list[str]
) -> Design:
    """Drops the constant, and with a warning any column that the effects explain."""
    if not effects:
        return design
    design = design.without(INTERCEPT)
    left = replace(design, values=effects.remainder(design.values))
    lost = [name for k, name in enumerate(left.names) if not left.values[:, k].any()]
    dummies = left.without(*lost, *(name for name in left.names if name not in left.dummies))
    if dummies.names:
        lost += np.array(dummies.names)[~screen(dummies.values, 0)].tolist()
    if lost:
        warnings.append(
            f"In {subject}, the absorbed effects swallow {listing(lost, limit=12)}, which "
            "therefore cannot be estimated and went into them. Remove those terms, or absorb less."
        )
    return design.without(*lost)


def check_prices_vary(prices: Array, effects: Effects) -> None:
    if effects and not effects.remainder(prices[:, None]).any():
        raise InputError(
            "The absorbed effects swallow the price: it does not vary within their groups, so "
            "alpha cannot be estimated. Absorb less."
        )
