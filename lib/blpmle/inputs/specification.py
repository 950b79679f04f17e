"""A checked model and its data, with the names and ids that results are reported under."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from blpmle.combinations import features_in
from blpmle.core.layout import Array, Codes, Form, Sample
from blpmle.draws.population import Population
from blpmle.errors import InputError, listing
from blpmle.inputs.agents.consumers import NodeSource
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.periods import Column, Timeline, read_timeline
from blpmle.inputs.reading.table import Table, fold


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """What `specify` returns. Ids are plain ints, floats or strings."""

    sample: Sample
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
    cost: str | None
    random: str | None
    demographics: dict[str, str]
    income: str | None
    columns: dict[str, str | list[str]]
    node_source: NodeSource

    likelihood_warnings: list[str] = field(default_factory=list)  # those that GMM does not need
    lines: Codes | None = None  # (N,) where a file has each row
    line_word: str = "row"
    owned: bool = True  # False if nothing says who sets prices, and the firm ids mean nothing
    absorb: dict[str, str] = field(default_factory=dict)  # by equation
    groups: dict[str, str] = field(default_factory=dict)  # the columns behind the sample's
    # By equation, each factor of its effects with the columns of `variables["absorb"]` behind it.
    factors: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    series: Codes | None = None  # (N,) if the user named them
    time: list[Column] = field(default_factory=list)  # the `periods`, or what makes the market ids
    # What each formula reads, under "demand", "cost", "random" or the text of a demographics key;
    # and the columns behind each of the sample's groups.
    variables: dict[str, pd.DataFrame] = field(default_factory=dict)
    population: Population | None = None  # if the sample's consumers are drawn from one
    table: Table | None = None  # all the user's columns; a saved fit does not keep them
    headers: list[str] = field(default_factory=list)  # the names of those columns, which it keeps
    decimal: str | None = None  # that table's decimal mark, if it had numbers written as text
    # Whether it comes from an old file that kept only the demand side of its model.
    cost_side_lost: bool = False

    @property
    def form(self) -> Form:
        return self.sample.form

    @property
    def names(self) -> list[str]:
        """Every parameter's name, in the order θ, β, γ."""
        return [*self.form.names, *self.demand_names, *self.cost_names]

    @property
    def features(self) -> frozenset[str]:
        """The model's features that bear on its fits, by their names in `blpmle.combinations`."""
        return features_in(
            {
                "cost": self.cost,
                "absorb": self.absorb,
                "micro": self.sample.survey,
                "product_demographics": "matches" in self.form.places,
            }
        )

    def linear(self, parameters: Array) -> list[Array]:
        """β and γ, from among all the parameters."""
        return np.split(
            parameters[len(self.form.names) : len(self.names)], [len(self.demand_names)]
        )

    def markets(self, codes: Iterable[int], limit: int = 5) -> str:
        return listing((repr(self.market_ids[t]) for t in codes), limit)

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

    def series_codes(self) -> Codes | None:
        if self.series is None and self.product_ids is not None:
            return ids.encode(self.product_ids)[0]
        return self.clusters if self.series is None else self.series

    @cached_property
    def timeline(self) -> Timeline:
        """Raises `InputError` if the order is ambiguous, which matters only where it is used."""
        return read_timeline(self.time)

    @property
    def has_implied_firms(self) -> bool:
        """Whether the firm ids are only our own numbering, from the ownership matrices."""
        is_given = "firm_ids" in self.columns or fold("firm_ids") in map(fold, self.headers)
        return self.owned and bool(self.headers) and not is_given

    def is_outcome(self, column: str) -> bool:
        """Whether a variable of the formulas is the price or the sales."""
        ours = "prices", "shares", "quantities"
        return fold(column) in (
            fold(str(x)) for name in ours for x in (name, self.columns.get(name, name))
        )

    def formula(self, role: str) -> str:
        """The text behind a key of `variables`."""
        return {"demand": self.demand, "cost": self.cost, "random": self.random}.get(role) or role

    def require_owners(self, purpose: str) -> None:
        if not self.owned:
            raise InputError(
                f"{purpose} need to know who sets each price, and the products have no firm_ids. "
                "Add them, or `ownership`, to the Model, and fit it again from these estimates."
            )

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


def term_of(parameter: str) -> str:
    """The x of beta[x]."""
    return parameter.partition("[")[2].removesuffix("]")
