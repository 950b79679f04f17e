"""Hausman's (1978) test between two estimates of θ, and GMM's step from a likelihood's estimate.

Each estimate's error is a sum of its rows' `pulls`. The variance of their difference comes from the
sums of the pulls' differences by market, so neither estimator need be efficient.
Any survey adds loadings on its errors after the rows. Those are independent, and of unit variance.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from blpmle.core.estimators.information import residual_derivatives, survey_slopes
from blpmle.core.estimators.instruments import expected_derivatives
from blpmle.core.layout import Array, Codes, Effects, Sample
from blpmle.core.search.objective import Objective, Point

SPARE = 4  # the fewest sums, beyond one for each parameter, that can measure a variance
NOTHING = 1e-10  # a part of a variance, or of a slope, that is only rounding


class Test(NamedTuple):
    statistic: float  # F, on `df` and on the number of sums less `df` degrees of freedom
    df: int
    p_value: float


class Step(NamedTuple):
    shift: Array  # (K,) NaN for a θ that these moments cannot measure
    pulls: Array  # (N + M, K) likewise
    strength: float  # the first-stage F statistic of the first free θ


def hausman(
    difference: Array,
    gaps: Array,
    market: Codes,
    series: Codes | None,
    classic: Array | None = None,
) -> Test:
    """With too few sums for all of θ, it tests the first alone.

    gaps: (N, K) the differences of the pulls. classic: the difference of the two covariances. A
    few sums are often too small by chance, so their variance is raised towards that one, by up to
    three times its own error.
    """
    sums = min(int(codes.max()) + 1 for codes in (market, series) if codes is not None)
    kept = np.flatnonzero(np.isfinite(difference) & (np.abs(gaps).max(0, initial=0) > 0))
    kept = kept if sums >= len(kept) + SPARE else kept[: int(sums > SPARE)]
    if not len(kept):
        return Test(np.nan, 0, np.nan)
    scale = np.linalg.norm(gaps[:, kept], axis=0)
    values, vectors = np.linalg.eigh(variance(gaps[:, kept] / scale, market, series))
    used = values > NOTHING * values[-1]
    whiten, df = vectors[:, used] / np.sqrt(values[used]) / scale[:, None], int(used.sum())
    z = difference[kept] @ whiten
    if classic is not None:
        values, vectors = np.linalg.eigh(whiten.T @ classic[np.ix_(kept, kept)] @ whiten)
        z = z @ vectors / np.sqrt(values.clip(1, 1 + 3 * np.sqrt(2 / sums)))
    statistic = z @ z * (sums - df) / (df * (sums - 1))  # Hotelling's
    return Test(float(statistic), df, float(special.fdtrc(df, sums - df, statistic)))


def variance(pulls: Array, market: Codes, series: Codes | None) -> Array:
    """That of their total, from the sums by market, and whatever the sums by series add to it."""

    def by(codes: Codes) -> Array:
        sums = np.array([np.bincount(codes, column) for column in centred.T])
        return sums @ sums.T * (sums.shape[1] / max(sums.shape[1] - 1, 1))

    rows, survey = np.split(pulls, [len(market)])
    centred = rows - rows.mean(0)
    total = by(market) + survey.T @ survey
    if series is None:
        return total
    own = centred.T @ centred
    metric = own + NOTHING * np.diag(np.diag(own))
    values, vectors = linalg.eigh(by(series) - own, metric)
    return total + (metric @ vectors * values.clip(0)) @ vectors.T @ metric


def gmm_steps(
    objective: Objective, point: Point, held: np.ndarray, lift: Array, excluded: Array
) -> list[Step]:
    """Newton's step of GMM with Chamberlain's (1987) instruments, on both sides and on demand.

    lift: (K,) for any θ at zero, where its slopes are measured. It is freed if it would rise.
    excluded: (N, ·) the data's own instruments, which add to what demand's step expects.
    """
    sample, errors, size = objective.batch.samples[0], point.residuals.numpy(), len(held)
    actual = residual_derivatives(objective.projection, 0, point).numpy()
    survey = survey_slopes(objective, point, actual.shape[2])
    if lift.any():
        above = (point.theta + lift)[None]
        (lifted,) = objective.but(jacobian=False)([0], above, [point], invert=False)
        actual[..., :size] = np.where(lift > 0, lifted.terms.derivatives, actual[..., :size])
        survey[:, :size] = np.where(
            lift > 0, survey_slopes(objective, lifted, size), survey[:, :size]
        )
    expected = actual.copy()
    expected[..., :size] = sample.absorbed(*expected_derivatives(objective.batch, point))
    sigma = errors @ errors.T / errors.shape[1]
    weighted = np.array(sample.absorbed(*np.tensordot(np.linalg.inv(sigma), expected, 1)))
    micro = survey, objective.surveyed(point.terms)[:, 0]
    demand, steps = expected[:1].copy(), []
    if excluded.size:
        surprise = sample.unexplained(0, (actual - expected)[0, :, :size])
        demand[0, :, :size] += _predicted(sample, excluded, surprise)
    for z, known in ((weighted, expected), (demand / sigma[0, 0], demand)):
        free = np.r_[~held | (lift > 0), np.ones(actual.shape[2] - size, bool)]
        given = known, actual[: len(z)], errors[: len(z)]
        while True:
            step = _step(z, *given, free, size, sample.effects, *micro)
            if not (stays := free[:size] & (lift > 0) & ~(step.shift > 0)).any():
                break
            free[:size] &= ~stays
        steps.append(step)
    return steps


def _predicted(sample: Sample, instruments: Array, columns: Array) -> Array:
    """Each row's fit leaves that row out, so that many instruments bring no bias."""
    left = sample.unexplained(0, instruments)
    left /= np.linalg.norm(instruments, axis=0).clip(1e-300)
    basis, lengths, _ = np.linalg.svd(left, full_matrices=False)
    basis = basis[:, lengths**2 > NOTHING]
    fitted = basis @ (basis.T @ columns) - np.sum(basis**2, 1)[:, None] * columns
    return sample.effects[0].absorb(fitted)


def _step(
    instruments: Array,
    expected: Array,
    actual: Array,
    errors: Array,
    free: np.ndarray,
    size: int,
    effects: tuple[Effects, Effects],
    survey: Array,
    misses: Array,
) -> Step:
    """The first three are (sides, N, P). The last two are the whitened micro moments'."""
    sides, rows = errors.shape
    shift, pulls = np.full(size, np.nan), np.full((rows + len(survey), size), np.nan)
    used = np.flatnonzero(free & instruments.any((0, 1)))
    z, slopes = (
        np.vstack([x[..., used].reshape(errors.size, -1), survey[:, used]])
        for x in (instruments, actual)
    )
    z, units = z / np.linalg.norm(z, axis=0), np.linalg.norm(slopes, axis=0)
    jacobian, count = z.T @ slopes / units, int((used < size).sum())
    if not count or not np.isfinite(jacobian).all() or np.linalg.cond(jacobian) > 1 / NOTHING:
        return Step(shift, pulls, 0.0)
    every = z @ (np.linalg.inv(jacobian)[:count].T / units[:count])
    weights, loadings = every[: errors.size].reshape(sides, -1, count), every[errors.size :]
    pulls[:, used[:count]] = -np.vstack([np.einsum("snk,sn->nk", weights, errors), loadings])
    shift[used[:count]] = -np.r_[errors.ravel(), misses] @ every
    # The weights give the first slope a sum of one. This is the noise in that sum.
    noise = 0.0
    for side in range(sides):
        slope, known = effects[side].absorb(actual[side, :, used[0]]), expected[side][:, used]
        known = known / np.linalg.norm(known, axis=0).clip(1e-300)
        left = slope - known @ np.linalg.lstsq(known.T @ known, known.T @ slope, rcond=None)[0]
        noise = noise + weights[side, :, 0] * left
    return Step(shift, pulls, 1 / max(float(np.sum(np.square(noise))), 1e-300))
