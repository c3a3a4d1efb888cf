"""A country's map: choosing the places' boundaries from the user's file, and keeping them in the folder."""

import collections
import json
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import shapely

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import PathLike
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.reader.boundaries import Feature, read_layers
from jaxmal.reader.tables import words
from jaxmal.report import markup
from jaxmal.report.maps import Boundaries, Outline, draw_outlines, match_outlines, with_names_only

MAP_FILE = "places_map.json"


def checked_boundaries(file: PathLike, regions: Mapping[str, str]) -> Boundaries:
    """Read the map in `file`, take the layer that names most of the locations in `regions`, and draw it."""

    def merit(layer: list[Feature]) -> tuple[int, int, int]:
        dimensions = min(shapely.get_dimensions(feature.shape) for feature in layer)
        return len(match_outlines(layer, regions).outlines), dimensions, -len(layer)

    boundaries = draw_outlines(max((_at_one_level(layer, regions) for layer in read_layers(file)), key=merit))
    found = match_outlines(boundaries.outlines, regions)
    if not found.outlines:
        examples = markup.listed((f"{key} = {one!r:.40}" for key, one in boundaries.outlines[0].properties.items()), 6)
        raise InputError(
            f"{file} names none of the places, such as {next(iter(regions))!r}. Its first feature has "
            f"{examples or 'no properties'}. Give --map the boundaries at the level of the case file."
        )
    if found.missing:
        names = (f"{name!r}{f' (the map has {near!r})' * bool(near)}" for name, near in found.missing.items())
        message = f"{len(found.missing)} of {len(regions)} places are not on the map: {markup.listed(names, 8)}."
        remedy = "Spell them alike in both files, and check that no point lies astray."
        warnings.warn(f"{message} {remedy}", JaxmalWarning, stacklevel=3)
    return boundaries._replace(outlines=with_names_only(boundaries.outlines, found.key, regions))


def _namesakes(layer: list[Feature], key: str, regions: Mapping[str, str]) -> dict[str, list[int]]:
    """The features that the property `key` may give for each location."""
    by_name = collections.defaultdict(set)
    names = [feature.properties.get(key, "") for feature in layer]
    for at, name in enumerate(names):
        for spelling in {words.match_key(name), words.place_key(name)} - {""}:
            by_name[spelling].add(at)
    found = {}
    for location in regions:
        name = location.partition(" (")[0]
        alike = sorted(by_name[words.match_key(name)] | by_name[words.place_key(name)])
        alike = [at for at in alike if words.levels_agree(name, names[at])]
        exact = [at for at in alike if words.match_key(names[at]) == words.match_key(name)]
        found[location] = exact if exact and words.level_of(name) else alike
    return {location: own for location, own in found.items() if own}


def _at_one_level(layer: list[Feature], regions: Mapping[str, str]) -> list[Feature]:
    """Drop the regions, wards and facilities that share the layer with the places, some under the same names.

    The places that have no namesake show which level is meant: by a property such as `level`, or by how deeply they
    lie within other areas.
    """
    keys = dict.fromkeys(key for feature in layer for key in feature.properties)
    by_key = [list(_namesakes(layer, key, regions).values()) for key in keys]
    groups = max(by_key, key=lambda found: (len(found), -sum(map(len, found))), default=[])
    if not groups:
        return layer
    shapes = np.array([feature.shape for feature in layer], dtype=object)
    inner, outer = shapely.STRtree(shapes).query(shapely.point_on_surface(shapes), predicate="within")
    areas = shapely.area(shapes)
    inner, outer = np.array([inner, outer])[:, areas[inner] < areas[outer]]
    depth = np.bincount(inner, minlength=len(layer))

    def nested_with(some: list[int]) -> set[int]:
        return {*inner[np.isin(outer, some)], *outer[np.isin(inner, some)]}

    sure = [own[0] for own in groups if len(own) == 1]
    overlapping = nested_with(sure)
    kinds = [key for key in keys if words.mentions(key, words.LEVEL | words.KIND)]
    levels = [tuple(feature.properties.get(key) for key in kinds) for feature in layer]
    known_levels = {levels[at] for at in sure}
    usual_depth = np.median(depth[sure]) if sure else 0
    has_points = not areas[sure].all()

    def oddness(at: int) -> tuple[bool, bool, bool, bool]:
        is_point = not areas[at] and not has_points
        return at in sure, levels[at] not in known_levels, is_point, at in overlapping

    chosen = set()
    for own in groups:
        least = min(map(oddness, own))
        best = [at for at in own if oddness(at) == least]
        nested = np.isin(inner, best) & np.isin(outer, best)
        if nested.any():
            best = [at for at in best if abs(depth[at] - usual_depth) == np.abs(depth[best] - usual_depth).min()]
        chosen.update(best)
    others = nested_with(list(chosen))
    others.update(at for own in groups for at in own)
    others.update(np.flatnonzero(areas == 0) if areas.any() else ())
    return [feature for at, feature in enumerate(layer) if at in chosen or at not in others]


def save_boundaries(folder: Path, boundaries: Boundaries) -> None:
    ResultsFolder(folder).save({MAP_FILE: json.dumps({"format_version": 1, **boundaries._asdict()})}, None)


def load_boundaries(folder: Path) -> Boundaries | None:
    if not (path := folder / MAP_FILE).is_file():
        return None
    try:
        stored = json.loads(path.read_bytes())
        outlines = [Outline(dict(about), str(d), (int(x), int(y))) for about, d, (x, y) in stored["outlines"]]
        return Boundaries(int(stored["width"]), int(stored["height"]), outlines)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Remove it, or run the fit again with --map.") from None
