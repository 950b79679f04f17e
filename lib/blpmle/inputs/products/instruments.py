"""GMM's excluded instruments, as the user gives them: by formula, or in numbered columns."""

import pandas as pd

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inputs.formulas.design import INTERCEPT, Formula
from blpmle.inputs.formulas.endogeneity import SALES, Outcomes
from blpmle.inputs.formulas.identification import refuse_outcomes
from blpmle.inputs.reading.table import Table


def from_formula(
    formula: Formula, outcomes: Outcomes, index: pd.Index, output: bool
) -> pd.DataFrame:
    """output: whether sales are among the regressors, and so may be taken as exogenous."""
    design = formula.design().without(INTERCEPT)
    if not design.names:
        raise InputError(
            f"There is no instrument in {formula.subject}. Name some, or leave it out."
        )
    refuse_outcomes({formula: design}, outcomes, sales=not output)
    return pd.DataFrame(design.values, index, design.names)


def from_columns(
    table: Table, stem: str, outcomes: Outcomes, index: pd.Index, output: bool, warnings: list[str]
) -> pd.DataFrame:
    """The likelihood needs no instruments, so a faulty one is left out, and is not fatal."""
    columns: dict[str, Array] = {}
    for number, position in table.numbered(stem):
        name = f"{stem}{number}"
        while name in columns:
            name += "'"
        try:
            columns[name] = table.numbers(position)
        except InputError as error:
            warnings.append(f"GMM will not use the instrument {name}. {error}")
    for name, kind in outcomes.copied_by(columns).items():
        if kind == SALES and not output:
            del columns[name]
            warnings.append(
                f"GMM will not use the instrument {name}. Its values follow the shares, which the "
                "model explains."
            )
    return pd.DataFrame(columns, index=index)
