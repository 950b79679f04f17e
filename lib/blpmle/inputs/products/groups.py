"""Columns that put rows into groups: fixed effects, nests, series and periods."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Codes, Effects, crossed
from blpmle.errors import InputError, Notice, counted, listing
from blpmle.inputs.formulas.design import INTERCEPT, Design
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column
from blpmle.inputs.reading.table import ROWS_CITED, Table

# Matches at a place in a text that is followed by an even number of backticks.
_OUTSIDE_BACKTICKS = r"(?=[^`]*(?:`[^`]*`[^`]*)*$)"
# What shows that a name in `absorb` is a constant or has an operator, and so is no column.
_NOT_A_COLUMN = re.compile(r"^[01]?$|[*/^(|~#\[]")
# The names of columns that usually hold amounts, and the endings of those that usually hold ids.
_NAME_OF_AMOUNT = re.compile(r"trend|^(t|time|age|size)$", re.IGNORECASE)
_NAME_OF_ID = re.compile(r"(ids?|code)$", re.IGNORECASE)


class GroupColumns:
    """Reads the groups that options such as `nests` name, when a block of parameters asks for them.

    Args:
        table: the products.
        options: the arguments of `Model`, by name.
        warnings: a list to which any warnings are added.

    Attributes:
        frames: for each option that has been read, the columns that it names.
    """

    def __init__(self, table: Table, options: Mapping[str, Any], warnings: list[Notice]) -> None:
        self._table = table
        self._options = options
        self._warnings = warnings
        self.frames: dict[str, pd.DataFrame] = {}

    def codes(self, option: str) -> Codes:
        """The code of each row's group, with shape (N,)."""
        given = self._options[option]
        columns = read_ids(self._table, given, option, self._warnings)
        self.frames[option] = as_frame(columns)
        if len(columns) > 1 and ":" not in given:
            names = [column.name for column in columns]
            text = (
                f"`{option}` makes one level, with a group for each combination of "
                f"{listing(names)}, and not a level for each column. To confirm that, write "
                f"{':'.join(names)!r}."
            )
            self._warnings.append(Notice("crossed-groups", text))
        return crossed([column.codes for column in columns])

    def labels(self, option: str) -> list[str]:
        """The name of each row's group, for an option whose codes have been read."""
        rows = list(self.frames[option].itertuples(index=False, name=None))
        label_of = {row: str(ids.label(row)) for row in set(rows)}
        return [label_of[row] for row in rows]

    def name_of(self, option: str) -> str:
        """The columns that an option names, joined by colons."""
        return ":".join(self.frames.get(option, [option]))


def is_list(table: Table | None, names: str) -> bool:
    """Whether some text is a list of columns, which the command line gives as a,b."""
    return "," in names and not (table and table.has(names))


def read_ids(
    table: Table, names: str | Sequence[str], option: str, warnings: list[Notice]
) -> list[Column]:
    """Read one or more columns of ids.

    Args:
        table: the products.
        names: one column's name, or several: in a list, or joined by commas or colons.
        option: the argument that gave the names, for messages.
        warnings: a list to which any warnings are added.
    """
    if isinstance(names, str):
        names = [names] if table.has(names) else [name.strip() for name in re.split("[,:]", names)]
    is_valid = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_valid or not names:
        raise InputError(f"`{option}` must be a column's name, or a list of names.")
    columns = []
    for name in names:
        position = table.find(name)
        if position is None:
            table.unknown(name, f"`{option}` names")
        codes, labels = table.categories(position, only_if_ordered=True)
        warnings += ids.doubtful_id_warnings(table.aliases.get(name, name), labels)
        header = table.headers[position].strip()
        columns.append(Column(header, codes, labels, table.is_ordered(position)))
    return columns


def read_groups(
    table: Table, names: str | Sequence[str], option: str, warnings: list[Notice]
) -> Codes:
    """One code for each combination of some columns' ids, (N,). The arguments are `read_ids`'s."""
    return crossed([column.codes for column in read_ids(table, names, option, warnings)])


def as_frame(columns: Iterable[Column]) -> pd.DataFrame:
    """Columns of ids as a DataFrame of categoricals."""
    return pd.DataFrame(
        {column.name: pd.Categorical.from_codes(column.codes, column.labels) for column in columns}
    )


def effect_terms(text: str, is_column: Callable[[str], bool]) -> dict[str, list[str]]:
    """Split a formula of effects, such as "firm_ids + year:C(region)" or "firm_ids, year".

    Args:
        text: the formula.
        is_column: whether the data have a column with a name. Such a name is never split.

    Returns:
        For each term as it is written, the names of its columns.
    """

    def split(whole: str, separators: str) -> list[str]:
        if is_column(whole):
            return [whole.strip()]
        return [piece.strip() for piece in re.split(f"[{separators}]{_OUTSIDE_BACKTICKS}", whole)]

    def column_name(factor: str) -> str:
        return re.sub(r"^C\((.*)\)$", r"\1", factor).strip(" `")

    return {term: [column_name(x) for x in split(term, ":")] for term in split(text, "+,")}


def effect_columns(table: Table, text: str) -> dict[str, list[Column]]:
    """For each term in a formula of effects, its columns of ids."""
    terms = effect_terms(text, table.has)
    return {term: read_ids(table, names, "absorb", []) for term, names in terms.items()}


def read_effects(table: Table, text: str, warnings: list[Notice]) -> Effects:
    """Read the fixed effects of one equation.

    Args:
        table: the products.
        text: the formula of effects.
        warnings: a list to which any warnings are added.
    """
    factors = []
    for term, names in effect_terms(text, table.has).items():
        if any(not table.has(name) and _NOT_A_COLUMN.search(name) for name in names):
            raise InputError(
                f"`absorb` cannot read {term!r} in {text!r}. It takes columns of ids, joined by + "
                "for separate effects and by : for one effect of each combination. A slope for "
                "each group goes in the formulas, as C(firm_ids):trend."
            )
        columns = read_ids(table, names, "absorb", warnings)
        for name, column in zip(names, columns, strict=True):
            if f"C({name})" not in term and _may_be_an_amount(column, term, len(names) > 1):
                message = (
                    f"In `absorb`, {term} makes an effect for each value of {name}, and not a "
                    "slope on it as in some other packages. For slopes, put a term such as "
                    f"C(firm_ids):{name} in the formulas. To confirm the effects, write C({name})."
                )
                warnings.append(Notice("effects-not-slopes", message))
        factors.append(crossed([column.codes for column in columns]))
    effects = Effects(factors)
    warnings += _singleton_warnings(table, text, effects)
    return effects


def without_absorbed_columns(
    design: Design, effects: Effects, subject: str, warnings: list[Notice]
) -> Design:
    """Drop the constant and, with a warning, any other column that the effects explain.

    Args:
        design: an equation's regressors.
        effects: the equation's effects. If there are none, nothing is dropped.
        subject: what the warning calls the formula.
        warnings: a list to which the warning is added.
    """
    if not effects:
        return design
    design = design.without(INTERCEPT)
    remainders = effects.remainder(design.values)
    varies = np.asarray(remainders.any(axis=0))
    absorbed = list(compress(design.names, ~varies))
    # Dummies that each vary within the groups may still be explained together.
    is_dummy = varies & np.array([name in design.dummies for name in design.names], bool)
    if is_dummy.any():
        is_independent = screen(remainders[:, is_dummy], 0)
        absorbed += compress(compress(design.names, is_dummy), ~is_independent)
    if absorbed:
        text = (
            f"In {subject}, the absorbed effects swallow {listing(absorbed, limit=12)}, which "
            "therefore cannot be estimated and went into them. Remove those terms, or absorb less."
        )
        warnings.append(Notice("absorbed-regressors", text))
    return design.without(*absorbed)


def _singleton_warnings(table: Table, text: str, effects: Effects) -> list[Notice]:
    is_singleton = effects.singletons()
    if is_singleton.all():
        raise InputError(
            f"The effects {text!r} fit every row exactly, which leaves nothing to estimate from. "
            "Absorb coarser groups."
        )
    count = int(is_singleton.sum())
    if not count:
        return []
    rows = listing(table.cells.index[is_singleton][:ROWS_CITED], ROWS_CITED, total=count)
    message = (
        f"The effects {text!r} have {counted(count, 'singleton')}, which they fit exactly: "
        f"{table.row_word} {rows}. They stay in their markets as rivals, but are left out of the "
        "moments and the distribution of the shocks. To use them, pool their groups."
    )
    return [Notice("singleton-effects", message)]


def _may_be_an_amount(column: Column, term: str, is_crossed: bool) -> bool:
    """Whether a column of numbers in a term of effects may be meant as a number, not as an id."""
    # With two values, a slope and an effect for each value are the same model.
    if len(column.labels) <= 2 or any(isinstance(label, str) for label in column.labels):
        return False
    if any(isinstance(label, float) for label in column.labels):
        return True
    if not is_crossed or _NAME_OF_ID.search(column.name):
        return False
    # A user who marks one column as categories may think that an unmarked one is a number.
    return "C(" in term or _NAME_OF_AMOUNT.search(column.name) is not None
