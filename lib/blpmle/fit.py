"""`Fit`: an estimate and everything that is done with it, labelled as the user's data are."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
import torch

from blpmle.alerts import warn
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.layout.sample import Array
from blpmle.core.market.state import State
from blpmle.errors import InputError, SolverError
from blpmle.estimation import options
from blpmle.estimation.findings import negative_costs, no_equilibrium, price_lovers
from blpmle.estimation.laws import likelihood_for
from blpmle.estimation.result import Result
from blpmle.estimation.run import run_gmm, run_mle
from blpmle.inputs import Specification
from blpmle.postestimation import comparison, nesting, ratios
from blpmle.postestimation.bootstrap import MAX_DRAWS, Bootstrap, bootstrap
from blpmle.postestimation.changes import read_change
from blpmle.postestimation.comparison import Side
from blpmle.postestimation.counterfactual import Counterfactual, Merger
from blpmle.postestimation.diagnostics import Diagnostics, Refit
from blpmle.postestimation.intervals import Interval, influence, wald
from blpmle.postestimation.ratios import ChiSquared
from blpmle.postestimation.refinement import refined
from blpmle.postestimation.tastes import taste_covariance
from blpmle.reporting import files, latex, storage, summary
from blpmle.reporting.report import Report, Reported


class Specified(Protocol):
    """What a fit needs of its `Model`."""

    _specification: Specification


class Fit(Reported):
    """What `Model.fit_mle`, `Model.fit_gmm` and `load` return. Print it for a summary.

    Results by product are in the order of the input rows, under their index. Matrices for one
    market are labelled by `product_ids` if the data have them, and else by that index.
    """

    def __init__(
        self, model: Specified, result: Result, likelihood: type[Likelihood] | None
    ) -> None:
        self._model, self._spec, self._result = model, model._specification, result
        self._likelihood = likelihood
        self._names = result.names(self._spec)

    @cached_property
    def _state(self) -> State:
        """Demand alone leaves costs until they are needed. Without owners they are NaN."""
        spec, result = self._spec, self._result
        state = State(spec.sample, result.theta, result.delta, result.costs)
        if spec.sample.form.supply or not result.feasible:
            return state
        costs = state.moved(result.theta).costs if spec.owned else result.costs * np.nan
        return replace(state, costs=costs)

    # ---- The estimate ----------------------------------------------------------------------------

    @property
    def model(self) -> Any:
        """The `Model`, which can be fitted again even after `load`."""
        return self._model

    @property
    def estimator(self) -> str:
        """One of "mle", "gmm" and "gmm_optimal", or the name of a variant of the likelihood."""
        return self._result.settings.estimator

    @property
    def estimates(self) -> pd.Series:
        """By parameter name. All NaN if no start led to a feasible point."""
        return pd.Series(self._result.parameters, self._names, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """By parameter name. NaN for one on the boundary."""
        values = np.sqrt(np.diag(self._result.covariance))
        return pd.Series(values, self._names, name="std_error")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates."""
        return pd.DataFrame(self._result.covariance, self._names, self._names, copy=True)

    @property
    def converged(self) -> bool:
        """Whether the gradient and the curvature at the estimate show an optimum."""
        return self._result.best.converged

    @property
    def log_likelihood(self) -> float | None:
        """The log density of shares and prices, constants included. None for GMM."""
        return -self._result.best.value if self._result.settings.method == "mle" else None

    @property
    def objective(self) -> float | None:
        """GMM's criterion N g'Wg. None for maximum likelihood."""
        return self._result.best.value if self._result.settings.method == "gmm" else None

    @property
    def hansen_j(self) -> ChiSquared | None:
        """GMM's test of its spare moments. None without any, or without efficient weights."""
        return summary.hansen_test(self._spec, self._result)

    @property
    def instruments(self) -> dict[str, list[str]]:
        """The names of the excluded instruments of GMM's first two steps, by side."""
        return {side: list(names) for side, names in self._result.instruments.items()}

    @property
    def on_boundary(self) -> list[str]:
        """The sigmas that ended at zero, and any other parameter at a bound."""
        return self._result.on_boundary(self._spec)

    @property
    def first_stage(self) -> dict[str, float]:
        """GMM's F statistic for the price and, with nests, for the log of the shares within
        them."""
        return dict(self._result.first_stage)

    @property
    def optima(self) -> pd.DataFrame:
        """Each distinct end of the searches, with the starts that led to it. The first is the fit.

        `gradient` is the largest slope and `curvature` the least eigenvalue of the Hessian of the
        function minimised, with each parameter scaled so that one unit moves utility by about one.
        """
        return summary.optima_table(self._spec, self._result)

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data and the fit."""
        return [*self._spec.warnings, *self._result.warnings]

    # ---- Inference -------------------------------------------------------------------------------

    def confidence_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate ± a multiple of its standard error, cut at its bounds."""
        return summary.parameter_table(self._spec, self._result, level)

    @torch.inference_mode(False)
    def lr_test(self, restricted: "Fit | options.Values", *, progress: bool = True) -> ChiSquared:
        """A likelihood-ratio test against a nested fit, or of values such as {"sigma[x]": 0}.

        Where a sigma is tested at zero, the p-value allows for the boundary.
        """
        self._require_maximum()
        if not isinstance(restricted, Fit):
            values = options.nonlinear_values(self._spec, restricted, "restricted")
            return ratios.values_test(self._objective(), self._result, values, progress)
        restricted._require_maximum()
        if restricted.estimator != self.estimator:
            raise InputError(
                f"The fits use different likelihoods: {self.estimator} and {restricted.estimator}."
            )
        small, large = sorted(
            (Side(fit._spec, fit._result, Likelihood) for fit in (restricted, self)),
            key=lambda side: nesting.estimated(*side[:2]),
        )
        counts = nesting.restrictions(*large[:2], *small[:2])
        comparison.warn_of_bias(small, large)
        comparison.warn_of_effects(large.spec, small.spec)
        return ratios.ratio_test(large.maximum - small.maximum, *counts)

    @torch.inference_mode(False)
    def profile_interval(
        self, parameter: str, level: float = 0.95, *, progress: bool = True
    ) -> Interval:
        """The values of alpha, a sigma or a pi that a likelihood-ratio test would not reject.

        Unlike an interval from standard errors, it is informative for a sigma at or near zero.
        """
        self._require_maximum()
        k = options.nonlinear_position(self._spec, parameter, "parameter")
        level = options.confidence(level)
        return ratios.profile_interval(
            self._objective(), self._result, k, parameter, level, progress
        )

    @torch.inference_mode(False)
    def bootstrap(
        self,
        draws: int = 200,
        by: Literal["market", "series"] = "market",
        seed: int = 0,
        *,
        progress: bool = True,
    ) -> Bootstrap:
        """Standard errors and intervals from refits, which trust no law for the shocks.

        By market, it draws whole markets with replacement. By series, it turns over each series'
        shocks at random and solves for new prices, which keeps their persistence.
        """
        self._usable()
        likelihood = self._likelihood_class() if self._result.settings.method == "mle" else None
        draws, seed = options.whole("draws", draws, 2, MAX_DRAWS), options.whole("seed", seed, 0)
        unit = options.choice("by", by, "market", "series")
        return bootstrap(self._spec, self._result, likelihood, draws, unit, seed, progress)

    def taste_covariance(self, level: float = 0.95) -> pd.DataFrame:
        """That of each pair of random coefficients, without demographics, with its interval.

        For a matrix, take one column and `unstack` it.
        """
        self._usable()
        return taste_covariance(self._spec, self._result, level)

    def influence(self) -> pd.DataFrame:
        """By how many standard errors alpha, each sigma and each pi would move without each row.

        These are first-order approximations: past about ten, only a refit tells the size or even
        the direction. The column `flagged` marks the rows that the fit warns of: those that the
        others fail to predict, and that together move an estimate.
        """
        self._require_estimates()
        if self._result.influence is None:
            raise InputError("This fit was saved without its rows' influence. Fit its model again.")
        table = pd.DataFrame(self._result.influence, self._spec.index, self._spec.nonlinear_names)
        return table.assign(flagged=np.isin(np.arange(len(table)), self._result.influential))

    def diagnose(
        self, more_draws: bool | Specified = True, *, progress: bool = True
    ) -> Diagnostics:
        """Evidence on normality, serial correlation, negative costs, rival optima and draws.

        more_draws: whether to refit on at least four times as many nodes; or the same model with
        more agents, which is the only way to redraw demographics or importance draws.
        """
        self._require_estimates()
        finer = self._finer(more_draws)
        if isinstance(finer, str):
            return Diagnostics(self._spec, self._result, self._state, finer)
        settings, start = self._result.settings, self._result.theta[None]
        if settings.clusters is not None and not finer.has_rows_of(self._spec):
            order = np.argsort(self._spec.sample.shares)[
                np.argsort(np.argsort(finer.sample.shares))
            ]
            settings = replace(settings, clusters=settings.clusters[order])
        if settings.method == "mle":
            result = run_mle(finer, settings, self._likelihood_class(), start, progress)
        else:
            result = run_gmm(finer, settings, start, progress)
        refit = Refit(result, max(map(len, finer.sample.weights)))
        return Diagnostics(self._spec, self._result, self._state, refit)

    # ---- What the estimate implies ---------------------------------------------------------------

    def costs(self) -> pd.Series:
        """Marginal costs, in levels."""
        return self._by_row(self._priced("Costs").costs, "costs")

    def markups(self, relative: bool = False) -> pd.Series:
        """p − c, or with `relative`, (p − c) / p."""
        prices = self._spec.sample.prices
        markups = self._by_row(prices - self._priced("Markups").costs, "markups")
        return markups / prices if relative else markups

    def residuals(self) -> pd.DataFrame:
        """The demand shock `xi` and, if there is a cost equation, the cost shock `u`."""
        self._require_estimates()
        table = pd.DataFrame(self._result.residuals.T, self._spec.index, ["xi", "u"], copy=True)
        return table if self._spec.sample.form.supply else table[["xi"]]

    def elasticities(self, market: object) -> pd.DataFrame:
        """Row j, column k is d log s_j / d log p_k."""
        code = self._spec.market_code(market)
        return self._matrix(self._usable().elasticities(code), code)

    def own_elasticities(self) -> pd.Series:
        """d log s_j / d log p_j, for every row."""
        return self._by_row(self._usable().own_elasticities(), "own_elasticities")

    def mean_elasticity(self, level: float = 0.95) -> Interval:
        """The mean over rows of the own-price elasticity, with a delta-method interval."""
        state = self._usable()

        def mean(parameters: Array) -> Array:
            return (
                state.moved(parameters[: len(state.theta)]).own_elasticities().mean(keepdims=True)
            )

        std_error = np.linalg.norm(influence(state.sample, self._result, mean), axis=1)
        table = wald(state.own_elasticities().mean(keepdims=True), std_error, level, pd.Index([0]))
        return Interval(*table.loc[0, list(Interval._fields)].tolist())

    def diversion_ratios(self, market: object) -> pd.DataFrame:
        """Row j, column k is the share of j's lost sales that go to k when j's price rises.

        The diagonal holds the share that goes to the outside good, so each row sums to one.
        """
        code = self._spec.market_code(market)
        return self._matrix(self._usable().diversion_ratios(code), code)

    def passthrough(self, market: object) -> pd.DataFrame:
        """Row j, column k is dp_j / dc_k in equilibrium."""
        code = self._spec.market_code(market)
        self._spec.require_owners("Pass-through rates")
        matrix = self._matrix(self._usable().passthrough(code), code)
        if not self._state.concave[code]:
            warn(
                f"The observed prices of market {self._spec.market_ids[code]!r} are no equilibrium "
                "at these estimates, so this is not how its prices would respond to costs."
            )
        return matrix

    def consumer_surplus(self) -> pd.Series:
        """By market, for each potential buyer, in the units of prices."""
        values = self._usable().consumer_surplus()
        warn(*price_lovers(self._spec, self._result))
        markets = pd.Index(self._spec.market_ids, name="market_ids")
        return pd.Series(values, markets, name="consumer_surplus")

    def merger(
        self, new_firm_ids: Any = None, *, costs: Any = None, ownership: Any = None
    ) -> Merger:
        """The equilibrium under new owners or costs. `SolverError` names markets that have none,
        before the change or after it.

        Args:
            new_firm_ids: one for each row, or a mapping from each firm bought to its buyer. If the
                model has an ownership matrix, its entries change only for pairs that join or part.
            costs: new marginal costs for each row, such as 0.95 * fit.costs().
            ownership: new matrices, in a form that `Model` takes, in place of `new_firm_ids`.

        A Series is matched to the products by its index, and anything else by position.
        """
        state = self._usable()
        if new_firm_ids is None and costs is None and ownership is None:
            raise InputError("A merger needs `new_firm_ids`, `ownership` or `costs`.")
        given = new_firm_ids, costs, ownership
        change = read_change(self._spec, state.costs, *given, ids_option="new_firm_ids")
        merger = Merger(self._spec, self._result, state, change)
        warn(*price_lovers(self._spec, self._result), *self._doubts())
        return merger

    def counterfactual(
        self,
        *,
        firm_ids: Any = None,
        ownership: Any = None,
        costs: Any = None,
        remove: Any = None,
        characteristics: Mapping[str, Any] | None = None,
        tax: Any = None,
        fixed_prices: Any = None,
    ) -> Counterfactual:
        """The equilibrium after any mix of changes. Shocks and absorbed effects stay as estimated.

        Args:
            firm_ids, ownership, costs: as `merger` takes them.
            remove: a mask of the products that are withdrawn.
            characteristics: new values by column. They move utility, tastes and costs, even those
                of `costs`, by the fitted formulas.
            tax: ad valorem rates. The seller keeps price / (1 + rate).
            fixed_prices: a mask of the products that keep their observed prices.

        A mask, a rate or a characteristic may be one value, for every row.
        """
        state, given = self._usable(), (firm_ids, costs, ownership, remove, characteristics, tax)
        if all(option is None for option in given):
            raise InputError(
                "A counterfactual needs `firm_ids`, `ownership`, `costs`, `remove`, "
                "`characteristics` or `tax`."
            )
        change = read_change(self._spec, state.costs, *given, fixed_prices)
        result = Counterfactual(self._spec, self._result, state, change)
        warn(*price_lovers(self._spec, self._result), *self._doubts())
        return result

    # ---- Reporting -------------------------------------------------------------------------------

    def summary(self) -> Report:
        """What printing the fit shows: text in a terminal, and tables in a notebook."""
        return self._report()

    def to_latex(self, path: files.PathLike | None = None, digits: int = 3) -> str:
        """A booktabs `tabular` of estimates and standard errors; `path` gets a copy."""
        text = latex.tabular(self._spec, self._result, options.whole("digits", digits, 0, 15))
        if path is not None:
            files.write(path, text.encode())
        return text

    def save(self, path: files.PathLike) -> None:
        """Writes the fit, with the data that it used, to one file for `blpmle.load`."""
        storage.save(path, self._spec, self._result)

    def _report(self) -> Report:
        return summary.summary(self._spec, self._result, self._state)

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._spec.index, name=name, copy=True)

    def _matrix(self, values: Array, market: int) -> pd.DataFrame:
        rows, products = self._spec.sample.market == market, self._spec.product_ids
        labels = (self._spec.index if products is None else pd.Index(products))[rows]
        return pd.DataFrame(values, labels, labels)

    def _require_estimates(self) -> None:
        if not self._result.feasible:
            raise SolverError(f"The fit failed, and has no estimates: {self._result.best.message}.")

    def _usable(self) -> State:
        self._require_estimates()
        if not self.converged:
            warn(f"This rests on a fit that did not converge: {self._result.best.message}.")
        return self._state

    def _priced(self, purpose: str) -> State:
        state = self._usable()
        self._spec.require_owners(purpose)
        warn(*self._doubts())
        return state

    def _doubts(self) -> list[str]:
        """The checks on costs that a fit of demand alone had no reason to make."""
        spec, state = self._spec, self._state
        if spec.sample.form.supply or not spec.owned:
            return []
        return [*negative_costs(spec, state.costs), *no_equilibrium(spec, self._result, state)]

    def _require_maximum(self, free: bool = True) -> None:
        if self._result.settings.method != "mle":
            raise InputError("Likelihood ratios need fits by maximum likelihood, not by GMM.")
        if free and self._result.settings.fixed:
            raise InputError(
                "Likelihood ratios need fits with no `fixed` parameter. To test values, pass them "
                "to the free fit's lr_test."
            )
        if not self.converged:
            message = self._result.best.message
            raise SolverError(f"Likelihood ratios need a fit that converged, but {message}.")

    def _likelihood_class(self) -> type[Likelihood]:
        if self._likelihood is None:
            raise InputError(
                f"The fit used the likelihood {self.estimator}, and a saved fit holds no code. "
                "Pass that class as blpmle.load(path, likelihood=...)."
            )
        return self._likelihood

    def _objective(self) -> Likelihood:
        if self._result.settings.bias_correction:
            raise InputError(
                "A fit that is corrected for bias is no maximum of the likelihood, so it has no "
                "profile and no test of values. Use its confidence_intervals() or bootstrap()."
            )
        return likelihood_for(self._spec, self._result.settings, self._likelihood_class())

    def _finer(self, more_draws: bool | Specified) -> Specification | str:
        if more_draws is not False and self._result.settings.borrowed:
            return "the fit's weights or instruments came from another fit"
        if isinstance(more_draws, bool):
            sample = refined(self._spec.sample) if more_draws else "no refit was asked for"
            return sample if isinstance(sample, str) else replace(self._spec, sample=sample)
        other = getattr(more_draws, "_specification", None)
        if (
            other is None
            or (other.names, other.sample.form) != (self._spec.names, self._spec.sample.form)
            or other.absorb != self._spec.absorb
            or not np.array_equal(np.sort(other.sample.shares), np.sort(self._spec.sample.shares))
        ):
            raise InputError(
                "`more_draws` must be True, False, or a Model with the same products and formulas."
            )
        return other
