"""The one table that a counterfactual changes: the fitted products, and then any entrants."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Array
from blpmle.counterfactuals import values
from blpmle.errors import InputError, Notice
from blpmle.inputs.reading.table import Table, from_frame
from blpmle.inputs.rows import by_row, for_all
from blpmle.inputs.specification import Specification


@dataclass(frozen=True, eq=False)
class Products:
    """Every row as it is stated, before any change.

    Attributes:
        fitted: the model that was fitted.
        stated: the same, with the entrants' rows after its own, as if they were in the data.
        own: the entrants' own `prices`, `costs`, `tax` and `fixed_prices`, with NaN for none.
        notes: the warnings so far, for the caller to emit.
    """

    fitted: Specification
    stated: Specification
    own: dict[str, Array] = field(default_factory=dict)
    notes: list[Notice] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.stated.index)

    @property
    def fitted_rows(self) -> int:
        """The number of rows that come before the entrants."""
        return len(self.fitted.index)

    @property
    def is_entrant(self) -> np.ndarray:
        """A mask of the entrants' rows."""
        return np.arange(len(self)) >= self.fitted_rows

    def own_column(self, name: str) -> Array:
        """One of the entrants' own columns, with NaN for the fitted rows."""
        column = np.full(len(self), np.nan)
        column[self.fitted_rows :] = self.own.get(name, np.nan)
        return column

    def read(self, given: Any, option: str) -> Table:
        """An argument as one column, of the fitted rows or of all. A lone value repeats."""
        given = for_all(self.fitted, given)
        has_entrants = len(self) > self.fitted_rows
        length = values.length(given)
        if has_entrants and length not in (None, self.fitted_rows, len(self)):
            raise InputError(
                f"`{option}` needs one value for each of the {self.fitted_rows:,} rows of the "
                f"products, or {len(self):,} with the entrants, but has {length:,}."
            )
        spec = self.stated if length == len(self) else self.fitted
        return by_row(spec, given, option)

    def numbers(self, given: Any, option: str, gaps: bool = False) -> tuple[Array, np.ndarray]:
        """An argument's number for every row, with NaN where it gives none.

        A value that all the fitted rows share is the entrants' too.

        Returns:
            The numbers, and a mask of the entrants that have theirs only in that way.
        """
        found = np.full(len(self), np.nan)
        if given is None:
            return found, np.zeros(len(self), bool)
        table = self.read(given, option)
        found[: len(table)] = values.numbers(table, 0, gaps=True)
        if not gaps:
            is_missing = np.isnan(found) & ~self.is_entrant
            self.refuse(is_missing, f"`{option}` is missing", "Give a value for every row.")
        is_shared = len(table) < len(self) and bool((found[: len(table)] == found[0]).all())
        if is_shared:
            found[len(table) :] = found[0]
        return found, self.is_entrant & is_shared

    def with_own(self, given: Any, option: str) -> tuple[Array, np.ndarray]:
        """As `numbers`, where an entrant's own column of that name comes before a shared value."""
        found, is_shared = self.numbers(given, option)
        own = self.own_column(option)
        has_own = np.isfinite(own)
        self.refuse(
            has_own & ~is_shared & np.isfinite(found) & (found != own),
            f"`{option}` differs from the column of that name in `add`",
            "Give an entrant's value in one place.",
            found,
        )
        return np.where(has_own, own, found), is_shared & ~has_own

    def refuse(self, bad: np.ndarray, problem: str, advice: str, shown: Any = None) -> None:
        """If any row is bad, raises an error that names the first few and their markets.

        Args:
            bad: a mask of the rows.
            problem: what is wrong with them.
            advice: a sentence on what to do.
            shown: a value for each row, to show beside those that are named.
        """
        if bad.any():
            spec = self.stated
            rows = from_frame("changed products", pd.DataFrame(index=spec.index.to_flat_index()))
            markets = [spec.market_ids[t] for t in spec.sample.market]
            replace(rows, markets=markets).refuse(bad, problem, advice, shown)
