"""A fitted formula's columns at other values of its variables."""

import ast
import re
from collections.abc import Collection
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

_CALLS = {"I", "C", "Q", "center", "scale", "poly", "bs", "log", "log2", "log10", "exp", "sqrt"}
_CALLS |= {"abs", *(f"np.{x}" for x in ("log", "log1p", "exp", "sqrt", "abs", "where"))}
_CALLS |= {"np.minimum", "np.maximum"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max"}  # as methods, or as NumPy's functions
_SYNTAX = ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Load, ast.keyword
_OPERATORS = ast.operator, ast.unaryop, ast.cmpop


class Column(NamedTuple):
    """One of a formula's columns."""

    fitted: Array
    changed: Array | None  # None if it reads no variable that is new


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
    """A formula's columns, by name. Means, scales and levels stay as they were fitted.

    Args:
        text: the formula.
        data: its variables in the fitted rows.
        changed: the same variables in other rows.
        inputs: the variables whose terms are wanted.
        new: those of them that may have other values in `changed`.
        constant: whether the formula was given one.
        trusted: False for the text of a saved fit, which is run only if it is arithmetic.
        option: the argument that messages name.
    """
    terms = syntax.parse(text, "fitted", constant=constant)
    for factor in () if trusted else (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.PYTHON and not _is_arithmetic(factor.expr):
            raise InputError(
                f"The term {factor.expr} is code, and that of a saved fit is never run. To use "
                f"`{option}`, build the Model again and fit it from these estimates."
            )
    context: dict[str, Any] = dict(syntax.FUNCTIONS)
    frozen = [Term([_frozen(factor, data, context) for factor in term.factors]) for term in terms]
    options: Any = {"context": context, "na_action": "ignore"}
    with evaluating(f"the formula {text!r} at these `{option}`", data):
        named, fitted = (
            SimpleFormula(x).get_model_matrix(data, **options) for x in (terms, frozen)
        )
        together = pd.concat([changed[::-1], data], ignore_index=True)
        before, after, mixed = (
            fitted.model_spec.get_model_matrix(x, **options).to_numpy(dtype=np.float64)
            for x in (data, changed, together)
        )
    found: dict[str, Column] = {}
    for term in terms:
        variables = {name for name, _ in syntax.variables(term, data.__contains__, text)}
        if variables.isdisjoint(inputs):
            continue
        is_new = not variables.isdisjoint(new)
        for k in named.model_spec.term_indices[term]:
            name = named.model_spec.column_names[k]
            found[name] = Column(before[:, k], after[:, k] if is_new else None)
            if not is_new:
                continue
            if not np.allclose(mixed[:, k], np.r_[after[::-1, k], before[:, k]], equal_nan=True):
                raise InputError(
                    f"A row's value of the term {term} depends on other rows, so it is unclear "
                    f"what `{option}` should do to it. Make it a column of its own, refit, "
                    "and give that column's new values."
                )
            if not np.isfinite(after[:, k]).all():
                raise InputError(f"With these `{option}`, the term {name} is not a finite number.")
    return found


def _frozen(factor: Factor, data: pd.DataFrame, context: dict[str, Any]) -> Factor:
    """With each summary of whole columns, such as x.mean(), put into `context` as a constant."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return factor
    known = len(context)

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            with suppress(Exception), np.errstate(all="ignore"):  # a part may not run alone
                value = evaluate(ast.unparse(node), data)
                sized = isinstance(value, np.ndarray | pd.Series) and len(value) != len(data)
                if sized or isinstance(value, Real):
                    context[name := f"_fitted{len(context)}"] = value
                    return ast.Name(name)
            return self.generic_visit(node)

    tree = Freezer().visit(syntax.tree(factor.expr))
    return factor if len(context) == known else Factor(ast.unparse(tree), eval_method="python")


def _is_arithmetic(code: str) -> bool:
    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            called = node.func
            summary = (
                isinstance(called, ast.Attribute)
                and called.attr in _SUMMARIES
                and plain(called.value)
            )
            return (summary or ast.unparse(called) in _CALLS) and all(
                map(plain, node.args + node.keywords)
            )
        return isinstance(node, _SYNTAX + _OPERATORS) and all(
            map(plain, ast.iter_child_nodes(node))
        )

    # A backtick inside a string could hide code from this reading, and not from formulaic's.
    if re.search(r"`[^`]*['\"#][^`]*`", code) or ("`" in code and re.search(r"['\"]", code)):
        return False
    try:
        return plain(ast.parse(re.sub(r"`[^`]*`", "column", code).strip(), mode="eval").body)
    except SyntaxError:
        return False
