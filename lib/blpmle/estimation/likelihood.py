"""Fitting a model by maximum likelihood."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blpmle.combinations import require_compatible
from blpmle.core.distributions.composite import CompositeDistribution
from blpmle.core.estimators.correction import corrected
from blpmle.core.estimators.influence import Influence, LinearLikelihood, influence
from blpmle.core.estimators.information import information
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.procedures import Estimate, likelihood_estimate, maximum_likelihood
from blpmle.core.estimators.zeros import (
    information_off_zero,
    with_near_zeros,
    with_probes,
    with_zeros,
)
from blpmle.core.layout import Array, Batch, Codes, is_within
from blpmle.errors import InputError
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.covariance import allowing_for_zeros
from blpmle.estimation.finish import finish
from blpmle.estimation.fitter import Fitter, with_cholesky_restart
from blpmle.estimation.measurements.draft import Draft
from blpmle.estimation.progress import reporter
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.clusters import dependent_groups
from blpmle.results.result import Result
from blpmle.shocks import components_of

# If the best search ends at a pole, starts are added at these multiples of its price coefficients.
MULTIPLES_OFF_POLE = (1.5, 3.0)


@dataclass(frozen=True)
class LikelihoodFitter(Fitter):
    """Maximum likelihood, with the correction for absorbed effects if the settings ask for it.

    Attributes:
        likelihood: the likelihood, or a user's variant of it.
    """

    likelihood: type[Likelihood] = Likelihood

    def estimate(self, spec: Specification, settings: Settings, starts: Array) -> Estimate:
        return _maximise(likelihood_for(spec, settings, self.likelihood), settings, starts)

    def fit(
        self, spec: Specification, settings: Settings, starts: Array, progress: bool = False
    ) -> Result:
        objective = likelihood_for(spec, settings, self.likelihood)
        with reporter("Maximum likelihood", progress, maximising=True) as report:
            estimate = _maximise(objective.but(progress=report), settings, starts)
        estimate = _with_reported_covariance(estimate, settings)
        return finish(self, spec, settings, estimate, spec.likelihood_warnings)

    def influence_functions(self, draft: Draft) -> Array:
        """A market's rows share its score equally, unless series or clusters part them."""
        spec, result, estimate = draft.spec, draft.result, draft.estimate
        assert estimate.information is not None
        clusters = result.settings.clusters
        splits_markets = clusters is not None and not is_within(spec.sample.market, clusters)
        series = dependent_groups(spec, result.residuals, result.settings.persistence).series
        needs_each_row = series is not None or splits_markets
        return estimate.information.influence_functions(estimate.held, needs_each_row)

    def leave_one_out(self, draft: Draft, examined: Codes) -> Influence:
        estimate = draft.estimate
        linear = LinearLikelihood(estimate.objective, estimate.best.point, estimate.held, examined)
        return influence(linear)

    def covariance_off_bounds(self, draft: Draft, at_bound: np.ndarray) -> Array:
        estimate = draft.estimate
        objective, point = estimate.objective, estimate.best.point
        free = ~estimate.held
        measured = information(objective, 0, with_probes(objective, point, free))
        completed = with_zeros(measured, point, at_bound.astype(float), free)
        return completed.covariance(estimate.held & ~at_bound, draft.result.settings.clusters)


def likelihood_name(likelihood: type[Likelihood]) -> str:
    """The name that a fit records for a likelihood.

    A variant that sets no name of its own goes by its class's, so that it cannot pass for the
    likelihood that it changes.

    Raises:
        InputError: if the argument is no subclass of `Likelihood`.
    """
    if not (isinstance(likelihood, type) and issubclass(likelihood, Likelihood)):
        raise InputError(f"`likelihood` must be a subclass of Likelihood, not {likelihood!r}.")
    return str(vars(likelihood).get("name", likelihood.__name__))


def likelihood_for(spec: Specification, settings: Settings, kind: type[Likelihood]) -> Likelihood:
    """Build a model's likelihood, with the bounds and the distribution that the settings ask for.

    Args:
        spec: the model.
        settings: the estimator's options.
        kind: the likelihood, or a user's variant of it.

    Returns:
        The criterion −ℓ, as a function of θ.
    """
    batch = Batch([spec.sample], settings.inversion)
    likelihood = kind(batch).but(limits=limits_of(spec, settings.bounds, settings.fixed))
    components = components_of(spec, settings)
    if not components:
        return likelihood
    features = {
        "own_residuals": likelihood.has_own_residuals,
        "persistence": settings.persistence,
        "shocks": settings.shocks,
        "variance": settings.variance_columns is not None,
    }
    require_compatible(features, spec.features)
    likelihood.distribution = CompositeDistribution(
        spec.sample, likelihood.projection, components, settings.fixed_distribution
    )
    return likelihood


def _maximise(objective: Likelihood, settings: Settings, starts: Array) -> Estimate:
    estimate = with_cholesky_restart(partial(_maximise_off_poles, objective), starts)
    if settings.bias_correction and estimate.best.point.feasible:
        return corrected(estimate, list(starts))
    return estimate


def _maximise_off_poles(objective: Likelihood, starts: Array) -> Estimate:
    """A higher α raises every cost. So if the best end is a pole, starts are added above it."""
    (estimate,) = maximum_likelihood(objective, [starts])
    point = estimate.best.point
    if objective.limits.holds_alpha or not objective.is_at_pole(point):
        return estimate
    on_price = objective.batch.form.on_price
    higher = [np.where(on_price, multiple, 1) * point.theta for multiple in MULTIPLES_OFF_POLE]
    (estimate,) = maximum_likelihood(objective, [np.vstack([starts, *higher])])
    return estimate


def _with_reported_covariance(estimate: Estimate, settings: Settings) -> Estimate:
    """The covariance clustered as asked, and allowing for any θ that ended at zero."""
    measured = estimate.information
    if measured is None:
        return estimate
    allows_for_zeros = estimate.best.converged and not settings.known_zeros

    # A corrected estimate's information is already measured off zero.
    if allows_for_zeros and not settings.bias_correction:
        optima = [with_near_zeros(estimate.objective, estimate.best), *estimate.optima[1:]]
        estimate = likelihood_estimate(estimate.objective, 0, optima, measured)
    if settings.clusters is not None:
        covariance = measured.covariance(estimate.held, settings.clusters)
        estimate = replace(estimate, covariance=covariance)
    if not allows_for_zeros:
        return estimate

    if not settings.bias_correction:
        measured = information_off_zero(estimate.objective, estimate.best)
    if measured is None or measured.offsets is None:
        return estimate
    held = estimate.held & (measured.offsets == 0)
    return allowing_for_zeros(
        estimate, measured.offsets, measured.covariance(held, settings.clusters)
    )
