"""A column of period labels, read as a whole: what one label leaves open, the others often settle."""

import re
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.calendar import DAY, STEPS
from jaxmal.reader.columns.options import Spelling
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.labels import Style
from jaxmal.reader.tables.numbers import FORMULA
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.times.clock import local_days

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DECIMAL_YEAR = re.compile(r"[12][0-9]{3}(?:[.,][0-9]+)?")
_FINANCIAL_YEAR = re.compile(r"([0-9]{4})(April|July|Sep|Oct|Nov)")
_MOST_PASSED_OVER = 30


class Dates(NamedTuple):
    """First and last days by row. `end` is NaT for a lone date; both are where `problems` says why, by label."""

    start: np.ndarray
    end: np.ndarray
    problems: dict[str, str]
    notes: tuple[str, ...] = ()


def read_dates(table: Table, column: Column, spelling: Spelling, *, are_months: bool = False) -> Dates:
    texts = [str(cell) for cell in column.distinct]
    found = _parse_all(texts, Style()) if are_months else None
    found = found or _decimal_years(texts) or _with_financial_years(texts, _labelled(table, column, texts, spelling))
    start, notes = local_days(table.at(column, 0), texts, found.start, spelling.time_zone)
    return Dates(start[column.codes], found.end[column.codes], found.problems, (*found.notes, *notes))


def date_fault(table: Table, column: Column, dates: Dates, index: int) -> Refusal:
    label, where = str(column.cells[index]), table.at(column, index)
    if label == FORMULA:
        return Refusal(f"{where} is a formula with no stored value. Open the workbook and save it, to work it out.")
    problem = dates.problems.get(label, "")
    remedies: list[Remedy] = [{"weeks": other[1]}] if (other := re.search(r"--weeks (\w+)", problem)) else []
    unread = column.take(np.isnat(dates.start)).distinct
    if len(unread) <= _MOST_PASSED_OVER and not np.isnat(dates.start).all():
        remedies.append({"leave_out": [str(cell) for cell in unread if not words.is_total(str(cell))]})
    if not label:
        return Refusal(f"{where}: the date or period is blank. Fill it in or remove the row.", remedies)
    return Refusal(f"{where}: {label!r} is not a date or period: {problem}.", remedies)


def _parse_all(texts: list[str], style: Style) -> Dates:
    start, end = np.full((2, len(texts)), "NaT", dtype="datetime64[D]")
    problems = {}
    for at, text in enumerate(texts):
        try:
            start[at], end[at] = labels.parse(text, style)
        except ValueError as error:
            problems[text] = str(error)
    return Dates(start, end, problems)


def _labelled(table: Table, column: Column, texts: list[str], spelling: Spelling) -> Dates:
    shapes = [labels.shape(re.sub(r"^([0-9]{4})([0-9]{2})$", r"\1-\2", text)) for text in texts]
    patterns = {pattern for pattern, _ in shapes}
    beside_year = [min(numbers) for pattern, numbers in shapes if pattern in ("Yn", "nY")]
    follows_on = [numbers[1] == (numbers[0] + 1) % 100 for pattern, numbers in shapes if pattern == "Yn"]
    if len(follows_on) > 1 and all(follows_on):
        raise InputError(f"{table.at(column, 0)}: {texts[0]!r} spans two years. Give each period's start and end.")
    # One 2020-13 among months is a slip, not a sign of weeks.
    are_weeks = bool(beside_year) and (
        words.says(column.name, words.WEEK)
        or np.sum(np.array(beside_year) > 12) > max(0.3 * len(beside_year), len(beside_year) > 2)
    )
    halves = [numbers[1] for pattern, numbers in shapes if pattern == "YSn"]
    are_halves = bool(halves) and max(halves) <= 2 and not words.says(column.name, words.WEEK)
    system = spelling.weeks or ("mmwr" if words.words(column.name) & {"mmwr", "mmwrweek", "cdc"} else "iso")
    style = Style(spelling.date_order or "dmy", 6 if system == "mmwr" else 0, bool(are_weeks), are_halves)
    notes = []
    if not spelling.date_order and patterns & {"nnY", "nnn", "nnYnnY"}:
        style = style._replace(order=_date_order(table, column, texts, style, "nnn" in patterns))
        notes.append(f"Dates are {_ORDERS[style.order]} (--date-order changes that).")
    dates = _parse_all(texts, style)
    if are_weeks or patterns & {"YWn", "WnY"} or (patterns & {"YSn", "SnY"} and not are_halves):
        other = "iso" if system == "mmwr" else "mmwr"
        day = "Sunday" if system == "mmwr" else "Monday"
        notes.append(f"Weeks are {system.upper()} weeks, from {day} (or use --weeks {other}).")
        otherwise = _parse_all(list(dates.problems), style._replace(week_start=6 - style.week_start))
        for text in dates.problems.keys() - otherwise.problems.keys():
            dates.problems[text] += f" in {system.upper()} weeks, but has with --weeks {other}"
    if patterns & {"Nn", "nN"}:
        _refuse_days_without_year(table, column, dates.start)
    return dates._replace(notes=tuple(notes))


def _date_order(table: Table, column: Column, texts: list[str], style: Style, has_short_years: bool) -> str:
    """The one order in which the labels are dates, or else the one in which they are a regular series."""
    orders = list(_ORDERS)[: 3 if has_short_years else 2]
    found = {order: _parse_all(texts, style._replace(order=order)) for order in orders}
    fewest = min(len(dates.problems) for dates in found.values())
    starts = {order: dates.start for order, dates in found.items() if len(dates.problems) == fewest}
    best, *others = sorted(starts, key=lambda order: -_regularity(starts[order]))
    others = [order for order in others if not np.array_equal(starts[order], starts[best], equal_nan=True)]
    if not others:
        return best
    is_ample = np.count_nonzero(~np.isnat(starts[best])) >= 4
    if is_ample and _regularity(starts[best]) >= max(0.6, 2 * _regularity(starts[others[0]])):
        return best
    code = int(np.argmax(starts[best].astype(int) != starts[others[0]].astype(int)))
    choices = " or ".join(f"{starts[order][code]} (--date-order {order})" for order in (best, *others))
    cell = table.quote(column, int(np.argmax(column.codes == code)))
    message = f"{cell} could be {choices}. Dates written like 2024-01-31 need no flag."
    raise Refusal(message, ({"date_order": order} for order in (best, *others)))


def _regularity(days: np.ndarray) -> float:
    """The share of the days, weeks or months between the first date and the last that have a date."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < 2:
        return 0.0
    is_monthly = np.ptp(days - days.astype("datetime64[M]")) == 0 * DAY or all_month_ends(days)
    gaps = np.diff(STEPS["monthly" if is_monthly else "daily"].ticks(days))
    return float(len(gaps) * np.gcd.reduce(gaps) / gaps.sum())


def all_month_ends(days: np.ndarray) -> bool:
    return bool(np.all((days + DAY).astype("datetime64[M]") == days + DAY))


def _refuse_days_without_year(table: Table, column: Column, start: np.ndarray) -> None:
    """Jan-15, Jan-16, Jan-17 are days far more often than they are three Januaries."""
    gaps = np.abs(np.diff(STEPS["monthly"].ticks(start[~np.isnat(start)])))
    if len(gaps) and np.median(gaps) >= 12:
        raise InputError(
            f"{table.at(column, 0)}: {column.cells[0]!r} could be a month of a year or a day with no year. "
            "Write years with four digits."
        )


def _decimal_years(texts: list[str]) -> Dates | None:
    """1997.0833 as February 1997. The result is lone dates, so that quarters and weeks are found in the usual way."""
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
    """DHIS2's 2023April is a year, though among other months so written it would be a month."""
    years = {at: match for at, text in enumerate(texts) if (match := _FINANCIAL_YEAR.fullmatch(text))}
    if len({text[4:] for text in texts if years and labels.shape(text)[0] == "YN"}) == 1:
        for at, match in years.items():
            dates.start[at], dates.end[at] = labels.financial_year(int(match[1]), match[2])
    return dates
