"""Tables with a row for each indicator, as DHIS2 writes them."""

from collections.abc import Sequence

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.tables import limits, words
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import matching, says


def spread_indicators(table: Table, patterns: Sequence[str], others: Sequence[str] = ()) -> Table:
    """Rows that each give one indicator's value, as DHIS2's do, become a column for each indicator."""
    numeric = roles.value_columns(table.columns)
    values = [column for column in numeric if column.headers is not None]
    values = values or [column for column in numeric if column.name and words.words(column.name) <= words.PLAIN]
    if len(values) != 1 or any(values[0] in table.matches(pattern) and "*" not in pattern for pattern in patterns):
        return table
    texts = [one for one in table.columns if not roles.holds_numbers(one) and not roles.time_kind(one)]
    usual = [one for one in texts if says(one.name, words.INDICATOR) and not says(one.name, words.BOOKKEEPING)]
    unmatched = [pattern for pattern in (*patterns, *others) if not table.matches(pattern)]
    named = [one for one in texts if any(matching(pattern, map(str, one.distinct)) for pattern in unmatched)]
    found = [column for column in named if not roles.is_place(column)] or usual
    if not found:
        return table
    indicator = min(found, key=roles.is_code)
    if len(indicator.distinct) == 1 and not named:
        table.note(f"The indicator is {indicator.cells[0]!r}.")
        return table
    rest = [
        column
        for column in table.columns
        if column not in (values[0], indicator) and not says(column.name, words.BOOKKEEPING | words.INDICATOR)
    ]
    table.set_aside((column for column in table.columns if column not in (values[0], *rest)), "labels and remarks")
    keys = [column.codes for column in rest if column not in numeric and column.name]
    cell = group_codes([*keys, indicator.codes], len(table))
    # A repeated row must stay a row, to be reported as one.
    order = np.argsort(cell, kind="stable")
    repeat = np.empty(len(table), dtype=int)
    repeat[order] = np.arange(len(table)) - np.searchsorted(cell[order], cell[order])
    row = group_codes([*keys, repeat], len(table))
    first = first_of_each(row)
    limits.require_within(table.name, len(first) * len(indicator.distinct), limits.MAX_CELLS, "cells")
    value = values[0]
    cells = np.full((len(indicator.distinct), len(first)), "", dtype=object)
    rows = np.tile(value.rows[first], (len(cells), 1))
    headers = np.full(cells.shape, value.name, dtype=object)
    ids = np.full(cells.shape, -1, dtype=np.int32)
    ids[indicator.codes, row] = -1 if value.ids is None else value.ids
    cells[indicator.codes, row], rows[indicator.codes, row] = value.cells, value.rows
    if value.headers is not None:
        headers[indicator.codes, row] = value.headers
    spread = [
        Column(str(name), cells[at], rows[at], headers[at], ids[at]) for at, name in enumerate(indicator.distinct)
    ]
    return table.with_columns([*(column.take(first) for column in rest), *spread])
