"""Finds the table in a grid of cells, passing over titles, units, repeated headers, footnotes and hidden rows."""

import re
from dataclasses import replace

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.audit import Reason
from jaxmal.reader.tables.cells import CellGrid, is_blank, is_number, readings
from jaxmal.reader.tables.table import Table, table_of
from jaxmal.reader.tables.words import fold, is_total, mentions

_SEARCHED_ROWS = 60
_SEARCHED_COLUMNS = 400
_STAMP = words.BOOKKEEPING | (words.DATE - words.PERIOD)
_IN_NOTES = Reason("as notes below the table")
_IN_HEADERS = Reason("as a repeated header")
_NOTE = re.compile(r"#.*|(sources?|fontes?|fuentes?|notes?|notas?|nb|legend[ae]?)\b.*|[^:]*[^\W\d] ?:( .*)?")

_HIDDEN = Reason("as hidden rows, which the sheet's own total leaves out", "unhide them to count them")


def find_table(grid: CellGrid, title: str) -> Table:
    """Return the table under the grid's header. `title` names its series if no column does."""
    if not len(grid.cells):
        raise InputError(f"{grid.name} is empty. Export or save it again.")
    top = [list(row) for row in grid.cells[:_SEARCHED_ROWS]]
    is_header = [_could_be_header(row, top[at + 1 : at + 4]) for at, row in enumerate(top)]
    at = _header_row(grid.name, top, is_header)
    names, last = _names(grid, at, is_header)
    first = last + 1
    while is_header[first : first + 1] == [True] and _is_units(top[first], top[first + 1 : first + 4]):
        first += 1
    stop = len(grid.cells)
    while stop > first and _is_note(grid.cells[stop - 1], sum(map(bool, names))):
        stop -= 1
    body = np.arange(first, stop)
    is_header_again = _repeats_header(grid, body, last)
    if is_header_again.all():
        raise InputError(f"{grid.name} has no rows of data below its header in row {grid.rows[at]}.")
    _refuse_long_rows(grid, body, int(grid.lengths[[at, last]].max()))
    _refuse_table_above(grid, top[:at], sum(map(bool, names)))
    table = table_of(grid.name, title, names, grid.cells[first:], grid.rows[first:])
    is_note = np.arange(first, len(grid.cells)) >= stop
    table = table.without(is_note, _IN_NOTES, grid.cells[stop:, 0]).without(is_header_again, _IN_HEADERS)
    above = (" ".join(map(str, row)) for row in top[:at])
    table = replace(
        table.with_columns(column for column in table.columns if column.name or not column.is_empty),
        separator=grid.separator,
        notes=list(grid.notes),
        sheet=grid.sheet,
        caption=" ".join(line for line in above if not mentions(line, _STAMP)),
    )
    rows = table.columns[0].rows
    if at > 0 or first > last + 1 or stop < len(grid.cells):
        table.note(f"The table is rows {rows[0]} to {rows[-1]}, under the header in row {grid.rows[last]}.")
    return without_hidden(table, grid)


def _header_row(name: str, top: list[list], is_header: list[bool]) -> int:
    candidates = [at for at in range(len(top)) if is_header[at] and not all(is_header[at : at + 4])]
    if candidates:
        return max(candidates, key=lambda at: _header_score(top[at]))
    if all(is_header):
        raise InputError(f"{name} has no rows of dates or numbers below a header. Is it the right file?")
    raise InputError(f"{name} has no header. Add a first row that names the columns, such as date,cases.")


def _is_value(cell: str | float) -> bool:
    return is_number(cell) or labels.could_be_period(str(cell))


def _could_be_header(row: list, below: list[list]) -> bool:
    """Whether a row holds only words, or else periods in order with none like them underneath."""
    values = {at: str(cell) for at, cell in enumerate(row[:_SEARCHED_COLUMNS]) if cell != "" and _is_value(cell)}
    if not values:
        return True
    texts = list(values.values())
    counted = [int(text) for text in texts if re.fullmatch("[0-9]{1,8}", text)]
    if len(counted) == len(texts) >= 12 and counted == list(range(1, len(counted) + 1)):
        return True
    if len(set(texts)) < 2 or not all(map(labels.could_be_period, texts)):
        return False
    if any(_is_heading(row[at], [other[at] for other in below]) for at in range(min(values))):
        return True
    if len(counted) == len(texts) and counted not in (sorted(counted), sorted(counted, reverse=True)):
        return False
    under = [(other[at], text) for other in below for at, text in values.items() if not is_blank(other[at])]
    alike = sum(labels.could_be_period(str(cell)) and is_number(cell) == is_number(text) for cell, text in under)
    is_filled = sum(is_number(cell) for cell, _ in under) or len(texts) > 3
    return bool(is_filled) and 2 * alike < max(len(under), 1)


def _is_heading(cell: str | float, under: list) -> bool:
    """Whether a cell is "month" or the like over numbers or dates, or is just "district" or the like."""
    if frozenset() < words.words(str(cell)) <= words.PLACE | words.GROUP:
        return True
    return mentions(str(cell), words.TIME) and not _is_value(cell) and bool(under) and all(map(_is_value, under))


def _header_score(row: list) -> int:
    cells = {str(cell) for cell in row if cell != ""}
    return len(cells) + sum(
        mentions(cell, words.KNOWN) and len(cell.split()) <= 4 and cell[-1] != ":" for cell in cells
    )


def _names(grid: CellGrid, at: int, is_header: list[bool]) -> tuple[list[str], int]:
    """Return the column names and the header's last row, joining in any rows of years or group names."""

    def row(number: int) -> list[str]:
        return [str(cell) for cell in grid.cells[number]]

    def are_adjacent(upper: int) -> bool:
        return 0 <= upper < len(grid.cells) - 1 and grid.rows[upper + 1] == grid.rows[upper] + 1

    def has_years(upper: int) -> bool:
        return are_adjacent(upper) and _are_years_over_parts(row(upper), row(upper + 1))

    names, first, last = row(at), at, at
    for upper in filter(are_adjacent, (at - 1, at)):
        groups = row(upper)
        joined = _joined(row(upper), row(upper + 1))
        are_groups = sum(map(bool, groups)) >= 2 and all(is_header[upper : upper + 2]) and not has_years(upper)
        if are_groups and len(set(joined) - {""}) > len(set(names) - {""}):
            names, first, last = joined, upper, upper + 1
            break
    if has_years(first - 1):
        return _joined(row(first - 1), names), last
    return (_joined(names, row(last + 1)), last + 1) if has_years(last) else (names, last)


def _joined(groups: list[str], lower: list[str]) -> list[str]:
    """Prefix each name with the group above it. A blank group repeats the one to its left."""
    joined, group = [], ""
    for above, name in zip(groups, lower, strict=True):
        group = above or group
        joined.append(f"{group} {name}".strip() if name else above)
    return joined


def _are_years_over_parts(groups: list[str], lower: list[str]) -> bool:
    def is_part(name: str) -> bool:
        return labels.shape(name)[0] in ("N", "Wn", "Sn", "Qn", "Mn")

    years = [at for at, group in enumerate(groups) if labels.shape(group)[0] == "Y" or labels.two_years_in(group)]
    # A misspelt month may be the one that stands under the year.
    return any(is_part(lower[at]) or (at > 0 and any(map(is_part, lower[at:]))) for at in years)


def _is_units(row: list, below: list[list]) -> bool:
    """Whether a row holds units: it is all blanks and dashes, or has words above numbers or dates."""
    if all(map(is_blank, row)) or any(map(_is_value, row)):
        return all(map(is_blank, row))
    has_values = [any(_is_value(other[at]) for other in below) for at in range(len(row))]
    return any(is_value and not is_blank(cell) for cell, is_value in zip(row, has_values, strict=True))


def _is_note(row: np.ndarray, width: int) -> bool:
    filled = [cell for cell in row if cell != ""]
    if len(filled) <= 3 and _NOTE.fullmatch(fold(str(filled[0]))) and sum(map(_is_value, filled)) < 2:
        return True
    is_prose = len(filled) == 1 or any(len(str(cell).split()) > 4 for cell in filled)
    return is_prose and len(filled) < max(width, 2) and not any(map(_is_value, filled))


def _repeats_header(grid: CellGrid, body: np.ndarray, header: int) -> np.ndarray:
    """Mark the rows that repeat the header. A different header starts a second table, which is refused."""
    column = int(np.argmax(grid.cells[header] != ""))
    again = grid.cells[body, column] == grid.cells[header, column]
    for at in np.flatnonzero(again):
        row = grid.cells[body[at]]
        if not np.array_equal(row, grid.cells[header]):
            again[at] = False
            if _could_be_header(list(row), [list(other) for other in grid.cells[body[at] + 1 :][:3]]):
                raise InputError(
                    f"{grid.name}, row {grid.rows[body[at]]}: a second table starts here. Save each in a file of its "
                    "own; several files can be read as one."
                )
    return again


def _refuse_table_above(grid: CellGrid, above: list[list], width: int) -> None:
    """Refuse rows of counts above the header, which the audit would miss. A title may hold a date."""
    rows = [at for at, row in enumerate(above) if sum(map(_is_value, row)) >= max(2, width / 2)]
    rows = [at for at in rows if any(is_number(cell) and not labels.could_be_period(str(cell)) for cell in above[at])]
    if len(rows) > 1:
        raise InputError(
            f"{grid.name}, row {grid.rows[rows[0]]}: there is another table above the one that starts near row "
            f"{grid.rows[len(above)]}. Save each in a file of its own; several files can be read as one."
        )


def _refuse_long_rows(grid: CellGrid, body: np.ndarray, width: int) -> None:
    too_long = (grid.cells[body, width:] != "").any(axis=1)
    if too_long.any():
        at = body[too_long.argmax()]
        raise InputError(
            f"{grid.name}, row {grid.rows[at]} has {grid.lengths[at]} fields and the header {width}. Name every "
            f"column, and put quotes around any name or number that holds {grid.separator!r}."
        )


def without_hidden(table: Table, grid: CellGrid) -> Table:
    """Drop hidden rows if the sheet's totals exclude them. Other hidden cells stay, marked in the audit."""
    audit = table.audit
    audit.is_hidden[audit.ids[np.isin(audit.rows, grid.hidden_rows)]] = True
    audit.is_hidden[audit.ids[:, [at for at in grid.hidden_columns if at < len(audit.headers)]]] = True
    is_hidden = np.isin(table.columns[0].rows, grid.hidden_rows)
    if not is_hidden.any() or is_hidden.all() or not (grid.sums_skip_hidden or _totals_skip(table, is_hidden)):
        return table
    return table.without(is_hidden, _HIDDEN, table.columns[0].cells[is_hidden])


def _totals_skip(table: Table, is_hidden: np.ndarray) -> bool:
    """Whether the sheet's totals match the visible rows more often than they match all the rows.

    Each total is compared with the whole table, the block of rows above it, and the block below it.
    """
    is_sum = np.any([column.each(is_total) for column in table.columns], axis=0)
    is_sum[-1] |= not is_sum.any()
    values = np.nan_to_num([column.each(lambda cell: readings(cell).point, float) for column in table.columns]).T
    block = np.cumsum(is_sum)
    sums = np.zeros((2, block[-1] + 1, values.shape[1]))
    for own, rows in zip(sums, (~is_sum & ~is_hidden, ~is_sum), strict=True):
        np.add.at(own, block[rows], values[rows])
    votes = 0
    for at in np.flatnonzero(is_sum & ~is_hidden):
        for visible, whole in (sums.sum(axis=1), sums[:, block[at] - 1], sums[:, block[at]]):
            votes += np.sum((values[at] == visible) & (visible > 0)) - np.sum((values[at] == whole) & (whole > 0))
    return bool(votes > 0)
