import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal


@pytest.fixture
def matrix():
    """Products 0 and 1 have one owner, which holds a stake in product 2."""
    matrix = np.eye(8)
    matrix[0, 1] = matrix[1, 0] = 1
    matrix[:2, 2] = 0.3
    return matrix


def test_a_mapping_replaces_firm_ids(products, build, matrix):
    ownership = {"1973": np.eye(8), 1972: pd.DataFrame(matrix), 1971: np.ones((8, 8))}
    spec = build(products.drop(columns="firm_ids"), ownership=ownership)
    assert_array_equal(spec.sample.ownership, [np.ones((8, 8)), matrix, np.eye(8)])
    assert spec.firm_ids[7:11] == [0, 1, 1, 2]


def test_a_stacked_array_as_an_argument_or_in_columns(products, build, matrix):
    stacked = np.vstack([matrix] * 3)[:19]
    stacked[16:, 3:] = np.nan
    data = products[:19]
    in_columns = data.join(pd.DataFrame(stacked).add_prefix("ownership"))
    for spec in (build(data, ownership=stacked), build(in_columns)):
        assert_array_equal(spec.sample.ownership[1], matrix)
        assert_array_equal(spec.sample.ownership[2], matrix[:3, :3])


def test_labelled_matrices_are_aligned_by_product(products, build, refusal, matrix):
    names = list("abcdefgh")
    ownership = dict.fromkeys([1971, 1972, 1973], pd.DataFrame(matrix, names, names).iloc[::-1])
    spec = build(products.assign(product_ids=names * 3), ownership=ownership)
    assert_array_equal(spec.sample.ownership[0], matrix)
    assert "Relabel it" in refusal(ownership=ownership)


def test_bad_matrices(refusal, matrix):
    def with_last(last):
        return refusal(ownership={1971: matrix, 1972: matrix, 1973: last})

    assert "no matrix for market 1972, 1973" in refusal(ownership={1971: matrix})
    assert "market 1973 has shape (7, 7)" in with_last(np.eye(7))
    assert "diagonal" in with_last(matrix / 2)
    assert "missing or infinite" in with_last(matrix * np.nan)
    assert "to shape (24, 8)" in refusal(ownership=matrix)
    assert "beyond the 8 products" in refusal(ownership=np.eye(24))


def test_firms_are_implied_within_each_market_whatever_the_order_of_rows(products, build):
    shuffled = products.sample(frac=1, random_state=0)
    firms = shuffled.groupby("market_ids")["firm_ids"]
    ownership = {market: np.equal.outer(own.values, own.values) for market, own in firms}
    implied = np.array(build(shuffled.drop(columns="firm_ids"), ownership=ownership).firm_ids)
    expected = shuffled.groupby(["market_ids", "firm_ids"]).ngroup().to_numpy()
    assert_array_equal(np.equal.outer(implied, implied), np.equal.outer(expected, expected))
