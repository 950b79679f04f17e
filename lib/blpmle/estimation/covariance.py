"""The covariance that a fit reports when some θ ended at zero."""

from dataclasses import replace

import numpy as np

from blpmle.core.estimators.procedures import Estimate
from blpmle.core.estimators.zeros import error_scale_at_zero
from blpmle.core.layout import Array


def allowing_for_zeros(estimate: Estimate, offsets: Array, covariance: Array) -> Estimate:
    """Give an estimate the covariance that counts its θ at zero as estimated.

    Args:
        estimate: the estimate, whose own covariance treats those θ as known.
        offsets: how far off zero the slopes in each of them were measured, with shape (K,). It is
            zero for every other θ.
        covariance: that of all the parameters, at that point off zero.

    Returns:
        The estimate with that covariance, and with the errors of those θ moved to `zero_errors`. If
        the data cannot measure those θ at all, the estimate is returned as it was.
    """
    if np.isnan(covariance).all():
        return estimate
    scale = error_scale_at_zero(estimate.objective.batch.form, estimate.best.point.theta, offsets)
    zero_errors = np.sqrt(np.diag(covariance)[: len(offsets)]) * scale
    at_zero = np.flatnonzero(offsets)
    reported = covariance.copy()
    reported[at_zero, :] = np.nan
    reported[:, at_zero] = np.nan
    return replace(estimate, covariance=reported, zero_errors=zero_errors)
