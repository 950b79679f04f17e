"""A ρ for each nest, subnests, conduct, least squares and differentiation instruments."""

import json

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import blpmle
from blpmle.cli import main
from peers import EXACT, F, instrumented

FORMULAS = "1 + x + prices", "1 + x + w", "0 + x"
BY_NEST = {"rho[1]": 0.2, "rho[2]": 0.4, "rho[3]": 0.5}
NESTS = {"nests": "nesting_ids"}
MODELS = {
    "by nest": (NESTS | {"rho_by_nest": True}, BY_NEST),
    "subnests": (NESTS | {"subnests": "odd"}, {"rho": 0.3, "rho[subnests]": 0.6}),
    "conduct": ({"conduct": True}, {"kappa": 0.4}),
    "all": (
        NESTS | {"rho_by_nest": True, "subnests": "odd", "conduct": "big"},
        BY_NEST | {"rho[subnests]": 0.7, "kappa": 0.5},
    ),
}


def economy(name, markets=30, random="0 + x"):
    options, values = MODELS[name]
    table = blpmle.simulate(markets, 4, 3, parameters={"rho": 0.3, "beta[Intercept]": 0.5})
    table = table.assign(odd=table["product_ids"] % 2, big=table["firm_ids"] < 4)
    model = blpmle.Model(table, *FORMULAS[:2], random, **options)
    truth = pd.Series(table.attrs["parameters"] | values)[model.parameters]
    shocks = pd.DataFrame(
        np.random.default_rng(0).normal(0, 0.2, (len(table), 2)), None, ["xi", "u"]
    )
    table = table.assign(**model.equilibrium(truth, shocks)[["prices", "shares"]])
    return table, blpmle.Model(table, *FORMULAS[:2], random, **options), truth


@pytest.mark.parametrize("name", MODELS)
def test_the_truth_is_recovered_and_saved(name, tmp_path):
    _, model, truth = economy(name)
    fit = model.fit_mle(starts=1)
    for each in (fit, model.fit_gmm(optimal_instruments=fit)):
        assert each.converged
        assert (abs(each.estimates - truth) < 3.5 * each.std_errors).all()
    assert not any("disagrees" in x for x in fit.warnings)
    assert "kappa" not in model.fit_gmm(optimal_instruments=fit, supply=False).estimates
    fit.save(tmp_path / "a.fit")
    loaded = blpmle.load(tmp_path / "a.fit")
    assert str(loaded) == str(fit)
    assert loaded.merger({4: 1}).prices.equals(fit.merger({4: 1}).prices)


def test_a_rho_for_each_nest_equals_pyblps():
    table, _, truth = economy("by nest", 15)
    table = instrumented(table)
    fit = blpmle.Model(table, *FORMULAS, **MODELS["by nest"][0]).fit_gmm(truth, 1, steps=1)
    formulas, theta = [F(FORMULAS[k]) for k in (0, 2, 1)], fit.estimates
    theirs = pyblp.Problem(formulas, table, integration=pyblp.Integration("product", 9)).solve(
        theta["sigma[x]"],
        rho=theta[list(BY_NEST)],
        beta=[None, None, -theta["alpha"]],
        method="1s",
        optimization=pyblp.Optimization("return"),
        iteration=EXACT,
    )
    assert theirs.objective.item() == pytest.approx(fit.objective, rel=1e-6)
    assert np.abs(theirs.gradient).max() < 1e-4
    assert_allclose(fit.std_errors[list(BY_NEST)], theirs.rho_se.ravel(), rtol=1e-4)
    assert_allclose(fit.consumer_surplus(), theirs.compute_consumer_surpluses().ravel(), rtol=1e-7)
    assert_allclose(fit.passthrough(1), theirs.compute_passthrough(market_id=1), atol=1e-7)


def test_one_rho_is_nested_in_the_finer_models():
    table, model, _ = economy("by nest", random=None)
    small = blpmle.Model(table, *FORMULAS[:2], **NESTS).fit_mle(starts=1)
    finer = blpmle.Model(table, *FORMULAS[:2], **NESTS, subnests="odd")
    for large, df in ((model, 2), (finer, 1)):
        test = blpmle.compare(large.fit_mle(starts=1), small)
        assert (test.test, test.df) == ("likelihood ratio", df)
        assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, df), rel=1e-6, abs=0)
    rho = small.estimates["rho"]
    held = finer.fit_mle(fixed={"rho": rho, "rho[subnests]": rho})
    assert held.log_likelihood == pytest.approx(small.log_likelihood, abs=1e-7)
    swapped = finer.fit_mle(fixed={"rho": 0.5, "rho[subnests]": 0.2})
    assert any("Swap the two levels" in x for x in swapped.warnings)


@pytest.mark.parametrize("levels", [0, 2])
def test_exogenous_prices_give_least_squares(levels):
    table, _, _ = economy("subnests", random=None)
    groups = [["market_ids", "nesting_ids", "odd"][:k] for k in (1, 2, 3)]
    inside, nest, subnest = (table.groupby(x)["shares"].transform("sum") for x in groups)
    within = [np.log(subnest / nest), np.log(table["shares"] / subnest)][:levels]
    x = np.column_stack([-table["prices"], *within, np.ones(len(table)), table["x"]])
    y, weights = np.log(table["shares"] / (1 - inside)).to_numpy(), np.linalg.pinv(x)
    model = blpmle.Model(table, *FORMULAS[:2], **(MODELS["subnests"][0] if levels else {}))
    fit = model.fit_gmm(exogenous_prices=True)
    assert_allclose(fit.estimates, weights @ y, rtol=1e-6)
    assert_allclose(fit.std_errors**2, weights**2 @ (y - x @ weights @ y) ** 2, rtol=1e-5)
    assert not any("instruments" in x for x in fit.warnings)


def test_exogenous_prices_join_the_instruments_of_a_richer_model(table):
    given = instrumented(table)
    fit = blpmle.Model(given, FORMULAS[0], None, "0 + x").fit_gmm(exogenous_prices=True)
    same = blpmle.Model(
        given.assign(demand_instruments9=given["prices"]), FORMULAS[0], None, "0 + x"
    )
    assert_allclose(fit.estimates, same.fit_gmm().estimates, rtol=1e-6)


@pytest.mark.parametrize("conduct", [True, "big"])
def test_conduct_equals_an_ownership_matrix(conduct):
    table, _, _ = economy("conduct", 15)
    marks = table["big"] | (conduct is True)
    ownership = {
        t: np.where(
            (f := rows["firm_ids"].to_numpy())[:, None] == f,
            1,
            0.4 * np.outer(*2 * [marks[rows.index]]),
        )
        for t, rows in table.groupby("market_ids")
    }
    known = blpmle.Model(table, *FORMULAS, ownership=ownership).fit_mle(starts=1)
    held = blpmle.Model(table, *FORMULAS, conduct=conduct).fit_mle(starts=1, fixed={"kappa": 0.4})
    assert held.log_likelihood == pytest.approx(known.log_likelihood, abs=1e-7)
    assert_allclose(held.std_errors.drop("kappa"), known.std_errors, rtol=1e-3)
    ours, theirs = held.merger({2: 1}), known.merger({2: 1})
    assert_allclose(ours.prices, theirs.prices, rtol=1e-5)
    assert_allclose(ours.screens("product"), theirs.screens("product"), rtol=1e-4, atol=1e-9)


def test_competition_is_tested_on_its_boundary():
    test = economy("conduct", random=None)[1].fit_mle(starts=1).lr_test({"kappa": 0})
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)
    assert test.p_value < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subnests": "firm_ids"}, "`nests` is needed"),
        ({"rho_by_nest": True}, "`nests` is needed"),
        ({"nests": "firm_ids", "subnests": "firm_ids"}, "must split some nest"),
        ({"nests": "firm_ids", "subnests": "product_ids"}, "must split some nest"),
        ({"conduct": True, "cost": None}, "`cost` is needed"),
        ({"conduct": "firm_ids"}, "must be 1 or True"),
        ({"conduct": "some"}, "only some of a firm's products"),
        ({"conduct": "one"}, "two firms that coordinate"),
        ({"conduct": 0.5}, "True or False"),
    ],
)
def test_what_cannot_be_estimated_is_refused(build, table, options, message):
    with pytest.raises(blpmle.InputError, match=message):
        build(table.assign(some=table["x"] > 0.5, one=table["firm_ids"] == 1), **options)


@pytest.mark.parametrize("version", ["local", "quadratic"])
def test_differentiation_instruments_equal_pyblps(version):
    cars = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).sample(frac=0.5, random_state=0)
    renamed, columns = cars.rename(columns={"firm_ids": "maker"}), {"firm_ids": "maker"}
    ours = blpmle.instruments.differentiation(renamed, "hpwt + log(mpd)", version, columns=columns)
    theirs = pyblp.build_differentiation_instruments(F("0 + hpwt + log(mpd)"), cars, version)
    assert list(ours) == ["own_hpwt", "own_log_mpd", "rival_hpwt", "rival_log_mpd"]
    assert ours.index.equals(cars.index)
    assert_allclose(ours, theirs, atol=1e-10)
    with pytest.raises(blpmle.InputError, match="prediction"):
        blpmle.instruments.differentiation(cars, "prices")


def test_the_command_line(tmp_path, capsys):
    table, model, truth = economy("all", 15, random=None)
    table.to_csv(path := tmp_path / "products.csv", index=False)

    def estimates(*flags):
        given = "--demand", FORMULAS[0], "--cost", FORMULAS[1], "--starts=1", "--json"
        assert main(["fit", str(path), *given, *flags]) == 0
        return pd.Series(json.loads(capsys.readouterr().out)["estimates"])

    found = estimates("--nests=nesting_ids", "--subnests=odd", "--rho-by-nest", "--conduct=big")
    assert_allclose(found[truth.index], model.fit_mle(starts=1).estimates, rtol=1e-5)
    ols = blpmle.Model(table, FORMULAS[0]).fit_gmm(exogenous_prices=True)
    assert_allclose(estimates("--method=gmm", "--exogenous-prices"), ols.estimates, rtol=1e-6)
    close = blpmle.instruments.differentiation(table, "x")
    named = {"demand": "w + own_x + rival_x", "cost": "own_x + rival_x"}
    fit = blpmle.Model(table.join(close), *FORMULAS[:2], instruments=named).fit_gmm()
    found = estimates("--method=gmm", "--instruments=w", "--differentiation=x")
    assert_allclose(found, fit.estimates, rtol=1e-6)
