import numpy as np
import pytest
from scipy import stats

import peer
from replication.simulation.design import SCENARIOS, THETA, draw_errors, generate


@pytest.mark.parametrize("name", SCENARIOS)
def test_errors_have_the_stated_variances_marginals_and_copula(name):
    design = SCENARIOS[name]
    errors = draw_errors(np.random.default_rng(0), design, 100_000)
    var_xi, covariance, var_u = design.covariance
    np.testing.assert_allclose(errors.var(1), [var_xi, var_u], rtol=0.03)
    law = stats.laplace(scale=np.sqrt(var_u / 2)) if design.laplace else stats.norm(0, var_u**0.5)
    assert stats.kstest(errors[1], law.cdf).pvalue > 0.001
    normal_correlation = 2 * np.sin(np.pi / 6 * stats.spearmanr(*errors).statistic)
    assert normal_correlation == pytest.approx(covariance / np.sqrt(var_xi * var_u), abs=0.01)


@pytest.mark.parametrize("name", ["high_covariance", "log_costs"])
def test_pyblp_recovers_the_true_costs_and_utilities(name):
    (replication,) = generate(3, name, [5])
    results = peer.simulated_problem(replication).solve(
        sigma=np.diag(THETA[1:]),
        beta=[None, None, -THETA[0]],
        method="1s",
        optimization=peer.pyblp.Optimization("return"),
        check_optimality="gradient",
    )
    np.testing.assert_allclose(results.compute_costs().ravel(), replication.costs, atol=1e-9)
    delta = results.delta.ravel() + THETA[0] * replication.sample.prices
    np.testing.assert_allclose(delta, replication.delta, atol=1e-9)


def test_markets_and_starts_follow_the_design():
    replications = generate(0, "ownership_misspecified", [0, 1])
    truth, seen = replications[0].truth, replications[0].sample
    assert {len(set(truth.firm[rows])) for rows in truth.market_rows()} == {2, 5, 10}
    assert set(np.bincount(truth.firm)) == {3, 4, 5}
    assert len(set(seen.firm)) == len(seen.firm)
    assert np.abs(replications[0].starts / THETA - 1).max() <= 0.5
    assert not np.allclose(replications[0].starts, replications[1].starts)
    (supply,) = generate(0, "supply_misspecified", [0])
    assert supply.sample.form.log_costs
    assert not supply.truth.form.log_costs
