"""Whether an estimate rests on a few rows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.checks.case import FAR, Case, Findings, amount
from blpmle.core.estimators.influence import Influence, LinearLikelihood, LinearMoments, influence
from blpmle.core.estimators.moments import Weighting
from blpmle.core.layout import Codes, Sample
from blpmle.errors import listing


def influential_rows(case: Case) -> Findings:
    spec, result, free = case.spec, case.result, int((~case.result.held).sum())
    watched = _watched(spec.sample, result.held)
    found, by_row = _measured(case, watched), np.full((len(spec.index), len(result.theta)), np.nan)
    rows = np.flatnonzero(~spec.sample.exact.all(0))
    if found is not None:
        moves = np.zeros((len(by_row), free))
        moves[rows] = found.by_row[:, :free]
        by_row[:, ~result.held] = moves
    named = [] if found is None else rows[found.named].tolist()
    yield replace(result, influence=by_row, influential=named)
    if found is None or not named:
        return
    # The parameters that shape elasticities come first, where they move at all.
    sizes, mle = np.abs(found.together), result.settings.method == "mle"
    k = 0 if sizes[0] >= 1 else int((sizes[:free] if sizes[:free].max() >= 1 else sizes).argmax())
    # A step in a straight line can mistake even the direction of a long move.
    way = "move" if sizes.max() > FAR else "raise" if found.together[k] > 0 else "lower"
    subject, them = (f"{len(named):,} rows set", "them") if named[1:] else ("One row sets", "it")
    cause = ""
    if mle and spec.form.log_costs and result.costs.argmin() in named:
        cause = " With log costs every markup must be under its price, so the cheapest rows hold "
        cause += "alpha up."
    yield (
        f"{subject} the answer: {listing(map(spec.cite, named[:8]), 8, len(named))}. The other "
        f"rows do not predict {them}, and would {way} {spec.names[watched[k]]} by "
        f"{amount(sizes[k])}.{cause} Check {them} for mistakes, refit without {them}, or compare "
        f"with {'GMM' if mle else 'maximum likelihood'}. fit.influence() has every row."
    )


def _watched(sample: Sample, held: np.ndarray) -> Codes:
    """The parameters that a row must not move: all but the dummies' and the constants'.

    A dummy for a small group is meant to follow its rows, and a constant beside dummies is one.
    """
    regressors = np.hstack([sample.demand, sample.cost])
    values = (regressors != 0) & (regressors != regressors.max(0))
    return np.flatnonzero(np.r_[~held, values.any(0) & ((regressors != 0).mean(0) > 0.25)])


def _measured(case: Case, watched: Codes) -> Influence | None:
    """None if no θ is estimated, or its derivatives are too degenerate to tell."""
    estimate, settings = case.estimate, case.result.settings
    given = estimate.objective, estimate.best.point, estimate.held, watched
    if not estimate.held.all():
        with suppress(LinAlgError), np.errstate(all="ignore"):
            if settings.method == "mle":
                return influence(LinearLikelihood(*given))
            if settings.uncorrelated:  # that moment is not linear in the shocks: no row is named
                pulls = estimate.objective.pulls(estimate.best.point, estimate.held)
                moves = -pulls[: len(case.spec.index)] / estimate.std_errors[: len(estimate.held)]
                rows = ~case.spec.sample.exact.all(0)
                return Influence(moves[rows][:, ~estimate.held], watched[:0], np.zeros(0))
            return influence(LinearMoments(*given, Weighting(settings.clusters)))
    return None
