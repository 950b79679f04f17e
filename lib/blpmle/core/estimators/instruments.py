"""Instruments that are built from the data: sums, differentiation measures, and optimal ones."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from blpmle.core.layout import Array, Batch, Codes, Effects, Sample, at_outcome, crossed, members
from blpmle.core.market.costs import cost_function
from blpmle.core.market.equilibrium import approximate_equilibrium, solve_prices
from blpmle.core.market.implied import evaluate
from blpmle.core.market.state import State
from blpmle.core.search.objective import Point
from blpmle.core.search.space import FLOOR
from blpmle.core.search.starts import natural_units

# A column whose 1 − R² on other columns is under this differs from them only by rounding.
REDUNDANT = 1e-10

# Optimal instruments are computed with each σ at least this large, in natural units.
SMALLEST_SIGMA = 100 * FLOOR


def characteristic_sums(sample: Sample, values: Array) -> Array:
    """Build the instruments of Berry, Levinsohn and Pakes (1995).

    Args:
        sample: gives the markets, and the firms or the ownership matrices.
        values: characteristics, with shape (N, C).

    Returns:
        Their sums over the firm's other products, and then over rivals', with shape (N, 2 C).
    """
    if sample.ownership is None:
        by_firm = _group_totals(crossed([sample.market, sample.firm]), values)
        by_market = _group_totals(sample.market, values)
        return np.hstack([by_firm - values, by_market - by_firm])

    own_sums = np.zeros(values.shape)
    rival_sums = np.zeros(values.shape)
    for rows, ownership in zip(sample.market_rows(), sample.ownership, strict=True):
        siblings, rivals = _siblings_and_rivals(ownership == 1)
        own_sums[rows] = siblings @ values[rows]
        rival_sums[rows] = rivals @ values[rows]
    return np.hstack([own_sums, rival_sums])


def differentiation(market: Codes, firm: Codes, values: Array, local: bool = True) -> Array:
    """Build the differentiation instruments of Gandhi and Houde (2019).

    Args:
        market: each row's market, with shape (N,).
        firm: each row's firm, with shape (N,).
        values: characteristics, with shape (N, C).
        local: if True, count the products that are close in each characteristic. Close is within
            one standard deviation of the differences between products of one market. If False,
            sum the squared differences.

    Returns:
        The measures over the firm's other products, and then over rivals', with shape (N, 2 C).
    """
    market_rows = members(market)
    sizes = np.bincount(market)
    # Over all ordered pairs of J products, the squared differences sum to 2 J² times the variance.
    squared_differences = sum(2 * len(rows) ** 2 * values[rows].var(0) for rows in market_rows)
    pair_count = max(np.sum(sizes * (sizes - 1)), 1)
    deviations = np.sqrt(squared_differences / pair_count)

    own_sums = np.zeros(values.shape)
    rival_sums = np.zeros(values.shape)
    for rows in market_rows:
        siblings, rivals = _siblings_and_rivals(firm[rows, None] == firm[rows])
        for k, column in enumerate(values[rows].T):
            distances = np.abs(column[:, None] - column)
            measures = distances < deviations[k] if local else distances**2
            own_sums[rows, k] = (measures * siblings).sum(1)
            rival_sums[rows, k] = (measures * rivals).sum(1)
    return np.hstack([own_sums, rival_sums])


def screen(columns: Array, keep: int) -> np.ndarray:
    """Choose, in order, the columns that earlier ones do not explain.

    A column is redundant if its 1 − R² on the columns chosen before it is under `REDUNDANT`. R² is
    centred once those columns span a constant.

    Args:
        columns: shape (N, C).
        keep: how many of the first columns are chosen without a test.

    Returns:
        Whether each column is chosen, with shape (C,).
    """
    row_count, column_count = columns.shape
    # Usually every column passes, which one factorisation shows.
    if row_count >= column_count:
        unexplained_squares = np.diag(np.linalg.qr(columns, mode="r")) ** 2
        if (unexplained_squares > REDUNDANT * np.sum(columns**2, 0)).all():
            return np.ones(column_count, bool)

    basis = np.zeros(columns.shape, order="F")
    chosen = np.zeros(column_count, bool)
    for k, column in enumerate(columns.T):
        earlier = basis[:, : chosen.sum()]
        residual = column - earlier @ (earlier.T @ column)
        residual -= earlier @ (earlier.T @ residual)  # a second pass removes the first's rounding
        unexplained = residual @ residual

        spans_constant = np.sum(earlier.sum(0) ** 2) > row_count * (1 - REDUNDANT)
        total = column.var() * row_count if spans_constant else column @ column
        # A constant column has no centred total, so rounding error sets its threshold.
        threshold = max(REDUNDANT * total, REDUNDANT**2 * (column @ column))
        if k < keep or unexplained > threshold:
            basis[:, chosen.sum()] = residual / np.sqrt(unexplained)
            chosen[k] = True
    return chosen


def with_regressors(regressors: Array, *excluded: Array, effects: Effects | None = None) -> Array:
    """Give an equation's regressors, followed by the excluded instruments that pass `screen`.

    Args:
        regressors: shape (N, ·).
        excluded: the candidates, each with shape (N,) or (N, ·).
        effects: the equation's fixed effects, which can also make a candidate redundant.
    """
    columns = np.column_stack([regressors, *excluded])
    absorbed = columns if effects is None else effects.remainder(columns)
    return columns[:, screen(absorbed, regressors.shape[1])]


def optimal_instruments(
    batch: Batch, points: Sequence[Point], free: np.ndarray
) -> list[tuple[Array, Array] | None]:
    """Build feasible optimal instruments for demand and supply, at a first estimate.

    This is the "approximate" recipe of Conlon and Gortmaker (2020): set ξ = u = 0, solve for the
    equilibrium, and weight the derivatives of (ξ, u) in θ there by Σ⁻¹. Each side also keeps its
    own regressors and gains the other's.

    Args:
        batch: the samples.
        points: each sample's first estimate.
        free: marks the θ that are estimated, with shape (K,). A fixed one gets no instrument.

    Returns:
        Each sample's (Z_d, Z_s), or None where they cannot be computed.
    """
    theta = np.array(list(map(_theta_off_zero, batch.samples, points)))
    fitted = torch.stack([_fitted_outcomes(point) for point in points])
    costs = cost_function(batch.form).costs_at(fitted[:, 1])
    equilibrium = solve_prices(batch, theta, fitted[:, 0], costs)
    solved = np.flatnonzero(equilibrium.solved.all(1)).tolist()
    results: list[tuple[Array, Array] | None] = [None] * len(points)
    if not solved:
        return results

    expected = Batch(
        [at_outcome(batch.samples[r], equilibrium.prices[r], equilibrium.shares[r]) for r in solved]
    )
    delta = fitted[solved, 0, : expected.row_count]
    slopes = _shock_derivatives(expected, theta[solved], delta, invert=True)
    for position, own_slopes in zip(solved, slopes, strict=True):
        sample = batch.samples[position]
        row_count = len(sample.market)
        precision = np.linalg.inv(np.cov(points[position].residuals[:, :row_count].numpy()))
        demand, supply = np.tensordot(precision, own_slopes[:, :row_count, free], 1)
        if np.isfinite(demand).all():
            results[position] = (
                with_regressors(sample.demand, sample.cost, demand, effects=sample.effects[0]),
                with_regressors(sample.cost, sample.demand, supply, effects=sample.effects[1]),
            )
    return results


def demand_instruments(
    sample: Sample, point: Point, basis: Array, free: np.ndarray
) -> tuple[Array, Array] | None:
    """Build optimal instruments for demand alone, at the prices that the first ones predict.

    Args:
        sample: a sample with no supply side.
        point: its first estimate.
        basis: an orthonormal basis of the first instruments, after the effects, as (N, ·).
        free: marks the θ that are estimated, with shape (K,).

    Returns:
        (Z_d, Z_s), of which the second is only the cost regressors, or None if the derivatives
        are not finite.
    """
    row_count = len(sample.market)
    basis = basis[:row_count]
    price_function = sample.form.price_function
    regressor = price_function.column(sample.prices)
    absorbed = sample.effects[0].absorb(regressor)
    prices = price_function.prices_at(regressor - absorbed + basis @ (absorbed @ basis))

    theta = _theta_off_zero(sample, point)
    delta = _fitted_outcomes(point)[0, :row_count]
    at_prices = at_outcome(sample, prices, sample.shares)
    # Shares do not depend on costs, so the prices fill their place.
    shares = State(at_prices, theta, delta.numpy(), prices).shares()
    expected = Batch([at_outcome(sample, prices, shares)])
    implied = evaluate(
        expected, torch.tensor([0]), torch.tensor(theta)[None], delta[None], invert=False
    )
    slopes = implied.derivatives[0, 0].numpy()[:, free]
    if not np.isfinite(slopes).all():
        return None
    return with_regressors(sample.demand, slopes, effects=sample.effects[0]), sample.cost


def expected_sample(batch: Batch, theta: Array, fitted: Tensor) -> Sample:
    """Give a sample about the prices and shares that it would have at ξ = u = 0.

    Args:
        batch: holds the one sample.
        theta: shape (K,).
        fitted: δ and the cost or its log, less their shocks, with shape (2, N).

    Returns:
        The sample. Its prices and shares are NaN in any market where none can be found.
    """
    costs = cost_function(batch.form).costs_at(fitted[1:])
    return at_outcome(batch.samples[0], *approximate_equilibrium(batch, theta, fitted[:1], costs))


def expected_derivatives(batch: Batch, point: Point) -> Array:
    """Give the derivatives of (ξ, u) in θ in the `expected_sample` of a point.

    Returns:
        The derivatives, with shape (2, N, K). They are zero where that sample has no prices.
    """
    theta = _theta_off_zero(batch.samples[0], point)
    fitted = _fitted_outcomes(point)
    expected = Batch([expected_sample(batch, theta, fitted)])
    (slopes,) = _shock_derivatives(expected, theta[None], fitted[:1], invert=False)
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _shock_derivatives(batch: Batch, theta: Array, delta: Tensor, invert: bool) -> Array:
    """Give each sample's derivatives of (ξ, u) at its own θ, with shape (S, 2, N, K)."""
    samples = torch.arange(len(theta))
    implied = evaluate(batch, samples, torch.tensor(theta), delta, invert=invert)
    return implied.transformed(batch, samples, theta).derivatives.numpy()


def _fitted_outcomes(point: Point) -> Tensor:
    """Give δ and the cost or its log at ξ = u = 0, with shape (2, N)."""
    return point.implied.outcomes - point.residuals


def _theta_off_zero(sample: Sample, point: Point) -> Array:
    """Raise each σ just above zero, where its derivative points along the derivative in σ²."""
    smallest = SMALLEST_SIGMA * natural_units(sample)
    too_small = sample.form.mask("sigma") & (np.abs(point.theta) < smallest)
    return np.where(too_small, smallest, point.theta)


def _group_totals(groups: Codes, values: Array) -> Array:
    """Give each row its group's total of each column."""
    return np.array([np.bincount(groups, column)[groups] for column in values.T], float).T


def _siblings_and_rivals(same_firm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the pairs of different products that are of one firm, and the pairs that are of two."""
    return same_firm & ~np.eye(len(same_firm), dtype=bool), ~same_firm
