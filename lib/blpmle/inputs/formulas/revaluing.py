"""A fitted formula's columns at other values of its variables."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import syntax

_CALLS = {"I", "C", "Q", "center", "scale", "poly", "bs", "log", "log2", "log10", "exp", "sqrt"}
_CALLS |= {"abs", *(f"np.{x}" for x in ("log", "log1p", "exp", "sqrt", "abs", "where"))}
_CALLS |= {"np.minimum", "np.maximum"}
_SYNTAX = ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Load, ast.keyword
_OPERATORS = ast.operator, ast.unaryop, ast.cmpop


def differences(
    text: str, constant: bool, data: pd.DataFrame, new: Mapping[str, Any], trusted: bool
) -> dict[str, Array]:
    """The change in each column that changes. Centres, scales and levels stay as fitted.

    constant: whether the formula was given one. trusted: False for the text of a saved fit.
    """
    terms = syntax.parse(text, "fitted", constant=constant)
    for factor in () if trusted else (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.PYTHON and not _is_arithmetic(factor.expr):
            raise InputError(
                f"The term {factor.expr} is code, and that of a saved fit is never run. To change "
                "characteristics, build the Model again and fit it from these estimates."
            )
    options: Any = {"context": dict(syntax.FUNCTIONS), "na_action": "ignore"}
    with np.errstate(all="ignore"):
        before = SimpleFormula(terms).get_model_matrix(data, **options)
        after = before.model_spec.get_model_matrix(data.assign(**new), **options)
    change = after.to_numpy(dtype=np.float64) - before.to_numpy(dtype=np.float64)
    moved = {n: x for n, x in zip(before.model_spec.column_names, change.T, strict=True) if x.any()}
    if bad := [name for name, column in moved.items() if not np.isfinite(column).all()]:
        raise InputError(f"With these `characteristics`, the term {bad[0]} is not a finite number.")
    return moved


def _is_arithmetic(code: str) -> bool:
    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func) in _CALLS and all(map(plain, node.args + node.keywords))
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
