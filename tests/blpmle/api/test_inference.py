"""Tests, intervals, mergers and diagnostics, against closed forms and known truths."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import blpmle
from blpmle import BLPWarning, InputError

# The critical value of a 95% interval.
Z = stats.norm.ppf(0.975)


def test_clustered_errors_see_through_markets_that_are_copies(build, table):
    copies = pd.concat([table.assign(market_ids=table["market_ids"] + 100 * k) for k in range(4)])
    with pytest.warns(BLPWarning, match="only 20 markets"):
        few = build(random=None).fit_mle(std_errors="clustered")
    many = build(copies, random=None).fit_mle(std_errors="clustered")
    assert many.warnings == []
    # Four copies of each score and Hessian, and the correction T / (T − 1).
    assert_allclose(many.std_errors, few.std_errors * np.sqrt(80 / 79 * 19 / 20 / 4), rtol=1e-5)
    ratio = few.std_errors / build(random=None).fit_mle().std_errors
    assert ratio.between(0.5, 2).all()
    assert not np.allclose(ratio, 1, atol=0.02)


def test_fixing_a_sigma_at_zero_is_testing_against_logit(build, mle):
    logit = build(random=None).fit_mle()
    statistic = 2 * (mle.log_likelihood - logit.log_likelihood)
    expected = statistic, 1, stats.chi2.sf(statistic, 1) / 2
    for test in (mle.lr_test(logit), logit.lr_test(mle), mle.lr_test({"sigma[x]": 0})):
        assert_allclose(test, expected, rtol=1e-6)


def test_interior_restrictions_are_chi_squared(build, mle):
    smaller = build(cost="1 + w").fit_mle(starts=1)
    for test, df in [(mle.lr_test(smaller), 1), (mle.lr_test({"alpha": 1, "sigma[x]": 2}), 2)]:
        assert test.df == df
        assert_allclose(test.p_value, stats.chi2.sf(test.statistic, df))
    # Close to the estimate, the likelihood ratio and Wald's statistic agree.
    near = mle.estimates["alpha"] + 0.1 * mle.std_errors["alpha"]
    assert mle.lr_test({"alpha": near}).statistic == pytest.approx(0.1**2, rel=0.03)


def test_models_that_are_not_nested_are_refused(build, table, mle, gmm):
    others = {
        "only one has": {"demand": "1 + w + prices"},
        "log_costs": {"log_costs": True},
        "same rows": {"products": table[1:]},
        "ownership": {"products": table.assign(firm_ids=table["product_ids"])},
        r"behind gamma\[w\]": {"products": table.assign(w=table["w"] ** 2)},
    }
    for message, options in others.items():
        with pytest.raises(InputError, match=message):
            mle.lr_test(build(random=None, **options).fit_mle(starts=1))
    with pytest.raises(InputError, match="nothing to test"):
        mle.lr_test(mle)
    with pytest.raises(InputError, match="not by GMM"):
        mle.lr_test(gmm)


@pytest.mark.parametrize("name", ["alpha", "sigma[x]"])
def test_a_profile_interval_ends_where_the_test_starts_to_reject(mle, name):
    estimate, lower, upper = mle.profile_interval(name, 0.9)
    assert lower < estimate < upper
    for limit in (lower, upper):
        assert mle.lr_test({name: limit}).p_value == pytest.approx(0.1, abs=1e-3)


def test_a_sigma_at_zero_has_a_test_and_an_interval(at_zero):
    _, fit = at_zero
    assert fit.lr_test({"sigma[prices]": 0}) == (0, 1, 1)
    estimate, lower, upper = fit.profile_interval("sigma[prices]")
    assert estimate == lower == 0 < upper
    assert fit.lr_test({"sigma[prices]": upper}).p_value == pytest.approx(0.05, abs=1e-3)


def test_intervals_for_logit_have_closed_forms(build, table):
    fit = build(random=None).fit_mle()
    alpha = fit.estimates["alpha"]
    error = fit.std_errors["alpha"]
    slope = -(table["prices"] * (1 - table["shares"])).mean()
    assert_allclose(fit.mean_elasticity(), slope * (alpha + Z * error * np.array([0, 1, -1])))

    rows = table["market_ids"] == 1
    prices = table.loc[rows, "prices"].to_numpy()
    shares = table.loc[rows, "shares"].to_numpy()
    firms = table.loc[rows, "firm_ids"].to_numpy()

    def monopoly(alpha):
        """A logit firm has one markup, 1 / (α (1 − its total share))."""
        costs = prices - 1 / (alpha * (1 - (firms[:, None] == firms) @ shares))
        at_cost = (shares / (1 - shares.sum()) * np.exp(alpha * (prices - costs))).sum()
        markup = optimize.brentq(lambda m: alpha * m - 1 - at_cost * np.exp(-alpha * m), 0, 99)
        return (costs + markup) / prices - 1

    merger = fit.merger(table["firm_ids"].mask(rows, 0))
    effects = merger.price_effects()
    slopes = (monopoly(alpha + 1e-5) - monopoly(alpha - 1e-5)) / 2e-5
    assert_allclose(effects.loc[rows, "estimate"], monopoly(alpha))
    assert_allclose(effects.loc[rows, "std_error"], np.abs(slopes) * error, rtol=1e-5)
    assert (effects[~rows] == 0).all(axis=None)
    mean = np.average(monopoly(alpha), weights=shares)
    half_width = np.average(-Z * slopes * error, weights=shares)
    limits = merger.mean_price_effects().loc["merging firms", ["lower", "upper"]]
    assert_allclose(limits, [mean - half_width, mean + half_width], rtol=1e-5)


def test_a_series_of_owners_is_matched_by_its_index(table, mle):
    owners = table["firm_ids"].replace(1, 2)
    expected = mle.merger(owners.tolist()).prices
    assert mle.merger(owners[::-1]).prices.equals(expected)
    assert (expected > table["prices"])[owners == 2].any()
    with pytest.warns(BLPWarning, match="no owner"):
        assert mle.merger(table["firm_ids"] + 10).prices.equals(table["prices"])


def test_mergers_that_cannot_be_meant_are_refused(table, mle):
    owners = table["firm_ids"]
    for change, message in [
        ({}, "needs `new_firm_ids`"),
        ({"new_firm_ids": owners[1:]}, "one value for each"),
        ({"new_firm_ids": owners.set_axis(owners.index + 1)}, "index"),
        ({"new_firm_ids": owners.mask(owners.index == 5)}, r"missing: row 5 \(market 1"),
        ({"new_firm_ids": {1: 99}}, "no firm 99"),
        ({"new_firm_ids": {1: 2, 2: 3}}, "final owner"),
        ({"new_firm_ids": owners, "ownership": {}}, "not both"),
        ({"costs": 0.95}, "one value for each"),
        ({"costs": mle.costs() * np.inf}, "infinite"),
    ]:
        with pytest.raises(InputError, match=message):
            mle.merger(**change)


def test_a_true_model_passes_its_diagnostics(mle, gmm):
    for fit in (mle, gmm):
        assert repr(fit.diagnose()).count(" ok: ") == 9


@pytest.mark.parametrize("ids", ["product_ids", "clustering_ids"])
def test_persistent_and_skewed_shocks_are_found(build, table, ids):
    # In logit, a product's share scales with exp ξ: one product is always far less popular.
    products = table.assign(shares=table["shares"] * np.where(table["product_ids"] == 1, 0.02, 1))
    shuffled = products.rename(columns={"product_ids": ids}).sample(frac=1, random_state=0)
    fit = build(shuffled, random=None).fit_mle()
    diagnostics = fit.diagnose()
    xi = fit.residuals()["xi"].sort_index()
    expected = xi.corr(xi.groupby(products["product_ids"]).shift())
    assert diagnostics.serial_correlation.loc["xi", "correlation"] == pytest.approx(expected)
    assert expected > 0.5
    assert diagnostics.normality.loc["xi", "skewness"] < -1
    assert len(re.findall("(Normal|Independent) shocks +DOUBTFUL", repr(diagnostics))) == 2


@pytest.mark.parametrize("demographics", [None, {"w": "age"}])
def test_more_draws_show_the_error_in_few(build, demographics):
    # Nodes with half the standard deviation of a normal inflate σ.
    rule = blpmle.integration.sobol(2, 64, seed=0)
    one = pd.DataFrame(rule.nodes * [0.5, 1], columns=["nodes0", "age"])
    agents = pd.concat(one.assign(market_ids=t) for t in range(1, 21))
    fit = build(agents=agents, demographics=demographics).fit_mle(starts=1)
    change = fit.diagnose().more_draws.loc["sigma[x]"]
    people = agents.drop(columns="nodes0") if demographics else None
    expected = build(agents=people, demographics=demographics).fit_mle().estimates["sigma[x]"]
    assert change["with_more_draws"] == pytest.approx(expected, rel=0.03)
    assert change["change_in_std_errors"] < -1


def test_importance_draws_need_a_second_model(build, table, mle):
    rule = blpmle.integration.sobol(1, 16, seed=0)
    products = table.drop(columns="product_ids")
    fit = build(
        products, integration=blpmle.integration.Rule(rule.nodes, 2 * rule.weights)
    ).fit_mle()
    diagnostics = fit.diagnose()
    assert diagnostics.more_draws is diagnostics.serial_correlation is None
    assert "importance draws" in repr(diagnostics)
    assert diagnostics.plot()._repr_png_().startswith(b"\x89PNG")
    refit = fit.diagnose(build()).more_draws["with_more_draws"]
    assert_allclose(refit, mle.estimates, rtol=1e-5)
    with pytest.raises(InputError, match="same products and formulas"):
        fit.diagnose(build(random=None))


def test_a_free_product_has_no_proportional_change_and_spoils_no_mean(build, table):
    fit = build(table.assign(prices=table["prices"].mask(table.index == 0, 0))).fit_mle(starts=1)
    merger = fit.merger({1: 2})
    assert merger.price_effects().loc[0].isna().all()
    assert merger.mean_price_effects().notna().all(axis=None)
