import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blpmle.inputs.reading.numerals import read, read_plain_column

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("12", 12, 12),
        ("1.234", 1.234, 1234),
        ("1,234", 1234, 1.234),
        ("0,234", None, 0.234),
        ("1.234,5", None, 1234.5),
        ("12,34,567", 1234567, None),
        ("1\u202f234,5", None, 1234.5),
        ("1'234.5", 1234.5, None),
        ("−1,5E-3", None, -0.0015),
        ("($1,200.50)", -1200.5, None),
        ("0.5-", -0.5, None),
        ("7.3%", 0.073, None),
        ("TRUE", 1, 1),
        ("1.2.3", None, None),
        ("1_000", None, None),
        ("1 2", None, None),
        ("01.02.2024", None, None),
    ],
)
def test_readings(text, point, comma):
    assert read(text)[:2] == (point, comma)


@seeded
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_floats_round_trip(value):
    assert read(repr(value)).point == value
    assert read(repr(value).replace(".", ",")).comma == value


@seeded
@given(st.integers(-(10**13), 10**13), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_digits_round_trip(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    reading = read(text)
    assert (reading.under(marks[1]), reading.required_mark) == (cents / 100, marks[1])


@seeded
@given(st.text("0123456789.,' -+eE%$()\n", max_size=12))
def test_no_text_crashes(text):
    read(text)


@seeded
@given(st.lists(st.from_regex(r"[-+]?[0-9]{0,4}[.,\n ]?[0-9]{0,4}(e-?[0-9])?", fullmatch=True)))
def test_a_column_read_at_once_agrees_with_its_cells(cells):
    column = read_plain_column(cells)
    if column is not None:
        readings = [read(cell) for cell in cells]
        assert column.values.tolist() == [each.under(column.mark or ".") for each in readings]
        assert {each.required_mark for each in readings} - {None} == {column.mark} - {None}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "-20"], [1, -20]),
        (["1.234", ".5"], [1.234, 0.5]),
        (["1,234", "2,5e1"], [1.234, 25]),
        (["1.234", "12"], None),
        (["1.5", "2,5"], None),
        (["1", ""], None),
        (["1\n2"], None),
        (["1", 2], None),
    ],
)
def test_a_column_is_read_at_once_only_if_nothing_is_in_doubt(cells, values):
    column = read_plain_column(cells)
    assert values == (column and column.values.tolist())
