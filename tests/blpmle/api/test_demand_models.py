"""Demand alone, nests and correlated tastes equal PyBLP's, and refuse what they cannot do."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
import peers
from blpmle import InputError

CORRELATED = {"sigma[prices]": 0.12, "sigma[prices, x]": 0.12}
CASES = {
    "logit": ({}, {"random": None}),
    "random": ({}, {}),
    "absorbed": ({}, {"absorb": "market_ids + firm_ids"}),
    "nested logit": ({"rho": 0.5, "sigma[x]": 0}, {"random": None, "nests": "nesting_ids"}),
    "nested": ({"rho": 0.5}, {"nests": "nesting_ids"}),
    "nested supply": ({"rho": 0.5}, {"nests": "nesting_ids", "cost": "1 + x + w"}),
    "absorbed supply": ({}, {"absorb": "firm_ids", "cost": "1 + x + w"}),
    "correlated": (CORRELATED, {"random": "0 + x + prices", "correlated": True, "integration": 4}),
}


@pytest.fixture(scope="module", params=CASES)
def pair(request, build):
    """Our two-step GMM, and PyBLP's own search from there."""
    truth, options = CASES[request.param]
    table = peers.instrumented(blpmle.simulate(25, 4, parameters=truth, seed=2))
    options = {"cost": None, "random": "0 + x"} | options
    fixed = {"sigma[prices]": 0.12} if "correlated" in options else None
    model = build(table, **options)
    fit = model.fit_gmm(count_effects=False, fixed=fixed)
    absorb = options.get("absorb") and " + ".join(f"C({x})" for x in options["absorb"].split(" + "))
    points = options.get("integration", 9)
    problem = peers.problem(table, options["random"], options["cost"], (absorb,) * 2, points)
    given = peers.start(fit, options["cost"])
    if fixed:
        low, high = np.array([[0, 0], [-np.inf, 0.12]]), np.array([[np.inf, 0], [np.inf, 0.12]])
        given["sigma_bounds"] = low, high
    return table, fit, problem.solve(**given, optimization=peers.TIGHT)


def test_estimates_and_errors_equal_pyblps(pair):
    _, fit, theirs = pair
    assert fit.converged
    assert not fit.on_boundary
    found = {"alpha": (-theirs.beta[-1, 0], theirs.beta_se[-1, 0])}
    found["beta[x]"] = theirs.beta[-2, 0], theirs.beta_se[-2, 0]
    for name in set(fit.estimates.index) & {"sigma[x]", "sigma[x, x]"}:
        found[name] = theirs.sigma[0, 0], theirs.sigma_se[0, 0]
    if "sigma[prices, x]" in fit.estimates:
        found["sigma[prices, x]"] = theirs.sigma[1, 0], theirs.sigma_se[1, 0]
    if "rho" in fit.estimates:
        found["rho"] = theirs.rho.item(), theirs.rho_se.item()
    if "gamma[w]" in fit.estimates:
        found["gamma[w]"] = theirs.gamma[-1, 0], theirs.gamma_se[-1, 0]
    ours = np.c_[fit.estimates[list(found)], fit.std_errors[list(found)]]
    assert_allclose(ours, list(found.values()), rtol=1e-4)
    assert fit.objective == pytest.approx(theirs.objective.item(), rel=1e-5)


def test_what_follows_equals_pyblps(pair):
    table, fit, theirs = pair
    for ours, name in (
        (fit.elasticities(3), "elasticities"),
        (fit.diversion_ratios(3), "diversion_ratios"),
        (fit.passthrough(3), "passthrough"),
    ):
        assert_allclose(ours, getattr(theirs, f"compute_{name}")(market_id=3), rtol=1e-3, atol=1e-6)
    assert_allclose(fit.costs(), theirs.compute_costs()[:, 0], atol=1e-4)
    assert_allclose(fit.consumer_surplus(), theirs.compute_consumer_surpluses()[:, 0], rtol=1e-4)
    owners = table["firm_ids"].replace(2, 1)
    prices = theirs.compute_prices(owners, iteration=peers.FIXED_POINT)
    assert_allclose(fit.counterfactual(firm_ids=owners).prices, prices[:, 0], rtol=1e-4)


def test_a_saved_fit_does_all_that_the_fit_does(pair, tmp_path):
    table, fit, _ = pair
    fit.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    assert str(loaded) == str(fit)
    assert loaded.to_latex() == fit.to_latex()
    change = {"characteristics": {"x": table["x"] + 0.1}, "tax": 0.05}
    assert loaded.counterfactual(**change).prices.equals(fit.counterfactual(**change).prices)
    assert str(loaded.diagnose(False)) == str(fit.diagnose(False))


@pytest.fixture(scope="module")
def cereal():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    return products, pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)


@pytest.mark.parametrize("cluster", [None, "city_ids"])
@pytest.mark.parametrize("steps", [1, 2])
def test_absorbed_logit_on_the_cereal_data_equals_pyblps(cereal, cluster, steps):
    products, kind = cereal[0], "clustered" if cluster else "robust"
    fit = blpmle.Model(products, "prices", absorb="C(product_ids)").fit_gmm(
        steps=steps, cluster=cluster
    )
    data = products.assign(clustering_ids=products["city_ids"])
    problem = pyblp.Problem(peers.F("prices", absorb="C(product_ids)"), data)
    theirs = problem.solve(method=f"{steps}s", W_type=kind, se_type=kind)
    assert_allclose(
        [-fit.estimates["alpha"], fit.std_errors["alpha"]],
        np.r_[theirs.beta, theirs.beta_se][:, 0],
        rtol=1e-7,
    )
    assert fit.warnings == []


def test_optimal_instruments_for_demand_alone_equal_pyblps(build):
    table = peers.instrumented(blpmle.simulate(25, 4, seed=2))
    model = build(table, cost=None)
    first, fit = model.fit_gmm(), model.fit_gmm(optimal_instruments=True)
    results = peers.problem(table).solve(**peers.start(first, False), optimization=peers.TIGHT)
    problem = results.compute_optimal_instruments().to_problem()
    theirs = problem.solve(**peers.start(fit, False), optimization=peers.TIGHT, method="1s")
    assert_allclose(
        fit.estimates[["alpha", "sigma[x]"]], [-theirs.beta[-1, 0], theirs.sigma.item()], rtol=1e-4
    )
    assert_allclose(model.fit_gmm(optimal_instruments=first).estimates, fit.estimates, rtol=1e-5)


@pytest.mark.parametrize("rho", [0.4, 0.95])
@pytest.mark.parametrize("random", [None, "0 + x"])
def test_the_nested_likelihood_equals_one_from_pyblps_outputs(build, rho, random):
    truth = {"rho": rho, "sigma[x]": 4 * (1 - rho) * bool(random)}
    table = blpmle.simulate(12, 4, parameters=truth, seed=1)
    table = table[table["shares"] > 1e-7]  # PyBLP's pseudo-inverse loses the markups of the rest
    fit = build(table, random=random, nests="nesting_ids").fit_mle()
    assert fit.converged
    assert abs(fit.estimates["rho"] - rho) < 4 * fit.std_errors["rho"]
    theirs, shocks = peers.at(fit, table, random=random), fit.residuals().to_numpy()
    gamma = fit.estimates.filter(like="gamma")
    costs = gamma.iloc[0] + table[["x", "w"]] @ gamma.to_numpy()[1:] + shocks[:, 1]
    assert_allclose(costs, theirs.compute_costs()[:, 0], atol=1e-8)
    beta = fit.estimates.filter(like="beta").to_numpy()
    delta = beta[0] + beta[1] * table["x"] - fit.estimates["alpha"] * table["prices"] + shocks[:, 0]
    assert_allclose(delta, theirs.delta[:, 0], atol=1e-8)
    density = stats.multivariate_normal(None, shocks.T @ shocks / len(shocks)).logpdf(shocks).sum()
    assert fit.log_likelihood == pytest.approx(
        density - peers.log_jacobian(theirs, table), abs=1e-6
    )


def test_rho_at_zero_is_flagged_and_tested_on_its_boundary(build, table, mle):
    fits = (
        build(table.assign(g=table["product_ids"] % k), nests="g").fit_mle() for k in range(2, 8)
    )
    fit = next(fit for fit in fits if fit.estimates["rho"] == 0)
    assert (fit.converged, fit.on_boundary) == (True, ["rho"])
    assert np.isnan(fit.std_errors["rho"])
    assert any("boundary at zero: rho" in note for note in fit.warnings)
    assert fit.log_likelihood == pytest.approx(mle.log_likelihood, abs=1e-7)
    assert blpmle.compare(fit, mle).p_value == 1
    assert fit.profile_interval("rho").lower == 0 < fit.profile_interval("rho").upper


def test_correlated_tastes_give_their_covariance(build):
    table = blpmle.simulate(60, parameters=CORRELATED, seed=1)
    fit = build(table, random="0 + x + prices", correlated=True, integration=5).fit_mle()
    names = ["sigma[x, x]", "sigma[prices, prices]", "sigma[prices, x]"]
    (a, b, c), found = fit.estimates[names], fit.taste_covariance()
    assert_allclose(
        found["estimate"].unstack().loc["prices", ["x", "prices"]], [a * c, b**2 + c**2]
    )
    slopes = pd.Series([c, a], [names[0], names[2]])
    variance = slopes @ fit.covariance.loc[slopes.index, slopes.index] @ slopes
    assert found.loc[("x", "prices"), "std_error"] == pytest.approx(variance**0.5, rel=1e-6)
    assert abs(c - 0.12) < 3 * fit.std_errors[names[2]]
    plain = build(table, random="0 + x + prices", integration=5).fit_mle()
    assert blpmle.compare(fit, plain).df == 1
    assert fit.diagnose().more_draws is not None


def test_bounds_hold_and_are_flagged(build, gmm):
    top = 0.9 * gmm.estimates["sigma[x]"]
    fit = build().fit_gmm(bounds={"sigma[x]": (0, top)}, steps=1)
    assert (fit.estimates["sigma[x]"], fit.on_boundary) == (pytest.approx(top), ["sigma[x]"])
    held = build().fit_gmm(fixed={"sigma[x]": top}, steps=1)
    assert_allclose(fit.estimates, held.estimates, rtol=1e-5)
    signed = build().fit_gmm({"sigma[x]": -1}, 1, bounds={"sigma[x]": (None, None)})
    assert signed.estimates["sigma[x]"] == pytest.approx(-gmm.estimates["sigma[x]"], rel=1e-4)
    assert signed.confidence_intervals().loc["sigma[x]", "lower"] < signed.estimates["sigma[x]"]


def test_first_stage_strength_is_the_f_statistic(build, table):
    fit = build(cost=None, random=None, instruments="w").fit_gmm()
    design = np.c_[np.ones(len(table)), table[["x", "w"]]]
    short, long = (np.linalg.lstsq(design[:, :k], table["prices"])[1].item() for k in (2, 3))
    assert fit.first_stage == {"prices": pytest.approx((short - long) / long * (len(table) - 3))}
    noise = table.assign(z=np.random.default_rng(0).normal(size=len(table)))
    weak = build(noise, cost=None, random=None, instruments="z").fit_gmm()
    assert any("are weak" in note for note in weak.warnings)


def test_firm_ids_are_asked_for_only_when_needed(build, table):
    fit = build(table.drop(columns="firm_ids"), cost=None, instruments="w + I(x ** 2)").fit_gmm()
    assert (
        fit.own_elasticities().max() < 0 < fit.mean_elasticity().upper - fit.mean_elasticity().lower
    )
    assert list(fit.residuals()) == ["xi"]
    assert "Markup" not in str(fit)
    assert fit.diagnose().plot().axes
    gone = fit.counterfactual(remove=table["product_ids"] == 1, fixed_prices=True)
    assert gone.table().loc["consumer_surplus", "upper"] < 0
    assert gone.profits.dropna().eq(0).all()
    for call in (fit.costs, fit.markups, lambda: fit.passthrough(1), lambda: fit.merger({1: 2})):
        with pytest.raises(InputError, match="no firm_ids"):
            call()
    with pytest.raises(InputError, match="needs a Model with a `cost`"):
        fit.model.fit_mle()


@pytest.mark.parametrize(
    ("options", "fitting", "message"),
    [
        ({"cost": None, "log_costs": True}, {}, "`cost` is needed"),
        ({"cost": None, "absorb": {"cost": "firm_ids"}}, {}, "`cost` is needed"),
        ({"cost": None, "instruments": "w"}, {}, "Add at least 1 more"),
        ({"correlated": True}, {}, "at least two terms"),
        ({"nests": "product_ids"}, {}, "No two products"),
        ({"nests": "segment"}, {}, "no column 'segment'"),
        ({"nests": "firm_ids"}, {"start": {"rho": 1}}, "outside its bounds"),
        ({"nests": "firm_ids"}, {"bounds": {"rho": (0, 2)}}, "between 0 and 0.99"),
        ({}, {"bounds": {"sigma[x]": (1, 1)}}, "use `fixed`"),
        ({}, {"bounds": {"sigma[x]": 1}}, "a lower and an upper"),
        ({}, {"count_effects": True}, "with `absorb`"),
        ({}, {"fixed": {"df": 4}}, "only fit_mle"),
        ({}, {"cluster": "town"}, "no column 'town'"),
    ],
)
def test_what_cannot_work_is_refused(build, options, fitting, message):
    with pytest.raises(InputError, match=message):
        build(**options).fit_gmm(**fitting)
