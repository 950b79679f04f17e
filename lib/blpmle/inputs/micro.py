"""Reading the table of micro moments, and checking it against the products and the agents."""

import ast
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Sample, Survey
from blpmle.core.layout.expressions import FUNCTIONS, evaluate
from blpmle.errors import InputError, did_you_mean, listing
from blpmle.inputs.formulas import syntax
from blpmle.inputs.products.columns import MarketIds
from blpmle.inputs.reading import files, ids, limits
from blpmle.inputs.reading.table import Table, fold
from blpmle.options.model import Options

COLUMNS = "mean", "given", "value", "observations", "survey", "market_ids"


def read_micro(
    options: Options, products: Table, agents: Table, markets: MarketIds, warnings: list[str]
) -> tuple[Survey, list[Array], Table]:
    """The survey, the agents' columns that it reads, and its table, for messages."""
    table = files.load(options.micro, "micro moments", COLUMNS, options.encoding)
    table.decimal = options.decimal
    if not len(table):
        raise InputError("`micro` has no rows. Give one for each of the survey's means.")
    if odd := [x for x in table.headers if fold(x) not in map(fold, COLUMNS)]:
        warnings.append(f"In `micro`, only {listing(COLUMNS, 6)} are used, not {listing(odd)}.")
    for name in ("mean", "value", "observations"):
        if not table.has(name):
            table.unknown(name, "`micro` needs")
    values, sizes = (table.numbers(table.require(x, "")) for x in ("value", "observations"))
    table.refuse(sizes < 1, "observations is under one", "It is the whole survey's size.", sizes)
    means, conditions, names, places = (
        list(map(_text, _cells(table, x))) for x in ("mean", "given", "survey", "market_ids")
    )
    reader, texts, labels = _Reader(table, products, agents), [], []
    for row, (mean, given, place) in enumerate(zip(means, conditions, places, strict=True)):
        reader.row, reader.sides = row, set()
        texts.append((reader.compiled(mean), reader.compiled(given or "1")))
        labels.append(mean + (given and f" given {given}") + (place and f" in {place}"))
        if len(reader.sides) < 2:
            warnings.append(
                f"In `micro`, {reader.place} ({labels[-1]}) does not tie the agents to their "
                "choices, so the data alone set it and it moves no estimate. Leave it out."
            )
    covered = np.array([_markets(table, row, x, markets) for row, x in enumerate(places)])
    # Without a name, rows of one size over the same markets are taken as one survey.
    keys = [
        x or f"{size} {own.tolist()}" for x, size, own in zip(names, sizes, covered, strict=True)
    ]
    surveys = ids.encode(keys)[0]
    uneven = sizes != pd.Series(sizes).groupby(surveys).transform("first").to_numpy()
    table.refuse(uneven, "a survey has two sizes", "Give each row the whole survey's size.", sizes)
    survey = Survey(
        labels,
        [mean for mean, _ in texts],
        [given for _, given in texts],
        len(reader.columns["a"]),
        values,
        sizes,
        surveys,
        covered,
        np.column_stack(list(reader.columns["p"].values())),
    )
    return survey, list(reader.columns["a"].values()), table


def check_micro(survey: Survey, table: Table, people: Sample) -> None:
    size = len(survey.values)
    limits.check_micro(
        size, int(np.bincount(people.market).max()), people.most_consumers, len(people.nodes)
    )
    odd, undefined, met = np.zeros((3, size), bool)
    least, most = np.full(size, np.inf), np.full(size, -np.inf)
    for _, given, gaps in survey.cells(people):
        odd |= ~np.isin(given, (0, 1)).all((1, 2))
        undefined |= ~np.isfinite(gaps).all((1, 2))
        met |= given.any((1, 2))
        least = np.minimum(least, gaps.min((1, 2), where=given != 0, initial=np.inf))
        most = np.maximum(most, gaps.max((1, 2), where=given != 0, initial=-np.inf))
    zeros = "The outside good's columns are all zero."
    for bad, problem, advice in (
        (odd, "`given` is no condition", "It must be true or false, as income > 50 is."),
        (~met, "nobody meets the condition", "Check it against the agents and the products."),
        (undefined, "the mean is not always a finite number", f"{zeros} Try given='inside'."),
        (least == most, "the mean is the same for all who meet the condition", "Leave it out."),
        (least * most > 0, "no consumers could average that value", "Check its units."),
    ):
        table.refuse(bad, problem, advice, survey.labels)
    scale = np.sqrt(np.diag(covariance := survey.covariance(people)))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    repeats = ~screen((vectors * np.sqrt(values.clip(0))).T, 0)
    if not table.has("survey"):
        repeats |= pd.Index(survey.labels).duplicated()
    problem = "a moment repeats, or follows from, those above it"
    table.refuse(repeats, problem, "Leave it out, or name its own `survey`.", survey.labels)


def _cells(table: Table, name: str) -> list[Any]:
    at = table.find(name)
    return [None] * len(table) if at is None else table.cells.iloc[:, at].tolist()


def _text(cell: Any) -> str:
    if isinstance(cell, list | set | np.ndarray | range):
        return "; ".join(map(_text, cell))
    return "" if pd.isna(cell) else str(ids.label(cell))


def _markets(table: Table, row: int, text: str, markets: MarketIds) -> np.ndarray:
    if not text:
        return np.ones(len(markets.labels), bool)
    for parts in ([text], text.split(";"), text.split(",")):
        if None not in (found := ids.match([x.strip() for x in parts], markets.labels)):
            return np.isin(np.arange(len(markets.labels)), np.array(found))
    raise InputError(
        f"In `micro`, {table.row_word} {table.cells.index[row]} has the market_ids {text!r}. Give "
        f"one or more of {listing(map(repr, markets.labels))}, joined by semicolons."
    )


class _Reader(ast.NodeTransformer):
    """Rewrites an expression in the names that a `Survey` gives to its columns of numbers."""

    def __init__(self, table: Table, products: Table, agents: Table) -> None:
        self.table, self.tables, self.row = table, {"p": products, "a": agents}, 0
        self.columns: dict[str, dict[Any, Array]] = {"p": {}, "a": {}}
        self.sides: set[str] = set()
        self.inside = self._name("p", "inside", np.ones(len(products)))

    @property
    def place(self) -> str:
        return f"{self.table.row_word} {self.table.cells.index[self.row]}"

    def compiled(self, text: str) -> str:
        try:
            code = ast.unparse(self.visit(syntax.tree(text)))
            names = (f"{side}{k}" for side, x in self.columns.items() for k in range(len(x)))
            evaluate(code, dict.fromkeys(names, np.ones(1)))
        except InputError as error:
            raise InputError(f"In `micro`, {self.place} has {text!r}. {error}") from None
        except (SyntaxError, ValueError, RecursionError, OverflowError):
            raise InputError(
                f"In `micro`, {self.place} has {text!r}, which cannot be read. It may use columns, "
                f"numbers, + - * / **, comparisons, and, or, not, and {', '.join(FUNCTIONS)}."
            ) from None
        return code

    def visit_Name(self, node: ast.expr) -> ast.AST:
        if (name := _column_name(node)) == "inside":
            self.sides.add("p")
            return self.inside
        side, at = self._find(name)
        return self._name(side, at, self.tables[side].numbers(at))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _column_name(node):
            return self.visit_Name(node)
        function = ast.Name(ast.unparse(node.func).removeprefix("np."))
        return ast.Call(function, list(map(self.visit, node.args)), node.keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """A comparison with categories becomes a column of its own."""
        sides, (operator, *more) = [node.left, *node.comparators], node.ops
        if any(isinstance(getattr(x, "op", None), ast.BitAnd | ast.BitOr) for x in sides):
            raise InputError("Put each comparison in brackets, as in (age > 30) & (rich == 1).")
        listed = isinstance(operator, ast.In | ast.NotIn)
        worded = isinstance(getattr(sides[1], "value", None), str)
        equal = worded and isinstance(operator, ast.Eq | ast.NotEq)
        if more or not (name := _column_name(node.left)) or not (listed or equal):
            return self.generic_visit(node)
        wanted = [ids.label(ast.literal_eval(x)) for x in getattr(sides[1], "elts", sides[1:])]
        side, at = self._find(name)
        codes, labels = self.tables[side].categories(at)
        if None in (found := ids.match(wanted, labels)):
            absent = wanted[found.index(None)]
            raise InputError(f"No {name} is {absent!r}. They are {listing(map(repr, labels))}.")
        column = self._name(side, (at, *found), np.isin(codes, np.array(found)).astype(np.float64))
        return column if isinstance(operator, ast.In | ast.Eq) else ast.UnaryOp(ast.Not(), column)

    def _find(self, name: str) -> tuple[str, int]:
        found = {k: at for k, x in self.tables.items() if (at := x.find(name)) is not None}
        if not found:
            self._unknown(name)
        if len(found) > 1 and found["a"] != self.tables["a"].find("market_ids"):
            raise InputError(f"Both the agents and the products have {name!r}. Rename one.")
        return found.popitem()

    def _unknown(self, name: str) -> NoReturn:
        hint = did_you_mean(name, (x for table in self.tables.values() for x in table.headers))
        raise InputError(f"Neither the agents nor the products have a column {name!r}.{hint}")

    def _name(self, side: str, key: Any, values: Array) -> ast.Name:
        self.sides.add(side)
        self.columns[side].setdefault(key, values)
        return ast.Name(f"{side}{list(self.columns[side]).index(key)}")


def _column_name(node: ast.expr) -> str:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return ""
