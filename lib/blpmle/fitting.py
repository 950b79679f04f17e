"""From the options of a fit to its result.

Each function matches the options with a model's data, which gives the `Settings` and the starting
points, and hands those to `blpmle.estimation`.
"""

from dataclasses import replace

from blpmle.arguments import switch
from blpmle.combinations import require_compatible
from blpmle.core.layout import Codes
from blpmle.errors import InputError, Notice
from blpmle.estimation.bounds import limits_of, read_bounds
from blpmle.estimation.clusters import read_clusters
from blpmle.estimation.demand_alone import (
    taken_as_exogenous,
    with_expected_prices,
    without_supply,
    without_supply_parameters,
)
from blpmle.estimation.gmm import GMMFitter, OptimalStepFitter
from blpmle.estimation.likelihood import LikelihoodFitter, likelihood_name
from blpmle.estimation.run import fit_model
from blpmle.estimation.values import split_fixed, starting_points
from blpmle.fit import Fit
from blpmle.inputs.specification import Specification
from blpmle.options.fits import FitOptions, GMMOptions, LikelihoodOptions
from blpmle.options.settings import Settings
from blpmle.results.clusters import FEW_EFFECTS, effect_shares, informative
from blpmle.results.result import Result
from blpmle.shocks import components_of
from blpmle.shocks.variance import read_variance

# Why a model from an old file cannot use a cost equation, although it was built with one.
COST_SIDE_LOST = (
    "This Model was loaded from a fit with supply=False or exogenous_prices=True, in a format "
    "before version 6. Such a file kept only the demand side, with that fit's instruments. To use "
    "a cost formula, build the Model again."
)


def fit_likelihood(spec: Specification, options: LikelihoodOptions) -> tuple[Specification, Result]:
    """Fit a model by maximum likelihood.

    Args:
        spec: the model.
        options: the arguments of `Model.fit_mle`.

    Returns:
        The model on the draws that the fit used, and the result.
    """
    if spec.cost_side_lost:
        raise InputError(COST_SIDE_LOST)
    require_compatible(vars(options) | {"fit_mle": True}, spec.features)
    variance_columns = None if options.variance is None else read_variance(spec, options.variance)
    corrects_bias = options.bias_correction
    if corrects_bias is None:
        corrects_bias = bool(spec.absorb)
    cluster, clusters = _named_clusters(spec, options)
    if clusters is None and options.std_errors == "clustered":
        cluster = "market"
        clusters = informative(spec.sample, spec.sample.market)
    settings = Settings(
        **options.choices(),
        method=options.method,
        estimator=likelihood_name(options.likelihood),
        std_errors="hessian" if clusters is None else "clustered",
        cluster=cluster,
        clusters=clusters,
        variance_columns=variance_columns,
        bias_correction=corrects_bias,
    )

    components = components_of(spec, settings)
    fixed, fixed_distribution = split_fixed(options.fixed, components)
    starts, fixed_positions = starting_points(
        spec, options.start, options.starts, options.seed, fixed, limits_of(spec, {})
    )
    settings = replace(
        settings,
        fixed=fixed_positions,
        distribution_names=[name for component in components for name in component.names],
        fixed_distribution=fixed_distribution,
    )
    fitter = LikelihoodFitter(options.likelihood)
    return fit_model(fitter, spec, settings, starts, options.progress)


def fit_moments(model: Specification, options: GMMOptions) -> tuple[Specification, Result]:
    """Fit a model by GMM.

    Args:
        model: the model.
        options: the arguments of `Model.fit_gmm`.

    Returns:
        The model as the fit used it, which is on the fit's draws and may lack the cost equation,
        and the result.
    """
    if model.cost_side_lost and options.uncorrelated:
        raise InputError(COST_SIDE_LOST)
    first_fit = _first_fit(options)
    exogenous = taken_as_exogenous(model) if options.exogenous_prices else []
    cluster, clusters = _named_clusters(model, options)
    spec = _equations_to_fit(model, options)
    if options.cluster is None and spec.clusters is not None:
        cluster = "clustering_ids"
        clusters = informative(spec.sample, spec.clusters)
    facts = {"clustered": clusters is not None, "exogenous_nests": len(exogenous) > 1}
    require_compatible(vars(options) | facts, spec.features)

    bounds = read_bounds(spec, options.bounds)
    fixed, _ = split_fixed(options.fixed, components=[])
    starts, fixed_positions = starting_points(
        spec, options.start, options.starts, options.seed, fixed, limits_of(spec, bounds)
    )
    reasons = list(spec.form.unidentified(spec.sample, fixed_positions))
    if reasons:
        raise InputError(reasons[0])
    counts_effects = options.count_effects
    if counts_effects is None:
        counts_effects = bool(effect_shares(spec.sample, clusters).max() > FEW_EFFECTS)
    settings = Settings(
        **options.choices(),
        method=options.method,
        estimator="gmm_optimal" if options.optimal_instruments else "gmm",
        std_errors="robust" if clusters is None else "clustered",
        cluster=cluster,
        clusters=clusters,
        fixed=fixed_positions,
        bounds=bounds,
        count_effects=counts_effects,
        uses_other_fit=options.weights is not None or first_fit is not None,
        exogenous=exogenous,
    )

    fitter: GMMFitter | OptimalStepFitter
    if first_fit is None:
        weights = None if options.weights is None else _result_of(options.weights, "weights", spec)
        fitter = GMMFitter(weights)
    else:
        _require_one_search(options, fixed_positions)
        if first_fit._spec.names not in (model.names, spec.names):
            raise InputError("`optimal_instruments` must be a fit with this model's parameters.")
        first = without_supply_parameters(spec, _result_of(first_fit, "optimal_instruments", spec))
        fitter = OptimalStepFitter(first)
        starts = first.theta[None]
    spec, result = fit_model(fitter, spec, settings, starts, options.progress)

    if model.cost_side_lost and options.supply and not options.exogenous_prices:
        notice = Notice("cost-side-lost", f"This fit uses demand's moments alone. {COST_SIDE_LOST}")
        result = replace(result, warnings=[notice, *result.warnings])
    return spec, result


def _named_clusters(spec: Specification, options: FitOptions) -> tuple[str | None, Codes | None]:
    """The name and each row's code of the clusters that `cluster` gives, if it gives any."""
    if options.cluster is None or options.cluster is False:
        return None, None
    return read_clusters(spec, options.cluster)


def _first_fit(options: GMMOptions) -> Fit | None:
    """The fit that `optimal_instruments` gives. If it gives none, it must be True or False."""
    if isinstance(options.optimal_instruments, Fit):
        return options.optimal_instruments
    switch("optimal_instruments", options.optimal_instruments)
    return None


def _equations_to_fit(model: Specification, options: GMMOptions) -> Specification:
    """The model, without its cost equation if the options set that aside."""
    if options.exogenous_prices:
        return without_supply(model, build=True)
    if options.supply:
        return model
    demand = without_supply(model)
    first_fit = _first_fit(options)
    if first_fit is None:
        return demand
    first = _result_of(first_fit, "optimal_instruments", demand)
    return with_expected_prices(demand, first_fit._spec, first)


def _require_one_search(options: GMMOptions, fixed_positions: list[int]) -> None:
    """Refuse the options of a search, where the only search starts from another fit."""
    has_defaults = options.starts == GMMOptions.starts and options.steps == GMMOptions.steps
    if options.start is not None or fixed_positions or not has_defaults:
        raise InputError(
            "With a fit as `optimal_instruments` there is one search, from that fit. Leave out "
            "`start`, `starts`, `fixed` and `steps`."
        )


def _result_of(fit: object, option: str, spec: Specification) -> Result:
    """The result of the fit that an option gives, which must suit the model `spec`."""
    if not isinstance(fit, Fit) or not fit._spec.has_rows_of(spec):
        raise InputError(f"`{option}` must be a fit of the same rows, in the same order.")
    if spec.cost and not fit._spec.cost:
        raise InputError(f"`{option}` must be a fit with a `cost` formula, as this model has.")
    fit._require_estimates()
    return fit._result
