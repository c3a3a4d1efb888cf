"""Which columns hold the cases, and what their cells say."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import roles
from jaxmal.reader.columns.options import Options
from jaxmal.reader.columns.sums import hidden_totals, is_ample
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.series import PARTS_OF_CASES
from jaxmal.reader.tables import words
from jaxmal.reader.tables.faults import Faults
from jaxmal.reader.tables.ledger import Reason
from jaxmal.reader.tables.numbers import DASHES, ERRORS, is_blank, is_whole, read_numbers
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.tables.words import listed, says

_MOST_CASES = 1e10
_LOW_COUNT = 5
_NOT_COUNTS = words.RATE | words.POPULATION | words.COMPLETENESS | words.COVARIATE | words.CUMULATIVE
_SUMS = Reason("as the sum of other columns")
_MISSING = Reason("by --missing")
_ERROR_NOTE = "Periods with error cells are unobserved"


class Counts(NamedTuple):
    """By row, the sum of `columns`: NaN where all are blank, and where one `is_unknown`, as an error cell is."""

    values: np.ndarray
    is_unknown: np.ndarray
    columns: list[Column]


def count_columns(table: Table, options: Options) -> list[Column]:
    """The columns whose sum is the cases: none for a line list."""
    if options.line_list:
        if options.cases:
            raise InputError("--line-list counts rows, and --cases sums a column. Give only one of them.")
        return _line_list(table)
    if options.cases:
        return named_columns(table, options.cases, "--cases")
    values = roles.value_columns(table.columns)
    values += [one for one in table.columns if words.squeezed(one.name) in words.JUST_CASES and one not in values]
    values = [one for one in values if one.headers is not None] or [one for one in values if one.name] or values
    asked = {column for name in (*options.covariates, *options.companion_patterns) for column in table.matches(name)}
    counts = [one for one in values if not says(one.name, _NOT_COUNTS) and one not in asked]
    counts = [one for one in counts if not all(map(is_blank, one.distinct))] or counts
    lists_people = any(says(name, words.PERSON) for name in table.names)
    if lists_people or len(counts) > 1:
        counts = [one for one in counts if not _numbers_the_rows(one)]
    likely = [column for column in counts if _sounds_like_cases(column.name)]
    plausible = likely or [one for one in counts if is_whole(one) and not says(one.name, words.NOT_CASES)]
    if lists_people and not counts:
        return _line_list(table)
    if lists_people and not likely:
        raise _choices(table, counts, " If each row is one case, use --line-list.")
    exact = [column for column in plausible if words.squeezed(column.name) in words.JUST_CASES]
    chosen = exact or plausible
    is_part = len(chosen) == 1 and (words.is_stratum(chosen[0].name) or says(chosen[0].name, words.LOCAL))
    if is_part and (parts := [one for name in PARTS_OF_CASES for one in options.companions.get(name, ())]):
        counts = [*counts, *(column for pattern in parts for column in table.matches(pattern))]
    is_part = is_part and len(counts) > 1
    if len(chosen) != 1 or is_part:
        raise _choices(table, chosen if len(chosen) > 1 else counts)
    return chosen


def could_be_counts(column: Column) -> bool:
    return (
        column.is_numeric
        and bool(column.name)
        and not says(column.name, _NOT_COUNTS)
        and bool(roles.value_columns((column,)))
        and is_whole(column)
    )


def _numbers_the_rows(column: Column) -> bool:
    """Whether a column is like "Case no.", running 1, 2, 3."""
    cells = [str(cell) for cell in column.distinct]
    is_run = len(cells) == len(column.cells) > 2 and all(map(str.isdecimal, cells))
    return is_run and says(column.name, words.SERIAL) and bool(np.all(np.diff([int(cell) for cell in cells]) == 1))


def _sounds_like_cases(name: str) -> bool:
    if says(name, words.NOT_CASES) and not says(name, words.POSITIVE):
        return False
    return says(name, words.CASES | words.DIAGNOSIS) or (name != "" and words.words(name) <= words.PLAIN)


def _choices(table: Table, counts: list[Column], more: str = "") -> Refusal:
    if not counts:
        return Refusal(
            f"{table.name} has no column of case counts among {listed(table.names)}. Name it with --cases, or use "
            "--line-list if each row is one case.",
            [{"line_list": True}],
        )
    remedies: list[Remedy] = [{"line_list": True}] if more else []
    return Refusal(
        f"{table.name}: the cases could be {listed((column.name for column in counts), 12)}. Choose with --cases NAME; "
        "repeat it, or give a pattern such as 'cases_*', to add several. If each is a place, use --places-across."
        + more,
        [*remedies, *({"cases": [column.name]} for column in counts)],
    )


def _line_list(table: Table) -> list[Column]:
    for column in table.columns:
        outcomes = [str(cell) for cell in column.distinct[:50]]
        if len(outcomes) > 1 and any(says(cell, words.NEGATIVE) and len(cell) < 20 for cell in outcomes):
            raise Refusal(
                f"{table.name}: not every row is a case, as {column.name!r} holds {listed(outcomes)}. Keep the cases "
                f"with --where '{column.name}=VALUE'.",
                [{"where": [f"{column.name}={one}" for one in outcomes if one and not says(one, words.NEGATIVE)]}],
            )
    return []


def named_columns(table: Table, patterns: Sequence[str], flag: str) -> list[Column]:
    chosen: list[Column] = []
    for pattern in patterns:
        found = table.matches(pattern) or table.named([pattern], flag)
        if len({column.name for column in found}) < len(found) and not set(pattern) & set("*?["):
            raise InputError(f"{table.name} has the column {found[0].name!r} twice. Remove or rename one.")
        if len(found) > 1:
            counts = roles.value_columns(tuple(found))
            counts = [one for one in counts if not says(one.name, words.RATE) or is_whole(one)] or found
            counts = [one for one in counts if not roles.is_population(one) and not roles.is_completeness(one)] or found
            counts = [one for one in counts if not words.is_total(one.name)] or counts
            found = counts
        chosen += found
    return list(dict.fromkeys(chosen))


def read_counts(table: Table, columns: list[Column], options: Options, faults: Faults) -> Counts:
    """With no `columns`, each row is one case."""
    if not columns:
        return Counts(np.ones(len(table)), np.zeros(len(table), dtype=bool), [])
    counts, is_unknown = np.empty((len(columns), len(table))), np.zeros((len(columns), len(table)), dtype=bool)
    for values, unknown, column in zip(counts, is_unknown, columns, strict=True):
        values[:], is_bad = read_numbers(table, column, options.spelling.decimal, is_count=True)
        if options.missing:
            unknown |= column.each(lambda cell: words.fold(cell) in map(words.fold, options.missing))
            table.leave_out([column], _MISSING, options.missing, unknown)
        unknown |= column.each(lambda cell: cell.casefold() in ERRORS)
        values[unknown] = np.nan
        is_share = column.each(lambda cell: cell.endswith("%")) | (np.abs(values - np.round(values)) > 1e-6)
        unless = "Correct it, or if the count is unknown leave it blank or use --missing"
        for is_faulty, complaint in (
            (is_bad, f"is not a number. {unless}"),
            (values < 0, f"is negative. {unless}"),
            (values > _MOST_CASES, f"is more cases than there are people. {unless}"),
            (is_share, "is not a whole count. Round estimates, or choose the counts with --cases"),
        ):
            faults.of_cells(column, is_faulty & ~unknown, complaint, may_be_missing=True)
    counts = np.round(counts)
    is_dash = np.array([column.each(DASHES.__contains__) for column in columns])
    if is_dash.any():
        # A table that has low counts but never a zero writes its zeros as dashes.
        stands_for_zero = 0 < np.nanmin(counts, initial=np.inf) <= _LOW_COUNT
        meaning = options.dashes or ("zero" if stands_for_zero or options.blanks_as_zeros else "blank")
        if not options.dashes:
            other = "blank" if meaning == "zero" else "zero"
            table.note(f"A dash is read as {meaning} (or use --dashes {other}).")
        counts[is_dash] = 0 if meaning == "zero" else np.nan
    is_part = ~_repeated_columns(table, columns, np.nan_to_num(counts))
    counts, is_unknown, columns = counts[is_part], is_unknown[is_part], list(itertools.compress(columns, is_part))
    for column, unknown in zip(columns, is_unknown, strict=True):
        errors = np.flatnonzero(unknown & column.each(lambda cell: cell.casefold() in ERRORS))
        if len(errors) and not any(_ERROR_NOTE in note for note in table.notes):
            table.note(f"{_ERROR_NOTE}, the first at {table.quote(column, errors[0])}.")
    is_absent, is_unknown = np.isnan(counts), is_unknown.any(axis=0)
    if np.any(is_absent.any(axis=0) & ~is_absent.all(axis=0) & ~is_unknown):
        table.note("Where only some of the summed counts are blank, they add nothing.")
    return Counts(np.where(is_absent.all(axis=0) | is_unknown, np.nan, np.nansum(counts, axis=0)), is_unknown, columns)


def _repeated_columns(table: Table, columns: list[Column], counts: np.ndarray) -> np.ndarray:
    """Which columns are the sum of others. Copies are only pointed out, since two places can report alike."""
    shared = words.shared_length([column.name for column in columns])
    is_plain = np.array([words.words(column.name[shared:]) <= words.PLAIN for column in columns])
    is_sum = hidden_totals(counts, [column.name[shared:] for column in columns], is_doubted=is_plain).is_total
    sums = list(itertools.compress(columns, is_sum))
    table.leave_out(sums, _SUMS, (column.name for column in sums))
    seen: dict[bytes, Column] = {}
    for at in np.flatnonzero(is_ample(counts) & ~is_sum) if len(columns) > 1 else ():
        if (twin := seen.setdefault(counts[at].tobytes(), columns[at])) is not columns[at]:
            table.note(f"{twin.name!r} and {columns[at].name!r} hold the same counts, and both are added.")
            break
    return is_sum
