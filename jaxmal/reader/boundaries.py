"""Reads a file of boundaries, through GDAL, as layers of areas and points."""

import contextlib
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyogrio
import pyogrio.raw
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import EncodingError, PathLike, note_inputs, read_limited, read_text

_MAX_BYTES = 1_000_000_000
_IF_LARGE = "Simplify the map, or keep one country."
_JSON = (".geojson", ".topojson", ".json")
_BINARY = (".shp", ".gpkg")


class Feature(NamedTuple):
    properties: dict[str, str]
    shape: shapely.Geometry


def read_layers(file: PathLike) -> list[list[Feature]]:
    """Return the layers of areas or points in GeoJSON, TopoJSON, a GeoPackage, a shapefile or a zip of them."""
    note_inputs(file := Path(file))
    with tempfile.TemporaryDirectory() as scratch:
        if zipfile.is_zipfile(file):
            sources = {f"{file}, {path.name}": path for path in _unzipped(file, Path(scratch))}
        else:
            sources = {str(file): file}
        layers = [layer for origin, path in sources.items() for layer in _layers(path, origin) if layer]
    if not layers:
        raise InputError(f"{file} has no areas or points. Give --map a file of the places' boundaries.")
    return layers


def _unzipped(file: Path, folder: Path) -> list[Path]:
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise InputError(f"{file} holds over {_MAX_BYTES // 10**6} MB. {_IF_LARGE}")
            archive.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        raise InputError(f"{file} is damaged or has a password. Zip the map's files again.") from None
    maps = (path for path in folder.rglob("[!.]*") if path.suffix.lower() in _JSON + _BINARY and path.is_file())
    paths = sorted(maps)
    return [path for path in paths if path.suffix.lower() != ".json"] or paths  # beside a map, JSON is its metadata


def _layers(path: Path, origin: str) -> list[list[Feature]]:
    raw = read_limited(path, _MAX_BYTES, if_large=_IF_LARGE, if_unreadable="Check the path given to --map.")
    if path.suffix.lower() == ".shp":
        beside = {one.suffix.lower() for one in path.parent.iterdir() if one.stem == path.stem}
        if absent := sorted({".dbf", ".shx"} - beside):
            raise InputError(f"{origin} lacks its {' and '.join(absent)}. Keep all the shapefile's files together.")
    try:
        source = path.absolute() if path.suffix.lower() in _BINARY else _as_utf8(raw, origin)
        with warnings.catch_warnings(action="ignore"):  # GDAL's, of what it mends
            layers = [name for name, kind in pyogrio.list_layers(source) if kind]
            return [_features(source, name if len(layers) > 1 else None, origin) for name in layers]
    except (EncodingError, DataSourceError, DataLayerError, UnicodeError):
        raise InputError(
            f"{origin} is not a GeoJSON, TopoJSON, GeoPackage (.gpkg) or shapefile (.shp or .zip) that can be read. "
            "Export the map again as one of those."
        ) from None


def _as_utf8(raw: bytes, origin: str) -> bytes:
    text = read_text(raw, origin)
    if text.encoding == "cp1252":  # as older GIS programs write it
        message = f"{origin} is not UTF-8, and was read as Windows-1252. If names look wrong, export it again as UTF-8."
        warnings.warn(message, JaxmalWarning, stacklevel=2)
    # GDAL also opens descriptions of other files and of servers, in XML.
    return text.content.encode() if text.content.lstrip().startswith("{") else b"not JSON"


def _features(source: Path | bytes, layer: str | None, origin: str) -> list[Feature]:
    about, ids, geometries, columns = pyogrio.raw.read(source, layer=layer, force_2d=True, return_fids=True)
    fields = dict(zip(about["fields"], columns, strict=True))
    if isinstance(source, bytes) and (ids != np.arange(len(ids))).any():  # GeoJSON's own ids, and not GDAL's count
        fields = {"id": ids} | fields
    features = []
    for at, shape in enumerate(shapely.from_wkb(geometries, on_invalid="fix")):
        if geometries[at] is not None and (shape is None or not np.isfinite(shapely.get_coordinates(shape)).all()):
            raise InputError(f"{origin}: feature {at + 1} has no valid geometry. Export the map again.")
        if shape is not None and not shape.is_empty and shapely.get_dimensions(shape) != 1:
            texts = {key: _text(column[at], about["encoding"]) for key, column in fields.items()}
            features.append(Feature({key: text for key, text in texts.items() if text}, shape))
    return features


def _text(value: object, encoding: str) -> str:
    """A property as the name or code that it may be, or else ""."""
    if isinstance(value, str):
        with contextlib.suppress(UnicodeError):  # a shapefile without its .cpg is taken as Latin-1, but may be UTF-8
            return value.encode(encoding).decode()
        return value
    return str(int(value)) if isinstance(value, np.integer | np.floating) and float(value).is_integer() else ""
