"""The account of a reading: every number is in a series, or left out for a named reason."""

import collections
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.tables.ledger import Balance, Entry, Ledger, Reason
from jaxmal.reader.tables.table import UNUSED
from jaxmal.reader.tables.words import listed

_MOST_RUNS = 12


class Account:
    """Follows the records of all the tables into the series, and then holds the result against the ledgers."""

    def __init__(self, ledgers: Sequence[Ledger]) -> None:
        self._ledgers = list(ledgers)
        self._cells: list[tuple[Ledger, np.ndarray, np.ndarray]] = []
        self._size = 0
        self._read: list[np.ndarray] = [np.empty(0, dtype=int)]
        self._left_out: dict[Reason, list[np.ndarray]] = collections.defaultdict(list)
        self._names: dict[Reason, dict[str, None]] = collections.defaultdict(dict)
        self._balances: list[Balance] = []

    def open(self, ledger: Ledger, ids: np.ndarray, records: np.ndarray, count: int) -> np.ndarray:
        """Number a table's `count` records. `records` says to which of them each cell of `ids` was added."""
        self._cells.append((ledger, ids, records + self._size))
        self._size += count
        return np.arange(self._size - count, self._size)

    def read(self, records: np.ndarray) -> None:
        self._read.append(records)

    def leave_out(self, records: np.ndarray, reason: Reason, names: Iterable[str | float] = ()) -> None:
        if len(records):
            self._left_out[reason].append(records)
            self._names[reason].update(dict.fromkeys(map(str, names)))

    def close(self, cases: float) -> None:
        """Raise InputError unless each number has one fate, and those that were read add up to `cases`."""
        reads = np.bincount(np.concatenate(self._read), minlength=self._size)
        for ledger, ids, records in self._cells:
            ledger.read(np.repeat(ids, reads[records]))
            for reason, left_out in self._left_out.items():
                ledger.leave_out(ids[np.isin(records, np.concatenate(left_out))], reason, self._names[reason])
        self._balances = [ledger.balance() for ledger in self._ledgers]
        least, most = sum(one.least for one in self._balances), sum(one.read.total for one in self._balances)
        if not least <= cases <= most:
            raise InputError(
                f"{self._ledgers[0].name}: the cells that were read hold {most:,.0f} cases, but the series have "
                f"{cases:,.0f}, so the account does not balance. Check the options, or save the counts as a table "
                "with the columns place, period and cases."
            )

    def _unit(self, count: int) -> str:
        return f"{count:,} {'row' if self._ledgers[0].counts_rows else 'number'}{'s' * (count != 1)}"

    def summary(self) -> str:
        """How many of the numbers were read."""
        read = sum(one.read.size for one in self._balances)
        others = sum(entry.size for one in self._balances for entry in one.left_out.values())
        if not others:
            return f"{self._unit(read)} counted, none left out."
        return f"Of {self._unit(read + others)}, {read:,} counted and {others:,} left out."

    def remarks(self) -> list[str]:
        """A sentence for each reason, and for what the reader should know of the rest."""
        entries = collections.defaultdict(list)
        for balance in self._balances:
            for reason, entry in balance.left_out.items():
                entries[reason].append(entry)
        remarks = []
        for reason, found in entries.items():
            names = listed(dict.fromkeys(name for entry in found for name in entry.names if name), 4)
            details = "; ".join(filter(None, [self._unit(sum(entry.size for entry in found)), reason.remedy]))
            remarks.append(f"Left out {reason.text}{': ' * bool(names)}{names} ({details}).")
        unused = [one.headers[at] for one in self._ledgers for at, use in one.uses.items() if use == UNUSED]
        if unused and not self._ledgers[0].counts_rows:
            remarks.append(f"Not counted: {listed(dict.fromkeys(unused), 4)} (--cases changes that).")
        for ledger, balance in zip(self._ledgers, self._balances, strict=True):
            if len(hidden := balance.read.ids[ledger.is_hidden[balance.read.ids]]):
                remarks.append(f"Hidden cells are counted: {_where(ledger, hidden)} (--leave-out NAME changes that).")
        return remarks

    def in_full(self) -> str:
        """For each table, where the numbers of each fate stand and what they add up to."""
        lines = []
        for ledger, balance in zip(self._ledgers, self._balances, strict=True):
            fates = {"Counted": balance.read} | {f"Left out {why.text}": one for why, one in balance.left_out.items()}
            lines.append(f"Account of {ledger.name}: {self._unit(sum(one.size for one in fates.values()))}")
            for fate, entry in fates.items():
                lines += self._lines(ledger, fate, entry)
            uses = collections.defaultdict(list)
            for at, use in sorted(ledger.uses.items()):
                uses[use].append(ledger.headers[at])
            lines += [f"  Other columns, {use}: {listed(names, len(names))}" for use, names in uses.items()]
        return "\n".join(lines)

    def _lines(self, ledger: Ledger, fate: str, entry: Entry) -> list[str]:
        total = "" if ledger.counts_rows else f", adding up to {entry.total:,.10g}"
        details = [listed(entry.names, len(entry.names)), _where(ledger, entry.ids) if entry.size else ""]
        return [f"  {fate}: {self._unit(entry.size)}{total}", *(f"    {text}" for text in details if text)]


def _where(ledger: Ledger, ids: np.ndarray) -> str:
    """The rows and columns in which some cells stand."""

    def runs(numbers: np.ndarray, name: Sequence[str] | np.ndarray, joint: str) -> str:
        found = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        texts = [joint.join(dict.fromkeys((str(name[run[0]]), str(name[run[-1]])))) for run in found[:_MOST_RUNS]]
        return "s" * (len(numbers) > 1) + " " + ", ".join(texts) + ", ..." * (len(found) > _MOST_RUNS)

    rows, columns = (np.unique(part) for part in np.divmod(ids, len(ledger.headers)))
    headers = [repr(header[:80]) for header in ledger.headers]
    return f"row{runs(rows, ledger.rows, '-')}" + f" of column{runs(columns, headers, ' to ')}" * (
        not ledger.counts_rows
    )
