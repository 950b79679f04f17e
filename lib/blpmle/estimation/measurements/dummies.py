"""What dummies among the regressors do to inference. The regressors alone reveal it."""

from itertools import compress

import numpy as np

from blpmle.checks.dummies import harmless_effects
from blpmle.checks.evidence import Regressors
from blpmle.core.layout import Array, Codes, members
from blpmle.estimation.measurements.draft import Draft

# A standard error is withdrawn if the sandwich is expected to give under this part of the variance.
LEAST_VARIANCE_MEASURED = 0.4

# Groups with less leverage than this change too little to matter. Nearly all groups are such, so
# skipping them saves most of the work.
SLIGHT_LEVERAGE = 0.05


def withdraw_unmeasured_errors(draft: Draft) -> Draft:
    """Set to NaN the covariance of each β and γ that a sandwich cannot measure."""
    spec, result, settings = draft.spec, draft.result, draft.result.settings
    if settings.std_errors == "hessian" or np.isnan(result.covariance).all():
        return draft
    clusters = np.arange(len(spec.index)) if settings.clusters is None else settings.clusters
    projection = draft.estimate.objective.projection
    by_equation = [
        _is_unmeasured(basis[0].numpy(), inverse[0].numpy(), clusters)
        for basis, inverse in zip(projection.bases, projection.inverses, strict=True)
    ]
    is_unmeasured = np.zeros(len(result.parameters), bool)
    is_unmeasured[len(result.theta) : len(spec.names)] = np.concatenate(by_equation)
    if not is_unmeasured.any():
        return draft

    covariance = np.where(is_unmeasured | is_unmeasured[:, None], np.nan, result.covariance)
    names = list(compress(result.names(spec), is_unmeasured))
    return draft.with_result(covariance=covariance).with_evidence(unmeasured=names)


def count_dummies(draft: Draft) -> Draft:
    """Count each equation's regressors, and those that act as dummies within markets."""
    if not draft.result.estimator.uses_jacobian:
        return draft
    sample = draft.spec.sample
    bases = draft.estimate.objective.projection.bases
    regressors = {}
    for side, basis in zip(("demand", "cost"), bases, strict=True):
        columns = basis.shape[2]
        within_markets = 0.0
        if columns > harmless_effects(sample):
            within_markets = _dummies_within_markets(basis[0].numpy(), sample.market)
        regressors[side] = Regressors(columns, within_markets)
    return draft.with_evidence(regressors=regressors)


def _is_unmeasured(basis: Array, inverse: Array, clusters: Codes) -> np.ndarray:
    """A mask of the coefficients to which a sandwich on these clusters cannot give an error.

    A coefficient that rests on one cluster, as that cluster's dummy does, fits its shocks and
    leaves no residual to measure them by. For least squares with weights a and hat matrix H, the
    sandwich expects Σ_g a_g'(I − H_gg) a_g where the truth is a'a (Bell and McCaffrey, 2002).

    Args:
        basis: Q, for regressors Q R, with shape (N, columns).
        inverse: R⁻¹.
        clusters: each row's cluster.
    """
    columns = len(inverse)
    leverage = np.bincount(clusters, np.sum(basis**2, 1))
    if leverage.max() <= 1 - LEAST_VARIANCE_MEASURED:
        return np.zeros(columns, bool)

    # Each coefficient's weights are a = Q times its column of this, scaled so that a'a = 1.
    directions = inverse.T / np.linalg.norm(inverse, axis=1)
    missed = np.zeros(columns)
    for rows in compress(members(clusters), leverage > SLIGHT_LEVERAGE):
        block = basis[rows]
        if len(block) > columns:  # its triangular factor is smaller, and gives the same sum
            block = np.linalg.qr(block).R
        weights = block @ directions
        missed += np.sum((block @ block.T @ weights) * weights, 0)
    return 1 - missed < LEAST_VARIANCE_MEASURED


def _dummies_within_markets(basis: Array, market: Codes) -> float:
    """The number of coefficients that tie together the residuals of one market's rows.

    It is Σ H_jk² over the pairs of different rows in a market, for the hat matrix H = Q Q'. A dummy
    for a market, or for a firm in it, counts as nearly one. A dummy for a product that many markets
    have counts as nothing.
    """
    leverage = np.sum(basis**2, 1)
    total = 0.0
    for rows in compress(members(market), np.bincount(market, leverage) > SLIGHT_LEVERAGE):
        block = basis[rows]
        # The two Gram matrices have the same sum of squares, so the smaller one is used.
        gram = block @ block.T if len(rows) < block.shape[1] else block.T @ block
        total += np.sum(gram**2) - np.sum(leverage[rows] ** 2)
    return total
