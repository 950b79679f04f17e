"""The tools of the robustness checks, on cases whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from blpmle.core.likelihood import Likelihood
from blpmle.core.layout.panel import Panel
from replication.automobile import diagnostics, shocks
from replication.automobile.profiles import profile


def p_values(model, errors):
    products = pd.DataFrame({"estimator": "made up", "xi": errors, "u": errors})
    tests = diagnostics.residual_tests(model, products)
    return tests[tests["shock"] == "xi"].set_index("statistic")["p_value"]


def test_residual_tests_pass_normal_shocks_and_catch_each_departure(original):
    rng, sample = np.random.default_rng(0), original.sample
    noise = rng.standard_normal(len(sample.shares))
    assert p_values(original, noise).min() > 0.001

    rivals = original.demand_instruments.iloc[:, 4].to_numpy()
    departures = {
        "skewness": rng.gamma(8, size=len(noise)),
        "excess_kurtosis": rng.uniform(size=len(noise)),
        "serial_correlation": noise + rng.standard_normal(len(noise))[original.clusters],
        "heteroskedasticity": noise * (1 + sample.demand[:, 2]),
        "instruments": noise + rivals / rivals.std(),
    }
    for statistic, errors in departures.items():
        assert p_values(original, errors)[statistic] < 0.001, statistic


def test_successive_pairs_average_versions_and_skip_gaps():
    models, years = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 1, 3, 2])
    pairs = diagnostics.successive(np.array([1.0, 3.0, 5.0, 7.0, 9.0]), models, years)
    assert pairs[["before", "now"]].to_numpy().tolist() == [[2.0, 5.0]]


def test_criterion_at_its_own_residuals_is_hansens_j(gmm_cg):
    (row,) = diagnostics.moment_tests(gmm_cg, gmm_cg.products()).itertuples()
    assert row.chi_square == pytest.approx(gmm_cg.estimate.best.point.value)
    assert row.degrees == 13 + 18 - 17


def test_simulated_data_imply_the_shocks_that_made_them(gmm_cg):
    model, truth = gmm_cg.model, gmm_cg.estimate.best.point
    residuals = truth.residuals.numpy()
    made = shocks.flipped(residuals, model.clusters, np.random.default_rng(0))
    sample, _ = shocks.simulate(model.sample, truth, made)
    (point,) = Likelihood(Panel([sample]))([0], truth.theta[None])
    assert_allclose(point.terms.outcomes - truth.terms.outcomes, made - residuals, atol=1e-7)
    assert np.abs(made - residuals).max() > 1


def test_profile_holds_alpha_and_is_least_at_the_estimate(gmm_cg):
    best = gmm_cg.estimate.best.point
    rows = profile("gmm_cg", gmm_cg.objective, gmm_cg.model.nonlinear_names, best.theta, [43.0])
    assert rows["alpha"].tolist() == [43.0, best.theta[0]]
    assert rows["converged"].all()
    assert rows["objective"][0] > rows["objective"][1] == pytest.approx(best.value)
