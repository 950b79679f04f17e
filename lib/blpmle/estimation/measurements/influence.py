"""What each row contributes to the estimates."""

import numpy as np
from numpy.linalg import LinAlgError

from blpmle.checks.evidence import JointInfluence
from blpmle.core.estimators.influence import Influence
from blpmle.core.layout import Codes, Sample
from blpmle.estimation.measurements.draft import Draft

# A regressor that is nonzero in no more than this share of the rows is treated like a dummy.
SPARSE_SHARE = 0.25


def leave_one_out(draft: Draft) -> Draft:
    """Measure how far θ moves without each row, and find the rows that set the answer."""
    spec, result = draft.spec, draft.result
    shifts = np.full((len(spec.index), len(result.theta)), np.nan)
    examined = _examined_parameters(spec.sample, result.held)
    found = _influence(draft, examined)
    if found is None:
        return draft.with_result(influence=shifts)

    # A row that is fitted exactly moves nothing, and `found` leaves it out.
    rows = np.flatnonzero(~spec.sample.exactly_fitted.all(0))
    free = np.flatnonzero(~result.held)
    shifts[:, free] = 0.0
    shifts[np.ix_(rows, free)] = found.by_row[:, : len(free)]
    influential = rows[found.named].tolist()
    draft = draft.with_result(influence=shifts, influential=influential)
    if not influential:
        return draft
    return draft.with_evidence(joint_influence=JointInfluence(examined, found.together))


def influence_functions(draft: Draft) -> Draft:
    """Record each row's term in the error of θ, which a test between two estimators needs."""
    if not draft.estimate.best.converged or not draft.result.has_std_errors:
        return draft
    functions = draft.fitter.influence_functions(draft)
    if not np.isfinite(functions).all():
        return draft
    return draft.with_result(influence_functions=functions)


def _examined_parameters(sample: Sample, held: np.ndarray) -> Codes:
    """The positions of the parameters that a row must not move: the estimated θ, and the slopes.

    A dummy for a small group is meant to follow its rows, and a constant beside dummies is one.
    """
    regressors = np.hstack([sample.demand, sample.cost])
    is_nonzero = regressors != 0
    is_not_dummy = (is_nonzero & (regressors != regressors.max(0))).any(0)
    is_slope = is_not_dummy & (is_nonzero.mean(0) > SPARSE_SHARE)
    return np.flatnonzero(np.concatenate([~held, is_slope]))


def _influence(draft: Draft, examined: Codes) -> Influence | None:
    """It is None if no θ is estimated, or if the derivatives are too degenerate to tell."""
    if draft.estimate.held.all():
        return None
    try:
        with np.errstate(all="ignore"):
            return draft.fitter.leave_one_out(draft, examined)
    except LinAlgError:
        return None
