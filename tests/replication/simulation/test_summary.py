import numpy as np
import pandas as pd
import pytest

from replication.ledger.entries import matched
from replication.simulation.summary import comparison, counts, statistics


def cell(estimates, std_errors, estimator="gmm", parameter="sigma[prices]"):
    return pd.DataFrame(
        {
            "scenario": "no_covariance",
            "replication": np.arange(len(estimates)),
            "estimator": estimator,
            "parameter": parameter,
            "estimate": estimates,
            "std_error": std_errors,
            "converged": np.arange(len(estimates)) > 0,
            "boundary": np.asarray(estimates) == 0,
        }
    )


def test_an_unusable_error_is_left_out_of_the_mean_and_does_not_cover():
    rows = cell([0.3, 0.6, 0.0, 0.1], [0.1, 0.1, np.nan, 2_000])
    values = statistics(rows)["value"].droplevel([1, 2, 3])
    expected = {"rmse": np.sqrt(0.055), "bias": 0.05, "mean_std_error": 0.1, "coverage": 0.25}
    expected["coverage_if_usable"] = 0.5
    assert values.to_dict() == pytest.approx(expected)
    troubles = {"fits": 4, "failed": 1, "missing": 0, "boundary": 1, "unusable": 2}
    assert counts(rows).iloc[0].to_dict() == troubles
    assert counts(rows.assign(estimator="mle"))["unusable"].item() == 1


def test_a_fit_with_no_estimate_is_counted():
    rows = cell([0.1, np.nan, 0.5], 0.1)
    assert counts(rows)["missing"].item() == 1
    assert statistics(rows).loc["bias", ["value", "fits"]].iloc[0].tolist() == pytest.approx(
        [0.1, 2]
    )


def test_monte_carlo_errors_match_normal_theory():
    draws = 1 + 0.4 * np.random.default_rng(0).standard_normal(10_000)
    errors = statistics(cell(draws, 0.4, parameter="alpha"))["mc_error"].droplevel([1, 2, 3])
    expected = [0.4 / np.sqrt(20_000), 0.004, 0, *2 * [np.sqrt(0.95 * 0.05) / 100]]
    np.testing.assert_allclose(errors, expected, rtol=0.05, atol=1e-12)


def test_a_printed_cell_is_missed_only_beyond_its_tolerance():
    draws = np.random.default_rng(0).standard_normal(1_000)
    for shift, missed in [(0.12, False), (0.3, True)]:
        table = comparison(cell(1 + shift + 0.4 * draws, 0.3, parameter="alpha"))
        assert table["miss"]["bias"].item() is missed


def test_a_runaway_fit_stays_in_the_value_and_earns_no_match():
    draws = 1.12 + 0.4 * np.random.default_rng(0).standard_normal(1_000)
    draws[0] = 300
    rmse = comparison(cell(draws, 0.3, parameter="alpha")).loc["rmse"].iloc[0]
    assert rmse["value"] > 9
    assert matched(*rmse[["value", "printed", "tolerance"]]) == "uninformative"


def test_a_miss_is_clear_only_beyond_both_monte_carlo_errors():
    draws = np.random.default_rng(0).standard_normal(1_000)
    draws = (draws - draws.mean()) / draws.std(ddof=1)
    # The printed bias is 0.12, and three of our errors with rounding come to 0.043.
    for bias, verdicts in [(0.17, [True, False]), (0.19, [True, True])]:
        table = comparison(cell(1 + bias + 0.4 * draws, 0.3, parameter="alpha"))
        assert table.loc["bias", ["miss", "clear_miss"]].iloc[0].tolist() == verdicts
