"""The groups by which standard errors are clustered, and the effects that they must count."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from blpmle.core.layout import Array, Codes, Sample, crossed
from blpmle.errors import InputError, warn
from blpmle.inputs.products.groups import is_list, read_groups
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


def informative(sample: Sample, clusters: Codes) -> Codes:
    """A cluster whose every row is fitted exactly joins another, so as not to be counted."""
    counts = np.bincount(clusters, ~sample.exact.all(0))
    return crossed([np.where(counts[clusters] > 0, clusters, counts.argmax())])


def effect_shares(sample: Sample, clusters: Codes | None) -> Array:
    """For each equation, the part of its degrees of freedom that effects take and that a sandwich
    misses. That is without effects within a cluster, and without rows that are fitted exactly."""
    shares = []
    for effects, exact in zip(sample.effects, sample.exact, strict=True):
        kept = effects.take(rows := np.flatnonzero(~exact))
        shares.append(
            (kept if clusters is None else kept.outside(clusters[rows])).count / len(rows)
        )
    return np.array(shares)
