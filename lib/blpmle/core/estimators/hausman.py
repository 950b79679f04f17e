"""Hausman's (1978) test that two estimators of θ have the same limit.

Each estimator's error is the sum of its rows' influence functions. The variance V of the difference
d between the estimates comes from the differences of those functions, summed by market, so neither
estimator need be efficient. With q parameters and G sums, the statistic is Hotelling's

    F = d' V⁻¹ d (G − q) / (q (G − 1)),

which under the null has the F distribution on q and G − q degrees of freedom.

An array of influence functions has N rows for the products. Any later rows are loadings on the
errors of auxiliary moments, which are independent and have unit variance.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from blpmle.core.layout import Array, Codes

# To measure a variance, there must be at least this many more sums than parameters.
SPARE_SUMS = 4

# An eigenvalue under this fraction of the largest is rounding error.
NEGLIGIBLE_VARIANCE = 1e-10

# A measured variance is raised towards the classical one by at most this many of its own standard
# errors.
MAX_VARIANCE_RAISE = 3


class Test(NamedTuple):
    """The outcome of the test. If it cannot be computed, `df` is zero and the rest is NaN.

    Attributes:
        statistic: F.
        df: q, the number of directions in θ that were tested.
        p_value: the chance of a larger F under the null.
    """

    statistic: float
    df: int
    p_value: float


def hausman(
    difference: Array,
    influence_gaps: Array,
    market: Codes,
    series: Codes | None,
    classical: Array | None = None,
) -> Test:
    """Test whether two estimates differ by more than chance.

    The test needs at least four more sums than parameters. With fewer, only the first parameter is
    tested. With fewer than five sums there is no test.

    Args:
        difference: d, with shape (K,). A parameter is left out where it is NaN.
        influence_gaps: the difference of the influence functions, with shape (N + M, K).
        market: each row's market, with shape (N,).
        series: each row's series, if the shocks may persist along them.
        classical: the difference of the two covariances, which is V if one estimator is efficient.
            A variance from few sums is often too small by chance, so it is raised towards this.

    Returns:
        The test.
    """
    sum_count = min(int(codes.max()) + 1 for codes in (market, series) if codes is not None)
    varies = np.abs(influence_gaps).max(0, initial=0) > 0
    tested = np.flatnonzero(np.isfinite(difference) & varies)
    if len(tested) == 0 or sum_count <= SPARE_SUMS:
        return Test(np.nan, 0, np.nan)
    if sum_count < len(tested) + SPARE_SUMS:
        tested = tested[:1]

    # Find combinations of the parameters that are uncorrelated and have unit variance.
    gaps = influence_gaps[:, tested]
    scale = np.linalg.norm(gaps, axis=0)
    variances, directions = np.linalg.eigh(clustered_variance(gaps / scale, market, series))
    kept = variances > NEGLIGIBLE_VARIANCE * variances[-1]
    whitening = directions[:, kept] / np.sqrt(variances[kept]) / scale[:, None]
    standardised = difference[tested] @ whitening

    if classical is not None:
        relative = whitening.T @ classical[np.ix_(tested, tested)] @ whitening
        ratios, directions = np.linalg.eigh(relative)
        # A variance from G normal sums has a relative standard error of √(2 / G).
        largest_ratio = 1 + MAX_VARIANCE_RAISE * np.sqrt(2 / sum_count)
        standardised = standardised @ directions / np.sqrt(ratios.clip(1, largest_ratio))

    df = int(kept.sum())
    statistic = standardised @ standardised * (sum_count - df) / (df * (sum_count - 1))
    return Test(float(statistic), df, float(special.fdtrc(df, sum_count - df, statistic)))


def clustered_variance(influence_functions: Array, market: Codes, series: Codes | None) -> Array:
    """Estimate the variance of a sum of influence functions.

    It is V_market + (V_series − V_row)₊, where each V comes from the sums over its groups, and
    (·)₊ drops negative eigenvalues. So the series can only add to the variance by market.

    Args:
        influence_functions: shape (N + M, K).
        market: each row's market, with shape (N,).
        series: each row's series. If it is None, only markets are used.

    Returns:
        The variance, with shape (K, K).
    """
    rows, auxiliary = np.split(influence_functions, [len(market)])
    centred = rows - rows.mean(0)
    total = _variance_of_sums(centred, market) + auxiliary.T @ auxiliary
    if series is None:
        return total

    # Eigenvalues are taken relative to V_row, so that the result does not depend on units.
    by_row = centred.T @ centred
    metric = by_row + NEGLIGIBLE_VARIANCE * np.diag(np.diag(by_row))
    excess, directions = linalg.eigh(_variance_of_sums(centred, series) - by_row, metric)
    return total + (metric @ directions * excess.clip(0)) @ directions.T @ metric


def _variance_of_sums(centred: Array, groups: Codes) -> Array:
    """Give G / (G − 1) Σ_g s_g s_g', where s_g is the sum of group g's rows."""
    sums = np.array([np.bincount(groups, column) for column in centred.T])
    count = sums.shape[1]
    return sums @ sums.T * (count / max(count - 1, 1))
