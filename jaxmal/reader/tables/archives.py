"""Compressed files and archives, unpacked in memory within the limits of size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from jaxmal._errors import InputError
from jaxmal.reader.tables import limits

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_NO_TABLE = re.compile(r"(.*/)?(__macosx/.*|[.~][^/]*|(readme|leiame|lisezmoi|licen[cs]e)[^/]*)|.*\.(pdf|docx?|md)")


def unpacked(name: str, raw: bytes) -> dict[str, bytes] | None:
    """The files in an archive by name, or under "" what a compressed file holds. None if `raw` is neither."""
    file = io.BytesIO(raw)
    try:
        for signature, opened in _COMPRESSED.items():
            if re.match(signature, raw):
                with opened(file) as stream:
                    inside = stream.read(limits.MAX_FILE_BYTES + 1)
                limits.require_within(name, len(inside), limits.MAX_FILE_BYTES, "bytes unpacked")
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
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Unpack it yourself, or fetch it again.") from None
    return None


def _tables(name: str, sizes: dict[str, int]) -> list[str]:
    members = [member for member in sizes if not _NO_TABLE.fullmatch(member.lower())]
    limits.require_within(name, sum(sizes[member] for member in members), limits.MAX_FILE_BYTES, "bytes unpacked")
    if not members:
        raise InputError(f"{name} holds no table. Is it the right file?")
    return members


def stem(name: str) -> str:
    """A file's name without its folder and endings: "north" for "data/north.csv.gz"."""
    return PurePosixPath(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zip)$", "", name)).stem
