"""Reading the argument `cluster`, which names the groups that standard errors are clustered by."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from blpmle.core.layout import Codes
from blpmle.errors import InputError, Notice, warn
from blpmle.inputs.products.groups import is_list, read_groups
from blpmle.inputs.reading import ids
from blpmle.inputs.rows import ByRow, by_row
from blpmle.inputs.specification import Specification
from blpmle.results.clusters import informative

Clusters: TypeAlias = str | Sequence[str] | ByRow | None


def read_clusters(spec: Specification, cluster: Any) -> tuple[str, Codes]:
    """Find each row's cluster.

    Args:
        spec: the model.
        cluster: a column's name, a list of names, or a value for each row.

    Returns:
        What the summary calls the clusters, and each row's code.

    Raises:
        InputError: if the columns are unknown, or make fewer than two clusters.
    """
    is_list_of_names = isinstance(cluster, list | tuple) and len(cluster) != len(spec.index)
    if isinstance(cluster, str) or is_list_of_names:
        name = ", ".join(map(str, cluster)) if is_list_of_names else str(cluster)
        codes = _codes_of_columns(spec, cluster)
        if is_list(spec.table, name):
            text = (
                f"`cluster` makes one cluster of each combination of {name}. That is not two-way "
                "clustering, which gives larger errors: use the coarser column or, to confirm, "
                "join the names with a colon."
            )
            warn(Notice("combined-clusters", text))
    else:
        name = str(getattr(cluster, "name", None) or "the values given")
        codes = ids.encode(by_row(spec, cluster, "cluster").labels(0))[0]

    codes = informative(spec.sample, codes)
    if codes.max() == 0:
        raise InputError(f"`cluster` needs at least two clusters, and {name} makes one.")
    return name, codes


def _codes_of_columns(spec: Specification, names: Any) -> Codes:
    """The name "series" means the model's series, unless the data have a column of that name."""
    if names == "series" and not (spec.table and spec.table.has(names)):
        series = spec.series_codes()
        if series is None:
            raise InputError("`cluster` names the series, but the Model has no `series`.")
        return series
    if spec.table is not None:
        return read_groups(spec.table, names, "cluster", [])

    codes = _saved_columns(spec).get(str(names))
    if codes is None:
        raise InputError(
            f"A saved fit does not keep the column {names!r}. Give `cluster` its values, one for "
            "each row."
        )
    return codes


def _saved_columns(spec: Specification) -> dict[str, Codes | None]:
    """The ids that a saved fit keeps, under our names and under the user's."""
    columns = {"market_ids": spec.sample.market, "clustering_ids": spec.clusters}
    if spec.owned:
        columns["firm_ids"] = ids.encode(spec.firm_ids)[0]
    if spec.product_ids is not None:
        columns["product_ids"] = ids.encode(spec.product_ids)[0]
    return columns | {str(theirs): columns.get(ours) for ours, theirs in spec.columns.items()}
