"""Parses a period label, such as "2024W05" or "31 janv. 2024", and repairs month labels from their neighbours."""

import collections
import datetime
import difflib
import functools
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from babel.dates import get_month_names

from jaxmal._errors import InputError
from jaxmal.reader.tables import words
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.tables.words import fold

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

_WORD = re.compile(r"[^\W\d_]+")
_SAMPLE = 60
_LANGUAGES = ("en", "fr", "pt", "es", "es_PE", "id", "ms", "sw")
_MONTHS = {fold(name): number for one in _LANGUAGES for number, name in get_month_names(locale=one).items()}
# Any three or more letters that begin only one month: "jui" could be juin or juillet.
MONTH_NUMBERS = {
    name[:length]: number
    for name, number in _MONTHS.items()
    for length in range(3, len(name) + 1)
    if all(its == number for other, its in _MONTHS.items() if other.startswith(name[:length]))
}


class Span(NamedTuple):
    """A period's first and last day. A lone date has no `end`: its length is inferred from the other dates."""

    start: datetime.date
    end: datetime.date | None = None


class Style(NamedTuple):
    """The conventions that settle ambiguous labels, chosen once for a whole column."""

    order: str = "dmy"
    week_start: int = 0
    numbers_are_weeks: bool = False
    s_is_half_year: bool = False


@functools.lru_cache(maxsize=1 << 16)
def shape(label: str) -> tuple[str, tuple[int, ...]]:
    """Tokenise a label into a pattern and its numbers: "12 Mars 2020" gives ("nNY", (12, 3, 2020)).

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
    """Return a numbered week. Week 1 is the one that holds 4 January, whichever day weeks start on."""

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
    """Return a DHIS2 financial year. It is named for the year of its start, but 2015Nov ends in 2015."""
    return months(year - (month == "Nov"), MONTH_NUMBERS[month.lower()], 12)


def two_years_in(label: str) -> re.Match[str] | None:
    """Find a year such as 2019/20 in a label. The match's first group is the earlier year."""
    span = _TWO_YEARS.search(label)
    return span if span and (int(span[1]) + 1) % 100 == int(span[2]) else None


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 69 else 1900)


def _day(year: int, month: int, day: int) -> Span:
    return Span(datetime.date(_full_year(year), month, day))


def parse(label: str, style: Style) -> Span:
    """Return the period that `label` names, or raise a ValueError that says why there is none."""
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
        count = 6 if part[3] == "S" else 3
        first_day = financial_year(int(part[1]), part[2]).start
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
    if DECIMAL_YEAR.fullmatch(label):
        return True
    for style in _STYLES:
        try:
            parse(label, style)
            return True
        except ValueError:
            continue
    return False


def normalise_months(table: Table) -> Table:
    """Rewrite misspelt months and those of financial years as plain months, in headers and in cells."""
    headers = _in_calendar_years(table, _respelt(table, [column.name for column in table.columns]))
    mended = zip(map(functools.partial(_normalised_column, table), table.columns), headers, strict=True)
    return table.with_columns(one if one.name == name else replace(one, name=name) for one, name in mended)


def _normalised_column(table: Table, column: Column) -> Column:
    sample = [str(cell) for cell in column.distinct[:_SAMPLE]]
    has_months = words.mentions(column.name, words.MONTH) or 2 * sum(map(bool, map(month_in, sample))) >= len(sample)
    if column.is_numeric or not has_months:
        return column
    if all(month_in(str(cell)) and not two_years_in(str(cell)) for cell in column.distinct if _WORD.search(str(cell))):
        return column
    is_new = np.append(True, column.codes[1:] != column.codes[:-1])
    texts = _in_calendar_years(table, _respelt(table, [str(cell) for cell in column.cells[is_new]]))
    return replace(column, cells=np.array(texts, dtype=object)[np.cumsum(is_new) - 1])


@functools.lru_cache(maxsize=1 << 16)
def month_in(label: str) -> int:
    """Return the number of the month that a label names, or 0 if it names none or several."""
    # Among other words, "des" is French and not the Indonesian December.
    found = {MONTH_NUMBERS.get(word, 0) for word in words.words(re.sub(r"(?i)\bdes (?=\D)", "", label))} - {0}
    return found.pop() if len(found) == 1 else 0


def _other_words(label: str) -> frozenset[str]:
    """Return a label's words other than its month and numbers, such as the measure in "Tested May 2021"."""
    return frozenset(word for word in words.words(label) if word.isalpha() and word not in MONTH_NUMBERS)


@functools.lru_cache(maxsize=1 << 12)
def _months_like(word: str) -> frozenset[int]:
    """Return the months that a word could misspell or abbreviate, as Jne and Spt do."""
    if len(word) < 2 or word in words.KNOWN | words.CODE | words.SUMMARY:
        return frozenset()
    shortened = re.compile(".*".join(map(re.escape, word)))

    def is_like(name: str) -> bool:
        spellings, least = ((name, name[:3], name[:4]), 0.66) if len(word) <= 4 else ((name,), 0.75)
        is_near = any(difflib.SequenceMatcher(None, word, one).ratio() >= least for one in spellings)
        return is_near or bool(shortened.match(name))

    return frozenset(number for name, number in _MONTHS.items() if is_like(name))


def _respelt(table: Table, texts: list[str]) -> list[str]:
    """Correct each misspelt month whose letters and position among the labels leave only one choice."""
    numbers = np.array([month_in(text) for text in texts])
    known = np.flatnonzero(numbers)
    if len(set(numbers[known])) < 2:
        return texts
    frames = collections.defaultdict(set)
    for at in known:
        frames[_other_words(texts[at])].add(numbers[at])
    steps = np.diff(numbers[known]) % 12
    direction = -1 if np.sum(steps == 11) > np.sum(steps == 1) else 1
    is_in_order = np.mean(steps * direction % 12 <= np.diff(known)) >= 0.5
    mended = list(texts)
    changes = {}
    for at in np.flatnonzero(numbers == 0):
        after = int(np.searchsorted(known, at))
        sides = [(int(known[side]), int(numbers[known[side]])) for side in (after - 1, after) if 0 <= side < len(known)]
        # Counting on from a neighbour gives the month; where each month has several labels, it may be the same one.
        counted = {(month + direction * (at - place) - 1) % 12 + 1 for place, month in sides}
        near = {
            (month + direction * step * np.sign(at - place) - 1) % 12 + 1 for place, month in sides for step in (0, 1)
        }
        for word in _WORD.findall(texts[at]):
            if len(frames[_other_words(texts[at]) - {fold(word)}]) > 1 and not words.is_total(texts[at]):
                like = _months_like(fold(word))
                fits = (like & counted & near or like & counted or like & near) if is_in_order else like
                if len(fits) == 1:
                    changes[word] = get_month_names(locale="en")[min(fits)]
                    mended[at] = texts[at].replace(word, changes[word])
    if changes:
        table.note(", ".join(f"{word!r} is read as {month}" for word, month in changes.items()) + ".")
    return mended


def _in_calendar_years(table: Table, texts: list[str]) -> list[str]:
    """Rewrite "2020-21 January" as "2021 January", where the labels show the year's first month."""
    spans = {text: span for text in texts if (span := two_years_in(text))}
    if undated := [text for text, span in spans.items() if shape(text.replace(span[0], ""))[0] in ("Qn", "nQ")]:
        raise InputError(f"{table.name}: the months of {undated[0]!r} are unclear. Write it like 'Apr-Jun 2020'.")
    spans = {text: span for text, span in spans.items() if month_in(text)}
    if 2 * len(spans) <= len(set(filter(month_in, texts))):
        return texts
    years: dict[str, dict[int, None]] = {}
    for text, span in spans.items():
        years.setdefault(span[1], {})[month_in(text)] = None
    first = next(iter(years[max(years)]))
    is_in_order = all(np.all(np.diff([(month - first) % 12 for month in year]) > 0) for year in years.values())
    if first == 1 or not is_in_order or not any(12 in year for year in years.values()):
        raise InputError(
            f"{table.name}: the calendar year of {next(iter(spans))!r} is unclear. Give each financial year's months "
            "in their order from its first, or write calendar years."
        )
    table.note(f"Each year runs from month {first} into the next.")
    plain = {text: text.replace(span[0], str(int(span[1]) + (month_in(text) < first))) for text, span in spans.items()}
    return [plain.get(text, text) for text in texts]
