"""How long a period is that only one date stands for, and periods that slip out of step."""

import numpy as np

from jaxmal.reader.calendar import DAY, STEPS, Step
from jaxmal.reader.columns import roles
from jaxmal.reader.columns.options import Options
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.tables import words
from jaxmal.reader.tables.table import Table, first_of_each, group_codes
from jaxmal.reader.tables.words import says
from jaxmal.reader.times.dates import all_month_ends
from jaxmal.reader.times.periods import Periods

Spans = tuple[np.ndarray, np.ndarray]
_NAMES = list(STEPS)
_LENGTHS = np.array([step.days for step in STEPS.values()])


def step_of_dates(days: np.ndarray) -> str | None:
    """The kind of period that lone dates stand for, where their spacing shows it."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < 2:
        return None
    gaps, month_gaps = np.diff(days).astype(int), np.diff(STEPS["monthly"].ticks(days))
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
    """How far each number is past the nearest multiple of `size`."""
    return (days + size // 2) % size - size // 2


def spans_of_dates(days: np.ndarray, frequency: str, *, are_ends: bool) -> Spans:
    """The period for which each date stands."""
    step = STEPS[frequency]
    ticks = step.ticks(days)
    if step.unit == "D":
        ticks = ticks - are_ends * (step.size - 1)
    elif np.all(days == step.first_days(ticks)) and not are_ends:
        pass
    elif are_ends or all_month_ends(days):
        ticks = ticks - step.size + 1
    else:
        ticks = ticks - ticks % step.size
    start = step.first_days(ticks)
    return start, step.last_days(start)


def with_ends(table: Table, periods: Periods, options: Options, others: np.ndarray | None = None) -> Spans:
    """First and last days. `others` are the dates of all the files, which settle what one file's spacing does not."""
    start, end = periods.dates.start.copy(), periods.dates.end.copy()
    names = [one for one in table.columns if one not in periods.columns and roles.is_place(one)]
    places = group_codes([column.codes for column in names], len(table))
    lone, dated = np.isnat(end) & ~np.isnat(start), ~np.isnat(start)
    if lone.any():
        days, found = start[lone], step_of_dates(start[lone])
        if len(np.unique(days)) < 3 and others is not None:
            found = step_of_dates(np.concatenate([days, others]))
        if np.sum(~np.isnat(end)) > lone.sum():  # A spreadsheet turned a few of the months into dates.
            found = step_of_dates(start)
        start[lone], end[lone] = _lone_spans(table, periods, options, days, places[lone], found)
    earlier = (
        None
        if others is None or lone.any() and (options.week_ending or says(periods.label.name, words.END))
        else others
    )
    start[dated], end[dated] = _in_step(table, start[dated], end[dated], places[dated], earlier)
    return start, end


def _lone_spans(
    table: Table, periods: Periods, options: Options, days: np.ndarray, places: np.ndarray, found: str | None
) -> Spans:
    are_ends, frequency = options.week_ending or says(periods.label.name, words.END), options.frequency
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
    steps[~is_longer] = _NAMES.index(found)
    start, end = days.copy(), days.copy()
    for step in np.unique(steps):
        start[steps == step], end[steps == step] = spans_of_dates(days[steps == step], _NAMES[step], are_ends=are_ends)
    return start, end


def _steps_of_runs(days: np.ndarray, places: np.ndarray, found: str | None, *, are_ends: bool) -> np.ndarray:
    """For a date in a run of evenly spaced ones, the spacing's place in STEPS; else -1.

    A place is judged only if most of its dates are in runs. One that drops its zeros has a few by chance.
    """
    codes = group_codes([places, days.astype(np.int64)], len(days))
    first = first_of_each(codes)
    order = np.lexsort((days[first].astype(np.int64) * (-1 if are_ends else 1), places[first]))
    dates, place = days[first][order], places[first][order]
    is_last = np.append(place[1:] != place[:-1], True)
    gaps = np.where(is_last, 10**6, np.abs(np.diff(dates, append=dates[-1]).astype(int)))
    months, kinds = STEPS["monthly"].ticks(dates), np.full(len(dates), -1)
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
    """The periods, if the dates are the same few days of each month (the 1st, 11th and 21st) or of each week."""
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


def _as_told(table: Table, periods: Periods, days: np.ndarray, options: Options) -> str:
    """What uneven dates stand for. They are single days only on the user's word, since totals look the same."""
    frequency, gaps = options.frequency, np.diff(days).astype(int)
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


def _in_step(table: Table, start: np.ndarray, end: np.ndarray, places: np.ndarray, others: np.ndarray | None) -> Spans:
    """Weeks that slip by a day or so, and fortnights that start afresh after a 53rd week, on one regular grid."""
    first, lengths = start.astype(np.int64), (end - start).astype(int) + 1
    size = int(np.median(lengths))
    # The 22nd to the 31st is a part of a month, and shows that the 1st to the 7th is one too.
    if size not in (7, 14, 28) or np.any((lengths > 9) & (lengths < 14)):
        return start, end
    known = first if others is None or len(set(places)) > 1 else others[~np.isnat(others)].astype(np.int64)
    if size == 7:
        is_week = np.abs(lengths - 7) <= 2
        phases = group_codes([places[is_week], first[is_week] % 7], int(is_week.sum())).max(initial=-1) + 1
        if np.all(lengths[is_week] == 7) and phases == len(set(places[is_week])) and len(set(known % 7)) <= phases:
            return start, end
        usual = np.bincount((known if len(known) > len(first) else first[is_week]) % 7).argmax()
        moved = first - _nearest(first - usual, 7)
        what = "Weeks that slip are put on the regular weeks"
    else:
        known = np.union1d(first, first if others is None else others[~np.isnat(others)].astype(np.int64))
        is_week, gaps = np.isin(lengths, (size, size - 7, size + 7)), np.diff(known)
        restarts = known[1:][gaps % size != 0].astype("datetime64[D]") + 3 * DAY
        if not len(restarts) or np.any(gaps % 7) or np.any(STEPS["monthly"].ticks(restarts) % 12 > 0):
            return start, end
        slots = np.append(0, np.cumsum(np.maximum((gaps + size // 2 - 1) // size, 1)))
        moved = (known[0] + size * slots)[np.searchsorted(known, first)]
        what = "The periods start afresh each year, and are laid end to end instead"
    is_moved = is_week & ((moved != first) | (lengths != size))
    if is_moved.any():
        most = max(np.abs(moved - first)[is_moved].max(), np.abs(moved + size - first - lengths)[is_moved].max())
        table.note(f"{what}: from {start[is_moved].min()}, dates move by up to {most} day{'s' * int(most > 1)}.")
    moved = moved.astype("datetime64[D]")
    return np.where(is_moved, moved, start), np.where(is_moved, moved + (size - 1) * DAY, end)
