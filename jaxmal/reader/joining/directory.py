"""Finding a place's rows in a second file."""

import collections
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.columns.locations import Place, label_codes
from jaxmal.reader.tables import words
from jaxmal.reader.tables.table import Column, Table, first_of_each
from jaxmal.reader.tables.words import squeezed

_BRACKETS = re.compile(r"(?<=\S) ?\([^()]*\)$")


def _spellings(name: str) -> list[str]:
    """A name, and the two halves of one like "110001 Alta Floresta"."""
    coded = re.fullmatch(r"([0-9]+)\W+(\D.*)", name)
    return list(filter(None, (squeezed(part) for part in (name, *(coded.groups() if coded else ())))))


def _with_regions(name: str, regions: Iterable[str]) -> list[str]:
    """A name as another file may have it, with its region before or after: "Alvora (VN)", "VN - Alvora"."""
    return [squeezed(one) for region in regions if squeezed(region) for one in (name + region, region + name)]


class Directory:
    """A table's rows by entry: a place, or a part of one such as a clinic or an age group.

    One column holds the names of `places`. Columns with fewer labels tell namesakes apart, and the rest give parts.
    """

    def __init__(self, table: Table, taken: Sequence[Column], places: Sequence[Place]) -> None:
        known = {spelling for place in places for spelling in _spellings(place.name)}
        known |= {spelling for place in places for spelling in _with_regions(place.name, place.within.values())}
        known |= {squeezed(_BRACKETS.sub("", place.name)) for place in places}
        free = [column for column in table.columns if column not in taken]
        named = [column for column in free if roles.is_place(column) or roles.could_be_place(column)]
        hits = {one: sum(not known.isdisjoint(_spellings(str(cell))) for cell in one.distinct) for one in named}
        key = [column for column in named if hits[column] or roles.is_place(column)]
        strata = [column for column in free if roles.is_stratum(column)]
        self.codes = label_codes(key + strata, len(table))
        self.has_places = bool(key)
        self._rows = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])
        self._first = first_of_each(self.codes)
        self._names = max(
            key,
            key=lambda one: (hits[one] > 0, squeezed(one.name) == places[0].header, hits[one], len(one.distinct)),
            default=None,
        )
        size = len(self._names.distinct) if self._names else 0
        others = [column for column in key if column is not self._names and not roles.is_code(column)]
        self._regions = [one for one in others if len(one.distinct) <= size or self._is_region(one, places[0])]
        self._parts = [column for column in others if column not in self._regions] + strata
        self._entries = collections.defaultdict(list)
        self._qualified, self._bare = collections.defaultdict(list), collections.defaultdict(list)
        for entry, at in enumerate(self._first) if self._names else ():
            name = str(self._names.cells[at]) if self._names else ""
            for spelling in _spellings(name):
                self._entries[spelling].append(entry)
            for spelling in set(_with_regions(name, self._labels(self._regions, entry))):
                self._qualified[spelling].append(entry)
            self._bare[squeezed(_BRACKETS.sub("", name))].append(entry)
        self._serves_all = not key or (size == 1 and not places[0].header)

    @staticmethod
    def _is_region(column: Column, place: Place) -> bool:
        return squeezed(column.name) in place.within or words.says(column.name, words.WIDE_AREA - words.LEVEL)

    def parts(self, name: str, place: Place) -> list[np.ndarray]:
        """The rows of each part of the place that is shown as `name`; none if it is absent or in doubt."""
        entries = list(range(len(self._rows))) if self._serves_all else self._find(name, place)
        labels = {entry: self._labels(self._parts, entry) for entry in entries}
        if len(set(labels.values())) < len(entries) or len({self._labels(self._regions, one) for one in entries}) > 1:
            return []
        totals = {entry: [not label or words.is_total(label) for label in labels[entry]] for entry in entries}
        whole = [entry for entry in entries if all(totals[entry])]
        return [self._rows[entry] for entry in whole[:1] or [entry for entry in entries if not any(totals[entry])]]

    def _labels(self, columns: Sequence[Column], entry: int) -> tuple[str, ...]:
        return tuple(words.fold(str(column.cells[self._first[entry]])) for column in columns)

    def _find(self, name: str, place: Place) -> list[int]:
        for spelling in [squeezed(name)] * (name != place.name) + _with_regions(place.name, place.within.values()):
            if spelling in self._entries:
                return self._entries[spelling]
        entries = next((self._entries[one] for one in _spellings(place.name) if one in self._entries), [])
        if not entries:
            # A region that the cases give must agree, so a bare name serves only where they give none.
            bare = {} if any(place.within.values()) else self._bare
            return self._qualified.get(squeezed(place.name)) or bare.get(squeezed(place.name), [])
        within = {header: squeezed(label) for header, label in place.within.items() if label}
        shared = {}
        for entry in entries:
            regions = zip(self._regions, self._labels(self._regions, entry), strict=True)
            given = {squeezed(column.name): squeezed(label) for column, label in regions if label}
            if all(within.get(header, label) == label for header, label in given.items()):
                shared[entry] = len(set(within.values()) & set(given.values()))
        most = max(shared.values(), default=0)
        # A namesake elsewhere must not take the one row that there is.
        return [entry for entry, count in shared.items() if count == most] if most or name == place.name else []
