"""The ways in which a column of text can be read as times, each with what is left as a place."""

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
PLACE_WORDS = (
    "region|city|store|state|country|county|market|mkt|area|zone|district|province|town|shop|site|"
    "outlet|branch|chain|location|place|geo|zip|fips|dma|msa|cbsa|nuts|land|pays|pais|ville|stadt"
)
YEAR = r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)"  # alone, other four digits are more likely a code
FEW = 4  # fewer dates than this can be evenly spaced by chance

_MONTH_NAMES = (  # without accents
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


def _stems(names: str, shortest: int) -> set[str]:
    return {name[:k] for name in names.split() for k in (*range(shortest, len(name)), len(name))}


def word(choices: str) -> str:
    """A pattern for one of some words, which digits may touch but letters may not."""
    return f"(?<![a-z])(?:{choices})(?![a-z])"


# "jui" begins both juin and juillet.
_MONTHS = {s: k for k, names in enumerate(_MONTH_NAMES, 1) for s in _stems(names, 3) - {"jui"}}
_MONTH = word("|".join(sorted(_MONTHS)))
_WEEKDAY = re.compile(word("|".join(sorted(_stems(_WEEKDAY_NAMES, 2)))) + "(?:-feira)?")
_TIMELIKE = re.compile(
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
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<!\d))(\d\d?):([0-5]\d)(?::(\d\d(?:\.\d{1,9})?))?(?!\d) ?(?:([ap])\.?m\b\.?)?"
    r" ?(?:z\b|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?(?!\d))?"
)
_NOISE = re.compile(
    r"(?<=\d)(?:st|nd|rd|th|er|o)(?![a-z\d_])"  # ordinals
    r"|(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d"  # the last day of a pandas week
)
# The number in "store 12 Jan 2019" is not a day.
_NUMBERED_PLACE = re.compile(rf"^({PLACE_WORDS})[ _#-]+(?=\d)")
_MARKS = str.maketrans("년월일‐‑–—−’", "年月日-----'", "".join(map(chr, range(0x300, 0x370))))

# What the capitals and the tilde stand for in a template.
_FIELDS = {
    "Y": r"(?<!\d)(?P<y>[12]\d{3})(?!\d)",
    "A": f"(?P<y>{YEAR})",
    "C": r"(?<!\d)(?P<y>(?:19|20)\d\d)(?P<n>\d\d)",
    "Z": r"'?(?<!\d)(?P<y>\d\d)(?!\d)",
    "N": r"(?<!\d)(?P<n>\d\d?)(?!\d)",
    "P": r"(?P<n>\d\d)(?!\d)",
    "K": r"(?P<n>\d{1,9})(?!\d)",
    "B": f"(?P<n>{_MONTH})",
    "D": r"(?<!\d)(?P<d>\d\d?)(?!\d)",
    "S": r"(?P<s>[-/._ ]|\. )",
    "R": "(?P=s)",
    "F": "(?:[fc]y ?)?",
    "G": r"(?<![a-z\d])",
    "~": "[-/._ ]*(?:(?:del?|of) )?",
}
_PER_YEAR = {Unit.HALF: 2, Unit.QUARTER: 4, Unit.MONTH: 12, Unit.WEEK: 54, Unit.STEP: 366}


class Form(NamedTuple):
    name: str
    unit: Unit
    templates: str = ""
    rare: bool = False  # gives way to a usual form that is denser and spans fewer years


class Reading(NamedTuple):
    form: Form
    fields: list[tuple[int, int, int]]  # each label's year, count within it and day, or zeros
    times: Sequence[Any]  # each label's key for sorting
    fill: float
    places: Sequence[str] = ()


def _counted(unit: Unit) -> Form:
    u = word(UNIT_WORDS[unit])
    templates = f"FY,?~{u}~K {u}~N,?~FY GN~{u},?~FY FY[-_]N{u} GFZ~{u}~N {u}N~FZ GN{u}~FZ"
    return Form(plural(unit), unit, templates)


def plural(unit: Unit) -> str:
    return {Unit.HALF: "half-years", Unit.STEP: "periods"}.get(unit, unit.name.lower() + "s")


_PLAIN = r"YSNRD GD~B,?~Y GB~D,?~Y Y~B~D Y年~N月~D日? C(?P<d>\d\d)(?!\d)"
DAY_FIRST = Form("day-first dates", Unit.DAY, f"{_PLAIN} DSNRY DSNRZ GD~B~Z")
MONTH_FIRST = Form("month-first dates", Unit.DAY, f"{_PLAIN} NSDRY NSDRZ GB~D,?~Z")
YEAR_FIRST = Form("year-first dates", Unit.DAY, f"{_PLAIN} ZSNRD GZ~B~D", rare=True)
MONTHS = Form("months", Unit.MONTH, r"Y[-/.:]P Y[/.:]N GN[/.]Y G(?=\d\d)N-Y Y年~N月 C(?!\d)")
SPLIT_YEARS = Form("split years", Unit.YEAR, r"FY[-/](?:\d\d)?P GFZ[-/]P")
_YEARLESS = r"[\x20._]*(?:(?<=[a-z]{2})-)?K"  # t-1 is not t1
# From the most to the least detailed. The forms of a tier compete.
_TIERS = (
    [Form("dates", Unit.DAY, _PLAIN)],
    [DAY_FIRST, MONTH_FIRST, YEAR_FIRST],
    [_counted(unit) for unit in _PER_YEAR],
    [MONTHS._replace(templates=f"{MONTHS.templates} GB,?~Y Y,?~B"), SPLIT_YEARS],
    [
        Form("months and years", Unit.MONTH, "GB~Z GN[-/.]Z"),
        Form("years and months", Unit.MONTH, "GZ~B GZ[-/.]N"),
        Form("days and months", Unit.DAY, "GD~B GD[-/.]N", rare=True),
        Form("months and days", Unit.DAY, "GB~D GN[-/.]D", rare=True),
    ],
    [Form("years", Unit.YEAR, "FA年? G[fc]y~Z G(?=')Z")],
    [Form("month names", Unit.MONTH, "B ^N月")],
    [Form(plural(unit), unit, word(UNIT_WORDS[unit]) + _YEARLESS) for unit in Unit],
)


def tidy(text: str) -> str:
    """Lower case, without accents or ordinal suffixes, and with ASCII digits."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text.translate(_MARKS)).translate(_MARKS)
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
    return _NUMBERED_PLACE.sub(r"\1", _NOISE.sub("", " ".join(text.casefold().split())))


def timelike(texts: Iterable[str]) -> bool:
    """Whether most of these speak of time. Only most, since MAR is also Morocco."""
    distinct = set(texts)
    return 2 * sum(bool(_TIMELIKE.search(text)) for text in distinct) > len(distinct)


def readings(texts: list[str]) -> list[Reading]:
    """The most detailed readings under which every tidied label is valid."""
    clocks = [_clock(text) for text in texts]
    for tier in _TIERS:
        if found := [reading for form in tier if (reading := _read(form, clocks))]:
            return found
    return []


def centuries(years: Iterable[int]) -> dict[int, int]:
    """Two-digit years in full, such that they span as little time as they can."""
    ordered = sorted(set(years))
    if not ordered:
        return {}
    first = ordered[int(np.argmax(np.diff(ordered, prepend=ordered[-1] - 100)))]
    # 69 is where strptime turns from one century to the other.
    start = first + (1900 if first > ordered[0] or first >= 69 else 2000)
    return {year: start + (year - first) % 100 for year in ordered}


def fill(ticks: Iterable[int]) -> float:
    """The share that is taken of the coarsest even grid through these times."""
    distinct = np.unique(list(ticks))
    step = np.gcd.reduce(np.diff(distinct)) if len(distinct) >= FEW else 1
    return float(len(distinct) / (np.ptp(distinct) // step + 1))


def interpret(form: Form, rows: Sequence[Sequence[str]]) -> Reading | None:
    """The reading of each label's year, count and day, if all of them exist in the calendar."""
    full = centuries(int(y) for y, _, _ in rows if len(y) == 2)
    fields = [
        (full[int(y)] if len(y) == 2 else int(y or 0), _MONTHS.get(n) or int(n or 0), int(d or 0))
        for y, n, d in rows
    ]
    if form.unit == Unit.DAY and rows[0][2]:
        try:
            # A date without a year may be of a leap year.
            ticks = [date(y or 2000, n, d).toordinal() for y, n, d in fields]
        except ValueError:
            return None
        days, months = [d for _, _, d in fields], {12 * y + n for y, n, _ in fields}
        # The last and first working days of a month wander. The first could be misread months.
        steady = min(days) == max(days) or min(days) > 24 or (max(days) <= 4 and len(months) > 6)
        monthly = steady and len(months) == len(set(ticks))
        return Reading(form, fields, ticks, fill(months if monthly else ticks))
    per_year = _PER_YEAR.get(form.unit, 1)
    if form == SPLIT_YEARS:
        valid = all(n == (y + 1) % 100 for y, n, _ in fields)
        fields = [(y, 0, 0) for y, _, _ in fields]
    else:
        least = 0 if form.unit in (Unit.YEAR, Unit.WEEK) else 1  # strftime has a week 0
        valid = all(least <= n < least + per_year for y, n, _ in fields if y)
    ticks = [y * per_year + n for y, n, _ in fields]
    return Reading(form, fields, ticks, fill(ticks)) if valid else None


def _clock(text: str) -> tuple[str, float]:
    """A label less its time of day, and that time in seconds from midnight at Greenwich."""
    if ":" not in text or not (match := _CLOCK.search(text)):
        return text, 0.0
    hour, minute, second, noon, sign, *offset = match.groups("")
    hours = int(hour) % 12 + (12 if noon == "p" else 0) if noon else int(hour)
    ahead = 60 * int(sign + offset[0] or 0) + int(sign + offset[1] if offset[1] else 0)
    seconds = 60 * (60 * hours + int(minute) - ahead) + float(second or 0)
    return f"{text[: match.start()]} {text[match.end() :]}".replace("  ", " "), seconds


@cache
def _patterns(templates: str) -> list[re.Pattern[str]]:
    expanded = (
        re.sub(r"(?<!\?)[A-Z]|(?<=\?)[A-Z](?![<=])|~", lambda key: _FIELDS[key[0]], template)
        for template in templates.split()
    )
    return [re.compile(pattern) for pattern in expanded]


def _read(form: Form, clocks: list[tuple[str, float]]) -> Reading | None:
    patterns, rows, rests = _patterns(form.templates), [], []
    for text, _ in clocks:
        if not (match := next(filter(None, (pattern.search(text) for pattern in patterns)), None)):
            return None
        found = match.groupdict()
        rows.append((found.get("y", ""), found.get("n", ""), found.get("d", "")))
        rests.append(f"{text[: match.start()]} {text[match.end() :]}")
    if not (reading := interpret(form, rows)):
        return None
    if form.unit == Unit.DAY and all(map(_WEEKDAY.search, set(rests))):
        weekdays = [_WEEKDAY.findall(rest)[0] for rest in rests]
        actual = [tick % 7 for tick in reading.times]
        # FR and SA on one day of the week are countries.
        if len(set(zip(actual, weekdays, strict=True))) == len(set(actual)):
            rests = [_WEEKDAY.sub("", rest, count=1) for rest in rests]
    places = [rest.strip(" ,;:|_-/.()'") for rest in rests]
    full_year = len(rows[0][0]) == 4
    has_year = re.search(rf"{YEAR}|(?<!\d)(?:19|20)\d\d[01]\d", " ".join(set(rests)))
    if has_year and (form.unit == Unit.YEAR or not full_year):
        return None  # the year may be the one that was left over
    if len(set(places)) > 1 and not _are_places(form, set(rests), full_year):
        return None
    if form.unit == Unit.MONTH and re.search(word("fy"), rests[0]):
        return None  # a fiscal year may begin in any month
    times = [divmod(seconds, 86400) for _, seconds in clocks]  # an offset can change the day
    keys = [(t + carry, s) for t, (carry, s) in zip(reading.times, times, strict=True)]
    return reading._replace(times=keys, places=places)


def _are_places(form: Form, rests: set[str], full_year: bool) -> bool:
    """Whether what a form leaves over can be trusted to hold no more of the time."""
    numbers = [re.findall(r"\d+", rest) for rest in rests]
    if timelike(rest.strip() for rest in rests) or max(map(len, numbers)) > 1:
        return False
    loose = r"(?<![a-z\d])\d" if form.unit == Unit.YEAR else r"^[\W_]*\d+[\W_]*$"
    bare = [x for x in rests if re.search(loose, x) and not re.search(word(PLACE_WORDS), x)]
    # Beside a year, a small number may be a month, a week or a day. A comma sets off any other.
    set_off = form.unit != Unit.YEAR and all(re.search("[,_|]", rest) for rest in bare)
    if bare and not set_off and not re.search(r"\d{4}|[4-9]\d\d", " ".join(bare)):
        return False
    # C01Q1 and C02Q1 are two cities, but NY19Q1 and LA19Q1 may hold a year.
    stems = {re.sub(r"[\d\W_]", "", rest) for rest in rests}
    return full_year or len(stems) == 1 or not all(numbers)
