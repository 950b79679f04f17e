"""The PyBLP programs in the tutorial give the numbers that the programs beside them give."""

import re
from pathlib import Path

import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose

import blpmle
from peers import EXACT, instrumented

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")
pyblp.options.verbose = False
PAGE = (Path(__file__).parents[3] / "docs/tutorials/pyblp.md").read_text(encoding="utf-8")


def programs(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.S | re.M)


def run(program, **names):
    exec(program, names)
    return names


def test_nevo(monkeypatch):
    """PyBLP's search takes a minute from the page's start, so it stays at our optimum."""
    fit = run(programs("python")[0])["fit"]
    alpha, error = fit.estimates["alpha"], fit.std_errors["alpha"]
    assert f"−{alpha:.2f}, with a standard error of {error:.2f}" in PAGE
    assert f"an objective of {fit.objective:.2f}" in PAGE
    terms = "Intercept", "prices", "sugar", "mushy"
    traits = "income", "income_squared", "age", "child"

    def matrices(values):
        sigma = np.diag([values[f"sigma[{term}]"] for term in terms])
        return sigma, np.array([[values.get(f"pi[{x}, {d}]", 0) for d in traits] for x in terms])

    optimum, solve = matrices(fit.estimates), pyblp.Problem.solve

    def stay(problem, sigma, pi, **options):
        for start, ours in zip((sigma, pi), optimum, strict=True):
            assert np.array_equal(np.nonzero(start), np.nonzero(ours))  # zeros are held
        return solve(problem, *optimum, **options | {"optimization": pyblp.Optimization("return")})

    monkeypatch.setattr(pyblp.Problem, "solve", stay)
    theirs = run(programs("py")[0])["results"]
    assert theirs.objective.item() == pytest.approx(fit.objective, rel=1e-6)
    assert np.abs(theirs.gradient).max() < 1e-5  # the page's gtol
    assert -theirs.beta.item() == pytest.approx(fit.estimates["alpha"], rel=1e-4)
    assert theirs.beta_se.item() == pytest.approx(fit.std_errors["alpha"], rel=1e-4)
    for ours, errors in zip(matrices(fit.std_errors), (theirs.sigma_se, theirs.pi_se), strict=True):
        assert_allclose(ours, np.nan_to_num(errors), rtol=1e-4)


def test_log_costs():
    names = run(programs("python")[2], blpmle=blpmle, pyblp=pyblp)
    fit, theirs = names["fit"], run(programs("py")[1], **names)["results"]
    assert theirs.clipped_costs.sum() == 1

    def ordered(sigma, beta, gamma):
        return np.concatenate([np.abs(beta[2]), sigma[0], beta[:2, 0], gamma[:, 0]])

    assert_allclose(fit.estimates, ordered(theirs.sigma, theirs.beta, theirs.gamma), rtol=1e-4)
    errors = ordered(theirs.sigma_se, theirs.beta_se, theirs.gamma_se)
    assert_allclose(fit.std_errors, errors, rtol=1e-4)


def test_merger_prices_when_costs_depend_on_shares():
    """PyBLP's default holds costs at their old level, and the page's option lets them move."""
    table = instrumented(blpmle.simulate(markets=10, firms=3, seed=1))
    formulas = {"demand": "1 + x + prices", "random": "0 + x", "cost": "1 + x + w + shares"}
    theirs = pyblp.Problem(
        [pyblp.Formulation(text) for text in formulas.values()],
        table,
        integration=pyblp.Integration("product", 9),
    ).solve(
        sigma=2,
        beta=[None, None, -1],
        gamma=[None, None, None, 1],
        method="1s",
        optimization=pyblp.Optimization("return"),
        iteration=EXACT,
    )
    model = blpmle.Model(table, **formulas, integration=9)
    fit = model.fit_mle(fixed={"alpha": 1, "sigma[x]": 2, "gamma[shares]": 1})
    ours, merged = fit.merger({2: 1}).prices, table["firm_ids"].replace(2, 1)
    assert "`constant_costs=False`" in PAGE
    assert_allclose(theirs.compute_prices(merged, constant_costs=False).ravel(), ours, rtol=1e-6)
    assert np.abs(theirs.compute_prices(merged).ravel() / ours - 1).max() > 1e-3
