"""Finds the columns that give each row's period, and infers the length of periods that are given by one date."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import roles
from jaxmal.reader.columns.dates import Dates, all_month_ends, date_fault, read_dates
from jaxmal.reader.options import Notation, ReadOptions
from jaxmal.reader.refusal import Refusal, Remedy, as_flags
from jaxmal.reader.series import DAY, STEPS, Step
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed, mentions

Spans = tuple[np.ndarray, np.ndarray]
_NAMES = list(STEPS)
_LENGTHS = np.array([step.days for step in STEPS.values()])
# By calendar: how headers abbreviate it, and how its months begin.
_CALENDARS = {
    "Ethiopian": ("e[.]?c|efy|ethiopian", r"mesk t[ie][kq] h.dar tah t.rr?\b yek meg mi[ay] g.nb sen[ei] haml neh"),
    "Nepali": ("b[.]?s|nepali", "bais je[sty] ash?a[rd] sh?r?aw bhad as..?[oi] kart ma[nr]g po?us magh p?[fh]al chai"),
}


class Periods(NamedTuple):
    """Each row's period, the `columns` that gave it, and its `label` for messages."""

    dates: Dates
    label: Column
    columns: list[Column]


def find_periods(table: Table, named: Sequence[str], notation: Notation) -> Periods | None:
    """Return the periods from the `named` columns, or else from those that hold times. None if there are none."""
    if named:
        columns = table.named(named, "--period")
        kinds = {one: one.kind or roles.time_kind(one, is_named=True) or "period" for one in columns}
    else:
        kinds = {column: kind for column in table.columns if (kind := roles.time_kind(column))}
    whole = [column for column, kind in kinds.items() if kind == "period"]
    parts = {column: kind for column, kind in kinds.items() if kind != "period"}
    if not kinds:
        whole = [one for one in table.columns if _is_probably_time(one)][:1]
    days = [column for column, kind in parts.items() if kind == "day"]
    if whole:
        found = _from_whole(table, whole, notation, is_named=bool(named))
        years = [column for column, kind in parts.items() if kind == "year" and column.is_numeric]
        # One date throughout may only stamp the export.
        is_stamp = len(found.label.distinct) == 1 and bool(np.isnat(found.dates.end).all())
        agrees = any(_are_years_of(column, found.dates.start, 1 - is_stamp) for column in years)
        if years and (len(parts) > 1 or is_stamp) and not agrees:
            raise _which_dates(table, [[found.label.name], [column.name for column in parts]])
    elif parts:
        days = [column for column in days if mentions(column.name, words.DAY_OF_YEAR)]
        parts = {one: kind for one, kind in parts.items() if kind == "year" or not days} or parts
        found = _from_parts(table, parts, notation)
    else:
        return None
    return _with_days(found, days[0]) if days and not np.isnat(found.dates.end).all() else found


def _are_years_of(column: Column, days: np.ndarray, slack: int) -> bool:
    """Whether a column holds the years of `days`. A financial or epidemiological year needs a `slack` of one."""
    years = column.each(lambda cell: int(cell) if roles.is_year(cell) else -1, int)
    is_known = (years > 0) & ~np.isnat(days)
    apart = np.abs(days[is_known].astype("datetime64[Y]").astype(int) + 1970 - years[is_known])
    return not is_known.any() or bool(np.mean(apart <= slack) >= 0.9)


def _with_days(found: Periods, day: Column) -> Periods:
    days = _numbers(day).astype("timedelta64[D]")
    start = found.dates.start + days - DAY
    start[(days < DAY) | (start > found.dates.end)] = np.datetime64("NaT", "D")
    problems = dict.fromkeys(map(str, day.distinct), "its month or year has no such day")
    return Periods(Dates(start, start, problems), day, [*found.columns, day])


def _is_probably_time(column: Column) -> bool:
    """Whether a column holds ids such as 202401 under any header, or any text under one such as "date"."""
    if mentions(column.name, words.MEASURE | words.BOOKKEEPING | words.BIRTH | words.PLACE | words.INDICATOR):
        return False
    if not column.is_numeric:
        return mentions(column.name, words.TIME) and not column.is_empty
    return all(len(str(cell)) in (6, 8) and labels.could_be_period(str(cell)) for cell in column.distinct)


def _from_whole(table: Table, whole: list[Column], notation: Notation, *, is_named: bool) -> Periods:
    """Choose among columns of whole dates: a start and an end, or else the finest if the others agree with it."""
    ends = [column for column in whole if mentions(column.name, words.END)]
    starts = [column for column in whole if column not in ends]
    if is_named and len(whole) == 2 and len(ends) != 1:
        starts, ends = whole[:1], whole[1:]
    if len(ends) == 1 and starts:
        start = max(starts, key=lambda column: mentions(column.name, words.START))
        if is_named or mentions(start.name, words.START):
            return _from_both_ends(table, start, ends[0], notation)
    # DHIS2 gives each period as an id, a name and a code; other files add the month to the date, or a date of export.
    whole = [column for column in whole if len(column.distinct) > 1] or whole
    found, errors = [], []
    for column in whole:
        try:
            found.append(Periods(read_dates(table, column, notation), column, [column]))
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
    """Whether `dates` are `days` again, or their weeks or months, and not the dates of another event."""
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


def _from_both_ends(table: Table, first: Column, last: Column, notation: Notation) -> Periods:
    # Read as one column, so that 31/01/2020 among the ends settles 01/02/2020 among the starts.
    both = Column(first.name, np.concatenate([first.cells, last.cells]), np.concatenate([first.rows, last.rows]))
    dates = read_dates(table, both, notation)
    start = dates.start[: len(table)]
    end = np.where(np.isnat(dates.end), dates.start, dates.end)[len(table) :]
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
    """Return the number of the month, week or day in each cell, or -1."""

    def number(cell: str) -> int:
        pattern, numbers = labels.shape(cell.removesuffix(".0"))
        return numbers[0] if (pattern in ("n", "#") or roles.part_of_year(cell)) and cell[0] != "-" else -1

    return column.each(number, int)


def _from_parts(table: Table, kinds: dict[Column, str], notation: Notation) -> Periods:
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
    year = parts.get("year") or Column("", np.full(len(table), _year_in_name(table, finest, notation)), finest.rows)
    years = _calendar_years(table, year, finest if chosen == ["month"] else None)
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
    dates = read_dates(table, label, notation, are_months=chosen == ["month"])
    return Periods(dates, label, [*([parts["year"]] if "year" in parts else []), *columns])


def _year_in_name(table: Table, column: Column, notation: Notation) -> str:
    for name in (table.sheet, table.caption, table.title):
        years = [number for number in re.findall("[0-9]+", name) if roles.is_year(number)]
        span = labels.two_years_in(name)
        if len(set(years)) == 1 or (span and len(years) == 2):
            table.note("The year is taken from the title, or the name of the sheet or file.")
            return span[0] if span else years[0]
    if notation.year:
        return notation.year
    raise InputError(
        f"{table.name} gives the {column.name!r} but no year. Give it with --since YEAR, in the file's name, or in a "
        "column 'year'."
    )


def _calendar_years(table: Table, year: Column, month: Column | None) -> np.ndarray:
    """Convert financial years to calendar years: in 2019/20, listed from July, January is in 2020."""
    numbers = _numbers(month) if month else np.empty(0)
    order = list(dict.fromkeys(numbers[numbers > 0].tolist()))
    wraps = len(order) == 12 and order[0] > 1 and np.all(np.diff(order) % 12 == 1)
    spans = {one: int(match[1]) for one in year.distinct if month and (match := labels.two_years_in(str(one)))}
    if wraps and mentions(year.name, words.START | words.END):
        spans |= {one: int(one) - mentions(year.name, words.END) for one in year.distinct if roles.is_year(str(one))}
    if wraps and spans:
        table.note(f"Each year runs from month {order[0]} into the next.")
        given = zip(year.cells, (numbers < order[0]).tolist(), strict=True)
        return np.array([str(spans[one] + on) if one in spans else one for one, on in given], dtype=object)
    if spans or (mentions(year.name, words.FISCAL) and not year.kind):
        raise InputError(
            f"{table.name}: the year may not start in January, so the calendar year is unclear. Write years like "
            "2019/20 with all twelve months in their order, or name calendar years with --period."
        )
    return year.cells


def require_periods(table: Table, named: Sequence[str], notation: Notation) -> Periods:
    periods = find_periods(table, named, notation)
    if calendar := _other_calendar(table, periods):
        raise InputError(
            f"{table.name}: the periods seem to be in the {calendar} calendar. Add a column of the Gregorian months "
            "that hold most of their days, and name it with --period."
        )
    if periods is None:
        raise InputError(
            f"{table.name} has no column of dates or periods such as 2024-01-31, 2024-01 or 2024W05. It has "
            f"{listed(filter(None, table.audit.headers))}; name the column with --period."
        )
    if np.isnat(periods.dates.start).all():
        raise date_fault(table, periods.label, periods.dates, 0)
    _refuse_wrapped_years(table, periods)
    for note in periods.dates.notes:
        table.note(note)
    return periods


def _other_calendar(table: Table, periods: Periods | None) -> str | None:
    """Return the calendar that a header, the names of months, or years far in the future show."""
    start = periods.dates.start if periods else np.full(len(table), "NaT", dtype="datetime64[D]")
    months = STEPS["monthly"].ticks(start) % 12 + 1
    used = " ".join(f"{one.name} {one.cells[0]}" for one in periods.columns) if periods else ""
    for calendar, (marks, names) in _CALENDARS.items():
        pattern = re.compile("|".join(rf"\b({name})" for name in names.split()))

        def number(text: str, pattern: re.Pattern[str] = pattern) -> int:
            return (match.lastindex or 0) if (match := pattern.search(words.fold(text))) else 0

        in_headers = list(filter(None, map(number, table.audit.headers[:40])))
        if re.search(rf"(?<![a-z])({marks})(?![a-z])", words.fold(used)) or np.sum(np.diff(in_headers) == 1) > 5:
            return calendar
        for column in (one for one in table.columns if mentions(one.name, words.TIME) and not one.is_numeric):
            numbers = column.each(number, int)
            # Beside Gregorian dates, the first month is not January.
            if np.mean(numbers == months if np.ptp(months) else numbers > 0) > 0.5:
                return calendar
    is_far = start[~np.isnat(start)] > np.datetime64("today") + 20 * 365 * DAY
    return "Nepali" if len(is_far) and is_far.all() else None


def _refuse_wrapped_years(table: Table, periods: Periods) -> None:
    """Refuse rows that run from the end of a year on to its own start, as a financial year of one number does."""
    others = [one for one in table.columns if one not in periods.columns and not roles.value_columns((one,))]
    dated = np.flatnonzero(~np.isnat(periods.dates.end))
    groups = group_codes([one.codes[dated] for one in others if not roles.time_kind(one)], len(dated))
    order = np.argsort(groups, kind="stable")
    rows, groups = dated[order], groups[order]
    start, after = periods.dates.start[rows], periods.dates.end[rows] + DAY
    is_next = groups[1:] == groups[:-1]
    gaps = (start[1:] - after[:-1]).astype(int)
    is_new_year = is_next & ((after + 4 * DAY).astype("datetime64[Y]") > after - 4 * DAY)[:-1]
    wraps = is_new_year & (np.abs(gaps + 367) <= 4) & (start[1:] < start[:-1])
    is_in_order = np.sum(is_next & (gaps == 0) | wraps) >= 0.7 * is_next.sum()
    has_repeats = group_codes([groups, start.astype(int)], len(rows)).max(initial=-1) + 1 < len(rows)
    if 2 * wraps.sum() > is_new_year.sum() and is_in_order and not has_repeats:
        at = int(wraps.argmax())
        raise InputError(
            f"{table.quote(periods.label, rows[at + 1])} follows {str(periods.label.cells[rows[at]])!r}. Correct its "
            "year, or write a financial year like 2020-21."
        )


def step_of_dates(days: np.ndarray) -> str | None:
    """Return the frequency that the spacing of lone dates implies, or None."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < 2:
        return None
    gaps = np.diff(days).astype(int)
    month_gaps = np.diff(STEPS["monthly"].ticks(days))
    by_step = {step: name for name, step in STEPS.items()}
    is_same_day = len(set(days - days.astype("datetime64[M]"))) == 1 or all_month_ends(days)
    # Fortnights start afresh with the year, so a gap across New Year says nothing of their length.
    within_year = np.diff(STEPS["yearly"].ticks(days + 3 * DAY)) == 0
    common = int(np.gcd.reduce(gaps[within_year] if within_year.sum() > 5 and np.all(gaps % 7 == 0) else gaps))
    if not is_same_day and common % 7 == 0 and gaps.min() <= 28 and (gaps.min() < 28 or common == 28):
        return by_step.get(Step("D", common), "weekly")
    if month_gaps.min() > 0 and np.median(gaps) >= 28:
        return by_step.get(Step("M", int(np.gcd.reduce(month_gaps))), "monthly")
    if np.median(gaps) == 7 and gaps.min() >= 5 and np.abs(_nearest(gaps, 7)).max() <= 2:
        return "weekly"
    return "daily" if np.median(gaps) <= 3 and np.mean(gaps == 1) >= 0.2 else None


def _nearest(days: np.ndarray, size: int) -> np.ndarray:
    """Return how far each number is past the nearest multiple of `size`."""
    return (days + size // 2) % size - size // 2


def spans_of_dates(days: np.ndarray, frequency: str, *, are_ends: bool) -> Spans:
    step = STEPS[frequency]
    ticks = step.ticks(days)
    if step.unit == "D":
        ticks = ticks - are_ends * (step.size - 1)
    elif are_ends or all_month_ends(days):
        ticks = ticks - step.size + 1
    elif np.any(days != step.first_days(ticks)):
        ticks = ticks - ticks % step.size
    start = step.first_days(ticks)
    return start, step.last_days(start)


def with_ends(table: Table, periods: Periods, options: ReadOptions, others: np.ndarray | None = None) -> Spans:
    """Return each row's first and last day.

    `others` are the dates of all the files, which settle the frequency where one file has too few dates.
    """
    start, end = periods.dates.start.copy(), periods.dates.end.copy()
    names = [one for one in table.columns if one not in periods.columns and roles.is_place(one)]
    places = group_codes([column.codes for column in names], len(table))
    lone = np.isnat(end) & ~np.isnat(start)
    dated = ~np.isnat(start)
    if lone.any():
        days = start[lone]
        found = step_of_dates(start[lone])
        if len(np.unique(days)) < 3 and others is not None:
            found = step_of_dates(np.concatenate([days, others]))
        if np.sum(~np.isnat(end)) > lone.sum():  # A spreadsheet turned a few of the months into dates.
            found = step_of_dates(start)
        start[lone], end[lone] = _lone_spans(table, periods, options, days, places[lone], found)
        if options.week_ending or mentions(periods.label.name, words.END):
            others = None  # They would be last days, and cannot align first days.
    start[dated], end[dated] = _regularised(table, start[dated], end[dated], places[dated], others)
    return start, end


def _lone_spans(
    table: Table, periods: Periods, options: ReadOptions, days: np.ndarray, places: np.ndarray, found: str | None
) -> Spans:
    """Return the periods for which lone dates stand, given the frequency `found` from their overall spacing."""
    are_ends = options.week_ending or mentions(periods.label.name, words.END)
    frequency = options.frequency
    steps = np.full(len(days), -1)
    if not options.blanks_as_zeros:
        steps = _steps_of_runs(days, places, found, are_ends=are_ends or all_month_ends(days))
    shortest = _NAMES.index(found) if found else steps[steps >= 0].min(initial=len(STEPS))
    is_longer = steps > shortest
    if is_longer.any():
        at = int(is_longer.argmax())
        table.note(f"The spacing of the dates changes: around {days[at]} they are {_NAMES[steps[at]]}.")
        rest = np.unique(days[~is_longer])
        found = (found or step_of_dates(rest)) if len(rest) > 2 else _NAMES[shortest]
    if found is None:
        if frequency not in (None, "daily") and (parts := _parts_of_cycle(days, are_ends=are_ends)):
            table.note(f"Each date {'ends' if are_ends else 'starts'} a period that reaches the one beside it.")
            return parts
        found = _as_told(table, periods, np.unique(days), options)
    elif frequency and STEPS[found].days > STEPS[frequency].days:
        table.note(f"The dates are {found}, so most {frequency} periods have no report (--frequency).")
        found = frequency
    if found == "weekly":
        table.note("Each date ends its week." if are_ends else "Each date starts its week (or use --week-ending).")
    elif found == "monthly" and not is_longer.any() and (are_ends or mentions(periods.label.name, words.START)):
        days = days + (-14 if are_ends else 14) * DAY  # A month from the 26th is mostly the next.
    steps[~is_longer] = _NAMES.index(found)
    start, end = days.copy(), days.copy()
    for step in np.unique(steps):
        start[steps == step], end[steps == step] = spans_of_dates(days[steps == step], _NAMES[step], are_ends=are_ends)
    return start, end


def _steps_of_runs(days: np.ndarray, places: np.ndarray, found: str | None, *, are_ends: bool) -> np.ndarray:
    """For each date in a run of evenly spaced ones, return the spacing's index in STEPS, and otherwise -1.

    A place is judged only if most of its dates are in runs. One that drops its zeros has a few by chance.
    """
    codes = group_codes([places, days.astype(np.int64)], len(days))
    first = first_of_each(codes)
    order = np.lexsort((days[first].astype(np.int64) * (-1 if are_ends else 1), places[first]))
    dates, place = days[first][order], places[first][order]
    is_last = np.append(place[1:] != place[:-1], True)
    gaps = np.where(is_last, 10**6, np.abs(np.diff(dates, append=dates[-1]).astype(int)))
    months = STEPS["monthly"].ticks(dates)
    kinds = np.full(len(dates), -1)
    for kind, step in enumerate(STEPS.values()):
        is_step = gaps == step.size
        if step.unit == "M":
            is_step = (np.abs(gaps - step.days) <= 3) & (np.abs(np.diff(months, append=0)) == step.size)
            is_step &= (gaps != 28) | (np.roll(gaps, 1) != 28) & (np.roll(gaps, -1) != 28)
            # Quarters and half-years start in January, April, July or October.
            is_step &= step.size not in (3, 6) or (months + are_ends) % 3 == 0
        kinds[is_step] = kind
    run = np.cumsum(np.append(True, kinds[1:] != kinds[:-1]))
    at_edge = np.isin(run, run[np.roll(is_last, 1) | np.roll(is_last, -1)]) & (kinds >= _NAMES.index("quarterly"))
    # Absent reports often leave a few gaps of two periods in a row.
    is_double = np.round(_LENGTHS[kinds] / STEPS[found or "daily"].days) == 2
    kinds[np.bincount(run)[run] < np.where(is_double, 6, 3 - at_edge)] = -1
    # A run's last date is of its kind too, if there is room before the next.
    before = np.where(np.roll(is_last, 1), -1, np.roll(kinds, 1))
    kinds = np.where((kinds < 0) & (gaps >= 0.9 * _LENGTHS[before]), before, kinds)
    size = np.bincount(place)
    kinds[((np.bincount(place, kinds >= 0) < 0.8 * size) | (size < 5))[place]] = -1
    return kinds[np.argsort(order)][codes]


def _parts_of_cycle(days: np.ndarray, *, are_ends: bool) -> Spans | None:
    """Return the periods if the dates are the same few days of each month (1st, 11th, 21st) or week."""
    are_ends = are_ends or np.mean((days + DAY).astype("datetime64[M]") == days + DAY) >= 0.2
    edges = days + are_ends * DAY
    for cycle in (STEPS["monthly"], STEPS["weekly"]):
        origins = cycle.first_days(cycle.ticks(edges) // cycle.size * cycle.size)
        offsets = np.unique(edges - origins)
        count = int(np.ptp(cycle.ticks(origins))) // cycle.size + 3
        cycles = cycle.periods(cycle.first_days(cycle.ticks(origins.min()) - cycle.size), count)[0]
        every = np.unique(cycles[:, None] + offsets)
        at = np.searchsorted(every, edges)
        is_regular = 2 <= len(offsets) <= 6 and len(np.unique(at)) >= max(0.8 * (np.ptp(at) + 1), 2 * len(offsets))
        if is_regular and (cycle.unit == "D" or offsets[0] == 0 * DAY):
            return every[at - are_ends], every[at + 1 - are_ends] - DAY
    return None


def _as_told(table: Table, periods: Periods, days: np.ndarray, options: ReadOptions) -> str:
    """Return the frequency of unevenly spaced dates from the options, or refuse.

    They are single days only if the user says so, since totals over several days look the same.
    """
    frequency = options.frequency
    gaps = np.diff(days).astype(int)
    if frequency:
        step = STEPS[frequency]
        fits = (
            len(days) < 3
            or 0.8 <= np.median(gaps) / step.days <= 1.2
            or not np.any(np.diff(step.ticks(days)) % step.size)
        )
        if fits and (len(days) < 3 or np.median(gaps) >= 0.8 * step.days):
            return frequency
        if options.blanks_as_zeros:
            return "daily"
    if len(days) < 2:
        message = f"{table.name} has only the date {days[0]}. Say how long its period is with --frequency."
        raise Refusal(message, ({"frequency": name} for name in ("monthly", "weekly", "daily")))
    odd = int(np.argmax(gaps % np.sort(gaps)[len(gaps) // 2] != 0)) + 1
    at = int(np.argmax(periods.dates.start == days[odd]))
    remedies: list[Remedy] = [{"frequency": "weekly"}, {"frequency": "monthly"}]
    remedies += [{"frequency": "daily"}, {"frequency": frequency or "monthly", "blanks_as_zeros": True}]
    raise Refusal(
        f"{table.at(periods.label, at)}: the dates are not evenly spaced ({days[odd]} follows {days[odd - 1]}). "
        "Correct it, or give each row a start and an end. If the rows are even parts of weeks or months, add them up "
        "with --frequency; if each is one day, use --frequency daily, or --blanks-as-zeros if other days had no cases.",
        remedies,
    )


def _regularised(
    table: Table, start: np.ndarray, end: np.ndarray, places: np.ndarray, others: np.ndarray | None
) -> Spans:
    """Put on a regular grid weeks that slip, fortnights that restart each year, and months that close early."""
    first = start.astype(np.int64)
    lengths = (end - start).astype(int) + 1
    size = int(np.median(lengths))
    if 29 <= size <= 31 and lengths.min() >= 27 and lengths.max() <= 32:
        months = spans_of_dates(start + 14 * DAY, "monthly", are_ends=False)
        if not np.array_equal(months, (start, end)):
            table.note("Each period is taken as the calendar month that holds most of its days.")
        return months
    # The 22nd to the 31st is a part of a month, and shows that the 1st to the 7th is one too.
    if size not in (7, 14, 28) or np.any((lengths > 9) & (lengths < 14)):
        return start, end
    all_starts = first if others is None else others[~np.isnat(others)].astype(np.int64)
    if size == 7:
        is_movable = np.abs(lengths - 7) <= 2
        moved = _on_usual_weekday(first, lengths, is_movable, places, first if len(set(places)) > 1 else all_starts)
        what = "Weeks that slip are put on the regular weeks"
    else:
        is_movable = np.isin(lengths, (size, size - 7, size + 7))
        moved = _end_to_end(first, np.union1d(first, all_starts), size)
        what = "The periods start afresh each year, and are laid end to end instead"
    if moved is None:
        return start, end
    is_moved = is_movable & ((moved != first) | (lengths != size))
    if is_moved.any():
        most = max(np.abs(moved - first)[is_moved].max(), np.abs(moved + size - first - lengths)[is_moved].max())
        table.note(f"{what}: from {start[is_moved].min()}, dates move by up to {most} day{'s' * int(most > 1)}.")
    moved = moved.astype("datetime64[D]")
    return np.where(is_moved, moved, start), np.where(is_moved, moved + (size - 1) * DAY, end)


def _on_usual_weekday(
    first: np.ndarray, lengths: np.ndarray, is_week: np.ndarray, places: np.ndarray, known: np.ndarray
) -> np.ndarray | None:
    """Move first days to the commonest weekday. Returns None if each place's weeks are already regular."""
    phases = group_codes([places[is_week], first[is_week] % 7], int(is_week.sum())).max(initial=-1) + 1
    if np.all(lengths[is_week] == 7) and phases == len(set(places[is_week])) and len(set(known % 7)) <= phases:
        return None
    usual = np.bincount((known if len(known) > len(first) else first[is_week]) % 7).argmax()
    return first - _nearest(first - usual, 7)


def _end_to_end(first: np.ndarray, known: np.ndarray, size: int) -> np.ndarray | None:
    """Space first days `size` apart. Returns None unless they fall out of step, and only at New Year."""
    gaps = np.diff(known)
    restarts = known[1:][gaps % size != 0].astype("datetime64[D]") + 3 * DAY
    if not len(restarts) or np.any(gaps % 7) or np.any(STEPS["monthly"].ticks(restarts) % 12 > 0):
        return None
    slots = np.append(0, np.cumsum(np.maximum((gaps + size // 2 - 1) // size, 1)))
    return (known[0] + size * slots)[np.searchsorted(known, first)]
