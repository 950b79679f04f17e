"""Arithmetic over named arrays, read from its syntax tree. No code is ever run."""

import ast
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from blpmle.core.arrays import Array

FUNCTIONS: dict[str, np.ufunc] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "I": np.positive,  # the identity, as in a formula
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
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}


def evaluate(text: str, columns: Mapping[str, Array]) -> Array:
    """Compute an arithmetic expression, such as "log(income) * (age > 40)".

    Args:
        text: the expression. It may use numbers, comparisons, logic and the `FUNCTIONS`.
        columns: the arrays that its names refer to. They must broadcast together.

    Returns:
        Its values, in which a true condition is one and a false one is zero.

    Raises:
        ValueError: with the text of any part that is not such arithmetic.
    """
    with np.errstate(all="ignore"):
        return _value(parsed(text), columns)


def names_in(node: ast.AST) -> frozenset[str]:
    """Return the names of the columns that an expression reads."""
    names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
    return frozenset(names - FUNCTIONS.keys())


def _value(node: ast.expr, columns: Mapping[str, Array]) -> Array:
    def values(*nodes: ast.expr) -> list[Array]:
        return [_value(child, columns) for child in nodes]

    result: Any
    match node:
        case ast.Constant(int() | float() as number):
            result = number
        case ast.Name(name) if name in columns:
            result = columns[name]
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            result = _OPERATORS[type(operator)](*values(operand))
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            result = _OPERATORS[type(operator)](*values(left, right))
        case ast.BoolOp(operator, operands):
            result = reduce(_OPERATORS[type(operator)], values(*operands))
        case ast.Compare(first, operators, rest) if set(map(type, operators)) <= _OPERATORS.keys():
            # As in Python, a < b < c means a < b and b < c.
            links = zip(operators, pairwise(values(first, *rest)), strict=True)
            comparisons = [_OPERATORS[type(operator)](*pair) for operator, pair in links]
            result = reduce(np.logical_and, comparisons)
        case ast.Call(ast.Name(name), arguments, []) if _is_function(name, len(arguments)):
            result = FUNCTIONS[name](*values(*arguments))
        case _:
            raise ValueError(ast.unparse(node))
    return np.asarray(result, np.float64)


def _is_function(name: str, argument_count: int) -> bool:
    return name in FUNCTIONS and argument_count == FUNCTIONS[name].nin


@lru_cache(256)
def parsed(text: str) -> ast.expr:
    """Return an expression's syntax tree. It is shared, so it must not be changed."""
    return ast.parse(text, mode="eval").body
