"""GMM's excluded instruments, as the user gives them: by formula, or in numbered columns.

If costs depend on output, a user may take output as exogenous by listing it among the instruments
of the cost equation. `allow_sales` says so. Otherwise no instrument may follow the shares.
"""

from blpmle.core.layout import Array
from blpmle.errors import InputError, Notice
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.formulas.endogeneity import SALES, Outcomes
from blpmle.inputs.formulas.identification import refuse_outcomes
from blpmle.inputs.reading.table import Table


def from_formula(formula: Formula, outcomes: Outcomes, allow_sales: bool) -> dict[str, Array]:
    """The instruments that a formula builds, by name, without the constant."""
    design = formula.design().without(INTERCEPT)
    if not design.names:
        raise InputError(
            f"There is no instrument in {formula.subject}. Name some, or leave it out."
        )
    refuse_outcomes({formula: design}, outcomes, sales=not allow_sales)
    return design.by_name()


def from_columns(
    table: Table, stem: str, outcomes: Outcomes, allow_sales: bool, warnings: list[Notice]
) -> dict[str, Array]:
    """The instruments in the columns stem0, stem1, …, by name.

    The likelihood needs no instruments, so a faulty one is left out with a warning.

    Args:
        table: the products.
        stem: the columns' name without its number, such as "demand_instruments".
        outcomes: the prices and shares, which no instrument may copy.
        allow_sales: whether an instrument may be the output in the cost equation.
        warnings: a list to which any warnings are added.
    """
    columns: dict[str, Array] = {}
    for number, position in table.numbered(stem):
        name = f"{stem}{number}"
        while name in columns:
            name += "'"
        try:
            columns[name] = table.numbers(position)
        except InputError as error:
            text = f"GMM will not use the instrument {name}. {error}"
            warnings.append(Notice("unusable-instrument", text, error.mentions))
    for name, kind in outcomes.copied_by(columns).items():
        if kind == SALES and not allow_sales:
            del columns[name]
            text = (
                f"GMM will not use the instrument {name}. Its values follow the shares, which the "
                "model explains."
            )
            warnings.append(Notice("unusable-instrument", text))
    return columns
