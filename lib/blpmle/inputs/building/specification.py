"""A checked model and its data, with the names and ids that results are reported under."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from blpmle.core.layout.sample import Codes, Sample
from blpmle.errors import InputError
from blpmle.inputs.building.consumers import NodeSource
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.messages import listing


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """What `specify` returns. Ids are plain ints, floats or strings."""

    sample: Sample
    nonlinear_names: list[str]  # alpha, sigma[…], pi[…, …]
    demand_names: list[str]  # beta[…]
    cost_names: list[str]  # gamma[…]

    index: pd.Index  # of the input rows; 0 … N−1 for a file
    market_ids: list[Label]  # (T,) the label of each market code
    firm_ids: list[Label]  # (N,) numbered from the ownership matrices if the data have none
    product_ids: list[Label] | None  # (N,)
    clusters: Codes | None  # (N,)
    demand_instruments: pd.DataFrame  # (N, ·) the data's excluded instruments, perhaps none
    supply_instruments: pd.DataFrame
    warnings: list[str]  # for the caller to emit

    demand: str
    cost: str
    random: str | None
    demographics: dict[str, str]
    income: str | None
    log_costs: bool
    lognormal_price: bool
    market_size: str | float | None
    columns: dict[str, str | list[str]]
    node_source: NodeSource

    likelihood_warnings: list[str] = field(default_factory=list)  # those that GMM does not need
    lines: Codes | None = None  # (N,) where a file has each row
    line_word: str = "row"

    @property
    def names(self) -> list[str]:
        """Every parameter's name, in the order θ, β, γ."""
        return [*self.nonlinear_names, *self.demand_names, *self.cost_names]

    def market_code(self, market: object) -> int:
        """The code of a market, whether its id is given as 1971 or as "1971"."""
        wanted = ids.label(market)
        (code,) = ids.match([wanted], self.market_ids)
        if code is None:
            raise InputError(
                f"There is no market {wanted!r}. "
                f"The markets are {listing(map(repr, self.market_ids), limit=10)}."
            )
        return code

    def has_rows_of(self, other: "Specification") -> bool:
        return all(
            np.array_equal(getattr(self.sample, name), getattr(other.sample, name))
            for name in ("market", "shares", "prices")
        )

    def cite(self, row: int) -> str:
        """A row by the user's index, with its market and its place in their file."""
        label = self.index[row]
        name = f"({ids.label(label)})" if isinstance(label, tuple) else ids.label(label)
        place = "" if self.lines is None else f"{self.line_word} {self.lines[row]} of the file, "
        return f"row {name} ({place}market {self.market_ids[self.sample.market[row]]!r})"

    def __repr__(self) -> str:
        return (
            f"<Specification of {len(self.index):,} products in {len(self.market_ids):,} markets: "
            f"{listing(self.names, limit=12)}>"
        )
