"""Every layout brought to one: a row for each place and period, and a column for each thing measured."""

import collections
import difflib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import roles
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import labels, limits, words
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.months import month_in
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.tables.words import listed, says

VALUE = "value"
_LONGEST_PERIOD = 9  # Words and numbers, as in "Week 1 - 2023-01-02 - 2023-01-08".
_INDENT = re.compile(r"((?:\.\.+ ?|\. |\u2026 ?)*)(.*)")
_TOTAL_COLUMNS = Reason("as columns of totals")
_NO_PERIOD = Reason("for having no period")
_OTHER_PLACES = Reason("as other columns", "--cases changes that")


def with_context(table: Table) -> Table:
    """The table with what each column's neighbours and indents say of it made plain."""
    table = _unindented(fill_merged_cells(table))
    # Under "Week 1", "Week 2", ... small numbers are counts, not the numbers of weeks.
    numbered = [one for one in table.columns if one.is_numeric and _is_dated(one.name)]
    columns = [
        replace(one, kind="count") if one in numbered[: len(numbered) * (len(numbered) > 1)] else one
        for one in table.columns
    ]
    kinds = {roles.time_kind(one) for one in columns} | {roles.part_of_year(one.name) for one in numbered}
    if kinds & {"month", "week", "quarter"} and not kinds & {"year", "period"}:
        years = [one for one in columns if not one.kind and _holds_only_years(one)]
        columns = [replace(one, kind="year") if [one] == years else one for one in columns]
    return table.with_columns(columns)


def _is_dated(header: str) -> bool:
    return labels.could_be_period(header) or roles.part_of_year(header) is not None


def _holds_only_years(column: Column) -> bool:
    cells = [str(cell) for cell in column.distinct[:300] if cell != "" and not words.is_total(str(cell))]
    is_other = says(column.name, words.MEASURE | words.BOOKKEEPING | words.BIRTH | words.CODE | words.PLACE)
    return bool(cells) and all(map(roles.is_year, cells)) and not is_other and not _is_counts(cells, len(column.cells))


def _is_counts(years: list[str], rows: int) -> bool:
    """Counts of about 2,000 look like years, but neither recur nor run on one by one."""
    return 2 * len(years) > rows and np.ptp([int(year) for year in years]) >= len(years)


def _unindented(table: Table) -> Table:
    """TabNet's ".. Acre" under "Norte" becomes "Acre", with a column for each level, as DHIS2 has them."""
    column = next((one for one in table.columns if not roles.holds_numbers(one)), None)
    if column is None or not any(str(cell).startswith(("..", ". ", "\u2026")) for cell in column.distinct[:50]):
        return table
    parts = [match.groups() for cell in column.cells if (match := _INDENT.fullmatch(str(cell)))]
    dots = [len(indent.replace(" ", "")) if name else 0 for indent, name in parts]
    names = np.array([name or indent for indent, name in parts], dtype=object)
    depths = np.unique(dots, return_inverse=True)[1]
    levels = []
    # Months indented under their years need no levels, as their lengths tell them apart.
    for depth in range(0 if roles.time_kind(replace(column, cells=names)) else depths.max() + 1):
        above = np.maximum.accumulate(np.where(depths <= depth, np.arange(len(table)), 0))
        levels.append(Column(f"level {depth + 1}", np.where(depths[above] == depth, names[above], ""), column.rows))
    return table.with_columns(
        [*(replace(one, cells=names) if one is column else one for one in table.columns), *levels]
    )


def fill_merged_cells(table: Table) -> Table:
    """Repeat a label down the rows that it spans, as in merged cells and pivot tables."""
    columns, is_new_row = list(table.columns), np.zeros(len(table), dtype=bool)
    for at, column in reversed(list(enumerate(columns))):
        if roles.holds_numbers(column) and not roles.time_kind(column):
            continue
        is_filled, is_total = column.cells != "", column.each(words.is_total)
        given = column.codes[is_filled]
        is_merged = is_filled[0] and np.mean(is_filled & ~is_total) <= 2 / 3 and np.all(given[1:] != given[:-1])
        is_merged = is_merged and not says(column.name, words.BOOKKEEPING | words.LEVEL)
        if is_merged and not is_filled.all() and np.all(is_filled | is_new_row):
            source = np.maximum.accumulate(np.where(is_filled, np.arange(len(table)), 0))
            columns[at] = replace(column, cells=column.cells[source])
            table.note(f"A blank in {column.name!r} repeats the cell above.")
        is_new_row |= is_filled & (column.codes != np.roll(column.codes, 1))
    return table.with_columns(columns)


def _stack(table: Table, name: str, spread: dict[Column, tuple[str, str]]) -> Table:
    """Stack columns, each given as (what it measures, its key). The keys become the column `name`."""
    keys = list(dict.fromkeys(key for _, key in spread.values()))
    place_of = {key: at for at, key in enumerate(keys)}
    measures = list(dict.fromkeys(measure for measure, _ in spread.values()))
    limits.require_within(table.name, len(table) * len(keys) * len(measures), limits.MAX_CELLS, "cells")
    cells = {measure: np.full((len(table), len(keys)), "", dtype=object) for measure in measures}
    ids = {measure: np.full((len(table), len(keys)), -1, dtype=np.int32) for measure in measures}
    headers = {measure: np.array(keys, dtype=object) for measure in measures}
    for column, (measure, key) in spread.items():
        cells[measure][:, place_of[key]] = column.cells
        ids[measure][:, place_of[key]] = -1 if column.ids is None else column.ids
        headers[measure][place_of[key]] = column.name
    index = np.repeat(np.arange(len(table)), len(keys))
    rows = table.columns[0].rows[index]
    rest = [one for one in table.columns if one not in spread]
    totals = [one for one in rest if words.is_total(one.name) and not roles.is_population(one)]
    table.leave_out(totals, _TOTAL_COLUMNS, (one.name for one in totals))
    kept = [one for one in rest if one not in totals]
    tiled = np.tile(np.array(keys, dtype=object), len(table))
    stacked = [
        Column(one, cells[one].ravel(), rows, np.tile(headers[one], len(table)), ids[one].ravel()) for one in measures
    ]
    return table.with_columns([*(one.take(index) for one in kept), Column(name, tiled, rows, tiled), *stacked])


def stack_periods(table: Table) -> Table:
    """Periods across the top, whole or as the months or weeks of each row's year, become a column."""
    kinds = {roles.time_kind(column) for column in table.columns}
    has_periods = "period" in kinds or ("year" in kinds and kinds & {"month", "week", "quarter"})
    numeric = [one for one in table.columns if roles.holds_numbers(one) and not roles.is_population(one)]
    cuts = [0] if has_periods else [0, *range(1, _LONGEST_PERIOD), *range(-1, -_LONGEST_PERIOD, -1)]

    def periods_per_measure(spread: dict[Column, tuple[str, str]]) -> tuple[float, int, int]:
        pairs = set(spread.values())
        return (
            len(pairs) / max(len({measure for measure, _ in pairs}), 1),
            len(pairs),
            sum(len(key) for _, key in pairs),
        )

    splits = {cut: {one: split for one in numeric if (split := _split_header(one.name, cut))} for cut in cuts}
    cut, spread = max(splits.items(), key=lambda item: periods_per_measure(item[1]))
    kind = _kind_of_headers([key for _, key in spread.values()], kinds)
    if kind not in ("period", "year"):  # Yearly totals may stand among the months.
        spread = {column: pair for column, pair in spread.items() if not labels.could_be_period(pair[1])}
    is_lone = len(spread) == len(numeric) == 1 and kind == "period" and not any(kinds)
    if not is_lone and (periods_per_measure(spread)[0] < 2 or kind in kinds or (has_periods and kind != "day")):
        return table
    # A period's column is one whatever it holds, so that text in it is a fault and not a reason to pass it over.
    measures = {measure for measure, _ in spread.values()}
    splits_of_all = {one: _split_header(one.name, cut) for one in table.columns if not roles.is_population(one)}
    spread = {one: split for one, split in splits_of_all.items() if split and split[0] in measures}
    spread = {one: pair for one, pair in spread.items() if _is_of_kind(pair[1], kind)}
    pairs = collections.Counter(spread.values())
    if repeated := [column.name for column, pair in spread.items() if pairs[pair] > 1]:
        raise InputError(f"{table.name} has the column {repeated[0]!r} twice. Remove or rename one.")
    table.note(f"The {kind}s are across the top.")
    return _stack(_without_strays(table, spread, kind), kind, spread) if spread else table


def _is_of_kind(key: str, kind: str) -> bool:
    if kind in ("period", "year"):
        return labels.could_be_period(key)
    return not labels.could_be_period(key) and roles.part_of_year(key) in (kind, None)


def _without_strays(table: Table, spread: dict[Column, tuple[str, str]], kind: str) -> Table:
    """Deal with the columns of numbers beside the periods that are no period. One that could be is refused."""
    positions = [at for at, column in enumerate(table.columns) if column in spread]
    first, last = positions[0], positions[-1]
    neighbours = {first - 1: table.columns[first].name, last + 1: table.columns[last].name}
    lacks_a_month = kind == "month" and len({key for _, key in spread.values()}) == 11

    def could_be_period(at: int, name: str) -> bool:
        if at not in neighbours:
            return first < at < last or (at > last and month_in(name) > 0)
        is_alike = difflib.SequenceMatcher(None, name, neighbours[at]).ratio() >= 0.55 and not name.isalpha()
        return is_alike or month_in(name) > 0 or (lacks_a_month and not says(name, words.KNOWN | words.CODE))

    dropped, unknown = [], []
    for at, column in enumerate(table.columns):
        name = column.name
        if column in spread or not column.is_numeric or column.kind == "year" or roles.is_population(column):
            continue
        is_longer = labels.shape(name)[0].strip("?") in ("Qn", "nQ") or (_is_dated(name) and not month_in(name))
        if is_longer or words.is_total(name) or says(name, words.SUMMARY | words.UNSTATED):
            table.leave_out([column], _NO_PERIOD if says(name, words.UNSTATED) else _TOTAL_COLUMNS, [name])
            dropped.append(column)
        elif could_be_period(at, name) and not says(name, words.RATE | words.COMPLETENESS | words.COVARIATE):
            unknown.append(name)
    if unknown:
        raise Refusal(
            f"{table.name}: the column {listed(dict.fromkeys(unknown), 4)} stands among the {kind}s but is not one. "
            "Correct its header, or pass over it with --leave-out.",
            [{"leave_out": list(dict.fromkeys(unknown))}],
        )
    return table.with_columns(column for column in table.columns if column not in dropped)


def _split_header(header: str, cut: int) -> tuple[str, str] | None:
    """A header as (measure, period), where the period is all of it, or its first or (negative) last `cut` words."""
    measure, period = "", header
    if cut:
        tokens = list(re.finditer(r"[0-9]+|[^\W0-9_]+", header))
        if abs(cut) >= len(tokens):
            return None
        at = tokens[cut].start() if cut < 0 else tokens[cut - 1].end()
        measure, period = (header[:at], header[at:]) if cut < 0 else (header[at:], header[:at])
    elif re.fullmatch("[xX]?[0-9]{1,2}", header):
        return VALUE, header.lstrip("xX")
    if labels.could_be_period(period) or roles.part_of_year(period):
        return measure.strip(" _-.:,/") or VALUE, period
    return None


def _kind_of_headers(keys: list[str], kinds: set[str | None]) -> str:
    def kind(key: str) -> str:
        if len(key) <= 2 and key.isdigit():
            return "number"
        return "year" if roles.is_year(key) or roles.spans_two_years(key) else roles.part_of_year(key) or "period"

    commonest = collections.Counter(map(kind, keys)).most_common(1)[0][0] if keys else "period"
    if commonest != "number":
        return commonest
    most = max(int(key) for key in keys if kind(key) == "number")
    return "day" if most > 12 and kinds & {"month", "period"} else "week" if most > 12 else "month"


def _without_shared_words(names: list[str]) -> tuple[str, list[str]]:
    """What all the names begin and end with, and each one's remainder."""
    split = [re.split(r"(?<=[ _])", name) for name in names]
    shortest = min(map(len, split))
    before = min(words.shared_length(split), shortest - 1)
    if not says("".join(split[0][:before]), words.MEASURE):
        before = 0
    after = min(words.shared_length([parts[::-1] for parts in split]), shortest - before - 1)
    if not says("".join(split[0][::-1][:after]), words.MEASURE):
        after = 0
    shared = "".join(split[0][:before] + split[0][len(split[0]) - after :]).strip(" _-:")
    return shared, ["".join(parts[before : len(parts) - after]).strip(" _-:") for parts in split]


def stack_places(
    table: Table, patterns: Sequence[str], covariates: Sequence[str], *, is_asked: bool, wants_one: bool
) -> Table:
    """A column of counts for each place becomes one, beside a column `location`, if `is_asked` or plainly meant."""
    values = [column for column in roles.value_columns(table.columns) if column.name]
    for_all = {one for one in values if says(one.name, words.WEATHER)}.union(*map(table.matches, covariates))
    aside = [one for one in values if roles.is_population(one) or roles.is_completeness(one) or one in for_all]
    pool = [column for column in values if column not in aside and not words.is_total(column.name)]
    matched = {column for pattern in patterns for column in table.matches(pattern)}
    if is_asked and matched:
        pool = [column for column in pool if column in matched]
    if not pool or (len(pool) == 1 and not is_asked):
        return table
    shared, names = _without_shared_words([column.name for column in pool])
    if not is_asked:
        unlike = np.mean([says(name, words.MEASURE) or words.is_stratum(name) for name in names])
        has_places = any(roles.is_place(column) and len(column.distinct) > 1 for column in table.columns)
        has_total = any(words.is_total(column.name) for column in values)
        is_plain = len(pool) > 2 or shared or has_total or wants_one
        has_counts = any(words.words(name) <= words.PLAIN for name in names)
        is_summed = matched and not wants_one and (len(matched) > 1 or not matched <= set(pool))
        if unlike > 0.2 or has_places or has_counts or not is_plain or is_summed:
            return table
    repeats, seen = collections.Counter(names), collections.Counter[str]()
    spread = {}
    for column, name in zip(pool, names, strict=True):
        seen[name] += 1
        if not matched or column in matched:
            spread[column] = (VALUE, name if repeats[name] == 1 else f"{name} ({seen[name]})")
    if not spread:
        return table
    # As a place, a total is left out like any other, and checks the rest.
    if not matched:
        spread |= {one: (VALUE, one.name) for one in values if one not in aside and words.is_total(one.name)}
    table.note(f"Each column{f' of {shared!r}' if shared else ''} is a place (--cases sums columns instead).")
    if twice := [name for name, count in repeats.items() if count > 1 and not matched]:
        table.note(f"Columns of one name are kept apart as (1), (2): {listed(twice, 3)}.")
    # One population or completeness cannot be that of every place.
    dropped = set(values) - for_all - set(spread)
    dropped -= set(aside) if len(spread.keys() & pool) == 1 else set()
    if unused := [column for column in aside if column in dropped]:
        table.note(f"Not used: {listed((column.name for column in unused), 3)}.")
        table.set_aside(unused, "other labels and measures")
    others = [one for one in values if one in dropped and one not in aside]
    for is_total, reason in ((True, _TOTAL_COLUMNS), (False, _OTHER_PLACES)):
        columns = [one for one in others if words.is_total(one.name) == is_total]
        table.leave_out(columns, reason, (one.name for one in columns))
    kept = (one for one in table.columns if one not in dropped)
    return _stack(table.with_columns(kept), "location", spread)
