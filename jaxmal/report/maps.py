"""The maps' outlines: GeoJSON boundaries as SVG paths, and their matching to places by name."""

import collections
import difflib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import shapely.geometry

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import EncodingError, PathLike, note_inputs, read_limited, read_text
from jaxmal.reader.tables import words

_CANVAS_SIZE = 2000  # of the drawing's longer side, fine enough for whole numbers as coordinates
_MAX_BYTES = 300_000_000
_POINT_RADIUS = 14


class Outline(NamedTuple):
    properties: dict[str, str]
    path: str  # for SVG
    inside: tuple[int, int]  # a point for a label


class Boundaries(NamedTuple):
    width: int
    height: int
    outlines: list[Outline]


class Matches(NamedTuple):
    outlines: dict[str, list[int]]  # by location
    missing: dict[str, str]  # each location that has no outline, with the nearest name on the map or else ""
    key: str  # the property that names the places


def read_boundaries(file: PathLike) -> Boundaries:
    """Read the areas or points of a GeoJSON file, in degrees or in any projection, and scale them to the canvas."""
    note_inputs(file)
    features = _features(Path(file))
    shapes, described = [], []
    for number, feature in enumerate(features, 1):
        try:
            shape = shapely.force_2d(shapely.geometry.shape(feature["geometry"])) if feature["geometry"] else None
            properties = {"id": feature.get("id")} | dict(feature.get("properties") or {})
            if shape is not None and not np.isfinite(shapely.get_coordinates(shape)).all():
                raise ValueError
        except (KeyError, IndexError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
            raise InputError(f"{file}: feature {number} has no valid geometry. Export the map again.") from None
        if shape is not None and not shape.is_empty and shapely.get_dimensions(shape) != 1:
            shapes.append(shape)
            described.append({key: str(value) for key, value in properties.items() if isinstance(value, str | int)})
    if not shapes:
        raise InputError(f"{file} has no areas or points. Give --map a GeoJSON file of the places' boundaries.")
    drawn, (width, height) = _project(np.array(shapes, dtype=object))
    return Boundaries(width, height, [_outline(*one) for one in zip(described, drawn, strict=True)])


def _features(file: Path) -> list[Any]:
    raw = read_limited(
        file,
        _MAX_BYTES,
        if_large="Simplify the map, or keep one country.",
        if_unreadable="Check the path given to --map.",
    )
    try:
        text = read_text(raw, file)
        content = json.loads(text.content)
        features = [content] if content["type"] == "Feature" else list(content["features"])
    except (EncodingError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{file} is not a GeoJSON file of features. Export a shapefile or TopoJSON as GeoJSON first."
        ) from None
    if text.encoding == "cp1252":  # as older GIS programs write it
        message = f"{file} is not UTF-8, and was read as Windows-1252. If names look wrong, export it again as UTF-8."
        warnings.warn(message, JaxmalWarning, stacklevel=3)
    return features


def _project(shapes: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Return the shapes in canvas coordinates, and the canvas size. Degrees get an equirectangular projection."""
    points = shapely.get_coordinates(shapes)
    if np.all(np.abs(points) <= [360, 90]):
        if np.ptp(points[:, 0] % 360) < np.ptp(points[:, 0]) - 1:  # it lies across the date line
            points[:, 0] %= 360
        points[:, 0] *= np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2))
    points[:, 1] *= -1
    points -= points.min(axis=0)
    margin = 2 * _POINT_RADIUS
    points = margin + points * (_CANVAS_SIZE - 2 * margin) / (points.max() or 1)
    width, height = (int(side) + margin for side in points.max(axis=0))
    return shapely.set_coordinates(shapes.copy(), points), (width, height)


def _outline(properties: dict[str, str], shape: shapely.Geometry) -> Outline:
    if not shapely.get_dimensions(shape):
        shape = shape.buffer(_POINT_RADIUS, quad_segs=4)
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapely.simplify(shape, 1.0))))
    path = "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in ring.coords[:-1]) + "Z" for ring in rings)
    inside = shapely.make_valid(shape).representative_point()
    return Outline(properties, path, (round(inside.x), round(inside.y)))


def match_outlines(outlines: Sequence[Outline], regions: Mapping[str, str]) -> Matches:
    """Match the locations that key `regions` to outlines, by whichever property of the map names most of them."""
    keys = dict.fromkeys(key for outline in outlines for key in outline.properties)
    found = {key: _matched_by(key, outlines, regions) for key in keys}
    best = max(found, key=lambda key: len(found[key]), default="")
    matched = found.get(best, {})
    taken = {at for indices in matched.values() for at in indices}
    free = [outline.properties.get(best, "") for at, outline in enumerate(outlines) if at not in taken]
    unmatched = {words.place_key(name): name for name in free}
    nearest = {
        name: difflib.get_close_matches(words.place_key(name), unmatched, 1, 0.75)
        for name in regions
        if name not in matched
    }
    return Matches(matched, {name: unmatched[close[0]] if close else "" for name, close in nearest.items()}, best)


def with_names_only(outlines: Sequence[Outline], key: str, regions: Mapping[str, str]) -> list[Outline]:
    """Keep of a map's properties only the name in `key`, and for namesakes what `_disambiguate` needs."""
    hints = {hint for location, region in regions.items() for hint in _hints(location, region)}
    names = [words.place_key(outline.properties.get(key, "")) for outline in outlines]
    uses = collections.Counter(names)
    numbers: dict[str, int] = {}
    kept = []
    for name, outline in zip(names, outlines, strict=True):
        own = {key: outline.properties.get(key, "")}
        if uses[name] > 1:
            own |= {other: text for other, text in outline.properties.items() if words.place_key(text) in hints}
            description = json.dumps(outline.properties | {"id": ""}, sort_keys=True)
            own["namesake"] = f"namesake {numbers.setdefault(description, len(numbers))}"
        kept.append(outline._replace(properties=own))
    return kept


def _hints(location: str, region: str) -> set[str]:
    return {words.place_key(region), words.place_key(location.partition(" (")[2])} - {""}


def _matched_by(key: str, outlines: Sequence[Outline], regions: Mapping[str, str]) -> dict[str, list[int]]:
    """Match by one property, strictest spelling first. An outline that two places claim goes to neither."""
    matched: dict[str, list[int]] = {}
    spellings: list[Callable[[str], str]] = [
        words.match_key,
        words.place_key,
        lambda name: words.place_key(name.partition(" (")[0]),
    ]
    for spelling in spellings:
        taken = {at for indices in matched.values() for at in indices}
        by_name = collections.defaultdict(list)
        for at, outline in enumerate(outlines):
            if at not in taken and (name := spelling(outline.properties.get(key, ""))):
                by_name[name].append(at)
        claims = {
            location: _disambiguate(by_name.get(spelling(location), []), outlines, location, region)
            for location, region in regions.items()
            if location not in matched
        }
        claimed = collections.Counter(at for indices in claims.values() for at in indices)
        matched |= {name: own for name, own in claims.items() if own and all(claimed[at] == 1 for at in own)}
    return matched


def _disambiguate(namesakes: list[int], outlines: Sequence[Outline], location: str, region: str) -> list[int]:
    """Return the namesakes in the place's region. Several are kept only if they are parts of one place."""
    hints = _hints(location, region)
    near = [at for at in namesakes if hints & set(map(words.place_key, outlines[at].properties.values()))] or namesakes
    descriptions = [outlines[at].properties | {"id": ""} for at in near]
    return near if all(one == descriptions[0] for one in descriptions) else []
