"""The automobile estimates from raw data, against the printed table and against PyBLP."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import peer
from blpmle.core.likelihood import Likelihood
from blpmle.errors import SolverError
from replication.automobile import checks, estimates
from replication.automobile.specification import printed_start


def test_published_likelihood_gives_the_printed_column(symmetric, printed):
    fit = estimates.mle_published(symmetric)
    column = printed.loc["mle_published"].loc[symmetric.names]
    assert len(column) == 17
    assert_allclose(fit.estimate.parameters, column["estimate"], rtol=0, atol=0.002)
    assert_allclose(fit.estimate.std_errors, column["std_error"], rtol=0, atol=0.01)
    assert fit.estimate.best.gradient_norm < 1e-3
    assert fit.estimate.best.curvature > 0


def test_sigma_air_is_zero_on_the_original_draws(original):
    rows = estimates.mle_published(original).parameters().set_index("parameter")
    assert rows.loc["sigma[air]", "estimate"] == 0
    assert rows.index[rows["std_error"].isna()].tolist() == ["sigma[air]"]


def test_correct_likelihood_has_one_answer_from_blp_and_scattered_starts(symmetric):
    fit = estimates.mle(symmetric, scattered_starts=2)
    summary, theta = fit.summary(), fit.estimate.best.point.theta
    assert summary["start"] == "printed BLP; scattered 1; scattered 2"
    assert theta[0] == pytest.approx(25.117, abs=0.001)
    assert summary["log_likelihood"] == pytest.approx(7705.876, abs=0.001)
    assert summary["mean_own_elasticity"] == pytest.approx(-2.255, abs=0.001)
    differenced = checks.differenced_std_errors(Likelihood, symmetric, theta)
    assert_allclose(fit.estimate.std_errors[: len(theta)], differenced, rtol=1e-4)


def test_ags_column_reproduces_but_its_errors_are_scaled(original, printed):
    estimate = estimates.gmm_ags(original).estimate
    column, facts = printed.loc["gmm_ags"].loc[original.names], checks.data_facts(original)
    assert_allclose(estimate.parameters, column["estimate"], rtol=0, atol=0.002)
    scaled = estimate.std_errors * np.sqrt(facts["models"] / facts["observations"])
    assert_allclose(scaled, column["std_error"], rtol=0, atol=0.01)


def test_gmm_cg_equals_pyblp(original, gmm_cg):
    """PyBLP computes every weight itself. Its searches start at our ends only to save time."""
    problem, estimate = peer.automobile_problem(), gmm_cg.estimate

    def step(theta, **options):
        return problem.solve(
            sigma=np.diag(np.insert(theta[1:], 1, 0.0)),
            pi=np.c_[[0, -theta[0], 0, 0, 0, 0]],
            costs_bounds=(0.001, None),
            method="1s",
            W_type="clustered",
            se_type="clustered",
            check_optimality="gradient",
            **(peer.LOOSE.options() | options),
        )

    stay = peer.pyblp.Optimization("return")
    initial = step(printed_start(original, "blp_1995"), optimization=stay)
    first = step(estimate.first_step[0].point.theta, W=initial.updated_W)
    second = step(estimate.best.point.theta, W=first.updated_W)

    def ordered(alpha, sigma, beta, gamma):
        return np.r_[alpha, np.delete(np.diag(sigma), 1), beta.ravel(), gamma.ravel()]

    values = ordered(-second.pi[1], second.sigma, second.beta, second.gamma)
    errors = ordered(second.pi_se[1], second.sigma_se, second.beta_se, second.gamma_se)
    assert max(first.projected_gradient_norm, second.projected_gradient_norm) <= peer.LOOSE.gradient
    assert_allclose(estimate.parameters, values, rtol=0, atol=0.002)
    assert_allclose(estimate.std_errors, errors, rtol=0, atol=0.002)
    assert estimate.best.point.value == pytest.approx(second.objective.item(), abs=0.002)


def test_built_instruments_span_those_of_the_file(original):
    facts = checks.data_facts(original)
    assert (facts["observations"], facts["models"]) == (2217, 999)
    for side, count in (("demand", 13), ("supply", 18)):
        assert facts[f"{side}_instruments"] == facts[f"{side}_instruments_in_file"] == count
        assert facts[f"{side}_angle"] < 1e-8


def test_a_failed_search_stops_the_step(gmm_cg):
    failed = replace(gmm_cg.estimate.best, converged=False, message="the gradient is not zero")
    fit = replace(gmm_cg, estimate=replace(gmm_cg.estimate, optima=[failed]))
    with pytest.raises(SolverError, match="gmm_cg did not converge: the gradient is not zero"):
        fit.checked()
