"""Reading the file of `blpmle counterfactual --changes`, which has a row for each product."""

from typing import Any

from blpmle.cli import output
from blpmle.counterfactuals import values
from blpmle.errors import InputError
from blpmle.fit import Fit
from blpmle.inputs import tables
from blpmle.inputs.reading import files, ids
from blpmle.inputs.reading.table import Table
from blpmle.inputs.specification import Specification

# The arguments of `Fit.counterfactual` that a column can give, unless a formula uses its name.
NUMBERS = ("remove", "fixed_prices", "costs", "tax")


def read_changes(path: str, fitted: Fit) -> dict[str, Any]:
    """The file's columns as arguments of `Fit.counterfactual`, under our names or the model's."""
    spec = fitted._spec
    table = files.load(path, "changes", [*NUMBERS, "firm_ids", "market_ids"])
    table.usual_decimal = spec.decimal
    unread = set(range(len(table.headers)))
    is_category = _variables(spec, table)

    def find(name: str) -> tuple[int | None, list[int | None]]:
        """The position of one of our columns, and of the file's columns that make it."""
        parts = [table.find(part) for part in tables.parts(table, name, spec.columns)]
        if None not in parts:
            tables.rename(table, (name,), spec.columns)
        return table.find(name), [*parts, table.find(name)] if None not in parts else []

    known = output.products_of(fitted)
    for name in ("market_ids", "product_ids"):
        position, parts = find(name)
        if position is not None:
            is_variable = not is_category.keys().isdisjoint([position, *parts])
            if _are_fitted_ids(path, name, table, position, list(known.get(name, [])), is_variable):
                unread -= {position, *parts}

    changes: dict[str, Any] = {}
    for name in ("firm_ids", "prices", *NUMBERS):
        position, parts = find(name)
        if position is None or (name in NUMBERS and position in is_category):
            continue
        unread -= {position, *parts}
        is_id = name == "firm_ids"
        changes[name] = table.labels(position) if is_id else values.numbers(table, position, True)

    for position in sorted(unread):
        is_label = is_category.get(position, True)
        column = table.labels(position) if is_label else values.numbers(table, position)
        changes.setdefault("characteristics", {})[table.headers[position].strip()] = column
    return changes


def _variables(spec: Specification, table: Table) -> dict[int, bool]:
    """By position, the columns that the model uses, and whether it has them only as categories."""
    is_category: dict[int, bool] = {}
    for frame in spec.variables.values():
        for name, dtype in frame.dtypes.items():
            position = table.find(str(name))
            if position is not None:
                is_category[position] = is_category.get(position, True) and dtype == "category"
    return is_category


def _are_fitted_ids(
    path: str, name: str, table: Table, position: int, fitted: list[Any], is_variable: bool
) -> bool:
    """Whether a column repeats the fit's ids. Any rows after the fitted ones are entrants'.

    Other values are refused, unless they are new ones for a variable such as the year.
    """
    levels = ids.encode(fitted)[1]
    given = list(values.categories(table.labels(position), levels, name, []))[: len(fitted)]
    if fitted and given == fitted:
        return True
    if is_variable and sorted(map(str, given)) != sorted(map(str, fitted)):
        return False
    raise InputError(f"The {name} of {path} are not the fit's, in the order of its rows.")
