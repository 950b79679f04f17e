"""GMM under other readings of the two sentences in which the paper gives its instruments."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from blpmle.core.estimators.instruments import differentiation, with_regressors
from blpmle.core.estimators.moments import Moments
from blpmle.core.layout import Array, Batch, Sample
from replication.simulation.design import TRUTH, generate
from replication.simulation.estimate import at_starts, polynomial, std_errors, two_steps

# The number of replications that are fitted together.
BLOCK_SIZE = 50
# Of the scenarios with normal shocks and a correct model, this is where we miss the paper most.
SCENARIO = "low_covariance"

# The instruments of the demand equation, and those of the cost equation.
Instruments = tuple[Array, Array]


def separate_counts(sample: Sample) -> Instruments:
    """Each equation has 1, x and w, and counts in its own regressors and in predicted price."""
    close_in_price = differentiation(sample.market, sample.firm, _predicted_prices(sample))

    def for_equation(regressors: Array) -> Array:
        excluded = np.column_stack([_counts(sample, regressors), close_in_price])
        return with_regressors(sample.cost, excluded)

    return for_equation(sample.demand), for_equation(sample.cost)


def predicted_price_itself(sample: Sample) -> Instruments:
    """Both equations have 1, x and w, counts in x, and predicted price instead of counts in it."""
    excluded = np.column_stack([_counts(sample, sample.demand), _predicted_prices(sample)])
    shared = with_regressors(sample.cost, excluded)
    return shared, shared


def both_changes(sample: Sample) -> Instruments:
    """Each equation has its own regressors, counts in those regressors, and predicted price."""

    def for_equation(regressors: Array) -> Array:
        excluded = np.column_stack([_counts(sample, regressors), _predicted_prices(sample)])
        return with_regressors(regressors, excluded)

    return for_equation(sample.demand), for_equation(sample.cost)


READINGS: dict[str, Callable[[Sample], Instruments]] = {
    "Each side's own instruments": separate_counts,
    "Predicted price itself": predicted_price_itself,
    "Both": both_changes,
}


def try_readings(seed: int, replications: int, scenario: str = SCENARIO) -> pd.DataFrame:
    """Fit the same data sets by two-step GMM under each reading.

    Args:
        seed: The master seed of the data sets.
        replications: The number of data sets.
        scenario: A key of `design.SCENARIOS`.

    Returns:
        Rows like those of simulation.csv, with the reading's label in a further column.
    """
    rows = []
    for first in range(0, replications, BLOCK_SIZE):
        indices = range(first, min(first + BLOCK_SIZE, replications))
        block = generate(seed, scenario, indices)
        batch = Batch([replication.sample for replication in block])
        for label, build_instruments in READINGS.items():
            moments = Moments(batch, [build_instruments(each.truth) for each in block])
            fits = two_steps(moments, at_starts(moments, block))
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


def _counts(sample: Sample, regressors: Array) -> Array:
    """The numbers of own and of rival products that are close in each regressor but the first."""
    return differentiation(sample.market, sample.firm, regressors[:, 1:])


def _predicted_prices(sample: Sample) -> Array:
    """Prices as the study's exogenous instruments predict them, with shape (N, 1)."""
    exogenous = np.column_stack([polynomial(sample), _counts(sample, sample.demand)])
    return exogenous @ np.linalg.lstsq(exogenous, sample.prices[:, None], rcond=None)[0]
