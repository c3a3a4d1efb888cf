"""Rows and columns that a sheet keeps out of sight."""

import numpy as np

from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import Grid
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.numbers import readings
from jaxmal.reader.tables.table import Table

_HIDDEN = Reason("as hidden rows, which the sheet's own total leaves out", "unhide them to count them")


def without_hidden(table: Table, grid: Grid) -> Table:
    """Hidden rows go if the sheet's totals leave them out. Other hidden cells stay, and are pointed out if read."""
    ledger = table.ledger
    ledger.is_hidden[ledger.ids[np.isin(ledger.rows, grid.hidden_rows)]] = True
    ledger.is_hidden[ledger.ids[:, [at for at in grid.hidden_columns if at < len(ledger.headers)]]] = True
    is_hidden = np.isin(table.columns[0].rows, grid.hidden_rows)
    if not is_hidden.any() or is_hidden.all() or not (grid.sums_skip_hidden or _totals_skip(table, is_hidden)):
        return table
    return table.without(is_hidden, _HIDDEN, table.columns[0].cells[is_hidden])


def _totals_skip(table: Table, is_hidden: np.ndarray) -> bool:
    """Whether more totals match the visible rows than match all the rows: those above, below, or in the table."""
    is_total = np.any([column.each(words.is_total) for column in table.columns], axis=0)
    is_total[-1] |= not is_total.any()
    values = np.nan_to_num([column.each(lambda cell: readings(cell).point, float) for column in table.columns]).T
    block, votes = np.cumsum(is_total), 0
    sums = np.zeros((2, block[-1] + 1, values.shape[1]))
    for own, rows in zip(sums, (~is_total & ~is_hidden, ~is_total), strict=True):
        np.add.at(own, block[rows], values[rows])
    for at in np.flatnonzero(is_total & ~is_hidden):
        for visible, whole in (sums.sum(axis=1), sums[:, block[at] - 1], sums[:, block[at]]):
            votes += np.sum((values[at] == visible) & (visible > 0)) - np.sum((values[at] == whole) & (whole > 0))
    return bool(votes > 0)
