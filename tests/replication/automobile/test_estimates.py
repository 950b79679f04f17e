"""The automobile estimates from raw data, against the printed table and against PyBLP."""

import re

import jupytext
import numpy as np
import pytest
from numpy.testing import assert_allclose

import peer
from blpmle import SolverError
from blpmle.core.likelihood import Likelihood
from replication.automobile import checks, rows
from replication.automobile.specification import NONLINEAR, printed
from replication.paths import ROOT
from replication.published import PublishedLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")


def test_the_notebook_s_first_lines_give_the_printed_column(table, monkeypatch):
    cells = jupytext.read(ROOT / "analysis/automobile_estimates.py").cells
    code, names = next(c.source for c in cells if "shown" in c.metadata.get("tags", [])), {}
    monkeypatch.chdir(ROOT)
    exec(code, names)
    fit = names["published"]
    column = table.loc["mle_published"].loc[fit.model.parameters]
    assert len(column) == 17
    assert_allclose(fit.estimates, column["estimate"], rtol=0, atol=0.002)
    assert_allclose(fit.std_errors, column["std_error"], rtol=0, atol=0.01)
    assert fit.optima["gradient"][0] < 1e-3
    assert fit.optima["curvature"][0] > 0


def test_the_replication_uses_only_the_public_interface():
    files = [*ROOT.glob("lib/replication/automobile/**/*.py"), *ROOT.glob("analysis/automobile*")]
    text = "".join(path.read_text("utf-8") for path in files)
    modules = set(re.findall(r"^(?:from|import) (blpmle\S*)", text, re.M))
    assert modules == {"blpmle", "blpmle.integration", "blpmle.core.likelihood"}
    assert not re.search(r"[\w)]\._(?!asdict)[a-z]", text)


def test_sigma_air_has_a_maximum_at_zero_on_the_original_draws(original):
    start = dict(printed("mle_published")) | {"sigma[air]": 0.1}
    fit = original.fit_mle(start, 1, likelihood=PublishedLikelihood)
    assert fit.converged
    assert fit.estimates["sigma[air]"] == 0
    assert fit.std_errors.index[fit.std_errors.isna()].tolist() == ["sigma[air]"]


def test_correct_likelihood_has_one_answer_from_blp_and_scattered_starts(symmetric):
    fit = symmetric.fit_mle(printed("blp_1995"))
    summary = rows.summary("mle", fit, ["printed BLP"], 400)
    assert summary["start"] == "printed BLP; scattered 1; scattered 2"
    assert fit.estimates["alpha"] == pytest.approx(25.117, abs=0.001)
    assert summary["log_likelihood"] == pytest.approx(7705.876, abs=0.001)
    assert summary["mean_own_elasticity"] == pytest.approx(-2.255, abs=0.001)
    second = checks.profile_std_error(Likelihood, symmetric, fit.estimates)
    assert fit.std_errors["alpha"] == pytest.approx(second, rel=1e-4)


def test_ags_column_reproduces_but_its_errors_are_scaled(original, table):
    fit = original.fit_gmm(printed("blp_1995"), 1, initial_update=True, centre_clusters=True)
    column, facts = table.loc["gmm_ags"].loc[original.parameters], checks.data_facts()
    assert_allclose(fit.estimates, column["estimate"], rtol=0, atol=0.002)
    scaled = fit.std_errors * np.sqrt(facts["models"] / facts["observations"])
    assert_allclose(scaled, column["std_error"], rtol=0, atol=0.01)


def test_gmm_cg_equals_pyblp(first_step, gmm_cg):
    """PyBLP computes every weight itself. Its searches start at our ends only to save time."""
    problem = peer.automobile_problem()

    def step(estimates, **options):
        theta = estimates[NONLINEAR].to_numpy()
        return problem.solve(
            sigma=np.diag(np.insert(theta[1:], 1, 0.0)),
            pi=np.c_[[0, -theta[0], 0, 0, 0, 0]],
            costs_bounds=(0.001, None),
            method="1s",
            W_type="clustered",
            se_type="clustered",
            check_optimality="gradient",
            **(peer.LOOSE | options),
        )

    stay = peer.pyblp.Optimization("return")
    initial = step(printed("blp_1995"), optimization=stay)
    first = step(first_step.estimates, W=initial.updated_W)
    second = step(gmm_cg.estimates, W=first.updated_W)

    def ordered(alpha, sigma, beta, gamma):
        return np.r_[alpha, np.delete(np.diag(sigma), 1), beta.ravel(), gamma.ravel()]

    values = ordered(-second.pi[1], second.sigma, second.beta, second.gamma)
    errors = ordered(second.pi_se[1], second.sigma_se, second.beta_se, second.gamma_se)
    assert max(first.projected_gradient_norm, second.projected_gradient_norm) <= peer.GRADIENT
    assert_allclose(gmm_cg.estimates, values, rtol=0, atol=0.002)
    assert_allclose(gmm_cg.std_errors, errors, rtol=0, atol=0.002)
    assert gmm_cg.objective == pytest.approx(second.objective.item(), abs=0.002)


def test_built_instruments_span_those_of_the_file():
    facts = checks.data_facts()
    assert (facts["observations"], facts["models"]) == (2217, 999)
    for side, count in (("demand", 13), ("supply", 18)):
        assert facts[f"{side}_instruments"] == facts[f"{side}_instruments_in_file"] == count
        assert facts[f"{side}_angle"] < 1e-8


def test_a_failed_search_stops_the_step(original):
    infeasible = printed("blp_1995")[NONLINEAR].where(lambda values: values < 40, 1.0)
    with pytest.raises(SolverError, match="mle did not converge: no feasible point"):
        rows.converged(original.fit_mle(fixed=infeasible))
