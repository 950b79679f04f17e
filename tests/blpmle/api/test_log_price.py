"""Log price, against PyBLP, the closed forms of CES demand, and finite differences."""

import json

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.cli import main
from economies import economy
from peers import EXACT, FIXED_POINT, TIGHT, F, instrumented
from synthetic import central_differences

DEMAND, COST = "1 + x + log(prices)", "1 + x + w"
TRUTH = {"alpha": 3.0, "sigma[x]": 1.0, "beta[Intercept]": 0.5, "beta[x]": 2.0}
TRUTH |= {"gamma[Intercept]": 1.0, "gamma[x]": 1.0, "gamma[w]": 1.0}
FORMS = {"unit": {}, "expenditure": {"expenditure": True}}


def simulated(seed=0, markets=30, demand=DEMAND, truth=None, **options):
    table = blpmle.simulate(markets, 4, 2, seed=seed)
    table["nesting_ids"] = table["product_ids"] % 2
    model = blpmle.Model(table, demand, COST, **options)
    shocks = np.random.default_rng([seed, 2]).normal(0, [0.3, 0.15], (len(table), 2))
    parameters = pd.Series(TRUTH | (truth or {}))[model.parameters]
    found = model.equilibrium(parameters, pd.DataFrame(shocks, columns=["xi", "u"]))
    return table.assign(**found)


def codes(fit):
    return {warning.code for warning in fit.warnings}


@pytest.mark.parametrize("nests", [None, "nesting_ids"])
def test_unit_demand_equals_pyblp(nests):
    options = {"random": "0 + x + log(prices)", "nests": nests, "integration": 5}
    truth = {"sigma[log(prices)]": 0.4, "rho": 0.3}
    table = instrumented(simulated(markets=15, truth=truth, **options))
    table = table if nests else table.drop(columns="nesting_ids")
    start = {"alpha": 3.0, "sigma[x]": 1.0} | ({"rho": 0.3} if nests else {})
    model = blpmle.Model(table, DEMAND, COST, **options)
    fit = model.fit_gmm(start, 1, fixed={"sigma[log(prices)]": 0.4}, steps=1)

    theta = fit.estimates
    sigma = np.diag([theta["sigma[x]"], 0.4])
    formulas = F(DEMAND), F(options["random"]), F(COST)
    theirs = pyblp.Problem(formulas, table, integration=pyblp.Integration("product", 5)).solve(
        sigma,
        rho=theta.get("rho"),
        beta=[np.nan, np.nan, -theta["alpha"]],
        sigma_bounds=(np.diag([0, 0.4]), np.diag([9, 0.4])),
        method="1s",
        iteration=EXACT,
        optimization=TIGHT,
    )
    assert theta["alpha"] == pytest.approx(-theirs.beta[2, 0], rel=1e-5)
    assert fit.std_errors["alpha"] == pytest.approx(theirs.beta_se[2, 0], rel=1e-4)
    assert_allclose(fit.std_errors.filter(like="gamma"), theirs.gamma_se.ravel(), rtol=1e-4)
    assert_allclose(fit.costs(), theirs.compute_costs().ravel(), rtol=1e-5)
    assert_allclose(fit.elasticities(1), theirs.compute_elasticities(market_id=1), rtol=1e-5)
    # PyBLP's own diversion ratios take ∂s/∂p to be symmetric, which it is not under log price.
    slopes = theirs.compute_demand_jacobians(market_id=1)
    assert_allclose(fit.diversion_ratios(1).iloc[0, 1:], -slopes[1:, 0] / slopes[0, 0], 1e-5)
    prices = theirs.compute_prices(table["firm_ids"].replace(2, 1), iteration=FIXED_POINT)
    assert_allclose(fit.merger({2: 1}).prices, prices.ravel(), rtol=1e-5)


@pytest.fixture(scope="module")
def ces():
    """A plain logit with constant expenditure, in which the budget differs by market."""
    table = simulated(expenditure=True).drop(columns="nesting_ids")
    table["budget"] = 1_000 + 50 * table["market_ids"]
    table["quantities"] = table["budget"] * table["shares"] / table["prices"]
    options = {"expenditure": True, "market_size": "budget"}
    return table, blpmle.Model(table.drop(columns="shares"), DEMAND, COST, **options).fit_mle()


def ces_lerner(table, shares, owners, alpha):
    firm_shares = shares.groupby([table["market_ids"], owners]).transform("sum")
    return 1 / (1 + alpha * (1 - firm_shares))


def test_constant_expenditure_has_the_elasticities_and_markups_of_ces(ces):
    table, fit = ces
    alpha, shares = fit.estimates["alpha"], table["shares"]
    assert codes(fit) == set()
    assert_allclose(fit.own_elasticities(), -alpha * (1 - shares) - 1)
    assert_allclose(fit.markups(True), ces_lerner(table, shares, table["firm_ids"], alpha))

    first = table[table["market_ids"] == 1]
    elasticities = alpha * first["shares"].to_numpy() - (1 + alpha) * np.eye(len(first))
    assert_allclose(fit.elasticities(1), elasticities)
    slopes = elasticities * first[["quantities"]].to_numpy()
    diversion = fit.diversion_ratios(1).to_numpy()
    assert diversion[0, 1] == pytest.approx(-slopes[1, 0] / slopes[0, 0])
    inside = shares.groupby(table["market_ids"]).sum()
    assert_allclose(fit.consumer_surplus(), -np.log(1 - inside) / alpha)


def test_a_taxed_merger_under_constant_expenditure_is_that_of_ces(ces):
    table, fit = ces
    alpha, market = fit.estimates["alpha"], table["market_ids"]
    owners = table["firm_ids"].replace(2, 1)
    after = fit.counterfactual(firm_ids=owners, tax=0.25)
    odds = table["shares"] * (after.prices / table["prices"]) ** -alpha
    outside = 1 - table["shares"].groupby(market).transform("sum")
    shares = odds / (outside + odds.groupby(market).transform("sum"))
    lerner = ces_lerner(table, shares, owners, alpha)
    assert_allclose(after.shares, shares)
    assert_allclose(after.prices / 1.25, fit.costs() / (1 - lerner))
    assert_allclose(after.profits, lerner * shares / 1.25)
    assert_allclose(after.tax_revenue, 0.2 * shares.groupby(market).sum())
    assert "for one unit of budget" in str(after)


def test_surplus_under_constant_expenditure_is_the_area_under_demand(ces):
    table, fit = ces
    prices = table["prices"] * np.where(table["product_ids"] == 1, 1.001, 1)
    after = fit.counterfactual(prices=prices)
    sales = (table["shares"] / table["prices"] + after.shares / prices) / 2
    area = (sales * (prices - table["prices"])).groupby(table["market_ids"]).sum()
    assert_allclose(after.consumer_surplus_changes, -area, rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize(
    "names",
    [
        ("log_price",),
        ("log_price", "nests", "output", "markup_scale", "demographics"),
        ("expenditure",),
        ("expenditure", "subnests", "conduct", "markup_scale", "demographics"),
    ],
    ids="+".join,
)
def test_the_jacobian_is_that_of_solved_equilibria(names):
    stated = economy(names, 0)
    model = stated.model()
    fit = model.fit_mle(fixed=stated.start)
    shocks = fit.residuals()
    market = stated.tables["products"]["market_ids"]
    place = market.groupby(market).cumcount().to_numpy()
    size = place.max() + 1

    def outcomes(steps):
        """A step moves the product in one place of every market at once."""
        moved = shocks + steps.reshape(2, size).T[place]
        return model.equilibrium(fit.estimates, moved)[["shares", "prices"]].to_numpy().T.ravel()

    slopes = central_differences(outcomes, np.zeros(2 * size), 1e-4).reshape(2, -1, 2, size)
    log_jacobian = 0.0
    for rows in market.groupby(market).indices.values():
        block = slopes[:, rows, :, : len(rows)].reshape(2 * len(rows), -1)
        log_jacobian += np.linalg.slogdet(block).logabsdet
    log_covariance = np.linalg.slogdet(shocks.T @ shocks / len(shocks)).logabsdet
    density = -len(shocks) * (np.log(2 * np.pi) + 1 + log_covariance / 2)
    assert fit.log_likelihood == pytest.approx(density - log_jacobian, abs=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_the_truth_is_recovered(form):
    options = {"random": "0 + x"} | FORMS[form]
    gaps = []
    for seed in range(6):
        model = blpmle.Model(simulated(seed, 40, **options), DEMAND, COST, **options)
        for fit in (model.fit_mle(), model.fit_gmm(supply=False, optimal_instruments=True)):
            assert fit.converged
            gaps.append((fit.estimates["alpha"] - 3) / fit.std_errors["alpha"])
    assert 0.4 < np.sqrt(np.mean(np.square(gaps))) < 1.6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_currency_changes_only_the_constant_and_the_costs(form, unit):
    options = {"random": "0 + x"} | FORMS[form]
    table = simulated(**options)
    fit = blpmle.Model(table, DEMAND, COST, **options).fit_mle()
    renamed = table.assign(fare=unit * table["prices"]).drop(columns="prices")
    demand = "1 + x + np.log(fare)"
    other = blpmle.Model(renamed, demand, COST, columns={"prices": "fare"}, **options).fit_mle()
    assert_allclose(other.estimates[:2], fit.estimates[:2], rtol=1e-5)
    assert_allclose(other.merger({2: 1}).price_changes, fit.merger({2: 1}).price_changes, 1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_entry_and_withdrawal_undo_each_other_once_saved(form, tmp_path):
    options = {"random": "0 + x", "nests": "nesting_ids"} | FORMS[form]
    table = simulated(truth={"rho": 0.3}, **options)
    fit = blpmle.Model(table, DEMAND, COST, **options).fit_mle()
    fit.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    twin = table.loc[:0, ["market_ids", "firm_ids", "nesting_ids", "x", "w"]].join(fit.residuals())
    swapped = loaded.counterfactual(remove=table.index == 0, add=twin)
    assert_allclose(swapped.prices.iloc[[-1, 1, 2]], table["prices"][:3], rtol=1e-8)

    raised = loaded.counterfactual(costs=fit.costs() + 1e-6 * (table.index == 0))
    rates = loaded.passthrough(1).iloc[:, 0]
    assert_allclose((raised.prices - table["prices"])[: len(rates)] / 1e-6, rates, atol=1e-4)
    with pytest.raises(blpmle.InputError, match="zero or negative: row 0"):
        loaded.counterfactual(prices=np.where(table.index == 0, 0, np.nan))


def test_unit_demand_prints_no_surplus(tmp_path, capsys):
    fit = blpmle.Model(simulated(), DEMAND, COST).fit_mle()
    merger, taxed = fit.merger({2: 1}), fit.counterfactual(tax=0.1)
    for ask in (
        fit.consumer_surplus,
        lambda: merger.consumer_surplus,
        lambda: merger.consumer_surplus_changes,
        lambda: merger.effects("consumer_surplus"),
    ):
        with pytest.raises(blpmle.InputError, match="no standard measure"):
            ask()
    assert list(taxed.table().index) == ["shares", "profits", "tax_revenue"]
    assert np.isfinite(taxed.table()).all(axis=None)
    assert all("no standard measure" in " ".join(str(x).split()) for x in (merger, taxed))
    assert len(taxed.plot().axes) == 3

    fit.save(tmp_path / "a.fit")
    assert main(["merger", str(tmp_path / "a.fit"), "1", "2", "--json", "--screens"]) == 0
    assert json.loads(capsys.readouterr().out)["consumer_surplus_changes"] is None


def test_inelastic_unit_demand_prints_no_markup():
    """An α of 0.6 is sound under constant expenditure. These shares are then read as units."""
    table = simulated(truth={"alpha": 0.6, "beta[Intercept]": -2.0}, expenditure=True)
    fit = blpmle.Model(table, DEMAND, instruments="w").fit_gmm()
    assert fit.estimates["alpha"] < 1
    assert "inelastic-demand" in codes(fit)
    assert "of price at the median" not in str(fit)
    assert np.isnan(blpmle.table([fit]).to_frame().loc["median_markup"].item())
    for ask in (fit.costs, fit.markups, lambda: fit.passthrough(1), lambda: fit.merger({2: 1})):
        with pytest.raises(blpmle.SolverError, match="has no solution"):
            ask()
    assert (fit.counterfactual(prices=1.1 * table["prices"]).shares < table["shares"]).all()

    sound = blpmle.Model(table, DEMAND, instruments="w", expenditure=True).fit_gmm()
    assert sound.merger({2: 1}).mean_price_effects().at["merging firms", "lower"] > 0


def test_a_few_inelastic_consumers_get_a_warning():
    options = {"random": "0 + log(prices)", "integration": 5}
    table = simulated(truth={"sigma[log(prices)]": 0.3}, **options)
    model = blpmle.Model(table, DEMAND, COST, **options)
    for sigma, is_warned in [(0.3, False), (0.75, True)]:
        fit = model.fit_mle(fixed={"alpha": 3, "sigma[log(prices)]": sigma})
        assert ("some-inelastic" in codes(fit)) == is_warned


def three_forms(table):
    """The likelihoods of the same quantities, with sizes that do not depend on them."""
    table = table.drop(columns="shares")
    return {
        "level": blpmle.Model(table, "1 + x + prices", COST, market_size="people").fit_mle(),
        "unit": blpmle.Model(table, DEMAND, COST, market_size="people").fit_mle(),
        "expenditure": blpmle.Model(
            table, DEMAND, COST, market_size="budget", expenditure=True
        ).fit_mle(),
    }


@pytest.mark.parametrize("truth", ["level", "unit", "expenditure"])
def test_compare_finds_the_true_form(truth):
    options = FORMS.get(truth, {"demand": "1 + x + prices"})
    alpha, constant = (1.0, -1.5) if truth == "level" else (3.0, -0.5)
    table = simulated(markets=150, truth={"alpha": alpha, "beta[Intercept]": constant}, **options)
    table = table.assign(people=1_000, budget=2_500 if truth == "expenditure" else 4_000)
    sizes = table["budget"] / table["prices"] if truth == "expenditure" else table["people"]
    fits = three_forms(table.assign(quantities=table["shares"] * sizes))
    for rival in fits.keys() - {truth}:
        test = blpmle.compare(fits[truth], fits[rival])
        assert test.test == "vuong"
        # The two forms in logs differ only in the outside good, and the test may not separate them.
        assert test.preferred == "first" if "level" in (truth, rival) else test.statistic > 0
        assert blpmle.compare(fits[rival], fits[truth]).statistic == pytest.approx(-test.statistic)


def test_forms_are_compared_as_densities_of_the_quantities(ces):
    table, by_budget = ces
    by_buyers = blpmle.Model(table.drop(columns="shares"), DEMAND, COST, market_size=2e4).fit_mle()
    of_quantities = by_budget.log_likelihood + np.log(table["prices"] / table["budget"]).sum()
    restated = of_quantities + len(table) * np.log(2e4)
    assert f"{restated:.3f}, as a density" in str(blpmle.compare(by_buyers, by_budget))

    same_shares = blpmle.Model(table, DEMAND, COST).fit_mle()
    with pytest.raises(blpmle.InputError, match=r"not comparable.*different sales"):
        blpmle.compare(same_shares, by_budget)
    table = table.assign(twice=2 * table.groupby("market_ids")["quantities"].transform("sum"))
    from_sales = blpmle.Model(table, DEMAND, COST, market_size="twice").fit_mle()
    with pytest.raises(blpmle.InputError, match=r"not comparable.*computed from the sales"):
        blpmle.compare(from_sales, by_budget)
    with pytest.raises(blpmle.InputError, match="alphas are not comparable"):
        blpmle.compare(same_shares, blpmle.Model(table, "1 + x + prices", COST).fit_gmm())
    with pytest.raises(blpmle.InputError, match="whether price is in logs"):
        same_shares.lr_test(blpmle.Model(table, "1 + prices", COST).fit_mle())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "0 + prices"}, "in logs in the demand formula.*in levels in the random"),
        ({"demand": "1 + prices + log(prices)"}, "appears twice"),
        ({"demand": "1 + log(prices + 1)"}, "transforms the price"),
        ({"demand": "1 + log10(prices)"}, "transforms the price"),
        ({"demand": "1 + log(prices) + x:log(prices)"}, "transforms the price"),
        ({"demand": "1 + log(prices)", "random": "0 + logged"}, "price under another name"),
        ({"cost": "1 + log(prices)"}, "depends on the price"),
        ({"columns": {"prices": "free"}}, "not a finite number: row 0"),
    ],
)
def test_a_bad_statement_is_refused(table, options, message):
    table = table.assign(logged=np.log(table["prices"]), free=table["prices"] * (table.index > 0))
    with pytest.raises(blpmle.InputError, match=message):
        blpmle.Model(table, **{"demand": DEMAND, "cost": COST} | options)


def test_the_command_line_and_the_table_of_all_fits(ces, tmp_path, capsys):
    table, fit = ces
    table.drop(columns="shares").to_csv(tmp_path / "a.csv", index=False)
    flags = ["--demand", DEMAND, "--cost", COST, "--expenditure", "--market-size", "budget"]
    assert main(["fit", str(tmp_path / "a.csv"), *flags, "--json"]) == 0
    assert_allclose(list(json.loads(capsys.readouterr().out)["estimates"].values()), fit.estimates)

    shown = blpmle.table(fit.model.fit_all()).to_frame()
    assert set(shown.loc["price_form"]) == {"log, fixed sum"}
    assert shown.at["alpha_lower", "Demand GMM"] < 3 < shown.at["alpha_upper", "Demand GMM"]
