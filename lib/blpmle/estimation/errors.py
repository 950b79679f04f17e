"""The covariance that a fit reports: clustered as asked, and allowing for any θ at zero."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate
from blpmle.core.estimators.zeros import lifted_information, lifts, per_lifted, with_near_zeros
from blpmle.core.layout import Array
from blpmle.options.settings import Settings


def of_likelihood(estimate: Estimate[Likelihood], settings: Settings) -> Estimate[Likelihood]:
    if (own := estimate.information) is None:
        return estimate
    if estimate.best.converged and not (settings.known_zeros or settings.bias_correction):
        optima = [with_near_zeros(estimate.objective, estimate.best), *estimate.optima[1:]]
        estimate = likelihood_estimate(estimate.objective, 0, optima, own)
    if settings.clusters is not None:
        estimate = replace(estimate, covariance=own.covariance(estimate.held, settings.clusters))
    if settings.known_zeros or not estimate.best.converged:
        return estimate
    wide = (
        own if settings.bias_correction else lifted_information(estimate.objective, estimate.best)
    )
    if wide is None or wide.lift is None:
        return estimate
    return _widened(estimate, wide.lift, lambda held: wide.covariance(held, settings.clusters))


def of_moments(
    estimate: Estimate[Moments], settings: Settings, weighting: Weighting
) -> Estimate[Moments]:
    moments, end = estimate.objective, estimate.best
    if settings.known_zeros or not end.converged or not (lift := lifts(moments, end)).any():
        return estimate
    (point,) = moments([0], (end.point.theta + lift)[None], [end.point])
    if not point.feasible:
        return estimate
    return _widened(estimate, lift, lambda held: moments.covariance(0, point, weighting, held))


def _widened(
    estimate: Estimate, lift: Array, covariance: Callable[[np.ndarray], Array]
) -> Estimate:
    """As it was, if the data cannot measure those θ at all."""
    if np.isnan(wider := covariance(estimate.held & (lift == 0))).all():
        return estimate
    scale = per_lifted(estimate.objective.batch.form, estimate.best.point.theta, lift)
    errors, held = np.sqrt(np.diag(wider)[: len(lift)]) * scale, np.flatnonzero(lift)
    wider[held] = wider[:, held] = np.nan
    return replace(estimate, covariance=wider, zero_errors=errors)
