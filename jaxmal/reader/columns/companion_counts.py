"""The counts that go with the cases: under five, imported, tested and suspected. They are read only when named."""

from dataclasses import replace

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import selection
from jaxmal.reader.columns.counts import named_columns, read_counts
from jaxmal.reader.columns.options import Options
from jaxmal.reader.series import PARTS_OF_CASES, flag_of
from jaxmal.reader.tables import words
from jaxmal.reader.tables.faults import Faults
from jaxmal.reader.tables.numbers import is_blank, read_numbers
from jaxmal.reader.tables.table import Column, Table

_OLDEST = 125
# Nearly every large register has a few cases with no age or origin, which must not cost the whole period.
_UNSTATED_SHARE = 0.05


def companion_columns(table: Table, options: Options, *, is_line_list: bool) -> dict[str, list[Column]]:
    """The columns that each named companion is read from."""
    if not is_line_list:
        return {name: named_columns(table, given, flag_of(name)) for name, given in options.companions.items()}
    if counts := [flag_of(name) for name in options.companions if name not in PARTS_OF_CASES]:
        raise InputError(f"{table.name} lists single cases, so it has no count for {counts[0]}. Leave that flag out.")
    return {
        name: list(dict.fromkeys(table.column(one.partition("=")[0], flag_of(name)) for one in given))
        for name, given in options.companions.items()
    }


def read_companions(
    table: Table, columns: dict[str, list[Column]], options: Options, cases: np.ndarray | None, faults: Faults
) -> dict[str, np.ndarray]:
    """Each companion by row, NaN where unknown. `cases` is None for a line list."""
    if cases is None:
        return {name: _marks(table, name, own, options, faults) for name, own in columns.items()}
    found = {}
    for name, own in columns.items():
        # The ledger follows the cases alone, and a companion may share columns with them.
        values, is_unknown, _ = read_counts(table, [replace(column, ids=None) for column in own], options, faults)
        is_none = cases == 0 if name in PARTS_OF_CASES else np.zeros(len(table), dtype=bool)
        if options.blanks_as_zeros:
            is_none |= (name in PARTS_OF_CASES) | ~(cases > 0)
        found[name] = np.where(np.isnan(values) & is_none & ~is_unknown, 0, values)
    return found


def _marks(table: Table, name: str, columns: list[Column], options: Options, faults: Faults) -> np.ndarray:
    """1 for each case of a line list that is under five, or imported; 0 for another; NaN if it does not say."""
    flag, column = flag_of(name), columns[0]
    if len(columns) > 1:
        raise InputError(f"{table.name}: {flag} takes one column of a line list, not {len(columns)}.")
    is_unstated = column.each(lambda cell: is_blank(cell) or words.squeezed(cell) in words.UNKNOWN)
    if values := [one.partition("=")[2] for one in options.companions[name] if "=" in one]:
        picked = selection.pick(table.name, f"{flag} {column.name}", values, map(str, column.distinct))
        marks = column.each(picked.__contains__)
    elif name == "under_five":
        ages, is_bad = read_numbers(table, column, options.spelling.decimal)
        complaint = f"is not an age in years. Correct it, or name an age group with {flag} '{column.name}=VALUE'"
        faults.of_cells(column, (is_bad | (ages < 0) | (ages > _OLDEST)) & ~is_unstated, complaint)
        marks = ages < 5
    else:
        marks = column.each(lambda cell: words.squeezed(cell) in words.YES | words.IMPORTED)
        is_local = column.each(lambda cell: words.squeezed(cell) in words.NO | words.LOCAL)
        complaint = f"is not yes, no, imported or local. Name the imported ones with {flag} '{column.name}=VALUE'"
        faults.of_cells(column, ~marks & ~is_local & ~is_unstated, complaint)
    if is_unstated.any():
        table.note(
            f"{column.name!r} is unstated in {is_unstated.sum():,} of the rows. They do not count towards {flag}, "
            f"which is unknown in a period where they are over {_UNSTATED_SHARE:.0%} of the cases."
        )
    return np.where(is_unstated, np.nan, marks)


def add_companion(
    groups: np.ndarray, count: int, values: np.ndarray, cases: np.ndarray, *, is_line_list: bool = False
) -> np.ndarray:
    """Each group's sum over the rows that gave its cases. If one of them lacks the count, so does the group."""
    has_cases = np.isfinite(cases)
    is_used = has_cases | (np.bincount(groups, has_cases, count) == 0)[groups]
    rows, unknown = np.bincount(groups, is_used, count), np.bincount(groups, is_used & np.isnan(values), count)
    is_known = unknown <= _UNSTATED_SHARE * rows if is_line_list else (rows > 0) & (unknown == 0)
    return np.where(is_known, np.bincount(groups, np.nan_to_num(values) * is_used, count), np.nan)
