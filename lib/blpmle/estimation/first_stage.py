"""How well GMM's excluded instruments predict what is endogenous in an equation."""

from collections.abc import Sequence

import numpy as np

from blpmle.checks.evidence import FirstStage
from blpmle.core.estimators.instruments import REDUNDANT
from blpmle.core.layout import OUTPUT, PRICES, Array, Codes, Sample
from blpmle.options.settings import Settings
from blpmle.results.clusters import effect_shares

# This is added to a residual sum of squares before it divides, in case it is exactly zero.
SMALLEST_DIVISOR = 1e-300


def endogenous(sample: Sample, side: int, fixed: Sequence[int]) -> dict[str, Array]:
    """An equation's endogenous variables.

    Args:
        sample: the data.
        side: 0 for demand, or 1 for supply.
        fixed: the positions of the θ that are held. A variable whose coefficient is held needs no
            instrument, and is left out.

    Returns:
        Each variable by name, with shape (N,).
    """
    variables: dict[str, Array] = {}
    for block in sample.form.free(fixed):
        if block.of_supply == side:
            variables |= block.endogenous(sample)
    return variables


def first_stages(
    sample: Sample, instruments: tuple[Array, Array], settings: Settings
) -> tuple[FirstStage, FirstStage]:
    """Return the `first_stage` of demand, and that of supply."""
    demand, supply = instruments
    return first_stage(sample, 0, demand, settings), first_stage(sample, 1, supply, settings)


def first_stage(sample: Sample, side: int, instruments: Array, settings: Settings) -> FirstStage:
    """Regress an equation's endogenous variables on its instruments.

    With several variables, each F statistic is for the part of a variable that the others leave
    unexplained (Sanderson and Windmeijer, 2016).

    Args:
        sample: the data.
        side: 0 for demand, or 1 for supply.
        instruments: the regressors, then any variables that are taken as their own instruments,
            and then the excluded instruments.
        settings: the fit's options, which name those variables, the fixed θ and the clusters.

    Returns:
        The F statistics, or the reason why there are none.
    """
    exogenous = settings.exogenous if side == 0 else []
    variables = {
        name: values
        for name, values in endogenous(sample, side, settings.fixed).items()
        if name not in exogenous
    }
    if not variables:
        return FirstStage({}, {})
    included = (sample.demand, sample.cost)[side].shape[1] + len(exogenous)
    excluded = instruments.shape[1] - included
    if excluded == 0 and PRICES in variables:
        return FirstStage({}, {}, price_not_instrumented=True)

    # The basis keeps the order of the instruments, so its last columns span what the excluded ones
    # add to the rest.
    effects = sample.effects[side]
    basis = np.linalg.qr(effects.absorb(instruments))[0]
    values = effects.absorb(np.column_stack(list(variables.values())))
    coordinates = basis.T @ values
    residuals = values - basis @ coordinates
    explained = coordinates[included:]

    for k, name in enumerate(variables):
        is_reproduced = np.sum(residuals[:, k] ** 2) < REDUNDANT * np.sum(explained[:, k] ** 2)
        if is_reproduced and name in (PRICES, OUTPUT):
            return FirstStage({}, {}, reproduced=name)

    numerator_df = max(excluded + 1 - len(variables), 1)
    denominator_df = max(len(residuals) - instruments.shape[1] - effects.count, 0)
    # The fraction of a robust variance that fitting the instruments and the effects leaves.
    retained = 1 - instruments.shape[1] / len(residuals)
    retained = max(retained - effect_shares(sample, settings.clusters)[side], 0.0)
    statistics = {}
    effective = {}
    for k, name in enumerate(variables):
        combination = _less_the_others(explained, k)
        explained_squares = np.sum((explained @ combination) ** 2)
        residual_squares = np.sum((residuals @ combination) ** 2) + SMALLEST_DIVISOR
        statistic = explained_squares / numerator_df * denominator_df / residual_squares
        statistics[name] = float(statistic)

        scores = basis[:, included:] * (residuals @ combination)[:, None]
        mean_variance = _total_variance(scores, settings.clusters) / max(excluded, 1)
        statistic = explained_squares / numerator_df * retained / (mean_variance + SMALLEST_DIVISOR)
        effective[name] = float(statistic)
    return FirstStage(statistics, effective)


def _total_variance(scores: Array, clusters: Codes | None) -> float:
    """The trace of the robust or clustered covariance of the columns' sums.

    Montiel Olea and Pflueger's (2013) effective F is π'Z'Z π / tr(Z'Z V), for the first stage's
    coefficients π and their covariance V. With orthonormal instruments, this is that trace.
    """
    if clusters is None:
        return float(np.sum(scores**2))
    count = int(clusters.max()) + 1
    squares = sum(np.sum(np.bincount(clusters, column) ** 2) for column in scores.T)
    return float(squares * count / (count - 1))


def _less_the_others(explained: Array, k: int) -> Array:
    """The coefficients that give variable k less its two-stage least-squares fit on the others."""
    is_other = np.arange(explained.shape[1]) != k
    combination = np.ones(len(is_other))
    if is_other.any():
        slopes = np.linalg.lstsq(explained[:, is_other], explained[:, k], rcond=None)[0]
        combination[is_other] = -slopes
    return combination
