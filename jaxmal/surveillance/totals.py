"""Totals among the rows, also those that no label gives away, such as a country among its provinces."""

import numpy as np
import pandas as pd

from jaxmal.surveillance import limits, locations, words
from jaxmal.surveillance.table import Column, Table, first_of_each
from jaxmal.surveillance.words import listed

_LARGEST = 300
_AMPLE_CASES = 30
_AMPLE_PERIODS = 3


def is_ample(counts: np.ndarray) -> np.ndarray:
    """Which rows have too many cases to equal others by chance."""
    return (counts.sum(axis=1) >= _AMPLE_CASES) & ((counts > 0).sum(axis=1) >= _AMPLE_PERIODS)


def sums_of_others(counts: np.ndarray, is_doubted: np.ndarray) -> np.ndarray:
    """Which rows of `counts` are, in every column, the sum of a run of other rows or of all the rest.

    Small counts add up by chance, so only a row with ample cases can be a total, unless it `is_doubted` already.
    """
    is_sum = np.zeros(len(counts), dtype=bool)
    sizes = counts.sum(axis=1)
    if len(counts) < 3:
        return is_sum
    # A random linear hash turns "is the sum of rows i to j" into a look-up among running sums.
    weights = np.random.default_rng(0).integers(1, 2**63, counts.shape[1], dtype=np.uint64)
    hashes = counts.clip(0, 1e15).astype(np.uint64) @ weights
    suspects = np.flatnonzero((is_ample(counts) | is_doubted) & (sizes > 0))
    rows = np.flatnonzero(sizes > 0)
    running = None
    # Smallest first: once the provinces are out, the country is a run of districts.
    for row in suspects[np.argsort(sizes[suspects], kind="stable")][-_LARGEST:]:
        if running is None:
            running = np.concatenate([np.zeros(1, dtype=np.uint64), np.cumsum(hashes[rows])])
            order = np.argsort(running)
            in_order = running[order]
        targets = in_order + hashes[row]
        found = np.searchsorted(in_order, targets).clip(max=len(order) - 1)
        is_run = (in_order[found] == targets) & (order[found] - order >= 2)
        is_the_rest = len(rows) > 2 and int(running[-1]) == 2 * int(hashes[row]) % 2**64
        if is_run.any() or is_the_rest:
            is_sum[row] = True
            rows, running = rows[rows != row], None
    return is_sum


def _nearly_the_rest(counts: np.ndarray) -> int | None:
    """The row, if any, within 2% of the sum of three or more others throughout: a total with a few cases of its own."""
    if np.count_nonzero(counts.sum(axis=1)) < 4 or counts.shape[1] < 2 * _AMPLE_PERIODS:
        return None
    row = int(counts.sum(axis=1).argmax())
    rest = counts.sum(axis=0) - counts[row]
    return row if np.all(np.abs(counts[row] - rest) <= 0.02 * rest) else None


def _by_period(groups: np.ndarray, when: np.ndarray, cases: np.ndarray) -> np.ndarray:
    shape = (int(groups.max()) + 1, int(when.max()) + 1)
    limits.require_within(
        "The table, with every period for every place,", shape[0] * shape[1], limits.MAX_CELLS, "cells"
    )
    return np.bincount(groups * shape[1] + when, np.nan_to_num(cases), shape[0] * shape[1]).reshape(shape)


def total_strata(table: Table, strata: list[Column], cells: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The rows that would count a case twice. Of a place and period, the grand total is used, or else the parts."""
    rank = np.zeros(len(table))
    varied = [column for column in strata if len(column.distinct) > 1][:20]
    for bit, column in enumerate(varied):
        is_total = column.each(words.is_total)
        if not is_total.any() and len(column.distinct) <= 50:
            counts = _by_period(column.codes, cells, cases)
            is_total = sums_of_others(counts, is_doubted=column.distinct == "")[column.codes]
        rank += is_total * 2**bit
    if not rank.any():
        return rank > 0
    table.note(f"Totals over {listed(column.name for column in varied)} are not counted twice.")
    rank[rank == 2 ** len(varied) - 1] = -1
    rank[np.isnan(cases)] += 2 ** (len(varied) + 1) * (rank[np.isnan(cases)] != 0)
    has_count = np.isin(cells, cells[np.isfinite(cases) & (rank == 0)])
    rank[(rank == 0) & ~has_count] = 2 ** len(varied)
    return rank > pd.Series(rank).groupby(cells).transform("min").to_numpy()


def total_places(key: list[Column], unit: np.ndarray, when: np.ndarray, cases: np.ndarray) -> np.ndarray:
    if not key:
        return np.zeros(len(unit), dtype=bool)
    first = first_of_each(unit)
    # A column that says "All" throughout marks no row out.
    labelled = [is_total for column in key if not (is_total := column.each(words.is_total)).all()]
    is_total = np.any([locations.has_lower_levels(key, len(unit)), *labelled], axis=0)[first]
    counts = _by_period(unit, when, cases) * ~is_total[:, None]
    is_total |= sums_of_others(counts, is_doubted=key[0].cells[first] == "")
    if (nearly := _nearly_the_rest(counts * ~is_total[:, None])) is not None:
        is_total[nearly] = True
    return is_total[unit]
