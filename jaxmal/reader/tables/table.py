"""Named columns whose cells remember where they came from."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, unknown_name
from jaxmal.reader.tables.ledger import Ledger, Reason
from jaxmal.reader.tables.numbers import is_blank, is_number
from jaxmal.reader.tables.words import listed, matching, squeezed

OTHER_MEASURES = Reason("as other indicators", "--cases changes that")
UNUSED = "not used"


@dataclass(frozen=True, eq=False)
class Column:
    """`rows` are the cells' row numbers in the file, and `headers` their own headers if they came from several.

    `ids` are the cells' ids in the ledger; a column that the reader made up has none. `kind` is what the columns
    around it show it to hold, "year" or "count", where its header would mislead.
    """

    name: str
    cells: np.ndarray
    rows: np.ndarray
    headers: np.ndarray | None = None
    ids: np.ndarray | None = None
    kind: str = ""

    @functools.cached_property
    def _factorized(self) -> tuple[np.ndarray, np.ndarray]:
        return pd.factorize(self.cells)

    @property
    def codes(self) -> np.ndarray:
        return self._factorized[0]

    @property
    def distinct(self) -> np.ndarray:
        """The different cells, in order of appearance: each is parsed once, however long the column."""
        return self._factorized[1]

    @property
    def is_empty(self) -> bool:
        return all(cell == "" for cell in self.distinct)

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether it holds mostly numbers. A few stray words are faults in it, not another meaning."""
        kinds = [is_number(cell) for cell in self.distinct[:200] if not is_blank(cell)]
        return 2 * sum(kinds) >= len(kinds) > 0

    def each(self, function: Callable[[str], object], dtype: type = bool) -> np.ndarray:
        """`function` of every cell's text."""
        return np.array([function(str(cell)) for cell in self.distinct], dtype=dtype)[self.codes]

    def take(self, index: np.ndarray) -> "Column":
        headers, ids = (None if values is None else values[index] for values in (self.headers, self.ids))
        return Column(self.name, self.cells[index], self.rows[index], headers, ids, self.kind)


@dataclass(frozen=True, eq=False)
class Table:
    """`name` is for messages, and `title` names the series if no column does.

    Derived tables share `ledger` and `notes`.
    """

    name: str
    title: str
    columns: tuple[Column, ...]
    ledger: Ledger
    separator: str = ""
    notes: list[str] = field(default_factory=list)
    sheet: str = ""
    caption: str = ""

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def at(self, column: Column, index: int) -> str:
        """Where a cell is, for a message."""
        header = column.name if column.headers is None else column.headers[index]
        return f"{self.name}, row {column.rows[index]}, column {header!r}"

    def quote(self, column: Column, index: int) -> str:
        """Where a cell is and what it holds, to open a message."""
        cell = str(column.cells[index])
        return f"{self.at(column, index)}: {repr(cell[:80]) if cell else 'a blank'}"

    def with_columns(self, columns: Iterable[Column]) -> "Table":
        return replace(self, columns=tuple(columns))

    def take(self, index: np.ndarray) -> "Table":
        return self.with_columns(column.take(index) for column in self.columns)

    def leave_out(
        self,
        columns: Iterable[Column],
        reason: Reason,
        names: Iterable[str | float],
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        """Enter in the ledger why these columns' cells, or those in `rows`, are not counted."""
        if ids := [column.ids[rows] for column in columns if column.ids is not None]:
            self.ledger.leave_out(np.concatenate(ids), reason, names)

    def without(self, is_dropped: np.ndarray, reason: Reason, names: Iterable[str | float] = ()) -> "Table":
        """The table less some rows, which are accounted for."""
        if not is_dropped.any():
            return self
        self.leave_out(self.columns, reason, names, is_dropped)
        return self.take(~is_dropped)

    def set_aside(self, columns: Iterable[Column], use: str) -> None:
        """Enter in the ledger what these columns hold, since it is not the cases."""
        for column in columns:
            if column.ids is not None and column.headers is None:
                self.ledger.set_aside(column.ids, use)
            elif column.ids is not None:
                self.ledger.leave_out(column.ids, OTHER_MEASURES, [column.name])

    def matches(self, pattern: str) -> list[Column]:
        """The columns that a name or a glob picks out, whatever the letter case, accents and punctuation."""
        names = set(matching(pattern, self.names))
        names = names or {name for name in self.names if squeezed(name) == squeezed(pattern) != ""}
        return [column for column in self.columns if column.name in names]

    def column(self, name: str, flag: str) -> Column:
        found = self.matches(name)
        if not found:
            raise self.unknown(name, flag)
        if len(found) > 1:
            choices = listed(column.name for column in found)
            raise InputError(f"{self.name}: {flag} {name!r} fits {choices}. Name one, renaming it if need be.")
        return found[0]

    def named(self, names: Sequence[str], flag: str) -> list[Column]:
        """The columns for a repeatable flag, where "year,week" counts as two."""
        apart = [part for name in names for part in ([name] if self.matches(name) else name.split(","))]
        return [self.column(name.strip(), flag) for name in apart]

    def unknown(self, name: str, flag: str) -> InputError:
        return InputError(f"{self.name}: {unknown_name(f'{flag} column', name, self.names)}")


def table_of(name: str, title: str, headers: list[str], cells: np.ndarray, rows: np.ndarray) -> Table:
    """A table of all these cells, with a fresh ledger."""
    ledger = Ledger(name, headers, cells, rows)
    ids = ledger.ids
    columns = (Column(header, cells[:, at], rows, ids=ids[:, at]) for at, header in enumerate(headers))
    return Table(name, title, tuple(columns), ledger)


def group_codes(keys: Sequence[np.ndarray], length: int) -> np.ndarray:
    """A number for each distinct combination of `keys`, in order of appearance."""
    codes = np.zeros(length, dtype=np.int64)
    for key in keys:
        part = pd.factorize(key, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (part.max(initial=0) + 1) + part)[0]
    return codes


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """The index at which each code first appears."""
    return np.unique(codes, return_index=True)[1]
