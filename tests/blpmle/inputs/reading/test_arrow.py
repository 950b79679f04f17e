"""Tables and columns of Arrow and Polars give the model that the plain pandas frame gives."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet

import blpmle
from blpmle import InputError
from blpmle.inputs.reading.records import as_frame, is_table
from blpmle.inputs.rows import by_row

pytestmark = pytest.mark.filterwarnings("ignore::blpmle.BLPWarning")

SEASONS = ["sowing", "harvest", "frost"]  # in the order of time, and against that of the alphabet
HAS_VIEWS = int(pa.__version__.split(".")[0]) >= 18
needs_views = pytest.mark.skipif(not HAS_VIEWS, reason="This Arrow cannot build string views.")


def arrow_typed(frame):
    return pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)


def with_text_as(text_type):
    """Converts a frame to Arrow's types, with its text and its categories' names in one type."""

    def convert(frame):
        converted = arrow_typed(frame)
        for name, column in frame.items():
            values = column.astype(object).where(column.notna(), None).tolist()
            if not isinstance(values[0], str):
                continue
            if column.dtype == "category":
                names = pa.array(list(column.cat.categories), text_type())
                codes = pa.array(column.cat.codes.to_numpy(np.uint32))
                array = pa.DictionaryArray.from_arrays(codes, names, ordered=column.cat.ordered)
            else:
                array = pa.array(values, text_type())
            converted[name] = pd.arrays.ArrowExtensionArray(array)
        return converted

    return convert


def in_polars(frame):
    """Polars' categories are always text, and it calls ordered ones an Enum."""
    columns = []
    for name, column in frame.items():
        if column.dtype != "category":
            columns.append(pl.Series(name, pa.array(column)))
        elif column.cat.ordered:
            columns.append(pl.Series(name, list(column), pl.Enum(list(column.cat.categories))))
        else:
            columns.append(pl.Series(name, list(map(str, column)), pl.Categorical))
    return pl.DataFrame(columns)


def in_chunks(frame):
    return pa.Table.from_batches(pa.Table.from_pandas(frame).to_batches(max_chunksize=5))


class Stream:
    """Another library's table, which offers Arrow's protocol and nothing else."""

    def __init__(self, frame):
        self.table = pa.Table.from_pandas(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


IN_MEMORY = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow types": arrow_typed,
    "string": with_text_as(pa.string),
    "large_string": with_text_as(pa.large_string),
    "string_view": with_text_as(lambda: pa.string_view()),
    "table": pa.Table.from_pandas,
    "chunked table": in_chunks,
    "record batch": pa.RecordBatch.from_pandas,
    "stream": Stream,
    "polars": in_polars,
    "arrow columns": lambda frame: {name: pa.array(column) for name, column in frame.items()},
    "polars columns": lambda frame: in_polars(frame).to_dict(),
}
PARQUET_WRITERS = {
    "pandas' parquet": lambda frame, path: frame.to_parquet(path),
    "arrow types' parquet": lambda frame, path: arrow_typed(frame).to_parquet(path),
    "arrow's parquet": lambda frame, path: parquet.write_table(in_chunks(frame), path, 5),
    "polars' parquet": lambda frame, path: in_polars(frame).write_parquet(path, row_group_size=5),
}


@pytest.fixture(params=[*IN_MEMORY, *PARQUET_WRITERS])
def convert(request, tmp_path_factory):
    """Turns a plain frame into the same table in another form."""
    if request.param == "string_view" and not HAS_VIEWS:
        pytest.skip("This Arrow cannot build string views.")
    if request.param in IN_MEMORY:
        return IN_MEMORY[request.param]

    def written(frame):
        path = tmp_path_factory.mktemp("parquet") / "table.parquet"
        PARQUET_WRITERS[request.param](frame, path)
        return path

    return written


def test_categories_become_dummies_with_the_same_base(products, build, convert):
    products["group"] = pd.Categorical(3 - products["firm_ids"])
    products["region"] = products["region"].astype("category")
    demand = "1 + x + group + region + prices"
    plain, converted = build(products, demand), build(convert(products), demand)
    assert converted.names == plain.names
    assert {"beta[group[T.2]]", "beta[region[T.NA]]"} <= set(converted.names)
    assert_array_equal(converted.sample.demand, plain.sample.demand)


def test_ordered_periods_keep_their_order(products, build, convert):
    products["season"] = pd.Categorical.from_codes(products["market_ids"] - 1971, SEASONS, True)
    backwards = products[::-1].reset_index(drop=True)
    spec = build(convert(backwards), periods="season")
    assert_array_equal(spec.timeline.periods, backwards["market_ids"] - 1971)


def test_other_columns_of_text_tell_the_decimal_mark(products, build, convert):
    prices = 1_100 + 10 * np.arange(len(products))
    written = products.assign(
        prices=[f"{price / 1000:.3f}" for price in prices],
        x=[f"{x:.4f}".replace(".", ",") for x in products["x"]],
    )
    assert written["prices"][0] == "1.100"
    assert_array_equal(build(convert(written)).sample.prices, prices)


def test_decimals_dates_and_booleans(products, build, convert):
    dates = pd.to_datetime(products["market_ids"].astype(str))
    typed = products.assign(
        market_ids=dates.dt.date,
        day=dates,
        prices=[Decimal(f"{price:.2f}") for price in products["prices"]],
        large=products["x"] > 1,
    )
    spec = build(convert(typed), "1 + large + prices", periods="day")
    assert spec.market_ids == spec.time[0].labels == ["1971-01-01", "1972-01-01", "1973-01-01"]
    assert_array_equal(spec.sample.prices, products["prices"])
    assert_array_equal(spec.sample.demand[:, 1], products["x"] > 1)


@pytest.mark.parametrize("values", [[True, False], [1, 2], [0.5, 1.5], ["a", "b"]])
def test_a_null_is_a_gap_of_any_type(products, refusal, convert, values):
    products["extra"] = pd.Series([*values * 11, values[0], None], dtype=object)
    assert "'extra' is missing" in refusal(convert(products), "1 + extra + prices")


def test_agents_and_micro_moments(products, agents, build, convert):
    agents["band"] = pd.Categorical(np.arange(len(agents)) % 2 + 7)
    micro = pd.DataFrame({"mean": ["age", "age * x"], "given": ["inside", None]})
    micro = micro.assign(value=[45.5, 20.5], observations=900)
    options = {"demographics": {"x": "band + age"}}
    plain = build(products, agents=agents, micro=micro, **options)
    converted = build(products, agents=convert(agents), micro=convert(micro), **options)
    assert converted.names == plain.names
    assert converted.sample.survey.labels == ["age given inside", "age * x"]
    assert_array_equal(converted.sample.nodes, plain.sample.nodes)


def test_differentiation_instruments(products, convert):
    products["group"] = pd.Categorical(products["w"] % 3)
    expected = blpmle.instruments.differentiation(products, "x + group")
    found = blpmle.instruments.differentiation(convert(products), "x + group")
    pd.testing.assert_frame_equal(found, expected)


def test_entrants(convert):
    products = blpmle.simulate(6, 3, 2)
    products["kind"] = pd.Categorical(products["firm_ids"] % 2)
    model = blpmle.Model(products, "1 + x + kind + prices", "1 + x + w")
    fit = model.fit_mle(fixed={"alpha": 1.0})
    entrants = products[["market_ids", "firm_ids", "kind", "x", "w"]].head(2)
    expected = fit.counterfactual(add=entrants).prices
    assert_array_equal(fit.counterfactual(add=convert(entrants)).prices, expected)


def test_a_long_decimal_id_keeps_its_digits_and_a_short_one_is_a_number(products, build):
    table = pa.Table.from_pandas(products.drop(columns="firm_ids"))
    firms = pa.array(map(Decimal, products["firm_ids"].tolist()), pa.decimal128(5, 2))
    codes = pa.array([Decimal(10**20 + k % 8) for k in range(24)], pa.decimal128(25))
    spec = build(table.append_column("firm_ids", firms).append_column("product_ids", codes))
    assert spec.firm_ids == products["firm_ids"].tolist()
    assert len(set(spec.product_ids)) == 8


def test_chunks_with_different_dictionaries():
    def table(*dictionaries):
        chunks = [
            pa.DictionaryArray.from_arrays([0, None], pa.array(names), ordered=True)
            for names in dictionaries
        ]
        return pa.table({"season": pa.chunked_array(chunks)})

    agreeing = as_frame(table(SEASONS[1:], SEASONS), "products")["season"]
    assert agreeing.dtype == pd.CategoricalDtype(SEASONS, ordered=True)
    assert agreeing.cat.codes.tolist() == [1, -1, 0, -1]
    assert not as_frame(table(SEASONS, SEASONS[::-1]), "products")["season"].cat.ordered


def test_unused_columns_can_hold_anything(products, build):
    rows = len(products)
    frame = in_polars(products).with_columns(
        pl.Series("lists", [[1, 2]] * rows),
        pl.Series("structs", [{"a": 1}] * rows),
        pl.Series("nothing", [None] * rows),
        pl.Series("far", [10**8] * rows).cast(pl.Date),
        pl.Series("wide", [2**100] * rows, pl.Int128),
        pl.Series("firm_ids", list(map(Decimal, products["firm_ids"].tolist())), pl.Object),
    )
    coded_lists = pa.DictionaryArray.from_arrays([0] * rows, pa.array([[1, 2]]))
    table = pa.Table.from_pandas(products).append_column("lists", coded_lists)
    for source in (frame, table):
        assert_array_equal(build(source).sample.firm, build(products).sample.firm)


def test_a_lazy_frame_is_refused(products, refusal):
    assert "Call its .collect()" in refusal(in_polars(products).lazy())


def test_what_counts_as_a_table(products):
    polars, arrow = in_polars(products), pa.Table.from_pandas(products)
    assert all(map(is_table, [products, polars, polars.lazy(), arrow, arrow.to_batches()[0]]))
    assert not any(map(is_table, [products["x"], polars["x"], arrow["x"], {"x": [1]}, "a.csv"]))


def test_the_library_never_imports_polars():
    program = (
        "import sys, blpmle, pyarrow\n"
        "blpmle.Model(pyarrow.table(blpmle.simulate(3)), '1 + prices')\n"
        "assert 'polars' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("form", "levels"),
    [
        ("arrow types", ["season"]),
        ("arrow types", ["group"]),
        ("arrow types", ["market_ids", "region"]),
        ("arrow types' parquet", ["season"]),
        ("table", ["season", "group"]),
        ("pandas' parquet", ["season", "group"]),
    ],
)
def test_index_levels_are_columns_with_their_types(products, build, form, levels, tmp_path):
    products["season"] = pd.Categorical.from_codes(products["market_ids"] - 1971, SEASONS, True)
    products["group"] = pd.Categorical(products["firm_ids"])
    indexed = products.set_index(levels)
    if form in IN_MEMORY:
        source = IN_MEMORY[form](indexed)
    else:
        source = tmp_path / "products.parquet"
        PARQUET_WRITERS[form](indexed, source)
    spec = build(source, "1 + group + region + prices", periods="season")
    assert {"beta[group[T.3]]", "beta[region[T.NA]]"} <= set(spec.names)
    assert_array_equal(spec.timeline.periods, products["market_ids"] - 1971)


@pytest.mark.parametrize(
    "labels",
    [
        lambda n: pa.array(range(n)),
        lambda n: pa.array([f"car {k}" for k in range(n)]).dictionary_encode(),
        lambda n: pa.array([Decimal(k) / 4 for k in range(n)]),
        lambda n: pa.array(pd.date_range("2020", periods=n).date),
        lambda n: pa.array(pd.date_range("2020", periods=n, tz="Europe/Paris")),
        pytest.param(lambda n: pa.array(map(str, range(n)), pa.string_view()), marks=needs_views),
    ],
)
def test_an_arrow_index_labels_results_matches_series_and_is_saved(labels, tmp_path):
    products = blpmle.simulate(6, 3, 2).drop(columns="product_ids")
    array = labels(len(products))
    products.index = pd.Index(pd.arrays.ArrowExtensionArray(array))
    fit = blpmle.Model(products, "1 + x + prices", "1 + x + w").fit_mle(fixed={"alpha": 1.0})
    if str(array.type) != "string_view":
        assert fit.costs().index.dtype == products.index.dtype
    assert fit.elasticities(1).index.tolist() == array.to_pylist()[: len(fit.elasticities(1))]
    fit.save(tmp_path / "a.fit")
    for each in (fit, blpmle.load(tmp_path / "a.fit")):
        assert each.costs().index.tolist() == array.to_pylist()
        assert_array_equal(by_row(each._spec, products["x"], "x").numbers(0), products["x"])


@pytest.mark.parametrize(
    "as_given",
    [
        lambda frame: frame["season"],
        lambda frame: frame["season"].array,
        lambda frame: pd.Index(frame["season"]),
        lambda frame: frame["season"].iloc[::-1],
        lambda frame: arrow_typed(frame)["season"],
        lambda frame: arrow_typed(frame)["season"].iloc[::-1],
        lambda frame: arrow_typed(frame)["season"].array,
        lambda frame: pa.array(frame["season"]),
        in_chunks,
        lambda frame: in_chunks(frame)["season"],
        in_polars,
        lambda frame: in_polars(frame)["season"],
        lambda frame: as_frame(in_polars(frame), "values")["season"],
    ],
)
def test_values_by_row_keep_their_type_and_their_rows(products, build, as_given):
    """The products' index is a permutation, so matching by the wrong rule would move the rows."""
    shuffled = products.sample(frac=1, random_state=0)
    codes = shuffled["market_ids"].to_numpy() - 1971
    values = pd.DataFrame({"season": pd.Categorical.from_codes(codes, SEASONS, True)})
    table = by_row(build(shuffled), as_given(values.set_axis(shuffled.index)), "values")
    found, levels = table.categories(0)
    assert table.is_ordered(0)
    assert levels == SEASONS
    assert_array_equal(found, codes)


@pytest.mark.parametrize("make", [pl.Series, pa.array, lambda x: pd.array(x, "Float64")])
def test_a_null_among_values_by_row_is_a_gap(products, build, make):
    table = by_row(build(products), make([2.5, None] * 12), "prices")
    assert_array_equal(table.numbers(0, if_missing=None), [2.5, np.nan] * 12)


@pytest.fixture
def weights():
    """Ownership weights for eight products, which no reordering leaves alike."""
    return np.where(np.eye(8), 1, np.arange(64).reshape(8, 8) / 100)


@pytest.mark.parametrize("form", ["nullable", "arrow types", "table", "polars"])
def test_an_ownership_matrix_is_matched_by_its_labels(products, build, weights, form):
    products["product_ids"] = list("abcdefgh") * 3
    backwards = pd.DataFrame(weights, list("abcdefgh"), list("abcdefgh")).iloc[::-1, ::-1]
    ownership = dict.fromkeys([1971, 1972, 1973], IN_MEMORY[form](backwards))
    assert_array_equal(build(products, ownership=ownership).sample.ownership[0], weights)


def test_an_ownership_matrix_without_labels_is_matched_by_position(products, build, weights):
    for matrix in (pl.DataFrame(weights), pa.Table.from_pandas(pd.DataFrame(weights))):
        ownership = dict.fromkeys([1971, 1972, 1973], matrix)
        assert_array_equal(build(products, ownership=ownership).sample.ownership[2], weights)
    with pytest.raises(InputError, match="positions or the products' labels"):
        build(products.assign(product_ids=list(range(8))[::-1] * 3), ownership=ownership)


@pytest.mark.parametrize("form", ["nullable", "arrow types", "table", "polars"])
def test_stacked_ownership_may_be_padded_with_nulls(products, build, weights, form):
    stacked = pd.DataFrame(np.vstack([weights] * 3)[:19]).add_prefix("weight")
    stacked.iloc[16:, 3:] = np.nan
    spec = build(products[:19], ownership=IN_MEMORY[form](stacked))
    assert_array_equal(spec.sample.ownership[2], weights[:3, :3])
