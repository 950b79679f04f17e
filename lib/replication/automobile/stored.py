"""Estimates that an earlier notebook computed, as starting points for a later one."""

import pandas as pd

from blpmle.core.layout.sample import Array
from blpmle.inputs import Specification


def theta(parameters: pd.DataFrame, estimator: str, model: Specification) -> Array:
    """α and the σ, from a table with the columns of automobile.csv."""
    estimates = parameters.set_index(["estimator", "parameter"])["estimate"]
    return estimates[estimator][model.nonlinear_names].to_numpy()
