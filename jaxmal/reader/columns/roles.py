"""What a column is for, judged by its header and by what it holds."""

import re
from collections.abc import Callable

from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.numbers import is_blank, is_number
from jaxmal.reader.tables.table import Column
from jaxmal.reader.tables.words import says

_SAMPLE = 60
_PARTS = {"N": "month", "Mn": "month", "nN": "month", "Wn": "week", "Sn": "week", "Qn": "quarter", "nQ": "quarter"}
_NUMBERED = {
    "week": (words.WEEK, 53),
    "month": (words.MONTH, 12),
    "quarter": (words.QUARTER, 4),
    "day": (words.DAY, 31),
}
_NOT_TIME = (words.MEASURE - words.NUMBER) | words.AGE_OR_SEX


def _mostly(column: Column, test: Callable[[str], bool | re.Match[str] | None]) -> bool:
    cells = [str(cell) for cell in column.distinct[:_SAMPLE] if not is_blank(cell)]
    results = [bool(test(cell)) for cell in cells if not words.is_total(cell)]
    return 2 * sum(results) >= len(results) > 0


def part_of_year(label: str) -> str | None:
    """ "month" for "Mars", "week" for "W05", "quarter" for "Q1"."""
    pattern, numbers = labels.shape(label)
    # "01 Jan" is a numbered month, but "15 Jan" is not.
    return None if pattern == "nN" and numbers[0] != numbers[1] else _PARTS.get(pattern)


def is_year(label: str) -> bool:
    return len(label) == 4 and label.isascii() and label.isdigit() and int(label) in labels.YEARS


def spans_two_years(label: str) -> bool:
    span = labels.two_years_in(label)
    return bool(span and span[0] == label)


def time_kind(column: Column, *, is_named: bool = False) -> str | None:
    """ "period" for whole dates or periods; "year", "quarter", "month", "week" or "day" for a part of one.

    Bare numbers are times only under a header that says so, or in a column that the user `is_named`.
    """
    name = column.name
    if column.kind and not is_named:
        return "year" if column.kind == "year" else None
    if not is_named:
        if says(name, words.BOOKKEEPING | words.BIRTH):
            return None
        if column.is_numeric and not (says(name, words.TIME | words.START | words.END) and not says(name, _NOT_TIME)):
            return None
    if _mostly(column, is_year) and not any(
        labels.DECIMAL_YEAR.fullmatch(str(cell)) for cell in column.distinct[:_SAMPLE]
    ):
        return "year"
    if says(name, words.YEAR) and not says(name, words.MONTH | words.WEEK) and _mostly(column, spans_two_years):
        return "year"
    if says(name, words.DAY_OF_YEAR):
        return "day"
    for kind, (vocabulary, most) in _NUMBERED.items():
        numbers = {str(number) for number in range(1, most + 1)}
        if _mostly(column, lambda cell: part_of_year(cell) == kind):  # noqa: B023
            return kind if is_named or not says(name, words.PLACE) else None
        if says(name, vocabulary) and _mostly(column, lambda cell: cell.removesuffix(".0").lstrip("0") in numbers):  # noqa: B023
            return kind
    if not is_named and says(name, words.PLACE | words.AGE_OR_SEX) and not says(name, words.TIME):
        return None
    return "period" if _mostly(column, labels.could_be_period) else None


def holds_numbers(column: Column) -> bool:
    """Whether a column is numbers, or would be had anything been reported."""
    return column.is_numeric or all(map(is_blank, column.distinct))


def _is_only(column: Column, vocabulary: frozenset[str]) -> bool:
    return all(word in vocabulary or is_number(word) for word in words.words(column.name))


def is_stratum(column: Column) -> bool:
    """Whether a column gives each row's age group, sex or DHIS2 category."""
    if not says(column.name, words.AGE_OR_SEX | words.CATEGORY) or says(column.name, words.PLACE):
        return False
    return not holds_numbers(column) or _is_only(column, words.AGE_OR_SEX | words.TIME | words.GROUP)


def is_code(column: Column) -> bool:
    return says(column.name, words.CODE)


def is_place(column: Column) -> bool:
    if not says(column.name, words.PLACE) or says(column.name, words.BOOKKEEPING | words.KIND) or column.is_empty:
        return False
    if column.is_numeric:
        # Numbers under "District" or "Admin 2 code" are places; under "District 2" or "City Hospital", counts.
        if is_code(column) or says(column.name, words.LEVEL):
            return _is_only(column, words.PLACE | words.CODE | words.GROUP)
        return len(words.words(column.name) - words.GROUP) == 1 and not says(column.name, words.LOCAL)
    return not holds_numbers(column) and time_kind(column) is None


def describes_cases(column: Column) -> bool:
    """Whether a column of places is rather about each case: urban or rural, or where it was caught."""
    return says(column.name, words.ELSEWHERE) or _mostly(column, lambda cell: words.words(cell) <= words.SETTING)


def could_be_place(column: Column) -> bool:
    """Whether a column under an unknown header holds names or codes, and not diseases, tests or remarks."""
    unlike = words.BOOKKEEPING | words.STRATUM | words.INDICATOR | words.RESULT | words.KIND
    is_time = bool(column.name) and words.words(column.name) <= words.TIME
    if says(column.name, unlike) or is_time or column.is_empty or time_kind(column):
        return False
    if holds_numbers(column):
        return is_code(column)
    return not _mostly(column, lambda cell: says(cell, words.MEASURE - words.NUMBER) or words.is_stratum(cell))


def is_population(column: Column) -> bool:
    is_other = says(column.name, words.RATE | words.CASES | words.NOT_CASES | words.BOOKKEEPING | words.DENSITY)
    return says(column.name, words.POPULATION) and not is_other


def is_completeness(column: Column) -> bool:
    return says(column.name, words.COMPLETENESS) or words.squeezed(column.name).endswith("reportingrate")


def value_columns(columns: tuple[Column, ...]) -> list[Column]:
    """The columns of numbers that measure something, rather than say when, where or who."""
    return [
        column
        for column in columns
        if holds_numbers(column)
        and not (is_place(column) or is_stratum(column) or time_kind(column))
        and not ((is_code(column) or says(column.name, words.BOOKKEEPING)) and len(words.words(column.name)) <= 2)
    ]
