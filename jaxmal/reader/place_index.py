"""Finds the rows of each place of the case files in a file of populations or covariates."""

import collections
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.columns.locations import Location, label_codes
from jaxmal.reader.tables import words
from jaxmal.reader.tables.table import Column, Table, first_of_each
from jaxmal.reader.tables.words import match_key

_BRACKETS = re.compile(r"(?<=\S) ?\([^()]*\)$")


def _spellings(name: str) -> list[str]:
    """Return the keys under which a name is looked up: itself, and both halves of "110001 Alta Floresta"."""
    coded = re.fullmatch(r"([0-9]+)\W+(\D.*)", name)
    return list(filter(None, (match_key(part) for part in (name, *(coded.groups() if coded else ())))))


def _with_regions(name: str, regions: Iterable[str]) -> list[str]:
    """Return the keys of a name with its region before or after it: "Alvora (VN)", "VN - Alvora"."""
    return [match_key(one) for region in regions if match_key(region) for one in (name + region, region + name)]


def _gives_level(column: Column) -> bool:
    """Whether a column says what each row is, such as a region or a district, under a header such as `admin_level`."""
    header = words.words(column.name) - {"admin", "adm", "org", "unit", "area", "place", "location"}
    return bool(header) and header <= words.LEVEL | words.KIND


class PlaceIndex:
    """Looks up a place's rows in a second file.

    Rows are grouped into entries: a place, or a part of one such as a clinic or an age group. One column holds the
    names of `places`. Columns with fewer distinct labels are regions, which tell namesakes apart, and the rest give
    parts.
    """

    def __init__(self, table: Table, taken: Sequence[Column], places: Sequence[Location]) -> None:
        known = {spelling for place in places for spelling in _spellings(place.name)}
        known |= {spelling for place in places for spelling in _with_regions(place.name, place.within.values())}
        known |= {match_key(_BRACKETS.sub("", place.name)) for place in places}
        known |= {words.place_key(place.name) for place in places}
        levels = [column for column in table.columns if _gives_level(column) and column not in taken]
        free = [column for column in table.columns if column not in [*taken, *levels]]
        named = [column for column in free if roles.is_place(column) or roles.could_be_place(column)]
        keys = {one: [{*_spellings(cell), words.place_key(cell)} for cell in map(str, one.distinct)] for one in named}
        hits = {one: sum(not known.isdisjoint(own) for own in keys[one]) for one in named}
        key = [column for column in named if hits[column] or roles.is_place(column)]
        strata = [column for column in free if roles.is_stratum(column)]
        self.codes = label_codes(key + strata + levels, len(table))
        self.has_places = bool(key)
        self._rows = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1])
        self._first = first_of_each(self.codes)
        self._names = max(
            key,
            key=lambda one: (hits[one] > 0, match_key(one.name) == places[0].header, hits[one], len(one.distinct)),
            default=None,
        )
        size = len(self._names.distinct) if self._names else 0
        others = [column for column in key if column is not self._names and not roles.is_code(column)]
        self._regions = [one for one in others if len(one.distinct) <= size or self._is_region(one, places[0])]
        self._parts = [column for column in others if column not in self._regions] + strata
        self._entries, self._qualified, self._bare, self._plain = (
            collections.defaultdict[str, list[int]](list) for _ in range(4)
        )
        self._written = list(map(str, self._names.cells[self._first])) if self._names else []
        for entry, name in enumerate(self._written):
            for spelling in _spellings(name):
                self._entries[spelling].append(entry)
            for spelling in set(_with_regions(name, self._labels(self._regions, entry))):
                self._qualified[spelling].append(entry)
            self._bare[match_key(_BRACKETS.sub("", name))].append(entry)
            self._plain[words.place_key(name)].append(entry)
        self._serves_all = not key or (size == 1 and not places[0].header)
        self._claimed = {match_key(place.name) for place in places}
        self._unspelt = collections.defaultdict[str, set[str]](set)
        for place in (one for one in places if match_key(one.name) not in self._entries):
            self._unspelt[words.place_key(place.name)].add(place.name)
        self._levels = [(words.level_of(name), *self._labels(levels, at)) for at, name in enumerate(self._written)]
        alone = (own[0] for short, own in self._plain.items() if short in known and len(own) == 1)
        self._usual_levels = {self._levels[entry] for entry in alone}

    @staticmethod
    def _is_region(column: Column, place: Location) -> bool:
        return match_key(column.name) in place.within or words.mentions(column.name, words.WIDE_AREA - words.LEVEL)

    def parts(self, name: str, place: Location) -> list[np.ndarray]:
        """Return the rows of each part of the place shown as `name`, or none if it is absent or ambiguous."""
        entries = list(range(len(self._rows))) if self._serves_all else self._find(name, place)
        labels = {entry: self._labels(self._parts, entry) for entry in entries}
        if len(set(labels.values())) < len(entries) and self._levels:
            usual = self._at_usual_level(entries)
            entries = usual if {labels[entry] for entry in usual} == set(labels.values()) else entries
        if len(set(labels.values())) < len(entries) or len({self._labels(self._regions, one) for one in entries}) > 1:
            return []
        totals = {entry: [not label or words.is_total(label) for label in labels[entry]] for entry in entries}
        whole = [entry for entry in entries if all(totals[entry])]
        return [self._rows[entry] for entry in whole[:1] or [entry for entry in entries if not any(totals[entry])]]

    def _labels(self, columns: Sequence[Column], entry: int) -> tuple[str, ...]:
        return tuple(words.fold(str(column.cells[self._first[entry]])) for column in columns)

    def _at_usual_level(self, entries: list[int]) -> list[int]:
        """Drop namesakes at other levels. The places that have no namesake show which level is meant."""
        return [entry for entry in entries if self._levels[entry] in self._usual_levels]

    def _loosely_named(self, name: str) -> list[int]:
        """The entries that differ from `name` by a word such as "District", unless another place may be meant."""
        if self._unspelt[short := words.place_key(name)] - {name}:
            return []
        spare = (one for one in self._plain.get(short, []) if match_key(self._written[one]) not in self._claimed)
        return [one for one in spare if words.levels_agree(name, self._written[one])]

    def _find(self, name: str, place: Location) -> list[int]:
        for spelling in [match_key(name)] * (name != place.name) + _with_regions(place.name, place.within.values()):
            if spelling in self._entries:
                return self._entries[spelling]
        entries = next((self._entries[one] for one in _spellings(place.name) if one in self._entries), [])
        if not self._at_usual_level(entries):
            loose = self._loosely_named(place.name)
            entries = self._at_usual_level(loose) or entries or loose
        if not entries:
            # A region that the cases give must agree, so a bare name serves only where they give none.
            bare = {} if any(place.within.values()) else self._bare
            return self._qualified.get(match_key(place.name)) or bare.get(match_key(place.name), [])
        within = {header: match_key(label) for header, label in place.within.items() if label}
        shared = {}
        for entry in entries:
            regions = zip(self._regions, self._labels(self._regions, entry), strict=True)
            given = {match_key(column.name): match_key(label) for column, label in regions if label}
            if all(within.get(header, label) == label for header, label in given.items()):
                shared[entry] = len(set(within.values()) & set(given.values()))
        most = max(shared.values(), default=0)
        # A namesake elsewhere must not take the one row that there is.
        return [entry for entry, count in shared.items() if count == most] if most or name == place.name else []
