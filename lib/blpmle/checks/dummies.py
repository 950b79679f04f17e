"""What dummies do to inference, which the regressors alone reveal."""

from dataclasses import replace
from itertools import compress

import numpy as np

from blpmle.checks.case import Case, Findings
from blpmle.core.layout import Array, Codes, crossed, members
from blpmle.errors import listing
from blpmle.shocks.persistence import has_series_effects, tracks

KEPT = 0.4  # a clustered variance that is expected to be under this part of the truth is not given


# The likelihood's bias is from a half to two standard errors for each √N effects within markets.
MANY_EFFECTS = 0.5
MANY_REGRESSORS = 0.2  # for each row; the Hessian's standard errors are then a tenth too small
SLIGHT = 0.05  # groups of less leverage change too little to matter, and are nearly all of them


def small_groups(case: Case) -> Findings:
    """Each effect takes a degree of freedom that the likelihood's Jacobian does not count."""
    spec, settings, count = case.spec, case.result.settings, len(case.spec.index)
    if settings.method != "mle":
        return
    sample, most = spec.sample, MANY_EFFECTS * np.sqrt(count)
    factors = [] if settings.bias_correction else [x for e in sample.effects for x in e.factors]
    lagged = factors and settings.persistence and has_series_effects(sample, tracks(spec)[0])
    if (
        lagged
        or (factors and sample.exact.any(0).sum() > most)
        or any(_effects_within(codes, sample.market) > most for codes in factors)
    ):
        yield (
            "These absorbed effects bias maximum likelihood, by up to several standard errors, "
            "and more markets do not cure it. Leave `bias_correction` on."
        )
        return
    for side, basis in zip(
        ("demand", "cost"), case.estimate.objective.projection.bases, strict=True
    ):
        width = basis.shape[2]
        size = f"({width:,} columns for {count:,} rows)"
        if width > most and _dummies_within(basis[0].numpy(), sample.market) > most:
            yield (
                f"The {side} formula has dummies for small groups within markets {size}. They bias "
                "maximum likelihood, by up to several standard errors, and more markets do not "
                "cure it. Give them to `absorb`, which corrects that; or use GMM, which has none."
            )
            return
        if width > max(MANY_REGRESSORS * count, 10):
            yield (
                f"The {side} formula has dummies for small groups {size}. They can bias maximum "
                "likelihood, and they make its standard errors too small. Give them to `absorb`, "
                "use coarser groups, or compare with GMM."
            )
            return


def unmeasured_errors(case: Case) -> Findings:
    """Takes away the standard errors that a sandwich cannot give, and names them."""
    spec, result, settings = case.spec, case.result, case.result.settings
    if settings.std_errors == "hessian" or np.isnan(result.covariance).all():
        return
    clusters = np.arange(len(spec.index)) if settings.clusters is None else settings.clusters
    projection, lost = case.estimate.objective.projection, np.zeros(len(result.parameters), bool)
    factors = zip(projection.bases, projection.inverses, strict=True)
    sides = [_unmeasured(q[0].numpy(), inverse[0].numpy(), clusters) for q, inverse in factors]
    lost[len(result.theta) : len(spec.names)] = np.concatenate(sides)
    if lost.any():
        unit = "row" if settings.clusters is None else "cluster"
        moments = " Their moments are fitted exactly, and are left out of the weights."
        yield replace(result, covariance=np.where(lost | lost[:, None], np.nan, result.covariance))
        yield (
            f"There is no standard error for {listing(np.array(result.names(spec))[lost], 8)}: "
            f"each rests on about one {unit}, whose shocks it fits, so {settings.std_errors} "
            f"errors would be far too small.{moments if settings.method == 'gmm' else ''} The "
            "other errors stand. To test these, use the Hessian's errors of maximum likelihood, or "
            "groups that span more of the data."
        )


def _unmeasured(basis: Array, inverse: Array, clusters: Codes) -> np.ndarray:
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
    for rows in compress(members(clusters), leverage > SLIGHT):
        block = basis[rows]
        if len(block) > len(inverse):
            block = np.linalg.qr(block).R
        lost += np.sum((block @ block.T @ (block @ inverse)) * (block @ inverse), 0)
    return 1 - lost < KEPT


def _dummies_within(basis: Array, market: Codes) -> float:
    """The number of coefficients that tie together the residuals of one market's rows.

    It is Σ H_jk² over pairs of different rows in a market. A dummy for a market, or for a firm in
    it, counts as nearly one; a dummy for a product that many markets have counts as nothing.
    """
    own, total = np.sum(basis**2, 1), 0.0
    for rows in compress(members(market), np.bincount(market, own) > SLIGHT):
        block = basis[rows]
        gram = block @ block.T if len(rows) < block.shape[1] else block.T @ block
        total += np.sum(gram**2) - np.sum(own[rows] ** 2)
    return total


def _effects_within(codes: Codes, market: Codes) -> float:
    """The same, for one factor of effects."""
    cells = crossed([codes, market])
    return np.sum((np.bincount(cells)[cells] - 1) / np.bincount(codes)[codes] ** 2)
