"""Counterfactuals against PyBLP's simulations of the changed markets, and against identities."""

import json

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import blpmle
import peers
from blpmle import InputError
from blpmle.cli import main


def simulation(fit, table, costs, **options):
    """PyBLP's equilibrium for a table's products, with the fit's demand shocks."""
    theta, xi = fit.estimates, fit.residuals()["xi"][table.index]
    made = pyblp.Simulation(
        (peers.F("1 + x + prices"), peers.F("0 + x")),
        table,
        beta=[theta["beta[Intercept]"], theta["beta[x]"], -theta["alpha"]],
        sigma=theta["sigma[x]"],
        rho=theta.get("rho"),
        integration=pyblp.Integration("product", 9),
        xi=xi,
    )
    return made.replace_endogenous(np.asarray(costs), iteration=peers.FIXED_POINT, **options)


@pytest.mark.parametrize("log_costs", [False, True])
@pytest.mark.parametrize("truth", [{}, {"rho": 0.6}])
def test_a_mix_of_changes_equals_pyblps_new_economy(build, truth, log_costs):
    table = blpmle.simulate(12, 4, parameters=truth, log_costs=log_costs, seed=1)
    fit = build(table, nests="nesting_ids" if truth else None, log_costs=log_costs).fit_mle()
    gone, new = (
        table["product_ids"] == 4,
        table.assign(x=table["x"] + 0.2 * (table["firm_ids"] == 3)),
    )
    new["firm_ids"], shift = (
        table["firm_ids"].replace(2, 1),
        fit.estimates["gamma[x]"] * (new["x"] - table["x"]),
    )
    change = fit.counterfactual(
        firm_ids={2: 1}, costs=0.9 * fit.costs(), remove=gone, characteristics=new[["x"]], tax=0.1
    )
    costs = 0.9 * fit.costs() * np.exp(shift) if log_costs else 0.9 * fit.costs() + shift
    # A uniform tax moves prices as costs that are higher by that rate do.
    theirs = simulation(fit, new[~gone], 1.1 * costs[~gone])
    prices, shares = theirs.product_data.prices[:, 0], theirs.product_data.shares[:, 0]
    assert_allclose(change.prices[~gone], prices, rtol=1e-8)
    assert_allclose(change.shares[~gone], shares, rtol=1e-7)
    assert_allclose(change.profits[~gone], (prices / 1.1 - costs[~gone]) * shares, rtol=1e-7)
    assert_allclose(change.consumer_surplus, theirs.compute_consumer_surpluses()[:, 0], rtol=1e-7)
    assert change.tax_revenue.sum() == pytest.approx(prices @ shares / 11)
    assert change.prices[gone].isna().all()
    assert (change.shares[gone] == 0).all()


def test_free_prices_maximise_profit_under_uneven_taxes(mle, table):
    rates, held = 0.3 * (table["product_ids"] % 2), table["product_ids"] % 5 == 0
    change = mle.counterfactual(tax=rates, fixed_prices=held)
    assert change.prices[held].equals(table["prices"][held])
    rows, theirs = table["market_ids"] == 2, peers.at(mle, table)
    prices, owners = change.prices[rows].to_numpy(), table["firm_ids"][rows].to_numpy()

    def profit(prices, firm):
        shares = theirs.compute_shares(prices, market_id=2)[:, 0]
        return ((prices / (1 + rates[rows]) - mle.costs()[rows]) * shares)[owners == firm].sum()

    steps = zip(1e-5 * np.eye(len(prices)), owners, strict=True)
    slopes = np.array([profit(prices + h, f) - profit(prices - h, f) for h, f in steps]) / 2e-5
    assert np.abs(slopes[~held[rows]]).max() < 1e-8
    assert np.abs(slopes[held[rows]]).min() > 1e-5


def test_intervals_include_the_linear_parameters(build, table):
    """In plain logit with prices held, shares follow from beta[x] alone."""
    fit, step = build(random=None).fit_mle(), table["firm_ids"] == 1
    change = fit.counterfactual(characteristics={"x": table["x"] + step}, fixed_prices=True)
    moved = (change.shares * step).groupby(table["market_ids"]).transform("sum")
    expected = (change.shares * (step - moved)).abs() * fit.std_errors["beta[x]"]
    assert_allclose(change.effects("shares")["std_error"], expected, rtol=1e-6, atol=1e-10)
    totals = change.table()
    assert totals.loc["welfare", "change"] == pytest.approx(totals["change"].iloc[1:4].sum())
    assert len(change.plot().axes) == 3


def test_transforms_keep_their_fitted_centres_and_levels(build, table, mle):
    new = {"x": table["x"] * 1.2}
    centred = build(demand="1 + center(x) + prices", cost="1 + scale(x) + w").fit_mle()
    assert_allclose(
        *(fit.counterfactual(characteristics=new).prices for fit in (centred, mle)), rtol=1e-5
    )
    kinds = table.assign(kind=np.where(table["x"] > 0.5, "big", "small"))
    fit = build(kinds, cost="1 + x + w + kind").fit_mle()
    costs = fit.costs() + fit.estimates["gamma[kind[T.small]]"] * (kinds["kind"] == "big")
    assert_allclose(
        fit.counterfactual(characteristics={"kind": "small"}).prices, fit.merger(costs=costs).prices
    )
    with pytest.raises(InputError, match="new category"):
        fit.counterfactual(characteristics={"kind": "tiny"})


def test_holding_prices_alone_moves_nothing_and_says_so(mle, table):
    with pytest.warns(blpmle.BLPWarning, match="no price moves"):
        change = mle.counterfactual(fixed_prices=table["firm_ids"] == 1)
    assert change.prices.equals(table["prices"])


def test_an_emptied_market_loses_all_its_surplus(mle, table):
    change = mle.counterfactual(remove=table["market_ids"] == 3)
    assert change.consumer_surplus_changes[3] == -mle.consumer_surplus()[3]
    assert change.prices.dropna().equals(table["prices"][table["market_ids"] != 3])
    assert change.table().loc["welfare", "after"] == 0
    assert "none is left" in str(change)


def test_a_saved_formula_is_run_only_if_it_is_arithmetic(build, table, tmp_path):
    fit = build(cost="1 + x + I(w.clip(0.1))").fit_mle()
    assert fit.counterfactual(characteristics={"w": 0.5}).prices.notna().all()
    fit.save(tmp_path / "a.fit")
    with pytest.raises(InputError, match="never run"):
        blpmle.load(tmp_path / "a.fit").counterfactual(characteristics={"w": 0.5})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "needs `firm_ids`"),
        ({"tax": -1}, "-1 or less"),
        ({"remove": [1, 2]}, "one value for each"),
        ({"remove": 2}, "neither True nor False"),
        ({"characteristics": {"prices": 1}}, "the equilibrium does"),
        ({"characteristics": {"y": 1}}, "no formula uses"),
        ({"characteristics": {"w": 0}}, "not a finite number"),
        ({"characteristics": {"size": 1}}, "swallowed"),
    ],
)
def test_what_cannot_work_is_refused(build, table, change, message):
    data = table.assign(size=table["firm_ids"])
    fit = build(data, random=None, cost="log(w) + size", absorb="firm_ids").fit_gmm()
    with pytest.raises(InputError, match=message):
        fit.counterfactual(**change)


def test_the_command_line_has_it_all(build, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = blpmle.simulate(30, 3, parameters={"rho": 0.3, "ar[xi]": 0.5}, seed=1)
    table.to_csv("p.csv", index=False)

    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    fit = "fit", "p.csv", "--demand", "x + prices", "--nests", "nesting_ids", "--absorb", "firm_ids"
    printed = run(
        *fit, "--cost", "x + w", "--persistence", "--series", "product_ids", "--save", "a.fit"
    )
    ours = build(table, random=None, nests="nesting_ids", absorb="firm_ids").fit_mle(
        persistence=True
    )
    assert printed["estimates"] == pytest.approx(ours.estimates.to_dict(), rel=1e-4)
    run(
        *fit,
        "--cost",
        "x + w",
        "--no-bias-correction",
        "--cluster",
        "market_ids",
        "--save",
        "b.fit",
    )
    assert run("compare", "a.fit", "b.fit")["df"] == 2
    alone = run(
        *fit,
        "--method",
        "gmm",
        "--instruments",
        "w + I(w**2) + I(x**2)",
        "--bound",
        "rho=0.1,0.9",
        "--bootstrap",
        "4",
        "--csv",
        "out.csv",
    )
    assert 0.1 <= alone["bootstrap"]["rho"]["lower"] <= 0.9
    changes = pd.DataFrame({"remove": table["product_ids"] == 1, "x": table["x"] + 0.1})
    changes.assign(market_ids=table["market_ids"]).to_csv("c.csv", index=False)
    printed = run(
        "counterfactual", "a.fit", "--changes", "c.csv", "--tax", "0.1", "--figure", "f.png"
    )
    expected = ours.counterfactual(
        remove=changes["remove"], characteristics=changes[["x"]], tax=0.1
    )
    assert_allclose(printed["shares"], expected.shares, rtol=1e-3)
    assert main(["counterfactual", "a.fit", "--tax", "0.1", "--csv", "new.csv"]) == 0
    assert "tax revenue" in capsys.readouterr().out
