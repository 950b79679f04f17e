"""A formula or a column never means another model in silence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import blpmle

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
MARKETS = blpmle.simulate(markets=12)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("x/w", "write I(x / w)"),
        ("1/x", "write I(1 / x)"),
        ("(x + z)/w", "write I((x + z) / w)"),
        ("x + x**2", "Write I(x ** 2)"),
        ("x^2", "Write I(x ** 2)"),
        ("log(x)**3", "Write I(log(x) ** 3)"),
        ("x:x", "Write I(x ** 2)"),
        ("x*x", "Write I(x ** 2)"),
        ("x - z", "I(x - z)"),
        ("I(w ^ 2)", "write **"),
        ("C(np.floor(log(z)))", "not a finite number: row"),
        ("x:C(log(market_ids - 1971))", "row 0 (market 1971, value -inf)"),
        ("C(region.map({'EU': 'a', 'JP': 'b'}))", "not a finite number: row 1"),
    ],
)
def test_arithmetic_that_the_language_reads_otherwise(refusal, terms, advice):
    assert advice in refusal(demand=f"prices + {terms}")


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x*z - z", ["x", "x:z"]),
        ("C(w > 0)/x - C(w > 0)", ["C(w > 0)[True]:x"]),
        ("exp(`x`)", ["exp(x)"]),
        ("log(`w`)", ["log(`w`)"]),
        ("I((x > 1) ^ (z > 0))", ["I((x > 1) ^ (z > 0))"]),
    ],
)
def test_operators_keep_their_usual_meanings(build, terms, names):
    spec = build(demand=f"prices + {terms}", cost="I(w ** 2) + I(z ** 3)")
    assert spec.demand_names[1:] == [f"beta[{name}]" for name in names]


def test_a_squared_sum_says_what_it_expands_to(build):
    (warning,) = build(demand="prices + (x + z)**2").warnings
    assert "means x + x:z + z" in warning


def test_columns_with_awkward_names(products, build, refusal):
    renamed = products.rename(columns={"x": "lambda", "z": "Intercept"})
    assert_allclose(
        build(renamed, "prices + log(`lambda`)", "w").sample.demand[:, 1], np.log(products.x)
    )
    assert "name of the constant" in refusal(renamed, "prices + Intercept", "w")
    assert_array_equal(
        build(renamed, "0 + prices + Intercept", "w").sample.demand[:, 0], products.z
    )


def test_odd_levels_are_pointed_out(products, build):
    data = products.assign(k=["1", "2", "NA"] * 8, region=["EU", "eu", "JP", "JP"] * 6)
    odd, alike = build(data, "prices + C(k) + region").warnings
    assert "values of k are numbers, except for 'NA'" in odd
    assert "'EU' and 'eu'" in alike


def test_redundant_dummies_are_dropped_and_named(products, build, refusal):
    data = products.assign(late=products.market_ids > 1971)
    data = data[~(data.late & (data.firm_ids == 3))]
    spec = build(data, "prices + x + C(late):C(firm_ids)")
    assert "were dropped: C(late)[T.1]:C(firm_ids)[3]." in spec.warnings[0]
    cells = pd.get_dummies(data.late.astype(str) + data.firm_ids.astype(str))
    assert (
        spec.sample.demand.shape[1] == np.linalg.matrix_rank(np.c_[spec.sample.demand, cells]) == 6
    )
    nested = build(data, "prices + C(late) + C(market_ids)")
    assert len(nested.demand_names) == 3
    assert "is collinear" in refusal(data, "prices + market_ids + C(market_ids)")


def disguises(table):
    sizes = 1e6 * (1 + table.market_ids % 5)
    sales = table.shares * sizes
    return {
        "sales": sales,
        "rounded": sales.round(),
        "logged": np.log(sales),
        "root": np.sqrt(sales),
        "revenue": sales * table.prices,
        "mistyped": sales.mask(table.index == 7, 1.0),
        "in its nest": np.log(
            sales / sales.groupby([table.market_ids, table.firm_ids]).transform("sum")
        ),
        "outside": 1 - table.groupby("market_ids").shares.transform("sum"),
    }


@pytest.mark.parametrize("kind", disguises(MARKETS))
@pytest.mark.parametrize("where", ["demand", "cost", "random", "instruments"])
def test_sales_under_another_name_are_refused(refusal, kind, where):
    formula = {"demand": "prices + q", "cost": "w + I(q / 1000)"}.get(where, "0 + q")
    data = MARKETS.assign(q=disguises(MARKETS)[kind])
    assert "q is sales or revenue under another name" in refusal(data, **{where: formula})


def test_the_price_under_another_name_is_refused(refusal):
    data = MARKETS.assign(real=MARKETS.prices / MARKETS.market_ids, logged=np.log(MARKETS.prices))
    assert "real is the price under another name" in refusal(data, random="0 + real")
    assert "logged is the price under another name" in refusal(data, cost="w + logged")


def test_sales_among_the_instrument_columns_are_left_out(build):
    spec = build(MARKETS.assign(demand_instruments0=MARKETS.shares, demand_instruments1=MARKETS.w))
    assert list(spec.demand_instruments) == ["demand_instruments1"]
    assert "follow the shares" in spec.warnings[0]


@seeded
@given(seed=st.integers(0, 2**32 - 1), noise=st.floats(0.1, 3), whole=st.booleans())
def test_a_strong_regressor_is_not_taken_for_sales(seed, noise, whole):
    signal = np.log(MARKETS.shares) + noise * np.random.default_rng(seed).normal(size=len(MARKETS))
    data = MARKETS.assign(quality=signal.round() + 20 if whole else signal)
    assert "beta[quality]" in blpmle.Model(data, "quality + prices", "w").parameters


LABELS = {
    "market_ids": {1971: "Spring", 1972: "Fall", 1973: "Late"},
    "firm_ids": {1: "VW", 2: "GM", 3: "Kia"},
}


@pytest.mark.parametrize("doors", [{99: "unknown"}, {2: "coupé"}, {2: "same", 3: "same"}])
def test_stata_s_labels_change_no_number(products, agents, build, tmp_path, doors):
    data = products.assign(doors=[2, 3, 5, 4, 2, 5] * 4)
    data.to_stata(tmp_path / "a.dta", value_labels={**LABELS, "doors": doors}, version=118)
    options = {"demand": "prices + doors + C(firm_ids)", "random": "0 + x", "agents": agents}
    spec, plain = build(tmp_path / "a.dta", **options), build(data, **options)
    assert spec.market_ids == ["Spring", "Fall", "Late"]
    assert spec.demand_names[2:] == ["beta[C(firm_ids)[T.GM]]", "beta[C(firm_ids)[T.Kia]]"]
    for name in ("market", "demand", "nodes"):
        assert_array_equal(getattr(spec.sample, name), getattr(plain.sample, name))


def test_a_fully_labelled_term_is_a_number_and_says_so(products, build, tmp_path):
    products.to_stata(tmp_path / "a.dta", value_labels=LABELS)
    spec = build(tmp_path / "a.dta", "prices + firm_ids", "w + I(firm_ids == 'GM')")
    assert_array_equal(spec.sample.demand[:, 1], products.firm_ids)
    assert_array_equal(spec.sample.cost[:, 2], products.firm_ids == 2)
    assert "Write C(firm_ids) for dummies" in spec.warnings[0]


def test_ordered_categories_keep_their_order(products, build):
    seasons = products.market_ids.map(LABELS["market_ids"])
    data = products.assign(
        market_ids=pd.Categorical(seasons, ["Spring", "Fall", "Late"], ordered=True),
        doors=pd.Categorical([2, 3, 5] * 8, ordered=True),
    )
    spec = build(data, "prices + doors")
    assert spec.market_ids == ["Spring", "Fall", "Late"]
    assert "enters as dummies" in spec.warnings[0]


def test_what_pyblp_would_read_otherwise_is_named(products, agents, build):
    assert build(random="1 + x", agents=agents).warnings == []
    assert "PyBLP gives nodes0 to the constant" in build(random="x + 1", agents=agents).warnings[0]
    two_way = products.assign(clustering_ids0=1, clustering_ids1=2, covariance_instruments0=1)
    said = " ".join(build(two_way, random="x", agents=agents.assign(availability0=1)).warnings)
    for phrase in ("no two-way clustering", "every consumer can buy", "uncorrelated=True"):
        assert phrase in said
