"""A long file is read a column at a time, which keeps a million rows to a few seconds."""

from unittest import mock

import pandas as pd
from numpy.testing import assert_array_equal

from blpmle.inputs.reading import ids, numerals


def test_no_plain_number_and_no_repeated_id_is_parsed_on_its_own(products, build, tmp_path):
    long = pd.concat([products] * 100).assign(shares=lambda table: table["shares"] / 100)
    long.to_csv(tmp_path / "long.csv", index=False)
    with (
        mock.patch.object(numerals, "read", wraps=numerals.read) as read_number,
        mock.patch.object(ids, "label", wraps=ids.label) as read_id,
    ):
        spec = build(tmp_path / "long.csv", absorb="market_ids + firm_ids")
    assert read_number.call_count == 0
    assert read_id.call_count < len(long) / 10
    assert_array_equal(spec.sample.shares, long["shares"])
