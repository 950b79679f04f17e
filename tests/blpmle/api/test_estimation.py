"""Fitting: the truth is recovered, and each way of going wrong is refused or reported."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import blpmle
from blpmle import BLPWarning, InputError, SolverError
from blpmle.core.likelihood import Likelihood
from blpmle.estimation import progress

seeded = settings(max_examples=4, derandomize=True, deadline=None, database=None)


def said(fit, phrase):
    (warning,) = [warning for warning in fit.warnings if phrase in warning]
    return warning


@pytest.mark.parametrize("log_costs", [False, True])
def test_each_estimator_recovers_the_truth(build, log_costs):
    products = blpmle.simulate(markets=100, log_costs=log_costs, parameters={"alpha": 1.5})
    truth = pd.Series(products.attrs["parameters"]).drop("sigma[prices]")
    model = build(products, log_costs=log_costs)
    fits = model.fit_mle(), model.fit_gmm(), model.fit_gmm(optimal_instruments=True)
    assert [fit.estimator for fit in fits] == ["mle", "gmm", "gmm_optimal"]
    for fit in fits:
        assert fit.converged
        assert list(fit.estimates.index) == list(truth.index) == model.parameters
        assert ((fit.estimates - truth).abs() < 3.5 * fit.std_errors).all()
    assert fits[0].std_errors["alpha"] < min(0.15, fits[1].std_errors["alpha"])
    assert fits[1].log_likelihood is None


def test_the_log_likelihood_of_monopolies_has_a_closed_form(build):
    products = blpmle.simulate(markets=60, firms=1, products=1, parameters={"sigma[x]": 0})
    fit, s = build(products, random=None).fit_mle(), products["shares"]
    assert_allclose(fit.markups(), 1 / (fit.estimates["alpha"] * (1 - s)))
    shocks = fit.residuals().to_numpy()
    normal = -len(s) * (
        np.log(2 * np.pi) + 1 + np.log(np.linalg.det(np.cov(shocks.T, bias=True))) / 2
    )
    # ∂s/∂δ is s (1 − s), and a logit monopolist passes on 1 − s of a change in cost.
    assert fit.log_likelihood == pytest.approx(normal - np.log(s * (1 - s) ** 2).sum())


def test_a_start_may_be_partial_or_another_fit(build, mle, gmm):
    for start in ({"alpha": 3}, {"sigma[x]": 0}, gmm.estimates):
        fit = build().fit_mle(start, starts=1)
        assert_allclose(fit.estimates, mle.estimates, rtol=1e-5)
        assert fit.optima["starts"].tolist() == [(0,)]
    assert mle.optima["starts"].tolist() == [(0, 1, 2)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"sigma[X]": 1}}, r"Did you mean 'sigma\[x\]'"),
        ({"start": {"beta[prices]": -1}}, "is -alpha"),
        ({"start": {"alpha": -1}}, "alpha is positive"),
        ({"start": {"sigma[x]": -1}}, "cannot be negative"),
        ({"start": {"alpha": np.nan}}, "finite number"),
        ({"start": [1, 2]}, "by parameter name"),
        ({"starts": 0}, "`starts` must be"),
        ({"seed": -1}, "`seed` must be"),
        ({"std_errors": "robust"}, "'hessian' or 'clustered'"),
        ({"inversion": "fast"}, "'newton' or 'squarem'"),
        ({"likelihood": "mle_published"}, "subclass of Likelihood"),
    ],
)
def test_bad_options_are_refused(build, options, message):
    with pytest.raises(InputError, match=message):
        build().fit_mle(**options)


def test_both_inversions_give_one_fit(build, mle):
    fit = build().fit_mle(starts=1, inversion="squarem")
    assert_allclose(fit.estimates, mle.estimates, rtol=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_torch_is_left_as_the_caller_set_it(build, mle, mode):
    before = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
    with mode():
        fit = build().fit_mle()
        assert fit.lr_test({"alpha": 2}) == mle.lr_test({"alpha": 2})
        assert fit.mean_elasticity() == mle.mean_elasticity()
        assert fit.merger({1: 2}).price_effects().equals(mle.merger({1: 2}).price_effects())
        assert not torch.is_grad_enabled()
    assert fit.std_errors.equals(mle.std_errors)
    after = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
    assert after == before


def test_changing_a_result_does_not_change_the_fit(build):
    fit = build(random=None).fit_mle(starts=1)
    before = repr(fit)
    for result in (fit.estimates, fit.costs(), fit.covariance, fit.residuals()):
        result.iloc[:] = 0.0
    assert repr(fit) == before


def test_warnings_point_at_the_caller_and_stay_with_the_fit():
    with pytest.warns(BLPWarning, match="No cost variable is excluded") as caught:
        model = blpmle.Model(blpmle.simulate(5), "1 + x + prices", "1 + x")
    assert caught[0].filename == __file__
    assert said(model.fit_mle(), "functional form")


def test_a_long_fit_reports_progress_to_standard_error(build, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    build(random=None).fit_mle(progress=False)
    assert capsys.readouterr() == ("", "")
    fit = build(random=None).fit_mle()
    out, err = capsys.readouterr()
    assert out == ""
    assert f"log-likelihood {fit.log_likelihood:.3f}" in err


@seeded
@given(seed=st.integers(0, 2**32 - 1))
def test_row_order_and_the_spelling_of_ids_do_not_matter(build, seed):
    products = blpmle.simulate(markets=12, seed=2)
    products = products[(products["market_ids"] != 3) | ~products["market_ids"].duplicated()]
    mixed = products.sample(frac=1, random_state=seed).assign(
        market_ids=lambda t: "m" + t["market_ids"].astype(str),
        firm_ids=lambda t: "firm " + t["firm_ids"].astype(str),
    )
    for method in ("fit_mle", "fit_gmm"):
        plain, fit = (getattr(build(each), method)(starts=1) for each in (products, mixed))
        assert_allclose(fit.estimates, plain.estimates, rtol=1e-5)
        assert fit.costs().index.equals(mixed.index)
        assert_allclose(fit.costs(), plain.costs()[mixed.index], rtol=1e-5)
    assert fit.elasticities("m3").shape == fit.diversion_ratios("m3").shape == (1, 1)
    merged = fit.merger({"firm 1": "firm 2"}).prices
    assert_allclose(merged, plain.merger({1: 2}).prices[mixed.index], rtol=1e-5)


@pytest.mark.parametrize("log_costs", [False, True])
@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_prices_in_dollars_give_the_same_fit_rescaled(build, table, method, log_costs):
    fit, dollars = (
        getattr(build(table.assign(prices=table["prices"] * unit), log_costs=log_costs), method)()
        for unit in (1, 1000)
    )
    scale, shift = pd.Series(1.0, fit.estimates.index), pd.Series(0.0, fit.estimates.index)
    scale["alpha"] = 1e-3
    if log_costs:
        shift["gamma[Intercept]"] = np.log(1000)
    else:
        scale[scale.index.str.startswith("gamma")] = 1000
    assert dollars.converged
    assert_allclose(dollars.estimates, fit.estimates * scale + shift, rtol=1e-5)
    assert_allclose(dollars.std_errors, fit.std_errors * scale, rtol=1e-5)
    assert_allclose(dollars.mean_elasticity(), fit.mean_elasticity(), rtol=1e-5)


def test_a_fit_with_no_feasible_point_has_no_estimates(build, tmp_path):
    class Undefined(Likelihood):
        def residuals(self, outcomes, bases):
            return outcomes * torch.nan

    with pytest.warns(BLPWarning, match="The fit failed"):
        fit = build(random=None).fit_mle({"alpha": 1}, starts=1, likelihood=Undefined)
    fit.save(tmp_path / "fit")
    for each in (fit, blpmle.load(tmp_path / "fit")):
        assert each.estimator == "Undefined"
        assert not each.converged
        assert each.estimates.isna().all()
        assert each.std_errors.isna().all()
        assert "NOT CONVERGED" in repr(each)
        assert r"\textbf{no}" in each.to_latex()
        for use in (each.costs, each.diagnose, each.consumer_surplus):
            with pytest.raises(SolverError, match="no estimates"):
                use()


def test_an_unconverged_fit_warns_whenever_it_is_used(build, landscape):
    flat = landscape(lambda a: 0 * a, lambda a: 0 * a)
    fit = build(random=None).fit_mle(starts=1, likelihood=flat)
    assert not fit.converged
    assert said(fit, "did not converge")
    for use in (fit.costs, lambda: fit.elasticities(1), lambda: fit.merger({1: 2})):
        with pytest.warns(BLPWarning, match="did not converge"):
            use()
    with pytest.raises(SolverError, match="converged"):
        fit.profile_interval("alpha")


def test_rival_optima_are_listed_and_the_best_is_reported(build, landscape):
    # Two wells, near α = 1 and α = 10, of which the first is the deeper.
    wells = landscape(
        lambda a: ((a - 1) * (a - 10)) ** 2 + a, lambda a: 2 * (a - 1) * (a - 10) * (2 * a - 11) + 1
    )
    fit = build(random=None).fit_mle({"alpha": 10}, starts=2, likelihood=wells)
    assert_allclose(fit.optima["alpha"], [1, 10], atol=0.01)
    assert fit.optima["starts"].tolist() == [(1,), (0,)]
    assert fit.estimates["alpha"] == fit.optima["alpha"][0]
    assert said(fit, "2 distinct optima").count("log-likelihood") == 2
    assert "1 rival" in repr(fit.diagnose())


def test_an_unconverged_search_that_did_better_is_reported(build, landscape):
    ledge = landscape(lambda a: (a - 1) ** 2 if a < 5 else -3.0, lambda a: 2 * (a - 1) * (a < 5))
    fit = build(random=None).fit_mle({"alpha": 10}, starts=2, likelihood=ledge)
    assert fit.optima["converged"].tolist() == [True, False]
    assert "log-likelihood 3.000 at alpha = 10" in said(fit, "did better")


def test_a_sigma_at_zero_is_flagged_and_can_be_taken_as_known(build, at_zero):
    products, fit = at_zero
    without = build(products, integration=5).fit_mle(starts=1)
    assert fit.converged
    assert fit.on_boundary == ["sigma[prices]"]
    assert "sigma[prices]" in said(fit, "boundary")
    assert np.isnan(fit.std_errors["sigma[prices]"])
    fit = fit.model.fit_mle(starts=1, known_zeros=True)
    assert_allclose(fit.std_errors.drop("sigma[prices]"), without.std_errors, rtol=1e-4)
    assert_allclose(fit.mean_elasticity(), without.mean_elasticity(), rtol=1e-4)


@pytest.mark.parametrize(("intercept", "loud"), [(-0.3, False), (-2.3, True)])
def test_negative_costs_are_counted(build, intercept, loud):
    truth = {"gamma[Intercept]": intercept, "beta[Intercept]": -4}
    fit = build(blpmle.simulate(markets=20, parameters=truth)).fit_mle(starts=1)
    warning = said(fit, "are negative")
    assert f"{(fit.costs() < 0).sum()} of {len(fit.costs())}" in warning
    assert ("NEARLY ALL COSTS ARE NEGATIVE" in warning) == loud


def test_consumers_who_like_high_prices_are_counted_and_can_break_a_merger(build):
    products = blpmle.simulate(markets=30, parameters={"sigma[prices]": 0.22}, seed=3)
    rule = blpmle.integration.gauss_hermite(2, 21)
    fit = build(products, random="0 + x + prices", integration=rule).fit_mle(starts=1)
    slopes = fit.estimates["sigma[prices]"] * rule.nodes[:, 1] - fit.estimates["alpha"]
    count = 30 * (slopes >= 0).sum()
    assert count > 0
    assert f"{count:,} of {30 * 21**2:,}" in said(fit, "like higher prices")
    with pytest.warns(BLPWarning, match="like higher prices"):
        fit.consumer_surplus()
    costs = fit.costs().mask(products["market_ids"] == 7, 1e4)
    with pytest.raises(SolverError, match="in market 7, "):
        fit.merger(costs=costs)


def test_too_few_moments_are_refused_with_a_count(build, table):
    products = table.assign(demand_instruments0=table["w"], demand_instruments1=2 * table["w"])
    with pytest.raises(InputError, match=r"6 moments .* for 7 parameters.*demand_instruments1"):
        build(products).fit_gmm()


def test_too_few_clusters_are_refused(build, table):
    with pytest.raises(InputError, match=r"4 clusters for \d+ moments"):
        build(table.assign(clustering_ids=table["firm_ids"])).fit_gmm()


def test_instruments_made_redundant_by_single_product_firms_are_named(build):
    fit = build(blpmle.simulate(markets=30, firms=8, products=1)).fit_gmm(starts=1)
    assert "for demand, own_sum(1), own_sum(x);" in said(fit, "dropped")
    assert fit.instruments["demand"] == ["w", "rival_sum(1)", "rival_sum(x)"]


def test_the_price_never_instruments_itself(build, table):
    fit = build(random="0 + x + prices", integration=3).fit_gmm(starts=1)
    assert not any("prices" in name for side in fit.instruments.values() for name in side)
    noise = np.random.default_rng(0).normal(size=(3, len(table)))
    supply = table.assign(**{f"supply_instruments{k}": z for k, z in enumerate(noise[:2])})
    for products, phrase in [
        (supply, "not instrumented"),
        (supply.assign(demand_instruments1=noise[2]), "weak"),
        (supply.assign(demand_instruments1=table["prices"]), "treated as exogenous"),
    ]:
        assert said(build(products, random=None).fit_gmm(starts=1), phrase)


@pytest.mark.parametrize("initial_update", [False, True])
def test_gmm_takes_a_dummy_for_one_row(build, table, initial_update):
    model = build(table.assign(lone=table.index == 3), demand="1 + x + lone + prices")
    fit = model.fit_gmm(starts=1, initial_update=initial_update)
    assert fit.converged
    assert fit.residuals().iloc[3, 0] == pytest.approx(0, abs=1e-6)


def test_weights_that_do_not_exist_are_explained(build, table):
    # Instruments that pick out one row each, on both sides, leave moments with no variance.
    lone = {
        f"{side}_instruments{k}": 1.0 * (table.index == k)
        for side in ("demand", "supply")
        for k in range(1, 9)
    }
    fit = build(table.assign(demand_instruments0=table["w"], **lone)).fit_gmm(starts=1)
    assert not fit.converged
    assert said(fit, "no efficient weights")


def test_an_alpha_that_the_data_do_not_determine_is_pointed_out(build, table):
    prices = np.random.default_rng(0).permutation(table["prices"])
    assert said(build(table.assign(prices=prices)).fit_gmm(starts=1), "say little about alpha")


@pytest.mark.parametrize(
    "form", ["<b>{}</b>&nbsp;", "**{}**", "{}\0", "{}\nLtd", "\x1b[32m{}\x1b[0m"]
)
def test_a_firm_split_in_two_by_stray_markup_is_pointed_out(build, table, form):
    firms = "firm " + table["firm_ids"].astype(str)
    firms[0] = form.format(firms[0])
    with pytest.warns(BLPWarning, match="look alike"):
        build(table.assign(firm_ids=firms))
