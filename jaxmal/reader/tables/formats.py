"""Opens binary formats: archives, Excel workbooks, and Parquet, Feather, Stata, SPSS and R files.

Formats are recognised by their first bytes. This is the only module that uses rdata's parse tree, which is not a
stable API.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader import refusal
from jaxmal.reader.tables.cells import FORMULA, CellGrid, grid_of

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_ARCHIVE_ERRORS = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_NO_TABLE = re.compile(r"(.*/)?(__macosx/.*|[.~][^/]*|(readme|leiame|lisezmoi|licen[cs]e)[^/]*)|.*\.(pdf|docx?|md)")

_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*><(?:v|f|is)\b')
_DECLARED_CORNER = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_WORTH_PARSING = re.compile(rb' t="e"|[<:]f[ >]| hidden="[1t]')
_SKIPS_HIDDEN = re.compile(r"SUBTOTAL\(1\d\d|AGGREGATE\(\d+, ?[1357]")

Frames = dict[str, pd.DataFrame]
Attributes = Mapping[str, Any]


def unpack(name: str, raw: bytes) -> dict[str, bytes] | None:
    """Return an archive's files by name, or a compressed file's content under "". None if `raw` is neither."""
    file = io.BytesIO(raw)
    try:
        for signature, opened in _COMPRESSED.items():
            if re.match(signature, raw):
                with opened(file) as stream:
                    inside = stream.read(refusal.MAX_FILE_BYTES + 1)
                refusal.require_within(name, len(inside), refusal.MAX_FILE_BYTES, "bytes unpacked")
                return {"": inside}
        if raw[257:262] == b"ustar":
            with tarfile.open(fileobj=file, mode="r:") as tar:
                sizes = {member.name: member.size for member in tar if member.isfile()}
                return {one: stream.read() for one in _tables(name, sizes) if (stream := tar.extractfile(one))}
        if raw.startswith(b"PK") and zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                sizes = {part.filename: part.file_size for part in archive.infolist() if not part.is_dir()}
                if _WORKBOOK_PARTS.isdisjoint(sizes):
                    return {one: archive.read(one) for one in _tables(name, sizes)}
    except _ARCHIVE_ERRORS as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Unpack it yourself, or fetch it again.") from None
    return None


def _tables(name: str, sizes: dict[str, int]) -> list[str]:
    """Return the members of an archive that may be tables, having checked their unpacked size."""
    members = [member for member in sizes if not _NO_TABLE.fullmatch(member.lower())]
    refusal.require_within(name, sum(sizes[member] for member in members), refusal.MAX_FILE_BYTES, "bytes unpacked")
    if not members:
        raise InputError(f"{name} holds no table. Is it the right file?")
    return members


def stem(name: str) -> str:
    """Return a file's name without its folder and extensions: "north" for "data/north.csv.gz"."""
    return PurePosixPath(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zip)$", "", name)).stem


@dataclass
class _SheetDetails:
    """What calamine does not report of a sheet: errors, unevaluated formulas and hidden cells, indexed from 0."""

    cells: dict[tuple[int, int], str] = field(default_factory=dict)
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[int] = field(default_factory=list)
    sums_skip_hidden: bool = False


def workbook_grids(name: str, raw: bytes) -> list[CellGrid]:
    import python_calamine as calamine

    damage = (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, RuntimeError, EOFError, OSError)
    try:
        details = _inspect_xlsx(name, raw) if raw.startswith(b"PK") else {}
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [one for one in workbook.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet]
        opened = (workbook.get_sheet_by_name(one.name, load_merged_cells=False) for one in sheets)
        values = [sheet.to_python(skip_empty_area=False) for sheet in opened]
    except (calamine.CalamineError, *damage) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). If it is damaged or has a password, save it again as "
            ".xlsx or CSV."
        ) from None
    grids, notes = [], []
    try:
        details = details if raw.startswith(b"PK") else _inspect_xls(raw)
    except Exception:  # Other programs write .xls files that only the first library can read.
        notes.append(f"{name} could not be checked for hidden rows and error cells; as .xlsx it can be.")
    for sheet, rows in zip(sheets, values, strict=True):
        grid = _grid(f"{name}, sheet {sheet.name!r}" if len(sheets) > 1 else name, rows, details.get(sheet.name))
        is_hidden = sheet.visible != calamine.SheetVisibleEnum.Visible
        grids.append(replace(grid, sheet=sheet.name, is_hidden=is_hidden, notes=tuple(notes)))
    return grids


def _grid(name: str, rows: list[list], details: _SheetDetails | None) -> CellGrid:
    details = details or _SheetDetails()
    for (row, column), text in details.cells.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    grid = grid_of(name, rows, range(1, len(rows) + 1))
    return replace(
        grid,
        lengths=np.full(len(grid.cells), grid.cells.shape[1]),
        hidden_rows=tuple(row + 1 for row in details.hidden_rows),
        hidden_columns=tuple(details.hidden_columns),
        sums_skip_hidden=details.sums_skip_hidden,
    )


def _inspect_xls(raw: bytes) -> dict[str, _SheetDetails]:
    import xlrd

    found = {}
    for sheet in xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO()).sheets():
        errors = {
            (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#N/A")
            for row in range(sheet.nrows)
            for column, kind in enumerate(sheet.row_types(row))
            if kind == xlrd.XL_CELL_ERROR
        }
        hidden_rows = [at for at, row in sheet.rowinfo_map.items() if row.hidden]
        hidden_columns = [at for at, column in sheet.colinfo_map.items() if column.hidden]
        found[sheet.name] = _SheetDetails(errors, hidden_rows, hidden_columns)
    return found


def _inspect_xlsx(name: str, raw: bytes) -> dict[str, _SheetDetails]:
    """Return the details of each sheet, having checked its size.

    A small file can unpack to a vast workbook, and one stray cell can make a sheet vast.
    """
    found = {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        refusal.require_within(
            name, sum(part.file_size for part in parts), refusal.MAX_UNPACKED_BYTES, "bytes unpacked"
        )
        titles, is_stale = _sheet_titles(archive)
        for part in (part for part in parts if part.filename.startswith("xl/worksheets/")):
            sheet = archive.read(part)
            declared = _DECLARED_CORNER.search(sheet, 0, 4000)
            # The declared corner also counts cells that are formatted but empty, which cost nothing.
            if not declared or _column(declared[1].decode()) * int(declared[2]) > refusal.MAX_CELLS:
                _require_extent(name, sheet)
            if part.filename in titles and _WORTH_PARSING.search(sheet):
                found[titles[part.filename]] = _inspect_sheet(name, sheet, is_stale)
    return found


def _sheet_titles(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """Return each sheet's title by its XML part, and whether the workbook asks to be recalculated."""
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


def _inspect_sheet(name: str, sheet: bytes, is_stale: bool) -> _SheetDetails:
    details = _SheetDetails()
    results = {}
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(sheet)):
        tag = element.tag.rpartition("}")[2]
        is_hidden = element.get("hidden") in ("1", "true")
        if tag == "col" and is_hidden:
            details.hidden_columns += range(int(element.get("min", 1)) - 1, min(int(element.get("max", 0)), 1 << 14))
        if tag != "row":
            continue
        row = int(element.get("r", row + 1))
        column = 0
        if is_hidden:
            details.hidden_rows.append(row - 1)
        for cell in element:
            column = _column(cell.get("r", "").rstrip("0123456789")) or column + 1
            formula, value = cell.findtext("{*}f"), cell.findtext("{*}v")
            if cell.get("t") == "e":
                details.cells[row - 1, column - 1] = value or "#N/A"
            elif formula is not None and cell.get("t") != "inlineStr" and (value is None or cell.get("t") != "str"):
                results[row - 1, column - 1] = value
            details.sums_skip_hidden |= bool(formula and _SKIPS_HIDDEN.search(formula))
        element.clear()
    # Some libraries store 0 for every formula, and leave the work to the program that opens the file.
    are_placeholders = is_stale and set(results.values()) == {"0"}
    details.cells |= {at: FORMULA for at, value in results.items() if not value or are_placeholders}
    if details.cells:
        extent = int(np.prod(np.max(list(details.cells), axis=0) + 1))
        refusal.require_within(name, extent, refusal.MAX_CELLS, "cells")
    return details


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _require_extent(name: str, sheet: bytes) -> None:
    columns, row = {b"A"}, 1
    for cell in _FILLED_CELL.finditer(sheet):
        columns.add(cell[1])
        row = max(row, int(cell[2]))
    last = max((letters.decode() for letters in columns), key=_column)
    extent = f"{name}, with cells as far as {last}{row},"
    refusal.require_within(extent, _column(last) * row, refusal.MAX_CELLS, "cells")


def read_frames(name: str, raw: bytes) -> Frames | None:
    """Return a file's data frames by name, or its only one under "". None if it is in none of _FORMATS."""
    for signature, (kind, read) in _FORMATS.items():
        if re.match(signature, raw):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return read(name, raw)
            except ImportError as error:
                package = str(error.name).partition(".")[0]
                raise InputError(
                    f"{name} is {kind}, which needs the package {package}. Run pip install {package}, or in the "
                    "checkout of jaxmal, pip install '.[formats]'."
                ) from None
            except InputError:
                raise
            except Exception as error:  # Each library has errors of its own for a damaged file, and lets others out.
                raise InputError(f"{name} cannot be opened as {kind} ({error}). Save it again, or as CSV.") from None
    return None


def _parquet(name: str, raw: bytes) -> Frames:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
    refusal.require_within(name, file.metadata.num_rows, refusal.MAX_ROWS, "rows")
    refusal.require_within(name, file.metadata.num_rows * file.metadata.num_columns, refusal.MAX_CELLS, "cells")
    return {"": file.read().to_pandas()}


def _feather(name: str, raw: bytes) -> Frames:
    import pyarrow.feather

    return {"": pyarrow.feather.read_feather(io.BytesIO(raw))}


def _stata(name: str, raw: bytes) -> Frames:
    return {"": pd.read_stata(io.BytesIO(raw))}


def _spss(name: str, raw: bytes) -> Frames:
    import pyreadstat

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.sav")
        path.write_bytes(raw)
        return {"": pyreadstat.read_sav(str(path), apply_value_formats=True, formats_as_category=False)[0]}


def _r(name: str, raw: bytes) -> Frames:
    import rdata

    classes: dict[Any, Any] = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
    parsed = rdata.parser.parse_data(raw)
    kinds = rdata.parser.RObjectType
    # A saved workspace is a chain of objects, some of which, such as functions, cannot be converted and are not needed.
    link = parsed.object
    while link.info.type == kinds.LIST:
        if link.value[0].info.type not in (kinds.VEC, kinds.REAL, kinds.INT):
            link.value = (rdata.conversion.convert_python_to_r_object(None), link.value[1])
        link = link.value[1]
    saved = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(key): one for key, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. In R, convert the counts with as.data.frame and save that.")
    # R numbers the rows of every data frame, and may store those numbers as names.
    return {key: one.reset_index(drop=all(str(row).isdigit() for row in one.index)) for key, one in frames.items()}


def _floats(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _r_days(values: np.ndarray, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(values), unit="D")


def _r_times(values: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_floats(values), unit="s", utc=True).tz_convert(zone)


def _r_labelled(values: np.ndarray, attributes: Attributes) -> pd.Series:
    labels = attributes.get("labels")
    names = {} if labels is None else dict(zip(labels.values, labels.coords[labels.dims[0]].values, strict=True))
    return pd.Series(values).map(lambda value: names.get(value, value)).array


def _r_long_integers(values: np.ndarray, _: Attributes) -> np.ndarray:
    whole = np.asarray(values, dtype=float).view(np.int64)
    return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)


def _r_series(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    first, last, _ = attributes["tsp"]
    return pd.DataFrame({"time": np.linspace(first, last, len(values)).round(4), "cases": _floats(values)})


# R stores these as bare numbers, which would pass for counts or for a spreadsheet's dates.
_R_CLASSES: dict[str, Callable[[np.ndarray, Attributes], object]] = {
    **dict.fromkeys(("Date", "yearweek", "yearmonth", "yearquarter"), _r_days),
    "POSIXct": _r_times,
    "haven_labelled": _r_labelled,
    "integer64": _r_long_integers,
    "ts": _r_series,
}
_FORMATS: dict[bytes, tuple[str, Callable[[str, bytes], Frames]]] = {
    rb"PAR1": ("a Parquet file", _parquet),
    rb"ARROW1": ("a Feather file", _feather),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("a Stata file", _stata),
    rb"\$FL[23]": ("an SPSS file", _spss),
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n[0-9]{6}": ("an R file", _r),
}
