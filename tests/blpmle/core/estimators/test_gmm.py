from dataclasses import replace

import numpy as np
import pytest

import peer
from blpmle.core.estimators.instruments import characteristic_sums, differentiation, screen
from blpmle.core.estimators.moments import Moments
from blpmle.core.estimators.procedures import gmm, optimal_gmm
from blpmle.core.estimators.weighting import Weighting
from blpmle.core.layout import Batch
from replication.simulation.design import generate
from replication.simulation.estimate import at_starts, instruments, moments, two_steps
from synthetic import economy

pyblp = peer.pyblp


def agree(estimate, results):
    """Whether estimates, standard errors and the objective equal PyBLP's."""
    theirs = np.r_[peer.theta(results), results.beta[:2, 0], results.gamma.ravel()]
    errors = np.r_[
        results.beta_se[2],
        np.diag(results.sigma_se),
        results.beta_se[:2, 0],
        results.gamma_se[:, 0],
    ]
    assert estimate.best.converged
    np.testing.assert_allclose(estimate.parameters, theirs, atol=1e-4)
    assert estimate.best.point.value == pytest.approx(results.objective.item(), abs=1e-4)
    if not estimate.best.boundary.any():
        np.testing.assert_allclose(estimate.std_errors, errors, rtol=1e-3)
    return True


# At a σ of zero PyBLP's optimal instruments are collinear, so not every data set can test them.
@pytest.mark.parametrize(
    ("scenario", "index", "optimal"),
    [("low_covariance", 0, True), ("log_costs", 1, True), ("ownership_misspecified", 0, False)],
)
def test_the_studys_gmm_estimators_equal_pyblps(scenario, index, optimal):
    (replication,) = generate(20211124, scenario, [index])
    objective = moments(Batch([replication.sample]), [replication])
    estimates = two_steps(objective, at_starts(objective, [replication]))
    results = peer.simulated_gmm(peer.simulated_problem(replication), replication.starts)
    assert agree(estimates[0], results)

    if optimal:
        problem = results.compute_optimal_instruments(method="approximate").to_problem()
        results = peer.step(problem, peer.theta(results), initial_update=True)
        assert agree(optimal_gmm(estimates, Weighting())[0], results)


def test_built_instruments_equal_pyblps():
    sample, *_ = economy()
    values = sample.cost[:, 1:]
    data = {
        "market_ids": sample.market,
        "firm_ids": sample.firm,
        "a": values[:, 0],
        "b": values[:, 1],
    }
    formula = pyblp.Formulation("0 + a + b")
    sums = pyblp.build_blp_instruments(formula, data)
    np.testing.assert_allclose(characteristic_sums(sample, values), sums, atol=1e-12)
    local = pyblp.build_differentiation_instruments(formula, data)
    np.testing.assert_array_equal(differentiation(sample.market, sample.firm, values), local)


def test_screening_drops_what_earlier_columns_explain_in_any_units():
    x, z, noise = np.random.default_rng(0).standard_normal((3, 200))
    ones = np.ones(200)
    columns = np.c_[ones, x, 0 * x, 5 * ones, 1e9 * (x + 1), 1e-9 * z, z + 0.01 * noise]
    assert np.flatnonzero(screen(columns, 2)).tolist() == [0, 1, 5, 6]


def test_the_two_centrings_differ_only_for_unequal_clusters():
    rows = np.random.default_rng(0).standard_normal((12, 2)) + 1
    equal, unequal = np.arange(12) % 4, np.arange(12) ** 2 % 5
    before, after = (Weighting(equal, flag).covariance([rows]) for flag in (False, True))
    np.testing.assert_allclose(before, after)
    np.testing.assert_allclose(before, 4 * np.cov(rows.reshape(3, 4, 2).sum(0).T, bias=True))
    codes = np.unique(unequal, return_inverse=True)[1]
    before, after = (Weighting(codes, flag).covariance([rows]) for flag in (False, True))
    assert np.abs(before - after).max() > 0.1


def test_a_dummy_for_one_row_only_removes_that_rows_moments():
    (replication,) = generate(0, "no_covariance", [0])
    sample, z = replication.sample, instruments(replication.sample)
    dummy = np.arange(len(z)) == 7
    marked = replace(sample, demand=np.c_[sample.demand, dummy])
    fits = [
        gmm(Moments(Batch([data]), [(demand, z)]), [replication.starts[:1]], Weighting())[0]
        for data, demand in [(marked, np.c_[z, dummy]), (sample, z * ~dummy[:, None])]
    ]
    assert fits[0].best.converged
    np.testing.assert_allclose(np.delete(fits[0].parameters, 5), fits[1].parameters, atol=1e-4)
    np.testing.assert_allclose(np.delete(fits[0].std_errors, 5), fits[1].std_errors, rtol=1e-3)


def test_singular_weights_give_a_failed_fit():
    (replication,) = generate(0, "no_covariance", [0])
    sample = replication.sample
    moments = Moments(Batch([sample]), [(instruments(sample),) * 2])
    (estimate,) = gmm(moments, [replication.starts[:1]], Weighting(sample.market % 3))
    assert not estimate.best.converged
    assert np.isnan(estimate.std_errors).all()
