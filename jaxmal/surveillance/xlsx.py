"""What must be known of an .xlsx file that its reader does not tell."""

import io
import re
import zipfile

from jaxmal.surveillance import limits

_CHUNK = 1 << 22
_CORNER = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')


def inspect_workbook(name: str, raw: bytes) -> tuple[str, ...]:
    """Refuse a vast workbook, and return a note if it has error cells, which are read as blanks.

    A small file can unpack to a vast one, and one stray cell can make a sheet vast.
    """
    has_errors = False
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        limits.require_within(name, sum(part.file_size for part in parts), limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        for part in (part for part in parts if part.filename.startswith("xl/worksheets/")):
            with archive.open(part) as file:
                chunk = file.read(_CHUNK)
                if corner := _CORNER.search(chunk):
                    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(corner[1])))
                    extent = f"{name}, with cells as far as {(corner[1] + corner[2]).decode()},"
                    limits.require_within(extent, width * int(corner[2]), limits.MAX_CELLS, "cells")
                while chunk and not has_errors:
                    has_errors = b' t="e"' in chunk
                    chunk = file.read(_CHUNK)
    return ("The workbook has error cells, such as #REF! or #N/A, which are read as blanks.",) if has_errors else ()
