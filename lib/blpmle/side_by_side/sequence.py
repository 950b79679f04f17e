"""The five fits of `Model.fit_all`, from the fewest assumptions to the most."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from blpmle import fitting
from blpmle.caller import entry
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout import ALPHA
from blpmle.errors import InputError, Notice, SolverError, warn
from blpmle.estimation.bounds import limits_of
from blpmle.estimation.clusters import read_clusters
from blpmle.estimation.demand_alone import taken_as_exogenous, without_markups, without_supply
from blpmle.estimation.values import nonlinear_values, starting_points
from blpmle.fit import Fit
from blpmle.inputs.specification import Specification
from blpmle.options.fits import FitOptions, GMMOptions, LikelihoodOptions
from blpmle.results.clusters import FEW_CLUSTERS, dependent_groups
from blpmle.side_by_side.advice import DEMAND_GMM
from blpmle.side_by_side.fits import Fits

if TYPE_CHECKING:
    from blpmle.model import Model

# The errors are not clustered by default on fewer groups than this, or on fewer groups than this
# many for each excluded instrument of demand.
FEWEST_CLUSTERS = 15
CLUSTERS_PER_INSTRUMENT = 2

# The keyword arguments of a fit.
Arguments = dict[str, Any]


def fit_all(model: "Model", options: FitOptions) -> Fits:
    """Run each fit that the model can state, and keep the reason for any that has no estimates.

    Args:
        model: the model.
        options: the arguments of `Model.fit_all`.

    Raises:
        InputError: if an option is wrong for the model itself, and so for every fit.
    """
    arguments = _checked_arguments(model._specification, options)
    fits = {}
    reasons = {}
    for name, run in _steps(model._specification).items():
        try:
            fit = entry(run)(model, arguments)
            fit._require_estimates()
        except (InputError, SolverError) as error:
            reasons[name] = Notice(
                "fit-left-out", f"{name} is left out. {error}", getattr(error, "mentions", ())
            )
            warn(reasons[name])
            continue
        fits[name] = fit
        if not fit.converged:
            warn(Notice("not-converged", f"{name} did not converge: {fit._result.best.message}."))
    return Fits(fits, reasons)


def _steps(spec: Specification) -> dict[str, Callable[["Model", Arguments], Fit]]:
    """The fits by name. The first is least squares only if no other parameter needs instruments."""
    is_least_squares = len(taken_as_exogenous(spec)) == spec.form.demand_size
    return {
        "Least squares" if is_least_squares else "Exogenous price": _exogenous_price,
        DEMAND_GMM: _demand_gmm,
        "No-markup ML": _no_markup_likelihood,
        "Full GMM": _full_gmm,
        "Full ML": _full_likelihood,
    }


def _exogenous_price(model: "Model", arguments: Arguments) -> Fit:
    return _by_gmm(model, arguments | {"exogenous_prices": True})


def _demand_gmm(model: "Model", arguments: Arguments) -> Fit:
    return _by_gmm(model, arguments | {"supply": False})


def _no_markup_likelihood(model: "Model", arguments: Arguments) -> Fit:
    _require_costs(model)
    return _by_likelihood(model._of(without_markups(model._specification)), arguments)


def _full_gmm(model: "Model", arguments: Arguments) -> Fit:
    _require_costs(model)
    return _by_gmm(model, arguments)


def _full_likelihood(model: "Model", arguments: Arguments) -> Fit:
    _require_costs(model)
    if model._specification.form.markup_scale == 0:
        raise InputError(
            "The model has no markups, so it would repeat the likelihood without them."
        )
    return _by_likelihood(model, arguments)


def _require_costs(model: "Model") -> None:
    if model._specification.cost_side_lost:
        raise InputError(fitting.COST_SIDE_LOST)
    if not model._specification.form.supply:
        raise InputError("It explains prices too, so it needs a `cost` formula.")


def _by_gmm(model: "Model", arguments: Arguments) -> Fit:
    spec = model._specification
    is_demand_alone = arguments.get("exogenous_prices") or not arguments.get("supply", True)
    names = spec.form.names[: spec.form.demand_size] if is_demand_alone else spec.form.names
    options = GMMOptions.read(_fixing_only(names, arguments))
    return Fit(model, *fitting.fit_moments(spec, options), None)


def _by_likelihood(model: "Model", arguments: Arguments) -> Fit:
    spec = model._specification
    arguments = _fixing_only(spec.form.names, arguments) | {"likelihood": Likelihood}
    return Fit(model, *fitting.fit_likelihood(spec, LikelihoodOptions.read(arguments)), Likelihood)


def _fixing_only(names: list[str], arguments: Arguments) -> Arguments:
    """The arguments for a fit that has only these nonlinear parameters."""
    fixed = {name: value for name, value in arguments["fixed"].items() if name in names}
    return arguments | {"fixed": fixed}


def _checked_arguments(spec: Specification, options: FitOptions) -> Arguments:
    """Refuse options that no fit could use, and settle the clusters that all the fits share."""
    values = nonlinear_values(spec, options.fixed, "fixed")
    fixed = {name: x for name, x in zip(spec.form.names, values, strict=True) if not np.isnan(x)}
    starting_points(spec, options.start, options.starts, options.seed, fixed, limits_of(spec, {}))
    cluster = options.cluster
    if cluster is None:
        cluster = _default_clusters(spec)
    elif cluster is not False:
        read_clusters(spec, cluster)
    return vars(options) | {"fixed": fixed, "cluster": cluster}


def _default_clusters(spec: Specification) -> str | bool:
    """Name the groups within which the shocks are most likely to be correlated, or give False.

    They are the data's `clustering_ids`. Without those they are the series, if there are many and
    the plain logit's residuals persist along them, and otherwise the markets.
    """
    if spec.clusters is not None:
        return "clustering_ids"
    demand = without_supply(spec, build=True)
    sample = demand.sample
    outside_shares = 1 - np.bincount(sample.market, sample.shares)[sample.market]
    log_odds = np.log(sample.shares / outside_shares)
    prices = sample.characteristics[:, ALPHA]
    log_odds, prices = sample.unexplained(0, np.column_stack([log_odds, prices])).T
    (slope,) = np.linalg.lstsq(prices[:, None], log_odds, rcond=None)[0]
    residuals = log_odds - slope * prices
    markets, series = dependent_groups(demand, residuals[None], persistence=False)

    fewest = max(FEWEST_CLUSTERS, CLUSTERS_PER_INSTRUMENT * demand.demand_instruments.shape[1])
    series_count = 0 if series is None else series.max() + 1
    if series_count >= max(fewest, FEW_CLUSTERS):
        return "series"
    if markets.max() + 1 >= fewest:
        return "market_ids"
    return "series" if series_count >= fewest else False
