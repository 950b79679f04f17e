"""Formulas, evaluated by formulaic over the columns they name and nothing else."""

import ast
import builtins
import math
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from blpmle.core.sample import Array
from blpmle.errors import InputError
from blpmle.inputs import ids
from blpmle.inputs.limits import MAX_DESIGN_CELLS
from blpmle.inputs.messages import did_you_mean
from blpmle.inputs.table import Table

INTERCEPT = "Intercept"
PRICES = "prices"

_FUNCTIONS = {"sqrt": np.sqrt}
_KNOWN = {*TRANSFORMS, *_FUNCTIONS}
_CONSTANT = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True)
class Design:
    """A formula's columns, in the order its terms are written."""

    names: list[str]
    values: Array  # (rows, columns)
    sources: frozenset[int] = frozenset()  # the table's columns that it reads

    def without(self, name: str) -> "Design":
        keep = [k for k, other in enumerate(self.names) if other != name]
        values = np.ascontiguousarray(self.values[:, keep])
        return Design([self.names[k] for k in keep], values, self.sources)


def evaluate(
    formula: str,
    table: Table,
    role: str,
    *,
    price: int | None = None,
    outcomes: Collection[int] = (),
    price_allowed: bool = True,
) -> Design:
    """Evaluate a formula, whose plain price term is named `prices` whatever its column's name.

    role: what messages call the formula. price, outcomes: the positions of the columns that the
    model explains, which are the price, and the shares or quantities.
    """
    subject = f"the {role} formula {formula!r}"
    terms = parse(formula, role)
    variables: dict[str, int] = {}
    numeric: set[str] = set()
    price_terms: list[Term] = []
    for term in terms:
        for name, in_c in _variables(term, table, subject):
            position = table.find(name)
            if position is None:
                table.unknown(name, f"{subject} uses")
            if position in outcomes:
                raise InputError(
                    f"The term {term} of {subject} depends on the shares, which the model "
                    "explains. The likelihood takes every regressor as exogenous, so nested "
                    "logit terms and costs that vary with output are not supported. Remove it."
                )
            if position == price:
                _check_price_term(term, subject, price_allowed)
                price_terms.append(term)
            variables[name] = position
            if not in_c:
                numeric.add(name)
    if len(price_terms) > 1:
        raise InputError(f"The price appears twice in {subject}. Keep one of its names.")
    if not terms:
        return Design([], np.zeros((len(table), 0)))

    data = pd.DataFrame(
        {name: _column(table, at, name, name in numeric) for name, at in variables.items()},
        index=pd.RangeIndex(len(table)),
    )
    _check_width(terms, data, subject)
    names, values = _materialise(terms, data, subject, price_terms)
    for name, column in zip(names, values.T, strict=True):
        table.refuse(
            ~np.isfinite(column),
            f"the term {name} of {subject} is not a finite number",
            "The usual causes are the log of zero or of a negative number, and division by zero. "
            "Change the term, or correct or drop those rows.",
            column,
        )
    return Design(names, values, frozenset(variables.values()))


def parse(formula: str, role: str, implicit_intercept: bool = True) -> list[Term]:
    """A formula's terms as written. An intercept that is only implied comes first."""
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"The {role} formula must be text such as '1 + x', not {formula!r}.")

    def terms(intercept: bool) -> list[Term]:
        parser = DefaultFormulaParser(include_intercept=intercept)
        try:
            parsed = Formula(formula, _parser=parser, _ordering="none")
        except Exception as error:  # formulaic lets Python's own errors through
            raise InputError(
                f"The {role} formula {formula!r} cannot be read: {_reason(error)} Write terms "
                "joined by +, arithmetic inside I(...), and names with spaces in `backticks`."
            ) from None
        if not isinstance(parsed, SimpleFormula):
            raise InputError(
                f"The {role} formula {formula!r} must be one right-hand side, without ~ or |. "
                "For fixed effects, add a term such as C(firm_ids)."
            )
        return list(parsed)

    written = terms(False)
    return written if _CONSTANT in written or not implicit_intercept else terms(True)


def writes_intercept(formula: str, role: str) -> bool:
    return _CONSTANT in parse(formula, role, implicit_intercept=False)


def _variables(term: Term, table: Table, subject: str) -> list[tuple[str, bool]]:
    """The columns that a term names, each with whether it is the first argument of C(...)."""
    found: list[tuple[str, bool]] = []
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.append((factor.expr, False))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            found += _variables_in_code(factor.expr, table, subject)
    return found


def _variables_in_code(code: str, table: Table, subject: str) -> list[tuple[str, bool]]:
    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code).strip(), mode="eval")
    except SyntaxError as error:
        raise InputError(f"The term {code} of {subject} cannot be read: {error.msg}.") from None
    nodes = list(ast.walk(tree))
    calls = {n.func: n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
    in_c = [call.args[0] for name, call in calls.items() if name.id == "C" and call.args]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    found = []
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        known = node.id in _KNOWN or hasattr(builtins, node.id)
        if node in calls:
            call = calls[node]
            if not known:
                raise InputError(
                    f"There is no function {node.id!r}, which {subject} calls."
                    f"{did_you_mean(node.id, _KNOWN)} A formula sees the table's columns, log, "
                    "exp, sqrt, I, C and np, but none of your variables."
                )
            if node.id == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                found.append((str(call.args[0].value), call in in_c))
        elif node.id in ("np", "contr") and node in owners:
            continue
        elif not known or table.find(node.id) is not None:
            found.append((node.id, node in in_c))
    return found


def _check_price_term(term: Term, subject: str, allowed: bool) -> None:
    if not allowed:
        raise InputError(
            f"The term {term} of {subject} depends on the price. Firms set prices given their "
            "costs, so cost variables must be exogenous. Remove it."
        )
    if len(term.factors) > 1 or term.factors[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise InputError(
            f"The term {term} of {subject} transforms the price. Markups and the likelihood are "
            "derived for utility that is linear in price, so write plain `prices`. To let price "
            "sensitivity vary, use `random`, `income`, `demographics` or `lognormal_price`."
        )


def _column(table: Table, position: int, name: str, numeric: bool) -> Any:
    if numeric and not table.is_categorical(position):
        advice = f"Correct those cells or, if the column holds categories, write C({name})."
        return table.numbers(position, if_text=advice)
    labels = table.labels(position)
    codes, levels = ids.encode(labels)
    column = table.cells.iloc[:, position]
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The user's order of categories chooses the base level.
        first = np.unique(column.cat.codes, return_index=True)[1]
        return pd.Categorical(labels, list(dict.fromkeys(labels[row] for row in first)))
    return pd.Categorical.from_codes(codes, levels)


def _check_width(terms: list[Term], data: pd.DataFrame, subject: str) -> None:
    """Refuse dummies that would fill memory, before they are built."""
    levels = {name: data[name].nunique() for name in data if data[name].dtype == "category"}

    def width(factor: Factor) -> int:
        inner = re.fullmatch(r"C\(`?([^,`]+)`?(?:,.*)?\)", factor.expr)
        return levels.get(inner[1] if inner else factor.expr, 1)

    for term in terms:
        columns = math.prod(width(factor) for factor in term.factors)
        if columns * len(data) > MAX_DESIGN_CELLS:
            raise InputError(
                f"The term {term} of {subject} makes {columns:,} dummies for {len(data):,} rows, "
                f"and the limit on rows × columns is {MAX_DESIGN_CELLS:,}. Use coarser categories."
            )


def _materialise(
    terms: list[Term], data: pd.DataFrame, subject: str, price_terms: list[Term]
) -> tuple[list[str], Array]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # A value outside a stated list of levels would pass for the base level.
            warnings.simplefilter("error", DataMismatchWarning)
            # Which dummies are redundant is decided in formulaic's order, by degree.
            matrix = SimpleFormula(terms).get_model_matrix(
                data, context=dict(_FUNCTIONS), na_action="ignore"
            )
        spec = matrix.model_spec
        values = matrix.to_numpy(dtype=np.float64)
    except Exception as error:  # a formula is code, and can raise anything
        text = [str(name) for name in data if data[name].dtype == "category"]
        hint = f" These columns hold categories, not numbers: {', '.join(text)}." if text else ""
        raise InputError(f"Could not evaluate {subject}: {_reason(error)}{hint}") from None
    if len(values) != len(data):
        raise InputError(f"Every term of {subject} must give one value for each row.")
    order = [(term, k) for term in terms for k in spec.term_indices[term]]
    names = [PRICES if term in price_terms else spec.column_names[k] for term, k in order]
    return names, np.ascontiguousarray(values[:, [k for _, k in order]])


def _reason(error: Exception) -> str:
    """The first line: the rest of formulaic's messages repeats the formula in terminal colours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".") + "."
