"""The maps' outlines: boundaries as SVG paths, and their matching to places by name."""

import collections
import difflib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from jaxmal.reader.boundaries import Feature
from jaxmal.reader.tables import words

_CANVAS_SIZE = 2000  # of the drawing's longer side, fine enough for whole numbers as coordinates
_STRAY_GAP = 4  # times as far from the centre as anything else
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


def draw_outlines(features: Sequence[Feature]) -> Boundaries:
    """Scale areas or points, in degrees or in any projection, to the canvas. Stray points are left out."""
    shapes = _projected(np.array([feature.shape for feature in features], dtype=object))
    kept = np.flatnonzero(~_is_stray(shapes, features))
    points = shapely.get_coordinates(shapes[kept]) * [1, -1]
    points -= points.min(axis=0)
    margin = 2 * _POINT_RADIUS
    points = margin + points * (_CANVAS_SIZE - 2 * margin) / (points.max() or 1)
    width, height = (int(side) + margin for side in points.max(axis=0))
    drawn = zip(kept.tolist(), shapely.set_coordinates(shapes[kept], points), strict=True)
    return Boundaries(width, height, [_outline(features[at].properties, shape) for at, shape in drawn])


def _projected(shapes: np.ndarray) -> np.ndarray:
    """Give degrees an equirectangular projection about their median, which keeps the date line's sides together."""
    points = shapely.get_coordinates(shapes)
    if np.mean(np.all(np.abs(points) <= [360, 90], axis=1)) > 0.9:
        longitude, latitude = np.quantile(points, 0.5, axis=0, method="lower")
        points[:, 0] = ((points[:, 0] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    return shapely.set_coordinates(shapes.copy(), points)


def _is_stray(shapes: np.ndarray, features: Sequence[Feature]) -> np.ndarray:
    """Mark the points at (0, 0), which stands for no position, and those far beyond all the rest."""
    is_point = shapely.get_dimensions(shapes) == 0
    centre = shapely.Point(np.median(shapely.get_coordinates(shapes), axis=0))
    reach = shapely.hausdorff_distance(centre, shapes)
    limit = np.max(reach[~is_point], initial=np.quantile(reach, 0.75, method="lower") * is_point.all())
    for distance in np.sort(reach):
        if distance <= _STRAY_GAP * limit or not limit:
            limit = max(limit, distance)
    is_nowhere = shapely.equals_exact([feature.shape for feature in features], shapely.Point(0, 0))
    return (reach > limit) | (is_nowhere & ~is_nowhere.all())


def _outline(properties: dict[str, str], shape: shapely.Geometry) -> Outline:
    if not shapely.get_dimensions(shape):
        shape = shape.buffer(_POINT_RADIUS, quad_segs=4)
    rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(shapely.simplify(shape, 1.0))))
    path = "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in ring.coords[:-1]) + "Z" for ring in rings)
    inside = shapely.make_valid(shape).representative_point()
    return Outline(properties, path, (round(inside.x), round(inside.y)))


def match_outlines(outlines: Sequence[Outline | Feature], regions: Mapping[str, str]) -> Matches:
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


def _matched_by(key: str, outlines: Sequence[Outline | Feature], regions: Mapping[str, str]) -> dict[str, list[int]]:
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
        claims = {}
        for location in (one for one in regions if one not in matched):
            alike = by_name.get(spelling(location), [])
            alike = [at for at in alike if words.levels_agree(location, outlines[at].properties[key])]
            claims[location] = _disambiguate(alike, outlines, location, regions[location])
        claimed = collections.Counter(at for indices in claims.values() for at in indices)
        matched |= {name: own for name, own in claims.items() if own and all(claimed[at] == 1 for at in own)}
    return matched


def _disambiguate(namesakes: list[int], outlines: Sequence[Outline | Feature], location: str, region: str) -> list[int]:
    """Return the namesakes in the place's region. Several are kept only if they are parts of one place."""
    hints = _hints(location, region)
    near = [at for at in namesakes if hints & set(map(words.place_key, outlines[at].properties.values()))] or namesakes
    descriptions = [outlines[at].properties | {"id": ""} for at in near]
    return near if all(one == descriptions[0] for one in descriptions) else []
