"""Reading the file of `blpmle counterfactual --changes`, which has a row for each product."""

from typing import Any, NamedTuple

from blpmle.cli import output
from blpmle.counterfactuals import values
from blpmle.errors import InputError
from blpmle.fit import Fit
from blpmle.inputs import tables
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.table import Table
from blpmle.inputs.specification import Specification

# The arguments of `Fit.counterfactual` that a column of numbers can give, unless a formula uses the
# column's name.
NUMERIC_ARGUMENTS = ("remove", "fixed_prices", "costs", "tax")


class FoundColumn(NamedTuple):
    """Where the file has one of our columns.

    Attributes:
        position: the column's position in the table.
        sources: that position, and those of the file's own columns that make the column.
    """

    position: int
    sources: set[int]


def read_changes(path: str, fitted: Fit) -> dict[str, Any]:
    """Read a file of changes. Its columns may have our names, or those that the model was given.

    Args:
        path: the file.
        fitted: the fit whose products the file's rows are.

    Returns:
        The keyword arguments of `Fit.counterfactual`. A column that is neither an id nor such an
        argument goes under "characteristics".
    """
    spec = fitted._spec
    table = files.load(path, "changes", [*NUMERIC_ARGUMENTS, "firm_ids", "market_ids"])
    table.usual_decimal = spec.decimal
    unread = set(range(len(table.headers)))
    is_category = _model_variables(spec, table)

    products = output.products_of(fitted)
    for name in ("market_ids", "product_ids"):
        column = _find(table, name, spec)
        if column is None:
            continue
        is_variable = not is_category.keys().isdisjoint(column.sources)
        fitted_ids = list(products.get(name, []))
        if _repeats_ids(path, name, table.labels(column.position), fitted_ids, is_variable):
            unread -= column.sources

    changes: dict[str, Any] = {}
    for name in ("firm_ids", "prices", *NUMERIC_ARGUMENTS):
        column = _find(table, name, spec)
        if column is None or (name in NUMERIC_ARGUMENTS and column.position in is_category):
            continue
        unread -= column.sources
        if name == "firm_ids":
            changes[name] = table.labels(column.position)
        else:
            changes[name] = values.numbers(table, column.position, gaps=True)

    characteristics: dict[str, Any] = {}
    for position in sorted(unread):
        header = table.headers[position].strip()
        if is_category.get(position, True):
            characteristics[header] = table.labels(position)
        else:
            characteristics[header] = values.numbers(table, position)
    if characteristics:
        changes["characteristics"] = characteristics
    return changes


def _find(table: Table, name: str, spec: Specification) -> FoundColumn | None:
    """Find one of our columns, and first make it if the table has it under the user's names."""
    their_names = tables.source_columns(table, name, spec.columns)
    their_positions = [table.find(each) for each in their_names]
    sources = set()
    if None not in their_positions:
        tables.rename(table, (name,), spec.columns)
        sources = {position for position in their_positions if position is not None}
    position = table.find(name)
    return None if position is None else FoundColumn(position, {position, *sources})


def _model_variables(spec: Specification, table: Table) -> dict[int, bool]:
    """For the position of each column that the model uses, whether it is only ever a category."""
    is_category: dict[int, bool] = {}
    for variables in spec.variables.values():
        for name, dtype in variables.dtypes.items():
            position = table.find(str(name))
            if position is not None:
                is_category[position] = is_category.get(position, True) and dtype == "category"
    return is_category


def _repeats_ids(
    path: str, name: str, labels: list[Any], fitted_ids: list[Any], is_variable: bool
) -> bool:
    """Whether a column repeats the fit's ids. Any rows after the fitted ones are entrants'.

    Args:
        path: the file, for the message.
        name: our name for the column.
        labels: the column's values.
        fitted_ids: the fit's ids, which may be none.
        is_variable: whether a formula uses the column, as it may use the year.

    Returns:
        True for the same ids, and False for new values of a variable. Anything else, such as the
        same ids in another order, raises `InputError`.
    """
    _, levels = ids.encode(fitted_ids)
    given = list(values.categories(labels, levels, name, []))[: len(fitted_ids)]
    if fitted_ids and given == fitted_ids:
        return True
    is_reordered = sorted(map(str, given)) == sorted(map(str, fitted_ids))
    if is_variable and not is_reordered:
        return False
    raise InputError(f"The {name} of {path} are not the fit's, in the order of its rows.")
