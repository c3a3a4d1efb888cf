"""Normalises single cells, parses them as numbers, and splits delimited text into a `CellGrid`."""

import collections
import csv
import datetime
import functools
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal._files import EncodingError, read_text
from jaxmal.reader import refusal
from jaxmal.reader.refusal import Refusal

_OTHER_FORMATS = {b"%PDF": "a PDF", b"\x89": "not text", b"\xff\xd8": "an image"} | dict.fromkeys(
    (b"\x1f\x8b", b"7z\xbc", b"Rar!", b"\x28\xb5\x2f\xfd"), "packed in a way that is not read"
)
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\u200e\u200f\ufeff]")
# Excel's ="007", which keeps text as text, and the apostrophe with which `csv_text` escapes a formula.
_ESCAPED = re.compile(r'="(.*)"|\'([-=+@].*)')

DASHES = frozenset("-\u2013\u2014\u2212")
ERRORS = frozenset({"#n/a", "#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!", "#spill!", "#calc!"})
BLANKS = DASHES | ERRORS | {"", "na", "n/a", "n.a.", "<na>", "null", "none", "nd", "n/d", "nr", ".", "..", "..."}
FORMULA = "formula with no value"  # Stands for a number that a workbook does not hold.
NO_VALUE = "is a formula with no stored value. Open the workbook and save it, which works the formulas out"


@dataclass(frozen=True)
class CellGrid:
    """The non-empty rows of a file or sheet, before its header is found.

    Cells are strings, except that a fraction stored as a number stays a float, since its decimal mark is not in doubt.
    `rows` are the row numbers that an editor shows, and `lengths` the number of fields in each. `headers` is set only
    for a data frame. The fields on hidden cells describe a workbook's sheet.
    """

    name: str
    cells: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    separator: str = ""
    sheet: str = ""
    notes: tuple[str, ...] = ()
    headers: list[str] | None = None
    is_hidden: bool = False
    hidden_rows: tuple[int, ...] = ()
    hidden_columns: tuple[int, ...] = ()
    sums_skip_hidden: bool = False


def tidy(cell: Any) -> str | float:
    """Normalise a cell: clean text of stray spaces and control characters, and write other values as text."""
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        cell = " ".join(cell.split())
        escaped = _ESCAPED.fullmatch(cell)
        return (escaped[1] or escaped[2] or "") if escaped else cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(int(cell)) if float(cell).is_integer() else float(cell)
    if isinstance(cell, datetime.date):
        return re.sub("T00:00:00.*", "", cell.isoformat())
    return str(cell)


def tidy_all(cells: np.ndarray) -> np.ndarray:
    try:
        codes, distinct = pd.factorize(cells.ravel())
    except TypeError:  # A data frame may have a list in each cell.
        codes, distinct = pd.factorize(np.array([str(cell)[:80] for cell in cells.ravel()], dtype=object))
    # The code of a missing value is -1, which picks the blank at the end.
    return np.array([*map(tidy, distinct), ""], dtype=object)[codes].reshape(cells.shape)


def text_grid(name: str, raw: bytes, encoding: str | None) -> CellGrid:
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {kind}. Give the table as CSV, TSV, .xlsx or .xls.")
    try:
        decoded = read_text(raw, name, encoding)
    except EncodingError as error:
        remedies = ({"encoding": codec} for codec in ("cp1252", "cp850", "cp1251"))
        raise Refusal(f"{error} Or name its encoding, as in --encoding cp1251.", remedies) from None
    notes = []
    if decoded.encoding == "cp1252" and not encoding:
        notes.append(f"{name} is not UTF-8 and was read as Windows-1252 (--encoding changes that).")
    text = decoded.content.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r'\s*(<[?!a-zA-Z]|\{\s*"|\[\s*[\[{])', text):
        raise InputError(f"{name} is a web page, XML or JSON. Export the table, or save it again, as CSV or .xlsx.")
    return _split(name, text, tuple(notes))


def _separator(sample: list[str]) -> str:
    def score(separator: str) -> float:
        widths = collections.Counter(len(row) for row in csv.reader(sample, delimiter=separator) if len(row) > 1)
        width, lines = max(widths.items(), key=lambda item: item[1] * item[0], default=(0, 0))
        # Commas also occur in numbers and in prose, so they need a clear lead.
        return width * lines * (1 if separator == "," else 1.4)

    best = max(",\t;|", key=score)
    by_spaces = {len(re.findall(r'"[^"]*"|\S+', line)) for line in sample[1:] if line.strip()}
    return " " if not score(best) and len(by_spaces) == 1 and by_spaces != {1} else best


def _split(name: str, text: str, notes: tuple[str, ...]) -> CellGrid:
    refusal.require_within(name, text.count("\n"), refusal.MAX_ROWS, "rows")
    declared = re.match(r'"?sep=(.)"?\n', text, flags=re.IGNORECASE)
    text = re.sub(r"^```.*", "", text[declared.end() - 1 :] if declared else text, flags=re.MULTILINE)
    rows: list[list[str]] = []
    numbers = [1]
    try:
        separator = declared[1] if declared else _separator(list(itertools.islice(io.StringIO(text), 200)))
        refusal.require_within(name, text.count(separator), refusal.MAX_CELLS, "cells")
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for row in reader:
            if reader.line_num > numbers[-1] and any("\n" in cell and _holds_rows(cell, separator) for cell in row):
                raise csv.Error
            rows.append(row)
            numbers.append(reader.line_num + 1)
    except csv.Error:
        raise InputError(f"{name}, row {numbers[-1]}: a quotation mark is never closed. Close or remove it.") from None
    if re.match(r'".*\n"\d+"', text) and {len(row) for row in rows[1:] if row} == {len(rows[0]) + 1}:
        rows = [rows[0], *(row[1:] for row in rows[1:])]  # R's write.table gives its row names no header.
    return grid_of(name, rows, numbers[:-1], separator=separator, notes=notes)


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a multi-line cell looks like rows of data that an unclosed quotation mark swallowed."""
    return bool(re.search(rf"\n.*({re.escape(separator)}\d|\d{re.escape(separator)}\S)", cell))


def grid_of(name: str, rows: list[list[Any]], numbers: ArrayLike, **details: Any) -> CellGrid:
    lengths = np.fromiter(map(len, rows), dtype=int, count=len(rows))
    width = int(lengths.max(initial=0))
    refusal.require_within(name, len(rows), refusal.MAX_ROWS, "rows")
    refusal.require_within(name, len(rows) * width, refusal.MAX_CELLS, "cells")
    cells = np.full((len(rows), width), "", dtype=object)
    flat = np.fromiter(itertools.chain.from_iterable(rows), dtype=object, count=int(lengths.sum()))
    cells[np.arange(width) < lengths[:, None]] = tidy_all(flat)
    kept = (cells != "").any(axis=1)
    return CellGrid(name, cells[kept], np.asarray(numbers, dtype=int)[kept], lengths[kept], **details)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks. Its groups are sign, integer part, fraction and exponent."""
    # Groups of two before the last are how India and its neighbours write large numbers.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(rf"([-+]?)({grouped}|\d*)(?:{decimal}(\d*))?([eE][-+]?\d+)?", flags=re.ASCII)


_GRAMMARS = (_grammar(r"\.", ","), _grammar(",", r"\."))


class Readings(NamedTuple):
    """A cell's value with a decimal point, and with a decimal comma. Either is None if it is then not a number."""

    point: float | None
    comma: float | None


@functools.lru_cache(maxsize=1 << 16)
def readings(cell: str | float) -> Readings:
    if not isinstance(cell, str):
        return Readings(cell, cell) if np.isfinite(cell) else Readings(None, None)
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        return Readings(float(cell), float(cell))
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").removesuffix("%").strip()
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = f"-{negative[1] or negative[2]}"
    return Readings(*(_value(grammar.fullmatch(text)) for grammar in _GRAMMARS))


def _value(match: re.Match[str] | None) -> float | None:
    # Before an exponent, as in 1.200E+03, a mark is never one of thousands.
    if not match or not (match[2] or match[3]) or (match[4] and match[2] and not match[2].isdigit()):
        return None
    whole = re.sub(r"\D", "", match[2])
    value = float(f"{match[1]}{whole or 0}.{match[3] or 0}{match[4] or ''}")
    return value if np.isfinite(value) else None


def is_number(cell: str | float) -> bool:
    return readings(cell) != (None, None) or cell == FORMULA


def is_blank(cell: str | float) -> bool:
    # Only as programs spell it, since Nan is a province.
    return isinstance(cell, str) and (cell.casefold() in BLANKS or cell in ("nan", "NaN"))
