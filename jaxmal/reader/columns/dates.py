"""Parses a column of period labels as a whole, inferring the date order, the week system and the time zone."""

import datetime
import re
import zoneinfo
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.options import Notation
from jaxmal.reader.refusal import Refusal, Remedy, as_flags
from jaxmal.reader.series import DAY, STEPS
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.cells import FORMULA, NO_VALUE
from jaxmal.reader.tables.labels import Style
from jaxmal.reader.tables.table import Column, Table

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DECIMAL_YEAR = re.compile(r"[12][0-9]{3}(?:[.,][0-9]+)?")
_FINANCIAL_YEAR = re.compile(r"([0-9]{4})(April|July|Sep|Oct|Nov)")

_HOUR = 3600
_WHOLE_DAY = 24 * _HOUR
_OFFSET = re.compile(r"(?:utc|gmt|z)?(?:([+-])(0?\d|1[0-4])(?::?([0-5]\d))?)?")


class Dates(NamedTuple):
    """Each row's first and last day. `end` is NaT for a lone date, and both are NaT for an unreadable label.

    For each such label, `problems` says why, and `week_remedies` gives any other week system that would read it.
    """

    start: np.ndarray
    end: np.ndarray
    problems: dict[str, str]
    notes: tuple[str, ...] = ()
    week_remedies: Mapping[str, str] = {}


def read_dates(table: Table, column: Column, notation: Notation, *, are_months: bool = False) -> Dates:
    """Parse a column of labels. `are_months` says that they are built from a year and a month's number."""
    texts = [str(cell) for cell in column.distinct]
    found = _parse_all(texts, Style()) if are_months else None
    found = found or _decimal_years(texts) or _with_financial_years(texts, _labelled(table, column, texts, notation))
    start, notes = local_days(table.at(column, 0), texts, found.start, notation.time_zone)
    return found._replace(start=start[column.codes], end=found.end[column.codes], notes=(*found.notes, *notes))


def date_fault(table: Table, column: Column, dates: Dates, index: int) -> Refusal:
    label = str(column.cells[index])
    where = table.at(column, index)
    if label == FORMULA:
        return Refusal(f"{where} {NO_VALUE}.")
    problem = dates.problems.get(label, "")
    remedies: list[Remedy] = [{"weeks": dates.week_remedies[label]}] if label in dates.week_remedies else []
    fault = f"{label!r} is not a date or period: {problem}" if label else "the date or period is blank"
    flag = as_flags({"leave_out": label})
    return Refusal(f"{where}: {fault}. Correct it, or pass over such rows with {flag}.", remedies)


def _parse_all(texts: list[str], style: Style) -> Dates:
    start, end = np.full((2, len(texts)), "NaT", dtype="datetime64[D]")
    problems = {}
    for at, text in enumerate(texts):
        try:
            start[at], end[at] = labels.parse(text, style)
        except ValueError as error:
            problems[text] = str(error)
    return Dates(start, end, problems)


def _labelled(table: Table, column: Column, texts: list[str], notation: Notation) -> Dates:
    shapes = [labels.shape(re.sub(r"^([0-9]{4})([0-9]{2})$", r"\1-\2", text)) for text in texts]
    patterns = {pattern for pattern, _ in shapes}
    beside_year = [min(numbers) for pattern, numbers in shapes if pattern in ("Yn", "nY")]
    follows_on = [numbers[1] == (numbers[0] + 1) % 100 for pattern, numbers in shapes if pattern == "Yn"]
    if len(follows_on) > 1 and all(follows_on):
        raise InputError(f"{table.at(column, 0)}: {texts[0]!r} spans two years. Give each period's start and end.")
    # One 2020-13 among months is a slip, not a sign of weeks.
    are_weeks = bool(beside_year) and (
        words.mentions(column.name, words.WEEK)
        or np.sum(np.array(beside_year) > 12) > max(0.3 * len(beside_year), len(beside_year) > 2)
    )
    halves = [numbers[1] for pattern, numbers in shapes if pattern == "YSn"]
    are_halves = bool(halves) and max(halves) <= 2 and not words.mentions(column.name, words.WEEK)
    system = notation.weeks or ("mmwr" if words.words(column.name) & {"mmwr", "mmwrweek", "cdc"} else "iso")
    style = Style(notation.date_order or "dmy", 6 if system == "mmwr" else 0, bool(are_weeks), are_halves)
    notes = []
    if not notation.date_order and patterns & {"nnY", "nnn", "nnYnnY"}:
        style = style._replace(order=_date_order(table, column, texts, style, "nnn" in patterns))
        notes.append(f"Dates are {_ORDERS[style.order]} (--date-order changes that).")
    dates = _parse_all(texts, style)
    if are_weeks or patterns & {"YWn", "WnY"} or (patterns & {"YSn", "SnY"} and not are_halves):
        other, day = ("iso", "Sunday") if system == "mmwr" else ("mmwr", "Monday")
        notes.append(f"Weeks are {system.upper()} weeks, from {day} (or use --weeks {other}).")
        otherwise = _parse_all(list(dates.problems), style._replace(week_start=6 - style.week_start))
        dates = dates._replace(week_remedies=dict.fromkeys(dates.problems.keys() - otherwise.problems.keys(), other))
        for text in dates.week_remedies:
            dates.problems[text] += f" in {system.upper()} weeks, but has with --weeks {other}"
    if patterns & {"Nn", "nN"}:
        _refuse_days_without_year(table, column, dates.start)
    return dates._replace(notes=tuple(notes))


def _date_order(table: Table, column: Column, texts: list[str], style: Style, has_short_years: bool) -> str:
    """Return the only order in which the labels are valid dates, or else the one that makes a regular series."""
    orders = list(_ORDERS)[: 3 if has_short_years else 2]
    found = {order: _parse_all(texts, style._replace(order=order)) for order in orders}
    fewest = min(len(dates.problems) for dates in found.values())
    starts = {order: dates.start for order, dates in found.items() if len(dates.problems) == fewest}
    best, *others = sorted(starts, key=lambda order: -_regularity(starts[order]))
    others = [order for order in others if not np.array_equal(starts[order], starts[best], equal_nan=True)]
    if not others:
        return best
    is_substantial = np.count_nonzero(~np.isnat(starts[best])) >= 4
    if is_substantial and _regularity(starts[best]) >= max(0.6, 2 * _regularity(starts[others[0]])):
        return best
    code = int(np.argmax(starts[best].astype(int) != starts[others[0]].astype(int)))
    choices = " or ".join(f"{starts[order][code]} (--date-order {order})" for order in (best, *others))
    cell = table.quote(column, int(np.argmax(column.codes == code)))
    message = f"{cell} could be {choices}. Dates written like 2024-01-31 need no flag."
    raise Refusal(message, ({"date_order": order} for order in (best, *others)))


def _regularity(days: np.ndarray) -> float:
    """Return the share of the days, weeks or months between the first date and the last that have a date."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < 2:
        return 0.0
    is_monthly = np.ptp(days - days.astype("datetime64[M]")) == 0 * DAY or all_month_ends(days)
    gaps = np.diff(STEPS["monthly" if is_monthly else "daily"].ticks(days))
    return float(len(gaps) * np.gcd.reduce(gaps) / gaps.sum())


def all_month_ends(days: np.ndarray) -> bool:
    return bool(np.all((days + DAY).astype("datetime64[M]") == days + DAY))


def _refuse_days_without_year(table: Table, column: Column, start: np.ndarray) -> None:
    """Refuse labels like Jan-15, Jan-16, Jan-17, which are more often days than Januaries."""
    gaps = np.abs(np.diff(STEPS["monthly"].ticks(start[~np.isnat(start)])))
    if len(gaps) and np.median(gaps) >= 12:
        raise InputError(
            f"{table.at(column, 0)}: {column.cells[0]!r} could be a month of a year or a day with no year. "
            "Write years with four digits."
        )


def _decimal_years(texts: list[str]) -> Dates | None:
    """Parse decimal years, such as 1997.0833 for February 1997, or return None if the labels are not such.

    The result is lone dates, whose spacing then shows whether they are weeks, months or quarters.
    """
    given = {at: text.replace(",", ".") for at, text in enumerate(texts) if _DECIMAL_YEAR.fullmatch(text)}
    times = np.array([float(text) for text in given.values()])
    if 2 * len(given) < len(texts) or not np.any(times % 1) or not set(times.astype(int)) <= set(labels.YEARS):
        return None
    digits = max(len(text) - 5 for text in given.values())
    in_months = (times - 1970) * 12
    if digits <= 2 and np.all(times % 1 > 0) and {round(100 * part) for part in times % 1} <= {*range(1, 13)}:
        return None  # 2020.01 to 2020.12: a year and a month.
    for offset in (0.0, 0.5):  # A month's start or its middle.
        nearest = np.round(in_months - offset)
        if np.abs(in_months - offset - nearest).max() <= 0.125 and len(set(nearest)) == len(set(times)):
            days = STEPS["monthly"].first_days(nearest.astype(int))
            break
    else:
        if digits < 3:
            return None
        year = STEPS["yearly"].first_days((times.astype(int) - 1970) * 12)
        length = (STEPS["yearly"].last_days(year) - year).astype(int) + 1
        days = _onto_weeks(year + np.round(times % 1 * length).astype("timedelta64[D]"))
    start, end = np.full((2, len(texts)), "NaT", dtype="datetime64[D]")
    start[list(given)] = days
    problems = {text: "the others are decimal years" for at, text in enumerate(texts) if at not in given}
    return Dates(start, end, problems, ("Times are decimal years.",))


def _onto_weeks(days: np.ndarray) -> np.ndarray:
    """Undo the day or so of rounding in weekly decimal years."""
    slip = ((days - days.min()).astype(int) + 3) % 7 - 3
    is_weekly = np.abs(slip).max() <= 2 and np.diff(np.unique(days)).astype(int).min(initial=7) >= 5
    return days - slip.astype("timedelta64[D]") if is_weekly else days


def _with_financial_years(texts: list[str], dates: Dates) -> Dates:
    """Read DHIS2's 2023April as a financial year, unless other months are written in the same way."""
    years = {at: match for at, text in enumerate(texts) if (match := _FINANCIAL_YEAR.fullmatch(text))}
    if len({text[4:] for text in texts if years and labels.shape(text)[0] == "YN"}) == 1:
        for at, match in years.items():
            dates.start[at], dates.end[at] = labels.financial_year(int(match[1]), match[2])
    return dates


class _Clock(NamedTuple):
    """A time of day in seconds since midnight, and its offset from UTC in seconds if the label gives one."""

    seconds: float = np.nan
    offset: float = np.nan


def _offset(zone: str) -> int | None:
    match = _OFFSET.fullmatch(zone)
    return int(f"{match[1] or '+'}{int(match[2] or 0) * _HOUR + int(match[3] or 0) * 60}") if match and zone else None


def time_zone(name: str) -> datetime.tzinfo:
    if (offset := _offset(words.fold(name))) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"Unknown --time-zone {name!r}. Write it like Africa/Nairobi, UTC+3 or UTC+05:30.") from None


def _clock(text: str) -> _Clock:
    if serial := re.fullmatch(r"[0-9]{5}(\.[0-9]+)", text):
        return _Clock(round(float(serial[1]) * _WHOLE_DAY))
    if ":" not in text or not (match := labels.CLOCK.search(words.fold(text[:100]))):
        return _Clock()
    hour = int(match["hour"]) % 12 + 12 * (match["half"] == "pm") if match["half"] else int(match["hour"])
    offset = _offset(match["zone"] or "")
    return _Clock(
        hour * _HOUR + int(match["minute"]) * 60 + int(match["second"] or 0), np.nan if offset is None else offset
    )


def local_days(where: str, texts: list[str], days: np.ndarray, zone: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the local day of each label, whose date as written is in `days`, and notes for the user."""
    seconds, offsets = np.array([_clock(text) for text in texts]).T
    has_time = np.isfinite(seconds) & ~np.isnat(days)
    if not has_time.any():
        return days, ()
    if zone:
        stamps = days[has_time].astype(np.int64) * _WHOLE_DAY + (seconds - np.nan_to_num(offsets))[has_time]
        local = time_zone(zone)
        days = days.copy()
        days[has_time] = [datetime.datetime.fromtimestamp(stamp, local).date() for stamp in stamps]
        return days, (f"Times are converted to {zone}.",)
    return _undo_utc_midnights(where, texts, days, seconds, offsets)


def _undo_utc_midnights(
    where: str, texts: list[str], days: np.ndarray, seconds: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Move to the next day any local midnights that were saved as UTC, and so fall on the evening before."""
    has_time = np.isfinite(seconds) & ~np.isnat(days)
    # Midnights east of Greenwich share one evening hour, or two with summer time. A period's end may be a second less.
    before_midnight = -(np.nan_to_num(seconds) + (seconds % 60 == 59)) % _WHOLE_DAY
    usual = before_midnight[~np.isnat(days)]
    is_evening = has_time & (seconds % 900 == 0) & (before_midnight > 0) & (before_midnight <= 14 * _HOUR)
    is_utc = bool(np.all(offsets[has_time] == 0))
    if np.ptp(usual) > _HOUR or np.any(usual % 900) or not is_evening.any():
        varies = is_utc and np.ptp(usual) > _HOUR
        return days, ("Days are those of UTC (--time-zone gives local ones).",) if varies else ()
    at = int(is_evening.argmax())
    east = "UTC+{:02}:{:02}".format(*divmod(int(before_midnight[at]) // 60, 60))
    evenings = days[is_evening]
    if np.all(evenings.astype("datetime64[M]") == evenings):
        return days, ()
    if is_utc and before_midnight[at] < 12 * _HOUR:
        return days + is_evening * DAY, (f"{texts[at]} is taken as midnight in {east} (--time-zone changes that).",)
    if np.all((evenings + DAY).astype("datetime64[M]") == evenings + DAY):
        raise Refusal(
            f"{where}: {texts[at]!r} could end its month, or start the next in a time zone further east. Say which "
            "zone the counts are from with --time-zone; UTC keeps times that have no zone as they are.",
            [{"time_zone": east}, {"time_zone": "UTC"}],
        )
    if before_midnight[at] < 12 * _HOUR:
        return days, (f"If {texts[at]} is a local midnight saved as UTC, use --time-zone {east}.",)
    return days, ()
