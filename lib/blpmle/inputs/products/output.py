"""The cost formula's term in output, if it has one."""

import re
from collections.abc import Collection
from typing import NamedTuple

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inputs.formulas import syntax
from blpmle.inputs.formulas.design import Formula


class OutputTerm(NamedTuple):
    name: str  # of its column in the design
    logarithm: bool
    sizes: Array  # (N,) what turns a share into that output


def read_output(formula: Formula, sales: Collection[int], shares: Array) -> OutputTerm | None:
    """sales: the positions of the shares and the quantities."""
    names = {name for name, at in formula.positions.items() if at in sales}
    found = [
        (str(term), x.name)
        for term in formula.terms
        for x in syntax.variables(term, formula.table.has, formula.subject)
        if x.name in names
    ]
    if not found:
        return None
    term, name = found[0]
    logarithm = re.fullmatch(rf"(np\.)?log\(`?{re.escape(name)}`?\)", term) is not None
    if len(found) > 1 or not (logarithm or term.strip("`") == name):
        raise InputError(
            f"The term {found[-1][0]} of {formula.subject} depends on the shares, which the model "
            f"explains. Costs can have one such term, and it must be {name} or log({name})."
        )
    quantities = formula.numbers.pop(name)
    advice = "A product with a share has some output."
    formula.table.refuse(quantities <= 0, f"{name} is zero or negative", advice, quantities)
    return OutputTerm(term if logarithm else name, logarithm, quantities / shares)
