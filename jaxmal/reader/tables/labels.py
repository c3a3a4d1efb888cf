"""The many ways to write one period."""

import datetime
import functools
import re
from typing import NamedTuple

from jaxmal.reader.tables.words import MONTH_NUMBERS, fold

YEARS = range(1850, 2101)
DECIMAL_YEAR = re.compile(r"(18|19|20)[0-9]{2}[.,][0-9]+")
_SERIALS = range(10_000, 73_000)  # 1927 to 2099.
_SERIAL_ORIGIN = datetime.date(1899, 12, 30)
_WEEKDAYS = {"mon": 0, "tue": 1, "wed": 2, "thu": 3, "fri": 4, "sat": 5, "sun": 6}

CLOCK = re.compile(
    r"(?<=\d)(?:t|,? )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|z|utc|gmt)?$"
)
_TWO_YEARS = re.compile(r"(?<!\d)(?:FY ?)?([0-9]{4}) ?[-/\u2013] ?(?:[0-9]{2})?([0-9]{2})(?!\d)")
_FINANCIAL_PART = re.compile("([0-9]{4})(April|Nov)([SQ])([1-4])")
_ISO_RANGE = re.compile(r"(?:.*\D)?(\d{4})-(\d\d)-(\d\d)\D+(\d{4})-(\d\d)-(\d\d)\W*")
_FILLERS = frozenset({"de", "del", "of", "to", "a", "au", "st", "nd", "rd", "th", "er", "e", "o", "x", "epi"})
_DAY_NAMES = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? ")
_SYMBOLS = {
    **dict.fromkeys(("w", "wk", "week", "ew", "epiweek", "se", "sem", "semana", "semaine"), "W"),
    **dict.fromkeys(("q", "t", "qtr", "quarter", "trim", "trimestre"), "Q"),
    **{f"{day}w": "D" for day in _WEEKDAYS},
    **dict.fromkeys(("m", "month", "mois", "mes"), "M"),
    **{"biw": "F", "b": "B", "s": "S"},
}


class Span(NamedTuple):
    """A period's first and last day. A lone date has no `end`: its length comes from its neighbours."""

    start: datetime.date
    end: datetime.date | None = None


class Style(NamedTuple):
    """What a label alone does not tell, but its column may."""

    order: str = "dmy"
    week_start: int = 0
    numbers_are_weeks: bool = False
    s_is_half_year: bool = False


@functools.lru_cache(maxsize=1 << 16)
def shape(label: str) -> tuple[str, tuple[int, ...]]:
    """A label as a pattern and its numbers: "12 Mars 2020" is ("nNY", (12, 3, 2020)).

    Y is four digits, n one or two, N a month's name, # any other number and ? any other word; for the rest see
    `_SYMBOLS`.
    """
    pattern, numbers = "", []
    for token in re.findall(r"[0-9]+|[^\W0-9_]+", _DAY_NAMES.sub("", CLOCK.sub("", fold(label[:100])))):
        if token.isascii() and token.isdigit():
            pattern += "Y" if len(token) == 4 else "n" if len(token) <= 2 else "#"
            numbers.append(int(token))
        elif token in MONTH_NUMBERS:
            pattern += "N"
            numbers.append(MONTH_NUMBERS[token])
        elif token not in _FILLERS:
            pattern += _SYMBOLS.get(token, "?")
            if pattern[-1] == "D":
                numbers.append(_WEEKDAYS[token[:3]])
    return pattern, tuple(numbers)


def week(year: int, number: int, first_weekday: int, length: int = 7) -> Span:
    """Week 1 is the one that holds 4 January, whichever day weeks start on."""

    def week_one(of: int) -> datetime.date:
        fourth = datetime.date(of, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() - first_weekday) % 7)

    start = week_one(year) + datetime.timedelta(length * (number - 1))
    if number < 1 or start >= week_one(year + 1):
        raise ValueError(f"{year} has no week {number}")
    return Span(start, start + datetime.timedelta(length - 1))


def months(year: int, first: int, count: int = 1) -> Span:
    years_on, following = divmod(first - 1 + count, 12)
    return Span(datetime.date(year, first, 1), datetime.date(year + years_on, following + 1, 1) - datetime.timedelta(1))


def financial_year(year: int, month: str) -> Span:
    """DHIS2 names a year for the one in which it starts, except that 2015Nov ends in 2015."""
    return months(year - (month == "Nov"), MONTH_NUMBERS[month.lower()], 12)


def two_years_in(label: str) -> re.Match[str] | None:
    """Where a label has a year such as 2019/20; the first group is the earlier year."""
    span = _TWO_YEARS.search(label)
    return span if span and (int(span[1]) + 1) % 100 == int(span[2]) else None


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def _day(year: int, month: int, day: int) -> Span:
    return Span(datetime.date(_full_year(year), month, day))


def parse(label: str, style: Style) -> Span:
    """The period that `label` names. A ValueError says why there is none."""
    try:
        span = _parse(label, style)
    except OverflowError:
        span = None
    if span is None or span.start.year not in YEARS or (span.end and span.end < span.start):
        raise ValueError("write it like 2024-01-31, 2024-01, 2024W05 or 2024Q1")
    return span


def _parse(label: str, style: Style) -> Span | None:
    if both := _ISO_RANGE.fullmatch(label):
        ends = [int(number) for number in both.groups()]
        return Span(datetime.date(*ends[:3]), datetime.date(*ends[3:]))
    if re.fullmatch(r"[0-9]{5}(\.[0-9]+)?", label):
        serial = int(label[:5])
        return Span(_SERIAL_ORIGIN + datetime.timedelta(serial)) if serial in _SERIALS else None
    if packed := re.fullmatch(r"[xX]?([0-9]{4})([0-9]{2})([0-9]{2}|[bB])?(?:\.0+)?", label):
        label = " ".join(part for part in packed.groups() if part)
    elif part := _FINANCIAL_PART.fullmatch(label):
        count, first_day = 6 if part[3] == "S" else 3, financial_year(int(part[1]), part[2]).start
        years_on, month = divmod(first_day.month - 1 + count * (int(part[4]) - 1), 12)
        return months(first_day.year + years_on, month + 1, count) if count * int(part[4]) <= 12 else None
    elif label.startswith("-"):
        return None
    match shape(label.removesuffix(".0")):
        case "Y", (year,):
            return months(year, 1, 12)
        case "Ynn" | "YNn", (year, month, day):
            return _day(year, month, day)
        case "nNY", (day, month, year):
            return _day(year, month, day)
        case "NnY" | "Nnn", (month, day, year):
            return _day(year, month, day)
        case "nNn", (first, month, last):
            return _day(first, month, last) if style.order == "ymd" else _day(last, month, first)
        case "nnY" | "nnn" as pattern, numbers if pattern == "nnn" or style.order != "ymd":
            return _day(*(numbers[style.order.index(part)] for part in "ymd"))
        case "MnY", (month, year):
            return months(year, month)
        case ("Yn", (year, number)) | ("nY", (number, year)):
            return week(year, number, style.week_start) if style.numbers_are_weeks else months(year, number)
        case ("YN" | "YMn" | "nN", (year, month)) | ("NY" | "Nn", (month, year)):
            return months(_full_year(year), month)
        case "NNY", (first, last, year):
            return Span(months(year - (last < first), first).start, months(year, last).end)
        case "NYNY", (first, first_year, last, last_year):
            return Span(months(first_year, first).start, months(last_year, last).end)
        case "YSn", (year, half) if style.s_is_half_year:
            return months(year, 6 * half - 5, 6)
        case ("YWn" | "YSn", (year, number)) | ("WnY" | "SnY", (number, year)):
            return week(year, number, style.week_start)
        case "YDn", (year, weekday, number):
            return week(year, number, weekday)
        case "YFn", (year, number):
            return week(year, number, 0, length=14)
        case "YnB", (year, number):
            return months(year, 2 * number - 1, 2)
        case ("YQn" | "YnQ", (year, quarter)) | ("QnY" | "nQY", (quarter, year)):
            return months(year, 3 * quarter - 2, 3)
        case ("nnYnnY" | "YnnYnn" | "nNYnNY") as pattern, numbers:
            order = "ymd" if pattern[0] == "Y" else "dmy" if "N" in pattern else style.order
            days = [_day(*(part[order.index(unit)] for unit in "ymd")).start for part in (numbers[:3], numbers[3:])]
            return Span(*days)
    return None


_STYLES = (Style(), Style(order="mdy"), Style(numbers_are_weeks=True), Style(week_start=6))


@functools.lru_cache(maxsize=1 << 16)
def could_be_period(label: str) -> bool:
    """Whether some style reads `label` as a period."""
    if DECIMAL_YEAR.fullmatch(label):
        return True
    for style in _STYLES:
        try:
            parse(label, style)
            return True
        except ValueError:
            continue
    return False
