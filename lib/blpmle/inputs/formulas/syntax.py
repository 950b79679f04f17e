"""Reading a formula's text: its terms, the columns that they name, and operators that mislead."""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from blpmle.errors import InputError, did_you_mean, listing

FUNCTIONS = {"sqrt": np.sqrt}
CONSTANT = Term([Factor("1", eval_method="literal")])

_KNOWN = {*TRANSFORMS, *FUNCTIONS}
_QUOTED = re.compile(r"`([^`]*)`")


class Variable(NamedTuple):
    name: str
    # As a term of its own; inside C(...) or compared with text; or in other code.
    use: Literal["plain", "categories", "code"]


def parse(
    formula: str, role: str, implicit_intercept: bool = True, constant: bool = False
) -> list[Term]:
    """A formula's terms as written. An intercept that is only implied, or forced, comes first."""
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"The {role} formula must be text such as '1 + x', not {formula!r}.")

    def terms(intercept: bool) -> list[Term]:
        parser = DefaultFormulaParser(include_intercept=intercept)
        try:
            parsed = Formula(_unquoted(formula), _parser=parser, _ordering="none")
        except Exception as error:  # formulaic lets Python's own errors through
            raise InputError(
                f"The {role} formula {formula!r} cannot be read: {reason(error)} Write terms "
                "joined by +, arithmetic inside I(...), and names with spaces in `backticks`."
            ) from None
        if not isinstance(parsed, SimpleFormula):
            raise InputError(
                f"The {role} formula {formula!r} must be one right-hand side, without ~ or |. "
                "For fixed effects, use `absorb`, or a term such as C(firm_ids)."
            )
        return list(parsed)

    written = terms(False)
    if constant and CONSTANT not in written:
        return [CONSTANT, *written]
    return written if CONSTANT in written or not implicit_intercept else terms(True)


def writes_intercept(formula: str, role: str) -> bool:
    return CONSTANT in parse(formula, role, implicit_intercept=False)


def variables(term: Term, is_column: Callable[[str], bool], subject: str) -> list[Variable]:
    found: list[Variable] = []
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.append(Variable(factor.expr, "plain"))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            found += _variables_in_code(factor.expr, is_column, subject)
    return found


def check_operators(formula: str, categorical: set[str], subject: str) -> list[str]:
    """Refuses arithmetic that the formula language reads otherwise, and returns any warnings.

    categorical: the factors that make dummies, for which / and ** have their usual meaning.
    """
    warnings = []
    for node in _operations(
        DefaultFormulaParser(include_intercept=False).get_ast(_unquoted(formula))
    ):
        symbol = node.operator.symbol
        if symbol not in ("/", "**", "^", "-", ":", "*"):
            continue
        left, right = ([[], *(list(side.to_terms()) for side in node.args)])[-2:]
        a, b = _written(left), _written(right)
        numeric = not any(f.expr in categorical for term in (*left, *right) for f in term.factors)
        if symbol == "/" and numeric:
            raise InputError(
                f"In {subject}, / does not divide: it means {_sum(list(node.to_terms()))}. "
                f"For the ratio, write I({a} / {b})."
            )
        if symbol in ("**", "^") and len(left) == 1 and b != "1":
            raise InputError(
                f"In {subject}, {a}{symbol}{b} is no power: it means {a} alone. "
                f"Write I({a} ** {b})."
            )
        if symbol in ("**", "^") and numeric and b != "1":
            warnings.append(
                f"In {subject}, {a}{symbol}{b} means {_sum(list(node.to_terms()))}. Write those "
                f"terms if you meant them, or I({a} ** {b}) for the power."
            )
        if symbol in (":", "*") and numeric and len(left) == 1 and left == right != [CONSTANT]:
            raise InputError(
                f"In {subject}, {a}{symbol}{b} is no square: it means {a} alone. Write I({a} ** 2)."
            )
        if symbol == "-" and (absent := [t for t in right if t not in (*left, CONSTANT)]):
            example = f"{_written(left[-1:])} - {b}".strip()
            raise InputError(
                f"In {subject}, - does not subtract: it removes a term, and {listing(absent)} is "
                f"not there to remove. For a difference, write it as in I({example})."
            )
    return warnings


def tree(code: str) -> ast.Expression:
    return ast.parse(_QUOTED.sub(lambda m: f"Q({m[1]!r})", code).strip(), mode="eval")


def reason(error: Exception) -> str:
    """The first line: the rest of formulaic's messages repeats the formula in terminal colours."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".") + "."


def _operations(node: ASTNode | Token | None) -> Iterator[ASTNode]:
    waiting = [node]
    while waiting:
        if isinstance(node := waiting.pop(), ASTNode):
            yield node
            waiting += node.args


def _sum(terms: list[Term]) -> str:
    return " + ".join(map(str, terms))


def _written(terms: list[Term]) -> str:
    return f"({_sum(terms)})" if len(terms) > 1 else _sum(terms)


def _unquoted(formula: str) -> str:
    """The formula without the backticks that formulaic mishandles inside a call.

    It fails on a keyword, and on a name that is also part of another word, as x is of exp(`x`).
    """
    for token in tokenize(formula):
        if token.kind is Token.Kind.PYTHON:
            code = token.token
            for name in filter(str.isidentifier, set(_QUOTED.findall(code))):
                if keyword.iskeyword(name):
                    code = code.replace(f"`{name}`", f"Q({name!r})")
                elif name in code.replace(f"`{name}`", ""):
                    code = code.replace(f"`{name}`", name)
            formula = formula.replace(token.token, code)
    return formula


def _variables_in_code(code: str, is_column: Callable[[str], bool], subject: str) -> list[Variable]:
    try:
        nodes = list(ast.walk(tree(code)))
    except SyntaxError as error:
        raise InputError(f"The term {code} of {subject} cannot be read: {error.msg}.") from None
    if any(map(_is_false_power, nodes)):
        raise InputError(
            f"In the term {code} of {subject}, ^ is Python's exclusive or. For a power, write **."
        )
    calls = {n.func: n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)}
    as_categories = [call.args[0] for name, call in calls.items() if name.id == "C" and call.args]
    for node in nodes:
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if any(isinstance(s, ast.Constant) and isinstance(s.value, str) for s in sides):
                as_categories += sides
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    named: list[tuple[str, ast.expr]] = []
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
                named.append((str(call.args[0].value), call))
        elif node.id in ("np", "contr") and node in owners:
            continue
        elif not known or is_column(node.id):
            named.append((node.id, node))
    return [Variable(name, "categories" if at in as_categories else "code") for name, at in named]


def _is_false_power(node: ast.AST) -> bool:
    """x ^ 2, as against (x > 1) ^ (w > 1)."""
    return (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and not all(isinstance(side, ast.Compare | ast.BinOp) for side in (node.left, node.right))
    )
