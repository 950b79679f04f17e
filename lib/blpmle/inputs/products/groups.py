"""Columns that put rows into groups: fixed effects, nests, series and periods."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Codes, Effects, crossed
from blpmle.errors import InputError, counted, listing
from blpmle.inputs.formulas.design import INTERCEPT, Design
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.reading.table import Table

_OUTSIDE_BACKTICKS = r"(?=[^`]*(?:`[^`]*`[^`]*)*$)"


def is_list(table: Table | None, names: str) -> bool:
    """The command line gives a list as a,b."""
    return "," in names and not (table and table.has(names))


def read_ids(
    table: Table, names: str | Sequence[str], option: str, warnings: list[str]
) -> list[Column]:
    """A column of ids, or several: in a list, or joined by commas or colons."""
    parts = names
    if isinstance(names, str):
        parts = [names] if table.has(names) else [part.strip() for part in re.split("[,:]", names)]
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise InputError(f"`{option}` must be a column's name, or a list of names.")
    columns = []
    for name in parts:
        if (position := table.find(name)) is None:
            table.unknown(name, f"`{option}` names")
        codes, labels = table.categories(position, only_if_ordered=True)
        warnings += ids.oddities(table.aliases.get(name, name), labels)
        columns.append(
            Column(table.headers[position].strip(), codes, labels, table.is_ordered(position))
        )
    return columns


def read_groups(
    table: Table, names: str | Sequence[str], option: str, warnings: list[str]
) -> Codes:
    """Codes for the distinct values of a column, or of several together."""
    return crossed([column.codes for column in read_ids(table, names, option, warnings)])


def effect_terms(text: str, is_column: Callable[[str], bool]) -> dict[str, list[str]]:
    """The columns of each term in a sum, as in "firm_ids + year:C(region)" or "firm_ids, year"."""
    terms = [text] if is_column(text) else re.split(rf"[+,]{_OUTSIDE_BACKTICKS}", text)
    parts = {
        x: [x] if is_column(x) else re.split(f":{_OUTSIDE_BACKTICKS}", x)
        for x in map(str.strip, terms)
    }
    return {
        x: [re.sub(r"^C\((.*)\)$", r"\1", p.strip()).strip(" `") for p in parts[x]] for x in parts
    }


def as_frame(columns: Iterable[Column]) -> pd.DataFrame:
    return pd.DataFrame({x.name: pd.Categorical.from_codes(x.codes, x.labels) for x in columns})


def effect_columns(table: Table, text: str) -> dict[str, list[Column]]:
    return {
        x: read_ids(table, names, "absorb", [])
        for x, names in effect_terms(text, table.has).items()
    }


def read_effects(table: Table, text: str, warnings: list[str]) -> Effects:
    factors = []
    for term, names in effect_terms(text, table.has).items():
        if any(not table.has(name) and re.search(r"^[01]?$|[*/^(|~#\[]", name) for name in names):
            raise InputError(
                f"`absorb` cannot read {term!r} in {text!r}. It takes columns of ids, joined by + "
                "for separate effects and by : for one effect of each combination. A slope for "
                "each group goes in the formulas, as C(firm_ids):trend."
            )
        columns = read_ids(table, names, "absorb", warnings)
        for name, column in zip(names, columns, strict=True):
            if f"C({name})" not in term and _is_quantity(column, len(names) > 1, "C(" in term):
                warnings.append(
                    f"In `absorb`, {term} makes an effect for each value of {name}, and not a "
                    "slope on it as in some other packages. For slopes, put a term such as "
                    f"C(firm_ids):{name} in the formulas. To confirm the effects, write C({name})."
                )
        factors.append(crossed([column.codes for column in columns]))
    effects = Effects(factors)
    if (alone := effects.singletons()).all():
        raise InputError(
            f"The effects {text!r} fit every row exactly, which leaves nothing to estimate from. "
            "Absorb coarser groups."
        )
    if alone.any():
        rows = listing(table.cells.index[alone][:5], total=int(alone.sum()))
        warnings.append(
            f"The effects {text!r} have {counted(int(alone.sum()), 'singleton')}, which they fit "
            f"exactly: {table.row_word} {rows}. They stay in their markets as rivals, but are left "
            "out of the moments and the law of the shocks. To use them, pool their groups."
        )
    return effects


def _is_quantity(column: Column, is_crossed: bool, beside_categories: bool) -> bool:
    """Whether a column of numbers may be meant as a number, and not as an id."""
    if any(isinstance(label, str) for label in column.labels) or len(column.labels) <= 2:
        return False
    fractional = any(isinstance(label, float) for label in column.labels)
    named = re.search(r"trend|^(t|time|age|size)$", column.name, re.IGNORECASE)
    is_id = re.search(r"(ids?|code)$", column.name, re.IGNORECASE)
    return fractional or (is_crossed and not is_id and bool(named or beside_categories))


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
