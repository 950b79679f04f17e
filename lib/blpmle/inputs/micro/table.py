"""Reading the table of micro moments.

Each row gives a survey's mean of one expression (`mean`) among those who meet another (`given`).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blpmle.core.layout import Array, Codes, Survey
from blpmle.core.layout.expressions import evaluate, parsed
from blpmle.core.layout.separation import AGENT, MATCH, PRODUCT, Axes, axes_of, reads_second_choice
from blpmle.core.layout.survey import EVERYONE
from blpmle.errors import InputError, Notice, listing
from blpmle.inputs.agents.consumers import Agents
from blpmle.inputs.micro.translation import Translator
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.products.source import Products
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.table import Table
from blpmle.options.model import ModelOptions

# The columns that the table of moments must have, and all those that it may have.
REQUIRED_COLUMNS = ("mean", "value", "observations")
COLUMNS = (
    *("mean", "given", "value", "observations"),
    *("survey", "sampled", "market_ids", "market_weights"),
)

# Two rows pool the markets alike if their weights agree to this many decimals of the largest.
WEIGHT_DECIMALS = 9


@dataclass(frozen=True)
class MicroMoments:
    """A model's micro moments.

    Attributes:
        survey: the moments, as the estimators read them.
        agent_columns: the agents' columns that the moments read, in the order of the survey's rows
            of the nodes. Each has shape (agents,) or (agents, ·).
        table: the user's table.
        places: what messages call each of its rows.
        states_sampled: a mask of the rows that say who was sampled.
    """

    survey: Survey
    agent_columns: list[Array]
    table: Table
    places: list[str]
    states_sampled: np.ndarray

    @property
    def has_second_choices(self) -> bool:
        """Whether any moment reads a second choice."""
        return bool(self.survey.is_of_second_choices.any())

    def refuse(self, bad: np.ndarray, problem: str, advice: str) -> None:
        """If any moment is bad, raise an error that names its row and its label."""
        self.table.refuse(bad, problem, advice, self.survey.labels)


def read_micro(
    options: ModelOptions, products: Products, agents: Agents | None, warnings: list[Notice]
) -> MicroMoments:
    """Read the table that `micro` gives.

    Args:
        options: the arguments of `Model`.
        products: the products, whose columns the moments read.
        agents: the agents, whose columns they also read, if the model uses any.
        warnings: a list to which any warnings are added.
    """
    table = _open(options, warnings)
    values = table.numbers(table.require("value", "the survey's mean"))
    sizes = table.numbers(table.require("observations", "the survey's size"))
    table.refuse(sizes < 1, "observations is under one", "It is the whole survey's size.", sizes)
    places = [f"{table.row_word} {label}" for label in table.cells.index]
    texts = pd.DataFrame({name: _texts(table, name) for name in COLUMNS}, places)
    is_blank = texts["mean"].to_numpy() == ""
    table.refuse(is_blank, "`mean` is empty", "Say what the survey averaged, such as income.")
    warnings += _forgotten_markets(texts)
    has_demographics = options.income is not None or bool(options.demographics)

    translator = Translator(products.table, products.markets, agents)
    labels, means, conditions, sampled, covered, weights = [], [], [], [], [], []
    for place, row in zip(places, texts.to_dict("records"), strict=True):
        labels.append(_label(row["mean"], row["given"], row["sampled"], row["market_ids"]))
        means.append(translator.translate(row["mean"], place))
        given = translator.translate(row["given"] or EVERYONE, place, is_condition=True)
        sampled.append(translator.translate(row["sampled"] or EVERYONE, place, is_condition=True))
        conditions.append(given if sampled[-1] == EVERYONE else f"({sampled[-1]}) * ({given})")
        covered.append(_covered_markets(row["market_ids"], place, products.markets))
        weights.append(_market_weights(row["market_weights"], place, products))
        if not _is_informative(f"({means[-1]}) * ({conditions[-1]})", has_demographics):
            text = (
                f"In `micro`, {place} ({labels[-1]}) does not tie the agents to their choices, so "
                "the data alone set it and it moves no estimate. Leave it out."
            )
            warnings.append(Notice("uninformative-micro-moment", text))
    has_no_weight = ~(np.array(weights) * covered).any(1)
    table.refuse(has_no_weight, "`market_weights` is zero in all its markets", "Check it.", labels)

    surveys = _survey_codes(table, sizes, sampled, np.array(covered), np.array(weights), warnings)
    first_rows = np.unique(surveys, return_index=True)[1]
    survey = Survey(
        labels=labels,
        means=means,
        conditions=conditions,
        traits=len(translator.columns_of(AGENT)),
        values=values,
        observations=sizes,
        surveys=surveys,
        markets=np.array(covered),
        products=np.column_stack(translator.columns_of(PRODUCT)),
        market_weights=np.array(weights),
        sampled=sampled,
        product_traits=len(translator.columns_of(MATCH)),
        designs=[_design_in_words(texts.iloc[row], products) for row in first_rows],
    )
    agent_columns = translator.columns_of(MATCH) + translator.columns_of(AGENT)
    return MicroMoments(survey, agent_columns, table, places, texts["sampled"].to_numpy() != "")


def _open(options: ModelOptions, warnings: list[Notice]) -> Table:
    table = files.load(options.micro, "micro moments", COLUMNS, options.encoding)
    table.decimal = options.decimal
    if not len(table):
        raise InputError("`micro` has no rows. Give one for each of the survey's means.")
    # The markets' column may have the name that it has among the products.
    their_market = options.columns.get("market_ids")
    if isinstance(their_market, str) and table.has(their_market) and not table.has("market_ids"):
        table.aliases = {"market_ids": their_market}
    used = {table.find(name) for name in COLUMNS}
    unused = [header for position, header in enumerate(table.headers) if position not in used]
    if unused:
        text = f"In `micro`, only {', '.join(COLUMNS)} are used, not {listing(unused)}."
        if not table.has("market_ids"):
            text += " Without market_ids, each moment covers every market."
        warnings.append(Notice("unused-columns", text))
    for name in REQUIRED_COLUMNS:
        if not table.has(name):
            table.unknown(name, "`micro` needs")
    return table


def _forgotten_markets(texts: pd.DataFrame) -> list[Notice]:
    """Warn of rows that name no markets, if others that seem to be of the same survey do."""
    names_markets = texts["market_ids"] != ""
    has_size_of_those = texts["observations"].isin(texts.loc[names_markets, "observations"])
    is_doubtful = has_size_of_those & ~names_markets & (texts["survey"] == "")
    if not is_doubtful.any():
        return []
    text = (
        f"In `micro`, market_ids is empty in {listing(texts.index[is_doubtful])}, which therefore "
        "covers every market, unlike other rows with the same `observations`. Fill it in, or "
        "confirm it by naming that row's `survey`."
    )
    return [Notice("survey-of-all-markets", text)]


def _texts(table: Table, name: str) -> list[str]:
    """An optional column as text. A missing cell is empty, and so is each of a missing column."""
    position = table.find(name)
    if position is None:
        return [""] * len(table)
    return [_as_text(cell) for cell in table.cells.iloc[:, position].tolist()]


def _as_text(cell: Any) -> str:
    if isinstance(cell, list | set | np.ndarray | range):
        return "; ".join(map(_as_text, cell))
    return "" if pd.isna(cell) else str(ids.label(cell))


def _label(mean: str, given: str, sampled: str, market_list: str) -> str:
    label = mean
    if given:
        label += f" given {given}"
    if sampled not in ("", EVERYONE, given):
        label += f" among {sampled}"
    if market_list:
        label += f" in {market_list}"
    return label


def _design_in_words(row: pd.Series, products: Products) -> str:
    sampled = "everyone" if row["sampled"] in ("", EVERYONE) else f"those who are {row['sampled']}"
    if row["sampled"] == "inside":
        sampled = "buyers"
    pooled = f"by {row['market_weights']}"
    if row["market_weights"] in ("", "1"):
        is_by_size = not row["market_weights"] and products.market_sizes is not None
        pooled = "by size" if is_by_size else "equally"
    return f"drawn from {sampled}, with markets pooled {pooled}"


def _is_informative(expression: str, has_demographics: bool) -> bool:
    """Whether a moment depends on θ, once the shares are matched."""
    ties_agents_to_choices = (Axes.AGENT | Axes.FIRST) in axes_of(parsed(expression))
    return reads_second_choice(expression) or (ties_agents_to_choices and has_demographics)


def _market_weights(text: str, place: str, products: Products) -> Array:
    """How a moment pools the markets, with shape (T,). The largest weight is one."""
    markets = products.markets
    if not text:
        sizes = products.market_sizes
        return np.ones(len(markets.labels)) if sizes is None else sizes / sizes.max()

    translator = Translator(products.table, markets, None)
    code = translator.translate(text, place)
    subject = f"In `micro`, {place} has the market_weights {text!r}"
    if reads_second_choice(code):
        raise InputError(f"{subject}, but a market's weight cannot depend on a choice.")
    columns = {f"{PRODUCT}{k}": x for k, x in enumerate(translator.columns_of(PRODUCT))}
    by_row = evaluate(code, columns) * np.ones(len(markets.codes))
    if not (np.isfinite(by_row).all() and by_row.min() >= 0 and by_row.max() > 0):
        raise InputError(f"{subject}, which must be finite, never negative, and not always zero.")
    varies = markets.varies_within(by_row)
    if varies.any():
        market = markets.labels[markets.codes[varies.argmax()]]
        raise InputError(
            f"{subject}, which varies within market {market!r}. Name a column of the products that "
            "has one value in each market, such as its population, or give 1 for equal weights."
        )
    weights = markets.means(by_row)
    return weights / weights.max()


def _covered_markets(text: str, place: str, markets: MarketIds) -> np.ndarray:
    """Whether a moment covers each market, (T,). A moment that names none covers them all."""
    count = len(markets.labels)
    if not text:
        return np.ones(count, bool)
    # An id can itself hold a comma, so the whole text is tried first.
    for names in ([text], text.split(";"), text.split(",")):
        found = ids.match([name.strip() for name in names], markets.labels)
        if None not in found:
            return np.isin(np.arange(count), np.array(found))
    raise InputError(
        f"In `micro`, {place} has the market_ids {text!r}. Give one or more of "
        f"{listing(map(repr, markets.labels))}, joined by semicolons."
    )


def _survey_codes(
    table: Table,
    sizes: Array,
    sampled: list[str],
    covered: np.ndarray,
    weights: Array,
    warnings: list[Notice],
) -> Codes:
    """Number the surveys in the order of their first rows.

    Unnamed rows are one survey if they agree in their size, their design and their markets.
    """
    names = _texts(table, "survey")
    warnings += ids.doubtful_id_warnings("names of surveys", [name for name in names if name])
    _, pooling = np.unique(weights.round(WEIGHT_DECIMALS), axis=0, return_inverse=True)
    shared = pd.DataFrame({"sizes": sizes, "sampled": sampled, "pooling": pooling.ravel()})
    rows = zip(names, shared.itertuples(index=False), covered, strict=True)
    keys = [name or f"{tuple(design)} {markets.tolist()}" for name, design, markets in rows]
    codes, _ = pd.factorize(np.array(keys, object))

    differs = shared != shared.groupby(codes).transform("first")
    advice = "Give each row the whole survey's size."
    table.refuse(differs["sizes"].to_numpy(), "a survey has two sizes", advice, sizes)
    advice = "Give all of a survey's rows the same, and narrow a single row by `given`."
    table.refuse(differs["sampled"].to_numpy(), "a survey has two values of `sampled`", advice)
    advice = "Give all of a survey's rows the same."
    table.refuse(differs["pooling"].to_numpy(), "a survey has two `market_weights`", advice)
    return codes.astype(np.int64)
