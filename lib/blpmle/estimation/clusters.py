"""The groups by which standard errors are clustered, and the effects that they must count."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from blpmle.core.layout import Codes, Sample
from blpmle.errors import InputError
from blpmle.inputs.products.groups import read_groups
from blpmle.inputs.reading import ids
from blpmle.inputs.rows import ByRow, by_row
from blpmle.inputs.specification import Specification

FEW_CLUSTERS = 30
FEW_EFFECTS = 1 / 16  # for each row. Counting fewer would change a standard error by under 3%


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
    if codes.max() == 0:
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


def uncounted_effects(sample: Sample, clusters: Codes | None) -> list[int]:
    """Each equation's degrees of freedom that a sandwich misses: not those within a cluster."""
    return [(e if clusters is None else e.outside(clusters)).count for e in sample.effects]


def has_many_effects(sample: Sample, clusters: Codes | None) -> bool:
    return bool(np.max(uncounted_effects(sample, clusters)) > FEW_EFFECTS * len(sample.market))
