"""Grids of tidy cells, and text files as such grids: the one place that decodes text."""

import codecs
import collections
import csv
import datetime
import io
import itertools
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmal._errors import InputError
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {b"%PDF": "a PDF", b"\x89": "not text", b"\xff\xd8": "an image"} | dict.fromkeys(
    (b"\x1f\x8b", b"7z\xbc", b"Rar!", b"\x28\xb5\x2f\xfd"), "packed in a way that is not read"
)
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\u200e\u200f\ufeff]")
# Excel's way to keep text as text, and our own guard against formulas.
_SHIELDED = re.compile(r'="(.*)"|\'([-=+@].*)')


@dataclass(frozen=True)
class Grid:
    """Cells by row and column, with empty rows left out.

    A cell is text, except that a fraction that was stored as a number stays a float: its decimal mark is not in
    doubt. `rows` are the numbers that an editor shows, and `lengths` how many fields each row had. `headers`
    are known only for a data frame. The rest describes a workbook's sheet.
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
    if isinstance(cell, str):
        if not (cell.isascii() and cell.isprintable()):
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        cell = " ".join(cell.split())
        shielded = _SHIELDED.fullmatch(cell)
        return (shielded[1] or shielded[2] or "") if shielded else cell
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


def text_grid(name: str, raw: bytes, encoding: str | None) -> Grid:
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{name} is {kind}. Give the table as CSV, TSV, .xlsx or .xls.")
    text, notes = _decode(name, raw, encoding)
    if re.match(r'\s*(<[?!a-zA-Z]|\{\s*"|\[\s*[\[{])', text):
        raise InputError(f"{name} is a web page, XML or JSON. Export the table, or save it again, as CSV or .xlsx.")
    return _split(name, text, notes)


def _decode(name: str, raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:400].count(0) > len(raw[:400]) // 3:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    codec = marked or encoding or "utf-8"
    try:
        return raw.decode(codec).removeprefix("\ufeff"), ()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if not marked and not encoding and _looks_western(raw):
        return raw.decode("cp1252"), (f"{name} is not UTF-8 and was read as Windows-1252 (--encoding changes that).",)
    raise Refusal(
        f"{name}, line {line}: the text is not {codec.upper()}. Save the file again as UTF-8, or name its encoding, "
        "as in --encoding cp1251.",
        ({"encoding": codec} for codec in ("cp1252", "cp850", "cp1251")),
    )


def _looks_western(raw: bytes) -> bool:
    """Accents come singly or in pairs among plain letters; other scripts, and damaged UTF-8, do not."""
    has_utf8 = not raw.decode("utf-8", errors="ignore").isascii()
    return not has_utf8 and not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw)


def _separator(sample: list[str]) -> str:
    """The separator that splits the most lines into the same number of fields."""

    def score(separator: str) -> float:
        widths = collections.Counter(len(row) for row in csv.reader(sample, delimiter=separator) if len(row) > 1)
        width, lines = max(widths.items(), key=lambda item: item[1] * item[0], default=(0, 0))
        # Commas also occur in numbers and in prose, so they need a clear lead.
        return width * lines * (1 if separator == "," else 1.4)

    best = max(",\t;|", key=score)
    by_spaces = {len(line.split()) for line in sample if line.strip()}
    return " " if not score(best) and len(by_spaces) == 1 and by_spaces != {1} else best


def _split(name: str, text: str, notes: tuple[str, ...]) -> Grid:
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    limits.require_within(name, text.count("\n"), limits.MAX_ROWS, "rows")
    declared = re.match(r'"?sep=(.)"?\n', text, flags=re.IGNORECASE)
    text = re.sub(r"^```.*", "", text[declared.end() - 1 :] if declared else text, flags=re.MULTILINE)
    rows: list[list[str]] = []
    numbers = [1]
    try:
        separator = declared[1] if declared else _separator(list(itertools.islice(io.StringIO(text), 200)))
        limits.require_within(name, text.count(separator), limits.MAX_CELLS, "cells")
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for row in reader:
            if reader.line_num > numbers[-1] and any("\n" in cell and _holds_rows(cell, separator) for cell in row):
                raise csv.Error
            rows.append(row)
            numbers.append(reader.line_num + 1)
    except csv.Error:
        raise InputError(f"{name}, row {numbers[-1]}: a quotation mark is never closed. Close or remove it.") from None
    return grid_of(name, rows, numbers[:-1], separator=separator, notes=notes)


def _holds_rows(cell: str, separator: str) -> bool:
    return bool(re.search(rf"\n.*({re.escape(separator)}\d|\d{re.escape(separator)}\S)", cell))


def grid_of(name: str, rows: list[list[Any]], numbers: ArrayLike, **details: Any) -> Grid:
    lengths = np.fromiter(map(len, rows), dtype=int, count=len(rows))
    width = int(lengths.max(initial=0))
    limits.require_within(name, len(rows), limits.MAX_ROWS, "rows")
    limits.require_within(name, len(rows) * width, limits.MAX_CELLS, "cells")
    cells = np.full((len(rows), width), "", dtype=object)
    flat = np.fromiter(itertools.chain.from_iterable(rows), dtype=object, count=int(lengths.sum()))
    cells[np.arange(width) < lengths[:, None]] = tidy_all(flat)
    kept = (cells != "").any(axis=1)
    return Grid(name, cells[kept], np.asarray(numbers, dtype=int)[kept], lengths[kept], **details)
