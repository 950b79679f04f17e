"""Tests of the assumptions that a fit makes about its shocks.

Each test takes the `innovations`. These have the shape (equations, N), and are NaN in the rows that
an effect or a dummy fits exactly.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from blpmle.core.distributions.concentration import at_best_sigma
from blpmle.core.distributions.process import SIGMA_SIZE, Process
from blpmle.core.estimators.instruments import screen
from blpmle.core.layout import Array, Codes, Effects, crossed, is_within
from blpmle.errors import InputError
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result
from blpmle.shocks import components_of
from blpmle.shocks.variance import SHOCK_NAMES, regressors

# An assumption is doubtful if its test has a p-value under this.
SIGNIFICANCE_LEVEL = 0.01
# The test of heteroskedasticity skips a regressor whose correlation with an earlier one is above
# this in size, as that of a variable with its log is.
LARGEST_CORRELATION = 0.9
# Serial correlation is measured only if each shock has at least this many successive pairs.
FEWEST_PAIRS = 5
# Correlations are cut to this size, since series of two periods with effects have one of −1.
CORRELATION_CAP = 0.9


class OmittedEffects(NamedTuple):
    """The test for one kind of group.

    Attributes:
        p_value: for the null that the shocks' means are the same in all groups.
        equations: those that were tested, because they do not absorb the groups yet.
    """

    p_value: float
    equations: list[str]


class Pairs(NamedTuple):
    """One shock's values in successive periods.

    Attributes:
        values: the earlier and the later values, with shape (2, pairs).
        expected: their correlation if the shocks are independent before effects are absorbed.
    """

    values: Array
    expected: float


def innovations(spec: Specification, result: Result) -> Array:
    """Transform the shocks into what is normal and independent if their distribution is right.

    Args:
        spec: the model and its data.
        result: a fit of it that has estimates.

    Returns:
        The innovations, with shape (equations, N). Unless the fit estimated persistence, heavy
        tails or heteroskedasticity, they are the shocks themselves.
    """
    exact = spec.sample.exactly_fitted
    if not result.settings.distribution_names:
        equations = 2 if spec.form.supply else 1
        return np.where(exact, np.nan, result.residuals)[:equations]

    process = Process(len(spec.index), components_of(spec, result.settings))
    shocks = result.residuals.T.copy()
    estimates = result.parameters[len(spec.names) :]
    coordinates = process.coordinates(estimates, np.eye(2))
    coordinates[-SIGMA_SIZE:] = process.guess(shocks)[-SIGMA_SIZE:]
    density = at_best_sigma(process, shocks, coordinates)
    return np.where(exact, np.nan, density.standardised().T)


def normality(shocks: Array) -> pd.DataFrame:
    """Test the null that each shock is normal, by Jarque and Bera's statistic.

    With the skewness S and the excess kurtosis K, the statistic N (S² + K² / 4) / 6 is χ²(2).

    Args:
        shocks: the innovations.

    Returns:
        A row for each shock, with its skewness, excess_kurtosis, jarque_bera and p_value.
    """
    from scipy import stats  # it is slow to import

    rows = []
    for shock in shocks:
        values = shock[~np.isnan(shock)]
        rows.append((stats.skew(values), stats.kurtosis(values), *stats.jarque_bera(values)))
    return _by_shock(rows, ["skewness", "excess_kurtosis", "jarque_bera", "p_value"])


def successive_pairs(spec: Specification, shocks: Array) -> list[Pairs] | str:
    """Pair each product's shock with its shock in the last period in which it appeared.

    Products are followed by their series or, if that gives too few pairs, by their clusters.

    Args:
        spec: the model and its data.
        shocks: the innovations.

    Returns:
        The pairs of each shock. If there are too few, it is instead a phrase that says why.
    """
    try:
        timeline = spec.timeline
    except InputError as error:
        return str(error)

    for products in (spec.series_codes(), spec.clusters):
        if products is None:
            continue
        series = crossed([products, timeline.places])
        pairs = []
        for shock, effects in zip(shocks, spec.sample.effects, strict=False):
            # Rows that share an id within a market count once, at their mean.
            later = pd.Series(shock).groupby([series, timeline.periods]).mean().dropna()
            earlier = later.groupby(level=0).shift().dropna()
            values = np.array([earlier, later.loc[earlier.index]])
            pairs.append(Pairs(values, _induced_correlation(effects, series)))
        if all(each.values.shape[1] >= FEWEST_PAIRS for each in pairs):
            return pairs
    return "it needs product_ids or clustering_ids that recur across markets"


def _induced_correlation(effects: Effects, series: Codes) -> float:
    """The correlation that absorbed effects give to independent shocks of one series.

    Removing the mean of n such shocks leaves any two a covariance of −1 / n, and each a variance of
    1 − 1 / n. The effects that count are the finest of those that are constant along each series.
    """
    constant_along_series = [codes for codes in effects.factors if is_within(series, codes)]
    _, first_rows = np.unique(series, return_index=True)
    is_later = ~np.isin(np.arange(len(series)), first_rows)
    if not constant_along_series or not is_later.any():
        return 0.0
    groups = max(constant_along_series, key=np.max)
    covariance = -np.mean(1 / np.bincount(groups)[groups[is_later]])
    return float(covariance / (1 + covariance))


def serial_correlation(pairs: list[Pairs]) -> pd.DataFrame:
    """Test the null that successive shocks are uncorrelated, before any effects are absorbed.

    With r Pearson's correlation over n pairs and r₀ its expected value, Fisher's statistic
    (atanh r − atanh r₀) √(n − 3) is standard normal.

    Args:
        pairs: the result of `successive_pairs`.

    Returns:
        A row for each shock, with its correlation, its number of pairs, the p_value and r₀.
    """
    rows = []
    for values, expected in pairs:
        count = values.shape[1]
        correlation = np.corrcoef(values[0], values[1])[0, 1]
        capped = np.array([correlation, expected]).clip(-CORRELATION_CAP, CORRELATION_CAP)
        z = (np.arctanh(capped[0]) - np.arctanh(capped[1])) * np.sqrt(count - 3)
        rows.append((correlation, count, 2 * special.ndtr(-abs(z)), expected))
    return _by_shock(rows, ["correlation", "pairs", "p_value", "expected"])


def heteroskedasticity(spec: Specification, shocks: Array) -> tuple[pd.DataFrame, list[str]]:
    """Test the null that each shock's variance does not depend on the regressors.

    This is Koenker's (1981) form of Breusch and Pagan's test. The squared shock is regressed on a
    constant and the regressors, and N R² is χ² on the number of regressors.

    Args:
        spec: the model and its data.
        shocks: the innovations.

    Returns:
        A table with each shock's statistic, df and p_value, and the terms to blame. Those are the
        terms that are significant for either shock or, if none is, the one that comes nearest.
    """
    columns = _distinct_regressors(spec)
    design = np.column_stack([np.ones(shocks.shape[1]), *columns.values()])
    largest_z = np.zeros(len(columns))
    rows = []
    for shock in shocks:
        is_counted = ~np.isnan(shock)
        squares = shock[is_counted] ** 2
        is_used = screen(design[is_counted], 1)
        basis, triangle = np.linalg.qr(design[is_counted][:, is_used])
        on_basis = basis.T @ squares / squares.std()
        statistic = float(np.sum(on_basis[1:] ** 2))  # the first column is the constant
        df = int(is_used.sum()) - 1
        rows.append((statistic, df, special.chdtrc(df, statistic) if df else np.nan))

        inverse = np.linalg.inv(triangle)
        z = np.abs(inverse @ on_basis / np.linalg.norm(inverse, axis=1))
        largest_z[is_used[1:]] = np.maximum(largest_z[is_used[1:]], z[1:])

    critical_z = -special.ndtri(SIGNIFICANCE_LEVEL / 2)
    threshold = min(largest_z.max(initial=0), critical_z)
    blamed = [term for term, z in zip(columns, largest_z, strict=True) if z >= threshold]
    return _by_shock(rows, ["statistic", "df", "p_value"]), blamed


def _distinct_regressors(spec: Specification) -> dict[str, Array]:
    """The regressors, without a category's dummies or any that is much like an earlier one."""
    columns = {term: column for term, column in regressors(spec).items() if "[" not in term}
    if not columns:
        return {}
    correlations = np.atleast_2d(np.corrcoef(list(columns.values())))
    repeats_earlier = np.tril(np.abs(correlations) > LARGEST_CORRELATION, -1).any(1)
    return {term: columns[term] for k, term in enumerate(columns) if not repeats_earlier[k]}


def omitted_effects(spec: Specification, shocks: Array) -> dict[str, OmittedEffects]:
    """Test the null that the shocks' means are the same in all markets, and in all firms.

    Each equation has an F test, by a one-way analysis of variance. The equations' p-values are
    combined by Bonferroni's bound.

    Args:
        spec: the model and its data.
        shocks: the innovations.

    Returns:
        The tests for "market_ids" and "firm_ids". One that no equation needs is left out.
    """
    sample = spec.sample
    candidates = {"market_ids": sample.market}
    if spec.table is None or spec.table.has("firm_ids"):
        candidates["firm_ids"] = sample.firm

    tests = {}
    for name, groups in candidates.items():
        p_values = {}
        for equation, shock, absorbed in zip(SHOCK_NAMES, shocks, sample.effects, strict=False):
            rows = np.flatnonzero(~np.isnan(shock))
            p_value = _equal_means_p_value(shock[rows], groups[rows], absorbed.take(rows))
            if p_value is not None:
                p_values[equation] = p_value
        if p_values:
            combined = min(1.0, len(p_values) * min(p_values.values()))
            tests[name] = OmittedEffects(combined, list(p_values))
    return tests


def _equal_means_p_value(values: Array, groups: Codes, absorbed: Effects) -> float | None:
    """The p-value of one F test. It is None if the groups are absorbed, or have too few rows."""
    means = Effects([groups])
    between_df = means.count - 1
    within_df = len(values) - means.count
    # When a few products change owner, product effects imply most of the firms' effects but not
    # all. So the groups count as absorbed unless they add over half of their degrees of freedom.
    added_df = Effects([*absorbed.factors, groups]).count - absorbed.count
    if between_df <= 0 or within_df <= 0 or added_df <= between_df / 2:
        return None
    within_squares = np.sum(means.absorb(values) ** 2)
    between_squares = max(len(values) * values.var() - within_squares, 0.0)
    statistic = (between_squares / between_df) / (within_squares / within_df)
    return float(special.fdtrc(between_df, within_df, statistic))


def _by_shock(rows: list, columns: list[str]) -> pd.DataFrame:
    """A table with a row for ξ and, if there is a cost equation, one for u."""
    return pd.DataFrame(rows, list(SHOCK_NAMES.values())[: len(rows)], columns)
