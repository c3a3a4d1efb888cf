"""Second files, of populations or covariates, matched to the series by place and by date."""

from collections.abc import Sequence

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.calendar import DAY, mid_year, middle
from jaxmal.reader.columns import layouts, measures, roles
from jaxmal.reader.columns.indicators import spread_indicators
from jaxmal.reader.columns.locations import Place
from jaxmal.reader.columns.options import Options
from jaxmal.reader.columns.selection import is_location, rows_where, without_deleted
from jaxmal.reader.joining.directory import Directory
from jaxmal.reader.series import CaseSeries, populated
from jaxmal.reader.tables import words
from jaxmal.reader.tables.faults import Faults
from jaxmal.reader.tables.table import Table
from jaxmal.reader.tables.words import listed, squeezed
from jaxmal.reader.times.dates import date_fault
from jaxmal.reader.times.periods import Periods, find_periods, require_periods
from jaxmal.reader.times.spacing import spans_of_dates, step_of_dates, with_ends


def _long(table: Table, options: Options, places: Sequence[Place]) -> Table:
    table = layouts.stack_periods(layouts.with_context(without_deleted(table)))
    known = {squeezed(place.name) for place in places}
    if sum(squeezed(name) in known for name in table.names) >= min(2, len(known)) and not any(
        map(roles.is_place, table.columns)
    ):
        table = layouts.stack_places(table, (), (), is_asked=True, wants_one=False)
    shared = {key: values for key, values in options.where.items() if table.matches(key) and not is_location(key)}
    kept = rows_where(table, shared)
    return spread_indicators(table.take(kept) if kept.any() else table, ())


def _require_dated(table: Table, periods: Periods, values: Sequence[np.ndarray]) -> np.ndarray:
    is_dated = ~np.isnat(periods.dates.start)
    is_total = np.any([column.each(words.is_total) for column in table.columns], axis=0)
    is_bad = ~is_dated & ~is_total & np.isfinite(values).any(axis=0)
    if is_bad.any():
        raise date_fault(table, periods.label, periods.dates, int(is_bad.argmax()))
    return is_dated


def _repeated(table: Table, rows: np.ndarray, times: np.ndarray, values: np.ndarray, what: str) -> None:
    """Refuse two values for one time. The arrays are in order of time."""
    clash = np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))
    if len(clash):
        first, second = table.columns[0].rows[rows[clash[0] : clash[0] + 2]]
        raise InputError(f"{table.name}, rows {first} and {second} both give {what}. Keep one.")


class PopulationFile:
    """Populations by place, by time or by both."""

    def __init__(self, table: Table, options: Options, places: Sequence[Place]) -> None:
        self.table = table = _long(table, options, places)
        periods = find_periods(table, (), options.spelling)
        by_year = measures.population_columns(table, None)
        if not by_year:
            numeric = roles.value_columns(table.columns)
            numeric = [column for column in numeric if column.headers is not None] or numeric
            if len(numeric) != 1:
                raise InputError(f"{table.name} needs a column 'population'. It has {listed(table.names)}.")
            by_year = {"": numeric[0]}
        self._directory = Directory(table, [*by_year.values(), *(periods.columns if periods else ())], places)
        self._faults = Faults(table, self._directory.codes)
        decimal = options.spelling.decimal
        self._values = np.array(
            [measures.read_population(table, one, decimal, self._faults) for one in by_year.values()]
        )
        self._times = np.zeros_like(self._values)
        if "" not in by_year:
            self._times += np.array([mid_year(year) for year in by_year])[:, None]
        elif periods:
            is_dated = _require_dated(table, periods, list(self._values))
            start, end = periods.dates.start[is_dated], periods.dates.end[is_dated]
            step = step_of_dates(start)
            if np.isnat(end).all() and step in ("weekly", "monthly"):
                start, end = spans_of_dates(start, step, are_ends=options.week_ending)
            self._values[:, ~is_dated] = np.nan
            self._times[:, is_dated] = middle(start, np.where(np.isnat(end), start, end))
        self.is_shared = not self._directory.has_places
        self.is_dated = bool(self._times.any())

    def over(self, series: CaseSeries, place: Place) -> CaseSeries | None:
        """`series` with its population, or None if the file does not list the place."""
        parts = self._directory.parts(series.location, place)
        found = [people for rows in parts if (people := self._of_part(series, rows)) is not None]
        if len(found) > 1:
            self.table.note("The populations of a place's parts, ages or sexes are added up.")
        return populated(series, found) if len(found) == len(parts) > 0 else None

    def _of_part(self, series: CaseSeries, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if fault := next(filter(None, self._faults.errors[rows]), None):
            raise fault
        times, values = self._times[:, rows].ravel(), self._values[:, rows].ravel()
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(times[known], kind="stable")]
        what = f"the population of {series.location}"
        _repeated(self.table, rows[known % len(rows)], times[known], values[known], what)
        return (times[known], values[known]) if len(known) else None


class CovariateFile:
    """Covariates at any time step, averaged over the days of each period of a series."""

    def __init__(self, table: Table, options: Options, wanted: Sequence[str], places: Sequence[Place]) -> None:
        self.table = table = _long(table, options, places)
        periods = require_periods(table, (), options.spelling)
        numeric = [column for column in roles.value_columns(table.columns) if column.name and not column.is_empty]
        columns = {name: table.column(name, "--covariate") for name in wanted if table.matches(name)}
        if len(wanted) == len(numeric) == 1 and numeric[0].name == layouts.VALUE:
            columns = {wanted[0]: numeric[0]}
        self.columns = columns if wanted else {column.name: column for column in numeric}
        if not self.columns:
            raise table.unknown(wanted[0], "--covariate") if wanted else InputError(f"{table.name} has no numbers.")
        self._directory = Directory(table, [*self.columns.values(), *periods.columns], places)
        self._faults = Faults(table, self._directory.codes)
        self._values = {}
        for name, column in self.columns.items():
            self._values[name], is_bad = measures.read_covariate(table, column, options.spelling.decimal)
            self._faults.of_cells(column, is_bad, measures.NOT_A_COVARIATE)
        self._is_dated = _require_dated(table, periods, list(self._values.values()))
        # Satellite products come every 8, 10 or 16 days: each value then holds until the next.
        days = np.unique(periods.dates.start[self._is_dated])
        if np.isnat(periods.dates.end).all() and len(days) > 2 and not step_of_dates(days):
            lengths = np.diff(days, append=days[-1] + (usual := np.median(np.diff(days)))).clip(max=2 * usual)
            self._start = periods.dates.start
            self._end = self._start + lengths[np.searchsorted(days, self._start).clip(max=len(days) - 1)] - DAY
        else:
            self._start, self._end = with_ends(table, periods, Options(week_ending=options.week_ending))

    def over(self, series: CaseSeries, place: Place) -> dict[str, np.ndarray]:
        parts = self._directory.parts(series.location, place)
        if len(parts) != 1:
            raise InputError(
                f"{self.table.name} has {len(parts) or 'no'} places that fit {series.location}. Give it one, spelt as "
                "the cases spell it; rows with no column of places serve every place."
            )
        rows = parts[0]
        if fault := next(filter(None, self._faults.errors[rows]), None):
            raise fault
        rows = rows[self._is_dated[rows]]
        rows = rows[np.argsort(self._start[rows], kind="stable")]
        rows = rows[(self._end[rows] >= series.start[0]) & (self._start[rows] <= series.end[-1])]
        return {name: self._means(series, name, rows) for name in self._values}

    def _means(self, series: CaseSeries, name: str, rows: np.ndarray) -> np.ndarray:
        is_known = np.isfinite(self._values[name][rows])
        rows, gaps = rows[is_known], rows[~is_known]
        first, values = self._start[rows].astype(np.int64), self._values[name][rows]
        _repeated(self.table, rows, first, values, f"{name} on one date")
        days = np.arange(series.start[0], series.end[-1] + DAY)
        latest = np.searchsorted(first, days.astype(np.int64), side="right") - 1
        is_covered = (latest >= 0) & (days <= np.append(self._end[rows], days[0])[latest])
        edges = (series.start - days[0]).astype(int)
        covered, lengths = np.add.reduceat(is_covered.astype(int), edges), (series.end - series.start).astype(int) + 1
        if np.any(2 * covered < lengths):
            at = int(np.argmax(2 * covered < lengths))
            gaps = gaps[(self._end[gaps] >= series.start[at]) & (self._start[gaps] <= series.end[at])]
            if len(gaps):
                raise InputError(f"{self.table.quote(self.columns[name], gaps[0])} {measures.NOT_A_COVARIATE}.")
            raise InputError(
                f"{self.table.name} has no {name} for most of the period {series.label(at)} of {series.location}. "
                "Fill it in, or keep only the cases of the dates that it covers."
            )
        if np.any(covered < lengths):
            self.table.note(f"Some days have no {name}, so their periods take the mean of the other days.")
        return np.add.reduceat(np.where(is_covered, values[latest], 0.0), edges) / covered
