"""Whatever is derived from a column follows it in a counterfactual, or the change is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import blpmle
from blpmle import InputError, SolverError

HELD = {"fixed_prices": True}


@pytest.fixture(scope="module")
def data():
    table = blpmle.simulate(40, parameters={"rho": 0.5}, seed=3)
    return table.assign(sugar=table["product_ids"] / 15, electric=table["nesting_ids"] % 2)


def both(fit, folder):
    fit.save(folder / "fit")
    return fit, blpmle.load(folder / "fit")


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / x.std())",
        "I(x / x.max())",
        "center(x)",
        "I(x.min() - x)",
    ],
)
def test_a_formulas_means_and_scales_stay_as_fitted(data, term, tmp_path):
    fit, plain = (blpmle.Model(data, f"1 + {x} + prices", "1 + w").fit_mle() for x in (term, "x"))
    change = {"x": data["x"] + 0.5}
    for each in both(fit, tmp_path):
        found, expected = (f.counterfactual(characteristics=change).shares for f in (each, plain))
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(x.rank())", "depends on other rows"),
        ("I(x - x.groupby(market_ids).transform('mean'))", "depends on other rows"),
        ("C(np.floor(3 * x))", "Could not evaluate"),
        ("bs(x, df=4)", "Could not evaluate"),
    ],
)
def test_a_term_that_cannot_follow_is_refused(data, term, message):
    fit = blpmle.Model(data, f"1 + {term} + prices", "1 + w").fit_mle()
    with pytest.raises(InputError, match=message):
        fit.counterfactual(characteristics={"x": data["x"] + 0.5 * (data["firm_ids"] == 1)})
    assert fit.counterfactual(characteristics={"w": data["w"] + 1}).price_changes.min() > 0


@pytest.mark.parametrize("nests", ["electric", "electric:firm_ids"])
def test_a_product_moves_to_its_new_nest(data, nests, tmp_path):
    fit = blpmle.Model(data, "x + electric + prices", "x + w", nests=nests).fit_mle()
    new = data["electric"].mask(data["product_ids"] == 1, 1).mask(data["product_ids"] == 2, 2)
    rho, market = fit.estimates["rho"], data["market_ids"]
    utility = (
        fit.residuals()["xi"]
        + fit.estimates["beta[Intercept]"]
        - fit.estimates["alpha"] * data["prices"]
    )
    utility += fit.estimates["beta[x]"] * data["x"] + fit.estimates["beta[electric]"] * new
    odds = np.exp(utility / (1 - rho))
    nest = odds.groupby([market, new, data["firm_ids"] * (":" in nests)]).transform("sum")
    ratio = odds / nest**rho
    expected = ratio / (1 + ratio.groupby(market).transform("sum"))
    for each in both(fit, tmp_path):
        found = each.counterfactual(characteristics={"electric": new}, **HELD).shares
        assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({"random": "0 + sugar", "absorb": "product_ids"}, "sugar", "mean taste is hidden"),
        ({"random": "0 + sugar", "demand": "prices + C(product_ids)"}, "sugar", "mean taste"),
        ({"demand": "prices + x:electric", "absorb": "electric"}, "electric", "groups of `absorb`"),
        ({"demand": "prices + x + C(firm_ids)"}, "firm_ids", "also say who sets prices"),
    ],
)
def test_what_the_fit_does_not_know_is_refused(build, data, options, column, message, tmp_path):
    for fit in both(build(data, **options).fit_mle(starts=1), tmp_path):
        with pytest.raises(InputError, match=message):
            fit.counterfactual(characteristics={column: 1})


def test_a_term_in_several_places_moves_once_in_each(build, table):
    agents = pd.DataFrame({"market_ids": np.repeat(range(1, 21), 2), "age": [-1, 1] * 20})
    options = {
        "agents": agents,
        "demographics": {"x": "age"},
        "demand": "1 + prices",
        "cost": "1 + w",
    }
    fit = build(**options).fit_mle(fixed={"alpha": 1, "sigma[x]": 1, "pi[x, age]": 0.5})
    expected = build(table.assign(x=table["x"] + 1), **options).equilibrium(
        fit.estimates, fit.residuals()
    )
    found = fit.counterfactual(characteristics={"x": table["x"] + 1})
    assert_allclose(found.prices, expected["prices"], rtol=1e-8)


def test_a_merger_that_a_far_node_upsets_names_it_and_the_cure(build):
    fit = build(random="0 + prices").fit_mle(fixed={"alpha": 1, "sigma[prices]": 0.6})
    with pytest.raises(SolverError, match=r"node 8 .*\(4\.51\).*2\.2e-05.*`lognormal_price`"):
        fit.merger({2: 1})
