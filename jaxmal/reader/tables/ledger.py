"""What became of each cell of a table."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader.tables.numbers import is_number, readings


class Reason(NamedTuple):
    """Why cells are not counted, to follow the words "left out", and the option that changes it."""

    text: str
    remedy: str = ""


class Entry(NamedTuple):
    """The numbers that met one fate: how many, their sum, the labels they stand under, and their ids."""

    size: int
    total: float
    names: list[str]
    ids: np.ndarray


class Balance(NamedTuple):
    """`least` is the sum of what was read if each 1.000 is one; in `read.total` it is a thousand."""

    read: Entry
    least: float
    left_out: dict[Reason, Entry]


class Ledger:
    """The cells below a header, as they are in the file. A cell's id is its place in `cells`, row by row.

    Each step of reading says which cells it leaves out, and which whole columns hold something other than counts. The
    other columns are the count area. No step sees more than its own part, so `balance` fails if one loses a number or
    reads it twice.
    """

    def __init__(self, name: str, headers: list[str], cells: np.ndarray, rows: np.ndarray) -> None:
        self.name, self.headers, self.rows = name, headers, rows
        self.uses: dict[int, str] = {}
        self.is_hidden = np.zeros(cells.size, dtype=bool)
        self.counts_rows, self._marker = False, 0
        self._cells = cells.ravel()
        self._reads = np.zeros(cells.size, dtype=np.int32)
        self._reasons = np.full(cells.size, -1, dtype=np.int16)
        self._names: dict[Reason, dict[str, None]] = {}

    @property
    def ids(self) -> np.ndarray:
        return np.arange(self._cells.size, dtype=np.int32).reshape(-1, len(self.headers))

    def set_aside(self, ids: np.ndarray, use: str) -> None:
        """Take the column of these cells out of the count area."""
        if len(ids):
            self.uses.setdefault(int(ids[0]) % len(self.headers), use)

    def count_rows(self, ids: np.ndarray) -> None:
        """Let the column of these cells stand for the rows, each of which is one case."""
        self.counts_rows = True
        self._marker = int(ids[0]) % len(self.headers)

    def leave_out(self, ids: np.ndarray, reason: Reason, names: Iterable[str | float] = ()) -> None:
        """A cell's first reason stands. An id of -1 is a cell that the file does not have."""
        ids = ids[ids >= 0]
        if len(ids):
            self._names.setdefault(reason, {}).update(dict.fromkeys(map(str, names)))
            self._reasons[ids[self._reasons[ids] < 0]] = list(self._names).index(reason)

    def read(self, ids: np.ndarray) -> None:
        np.add.at(self._reads, ids[ids >= 0], 1)

    def balance(self) -> Balance:
        """Every number of the count area by its fate. Raises InputError unless each has exactly one."""
        if self.counts_rows:
            ids, values = self.ids[:, self._marker], np.ones((len(self.rows), 2))
        else:
            ids = np.delete(self.ids, list(self.uses), axis=1).ravel()
            codes, distinct = pd.factorize(self._cells[ids])
            values = np.array([_bounds(cell) for cell in distinct]).reshape(-1, 2)[codes]
            ids, values = ids[~np.isnan(values[:, 0])], values[~np.isnan(values[:, 0])]
        reads, reasons = self._reads[ids], self._reasons[ids]
        fates = reads + (reasons >= 0)
        if np.any(fates != 1):
            at = int(np.argmax(fates != 1))
            row, column = divmod(int(ids[at]), len(self.headers))
            fate = "would be counted more than once" if fates[at] else "is neither read nor left out for a reason"
            raise InputError(
                f"{self.name}, row {self.rows[row]}, column {self.headers[column]!r}: {self._cells[ids[at]]} {fate}, "
                f"so the account of cells does not balance ({np.count_nonzero(fates != 1):,} in all). Check the "
                "options, or save the counts as a table with the columns place, period and cases."
            )

        def entry(has_fate: np.ndarray, names: Iterable[str]) -> Entry:
            return Entry(int(has_fate.sum()), float(values[has_fate, 1].sum()), list(names), ids[has_fate])

        left_out = {reason: entry(reasons == at, names) for at, (reason, names) in enumerate(self._names.items())}
        least = float(values[reads == 1, 0].sum())
        return Balance(entry(reads == 1, ()), least, {reason: one for reason, one in left_out.items() if one.size})


def _bounds(cell: str | float) -> tuple[float, float]:
    """The least and most that a cell can mean as a count, from its own text alone. NaN if it is no number."""
    if not is_number(cell):
        return np.nan, np.nan
    values = [value for value in readings(cell) if value is not None] or [0.0]
    values = [round(value) for value in values if abs(value - round(value)) <= 1e-6] or values
    return min(values), max(values)
