"""Totals among the rows: known by their names, by their level, or by their counts."""

import difflib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal.reader.columns import locations, roles
from jaxmal.reader.columns.sums import Sums, exceeds, hidden_totals
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.tables import limits, words
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.numbers import is_blank
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed

BY_NAME, BY_LEVEL, BY_COUNTS = 1, 2, 3
_READ_ONE = "--where location=NAME reads one"
REASONS = {
    BY_NAME: Reason("as totals", _READ_ONE),
    BY_LEVEL: Reason("as totals of the level below", _READ_ONE),
    BY_COUNTS: Reason("as totals that match the sum of other places", _READ_ONE),
}
_GRAND = frozenset({"total", "totals", "totaux", "grand", "geral", "general"})


class Totals(NamedTuple):
    """By row: why it is a total, or 0 if it is none, whether it totals the whole table, and whether it may be one."""

    why: np.ndarray
    is_grand: np.ndarray
    is_unsettled: np.ndarray


def by_period(groups: np.ndarray, when: np.ndarray, cases: np.ndarray) -> np.ndarray:
    shape = (int(groups.max()) + 1, int(when.max()) + 1)
    limits.require_within(
        "The table, with every period for every place,", shape[0] * shape[1], limits.MAX_CELLS, "cells"
    )
    return np.bincount(groups * shape[1] + when, np.nan_to_num(cases), shape[0] * shape[1]).reshape(shape)


@functools.lru_cache(maxsize=1 << 16)
def is_doubted(label: str) -> bool:
    """Whether a label is blank, or could be a misspelt "Total"."""
    is_short = len(label) <= len("subtotal")
    return is_blank(label) or (is_short and difflib.SequenceMatcher(None, words.fold(label), "total").ratio() >= 0.75)


def total_strata(strata: list[Column], cells: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The rows that would count a case twice. Of a place and period, the grand total is used, or else the parts."""
    rank = np.zeros(len(cases))
    varied = [column for column in strata if len(column.distinct) > 1][:20]
    for bit, column in enumerate(varied):
        is_total = column.each(words.is_total)
        if not is_total.any() and len(column.distinct) <= 50:
            doubted = np.array([is_doubted(str(cell)) for cell in column.distinct])
            is_total = hidden_totals(by_period(column.codes, cells, cases), (), doubted).is_total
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
    """`unit` numbers each row's place, as `key` gives it, and `when` its period."""
    if not key:
        return Totals(np.zeros(len(unit), dtype=int), *np.zeros((2, len(unit)), dtype=bool))
    first, counts = first_of_each(unit), by_period(unit, when, cases)
    # A column that says "All" throughout marks no row out.
    units = [one for column in key if len((one := column.take(first)).distinct) > 1]
    why = np.zeros(len(first), dtype=int)
    is_grand = np.zeros(len(first), dtype=bool)
    if units:
        why[np.any([column.each(words.is_total) for column in units], axis=0)] = BY_NAME
        is_grand = (why > 0) & np.all([one.each(lambda cell: words.words(cell) <= _GRAND) for one in units], axis=0)
    tiers = [one.take(first) for one in table.columns if words.words(one.name) & words.TIER and not one.is_numeric]
    for is_above in (locations.has_lower_levels(key, len(unit))[first], *(_upper_tiers(one, counts) for one in tiers)):
        why[is_above & (why == 0)] = BY_LEVEL
    why[_wider_areas([one.take(first) for one in key if not roles.is_code(one)], counts, why > 0)] = BY_LEVEL
    names, largest = [str(cell) for cell in key[0].cells[first]], int(counts.sum(axis=1).argmax())
    if units and not why[largest] and not is_blank(names[largest]) and is_doubted(names[largest]):
        is_near = (
            3 * counts[largest].sum()
            >= 0.9 * counts[why == 0].sum() - counts[largest].sum()
            >= 0.8 * counts[largest].sum()
        )
        why[largest], is_grand[largest] = BY_NAME * is_near, is_near
    grand = counts[is_grand].sum(axis=0) if is_grand.any() else None
    found = totals_by_counts(table, counts * (why == 0)[:, None], names, grand)
    why[found.is_total] = BY_COUNTS
    return Totals(why[unit], (is_grand | found.is_grand)[unit], found.is_unsettled[unit])


def totals_by_counts(table: Table, counts: np.ndarray, names: Sequence[str], grand: np.ndarray | None = None) -> Sums:
    found = hidden_totals(counts, names, np.array([is_doubted(name) for name in names]), grand)
    if found.is_doubtful.any():
        doubtful = listed(np.array(names, dtype=object)[found.is_doubtful], 4)
        table.note(f"Kept as places, though near the sum of others: {doubtful}. If one is a total, --leave-out NAME.")
    return found


def _upper_tiers(column: Column, counts: np.ndarray) -> np.ndarray:
    """Under a header such as "level", the places marked as a country or region beside more that are districts."""
    places, cases = np.bincount(column.codes), np.bincount(column.codes, counts.sum(axis=1))
    lowest = int(places.argmax())
    is_wide = column.each(lambda cell: bool(cell) and words.words(cell) <= words.WIDE_AREA | words.NATION)
    is_above = (places < places[lowest]) & (2 * cases >= cases[lowest])
    return is_wide & is_above[column.codes] & words.says(str(column.distinct[lowest]), words.PLACE)


def _wider_areas(columns: list[Column], counts: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """The places with a blank or NA level that others of the same area fill.

    One with under half the cases of those others cannot be their total: it holds the cases of no stated place.
    """
    found = np.zeros(len(counts), dtype=bool)
    blanks = np.array([column.each(is_blank) for column in columns], dtype=bool).reshape(-1, len(counts))
    labels = [column.each(words.squeezed, object) for column in columns]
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
        is_large &= is_shared.any(axis=1) | ~pattern.all()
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
    """Refuse `kept` places that may still hold one another. `is_whole` if the user passed over none."""

    def name_of(rows: np.ndarray) -> str:
        return next(filter(None, (str(column.cells[rows.argmax()]) for column in key)), "")

    if np.any(found.is_unsettled & kept):
        name, others = name_of(found.is_unsettled), listed(key[0].take(found.why == BY_COUNTS).distinct, 3)
        raise Refusal(
            f"{table.name}: its places include totals, such as {others}, and {name!r} could be one more. Name "
            "any other totals with --leave-out NAME, or if there is none, use --where 'location=*'.",
            [{"leave_out": [name]}, {"where": ["location=*"]}],
        )
    name, is_place = name_of(found.is_grand), kept & (found.why == 0)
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
