"""The cost formula's term in output, if it has one."""

import re
from collections.abc import Collection
from typing import NamedTuple

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import syntax
from blpmle.inputs.formulas.design import Formula


class OutputTerm(NamedTuple):
    """A term q or log(q) of the cost formula, where q is a product's quantity or its share.

    Attributes:
        name: the name of the term's column in the design.
        is_log: whether the term is log(q).
        market_sizes: q divided by the share, with shape (N,).
    """

    name: str
    is_log: bool
    market_sizes: Array


def read_output(formula: Formula, sales: Collection[int], shares: Array) -> OutputTerm | None:
    """Find the term in output, and refuse any other use of the sales.

    Args:
        formula: the cost formula. The variable for output is removed from its `numbers`, which
            must otherwise be exogenous.
        sales: the positions of the shares and the quantities in the table.
        shares: with shape (N,).
    """
    sales_names = {name for name, position in formula.positions.items() if position in sales}
    uses = [
        (str(term), variable.name)
        for term in formula.terms
        for variable in syntax.variables(term, formula.table.has, formula.subject)
        if variable.name in sales_names
    ]
    if not uses:
        return None
    term, name = uses[0]
    is_log = re.fullmatch(rf"(np\.)?log\(`?{re.escape(name)}`?\)", term) is not None
    is_level = term.strip("`") == name
    if len(uses) > 1 or not (is_log or is_level):
        last_term, _ = uses[-1]
        raise InputError(
            f"The term {last_term} of {formula.subject} depends on the shares, which the model "
            f"explains. Costs can have one such term, and it must be {name} or log({name})."
        )
    quantities = formula.numbers.pop(name)
    advice = "A product with a share has some output."
    formula.table.refuse(quantities <= 0, f"{name} is zero or negative", advice, quantities)
    return OutputTerm(term if is_log else name, is_log, quantities / shares)
