"""The tools of the robustness checks, on cases whose answers are known."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from blpmle.core.layout import Batch
from blpmle.core.likelihood import Likelihood
from replication.automobile import diagnostics, optimal, rows
from replication.automobile.profiles import profile
from replication.automobile.specification import NONLINEAR, products
from replication.publishing.errors import BuildError

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
CARS = products()
MODELS = pd.factorize(CARS["clustering_ids"])[0]


def p_values(errors):
    tests = diagnostics.residual_tests(pd.DataFrame({"estimator": "", "xi": errors, "u": errors}))
    return tests[tests["shock"] == "xi"].set_index("statistic")["p_value"]


def test_residual_tests_pass_normal_shocks_and_catch_each_departure():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal(len(CARS))
    assert p_values(noise).min() > 0.001

    rivals = CARS["demand_instruments4"].to_numpy()
    departures = {
        "skewness": rng.gamma(8, size=len(noise)),
        "excess_kurtosis": rng.uniform(size=len(noise)),
        "serial_correlation": noise + rng.standard_normal(len(noise))[MODELS],
        "heteroskedasticity": noise * (1 + CARS["air"]),
        "instruments": noise + rivals / rivals.std(),
    }
    for statistic, errors in departures.items():
        assert p_values(errors)[statistic] < 0.001, statistic


def test_successive_pairs_average_versions_and_skip_gaps():
    models, years = np.array([0, 0, 0, 0, 1]), np.array([0, 0, 1, 3, 2])
    pairs = diagnostics.successive(np.array([1.0, 3.0, 5.0, 7.0, 9.0]), models, years)
    assert pairs[["before", "now"]].to_numpy().tolist() == [[2.0, 5.0]]


def test_criterion_at_its_own_residuals_is_hansens_j(first_step, gmm_cg):
    tests = diagnostics.moment_tests(first_step.residuals(), rows.products("gmm_cg", gmm_cg))
    assert_allclose(tests[["chi_square", "degrees", "p_value"]].iloc[0], gmm_cg.hansen_j, 1e-5)


def test_the_optional_instruments_may_be_absent_but_not_another_file(tmp_path):
    path = tmp_path / "instruments.parquet"
    assert optimal.column(path).empty
    CARS.to_parquet(path)
    with pytest.raises(BuildError, match=optimal.SHA256):
        optimal.column(path)


def test_profile_holds_alpha_and_is_least_at_the_estimate(original, first_step, gmm_cg):
    second_step = partial(original.fit_gmm, steps=1, weights=first_step)
    found = profile("gmm_cg", second_step, gmm_cg.estimates, [43.0])
    assert found["alpha"].tolist() == [43.0, gmm_cg.estimates["alpha"]]
    assert found["converged"].all()
    assert found["objective"][0] > found["objective"][1] == pytest.approx(gmm_cg.objective)


def test_single_precision_is_close_though_poor_agents_have_steep_price_slopes(symmetric, table):
    likelihood = Likelihood(Batch([symmetric._specification.sample]))
    theta = table.loc["mle_published", "estimate"][NONLINEAR].to_numpy()[None]
    (exact,), (approximate,) = likelihood([0], theta), likelihood.but(approximate=True)([0], theta)
    assert approximate.implied.approximate
    assert approximate.value == pytest.approx(exact.value, abs=0.1)
