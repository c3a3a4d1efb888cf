"""`Table` and `Column`, whose cells keep their row numbers for messages, and the parsing of numeric columns."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, unknown_name
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables.audit import CellAudit, Reason
from jaxmal.reader.tables.cells import FORMULA, NO_VALUE, Readings, is_blank, is_number, readings
from jaxmal.reader.tables.words import listed, match_key, matching

OTHER_MEASURES = Reason("as other indicators", "--cases changes that")

_MOST_TEXTS = 8


@dataclass(frozen=True, eq=False)
class Column:
    """A column of cells, with their row numbers in the file.

    `headers` holds each cell's original header if several columns were stacked into this one. `ids` are the cells' ids
    in the audit, which a derived column lacks. `kind` is "count", or a kind of time such as "year", where a flag or the
    neighbouring columns show that, whatever the header.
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
        """Each cell's index in `distinct`."""
        return self._factorized[0]

    @property
    def distinct(self) -> np.ndarray:
        """The distinct cells, in order of appearance. Parsing these alone keeps long columns fast."""
        return self._factorized[1]

    @property
    def is_empty(self) -> bool:
        return all(cell == "" for cell in self.distinct)

    @functools.cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers. A few stray words are then faults."""
        kinds = [is_number(cell) for cell in self.distinct[:200] if not is_blank(cell)]
        return 2 * sum(kinds) >= len(kinds) > 0

    def each(self, function: Callable[[str], object], dtype: type = bool) -> np.ndarray:
        """Apply `function` to every cell's text, calling it once for each distinct cell."""
        return np.array([function(str(cell)) for cell in self.distinct], dtype=dtype)[self.codes]

    def take(self, index: np.ndarray) -> "Column":
        headers, ids = (None if values is None else values[index] for values in (self.headers, self.ids))
        return Column(self.name, self.cells[index], self.rows[index], headers, ids, self.kind)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length. Tables derived from one another share `audit` and `notes`.

    `name` is for messages, and `title` names the series if no column does.
    """

    name: str
    title: str
    columns: tuple[Column, ...]
    audit: CellAudit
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
        header = column.name if column.headers is None else column.headers[index]
        return f"{self.name}, row {column.rows[index]}, column {header!r}"

    def quote(self, column: Column, index: int) -> str:
        """Return a cell's position and content, to open a message."""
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
        if ids := [column.ids[rows] for column in columns if column.ids is not None]:
            self.audit.leave_out(np.concatenate(ids), reason, names)

    def without(self, is_dropped: np.ndarray, reason: Reason, names: Iterable[str | float] = ()) -> "Table":
        if not is_dropped.any():
            return self
        self.leave_out(self.columns, reason, names, is_dropped)
        return self.take(~is_dropped)

    def set_aside(self, columns: Iterable[Column], use: str) -> None:
        for column in columns:
            if column.ids is not None and column.headers is None:
                self.audit.set_aside(column.ids, use)
            elif column.ids is not None:
                self.audit.leave_out(column.ids, OTHER_MEASURES, [column.name])

    def matches(self, pattern: str) -> list[Column]:
        """Return the columns that match a name or a glob, ignoring case, accents and punctuation."""
        names = set(matching(pattern, self.names))
        names = names or {name for name in self.names if match_key(name) == match_key(pattern) != ""}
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
        """Return the columns given to a repeatable flag, where "year,week" counts as two."""
        apart = [part for name in names for part in ([name] if self.matches(name) else name.split(","))]
        return [self.column(name.strip(), flag) for name in apart]

    def unknown(self, name: str, flag: str) -> InputError:
        names = [one for one in dict.fromkeys([*self.audit.headers, *self.names]) if one and one != name]
        return InputError(f"{self.name}: {unknown_name(f'{flag} column', name, names)}")


def table_of(name: str, title: str, headers: list[str], cells: np.ndarray, rows: np.ndarray) -> Table:
    audit = CellAudit(name, headers, cells, rows)
    ids = audit.ids
    columns = (Column(header, cells[:, at], rows, ids=ids[:, at]) for at, header in enumerate(headers))
    return Table(name, title, tuple(columns), audit)


def group_codes(keys: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Return an integer code for each distinct combination of `keys`, in order of appearance."""
    codes = np.zeros(length, dtype=np.int64)
    for key in keys:
        part = pd.factorize(key, use_na_sentinel=False)[0]
        codes = pd.factorize(codes * (part.max(initial=0) + 1) + part)[0]
    return codes


def first_of_each(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


class Faults:
    """Deferred errors by row, so that a fault in one place need not stop the others from being read.

    `errors` holds None for a sound row. The faulty rows of one of `places` share one error.
    """

    def __init__(self, table: Table, places: np.ndarray) -> None:
        self._table = table
        self._places = places
        self.errors = np.full(len(table), None, dtype=object)

    @property
    def is_faulty(self) -> np.ndarray:
        return self.errors.astype(bool)

    def add(self, is_bad: np.ndarray, error: Callable[[int], InputError]) -> None:
        """Mark rows as faulty. `error` makes the error from the index of a place's first such row."""
        rows = np.flatnonzero(is_bad)
        rows = rows[~self.errors[rows].astype(bool)]
        _, first, place = np.unique(self._places[rows], return_index=True, return_inverse=True)
        self.errors[rows] = np.array([error(at) for at in rows[first]], dtype=object)[place]

    def of_cells(self, column: Column, is_bad: np.ndarray, complaint: str, *, may_be_missing: bool = False) -> None:
        """Mark cells as faulty. With `may_be_missing` they are counts, and --missing is offered."""
        texts = [str(cell) for cell in dict.fromkeys(column.cells[is_bad])] if may_be_missing else []
        remedies = [{"missing": texts}] if 0 < len(texts) <= _MOST_TEXTS else []

        def error(at: int) -> InputError:
            if column.cells[at] == FORMULA:
                return Refusal(f"{self._table.at(column, at)} {NO_VALUE}.")
            return Refusal(f"{self._table.quote(column, at)} {complaint}.", remedies)

        self.add(is_bad, error)


class Numbers(NamedTuple):
    """A column's values. They are NaN where a cell is blank or `is_bad`, which means not a finite number."""

    values: np.ndarray
    is_bad: np.ndarray


def is_whole(column: Column) -> bool:
    found = (readings(cell) for cell in column.distinct if is_number(cell) and cell != FORMULA)
    return all(any(value is not None and value.is_integer() for value in pair) for pair in found)


def _marks_shown(column: Column) -> set[str]:
    """Return the decimal marks that the column's unambiguous cells imply."""
    found = (readings(cell) for cell in column.distinct)
    return {"point" if comma is None else "comma" for point, comma in found if (point is None) != (comma is None)}


def read_numbers(table: Table, column: Column, decimal: str | None, *, is_count: bool = False) -> Numbers:
    """Parse a column. `is_count` says that it holds whole numbers, which helps to tell what 1.234 means."""
    found = [readings(cell) for cell in column.distinct]
    mark = decimal or _decimal_mark(table, column, found, is_count)
    values = np.array([getattr(pair, mark) for pair in found], dtype=float)
    is_bad = np.isnan(values) & ~np.array([is_blank(cell) for cell in column.distinct], dtype=bool)
    return Numbers(values[column.codes], is_bad[column.codes])


def _decimal_mark(table: Table, column: Column, found: list[Readings], is_count: bool) -> str:
    """Infer the decimal mark from the column, or else from the rest of the table. Refuse if it is ambiguous."""
    shown = _marks_shown(column)
    doubtful = [code for code, (point, comma) in enumerate(found) if None not in (point, comma) and point != comma]
    if not shown and doubtful:
        shown = set().union(*(_marks_shown(other) for other in table.columns if other.is_numeric))
    if len(shown) == 1:
        return shown.pop()
    if not doubtful:
        # Where both marks occur, the cells with the rarer one are reported as faults.
        return min(Readings._fields, key=lambda mark: sum(getattr(pair, mark) is None for pair in found))
    texts = [str(column.distinct[code]) for code in doubtful]
    marks = {"point" if "." in text else "comma" for text in texts}
    could_be_padded = all(text.endswith("000") for text in texts) and marks == {"point"}
    if is_count and len(marks) == 1 and not (could_be_padded and len(doubtful) == sum(map(is_number, column.distinct))):
        table.note(f"Numbers like {texts[0]} in {column.name!r} are thousands (--decimal changes that).")
        return "comma" if marks == {"point"} else "point"
    if not is_count and marks == {"point"} and table.separator == ",":
        return "point"
    point, comma = found[doubtful[0]]
    raise Refusal(
        f"{table.at(column, int(np.argmax(column.codes == doubtful[0])))}: {texts[0]!r} could be {point:g} or "
        f"{comma:g}. Say which is the decimal mark with --decimal point or --decimal comma.",
        ({"decimal": mark} for mark in Readings._fields),
    )
