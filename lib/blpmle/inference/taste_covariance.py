"""The covariance of the random coefficients, from its Cholesky factor."""

import numpy as np
import pandas as pd

from blpmle.core.layout import Array
from blpmle.core.layout.form import term_label
from blpmle.errors import InputError
from blpmle.inference.intervals import delta_method_errors, wald
from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


def taste_covariance(spec: Specification, result: Result, level: float) -> pd.DataFrame:
    """Tabulate L L', where L is lower triangular and has the σ on its diagonal.

    Args:
        spec: The model and its data.
        result: The fit.
        level: The coverage of the delta method's intervals.

    Returns:
        A table of intervals, with a row for each ordered pair of random coefficients.

    Raises:
        InputError: If the model has no random coefficients.
    """
    form = spec.form
    if not form.random:
        raise InputError("The model has no `random` formula, so its tastes have no covariance.")
    sigmas = form.place("sigma")
    rows, columns = form.pairs - sigmas.start

    def covariance(parameters: Array) -> Array:
        cholesky = np.diag(parameters[sigmas])
        cholesky[rows, columns] = parameters[form.place("correlation")]
        return (cholesky @ cholesky.T).ravel()

    std_errors = delta_method_errors(spec.sample, result, covariance)
    labels = [term_label(term, form.log_price) for term in form.random]
    pairs = pd.MultiIndex.from_product([labels, labels])
    return wald(covariance(result.parameters), std_errors, level, pairs)
