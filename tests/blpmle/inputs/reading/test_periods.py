import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blpmle.errors import InputError
from blpmle.inputs.reading import ids
from blpmle.inputs.reading.periods import Column, read_timeline

QUICK = settings(derandomize=True, max_examples=60, deadline=None, database=None)
WEEKS = pd.date_range("1999-06-07", periods=60, freq="7D")
MONTHS = pd.date_range("1998-11-01", periods=40, freq="MS")
QUARTERS = pd.period_range("1998Q3", periods=14, freq="Q")
DAY_FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%y/%m/%d",
    "%d %m %Y",
    "%Y/%m/%d",
    "%d%b%Y",
    "%d-%b-%y",
    "%y-%b-%d",
    "%B %d, %Y",
    "%A, %d %B %Y",
    "%a %b %d %H:%M:%S %Y",
    "%Y年%m月%d日",
    "%Y%m%d",
    "%d%m%Y",
    "%m%d%Y",
    "%d%m%y",
    "%y%m%d",
    "%d/%m/%Y %I:%M %p",
    "%Y-%m-%dT%H:%M:%SZ",
    "week ending %d/%m/%Y",
]


def column(name, values, order=None):
    return Column(name, *ids.encode([ids.label(value) for value in values], order), bool(order))


def read(values=None, **named):
    named = named or {"market_ids": values}
    return read_timeline([column(name, values) for name, values in named.items()])


def assert_in_order(values):
    timeline = read(values)
    assert timeline.periods.tolist() == list(range(len(values)))
    assert not timeline.places.any()
    assert timeline.reading.isascii()


@pytest.mark.parametrize("spelling", DAY_FORMATS)
@pytest.mark.parametrize("days", [WEEKS, MONTHS, MONTHS.delete([3, 17]), MONTHS.shift(-1, "D")])
def test_dates(days, spelling):
    assert_in_order(days.strftime(spelling))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m",
        "%m/%Y",
        "%b-%y",
        "%y-%b",
        "%B %Y",
        "%Ym%m",
        "%m.%Y",
        "%m%Y",
        "%Y%m",
        "%m/%y",
        "%m.%y",
        "%m%y",
        "%Y_%m",
        "%Y年%m月",
    ],
)
def test_months(spelling):
    assert_in_order(MONTHS.strftime(spelling))


@pytest.mark.parametrize(
    "spelling", ["%Yq%q", "Q%q %Y", "%qQ%y", "Q%q-%y", "%yQ%q", "FY%y Q%q", "%YT%q", "%Y%q"]
)
def test_quarters(spelling):
    assert_in_order(QUARTERS.strftime(spelling))


@pytest.mark.parametrize(
    "values",
    [
        range(1, 1300),
        [1, 2, 50, 99],
        [-2, -1, 0, 1.5],
        [2019, 2019.25, 2019.5, 2019.75, 2020],
        ["2019.25", "2019.5", "2020.25"],
        [float(x) for x in MONTHS.strftime("%Y.%m")],
        [float(x) for x in MONTHS.strftime("%m.%Y")],
        (MONTHS - pd.Timestamp("1899-12-30")).days,
        *(WEEKS.strftime(f).astype(int) for f in ("%d%m%Y", "%m%d%Y", "%Y%m%d", "%G%V")),
        MONTHS.strftime("%m%Y").astype(int),
        [int(f"{day.year}{day.month}") for day in MONTHS],
        *([f"{day.year}{mark}{day.month}" for day in MONTHS] for mark in ".-m/"),
        *(WEEKS.strftime(f) for f in ("%G-W%V", "W%V %G", "%Gw%V", "week %V, %G")),
        WEEKS.to_period("W"),
        WEEKS[:20].strftime("%b %d"),
        pd.date_range("2019-10-27", periods=9, freq="30min", tz="UTC").tz_convert("Europe/Rome"),
        ["98", "99", "00", "01"],
        ["FY98", "FY99", "FY00"],
        ["1998/99", "1999/00", "2000/01"],
        ["2018-2019", "2019-2020"],
        ["H2 2018", "2019H1", "H2 2019"],
        ["1. März 2019", "2 août 2019", "3 de diciembre de 2019", "1er janvier 2020", "4 mei 2020"],
        ["January 2nd, 2019", "January 11th, 2019", "February 1st, 2019"],
        ["Mo, 07.01.2019", "Di, 15.01.2019", "Fr, 01.02.2019"],
        ["Jan-05", "Feb-05", "Jan-06"],
        ["07-Jan-19", "03-Feb-19"],
        ["25/01/19", "14/02/19", "03/03/19"],
        ["٢٠١٩-٠٢", "２０１９-１０"],
        MONTHS[2:14].strftime("%B"),
        *([f"{prefix}{t}" for t in range(1, 15)] for prefix in ("t", "period ", "week ", "x-")),
    ],
)
def test_other_spellings(values):
    assert_in_order(values)


def test_two_spellings_of_a_date_share_a_rank():
    labels = ["7/1/2019", "07/01/2019", "2019-01-07", "14 Jan 2019", "21/01/2019"]
    assert read(labels).periods.tolist() == [0, 0, 0, 1, 2]


@pytest.mark.parametrize(
    ("spelling", "times"),
    [
        ("{t}, {place}", ["1990", "1991", "1992"]),
        ("{place}-{t}", ["1990", "1991", "1992"]),
        ("{t}_{place}", MONTHS.strftime("%Y%m")),
        ("{place}{t}", QUARTERS.astype(str)),
        ("{place} {t}", WEEKS.strftime("%d/%m/%Y")),
        ("store {k}, {t}", WEEKS.strftime("%Y-%m-%d")),
        ("store {k} {t}", MONTHS.strftime("%b %Y")),
        ("{k}, {t}", QUARTERS.astype(str)),
        ("C{k:02}Q{t}", [1, 2]),
    ],
)
def test_a_label_may_also_name_a_place(spelling, times):
    places = {1: "DE", 2: "MAR", 12: "NY"}
    timeline = read([spelling.format(t=t, k=k, place=places[k]) for k in places for t in times])
    assert timeline.periods.tolist() == list(range(len(times))) * 3
    assert len(set(zip(timeline.places, np.repeat(range(3), len(times)), strict=True))) == 3
    assert timeline.reading.endswith("in each of 3 places")


@pytest.mark.parametrize(
    "names",
    [
        "year,month,city",
        "month,region,year",
        "quarter,name,yr,region",
        "month,date,store",
        "x,year,month",
        "month,t,code",
        "city,name,a",
    ],
)
def test_several_columns(names):
    days, place = MONTHS.append(MONTHS), np.repeat([0, 1], len(MONTHS))
    data = dict.fromkeys(["region", "store", "code"], place + 1) | {
        "year": days.year,
        "a": days.year,
        "yr": days.year % 100,
        "quarter": days.quarter,
        "month": days.month,
        "name": days.strftime("%b"),
        "date": days.strftime("%d/%m/%Y"),
        "t": pd.factorize(days)[0],
        "city": np.array(["Oslo", "Rome"])[place],
        "x": 101 + place,
    }
    timeline = read(**{name: data[name] for name in names.split(",")})
    assert timeline.periods.tolist() == data["t"].tolist()
    assert timeline.places.tolist() == place.tolist()


def test_a_stated_order_stays():
    season = column("s", ["spring", "fall"] * 2, ["spring", "fall"])
    assert read_timeline([season]).periods.tolist() == [0, 1, 0, 1]
    year = column("year", [2019, 2019, 2020, 2020])
    assert read_timeline([season, year]).periods.tolist() == [0, 1, 2, 3]
    timeline = read_timeline([column("c", ["Rome", "Oslo"] * 2, ["Rome", "Oslo"]), year])
    assert (timeline.periods.tolist(), timeline.places.tolist()) == ([0, 0, 1, 1], [0, 1, 0, 1])


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["01/02/2019", "02/01/2019", "05/03/2019"], r"2019-02-01 \(day-first.*2019-01-02"),
        ([1022019, 2012019, 5032019], "ambiguous"),
        (["03/05/01", "03/06/02", "03/07/01", "03/08/01"], "ambiguous"),
        (["13/01/2019", "01/14/2019"], "mixes"),
        (["2019-07-01", "14/01/2019", "21/01/2019", "2019-04-02"], "swapped"),
        ([float(f"{day.year}.{day.month}") for day in MONTHS], "October"),
        (["Nov", "Dec", "Jan"], "no year"),
        ([12019, 22019, 32019, 12020, 22020, 32020], "ambiguous"),
        (["Oslo", "Rome"], "unknown"),
        (["store 1", "store 2"], "unknown"),
        (["spring 2019", "fall 2019"], "unknown"),
        (["2019-I", "2019-II"], "unknown"),
        (["Jan 2019", "Febuary 2019", "Mar 2019"], "unknown"),
        (["31/02/2019", "15/03/2019"], "unknown"),
        (["1990, 1", "1990, 2", "1991, 1"], "unknown"),
        (["NY19Q1", "LA19Q1", "NY20Q1"], "unknown"),
        (["FY19 Jul", "FY19 Jan"], "unknown"),
        (["DE_2019_1", "DE_2019_2", "FR_2019_1"], "unknown"),
        (["20190107T1000", "20190107T1100", "20190108T1000"], "unknown"),
        (["t-1", "t0", "t1"], "unknown"),
        ({"year": [2019, 2019, 2020, 2020], "code": [1, 2, 1, 2]}, "places or periods"),
        ({"year": [2019, 2019], "s": ["spring", "fall"]}, "unknown"),
        ({"fiscal_year": [2019, 2019], "month": [7, 1]}, "combine"),
        ({"a": [1, 2], "b": ["x", "y"]}, "unknown"),
    ],
)
def test_a_refusal_names_the_cause_and_the_cure(values, cause):
    with pytest.raises(InputError, match=f"{cause}.*to_datetime.*`periods`") as caught:
        read(**(values if isinstance(values, dict) else {"market_ids": values}))
    assert str(caught.value).isascii()


@QUICK
@given(
    st.dates(pd.Timestamp("1970").date(), pd.Timestamp("2030").date()),
    st.sampled_from(["D", "B", "7D", "14D", "MS", "ME", "QS", "YS"]),
    st.integers(5, 30),
    st.sampled_from(DAY_FORMATS),
)
def test_a_regular_calendar_is_never_misread(start, step, count, spelling):
    with contextlib.suppress(InputError):
        assert_in_order(pd.date_range(start, periods=count, freq=step).strftime(spelling))


PIECES = [*"0179-/.:, qtw²٣年", "12", "2019", "jan", "fy", "10:30", "9" * 5000]
LABELS = st.lists(st.sampled_from(PIECES), max_size=5).map("".join) | st.text() | st.integers()


@QUICK
@given(st.lists(st.tuples(LABELS, LABELS | st.floats(allow_nan=False)), min_size=1, max_size=3))
def test_only_input_errors_escape(rows):
    first, second = zip(*rows, strict=True)
    for named in ({"t": first}, {"x": second}, {"year": first, "x": second}):
        with contextlib.suppress(InputError):
            assert read(**named).periods.min() == 0
