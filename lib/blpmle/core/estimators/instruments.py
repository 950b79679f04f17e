"""Instruments built from the data."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Codes, Effects, Sample, at_outcome, crossed, members
from blpmle.core.market.equilibrium import rough_outcome, solve_prices
from blpmle.core.market.state import State
from blpmle.core.market.terms import evaluate
from blpmle.core.search.objective import Point
from blpmle.core.search.space import FLOOR
from blpmle.core.search.starts import natural_units

REDUNDANT = 1e-10  # a column with a smaller 1 − R² on others differs from them only by rounding


def characteristic_sums(sample: Sample, values: Array) -> Array:
    """BLP's instruments: sums of each column over the firm's other products, then over rivals."""
    sums = np.zeros((len(values), 2, values.shape[1]))
    if sample.ownership is None:
        owner = crossed([sample.market, sample.firm])
        by_firm, by_market = (
            np.array([np.bincount(codes, column)[codes] for column in values.T]).T
            for codes in (owner, sample.market)
        )
        return np.hstack([by_firm - values, by_market - by_firm])
    for rows, owners in zip(sample.market_rows(), sample.ownership, strict=True):
        siblings, rivals = _relations(owners == 1)
        sums[rows, 0], sums[rows, 1] = siblings @ values[rows], rivals @ values[rows]
    return sums.reshape(len(values), -1)


def differentiation(market: Codes, firm: Codes, values: Array, local: bool = True) -> Array:
    """Gandhi and Houde's (2019): for each column over the firm's other products, then over rivals,
    the number that are close or else the sum of squared differences.

    Close is within one standard deviation of the differences between products of one market.
    """
    sizes, markets = np.bincount(market), members(market)
    squares = sum(2 * len(rows) ** 2 * values[rows].var(0) for rows in markets)
    limits = np.sqrt(squares / max(np.sum(sizes * (sizes - 1)), 1))
    sums = np.zeros((len(values), 2, values.shape[1]))
    for rows in markets:
        siblings, rivals = _relations(firm[rows, None] == firm[rows])
        for k, column in enumerate(values[rows].T):
            apart = np.abs(column[:, None] - column)
            terms = apart < limits[k] if local else apart**2
            sums[rows, 0, k], sums[rows, 1, k] = (terms * siblings).sum(1), (terms * rivals).sum(1)
    return sums.reshape(len(values), -1)


def screen(columns: Array, keep: int) -> np.ndarray:
    """Which columns to use: the first `keep`, and each later one that is not redundant.

    R² is centred once the columns in use span a constant.
    """
    count, width = columns.shape
    if count >= width:  # usually every column passes, which one factorisation shows
        squares = np.sum(columns**2, 0)
        left = np.diag(np.linalg.qr(columns, mode="r")) ** 2
        if (left > REDUNDANT * squares).all():
            return np.ones(width, bool)
    basis = np.zeros((count, columns.shape[1]), order="F")
    used = np.zeros(columns.shape[1], bool)
    for k, column in enumerate(columns.T):
        known = basis[:, : used.sum()]
        residual = column - known @ (known.T @ column)
        residual -= known @ (known.T @ residual)  # twice, for orthogonality up to rounding
        has_constant = np.sum(known.sum(0) ** 2) > count * (1 - REDUNDANT)
        total = column.var() * count if has_constant else column @ column
        left = residual @ residual
        if k < keep or left > max(REDUNDANT * total, REDUNDANT**2 * (column @ column)):
            basis[:, used.sum()] = residual / np.sqrt(left)
            used[k] = True
    return used


def with_regressors(regressors: Array, *excluded: Array, effects: Effects | None = None) -> Array:
    """The regressors, followed by the excluded instruments that pass `screen`."""
    columns = np.column_stack([regressors, *excluded])
    left = columns if effects is None else effects.remainder(columns)
    return columns[:, screen(left, regressors.shape[1])]


def optimal_instruments(
    batch: Batch, points: Sequence[Point], free: np.ndarray
) -> list[tuple[Array, Array] | None]:
    """Feasible optimal instruments at a first estimate; None where they cannot be computed.

    This is the "approximate" recipe of Conlon and Gortmaker (2020): set ξ = u = 0, solve for the
    equilibrium, and weight the derivatives of (ξ, u) in θ there by Σ⁻¹. Each side also keeps its
    own regressors and gains the other's.

    free: (K,) the θ that are estimated. A fixed one is part of the model, and has no instrument.
    """
    theta = np.array(list(map(_off_zero, batch.samples, points)))
    fitted = torch.stack([point.terms.outcomes - point.residuals for point in points])
    costs = fitted[:, 1].exp() if batch.form.log_costs else fitted[:, 1]
    equilibrium = solve_prices(batch, theta, fitted[:, 0], costs)
    solved = np.flatnonzero(equilibrium.solved.all(1)).tolist()
    results: list[tuple[Array, Array] | None] = [None] * len(points)
    if len(solved) == 0:
        return results
    expected = Batch(
        [at_outcome(batch.samples[r], equilibrium.prices[r], equilibrium.shares[r]) for r in solved]
    )
    guess = fitted[solved, 0, : expected.row_count]
    terms = evaluate(expected, torch.arange(len(solved)), torch.tensor(theta[solved]), guess)
    terms = terms.transformed(expected, torch.arange(len(solved)), theta[solved])
    for r, derivatives in zip(solved, terms.derivatives.numpy(), strict=True):
        sample, count = batch.samples[r], int(batch.counts[r])
        precision = np.linalg.inv(np.cov(points[r].residuals[:, :count].numpy()))
        demand, supply = np.tensordot(precision, derivatives[:, :count, free], 1)
        if np.isfinite(demand).all():
            results[r] = (
                with_regressors(sample.demand, sample.cost, demand, effects=sample.effects[0]),
                with_regressors(sample.cost, sample.demand, supply, effects=sample.effects[1]),
            )
    return results


def expected_sample(batch: Batch, theta: Array, fitted: Tensor) -> Sample:
    """A batch's one sample, with about the prices and shares that it would have at ξ = u = 0.

    fitted: (2, N) δ and g(c) less those shocks. Where no prices can be found, they are NaN.
    """
    costs = fitted[1:].exp() if batch.form.log_costs else fitted[1:]
    return at_outcome(batch.samples[0], *rough_outcome(batch, theta, fitted[:1], costs))


def expected_derivatives(batch: Batch, point: Point) -> Array:
    """(2, N, K) those of (ξ, u) in θ in that sample, and zero where it has none."""
    theta, fitted = _off_zero(batch.samples[0], point), point.terms.outcomes - point.residuals
    expected = Batch([expected_sample(batch, theta, fitted)])
    terms = evaluate(
        expected, torch.tensor([0]), torch.tensor(theta)[None], fitted[:1], invert=False
    )
    terms = terms.transformed(expected, torch.tensor([0]), theta[None])
    return np.nan_to_num(terms.derivatives[0].numpy(), posinf=0, neginf=0)


def demand_instruments(
    sample: Sample, point: Point, basis: Array, free: np.ndarray
) -> tuple[Array, Array] | None:
    """The same recipe for demand alone, at the prices that the first instruments predict.

    basis: an orthonormal one of those instruments, after the effects.
    free: (K,) the θ that are estimated.
    """
    left = sample.effects[0].absorb(sample.prices)
    prices = sample.prices - left + basis[: len(left)] @ (left @ basis[: len(left)])
    theta = _off_zero(sample, point)
    delta = (point.terms.outcomes - point.residuals)[0, : len(left)]
    shares = State(at_outcome(sample, prices, sample.shares), theta, delta.numpy(), prices).shares()
    expected = Batch([at_outcome(sample, prices, shares)])
    point_at = torch.tensor([0]), torch.tensor(theta)[None], delta[None]
    terms = evaluate(expected, *point_at, invert=False)
    if not np.isfinite(slopes := terms.derivatives[0, 0].numpy()[:, free]).all():
        return None
    return with_regressors(sample.demand, slopes, effects=sample.effects[0]), sample.cost


def _off_zero(sample: Sample, point: Point) -> Array:
    """At σ = 0 the derivative vanishes. Just above, it points along the derivative in σ²."""
    least = 100 * FLOOR * natural_units(sample)
    small = sample.form.mask("sigma") & (np.abs(point.theta) < least)
    return np.where(small, least, point.theta)


def _relations(same: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which pairs of different products are of one firm, and which are of two."""
    return same & ~np.eye(len(same), dtype=bool), ~same
