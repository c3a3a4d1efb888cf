"""Joins files of populations and of covariates to the case series, matching them by place name and by date."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import counts, layouts, roles
from jaxmal.reader.columns.dates import date_fault
from jaxmal.reader.columns.locations import Location, region_header
from jaxmal.reader.columns.periods import Periods, find_periods, require_periods, step_of_dates, with_ends
from jaxmal.reader.options import ReadOptions
from jaxmal.reader.place_index import PlaceIndex
from jaxmal.reader.series import DAY, STEPS, CaseSeries, mid_year, middle, with_population
from jaxmal.reader.tables import words
from jaxmal.reader.tables.table import Faults, Table
from jaxmal.reader.tables.words import listed, match_key


class SecondFiles:
    """Adds a population (a number or a table) and a table of covariates to each series.

    `places` are all those of the case files, including any that are not wanted.
    """

    def __init__(
        self,
        places: Sequence[Location],
        options: ReadOptions,
        population: float | Table | None,
        covariate_table: Table | None,
        covariates: Sequence[str],
    ) -> None:
        self._number = population if isinstance(population, float) else None
        self._populations = PopulationFile(population, options, places) if isinstance(population, Table) else None
        self._covariates = None
        self._order = list(covariates)
        self._count = 0
        self._region = region_header(places)
        self._unlisted: list[str] = []
        self.sources = [f"population {self._number:,.0f}"] if self._number else []
        if self._populations:
            self.sources.append(f"population from {Path(self._populations.table.name).name}")
        if covariate_table is not None:
            elsewhere = [name for name in covariates if name not in options.covariates]
            self._covariates = CovariateFile(covariate_table, options, elsewhere, places)
            if absent := [name for name in elsewhere if name not in self._covariates.columns]:
                raise self._covariates.table.unknown(absent[0], "--covariate")
            averaged = listed(self._covariates.columns)
            self.sources.append(f"each period's mean of {averaged} from {Path(covariate_table.name).name}")

    def added_to(self, series: CaseSeries, place: Location) -> CaseSeries:
        self._count += 1
        if self._region:
            series = replace(series, region=place.within[self._region])
        if self._number:
            series = replace(series, population=np.array(self._number), growth=np.empty(0))
        if self._populations:
            with_people = self._populations.over(series, place)
            if with_people is None:
                self._unlisted.append(series.location)
            else:
                series = with_people
        if self._covariates:
            values = series.covariates | self._covariates.over(series, place)
            series = replace(series, covariates={name: values[name] for name in [*self._order, *values]})
        return series

    def latest_population(self, name: str, place: Location, own: np.ndarray, day: np.datetime64) -> float:
        """Return the people on `day` in a place that has no series, or NaN. `own` are those in its rows, by date."""
        if not self._populations:
            return self._number or float(own[-1] if len(own) else np.nan)
        month = STEPS["monthly"].periods(day, 1)
        with contextlib.suppress(InputError):
            if found := self._populations.over(CaseSeries(name, *month, np.zeros(1)), place):
                return float(found.population[0])
        return np.nan

    def notes(self) -> list[str]:
        """Return notes for the user. Call it after every series has been through `added_to`."""
        notes = []
        if self._count > 1 and (self._number or (self._populations and self._populations.is_shared)):
            notes.append("Every place has that same population; a column or file can give each its own.")
        if self._populations and self._unlisted:
            missing = f"{self._populations.table.name} has no single population for {listed(self._unlisted, 3)}."
            if len(self._unlisted) == self._count:
                raise InputError(f"{missing} Spell the places as the cases do, or give --population a number.")
            notes.append(missing)
        if self._populations and self._populations.is_dated:
            notes.append("Populations are interpolated between their dates, and level beyond them.")
        for table in (file.table for file in (self._populations, self._covariates) if file):
            notes += [f"{Path(table.name).name}: {note}" for note in table.notes]
        return notes


def _long(table: Table, options: ReadOptions, places: Sequence[Location]) -> Table:
    """Reshape a second file to long format, applying those --where conditions whose columns it has."""
    table = layouts.stack_periods(layouts.with_context(roles.without_deleted(table)))
    known = {match_key(place.name) for place in places}
    has_places_across = sum(match_key(name) in known for name in table.names) >= min(2, len(known))
    if has_places_across and not any(map(roles.is_place, table.columns)):
        table = layouts.stack_places(table, (), (), is_asked=True, wants_one=False)
    shared = {key: own for key, own in options.where.items() if table.matches(key) and not roles.is_location(key)}
    kept = roles.rows_where(table, shared)
    return layouts.spread_indicators(table.take(kept) if kept.any() else table, ())


def _require_dated(table: Table, periods: Periods, values: Sequence[np.ndarray]) -> np.ndarray:
    """Mark the dated rows, and refuse an undated one that has values and is not a total."""
    is_dated = ~np.isnat(periods.dates.start)
    is_total = np.any([column.each(words.is_total) for column in table.columns], axis=0)
    is_bad = ~is_dated & ~is_total & np.isfinite(values).any(axis=0)
    if is_bad.any():
        raise date_fault(table, periods.label, periods.dates, int(is_bad.argmax()))
    return is_dated


def _repeated(table: Table, rows: np.ndarray, times: np.ndarray, values: np.ndarray, what: str) -> None:
    clash = np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))
    if len(clash):
        first, second = table.columns[0].rows[rows[clash[0] : clash[0] + 2]]
        raise InputError(f"{table.name}, rows {first} and {second} both give {what}. Keep one.")


class PopulationFile:
    """Populations by place, by time or by both."""

    def __init__(self, table: Table, options: ReadOptions, places: Sequence[Location]) -> None:
        self.table = table = _long(table, options, places)
        periods = find_periods(table, (), options.notation)
        by_year = counts.population_columns(table, None)
        if not by_year:
            numeric = roles.value_columns(table.columns)
            numeric = [column for column in numeric if column.headers is not None] or numeric
            if len(numeric) != 1:
                raise InputError(f"{table.name} needs a column 'population'. It has {listed(table.names)}.")
            by_year = {"": numeric[0]}
        self._index = PlaceIndex(table, [*by_year.values(), *(periods.columns if periods else ())], places)
        self._faults = Faults(table, self._index.codes)
        decimal = options.notation.decimal
        self._values = np.array([counts.read_population(table, one, decimal, self._faults) for one in by_year.values()])
        self._times = np.zeros_like(self._values)
        if "" not in by_year:
            self._times += np.array([mid_year(year) for year in by_year])[:, None]
        elif periods:
            is_dated = _require_dated(table, periods, list(self._values))
            start, end = periods.dates.start[is_dated], periods.dates.end[is_dated]
            if np.isnat(end).all() and step_of_dates(start) in ("weekly", "monthly"):
                spans = with_ends(table, periods, ReadOptions(week_ending=options.week_ending))
                start, end = spans[0][is_dated], spans[1][is_dated]
            self._values[:, ~is_dated] = np.nan
            self._times[:, is_dated] = middle(start, np.where(np.isnat(end), start, end))
        self.is_shared = not self._index.has_places
        self.is_dated = bool(self._times.any())

    def over(self, series: CaseSeries, place: Location) -> CaseSeries | None:
        """Return `series` with its population, or None if the file does not list the place."""
        parts = self._index.parts(series.location, place)
        found = [people for rows in parts if (people := self._of_part(series, rows)) is not None]
        if len(found) > 1:
            self.table.note("The populations of a place's parts, ages or sexes are added up.")
        return with_population(series, found) if len(found) == len(parts) > 0 else None

    def _of_part(self, series: CaseSeries, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if fault := next(filter(None, self._faults.errors[rows]), None):
            raise fault
        times = self._times[:, rows].ravel()
        values = self._values[:, rows].ravel()
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(times[known], kind="stable")]
        what = f"the population of {series.location}"
        _repeated(self.table, rows[known % len(rows)], times[known], values[known], what)
        return (times[known], values[known]) if len(known) else None


class CovariateFile:
    """Covariates at any time step, averaged over the days of each period of a series."""

    def __init__(self, table: Table, options: ReadOptions, wanted: Sequence[str], places: Sequence[Location]) -> None:
        self.table = table = _long(table, options, places)
        periods = require_periods(table, (), options.notation)
        numeric = [column for column in roles.value_columns(table.columns) if column.name and not column.is_empty]
        columns = {name: table.column(name, "--covariate") for name in wanted if table.matches(name)}
        if len(wanted) == len(numeric) == 1 and numeric[0].name == layouts.VALUE:
            columns = {wanted[0]: numeric[0]}
        self.columns = columns if wanted else {column.name: column for column in numeric}
        if not self.columns:
            raise table.unknown(wanted[0], "--covariate") if wanted else InputError(f"{table.name} has no numbers.")
        self._index = PlaceIndex(table, [*self.columns.values(), *periods.columns], places)
        self._faults = Faults(table, self._index.codes)
        self._values = {}
        for name, column in self.columns.items():
            self._values[name], is_bad = counts.read_covariate(table, column, options.notation.decimal)
            self._faults.of_cells(column, is_bad, counts.NOT_A_COVARIATE)
        self._is_dated = _require_dated(table, periods, list(self._values.values()))
        # Satellite products come every 8, 10 or 16 days: each value then holds until the next.
        days = np.unique(periods.dates.start[self._is_dated])
        if np.isnat(periods.dates.end).all() and len(days) > 2 and not step_of_dates(days):
            lengths = np.diff(days, append=days[-1] + (usual := np.median(np.diff(days)))).clip(max=2 * usual)
            self._start = periods.dates.start
            self._end = self._start + lengths[np.searchsorted(days, self._start).clip(max=len(days) - 1)] - DAY
        else:
            self._start, self._end = with_ends(table, periods, ReadOptions(week_ending=options.week_ending))

    def over(self, series: CaseSeries, place: Location) -> dict[str, np.ndarray]:
        """Return each covariate's mean over each period of `series`."""
        parts = self._index.parts(series.location, place)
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
        first = self._start[rows].astype(np.int64)
        values = self._values[name][rows]
        _repeated(self.table, rows, first, values, f"{name} on one date")
        days = np.arange(series.start[0], series.end[-1] + DAY)
        latest = np.searchsorted(first, days.astype(np.int64), side="right") - 1
        is_covered = (latest >= 0) & (days <= np.append(self._end[rows], days[0])[latest])
        edges = (series.start - days[0]).astype(int)
        covered = np.add.reduceat(is_covered.astype(int), edges)
        lengths = (series.end - series.start).astype(int) + 1
        if np.any(2 * covered < lengths):
            at = int(np.argmax(2 * covered < lengths))
            gaps = gaps[(self._end[gaps] >= series.start[at]) & (self._start[gaps] <= series.end[at])]
            if len(gaps):
                raise InputError(f"{self.table.quote(self.columns[name], gaps[0])} {counts.NOT_A_COVARIATE}.")
            raise InputError(
                f"{self.table.name} has no {name} for most of the period {series.label(at)} of {series.location}. "
                "Fill it in, or keep only the cases of the dates that it covers."
            )
        if np.any(covered < lengths):
            self.table.note(f"Some days have no {name}, so their periods take the mean of the other days.")
        return np.add.reduceat(np.where(is_covered, values[latest], 0.0), edges) / covered
