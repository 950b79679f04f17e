"""The ways in which a column of text can be read as times.

`readings` tries each `Format` on all the labels, and returns those that fit. Whatever a format
leaves of a label is a place, as "italy" is of "2019Q1 Italy". `periods` chooses among the readings.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

# From coarse to fine. A STEP is a period of unstated length.
Unit = IntEnum("Unit", ["YEAR", "HALF", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "STEP"])

# The words for each unit in several languages, as alternatives in a regular expression.
UNIT_WORDS = {
    Unit.YEAR: "y|yr|fy|fyear|year|yyyy|jahr|annee|ano|anno|jaar",
    Unit.HALF: "h|hy|half|sem|semester|semestre|halbjahr",
    Unit.QUARTER: "q|qtr|quarter|quartal|kwartaal|trim|trimestre|season",
    Unit.MONTH: "m|mm|mo|mon|mth|month|monat|mois|mes|mese|maand",
    Unit.WEEK: "w|wk|kw|cw|week|woche|semaine|semana|settimana",
    Unit.DAY: "d|dd|day|tag|jour|dia|giorno|dag",
    Unit.HOUR: "hr|hour",
    Unit.STEP: "t|p|time|period|periode|periodo|wave|round|date|datum|fecha",
}
# The words for kinds of place, in the same form.
PLACE_WORDS = (
    "region|city|store|state|country|county|market|mkt|area|zone|district|province|town|shop|site|"
    "outlet|branch|chain|location|place|geo|zip|fips|dma|msa|cbsa|nuts|land|pays|pais|ville|stadt"
)
# A year from 1800 to 2199. On their own, any other four digits are more likely to be a code.
YEAR = r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)"

# Fewer dates than this can be evenly spaced by chance.
FEWEST_FOR_SPACING = 4
# Two-digit years from this one on are in the 1900s, as they are for strptime.
FIRST_YEAR_OF_1900S = 69
# The year in which a date without one is placed, so that February 29 exists.
LEAP_YEAR = 2000
# The last working day of a month is no earlier than this day.
EARLIEST_MONTH_END = 25
# The first working day of a month is no later than this day.
LATEST_MONTH_START = 4
# Such small days could be misread months, unless they fall in at least this many months.
FEWEST_MONTH_STARTS = 7
SECONDS_PER_DAY = 86_400

# The names of each month and of the weekdays in several languages, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre setiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY_NAMES = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag "
    "freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes "
    "miercoles jueves viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato "
    "domenica segunda terca quarta quinta sexta maandag dinsdag woensdag donderdag vrijdag "
    "zaterdag zondag 月 火 水 木 金 土 日"
)


def _abbreviations(names: str, shortest: int) -> set[str]:
    """Some names, and each of their beginnings that has at least `shortest` letters."""
    whole = names.split()
    return {*whole, *(name[:k] for name in whole for k in range(shortest, len(name)))}


def word(choices: str) -> str:
    """A pattern for one of some words, which digits may touch but letters may not."""
    return f"(?<![a-z])(?:{choices})(?![a-z])"


# The month of each name and abbreviation. "jui" is left out, since it begins juin and juillet.
_MONTH_NUMBERS = {
    abbreviation: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for abbreviation in _abbreviations(names, 3) - {"jui"}
}
_MONTH = word("|".join(sorted(_MONTH_NUMBERS)))
_WEEKDAY = re.compile(word("|".join(sorted(_abbreviations(_WEEKDAY_NAMES, 2)))) + "(?:-feira)?")
# A season, a part of a day, a Roman numeral, a weekday, a month, or a unit with a number.
_TIME_WORD = re.compile(
    word(
        "spring|summer|autumn|fall|winter|fruhling|fruhjahr|sommer|herbst|printemps|ete|automne|"
        "hiver|primavera|verano|otono|invierno|estate|autunno|inverno|verao|outono|lente|zomer|"
        "herfst|early|mid|late|pre|post|before|after|first|second|third|fourth|morning|afternoon|"
        "evening|night|am|pm|q?(?:i{1,3}|iv|vi{0,3}|ix|xi{0,2})|mon|tue|wed|thu|fri|sat|sun|"
        + "|".join(_WEEKDAY_NAMES.split())
    )
    + rf"|{_MONTH}|{word('|'.join(UNIT_WORDS.values()))}\W*\d|\d\W*{word('[qht]|quarter|half')}"
    + r"|(?<![a-z])(?:s[12]|k[1-4])(?!\d)|[春夏秋冬]$|季度|四半期|半[年期]|\d[月周週]"
)
# The hour, minute and second, any am or pm, and the sign, hours and minutes of any offset.
_TIME_OF_DAY = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(\d\d?):([0-5]\d)(?::(\d\d(?:\.\d{1,9})?))?(?!\d) ?(?:([ap])\.?m\b\.?)?"
    r" ?(?:z\b|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?(?!\d))?"
)
# What adds nothing to a date.
_IGNORED = re.compile(
    r"(?<=\d)(?:st|nd|rd|th|er|o)(?![a-z\d_])"  # ordinals
    r"|(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d"  # the last day of a pandas week
)
# The number in "store 12 Jan 2019" is not a day.
_NUMBERED_PLACE = re.compile(rf"^({PLACE_WORDS})[ _#-]+(?=\d)")
# A year, alone or as in 201901.
_YEAR_OR_PACKED_MONTH = re.compile(rf"{YEAR}|(?<!\d)(?:19|20)\d\d[01]\d")
# Writes Korean units as Chinese ones, makes dashes and apostrophes plain, and deletes accents.
_PLAIN_CHARACTERS = str.maketrans(
    "년월일‐‑–—−’", "年月日-----'", "".join(map(chr, range(0x300, 0x370)))
)

# A template is a regular expression in which each capital letter, and the tilde, stands for a
# pattern. So YSNRD is a year, a separator, a number, the same separator and a day: 2019-01-31.
_PLACEHOLDERS = {
    "Y": r"(?<!\d)(?P<year>[12]\d{3})(?!\d)",  # a year of four digits
    "A": f"(?P<year>{YEAR})",  # one that is plausible with nothing beside it
    "C": r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<number>\d\d)",  # a year and a month, run together
    "Z": r"'?(?<!\d)(?P<year>\d\d)(?!\d)",  # a year of two digits
    "N": r"(?<!\d)(?P<number>\d\d?)(?!\d)",  # a number within the year, of one or two digits
    "P": r"(?P<number>\d\d)(?!\d)",  # one of exactly two digits
    "K": r"(?P<number>\d{1,9})(?!\d)",  # one of any length
    "B": f"(?P<number>{_MONTH})",  # the name of a month
    "D": r"(?<!\d)(?P<day>\d\d?)(?!\d)",  # a day of the month
    "S": r"(?P<separator>[-/._ ]|\. )",  # a separator
    "R": "(?P=separator)",  # the same separator again
    "F": "(?:[fc]y ?)?",  # an optional mark of a fiscal or calendar year
    "G": r"(?<![a-z\d])",  # the start of a word
    "~": "[-/._ ]*(?:(?:del?|of) )?",  # any separators, or none
}
# Finds the placeholders in a template, and leaves the P of (?P<name>...) and (?P=name) alone.
_PLACEHOLDER = re.compile(r"(?<!\?)[A-Z]|(?<=\?)[A-Z](?![<=])|~")
# The most periods of each unit that a year can have.
_MOST_PER_YEAR = {Unit.HALF: 2, Unit.QUARTER: 4, Unit.MONTH: 12, Unit.WEEK: 54, Unit.STEP: 366}


class Format(NamedTuple):
    """One way of writing times.

    Attributes:
        name: what messages call it.
        unit: the length of its periods.
        templates: its spellings, separated by spaces, in the notation of `_PLACEHOLDERS`.
        rare: whether it gives way to a usual format whose times are denser and span fewer years.
    """

    name: str
    unit: Unit
    templates: str = ""
    rare: bool = False


class CalendarDate(NamedTuple):
    """What a label says of a time. Whatever it does not say is zero."""

    year: int
    number: int = 0  # of the half, quarter, month, week or other period within the year
    day: int = 0  # of the month


class Reading(NamedTuple):
    """A column's distinct labels, as one format reads them.

    Attributes:
        format: that format.
        dates: the date of each label. It is empty if the labels are plain numbers.
        times: for each label, a key that sorts it in time.
        density: how regular the times are, as `density` measures it.
        places: what is left of each label without its time, such as the name of a region.
    """

    format: Format
    dates: list[CalendarDate]
    times: Sequence[Any]
    density: float
    places: Sequence[str] = ()

    @property
    def has_years(self) -> bool:
        """Whether the labels state their years."""
        return bool(self.dates) and self.dates[0].year > 0


def plural(unit: Unit) -> str:
    """What messages call periods of some unit."""
    return {Unit.HALF: "half-years", Unit.STEP: "periods"}.get(unit, unit.name.lower() + "s")


def _numbered_within_years(unit: Unit) -> Format:
    """Periods that have a year, a word for their unit and a number, as 2019Q1 does."""
    name = word(UNIT_WORDS[unit])
    templates = [
        f"FY,?~{name}~K",  # 2019 Q1
        f"{name}~N,?~FY",  # Q1 2019
        f"GN~{name},?~FY",  # 1Q 2019
        f"FY[-_]N{name}",  # 2019-1Q
        f"GFZ~{name}~N",  # 19Q1
        f"{name}N~FZ",  # Q1 19
        f"GN{name}~FZ",  # 1Q19
    ]
    return Format(plural(unit), unit, " ".join(templates))


def _numbered_without_years(unit: Unit) -> Format:
    """Periods that have only a word for their unit and a number, as week 12 does."""
    # A hyphen may follow only a word of two letters or more, since t-1 is not t1.
    separator = r"[\x20._]*(?:(?<=[a-z]{2})-)?"
    return Format(plural(unit), unit, f"{word(UNIT_WORDS[unit])}{separator}K")


# Dates that can be read in only one way: 2019-01-31, 31 Jan 2019, Jan 31 2019, 2019 Jan 31,
# 2019年1月31日 and 20190131.
_UNAMBIGUOUS_DATES = r"YSNRD GD~B,?~Y GB~D,?~Y Y~B~D Y年~N月~D日? C(?P<day>\d\d)(?!\d)"
DAY_FIRST = Format("day-first dates", Unit.DAY, f"{_UNAMBIGUOUS_DATES} DSNRY DSNRZ GD~B~Z")
MONTH_FIRST = Format("month-first dates", Unit.DAY, f"{_UNAMBIGUOUS_DATES} NSDRY NSDRZ GB~D,?~Z")
YEAR_FIRST = Format("year-first dates", Unit.DAY, f"{_UNAMBIGUOUS_DATES} ZSNRD GZ~B~D", rare=True)
# 2019-01, 2019/1, 1/2019, 01-2019, 2019年1月 and 201901.
MONTHS = Format("months", Unit.MONTH, r"Y[-/.:]P Y[/.:]N GN[/.]Y G(?=\d\d)N-Y Y年~N月 C(?!\d)")
MONTH_NAMES = Format("month names", Unit.MONTH, "B ^N月")
# 2019/20, 2019-2020 and 19/20.
SPLIT_YEARS = Format("split years", Unit.YEAR, r"FY[-/](?:\d\d)?P GFZ[-/]P")

# The formats in tiers, from the most to the least detailed. The first tier that has a valid reading
# is used, and the formats within it compete.
_TIERS = (
    [Format("dates", Unit.DAY, _UNAMBIGUOUS_DATES)],
    [DAY_FIRST, MONTH_FIRST, YEAR_FIRST],
    [_numbered_within_years(unit) for unit in _MOST_PER_YEAR],
    [MONTHS._replace(templates=f"{MONTHS.templates} GB,?~Y Y,?~B"), SPLIT_YEARS],
    [
        Format("months and years", Unit.MONTH, "GB~Z GN[-/.]Z"),
        Format("years and months", Unit.MONTH, "GZ~B GZ[-/.]N"),
        Format("days and months", Unit.DAY, "GD~B GD[-/.]N", rare=True),
        Format("months and days", Unit.DAY, "GB~D GN[-/.]D", rare=True),
    ],
    [Format("years", Unit.YEAR, "FA年? G[fc]y~Z G(?=')Z")],
    [MONTH_NAMES],
    [_numbered_without_years(unit) for unit in Unit],
)


def normalise(text: str) -> str:
    """A label in lower case, without accents or ordinal suffixes, and with ASCII digits."""
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text.translate(_PLAIN_CHARACTERS))
        text = decomposed.translate(_PLAIN_CHARACTERS)
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
    text = " ".join(text.casefold().split())
    return _NUMBERED_PLACE.sub(r"\1", _IGNORED.sub("", text))


def speak_of_time(texts: Iterable[str]) -> bool:
    """Whether most of some normalised labels have a word of time. One may not: MAR is Morocco."""
    distinct = set(texts)
    with_time_words = [text for text in distinct if _TIME_WORD.search(text)]
    return len(with_time_words) > len(distinct) / 2


def readings(texts: list[str]) -> list[Reading]:
    """The most detailed readings under which every one of some normalised labels is valid."""
    labels = [_split_time_of_day(text) for text in texts]
    for tier in _TIERS:
        attempts = [_read(date_format, labels) for date_format in tier]
        valid = [reading for reading in attempts if reading is not None]
        if valid:
            return valid
    return []


def full_years(years: Iterable[int]) -> dict[int, int]:
    """For each two-digit year, the year in full, such that they span as little time as they can."""
    ordered = sorted(set(years))
    if not ordered:
        return {}
    # On a circle of a hundred years, the earliest is the one that follows the longest gap.
    gaps = np.diff(ordered, prepend=ordered[-1] - 100)
    earliest = ordered[int(np.argmax(gaps))]
    crosses_2000 = earliest > ordered[0]
    century = 1900 if crosses_2000 or earliest >= FIRST_YEAR_OF_1900S else 2000
    return {year: century + earliest + (year - earliest) % 100 for year in ordered}


def density(times: Iterable[int]) -> float:
    """The fraction that some times take of the coarsest even grid through them.

    It is one for evenly spaced times. Dates that are misread are scattered, so theirs is low.
    """
    distinct = np.unique(list(times))
    step = np.gcd.reduce(np.diff(distinct)) if len(distinct) >= FEWEST_FOR_SPACING else 1
    grid_points = np.ptp(distinct) // step + 1
    return float(len(distinct) / grid_points)


def interpret(date_format: Format, fields: Sequence[Sequence[str]]) -> Reading | None:
    """Turn the text of each label's year, number and day into a reading.

    Args:
        date_format: the format that found the fields.
        fields: three texts for each label. One that the format lacks is empty.

    Returns:
        The reading, or None if some label does not exist in the calendar.
    """
    in_full = full_years(int(year) for year, _, _ in fields if len(year) == 2)
    dates = [
        CalendarDate(
            in_full[int(year)] if len(year) == 2 else int(year or 0),
            _MONTH_NUMBERS.get(number) or int(number or 0),
            int(day or 0),
        )
        for year, number, day in fields
    ]
    _, _, first_day = fields[0]
    if date_format.unit == Unit.DAY and first_day:
        return _read_days(date_format, dates)

    per_year = _MOST_PER_YEAR.get(date_format.unit, 1)
    if date_format == SPLIT_YEARS:
        is_valid = all(each.number == (each.year + 1) % 100 for each in dates)
        dates = [CalendarDate(each.year) for each in dates]
    else:
        # strftime has a week 0.
        first = 0 if date_format.unit in (Unit.YEAR, Unit.WEEK) else 1
        is_valid = all(first <= each.number < first + per_year for each in dates if each.year)
    if not is_valid:
        return None
    times = [each.year * per_year + each.number for each in dates]
    return Reading(date_format, dates, times, density(times))


def _read_days(date_format: Format, dates: list[CalendarDate]) -> Reading | None:
    try:
        times = [date(year or LEAP_YEAR, month, day).toordinal() for year, month, day in dates]
    except ValueError:
        return None
    # Months differ in length, so monthly dates are evenly spaced only when counted in months.
    days = [each.day for each in dates]
    months = {12 * each.year + each.number for each in dates}
    on_one_day = min(days) == max(days)
    at_month_ends = min(days) >= EARLIEST_MONTH_END
    at_month_starts = max(days) <= LATEST_MONTH_START and len(months) >= FEWEST_MONTH_STARTS
    is_monthly = (on_one_day or at_month_ends or at_month_starts) and len(months) == len(set(times))
    return Reading(date_format, dates, times, density(months if is_monthly else times))


def _split_time_of_day(text: str) -> tuple[str, float]:
    """A label without its time of day, and that time in seconds from midnight at Greenwich."""
    match = _TIME_OF_DAY.search(text) if ":" in text else None
    if match is None:
        return text, 0.0
    hour, minute, second, half_of_day, sign, offset_hours, offset_minutes = match.groups("")
    hours = int(hour)
    if half_of_day:
        hours = hours % 12 + (12 if half_of_day == "p" else 0)
    offset = 60 * int(offset_hours or 0) + int(offset_minutes or 0)
    minutes_ahead = -offset if sign == "-" else offset
    seconds = 60 * (60 * hours + int(minute) - minutes_ahead) + float(second or 0)
    return _without(match).replace("  ", " "), seconds


def _without(match: re.Match[str]) -> str:
    """The text that was searched, with a space in place of the match."""
    return f"{match.string[: match.start()]} {match.string[match.end() :]}"


@cache
def _patterns(templates: str) -> list[re.Pattern[str]]:
    expanded = [
        _PLACEHOLDER.sub(lambda match: _PLACEHOLDERS[match[0]], template)
        for template in templates.split()
    ]
    return [re.compile(pattern) for pattern in expanded]


def _first_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for pattern in patterns:
        match = pattern.search(text)
        if match:
            return match
    return None


def _read(date_format: Format, labels: list[tuple[str, float]]) -> Reading | None:
    """Read every label, which comes with its time of day, in one format if that is possible."""
    patterns = _patterns(date_format.templates)
    fields = []
    leftovers = []
    for text, _ in labels:
        match = _first_match(patterns, text)
        if match is None:
            return None
        groups = match.groupdict()
        fields.append([groups.get(name, "") for name in ("year", "number", "day")])
        leftovers.append(_without(match))
    reading = interpret(date_format, fields)
    if reading is None:
        return None

    if date_format.unit == Unit.DAY:
        leftovers = _without_weekdays(leftovers, reading.times)
    places = [leftover.strip(" ,;:|_-/.()'") for leftover in leftovers]
    first_year, _, _ = fields[0]
    has_full_years = len(first_year) == 4
    year_is_left_over = _YEAR_OR_PACKED_MONTH.search(" ".join(set(leftovers)))
    if year_is_left_over and (date_format.unit == Unit.YEAR or not has_full_years):
        return None  # the true year may be the one that was left over
    if len(set(places)) > 1 and not _are_places(date_format, set(leftovers), has_full_years):
        return None
    if date_format.unit == Unit.MONTH and re.search(word("fy"), leftovers[0]):
        return None  # a fiscal year may begin in any month

    times = []
    for time, (_, seconds) in zip(reading.times, labels, strict=True):
        # An offset from Greenwich can change the day.
        days, seconds_of_day = divmod(seconds, SECONDS_PER_DAY)
        times.append((time + days, seconds_of_day))
    return reading._replace(times=times, places=places)


def _without_weekdays(leftovers: list[str], days: Sequence[int]) -> list[str]:
    """Remove the names of weekdays, if every label has one and they agree with the dates."""
    if not all(map(_WEEKDAY.search, set(leftovers))):
        return leftovers
    names = [_WEEKDAY.findall(leftover)[0] for leftover in leftovers]
    weekdays = [day % 7 for day in days]
    # If FR and SA fall on one day of the week, they are countries.
    if len(set(zip(weekdays, names, strict=True))) != len(set(weekdays)):
        return leftovers
    return [_WEEKDAY.sub("", leftover, count=1) for leftover in leftovers]


def _are_places(date_format: Format, leftovers: set[str], has_full_years: bool) -> bool:
    """Whether what a format leaves of the labels can be trusted to hold no more of the time."""
    numbers = [re.findall(r"\d+", leftover) for leftover in leftovers]
    if speak_of_time(leftover.strip() for leftover in leftovers) or max(map(len, numbers)) > 1:
        return False

    # A small number with no word of place may be a month, a week or a day. Beside a year it is
    # never trusted, and beside a finer time only if a comma or the like sets it off.
    is_yearly = date_format.unit == Unit.YEAR
    bare_number = r"(?<![a-z\d])\d" if is_yearly else r"^[\W_]*\d+[\W_]*$"
    bare = [
        leftover
        for leftover in leftovers
        if re.search(bare_number, leftover) and not re.search(word(PLACE_WORDS), leftover)
    ]
    are_set_off = not is_yearly and all(re.search("[,_|]", leftover) for leftover in bare)
    exceed_any_day = re.search(r"\d{4}|[4-9]\d\d", " ".join(bare))
    if bare and not are_set_off and not exceed_any_day:
        return False

    # C01Q1 and C02Q1 are two cities, but NY19Q1 and LA19Q1 may hold a year.
    letters = {re.sub(r"[\d\W_]", "", leftover) for leftover in leftovers}
    return has_full_years or len(letters) == 1 or not all(numbers)
