import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blpmle.errors import InputError


def spoil(frame, column, row, value):
    cells = frame[column].astype(object)
    cells[row] = value
    return frame.assign(**{column: cells})


def test_a_plain_logit(products, build):
    before = products.copy()
    spec = build()
    assert spec.form.names == ["alpha"]
    assert spec.demand_names == ["beta[Intercept]", "beta[x]"]
    assert spec.cost_names == ["gamma[Intercept]", "gamma[x]", "gamma[w]"]
    assert spec.warnings == []
    assert (spec.product_ids, spec.clusters, spec.demand_instruments.shape) == (None, None, (24, 0))
    assert_array_equal(spec.sample.demand, np.c_[np.ones(24), products.x])
    assert_array_equal(spec.sample.characteristics, products[["prices"]])
    assert spec.sample.nodes[0].tolist() == [[-1]]
    spec.sample.shares[:] = spec.sample.prices[:] = 0
    pd.testing.assert_frame_equal(products, before)


def test_codes_ignore_row_order_and_the_type_of_ids(products, build):
    products["market_ids"] = [9] * 8 + [10] * 15 + [100]
    shuffled = products.sample(frac=1, random_state=0).astype({"market_ids": str, "firm_ids": str})
    first, second = build(products), build(shuffled)
    assert second.market_ids == ["9", "10", "100"]
    assert second.index.equals(shuffled.index)
    for name in ("market", "firm", "shares", "cost"):
        assert_array_equal(getattr(second.sample, name), getattr(first.sample, name)[second.index])


def test_markets_are_looked_up_as_numbers_text_or_dates(products, build):
    spec = build()
    assert [spec.market_code(m) for m in (1971, "1972", np.float64(1973))] == [0, 1, 2]
    with pytest.raises(InputError, match=r"no market 1999\. The markets are 1971, 1972, 1973"):
        spec.market_code(1999)
    dated = build(products.assign(market_ids=pd.to_datetime(products.market_ids.astype(str))))
    assert dated.market_code("1972-01-01") == dated.market_code(pd.Timestamp(1972, 1, 1)) == 1


def test_ids_may_be_in_the_index(products, build):
    indexed = products.set_index(["market_ids", "firm_ids"])
    assert build(indexed).firm_ids == products.firm_ids.tolist()
    assert "market_ids" not in indexed


@pytest.mark.parametrize("price", ["prices", "price"])
def test_own_column_names(products, build, price):
    columns = {"market_ids": "year", "firm_ids": "Maker", "shares": "share", "prices": "price"}
    spec = build(
        products.rename(columns=columns), f"x + {price}", random=f"0 + {price}", columns=columns
    )
    assert spec.form.names == ["alpha", "sigma[prices]"]
    assert_array_equal(spec.sample.demand, build().sample.demand)


@pytest.mark.parametrize("size", [1000, "homes"])
def test_quantities_with_a_market_size(products, build, refusal, size):
    data = products.assign(quantities=products.shares * 1000, homes=1000).drop(columns="shares")
    assert_allclose(build(data, market_size=size).sample.shares, products.shares)
    assert "Give `market_size`" in refusal(data)
    assert "Raise `market_size`" in refusal(data, market_size=10)
    assert "varies within a market: row 9" in refusal(
        spoil(data, "homes", 9, 5), market_size="homes"
    )


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("shares", 0, "is zero or negative"),
        ("shares", -0.1, "is zero or negative"),
        ("shares", np.nan, "is missing"),
        ("firm_ids", None, "is missing"),
        ("firm_ids", " ", "is missing"),
        ("prices", np.inf, "is infinite"),
        ("prices", "call us", "must hold numbers, but has text"),
        ("x", pd.NA, "is missing"),
        ("x", "n/a", "is missing"),
        ("x", "1.2 (est.)", "must hold numbers, but has text"),
    ],
)
def test_a_bad_cell_is_named(products, refusal, column, value, problem):
    message = refusal(spoil(products, column, 9, value))
    assert f"column {column!r} {problem}: row 9 (market 1972" in message


def test_only_the_first_bad_rows_are_listed(products, refusal):
    assert "row 4 (market 1971, value 0) and 19 more" in refusal(products.assign(shares=0.0))


def test_shares_must_leave_room_for_the_outside_good(products, refusal):
    assert "divide them by 100" in refusal(products.assign(shares=products.shares * 100))
    products.loc[8:15, "shares"] /= products.shares[8:16].sum()
    message = refusal(products)
    assert "in market 1972 (1)." in message
    assert "outside good" in message


def test_a_row_of_totals_is_not_a_market(products, refusal):
    assert "total, not a product: row 23" in refusal(spoil(products, "market_ids", 23, "Total"))


def test_missing_and_repeated_columns(products, build, refusal):
    assert "no column 'firm_ids'" in refusal(products.drop(columns="firm_ids"))
    assert "columns={'shares': 'share'}" in refusal(products.rename(columns={"shares": "share"}))
    renamed = products.rename(columns={"market_ids": "year", "firm_ids": "Maker"})
    assert "columns={'market_ids': 'your column'}" in refusal(renamed)
    assert "Did you mean {'market_ids': 'year'}" in refusal(columns={"year": "market_ids"})
    assert "more than one column named 'x'" in refusal(products.rename(columns={"z": "x"}))
    assert "no rows" in refusal(products[:0])
    assert build(products.rename(columns={"z": "region"})).warnings == []


def test_prices_must_be_positive_for_log_costs(products, build, refusal):
    free = spoil(products, "prices", 3, 0)
    assert "row 3 (market 1971, value 0)" in refusal(free, log_costs=True)
    assert "in 1 of 24 rows" in build(free).warnings[0]


def test_instruments_are_found_however_they_are_numbered(products, build):
    data = products.assign(
        demand_instruments10=products.x, demand_instruments1=products.z, supply_instruments0=np.nan
    )
    spec = build(data)
    assert_array_equal(spec.demand_instruments, products[["z", "x"]])
    assert spec.supply_instruments.empty
    assert "will not use the instrument supply_instruments0" in spec.warnings[0]


def test_clusters_and_product_ids(products, build):
    spec = build(products.assign(clustering_ids=products.region, product_ids=list("abcdefgg") * 3))
    assert spec.clusters[:3].tolist() == [0, 2, 1]
    assert "'g' in market 1971" in spec.warnings[0]
    assert build(products.assign(clustering_ids=None)).clusters is None


@pytest.mark.parametrize(
    ("firms", "note"), [(["Ford", "ford"], "'Ford' and 'ford'"), (["1", "NA"], "except for 'NA'")]
)
def test_suspicious_ids_are_kept_and_pointed_out(products, build, firms, note):
    spec = build(products.assign(firm_ids=firms * 12))
    assert spec.firm_ids[:2] == firms
    assert note in spec.warnings[0]


def test_limits(products, refusal):
    def one_market(size):
        return products.sample(size, replace=True, random_state=0).assign(market_ids=1, shares=1e-5)

    assert "5,001 products, and the limit is 5,000" in refusal(one_market(5_001))
    assert "25,000,000" in refusal(one_market(400), random="x + z", integration=40)
    assert "100,000" in refusal(random="x + z + w + prices", integration=1_000)
