"""Real data break the paper's assumptions. A fit says so, and a sound one stays quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import BLPWarning, SolverError


def said(fit, phrase):
    return [warning for warning in fit.warnings if phrase in warning]


def flagged(fit):
    return sorted(fit.influence().query("flagged").index)


@pytest.fixture(scope="module")
def logs():
    table = blpmle.simulate(markets=60, log_costs=True)
    return table.set_axis([f"car {row}" for row in table.index])


@pytest.mark.parametrize("rows", [["car 5"], ["car 17", "car 300", "car 5"]])
def test_cheap_rows_are_named_and_do_not_hide_each_other(build, logs, rows):
    products = logs.copy()
    products.loc[rows, "prices"] /= 10
    fit = build(products, log_costs=True).fit_mle(starts=1)
    assert fit.estimates["alpha"] > 3
    assert flagged(fit) == rows
    (warning,) = said(fit, "the answer")
    assert all(f"row {row} (market" in warning for row in rows)
    assert "move alpha by more than 10 standard errors" in warning
    assert "DOUBTFUL: it rests on row car" in repr(fit.diagnose(more_draws=False))
    repaired = build(products.drop(flagged(fit)), log_costs=True).fit_mle(starts=1)
    assert repaired.warnings == []
    assert repaired.estimates["alpha"] == pytest.approx(1, abs=3 * repaired.std_errors["alpha"])


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
@pytest.mark.parametrize("column", ["prices", "x", "w"])
def test_equal_slips_in_any_column_are_named(build, table, method, column):
    products = table.copy()
    products.loc[[3, 80], column] = 12 * table[column].max()
    assert flagged(getattr(build(products, random=None), method)()) == [3, 80]


def test_a_file_s_row_is_cited_by_its_line_and_survives_saving(build, logs, tmp_path):
    logs.assign(prices=logs["prices"].mask(logs.index == "car 5", 0.3)).to_csv(tmp_path / "a.csv")
    fit = build(tmp_path / "a.csv", log_costs=True).fit_mle(starts=1)
    assert said(fit, "row 5 (line 7 of the file, market 1)")
    fit.save(tmp_path / "fit")
    assert blpmle.load(tmp_path / "fit").influence().equals(fit.influence())


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
def test_influence_predicts_what_a_dummy_for_the_row_does(build, method):
    """A dummy in both equations takes a row's shocks out, and leaves its market as it is."""
    products = blpmle.simulate(markets=60, parameters={"sigma[x]": 0})
    options = {"random": None, "instruments": {"demand": "w + I(w ** 2)", "cost": "I(x ** 2)"}}
    fit = getattr(build(products, **options), method)(starts=1)
    moves = fit.influence()["alpha"]
    rows, actual = [*moves.nlargest(2).index, *moves.nsmallest(2).index], []
    for row in rows:
        formulas = {"demand": "1 + x + lone + prices", "cost": "1 + x + w + lone"}
        model = build(products.assign(lone=products.index == row), **options, **formulas)
        actual.append(getattr(model, method)(starts=1).estimates["alpha"] - fit.estimates["alpha"])
    assert_allclose(moves[rows], np.array(actual) / fit.std_errors["alpha"], rtol=0.25)


@pytest.mark.parametrize("log_costs", [False, True])
def test_sound_fits_are_quiet(build, log_costs):
    for seed in range(4):
        model = build(blpmle.simulate(40, log_costs=log_costs, seed=seed), log_costs=log_costs)
        assert model.fit_mle(starts=1).warnings == []


@pytest.fixture(scope="module")
def luxury(build):
    products = blpmle.simulate(40, parameters={"sigma[prices]": 0.2, "sigma[x]": 0})
    products.loc[0, ["prices", "shares", "w"]] = [12, 1e-4, 6]
    with warnings.catch_warnings(action="ignore"):
        return products, build(products, random="0 + prices").fit_mle()


def test_prices_that_are_no_profit_maximum_are_counted(luxury):
    _, fit = luxury
    assert said(fit, "In 1 of 40 markets (1) the observed prices are no equilibrium")
    assert fit.diagnose(more_draws=False).no_equilibrium == [1]
    with pytest.warns(BLPWarning, match="market 1 are no equilibrium"):
        fit.passthrough(1)


def test_no_merger_reports_the_jump_away_from_them(luxury):
    products, fit = luxury
    here = products["market_ids"] == 1
    rivals = products["firm_ids"].mask(here & (products["firm_ids"] == 3), 2)
    for change in ({"costs": fit.costs() - 1e-4 * here}, {"new_firm_ids": rivals}):
        with pytest.raises(SolverError, match=r"no stable equilibrium .* in market 1:"):
            fit.merger(**change)
    moved = fit.merger(costs=fit.costs() + 1e-4 * ~here).prices - products["prices"]
    assert (moved[here] == 0).all()
    assert moved[~here].between(0.5e-4, 2e-4).all()


def test_too_few_nodes_are_pointed_out(build):
    products = blpmle.simulate(markets=150, parameters={"sigma[x]": 3.5, "beta[Intercept]": -4})
    coarse, fine = (build(products, integration=n).fit_mle(starts=1) for n in (2, 15))
    assert ((coarse.estimates - fine.estimates) / coarse.std_errors)[:2].abs().max() > 0.5
    assert said(coarse, "depend on the integration nodes: 6 in place of 2")
    assert not said(fine, "integration nodes")


def test_too_few_agents_are_pointed_out(build):
    products, rng = blpmle.simulate(markets=100), np.random.default_rng(0)
    agents = pd.DataFrame({"market_ids": np.repeat(range(1, 101), 5), "weights": 0.2})
    fit = build(products, agents=agents.assign(nodes0=rng.normal(size=500))).fit_mle(starts=1)
    assert fit.estimates["sigma[x]"] < 0.5 < products.attrs["parameters"]["sigma[x]"]
    assert said(fit, "holds near zero. Give more agents")


@pytest.fixture(scope="module")
def shifted(build):
    products = blpmle.simulate(40, parameters={"sigma[prices]": 0.2, "sigma[x]": 0})
    agents = pd.DataFrame({"market_ids": np.repeat(range(1, 41), 5), "weights": 0.2})
    z, income = np.tile([[1.0, 0, 0, -0.2, -0.8], [1, 1.1, 0.9, 1, 1.05]], 40)

    def fit(shift, term="prices", **options):
        people = agents.assign(z=z + shift, income=income)
        return build(products, random=None, agents=people, demographics={term: "z"}, **options)

    return fit


@pytest.mark.parametrize("method", ["fit_mle", "fit_gmm"])
@pytest.mark.parametrize("options", [{}, {"lognormal_price": True}, {"term": "x"}])
@pytest.mark.parametrize("shift", [10, -100])
def test_a_demographic_s_origin_changes_no_fit(shifted, method, options, shift):
    centred, fit = (getattr(shifted(by, **options), method)() for by in (0, shift))
    assert fit.converged
    assert fit.optima.iloc[0, 0] == pytest.approx(centred.optima.iloc[0, 0], abs=1e-6)
    assert_allclose(fit.estimates.iloc[1], centred.estimates.iloc[1], rtol=1e-4)
    assert_allclose(fit.std_errors.iloc[1], centred.std_errors.iloc[1], rtol=1e-3)
    assert_allclose(fit.mean_elasticity(), centred.mean_elasticity(), rtol=1e-3)
    assert not said(fit, "say little")


def test_alpha_at_a_demographic_of_zero_may_be_negative(shifted):
    centred = shifted(0).fit_mle()
    alpha, pi = centred.estimates[:2]
    fit = shifted(shift := -10 * np.sign(pi)).fit_mle()
    assert fit.estimates["alpha"] == pytest.approx(alpha + shift * pi, rel=1e-4)
    assert fit.confidence_intervals().loc["alpha", "lower"] < fit.estimates["alpha"] < 0
    assert f"{alpha:.4f} ({centred.std_errors['alpha']:.4f}) at the mean" in repr(fit)
    assert_allclose(fit.model.fit_mle(fit.estimates, 1).estimates, fit.estimates, rtol=1e-5)
    assert_allclose(fit.lr_test({"pi[prices, z]": 0}), centred.lr_test({"pi[prices, z]": 0}), 1e-5)
    _, lower, upper = fit.profile_interval("alpha", 0.2)
    assert lower < fit.estimates["alpha"] < upper < 0


def test_clusters_give_no_error_for_their_own_dummies(build, table):
    model = build(demand="1 + x + prices + C(market_ids)", cost="1 + x + w + C(firm_ids)")
    fit = model.fit_mle(starts=1, std_errors="clustered")
    withheld = fit.std_errors.index[fit.std_errors.isna()]
    assert list(withheld) == [
        n for n in model.parameters if "market" in n or n == "beta[Intercept]"
    ]
    assert said(fit, "no standard error for beta[Intercept], beta[C(market_ids)[T.2]]")
    assert np.isfinite(fit.mean_elasticity()).all()


def test_robust_errors_give_none_for_one_row_s_dummy(build, table):
    fit = build(table.assign(lone=table.index == 3), demand="x + lone + prices").fit_gmm(starts=1)
    assert list(fit.std_errors.index[fit.std_errors.isna()]) == ["beta[lone]"]


@pytest.mark.parametrize(
    ("dummies", "biased"),
    [("C(market_ids)", True), ("C(market_ids):C(firm_ids)", True), ("C(product_ids)", False)],
)
def test_dummies_within_markets_are_said_to_bias_the_likelihood(build, dummies, biased):
    model = build(demand=f"1 + x + prices + {dummies}", random=None)
    assert bool(said(model.fit_mle(starts=1), "bias maximum likelihood")) == biased


def test_gmm_with_product_dummies_clustered_by_product_equals_absorbing_them(build):
    import pyblp

    products = blpmle.simulate(markets=30, seed=1, parameters={"sigma[x]": 0})
    products["clustering_ids"] = products["product_ids"]
    built = build(products, demand="1 + x + prices + C(product_ids)", random=None).fit_gmm()
    assert built.converged
    assert said(built, "too few clusters to weigh the moments of C(product_ids)[T.2]")

    products = products.assign(
        demand_instruments0=products["w"],
        demand_instruments1=products["x"] ** 2,
        supply_instruments0=products["w"] ** 2,
    )
    fit = build(products, demand="1 + x + prices + C(product_ids)", random=None).fit_gmm()
    pyblp.options.verbose = False
    formulas = pyblp.Formulation("x + prices", "C(product_ids)"), None, pyblp.Formulation("x + w")
    theirs = pyblp.Problem(formulas, products).solve(
        beta=[np.nan, -1], W_type="clustered", se_type="clustered"
    )
    assert_allclose(fit.estimates[["beta[x]", "alpha"]], np.abs(theirs.beta[:, 0]), rtol=1e-5)
    assert_allclose(fit.std_errors[["beta[x]", "alpha"]], theirs.beta_se[:, 0], rtol=1e-4)


def test_a_search_that_stops_at_the_cost_floor_names_it(build):
    products = blpmle.simulate(markets=40, seed=5, parameters={"gamma[Intercept]": -0.3})
    fit = build(products, random=None, log_costs=True).fit_gmm()
    assert not fit.converged
    (warning,) = said(fit, "did not converge")
    assert "the floor that log costs need (0.001)" in warning
    assert "Use linear costs" in warning


def test_an_excluded_instrument_identifies_alpha_for_gmm_alone(build):
    products = blpmle.simulate(markets=60, parameters={"sigma[x]": 0})
    model = build(products, cost="1 + x", random=None, instruments="w")
    assert model.fit_gmm().warnings == []
    assert said(model.fit_mle(), "the likelihood uses no instruments")


@pytest.mark.parametrize("spelling", ["%B %Y", "%b-%y", "%Ym%-m", "%-m/%Y"])
def test_serial_correlation_follows_the_calendar(build, spelling):
    products, rng = (
        blpmle.simulate(markets=24, parameters={"sigma[x]": 0}),
        np.random.default_rng(0),
    )
    walk = 0.3 * rng.normal(size=(25, 16)).cumsum(0)
    products["prices"] += walk[products["market_ids"], products["product_ids"]] + 4
    months = pd.date_range("2000", periods=25, freq="MS").strftime(spelling)
    named = products.assign(market_ids=months[products["market_ids"]])
    plain, found = (
        build(each, random=None).fit_mle(starts=1).diagnose(False).serial_correlation
        for each in (products, named)
    )
    assert_allclose(found["correlation"], plain["correlation"], rtol=1e-5)
