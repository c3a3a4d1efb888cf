"""The data of a joint fit: tables of counts or of shares, by labels such as a patch or an age."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader.cases import read_cases
from jaxmal.reader.columns.dates import date_fault
from jaxmal.reader.columns.periods import find_periods
from jaxmal.reader.options import Notation
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables import words
from jaxmal.reader.tables.sources import read_tables
from jaxmal.reader.tables.table import Column, Table, read_numbers

_POSITIVE = ("positive", "positives", "carriers")
_TESTED = ("tested", "examined")


class JointSeries(NamedTuple):
    """Several series, as `rows` with their `series`, `label`, `start`, `end`, `cases` and, for a share, `tested`."""

    location: str
    rows: pd.DataFrame


def _already_read(source: Any) -> list[CaseSeries]:
    several = source if isinstance(source, list | tuple) else [source]
    return [one for one in several if isinstance(one, CaseSeries)]


def labels_in(source: Any) -> set[str]:
    """Return all that could be a label in `source`: the names of its series, or its headers and cells."""
    if found := _already_read(source):
        return {series.location for series in found}
    columns = [column for table in read_tables(source, None) for column in table.columns]
    return {str(text) for column in columns for text in (column.name, *column.distinct)}


def read_counts(source: Any, dims: Sequence[str], population: Any) -> dict[str, CaseSeries]:
    """Return the series by label: that of the columns named after `dims`, or else the place."""
    if found := _already_read(source):
        found = [one if population is None else replace(one, population=population) for one in found]
    else:
        tables = read_tables(source, None)
        location = dims[0] if tables[0].matches(dims[0]) else None
        if len(dims) > 1:  # the reader knows a place by one name
            source, location = [_with_one_label(table, dims) for table in tables], "location"
        found = read_cases(source, location=location, population=population)
    if len(by_label := {series.location: series for series in found}) < len(found):
        raise InputError("Two series of counts have the same location. Give each its own label.")
    return by_label


def _with_one_label(table: Table, dims: Sequence[str]) -> pd.DataFrame:
    joined = [_column(table, [dim]) for dim in dims]
    others = {column.name: column.cells for column in table.columns if column not in joined}
    return pd.DataFrame(others | {"location": _labels(table, dims)}, index=joined[0].rows)


def _labels(table: Table, dims: Sequence[str]) -> list[str]:
    columns = [_column(table, [dim]) for dim in dims]
    return [",".join(str(column.cells[at]) for column in columns) for at in range(len(table))]


def refuse_labels(source: Any, dims: Sequence[str]) -> None:
    """Refuse a table whose rows differ in any of `dims`, which what is observed does not have."""
    for table in read_tables(source, None) if dims and not _already_read(source) else ():
        for dim in dims:
            if table.matches(dim) and len(_column(table, [dim]).distinct) > 1:
                raise InputError(
                    f"{table.name} is by {dim}, and what is observed is not. Observe one number for each {dim}, or "
                    "pick or add up the rows."
                )


def read_shares(source: Any, dims: Sequence[str]) -> pd.DataFrame:
    """Return the `label`, `start`, `end`, `cases` and `tested` of each sample. A blank, or nobody tested, is a gap.

    The label comes from the columns named after `dims`.
    """
    return pd.concat(_shares(table, dims) for table in read_tables(source, None, can_choose_sheet=False))


def _shares(table: Table, dims: Sequence[str]) -> pd.DataFrame:
    periods = find_periods(table, ["date"] if table.matches("date") else [], Notation())
    if periods is None:
        raise InputError(f"{table.name} needs a column of dates, months or years. It has {words.listed(table.names)}.")
    start, end = periods.dates.start, periods.dates.end
    if np.isnat(start).any():
        raise date_fault(table, periods.label, periods.dates, int(np.isnat(start).argmax()))
    tested = _people(table, _column(table, _TESTED), np.inf, "a whole number, zero or more")
    positive = _people(table, _column(table, _POSITIVE), tested, "a whole number from zero to the number tested")
    rows = pd.DataFrame({"label": _labels(table, dims), "start": start, "end": np.where(np.isnat(end), start, end)})
    rows = rows.assign(cases=positive, tested=tested)[np.isfinite(positive) & (tested > 0)]
    if rows.empty:
        raise InputError(f"{table.name} has no row in which anyone was tested.")
    return rows


def _column(table: Table, names: Sequence[str]) -> Column:
    for name in names:
        if table.matches(name):
            return table.column(name, "the column")
    raise InputError(f"{table.name} needs a column {names[0]!r}. It has {words.listed(table.names)}.")


def _people(table: Table, column: Column, most: np.ndarray | float, rule: str) -> np.ndarray:
    people, is_bad = read_numbers(table, column, None, is_count=True)
    if (is_bad := is_bad | (people < 0) | (people > most) | (people % 1 > 0)).any():
        raise InputError(f"{table.quote(column, int(is_bad.argmax()))} must be {rule}.")
    return people
