"""How the GMM results depend on instruments, which the paper describes only in outline."""

from collections.abc import Callable

import pandas as pd

from blpmle.core.estimators.procedures import gmm
from blpmle.core.estimators.instruments import characteristic_sums, with_regressors
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.layout.panel import Panel
from blpmle.core.layout.sample import Array, Sample
from replication.simulation.design import TRUTH, generate
from replication.simulation.estimate import instruments

SCENARIO = "no_covariance"


def _with_sums(sample: Sample) -> tuple[Array, Array]:
    both = with_regressors(instruments(sample)[0], characteristic_sums(sample, sample.cost))
    return both, both


def _with_squares(sample: Sample) -> tuple[Array, Array]:
    _, x, w = sample.cost.T
    both = with_regressors(instruments(sample)[0], x * x, x * w, w * w)
    return both, both


VARIANTS: dict[str, Callable[[Sample], tuple[Array, Array]]] = {
    "As in our tables": instruments,
    "With sums of characteristics": _with_sums,
    "With a quadratic in x and w": _with_squares,
}


def vary_instruments(seed: int, replications: int) -> pd.DataFrame:
    """Rows like those of simulation.csv for each variant, on the study's first data sets."""
    data = generate(seed, SCENARIO, range(replications))
    panel, rows = Panel([replication.sample for replication in data]), []
    for variant, build in VARIANTS.items():
        moments = Moments(panel, [build(replication.truth) for replication in data])
        estimates = gmm(moments, [replication.starts for replication in data], Weighting())
        rows += [
            {
                "variant": variant,
                "scenario": SCENARIO,
                "replication": index,
                "estimator": "gmm",
                "parameter": parameter,
                "estimate": estimate.parameters[k],
                "std_error": estimate.std_errors[k],
                "converged": estimate.best.converged,
                "moments": estimate.moments,
            }
            for index, estimate in enumerate(estimates)
            for k, parameter in enumerate(TRUTH)
        ]
    return pd.DataFrame(rows)
