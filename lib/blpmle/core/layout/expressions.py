"""Arithmetic over named arrays, read from its syntax tree. No code is ever run."""

import ast
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from blpmle.core.arrays import Array

FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("log", "exp", "sqrt", "abs", "minimum", "maximum")},
    "I": np.positive,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    **dict.fromkeys([ast.And, ast.BitAnd], np.logical_and),
    **dict.fromkeys([ast.Or, ast.BitOr], np.logical_or),
    **dict.fromkeys([ast.Not, ast.Invert], np.logical_not),
}


def evaluate(text: str, columns: Mapping[str, Array]) -> Array:
    """A condition is one or zero. Raises `ValueError` with the part that is no arithmetic."""

    def value(node: ast.expr) -> Array:
        match node:
            case ast.Constant(int() | float() as number):
                found: Any = number
            case ast.Name(name) if name in columns:
                found = columns[name]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                found = _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                found = _OPERATORS[type(op)](value(left), value(right))
            case ast.BoolOp(op, operands):
                found = reduce(_OPERATORS[type(op)], map(value, operands))
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                links = zip(ops, pairwise(map(value, [left, *rest])), strict=True)
                found = reduce(np.logical_and, (_OPERATORS[type(op)](*x) for op, x in links))
            case ast.Call(ast.Name(name), given, []) if (
                name in FUNCTIONS and len(given) == FUNCTIONS[name].nin
            ):
                found = FUNCTIONS[name](*map(value, given))
            case _:
                raise ValueError(ast.unparse(node))
        return np.asarray(found, np.float64)

    with np.errstate(all="ignore"):
        return value(_parsed(text))


@lru_cache(256)
def _parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body
