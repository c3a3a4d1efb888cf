"""`read_cases`, the reader's entry point: it runs each step from files to series, and writes the summary."""

import datetime
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import PathLike, without_paths
from jaxmal.reader import checks
from jaxmal.reader.assembly import Assembler, RecordsByPlace, gather, population_points
from jaxmal.reader.columns import dates
from jaxmal.reader.options import Notation, ReadOptions
from jaxmal.reader.second_files import SecondFiles
from jaxmal.reader.series import (
    COMPANION_COUNTS,
    DAY,
    MAX_RISES,
    RUNNING_TOTALS,
    STEPS,
    CaseSeries,
    PlaceFault,
    running_rises,
)
from jaxmal.reader.tables.audit import Account, Reason
from jaxmal.reader.tables.cells import readings, tidy
from jaxmal.reader.tables.sources import Source, read_tables
from jaxmal.reader.tables.table import Table
from jaxmal.reader.tables.words import listed

Names = str | Sequence[str] | None
_FAULTY = Reason("for a fault in their place")


def read_cases(
    source: Source,
    *,
    cases: Names = None,
    period: Names = None,
    location: Names = None,
    where: Mapping[str, str | float | Sequence[str | float]] | None = None,
    population: float | PathLike | pd.DataFrame | None = None,
    covariates: Names = None,
    covariate_file: PathLike | pd.DataFrame | None = None,
    completeness: str | None = None,
    sum_over: Names = None,
    frequency: str | None = None,
    places_across: bool = False,
    line_list: bool = False,
    sheet: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    week_ending: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    dashes: str | None = None,
    blanks_as_zeros: bool = False,
    drop_last: bool = False,
    zero_runs_unobserved: bool = False,
    unobserved: Names = None,
    on_fault: Callable[[str, str], None] | None = None,
    under_five: Names = None,
    imported: Names = None,
    tested: Names = None,
    suspected: Names = None,
    deaths: Names = None,
    since: str | datetime.date | None = None,
    until: str | datetime.date | None = None,
    leave_out: Names = None,
    missing: Names = None,
    time_zone: str | None = None,
    explain: bool = False,
    cases_only: bool = False,
) -> list[CaseSeries]:
    """Read case counts from a file, several files or a DataFrame: one series for each place.

    The layout and the columns are worked out where they are clear, and each series' `notes` say what was understood.
    Where they are not, an InputError names the choices and the command-line flag that settles them; the argument here
    has the flag's name. Every number among the counts is read once or left out for a reason that the notes give; if
    that account does not balance, the source is refused.

    Args:
        source: DataFrames, or files: CSV, TSV, Excel, Parquet, R, Stata or SPSS, compressed or in an archive if need
            be. Several are read as one.
        cases: The column or DHIS2 indicator of counts. Several, or a pattern such as "*Confirmed*", are summed.
        period: The column of dates or periods, or its parts, as in ["year", "week"].
        location: The column of places, or "file" or "sheet" if each of those is one.
        where: The value, pattern or list of them to keep, by column. "location" picks places in any layout.
        population: A number, a column, or a file or DataFrame of populations by place, year or both.
        covariates: The columns to keep as covariates.
        covariate_file: A file or DataFrame of covariates at any time step; they are averaged over each period.
        completeness: The column with the share of reports received.
        sum_over: Columns, such as species or clinic, whose rows are added up.
        frequency: "daily", "weekly", "monthly", "quarterly", ...; shorter periods are added up.
        places_across: Each column of counts is a place.
        line_list: Each row is one case.
        sheet: The sheet of a workbook, file of an archive or data frame of an R file, or a pattern for several.
        date_order: "dmy", "mdy" or "ymd".
        weeks: "iso" or "mmwr", for numbered weeks.
        week_ending: A weekly row's date is the week's last day.
        decimal: "point" or "comma".
        encoding: The encoding of text files, such as "cp1251".
        dashes: "zero" or "blank": what a count of "-" means.
        blanks_as_zeros: Blank and absent periods had no cases.
        drop_last: Leave out the last reported period.
        zero_runs_unobserved: Take the runs of zeros that `check_series` suspects as missing reports.
        unobserved: Periods to take as unobserved, such as "2020-04" or "2020-04..2020-06".
        on_fault: Called with the name and the message of each faulty place among several, instead of raising.
        under_five: The column or indicator of cases in children under five; several, or a pattern, are summed. In a
            line list, the column of ages in years.
        imported: Likewise for imported cases. In a line list, a column that says yes or no, or imported or local, or
            "COLUMN=VALUE" for the value that marks an imported case.
        tested: The column or indicator of people tested.
        suspected: The column or indicator of people suspected of malaria.
        deaths: The column or indicator of malaria deaths. In a line list, a yes/no column or "COLUMN=VALUE".
        since: The day or period, such as "2020-01", with which the record starts. Earlier rows are left out. Periods
            with no row are zeros in a line list or with `blanks_as_zeros`, and otherwise unobserved.
        until: The day or period with which the record ends, likewise.
        leave_out: Columns by their headers, and rows by a place, period or other label, that are not to be counted.
        missing: What cells say, such as "<5" or "999", when a count is unknown. Their periods are unobserved.
        time_zone: The zone, such as "Africa/Nairobi" or "UTC+3", to which dates with a time of day are converted.
        explain: Print the account of cells in full to standard error.
        cases_only: Use no companion count, completeness or disease that an argument does not name. By default, those
            that the source plainly gives are used.

    Returns:
        A series for each place.

    Examples:
        >>> [series] = jaxmal.read_cases("cases.csv")
        >>> series.frequency, len(series)
        ('monthly', 60)
    """
    notation = Notation(encoding=encoding, decimal=decimal, date_order=date_order, weeks=weeks, time_zone=time_zone)
    if time_zone:
        dates.time_zone(time_zone)  # An unknown zone is refused even if no date has a time of day.
    ranges = checks.read_ranges(_names(unobserved), notation.weeks)
    first = None if since is None else checks.read_ranges(_names(since), notation.weeks, "--since")[0][0]
    if first is not None:
        notation = replace(notation, year=str(first + 3 * DAY)[:4])  # Week 1 may start in December.
    tables = read_tables(source, encoding, sheet)
    people = None if population is None else _population(population, tables, encoding)
    covariate_table = None if covariate_file is None else _one_table(covariate_file, encoding, "covariates")
    wanted = _names(covariates)
    companions = dict(
        zip(COMPANION_COUNTS, map(_names, (under_five, imported, deaths, tested, suspected)), strict=True)
    )
    options = ReadOptions(
        notation=notation,
        cases=_names(cases),
        period=_names(period),
        location=_names(location),
        where={str(key): _names(values) for key, values in (where or {}).items()},
        population_column=people if isinstance(people, str) else None,
        finds_population=population is None,
        covariates=tuple(name for name in wanted if covariate_table is None or _is_own(name, tables, covariate_table)),
        completeness=completeness,
        sum_over=_names(sum_over),
        frequency=frequency,
        places_across=places_across,
        line_list=line_list,
        cases_only=cases_only,
        week_ending=week_ending,
        dashes=dashes,
        blanks_as_zeros=blanks_as_zeros,
        companions={name: patterns for name, patterns in companions.items() if patterns},
        leave_out=_names(leave_out),
        missing=_names(missing),
        since=first,
        until=None if until is None else checks.read_ranges(_names(until), notation.weeks, "--until")[0][1],
    )
    account = Account([table.audit for table in tables])
    gathered = gather(tables, options, account)
    second_files = SecondFiles(
        gathered.places, options, None if isinstance(people, str) else people, covariate_table, wanted
    )
    files = [*(source if isinstance(source, list | tuple) else [source]), population, covariate_file]
    found, faults = _series(gathered, options, second_files, account, on_fault is not None)
    for name, fault in faults.items():
        assert on_fault is not None
        on_fault(name, PlaceFault(without_paths(fault, files), fault.population))
    _refuse_running_totals(tables[0].name, found)
    account.close(sum(np.nansum(series.cases) for series in found))
    if explain:
        print(account.in_full(), file=sys.stderr)
    for text, days in zip(_names(unobserved), ranges, strict=True):
        if not any(len(checks.periods_in(series, days)) for series in found):
            raise InputError(f"--unobserved {text} is outside the series, {found[0].start[0]} to {found[0].end[-1]}.")
    remarks = [*(note for table in tables for note in table.notes), *account.remarks(), *second_files.notes()]
    summary = f"{_summary(found, gathered, second_files.sources)} {account.summary()}"
    notes = tuple(filter(None, [summary, " ".join(dict.fromkeys(remarks))]))
    found = [
        replace(series, notes=tuple(without_paths(note, files) for note in (*notes, *series.notes))) for series in found
    ]
    return [checks.corrected(one, ranges, drop_last=drop_last, zero_runs=zero_runs_unobserved) for one in found]


def _names(given: str | float | datetime.date | Iterable[str | float] | None) -> tuple[str, ...]:
    """Return an option of no, one or several values as a tuple of strings, normalised as cells are."""
    if given is None:
        return ()
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(str(tidy(one)) for one in several)


def _is_own(covariate: str, tables: list[Table], covariate_table: Table) -> bool:
    """Whether a covariate comes from the case files and not from the file of covariates."""
    return bool(tables[0].matches(covariate)) and not covariate_table.matches(covariate)


def _one_table(source: PathLike | pd.DataFrame, encoding: str | None, what: str) -> Table:
    table = read_tables(source, encoding, can_choose_sheet=False)[0]
    return replace(table, name=f"The DataFrame of {what}") if isinstance(source, pd.DataFrame) else table


def _population(
    given: float | PathLike | pd.DataFrame, tables: list[Table], encoding: str | None
) -> float | str | Table:
    number = float(given) if isinstance(given, numbers.Real) else None
    if isinstance(given, str):
        # People come whole, so 7,391 and 7.391 are both thousands.
        number = max((value for value in readings(given.strip().replace("_", "")) if value is not None), default=None)
        if number is None and (tables[0].matches(given) or not Path(given).expanduser().exists()):
            if not tables[0].matches(given) and not any(given in one.distinct for one in tables[0].columns):
                raise InputError(
                    f"--population {given!r} is not a number, a file or one of the columns {listed(tables[0].names)}."
                )
            return given
    if number is None:
        return _one_table(given, encoding, "populations")
    if not 1 <= number < np.inf:
        raise InputError(f"--population must be a number of people, at least 1, not {given}.")
    return number


def _series(
    gathered: RecordsByPlace,
    options: ReadOptions,
    second_files: SecondFiles,
    account: Account,
    skips_faults: bool,
) -> tuple[list[CaseSeries], dict[str, PlaceFault]]:
    """Build each place's series. If it `skips_faults`, the faulty places are returned by name."""
    assembler = Assembler(options, gathered.records, account)
    found, errors, faults = [], [], {}
    for name, place, rows in gathered.by_place():
        try:
            if assembled := assembler.series(name, rows):
                found.append(second_files.added_to(assembled[0], place))
                account.read(assembled[1])
        except InputError as error:
            if not skips_faults:
                raise
            errors.append(error)
            people = second_files.latest_population(name, place, population_points(rows)[1], rows["start"].max())
            faults[name] = PlaceFault(str(error), people)
            account.leave_out(rows["record"], _FAULTY, [name])
    if not found:
        outside = f"{gathered.records[0].table.name} has no whole period within --since and --until. Widen them."
        raise next(iter(errors), InputError(outside))
    return found, faults


def _refuse_running_totals(source: str, found: list[CaseSeries]) -> None:
    """Refuse counts that restart each year, or that rise month after month in most places."""
    rises = np.array([running_rises(one) for one in found])
    restarts = np.array([np.any(np.diff(one.cases) < 0) for one in found])
    is_shared = len(found) > 1 and STEPS[found[0].frequency].unit == "M" and np.median(rises) >= 8
    if (rises.sum() if is_shared else np.max(rises * restarts)) >= MAX_RISES:
        raise InputError(f"{source}: the counts of {found[np.argmax(rises)].location} {RUNNING_TOTALS}.")


def _summary(found: list[CaseSeries], gathered: RecordsByPlace, sources: list[str]) -> str:
    first = min(found, key=lambda one: one.start[0])
    last_day = max(one.end[-1] for one in found)
    total = sum(np.nansum(one.cases) for one in found)
    blanks = int(sum(np.isnan(one.cases).sum() for one in found))
    size = f"{len(found):,} places" if len(found) > 1 else f"{len(first):,} period{'s' * (len(first) > 1)}"
    frequencies = " and ".join(dict.fromkeys(one.frequency for one in found))
    text = f"Read {size}, {frequencies}, {first.start[0]} to {last_day}: {total:,.0f} cases"
    if blanks:
        text += f", {blanks:,} unobserved period{'s' * (blanks > 1)}"
    used = {name for one in found for name in one.companions_by_name()}
    said = [f"{name} from {own}" for one in gathered.records for name, own in one.companions.items() if name in used]
    said += [f"disease {one.disease}" for one in found if one.disease]
    origins = ", ".join(filter(None, dict.fromkeys([*(one.origins for one in gathered.records), *sources, *said])))
    return f"{text}; {origins}." if origins else f"{text}."
