"""Finding sales and prices under other names, by their values.

A regressor that is one of the model's outcomes passes every check on names, and biases the fit
badly. Rows are compared in pairs within a market, so that a market's size, a deflator or a unit
cancels, and a few mistyped or rounded values do not hide the rest.
"""

from collections.abc import Mapping

import numpy as np

from blpmle.core.layout import Array, Codes

MOST_PAIRS = 400
FEWEST_STEPS = 8  # distinct differences in the outcome, so that small whole numbers prove nothing
SALES, PRICE = "shares", "price"


class Outcomes:
    """The differences that a copy of the shares, the revenue or the price would show."""

    def __init__(self, market: Codes, shares: Array, prices: Array) -> None:
        order = np.argsort(market, kind="stable")
        pairs = np.stack([order[:-1], order[1:]])
        together = market[pairs[0]] == market[pairs[1]]
        within, across = (
            chosen[:, :: 1 + chosen.shape[1] // MOST_PAIRS]
            for chosen in (pairs[:, together], pairs[:, ~together])
        )
        inside, logs = np.bincount(market, shares)[market], _log(np.c_[shares, prices].T)
        # Each has the relative error that it allows. Sales are often rounded; a cost shifter may
        # follow the price closely and still be exogenous.
        self._targets = [
            (SALES, within, np.stack([shares, logs[0], logs[0] + logs[1]]), 0.02),
            (PRICE, within, np.stack([prices, logs[1]]), 0.002),
            (SALES, across, np.stack([inside, np.log(inside), np.log1p(-inside)]), 0.002),
        ]

    def copied_by(self, columns: Mapping[str, Array]) -> dict[str, str]:
        """The columns that are SALES or PRICE, up to a scale, a power or a logarithm."""
        found: dict[str, str] = {}
        for kind, pairs, targets, tolerance in self._targets:
            if columns and pairs.shape[1] >= FEWEST_STEPS:
                values = np.array([column[pairs] for column in columns.values()])
                values = np.stack([values, _log(values)], 1)  # (column, form, side, pair)
                steps = targets[:, pairs[0]] - targets[:, pairs[1]]
                copies = _follow(values[:, :, None, 0] - values[:, :, None, 1], steps, tolerance)
                found = {
                    name: kind for name, hit in zip(columns, copies, strict=True) if hit
                } | found
        return found


def _follow(changes: Array, steps: Array, tolerance: float) -> np.ndarray:
    """By column, whether most changes are one multiple of the steps, or a good few equal them.

    The second finds shares within a nest, which follow the shares only for pairs in one nest.
    """
    ratios = changes / np.where(steps == 0, np.nan, steps)  # (column, form, target, pair)
    known = np.isfinite(ratios).sum(3, keepdims=True)
    usual = np.take_along_axis(np.sort(ratios), known // 2, 3)
    copies = np.zeros(len(changes), bool)
    for centre, error, share in ((usual, tolerance, 0.7), (1.0, 1e-4, 0.05)):
        agree = np.abs(ratios - centre) < error * np.abs(centre)
        enough = agree.sum(3) >= np.maximum(share * known[..., 0], FEWEST_STEPS)
        for column, form, target in np.argwhere(enough):
            distinct = np.unique(np.abs(steps[target, agree[column, form, target]]).round(9))
            copies[column] |= len(distinct) >= FEWEST_STEPS
    return copies


def _log(values: Array) -> Array:
    return np.log(np.where(values > 0, values, np.nan))
