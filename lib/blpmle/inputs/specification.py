"""A checked model and its data, with the names and ids that results are reported under."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from blpmle.combinations import features_in
from blpmle.core.layout import Array, Codes, Form, Sample
from blpmle.draws.population import Population
from blpmle.errors import InputError, Notice, listing
from blpmle.inputs.agents.consumers import NodeSource
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.ids import Label
from blpmle.inputs.reading.periods import Column, Timeline, read_timeline
from blpmle.inputs.reading.table import Table, fold
from blpmle.options.model import ModelOptions


@dataclass(frozen=True, eq=False, repr=False)
class Specification:
    """What `specify` returns, and what a saved fit keeps of its model.

    There are N rows in T markets. Ids are plain ints, floats or strings. An equation is named
    "demand" or "cost".

    Attributes:
        sample: the arrays that the estimators read.
        demand_names: the name of each β, such as "beta[x]".
        cost_names: the name of each γ, such as "gamma[w]".
        index: the index of the user's rows. For a file it is 0, …, N − 1.
        market_ids: the id of each market code, (T,).
        firm_ids: (N,). If the data have none, they are numbered from the ownership matrices.
        product_ids: (N,), if the data have them.
        clusters: the code of each row's `clustering_ids`, (N,), if the data have them.
        demand_instruments: demand's excluded instruments, with N rows and perhaps no column.
        supply_instruments: the same for the cost equation.
        warnings: about the data and the formulas. The caller emits them.
        demand: the demand formula.
        cost: the cost formula. It is None for demand alone, and in a fit that leaves supply out.
        random: the formula of the random coefficients.
        demographics: for each characteristic, the formula that shifts its coefficient.
        income: the agents' column that divides the price.
        columns: the user's names for our columns.
        node_source: where the consumers' normal tastes come from.
        options: the arguments of `Model` without its tables, as the user stated them.
        likelihood_warnings: further warnings, which concern the likelihood and not GMM.
        lines: where the products' file has each row, (N,), if they came from a file.
        line_word: what that file's viewers call a row, which is "line" or "row".
        owned: False if nothing says who sets prices. The firm ids then mean nothing.
        absorb: for each equation, the formula of its absorbed effects.
        groups: for each of the sample's groups, such as "nests", its columns, joined by colons.
        factors: for each equation and each term of its effects, the names of the term's columns
            in `variables["absorb"]`.
        series: the code of each row's `series`, (N,), if the user named them.
        time: the `periods`, or else the columns that make the market ids.
        variables: the columns that each formula reads, under "demand", "cost", "random" or the
            formula of a key of `demographics`. The columns behind the effects are under "absorb",
            and those behind each of the sample's groups are under the group's name.
        population: what the sample's consumers are drawn from, under importance sampling.
        table: all the user's columns. A saved fit does not keep them.
        headers: the names of those columns, which a saved fit does keep.
        decimal: that table's decimal mark, if it had numbers written as text.
        groupings: in a saved fit, those of the user's columns that can group its results.
        market_sizes: each market's size, (T,), if the model was given `market_size`.
        cost_side_lost: whether the model comes from an old file that kept only its demand side.
    """

    sample: Sample
    demand_names: list[str]
    cost_names: list[str]

    index: pd.Index
    market_ids: list[Label]
    firm_ids: list[Label]
    product_ids: list[Label] | None
    clusters: Codes | None
    demand_instruments: pd.DataFrame
    supply_instruments: pd.DataFrame
    warnings: list[Notice]

    demand: str
    cost: str | None
    random: str | None
    demographics: dict[str, str]
    income: str | None
    columns: dict[str, str | list[str]]
    node_source: NodeSource
    options: ModelOptions

    likelihood_warnings: list[Notice] = field(default_factory=list)
    lines: Codes | None = None
    line_word: str = "row"
    owned: bool = True
    absorb: dict[str, str] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)
    factors: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    series: Codes | None = None
    time: list[Column] = field(default_factory=list)
    variables: dict[str, pd.DataFrame] = field(default_factory=dict)
    population: Population | None = None
    table: Table | None = None
    headers: list[str] = field(default_factory=list)
    decimal: str | None = None
    groupings: list[Column] = field(default_factory=list)
    market_sizes: list[float] | None = None
    cost_side_lost: bool = False

    @property
    def form(self) -> Form:
        """The blocks of nonlinear parameters θ, and the model's functional form."""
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
                "product_demographics": self.form.has_product_demographics,
                "log_price": self.form.log_price,
                "expenditure": self.form.expenditure,
            }
        )

    @property
    def has_implied_firms(self) -> bool:
        """Whether the firm ids are only our own numbering, from the ownership matrices."""
        is_given = "firm_ids" in self.columns or fold("firm_ids") in map(fold, self.headers)
        return self.owned and bool(self.headers) and not is_given

    @cached_property
    def timeline(self) -> Timeline:
        """The period and the place of each row.

        It is read on first use, since an ambiguous order of periods raises `InputError`, and
        matters only to a fit that uses the order.
        """
        return read_timeline(self.time)

    def linear(self, parameters: Array) -> list[Array]:
        """β and γ, from a vector that starts with θ, β and γ."""
        first_beta = len(self.form.names)
        first_gamma = first_beta + len(self.demand_names)
        return [parameters[first_beta:first_gamma], parameters[first_gamma : len(self.names)]]

    def series_codes(self) -> Codes | None:
        """The series of each row: by `series`, or else by product ids, or else by clusters."""
        if self.series is not None:
            return self.series
        if self.product_ids is not None:
            codes, _ = ids.encode(self.product_ids)
            return codes
        return self.clusters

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

    def market_codes(self, markets: object) -> Codes:
        """The distinct codes of the markets that the argument `markets` gives: one id, or many."""
        is_one = isinstance(markets, str) or not isinstance(markets, Iterable)
        listed = [markets] if is_one else list(markets)  # type: ignore[call-overload]
        if not listed:
            raise InputError("`markets` is empty. Name some, or leave it out for all of them.")
        if any(isinstance(market, bool | np.bool_) for market in listed):
            raise InputError("`markets` takes the markets' ids, and not a mask.")
        return np.unique([self.market_code(market) for market in listed])

    def is_price(self, column: str) -> bool:
        """Whether a name is that of the price column, which may be our name or the user's."""
        return fold(column) in (fold("prices"), fold(str(self.columns.get("prices", "prices"))))

    def is_outcome(self, column: str) -> bool:
        """Whether a variable of the formulas is the price or the sales, by our name or theirs."""
        ours = ["prices", "shares", "quantities"]
        theirs = [str(self.columns.get(name, name)) for name in ours]
        return fold(column) in map(fold, ours + theirs)

    def formula(self, role: str) -> str:
        """The text of the formula whose columns are `variables[role]`."""
        named = {"demand": self.demand, "cost": self.cost, "random": self.random}
        # The formula of a key of `demographics` is stored under its own text.
        return named.get(role) or role

    def has_rows_of(self, other: "Specification") -> bool:
        """Whether another model has the same markets, shares and prices, in the same order."""
        return all(
            np.array_equal(getattr(self.sample, name), getattr(other.sample, name))
            for name in ("market", "shares", "prices")
        )

    def require_owners(self, purpose: str) -> None:
        """Refuse a purpose, such as "Markups", if nothing says who sets each price."""
        if not self.owned:
            raise InputError(
                f"{purpose} need to know who sets each price, and the products have no firm_ids. "
                "Add them, or `ownership`, to the Model, and fit it again from these estimates."
            )

    def markets(self, codes: Iterable[int], limit: int = 5) -> str:
        """For a message, the ids of the first `limit` of some markets, and a count of the rest."""
        return listing((repr(self.market_ids[t]) for t in codes), limit)

    def cite(self, row: int) -> str:
        """For a message, a row by the user's index, with its market and its place in their file."""
        label = self.index[row]
        name = f"({ids.label(label)})" if isinstance(label, tuple) else ids.label(label)
        place = "" if self.lines is None else f"{self.line_word} {self.lines[row]} of the file, "
        return f"row {name} ({place}market {self.market_ids[self.sample.market[row]]!r})"


def term_of(parameter: str) -> str:
    """The term that a parameter multiplies: "x" for "beta[x]"."""
    return parameter.partition("[")[2].removesuffix("]")
