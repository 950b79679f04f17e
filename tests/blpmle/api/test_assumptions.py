"""The likelihood against GMM, the options that its warning leads to, and a σ at zero."""

import json
import re

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle import InputError
from blpmle.cli import main
from blpmle.core.estimators.hausman import hausman

NONLINEAR = ["alpha", "sigma[x]"]
SLOPES = ["log_sd[xi, x]", "log_sd[u, x]"]


def said(fit, phrase):
    return next((warning for warning in fit.warnings if phrase in warning), None)


def followed(fit):
    """The call that the warning gives, run as it stands."""
    call = re.search(r"model\.fit_gmm\([^)]*\)", said(fit, "disagrees with GMM"))[0]
    return eval(call, {"model": fit.model, "fit": fit})


def near(fit, truth):
    truth = pd.Series(truth)
    return (abs(fit.estimates[truth.index] - truth) < 3 * fit.std_errors[truth.index]).all()


def reloaded(fit, folder):
    fit.save(folder / "saved.fit")
    return blpmle.load(folder / "saved.fit")


@pytest.fixture(scope="module")
def twisted(build):
    """120 markets, in equilibrium under a function of x, the markets and normal shocks."""
    table = blpmle.simulate(120, seed=8)
    truth = pd.Series(table.attrs["parameters"]).drop("sigma[prices]")
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], [[0.2, 0], [0, 0.1]], len(table))

    def make(twist):
        errors = twist(table[["x"]].to_numpy(), table["market_ids"], shocks)
        solved = build(table).equilibrium(truth, pd.DataFrame(errors, columns=["xi", "u"]))
        return table.assign(prices=solved["prices"], shares=solved["shares"])

    return make


@pytest.fixture(scope="module")
def rising(twisted):
    return twisted(lambda x, _, shocks: shocks * np.exp([1.5, 0.8] * (x - 0.5)))


@pytest.fixture(scope="module")
def wrong(build, rising):
    return build(rising).fit_mle(starts=1)


@pytest.fixture(scope="module")
def shops(twisted):
    """Sellers add a third to their cost, whatever demand is, and α is 0.15."""
    table, rng = twisted(lambda x, _, shocks: shocks), np.random.default_rng(1)
    prices = 4 / 3 * np.exp(1 + table["w"] + rng.normal(0, 0.15, len(table)))
    odds = np.exp(table["x"] - 3 - 0.15 * prices + rng.normal(0, 0.2, len(table)))
    total = odds.groupby(table["market_ids"]).transform("sum")
    return table.assign(prices=prices, shares=odds / (1 + total))


def test_a_sound_fit_passes_and_shows_three_alphas(mle, gmm):
    assert mle.agreement.index.tolist() == ["moments", "demand"]
    assert mle.agreement.columns.tolist() == ["statistic", "df", "p_value"]
    assert (mle.agreement["df"] == 2).all()
    assert (mle.agreement["p_value"] > 0.01).all()
    assert gmm.agreement is None
    shown = re.findall(r"(?:likelihood|both sides|demand alone) +([\d.]+) \(", str(mle))
    exact = [mle.model.fit_gmm(optimal_instruments=mle, supply=x) for x in (True, False)]
    assert float(shown[0]) == pytest.approx(mle.estimates["alpha"], abs=5e-4)
    for alpha, fit in zip(shown[1:], exact, strict=True):
        assert float(alpha) == pytest.approx(fit.estimates["alpha"], abs=fit.std_errors["alpha"])


@pytest.mark.parametrize("series", [None, np.arange(200) % 10])
def test_the_statistic_is_hotellings(series):
    gaps, market = np.random.default_rng(0).normal(0.1, 1, (200, 2)), np.arange(200) // 10
    if series is not None:
        gaps += np.random.default_rng(1).normal(0, 1, (10, 2))[series]
    sums = pd.DataFrame(gaps).groupby(market).sum()
    square = 20 * sums.mean() @ np.linalg.solve(sums.cov(), sums.mean())
    plain, test = square * 18 / (2 * 19), hausman(gaps.sum(0), gaps, market, series)
    if series is None:
        assert tuple(test) == pytest.approx((plain, 2, stats.f.sf(plain, 2, 18)))
    else:
        assert test.statistic < plain / 4


def test_heteroskedasticity_is_caught_and_the_warning_leads_to_the_truth(wrong):
    assert not near(wrong, {"sigma[x]": 2})
    assert "of the shocks is in doubt" in said(wrong, "disagrees with GMM")
    assert "whose first step moves" in said(wrong, "disagrees with GMM")
    gmm = followed(wrong)
    assert near(gmm, {"alpha": 1, "sigma[x]": 2})
    test = blpmle.compare(wrong, gmm)
    assert (test.test, test.df, test.preferred) == ("hausman", 2, "second")
    assert test.p_value < 0.001
    assert blpmle.compare(gmm, wrong).preferred == "first"


def test_shocks_to_markets_are_caught_even_if_they_take_sigma_to_zero(build, twisted):
    common = np.random.default_rng(2).normal(0, 0.7, (121, 1))
    fit = build(twisted(lambda x, market, e: e + common[market] * [1, 0])).fit_mle(starts=1)
    assert fit.estimates["sigma[x]"] < 1
    assert near(followed(fit), {"alpha": 1, "sigma[x]": 2})


def test_cost_plus_prices_put_the_pricing_model_in_doubt(build, shops, tmp_path):
    fit = build(shops, random=None, log_costs=True).fit_mle(starts=1)
    assert "The pricing model is in doubt" in said(fit, "disagrees with GMM")
    demand = followed(fit)
    assert near(demand, {"alpha": 0.15})
    assert demand.estimates.index.tolist() == ["alpha", "beta[Intercept]", "beta[x]"]
    assert str(reloaded(demand, tmp_path)) == str(demand)
    assert reloaded(fit, tmp_path).agreement.equals(fit.agreement)
    assert blpmle.compare(reloaded(fit, tmp_path), demand).p_value < 1e-6


def test_the_datas_own_instruments_check_a_model_with_no_cost_shifter(build, shops):
    model = build(shops, random=None, cost="1 + x", instruments="w", log_costs=True)
    demand = followed(model.fit_mle(starts=1))
    assert near(demand, {"alpha": 0.15})


def test_weak_instruments_do_not_pass_the_fit(build):
    idle = {"gamma[w]": 0.0, "sigma[x]": 0.0, "beta[Intercept]": -8.0}
    fit = build(blpmle.simulate(20, parameters=idle), random=None).fit_mle()
    assert said(fit, "too weak to check")
    assert np.isnan(fit.agreement.loc["demand", "p_value"])
    assert "too weak; not checked" in str(fit)


@pytest.mark.parametrize(
    ("world", "model", "distribution"),
    [
        ({"effects": "market_ids + firm_ids"}, {"absorb": "market_ids + firm_ids"}, {}),
        ({"parameters": {"ar[xi]": 0.8, "ar[u]": 0.8}}, {}, {"persistence": True}),
        ({"parameters": {"rho": 0.4}}, {"nests": "nesting_ids"}, {}),
        ({"log_costs": True}, {"log_costs": True}, {"shocks": "student"}),
    ],
    ids=["effects", "persistence", "nests", "log costs"],
)
def test_other_sound_models_are_checked_and_pass(build, world, model, distribution):
    fit = build(blpmle.simulate(40, 8, 2, **world), **model).fit_mle(starts=1, **distribution)
    assert (fit.agreement["p_value"] > 0.01).all()
    gmm = fit.model.fit_gmm(optimal_instruments=fit, supply=False)
    assert near(gmm, {"alpha": 1, "sigma[x]": 2})
    assert blpmle.compare(fit, gmm).p_value > 0.01


def test_optimal_instruments_need_only_one_to_predict_the_price(build, mle):
    fit = build(instruments="w").fit_gmm(optimal_instruments=mle, supply=False)
    alone = build(instruments="w", cost=None).fit_gmm(optimal_instruments=fit)
    assert near(alone, {"alpha": 1, "sigma[x]": 2})


def test_without_supply_is_the_model_of_demand_alone(build):
    alone = build(cost=None, instruments="w + I(w**2) + I(x*w)").fit_gmm()
    same = build(instruments="w + I(w**2) + I(x*w)").fit_gmm(supply=False)
    assert_allclose(same.estimates, alone.estimates, rtol=1e-9)
    assert_allclose(same.merger({2: 1}).prices, alone.merger({2: 1}).prices, rtol=1e-9)
    assert "w" in build().fit_gmm(supply=False).instruments["demand"]


def test_diagnose_names_the_variance_and_that_removes_the_bias(wrong, tmp_path):
    assert "variance='x'" in str(wrong.diagnose(more_draws=False))
    fit = wrong.model.fit_mle(starts=1, variance="x")
    assert near(fit, {"alpha": 1, "sigma[x]": 2, SLOPES[0]: 1.5, SLOPES[1]: 0.8})
    assert not said(fit, "disagrees")
    assert (fit.diagnose().heteroskedasticity["p_value"] > 0.01).all()
    assert blpmle.compare(fit, wrong).df == 2
    loaded = reloaded(fit, tmp_path)
    assert str(loaded) == str(fit)
    assert_allclose(loaded.model.fit_mle(starts=1, variance="x").estimates, fit.estimates, 1e-6)
    assert loaded.bootstrap(2).failed == 0


def test_the_density_of_heteroskedastic_shocks_is_the_normal_one(wrong, rising):
    def density(fit, sds):
        unit = fit.residuals().to_numpy() / sds
        normal = stats.multivariate_normal(None, unit.T @ unit / len(unit))
        return normal.logpdf(unit).sum() - np.log(sds).sum()

    formulas = {"demand": "I(1000 * x)", "cost": "w"}
    fit = wrong.model.fit_mle(fixed=wrong.estimates[NONLINEAR], variance=formulas)
    slopes = fit.estimates[["log_sd[xi, I(1000 * x)]", "log_sd[u, w]"]].to_numpy() * [1000, 1]
    gain = density(fit, np.exp(rising[["x", "w"]].to_numpy() * slopes)) - density(wrong, 1.0)
    assert fit.log_likelihood - wrong.log_likelihood == pytest.approx(gain, abs=1e-5)


def test_variance_combines_with_effects_persistence_and_tails(build, rising):
    model = build(rising.query("market_ids <= 40"), absorb="firm_ids")
    fit = model.fit_mle(starts=1, variance="x", persistence=True, shocks="student")
    assert fit.converged
    assert near(fit, {"alpha": 1, "sigma[x]": 2, SLOPES[0]: 1.5, SLOPES[1]: 0.8, "ar[xi]": 0})
    held = model.fit_mle(starts=1, variance="x", fixed={SLOPES[1]: 0.8})
    assert held.estimates[SLOPES[1]] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        ("prices", "depends on the price"),
        ("shares", "depends on the shares"),
        ("1", "no term but the constant"),
        ("x + I(2 * x)", "adds nothing"),
        ("height", "height"),
        ("I(x > 0.995)", "too few|adds nothing"),
        ({"supply": "x"}, "takes the keys"),
        ({}, "names no formula"),
        ({"demand": 3}, "must be a formula"),
    ],
)
def test_a_bad_variance_is_refused(build, variance, message):
    with pytest.raises(InputError, match=message):
        build().fit_mle(variance=variance)


@pytest.mark.parametrize("steps", [1, 2])
def test_uncorrelated_shocks_give_pyblps_estimates(build, table, steps):
    products = table.assign(demand_instruments0=table["w"], demand_instruments1=table["x"] ** 2)
    products["supply_instruments0"] = table["x"] * table["w"]
    # PyBLP's first weights depend on the unit of prices, and are ours if the median price is one.
    products["prices"] /= products["prices"].median()
    fit = build(products).fit_gmm(starts=1, steps=steps, uncorrelated=True)
    pyblp.options.verbose = False
    problem = pyblp.Problem(
        tuple(map(pyblp.Formulation, ("1 + x + prices", "0 + x", "1 + x + w"))),
        products.assign(covariance_instruments0=1.0),
        integration=pyblp.Integration("product", 9),
    )
    theirs = problem.solve(
        sigma=fit.estimates["sigma[x]"] * 1.02,
        beta=[None, None, -fit.estimates["alpha"] * 1.02],
        method=f"{steps}s",
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-7}),
    )
    beta, gamma = theirs.beta.ravel(), theirs.gamma.ravel()
    assert_allclose(fit.estimates, np.r_[-beta[2], theirs.sigma[0], beta[:2], gamma], rtol=1e-3)
    # With this moment, PyBLP's errors of β and γ leave out those of α and σ.
    assert_allclose(fit.std_errors[:2], np.r_[theirs.beta_se[2], theirs.sigma_se[0]], rtol=1e-3)


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("log_costs", [False, True])
def test_uncorrelated_shocks_give_the_same_elasticities_in_any_unit(build, table, log_costs, steps):
    """One price is under its markup, so that under log costs the floor matters too."""
    prices = table["prices"].mask(table.index == 0, 0.5)
    fit, *others = (
        build(table.assign(prices=unit * prices), log_costs=log_costs).fit_gmm(
            starts=1, steps=steps, uncorrelated=True
        )
        for unit in (1, 0.4, 7.5, 1350)
    )
    assert fit.converged
    assert fit.costs()[0] < 0
    for other in others:
        assert_allclose(other.own_elasticities(), fit.own_elasticities(), rtol=1e-5)
        assert other.objective == pytest.approx(fit.objective, rel=1e-6)


def test_uncorrelated_shocks_identify_alpha_with_no_cost_shifter(build, twisted):
    model = build(twisted(lambda x, _, shocks: shocks), cost="1 + x")
    fit = model.fit_gmm(uncorrelated=True)
    assert near(fit, {"alpha": 1})
    assert fit.std_errors["alpha"] < model.fit_gmm().std_errors["alpha"] / 2
    assert_allclose(fit.std_errors, fit.bootstrap(30).std_errors, rtol=0.45)
    with pytest.raises(InputError, match="needs `cost`"):
        model.fit_gmm(uncorrelated=True, supply=False)


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_a_sigma_at_zero_widens_the_other_errors_and_has_an_interval(build, method, tmp_path):
    for seed in range(10):
        model = build(blpmle.simulate(30, seed=seed), random="0 + x + prices", integration=5)
        if (fit := getattr(model, method)(starts=1)).on_boundary == ["sigma[prices]"]:
            break
    known = getattr(model, method)(starts=1, known_zeros=True)
    just_off = fit.confidence_intervals().loc["sigma[prices]"]
    assert fit.estimates.equals(known.estimates)
    assert fit.std_errors["alpha"] > 1.3 * known.std_errors["alpha"]
    assert just_off["lower"] == 0 < just_off["upper"] < 1
    assert known.confidence_intervals().loc["sigma[prices]", ["lower", "upper"]].isna().all()
    assert reloaded(fit, tmp_path).confidence_intervals().equals(fit.confidence_intervals())
    if method == "fit_mle":
        profile = fit.profile_interval("sigma[prices]").upper
        assert profile < just_off["upper"] < 4 * profile


def test_a_sigma_that_the_draws_hold_just_above_zero_counts_as_at_zero(tmp_path):
    """A product rule has no chance correlations, and puts that σ at zero itself."""
    formulas = "1 + x + prices", "1 + x + w", "0 + x + w"
    for seed in range(20):
        table = blpmle.simulate(40, seed=seed)
        drawn = blpmle.Model(table, *formulas, integration=blpmle.integration.importance(128))
        if 0 < (fit := drawn.fit_mle(starts=1)).estimates["sigma[w]"] < 0.1:
            break
    exact = blpmle.Model(table, *formulas, integration=7).fit_mle(starts=1)
    assert exact.estimates["sigma[w]"] == 0 < fit.estimates["sigma[w]"]
    assert fit.on_boundary == ["sigma[w]"]
    assert any("too near zero: sigma[w]" in warning for warning in fit.warnings)
    assert fit.std_errors["alpha"] == pytest.approx(exact.std_errors["alpha"], rel=0.1)
    ours, theirs = (x.confidence_intervals().loc["sigma[w]", "upper"] for x in (fit, exact))
    assert ours == pytest.approx(theirs, rel=0.1)
    assert (
        drawn.fit_mle(starts=1, known_zeros=True).std_errors["alpha"]
        < 0.75 * exact.std_errors["alpha"]
    )
    assert reloaded(fit, tmp_path).confidence_intervals().equals(fit.confidence_intervals())


def test_the_command_line_has_the_options(build, rising, wrong, tmp_path, capsys):
    rising.to_csv(path := tmp_path / "products.csv", index=False)
    base = ["fit", str(path), "--demand", "1 + x + prices", "--random", "0 + x", "--cost", "x + w"]

    def run(*flags):
        assert main([*base, "--starts", "1", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    plain = run()
    assert plain["agreement"]["moments"] == pytest.approx(wrong.agreement.loc["moments"].to_dict())
    advice = "--method gmm --optimal-instruments --cluster market_ids"
    assert any(advice in warning for warning in plain["warnings"])
    assert "gamma[w]" not in run(*advice.split(), "--no-supply")["estimates"]
    assert set(run("--demand-variance", "x")["estimates"]) & set(SLOPES) == {SLOPES[0]}
