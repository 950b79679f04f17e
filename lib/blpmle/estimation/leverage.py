"""What dummies do to inference, which the regressors alone reveal."""

import numpy as np

from blpmle.core.layout.sample import Array, Codes

KEPT = 0.4  # a clustered variance that is expected to be under this part of the truth is not given


def unmeasured(basis: Array, inverse: Array, clusters: Codes) -> np.ndarray:
    """Which coefficients a sandwich on these clusters cannot give a standard error.

    A coefficient that rests on one cluster, as that cluster's dummy does, fits its shocks and
    leaves no residual to measure them by. For least squares with weights a and hat matrix H, the
    sandwich expects Σ_g a_g'(I − H_gg) a_g where the truth is a'a (Bell and McCaffrey, 2002).

    basis, inverse: Q and R⁻¹, for regressors Q R.
    """
    leverage, lost = np.bincount(clusters, np.sum(basis**2, 1)), np.zeros(len(inverse))
    if leverage.max() <= 1 - KEPT:
        return lost > 0
    inverse = inverse.T / np.linalg.norm(inverse, axis=1)
    # Clusters of less leverage lose too little to matter, and are nearly all of them.
    heavy = leverage > 0.05
    for rows in _members(clusters, heavy):
        block = basis[rows]
        if len(block) > len(inverse):
            block = np.linalg.qr(block).R
        lost += np.sum((block @ block.T @ (block @ inverse)) * (block @ inverse), 0)
    return 1 - lost < KEPT


def effects_within_markets(basis: Array, market: Codes) -> float:
    """The number of coefficients that tie together the residuals of one market's rows.

    It is Σ H_jk² over pairs of different rows in a market. A dummy for a market, or for a firm in
    it, counts as nearly one; a dummy for a product that many markets have counts as nothing.
    """
    own = np.sum(basis**2, 1)
    total = 0.0
    for rows in _members(market, np.bincount(market, own) > 0.05):
        block = basis[rows]
        gram = block @ block.T if len(rows) < block.shape[1] else block.T @ block
        total += np.sum(gram**2) - np.sum(own[rows] ** 2)
    return total


def _members(codes: Codes, chosen: np.ndarray) -> list[Codes]:
    order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.r_[0, np.bincount(codes)])
    return [order[ends[g] : ends[g + 1]] for g in np.flatnonzero(chosen)]
