"""Chooses and parses the numeric columns: cases, companion counts, population, completeness and covariates."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.columns import meanings, roles
from jaxmal.reader.columns.totals import is_substantial, unlabelled_totals
from jaxmal.reader.options import ReadOptions
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.series import PARTS_OF_CASES, flag_of
from jaxmal.reader.tables import words
from jaxmal.reader.tables.audit import Reason
from jaxmal.reader.tables.cells import DASHES, ERRORS, is_blank
from jaxmal.reader.tables.table import Column, Faults, Numbers, Table, is_whole, read_numbers
from jaxmal.reader.tables.words import listed, mentions

_MOST_CASES = 1e10
_LOW_COUNT = 5
_SUMS = Reason("as the sum of other columns")
_MISSING = Reason("by --missing")

# Nearly every large register has a few cases with no age or origin, which must not cost the whole period.
_UNSTATED_SHARE = 0.05
# A key from `read_measures` is one of these, followed by any census year or covariate's name.
POPULATION = "population:"
COMPLETENESS = "completeness:"
COVARIATE = "covariate:"
NOT_A_COVARIATE = "is missing or not a finite number, and a covariate needs one. Fill in its value"
_POPULATION_UNITS = {
    1_000_000: frozenset({"million", "millions", "milhoes", "millones"}),
    1_000: frozenset({"thousand", "thousands", "milliers", "milhares", "miles", "000", "1000"}),
}
_MISSING_CODES = (-99.9, -999, -999.9, -9999, -9999.9, -99999, -32768, -32767, 9999, 9999.9, 32767, 65535, 99999)


class CaseCounts(NamedTuple):
    """Each row's sum over `columns`. It is NaN where all are blank, or one `is_unknown`, as an error cell is."""

    values: np.ndarray
    is_unknown: np.ndarray
    columns: list[Column]


def count_columns(table: Table, options: ReadOptions) -> list[Column]:
    """Return the columns whose sum is the cases, or none for a line list. Refuse if that is ambiguous."""
    if options.line_list:
        if options.cases:
            raise InputError("--line-list counts rows, and --cases sums a column. Give only one of them.")
        return []
    if options.cases:
        return named_columns(table, options.cases, "--cases")
    counts = _candidate_columns(table, options)
    lists_people = any(mentions(name, words.PERSON) for name in table.names)
    if lists_people or len(counts) > 1:
        counts = [one for one in counts if not _numbers_the_rows(one) and not mentions(one.name, words.OUTCOME)]
    likely = [column for column in counts if _sounds_like_cases(column.name)]
    plausible = likely or [one for one in counts if is_whole(one) and not mentions(one.name, words.NOT_CASES)]
    if lists_people and not counts:
        return []
    if lists_people and not likely:
        raise _choices(table, counts, " If each row is one case, use --line-list.")
    if meanings.by_origin(plausible):
        return plausible
    exact = [one for one in plausible if words.match_key(meanings.without_all_ages(one.name)) in words.JUST_CASES]
    rest = [column for column in plausible if not meanings.companion_kind(column.name)]
    is_all = len(rest) == 1 and frozenset() < words.words(rest[0].name) - words.NUMBER <= meanings.ALL_CASES
    chosen = exact or (rest if is_all else plausible)
    name = chosen[0].name if len(chosen) == 1 and not exact else ""
    is_part = words.is_stratum(name) or mentions(name, words.LOCAL)
    if is_part and (parts := [one for name in PARTS_OF_CASES for one in options.companions.get(name, ())]):
        counts = [*counts, *(column for pattern in parts for column in table.matches(pattern))]
    is_part = is_part and len(counts) > 1
    if len(chosen) != 1 or is_part:
        raise _choices(table, chosen if len(chosen) > 1 else counts)
    return chosen


def _candidate_columns(table: Table, options: ReadOptions) -> list[Column]:
    """Return the numeric columns that could be cases, preferring those that are stacked, named and not blank."""
    values = roles.value_columns(table.columns)
    values += [one for one in table.columns if words.match_key(one.name) in words.JUST_CASES and one not in values]
    values = [one for one in values if one.headers is not None] or [one for one in values if one.name] or values
    asked = {column for name in (*options.covariates, *options.companion_patterns) for column in table.matches(name)}
    counts = [one for one in values if not mentions(one.name, roles.NOT_COUNTS) and one not in asked]
    return [one for one in counts if not all(map(is_blank, one.distinct))] or counts


def _numbers_the_rows(column: Column) -> bool:
    """Whether a column holds serial numbers, like "Case no." running 1, 2, 3."""
    cells = [str(cell) for cell in column.distinct]
    is_run = len(cells) == len(column.cells) > 2 and all(map(str.isdecimal, cells))
    return is_run and mentions(column.name, words.SERIAL) and bool(np.all(np.diff([int(cell) for cell in cells]) == 1))


def _sounds_like_cases(name: str) -> bool:
    if mentions(name, words.NOT_CASES) and not mentions(name, words.POSITIVE):
        return False
    return mentions(name, words.CASES | words.DIAGNOSIS) or (name != "" and words.words(name) <= words.PLAIN)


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


def named_columns(table: Table, patterns: Sequence[str], flag: str) -> list[Column]:
    """Return the columns that `patterns` match. A glob skips rates, populations and totals if it can."""
    chosen: list[Column] = []
    for pattern in patterns:
        found = table.matches(pattern) or table.named([pattern], flag)
        if len({column.name for column in found}) < len(found) and not set(pattern) & set("*?["):
            raise InputError(f"{table.name} has the column {found[0].name!r} twice. Remove or rename one.")
        if len(found) > 1:
            counts = roles.value_columns(tuple(found))
            counts = [one for one in counts if not mentions(one.name, words.RATE) or is_whole(one)] or found
            counts = [one for one in counts if not roles.is_population(one) and not roles.is_completeness(one)] or found
            found = [one for one in counts if not words.is_total(one.name)] or counts
        chosen += found
    return list(dict.fromkeys(chosen))


def read_counts(table: Table, columns: list[Column], options: ReadOptions, faults: Faults) -> CaseCounts:
    """Parse and sum the columns of counts. With no `columns`, each row is one case."""
    if not columns:
        return CaseCounts(np.ones(len(table)), np.zeros(len(table), dtype=bool), [])
    parsed = [_read_count_column(table, column, options, faults) for column in columns]
    counts = np.array([values for values, _ in parsed])
    is_unknown = np.array([unknown for _, unknown in parsed])
    is_dash = np.array([column.each(DASHES.__contains__) for column in columns])
    if is_dash.any():
        counts[is_dash] = _dash_value(table, counts, options)

    is_part = ~_repeated_columns(table, columns, np.nan_to_num(counts))
    counts, is_unknown = counts[is_part], is_unknown[is_part]
    columns = list(itertools.compress(columns, is_part))
    for column in columns:
        errors = np.flatnonzero(_is_error(column))
        if len(errors) and not table.audit.has_error_cells:
            table.audit.has_error_cells = True
            table.note(f"Periods with error cells are unobserved, the first at {table.quote(column, errors[0])}.")

    is_absent = np.isnan(counts)
    has_unknown = is_unknown.any(axis=0)
    if np.any(is_absent.any(axis=0) & ~is_absent.all(axis=0) & ~has_unknown):
        table.note("Where only some of the summed counts are blank, they add nothing.")
    values = np.where(is_absent.all(axis=0) | has_unknown, np.nan, np.nansum(counts, axis=0))
    return CaseCounts(values, has_unknown, columns)


def _is_error(column: Column) -> np.ndarray:
    return column.each(lambda cell: cell.casefold() in ERRORS)


def _read_count_column(
    table: Table, column: Column, options: ReadOptions, faults: Faults
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's counts, and a mask of those that are unknown. Invalid cells go to `faults`."""
    values, is_bad = read_numbers(table, column, options.notation.decimal, is_count=True)
    is_unknown = _is_error(column)
    if options.missing:
        is_missing = column.each(lambda cell: words.fold(cell) in map(words.fold, options.missing))
        table.leave_out([column], _MISSING, options.missing, is_missing)
        is_unknown |= is_missing
    values[is_unknown] = np.nan
    is_share = column.each(lambda cell: cell.endswith("%")) | (np.abs(values - np.round(values)) > 1e-6)
    remedy = "Correct it, or if the count is unknown leave it blank or use --missing"
    for is_faulty, complaint in (
        (is_bad, f"is not a number. {remedy}"),
        (values < 0, f"is negative. {remedy}"),
        (values > _MOST_CASES, f"is more cases than there are people. {remedy}"),
        (is_share, "is not a whole count. Round estimates, or choose the counts with --cases"),
    ):
        faults.of_cells(column, is_faulty & ~is_unknown, complaint, may_be_missing=True)
    return np.round(values), is_unknown


def _dash_value(table: Table, counts: np.ndarray, options: ReadOptions) -> float:
    meaning = options.dashes
    if not meaning:
        # A table that has low counts but never a zero writes its zeros as dashes.
        is_zero = options.blanks_as_zeros or 0 < np.nanmin(counts, initial=np.inf) <= _LOW_COUNT
        meaning, other = ("zero", "blank") if is_zero else ("blank", "zero")
        table.note(f"A dash is read as {meaning} (or use --dashes {other}).")
    return 0.0 if meaning == "zero" else np.nan


def _repeated_columns(table: Table, columns: list[Column], counts: np.ndarray) -> np.ndarray:
    """Mark the columns that sum others. Identical ones only get a note, as two places can report alike."""
    shared = words.shared_length([column.name for column in columns])
    is_plain = np.array([words.words(column.name[shared:]) <= words.PLAIN for column in columns])
    is_sum = unlabelled_totals(counts, [column.name[shared:] for column in columns], is_suspect=is_plain).is_total
    sums = list(itertools.compress(columns, is_sum))
    table.leave_out(sums, _SUMS, (column.name for column in sums))
    seen: dict[bytes, Column] = {}
    for at in np.flatnonzero(is_substantial(counts) & ~is_sum) if len(columns) > 1 else ():
        if (twin := seen.setdefault(counts[at].tobytes(), columns[at])) is not columns[at]:
            table.note(f"{twin.name!r} and {columns[at].name!r} hold the same counts, and both are added.")
            break
    return is_sum


def companion_columns(table: Table, counted: list[Column], options: ReadOptions) -> dict[str, list[Column]]:
    found = {} if options.cases_only else meanings.plain_companions(table, counted, options)
    if counted:
        return found | {name: named_columns(table, given, flag_of(name)) for name, given in options.companions.items()}
    if counts := [flag_of(name) for name in options.companions if name not in PARTS_OF_CASES]:
        raise InputError(f"{table.name} lists single cases, so it has no count for {counts[0]}. Leave that flag out.")
    return found | {
        name: list(dict.fromkeys(table.column(one.partition("=")[0], flag_of(name)) for one in given))
        for name, given in options.companions.items()
    }


def read_companions(
    table: Table, columns: dict[str, list[Column]], options: ReadOptions, cases: np.ndarray | None, faults: Faults
) -> dict[str, np.ndarray]:
    """Return each companion count by row, NaN where unknown. `cases` is None for a line list."""
    if cases is None:
        return {name: _marks(table, name, own, options, faults) for name, own in columns.items()}
    found = {}
    for name, own in columns.items():
        if not roles.holds_numbers(own[0]) and name not in options.companions:
            marks = own[0].each(meanings.companion_kind, object) == name
            found[name] = np.where(own[0].each(words.is_total), np.nan, cases * marks)
            continue
        # The audit follows the cases alone, and a companion may share columns with them.
        values, is_unknown, _ = read_counts(table, [replace(column, ids=None) for column in own], options, faults)
        is_none = cases == 0 if name in PARTS_OF_CASES else np.zeros(len(table), dtype=bool)
        if options.blanks_as_zeros:
            is_none |= (name in PARTS_OF_CASES) | ~(cases > 0)
        found[name] = np.where(np.isnan(values) & is_none & ~is_unknown, 0, values)
    return found


def _marks(table: Table, name: str, columns: list[Column], options: ReadOptions, faults: Faults) -> np.ndarray:
    """For each case of a line list, return 1 if it belongs to the companion count, 0 if not, and NaN if unstated."""
    flag = flag_of(name)
    column = columns[0]
    if len(columns) > 1:
        raise InputError(f"{table.name}: {flag} takes one column of a line list, not {len(columns)}.")
    is_unstated = column.each(meanings.is_unstated)
    if values := [one.partition("=")[2] for one in options.companions.get(name, ()) if "=" in one]:
        picked = roles.pick(table.name, f"{flag} {column.name}", values, map(str, column.distinct))
        marks = column.each(picked.__contains__)
    elif name == "under_five":
        ages, is_bad = read_numbers(table, column, options.notation.decimal)
        complaint = f"is not an age in years. Correct it, or name an age group with {flag} '{column.name}=VALUE'"
        faults.of_cells(column, (is_bad | (ages < 0) | (ages > meanings.MAX_AGE)) & ~is_unstated, complaint)
        marks = ages < 5
    elif name == "deaths":
        marks = column.each(lambda cell: words.match_key(cell) in words.YES)
        is_alive = column.each(lambda cell: words.match_key(cell) in words.NO)
        complaint = f"is not yes or no. Name the deaths with {flag} '{column.name}=VALUE'"
        faults.of_cells(column, ~marks & ~is_alive & ~is_unstated, complaint)
    else:
        marks = column.each(lambda cell: words.match_key(cell) in words.YES | words.IMPORTED)
        is_local = column.each(lambda cell: words.match_key(cell) in words.NO | words.LOCAL)
        complaint = f"is not yes, no, imported or local. Name the imported ones with {flag} '{column.name}=VALUE'"
        faults.of_cells(column, ~marks & ~is_local & ~is_unstated, complaint)
    if is_unstated.any():
        table.note(
            f"{column.name!r} is unstated in {is_unstated.sum():,} of the rows. They do not count towards {flag}, "
            f"which is unknown in a period where they are over {_UNSTATED_SHARE:.0%} of the cases."
        )
    return np.where(is_unstated, np.nan, marks)


def add_companion(
    groups: np.ndarray, count: int, values: np.ndarray, cases: np.ndarray, *, is_line_list: bool = False
) -> np.ndarray:
    """Sum a companion count by group, over the rows that have cases.

    A group is NaN if one of those rows lacks the count or, in a line list, if over _UNSTATED_SHARE of them do.
    """
    has_cases = np.isfinite(cases)
    is_used = has_cases | (np.bincount(groups, has_cases, count) == 0)[groups]
    rows = np.bincount(groups, is_used, count)
    unknown = np.bincount(groups, is_used & np.isnan(values), count)
    is_known = unknown <= _UNSTATED_SHARE * rows if is_line_list else (rows > 0) & (unknown == 0)
    return np.where(is_known, np.bincount(groups, np.nan_to_num(values) * is_used, count), np.nan)


def read_measures(
    table: Table, options: ReadOptions, cases: np.ndarray, faults: Faults
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return population, completeness and covariates by row, and phrases that name their columns."""
    values = {}
    sources = []
    decimal = options.notation.decimal
    if options.population_column or options.finds_population:
        by_year = population_columns(table, options.population_column)
        for year, column in by_year.items():
            values[POPULATION + year] = read_population(table, column, decimal, faults)
        table.set_aside(by_year.values(), "population")
        if by_year:
            sources.append(f"population from {listed(column.name for column in by_year.values())}")
    found = [table.column(options.completeness, "--completeness")] if options.completeness else []
    if found := found or ([] if options.cases_only else meanings.completeness_columns(table)):
        table.set_aside(found, "reporting completeness")
        values[COMPLETENESS] = _completeness(table, found, decimal, cases, faults)
        sources.append(f"reporting completeness from {' over '.join(repr(one.name) for one in found)}")
    for name in options.covariates:
        column = table.column(name, "--covariate")
        table.set_aside([column], "covariates")
        values[COVARIATE + name] = read_covariate(table, column, decimal).values
        is_absent = np.isnan(values[COVARIATE + name]) & ((column.cells != "") | np.isfinite(cases))
        faults.of_cells(column, is_absent, NOT_A_COVARIATE)
    return values, sources


def read_covariate(table: Table, column: Column, decimal: str | None) -> Numbers:
    """Parse a covariate, taking codes such as -999 and -3.4e38, which weather records use, as missing."""
    values, is_bad = read_numbers(table, column, decimal)
    is_code = np.isin(values, _MISSING_CODES) | (np.abs(values) > 1e15) | (np.abs(np.abs(values) - 2**31) <= 1)
    return Numbers(np.where(is_code, np.nan, values), is_bad)


def _census_year(header: str) -> str:
    years = [number for number in re.findall("[0-9]+", header) if roles.is_year(number)]
    return years[0] if len(years) == 1 else ""


def population_columns(table: Table, name: str | None) -> dict[str, Column]:
    """Return the column of populations under "", or several by the census year in their headers."""
    found = table.matches(name) if name else [one for one in table.columns if roles.is_population(one)]
    if name and not found:
        raise table.unknown(name, "--population")
    found = [column for column in found if not column.is_empty]
    parts = [one for one in found if not name and words.is_stratum(re.sub("(?i)all.ages|both.sexes", "", one.name))]
    found = [column for column in found if column not in parts]
    if parts and not found:
        table.note(f"{listed(one.name for one in parts)} is only a part of the population (--population uses it).")
    by_year = {_census_year(column.name): column for column in found}
    if len(found) > 1 and (len(by_year) < len(found) or "" in by_year):
        whole = [one for one in found if words.words(one.name) <= words.POPULATION | {"total"}]
        if len(whole) != 1:
            raise Refusal(
                f"{table.name}: the population could be {listed(column.name for column in found)}. Choose with "
                "--population COLUMN, or in a file of populations keep only one.",
                ({"population": column.name} for column in found),
            )
        found = whole
    return {"": found[0]} if len(found) == 1 else by_year


def read_population(table: Table, column: Column, decimal: str | None, faults: Faults) -> np.ndarray:
    """Parse a population, scaled up if its header says thousands or millions."""
    unit = next((size for size, names in _POPULATION_UNITS.items() if words.mentions(column.name, names)), 1)
    values, is_bad = read_numbers(table, column, decimal, is_count=unit == 1)
    if unit > 1:
        table.note(f"{column.name!r} is multiplied by {unit:,}.")
    faults.of_cells(column, is_bad | (values <= 0), "is not a population above zero. Correct it, or leave it blank")
    return values * unit


def _completeness(
    table: Table, columns: list[Column], decimal: str | None, cases: np.ndarray, faults: Faults
) -> np.ndarray:
    """Return shares of at most 1, from shares or percentages, or from the reports received and those expected."""
    column = columns[0]
    values, is_bad = read_numbers(table, column, decimal, is_count=len(columns) > 1)
    if len(columns) > 1:
        expected = read_numbers(table, columns[1], decimal, is_count=True).values
        values = values / np.where(expected > 0, expected, np.nan)
        complaint = f"is not a number from 0 to {columns[1].name!r}. Correct it, or use --cases-only"
    else:
        is_percent = column.each(lambda cell: cell.endswith("%")) | (np.mean(values > 1.5) > np.mean(values <= 1.5) / 4)
        values = np.where(is_percent, values / 100, values)
        complaint = "is not a share from 0 to 1 or 0 to 100%. Correct it"
    faults.of_cells(column, is_bad | (values < 0) | (values > 1.5), complaint)
    faults.of_cells(column, (values == 0) & (cases > 0), "says that no report came, yet there are cases. Correct it")
    if np.any(values > 1):
        table.note("A completeness over 100% is taken as 100%.")
    if np.any(np.isnan(values) & np.isfinite(cases)):
        table.note("A blank completeness is taken as 100%.")
    return np.minimum(values, 1.0)
