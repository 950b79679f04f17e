"""What the recorded full run shows. `make quick` and test_study.py tie the record to the code."""

import numpy as np
import pandas as pd
import pytest

from replication.paths import RECORD
from replication.simulation.design import SCENARIOS
from replication.simulation.summary import counts, statistics

CORRECT = ["no_covariance", "low_covariance", "high_covariance", "log_costs"]


@pytest.fixture(scope="module")
def estimates():
    return pd.read_csv(RECORD / "simulation.csv")


def test_every_fit_is_there_and_nearly_all_converge(estimates):
    table = counts(estimates)
    assert table["fits"].tolist() == [1_000] * (4 * len(SCENARIOS))
    assert table.loc[CORRECT, "failed"].max() <= 5


def test_the_correct_likelihood_covers_at_about_the_nominal_rate(estimates):
    coverage = statistics(estimates)["value"].sort_index()["coverage", "no_covariance", "mle"]
    assert coverage.between(0.90, 0.98).tolist() == [True] * 3


# From an independent prototype, with its number of replications.
@pytest.mark.parametrize(
    ("scenario", "estimator", "bias", "rmse", "replications"),
    [
        ("no_covariance", "mle_published", 0.03, 0.19, 300),
        ("no_covariance", "gmm", 0.12, 0.40, 300),
        ("supply_misspecified", "mle_published", 0.91, 0.96, 300),
        ("supply_misspecified", "mle", 0.16, 0.20, 300),
        ("log_costs", "mle_published", 0.56, 0.59, 300),
        ("log_costs", "mle", 0.02, 0.12, 300),
    ],
)
def test_alpha_agrees_with_the_reference(estimates, scenario, estimator, bias, rmse, replications):
    table = statistics(estimates.query("scenario == @scenario and estimator == @estimator"))
    for statistic, reference in {"bias": bias, "rmse": rmse}.items():
        cell = table.loc[statistic, scenario, estimator, "alpha"]
        spread = cell["mc_error"] * np.sqrt(1 + cell["fits"] / replications)
        assert cell["value"] == pytest.approx(reference, abs=3 * spread + 0.005)
