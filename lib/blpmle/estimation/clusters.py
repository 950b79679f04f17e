"""The groups by which standard errors are clustered, and the effects that they must count."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from blpmle.core.layout import Codes
from blpmle.errors import InputError, warn
from blpmle.inputs.products.groups import is_list, read_groups
from blpmle.inputs.reading import ids
from blpmle.inputs.rows import ByRow, by_row
from blpmle.inputs.specification import Specification
from blpmle.results.clusters import FEW_CLUSTERS, FEW_EFFECTS, effect_shares, informative  # noqa: F401  # TRANSITION

Clusters: TypeAlias = str | Sequence[str] | ByRow | None


def read_clusters(spec: Specification, cluster: Any) -> tuple[str, Codes]:
    """A name and codes, from a column's name, a list of names, or a value for each row."""
    listed = isinstance(cluster, list | tuple) and len(cluster) != len(spec.index)
    if isinstance(cluster, str) or listed:
        name = ", ".join(map(str, cluster)) if listed else str(cluster)
        codes = _named(spec, cluster)
    else:
        name = str(getattr(cluster, "name", None) or "the values given")
        codes = ids.encode(by_row(spec, cluster, "cluster").labels(0))[0]
    if (isinstance(cluster, str) or listed) and is_list(spec.table, name):
        warn(
            f"`cluster` makes one cluster of each combination of {name}. That is not two-way "
            "clustering, which gives larger errors: use the coarser column or, to confirm, join "
            "the names with a colon."
        )
    if (codes := informative(spec.sample, codes)).max() == 0:
        raise InputError(f"`cluster` needs at least two clusters, and {name} makes one.")
    return name, codes


def _named(spec: Specification, names: Any) -> Codes:
    if names == "series" and not (spec.table and spec.table.has(names)):
        if (series := spec.series_codes()) is None:
            raise InputError("`cluster` names the series, but the Model has no `series`.")
        return series
    if spec.table is not None:
        return read_groups(spec.table, names, "cluster", [])
    labels = {"firm_ids": spec.firm_ids if spec.owned else None, "product_ids": spec.product_ids}
    kept = {"market_ids": spec.sample.market, "clustering_ids": spec.clusters}
    kept |= {name: ids.encode(values)[0] for name, values in labels.items() if values is not None}
    kept |= {str(theirs): kept.get(ours) for ours, theirs in spec.columns.items()}
    if (codes := kept.get(str(names))) is None:
        raise InputError(
            f"A saved fit does not keep the column {names!r}. Give `cluster` its values, one for "
            "each row."
        )
    return codes
