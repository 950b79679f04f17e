"""Reading the table of micro moments, and checking it against the products and the agents.

Each row gives a survey's mean of one expression (`mean`) among those who meet another (`given`).
"""

import ast
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from blpmle import limits
from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Codes, Sample, Survey
from blpmle.core.layout.expressions import FUNCTIONS, evaluate
from blpmle.errors import InputError, Notice, did_you_mean, listing
from blpmle.inputs.formulas import syntax
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.table import Table, fold
from blpmle.options.model import ModelOptions

# The columns that the table of moments may have, and those that it must have.
COLUMNS = ("mean", "given", "value", "observations", "survey", "market_ids")
REQUIRED_COLUMNS = ("mean", "value", "observations")

# A `Survey` reads the products' columns as p0, p1, …, and the agents' columns as a0, a1, ….
_PRODUCTS = "p"
_AGENTS = "a"


@dataclass(frozen=True)
class MicroMoments:
    """A model's micro moments.

    Attributes:
        survey: the moments, as the estimators read them.
        agent_columns: the agents' columns that the moments read, each with shape (agents,).
        table: the user's table, whose rows messages cite.
    """

    survey: Survey
    agent_columns: list[Array]
    table: Table

    def check(self, sample: Sample) -> None:
        """Refuse a moment that the sample's consumers cannot match, or that repeats others."""
        most_products = int(np.bincount(sample.market).max())
        moments = len(self.survey.values)
        limits.check_micro(moments, most_products, sample.most_consumers, len(sample.nodes))
        self._check_attainable(sample)
        self._check_distinct(sample)

    def _check_attainable(self, sample: Sample) -> None:
        moments = len(self.survey.values)
        is_condition = np.ones(moments, bool)
        is_finite = np.ones(moments, bool)
        is_met = np.zeros(moments, bool)
        # The range of the averaged expression less the survey's value, where the condition holds.
        lowest = np.full(moments, np.inf)
        highest = np.full(moments, -np.inf)
        choices_and_consumers = (1, 2)
        for _, given, deviations in self.survey.cells(sample):
            is_condition &= np.isin(given, (0, 1)).all(choices_and_consumers)
            is_finite &= np.isfinite(deviations).all(choices_and_consumers)
            is_met |= given.any(choices_and_consumers)
            selected = given != 0
            low = deviations.min(choices_and_consumers, where=selected, initial=np.inf)
            high = deviations.max(choices_and_consumers, where=selected, initial=-np.inf)
            lowest = np.minimum(lowest, low)
            highest = np.maximum(highest, high)

        self._refuse(
            ~is_condition, "`given` is no condition", "It must be true or false, as income > 50 is."
        )
        self._refuse(
            ~is_met, "nobody meets the condition", "Check it against the agents and the products."
        )
        self._refuse(
            ~is_finite,
            "the mean is not always a finite number",
            "The outside good's columns are all zero. Try given='inside'.",
        )
        self._refuse(
            lowest == highest,
            "the mean is the same for all who meet the condition",
            "Leave it out.",
        )
        self._refuse(
            lowest * highest > 0, "no consumers could average that value", "Check its units."
        )

    def _check_distinct(self, sample: Sample) -> None:
        covariance = self.survey.covariance(sample)
        deviations = np.sqrt(np.diag(covariance))
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        # The columns of this square root of the correlation matrix have the same linear
        # dependences as the moments.
        root = (eigenvectors * np.sqrt(eigenvalues.clip(0))).T
        is_redundant = ~screen(root, 0)
        if not self.table.has("survey"):
            is_redundant |= pd.Index(self.survey.labels).duplicated()
        self._refuse(
            is_redundant,
            "a moment repeats, or follows from, those above it",
            "Leave it out, or name its own `survey`.",
        )

    def _refuse(self, bad: np.ndarray, problem: str, advice: str) -> None:
        self.table.refuse(bad, problem, advice, self.survey.labels)


def read_micro(
    options: ModelOptions,
    products: Table,
    agents: Table,
    markets: MarketIds,
    warnings: list[Notice],
) -> MicroMoments:
    """Read the table that `micro` gives.

    Args:
        options: the arguments of `Model`.
        products: the table in which the moments find the products' columns.
        agents: the table in which they find the agents' columns.
        markets: the products' markets.
        warnings: a list to which any warnings are added.
    """
    table = _open(options, warnings)
    values = table.numbers(table.require("value", "the survey's mean"))
    sizes = table.numbers(table.require("observations", "the survey's size"))
    table.refuse(sizes < 1, "observations is under one", "It is the whole survey's size.", sizes)
    places = [f"{table.row_word} {label}" for label in table.cells.index]
    market_lists = _texts(table, "market_ids")

    translator = _Translator(products, agents)
    labels = []
    means = []
    conditions = []
    rows = zip(places, _texts(table, "mean"), _texts(table, "given"), market_lists, strict=True)
    for place, mean, given, market_list in rows:
        translator.tables_read.clear()
        means.append(translator.translate(mean, place))
        conditions.append(translator.translate(given or "1", place))
        labels.append(_label(mean, given, market_list))
        if translator.tables_read != {_PRODUCTS, _AGENTS}:
            text = (
                f"In `micro`, {place} ({labels[-1]}) does not tie the agents to their choices, so "
                "the data alone set it and it moves no estimate. Leave it out."
            )
            warnings.append(Notice("uninformative-micro-moment", text))

    listed = zip(market_lists, places, strict=True)
    covered = np.array([_covered_markets(text, place, markets) for text, place in listed])
    agent_columns = translator.columns_of(_AGENTS)
    survey = Survey(
        labels,
        means,
        conditions,
        len(agent_columns),
        values,
        sizes,
        _survey_codes(table, sizes, covered),
        covered,
        np.column_stack(translator.columns_of(_PRODUCTS)),
    )
    return MicroMoments(survey, agent_columns, table)


def _open(options: ModelOptions, warnings: list[Notice]) -> Table:
    table = files.load(options.micro, "micro moments", COLUMNS, options.encoding)
    table.decimal = options.decimal
    if not len(table):
        raise InputError("`micro` has no rows. Give one for each of the survey's means.")
    unused = [header for header in table.headers if fold(header) not in map(fold, COLUMNS)]
    if unused:
        text = f"In `micro`, only {', '.join(COLUMNS)} are used, not {listing(unused)}."
        warnings.append(Notice("unused-columns", text))
    for name in REQUIRED_COLUMNS:
        if not table.has(name):
            table.unknown(name, "`micro` needs")
    return table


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


def _label(mean: str, given: str, market_list: str) -> str:
    label = mean
    if given:
        label += f" given {given}"
    if market_list:
        label += f" in {market_list}"
    return label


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


def _survey_codes(table: Table, sizes: Array, covered: np.ndarray) -> Codes:
    """The survey of each moment. Unnamed rows of one size over the same markets are one survey."""
    rows = zip(_texts(table, "survey"), sizes, covered, strict=True)
    codes, _ = ids.encode([name or f"{size} {markets.tolist()}" for name, size, markets in rows])
    first_sizes = pd.Series(sizes).groupby(codes).transform("first").to_numpy()
    advice = "Give each row the whole survey's size."
    table.refuse(sizes != first_sizes, "a survey has two sizes", advice, sizes)
    return codes


class _Translator(ast.NodeTransformer):
    """Rewrites expressions in a `Survey`'s names, and collects the columns that they use.

    For example, `age * (segment == 'van')` becomes `a0 * p1`, where a0 holds the agents' ages and
    p1 is one for the vans. The column p0 is always `inside`, which is one for every product.

    Attributes:
        tables_read: which of `_PRODUCTS` and `_AGENTS` have been read since it was last cleared.
    """

    def __init__(self, products: Table, agents: Table) -> None:
        self.tables_read: set[str] = set()
        self._tables = {_PRODUCTS: products, _AGENTS: agents}
        self._columns: dict[str, dict[Hashable, Array]] = {_PRODUCTS: {}, _AGENTS: {}}
        self._inside = self._register(_PRODUCTS, "inside", np.ones(len(products)))

    def columns_of(self, source: str) -> list[Array]:
        """The columns that have been collected from `_PRODUCTS` or `_AGENTS`, in their order."""
        return list(self._columns[source].values())

    def translate(self, text: str, place: str) -> str:
        """One expression in the `Survey`'s names. `place` is its row, for messages."""
        try:
            code = ast.unparse(self.visit(syntax.tree(text)))
            # A trial on ones finds any syntax that a `Survey` cannot evaluate.
            trial = {
                f"{source}{k}": np.ones(1)
                for source, columns in self._columns.items()
                for k in range(len(columns))
            }
            evaluate(code, trial)
        except InputError as error:
            message = f"In `micro`, {place} has {text!r}. {error}"
            raise InputError(message, mentions=error.mentions) from None
        except (SyntaxError, ValueError, RecursionError, OverflowError):
            raise InputError(
                f"In `micro`, {place} has {text!r}, which cannot be read. It may use columns, "
                f"numbers, + - * / **, comparisons, and, or, not, and {', '.join(FUNCTIONS)}."
            ) from None
        return code

    def visit_Name(self, node: ast.expr) -> ast.AST:
        name = _column_name(node)
        if name == "inside":
            self.tables_read.add(_PRODUCTS)
            return self._inside
        source, position = self._locate(name)
        return self._register(source, position, self._tables[source].numbers(position))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _column_name(node):
            return self.visit_Name(node)
        function = ast.Name(ast.unparse(node.func).removeprefix("np."))
        return ast.Call(function, [self.visit(argument) for argument in node.args], node.keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """A comparison of a column with categories becomes a column of zeros and ones."""
        for operand in (node.left, *node.comparators):
            # Python reads a > 30 & b == 1 as a > (30 & b) == 1.
            if isinstance(getattr(operand, "op", None), ast.BitAnd | ast.BitOr):
                raise InputError("Put each comparison in brackets, as in (age > 30) & (rich == 1).")
        name = _column_name(node.left)
        operator = node.ops[0]
        right = node.comparators[0]
        tests_membership = isinstance(operator, ast.In | ast.NotIn)
        tests_text = isinstance(operator, ast.Eq | ast.NotEq) and syntax.is_text(right)
        if len(node.ops) > 1 or not name or not (tests_membership or tests_text):
            return self.generic_visit(node)

        items = getattr(right, "elts", [right])
        indicator = self._indicator(name, [ids.label(ast.literal_eval(item)) for item in items])
        if isinstance(operator, ast.In | ast.Eq):
            return indicator
        return ast.UnaryOp(ast.Not(), indicator)

    def _indicator(self, name: str, wanted: list[ids.Label]) -> ast.Name:
        source, position = self._locate(name)
        codes, labels = self._tables[source].categories(position)
        found = ids.match(wanted, labels)
        if None in found:
            absent = wanted[found.index(None)]
            raise InputError(f"No {name} is {absent!r}. They are {listing(map(repr, labels))}.")
        values = np.isin(codes, np.array(found)).astype(np.float64)
        return self._register(source, (position, *found), values)

    def _locate(self, name: str) -> tuple[str, int]:
        """The table that has a column, and the column's position in it."""
        in_products = self._tables[_PRODUCTS].find(name)
        in_agents = self._tables[_AGENTS].find(name)
        if in_agents is not None:
            is_market = in_agents == self._tables[_AGENTS].find("market_ids")
            if in_products is not None and not is_market:
                raise InputError(f"Both the agents and the products have {name!r}. Rename one.")
            return _AGENTS, in_agents
        if in_products is not None:
            return _PRODUCTS, in_products
        headers = [header for table in self._tables.values() for header in table.headers]
        hint = did_you_mean(name, headers)
        raise InputError(f"Neither the agents nor the products have a column {name!r}.{hint}")

    def _register(self, source: str, key: Hashable, values: Array) -> ast.Name:
        """The `Survey`'s name for a column, which is collected the first time that it is seen."""
        self.tables_read.add(source)
        columns = self._columns[source]
        columns.setdefault(key, values)
        return ast.Name(f"{source}{list(columns).index(key)}")


def _column_name(node: ast.expr) -> str:
    """The column that a node names, plainly or in backticks. It is empty for any other node."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return ""
