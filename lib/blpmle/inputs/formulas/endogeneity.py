"""Finding sales and prices under other names, by their values.

A regressor that is one of the model's outcomes passes every check on names, and biases the fit
badly. So each regressor x is compared with each outcome y over pairs of rows (j, k). If x is a
linear function of y, the ratio (x_j − x_k) / (y_j − y_k) is the same for every pair. The same is
tried with logarithms, which finds multiples and powers. Taking differences within a market cancels
a market's size, a deflator or a unit, and a few mistyped or rounded values do not hide the rest.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Array, Codes

# The two kinds of outcome that a column may copy.
SALES = "shares"
PRICE = "price"

# The pairs of rows are thinned to at most this many, so that the cost does not grow with the data.
MOST_PAIRS = 400
# A copy must agree on this many distinct differences. Small whole numbers often agree by chance.
FEWEST_DIFFERENCES = 8
# Differences in an outcome are distinct if they differ when rounded to this many decimals.
DISTINCT_DECIMALS = 9
# The relative error that a copy of sales may have. Sales are often rounded.
SALES_TOLERANCE = 0.02
# The relative error that a copy of the price, or of a market's total sales, may have. A cost
# shifter may follow the price closely and still be exogenous.
STRICT_TOLERANCE = 0.002
# A column is a copy if at least this fraction of the pairs have the median ratio.
FRACTION_AT_MEDIAN_RATIO = 0.7
# It is also a copy if at least this fraction have a ratio of one. That finds log shares within a
# nest, whose differences equal those of log shares only for pairs in one nest.
FRACTION_AT_UNIT_RATIO = 0.05
# A ratio counts as one if it is within this of one.
UNIT_RATIO_TOLERANCE = 1e-4


class _Comparison(NamedTuple):
    kind: str  # SALES or PRICE
    pairs: Codes  # (2, pairs), the two rows of each pair
    outcomes: Array  # (forms, N), the outcome in each form that is tried
    tolerance: float


class Outcomes:
    """The shares, the revenues and the prices, ready to be compared with other columns.

    Args:
        market: the market code of each row, with shape (N,).
        shares: with shape (N,).
        prices: with shape (N,).
    """

    def __init__(self, market: Codes, shares: Array, prices: Array) -> None:
        order = np.argsort(market, kind="stable")
        neighbours = np.stack([order[:-1], order[1:]])
        in_one_market = market[neighbours[0]] == market[neighbours[1]]
        within_markets = _thinned(neighbours[:, in_one_market])
        across_markets = _thinned(neighbours[:, ~in_one_market])

        log_shares = _log(shares)
        log_prices = _log(prices)
        # With the price, shares give revenues or, if they are shares of a budget, quantities.
        sales = np.stack([shares, log_shares, log_shares + log_prices, log_shares - log_prices])
        inside_share = np.bincount(market, shares)[market]
        totals = np.stack([inside_share, np.log(inside_share), np.log1p(-inside_share)])
        self._comparisons = [
            _Comparison(SALES, within_markets, sales, SALES_TOLERANCE),
            _Comparison(PRICE, within_markets, np.stack([prices, log_prices]), STRICT_TOLERANCE),
            _Comparison(SALES, across_markets, totals, STRICT_TOLERANCE),
        ]

    def copied_by(self, columns: Mapping[str, Array]) -> dict[str, str]:
        """Find the columns that are an outcome, up to a scale, a power or a logarithm.

        Args:
            columns: by name, each with shape (N,).

        Returns:
            For the name of each such column, SALES or PRICE.
        """
        found: dict[str, str] = {}
        for kind, pairs, outcomes, tolerance in self._comparisons:
            if not columns or pairs.shape[1] < FEWEST_DIFFERENCES:
                continue
            levels = np.array([column[pairs] for column in columns.values()])
            forms = np.stack([levels, _log(levels)], axis=1)  # (columns, 2 forms, 2 rows, pairs)
            column_differences = forms[:, :, 0] - forms[:, :, 1]
            outcome_differences = outcomes[:, pairs[0]] - outcomes[:, pairs[1]]
            is_copy = _are_proportional(column_differences, outcome_differences, tolerance)
            copies = {name: kind for name, hit in zip(columns, is_copy, strict=True) if hit}
            found = copies | found
        return found


def _are_proportional(
    column_differences: Array, outcome_differences: Array, tolerance: float
) -> np.ndarray:
    """Whether each column, in some form, moves in proportion to some form of the outcome.

    Args:
        column_differences: with shape (columns, column forms, pairs).
        outcome_differences: with shape (outcome forms, pairs).
        tolerance: the relative distance from the median ratio that still counts as agreement.
    """
    divisors = np.where(outcome_differences == 0, np.nan, outcome_differences)
    ratios = column_differences[:, :, None] / divisors  # (columns, forms, outcome forms, pairs)
    usable = np.isfinite(ratios).sum(axis=3)
    # Sorting puts NaN last, so this is the median of the other ratios.
    median = np.take_along_axis(np.sort(ratios), usable[..., None] // 2, axis=3)

    is_copy = np.zeros(len(column_differences), bool)
    for centre, error, fraction in (
        (median, tolerance, FRACTION_AT_MEDIAN_RATIO),
        (1.0, UNIT_RATIO_TOLERANCE, FRACTION_AT_UNIT_RATIO),
    ):
        agrees = np.abs(ratios - centre) < error * np.abs(centre)
        enough = agrees.sum(axis=3) >= np.maximum(fraction * usable, FEWEST_DIFFERENCES)
        for column, form, outcome in np.argwhere(enough):
            sizes = np.abs(outcome_differences[outcome, agrees[column, form, outcome]])
            if len(np.unique(sizes.round(DISTINCT_DECIMALS))) >= FEWEST_DIFFERENCES:
                is_copy[column] = True
    return is_copy


def _thinned(pairs: Codes) -> Codes:
    stride = 1 + pairs.shape[1] // MOST_PAIRS
    return pairs[:, ::stride]


def _log(values: Array) -> Array:
    return np.log(np.where(values > 0, values, np.nan))
