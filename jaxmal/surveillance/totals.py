"""Totals that no label gives away, such as a country among its provinces."""

import numpy as np

_LARGEST = 300
_AMPLE_CASES = 30
_AMPLE_PERIODS = 3


def sums_of_others(counts: np.ndarray, is_doubted: np.ndarray) -> np.ndarray:
    """Which rows of `counts` are, in every column, the sum of a run of other rows or of all the rest.

    Small counts add up by chance, so only a row with ample cases can be a total, unless it `is_doubted` already.
    """
    is_sum = np.zeros(len(counts), dtype=bool)
    sizes = counts.sum(axis=1)
    is_ample = (sizes >= _AMPLE_CASES) & ((counts > 0).sum(axis=1) >= _AMPLE_PERIODS)
    if len(counts) < 3:
        return is_sum
    # A random linear hash turns "is the sum of rows i to j" into a look-up among running sums.
    weights = np.random.default_rng(0).integers(1, 2**63, counts.shape[1], dtype=np.uint64)
    hashes = counts.clip(0, 1e15).astype(np.uint64) @ weights
    suspects = np.flatnonzero((is_ample | is_doubted) & (sizes > 0))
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


def nearly_the_rest(counts: np.ndarray) -> int | None:
    """The row, if any, within 2% of the sum of three or more others throughout: a total with a few cases of its own."""
    if np.count_nonzero(counts.sum(axis=1)) < 4 or counts.shape[1] < 2 * _AMPLE_PERIODS:
        return None
    row = int(counts.sum(axis=1).argmax())
    rest = counts.sum(axis=0) - counts[row]
    return row if np.all(np.abs(counts[row] - rest) <= 0.02 * rest) else None
