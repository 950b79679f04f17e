"""`Fit`: an estimate, and everything that a user does with it, labelled as their data are."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from blpmle.core.likelihood import Likelihood
from blpmle.estimation.result import Result
from blpmle.postestimation.outcomes import State

if TYPE_CHECKING:
    from blpmle.model import Model


class Fit:
    def __init__(self, model: "Model", result: Result, likelihood: type[Likelihood] | None) -> None:
        self._model, self._spec, self._result = model, model._specification, result
        self._state = State(self._spec.sample, result.theta, result.delta, result.costs)
        self.estimates = pd.Series(result.parameters, self._spec.names)
        self.std_errors = pd.Series(np.sqrt(np.diag(result.covariance)), self._spec.names)
        self.converged = result.best.converged
        self.log_likelihood = -result.best.value if result.settings.method == "mle" else None
        self.warnings = [*self._spec.warnings, *result.warnings]

    def costs(self) -> pd.Series:
        return pd.Series(self._result.costs, self._spec.index, name="costs")

    def markups(self) -> pd.Series:
        return (self._spec.sample.prices - self.costs()).rename("markups")

    def elasticities(self, market: object) -> pd.DataFrame:
        code = self._spec.market_code(market)
        labels = self._spec.index[self._spec.sample.market == code]
        return pd.DataFrame(self._state.elasticities(code), labels, labels)
