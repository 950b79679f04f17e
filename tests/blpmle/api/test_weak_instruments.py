"""The effective F statistic, and intervals that hold when the instruments are weak."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle.cli import main
from blpmle.core.estimators.conditional_test import ConditionalTest
from economies import economy
from robust import logit_market

CRITICAL = stats.chi2.ppf(0.95, 1)


def codes(fit):
    return [warning.code for warning in fit.warnings]


def logit_fit(products, absorb=None, **options):
    demand = "prices" if absorb else "1 + prices"
    return blpmle.Model(products, demand, absorb=absorb).fit_gmm(starts=1, **options)


def centred(products, within=None):
    """The log odds, the price and the instruments, less their means overall or within groups."""
    outside = 1 - products.groupby("market_ids")["shares"].transform("sum")
    columns = products.filter(like="instruments").assign(
        y=np.log(products["shares"] / outside), p=products["prices"]
    )
    columns -= columns.groupby(products[within]).transform("mean") if within else columns.mean()
    return columns.pop("y").to_numpy(), columns.pop("p").to_numpy(), columns.to_numpy()


def anderson_rubin_roots(products, clusters, within=None):
    """With one instrument, the set is where (Σ_g m_g)² ≤ c Σ_g m_g², a quadratic in α."""
    y, p, z = centred(products, within)
    sums = [np.bincount(clusters, z[:, 0] * column) for column in (p, y)]
    terms = np.outer(*[np.sum(sums, 1)] * 2) - CRITICAL * np.inner(sums, sums)
    return terms[0, 0], np.sort(np.roots([terms[0, 0], 2 * terms[0, 1], terms[1, 1]]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("design", ["independent", "clustered", "effects"])
def test_with_one_instrument_the_interval_is_anderson_and_rubins(seed, design):
    products = logit_market(seed, strength=40, instruments=1, clustered=design == "clustered")
    within = "market_ids" if design == "effects" else None
    is_clustered = design != "independent"
    fit = logit_fit(products, within, cluster="market_ids" if is_clustered else None)
    clusters = products["market_ids"] if is_clustered else products.index
    curvature, roots = anderson_rubin_roots(products, clusters, within)
    assert curvature > 0
    assert_allclose(fit.robust_interval("alpha"), [fit.estimates["alpha"], *roots], rtol=1e-6)


def test_an_irrelevant_instrument_gives_the_whole_line_or_two_rays():
    kinds = set()
    for seed in range(12):
        products = logit_market(seed, strength=2, instruments=1, clustered=False)
        curvature, roots = anderson_rubin_roots(products, products.index)
        if curvature > 0:
            continue
        fit = logit_fit(products)
        has_wide_gap = np.isrealobj(roots) and np.ptp(roots) > 1
        if has_wide_gap:
            with pytest.warns(blpmle.BLPWarning, match="several pieces"):
                fit.robust_interval("alpha")
        assert fit.robust_interval("alpha")[1:] == (-np.inf, np.inf)
        kinds.add(bool(has_wide_gap))
    assert kinds == {False, True}


# From ivmodels 0.10.0: `conditional_likelihood_ratio_critical_value_function` with Moreira's
# critical values, and `inverse_conditional_likelihood_ratio_test` on the data of the test below.
PEER_CRITICAL_VALUES = {(2, 1.0): 5.543101, (5, 10.0): 5.847514, (20, 300.0): 4.099817}
PEER_INTERVALS = {0.02: (0.784170, 1.608868), 0.1: (0.951609, 1.094410)}


@pytest.mark.parametrize(("moments", "strength"), PEER_CRITICAL_VALUES)
def test_the_critical_values_are_those_of_ivmodels(moments, strength):
    ours = ConditionalTest(0.0, 0.0, strength, moments - 1).critical_value(0.95)
    assert ours == pytest.approx(PEER_CRITICAL_VALUES[moments, strength], abs=1e-5)


@pytest.mark.parametrize("slope", PEER_INTERVALS)
def test_under_homoskedasticity_the_interval_is_near_that_of_ivmodels(slope):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((20_000, 4))
    price_shock, other_shock = rng.standard_normal((2, len(z)))
    prices = 8 + (slope * z.sum(1) + price_shock) / 2
    odds = np.exp(5 - prices + (0.8 * price_shock + 0.6 * other_shock) / 2)
    market = np.arange(len(z)) // 10
    products = pd.DataFrame(z).add_prefix("demand_instruments")
    products = products.assign(
        market_ids=market, prices=prices, shares=odds / (1 + np.bincount(market, odds)[market])
    )
    peer = PEER_INTERVALS[slope]
    assert_allclose(logit_fit(products).robust_interval()[1:], peer, atol=0.03 * np.ptp(peer))


@pytest.mark.parametrize("clustered", [False, True])
def test_the_effective_f_has_its_closed_form(clustered):
    products = logit_market(0, strength=10, instruments=3, clustered=clustered)
    _, p, z = centred(products)
    inverse = np.linalg.inv(z.T @ z)
    slopes = inverse @ z.T @ p
    scores = pd.DataFrame(z * (p - z @ slopes)[:, None])
    factor = len(p) / (len(p) - 4)
    if clustered:
        scores = scores.groupby(products["market_ids"]).sum()
        factor *= len(scores) / (len(scores) - 1)
    covariance = factor * inverse @ scores.T.to_numpy() @ scores.to_numpy() @ inverse
    expected = slopes @ z.T @ z @ slopes / np.trace(z.T @ z @ covariance)
    fit = logit_fit(products, cluster="market_ids" if clustered else None)
    assert fit.effective_f == {"prices": pytest.approx(expected)}


def test_an_irrelevant_instrument_that_varies_by_cluster_is_called_weak(tmp_path):
    rng = np.random.default_rng(1)
    market = np.repeat(range(400), 4)
    state = market // 10
    z, shock = rng.normal(size=(2, 40))[:, state]
    prices = 5 + shock + 0.3 * rng.normal(size=len(market))
    odds = np.exp(2 - prices - 0.3 * shock + 0.05 * rng.normal(size=len(market)))
    shares = odds / (1 + np.bincount(market, odds)[market])
    products = {"market_ids": market, "state": state, "z": z, "prices": prices, "shares": shares}
    model = blpmle.Model(products, "1 + prices", instruments="z")
    fit = model.fit_gmm(cluster="state")
    assert fit.effective_f["prices"] < 10 < fit.first_stage["prices"]
    assert "weak-instruments" in codes(fit)
    assert "weak-instruments" in codes(model.fit_gmm(cluster="state", optimal_instruments=fit))
    assert "alpha from -inf to inf" in str(fit)
    assert "Elasticity over it" in str(fit)

    fit.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    assert (loaded.effective_f, str(loaded)) == (fit.effective_f, str(fit))


def test_the_summarys_elasticities_are_those_at_the_intervals_ends():
    products = logit_market(3, strength=2, instruments=2, clustered=False)
    fit = logit_fit(products)
    _, lower, upper = fit.robust_interval()
    assert "weak-instruments" in codes(fit)
    assert np.isfinite([lower, upper]).all()
    per_alpha = -np.mean(products["prices"] * (1 - products["shares"]))
    assert f"{per_alpha * upper:.3f} to {per_alpha * lower:.3f} on average" in str(fit)


@pytest.mark.parametrize(
    ("features", "name"),
    [
        (("nests", "absorb"), "rho"),
        (("micro", "log_costs"), "alpha"),
        (("demographics", "clusters"), "alpha"),
        (("income", "uncorrelated"), "alpha"),
        (("conduct", "optimal"), "alpha"),
    ],
)
def test_other_models_have_an_interval_around_the_truth(features, name):
    stated = economy(features, seed=0)
    estimate, lower, upper = stated.fit("gmm").robust_interval(name)
    assert 0 < lower <= min(estimate, stated.start[name])
    assert max(estimate, stated.start[name]) <= upper < np.inf


@pytest.mark.parametrize(
    ("supply", "name"), [(False, "alpha"), (True, "alpha"), (True, "sigma[x]")]
)
def test_strong_instruments_give_about_walds_interval(build, supply, name):
    fit = build(blpmle.simulate(100, seed=0)).fit_gmm(starts=1, supply=supply)
    assert "Robust" not in str(fit)
    wald = fit.confidence_intervals().loc[name, ["lower", "upper"]].to_numpy(float)
    assert_allclose(fit.robust_interval(name)[1:], wald, atol=0.1 * np.ptp(wald))


def test_invalid_instruments_still_leave_an_interval():
    products = logit_market(0, strength=100, instruments=2, clustered=False)
    log_odds, prices, _ = centred(products)
    xi = log_odds + prices
    products["demand_instruments2"] = xi + np.sin(products.index)
    fit = logit_fit(products)
    with pytest.warns(blpmle.BLPWarning, match="fit badly at every value"):
        _, lower, upper = fit.robust_interval()
    wald = fit.confidence_intervals().loc["alpha"]
    assert lower <= wald["lower"] < wald["upper"] <= upper


def test_an_interval_is_widened_to_hold_walds_if_it_rejects_the_estimate():
    """Two-stage least squares with many instruments is biased towards least squares."""
    fit = logit_fit(logit_market(1, strength=4, instruments=25, clustered=False), steps=1)
    with pytest.warns(blpmle.BLPWarning, match="rejects the fit's own estimate"):
        estimate, lower, upper = fit.robust_interval(level=0.5)
    assert lower == pytest.approx(fit.confidence_intervals(0.5).loc["alpha", "lower"])
    assert upper > estimate + fit.std_errors["alpha"]


def test_a_fit_of_an_earlier_release_has_both(mle):
    fit = blpmle.load(Path(__file__).with_name("version-5-demand-alone.fit"))
    estimate, lower, upper = fit.robust_interval()
    assert lower < estimate < upper
    assert fit.effective_f["prices"] == pytest.approx(fit.first_stage["prices"], rel=0.5)
    assert mle.effective_f == {}


def test_what_has_no_robust_interval_is_refused(build, mle, gmm):
    with pytest.raises(blpmle.InputError, match="needs a fit by GMM"):
        mle.robust_interval("alpha")
    with pytest.raises(blpmle.InputError, match="not one of the model's nonlinear"):
        gmm.robust_interval("beta[x]")
    with pytest.raises(blpmle.InputError, match="between 0 and 1"):
        gmm.robust_interval("alpha", 95)
    with pytest.raises(blpmle.InputError, match="holds alpha fixed"):
        build().fit_gmm(fixed={"alpha": 1.0}, starts=1).robust_interval("alpha")


def test_the_command_line_gives_both(table, gmm, tmp_path, capsys):
    table.to_csv(tmp_path / "p.csv", index=False)
    formulas = ["--demand", "1 + x + prices", "--cost", "1 + x + w", "--random", "0 + x"]
    flags = ["--method", "gmm", "--robust-interval", "--json"]
    assert main(["fit", str(tmp_path / "p.csv"), *formulas, *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["effective_f"] == pytest.approx(gmm.effective_f)
    assert printed["robust_interval"]["alpha"] == pytest.approx(gmm.robust_interval()._asdict())


def test_the_json_has_the_robust_intervals_warnings(tmp_path, capsys):
    products = logit_market(0, strength=100, instruments=2, clustered=False)
    log_odds, prices, _ = centred(products)
    products["demand_instruments2"] = log_odds + prices + np.sin(products.index)
    products.to_csv(tmp_path / "p.csv", index=False)
    flags = ["--method", "gmm", "--robust-interval", "--bootstrap", "2", "--json"]
    assert main(["fit", str(tmp_path / "p.csv"), "--demand", "1 + prices", *flags]) == 0
    assert "robust-test-rejects-moments" in json.loads(capsys.readouterr().out)["warning_codes"]
