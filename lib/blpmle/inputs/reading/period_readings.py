"""Reading one column of labels as times: the possible readings, and the choice among them.

A reading is accepted only if its order is beyond doubt. Otherwise the user is asked to settle it.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn

import numpy as np

from blpmle.core.layout import Codes
from blpmle.errors import InputError, listing
from blpmle.inputs.reading import dates
from blpmle.inputs.reading.dates import CalendarDate, Format, Reading, Unit
from blpmle.inputs.reading.ids import Label, is_numeral

# Times are regular if their density is above this. Working days less holidays are just above it.
REGULAR_DENSITY = 2 / 3
# A regular reading rules out one that is this many times less dense. Quarters take a third of the
# months, and misread dates take far less of their grid.
DECISIVE_DENSITY_RATIO = 3
# A larger number beside a year is no quarter, month or week.
MOST_WEEKS = 53
# Two-digit numbers that run through 99 and 00 are years only if there are at most this many.
MOST_TWO_DIGIT_YEARS = 50
# A run of at most this many month names is part of a year, and so may cross from one to the next.
LONGEST_PART_OF_YEAR = 10

# By the number of digits, the formats of dates with no separator, and where their digits are:
# y for the year, n for the month and d for the day.
_PACKED_LAYOUTS = {
    4: {Format("months and years", Unit.MONTH): "nnyy", Format("months", Unit.MONTH): "yynn"},
    6: {
        dates.MONTHS: "nnyyyy",
        dates.DAY_FIRST: "ddnnyy",
        dates.MONTH_FIRST: "nnddyy",
        dates.YEAR_FIRST._replace(rare=False): "yynndd",
    },
    8: {dates.DAY_FIRST: "ddnnyyyy", dates.MONTH_FIRST: "nnddyyyy"},
}
_ADVICE = (
    "To settle it, convert dates with pandas.to_datetime(column, format=...) or write them as "
    "2019-01-31, or give `periods` a column of numbers or ordered categories (and `series` the "
    "product and the place)."
)


class Column(NamedTuple):
    """A column of ids.

    Attributes:
        name: the user's name for it, for messages.
        codes: the position of each row's label, with shape (N,).
        labels: the distinct labels, as `ids.label` gives them.
        ordered: whether the user stated the order of those labels.
    """

    name: str
    codes: Codes
    labels: list[Label]
    ordered: bool


def possible_readings(column: Column, unit: Unit | None, is_alone: bool) -> list[Reading]:
    """Every valid way to read a column as times. There may be none.

    Args:
        column: the labels.
        unit: the unit of time that the column's name states, if it states one.
        is_alone: whether it is the only column, and so must hold the time.
    """
    if are_numbers(column.labels):
        return _readings_of_numbers(column, unit)
    texts = normalised_labels(column)
    if are_numbers(texts):
        return _readings_of_numbers(column._replace(labels=list(texts)), unit)
    found = dates.readings(texts) or _readings_of_year_and_number(texts, unit)
    if not found and (is_alone or unit):
        return _readings_of_count(texts, unit)
    return found


def choose_reading(
    column: Column, found: list[Reading], unit: Unit | None, is_alone: bool
) -> Reading:
    """The one of some `possible_readings` that is beyond doubt, or else an `InputError`.

    Args:
        column: the periods' labels.
        found: the ways in which they can be read.
        unit: the unit of time that the column's name suggests, if any.
        is_alone: whether no other column helps to order the periods.
    """
    reading = _most_regular(found)
    if reading is None:
        rival = next(other for other in found if not _have_one_order(found[0], other))
        _refuse_ambiguous(column, found[0], rival)

    if reading.format.unit == Unit.YEAR and len(set(reading.places)) > 1:
        # The name says that the periods are finer than years, so those "places" are times.
        if unit not in (None, Unit.YEAR, Unit.STEP):
            refuse_unknown(column)
    elif reading.format in (dates.DAY_FIRST, dates.MONTH_FIRST):
        _refuse_if_partly_converted(column, reading)
    elif is_alone and reading.dates and not reading.has_years:
        _refuse_if_crossing_years(column, reading)
    return reading


def are_numbers(labels: Sequence[Label]) -> bool:
    """Whether every label is a number other than NaN, or spells one."""
    return all(is_numeral(label) if isinstance(label, str) else label == label for label in labels)


def normalised_labels(column: Column) -> list[str]:
    """A column's labels, as `dates` reads them."""
    return [dates.normalise(str(label)) for label in column.labels]


def ranks(keys: Sequence[Any]) -> Codes:
    """The position of each key among the distinct keys, sorted."""
    rank_of = {key: position for position, key in enumerate(sorted(set(keys)))}
    return np.array([rank_of[key] for key in keys], dtype=np.int64)


def refuse(cause: str) -> NoReturn:
    """Raise an `InputError` that gives a cause, and then says how to state the order."""
    raise InputError(f"{cause} {_ADVICE}")


def refuse_unknown(column: Column) -> NoReturn:
    """Refuse a column that must hold times, and has no valid reading."""
    over_twelve = "(?:1[3-9]|2[0-9]|3[01])"
    day_first = _first_label_like(rf"{over_twelve}[-/. ]\d\d?[-/. ]\d", column)
    month_first = _first_label_like(rf"\d\d?[-/. ]{over_twelve}[-/. ]\d", column)
    if day_first and month_first and day_first != month_first:
        refuse(
            f"{column.name!r} mixes day-first and month-first dates: {day_first!r} and "
            f"{month_first!r}."
        )
    refuse(
        f"The order of the periods in {column.name!r} is unknown or ambiguous: no one format of "
        f"date reads all of {listing(map(repr, column.labels))}."
    )


# Labels that are text, and that no format of `dates` reads.


def _readings_of_year_and_number(texts: list[str], unit: Unit | None) -> list[Reading]:
    """In 2019_3, the 3 may be a month or a region.

    It is a period if the column's name says so, or if the labels are punctuated as dates are and
    their largest number is 12.
    """
    year = f"({dates.YEAR})"
    pairs = _year_first_or_last(rf"{year}[-/_, ]+(\d{{1,3}})", rf"(\d\d?)[-/_, ]+{year}", texts)
    like_dates = _year_first_or_last(rf"{year}(?:-|_(?=\d\d))(\d\d?)", rf"(\d\d?)-{year}", texts)
    end_in_december = max((int(number) for _, number in like_dates), default=0) == 12
    if pairs and (unit not in (None, Unit.YEAR) or end_in_december):
        return [_periods_within_years(pairs)]
    return []


def _readings_of_count(texts: list[str], unit: Unit | None) -> list[Reading]:
    """Labels that differ only in one number, such as market1 and market2, count the periods."""
    pieces = _groups_of_all(r"(\D+)(\d{1,18})(\D*)", texts)
    if len({(before, after) for before, _, after in pieces}) != 1:
        return []
    # Markets are numbered in time as often as not, but stores and cities never are.
    prefix = re.sub("market|mkt", "", pieces[0][0])
    if re.search(dates.word(dates.PLACE_WORDS), prefix):
        return []
    counts = [int(number) for _, number, _ in pieces]
    return [Reading(Format("a count", unit or Unit.STEP), [], counts, 1.0)]


# Labels that are numbers.


def _readings_of_numbers(column: Column, unit: Unit | None) -> list[Reading]:
    """Numbers go by value, unless they are dates whose order of value is not that of time."""
    values = [Decimal(label) if isinstance(label, str) else label for label in column.labels]
    texts = [str(label) for label in column.labels]
    by_value = Reading(Format("numbers", Unit.STEP), [], values, 0.0)

    reading = _years_with_unpadded_numbers(column, texts) or _years_first(by_value, texts, unit)
    if reading is not None:
        return [reading]

    is_padded = any(re.match(r"0\d", text) for text in texts)
    # As a float, 01.2020 is 1.202.
    dotted = [f"{label:.4f}" if isinstance(label, float) else str(label) for label in column.labels]
    month_dot_year = _groups_of_all(r"(\d\d?)\.(?:19|20)\d\d", dotted)
    if month_dot_year or (is_padded and _groups_of_all(r"(\d\d)\.\d\d", texts)):
        return dates.readings(dotted) or [by_value]
    if _groups_of_all(r"(\d{1,8})", texts):
        return _readings_of_integers(column, by_value, unit, is_padded)
    return [by_value]


def _years_with_unpadded_numbers(column: Column, texts: list[str]) -> Reading | None:
    """2019.9 and 2019.10, or 20199 and 201910, whose order of value is not that of time."""
    pairs = _groups_of_all(r"((?:19|20)\d\d)\.?([1-9]\d?)", texts)
    if not pairs:
        return None
    numbers = {int(number) for _, number in pairs}
    has_point = "." in texts[0]
    # A float drops the zero of 2019.10.
    if has_point and {1, 2, 11} <= numbers and 10 not in numbers:
        refuse(f"In {column.name!r}, months follow a point, so .1 is January or October.")
    # 2019.25 and 2019.5 are fractions of a year, and not weeks.
    are_counts = not has_point or max(numbers) <= 12 or {9, 10, 11} <= numbers
    differ_in_length = min(numbers) < 10 <= max(numbers)
    if are_counts and differ_in_length and max(numbers) <= MOST_WEEKS:
        return _periods_within_years(pairs)
    return None


def _years_first(by_value: Reading, texts: list[str], unit: Unit | None) -> Reading | None:
    """Numbers that start with a year, as 2019, 201901 and 20190131 do, go by value."""
    after_year = r"\.\d*|[0-5]\d(?:[0-3]\d\d*)?|[1-4]|"
    pairs = _groups_of_all(rf"((?:18|19|20|21)\d\d)({after_year})", texts)
    if not pairs:
        return None
    endings = [ending for _, ending in pairs]
    length = max(map(len, endings))
    # 190107 and 200119 may be dates with two-digit years, but not if all end in a month.
    if length == 2 and "." not in texts[0] and unit != Unit.WEEK and max(endings) > "12":
        return None
    if length == 0:
        own_unit = Unit.YEAR
    elif length < len("mmdd"):
        own_unit = Unit.MONTH
    else:
        own_unit = Unit.DAY
    # The first date alone is kept, to show that the labels have years.
    first_date = CalendarDate(int(pairs[0][0]))
    return by_value._replace(format=Format("numbers", own_unit), dates=[first_date])


def _readings_of_integers(
    column: Column, by_value: Reading, unit: Unit | None, is_padded: bool
) -> list[Reading]:
    """Whole numbers may be two-digit years, or dates with no separators such as 31012019."""
    texts = [str(label) for label in column.labels]
    numbers = [int(text) for text in texts]
    digits = max(map(len, texts))
    by_value = by_value._replace(density=dates.density(numbers))
    if digits <= 2:
        return [_two_digit_years(numbers, unit) or by_value]
    if by_value.density > REGULAR_DENSITY:
        return [by_value]

    # A number loses the leading zero of 01012019.
    packed = _packed_dates([text.zfill(digits + digits % 2) for text in texts])
    if all(_have_one_order(by_value, reading) for reading in packed):
        return [by_value]
    # Numbers that are this long are hardly ever valid dates by chance.
    if digits > len("ddmmyy"):
        return packed
    best = _most_regular([by_value, *packed])
    if best and (is_padded or digits > len("mmyy") or _have_one_order(by_value, best)):
        return [best]
    if best or is_padded or any(reading.format == dates.MONTHS for reading in packed):
        _refuse_ambiguous(column, best or packed[0], by_value)
    return [by_value]


def _two_digit_years(numbers: list[int], unit: Unit | None) -> Reading | None:
    """The numbers as years, if the column is named so or they run unbroken through 99 and 00."""
    in_full = dates.full_years(numbers)
    years = [in_full[number] for number in numbers]
    are_consecutive = max(years) - min(years) < len(in_full)
    cross_2000 = {0, 99} <= set(numbers) and are_consecutive
    if unit == Unit.YEAR or (cross_2000 and len(in_full) <= MOST_TWO_DIGIT_YEARS):
        calendar_dates = [CalendarDate(year) for year in years]
        return Reading(Format("years", Unit.YEAR), calendar_dates, years, 1.0)
    return None


def _packed_dates(texts: list[str]) -> list[Reading]:
    """The valid readings of digits with nothing between year, month and day."""
    found = []
    for date_format, layout in _PACKED_LAYOUTS[len(texts[0])].items():
        slices = [slice(layout.find(letter), layout.rfind(letter) + 1) for letter in "ynd"]
        fields = [[text[own] for own in slices] for text in texts]
        if all(len(year) == 2 or re.match(dates.YEAR, year) for year, _, _ in fields):
            found.append(dates.interpret(date_format, fields))
    return [reading for reading in found if reading is not None]


# The choice among readings.


def _most_regular(found: list[Reading]) -> Reading | None:
    """The reading whose spacing rules out every other order, if there is one."""
    best = max(found, key=lambda reading: (reading.density, not reading.format.rare))
    for rival in found:
        if rival is not best and not _rules_out(best, rival) and not _have_one_order(best, rival):
            return None
    return best


def _rules_out(best: Reading, rival: Reading) -> bool:
    if rival.density >= best.density:
        return False
    is_regular = best.density > REGULAR_DENSITY and len(set(best.times)) >= dates.FEWEST_FOR_SPACING
    is_far_denser = best.density == 1 or DECISIVE_DENSITY_RATIO * rival.density <= best.density
    is_more_usual = rival.format.rare and not best.format.rare
    is_shorter = _years_spanned(best) < _years_spanned(rival)
    return (is_regular and is_far_denser) or (is_more_usual and is_shorter)


def _years_spanned(reading: Reading) -> float:
    years = {each.year for each in reading.dates} - {0}
    return max(years) - min(years) if years else np.inf


def _have_one_order(one: Reading, other: Reading) -> bool:
    return np.array_equal(ranks(one.times), ranks(other.times))


def _refuse_if_partly_converted(column: Column, reading: Reading) -> None:
    is_iso = [bool(re.match(r"\d{4}-", str(label))) for label in column.labels]
    could_be_swapped = [each.day <= 12 for each in reading.dates]
    if any(is_iso) and is_iso == could_be_swapped:
        refuse(
            f"In {column.name!r}, only the dates that can be read both day-first and "
            "month-first were converted, so a spreadsheet may have swapped day and month."
        )


def _refuse_if_crossing_years(column: Column, reading: Reading) -> None:
    months = {each.number for each in reading.dates}
    if not {1, 12} <= months:
        return
    ends_of_runs = [month for month in months if month % 12 + 1 not in months]
    is_one_short_run = len(months) <= LONGEST_PART_OF_YEAR and len(ends_of_runs) == 1
    has_days = reading.dates[0].day > 0
    if has_days or (reading.format == dates.MONTH_NAMES and is_one_short_run):
        refuse(f"{column.name!r} has no year, so December may come before or after January.")


def _refuse_ambiguous(column: Column, one: Reading, other: Reading) -> NoReturn:
    def shown(reading: Reading, k: int) -> str:
        numbers = reading.dates[k] if reading.dates else [reading.times[k]]
        text = "-".join(f"{number:02}" for number in numbers if number)
        return f"{text} ({reading.format.name})"

    # The example is a label that the two readings both date and rank differently.
    moved = np.flatnonzero(ranks(one.times) != ranks(other.times)).tolist()
    k = next((k for k in moved if one.dates[k : k + 1] != other.dates[k : k + 1]), 0)
    refuse(
        f"The order of the periods in {column.name!r} is ambiguous: {column.labels[k]!r} may be "
        f"{shown(one, k)} or {shown(other, k)}."
    )


# Matching labels.


def _periods_within_years(pairs: list[tuple[str, ...]]) -> Reading:
    calendar_dates = [CalendarDate(int(year), int(number)) for year, number in pairs]
    return Reading(Format("periods within years", Unit.MONTH), calendar_dates, calendar_dates, 1.0)


def _groups_of_all(pattern: str, texts: list[str]) -> list[tuple[str, ...]]:
    """Each text's groups if every text fits a pattern, and otherwise an empty list."""
    compiled = re.compile(pattern)
    groups = []
    for text in texts:
        match = compiled.fullmatch(text)
        if match is None:
            return []
        groups.append(match.groups())
    return groups


def _year_first_or_last(year_first: str, year_last: str, texts: list[str]) -> list[tuple[str, ...]]:
    """Each text's year and number, if all fit the first pattern or all fit the second."""
    return _groups_of_all(year_first, texts) or [
        (year, number) for number, year in _groups_of_all(year_last, texts)
    ]


def _first_label_like(pattern: str, column: Column) -> Label | None:
    return next((label for label in column.labels if re.match(pattern, str(label))), None)
