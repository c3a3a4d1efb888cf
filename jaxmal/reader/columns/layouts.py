"""Reshapes wide tables and DHIS2 exports to long format: a row for each place and period, a column for each measure."""

import collections
import difflib
import functools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.reader import refusal
from jaxmal.reader.columns import roles
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.audit import Reason
from jaxmal.reader.tables.cells import is_blank
from jaxmal.reader.tables.labels import month_in
from jaxmal.reader.tables.table import Column, Table, first_of_each, group_codes
from jaxmal.reader.tables.words import listed, matching, mentions

Spread = dict[Column, tuple[str, str]]  # For each column to be stacked: its measure, and its period or place.
VALUE = "value"
_LONGEST_PERIOD = 9  # Words and numbers, as in "Week 1 - 2023-01-02 - 2023-01-08".
_INDENT = re.compile(r"((?:\.\.+ ?|\. |\u2026 ?)*)(.*)")
_BUDDHIST_YEAR = re.compile(r"(?<!\d)25[2-9]\d(?=(\d\d){0,2}(?!\d))")
_TOTAL_COLUMNS = Reason("as columns of totals")
_NO_PERIOD = Reason("for having no period")
_OTHER_PLACES = Reason("as other columns", "--cases changes that")


def with_context(table: Table, period: Sequence[str] = (), frequency: str | None = None) -> Table:
    """Fill merged cells, turn indents into levels, and mark the times or counts that flags or neighbours reveal."""
    table = _unindented(fill_merged_cells(table))
    named = [one for names in period for name in {names, *names.split(",")} for one in table.matches(name.strip())]
    columns = [_with_plain_years(table, one, is_named=one in named) for one in table.columns]
    for at in dict.fromkeys(map(table.columns.index, named)):
        kind = roles.time_kind(columns[at], is_named=True) or _kind_of_numbers(columns[at], columns, frequency)
        columns[at] = replace(columns[at], kind=kind)
    # Under "Week 1", "Week 2", ... small numbers are counts, not the numbers of weeks.
    numbered = [one for one in columns if one.is_numeric and _is_dated(one.name)]
    if len(numbered) > 1:
        columns = [replace(one, kind="count") if one in numbered else one for one in columns]
    kinds = {roles.time_kind(one) for one in columns} | {roles.part_of_year(one.name) for one in numbered}
    if kinds & {"month", "week", "quarter"} and not kinds & {"year", "period"}:
        years = [one for one in columns if not one.kind and _holds_only_years(one)]
        columns = [replace(one, kind="year") if [one] == years else one for one in columns]
    year = next((one for one in columns if roles.time_kind(one) == "year"), None)
    return table.with_columns(_months_of_each_year(one, year) if year else one for one in columns)


def _with_plain_years(table: Table, column: Column, *, is_named: bool) -> Column:
    """Write 2023.0, and the Buddhist year 2566, as 2023."""
    cells = [str(cell) for cell in column.distinct[:300] if not is_blank(cell) and not words.is_total(str(cell))]
    is_time = is_named or (mentions(column.name, words.TIME) and not mentions(column.name, words.MEASURE))
    if cells and all(re.fullmatch(r"\d{4}[.,]0+", cell) for cell in cells):
        column = replace(column, cells=column.each(lambda cell: re.sub("[.,]0+$", "", cell), object))
    if cells and is_time and all(map(_BUDDHIST_YEAR.search, cells)):
        table.note(f"{column.name!r} is in the Buddhist calendar, so 543 is taken from its years.")
        in_gregorian = functools.partial(_BUDDHIST_YEAR.sub, lambda year: str(int(year[0]) - 543))
        column = replace(column, cells=column.each(in_gregorian, object))
    return column


def _integers(column: Column) -> np.ndarray:
    return column.each(lambda cell: int(cell) if cell.isdecimal() and len(cell) < 5 else 0, int)


def _kind_of_numbers(column: Column, columns: list[Column], frequency: str | None) -> str:
    """Return what a column that --period names holds, where its header does not say."""
    most = _integers(column).max()
    if not 0 < most <= 53:
        return "period"
    if most <= 31 and any(one.kind == "month" for one in columns):
        return "day"
    if most > 12 or frequency == "weekly":
        return "week"
    return "quarter" if most == 4 and any(one.kind == "year" and len(one.distinct) > 1 for one in columns) else "month"


def _months_of_each_year(column: Column, year: Column) -> Column:
    """Number months from 1 to 12 if they run on, 13, 14, ..., in step with the years."""
    if not mentions(column.name, words.MONTH) or mentions(column.name, words.MEASURE):
        return column
    years_on, month = np.divmod(_integers(column) - 1, 12)
    if years_on.min() < 0 or not np.ptp(years_on) or np.ptp(_integers(year) - years_on):
        return column
    return replace(column, cells=(month + 1).astype(str).astype(object), kind="month")


def _is_dated(header: str) -> bool:
    return labels.could_be_period(header) or roles.part_of_year(header) is not None


def _holds_only_years(column: Column) -> bool:
    cells = [str(cell) for cell in column.distinct[:300] if cell != "" and not words.is_total(str(cell))]
    is_other = mentions(column.name, words.MEASURE | words.BOOKKEEPING | words.BIRTH | words.CODE | words.PLACE)
    return bool(cells) and all(map(roles.is_year, cells)) and not is_other and not _is_counts(cells, len(column.cells))


def _is_counts(years: list[str], rows: int) -> bool:
    """Whether values near 2,000 are counts. Years would recur, or run on one by one."""
    return 2 * len(years) > rows and np.ptp([int(year) for year in years]) >= len(years)


def _unindented(table: Table) -> Table:
    """Remove TabNet's indents, as in ".. Acre" under "Norte", and add a column for each level."""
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
    columns = list(table.columns)
    is_new_row = np.zeros(len(table), dtype=bool)
    for at, column in reversed(list(enumerate(columns))):
        if roles.holds_numbers(column) and not roles.time_kind(column):
            continue
        is_filled = column.cells != ""
        is_total = column.each(words.is_total)
        given = column.codes[is_filled]
        is_merged = is_filled[0] and np.mean(is_filled & ~is_total) <= 2 / 3 and np.all(given[1:] != given[:-1])
        is_merged = is_merged and not mentions(column.name, words.BOOKKEEPING | words.LEVEL)
        if is_merged and not is_filled.all() and np.all(is_filled | is_new_row):
            source = np.maximum.accumulate(np.where(is_filled, np.arange(len(table)), 0))
            columns[at] = replace(column, cells=column.cells[source])
            table.note(f"A blank in {column.name!r} repeats the cell above.")
        is_new_row |= is_filled & (column.codes != np.roll(column.codes, 1))
    return table.with_columns(columns)


def _stack(table: Table, name: str, spread: Spread) -> Table:
    """Stack the `spread` columns into one for each measure. Their keys become the column `name`."""
    keys = list(dict.fromkeys(key for _, key in spread.values()))
    place_of = {key: at for at, key in enumerate(keys)}
    measures = list(dict.fromkeys(measure for measure, _ in spread.values()))
    refusal.require_within(table.name, len(table) * len(keys) * len(measures), refusal.MAX_CELLS, "cells")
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
    """Stack periods that are across the top, whole or as the months or weeks of each row's year."""
    kinds = {roles.time_kind(column) for column in table.columns}
    has_periods = "period" in kinds or ("year" in kinds and kinds & {"month", "week", "quarter"})
    numeric = [one for one in table.columns if roles.holds_numbers(one) and not roles.is_population(one)]
    cut, spread = _best_split(numeric, whole_headers_only=bool(has_periods))
    kind = _kind_of_headers([key for _, key in spread.values()], kinds)
    if kind not in ("period", "year"):  # Yearly totals may stand among the months.
        spread = {column: pair for column, pair in spread.items() if not labels.could_be_period(pair[1])}
    is_lone = len(spread) == len(numeric) == 1 and kind == "period" and not any(kinds)
    if not is_lone and (_periods_per_measure(spread) < 2 or kind in kinds or (has_periods and kind != "day")):
        return table
    # Columns of text are included now, so that text under a period is a fault and is not skipped.
    measures = {measure for measure, _ in spread.values()}
    splits_of_all = {one: _split_header(one.name, cut) for one in table.columns if not roles.is_population(one)}
    spread = {one: split for one, split in splits_of_all.items() if split and split[0] in measures}
    spread = {one: pair for one, pair in spread.items() if _is_of_kind(pair[1], kind)}
    pairs = collections.Counter(spread.values())
    if repeated := [column.name for column, pair in spread.items() if pairs[pair] > 1]:
        raise InputError(f"{table.name} has the column {repeated[0]!r} twice. Remove or rename one.")
    table.note(f"The {kind}s are across the top.")
    return _stack(_without_strays(table, spread, kind), kind, spread) if spread else table


def _periods_per_measure(spread: Spread) -> float:
    pairs = set(spread.values())
    return len(pairs) / max(len({measure for measure, _ in pairs}), 1)


def _best_split(columns: list[Column], *, whole_headers_only: bool) -> tuple[int, Spread]:
    """Return the `cut` of `_split_header` that gives the most periods for each measure, and the split headers."""

    def score(cut: int) -> tuple[float, int, int]:
        pairs = set(splits[cut].values())
        return _periods_per_measure(splits[cut]), len(pairs), sum(len(key) for _, key in pairs)

    cuts = [0] if whole_headers_only else [0, *range(1, _LONGEST_PERIOD), *range(-1, -_LONGEST_PERIOD, -1)]
    splits = {cut: {one: split for one in columns if (split := _split_header(one.name, cut))} for cut in cuts}
    best = max(cuts, key=score)
    return best, splits[best]


def _is_of_kind(key: str, kind: str) -> bool:
    if kind in ("period", "year"):
        return labels.could_be_period(key)
    return not labels.could_be_period(key) and roles.part_of_year(key) in (kind, None)


def _without_strays(table: Table, spread: Spread, kind: str) -> Table:
    """Drop totals and undated counts beside the periods, and refuse what could be a mistyped period."""
    positions = [at for at, column in enumerate(table.columns) if column in spread]
    first, last = positions[0], positions[-1]
    neighbours = {first - 1: table.columns[first].name, last + 1: table.columns[last].name}
    lacks_a_month = kind == "month" and len({key for _, key in spread.values()}) == 11

    def could_be_period(at: int, name: str) -> bool:
        if at not in neighbours:
            return first < at < last or (at > last and month_in(name) > 0)
        is_alike = difflib.SequenceMatcher(None, name, neighbours[at]).ratio() >= 0.55 and not name.isalpha()
        return is_alike or month_in(name) > 0 or (lacks_a_month and not mentions(name, words.KNOWN | words.CODE))

    dropped, unknown = [], []
    for at, column in enumerate(table.columns):
        name = column.name
        if column in spread or not column.is_numeric or column.kind == "year" or roles.is_population(column):
            continue
        is_longer = labels.shape(name)[0].strip("?") in ("Qn", "nQ") or (_is_dated(name) and not month_in(name))
        if is_longer or words.is_total(name) or mentions(name, words.SUMMARY | words.UNSTATED):
            table.leave_out([column], _NO_PERIOD if mentions(name, words.UNSTATED) else _TOTAL_COLUMNS, [name])
            dropped.append(column)
        elif could_be_period(at, name) and not mentions(name, words.RATE | words.COMPLETENESS | words.COVARIATE):
            unknown.append(name)
    if unknown:
        raise InputError(
            f"{table.name}: the column {listed(dict.fromkeys(unknown), 4)} stands among the {kind}s but is not one. "
            "Correct its header, or pass over it with --leave-out."
        )
    return table.with_columns(column for column in table.columns if column not in dropped)


def _split_header(header: str, cut: int) -> tuple[str, str] | None:
    """Split a header into (measure, period), or return None if it holds no period.

    The period is the whole header if `cut` is 0, its first `cut` words if positive, and its last if negative.
    """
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
    """Return what most of the headers are: "period", "year", "quarter", "month", "week" or "day"."""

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
    """Return the measure that all the names begin or end with, and each name's remainder."""
    split = [re.split(r"(?<=[ _])", name) for name in names]
    shortest = min(map(len, split))
    before = min(words.shared_length(split), shortest - 1)
    if not mentions("".join(split[0][:before]), words.MEASURE):
        before = 0
    after = min(words.shared_length([parts[::-1] for parts in split]), shortest - before - 1)
    if not mentions("".join(split[0][::-1][:after]), words.MEASURE):
        after = 0
    shared = "".join(split[0][:before] + split[0][len(split[0]) - after :]).strip(" _-:")
    return shared, ["".join(parts[before : len(parts) - after]).strip(" _-:") for parts in split]


def stack_places(
    table: Table, patterns: Sequence[str], covariates: Sequence[str], *, is_asked: bool, wants_one: bool
) -> Table:
    """Stack a column of counts for each place into one, beside a new column `location`.

    `patterns` are those of --cases. `is_asked` is --places-across; without it, the table is returned unchanged unless
    its headers look like places. `wants_one` says that --where picks a location.
    """
    values = [column for column in roles.value_columns(table.columns) if column.name]
    weather = {column for column in values if mentions(column.name, words.WEATHER)}
    shared_covariates = weather.union(*map(table.matches, covariates))
    measures = [
        one for one in values if roles.is_population(one) or roles.is_completeness(one) or one in shared_covariates
    ]
    totals = [column for column in values if words.is_total(column.name)]
    candidates = [column for column in values if column not in measures and column not in totals]
    matched = {column for pattern in patterns for column in table.matches(pattern)}
    if is_asked and matched:
        candidates = [column for column in candidates if column in matched]
    if len(candidates) < (1 if is_asked else 2):
        return table

    affix, names = _without_shared_words([column.name for column in candidates])
    if not is_asked:
        has_evidence = len(candidates) > 2 or affix or totals or wants_one
        asks_for_sum = matched and not wants_one and (len(matched) > 1 or not matched <= set(candidates))
        if asks_for_sum or not has_evidence or not _could_be_places(table, names):
            return table

    given = pd.Series(names, index=candidates)
    is_repeated = given.duplicated(keep=False)
    numbered = given.mask(is_repeated, given + given.groupby(given).cumcount().add(1).map(" ({})".format))
    spread = {column: (VALUE, name) for column, name in numbered.items() if not matched or column in matched}
    if not spread:
        return table
    has_one_place = len(spread) == 1
    table.note(f"Each column{f' of {affix!r}' if affix else ''} is a place (--cases sums columns instead).")
    if not matched:
        # A total is stacked too: it is left out later, like any total, and checks the other places.
        spread |= {column: (VALUE, column.name) for column in totals if column not in measures}
        if is_repeated.any():
            table.note(f"Columns of one name are kept apart as (1), (2): {listed(given[is_repeated].unique(), 3)}.")

    # One column of population or completeness cannot describe several places.
    kept = shared_covariates.union(spread, measures if has_one_place else ())
    dropped = [column for column in values if column not in kept]
    return _stack(_without_unstacked(table, dropped, set(measures)), "location", spread)


def _could_be_places(table: Table, names: list[str]) -> bool:
    """Whether headers could name places: few read like measures or strata, and no column already holds places."""
    if any(roles.is_place(column) and len(column.distinct) > 1 for column in table.columns):
        return False
    if any(words.words(name) <= words.PLAIN for name in names):
        return False
    return bool(np.mean([mentions(name, words.MEASURE) or words.is_stratum(name) for name in names]) <= 0.2)


def _without_unstacked(table: Table, dropped: list[Column], measures: set[Column]) -> Table:
    if unused := [column for column in dropped if column in measures]:
        table.note(f"Not used: {listed((column.name for column in unused), 3)}.")
        table.set_aside(unused, "other labels and measures")
    for is_total, reason in ((True, _TOTAL_COLUMNS), (False, _OTHER_PLACES)):
        columns = [one for one in dropped if one not in measures and words.is_total(one.name) == is_total]
        table.leave_out(columns, reason, (one.name for one in columns))
    removed = set(dropped)
    return table.with_columns(column for column in table.columns if column not in removed)


def spread_indicators(table: Table, patterns: Sequence[str], others: Sequence[str] = ()) -> Table:
    """Pivot a table with a row for each indicator, as DHIS2 writes it, to a column for each indicator.

    `patterns` are those of --cases, and `others` those of the companion counts. Any other table is returned unchanged.
    """
    numeric = roles.value_columns(table.columns)
    values = [column for column in numeric if column.headers is not None]
    values = values or [column for column in numeric if column.name and words.words(column.name) <= words.PLAIN]
    if len(values) != 1 or any(values[0] in table.matches(pattern) and "*" not in pattern for pattern in patterns):
        return table
    texts = [one for one in table.columns if not roles.holds_numbers(one) and not roles.time_kind(one)]
    usual = [one for one in texts if mentions(one.name, words.INDICATOR) and not mentions(one.name, words.BOOKKEEPING)]
    unmatched = [pattern for pattern in (*patterns, *others) if not table.matches(pattern)]
    named = [one for one in texts if any(matching(pattern, map(str, one.distinct)) for pattern in unmatched)]
    found = [column for column in named if not roles.is_place(column)] or usual
    if not found:
        return table
    indicator = min(found, key=roles.is_code)
    if len(indicator.distinct) == 1 and not named:
        table.note(f"The indicator is {indicator.cells[0]!r}.")
        return table
    return _pivot(table, indicator, values[0], numeric)


def _pivot(table: Table, indicator: Column, value: Column, numeric: list[Column]) -> Table:
    """Spread `value` into a column for each label of `indicator`. Rows are matched on the non-numeric columns."""
    rest = [
        column
        for column in table.columns
        if column not in (value, indicator) and not mentions(column.name, words.BOOKKEEPING | words.INDICATOR)
    ]
    table.set_aside((column for column in table.columns if column not in (value, *rest)), "labels and remarks")
    keys = [column.codes for column in rest if column not in numeric and column.name]
    cell = group_codes([*keys, indicator.codes], len(table))
    # A repeated row must stay a separate row, to be reported as a fault.
    repeat = pd.Series(cell).groupby(cell).cumcount().to_numpy()
    row = group_codes([*keys, repeat], len(table))
    first = first_of_each(row)
    shape = (len(indicator.distinct), len(first))
    refusal.require_within(table.name, shape[0] * shape[1], refusal.MAX_CELLS, "cells")

    cells = np.full(shape, "", dtype=object)
    cells[indicator.codes, row] = value.cells
    rows = np.tile(value.rows[first], (shape[0], 1))
    rows[indicator.codes, row] = value.rows
    ids = np.full(shape, -1, dtype=np.int32)
    if value.ids is not None:
        ids[indicator.codes, row] = value.ids
    headers = np.full(shape, value.name, dtype=object)
    if value.headers is not None:
        headers[indicator.codes, row] = value.headers
    spread = [
        Column(str(name), cells[at], rows[at], headers[at], ids[at]) for at, name in enumerate(indicator.distinct)
    ]
    return table.with_columns([*(column.take(first) for column in rest), *spread])
