"""What a counterfactual does with each column and value: it uses it, warns of it, or refuses it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import BLPWarning, InputError
from blpmle.cli import main

NEW = pd.DataFrame({"market_ids": [1], "firm_ids": 9, "x": 0.5, "w": 0.2})


@pytest.fixture(scope="module")
def logit(build):
    return build(random=None).fit_mle()


def last_price(fit, **change):
    return fit.counterfactual(**change).prices.iloc[-1]


def silently(call, **arguments):
    with warnings.catch_warnings(action="error"):
        return call(**arguments)


def test_an_entrants_price_is_held_or_is_said_to_be_unused(logit):
    priced = NEW.assign(prices=10.0)
    assert silently(last_price, fit=logit, add=priced, fixed_prices=True) == 10
    assert silently(last_price, fit=logit, add=priced.assign(fixed_prices="TRUE")) == 10
    with pytest.warns(BLPWarning, match="used only where `fixed_prices`"):
        assert last_price(logit, add=priced) == last_price(logit, add=NEW)
    with pytest.warns(BLPWarning, match="cannot hold the price"):
        chosen = last_price(logit, add=NEW, fixed_prices=True)
    confirmed = NEW.assign(fixed_prices=False)
    assert silently(last_price, fit=logit, add=confirmed, fixed_prices=True) == chosen


def test_an_entrant_pays_the_tax_of_its_market(logit, table):
    by_market = np.where(table["market_ids"] == 1, 0.2, 0.0)
    assert last_price(logit, add=NEW, tax=by_market) == pytest.approx(
        last_price(logit, add=NEW, tax=0.2)
    )
    with pytest.raises(InputError, match="`tax` is unclear"):
        logit.counterfactual(add=NEW, tax=0.1 * table["firm_ids"])
    with pytest.raises(InputError, match="differs from the column"):
        logit.counterfactual(add=NEW.assign(tax=0.1), tax=np.full(len(table) + 1, 0.2))
    with pytest.raises(InputError, match="with the entrants, but has 3"):
        logit.counterfactual(add=NEW, tax=[0.1, 0.2, 0.3])


def test_an_entrant_follows_its_firm(logit, table):
    bought = last_price(logit, add=NEW.assign(firm_ids=1), firm_ids={2: 1})
    in_one_market = table["firm_ids"].mask((table["market_ids"] == 1) & (table["firm_ids"] == 2), 1)
    for firm, owners in [(2, {2: 1}), (2, in_one_market), (9, {2: 1, 9: 1})]:
        assert last_price(logit, add=NEW.assign(firm_ids=firm), firm_ids=owners) == pytest.approx(
            bought
        )
    with pytest.raises(InputError, match="unclear who owns an entrant"):
        logit.counterfactual(add=NEW.assign(firm_ids=2), firm_ids=table["firm_ids"] + 1)


def test_no_column_of_the_entrants_is_dropped_in_silence(logit, table):
    assert last_price(logit, add=NEW.assign(omega=0.3)) == last_price(logit, add=NEW.assign(u=0.3))
    assert last_price(logit, add=NEW.assign(u=0.3)) > last_price(logit, add=NEW) + 0.29
    for extra, message in [
        ({"cost": 1.0}, "not used: 'cost'"),
        ({"shares": 0.1}, "not used: 'shares'"),
        ({"costs": 1.0, "u": 0.1}, "cost shock and cost effect are not used"),
    ]:
        with pytest.warns(BLPWarning, match=message):
            logit.counterfactual(add=NEW.assign(**extra))
    silently(logit.counterfactual, add=table.head(1).drop(columns=["shares", "prices"]))


def test_a_variable_called_tax_is_no_tax(build, logit, table):
    fit = build(table.rename(columns={"w": "tax"}), cost="1 + x + tax", random=None).fit_mle()
    found = last_price(fit, add=NEW.rename(columns={"w": "tax"}))
    assert found == pytest.approx(last_price(logit, add=NEW))


def test_a_value_for_every_product_reaches_the_entrants_and_says_so(logit, table):
    with pytest.warns(BLPWarning, match="replaces the entrants' own"):
        found = last_price(logit, add=NEW, characteristics={"w": 0.7})
    assert found == last_price(logit, add=NEW.assign(w=0.7), characteristics={"w": 0.7})
    own = np.append(np.full(len(table), 0.7), 0.2)
    assert silently(last_price, fit=logit, add=NEW, characteristics={"w": own}) < found - 0.3


def test_any_spelling_of_true_marks_a_cartel(build, table, tmp_path):
    marked = table.assign(cartel=table["firm_ids"] <= 2)
    marked.to_csv(tmp_path / "products.csv", index=False)
    everyone = build(conduct=True, random=None).fit_gmm(fixed={"alpha": 1, "kappa": 0.6})
    for source in (marked, tmp_path / "products.csv"):
        fit = build(source, conduct="cartel", random=None).fit_gmm(fixed={"alpha": 1, "kappa": 0.6})
        expected = everyone.merger(costs=fit.costs()).prices
        for spelling in (True, 1, "TRUE", "true"):
            found = fit.counterfactual(characteristics={"cartel": spelling}).prices
            assert_allclose(found, expected, rtol=1e-8)
        for change, message in [
            ({"characteristics": {"cartel": "yes"}}, "must be 1 or True"),
            ({"add": NEW.assign(firm_ids=1, cartel=False)}, "only some of a firm's products"),
            ({"characteristics": {"cartel": 1}, "ownership": {}}, "already gives every weight"),
        ]:
            with pytest.raises(InputError, match=message):
                fit.counterfactual(**change)


def test_new_labels_that_look_like_fitted_ones_get_the_same_warning(build, table):
    names = table["firm_ids"].map({1: "Acme", 2: "Bolt", 3: "Core", 4: "Dyn"})
    data = table.assign(firm_ids=names, kind=np.where(table["product_ids"] % 2, "SUV", "Van"))
    fit = build(data, nests="kind", random=None).fit_gmm(fixed={"alpha": 1, "rho": 0.3})
    for change in (
        {"add": NEW.assign(firm_ids="ACME", kind="SUV")},
        {"add": NEW.assign(kind="suv")},
        {"firm_ids": names.replace("Bolt", "ACME")},
        {"characteristics": {"kind": data["kind"].replace("Van", "suv")}},
    ):
        with pytest.warns(BLPWarning, match="though they look alike"):
            fit.counterfactual(**change)


def test_new_nests_of_an_entrant_and_of_a_product_stay_apart(build, table):
    data = table.assign(kind=np.where(table["product_ids"] % 2, "a", "b"))
    fit = build(data, nests="kind", random=None).fit_gmm(fixed={"alpha": 1, "rho": 0.5})
    moved = {"kind": data["kind"].mask(data.index == 0, "c")}
    together, apart = (
        fit.counterfactual(characteristics=moved, add=NEW.assign(kind=kind)).prices.iloc[-1]
        for kind in "cd"
    )
    assert together < apart - 0.1  # a rival in its nest cuts its markup


def test_numbers_are_read_with_the_fitted_tables_decimal_mark(build, table, tmp_path):
    table.assign(w=1000 * table["w"]).to_csv(tmp_path / "p.csv", sep=";", decimal=",", index=False)
    build(tmp_path / "p.csv", random=None).fit_mle().save(tmp_path / "a.fit")
    fit = blpmle.load(tmp_path / "a.fit")
    assert last_price(fit, add=NEW.assign(w="1.100")) == last_price(fit, add=NEW.assign(w=1100))
    (tmp_path / "new.csv").write_text("market_ids,firm_ids,x,w\n1,9,1,1.100\n")
    with pytest.raises(InputError, match="decimal mark or a thousands"):
        fit.counterfactual(add=tmp_path / "new.csv")


def test_a_new_firm_among_partial_owners_is_pointed_out(build, table):
    def weights(rows):
        by_market = {t: x.to_numpy() for t, x in rows.groupby("market_ids")["firm_ids"]}
        return {t: np.where(x[:, None] == x, 1, 0.3) for t, x in by_market.items()}

    held = {"alpha": 1, "kappa": 0.3}
    by_kappa = build(conduct=True, random=None).fit_gmm(fixed=held, steps=1)
    fit = build(ownership=weights(table), random=None).fit_gmm(fixed={"alpha": 1}, steps=1)
    with pytest.warns(BLPWarning, match="given no such weights"):
        fit.counterfactual(add=NEW)
    whole = weights(pd.concat([table, NEW]))
    assert last_price(fit, add=NEW, ownership=whole) == pytest.approx(last_price(by_kappa, add=NEW))


@pytest.mark.parametrize("nests", [None, "firm_ids"])
@pytest.mark.parametrize("size", [1e3, 1e8])
def test_a_prohibitive_price_or_cost_withdraws_a_product(build, table, nests, size):
    held = {"alpha": 1, "sigma[x]": 1} | ({"rho": 0.5} if nests else {})
    fit, first = build(nests=nests).fit_gmm(fixed=held), table.index == 0
    expected = fit.counterfactual(remove=first)
    priced = fit.counterfactual(prices=np.where(first, size, np.nan))
    assert priced.prices[0] == size
    for change in (priced, fit.counterfactual(costs=fit.costs() + size * first)):
        assert_allclose(change.shares, expected.shares, atol=1e-12)
        assert_allclose(change.table(), expected.table(), rtol=1e-5, atol=1e-10)


@pytest.fixture(scope="module")
def regions():
    """Two regions that share no product."""
    table = blpmle.simulate(30, 6, 4, parameters={"sigma[x]": 0}, effects="product_ids", seed=2)
    return table[(table["market_ids"] <= 15) == (table["firm_ids"] <= 3)]


@pytest.mark.parametrize("absorbs", [True, False], ids=["absorbed", "dummies"])
def test_entry_across_regions_that_no_row_links_is_refused(regions, absorbs):
    dummies = "" if absorbs else " + C(product_ids) + C(market_ids)"
    absorb = "product_ids + market_ids" if absorbs else None
    model = blpmle.Model(regions, f"x + prices{dummies}", f"x + w{dummies}", absorb=absorb)
    fit, row = model.fit_gmm(starts=1), regions.head(1).drop(columns=["shares", "prices"])
    assert last_price(fit, add=row.assign(market_ids=15)) > 0
    with pytest.raises(InputError, match="no chain of rows" if absorbs else "do not identify"):
        fit.counterfactual(add=row.assign(market_ids=30))
    if absorbs:
        with pytest.warns(BLPWarning, match="other values would fit just as well"):
            fit.effects()
    else:
        foreign = regions["product_ids"].mask(regions.index == row.index[0], 24)
        with pytest.raises(InputError, match="swallowed"):
            fit.counterfactual(characteristics={"product_ids": foreign})


def test_a_sandwich_that_cannot_see_an_effects_noise_says_so(build, table):
    model, new = build(random=None, absorb="firm_ids"), NEW.assign(firm_ids=1)
    silently(model.fit_gmm(cluster="market_ids").counterfactual, add=new)
    with pytest.warns(BLPWarning, match="within one cluster"):
        model.fit_mle(cluster="firm_ids").counterfactual(add=new)


def test_mean_tastes_are_identified_or_refused():
    table = blpmle.simulate(20, 10, 3, parameters={"sigma[x]": 0})
    table = table.assign(sugar=np.sin(table["product_ids"]), year=table["market_ids"] // 5)

    def fit(absorb):
        return blpmle.Model(table, "x + prices", absorb=absorb, instruments="w").fit_gmm()

    plain, overlapping = fit("product_ids"), fit("product_ids + firm_ids:year")
    found = fit("firm_ids + product_ids").mean_tastes("sugar")
    assert_allclose(found, plain.mean_tastes("sugar"), rtol=1e-5)
    with pytest.raises(InputError, match="do not identify the mean taste"):
        overlapping.mean_tastes("sugar")
    with pytest.warns(BLPWarning, match="Those rows are NaN"):
        within = overlapping.mean_tastes("sugar + C(firm_ids)")["estimate"].dropna()
    expected = plain.mean_tastes("sugar + C(firm_ids)").loc[["beta[sugar]"], "estimate"]
    pd.testing.assert_series_equal(within, expected, atol=0.02)


def test_upp_is_net_of_savings_and_guppi_is_gross(logit, table):
    savings = 0.05 * logit.costs() * (table["firm_ids"] <= 2)
    gross = logit.merger({2: 1}).screens("product")
    net = logit.merger({2: 1}, costs=logit.costs() - savings).screens("product")
    assert_allclose(net["upp"], gross["upp"] - savings, atol=1e-12)
    assert_allclose(net["guppi"], gross["upp"] / table["prices"])


@pytest.mark.parametrize(
    ("options", "method", "arguments"),
    [
        ({"cost": None}, "fit_gmm", {}),
        ({}, "fit_gmm", {"supply": False}),
        ({"cost": None, "absorb": "firm_ids"}, "fit_gmm", {}),
        ({"absorb": "firm_ids + market_ids", "log_costs": True}, "fit_mle", {}),
        ({"absorb": "firm_ids", "cost": "x + w + shares"}, "fit_gmm", {}),
    ],
)
def test_any_model_has_an_equilibrium(build, table, options, method, arguments):
    model = build(**options)
    fit = getattr(model, method)(fixed={"alpha": 1.0, "sigma[x]": 2.0}, **arguments)
    again = silently(model.equilibrium, parameters=fit.estimates, shocks=fit.residuals())
    assert_allclose(again[["prices", "shares"]], table[["prices", "shares"]], rtol=1e-7)
    better = fit.residuals().assign(xi=lambda shocks: shocks["xi"] + 0.5)
    assert model.equilibrium(fit.estimates, better)["shares"].sum() > 1.1 * table["shares"].sum()


def test_an_equilibrium_can_take_a_fits_own_effects(build, table):
    fit = build(absorb={"demand": "product_ids"}).fit_mle(starts=1)
    with pytest.warns(BLPWarning, match="by least squares"):
        fit.model.equilibrium(fit.estimates, fit.residuals())
    shocks = fit.residuals().join(fit.effects(by="product"))
    again = silently(fit.model.equilibrium, parameters=fit.estimates, shocks=shocks)
    assert_allclose(again["prices"], table["prices"], rtol=1e-7)
    with pytest.warns(BLPWarning, match="not used: 'omega'"):
        fit.model.equilibrium(fit.estimates, shocks.assign(omega=1.0))


def test_effects_that_offset_changed_parameters_are_pointed_out(build):
    fit = build(absorb="firm_ids", random=None).fit_mle()
    with pytest.warns(BLPWarning, match="offset much of any change"):
        fit.model.equilibrium({**fit.estimates, "gamma[w]": 2.0}, fit.residuals())


def test_entrants_count_towards_the_limit_on_products(logit):
    many = NEW.loc[np.zeros(6_000, int)].reset_index(drop=True)
    with pytest.raises(InputError, match="too many entrants"):
        logit.counterfactual(add=many)


def test_a_cost_given_as_an_argument_is_an_entrants_own(build, table):
    fit = build(random=None, absorb={"cost": "firm_ids"}).fit_mle()
    assert last_price(fit, add=NEW, costs=2.0) == last_price(fit, add=NEW.assign(costs=2), costs=2)
    with pytest.warns(BLPWarning, match="cost shock and cost effect are not used"):
        fit.counterfactual(add=NEW.assign(u=1.0), costs=2.0)


def test_an_entrant_does_not_join_a_firm_that_has_no_name(build, logit, table):
    firms = {t: x.to_numpy() for t, x in table.groupby("market_ids")["firm_ids"]}
    matrices = {t: x[:, None] == x for t, x in firms.items()}
    fit = build(table.drop(columns="firm_ids"), ownership=matrices, random=None).fit_mle()
    independent = pytest.approx(last_price(logit, add=NEW))
    assert silently(last_price, fit=fit, add=NEW.drop(columns="firm_ids")) == independent
    with pytest.warns(BLPWarning, match="only say which entrants share a firm"):
        assert last_price(fit, add=NEW.assign(firm_ids=1)) == independent


def test_a_loaded_fit_reads_columns_as_the_original_does(build, table, tmp_path):
    data = table.assign(size=2 ** (table["firm_ids"] % 3), note="unused")
    fit = build(data, random=None, absorb="size:firm_ids").fit_mle()
    fit.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    pd.testing.assert_frame_equal(loaded.mean_tastes("size"), fit.mean_tastes("size"))
    silently(loaded.counterfactual, add=data.head(1).drop(columns=["shares", "prices"]))


def test_a_file_of_changes_is_read_as_the_fitted_file_was(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    codes = np.array(["1.1", "1.10", "1.2"])[table["product_ids"] % 3]
    names = {"market_ids": "year", "firm_ids": "maker"}
    data = table.rename(columns=names | {"w": "tax"}).assign(code=codes)
    data.to_csv("products.csv", index=False)
    model = blpmle.Model(
        "products.csv", "x + prices", "x + tax + year", nests="code", columns=names
    )
    fit = model.fit_gmm(fixed={"alpha": 1, "rho": 0.3})
    fit.save("a.fit")

    changes = data[["year", "maker", "tax", "code"]].assign(maker=data["maker"].replace(2, 1))
    changes.to_csv("changes.csv", index=False)
    assert main(["counterfactual", "a.fit", "--changes", "changes.csv", "--json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["prices"], fit.merger({2: 1}).prices)
    changes[::-1].to_csv("changes.csv", index=False)
    assert main(["counterfactual", "a.fit", "--changes", "changes.csv"]) == 2
    assert "in the order of its rows" in capsys.readouterr().err
