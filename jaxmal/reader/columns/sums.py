"""Which rows of counts total others, judged by the numbers alone.

A match is weighed in nats: the log of how unlikely it is to arise by chance. It must outweigh the log of the number of
ways in which it was sought, by a margin. So large counts need few periods, and one mistyped cell only costs evidence.
"""

import collections
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmal.reader.tables import words

_MARGIN = 7.0  # About one false total in a thousand tables.
_AMPLE_CASES = 30
_LARGEST = 300
_SCATTERED_WORK = 500_000  # The rows sought by least squares, times the table's cells. It bounds the time.
_FOLDS = 6
_SLACK = 0.02
_MOST_LEVELS = 3


class Sums(NamedTuple):
    """What is known of each row.

    One that `is_grand` is a half or a third of all the rest: a total over several levels. One that `is_doubtful`
    matches others, but chance could explain it. One that `is_unsettled` stands among totals, and could be another.
    """

    is_total: np.ndarray
    is_grand: np.ndarray
    is_doubtful: np.ndarray
    is_unsettled: np.ndarray


def is_ample(counts: np.ndarray) -> np.ndarray:
    """Which rows have too many cases to equal a given one by chance."""
    return (counts.sum(axis=-1) >= _AMPLE_CASES) & (_evidence(counts, counts) >= _MARGIN)


def exceeds(sums: np.ndarray, total: np.ndarray) -> bool:
    """Whether `sums` are over their `total` in most periods, or in more than slips either way would explain."""
    over, under = int(np.sum((sums > total) & (total > 0))), int(np.sum(sums < total))
    return bool(over and (over >= 2 / 3 * np.count_nonzero(total) or over > max(2, len(total) / 5, 3 * under)))


def _evidence(row: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """How strongly `row` agrees with each of `sums`, period by period. Minus infinity if over a fifth disagree."""
    periods, agrees, row = row.shape[-1], sums == row, row.clip(0, 1e12)
    # Unrelated counts near x differ by their Poisson noise, and by a tenth more.
    surprise = np.log(np.maximum(2 * np.pi * (2 * row + (0.1 * row) ** 2), 1)) / 2
    misses = periods - agrees.sum(axis=-1)
    weight = (agrees * surprise).sum(axis=-1) - misses * (np.log(max(periods, 1)) + 2)
    return np.where(misses <= (periods > 2) * max(1, periods // 5), weight, -np.inf)


def hidden_totals(
    counts: np.ndarray, names: Sequence[str], is_doubted: np.ndarray, grand: np.ndarray | None = None
) -> Sums:
    """`counts` has a row for each of `names`, in the file's order, and a column for each period.

    A row that `is_doubted` already, as a nameless one is, needs only to match exactly. `grand` is the table's own
    total by period, if it has one.
    """
    has_cases = counts.any(axis=0)
    counts = counts[:, has_cases].clip(0, 1e12)
    sizes = counts.sum(axis=1)
    found, rows = Sums(*np.zeros((4, len(counts)), dtype=bool)), np.flatnonzero(sizes)
    grand = None if grand is None else grand[has_cases]
    if len(rows) < 3 or (grand is not None and np.mean(grand == counts.sum(axis=0)) >= 0.8):
        return found
    if counts.shape[1] > 1 and np.array_equal(counts * sizes.sum(), np.outer(sizes, counts.sum(axis=0))):
        # Rows that are multiples of one another add up to each other without being totals.
        found.is_total[:] = (2 * sizes == sizes.sum()) & (is_doubted | (is_ample(counts) & (len(rows) > 3)))
        return found
    outline = _outline(counts, rows) or _outline(counts, rows[::-1])
    found.is_total[outline or _approximate_levels(counts, names)] = True
    if not outline:
        _Search(counts, found, is_doubted).run(grand)
    return found


def _outline(counts: np.ndarray, rows: np.ndarray) -> list[int]:
    """The totals, if the table is an outline in which every place is followed by its total at each level.

    The pattern as a whole is the evidence, so it finds small regions too, and regions of one place.
    """
    running = np.zeros((len(rows) + 1, counts.shape[1]))  # Sums of the rows that have no total yet.
    are_totals: list[bool] = []
    sizes, weights, has_misses, has_parts = np.zeros(len(rows) + 1), {}, False, False
    for row in rows:
        own, top = counts[row], len(are_totals)
        # A mistyped cell can shrink a total, but hardly to a third.
        since = min(int(np.searchsorted(sizes[: top + 1], sizes[top] - 3 * own.sum())), top)
        weight = _evidence(own, running[top] - running[since:top])
        if is_total := weight.max(initial=0) > 0:
            at = since + int(weight.argmax())
            weights[int(row)], has_parts = weight.max(), has_parts or top - at > 1
            has_misses |= not np.array_equal(running[top] - running[at], own)
            own, top = running[top] - running[at], at
        running[top + 1], sizes[top + 1] = running[top] + own, sizes[top] + own.sum()
        are_totals[top:] = [is_total]
    is_sure = sum(weights.values()) >= _MARGIN + len(weights) - 1 and sizes[len(are_totals)] >= _AMPLE_CASES
    # With a mistyped cell allowed for, a place of one or two cases could pass for its neighbour's total.
    is_sure = is_sure and not (has_misses and min(weights.values()) < _MARGIN)
    return list(weights) if all(are_totals) and has_parts and is_sure else []


def _approximate_levels(counts: np.ndarray, names: Sequence[str]) -> np.ndarray:
    areas = collections.defaultdict(list)
    for row, name in enumerate(names):
        if not words.says(name, words.SITE):
            for word in words.words(name) & (words.WIDE_AREA | words.AREA):
                areas[word].append(row)
    sizes = counts.sum(axis=1)
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    for depth in range(_MOST_LEVELS, 0, -1):
        if len(found := _upper_levels(counts, rows, [np.array(area) for area in areas.values()], depth)):
            break
    return found


def _upper_levels(counts: np.ndarray, rows: np.ndarray, areas: list[np.ndarray], depth: int) -> np.ndarray:
    """Of `rows`, largest first, the `depth` levels that each total the smallest places, such as regions and country.

    A level is the largest few rows or one of `areas`. It need match only to 2%: totals have some cases of their own.
    """
    sizes, whole, periods = counts[rows].sum(axis=1), counts[rows].sum(axis=0), counts.shape[1]
    count = int(np.abs(np.cumsum(sizes) - sizes.sum() / (depth + 1)).argmin()) + 1
    for level in (rows[:count], *(rows[np.isin(rows, area)] for area in areas)):
        rest, level_sum = rows[~np.isin(rows, level)], counts[level].sum(axis=0)
        if not len(level) or len(rest) <= 2 * len(level):
            continue
        # Among many places of like size, some set comes near to half by chance.
        is_distinct = len(level) == 1 or len(rest) >= 5 * len(level) or any(level[0] in area for area in areas)
        excess = whole - (depth + 1) * level_sum
        is_near = np.abs(excess) <= _SLACK * level_sum
        is_beyond_chance = len(level) == 1 or np.sum(excess[is_near] ** 2) <= 0.2 * whole.sum()
        is_close = is_distinct and is_beyond_chance and is_near.sum() >= max(5, periods - periods // 6)
        if is_ample(level_sum) and (is_close or _evidence(level_sum, level_sum + excess) >= _MARGIN + 2):
            lower = _upper_levels(counts, rest, areas, depth - 1) if depth > 1 else level[:0]
            if depth == 1 or len(lower):
                return np.concatenate([level, lower])
    return rows[:0]


class _Search:
    """Seeks each large row among sums of the others, smallest first: with its provinces out, a country is the rest."""

    def __init__(self, counts: np.ndarray, found: Sums, is_doubted: np.ndarray) -> None:
        self._counts, self._found, self._is_doubted = counts, found, is_doubted
        self._sizes = counts.sum(axis=1)
        self._is_part = np.full(len(counts), found.is_total.any())
        self._totals_lead, self._margin = 0, _MARGIN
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
        rows = self._rows[np.argsort(ranks[self._rows], kind="stable")][-_LARGEST:]
        suspects = rows[is_ample(counts[rows]) | self._is_doubted[rows]]
        if not len(suspects):
            return
        largest, own = suspects[-1], counts[suspects[-1]]
        shares = (self._running[-1] - own) / np.arange(2, _MOST_LEVELS + 1)[:, None]
        if len(self._rows) > 4 and _evidence(own, shares).max() >= _MARGIN + 2:
            found.is_total[largest], found.is_grand[largest], grand = True, True, own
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
            top, smallest = loose[self._sizes[loose].argmax()], self._sizes[found.is_total].min()
            found.is_unsettled[top] = smallest <= 1.9 * self._sizes[top] <= self._sizes[self._rows].sum()

    def _still_mixes_levels(self, suspects: np.ndarray, grand: np.ndarray | None) -> bool:
        if grand is not None:
            return exceeds(self._running[-1], grand)
        if self._found.is_total.any():
            return not self._is_part[self._rows].all()
        own, twins = self._counts[suspects[-1]], self._counts[self._spare_twins(suspects)]
        return bool(len(twins) and _evidence(own, self._running[-1] - twins.sum(axis=0) - own) >= _MARGIN)

    def _judge_all(self, suspects: np.ndarray) -> None:
        for at, row in enumerate(suspects):
            if not self._found.is_total[row]:
                self._judge(row, may_be_scattered=len(suspects) - at <= min(60, _SCATTERED_WORK / self._counts.size))

    def _spare_twins(self, suspects: np.ndarray, grand: np.ndarray | None = None) -> list[int]:
        """The rows that repeat another and are part of no total. If the two differ, `grand` shows the mistyped one."""
        rows = np.sort(suspects[~self._found.is_total[suspects]])[:: -1 if self._totals_lead < 0 else 1]
        twins: dict[int, int] = {}
        for row in rows[~self._is_part[rows]]:
            others = rows[(rows != row) & ~np.isin(rows, list(twins))]
            weights = _evidence(self._counts[row], self._counts[others])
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
        own, has_twin = self._counts[row], self._copies[self._hashes[row].tobytes()] > 1
        for parts, sums, ways in self._candidates(row, may_be_scattered):
            is_exact = np.array_equal(own, sums)
            # A total of all the rest may have been left blank for some periods.
            known = own > 0 if not ways and 2 * np.count_nonzero(own) >= len(own) > 5 else slice(None)
            weight = _evidence(own[known], sums[known]) if is_exact or not has_twin else -np.inf
            if weight >= (self._margin if is_exact else _MARGIN) + ways or (
                self._is_doubted[row] and (is_exact or weight > ways + 2)
            ):
                self._accept(row, parts)
                return
            self._found.is_doubtful[row] |= is_exact and ways <= np.log(2 * len(self._rows))

    def _candidates(self, row: int, may_be_scattered: bool) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Sets of rows that may add up to `row`, with their sum and the log of the number of such sets."""
        rows, running, own = self._rows, self._running, self._counts[row]
        if len(rows) < 3:
            return
        yield rows[rows != row], running[-1] - own, 0.0
        at, runs = int(np.searchsorted(rows, row)), []
        for order, in_order, target in zip(self._order, self._in_order, self._hashes[row], strict=True):
            ends = np.searchsorted(in_order, in_order + target).clip(max=len(order) - 1)
            is_run = (in_order[ends] == in_order + target) & (order[ends] - order >= 2) & (target != 0)
            runs.append(np.column_stack([order, order[ends]])[is_run])
        first, stop = np.concatenate(runs).T
        is_fit = ((stop <= at) | (first > at)) & (_evidence(own, running[stop] - running[first]) > 0)
        for since, until in sorted(set(zip(first[is_fit], stop[is_fit], strict=True))):
            is_beside = at in (since - 1, until)
            yield (
                rows[since:until],
                running[until] - running[since],
                np.log(len(rows) * (2 if is_beside else len(rows))),
            )
        # A region is the sum of its smallest places, and also of the fewer totals that were found among them.
        others, tops = rows[rows != row], np.flatnonzero(~self._is_part & (self._sizes > 0))
        pools = [others[np.argsort(~self._is_part[others], kind="stable")], tops[tops != row]]
        for pool in pools[: may_be_scattered * (1 + int(self._is_part.any()))]:
            for parts in _scattered(self._counts, pool, own):
                ways = len(rows) * math.comb(len(pool), min(len(parts), 60))
                yield parts, self._counts[parts].sum(axis=0), math.log(ways)


def _scattered(counts: np.ndarray, rows: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    """Parts in any order, as an alphabetical list has them. Least squares finds them if the periods are many."""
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
