"""What a fit holds, labelled as the user's data are."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from blpmle.caller import entry
from blpmle.core.estimators.likelihood import Likelihood
from blpmle.core.market.state import State
from blpmle.errors import SolverError, warn
from blpmle.inference.likelihood_ratios import ChiSquared
from blpmle.inputs.specification import Specification
from blpmle.reporting import summary
from blpmle.results.result import Result

if TYPE_CHECKING:
    from blpmle.model import Model


class Estimated:
    def __init__(
        self,
        model: "Model",
        spec: Specification,
        result: Result,
        likelihood: type[Likelihood] | None,
    ) -> None:
        """spec: the model's, on the draws that the fit used."""
        self._model, self._spec, self._result = model, spec, result
        self._likelihood = likelihood
        self._names = result.names(self._spec)

    @cached_property
    def _state(self) -> State:
        """Demand alone leaves costs until they are needed. Without owners they are NaN."""
        spec, result = self._spec, self._result
        state = State(spec.sample, result.theta, result.delta, result.costs)
        if spec.form.supply or not result.feasible:
            return state
        costs = state.moved(result.theta).costs if spec.owned else result.costs * np.nan
        return replace(state, costs=costs)

    @property
    def model(self) -> "Model":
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
        return pd.Series(self._result.std_errors, self._names, name="std_error")

    @property
    @entry
    def simulation_errors(self) -> pd.Series:
        """How far other draws of the same size would move each estimate, or a finer rule would.

        NaN where there is no standard error, and 0 if there is nothing to integrate.
        """
        values = self._result.simulation_errors
        return pd.Series(values, self._names, name="simulation_error", copy=True)

    @property
    def agreement(self) -> pd.DataFrame | None:
        """A likelihood's tests against GMM: on both sides' `moments`, and on `demand`'s alone.

        The p-value is NaN where nothing could be checked. None for GMM.
        """
        if self._result.settings.method != "mle":
            return None
        rows = [row[:3] for row in self._result.agreement] or [(np.nan, 0, np.nan)] * 2
        table = pd.DataFrame(rows, ["moments", "demand"], ChiSquared._fields)
        return table.astype({"df": int})

    @property
    def micro(self) -> pd.DataFrame | None:
        """Each micro moment's `value` in the survey, the `model`'s, and the first's `std_error`."""
        return summary.micro_table(self._spec, self._result)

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

    def _require_estimates(self) -> None:
        if not self._result.feasible:
            raise SolverError(f"The fit failed, and has no estimates: {self._result.best.message}.")

    def _usable(self) -> State:
        self._require_estimates()
        if not self.converged:
            warn(f"This rests on a fit that did not converge: {self._result.best.message}.")
        return self._state
