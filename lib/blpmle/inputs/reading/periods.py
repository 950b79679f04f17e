"""The order of periods in time, read from their labels, or a refusal that says how to give it."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn

import numpy as np

from blpmle.core.layout import Codes, crossed
from blpmle.errors import InputError, listing
from blpmle.inputs.reading import dates
from blpmle.inputs.reading.dates import Form, Reading, Unit
from blpmle.inputs.reading.ids import Label, is_numeral

_DENSE = 2 / 3  # working days less holidays fill just more than this of the calendar
_PLAINLY = 3  # quarters fill a third of the months, and a misread date far less of its grid
_WEEKS = 53  # a larger number beside a year is no quarter, month or week

_ADVICE = (
    "To settle it, convert dates with pandas.to_datetime(column, format=...) or write them as "
    "2019-01-31, or give `periods` a column of numbers or ordered categories (and `series` the "
    "product and the place)."
)


class Column(NamedTuple):
    name: str  # the user's name for it, for messages
    codes: Codes  # (N,) position of each row's label
    labels: list[Label]  # distinct labels, as ids.label gives them
    ordered: bool  # the user stated this order


class Timeline(NamedTuple):
    periods: Codes  # (N,) dense ranks in time; two spellings of one date share a rank
    places: Codes  # (N,) dense codes; all zero unless the labels also name a place
    reading: str  # a short phrase for a summary


class _Time(NamedTuple):
    column: Column
    ranks: Codes  # (N,)
    name: str
    unit: Unit
    dated: bool  # it holds the year, and so does not start again each year


def read_timeline(columns: Sequence[Column]) -> Timeline:
    """Each row's period and place. Raises InputError if the order is ambiguous or unknown."""
    lone, zeros = len(columns) == 1, np.zeros(len(columns[0].codes), np.int64)
    if not len(zeros) or (lone and columns[0].ordered):
        return Timeline(crossed([columns[0].codes]), zeros, "the stated order")
    times, places, codes = [], [zeros], []
    for column in columns:
        unit, is_place = _named(column.name)
        numeric = _is_numeric(column.labels)
        # Stores may be numbered from 2001, but markets so numbered are years.
        skip = numeric and is_place and not lone and "market" not in column.name.casefold()
        found = [] if skip else _readings(column, unit, lone)
        dated = bool(found) and bool(found[0].fields) and found[0].fields[0][0] > 0
        texts = (dates.tidy(str(item)) for item in column.labels)
        if not lone and not dated and is_place:
            places.append(column.codes)
        elif not lone and not dated and not unit and numeric:
            codes.append(column)
        elif column.ordered and (found or unit or dates.timelike(texts)):
            unit = unit or (found[0].form.unit if found else Unit.QUARTER)
            times.append(_Time(column, column.codes, "the stated order", unit, dated))
        elif found:
            reading = _choose(column, found)
            _check(column, reading, unit, lone)
            unit = unit if unit and numeric and not dated else reading.form.unit
            ranks = _ranks(reading.times)[column.codes]
            times.append(_Time(column, ranks, reading.form.name, unit, dated))
            places.append(_ranks(reading.places)[column.codes] if reading.places else zeros)
        elif lone or unit or _looks_dated(column):
            _unknown(column)
        else:
            places.append(column.codes)
    if not times:
        names = listing(repr(column.name) for column in columns)
        _refuse(f"The order of the periods is unknown: none of {names} is plainly time.")
    places += [_as_place(column, times) for column in codes]
    times, place = _coarse_to_fine(times), crossed(places)
    phrase = " then ".join(map(_phrase, times))
    if place.max() > 0:
        phrase += f", in each of {place.max() + 1:,} places"
    return Timeline(crossed([time.ranks for time in times]), place, phrase)


def _named(name: str) -> tuple[Unit | None, bool]:
    """The unit of time that a column's name states, and whether it states a place instead."""
    text = dates.tidy(re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    words = re.findall("[a-z]+", text)
    # A single letter tells only on its own, and p is also a province or a product.
    words = [w for w in words if len(w) > 1 or (text == w and w in "tyq")]
    units = [u for u in Unit for w in words if re.fullmatch(f"(?:{dates.UNIT_WORDS[u]})s?", w)]
    is_place = any(re.fullmatch(f"(?:{dates.PLACE_WORDS})(?:s|id|code|no)?", w) for w in words)
    if units and is_place:
        return None, False
    return max((u for u in units if u != Unit.STEP), default=max(units, default=None)), is_place


def _is_numeric(labels: list[Label]) -> bool:
    return all(is_numeral(x) if isinstance(x, str) else x == x for x in labels)


def _readings(column: Column, unit: Unit | None, lone: bool) -> list[Reading]:
    if _is_numeric(column.labels):
        return _numbers(column, unit)
    texts = [dates.tidy(str(item)) for item in column.labels]
    if _is_numeric(list(texts)):
        return _numbers(column._replace(labels=list(texts)), unit)
    if found := dates.readings(texts):
        return found
    # 2019_3 is a month or a region. The name can tell, or a December in a date's punctuation.
    usual = _matches(rf"({dates.YEAR})(?:-|_(?=\d\d))(\d\d?)", texts)
    usual = usual or [row[::-1] for row in _matches(rf"(\d\d?)-({dates.YEAR})", texts)]
    loose = _matches(rf"({dates.YEAR})[-/_, ]+(\d{{1,3}})", texts)
    loose = loose or [row[::-1] for row in _matches(rf"(\d\d?)[-/_, ]+({dates.YEAR})", texts)]
    if loose and (unit not in (None, Unit.YEAR) or (usual and max(int(n) for _, n in usual) == 12)):
        return [_within_years(loose)]
    rows = _matches(r"(\D+)(\d{1,18})(\D*)", texts)
    if (lone or unit) and len({(before, after) for before, _, after in rows}) == 1:
        # Markets are numbered in time as often as not, but stores and cities never are.
        place = re.search(dates.word(dates.PLACE_WORDS), re.sub("market|mkt", "", rows[0][0]))
        counts = [int(number) for _, number, _ in rows]
        return [] if place else [Reading(Form("a count", unit or Unit.STEP), [], counts, 1.0)]
    return []


def _numbers(column: Column, unit: Unit | None) -> list[Reading]:
    """Numbers go by value, unless they are dates whose order of value is not that of time."""
    values = [Decimal(item) if isinstance(item, str) else item for item in column.labels]
    texts = [str(item) for item in column.labels]
    plain = Reading(Form("numbers", Unit.STEP), [], values, 0.0)
    if rows := _matches(r"((?:19|20)\d\d)\.?([1-9]\d?)", texts):
        counts = {int(n) for _, n in rows}
        if {1, 2, 11} <= counts and 10 not in counts and "." in texts[0]:
            _refuse(f"In {column.name!r}, months follow a point, so .1 is January or October.")
        # Without the test for 11, 2019.25 and 2019.5 would be weeks.
        counted = "." not in texts[0] or max(counts) <= 12 or {9, 10, 11} <= counts
        if counted and min(counts) < 10 <= max(counts) <= _WEEKS:
            return [_within_years(rows)]
    if rows := _matches(r"((?:18|19|20|21)\d\d)(\.\d*|[0-5]\d(?:[0-3]\d\d*)?|[1-4]|)", texts):
        finer = max(len(rest) for _, rest in rows)
        size = Unit.YEAR if finer == 0 else Unit.DAY if finer >= 4 else Unit.MONTH
        # 190107 and 200119 may be dates with two-digit years, but not if all end in a month.
        if finer != 2 or "." in texts[0] or unit == Unit.WEEK or max(r for _, r in rows) <= "12":
            return [plain._replace(form=Form("numbers", size), fields=[(int(rows[0][0]), 0, 0)])]
    padded = any(re.match(r"0\d", text) for text in texts)
    # As a float, 01.2020 is 1.202.
    dotted = [f"{item:.4f}" if isinstance(item, float) else str(item) for item in column.labels]
    if _matches(r"(\d\d?)\.(?:19|20)\d\d", dotted) or (padded and _matches(r"(\d\d)\.\d\d", texts)):
        return dates.readings(dotted) or [plain]
    if not _matches(r"(\d{1,8})", texts):
        return [plain]
    whole, width = [int(text) for text in texts], max(map(len, texts))
    if width <= 2:
        full = dates.centuries(whole)
        years = [full[number] for number in whole]
        unbroken = {0, 99} <= set(whole) and max(years) - min(years) < len(full) <= 50
        if unbroken or unit == Unit.YEAR:
            return [Reading(Form("years", Unit.YEAR), [(y, 0, 0) for y in years], years, 1.0)]
    plain = plain._replace(fill=dates.fill(whole))
    if plain.fill > _DENSE or width <= 2:
        return [plain]
    found = _packed([text.zfill(width + width % 2) for text in texts])
    if not found or all(_agree(plain, reading) for reading in found):
        return [plain]
    if width > 6:
        return found
    best = _plainest([plain, *found])
    if best and (padded or width > 4 or _agree(plain, best)):
        return [best]
    if best or padded or any(r.form == dates.MONTHS for r in found):
        _ambiguous(column, best or found[0], plain)
    return [plain]


def _packed(texts: list[str]) -> list[Reading]:
    """The valid readings of digits with nothing between year, month and day."""
    layouts = {
        4: {Form("months and years", Unit.MONTH): "nnyy", Form("months", Unit.MONTH): "yynn"},
        6: {dates.MONTHS: "nnyyyy", dates.DAY_FIRST: "ddnnyy", dates.MONTH_FIRST: "nnddyy"}
        | {dates.YEAR_FIRST._replace(rare=False): "yynndd"},
        8: {dates.DAY_FIRST: "ddnnyyyy", dates.MONTH_FIRST: "nnddyyyy"},
    }
    found = []
    for form, layout in layouts[len(texts[0])].items():
        cuts = [slice(layout.find(key), layout.rfind(key) + 1) for key in "ynd"]
        rows = [[text[cut] for cut in cuts] for text in texts]
        if all(len(year) == 2 or re.match(dates.YEAR, year) for year, _, _ in rows):
            found.append(dates.interpret(form, rows))
    return [reading for reading in found if reading]


def _matches(pattern: str, texts: list[str]) -> list[tuple[str, ...]]:
    """Each text's groups, or nothing unless every text fits."""
    fits, rows = re.compile(pattern).fullmatch, []
    for text in texts:
        if not (match := fits(text)):
            return []
        rows.append(match.groups())
    return rows


def _within_years(rows: list[tuple[str, ...]]) -> Reading:
    fields = [(int(year), int(count), 0) for year, count in rows]
    return Reading(Form("periods within years", Unit.MONTH), fields, fields, 1.0)


def _agree(one: Reading, other: Reading) -> bool:
    return np.array_equal(_ranks(one.times), _ranks(other.times))


def _plainest(found: list[Reading]) -> Reading | None:
    """The reading whose spacing rules out every other order, if there is one."""
    best = max(found, key=lambda reading: (reading.fill, not reading.form.rare))
    even = best.fill > _DENSE and len(set(best.times)) >= dates.FEW
    for rival in found:
        plainly = even and (best.fill == 1 or _PLAINLY * rival.fill <= best.fill)
        unlikely = rival.form.rare > best.form.rare and _span(rival) > _span(best)
        beaten = rival.fill < best.fill and (plainly or unlikely)
        if rival is not best and not beaten and not _agree(best, rival):
            return None
    return best


def _span(reading: Reading) -> float:
    years = {year for year, _, _ in reading.fields} - {0}
    return max(years) - min(years) if years else np.inf


def _choose(column: Column, found: list[Reading]) -> Reading:
    if not (best := _plainest(found)):
        _ambiguous(column, found[0], next(r for r in found if not _agree(found[0], r)))
    return best


def _check(column: Column, reading: Reading, unit: Unit | None, lone: bool) -> None:
    """Refuse a reading that is valid, but has the marks of a known way to be wrong."""
    if reading.form.unit == Unit.YEAR and len(set(reading.places)) > 1:
        if unit not in (None, Unit.YEAR, Unit.STEP):
            _unknown(column)
    elif reading.form in (dates.DAY_FIRST, dates.MONTH_FIRST):
        iso = [bool(re.match(r"\d{4}-", str(item))) for item in column.labels]
        if any(iso) and iso == [day <= 12 for _, _, day in reading.fields]:
            _refuse(
                f"In {column.name!r}, only the dates that can be read both day-first and "
                "month-first were converted, so a spreadsheet may have swapped day and month."
            )
    elif lone and reading.fields and not reading.fields[0][0]:
        months = {n for _, n, _ in reading.fields}
        by_day, by_name = reading.fields[0][2] > 0, reading.form.name == "month names"
        run = len(months) < 11 and sum(n % 12 + 1 not in months for n in months) == 1
        if {1, 12} <= months and (by_day or (by_name and run)):
            _refuse(f"{column.name!r} has no year, so December may come before or after January.")


def _looks_dated(column: Column) -> bool:
    """Whether a column that could not be read is too like time to be taken for a place."""
    texts = [dates.tidy(str(item)) for item in column.labels]
    digits = [text for text in texts if re.search(rf"{dates.YEAR}|\d[-/.]\d", text)]
    return len(texts) > 1 and (dates.timelike(texts) or 2 * len(digits) > len(texts))


def _as_place(column: Column, times: list[_Time]) -> Codes:
    """Numbers under a name that tells nothing are places only if they cannot be finer periods."""
    top = max(Decimal(str(item)) for item in column.labels)
    finest = max(times, key=lambda time: time.unit)
    # Days of the year pass any number of weeks. A running count repeats in no other period.
    small = top <= _WEEKS or 360 <= top <= 366
    running = _determines(column.codes, crossed([time.ranks for time in times]))
    if len(column.labels) > 1 and (running or (small and finest.unit <= Unit.MONTH)):
        _refuse(
            f"It is ambiguous whether {column.name!r} ({listing(column.labels)}) numbers places or "
            f"periods within {finest.column.name!r}. A name such as 'region' or 'month' would tell."
        )
    return column.codes


def _coarse_to_fine(times: list[_Time]) -> list[_Time]:
    dated = sorted((t for t in times if t.dated or t.unit == Unit.YEAR), key=lambda t: -t.unit)
    rest = sorted((t for t in times if not t.dated and t.unit != Unit.YEAR), key=lambda t: t.unit)
    # A date, or a running count, needs no month beside it, and must not be sorted by one.
    lead = max(dated or rest, key=lambda time: len(np.unique(time.ranks)))
    if all(_determines(lead.ranks, time.ranks) for time in times):
        return [lead]
    clash = not all(_determines(lead.ranks, time.ranks) for time in dated if time.unit == lead.unit)
    fiscal = any(
        re.search(
            "fiscal|fy|split", f"{time.column.name} {time.column.labels[0]} {time.name}", re.I
        )
        for time in dated
    )
    months = any(time.unit == Unit.MONTH and not time.column.ordered for time in rest)
    twins = len({time.unit for time in rest}) < len(rest)
    if clash or twins or (fiscal and months) or (not dated and rest[-1].unit == Unit.STEP):
        names = listing(repr(time.column.name) for time in times)
        _refuse(f"It is ambiguous how {names} combine into one order of periods.")
    return dated + rest


def _phrase(time: _Time) -> str:
    known = time.unit == Unit.YEAR or (time.unit != Unit.STEP and not time.dated)
    return dates.plural(time.unit) if known and time.name == "numbers" else time.name


def _determines(codes: Codes, other: Codes) -> bool:
    return bool(crossed([codes, other]).max() == crossed([codes]).max())


def _ranks(keys: Sequence[Any]) -> Codes:
    rank = {key: position for position, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys], dtype=np.int64)


def _ambiguous(column: Column, one: Reading, other: Reading) -> NoReturn:
    def shown(reading: Reading, k: int) -> str:
        parts = reading.fields[k] if reading.fields else [reading.times[k]]
        return "-".join(f"{part:02}" for part in parts if part) + f" ({reading.form.name})"

    moved = np.flatnonzero(_ranks(one.times) != _ranks(other.times))
    k = next((k for k in moved.tolist() if one.fields[k : k + 1] != other.fields[k : k + 1]), 0)
    _refuse(
        f"The order of the periods in {column.name!r} is ambiguous: {column.labels[k]!r} may be "
        f"{shown(one, k)} or {shown(other, k)}."
    )


def _unknown(column: Column) -> NoReturn:
    late = "(?:1[3-9]|2[0-9]|3[01])"
    patterns = (rf"{late}[-/. ]\d\d?[-/. ]\d", rf"\d\d?[-/. ]{late}[-/. ]\d")
    day, month = (next((x for x in column.labels if re.match(p, str(x))), None) for p in patterns)
    if day and month and day != month:
        _refuse(f"{column.name!r} mixes day-first and month-first dates: {day!r} and {month!r}.")
    _refuse(
        f"The order of the periods in {column.name!r} is unknown or ambiguous: no one format of "
        f"date reads all of {listing(map(repr, column.labels))}."
    )


def _refuse(cause: str) -> NoReturn:
    raise InputError(f"{cause} {_ADVICE}")
