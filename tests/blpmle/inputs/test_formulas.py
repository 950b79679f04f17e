import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal


def test_random_terms_keep_their_written_order(products, build):
    spec = build(random="x:z + prices + 1 + x")
    assert spec.form.names[1:] == [
        "sigma[x:z]",
        "sigma[prices]",
        "sigma[Intercept]",
        "sigma[x]",
    ]
    assert spec.form.on_price.tolist() == [True, False, True, False, False]
    p = products
    assert_allclose(
        spec.sample.characteristics, np.c_[p.prices, p.x * p.z, p.prices, np.ones(24), p.x]
    )
    assert build(random="x").form.names == ["alpha", "sigma[Intercept]", "sigma[x]"]


def test_transforms_and_dummies(products, build):
    spec = build(
        products.rename(columns={"w": "steel cost"}),
        "prices + region + C(market_ids)",
        "0 + log(x) + np.sqrt(`steel cost`) + I(market_ids - 1971) + I(region == 'JP')",
    )
    assert spec.demand_names[1:] == [
        "beta[region[T.JP]]",
        "beta[region[T.NA]]",
        "beta[C(market_ids)[T.1972]]",
        "beta[C(market_ids)[T.1973]]",
    ]
    assert spec.cost_names[0] == "gamma[log(x)]"
    p = products
    assert_array_equal(spec.sample.demand[:, 2], p.region == "NA")
    assert_allclose(
        spec.sample.cost, np.c_[np.log(p.x), p.w**0.5, p.market_ids - 1971, p.region == "JP"]
    )


def test_a_categorical_keeps_its_base_and_loses_unused_levels(products, build):
    products["region"] = pd.Categorical(products.region, ["NA", "Mars", "JP", "EU"])
    names = build(demand="region + prices").demand_names
    assert names[1:] == ["beta[region[T.JP]]", "beta[region[T.EU]]"]


def test_a_price_that_demand_leaves_out_is_added(products, build, refusal):
    implied, named = build(demand="1 + x"), build(demand="1 + x + prices")
    assert implied.demand_names == named.demand_names
    assert_array_equal(implied.sample.characteristics, named.sample.characteristics)
    assert ["has no price" in text for text in implied.warnings] == [True]
    assert not named.warnings
    assert "dollars" in refusal(products.assign(dollars=products.prices), "1 + x + dollars")


def test_a_column_may_share_a_function_name(products, build):
    spec = build(products.rename(columns={"x": "scale", "w": "max"}), "prices", "log(scale) + max")
    assert_allclose(spec.sample.cost[:, 1:], np.c_[np.log(products.x), products.w])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "0"}, "at least a constant"),
        ({"demand": "np.sqrt(prices)"}, "linear in price"),
        ({"demand": "prices + x:prices"}, "linear in price"),
        ({"demand": "prices + Q('prices')"}, "linear in price"),
        ({"demand": "prices + Prices"}, "appears twice"),
        ({"random": "0 + I(prices**2)"}, "linear in price"),
        ({"demand": "prices + log(shares)"}, "depends on the shares"),
        ({"cost": "w + prices"}, "depends on the price"),
        ({"demand": "prices + regoin"}, "Did you mean 'region'?"),
        ({"demand": "prices + lg(x)"}, "Did you mean 'log'?"),
        ({"demand": "prices + I(x * terms)"}, "no column 'terms'"),
        ({"demand": "prices + I(pd.Series(x))"}, "no column 'pd'"),
        ({"demand": "prices + (x"}, "cannot be read"),
        ({"demand": "prices x"}, "cannot be read"),
        ({"demand": "prices + log(x +)"}, "cannot be read"),
        ({"demand": "shares ~ prices"}, "without ~"),
        ({"demand": ""}, "must be text"),
        ({"cost": "log(region)"}, "hold categories, not numbers: region"),
        ({"cost": "C(region, levels=['EU', 'JP'])"}, "Could not evaluate"),
        ({"cost": "log(market_ids - 1971)"}, "row 0 (market 1971, value -inf)"),
        ({"cost": "log(z)"}, "not a finite number"),
        ({"cost": "C(x)"}, "too few rows: 24"),
        ({"cost": "w + I(0 * x)"}, "is zero on every row"),
        ({"random": "x + I(2 * x)"}, "I(2 * x) is collinear with x,"),
        ({"lognormal_price": True}, "needs a price coefficient that varies"),
    ],
)
def test_bad_formulas(refusal, options, message):
    assert message in refusal(**options)


def test_numbers_with_units_do_not_become_dummies(products, refusal):
    assert "write C(w)" in refusal(products.assign(w=["10 kg", "20 kg"] * 12))


@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1, 1e9, 1e200])
def test_collinearity_is_named_in_any_units(products, build, refusal, unit):
    data = products.assign(
        v=(products.x - 3 * products.z) * unit, tax=products.prices * unit, w=products.w * unit
    )
    assert "v is collinear with x, z," in refusal(data, "x + w + z + v + prices")
    assert "prices is collinear with tax," in refusal(data, "prices + tax + x")
    assert build(data).warnings == []


@pytest.mark.parametrize("cost", ["1", "1 + x", "log(x)", "copy"])
def test_no_excluded_cost_variable(products, build, cost):
    (warning,) = build(products.assign(copy=2 * products.x), cost=cost).warnings
    assert "rests on functional form" in warning
