"""The covariance of the normal tastes, from its Cholesky factor."""

import numpy as np
import pandas as pd

from blpmle.core.layout.sample import Array
from blpmle.errors import InputError
from blpmle.estimation.result import Result
from blpmle.inputs import Specification
from blpmle.postestimation.intervals import influence, wald


def taste_covariance(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    form = spec.sample.form
    if not form.sigmas:
        raise InputError("The model has no `random` formula, so its tastes have no covariance.")

    def covariance(parameters: Array) -> Array:
        factor = np.diag(parameters[1 : 1 + form.sigmas])
        for (row, column), value in zip(form.pairs, parameters[form.copies], strict=True):
            factor[row - 1, column - 1] = value
        return (factor @ factor.T).ravel()

    std_errors = np.linalg.norm(influence(spec.sample, result, covariance), axis=1)
    index = pd.MultiIndex.from_product([spec.terms[: form.sigmas]] * 2)
    return wald(covariance(result.parameters), std_errors, level, index)
