"""GMM under other readings of the two sentences in which the paper gives its instruments."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import differentiation, with_regressors
from blpmle.core.estimators.moments import Moments
from blpmle.core.layout import Array, Batch, Sample
from replication.simulation.design import TRUTH, generate
from replication.simulation.estimate import at_starts, polynomial, std_errors, two_steps

BLOCK = 50
SCENARIO = "low_covariance"  # of those with normal shocks and the right model, we miss it most

Sides = tuple[Array, Array]  # the instruments of demand, and of supply


def _counts(sample: Sample, regressors: Array) -> Array:
    """Of the products that are close in each regressor but the constant."""
    return differentiation(sample.market, sample.firm, regressors[:, 1:])


def _predicted(sample: Sample) -> Array:
    """Price as the study's exogenous instruments predict it, in one column."""
    exogenous = np.c_[polynomial(sample), _counts(sample, sample.demand)]
    return exogenous @ np.linalg.lstsq(exogenous, sample.prices[:, None], rcond=None)[0]


def own_sides(sample: Sample) -> Sides:
    """Each side has 1, x and w, and counts in its own regressors and in predicted price."""
    close = differentiation(sample.market, sample.firm, _predicted(sample))
    demand, supply = (
        with_regressors(sample.cost, np.c_[_counts(sample, regressors), close])
        for regressors in (sample.demand, sample.cost)
    )
    return demand, supply


def predicted_itself(sample: Sample) -> Sides:
    """Both sides have 1, x and w, counts in x, and predicted price in place of counts in it."""
    shared = with_regressors(sample.cost, np.c_[_counts(sample, sample.demand), _predicted(sample)])
    return shared, shared


def both(sample: Sample) -> Sides:
    """Each side has its own regressors, counts in those, and predicted price."""
    demand, supply = (
        with_regressors(regressors, np.c_[_counts(sample, regressors), _predicted(sample)])
        for regressors in (sample.demand, sample.cost)
    )
    return demand, supply


READINGS: dict[str, Callable[[Sample], Sides]] = {
    "Each side's own instruments": own_sides,
    "Predicted price itself": predicted_itself,
    "Both": both,
}


def try_readings(seed: int, replications: int, scenario: str = SCENARIO) -> pd.DataFrame:
    """Rows like those of simulation.csv for each reading, all on the same data sets."""
    rows = []
    for first in range(0, replications, BLOCK):
        indices = range(first, min(first + BLOCK, replications))
        data = generate(seed, scenario, indices)
        batch = Batch([each.sample for each in data])
        for label, build in READINGS.items():
            moments = Moments(batch, [build(each.truth) for each in data])
            fits = two_steps(moments, at_starts(moments, data))
            rows += [
                {
                    "reading": label,
                    "scenario": scenario,
                    "replication": index,
                    "estimator": "gmm",
                    "parameter": parameter,
                    "estimate": fit.parameters[k],
                    "std_error": std_errors(fit)[k],
                    "converged": fit.best.converged,
                }
                for index, fit in zip(indices, fits, strict=True)
                for k, parameter in enumerate(TRUTH)
            ]
    return pd.DataFrame(rows)
