"""`read_tables`: turns paths and DataFrames into tables, dispatching on the format and choosing among sheets."""

import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, unknown_name
from jaxmal._files import PathLike
from jaxmal.reader import refusal
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import formats
from jaxmal.reader.tables.cells import CellGrid, is_number, text_grid, tidy, tidy_all
from jaxmal.reader.tables.formats import read_frames, workbook_grids
from jaxmal.reader.tables.header import find_table
from jaxmal.reader.tables.labels import normalise_months
from jaxmal.reader.tables.table import Table, table_of
from jaxmal.reader.tables.words import KNOWN, listed, matching, mentions

Source: TypeAlias = PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame]
_DEEPEST_PACKING = 3
_NUMBERS_IN_NOTES = 12


def read_tables(
    source: Source, encoding: str | None, sheet: str | None = None, *, can_choose_sheet: bool = True
) -> list[Table]:
    tables = []
    for one in source if isinstance(source, Sequence) and not isinstance(source, str) else [source]:
        if isinstance(one, pd.DataFrame | pd.Series):
            tables.append(_table(_frame_grid("The DataFrame", pd.DataFrame(one)), "series"))
        elif isinstance(one, str | os.PathLike):
            tables += _file_tables(Path(one).expanduser(), encoding, sheet, can_choose_sheet)
        else:
            raise InputError(f"Give a path, several paths or a DataFrame, not a {type(one).__name__}.")
    if not tables:
        raise InputError("There is nothing to read. Give at least one file.")
    return [normalise_months(table) for table in tables]


def _frame_grid(name: str, frame: pd.DataFrame, first_row: int | None = None) -> CellGrid:
    """Convert a DataFrame to a grid. Rows are numbered from `first_row`, or else by an integer index."""
    if frame.empty:
        raise InputError(f"{name} is empty.")
    refusal.require_within(name, len(frame), refusal.MAX_ROWS, "rows")
    refusal.require_within(name, frame.size, refusal.MAX_CELLS, "cells")
    is_numbered = pd.api.types.is_integer_dtype(frame.index) and frame.index.name is None
    rows = frame.index.to_numpy() if is_numbered and first_row is None else np.arange(len(frame)) + (first_row or 0)
    columns = [(label, frame.iloc[:, at]) for at, label in enumerate(frame.columns)]
    if not is_numbered:
        levels = [(label, frame.index.get_level_values(at)) for at, label in enumerate(frame.index.names)]
        columns = [level for level in levels if level[0] not in frame.columns] + columns

    def header(label: Hashable) -> str:
        return " ".join(str(tidy(part)) for part in (label if isinstance(label, tuple) else [label])).strip()

    cells = np.column_stack([tidy_all(values.to_numpy(dtype=object)) for _, values in columns])
    headers = [header(label) for label, _ in columns]
    return CellGrid(name, cells, rows, np.full(len(rows), len(columns)), headers=headers)


def _table(grid: CellGrid, title: str) -> Table:
    if grid.headers is None:
        return find_table(grid, title)
    return replace(table_of(grid.name, title, grid.headers, grid.cells, grid.rows), sheet=grid.sheet)


def _grids(name: str, raw: bytes, encoding: str | None, depth: int = 0) -> list[CellGrid]:
    """Return a file's grids, whatever its extension. An archive's files and R's data frames count as sheets."""
    if depth < _DEEPEST_PACKING and (members := formats.unpack(name, raw)):
        grids, errors = [], []
        for member, inside in members.items():
            try:
                found = _grids(f"{name}, file {member!r}" if member else name, inside, encoding, depth + 1)
            except InputError as error:
                errors.append(error)
                continue
            own = formats.stem(member) if len(members) > 1 else ""
            grids += [
                replace(one, sheet=own if len(found) == 1 and own else f"{own} {one.sheet}".strip()) for one in found
            ]
        # A table that cannot be decoded must not be passed over as an attachment is.
        if errors and (not grids or any(isinstance(error, Refusal) for error in errors)):
            raise errors[0]
        return [replace(one, notes=(*one.notes, *(f"Not read: {error}" for error in errors[:3]))) for one in grids]
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_grids(name, raw)
    if frames := read_frames(name, raw):
        names = {key: f"{name}, table {key!r}" if len(frames) > 1 else name for key in frames}
        return [replace(_frame_grid(names[key], frame, 1), sheet=key) for key, frame in frames.items()]
    return [text_grid(name, raw, encoding)]


def _file_tables(path: Path, encoding: str | None, sheet: str | None, can_choose_sheet: bool) -> list[Table]:
    try:
        refusal.require_within(str(path), path.stat().st_size, refusal.MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            raw = file.read(refusal.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    refusal.require_within(str(path), len(raw), refusal.MAX_FILE_BYTES, "bytes")
    grids = _grids(str(path), raw, encoding)
    if not grids:
        raise InputError(f"{path} has no sheet of cells. Is it the right file?")
    return _chosen_tables(path, grids, sheet, can_choose_sheet)


def _chosen_tables(path: Path, grids: list[CellGrid], sheet: str | None, can_choose_sheet: bool) -> list[Table]:
    """Return the tables of the sheets that match `sheet`, or else of the only visible sheet with data."""
    if sheet and grids[0].sheet:
        chosen = matching(sheet, (grid.sheet for grid in grids))
        if not chosen:
            message = f"{path}: {unknown_name('sheet', sheet, (grid.sheet for grid in grids))}"
            raise Refusal(message, ({"sheet": grid.sheet} for grid in grids if not grid.is_hidden))
        grids = [grid for grid in grids if grid.sheet in chosen]
    hidden = [grid.sheet for grid in grids if grid.is_hidden and grid.sheet.casefold() != (sheet or "").casefold()]
    if len(hidden) == len(grids):
        raise Refusal(f"{path}: {listed(hidden)} is hidden. Name it in full with --sheet.", [{"sheet": hidden[0]}])
    title = str(tidy(formats.stem(os.fsencode(path.name).decode(errors="replace"))))
    tables = _sheet_tables([grid for grid in grids if grid.sheet not in hidden], title, is_asked=bool(sheet))
    if len(tables) > 1 and not sheet:
        remedy = "Choose one with --sheet NAME, or read them as one with --sheet '*'"
        remedy = remedy if can_choose_sheet else "Save the one that you want as a file of its own"
        remedies = [{"sheet": name} for name in ("*", *(glob.escape(table.sheet) for table in tables))]
        raise Refusal(f"{path} has tables on the sheets {listed(one.sheet for one in tables)}. {remedy}.", remedies)
    if hidden:
        tables[0].note(f"Hidden sheets are left out: {listed(hidden, 4)} (--sheet NAME reads one).")
    return tables


def _sheet_tables(grids: list[CellGrid], title: str, *, is_asked: bool) -> list[Table]:
    if len(grids) == 1:
        return [_table(grids[0], title)]
    tables, errors = [], []
    for grid in grids:
        try:
            tables.append(_table(grid, title))
        except InputError as error:
            if is_asked and sum(map(is_number, grid.cells[:100].ravel())) >= _NUMBERS_IN_NOTES:
                raise
            errors.append(error)
    if not tables:
        raise errors[0]
    tables = [table for table in tables if _holds_data(table)] or tables
    read = [table.sheet for table in tables]
    tables[0].note(f"Read from sheet {listed(read)} (--sheet changes that).")
    if others := [grid.sheet for grid in grids if grid.sheet not in read and len(grid.cells)]:
        tables[0].note(f"No table of counts was found on sheet {listed(others, 4)}.")
    return tables


def _holds_data(table: Table) -> bool:
    """Whether a sheet holds data and not just notes, which may also contain a date or a number."""
    is_known = any(mentions(name, KNOWN) for name in table.names)
    return len(table.columns) > 2 or (len(table) > 1 and is_known and any(one.is_numeric for one in table.columns))
