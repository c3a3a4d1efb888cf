"""Classifies columns as times, places, strata or measures, and selects rows by their labels."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.audit import Reason
from jaxmal.reader.tables.cells import is_blank, is_number
from jaxmal.reader.tables.table import Column, Table, is_whole
from jaxmal.reader.tables.words import mentions

_SAMPLE = 60
_PARTS = {"N": "month", "Mn": "month", "nN": "month", "Wn": "week", "Sn": "week", "Qn": "quarter", "nQ": "quarter"}
_NUMBERED = {
    "week": (words.WEEK, 53),
    "month": (words.MONTH, 12),
    "quarter": (words.QUARTER, 4),
    "day": (words.DAY, 31),
}
_NOT_TIME = (words.MEASURE - words.NUMBER) | words.AGE_OR_SEX
NOT_COUNTS = words.RATE | words.POPULATION | words.COMPLETENESS | words.COVARIATE | words.CUMULATIVE

Conditions = Mapping[str, Sequence[str]]
NOT_WANTED = Reason("by --where")
PASSED_OVER = Reason("by --leave-out")
_DELETED = Reason("as marked deleted")


def _mostly(column: Column, test: Callable[[str], bool | re.Match[str] | None]) -> bool:
    """Whether at least half of a sample of the distinct cells pass `test`, blanks and totals aside."""
    cells = [str(cell) for cell in column.distinct[:_SAMPLE] if not is_blank(cell)]
    results = [bool(test(cell)) for cell in cells if not words.is_total(cell)]
    return 2 * sum(results) >= len(results) > 0


def part_of_year(label: str) -> str | None:
    """Return "month" for "Mars", "week" for "W05", "quarter" for "Q1", and otherwise None."""
    pattern, numbers = labels.shape(label)
    # "01 Jan" is a numbered month, but "15 Jan" is not.
    return None if pattern == "nN" and numbers[0] != numbers[1] else _PARTS.get(pattern)


def is_year(label: str) -> bool:
    return len(label) == 4 and label.isascii() and label.isdigit() and int(label) in labels.YEARS


def spans_two_years(label: str) -> bool:
    span = labels.two_years_in(label)
    return bool(span and span[0] == label)


def time_kind(column: Column, *, is_named: bool = False) -> str | None:
    """Return "period" for whole dates or periods, "year", "quarter", "month", "week" or "day" for a part, or None.

    Bare numbers are times only under a header that says so, or if the user named the column (`is_named`).
    """
    name = column.name
    if not is_named:
        if column.kind:
            return None if column.kind == "count" else column.kind
        if mentions(name, words.BOOKKEEPING | words.BIRTH):
            return None
        has_time_header = mentions(name, words.TIME | words.START | words.END) and not mentions(name, _NOT_TIME)
        if column.is_numeric and not has_time_header:
            return None
    if _holds_years(column):
        return "year"
    if mentions(name, words.DAY_OF_YEAR):
        return "day"
    for kind, (vocabulary, most) in _NUMBERED.items():
        if _holds_part_names(column, kind):
            return kind if is_named or not mentions(name, words.PLACE) else None
        if mentions(name, vocabulary) and _holds_numbers_up_to(column, most):
            return kind
    if not is_named and mentions(name, words.PLACE | words.AGE_OR_SEX) and not mentions(name, words.TIME):
        return None
    return "period" if _mostly(column, labels.could_be_period) else None


def _holds_years(column: Column) -> bool:
    sample = column.distinct[:_SAMPLE]
    if _mostly(column, is_year) and not any(labels.DECIMAL_YEAR.fullmatch(str(cell)) for cell in sample):
        return True
    has_year_header = mentions(column.name, words.YEAR) and not mentions(column.name, words.MONTH | words.WEEK)
    return has_year_header and _mostly(column, spans_two_years)


def _holds_part_names(column: Column, kind: str) -> bool:
    return _mostly(column, lambda cell: part_of_year(cell) == kind)


def _holds_numbers_up_to(column: Column, most: int) -> bool:
    numbers = {str(number) for number in range(1, most + 1)}
    return _mostly(column, lambda cell: cell.removesuffix(".0").lstrip("0") in numbers)


def holds_numbers(column: Column) -> bool:
    return column.is_numeric or all(map(is_blank, column.distinct))


def _is_only(column: Column, vocabulary: frozenset[str]) -> bool:
    return all(word in vocabulary or is_number(word) for word in words.words(column.name))


def is_stratum(column: Column) -> bool:
    if not mentions(column.name, words.AGE_OR_SEX | words.CATEGORY) or mentions(column.name, words.PLACE):
        return False
    return not holds_numbers(column) or _is_only(column, words.AGE_OR_SEX | words.TIME | words.GROUP)


def is_code(column: Column) -> bool:
    return mentions(column.name, words.CODE)


def is_place(column: Column) -> bool:
    if (
        not mentions(column.name, words.PLACE)
        or mentions(column.name, words.BOOKKEEPING | words.KIND)
        or column.is_empty
    ):
        return False
    if column.is_numeric:
        # Numbers under "District" or "Admin 2 code" are places; under "District 2" or "City Hospital", counts.
        if is_code(column) or mentions(column.name, words.LEVEL):
            return _is_only(column, words.PLACE | words.CODE | words.GROUP)
        return len(words.words(column.name) - words.GROUP) == 1 and not mentions(column.name, words.LOCAL)
    return not holds_numbers(column) and time_kind(column) is None


def describes_cases(column: Column) -> bool:
    """Whether a column that looks like places describes each case: urban or rural, or where it was caught."""
    return mentions(column.name, words.ELSEWHERE) or _mostly(column, lambda cell: words.words(cell) <= words.SETTING)


def could_be_place(column: Column) -> bool:
    """Whether a column under an unknown header holds names or codes, and not diseases, tests or remarks."""
    unlike = words.BOOKKEEPING | words.STRATUM | words.INDICATOR | words.RESULT | words.KIND
    is_time = bool(column.name) and words.words(column.name) <= words.TIME
    if mentions(column.name, unlike) or is_time or column.is_empty or time_kind(column):
        return False
    if holds_numbers(column):
        return is_code(column)
    return not _mostly(column, lambda cell: mentions(cell, words.MEASURE - words.NUMBER) or words.is_stratum(cell))


def is_population(column: Column) -> bool:
    is_other = mentions(column.name, words.RATE | words.CASES | words.NOT_CASES | words.BOOKKEEPING | words.DENSITY)
    return mentions(column.name, words.POPULATION) and not is_other


def could_be_counts(column: Column) -> bool:
    is_measure = column.is_numeric and bool(column.name) and bool(value_columns((column,)))
    return is_measure and not mentions(column.name, NOT_COUNTS) and is_whole(column)


def is_completeness(column: Column) -> bool:
    return mentions(column.name, words.COMPLETENESS) or words.match_key(column.name).endswith("reportingrate")


def value_columns(columns: tuple[Column, ...]) -> list[Column]:
    """Return the numeric columns that are measurements, and not times, places, strata or codes."""
    return [
        column
        for column in columns
        if holds_numbers(column)
        and not (is_place(column) or is_stratum(column) or time_kind(column))
        and not ((is_code(column) or mentions(column.name, words.BOOKKEEPING)) and len(words.words(column.name)) <= 2)
    ]


def is_location(key: str) -> bool:
    return words.match_key(key) == "location"


def rows_where(table: Table, conditions: Conditions) -> np.ndarray:
    kept = np.ones(len(table), dtype=bool)
    for key, values in conditions.items():
        kept &= rows_named([table.column(key, "--where")], values, len(table))
    return kept


def without_deleted(table: Table) -> Table:
    for column in (one for one in table.columns if words.match_key(one.name) in words.DELETED):
        table.set_aside([column], "marks of deletion")
        is_deleted = column.each(lambda cell: words.match_key(cell) in words.YES | {"vrai", "verdadeiro", "verdadero"})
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
    found = np.zeros(length, dtype=bool)
    for column in columns if patterns else ():
        cells = [str(cell) for cell in column.distinct]
        matches = {cell for pattern in patterns for cell in words.matching(pattern, cells, any_case=True)}
        found |= column.each(matches.__contains__)
    return found


def names_places(column: Column) -> bool:
    return is_place(column) or could_be_place(column)


def about_places(table: Table, conditions: Conditions) -> dict[str, Sequence[str]]:
    """Return the conditions on places. They are applied last, as totals and namesakes show only among all rows."""
    most = max((len(column.distinct) for column in table.columns if is_place(column)), default=0)

    def picks_places(column: Column) -> bool:
        return is_place(column) or (could_be_place(column) and len(column.distinct) > most > 0)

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
    """Return the names that match any of `patterns`, and refuse a pattern that matches none."""
    names = list(names)
    picked = set()
    for pattern in patterns:
        found = words.matching(pattern, names, any_case=True)
        if not found:
            raise InputError(f"{source}: {unknown_name(kind, pattern, names)}")
        picked.update(found)
    return picked
