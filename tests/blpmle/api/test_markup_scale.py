"""Prices that are cost plus a multiple of the Bertrand markup."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import blpmle
from blpmle.cli import main
from economies import assert_can_be_saved_and_used, economy
from synthetic import central_differences

TRUE_SCALE = 0.4


def codes(fit):
    return [warning.code for warning in fit.warnings]


@pytest.fixture(scope="module")
def scaled():
    """Few firms with large shares, so that markups vary enough to identify their scale."""
    truth = {"markup_scale": TRUE_SCALE, "beta[Intercept]": 1.0}
    return blpmle.simulate(150, firms=2, parameters=truth, seed=3)


@pytest.fixture(scope="module")
def free(build, scaled):
    return build(scaled, markup_scale="free").fit_mle(starts=1)


def test_the_logits_markups_are_the_scale_times_their_closed_form(build, table):
    fit = build(random=None, markup_scale=0.3).fit_mle(fixed={"alpha": 2.0})
    firm_shares = table.groupby(["market_ids", "firm_ids"])["shares"].transform("sum")
    assert_allclose(fit.markups(), 0.3 / (2.0 * (1 - firm_shares)))


@pytest.mark.parametrize("scale", [0, 0.5, 1.4])
def test_the_likelihood_has_the_jacobian_of_solved_equilibria(build, scale):
    products = blpmle.simulate(4, firms=2, products=2, parameters={"markup_scale": scale}, seed=2)
    model = build(products, markup_scale=scale)
    fit = model.fit_mle(fixed={"alpha": 1.0, "sigma[x]": 2.0})

    def outcome(shocks):
        table = pd.DataFrame(shocks.reshape(-1, 2), columns=["xi", "u"])
        return model.equilibrium(fit.estimates, table)[["shares", "prices"]].to_numpy().ravel()

    shocks = fit.residuals().to_numpy()
    jacobian = central_differences(outcome, shocks.ravel(), 1e-4)
    density = stats.multivariate_normal(cov=shocks.T @ shocks / len(shocks)).logpdf(shocks).sum()
    expected = density - np.linalg.slogdet(jacobian).logabsdet
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)


def test_the_plain_logit_without_markups_is_liml(build, table):
    """It needs no firms, since it has no markups."""
    products = table.drop(columns="firm_ids")
    products["z"] = np.random.default_rng(0).normal(size=len(table))
    fit = build(products, random=None, cost="1 + x + w + z", markup_scale=0).fit_mle()

    assert "Pricing" in str(fit)
    outside = 1 - products.groupby("market_ids")["shares"].transform("sum")
    endogenous = np.c_[np.log(products["shares"] / outside), products["prices"]]

    def residual_squares(*names):
        regressors = np.c_[np.ones(len(products)), products[list(names)]]
        residuals = endogenous - regressors @ np.linalg.lstsq(regressors, endogenous)[0]
        return residuals.T @ residuals

    _, vectors = linalg.eigh(residual_squares("x"), residual_squares("x", "w", "z"))
    assert fit.estimates["alpha"] == pytest.approx(vectors[1, 0] / vectors[0, 0], rel=1e-6)


def test_both_estimators_recover_a_known_scale(build, scaled, free):
    gmm = free.model.fit_gmm(starts=1, optimal_instruments=True)
    for fit in (free, gmm):
        assert fit.converged
        assert fit.std_errors["markup_scale"] < 0.1
        assert abs(fit.estimates["markup_scale"] - TRUE_SCALE) < 3 * fit.std_errors["markup_scale"]
    assert free.warnings == []


def test_a_given_scale_is_a_restriction_that_can_be_tested(build, scaled, free):
    bertrand = build(scaled).fit_mle(starts=1)
    test = free.lr_test(bertrand)
    assert test.df == 1
    assert test.p_value < 1e-6
    assert test.statistic == pytest.approx(free.lr_test({"markup_scale": 1}).statistic, abs=1e-5)

    no_markups = build(scaled, markup_scale=0).fit_mle(free.estimates, starts=1)
    assert blpmle.compare(bertrand, no_markups).test == "vuong"
    with pytest.raises(blpmle.InputError, match="differ in `markup_scale`"):
        bertrand.lr_test(no_markups)


@pytest.mark.parametrize(
    "features", [("absorb", "persistence"), ("nests", "output"), ("log_costs", "micro", "student")]
)
@pytest.mark.parametrize("scale", [0, "free"])
def test_other_options_work_at_zero_and_with_a_free_scale(features, scale, tmp_path):
    stated = economy(features, seed=1)
    model = blpmle.Model(**stated.tables, **stated.options, markup_scale=scale)
    fit = model.fit_mle(stated.start, 1, **stated.fit_options["mle"])
    assert fit.converged
    assert_can_be_saved_and_used(fit, stated.tables["products"], tmp_path / "a.fit")


def test_a_mergers_prices_have_the_scaled_markups_of_the_new_firms(build, table):
    fit = build(random=None, markup_scale=0.5).fit_mle()
    merger = fit.merger({2: 1})
    firms = [table["market_ids"], table["firm_ids"].replace(2, 1)]
    firm_shares = merger.shares.groupby(firms).transform("sum")
    expected = 0.5 / (fit.estimates["alpha"] * (1 - firm_shares))
    assert_allclose(merger.prices - fit.costs(), expected)


def test_without_markups_a_tax_passes_through_and_a_merger_warns(build, table):
    fit = build(markup_scale=0).fit_mle(starts=1)
    assert_allclose(fit.counterfactual(tax=0.1).prices, 1.1 * table["prices"])
    with pytest.warns(blpmle.BLPWarning, match="a merger cannot raise prices"):
        assert_allclose(fit.merger({2: 1}).prices, table["prices"])


def shifted_lognormal_prices(markets, log_sd):
    rng = np.random.default_rng(0)
    products = pd.DataFrame({"market_ids": np.repeat(range(markets), 4)})
    products["firm_ids"] = products.index % 4
    products["w"] = rng.uniform(size=len(products))
    products["prices"] = 2 + np.exp(products["w"] + log_sd * rng.normal(size=len(products)) - 1)
    odds = np.exp(-4 - 0.05 * products["prices"] + 0.1 * rng.normal(size=len(products)))
    products["shares"] = odds / (1 + odds.groupby(products["market_ids"]).transform("sum"))
    return blpmle.Model(products, "1 + prices", "1 + w", log_costs=True, markup_scale="free")


def test_a_free_scale_that_runs_to_a_pole_has_not_converged():
    fit = shifted_lognormal_prices(markets=3, log_sd=2.0).fit_mle()
    assert not fit.converged
    assert "pole" in fit.warnings[codes(fit).index("not-converged")]


def test_a_free_scale_that_only_fits_the_skewness_of_prices_says_so():
    fit = shifted_lognormal_prices(markets=60, log_sd=0.5).fit_mle()
    assert "markup-scale-as-shift" in codes(fit)


def test_a_negative_scale_stays_where_prices_are_stable(build, scaled):
    model = build(scaled, markup_scale="free")
    with pytest.raises(blpmle.InputError, match="outside its bounds"):
        model.fit_mle({"markup_scale": -5})


@pytest.mark.parametrize("value", ["Free", None, True, np.nan, np.inf, [0]])
def test_a_scale_must_be_a_number_or_free(build, value):
    with pytest.raises(blpmle.InputError, match="`markup_scale` must be"):
        build(markup_scale=value)


def test_the_command_line_takes_a_number_or_free(table, tmp_path, capsys):
    table.to_csv(tmp_path / "p.csv", index=False)
    command = ["fit", str(tmp_path / "p.csv"), "--demand", "x + prices", "--cost", "x + w"]
    for value, phrase in [("0", "cost plus 0 times"), ("free", "cost plus markup_scale times")]:
        assert main([*command, "--markup-scale", value]) == 0
        assert phrase in capsys.readouterr().out
