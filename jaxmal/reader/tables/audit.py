"""Checks that every number in a table is either counted exactly once or left out for a stated reason.

`CellAudit` tracks the cells of one table. `Account` follows the records of all the tables into the series, and writes
the "account of cells" that `--explain` prints.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader.tables.cells import is_number, readings
from jaxmal.reader.tables.words import listed

UNUSED = "not used"  # The use recorded for a column of counts that was not chosen.
_MOST_RUNS = 12


class Reason(NamedTuple):
    """Why cells are not counted, worded to follow "left out", and the option that changes it."""

    text: str
    remedy: str = ""


class Entry(NamedTuple):
    """The numbers that were read, or left out for one reason: how many, their sum, their labels and their ids."""

    size: int
    total: float
    names: list[str]
    ids: np.ndarray


class Balance(NamedTuple):
    """The result of an audit. `least` is the sum read if each "1.000" is one; in `read.total` it is a thousand."""

    read: Entry
    least: float
    left_out: dict[Reason, Entry]


class CellAudit:
    """Records whether each cell below a header was read or left out. Ids number the cells row by row.

    Each step of reading declares the cells that it leaves out, and the columns that hold something other than counts.
    The other columns are the count area. `balance` fails if a step loses a number there or reads it twice.
    """

    def __init__(self, name: str, headers: list[str], cells: np.ndarray, rows: np.ndarray) -> None:
        self.name = name
        self.headers = headers
        self.rows = rows
        self.uses: dict[int, str] = {}
        self.is_hidden = np.zeros(cells.size, dtype=bool)
        self.has_error_cells = False  # Set once a count such as #REF! has been pointed out.
        self.counts_rows = False
        self._marker = 0  # The column that stands for the rows, if they are what is counted.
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
        """Record why cells are not counted. A cell's first reason stands, and an id of -1 is ignored."""
        ids = ids[ids >= 0]
        if len(ids):
            self._names.setdefault(reason, {}).update(dict.fromkeys(map(str, names)))
            self._reasons[ids[self._reasons[ids] < 0]] = list(self._names).index(reason)

    def read(self, ids: np.ndarray) -> None:
        np.add.at(self._reads, ids[ids >= 0], 1)

    def balance(self) -> Balance:
        """Sum the count area by outcome. Raises InputError unless each number has exactly one outcome."""
        if self.counts_rows:
            ids = self.ids[:, self._marker]
            values = np.ones((len(self.rows), 2))
        else:
            ids = np.delete(self.ids, list(self.uses), axis=1).ravel()
            codes, distinct = pd.factorize(self._cells[ids])
            values = np.array([_bounds(cell) for cell in distinct]).reshape(-1, 2)[codes]
            ids = ids[~np.isnan(values[:, 0])]
            values = values[~np.isnan(values[:, 0])]
        reads, reasons = self._reads[ids], self._reasons[ids]
        outcomes = reads + (reasons >= 0)
        if np.any(outcomes != 1):
            at = int(np.argmax(outcomes != 1))
            row, column = divmod(int(ids[at]), len(self.headers))
            fault = "would be counted more than once" if outcomes[at] else "is neither read nor left out for a reason"
            raise InputError(
                f"{self.name}, row {self.rows[row]}, column {self.headers[column]!r}: {self._cells[ids[at]]} {fault}, "
                f"so the account of cells does not balance ({np.count_nonzero(outcomes != 1):,} in all). Check the "
                "options, or save the counts as a table with the columns place, period and cases."
            )

        def entry(is_chosen: np.ndarray, names: Iterable[str]) -> Entry:
            return Entry(int(is_chosen.sum()), float(values[is_chosen, 1].sum()), list(names), ids[is_chosen])

        left_out = {reason: entry(reasons == at, names) for at, (reason, names) in enumerate(self._names.items())}
        least = float(values[reads == 1, 0].sum())
        return Balance(entry(reads == 1, ()), least, {reason: one for reason, one in left_out.items() if one.size})


def _bounds(cell: str | float) -> tuple[float, float]:
    """Return the least and the most that a cell can mean as a count, or NaN if it is not a number."""
    if not is_number(cell):
        return np.nan, np.nan
    values = [value for value in readings(cell) if value is not None] or [0.0]
    values = [round(value) for value in values if abs(value - round(value)) <= 1e-6] or values
    return min(values), max(values)


class Account:
    """Follows the records of all the tables into the series, then checks the result against the audits."""

    def __init__(self, audits: Sequence[CellAudit]) -> None:
        self._audits = list(audits)
        self._cells: list[tuple[CellAudit, np.ndarray, np.ndarray]] = []
        self._size = 0
        self._read: list[np.ndarray] = [np.empty(0, dtype=int)]
        self._left_out: dict[Reason, list[np.ndarray]] = collections.defaultdict(list)
        self._names: dict[Reason, dict[str, None]] = collections.defaultdict(dict)
        self._balances: list[Balance] = []

    def open(self, audit: CellAudit, ids: np.ndarray, records: np.ndarray, count: int) -> np.ndarray:
        """Return new numbers for a table's `count` records. `records` gives the record of each cell in `ids`."""
        self._cells.append((audit, ids, records + self._size))
        self._size += count
        return np.arange(self._size - count, self._size)

    def read(self, records: np.ndarray) -> None:
        self._read.append(records)

    def leave_out(self, records: np.ndarray, reason: Reason, names: Iterable[str | float] = ()) -> None:
        if len(records):
            self._left_out[reason].append(records)
            self._names[reason].update(dict.fromkeys(map(str, names)))

    def close(self, cases: float) -> None:
        """Raise InputError unless each number has one outcome, and those that were read add up to `cases`."""
        reads = np.bincount(np.concatenate(self._read), minlength=self._size)
        for audit, ids, records in self._cells:
            audit.read(np.repeat(ids, reads[records]))
            for reason, left_out in self._left_out.items():
                audit.leave_out(ids[np.isin(records, np.concatenate(left_out))], reason, self._names[reason])
        self._balances = [audit.balance() for audit in self._audits]
        least = sum(one.least for one in self._balances)
        most = sum(one.read.total for one in self._balances)
        if not least <= cases <= most:
            raise InputError(
                f"{self._audits[0].name}: the cells that were read hold {most:,.0f} cases, but the series have "
                f"{cases:,.0f}, so the account does not balance. Check the options, or save the counts as a table "
                "with the columns place, period and cases."
            )

    def _unit(self, count: int) -> str:
        return f"{count:,} {'row' if self._audits[0].counts_rows else 'number'}{'s' * (count != 1)}"

    def summary(self) -> str:
        read = sum(one.read.size for one in self._balances)
        others = sum(entry.size for one in self._balances for entry in one.left_out.values())
        if not others:
            return f"{self._unit(read)} counted, none left out."
        return f"Of {self._unit(read + others)}, {read:,} counted and {others:,} left out."

    def remarks(self) -> list[str]:
        entries = collections.defaultdict(list)
        for balance in self._balances:
            for reason, entry in balance.left_out.items():
                entries[reason].append(entry)
        remarks = []
        for reason, found in entries.items():
            names = listed(dict.fromkeys(name for entry in found for name in entry.names if name), 4)
            details = "; ".join(filter(None, [self._unit(sum(entry.size for entry in found)), reason.remedy]))
            remarks.append(f"Left out {reason.text}{': ' * bool(names)}{names} ({details}).")
        unused = [one.headers[at] for one in self._audits for at, use in one.uses.items() if use == UNUSED]
        if unused and not self._audits[0].counts_rows:
            remarks.append(f"Not counted: {listed(dict.fromkeys(unused), 4)} (--cases changes that).")
        for audit, balance in zip(self._audits, self._balances, strict=True):
            if len(hidden := balance.read.ids[audit.is_hidden[balance.read.ids]]):
                remarks.append(f"Hidden cells are counted: {_where(audit, hidden)} (--leave-out NAME changes that).")
        return remarks

    def in_full(self) -> str:
        lines = []
        for audit, balance in zip(self._audits, self._balances, strict=True):
            outcomes = {"Counted": balance.read} | {
                f"Left out {why.text}": one for why, one in balance.left_out.items()
            }
            lines.append(f"Account of {audit.name}: {self._unit(sum(one.size for one in outcomes.values()))}")
            for outcome, entry in outcomes.items():
                lines += self._lines(audit, outcome, entry)
            uses = collections.defaultdict(list)
            for at, use in sorted(audit.uses.items()):
                uses[use].append(audit.headers[at])
            lines += [f"  Other columns, {use}: {listed(names, len(names))}" for use, names in uses.items()]
        return "\n".join(lines)

    def _lines(self, audit: CellAudit, outcome: str, entry: Entry) -> list[str]:
        total = "" if audit.counts_rows else f", adding up to {entry.total:,.10g}"
        details = [listed(entry.names, len(entry.names)), _where(audit, entry.ids) if entry.size else ""]
        return [f"  {outcome}: {self._unit(entry.size)}{total}", *(f"    {text}" for text in details if text)]


def _where(audit: CellAudit, ids: np.ndarray) -> str:
    """Describe the rows and columns of some cells, as in "rows 2-5 of column 'cases'"."""

    def runs(noun: str, numbers: np.ndarray, names: Sequence[str] | np.ndarray, joint: str) -> str:
        found = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        texts = [joint.join(dict.fromkeys((str(names[run[0]]), str(names[run[-1]])))) for run in found[:_MOST_RUNS]]
        if len(found) > _MOST_RUNS:
            texts.append("...")
        return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(texts)}"

    rows, columns = (np.unique(part) for part in np.divmod(ids, len(audit.headers)))
    text = runs("row", rows, audit.rows, "-")
    if audit.counts_rows:
        return text
    headers = [repr(header[:80]) for header in audit.headers]
    return f"{text} of {runs('column', columns, headers, ' to ')}"
