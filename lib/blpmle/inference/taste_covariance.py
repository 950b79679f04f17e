"""The covariance of the normal tastes, from its Cholesky factor."""

import numpy as np
import pandas as pd

from blpmle.core.layout import Array
from blpmle.errors import InputError
from blpmle.inference.intervals import influence, wald
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


def taste_covariance(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    form = spec.form
    if not form.random:
        raise InputError("The model has no `random` formula, so its tastes have no covariance.")

    def covariance(parameters: Array) -> Array:
        factor = np.diag(parameters[sigmas := form.place("sigma")])
        factor[*(form.pairs - sigmas.start)] = parameters[form.place("correlation")]
        return (factor @ factor.T).ravel()

    std_errors = np.linalg.norm(influence(spec.sample, result, covariance), axis=1)
    index = pd.MultiIndex.from_product([form.random] * 2)
    return wald(covariance(result.parameters), std_errors, level, index)
