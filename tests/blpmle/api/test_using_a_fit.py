"""Effects, mean tastes, set prices, entrants and a merger's screens."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle.cli import main


@pytest.fixture(scope="module")
def panel():
    """Every product has a lasting quality, which demand's effects absorb."""
    table = blpmle.simulate(20, 8, 3, parameters={"sigma[x]": 0})
    rng = np.random.default_rng(1)
    quality, own = rng.normal(0, [[1], [0.2]], (2, 25))[:, table["product_ids"]]
    shocks = pd.DataFrame(rng.normal(0, 0.2, (len(table), 2)), None, ["xi", "u"])
    truth = pd.Series(table.attrs["parameters"]).drop(["sigma[x]", "sigma[prices]"])
    model = blpmle.Model(table, "1 + x + prices", "1 + x + w")
    found = model.equilibrium(truth, shocks.assign(xi=shocks["xi"] + 0.7 * quality + own))
    return table.assign(quality=quality, **found[["prices", "shares"]])


def test_effects_equal_the_coefficients_of_dummies(build, table, tmp_path):
    fit = build(absorb="firm_ids + market_ids").fit_mle(starts=1, bias_correction=False)
    dummies = " + C(firm_ids) + C(market_ids)"
    same = build(demand="x + prices" + dummies, cost="x + w" + dummies).fit_mle(
        fixed=fit.estimates[:2]
    )
    fit.save(tmp_path / "a.fit")
    effects = blpmle.load(tmp_path / "a.fit").effects()
    for side, letter in (("demand", "beta"), ("cost", "gamma")):
        firms = effects.xs(side).xs("firm_ids")
        markets = effects.xs(side).xs("market_ids")
        theirs = same.estimates.filter(like=f"{letter}[C(firm_ids)")
        assert_allclose(firms["effect"].iloc[1:] - firms.at[1, "effect"], theirs, atol=1e-7)
        level = firms.at[1, "effect"] + markets.at[1, "effect"]
        assert level == pytest.approx(same.estimates[f"{letter}[Intercept]"])
        assert markets["effect"] @ markets["rows"] == pytest.approx(0, abs=1e-8)
        assert firms["rows"].tolist() == table.groupby("firm_ids").size().tolist()


def test_mean_tastes_are_recovered_from_the_effects(panel, tmp_path):
    model = blpmle.Model(panel, "x + quality + prices", "x + w", absorb={"demand": "product_ids"})
    fit = model.fit_mle()
    fit.save(tmp_path / "a.fit")
    tastes = fit.mean_tastes("1 + quality")
    assert (abs(tastes["estimate"] - [-2, 0.7]) < 3 * tastes["std_error"]).all()
    means = panel.groupby("product_ids").mean().assign(effect=fit.effects()["effect"].to_numpy())

    def line(rows, columns="effect"):
        return np.polyfit(rows["quality"], rows[columns], 1)[::-1]

    assert_allclose(tastes["estimate"], line(means))
    assert_allclose(blpmle.load(tmp_path / "a.fit").mean_tastes("quality"), tastes)
    jackknife = sum((line(means.drop(group)) - line(means)) ** 2 for group in means.index)
    slopes = line(means, ["prices", "x"]) * [1, -1]  # in a logit, δ gains α p
    shared = np.diag(slopes @ fit.covariance.iloc[:2, :2].to_numpy() @ slopes.T)
    assert_allclose(tastes["std_error"] ** 2, jackknife + shared)
    with pytest.raises(blpmle.InputError, match="constant within the groups"):
        fit.mean_tastes("x")


def test_set_prices(mle, table):
    first = table["firm_ids"] == 1
    merged = mle.merger({3: 2})
    again = mle.counterfactual(firm_ids={3: 2}, prices=merged.prices.where(first))
    assert_allclose(again.prices, merged.prices, rtol=1e-9)
    nudged = mle.counterfactual(prices=table["prices"] * (1 + 1e-6 * (table.index == 0)))
    elasticities = mle.elasticities(1).iloc[:, 0]
    assert_allclose(
        (nudged.shares / table["shares"] - 1)[: len(elasticities)] / 1e-6, elasticities, rtol=1e-4
    )
    capped = mle.counterfactual(prices=(0.9 * table["prices"]).where(first))
    assert_allclose(capped.price_changes[first], -0.1)
    assert capped.price_changes[~first].mean() < 0
    with pytest.raises(blpmle.InputError, match="withdrawn or held"):
        mle.counterfactual(prices=2.0, remove=first)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"absorb": "firm_ids + market_ids", "nests": "kind", "rho_by_nest": True},
        {"cost": "x + center(w) + C(kind) + log(shares)", "log_costs": True, "conduct": True},
        {"cost": None},
        {"ownership": True},
    ],
)
def test_a_withdrawn_product_that_enters_again_changes_nothing(build, table, options, tmp_path):
    table = table.assign(kind=np.where(table["product_ids"] % 2, "a", "b"))
    if "ownership" in options:
        firms = {t: x.to_numpy() for t, x in table.groupby("market_ids")["firm_ids"]}
        options = {"ownership": {t: np.where(f[:, None] == f, 1, 0.2) for t, f in firms.items()}}
    model = build(table, **options)
    theta = {"alpha": 1.2, "sigma[x]": 2, "rho[a]": 0.1, "rho[b]": 0.3, "kappa": 0.2}
    fit = model.fit_gmm(starts=1, fixed={k: x for k, x in theta.items() if k in model.parameters})
    fit.save(tmp_path / "a.fit")
    gone = table.duplicated(["market_ids", "firm_ids"]) & (table["product_ids"] == 2)
    rows = table.join(fit.residuals())[gone].drop(columns=["prices", "shares"])
    rows = rows if "u" in rows else rows.assign(costs=fit.costs())
    change = blpmle.load(tmp_path / "a.fit").counterfactual(remove=gone, add=rows)
    assert change.prices.index.is_unique
    assert_allclose(
        change.prices.dropna(), pd.concat([table[~gone], table[gone]])["prices"], rtol=1e-8
    )
    assert_allclose(change.table()["change"], 0, atol=1e-8)


def test_entry_by_a_new_firm(mle, table):
    rows = pd.DataFrame({"market_ids": [1, 2], "firm_ids": "new", "x": 0.9, "w": 0.1}, ["a", "b"])
    change = mle.counterfactual(add=rows, tax=0.1)
    whole = pd.concat([table, rows.assign(shares=1e-3, prices=3.0, product_ids=99)])
    model = blpmle.Model(whole, "1 + x + prices", "1 + x + w", "0 + x")
    shocks = mle.residuals().reindex(whole.index, fill_value=0.0)
    entry = mle.counterfactual(add=rows)
    assert_allclose(entry.prices, model.equilibrium(mle.estimates, shocks)["prices"], rtol=1e-8)
    assert entry.table().at["consumer_surplus", "lower"] > 0
    assert entry.effects("shares").at["a", "lower"] > 0
    assert change.prices["a"] > entry.prices["a"]
    assert len(entry.plot().axes) == 3
    for bad, message in (
        (rows.drop(columns="w"), "no column 'w'"),
        (rows.assign(market_ids=99), "no market 99"),
    ):
        with pytest.raises(blpmle.InputError, match=message):
            mle.counterfactual(add=bad)


def test_an_entrant_needs_effects_that_are_known(panel):
    model = blpmle.Model(panel, "x + quality + prices", "x + w", absorb={"demand": "product_ids"})
    fit = model.fit_mle()
    row = panel.iloc[:1]
    for new in ({"product_ids": 99}, {"quality": 5.0}):
        with pytest.raises(blpmle.InputError, match="demand_effect"):
            fit.counterfactual(add=row.assign(**new))
    effect = fit.effects().at[("demand", "product_ids", row.at[0, "product_ids"]), "effect"]
    known = fit.counterfactual(add=row)
    given = fit.counterfactual(add=row.assign(product_ids=99, demand_effect=effect))
    assert_allclose(given.prices, known.prices)
    # The known effect moves with α and β, and offsets most of their errors.
    errors = [x.effects("shares")["std_error"].iloc[-1] for x in (known, given)]
    assert errors[0] < errors[1] / 2


def test_screens(mle, table):
    merger = mle.merger({2: 1})
    by_product = merger.screens("product")
    by_market = merger.screens()
    rows = table[table["market_ids"] == 1]
    shares = 100 * rows.groupby("firm_ids")["shares"].sum() / rows["shares"].sum()
    assert by_market.at[1, "hhi"] == pytest.approx((shares**2).sum())
    assert by_market.at[1, "hhi_change"] == pytest.approx(2 * shares[1] * shares[2])
    firms = rows["firm_ids"].to_numpy()
    partners = np.add.outer(firms, firms) == 1 + 2  # One product is firm 1's, and one firm 2's.
    pressure = (mle.diversion_ratios(1) * partners) @ mle.markups()[rows.index].to_numpy()
    assert_allclose(by_product["upp"][rows.index], pressure, atol=1e-12)
    mean = np.average(pressure, weights=rows["shares"] * (rows["firm_ids"] < 3))
    assert by_market.at[1, "upp"] == pytest.approx(mean)
    saved = mle.merger({2: 1}, costs=mle.costs() * (1 - by_product["cost_saving"]))
    assert_allclose(saved.prices, table["prices"], rtol=1e-9)


def test_the_command_line(panel, tmp_path, monkeypatch, capsys):
    def printed(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    panel.to_csv("products.csv", index=False)
    panel.iloc[:1].to_csv("entrants.csv", index=False)
    panel[["market_ids"]].assign(prices=[1.0] + [None] * (len(panel) - 1)).to_csv(
        "set.csv", index=False
    )
    flags = "--demand=x + prices", "--cost=x + w", "--demand-absorb=product_ids", "--save=a.fit"
    found = printed("fit", "products.csv", *flags, "--effects=effects.csv", "--mean-tastes=quality")
    fit = blpmle.load("a.fit")
    assert found["mean_tastes"]["beta[quality]"]["estimate"] == pytest.approx(0.7, abs=0.15)
    assert_allclose(pd.read_csv("effects.csv")["effect"], fit.effects()["effect"])
    found = printed("merger", "a.fit", "1", "2", "--screens", "--csv=merger.csv")
    assert_allclose(pd.DataFrame(found["screens"]).T, fit.merger({2: 1}).screens())
    assert "upp" in pd.read_csv("merger.csv")
    found = printed(
        "counterfactual", "a.fit", "--changes=set.csv", "--add=entrants.csv", "--csv=out.csv"
    )
    assert (found["prices"][0], len(found["prices"])) == (1.0, len(panel) + 1)
    assert pd.read_csv("out.csv")["market_ids"].tolist() == [*panel["market_ids"], 1]
