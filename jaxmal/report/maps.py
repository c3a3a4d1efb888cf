"""Choropleth maps: GeoJSON boundaries as SVG paths, their matching to places by name, and colour classes."""

import bisect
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
from matplotlib import colormaps
from matplotlib.colors import to_hex

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import EncodingError, PathLike, note_inputs, read_limited, read_text
from jaxmal.reader.tables import words

_CANVAS_SIZE = 2000  # of the drawing's longer side, fine enough for whole numbers as coordinates
_MAX_BYTES = 300_000_000
_POINT_RADIUS = 14


UNKNOWN = "#d5d9de"
_EMPTY = "#fbfbf8"
_CATEGORY_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")  # Okabe-Ito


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


class ColourClass(NamedTuple):
    """One class of a map's legend, and the places in it."""

    label: str
    colour: str
    places: list[str]


class Choropleth(NamedTuple):
    title: str
    note: str
    shades: list[ColourClass]
    readings: Mapping[str, str]  # what each place's tooltip says


def sequential_classes(values: Mapping[str, float], edges: Sequence[float], palette: str) -> list[ColourClass]:
    """Return sequential classes, which darken over the range in use. Zero has a class of its own."""
    labels = [f"under {edges[0]:g}", *(f"{a:g} to {b:g}" for a, b in zip(edges, edges[1:], strict=False))]
    labels.append(f"{edges[-1]:g} or more")
    members = _bin_places({name: value for name, value in values.items() if value > 0}, edges)
    used = range(min(members), max(members) + 1) if members else range(0)
    colours = colormaps[palette](np.linspace(0.95, 0.2, len(used))[::-1])
    shades = [ColourClass(labels[at], to_hex(colour), members[at]) for at, colour in zip(used, colours, strict=True)]
    none = [name for name, value in values.items() if value == 0]
    return [ColourClass("none", _EMPTY, none), *shades] if none else shades


def diverging_classes(values: Mapping[str, float], edges: Sequence[float], labels: Sequence[str]) -> list[ColourClass]:
    """Return five diverging classes, from blue through a neutral colour to red."""
    members = _bin_places(values, edges)
    colours = ("#2166ac", "#92c5de", "#f7f3e8", "#f4a582", "#b2182b")
    return [ColourClass(label, colours[at], members[at]) for at, label in enumerate(labels)]


def categorical_classes(kinds: Mapping[str, str], nothing: str, others: str) -> list[ColourClass]:
    """Return a class for each of the commonest categories. The rest are `others`, and an empty one is `nothing`."""
    common = [kind for kind, _ in collections.Counter(filter(None, kinds.values())).most_common(len(_CATEGORY_COLOURS))]
    colours = dict(zip(common, _CATEGORY_COLOURS, strict=False)) | {others: "#444b54", nothing: _EMPTY}
    labels = {name: kind if kind in common else others if kind else nothing for name, kind in kinds.items()}
    shades = [
        ColourClass(label, one, [name for name in labels if labels[name] == label]) for label, one in colours.items()
    ]
    return [shade for shade in shades if shade.places]


def _bin_places(values: Mapping[str, float], edges: Sequence[float]) -> dict[int, list[str]]:
    members = collections.defaultdict(list)
    for name, value in values.items():
        if np.isfinite(value):
            members[bisect.bisect_right(edges, value)].append(name)
    return members
