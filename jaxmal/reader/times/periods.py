"""Which columns give the periods."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.calendar import DAY
from jaxmal.reader.columns import roles
from jaxmal.reader.columns.options import Spelling
from jaxmal.reader.refusal import Refusal, as_flags
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed, says
from jaxmal.reader.times.dates import Dates, all_month_ends, date_fault, read_dates


class Periods(NamedTuple):
    """Each row's period, the `columns` that gave it, and its `label` for messages."""

    dates: Dates
    label: Column
    columns: list[Column]


def find_periods(table: Table, named: Sequence[str], spelling: Spelling) -> Periods | None:
    """The periods from the `named` columns or the evident ones. None if the table has no times."""
    if named:
        kinds = {one: roles.time_kind(one, is_named=True) or "period" for one in table.named(named, "--period")}
    else:
        kinds = {column: kind for column in table.columns if (kind := roles.time_kind(column))}
    whole = [column for column, kind in kinds.items() if kind == "period"]
    parts = {column: kind for column, kind in kinds.items() if kind != "period"}
    if not kinds:
        whole = [one for one in table.columns if _is_probably_time(one)][:1]
    days = [column for column, kind in parts.items() if kind == "day"]
    if whole:
        found = _from_whole(table, whole, spelling, is_named=bool(named))
        years = [column for column, kind in parts.items() if kind == "year" and column.is_numeric]
        if years and len(parts) > 1 and not any(_are_years_of(column, found.dates.start) for column in years):
            raise _which_dates(table, [[found.label.name], [column.name for column in parts]])
    elif parts:
        days = [column for column in days if says(column.name, words.DAY_OF_YEAR)]
        parts = {one: kind for one, kind in parts.items() if kind == "year" or not days} or parts
        found = _from_parts(table, parts, spelling)
    else:
        return None
    return _with_days(found, days[0]) if days and not np.isnat(found.dates.end).all() else found


def _are_years_of(column: Column, days: np.ndarray) -> bool:
    """Not so beside dates of birth. A financial or epidemiological year may be one out."""
    years = column.each(lambda cell: int(cell) if roles.is_year(cell) else -1, int)
    is_known = (years > 0) & ~np.isnat(days)
    apart = np.abs(days[is_known].astype("datetime64[Y]").astype(int) + 1970 - years[is_known])
    return not is_known.any() or bool(np.mean(apart <= 1) >= 0.9)


def _with_days(found: Periods, day: Column) -> Periods:
    """Months or years, and the number of a day in each."""
    days = _numbers(day).astype("timedelta64[D]")
    start = found.dates.start + days - DAY
    start[(days < DAY) | (start > found.dates.end)] = np.datetime64("NaT", "D")
    problems = dict.fromkeys(map(str, day.distinct), "its month or year has no such day")
    return Periods(Dates(start, start, problems), day, [*found.columns, day])


def _is_probably_time(column: Column) -> bool:
    """Under any header, 202401 is a month; under "date", text that is no date is a fault worth naming."""
    if says(column.name, words.MEASURE | words.BOOKKEEPING | words.BIRTH | words.PLACE | words.INDICATOR):
        return False
    if not column.is_numeric:
        return says(column.name, words.TIME) and not column.is_empty
    return all(len(str(cell)) in (6, 8) and labels.could_be_period(str(cell)) for cell in column.distinct)


def _from_whole(table: Table, whole: list[Column], spelling: Spelling, *, is_named: bool) -> Periods:
    ends = [column for column in whole if says(column.name, words.END)]
    starts = [column for column in whole if column not in ends]
    if is_named and len(whole) == 2 and len(ends) != 1:
        starts, ends = whole[:1], whole[1:]
    if len(ends) == 1 and starts:
        start = max(starts, key=lambda column: says(column.name, words.START))
        if is_named or says(start.name, words.START):
            return _from_both_ends(table, start, ends[0], spelling)
    # DHIS2 gives each period as an id, a name and a code; other files add the month to the date, or a date of export.
    whole = [column for column in whole if len(column.distinct) > 1] or whole
    found, errors = [], []
    for column in whole:
        try:
            found.append(Periods(read_dates(table, column, spelling), column, [column]))
        except InputError as error:
            errors.append((len(column.distinct), error))
    finest = max(len(column.distinct) for column in whole)
    alike = [one for one in found if len(one.label.distinct) == finest]
    if not alike:
        raise max(errors, key=lambda error: error[0])[1]
    best = min(alike, key=lambda one: (len(one.dates.problems), bool(one.dates.notes), np.isnat(one.dates.end).any()))
    is_nested = group_codes([column.codes for column in whole], len(table)).max() < finest
    is_lone = np.isnat(best.dates.end).all()
    if not is_nested or (is_lone and (errors or not all(_holds(one.dates, best.dates.start) for one in found))):
        raise _which_dates(table, [[column.name] for column in whole])
    return best


def _holds(dates: Dates, days: np.ndarray) -> bool:
    """Whether `dates` are `days` again, or their weeks or months, rather than the dates of another event."""
    is_known = ~np.isnat(dates.start) & ~np.isnat(days)
    start, end, days = dates.start[is_known], dates.end[is_known], days[is_known]
    if not np.isnat(end).all():
        # A week may be numbered in another system, or named for the month in which it ends.
        return bool(np.mean((days >= start - 7 * DAY) & (days <= end + 7 * DAY)) >= 0.95)
    is_coarser = len(np.unique(start)) < len(np.unique(days))
    is_calendar = len(set(start.astype(int) % 7)) == 1 or len(set(start - start.astype("datetime64[M]"))) == 1
    return bool(np.all(np.abs(days - start) <= 31 * DAY * (is_coarser and (is_calendar or all_month_ends(start)))))


def _which_dates(table: Table, choices: list[list[str]]) -> Refusal:
    flags = " or ".join(as_flags({"period": names}) for names in choices[:6])
    message = f"{table.name}: the dates could be {listed(', '.join(names) for names in choices)}. Choose with {flags}."
    return Refusal(message, ({"period": names} for names in choices))


def _from_both_ends(table: Table, first: Column, last: Column, spelling: Spelling) -> Periods:
    # Read as one column, so that 31/01/2020 among the ends settles 01/02/2020 among the starts.
    both = Column(first.name, np.concatenate([first.cells, last.cells]), np.concatenate([first.rows, last.rows]))
    dates = read_dates(table, both, spelling)
    start, end = dates.start[: len(table)], np.where(np.isnat(dates.end), dates.start, dates.end)[len(table) :]
    is_bad = ~np.isnat(start) & ~(end >= start)
    if is_bad.any():
        at = int(is_bad.argmax())
        message = f"{table.at(last, at)}: {str(last.cells[at])!r} must be a date on or after {start[at]}."
        raise Refusal(f"{message} Correct it, or use only one column with --period.", [{"period": [first.name]}])
    known = ~np.isnat(start)
    if known.any() and np.all(end[known] > start[known]) and np.isin(end[known], start[known]).mean() >= 0.5:
        end = end - DAY
        table.note(f"{last.name!r} is the day after each period.")
    return Periods(dates._replace(start=start, end=end), first, [first, last])


def _numbers(column: Column) -> np.ndarray:
    """The number of the month, week or day in each cell, or -1."""

    def number(cell: str) -> int:
        pattern, numbers = labels.shape(cell.removesuffix(".0"))
        return numbers[0] if (pattern in ("n", "#") or roles.part_of_year(cell)) and cell[0] != "-" else -1

    return column.each(number, int)


def _from_parts(table: Table, kinds: dict[Column, str], spelling: Spelling) -> Periods:
    parts: dict[str, Column] = {}
    for column, kind in kinds.items():
        other = parts.setdefault(kind, column)
        if kind == "year" and not np.array_equal(other.cells, column.cells):
            rest = [one.name for one, its in kinds.items() if its != "year"]
            raise _which_dates(table, [[year.name, *rest] for year in (other, column)])
    chosen = next(one for one in (["month", "day"], ["week"], ["month"], ["quarter"], []) if set(one) <= set(parts))
    if chosen == ["week"] and "month" in parts and _numbers(parts["week"]).max() <= 6 < len(parts["month"].distinct):
        monthly = [parts[kind].name for kind in ("year", "month") if kind in parts]
        raise Refusal(
            f"{table.name}: {parts['week'].name!r} counts weeks within a month, which have no dates. Give dates, or "
            f"read months with --period YEAR,MONTH --sum-over {parts['week'].name!r}.",
            [{"period": monthly, "sum_over": [parts["week"].name]}],
        )
    columns = [parts[kind] for kind in chosen]
    finest = (columns or list(parts.values()))[-1]
    years = parts["year"].cells if "year" in parts else np.full(len(table), _year_in_name(table, finest), dtype=object)
    if chosen == ["month"]:
        years = _calendar_years(table, years, finest, is_grid=any(one.headers is not None for one in parts.values()))
    codes = group_codes([years, *(column.codes for column in columns)], len(table))
    first = first_of_each(codes)
    marks = [{"week": "-W", "quarter": "-Q"}.get(kind, "-") for kind in chosen]
    texts = np.array([str(year) for year in years[first]], dtype=object)
    for mark, column in zip(marks, columns, strict=True):
        given = zip(_numbers(column)[first], column.cells[first], strict=True)
        texts += np.array(
            [f"{mark}{number:02}" if number >= 0 else f" ({cell})" for number, cell in given], dtype=object
        )
    label = Column(finest.name, texts[codes], finest.rows, finest.headers)
    dates = read_dates(table, label, spelling, are_months=chosen == ["month"])
    return Periods(dates, label, [*([parts["year"]] if "year" in parts else []), *columns])


def _year_in_name(table: Table, column: Column) -> str:
    for name in (table.sheet, table.caption, table.title):
        years = [number for number in re.findall("[0-9]+", name) if roles.is_year(number)]
        span = labels.two_years_in(name)
        if len(set(years)) == 1 or (span and len(years) == 2):
            table.note("The year is taken from the title, or the name of the sheet or file.")
            return span[0] if span else years[0]
    raise InputError(f"{table.name} gives the {column.name!r} but no year. Add a column 'year', or use --period.")


def _calendar_years(table: Table, years: np.ndarray, month: Column, *, is_grid: bool) -> np.ndarray:
    """In the year 2019/20, listed from July, January is in 2020."""
    numbers = _numbers(month)
    order = list(dict.fromkeys(numbers[numbers > 0].tolist()))
    spans = {year: match[1] for year in set(years) if (match := labels.two_years_in(str(year)))}
    wraps = len(order) == 12 and order[0] > 1 and np.all(np.diff(order) % 12 == 1)
    if wraps and spans:
        table.note(f"Each year runs from month {order[0]} into the next.")
        later = (numbers < order[0]).tolist()
        given = zip(years, later, strict=True)
        return np.array([str(int(spans[year]) + on) if year in spans else year for year, on in given], dtype=object)
    if spans or (wraps and is_grid):
        raise InputError(
            f"{table.name}: the year does not start in January, so a month's calendar year is unclear. Write years "
            "like 2019/20 with all twelve months in their order, or give calendar years from January."
        )
    return years


def require_periods(table: Table, named: Sequence[str], spelling: Spelling) -> Periods:
    periods = find_periods(table, named, spelling)
    if periods is None:
        raise InputError(
            f"{table.name} has no column of dates or periods such as 2024-01-31, 2024-01 or 2024W05. It has "
            f"{listed(table.names)}; name the column with --period."
        )
    if np.isnat(periods.dates.start).all():
        raise date_fault(table, periods.label, periods.dates, 0)
    for note in periods.dates.notes:
        table.note(note)
    return periods
