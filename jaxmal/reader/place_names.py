"""The places that a table of campaigns or surveys names, and their matching to the places and regions of a run."""

import dataclasses
import difflib
import functools
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmal._errors import JaxmalWarning, unknown_name
from jaxmal.reader.columns import roles
from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import is_blank
from jaxmal.reader.tables.table import Column, Table

ALL = "all"
_ALL = re.compile(r"(all|tou(te)?s|tod[oa]s)( (district|place|region|state|province|area)s)?|na[ct]ional|total")
_AREAS = words.WIDE_AREA | words.AREA | {"location", "place", "lieu", "lugar", "orgunit", "organisationunit"}
_WHOLE = words.LEVEL | {"country", "pays", "pais"}
_REGIONS = frozenset({"region", "state", "province"})
_MISSPELT = 0.85  # the likeness of two names from which one is taken for a slip


def location_columns(table: Table) -> list[Column]:
    """Return the column `location`, or else those of areas such as districts, the smallest first."""
    areas = [one for one in table.columns if roles.is_place(one) and words.mentions(one.name, _AREAS)]
    return table.matches("location") or sorted(
        areas, key=lambda one: (roles.is_code(one), words.mentions(one.name, words.WIDE_AREA), -len(one.distinct))
    )


def location_labels(columns: list[Column]) -> np.ndarray:
    """Return the smallest area that each row names, or else ALL if it says so, or else "".

    A name in a column of regions gets that word, since a region often has a district of its own name.
    """
    kinds = [min(_REGIONS.intersection(words.words(column.name)), default="") for column in columns]

    def label(*cells: str | float) -> str:
        given = [(str(cell), kind) for cell, kind in zip(cells, kinds, strict=True) if not is_blank(cell)]
        for text, kind in given:
            if not _ALL.fullmatch(words.fold(text)):
                return text if not kind or words.mentions(text, _REGIONS) else f"{text} {kind}"
        return ALL if given else ""

    return np.array(list(map(label, *(column.cells for column in columns))), dtype=object)


class Area(NamedTuple):
    name: str
    is_region: bool


def _is_spelling(label: str, name: str) -> bool:
    """Whether they differ only by a word such as "District". A town is not the district around it."""
    is_around = words.level_of(label) == "town" != words.level_of(name)
    return words.place_key(label) == words.place_key(name) and words.levels_agree(label, name) and not is_around


def may_be_part(reading: Mapping[str, Any]) -> bool:
    """Whether the flags with which counts were read may have left some of a file's places out."""
    return "leave_out" in reading or picks_places(reading)


def picks_places(reading: Mapping[str, Any]) -> bool:
    """Whether `--where` chose among a country's places."""
    picked = (condition.partition("=")[0] for condition in reading.get("where", ()))
    return any(words.mentions(one, words.PLACE | _AREAS) and not words.mentions(one, _WHOLE) for one in picked)


@dataclasses.dataclass(frozen=True)
class PlaceNames:
    """A run's places, each with its region or "". Unless the run `is_whole`, a table may name others too."""

    regions: Mapping[str, str]
    is_whole: bool = True

    @functools.cached_property
    def _areas(self) -> tuple[list[Area], list[Area]]:
        regions = sorted(set(self.regions.values()) - {""})
        return [Area(name, False) for name in self.regions], [Area(name, True) for name in regions]

    def _find(self, label: str, is_region: bool) -> Area | None:
        """Of a place and a region with one name it is the place, unless the label says "region" or the like."""
        places, regions = self._areas
        if label in self.regions and not is_region:
            return Area(label, False)
        kinds = [regions, places] if words.mentions(label, words.WIDE_AREA) else [places, regions]
        for is_alike in (str.__eq__, lambda one, other: words.match_key(one) == words.match_key(other), _is_spelling):
            for areas in [regions] if is_region else kinds:
                if len(found := [area for area in areas if is_alike(label, area.name)]) == 1:
                    return found[0]
        return None

    def matched(self, labels: Iterable[str], what: str, *, are_regions: bool = False) -> dict[str, Area]:
        """Return the area of each label. An unknown one is refused or, in part of a country, passed over aloud."""
        areas = {label: self._find(label, are_regions) for label in dict.fromkeys(labels)}
        known = [area.name for kind in self._areas[are_regions:] for area in kind]
        unnamed = set(map(words.match_key, set(known) - {area.name for area in areas.values() if area}))
        unknown = [label for label, area in areas.items() if area is None]
        for label in unknown:
            if self.is_whole or difflib.get_close_matches(words.place_key(label), unnamed, cutoff=_MISSPELT):
                raise unknown_name("region" if are_regions else "place", label, known)
        if unknown:
            message = f"The {what} of {words.listed(unknown, 4)} are passed over, as those of other places."
            warnings.warn(f"{message} If any is a region of those fitted, name them in its place.", JaxmalWarning, 2)
        return {label: area for label, area in areas.items() if area}

    def places_in(self, area: Area) -> list[str]:
        return [place for place, region in self.regions.items() if area.name == (region if area.is_region else place)]
