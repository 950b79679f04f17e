"""Running an estimator of the core on one specification."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch

from blpmle.checks import reviewed
from blpmle.core.distributions.composite import CompositeLaw
from blpmle.core.distributions.law import Shocks
from blpmle.core.estimators.correction import corrected
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood, optimal_gmm
from blpmle.core.layout import OUTPUT, Array, Batch
from blpmle.core.search.multistart import Starts
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.starts import natural_units
from blpmle.core.search.status import Status
from blpmle.errors import InputError
from blpmle.estimation import errors, instruments
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.criteria import criterion_class, weighting_for
from blpmle.estimation.progress import reporter
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.result import Result
from blpmle.shocks import parts_of


def likelihood_name(likelihood: type[Likelihood]) -> str:
    """A variant that sets no name of its own must not pass for the likelihood it changes."""
    if not (isinstance(likelihood, type) and issubclass(likelihood, Likelihood)):
        raise InputError(f"`likelihood` must be a subclass of Likelihood, not {likelihood!r}.")
    return str(vars(likelihood).get("name", likelihood.__name__))


def likelihood_for(spec: Specification, settings: Settings, kind: type[Likelihood]) -> Likelihood:
    likelihood = kind(Batch([spec.sample], settings.inversion)).but(limits=_limits(spec, settings))
    if parts := parts_of(spec, settings.law):
        if likelihood.has_own_residuals:
            raise InputError(
                f"The likelihood {settings.estimator} has its own step for the linear parameters, "
                "so it cannot be used with `absorb`, `persistence` or Student's `shocks`."
            )
        likelihood.law = CompositeLaw(spec.sample, likelihood.projection, parts, settings.fixed_law)
    return likelihood


def run_mle(
    spec: Specification, settings: Settings, kind: type[Likelihood], starts: Array, progress: bool
) -> Result:
    with reporter("Maximum likelihood", progress, maximising=True) as report:
        estimate = estimate_mle(
            likelihood_for(spec, settings, kind).but(progress=report), settings, starts
        )
    return reviewed(
        spec, settings, errors.of_likelihood(estimate, settings), spec.likelihood_warnings
    )


def estimate_mle(objective: Likelihood, settings: Settings, starts: Array) -> Estimate:
    estimate = _with_columns_turned(partial(_off_poles, objective), starts)
    if settings.bias_correction and estimate.best.point.feasible:
        return corrected(estimate, list(starts))
    return estimate


def run_gmm(
    spec: Specification,
    settings: Settings,
    starts: Array,
    progress: bool,
    weights: Result | None = None,
) -> Result:
    """weights: a fit whose residuals set those of the first step."""
    chosen = instruments.choose(spec, settings)
    with reporter("GMM", progress, maximising=False) as report:
        moments = moments_for(spec, settings, chosen.matrices).but(progress=report)
        estimate = estimate_gmm(moments, spec, settings, starts, weights)
    if not estimate.best.point.feasible and (status := _without_weights(estimate, settings)):
        optima = [replace(end, status=status, earlier=False) for end in estimate.optima]
        estimate = replace(estimate, optima=optima)
    estimate = errors.of_moments(estimate, settings, weighting_for(spec.sample, settings))
    result = reviewed(spec, settings, estimate, chosen.warnings)
    return replace(result, instruments=chosen.names, first_stage=chosen.first_stage)


def _off_poles(objective: Likelihood, starts: Array) -> Estimate:
    """A higher α raises every cost. So if the best end is a pole, starts are added above it."""
    (estimate,) = maximum_likelihood(objective, [starts])
    if objective.limits.holds_alpha or not objective.is_at_pole(estimate.best.point):
        return estimate
    higher = np.where(objective.batch.form.on_price, [[1.5], [3.0]], 1) * estimate.best.point.theta
    return maximum_likelihood(objective, [np.vstack([starts, higher])])[0]


def moments_for(spec: Specification, settings: Settings, matrices: tuple[Array, Array]) -> Moments:
    moments = criterion_class(settings)(Batch([spec.sample], settings.inversion), [matrices])
    return moments.but(limits=_limits(spec, settings))


def estimate_gmm(
    fresh: Moments, spec: Specification, settings: Settings, starts: Array, weights: Result | None
) -> Estimate:
    weighting = weighting_for(spec.sample, settings)

    def search(points: Array) -> Estimate:
        moments, begin = fresh.but(), cast(Starts, points)  # a copy, whose weights will change
        residuals = None if weights is None else [torch.tensor(weights.residuals)]
        if settings.initial_update:
            (point,) = moments([0], points[:1])
            point = moments.at_alpha(0, point) if moments.concentrated() else point
            point = _at_best_output(moments, point)
            residuals, begin = [point.residuals], [point, *points[1:]]
            moments.weigh_survey(point)
        elif weights is not None and spec.sample.survey and len(weights.theta) == points.shape[1]:
            moments.weigh_survey(moments([0], weights.theta[None])[0])
        return gmm(moments, [begin], weighting, settings.steps, residuals)[0]

    estimate = _with_columns_turned(search, starts)
    if settings.estimator == "gmm_optimal" and estimate.best.point.feasible:
        (estimate,) = optimal_gmm([estimate], weighting)
    return estimate


def _at_best_output(moments: Moments, point: Point) -> Point:
    """To GMM the slope of costs in output is linear, so the first weights take its best value."""
    free = moments.batch.form.mask(OUTPUT) & ~moments.limits.fixed
    if not free.any() or not point.feasible:
        return point
    theta = point.theta.copy()
    theta[free] -= point.gradient[free] / point.curvature[free, free]
    return moments.reuse([0], [replace(point, theta=theta)])[0]


def run_optimal(spec: Specification, settings: Settings, first: Result, progress: bool) -> Result:
    """One GMM step, with optimal instruments at another fit's θ, β and γ."""
    sample, weighting = spec.sample, weighting_for(spec.sample, settings)
    matrices = sample.demand, sample.cost
    if not sample.form.supply:  # the first instruments predict its prices
        every = list(range(len(first.theta)))  # so they need not be enough to estimate θ
        matrices = instruments.choose(spec, replace(settings, fixed=every)).matrices
    moments = moments_for(spec, settings, matrices)
    held = moments.but(limits=Limits.of(sample.form, np.ones(len(first.theta), bool)))
    (estimate,) = gmm(held, [first.theta[None]], weighting, 1)
    if (point := estimate.best.point).feasible:
        beta, gamma = spec.linear(first.parameters)
        left = point.terms.outcomes.numpy() - [sample.demand @ beta, sample.cost @ gamma]
        point = replace(point, shocks=Shocks(torch.tensor(np.array(sample.absorbed(*left)))))
        end = replace(estimate.best, point=point, probes=(), status=first.best.status)
        with reporter("GMM", progress, maximising=False) as report:
            estimate = replace(estimate, objective=moments.but(progress=report), optima=[end])
            (estimate,) = optimal_gmm([estimate], weighting)
    return reviewed(spec, settings, errors.of_moments(estimate, settings, weighting), [])


def _with_columns_turned(search: Callable[[Array], Estimate], starts: Array) -> Estimate:
    """A Cholesky column and its negative are one model. So where a diagonal entry stops at zero,
    the way on is to turn the rest of its column, and that start is added."""
    estimate = search(starts)
    (sample,), limits = estimate.objective.batch.samples, estimate.objective.limits
    columns, under = sample.form.pairs[1], sample.form.place("correlation")
    stopped = (estimate.best.boundary & limits.positive)[columns] & ~limits.fixed[under]
    if not stopped.any():
        return estimate
    turned = estimate.best.point.theta.copy()
    turned[under] *= np.where(stopped, -1, 1)
    turned[columns[stopped]] = 0.1 * natural_units(sample)[columns[stopped]]
    return search(np.vstack([starts, turned]))


def _limits(spec: Specification, settings: Settings) -> Limits:
    return limits_of(spec, settings.bounds, settings.fixed)


def _without_weights(estimate: Estimate, settings: Settings) -> Status | None:
    """To the search, weights that do not exist look like a criterion with no feasible point."""
    if any(optimum.point.feasible for optimum in estimate.first_step):
        return Status.NO_WEIGHTS
    return Status.NO_FIRST_WEIGHTS if settings.initial_update or settings.borrowed else None


class _Fitter:  # TRANSITION
    def __init__(self, kind: type[Likelihood] | None) -> None:
        self.kind = kind

    def fit(
        self, spec: Specification, settings: Settings, starts: Array, progress: bool = False
    ) -> Result:
        if self.kind:
            return run_mle(spec, settings, self.kind, starts, progress)
        return run_gmm(spec, settings, starts, progress)

    def estimate(self, spec: Specification, settings: Settings, starts: Array) -> Estimate:
        if self.kind:
            return estimate_mle(likelihood_for(spec, settings, self.kind), settings, starts)
        moments = moments_for(spec, settings, instruments.choose(spec, settings).matrices)
        return estimate_gmm(moments, spec, settings, starts, None)


def fitter_for(settings: Settings, likelihood: Callable[[], type[Likelihood]]) -> _Fitter:
    return _Fitter(likelihood() if settings.method == "mle" else None)
