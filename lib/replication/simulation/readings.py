"""The study under the other readings that the paper's description of it leaves open."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from blpmle.core.estimators.instruments import differentiation, with_regressors
from blpmle.core.estimators.moments import Moments, Weighting
from blpmle.core.estimators.procedures import Estimate, gmm, maximum_likelihood
from blpmle.core.layout import Array, Batch, Sample
from replication.published import PublishedLikelihood
from replication.simulation.design import SCENARIOS, TRUTH, Scenario, generate
from replication.simulation.estimate import (
    instruments,
    polynomial,
    std_errors,
    with_predicted,
)

BLOCK = 50
TRIED = ("no_covariance", "high_covariance", "laplace_low_covariance")


@dataclass(frozen=True)
class Reading:
    label: str
    scenarios: tuple[str, ...]
    instruments: Callable[[Sample], Array] = instruments
    assumed_firms: bool = False  # whether the instruments use the firms that the estimator assumes
    # A change to how the data are made, which reaches the likelihood too.
    design: Callable[[Scenario], Scenario] | None = None


def _without_predicted(sample: Sample) -> Array:
    return with_regressors(
        polynomial(sample), differentiation(sample.market, sample.firm, sample.cost[:, 1:2])
    )


def _counts(sample: Sample, first: Callable[[Sample], Array], columns: slice) -> Array:
    counts = differentiation(sample.market, sample.firm, sample.cost[:, columns])
    return with_predicted(sample, with_regressors(first(sample), counts))


def _laplace_scale(design: Scenario) -> Scenario:
    """A Laplace law with scale b has variance 2 b²."""
    var_xi, covariance, var_u = design.covariance
    return replace(design, covariance=(2 * var_xi, 2 * covariance, 2 * var_u))


READINGS = (
    Reading("No counts in the predicted price", TRIED, _without_predicted),
    Reading("Counts in w as well", TRIED, partial(_counts, first=polynomial, columns=slice(1, 3))),
    Reading(
        "No squares or product of x and w",
        TRIED[:1],
        partial(_counts, first=lambda sample: sample.cost, columns=slice(1, 2)),
    ),
    Reading("Instruments from the assumed firms", ("ownership_misspecified",), assumed_firms=True),
    Reading("Σ holds the Laplace scales squared", TRIED[2:], design=_laplace_scale),
    Reading("Five nodes a dimension", TRIED[2:], design=partial(replace, points=5)),
)


def try_readings(seed: int, replications: int) -> pd.DataFrame:
    """Rows like those of simulation.csv for each reading, on the study's first data sets."""
    return pd.DataFrame(
        {
            "reading": reading.label,
            "scenario": scenario,
            "replication": index,
            "estimator": estimator,
            "parameter": parameter,
            "estimate": estimate.parameters[k],
            "std_error": std_errors(estimate)[k],
            "converged": estimate.best.converged,
        }
        for reading in READINGS
        for scenario in reading.scenarios
        for first in range(0, replications, BLOCK)
        for estimator, index, estimate in _fits(
            reading, seed, scenario, range(first, min(first + BLOCK, replications))
        )
        for k, parameter in enumerate(TRUTH)
    )


def _fits(
    reading: Reading, seed: int, scenario: str, indices: range
) -> Iterator[tuple[str, int, Estimate]]:
    design = None if reading.design is None else reading.design(SCENARIOS[scenario])
    data = generate(seed, scenario, indices, design)
    batch, starts = Batch([each.sample for each in data]), [each.starts for each in data]
    built = [reading.instruments(x.sample if reading.assumed_firms else x.truth) for x in data]
    estimates: dict[str, list[Estimate]] = {
        "gmm": gmm(Moments(batch, [(z, z) for z in built]), starts, Weighting())
    }
    if design is not None:
        estimates["mle_published"] = maximum_likelihood(PublishedLikelihood(batch), starts)
    for estimator, results in estimates.items():
        yield from ((estimator, *pair) for pair in zip(indices, results, strict=True))
