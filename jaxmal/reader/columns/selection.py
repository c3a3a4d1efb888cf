"""Keeping the rows that `--where` asks for, and passing over what `--leave-out` names."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal.reader.columns import roles
from jaxmal.reader.tables import words
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.table import Column, Table

Conditions = Mapping[str, Sequence[str]]
NOT_WANTED = Reason("by --where")
PASSED_OVER = Reason("by --leave-out")
_DELETED = Reason("as marked deleted")


def is_location(key: str) -> bool:
    return words.squeezed(key) == "location"


def rows_where(table: Table, conditions: Conditions) -> np.ndarray:
    kept = np.ones(len(table), dtype=bool)
    for key, values in conditions.items():
        column = table.column(key, "--where")
        cells = [str(cell) for cell in column.distinct]
        kept &= column.each(
            {cell for value in values for cell in words.matching(value, cells, any_case=True)}.__contains__
        )
    return kept


def without_deleted(table: Table) -> Table:
    """Exports from DHIS2 and other databases may keep the values that were deleted, and mark them."""
    for column in (one for one in table.columns if words.squeezed(one.name) in words.DELETED):
        table.set_aside([column], "marks of deletion")
        is_deleted = column.each(lambda cell: words.squeezed(cell) in words.YES | {"vrai", "verdadeiro", "verdadero"})
        if is_deleted.all():
            raise InputError(f"{table.name}: every row is marked as {column.name!r}. Is it the right export?")
        return table.with_columns(one for one in table.columns if one is not column).without(is_deleted, _DELETED)
    return table


def without_columns(table: Table, patterns: Sequence[str]) -> Table:
    named = [column for column in table.columns if any(column in table.matches(one) for one in patterns)]
    if len(named) == len(table.columns):
        raise InputError(f"{table.name}: --leave-out leaves no column. Name fewer.")
    table.leave_out(named, PASSED_OVER, (column.name for column in named))
    return table.with_columns(column for column in table.columns if column not in named)


def rows_named(columns: Sequence[Column], patterns: Sequence[str], length: int) -> np.ndarray:
    """The rows with one of these labels in any of the columns."""
    found = np.zeros(length, dtype=bool)
    for column in columns if patterns else ():
        cells = [str(cell) for cell in column.distinct]
        found |= column.each(
            {cell for one in patterns for cell in words.matching(one, cells, any_case=True)}.__contains__
        )
    return found


def names_places(column: Column) -> bool:
    return roles.is_place(column) or roles.could_be_place(column)


def about_places(table: Table, conditions: Conditions) -> dict[str, Sequence[str]]:
    """The conditions that pick places. They are applied last, since totals and namesakes show only among all rows."""
    most = max((len(column.distinct) for column in table.columns if roles.is_place(column)), default=0)

    def picks_places(column: Column) -> bool:
        return roles.is_place(column) or (roles.could_be_place(column) and len(column.distinct) > most > 0)

    return {
        key: values
        for key, values in conditions.items()
        if not is_location(key) and picks_places(table.column(key, "--where"))
    }


def require_known_values(tables: Sequence[Table], conditions: Conditions) -> None:
    for key, values in conditions.items():
        if not is_location(key):
            cells = (str(cell) for table in tables for cell in table.column(key, "--where").distinct)
            pick(tables[0].name, f"--where {key}", values, dict.fromkeys(cells))


def pick(source: str, kind: str, patterns: Sequence[str], names: Iterable[str]) -> set[str]:
    """The names that any of `patterns` gives. A pattern that gives none is a mistake."""
    names, picked = list(names), set()
    for pattern in patterns:
        found = words.matching(pattern, names, any_case=True)
        if not found:
            raise InputError(f"{source}: {unknown_name(kind, pattern, names)}")
        picked.update(found)
    return picked
