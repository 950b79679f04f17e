"""A fitted formula's columns at other values of its variables, as counterfactuals need them."""

import ast
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import syntax
from blpmle.inputs.formulas.design import evaluate, evaluating

# The functions that a saved fit's formula may call.
_SAFE_FUNCTIONS = {
    *("I", "C", "Q", "center", "scale", "poly", "bs"),
    *("log", "log2", "log10", "exp", "sqrt", "abs"),
    *("np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs"),
    *("np.where", "np.minimum", "np.maximum"),
}
# The summaries of a column that it may call, as methods or as NumPy's functions.
_SAFE_SUMMARIES = {"mean", "median", "std", "var", "min", "max"}
# The syntax that it may have, apart from those calls.
_SAFE_SYNTAX = (
    *(ast.Name, ast.Constant, ast.Load, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.operator, ast.unaryop, ast.cmpop),
)


class Column(NamedTuple):
    """One of a formula's columns, before and after a change in its variables."""

    fitted: Array
    changed: Array | None  # None if the column reads no variable that has new values


def revalued(
    text: str,
    data: pd.DataFrame,
    changed: pd.DataFrame,
    *,
    inputs: Collection[str],
    new: Collection[str],
    constant: bool,
    trusted: bool,
    option: str,
) -> dict[str, Column]:
    """Evaluate a formula at new values. Means, scales and levels stay as they were fitted.

    Args:
        text: the formula.
        data: its variables in the fitted rows.
        changed: the same variables in other rows.
        inputs: the variables whose terms are wanted.
        new: the variables among `inputs` that may have other values in `changed`.
        constant: whether the formula was given a constant however it was written.
        trusted: False for the text of a saved fit, which is run only if it is arithmetic.
        option: the argument that messages name.

    Returns:
        The columns of the terms that read any of `inputs`, by name.
    """
    terms = syntax.parse(text, "fitted", constant=constant)
    if not trusted:
        _require_arithmetic(terms, option)
    context: dict[str, Any] = dict(syntax.FUNCTIONS)
    frozen_terms = [
        Term([_with_summaries_frozen(factor, data, context) for factor in term.factors])
        for term in terms
    ]

    def matrix(formula: Any, rows: pd.DataFrame) -> Any:
        return formula.get_model_matrix(rows, context=context, na_action="ignore")

    with evaluating(f"the formula {text!r} at these `{option}`", data):
        # The formula as written gives the columns' names, and the frozen one gives their values.
        layout = matrix(SimpleFormula(terms), data).model_spec
        frozen = matrix(SimpleFormula(frozen_terms), data).model_spec
        before = matrix(frozen, data).to_numpy(dtype=np.float64)
        after = matrix(frozen, changed).to_numpy(dtype=np.float64)
        # A term that depends on other rows gives other values when the rows are rearranged.
        rearranged_rows = pd.concat([changed[::-1], data], ignore_index=True)
        rearranged = matrix(frozen, rearranged_rows).to_numpy(dtype=np.float64)

    columns: dict[str, Column] = {}
    for term in terms:
        variables = {name for name, _ in syntax.variables(term, data.__contains__, text)}
        if variables.isdisjoint(inputs):
            continue
        for k in layout.term_indices[term]:
            name = layout.column_names[k]
            if variables.isdisjoint(new):
                columns[name] = Column(before[:, k], None)
                continue
            expected = np.concatenate([after[::-1, k], before[:, k]])
            if not np.allclose(rearranged[:, k], expected, equal_nan=True):
                raise InputError(
                    f"A row's value of the term {term} depends on other rows, so it is unclear "
                    f"what `{option}` should do to it. Make it a column of its own, refit, "
                    "and give that column's new values."
                )
            if not np.isfinite(after[:, k]).all():
                raise InputError(f"With these `{option}`, the term {name} is not a finite number.")
            columns[name] = Column(before[:, k], after[:, k])
    return columns


class _SummaryFreezer(ast.NodeTransformer):
    """Replaces each summary of whole columns, such as x.mean(), by a name for its fitted value."""

    def __init__(self, data: pd.DataFrame, context: dict[str, Any]) -> None:
        self._data = data
        self._context = context

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # A call may fail when it is evaluated outside the code around it. It is then no summary.
        with suppress(Exception), np.errstate(all="ignore"):
            value = evaluate(ast.unparse(node), self._data)
            if self._is_summary(value):
                name = f"_fitted{len(self._context)}"
                self._context[name] = value
                return ast.Name(name)
        return self.generic_visit(node)

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, np.ndarray | pd.Series):
            return len(value) != len(self._data)
        return isinstance(value, Real)


def _with_summaries_frozen(factor: Factor, data: pd.DataFrame, context: dict[str, Any]) -> Factor:
    """The factor with its summaries as constants, whose values are added to `context`."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return factor
    names_before = len(context)
    tree = _SummaryFreezer(data, context).visit(syntax.tree(factor.expr))
    if len(context) == names_before:
        return factor
    return Factor(ast.unparse(tree), eval_method="python")


def _require_arithmetic(terms: Iterable[Term], option: str) -> None:
    for term in terms:
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON and not _is_arithmetic(factor.expr):
                raise InputError(
                    f"The term {factor.expr} is code, and a saved fit's code is never run. To use "
                    f"`{option}`, build the Model again and fit it from these estimates."
                )


def _is_arithmetic(code: str) -> bool:
    # A backtick inside a string could hide code from this reading, and not from formulaic's.
    if re.search(r"`[^`]*['\"#][^`]*`", code) or ("`" in code and re.search(r"['\"]", code)):
        return False
    with_plain_names = re.sub(r"`[^`]*`", "column", code).strip()
    try:
        return _is_safe(ast.parse(with_plain_names, mode="eval").body)
    except SyntaxError:
        return False


def _is_safe(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, _SAFE_SYNTAX) and all(map(_is_safe, ast.iter_child_nodes(node)))
    called = node.func
    is_summary = (
        isinstance(called, ast.Attribute)
        and called.attr in _SAFE_SUMMARIES
        and _is_safe(called.value)
    )
    if not is_summary and ast.unparse(called) not in _SAFE_FUNCTIONS:
        return False
    return all(map(_is_safe, [*node.args, *node.keywords]))
