"""Warnings for data that PyBLP would read as another model."""

from blpmle.errors import Argument, Notice, listing
from blpmle.inputs.formulas.design import INTERCEPT, Design
from blpmle.inputs.reading.table import Table, fold

_NESTS = Argument("nests", "nesting_ids")
_UNCORRELATED = Argument("uncorrelated", True)

# For each table, the columns that PyBLP acts on and this library does not. Each has the advice to
# give, and the arguments that the advice mentions.
_UNUSED_COLUMNS: dict[str, dict[str, tuple[str, list[Argument]]]] = {
    "products": {
        "nesting_ids": (f"for nested logit, pass {_NESTS}", [_NESTS]),
        "covariance_instruments": (
            f"for a constant one, pass {_UNCORRELATED} to `fit_gmm`",
            [_UNCORRELATED],
        ),
        "lag_indices": ("shocks are not differenced here", []),
    },
    "agents": {
        "availability": (
            "here every consumer can buy every product. Split each market by what its consumers "
            "can buy, or drop the columns",
            [],
        ),
    },
}


def unused_column_warnings(table: Table, has_nests: bool = False) -> list[Notice]:
    """Warn of the columns that PyBLP would act on, and that are ignored here.

    Args:
        table: the products or the agents.
        has_nests: whether the model has `nests`, in which case nesting_ids needs no warning.
    """
    warnings = []
    for stem, (advice, mentions) in _UNUSED_COLUMNS[table.title].items():
        if table.numbered(stem) and not (has_nests and stem == "nesting_ids"):
            text = f"The {table.title}' {stem} columns are not used: {advice}."
            warnings.append(Notice("unused-columns", text, mentions))

    names = [table.headers[position].strip() for _, position in table.numbered("clustering_ids")]
    numbered = [name for name in names if fold(name) != fold("clustering_ids")]
    if numbered and not table.has("clustering_ids"):
        choice = Argument("columns", {"clustering_ids": numbered[0]})
        text = (
            f"The columns {listing(numbered)} are not used: there is no two-way clustering, so "
            f"GMM's errors are not clustered. Choose one, as in {choice}."
        )
        warnings.append(Notice("unused-columns", text, [choice]))
    return warnings


def node_order_warnings(random: Design) -> list[Notice]:
    """Warn if the `random` formula has a constant that is not its first term."""
    if INTERCEPT not in random.names[1:]:
        return []
    text = (
        f"The agents' first nodes go to {random.names[0]}, since the terms of `random` take them "
        "in the order written. PyBLP gives nodes0 to the constant, wherever it is written. To "
        "match it, write the 1 first."
    )
    return [Notice("order-of-nodes", text)]
