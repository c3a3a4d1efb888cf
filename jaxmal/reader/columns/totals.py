"""Finds the rows that total other rows, by their names, their administrative level or their counts.

A match of counts is scored as minus the log of its probability by chance. It must exceed the log of the number of
candidate sums by a margin, as in a Bonferroni correction. So large counts need few periods, and a mistyped cell only
lowers the score.
"""

import collections
import difflib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.reader import refusal
from jaxmal.reader.columns import locations, roles
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.tables import words
from jaxmal.reader.tables.audit import Reason
from jaxmal.reader.tables.cells import is_blank
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed

CountMatrix: TypeAlias = Float[np.ndarray, "place period"]
BY_NAME, BY_LEVEL, BY_COUNTS = 1, 2, 3
_READ_ONE = "--where location=NAME reads one"
REASONS = {
    BY_NAME: Reason("as totals", _READ_ONE),
    BY_LEVEL: Reason("as totals of the level below", _READ_ONE),
    BY_COUNTS: Reason("as totals that match the sum of other places", _READ_ONE),
}
_GRAND = frozenset({"total", "totals", "totaux", "grand", "geral", "general"})

_MARGIN = 7.0  # About one false total in a thousand tables.
_MIN_CASES = 30  # With fewer, a row can match others by chance.
_MOST_TESTED = 300  # Only this many of the largest rows are tested.
_SCATTERED_WORK = 500_000  # The rows sought by least squares, times the table's cells. It bounds the time.
_FOLDS = 6  # Interleaved sets of periods, hashed separately.
_LEVEL_TOLERANCE = 0.02  # Relative difference allowed between a level and the one below.
_MOST_LEVELS = 3


class Totals(NamedTuple):
    """For each row: a key of REASONS or 0, whether it totals the whole table, and whether it may be a total."""

    why: np.ndarray
    is_grand: np.ndarray
    is_unsettled: np.ndarray


class SumMatches(NamedTuple):
    """For each row, how it matches sums of the others.

    `is_grand`: it is a half or a third of all the rest, so it totals several levels. `is_doubtful`: it matches others,
    but chance could explain that. `is_unsettled`: it stands among totals, and could be another.
    """

    is_total: np.ndarray
    is_grand: np.ndarray
    is_doubtful: np.ndarray
    is_unsettled: np.ndarray


def by_period(groups: np.ndarray, when: np.ndarray, cases: np.ndarray) -> CountMatrix:
    shape = (int(groups.max()) + 1, int(when.max()) + 1)
    refusal.require_within("The table, with each period of each place,", math.prod(shape), refusal.MAX_CELLS, "cells")
    return np.bincount(groups * shape[1] + when, np.nan_to_num(cases), shape[0] * shape[1]).reshape(shape)


@functools.lru_cache(maxsize=1 << 16)
def is_suspect(label: str) -> bool:
    is_short = len(label) <= len("subtotal")
    return is_blank(label) or (is_short and difflib.SequenceMatcher(None, words.fold(label), "total").ratio() >= 0.75)


def total_strata(strata: list[Column], cells: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Mark the rows that would count a case twice. Each of `cells` keeps its grand total, or else its parts."""
    rank = np.zeros(len(cases))
    varied = [column for column in strata if len(column.distinct) > 1][:20]
    for bit, column in enumerate(varied):
        is_total = column.each(words.is_total)
        if not is_total.any() and len(column.distinct) <= 50:
            doubted = np.array([is_suspect(str(cell)) for cell in column.distinct])
            is_total = unlabelled_totals(by_period(column.codes, cells, cases), (), doubted).is_total
            if 2 * cases[is_total[column.codes] & np.isfinite(cases)].sum() < 0.98 * np.nansum(cases):
                # A subtotal, such as "5+" beside "5-14" and "15+", cannot stand for the whole.
                rank += is_total[column.codes] * 2.0 ** (len(varied) + 3)
                continue
            is_total = is_total[column.codes]
        rank += is_total * 2**bit
    if not rank.any():
        return rank > 0
    rank[rank == 2 ** len(varied) - 1] = -1
    rank[np.isnan(cases)] += 2 ** (len(varied) + 1) * (rank[np.isnan(cases)] != 0)
    has_count = np.isin(cells, cells[np.isfinite(cases) & (rank == 0)])
    rank[(rank == 0) & ~has_count] = 2 ** len(varied)
    return rank > pd.Series(rank).groupby(cells).transform("min").to_numpy()


def total_places(table: Table, key: list[Column], unit: np.ndarray, when: np.ndarray, cases: np.ndarray) -> Totals:
    """Find the places that are totals. `unit` codes each row's place, by the columns `key`; `when`, its period."""
    if not key:
        return Totals(np.zeros(len(unit), dtype=int), *np.zeros((2, len(unit)), dtype=bool))
    first = first_of_each(unit)
    counts = by_period(unit, when, cases)
    # A column that says "All" throughout marks no row out.
    units = [one for column in key if len((one := column.take(first)).distinct) > 1]
    why = np.zeros(len(first), dtype=int)
    is_grand = np.zeros(len(first), dtype=bool)
    if units:
        why[np.any([column.each(words.is_total) for column in units], axis=0)] = BY_NAME
        is_grand = (why > 0) & np.all([one.each(lambda cell: words.words(cell) <= _GRAND) for one in units], axis=0)
    # The columns that describe each place, whether or not they are needed to tell places apart.
    texts = [one for one in table.columns if one in key or not (roles.holds_numbers(one) or roles.time_kind(one))]
    traits = [one.take(first) for one in texts if np.array_equal(one.codes[first][unit], one.codes)]
    traits = [one for one in traits if len(one.distinct) > 1]
    is_above = [locations.has_lower_levels(key, len(unit))[first], *(_upper_tiers(one, counts) for one in traits)]
    parents = [one for one in traits if words.mentions(one.name, words.PARENT)]
    is_above += [_is_parent(one, parent, counts) for parent in parents for one in traits if one not in parents]
    why[np.any(is_above, axis=0) & (why == 0)] = BY_LEVEL
    why[_wider_areas([one.take(first) for one in key if not roles.is_code(one)], counts, why > 0)] = BY_LEVEL
    names = [str(cell) for cell in key[0].cells[first]]
    largest = int(counts.sum(axis=1).argmax())
    if units and not why[largest] and not is_blank(names[largest]) and is_suspect(names[largest]):
        # A misspelt "Total" is one if it is of about the size of the rest, or of one of their levels.
        own = counts[largest].sum()
        is_near = 3 * own >= 0.9 * counts[why == 0].sum() - own >= 0.8 * own
        why[largest] = BY_NAME * is_near
        is_grand[largest] = is_near
    for column in sorted(traits, key=lambda one: -len(one.distinct)):
        wider = [one.codes for one in units if len(one.distinct) < len(column.distinct)]
        areas = group_codes([column.codes, *wider], len(first))
        why[_area_totals(areas, counts * (why == 0)[:, None], np.array(names, dtype=object), column)] = BY_COUNTS
    grand = counts[is_grand].sum(axis=0) if is_grand.any() else None
    found = totals_by_counts(table, counts * (why == 0)[:, None], names, grand)
    why[found.is_total] = BY_COUNTS
    return Totals(why[unit], (is_grand | found.is_grand)[unit], found.is_unsettled[unit])


def totals_by_counts(
    table: Table, counts: np.ndarray, names: Sequence[str], grand: np.ndarray | None = None
) -> SumMatches:
    found = unlabelled_totals(counts, names, np.array([is_suspect(name) for name in names]), grand)
    if found.is_doubtful.any():
        doubtful = listed(np.array(names, dtype=object)[found.is_doubtful], 4)
        table.note(f"Kept as places, though near the sum of others: {doubtful}. If one is a total, --leave-out NAME.")
    return found


def _upper_tiers(column: Column, counts: CountMatrix) -> np.ndarray:
    """Mark the places that a column such as "level" calls a country or region, beside more that are districts."""
    places = np.bincount(column.codes)
    cases = np.bincount(column.codes, counts.sum(axis=1))
    lowest = int(places.argmax())
    level = str(column.distinct[lowest])
    wide = words.WIDE_AREA | words.NATION | (words.AREA if words.mentions(level, words.SITE) else frozenset())
    is_wide = column.each(lambda cell: frozenset() < words.words(cell) <= wide)
    if column.is_numeric and words.words(column.name) <= words.LEVEL:
        is_wide = column.each(lambda cell: cell < level)
    is_above = (places < places[lowest]) & (2 * cases >= cases[lowest])
    return is_wide & is_above[column.codes] & (column.is_numeric or words.mentions(level, words.PLACE))


def _is_parent(names: Column, parent: Column, counts: CountMatrix) -> np.ndarray:
    """Mark the places that others name as their parent, if they have at least half of those others' cases."""
    below = pd.Series(counts.sum(axis=1)).groupby(parent.cells).sum().drop("", errors="ignore")
    return (names.cells != parent.cells) & (2 * counts.sum(axis=1) >= below.reindex(names.cells).to_numpy())


def _area_totals(areas: np.ndarray, counts: CountMatrix, names: np.ndarray, column: Column) -> np.ndarray:
    """Return the rows that equal the sum of the others in their area.

    Where most areas have such a row they are judged together, which finds those of small areas, or of one place.
    """
    rows = np.flatnonzero(counts.any(axis=1))
    rows = rows[np.bincount(areas[rows])[areas[rows]] > 1]
    if not len(rows):
        return rows
    sums = pd.DataFrame(counts[rows]).groupby(areas[rows]).transform("sum").to_numpy()
    sizes = np.bincount(areas[rows])[areas[rows]]
    scores = _match_score(counts[rows], sums - counts[rows])
    is_exact = np.all(2 * counts[rows] == sums, axis=1)
    # Of an area's two equal rows, the total is the one that bears the area's name.
    is_namesake = [words.place_key(str(column.cells[row])) in words.match_key(names[row]) for row in rows]
    order = np.lexsort((np.logical_not(is_namesake), -scores))
    best = order[first_of_each(areas[rows][order])]
    evidence = np.where(sizes > 2, scores - np.log(sizes), 0)[best]
    is_usual = np.mean(is_exact[best]) > 0.5 and evidence[is_exact[best]].sum() >= _MARGIN + 2
    return rows[best[(evidence >= _MARGIN + np.log(len(best))) | (is_usual & is_exact[best])]]


def _wider_areas(columns: list[Column], counts: CountMatrix, is_known: np.ndarray) -> np.ndarray:
    """Mark the places with a blank or NA level that others of the same area fill.

    One with under half the cases of those others cannot be their total: it holds the cases of no stated place.
    """
    found = np.zeros(len(counts), dtype=bool)
    blanks = np.array([column.each(is_blank) for column in columns], dtype=bool).reshape(-1, len(counts))
    labels = [column.each(words.match_key, object) for column in columns]
    sizes = np.array([len(column.distinct) for column in columns])
    for pattern in sorted(np.unique(blanks.T[blanks.any(axis=0)], axis=0), key=sum) if len(columns) else ():
        area = group_codes([one for one, blank in zip(labels, pattern, strict=True) if not blank], len(counts))
        is_below = ~blanks[pattern].all(axis=0) & ~is_known & ~found
        below = np.zeros((area.max() + 1, counts.shape[1]))
        np.add.at(below, area[is_below], counts[is_below])
        rows = np.flatnonzero((pattern == blanks.T).all(axis=1) & ~is_known)
        own, parts = counts[rows], below[area[rows]]
        is_shared = (own > 0) & (parts > 0)
        share = 0.9 if pattern.all() else 0.5
        is_large = (own * is_shared).sum(axis=1) >= share * (parts * is_shared).sum(axis=1)
        if pattern.all():  # A lone "NA" may be Namibia, so it must also be no more than its parts can explain.
            is_word = np.any([one[rows] != "" for one in labels], axis=0)
            is_large &= is_shared.any(axis=1) & ~(is_word & (own.sum(axis=1) > 1.1 * parts.sum(axis=1)))
        # Beside one other place, the blank may instead be a missing region, or a namesake's.
        is_finer = is_shared.any(axis=1) & (not pattern.all() and sizes[pattern].max() >= sizes[~pattern].max())
        found[rows] = is_large & (np.bincount(area[is_below], minlength=len(below))[area[rows]] > 1 - is_finer)
    return found


def check_levels(
    table: Table,
    key: list[Column],
    found: Totals,
    when: np.ndarray,
    cases: np.ndarray,
    kept: np.ndarray,
    is_whole: bool,
) -> None:
    """Refuse `kept` places that may still contain one another. `is_whole` says that the user dropped no rows."""

    def name_of(rows: np.ndarray) -> str:
        return next(filter(None, (str(column.cells[rows.argmax()]) for column in key)), "")

    if np.any(found.is_unsettled & kept):
        name = name_of(found.is_unsettled)
        others = listed(key[0].take(found.why == BY_COUNTS).distinct, 3)
        raise Refusal(
            f"{table.name}: its places include totals, such as {others}, and {name!r} could be one more. Name "
            "any other totals with --leave-out NAME, or if there is none, use --where 'location=*'.",
            [{"leave_out": [name]}, {"where": ["location=*"]}],
        )
    name = name_of(found.is_grand)
    is_place = kept & (found.why == 0)
    stated, read = (np.bincount(when, np.nan_to_num(cases) * rows) for rows in (found.is_grand & kept, is_place))
    stated, read = stated[stated > 0], read[stated > 0]
    sums = f"places add up to {read.sum():,.0f} cases, but {name!r} has {stated.sum():,.0f}"
    if exceeds(read, stated):
        # A small excess may be only a total that was not brought up to date.
        remedies: list[Remedy] = [{"leave_out": [name]}] if read.sum() < 1.5 * stated.sum() else []
        raise Refusal(
            f"{table.name}: the {sums}, so some of them hold others, or the total is wrong. Keep one level with "
            "--where location=PATTERN, or name the wider areas, or the total, with --leave-out NAME.",
            [{"where": [f"location={name}"]}, *remedies],
        )
    if is_whole and (count := int(np.count_nonzero(read != stated))):
        table.note(f"The {sums}: they differ in {count:,} period{'s' * (count > 1)}.")


def is_substantial(counts: Float[np.ndarray, "*place period"]) -> np.ndarray:
    """Mark the rows that have too many cases to equal a given row by chance."""
    return (counts.sum(axis=-1) >= _MIN_CASES) & (_match_score(counts, counts) >= _MARGIN)


def exceeds(sums: np.ndarray, total: np.ndarray) -> bool:
    """Whether `sums` exceed their `total` in most periods, or more often than typing errors would explain."""
    over = int(np.sum((sums > total) & (total > 0)))
    under = int(np.sum(sums < total))
    return bool(over and (over >= 2 / 3 * np.count_nonzero(total) or over > max(2, len(total) / 5, 3 * under)))


def _match_score(row: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Score the agreement of `row` with each of `sums`. It is minus infinity if over a fifth of periods differ."""
    periods = row.shape[-1]
    agrees = sums == row
    row = row.clip(0, 1e12)
    # Unrelated counts near x differ by their Poisson noise, and by a tenth more.
    surprise = np.log(np.maximum(2 * np.pi * (2 * row + (0.1 * row) ** 2), 1)) / 2
    misses = periods - agrees.sum(axis=-1)
    weight = (agrees * surprise).sum(axis=-1) - misses * (np.log(max(periods, 1)) + 2)
    return np.where(misses <= (periods > 2) * max(1, periods // 5), weight, -np.inf)


def unlabelled_totals(
    counts: CountMatrix, names: Sequence[str], is_suspect: np.ndarray, grand: np.ndarray | None = None
) -> SumMatches:
    """Find totals from the counts alone, whose rows are in the file's order.

    A row that `is_suspect`, as a nameless one is, needs only to match exactly. `grand` is the table's own total by
    period, if it has one.
    """
    has_cases = counts.any(axis=0)
    counts = counts[:, has_cases].clip(0, 1e12)
    sizes = counts.sum(axis=1)
    found = SumMatches(*np.zeros((4, len(counts)), dtype=bool))
    rows = np.flatnonzero(sizes)
    grand = None if grand is None else grand[has_cases]
    if len(rows) < 3 or (grand is not None and np.mean(grand == counts.sum(axis=0)) >= 0.8):
        return found
    if counts.shape[1] > 1 and np.array_equal(counts * sizes.sum(), np.outer(sizes, counts.sum(axis=0))):
        # Rows that are multiples of one another add up to each other without being totals.
        found.is_total[:] = (2 * sizes == sizes.sum()) & (is_suspect | (is_substantial(counts) & (len(rows) > 3)))
        return found
    outline = _outline(counts, rows) or _outline(counts, rows[::-1])
    found.is_total[outline or _approximate_levels(counts, names)] = True
    if not outline:
        _TotalSearch(counts, found, is_suspect).run(grand)
    return found


def _outline(counts: CountMatrix, rows: np.ndarray) -> list[int]:
    """Return the totals if the table is an outline, in which each group of places is followed by its total.

    The pattern as a whole is the evidence, so it finds small regions too, and regions of one place.
    """
    running = np.zeros((len(rows) + 1, counts.shape[1]))  # Sums of the rows that have no total yet.
    are_totals: list[bool] = []
    sizes = np.zeros(len(rows) + 1)
    weights = {}
    has_misses = False
    has_parts = False
    for row in rows:
        own = counts[row]
        top = len(are_totals)
        # A mistyped cell can shrink a total, but hardly to a third.
        since = min(int(np.searchsorted(sizes[: top + 1], sizes[top] - 3 * own.sum())), top)
        weight = _match_score(own, running[top] - running[since:top])
        if is_total := weight.max(initial=0) > 0:
            at = since + int(weight.argmax())
            weights[int(row)] = weight.max()
            has_parts = has_parts or top - at > 1
            has_misses |= not np.array_equal(running[top] - running[at], own)
            own = running[top] - running[at]
            top = at
        running[top + 1] = running[top] + own
        sizes[top + 1] = sizes[top] + own.sum()
        are_totals[top:] = [is_total]
    is_sure = sum(weights.values()) >= _MARGIN + len(weights) - 1 and sizes[len(are_totals)] >= _MIN_CASES
    # With a mistyped cell allowed for, a place of one or two cases could pass for its neighbour's total.
    is_sure = is_sure and not (has_misses and min(weights.values()) < _MARGIN)
    return list(weights) if all(are_totals) and has_parts and is_sure else []


def _approximate_levels(counts: CountMatrix, names: Sequence[str]) -> np.ndarray:
    """Return the rows of the upper levels of a hierarchy, trying the deepest hierarchy first."""
    areas = collections.defaultdict(list)
    for row, name in enumerate(names):
        if not words.mentions(name, words.SITE):
            for word in words.words(name) & (words.WIDE_AREA | words.AREA):
                areas[word].append(row)
    sizes = counts.sum(axis=1)
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for depth in range(_MOST_LEVELS, 0, -1):
        if len(found := _upper_levels(counts, rows, [np.array(area) for area in areas.values()], depth)):
            break
    return found


def _upper_levels(counts: CountMatrix, rows: np.ndarray, areas: list[np.ndarray], depth: int) -> np.ndarray:
    """Return the `depth` levels of `rows` (largest first) that each total the smallest places.

    A level is the largest few rows or one of `areas`. It need match only to 2%: totals have some cases of their own.
    """
    sizes = counts[rows].sum(axis=1)
    whole = counts[rows].sum(axis=0)
    periods = counts.shape[1]
    count = int(np.abs(np.cumsum(sizes) - sizes.sum() / (depth + 1)).argmin()) + 1
    for level in (rows[:count], *(rows[np.isin(rows, area)] for area in areas)):
        rest = rows[~np.isin(rows, level)]
        level_sum = counts[level].sum(axis=0)
        if not len(level) or len(rest) <= 2 * len(level):
            continue
        # Among many places of like size, some set comes near to half by chance.
        is_distinct = len(level) == 1 or len(rest) >= 5 * len(level) or any(level[0] in area for area in areas)
        excess = whole - (depth + 1) * level_sum
        is_near = np.abs(excess) <= _LEVEL_TOLERANCE * level_sum
        is_beyond_chance = len(level) == 1 or np.sum(excess[is_near] ** 2) <= 0.2 * whole.sum()
        is_close = is_distinct and is_beyond_chance and is_near.sum() >= max(5, periods - periods // 6)
        if is_substantial(level_sum) and (is_close or _match_score(level_sum, level_sum + excess) >= _MARGIN + 2):
            lower = _upper_levels(counts, rest, areas, depth - 1) if depth > 1 else level[:0]
            if depth == 1 or len(lower):
                return np.concatenate([level, lower])
    return rows[:0]


class _TotalSearch:
    """Tests each large row against sums of the others, and marks those that match in `found`.

    Rows are tested smallest first: once its provinces are removed, a country is the sum of the rest.
    """

    def __init__(self, counts: CountMatrix, found: SumMatches, is_suspect: np.ndarray) -> None:
        self._counts = counts
        self._found = found
        self._is_suspect = is_suspect
        self._sizes = counts.sum(axis=1)
        self._is_part = np.full(len(counts), found.is_total.any())
        self._totals_lead = 0
        self._margin = _MARGIN
        # A random linear hash turns "is the sum of rows i to j" into a look-up among running sums. There is one for
        # each fold of the periods, so that a mistyped cell spoils only one.
        periods = np.arange(counts.shape[1])
        keys = np.zeros((len(periods), min(_FOLDS, len(periods))), dtype=np.uint64)
        keys[periods, periods % _FOLDS] = np.random.default_rng(0).integers(1, 2**63, len(periods), dtype=np.uint64)
        self._hashes = counts.astype(np.uint64) @ keys
        self._copies = collections.Counter(hashes.tobytes() for hashes in self._hashes)
        self._index()

    def _index(self) -> None:
        self._rows = np.flatnonzero((self._sizes > 0) & ~self._found.is_total)
        self._running, hashes = (
            np.cumsum(np.vstack([np.zeros_like(values[:1]), values[self._rows]]), axis=0)
            for values in (self._counts, self._hashes)
        )
        self._order = np.argsort(hashes, axis=0, kind="stable").T
        self._in_order = np.take_along_axis(hashes.T, self._order, axis=1)

    def run(self, grand: np.ndarray | None) -> None:
        found, counts = self._found, self._counts
        # Ranked without its highest count, a row is not made the largest by a slip.
        ranks = self._sizes - 0.99 * counts.max(axis=1)
        rows = self._rows[np.argsort(ranks[self._rows], kind="stable")][-_MOST_TESTED:]
        suspects = rows[is_substantial(counts[rows]) | self._is_suspect[rows]]
        if not len(suspects):
            return
        largest, own = suspects[-1], counts[suspects[-1]]
        shares = (self._running[-1] - own) / np.arange(2, _MOST_LEVELS + 1)[:, None]
        if len(self._rows) > 4 and _match_score(own, shares).max() >= _MARGIN + 2:
            found.is_total[largest] = True
            found.is_grand[largest] = True
            grand = own
            self._index()
        self._judge_all(suspects)
        if self._still_mixes_levels(suspects, grand):
            # Then an exact match need only be better than chance, and a region of one place is that place's twin.
            self._margin = 2.0
            self._judge_all(rows)
            found.is_total[self._spare_twins(rows, grand)] = True
            self._index()
            self._judge_all(suspects)
        is_near = np.abs(self._running[-1] - 2 * own) <= 0.1 * own
        found.is_doubtful[largest] |= len(self._rows) > 4 and is_near.mean() >= 0.8
        found.is_doubtful[found.is_total] = False
        loose = self._rows[~self._is_part[self._rows]]
        if grand is None and found.is_total.sum() > 1 and len(loose) > 2:
            top = loose[self._sizes[loose].argmax()]
            smallest = self._sizes[found.is_total].min()
            found.is_unsettled[top] = smallest <= 1.9 * self._sizes[top] <= self._sizes[self._rows].sum()

    def _still_mixes_levels(self, suspects: np.ndarray, grand: np.ndarray | None) -> bool:
        if grand is not None:
            return exceeds(self._running[-1], grand)
        if self._found.is_total.any():
            return not self._is_part[self._rows].all()
        own = self._counts[suspects[-1]]
        twins = self._counts[self._spare_twins(suspects)]
        return bool(len(twins) and _match_score(own, self._running[-1] - twins.sum(axis=0) - own) >= _MARGIN)

    def _judge_all(self, suspects: np.ndarray) -> None:
        for at, row in enumerate(suspects):
            if not self._found.is_total[row]:
                self._judge(row, may_be_scattered=len(suspects) - at <= min(60, _SCATTERED_WORK / self._counts.size))

    def _spare_twins(self, suspects: np.ndarray, grand: np.ndarray | None = None) -> list[int]:
        """Return the rows that duplicate another and are part of no total.

        If the two differ by a typing error, `grand` shows which is wrong.
        """
        rows = np.sort(suspects[~self._found.is_total[suspects]])[:: -1 if self._totals_lead < 0 else 1]
        twins: dict[int, int] = {}
        for row in rows[~self._is_part[rows]]:
            others = rows[(rows != row) & ~np.isin(rows, list(twins))]
            weights = _match_score(self._counts[row], self._counts[others])
            if weights.max(initial=0) >= self._margin + 2 * np.log(len(rows)):
                twins[row] = others[weights.argmax()]
        excess = 0 if grand is None else self._running[-1] - self._counts[list(twins)].sum(axis=0) - grand
        slips = {row: self._counts[twin] - self._counts[row] for row, twin in twins.items()}
        return [twins[row] if slip.any() and np.all(slip == excess) else row for row, slip in slips.items()]

    def _accept(self, row: int, parts: np.ndarray) -> None:
        self._found.is_total[row], self._is_part[parts] = True, True
        self._totals_lead += int(row < parts.min()) - int(row > parts.max())
        self._index()

    def _judge(self, row: int, *, may_be_scattered: bool) -> None:
        own = self._counts[row]
        has_twin = self._copies[self._hashes[row].tobytes()] > 1
        for parts, sums, ways in self._candidates(row, may_be_scattered):
            is_exact = np.array_equal(own, sums)
            # A total of all the rest may have been left blank for some periods.
            known = own > 0 if not ways and 2 * np.count_nonzero(own) >= len(own) > 5 else slice(None)
            weight = _match_score(own[known], sums[known]) if is_exact or not has_twin else -np.inf
            is_significant = weight >= (self._margin if is_exact else _MARGIN) + ways
            if is_significant or (self._is_suspect[row] and (is_exact or weight > ways + 2)):
                self._accept(row, parts)
                return
            self._found.is_doubtful[row] |= is_exact and ways <= np.log(2 * len(self._rows))

    def _candidates(self, row: int, may_be_scattered: bool) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield sets of rows that may sum to `row`, each with its sum and the log of the number of such sets."""
        rows = self._rows
        running = self._running
        own = self._counts[row]
        if len(rows) < 3:
            return
        yield rows[rows != row], running[-1] - own, 0.0
        at = int(np.searchsorted(rows, row))
        runs = []
        for order, in_order, target in zip(self._order, self._in_order, self._hashes[row], strict=True):
            ends = np.searchsorted(in_order, in_order + target).clip(max=len(order) - 1)
            is_run = (in_order[ends] == in_order + target) & (order[ends] - order >= 2) & (target != 0)
            runs.append(np.column_stack([order, order[ends]])[is_run])
        first, stop = np.concatenate(runs).T
        is_fit = ((stop <= at) | (first > at)) & (_match_score(own, running[stop] - running[first]) > 0)
        for since, until in sorted(set(zip(first[is_fit], stop[is_fit], strict=True))):
            is_beside = at in (since - 1, until)
            ways = len(rows) * (2 if is_beside else len(rows))
            yield rows[since:until], running[until] - running[since], np.log(ways)
        if not may_be_scattered:
            return
        # A region is the sum of its smallest places, and also of the fewer totals that were found among them.
        others = rows[rows != row]
        tops = np.flatnonzero(~self._is_part & (self._sizes > 0))
        pools = [others[np.argsort(~self._is_part[others], kind="stable")], tops[tops != row]]
        for pool in pools if self._is_part.any() else pools[:1]:
            for parts in _scattered(self._counts, pool, own):
                ways = len(rows) * math.comb(len(pool), min(len(parts), 60))
                yield parts, self._counts[parts].sum(axis=0), math.log(ways)


def _scattered(counts: CountMatrix, rows: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    """Yield sets of non-adjacent rows that may sum to `own`, found by non-negative least squares."""
    periods = np.arange(min(len(own), 240))
    rows = rows[np.mean(counts[np.ix_(rows, periods)] <= own[periods], axis=1) >= 0.8]
    # Twins would share one weight, so only the first is kept.
    rows = np.array(list({counts[row, periods].tobytes(): row for row in rows[::-1]}.values()), dtype=int)
    parts = counts[np.ix_(rows, periods)].T
    if len(periods) < 4 or not 2 <= len(rows) <= 4 * len(periods) or np.mean(parts.sum(axis=1) >= own[periods]) < 0.8:
        return
    from scipy.optimize import nnls

    # A mistyped cell spoils the fit, so each third of the periods is left out in turn.
    for third in range(-1, 3):
        kept = np.arange(len(periods)) % 3 != third
        try:
            weights = nnls(parts[kept], own[periods][kept])[0]
        except RuntimeError:
            continue
        if np.count_nonzero(weights > 0.5) > 1:
            yield np.sort(rows[weights > 0.5])
