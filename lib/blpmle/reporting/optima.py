"""The table of the distinct points at which a fit's searches ended."""

import pandas as pd

from blpmle.inputs.specification import Specification
from blpmle.results.result import Result


def optima_table(spec: Specification, result: Result) -> pd.DataFrame:
    """Tabulate the ends of the searches, the best one first.

    Args:
        spec: The model, which names the parameters.
        result: The fit.

    Returns:
        A row for each end. `Fit.optima` describes the columns.
    """
    estimator = result.estimator
    return pd.DataFrame(
        {
            estimator.criterion_name: estimator.reported_value(end.value),
            "converged": end.converged,
            "starts": tuple(end.starts),
            "gradient": end.gradient,
            "curvature": end.curvature,
            "message": end.message,
            **dict(zip(spec.form.names, end.theta, strict=True)),
        }
        for end in result.optima
    )
