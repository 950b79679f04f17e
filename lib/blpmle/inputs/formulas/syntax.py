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

from blpmle.errors import InputError, Notice, did_you_mean, listing

# The functions that formulas may call, beyond formulaic's own.
FUNCTIONS = {"sqrt": np.sqrt}
# The term that is written as 1.
CONSTANT = Term([Factor("1", eval_method="literal")])

_KNOWN_FUNCTIONS = {*TRANSFORMS, *FUNCTIONS}
# The modules whose attributes formulas may use: NumPy, and formulaic's contrasts.
_MODULES = ("np", "contr")
_IN_BACKTICKS = re.compile(r"`([^`]*)`")

# How a formula uses a column: "plain" as a factor of its own, "categories" inside C(...) or in a
# comparison with text, and "code" in any other Python code.
Use = Literal["plain", "categories", "code"]


class Variable(NamedTuple):
    """One use of a column in a formula."""

    name: str
    use: Use


def parse(
    formula: str, role: str, implicit_intercept: bool = True, constant: bool = False
) -> list[Term]:
    """Split a formula into its terms.

    Args:
        formula: the text.
        role: what messages call the formula, such as "demand".
        implicit_intercept: whether the formula has a constant unless it says otherwise.
        constant: whether it has a constant even if it says otherwise.

    Returns:
        The terms in the order written. A constant that is not written comes first.
    """
    if not isinstance(formula, str) or not formula.strip():
        raise InputError(f"The {role} formula must be text such as '1 + x', not {formula!r}.")
    written = _terms(formula, role, include_intercept=False)
    if CONSTANT in written:
        return written
    if constant:
        return [CONSTANT, *written]
    if implicit_intercept:
        return _terms(formula, role, include_intercept=True)
    return written


def writes_intercept(formula: str, role: str) -> bool:
    """Whether the formula's text has an explicit constant."""
    return CONSTANT in parse(formula, role, implicit_intercept=False)


def variables(term: Term, is_column: Callable[[str], bool], subject: str) -> list[Variable]:
    """The columns that a term reads.

    Args:
        term: one term of a formula.
        is_column: whether the data have a column with a name. It settles names such as `scale`,
            which could be either a column or a function.
        subject: what messages call the formula.
    """
    found: list[Variable] = []
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.append(Variable(factor.expr, "plain"))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            found += _variables_in_code(factor.expr, is_column, subject)
    return found


def is_log_of_column(term: Term) -> bool:
    """Whether a term is the natural logarithm of one column, as log(fare) and np.log(fare) are."""
    factor, *others = term.factors
    if others or factor.eval_method is not Factor.EvalMethod.PYTHON:
        return False
    match tree(factor.expr).body:
        case ast.Call(function, [argument], []):
            return ast.unparse(function) in ("log", "np.log") and bool(column_name(argument))
    return False


def column_name(node: ast.AST) -> str:
    """The column that a node names, plainly or in backticks. It is empty for any other node."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return ""


def check_operators(formula: str, categorical: set[str], subject: str) -> list[Notice]:
    """Refuse what looks like arithmetic but means something else in a formula, such as x / z.

    Args:
        formula: the text.
        categorical: the factors that make dummies. For these, / and ** are taken to be meant in
            the formula language's sense.
        subject: what messages call the formula.

    Returns:
        Warnings about operators that could be meant either way.
    """
    parser = DefaultFormulaParser(include_intercept=False)
    warnings = []
    for node in _operations(parser.get_ast(_without_needless_backticks(formula))):
        if node.operator.symbol in ("/", "**", "^", "-", ":", "*"):
            warnings += _check_operation(node, categorical, subject)
    return warnings


def tree(code: str) -> ast.Expression:
    """Python's syntax tree of some code, in which a `quoted name` becomes Q('quoted name')."""
    python = _IN_BACKTICKS.sub(lambda match: f"Q({match[1]!r})", code)
    return ast.parse(python.strip(), mode="eval")


def reason(error: Exception) -> str:
    """An error's first line, as a sentence. formulaic's other lines repeat the formula."""
    lines = str(error).strip().splitlines()
    first = lines[0] if lines else type(error).__name__
    return first.rstrip(".") + "."


def _terms(formula: str, role: str, include_intercept: bool) -> list[Term]:
    parser = DefaultFormulaParser(include_intercept=include_intercept)
    try:
        parsed = Formula(_without_needless_backticks(formula), _parser=parser, _ordering="none")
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


def _operations(root: ASTNode | Token | None) -> Iterator[ASTNode]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ASTNode):
            yield node
            waiting += node.args


def _check_operation(node: ASTNode, categorical: set[str], subject: str) -> list[Notice]:
    symbol = node.operator.symbol
    operands = [list(operand.to_terms()) for operand in node.args]
    # A leading minus has nothing on its left.
    left = operands[0] if len(operands) > 1 else []
    right = operands[-1]
    left_text = _bracketed(left)
    right_text = _bracketed(right)
    written = f"{left_text}{symbol}{right_text}"
    factors = {factor.expr for term in (*left, *right) for factor in term.factors}
    is_numeric = factors.isdisjoint(categorical)

    if symbol == "/" and is_numeric:
        raise InputError(
            f"In {subject}, / does not divide: it means {_joined(list(node.to_terms()))}. "
            f"For the ratio, write I({left_text} / {right_text})."
        )
    if symbol in ("**", "^") and right_text != "1":
        power = f"I({left_text} ** {right_text})"
        if len(left) == 1:
            raise InputError(
                f"In {subject}, {written} is no power: it means {left_text} alone. Write {power}."
            )
        if is_numeric:
            text = (
                f"In {subject}, {written} means {_joined(list(node.to_terms()))}. Write those "
                f"terms if you meant them, or {power} for the power."
            )
            return [Notice("power-as-interactions", text)]
    is_one_term_twice = len(left) == 1 and left == right and left != [CONSTANT]
    if symbol in (":", "*") and is_numeric and is_one_term_twice:
        raise InputError(
            f"In {subject}, {written} is no square: it means {left_text} alone. "
            f"Write I({left_text} ** 2)."
        )
    absent = [term for term in right if term not in (*left, CONSTANT)]
    if symbol == "-" and absent:
        example = f"{_bracketed(left[-1:])} - {right_text}".strip()
        raise InputError(
            f"In {subject}, - does not subtract: it removes a term, and {listing(absent)} is "
            f"not there to remove. For a difference, write it as in I({example})."
        )
    return []


def _joined(terms: list[Term]) -> str:
    return " + ".join(map(str, terms))


def _bracketed(terms: list[Term]) -> str:
    return f"({_joined(terms)})" if len(terms) > 1 else _joined(terms)


def _without_needless_backticks(formula: str) -> str:
    """The formula without the backticks that formulaic mishandles inside a call.

    It fails on a keyword, and on a name that is also part of another word, as x is of exp(`x`).
    """
    for token in tokenize(formula):
        if token.kind is not Token.Kind.PYTHON:
            continue
        code = token.token
        for name in filter(str.isidentifier, set(_IN_BACKTICKS.findall(code))):
            quoted = f"`{name}`"
            if keyword.iskeyword(name):
                code = code.replace(quoted, f"Q({name!r})")
            elif name in code.replace(quoted, ""):
                code = code.replace(quoted, name)
        formula = formula.replace(token.token, code)
    return formula


def _variables_in_code(code: str, is_column: Callable[[str], bool], subject: str) -> list[Variable]:
    try:
        nodes = list(ast.walk(tree(code)))
    except SyntaxError as error:
        raise InputError(f"The term {code} of {subject} cannot be read: {error.msg}.") from None
    if any(map(_is_mistaken_power, nodes)):
        raise InputError(
            f"In the term {code} of {subject}, ^ is Python's exclusive or. For a power, write **."
        )
    calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
    attribute_owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    local_names = _local_names(nodes)
    categorical = _used_as_categories(nodes)

    def variable(name: str, node: ast.expr) -> Variable:
        return Variable(name, "categories" if node in categorical else "code")

    found = []
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in local_names:
            continue
        is_function = node.id in _KNOWN_FUNCTIONS or hasattr(builtins, node.id)
        is_module = node.id in _MODULES and node in attribute_owners
        if node in calls:
            call = calls[node]
            if not is_function:
                raise InputError(
                    f"There is no function {node.id!r}, which {subject} calls."
                    f"{did_you_mean(node.id, _KNOWN_FUNCTIONS)} A formula sees the table's "
                    "columns, log, exp, sqrt, I, C and np, but none of your variables."
                )
            if node.id == "Q" and call.args and isinstance(call.args[0], ast.Constant):
                found.append(variable(str(call.args[0].value), call))
        elif not is_module and (not is_function or is_column(node.id)):
            found.append(variable(node.id, node))
    return found


def _local_names(nodes: list[ast.AST]) -> set[str]:
    """The names that the code binds for itself, in a lambda or a comprehension."""
    names = set()
    for node in nodes:
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _used_as_categories(nodes: list[ast.AST]) -> list[ast.expr]:
    """The expressions that are the first argument of C(...), or are compared with text."""
    found: list[ast.expr] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
                found.append(first)
            case ast.Compare(left=left, comparators=others):
                if any(map(is_text, [left, *others])):
                    found += [left, *others]
    return found


def is_text(node: ast.AST) -> bool:
    """Whether a node of a syntax tree is a string in quotation marks."""
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_mistaken_power(node: ast.AST) -> bool:
    """Whether a node is like x ^ 2, and not like (x > 1) ^ (w > 1)."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    return not all(isinstance(side, ast.Compare | ast.BinOp) for side in (node.left, node.right))
