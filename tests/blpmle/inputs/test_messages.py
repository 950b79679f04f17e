"""A message that tells the user to give an argument lists that argument, for the command line."""

import pandas as pd
import pytest

from blpmle.errors import Argument, InputError


def mentions_of_refusal(build, *args, **options):
    with pytest.raises(InputError) as caught:
        build(*args, **options)
    assert all(str(mention) in str(caught.value) for mention in caught.value.mentions)
    return caught.value.mentions


def mentions_of_warning(spec, code):
    (warning,) = [notice for notice in spec.warnings if notice.code == code]
    assert all(str(mention) in warning for mention in warning.mentions)
    return warning.mentions


def test_a_missing_column_mentions_columns(products, build):
    renamed = products.rename(columns={"prices": "price"})
    assert mentions_of_refusal(build, renamed) == (Argument("columns", {"prices": "price"}),)


def test_a_doubtful_mark_mentions_decimal_even_inside_another_message(products, build):
    marks = (Argument("decimal", "."), Argument("decimal", ","))
    doubtful = products.assign(size="1,234", quantities=10)
    assert mentions_of_refusal(build, doubtful, market_size="size") == marks
    assert mentions_of_refusal(build, doubtful, market_size="size / 2") == marks
    spec = build(products.assign(demand_instruments0="1,234"))
    assert mentions_of_warning(spec, "unusable-instrument") == marks


def test_two_possible_sheets_mention_sheet(products, build, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name in ("old", "revised"):
            products.to_excel(book, sheet_name=name, index=False)
    assert mentions_of_refusal(build, tmp_path / "book.xlsx") == (Argument("sheet", "old"),)


def test_a_guessed_encoding_mentions_encoding(products, build, tmp_path):
    path = tmp_path / "products.csv"
    products.assign(firm_ids=["Citroën", "Fiat"] * 12).to_csv(path, index=False, encoding="cp1252")
    assert mentions_of_warning(build(path), "guessed-encoding") == (Argument("encoding", "cp1252"),)


def test_weights_under_another_name_mention_columns(agents, build):
    spec = build(random="1 + x", agents=agents.rename(columns={"weights": "wt"}))
    expected = Argument("columns", {"weights": "wt"})
    assert mentions_of_warning(spec, "agents-without-weights") == (expected,)
