"""The order of periods in time, read from their labels, or a refusal that says how to give it.

Market ids may be made of several columns, such as a year, a month and a region. Each column is
sorted into times and places, and the times are then combined from coarse to fine.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from blpmle.core.layout import Codes, crossed
from blpmle.errors import listing
from blpmle.inputs.reading import dates
from blpmle.inputs.reading.dates import Reading, Unit
from blpmle.inputs.reading.period_readings import (
    MOST_WEEKS,
    Column,
    are_numbers,
    choose_reading,
    normalised_labels,
    possible_readings,
    ranks,
    refuse,
    refuse_unknown,
)

__all__ = ["Column", "Timeline", "read_timeline"]

# A column whose largest number is in this range may hold the days of the year.
LAST_DAYS_OF_YEAR = (360, 366)

_STATED_ORDER = "the stated order"


class Timeline(NamedTuple):
    """When and where each of N rows is.

    Attributes:
        periods: ranks in time, from zero, with shape (N,). Two spellings of one date share a rank.
        places: codes from zero, with shape (N,). All are zero unless the labels also name a place.
        reading: a short phrase for a summary, which says how the labels were read.
    """

    periods: Codes
    places: Codes
    reading: str


class _Time(NamedTuple):
    """A column that holds times."""

    column: Column
    ranks: Codes  # (N,)
    format_name: str
    unit: Unit
    has_years: bool  # if so, it does not start again each year


def read_timeline(columns: Sequence[Column]) -> Timeline:
    """Each row's period and place.

    Args:
        columns: those that the user gave as `periods`, or that make the market ids.

    Raises:
        InputError: if the order of the periods is ambiguous or unknown.
    """
    first = columns[0]
    is_alone = len(columns) == 1
    one_place = np.zeros(len(first.codes), np.int64)
    if not len(first.codes) or (is_alone and first.ordered):
        return Timeline(crossed([first.codes]), one_place, _STATED_ORDER)

    times, places, unexplained = _sort_columns(columns)
    if not times:
        names = listing(repr(column.name) for column in columns)
        refuse(f"The order of the periods is unknown: none of {names} is plainly time.")
    for column in unexplained:
        _refuse_if_finer_periods(column, times)
        places.append(column.codes)

    times = _coarse_to_fine(times)
    place_codes = crossed([one_place, *places])
    phrase = " then ".join(map(_describe, times))
    if place_codes.max() > 0:
        phrase += f", in each of {place_codes.max() + 1:,} places"
    return Timeline(crossed([time.ranks for time in times]), place_codes, phrase)


def _sort_columns(columns: Sequence[Column]) -> tuple[list[_Time], list[Codes], list[Column]]:
    """The times, the codes of the places, and the columns of numbers whose names tell nothing."""
    is_alone = len(columns) == 1
    times = []
    places = []
    unexplained = []
    for column in columns:
        unit, names_place = _meaning_of_name(column.name)
        is_numeric = are_numbers(column.labels)
        # Stores may be numbered from 2001, but markets that are so numbered are years.
        if not is_alone and names_place and is_numeric and "market" not in column.name.casefold():
            places.append(column.codes)
            continue

        found = possible_readings(column, unit, is_alone)
        has_years = bool(found) and found[0].has_years
        may_be_place = not is_alone and not has_years
        if may_be_place and names_place:
            places.append(column.codes)
        elif may_be_place and is_numeric and not unit:
            unexplained.append(column)
        elif column.ordered and (found or unit or dates.speak_of_time(normalised_labels(column))):
            stated_unit = unit or _unit_of_ordered(found)
            times.append(_Time(column, column.codes, _STATED_ORDER, stated_unit, has_years))
        elif found:
            reading = choose_reading(column, found, unit, is_alone)
            # Only its name gives a unit to a column of plain numbers.
            own_unit = unit if unit and is_numeric and not has_years else reading.format.unit
            row_ranks = ranks(reading.times)[column.codes]
            times.append(_Time(column, row_ranks, reading.format.name, own_unit, has_years))
            if reading.places:
                places.append(ranks(reading.places)[column.codes])
        elif is_alone or unit or _resembles_time(column):
            refuse_unknown(column)
        else:
            places.append(column.codes)
    return times, places, unexplained


def _meaning_of_name(name: str) -> tuple[Unit | None, bool]:
    """The unit of time that a column's name states, and whether it states a place instead."""
    text = dates.normalise(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))  # splits camelCase
    # A single letter tells only on its own, and p is also a province or a product.
    words = [text] if text in ("t", "y", "q") else re.findall("[a-z]{2,}", text)

    def has_word(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    units = [unit for unit in Unit if has_word(f"(?:{dates.UNIT_WORDS[unit]})s?")]
    names_place = has_word(f"(?:{dates.PLACE_WORDS})(?:s|id|code|no)?")
    if not units:
        return None, names_place
    if names_place:
        return None, False
    # The finest unit of stated length wins, so year_month and month_date both hold months.
    return max((unit for unit in units if unit != Unit.STEP), default=Unit.STEP), False


def _unit_of_ordered(found: list[Reading]) -> Unit:
    """Ordered words of time that no format reads, such as seasons, are taken as quarters."""
    return found[0].format.unit if found else Unit.QUARTER


def _resembles_time(column: Column) -> bool:
    """Whether a column that could not be read is too like time to be taken for a place."""
    texts = normalised_labels(column)
    like_dates = [text for text in texts if re.search(rf"{dates.YEAR}|\d[-/.]\d", text)]
    return len(texts) > 1 and (dates.speak_of_time(texts) or len(like_dates) > len(texts) / 2)


def _refuse_if_finer_periods(column: Column, times: list[_Time]) -> None:
    """Numbers under a name that tells nothing are places only if they cannot be finer periods."""
    largest = max(Decimal(str(label)) for label in column.labels)
    finest = max(times, key=lambda time: time.unit)
    earliest, latest = LAST_DAYS_OF_YEAR
    fits_in_a_year = largest <= MOST_WEEKS or earliest <= largest <= latest
    may_subdivide = fits_in_a_year and finest.unit <= Unit.MONTH
    # A running count of periods repeats in no other period.
    is_running_count = _determines(column.codes, crossed([time.ranks for time in times]))
    if len(column.labels) > 1 and (is_running_count or may_subdivide):
        refuse(
            f"It is ambiguous whether {column.name!r} ({listing(column.labels)}) numbers places or "
            f"periods within {finest.column.name!r}. A name such as 'region' or 'month' would tell."
        )


def _coarse_to_fine(times: list[_Time]) -> list[_Time]:
    """The columns of times in the order to sort by, without any that add nothing."""
    with_years = [time for time in times if time.has_years or time.unit == Unit.YEAR]
    within_years = [time for time in times if not time.has_years and time.unit != Unit.YEAR]
    with_years.sort(key=lambda time: time.unit, reverse=True)
    within_years.sort(key=lambda time: time.unit)

    # A date, or a running count, needs no month beside it, and must not be sorted by one.
    leading = max(with_years or within_years, key=lambda time: len(np.unique(time.ranks)))
    if all(_determines(leading.ranks, time.ranks) for time in times):
        return [leading]

    peers = [time for time in with_years if time.unit == leading.unit]
    peers_disagree = not all(_determines(leading.ranks, time.ranks) for time in peers)
    share_a_unit = len({time.unit for time in within_years}) < len(within_years)
    # A fiscal year may begin in any month.
    has_months = any(time.unit == Unit.MONTH and not time.column.ordered for time in within_years)
    months_in_fiscal_years = has_months and any(map(_is_fiscal, with_years))
    length_is_unknown = not with_years and within_years[-1].unit == Unit.STEP
    if peers_disagree or share_a_unit or months_in_fiscal_years or length_is_unknown:
        names = listing(repr(time.column.name) for time in times)
        refuse(f"It is ambiguous how {names} combine into one order of periods.")
    return with_years + within_years


def _is_fiscal(time: _Time) -> bool:
    clues = f"{time.column.name} {time.column.labels[0]} {time.format_name}"
    return re.search("fiscal|fy|split", clues, re.IGNORECASE) is not None


def _describe(time: _Time) -> str:
    unit_is_known = time.unit == Unit.YEAR or (time.unit != Unit.STEP and not time.has_years)
    if time.format_name == "numbers" and unit_is_known:
        return dates.plural(time.unit)
    return time.format_name


def _determines(codes: Codes, other: Codes) -> bool:
    """Whether rows that agree in `codes` always agree in `other`."""
    return bool(crossed([codes, other]).max() == crossed([codes]).max())
