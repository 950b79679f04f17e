"""Warnings for data that PyBLP would read as another model."""

from blpmle.errors import listing
from blpmle.inputs.formulas.design import INTERCEPT, Design
from blpmle.inputs.reading.table import Table, fold

# For each table, the columns that PyBLP acts on and we do not, with what happens here.
_UNUSED = {
    "products": {
        "nesting_ids": "for nested logit, pass nests='nesting_ids'",
        "covariance_instruments": "for a constant one, pass uncorrelated=True to fit_gmm",
        "lag_indices": "shocks are not differenced here",
    },
    "agents": {
        "availability": "here every consumer can buy every product. Split each market by what its "
        "consumers can buy, or drop the columns",
    },
}


def unused_columns(table: Table, nested: bool = False) -> list[str]:
    warnings = [
        f"The {table.title}' {stem} columns are not used: {consequence}."
        for stem, consequence in _UNUSED[table.title].items()
        if table.numbered(stem) and not (nested and stem == "nesting_ids")
    ]
    names = [table.headers[position].strip() for _, position in table.numbered("clustering_ids")]
    several = [name for name in names if fold(name) != fold("clustering_ids")]
    if several and not table.has("clustering_ids"):
        warnings.append(
            f"The columns {listing(several)} are not used: there is no two-way clustering, so "
            f"GMM's errors are not clustered. Choose one, as in "
            f"columns={{'clustering_ids': {several[0]!r}}}."
        )
    return warnings


def order_of_nodes(tastes: Design) -> list[str]:
    """We give the agents' nodes to the terms as written. PyBLP puts the constant first."""
    if INTERCEPT not in tastes.names[1:]:
        return []
    return [
        f"The agents' first nodes go to {tastes.names[0]}, since the terms of `random` take them "
        "in the order written. PyBLP gives nodes0 to the constant, wherever it is written. To "
        "match it, write the 1 first."
    ]
