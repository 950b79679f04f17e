"""The columns of `add`. Each is read as the fitted table's was, or is named as unused."""

import re
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Array
from blpmle.counterfactuals import terms, values
from blpmle.errors import InputError, Notice, listing
from blpmle.inputs import tables
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.table import fold
from blpmle.inputs.specification import Specification
from blpmle.options.model import PRODUCT_COLUMNS

# The columns that an entrant may have beside the model's variables.
OPTIONAL = ("prices", "fixed_prices", "costs", "tax", "xi", "u", "demand_effect", "cost_effect")

# Columns that only label a row or serve estimation, once folded. No counterfactual depends on them.
_LABELS = re.compile(r"productids|clusteringids|(demand|supply)instruments\d*")

# Columns that a user may expect to matter, even if the fitted table had them too.
_OUTCOMES = re.compile(r"shares|quantities|ownership\d+|remove")


class EntrantTable:
    """The user's table of entrants, which keeps track of the columns that are read.

    Attributes:
        market: the code of the market that each enters.
        notes: warnings, for the caller to emit.
    """

    def __init__(self, spec: Specification, source: Any) -> None:
        self._spec = spec
        self._used: set[int] = set()
        self.notes: list[Notice] = []
        self._table = table = files.load(source, "entrants", _headers(spec), hints=_words(spec))
        table.usual_decimal = spec.decimal
        if not len(table):
            raise InputError("`add` has no rows.")
        self._headers = list(table.headers)
        self.index = table.cells.index
        self.refuse = table.refuse

        needed = ["market_ids", "firm_ids"] if spec.owned else ["market_ids"]
        for name in PRODUCT_COLUMNS:
            headers = tables.source_columns(table, name, spec.columns)
            has_theirs = all(map(table.has, headers))
            if has_theirs or (name in needed and not table.has(name)):
                tables.rename(table, (name,), spec.columns)
            if has_theirs and len(headers) > 1:
                self._used |= set(map(self._position, headers))
        table.markets = table.labels(self._require("market_ids", "the market that each enters"))
        codes = {label: spec.market_code(label) for label in dict.fromkeys(table.markets)}
        self.market = np.array([codes[label] for label in table.markets])

    def __len__(self) -> int:
        return len(self._table)

    def variables(self, role: str) -> pd.DataFrame:
        """The entrants' values of a role's variables. Prices and sales hold a placeholder."""
        fitted = self._spec.variables[role]
        rows = fitted.reindex(np.zeros(len(self), int)).reset_index(drop=True)
        is_formula = role in terms.formula_roles(self._spec)
        for name in terms.inputs_of(self._spec, role):
            position = self._position(name)
            rows[name] = values.variable(
                fitted[name], self._table, position, not is_formula, self.notes
            )
        return rows

    def firm_ids(self) -> list[Label]:
        """Each entrant's firm, spelled as in the fitted table if it is there."""
        if not self._spec.owned:
            return self._spec.firm_ids[:1] * len(self)
        if self._spec.has_implied_firms:
            return self._new_firms()
        labels = self._table.labels(self._require("firm_ids", "the firm that sets each price"))
        firms = ids.encode(self._spec.firm_ids)[1]
        return list(values.categories(labels, firms, "firm_ids", self.notes))

    def _new_firms(self) -> list[Label]:
        """Where the fitted firms have no names, no entrant can name one."""
        if not self._table.has("firm_ids"):
            return [f"entrant {k}" for k in range(len(self))]
        self.notes.append(
            Notice(
                "unnamed-firms",
                "The model has `ownership` and no firm_ids, so those in `add` only say which "
                "entrants share a firm. To give one to a fitted firm, pass `ownership` with the "
                "entrants' rows.",
            )
        )
        return [f"entrant {x}" for x in self._table.labels(self._position("firm_ids"))]

    def with_product_ids(self) -> list[Label] | None:
        """The fitted product ids and then the entrants', if both have them."""
        position = self._table.find("product_ids")
        if self._spec.product_ids is None or position is None:
            return None
        return [*self._spec.product_ids, *map(ids.label, self._table.cells.iloc[:, position])]

    def optional(self, name: str) -> Array:
        """A column of numbers, with NaN where none is given.

        A column that a formula uses is that variable, even if it has this name.
        """
        position = self._table.find(name)
        if position is None or (name != "prices" and self._is_variable(position)):
            return np.full(len(self), np.nan)
        self._used.add(position)
        return values.numbers(self._table, position, gaps=True)

    def shocks(self, side: int, has_cost: np.ndarray) -> Array:
        """ξ or u, which is zero unless it is given. PyBLP calls the second omega.

        has_cost: a mask of the entrants whose marginal cost is given outright.
        """
        if side == 0:
            return np.nan_to_num(self.optional("xi"))
        u, omega = self.optional("u"), self.optional("omega")
        is_twice = np.isfinite(u) & np.isfinite(omega) & (u != omega)
        self.refuse(is_twice, "u and omega differ", "Both name the cost shock, so give one.")
        shocks = np.nan_to_num(np.where(np.isnan(u), omega, u))
        has_shock_or_effect = (shocks != 0) | np.isfinite(self.optional("cost_effect"))
        if (has_shock_or_effect & has_cost).any():
            self.notes.append(
                Notice(
                    "entrant-cost-shock-unused",
                    "An entrant whose `costs` are given needs no formula for them, so its cost "
                    "shock and cost effect are not used. Give one or the other.",
                )
            )
        return shocks

    def own_columns(self) -> dict[str, Array]:
        """The entrants' own values for the counterfactual's arguments."""
        names = ["prices", "fixed_prices", "tax", *(["costs"] if self._spec.owned else [])]
        return {name: self.optional(name) for name in names}

    def note_unused_columns(self) -> None:
        """Adds a note that names any column which could have been meant to matter."""
        unused = [
            header
            for position, header in enumerate(self._headers)
            if position not in self._used and not self._is_harmless(position)
        ]
        self.notes += self._table.encoding_note()
        if unused:
            self.notes.append(
                Notice(
                    "unused-columns",
                    f"These columns of `add` are not used: {listing(map(repr, unused), limit=12)}. "
                    "An entrant has the model's variables and, where the model has a use for "
                    f"them, any of {listing(OPTIONAL, limit=len(OPTIONAL))}. Rename those columns, "
                    "or drop them.",
                )
            )

    def _is_harmless(self, position: int) -> bool:
        """Whether a column is a label, or is one that the fitted table had with no effect."""
        header = self._headers[position]
        our_names = {fold(theirs): fold(ours) for ours, theirs in self._table.aliases.items()}
        name = our_names.get(fold(header), fold(header))
        if _OUTCOMES.fullmatch(name) or name in map(fold, (*OPTIONAL, "omega")):
            return False
        return bool(_LABELS.fullmatch(name)) or fold(header) in map(fold, self._spec.headers)

    def _is_variable(self, position: int) -> bool:
        spec = self._spec
        names = (name for role in spec.variables for name in terms.inputs_of(spec, role))
        return any(self._table.find(name) == position for name in names)

    def _position(self, name: str) -> int:
        position = self._table.find(name)
        if position is None:
            self._table.unknown(name, "the model uses")
        self._used.add(position)
        return position

    def _require(self, name: str, purpose: str) -> int:
        position = self._table.require(name, purpose)
        self._used.add(position)
        return position


def _headers(spec: Specification) -> list[str]:
    """Names that mark the header row of a file of entrants."""
    theirs = spec.columns.get("market_ids", [])
    return ["market_ids", *([theirs] if isinstance(theirs, str) else theirs)]


def _words(spec: Specification) -> str:
    """The fitted names, by which a file's encoding is guessed as the fitted table's was."""
    words = [*spec.market_ids, *dict.fromkeys(spec.firm_ids)]
    for frame in spec.variables.values():
        words += list(frame.columns)
        for _, column in frame.select_dtypes("category").items():
            words += list(column.cat.categories)
    return " ".join(word for word in map(str, words) if not word.isascii())
