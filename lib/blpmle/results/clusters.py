"""How a fit's standard errors and tests count its clusters, series and absorbed effects."""

from typing import NamedTuple

import numpy as np
from scipy import special

from blpmle.core.layout import Array, Codes, Sample, crossed
from blpmle.inputs.specification import Specification
from blpmle.shocks.persistence import has_series_effects

# With fewer clusters than this, a clustered variance is noisy and tends to be too small.
FEW_CLUSTERS = 30

# With fewer absorbed effects than this for each row, counting their degrees of freedom would change
# a standard error by under 3%.
FEW_EFFECTS = 1 / 16

# A shock counts as persistent if the F test that its mean is the same in every series has a p-value
# under this.
PERSISTENCE_LEVEL = 0.005

# A sum of squares is raised to this before it divides, in case the residuals are exactly zero.
SMALLEST_DIVISOR = 1e-300


class DependentGroups(NamedTuple):
    """The groups of rows within which the shocks may be correlated.

    Attributes:
        market: each row's market, with shape (N,).
        series: each row's series, or None if the shocks do not persist along series.
    """

    market: Codes
    series: Codes | None


def informative(sample: Sample, clusters: Codes) -> Codes:
    """Merge away each cluster whose rows are all fitted exactly, so that it is not counted.

    Such a cluster has no residual, so it adds nothing to the cluster that it joins.

    Args:
        sample: the data.
        clusters: each row's cluster, with shape (N,).

    Returns:
        Each row's cluster after the merges, numbered from zero.
    """
    has_residual = ~sample.exactly_fitted.all(0)
    counts = np.bincount(clusters, has_residual)
    merged = np.where(counts[clusters] > 0, clusters, counts.argmax())
    return crossed([merged])


def effect_shares(sample: Sample, clusters: Codes | None) -> Array:
    """The share of each equation's degrees of freedom that effects take and a sandwich misses.

    Effects that lie within one cluster do not count, and neither do rows that are fitted exactly.

    Args:
        sample: the data.
        clusters: each row's cluster, or None if the errors are not clustered.

    Returns:
        The number of effects over the number of rows, for demand and for costs.
    """
    shares = []
    for effects, is_exact in zip(sample.effects, sample.exactly_fitted, strict=True):
        rows = np.flatnonzero(~is_exact)
        counted = effects.take(rows)
        if clusters is not None:
            counted = counted.outside(clusters[rows])
        shares.append(counted.count / len(rows))
    return np.array(shares)


def dependent_groups(spec: Specification, residuals: Array, persistence: bool) -> DependentGroups:
    """The groups over which a test between two estimators sums the rows' influence functions.

    Markets always count. Series count if the fit models persistence, if the residuals show it, or
    if an absorbed effect for each series would hide it.

    Args:
        spec: the model.
        residuals: ξ and u, with shape (2, N).
        persistence: whether the fit lets the shocks persist.

    Returns:
        The markets, and the series if they count.
    """
    sample = spec.sample
    market = informative(sample, sample.market)
    series = spec.series_codes()
    if series is None or not 1 < series.max() + 1 < len(series):
        return DependentGroups(market, None)

    shocks = residuals if spec.form.supply else residuals[:1]
    may_persist = (
        persistence
        or _equal_means_p_value(shocks, series) < PERSISTENCE_LEVEL
        or (any(sample.effects) and has_series_effects(sample, series))
    )
    return DependentGroups(market, informative(sample, series) if may_persist else None)


def _equal_means_p_value(shocks: Array, series: Codes) -> float:
    """The smallest p-value, over the shocks, of the analysis-of-variance F test across series."""
    sizes = np.bincount(series)
    between = np.array([np.sum(np.bincount(series, shock) ** 2 / sizes) for shock in shocks])
    within = (np.sum(shocks**2, 1) - between).clip(SMALLEST_DIVISOR)
    df_between = len(sizes) - 1
    df_within = len(series) - len(sizes)
    statistics = (between / df_between) / (within / df_within)
    return float(special.fdtrc(df_between, df_within, statistics.max()))
