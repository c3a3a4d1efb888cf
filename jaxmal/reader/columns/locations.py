"""Finds the columns that identify places, names each place, and matches places across tables."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import is_blank
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import mentions

UNNAMED = "(unnamed)"


class Location(NamedTuple):
    """A place's name, with its region or code by column in `within`.

    `header` is that of the column that names it, or empty if the place is named after its file.
    """

    name: str
    within: dict[str, str]
    header: str


def label_codes(columns: Sequence[Column], length: int) -> np.ndarray:
    """Return an integer code for each combination of labels, ignoring case."""
    return group_codes([column.each(str.casefold, object) for column in columns], length)


def place_columns(table: Table, named: Sequence[str], taken: Sequence[Column], cells: np.ndarray) -> list[Column]:
    """Return the columns that identify the smallest places, starting with the one that names them.

    `cells` numbers each row's period and group. A column under an unknown header is used only if, without it, rows
    would share a place and a cell.
    """
    chosen = table.named(named, "--location")
    free = [column for column in table.columns if column not in taken and column not in chosen]
    key = chosen + [column for column in free if roles.is_place(column)]
    spare = [column for column in free if column not in key and roles.could_be_place(column)]

    def count(columns: list[Column]) -> int:
        return int(label_codes(columns, len(table)).max()) + 1

    def repeats(columns: list[Column]) -> int:
        return len(table) - 1 - int(group_codes([cells, label_codes(columns, len(table))], len(table)).max())

    while spare and (left := repeats(key)):
        best = min(spare, key=lambda column: (repeats([*key, column]), roles.is_code(column)))
        spare.remove(best)
        places, before = count([*key, best]), count(key)
        is_nested = 2 * len(best.distinct) > places if before > 1 else 5 * left >= len(table)
        is_row_number = 2 * places > len(table) and cells.max() > 0
        if is_nested and not is_row_number and 2 * repeats([*key, best]) <= left:
            key.append(best)

    def fineness(column: Column) -> tuple[int, ...]:
        is_name = not roles.is_code(column) and not roles.holds_numbers(column)
        is_site = mentions(column.name, words.SITE)
        is_wide = mentions(column.name, words.WIDE_AREA)
        # A lower level is the one that is blank for more of the wider areas.
        blanks = int(column.each(is_blank).sum()) * is_wide
        return not mentions(column.name, words.PARENT), is_name, len(column.distinct), is_site, not is_wide, blanks

    is_finest = [column for column in key if words.match_key(column.name) in ("location", "organisationunitname")]
    first = max(chosen or is_finest or key, key=fineness, default=None)
    return [first, *(column for column in key if column is not first)] if first else []


def places_of(columns: Sequence[Column], codes: np.ndarray, title: str, is_total: np.ndarray) -> list[Location]:
    """Return the place for each of `codes`. With no columns there is one, named `title`."""
    if not columns:
        return [Location(title, {}, "")]
    others = sorted(columns[1:], key=lambda column: (roles.is_code(column), len(column.distinct)))
    headers = [words.match_key(one.name) for one in others]
    first = first_of_each(codes)
    areas = [one for one in others if not roles.is_code(one)]
    area = label_codes([one.take(first) for one in areas], len(first))
    names = {str(cell) for cell in columns[0].distinct}
    places = []
    for at, neighbours in zip(first, np.bincount(area)[area] - 1, strict=True):
        within = {header: str(one.cells[at]) for header, one in zip(headers, others, strict=True)}
        name = str(columns[0].cells[at])
        # A row with no name of its own stands for its area, if it is the total or the only row there.
        wider = [str(one.cells[at]) for one in areas if not is_blank(one.cells[at])]
        if is_blank(name) and wider and (is_total[at] or not neighbours):
            name = wider[-1] + " (all)" * (wider[-1] in names)
        places.append(Location(name or UNNAMED, within, words.match_key(columns[0].name) or "location"))
    return places


def reported_columns(
    key: list[Column], summed: Sequence[Column], length: int, *, is_named: bool, is_line_list: bool
) -> list[Column]:
    """Return those of the columns in `key` that identify the places to report. The rest are summed over."""

    def size(*columns: Column) -> int:
        return int(label_codes(columns, length).max()) + 1

    def parts_namesakes(column: Column) -> bool:
        """Whether a column is a wider area or a code, and so tells namesakes apart. Smaller places are summed."""
        names = key[0]
        if size(names, column) == size(names):
            return True
        is_smaller = _rank(column) > _rank(names) and mentions(column.name, words.PLACE - words.CODE)
        if is_smaller or roles.describes_cases(column):
            return False
        has_fewer = size(column) <= size(names)
        is_wider = _rank(column) < _rank(names) or (has_fewer and mentions(column.name, words.DISTRICT))
        if is_line_list and not is_wider:
            return False
        return has_fewer or size(names, column) < 1.5 * size(names)

    if not key:
        return []
    left = [column for column in key if column not in summed]
    if is_named:
        return [one for one in left if one is key[0] or parts_namesakes(one)]
    if is_line_list:
        left = [one for one in left if not roles.describes_cases(one)] or left
    for gone in (column for column in summed if column in key):
        left = [one for one in left if size(one) < size(gone)]
    return left if key[0] in left else sorted(left, key=lambda column: (roles.is_code(column), -size(column)))


def _rank(column: Column) -> int:
    """Return 0 for a column of regions, 1 for districts or towns, and 2 for villages, clinics or anything else."""
    return 0 if mentions(column.name, words.WIDE_AREA) else 1 if mentions(column.name, words.AREA) else 2


def region_header(places: Sequence[Location]) -> str:
    """Return the header of the smallest areas that hold at least two places each on average, or ""."""
    headers = [header for header in places[0].within if all(header in place.within for place in places)]
    counts = {header: len({place.within[header] for place in places}) for header in headers}
    return max(
        (header for header in headers if 2 <= counts[header] <= len(places) / 2), key=counts.__getitem__, default=""
    )


def spelt_alike(names: Sequence[str]) -> list[str]:
    """Return the names that differ from another only in accents, spaces or punctuation."""
    groups = collections.defaultdict(list)
    for name in names:
        groups[words.match_key(name)].append(name)
    return [name for group in groups.values() if len(group) > 1 for name in group]


def distinct_names(places: Sequence[Location]) -> list[str]:
    """Return each place's name, with what tells it from any namesake in brackets: "Obi (Benue)"."""
    names = [place.name for place in places]
    namesakes = collections.defaultdict(list)
    for at, name in enumerate(names):
        namesakes[name.casefold()].append(at)
    for group in (group for group in namesakes.values() if len(group) > 1):
        columns = [[places[at].within.get(key, "") for at in group] for key in places[group[0]].within]
        telling = [column for column in columns if len(set(column)) == len(group)][:1]
        telling = telling or [column for column in columns if len(set(column)) > 1]
        for at, *details in zip(group, *telling, strict=True):
            names[at] += f" ({', '.join(filter(None, details)) or 'unstated'})"
    return names


def merge_places(lists: Sequence[Sequence[Location]]) -> tuple[list[Location], list[np.ndarray]]:
    """Merge the places of several tables into one list, and return each table's indices in it too."""
    shared = [key for key in lists[0][0].within if all(key in places[0].within for places in lists)]
    numbers: dict[tuple[str, ...], int] = {}
    merged: list[Location] = []
    indices = []
    for places in lists:
        keys = [(one.name.casefold(), *(one.within[key].casefold() for key in shared)) for one in places]
        repeats = collections.Counter(keys)
        index = []
        for place, key in zip(places, keys, strict=True):
            key += tuple(place.within.values()) if repeats[key] > 1 else ()
            index.append(numbers.setdefault(key, len(numbers)))
            if index[-1] == len(merged):
                merged.append(place)
        indices.append(np.array(index))
    return merged, indices


def has_lower_levels(columns: Sequence[Column], length: int) -> np.ndarray:
    """Mark the rows of a unit that also has units below it, in DHIS2's columns of levels."""
    levels = sorted(
        (column for column in columns if mentions(column.name, words.LEVEL)), key=lambda column: column.name
    )
    found = np.zeros(length, dtype=bool)
    for depth in range(1, len(levels)):
        parent = label_codes(levels[:depth], length)
        is_deeper = ~levels[depth].each(is_blank)
        found |= ~is_deeper & np.isin(parent, parent[is_deeper])
    return found
