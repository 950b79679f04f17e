"""What is too large is refused from its counts, and what only looks large is read."""

import gzip

import numpy as np
import openpyxl
import pytest

from blpmle import limits


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD1", "XFD3", "A1048576"])
def test_a_stray_cell_leaves_a_sheet_its_real_rows(products, build, tmp_path, cell):
    products.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active[cell] = " " if cell.startswith("A") else "x"
    book.save(path)
    assert len(build(path).index) == 24


@pytest.mark.parametrize(
    ("limit", "value", "unit"),
    [("ROWS", 23, "rows"), ("CELLS", 150, "cells"), ("BYTES", 1_000, "bytes")],
)
@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet", "dta"])
def test_a_file_over_a_limit(products, refusal, tmp_path, monkeypatch, kind, limit, value, unit):
    getattr(products, {"parquet": "to_parquet", "dta": "to_stata"}.get(kind, "to_csv"))(
        tmp_path / f"a.{kind}"
    )
    monkeypatch.setattr(limits, f"MAX_FILE_{limit}", value)
    assert f"limit of {value:,} {unit}" in refusal(tmp_path / f"a.{kind}")


def test_a_gzip_is_measured_before_it_is_unpacked(refusal, tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1,1\n" * 10**6) * 20)
    monkeypatch.delattr(gzip, "decompress")
    assert "limit of 5,000,000 rows" in refusal(tmp_path / "a.gz")


@pytest.mark.parametrize(
    ("demand", "cost"),
    [
        ("C(a) + C(b)", "w"),
        ("C(a * 4000 + b)", "w"),
        ("I(a.astype(str) + b.astype(str))", "w"),
        ("C(a)", "C(b)"),
    ],
)
def test_too_many_dummies_in_sum_or_inside_an_expression(products, refusal, demand, cost):
    data = products.sample(60_000, replace=True, random_state=0, ignore_index=True)
    a, b = np.random.default_rng(0).integers(0, 4_000, (2, len(data)))
    data = data.assign(market_ids=data.index // 5, a=a, b=b)
    assert "the limit on" in refusal(data, f"prices + {demand}", cost)
