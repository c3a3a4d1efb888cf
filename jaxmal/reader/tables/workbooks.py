"""Workbooks as grids, with what their cells alone do not tell: errors, formulas never worked out, hidden rows."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.tables import limits
from jaxmal.reader.tables.cells import Grid, grid_of
from jaxmal.reader.tables.numbers import FORMULA

_FILLED = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*><(?:v|f|is)\b')
_CORNER = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_WORTH_PARSING = re.compile(rb' t="e"|[<:]f[ >]| hidden="[1t]')
_SKIPS_HIDDEN = re.compile(r"SUBTOTAL\(1\d\d|AGGREGATE\(\d+, ?[1357]")


@dataclass
class _Unseen:
    """What the library that reads the values leaves out of a sheet. Rows and columns count from zero."""

    cells: dict[tuple[int, int], str] = field(default_factory=dict)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[int] = field(default_factory=list)
    sums_skip_hidden: bool = False


def workbook_grids(name: str, raw: bytes) -> list[Grid]:
    """A grid for each sheet."""
    import python_calamine as calamine

    damage = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, RuntimeError, EOFError, OSError)
    try:
        unseen = _inspect_xlsx(name, raw) if raw.startswith(b"PK") else {}
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [one for one in workbook.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]
        values = [workbook.get_sheet_by_name(one.name).to_python(skip_empty_area=False) for one in sheets]
    except (calamine.CalamineError, *damage) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). If it is damaged or has a password, save it again as "
            ".xlsx or CSV."
        ) from None
    grids, notes = [], []
    try:
        unseen = unseen if raw.startswith(b"PK") else _inspect_xls(raw)
    except Exception:  # Other programs write .xls files that only the first library can read.
        notes.append(f"{name} could not be checked for hidden rows and error cells; as .xlsx it can be.")
    for sheet, rows in zip(sheets, values, strict=True):
        grid = _grid(f"{name}, sheet {sheet.name!r}" if len(sheets) > 1 else name, rows, unseen.get(sheet.name))
        is_hidden = sheet.visible != calamine.SheetVisibleEnum.Visible
        grids.append(replace(grid, sheet=sheet.name, is_hidden=is_hidden, notes=tuple(notes)))
    return grids


def _grid(name: str, rows: list[list], unseen: _Unseen | None) -> Grid:
    unseen = unseen or _Unseen()
    for (row, column), text in unseen.cells.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    grid = grid_of(name, rows, range(1, len(rows) + 1))
    return replace(
        grid,
        lengths=np.full(len(grid.cells), grid.cells.shape[1]),
        hidden_rows=tuple(row + 1 for row in unseen.hidden_rows),
        hidden_columns=tuple(unseen.hidden_columns),
        sums_skip_hidden=unseen.sums_skip_hidden,
    )


def _inspect_xls(raw: bytes) -> dict[str, _Unseen]:
    import xlrd

    found = {}
    for sheet in xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO()).sheets():
        errors = {
            (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#N/A")
            for row in range(sheet.nrows)
            for column, kind in enumerate(sheet.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        }
        hidden = ([at for at, line in lines.items() if line.hidden] for lines in (sheet.rowinfo_map, sheet.colinfo_map))
        found[sheet.name] = _Unseen(errors, next(hidden), next(hidden))
    return found


def _inspect_xlsx(name: str, raw: bytes) -> dict[str, _Unseen]:
    """This also refuses a vast workbook: a small file can unpack to one, and a stray cell can make a sheet vast."""
    found = {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        limits.require_within(name, sum(part.file_size for part in parts), limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        titles, is_stale = _sheet_titles(archive)
        for part in (part for part in parts if part.filename.startswith("xl/worksheets/")):
            sheet = archive.read(part)
            declared = _CORNER.search(sheet, 0, 4000)
            # The declared corner also counts cells that are formatted but empty, which cost nothing.
            if not declared or _column(declared[1].decode()) * int(declared[2]) > limits.MAX_CELLS:
                _require_extent(name, *_last_filled(sheet))
            if part.filename in titles and _WORTH_PARSING.search(sheet):
                found[titles[part.filename]] = _inspect_sheet(name, sheet, is_stale)
    return found


def _sheet_titles(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Each sheet's title by its part, and whether the workbook asks to be calculated when it is opened."""
    parts = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if not set(parts) <= set(archive.namelist()):
        return {}, False
    book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/") for link in links}
    titles = {
        targets.get(value, ""): sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    return titles, any(one.get("fullCalcOnLoad") in ("1", "true") for one in book.iterfind("{*}calcPr"))


def _inspect_sheet(name: str, sheet: bytes, is_stale: bool) -> _Unseen:
    unseen, results, row = _Unseen(), {}, 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        tag, is_hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
        if tag == "col" and is_hidden:
            unseen.hidden_columns += range(int(element.get("min", 1)) - 1, min(int(element.get("max", 0)), 1 << 14))
        if tag != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        unseen.hidden_rows += [row - 1] * is_hidden
        for cell in element:
            column = _column(cell.get("r", "").rstrip("0123456789")) or column + 1
            formula, value = cell.findtext("{*}f"), cell.findtext("{*}v")
            if cell.get("t") == "e":
                unseen.cells[row - 1, column - 1] = value or "#N/A"
            elif formula is not None and cell.get("t") != "inlineStr" and (value is None or cell.get("t") != "str"):
                results[row - 1, column - 1] = value
            unseen.sums_skip_hidden |= bool(formula and _SKIPS_HIDDEN.search(formula))
        element.clear()
    # Some libraries store 0 for every formula, and leave the work to the program that opens the file.
    are_placeholders = is_stale and set(results.values()) == {"0"}
    unseen.cells |= {at: FORMULA for at, value in results.items() if not value or are_placeholders}
    if unseen.cells:
        limits.require_within(name, int(np.prod(np.max(list(unseen.cells), axis=0) + 1)), limits.MAX_CELLS, "cells")
    return unseen


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _require_extent(name: str, letters: str, row: int) -> None:
    extent = f"{name}, with cells as far as {letters}{row},"
    limits.require_within(extent, _column(letters) * row, limits.MAX_CELLS, "cells")


def _last_filled(sheet: bytes) -> tuple[str, int]:
    """The last column and the last row that hold anything."""
    columns, row = {b"A"}, 1
    for cell in _FILLED.finditer(sheet):
        columns.add(cell[1])
        row = max(row, int(cell[2]))
    return max((letters.decode() for letters in columns), key=_column), row
