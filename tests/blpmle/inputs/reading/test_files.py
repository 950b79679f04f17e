import codecs
import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal


@pytest.fixture
def save(tmp_path):
    def save(content, name="products.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def grouped(frame, marks):
    swap = str.maketrans(",.", marks)
    return frame.assign(
        prices=[f"{p:,.2f}".translate(swap) for p in frame.prices],
        w=[f"{w:,}".translate(swap) for w in frame.w],
    )


def assert_same(found, expected):
    assert (found.market_ids, found.firm_ids) == (expected.market_ids, expected.firm_ids)
    assert found.names == expected.names
    assert found.index.equals(expected.index)
    for name in ("market", "shares", "prices", "demand", "cost"):
        assert_array_equal(getattr(found.sample, name), getattr(expected.sample, name))


WRITERS = {
    "plain": text,
    "tabs": lambda d: text(d, sep="\t"),
    "aligned": lambda d: d.to_string(index=False, float_format=lambda v: repr(float(v))),
    "quoted": lambda d: text(d, quoting=csv.QUOTE_ALL),
    "pandas index": lambda d: d.to_csv(),
    "byte-order mark": lambda d: text(d).encode("utf-8-sig"),
    "UTF-16": lambda d: text(d, sep="\t").encode("utf-16"),
    "unmarked UTF-16": lambda d: text(d).encode("utf-16-be"),
    "code page in unused column": lambda d: text(d.assign(name="シリーズ表")).encode("cp932"),
    "gzip": lambda d: gzip.compress(text(d).encode()),
    "carriage returns": lambda d: text(d).replace("\n", "\r"),
    "decimal commas": lambda d: text(d, sep=";", decimal=","),
    "quoted decimal commas": lambda d: text(d, decimal=","),
    "thousands commas": lambda d: text(grouped(d, ",.")),
    "thousands points": lambda d: text(grouped(d, ".,"), sep=";", decimal=","),
    "declared delimiter": lambda d: "sep=|\n" + text(d, sep="|"),
    "header words": lambda d: text(d.rename(columns=lambda c: f" {c.upper().replace('_', ' ')} ")),
    "title": lambda d: "Prices\nCars, by year; draft\n\n" + text(d),
    "empty rows": lambda d: text(d).replace("\n1972", "\n\n,,,\n1972"),
    "trailing delimiters": lambda d: text(d).replace("\n", ",\n"),
    "messy unused column": lambda d: text(d.assign(note=['a, "b"\nc', "1,5", None] * 8)),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_text_files_read_like_the_frame(products, build, save, writer):
    assert_same(build(save(WRITERS[writer](products))), build())


@pytest.mark.parametrize("kind", ["dta", "old.dta", "parquet", "xlsx"])
def test_binary_files_read_like_the_frame(products, build, refusal, save, tmp_path, kind):
    # Excel keeps 15 digits.
    data, path = products.round(12).assign(firm_ids=["007", "7", "NA"] * 8), tmp_path / f"a.{kind}"
    if kind == "parquet":
        data.to_parquet(path)
    elif kind == "xlsx":
        data.to_excel(path, index=False, startrow=2, startcol=1)
    else:
        data.to_stata(path, write_index=False, version=114 if "old" in kind else 118)
    assert_same(build(path, "region + prices"), build(data, "region + prices"))
    assert "cannot be read" in refusal(save(path.read_bytes()[:300], f"cut.{kind}"))


def test_stata_labels_and_years(products, build, tmp_path):
    dated = products.assign(
        market_ids=pd.to_datetime(products.market_ids.astype(str)), k=[0, 1] * 12
    )
    dated.to_stata(
        tmp_path / "a.dta",
        convert_dates={"market_ids": "ty"},
        value_labels={"firm_ids": {1: "GM", 2: "VW", 3: "Kia"}, "k": {0: "same", 1: "same"}},
    )
    spec = build(tmp_path / "a.dta")
    assert (spec.market_ids, spec.firm_ids[:3]) == ([1971, 1972, 1973], ["GM", "GM", "VW"])


def test_sheets(products, agents, build, refusal, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Draft"]}).to_excel(book, sheet_name="Notes", index=False)
        products[:16].to_excel(book, sheet_name="Old", index=False)
        products.to_excel(book, sheet_name="New", index=False)
        agents.to_excel(book, sheet_name="Agents", index=False)
    assert "sheet='Old'" in refusal(path)
    assert "no sheet 'Newer'" in refusal(path, sheet="Newer")
    assert len(build(path, sheet={"products": 1}).index) == 16
    assert build(path, sheet="new", random="x", agents=path).sample.nodes[2].shape == (3, 4)


def test_ids_stay_as_typed(products, build, save):
    data = products.assign(
        firm_ids=["007", "7", "NA"] * 8, market_ids=np.repeat(["2020.1", "2020.10", "2020.2"], 8)
    )
    spec = build(save(text(data)), "C(firm_ids) + prices")
    assert spec.firm_ids[:3] == ["007", "7", "NA"]
    assert len(spec.demand_names) == 3
    assert spec.market_code("2020.10") == 1


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Citroën", "Škoda", "Société Générale"]),
        ("cp1251", ["АвтоВАЗ", "Москвич", "Горьковский автозавод"]),
        ("cp932", ["トヨタ自動車", "日産", "ポルシェ"]),
        ("gb18030", ["上海汽车", "比亚迪", "长城汽车"]),
        ("cp949", ["현대자동차", "기아", "쌍용자동차"]),
    ],
)
def test_a_code_page_is_guessed_with_a_note(products, build, save, encoding, names):
    data = products.assign(firm_ids=names * 8)
    spec = build(path := save(text(data).encode(encoding)))
    assert len(set(zip(spec.firm_ids, data.firm_ids, strict=True))) == len(set(spec.firm_ids)) == 3
    (note,) = spec.warnings
    assert "encoding was guessed to be" in note
    stated = build(path, encoding=encoding)
    assert (stated.firm_ids[:3], stated.warnings) == (names, [])
    # A name that the model uses settles the guess.
    path = save(text(data.rename(columns={"x": names[0]})).encode(encoding))
    assert build(path, f"prices + {names[0]}", "w").firm_ids[:3] == names


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_a_stray_byte_spoils_only_its_cell(products, build, refusal, save, mark):
    whole = mark + text(products.assign(firm_ids=["Ford", "Škoda"] * 12)).encode()
    spec = build(path := save(whole.replace(b"Ford", b"Ford\x92", 1)))
    assert spec.firm_ids[:3] == ["Ford’", "Škoda", "Ford"]
    assert "look alike: 'Ford’' and 'Ford'" in spec.warnings[0]
    assert "Line 2" in refusal(path, encoding="utf-8")


def test_an_encoding_that_does_not_exist(products, refusal, save):
    assert "no encoding 'ansi2'" in refusal(save(text(products)), encoding="ansi2")


def test_an_ambiguous_mark_is_not_guessed(products, build, refusal, save):
    data = grouped(products, ".,").assign(prices=range(1, 25), quantities=5)
    path = save(text(data[["market_ids", "firm_ids", "quantities", "prices", "w"]], sep=";"))
    options = {"demand": "prices", "cost": "0 + w", "market_size": 100}
    message = refusal(path, **options)
    assert f"line 2 (market 1971, value {data.w[0]!r})" in message
    assert "decimal=','" in message
    assert_array_equal(build(path, decimal=",", **options).sample.cost[:, 0], products.w)
    assert_array_equal(build(path, decimal=".", **options).sample.cost[:, 0], products.w / 1000)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "3,5"], "does not fit: line 4"),
        (["1,5", "1.234", "2,5"], "thousands separator: line 3"),
        (["$5", "$6", "€7"], "mixes units: line 4"),
    ],
)
def test_mixed_conventions_are_refused(products, refusal, save, cells, message):
    assert message in refusal(save(text(products.assign(w=cells * 8))))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda line: line.replace(".", ",", 1), "Line 4 of {} has 9 cells"),
        (lambda line: line.split(",", 1)[1], "Line 4 of {} has 7 cells"),
        (lambda line: '"' + line, "Line 4 of {} opens a quotation mark"),
    ],
)
def test_a_broken_line_is_named(products, refusal, save, edit, message):
    lines = text(products.assign(region="")).splitlines()
    lines[3] = edit(lines[3])
    path = save("\n".join(lines))
    assert message.format(path) in refusal(path)


def test_lines_are_counted_as_in_an_editor(products, refusal, save):
    products.loc[1, "shares"] = 0
    assert "line 5 (market 1971" in refusal(save("Cars\n\n" + text(products)))


def test_files_that_hold_no_table(refusal, save, tmp_path):
    assert "is empty" in refusal(save(""))
    assert "Did you mean 'products.csv'" in refusal(tmp_path / "product.csv")
    assert "cannot be opened" in refusal(tmp_path)
    assert "not a CSV" in refusal(save(b"\x89PNG\0\0\0\r", "a.png"))
    assert "not a CSV" in refusal(save("{}", "a.json"))
