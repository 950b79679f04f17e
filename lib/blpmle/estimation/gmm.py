"""Fitting a model by GMM."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from blpmle.checks.evidence import FirstStage
from blpmle.checks.instruments import first_stage_warnings
from blpmle.core.distributions.distribution import Shocks
from blpmle.core.estimators.influence import Influence, LinearMoments, influence
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.procedures import Estimate, gmm, optimal_gmm
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.estimators.zeros import offsets_from_zero
from blpmle.core.layout import OUTPUT, Array, Batch, Codes
from blpmle.core.search.multistart import Start
from blpmle.core.search.objective import Limits, Point
from blpmle.core.search.status import Status
from blpmle.errors import InputError, Notice
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.covariance import allowing_for_zeros
from blpmle.estimation.finish import finish
from blpmle.estimation.first_stage import first_stages
from blpmle.estimation.fitter import Fitter, with_cholesky_restart
from blpmle.estimation.instruments import choose_instruments
from blpmle.estimation.measurements.draft import Draft
from blpmle.estimation.progress import reporter
from blpmle.inputs.specification import Specification
from blpmle.options.settings import Settings
from blpmle.results.estimators import GMM
from blpmle.results.result import Result


class MomentsFitter(Fitter):
    """What the ways of fitting by GMM share: everything that is computed at their estimates."""

    def influence_functions(self, draft: Draft) -> Array:
        estimate = draft.estimate
        return estimate.objective.influence_functions(estimate.best.point, estimate.held)

    def leave_one_out(self, draft: Draft, examined: Codes) -> Influence:
        estimate, settings = draft.estimate, draft.result.settings
        if settings.uncorrelated:
            return self._first_order_influence(draft)
        weighting = Weighting(settings.clusters)
        return influence(
            LinearMoments(
                estimate.objective, estimate.best.point, estimate.held, examined, weighting
            )
        )

    def covariance_off_bounds(self, draft: Draft, at_bound: np.ndarray) -> Array:
        estimate = draft.estimate
        weighting = GMM(draft.result.settings).weighting(draft.spec.sample)
        held = estimate.held & ~at_bound
        return estimate.objective.covariance(0, estimate.best.point, weighting, held)

    def _first_order_influence(self, draft: Draft) -> Influence:
        """The moment E[ξ u] = 0 is not linear in the shocks, so no row is named as influential."""
        estimate = draft.estimate
        by_row = self.influence_functions(draft)[: len(draft.spec.index)]
        shifts = -by_row / estimate.std_errors[: len(estimate.held)]
        has_residual = ~draft.spec.sample.exactly_fitted.all(0)
        return Influence(
            shifts[np.ix_(has_residual, ~estimate.held)], np.zeros(0, np.int64), np.zeros(0)
        )


@dataclass(frozen=True)
class GMMFitter(MomentsFitter):
    """One or two steps of GMM, and then one with optimal instruments if the settings ask for it.

    Attributes:
        weights: a fit at whose residuals the first step's weights are efficient. Without it, they
            are those of two-stage least squares, or follow `initial_update`.
    """

    weights: Result | None = None

    def estimate(self, spec: Specification, settings: Settings, starts: Array) -> Estimate:
        moments = moments_for(spec, settings, choose_instruments(spec, settings).matrices)
        return self._all_steps(moments, settings, starts)

    def fit(
        self, spec: Specification, settings: Settings, starts: Array, progress: bool = False
    ) -> Result:
        sample = spec.sample
        instruments = choose_instruments(spec, settings)
        demand, supply = first_stages(sample, instruments.matrices, settings)
        notices = [*instruments.warnings, *_first_stage_warnings(demand, supply, settings)]

        moments = moments_for(spec, settings, instruments.matrices)
        with reporter("GMM", progress, maximising=False) as report:
            estimate = self._all_steps(moments.but(progress=report), settings, starts)
        estimate = _with_missing_weights_named(estimate, settings)
        estimate = _with_reported_covariance(estimate, settings, GMM(settings).weighting(sample))
        result = finish(self, spec, settings, estimate, notices)
        return replace(
            result,
            instruments=instruments.names,
            first_stage=demand.statistics | supply.statistics,
            effective_f=demand.effective | supply.effective,
        )

    def _all_steps(self, moments: Moments, settings: Settings, starts: Array) -> Estimate:
        estimator = GMM(settings)
        weighting = estimator.weighting(moments.batch.samples[0])
        search = partial(self._ordinary_steps, moments, settings, weighting)
        estimate = with_cholesky_restart(search, starts)
        if estimator.has_optimal_instruments and estimate.best.point.feasible:
            (estimate,) = optimal_gmm([estimate], weighting)
        return estimate

    def _ordinary_steps(
        self, unweighted: Moments, settings: Settings, weighting: Weighting, starts: Array
    ) -> Estimate:
        """Set the first weights, and take the one or two steps on the given instruments."""
        moments = unweighted.but()  # a copy, since the steps change its weights
        begin: list[Start] = list(starts)
        residuals = None
        if settings.initial_update:
            point = _at_best_linear_parameters(moments, starts[0])
            begin[0] = point
            residuals = [point.residuals]
            moments.reweight_terms(point)
        elif self.weights is not None:
            residuals = [torch.tensor(self.weights.residuals)]
            has_same_theta = len(self.weights.theta) == starts.shape[1]
            if moments.has_estimated_weights and has_same_theta:
                (point,) = moments([0], self.weights.theta[None])
                moments.reweight_terms(point)
        (estimate,) = gmm(moments, [begin], weighting, settings.steps, residuals)
        return estimate


@dataclass(frozen=True)
class OptimalStepFitter(MomentsFitter):
    """One step of GMM, with optimal instruments at another fit's θ, β and γ.

    The step starts from that fit, so the `starts` of its methods are ignored.

    Attributes:
        first: that fit, with only the parameters that this model has.
    """

    first: Result

    def estimate(self, spec: Specification, settings: Settings, starts: Array) -> Estimate:
        return self._step(spec, settings, progress=False)

    def fit(
        self, spec: Specification, settings: Settings, starts: Array, progress: bool = False
    ) -> Result:
        estimate = self._step(spec, settings, progress)
        weighting = GMM(settings).weighting(spec.sample)
        estimate = _with_reported_covariance(estimate, settings, weighting)
        demand, supply = ordinary_first_stages(spec, settings)
        notices = _first_stage_warnings(demand, supply, settings)
        weak = [notice for notice in notices if notice.code == "weak-instruments"]
        result = finish(self, spec, settings, estimate, weak)
        return replace(result, effective_f=demand.effective | supply.effective)

    def _step(self, spec: Specification, settings: Settings, progress: bool) -> Estimate:
        sample, first = spec.sample, self.first
        weighting = GMM(settings).weighting(sample)
        moments = moments_for(spec, settings, self._first_instruments(spec, settings))

        # A search in which every θ is held solves the markets at the first fit's θ.
        all_held = Limits.of(sample.form, np.ones(len(first.theta), bool))
        (estimate,) = gmm(moments.but(limits=all_held), [first.theta[None]], weighting, 1)
        point = estimate.best.point
        if not point.feasible:
            return estimate

        beta, gamma = spec.linear(first.parameters)
        xi, u = point.implied.outcomes.numpy() - [sample.demand @ beta, sample.cost @ gamma]
        shocks = Shocks(torch.tensor(np.array(sample.absorbed(xi, u))))
        end = replace(
            estimate.best, point=replace(point, shocks=shocks), probes=(), status=first.best.status
        )
        with reporter("GMM", progress, maximising=False) as report:
            at_first = replace(estimate, objective=moments.but(progress=report), optima=[end])
            (estimate,) = optimal_gmm([at_first], weighting)
        return estimate

    def _first_instruments(self, spec: Specification, settings: Settings) -> tuple[Array, Array]:
        """With a supply side the model itself predicts prices, and needs only the regressors."""
        if spec.form.supply:
            return spec.sample.demand, spec.sample.cost
        # The instruments only predict prices here, so they need not be enough to estimate θ.
        every_theta = list(range(len(self.first.theta)))
        return choose_instruments(spec, replace(settings, fixed=every_theta)).matrices


def moments_for(spec: Specification, settings: Settings, matrices: tuple[Array, Array]) -> Moments:
    """Build a model's GMM criterion, with the weights of two-stage least squares.

    Args:
        spec: the model.
        settings: the estimator's options.
        matrices: the instruments of demand and of supply, each starting with its regressors.

    Returns:
        The criterion N g'Wg, as a function of θ.
    """
    batch = Batch([spec.sample], settings.inversion)
    moments = GMM(settings).criterion_class(batch, [matrices])
    return moments.but(limits=limits_of(spec, settings.bounds, settings.fixed))


def ordinary_first_stages(spec: Specification, settings: Settings) -> tuple[FirstStage, FirstStage]:
    """The first stages of demand and supply on the model's own instruments, and not optimal ones.

    They are empty if those instruments are too few, or too many, to fit the model.
    """
    try:
        instruments = choose_instruments(spec, settings)
    except InputError:
        return FirstStage({}, {}), FirstStage({}, {})
    return first_stages(spec.sample, instruments.matrices, settings)


def _first_stage_warnings(
    demand: FirstStage, supply: FirstStage, settings: Settings
) -> list[Notice]:
    """The moment E[ξ u] = 0 identifies α with no instrument, so then only supply's are checked."""
    of_demand = [] if settings.uncorrelated else first_stage_warnings("demand", demand)
    return [*of_demand, *first_stage_warnings("supply", supply)]


def _at_best_linear_parameters(moments: Moments, theta: Array) -> Point:
    """The criterion at θ, but with the best values of the θ that enter the moments linearly.

    They are the slope of costs in output and, in some models of demand alone, α.
    """
    (point,) = moments([0], theta[None])
    if moments.concentrated():
        point = moments.at_alpha(0, point)
    is_output_slope = moments.batch.form.mask(OUTPUT) & ~moments.limits.fixed
    if not is_output_slope.any() or not point.feasible:
        return point
    newton_step = point.gradient[is_output_slope] / np.diag(point.curvature)[is_output_slope]
    best = point.theta.copy()
    best[is_output_slope] -= newton_step
    return moments.reuse([0], [replace(point, theta=best)])[0]


def _with_missing_weights_named(estimate: Estimate, settings: Settings) -> Estimate:
    """To the search, weights that do not exist look like a criterion with no feasible point."""
    if estimate.best.point.feasible:
        return estimate
    if any(end.point.feasible for end in estimate.first_step):
        status = Status.NO_WEIGHTS
    elif settings.initial_update or settings.uses_other_fit:
        status = Status.NO_FIRST_WEIGHTS
    else:
        return estimate
    optima = [replace(end, status=status, earlier=False) for end in estimate.optima]
    return replace(estimate, optima=optima)


def _with_reported_covariance(
    estimate: Estimate, settings: Settings, weighting: Weighting
) -> Estimate:
    """The covariance that allows for any θ that ended at zero."""
    moments, end = estimate.objective, estimate.best
    if settings.known_zeros or not end.converged:
        return estimate
    offsets = offsets_from_zero(moments, end)
    if not offsets.any():
        return estimate
    (point,) = moments([0], (end.point.theta + offsets)[None], [end.point])
    if not point.feasible:
        return estimate
    held = estimate.held & (offsets == 0)
    return allowing_for_zeros(estimate, offsets, moments.covariance(0, point, weighting, held))
