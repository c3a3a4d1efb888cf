"""Detects optional columns from their headers and values: auxiliary counts, completeness, test results and disease."""

import re

import numpy as np

from jaxmal.reader.columns import roles
from jaxmal.reader.options import ReadOptions
from jaxmal.reader.refusal import Refusal, Remedy
from jaxmal.reader.series import PARTS_OF_CASES, flag_of
from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import is_blank, readings
from jaxmal.reader.tables.table import Column, Table
from jaxmal.reader.tables.words import listed, match_key, mentions

MAX_AGE = 125
_FEWEST_NEGATIVES = 10
ALL_CASES = words.PLAIN.union(words.POSITIVE, words.DISEASES)
_UNDER_FIVE = re.compile(r"((\bu|under|below|<|\blt|moins de|menores de)\W?(5|five)|\b0(\W| to )(4|59))(?!\d)")
_FILLERS = words.PLAIN | words.PEOPLE
# For each companion count: the words that name it, and others that its header may hold. "Suspects tested" are tests.
_KINDS = {
    "tested": (words.TESTED, words.METHOD | words.SUSPECTED),
    "suspected": (words.SUSPECTED, words.SUSPECTED),
    "imported": (words.IMPORTED, words.POSITIVE),
}
_TESTS = words.METHOD | words.TESTED | words.POSITIVE | words.OUTCOME | {"m"}  # as in mRDT
_FACILITIES = words.NUMBER | {"facilities", "health", "of", "all"}


def is_unstated(cell: str) -> bool:
    return is_blank(cell) or match_key(cell) in words.UNKNOWN


def companion_kind(header: str, shared: frozenset[str] = frozenset()) -> str | None:
    """Return the companion count that a header names, if it says no more than that and the cases' `shared` words."""
    rest, is_young = _UNDER_FIVE.subn(" ", words.fold(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header)))
    own = words.words(rest)
    if is_young:
        return "under_five" if own <= _FILLERS | shared | words.AGE | words.POSITIVE else None
    rest_words = own - _FILLERS - (shared - words.POSITIVE)
    return next((kind for kind, (names, more) in _KINDS.items() if own & names and rest_words <= names | more), None)


def without_all_ages(header: str) -> str:
    return re.sub(r"(?i)(all|tous)[\W_]*[aâ]ges?|todas[\W_]*l?as[\W_]*[ei]dades", " ", header)


def by_origin(columns: list[Column]) -> bool:
    """Whether the columns are just the local cases and the imported ones, which add up to all."""
    kinds = [words.words(one.name) - words.PLAIN - words.POSITIVE for one in columns]
    return len(kinds) == 2 and all(any(own and own <= kind for own in kinds) for kind in (words.LOCAL, words.IMPORTED))


def plain_companions(table: Table, counted: list[Column], options: ReadOptions) -> dict[str, list[Column]]:
    """Return the column of each companion count that no option names. `counted` is empty for a line list."""
    taken = [one for name in (*options.covariates, *options.companion_patterns) for one in table.matches(name)]
    free = [one for one in table.columns if one not in taken]
    kinds = _kinds_beside(counted, free) if counted else {one: _describes(table, one) for one in free}
    if counted:  # Rows that are added up may be the ages or origins.
        strata = [one for one in free if roles.is_stratum(one) or one in table.named(options.sum_over, "--sum-over")]
        by_rows = {one: set(map(companion_kind, map(str, one.distinct))) for one in strata if not one.is_numeric}
        parts = set(PARTS_OF_CASES) - set(kinds.values())
        kinds |= {one: kind for one, own in by_rows.items() for kind in own & parts if None in own}
    found = {}
    for kind in dict.fromkeys(one for one in kinds.values() if one and one not in options.companions):
        columns = [one for one in kinds if kinds[one] == kind]
        found[kind] = [one for one in columns if not mentions(one.name, words.METHOD)] or columns
        _require_one(table, found[kind], kind)
    return found


def _kinds_beside(counted: list[Column], columns: list[Column]) -> dict[Column, str | None]:
    """Beside the cases of one age, origin, test or species, only a count of that same part is their companion."""
    shared = frozenset.intersection(*(words.words(without_all_ages(one.name)) for one in counted))
    has_species = any(mentions(one.name, words.SPECIES - shared) for one in columns)
    part = shared & words.STRATUM.union(words.LOCAL, words.METHOD, "o", words.SPECIES if has_species else ())
    if all(companion_kind(one.name, shared) for one in counted):
        return {}
    columns = [one for one in columns if (one.headers is None) == (counted[0].headers is None)]
    columns = [one for one in columns if part <= words.words(one.name) and roles.could_be_counts(one)]
    return {one: companion_kind(one.name, shared) for one in columns}


def _describes(table: Table, column: Column) -> str | None:
    """Return "imported" for a line list's column of origins, and "under_five" for its ages, if they are in years."""
    cells = [str(cell) for cell in column.distinct[:500] if not is_unstated(str(cell))]
    keys = set(map(match_key, cells))
    is_yes_or_no = companion_kind(column.name) == "imported" and keys <= words.YES | words.NO
    if is_yes_or_no or (keys & words.IMPORTED and keys <= words.IMPORTED | words.LOCAL):
        return "imported"
    ages = [one for one in table.columns if mentions(one.name, frozenset({"age", "idade", "edad"}))]
    if ages != [column] or not words.words(column.name) - words.GROUP <= words.AGE | words.PERSON:
        return None
    years = column.each(lambda cell: 5 if is_unstated(cell) else readings(cell.replace(",", ".")).point, float)
    # Codes of age groups stay small.
    return "under_five" if 0 <= years.min() < 5 and 15 < years.max() <= MAX_AGE else None


def informative(table: Table, counts: dict[str, np.ndarray], cases: np.ndarray, options: ReadOptions) -> dict:
    """Return a place's companion counts, without any not asked for that would tell a fit nothing or mislead it."""
    kept: dict[str, np.ndarray] = {}
    for name, own in counts.items():
        excess = own - kept.get("tested", cases)
        is_part = name in PARTS_OF_CASES
        is_useful = np.any(own[cases >= 0] > 0) if is_part else 2 * np.sum(excess >= 0) > np.sum(cases >= 0)
        if name in options.companions or (is_useful and (name != "suspected" or "tested" in kept)):
            kept[name] = own
        if is_part and name not in options.companions and np.sum(excess > 0) > max(1, np.sum(own >= 0) / 10):
            raise Refusal(
                f"{table.name}: {name} often exceeds the cases, which may not include it. Add its column to them by "
                "repeating --cases, or use --cases-only.",
                [{"cases_only": True}],
            )
    # Tests alone are judged by the negative ones, which must be too many to be noise.
    is_alone = "tested" in kept and "suspected" not in kept and "tested" not in options.companions
    if is_alone and np.nanmedian(kept["tested"] - 1.1 * cases) < _FEWEST_NEGATIVES:
        del kept["tested"]
    for name in (name for name in counts if name not in kept):
        table.note(f"Where {name} would tell a fit nothing sound, it is not used ({flag_of(name)} uses it).")
    return kept


def _require_one(table: Table, columns: list[Column], name: str) -> None:
    if len(columns) > 1:
        remedies: list[Remedy] = [{name: one.name if name == "completeness" else [one.name]} for one in columns]
        raise Refusal(
            f"{table.name}: {name} could be {listed(one.name for one in columns)}. Choose with {flag_of(name)}, or "
            "use --cases-only.",
            [*remedies, {"cases_only": True}],
        )


def completeness_columns(table: Table) -> list[Column]:
    """Return the column of the share of reports received, or else those of the numbers received and expected."""
    found = [one for one in table.columns if roles.is_completeness(one) and not one.is_empty]
    _require_one(table, found, "completeness")
    reports = [one for one in table.columns if mentions(one.name, words.REPORTS) and roles.could_be_counts(one)]
    expected = [one for one in reports if mentions(one.name, words.EXPECTED)]
    expected = expected or [one for one in reports if words.words(one.name) <= _FACILITIES]
    received = [one for one in reports if mentions(one.name, words.RECEIVED) and one not in expected]
    received = [one for one in received if not mentions(one.name, words.CASES | {"time", "timely", "temps"})]
    if found or not (received and expected):
        return found
    if len(received + expected) > 2:
        raise Refusal(
            f"{table.name}: the reports could be {listed(one.name for one in received + expected)}. Keep one pair "
            "with --leave-out, or use --cases-only.",
            [{"cases_only": True}],
        )
    return received + expected


def _outcome(cell: str) -> int:
    """Return 1 for a test or diagnosis that found the disease, -1 for one that did not, and otherwise 0."""
    if mentions(cell, words.NOT_FOUND) or cell.casefold() in ("-", "-ve", "non"):
        return -1
    return int("+" in cell or (mentions(cell, words.FOUND) and not mentions(cell, words.SUSPECTED)))


def _result_columns(table: Table) -> tuple[list[Column], bool]:
    """Return a register's tests, or else its diagnoses, or else any column with negatives; and if they are plain."""
    tests, diagnoses, others = [], [], []
    for column in table.columns:
        own, cells = words.words(column.name), [str(cell) for cell in column.distinct[:200] if cell != ""]
        is_plain = own <= _TESTS | _FILLERS | words.RESULT
        is_coded = len(cells) > 1 and not any(mentions(cell, words.METHOD | words.DIAGNOSIS) for cell in cells)
        short = [cell for cell in cells if len(cell) < 20 and not is_blank(cell)]
        could_be_test = own & (words.METHOD | words.OUTCOME) or {"p", "pos", "pf", "pv"} & set(map(match_key, short))
        if is_plain and own & _TESTS and own != {"tested"} and (any(map(_outcome, cells)) or own & words.OUTCOME):
            tests.append(column)
        elif is_plain and own & (words.ILLNESS | words.MALARIA) and (is_coded or any(map(_outcome, cells))):
            diagnoses.append(column)
        elif any(_outcome(cell) < 0 and (could_be_test or mentions(cell, words.NEGATIVE)) for cell in short):
            others.append(column)
    return tests or diagnoses or others, bool(tests or diagnoses)


def non_cases(table: Table, options: ReadOptions) -> tuple[np.ndarray, list[Column]]:
    """Mark a register's rows that are not cases, and return the columns that show it. Refuse if that is unclear."""
    used, is_plain = _result_columns(table)
    outcomes = np.array([one.each(_outcome, int) for one in used]).reshape(-1, len(table))
    is_case, has_negatives = np.any(outcomes > 0, axis=0), np.any(outcomes < 0)
    is_unsaid = np.all([one.each(is_unstated) for one in used], axis=0) & ~np.any(outcomes, axis=0)
    # A list of cases may lack a few results.
    is_list = np.all(is_case | is_unsaid) and not has_negatives and np.mean(is_unsaid) <= 0.1
    if any(one in table.matches(key) for key in options.where for one in used):
        return np.zeros(len(table), dtype=bool), []
    for column, own in zip(used, outcomes, strict=True):
        cells = [str(cell) for cell in column.distinct]
        named = {_disease_in(cell) for cell in cells if mentions(cell, words.MALARIA | words.DISEASES)}
        named = {one if one in words.DISEASES - words.SPECIES else "malaria" for one in named}
        is_known = (has_negatives and np.all(is_case | (own < 0) | column.each(is_unstated))) or (
            mentions(column.name, words.ILLNESS) and bool(named)
        )
        if not (is_list or is_case.all() or (is_plain and is_known and is_case.any())) or len(named) > 1:
            positives = [f"{column.name}={one}" for one in cells if _outcome(one) > 0 and len(named) < 2]
            raise Refusal(
                f"{table.name}: not every row may be a case, as {column.name!r} holds {listed(cells)}. Keep the cases "
                f"with --where '{column.name}=VALUE', or count every row with --leave-out {column.name!r}.",
                [{"where": positives}] if positives else [],
            )
    return (np.zeros(len(table), dtype=bool), []) if is_list or not used else (~is_case, used)


def _disease_in(label: str) -> str:
    """Return the one disease or species that a label names, or ""."""
    own = words.words(label) | {match_key(label)}
    found = {{"pf": "falciparum", "pv": "vivax"}.get(word, word) for word in own & words.DISEASES}
    is_mixed = own & {"non", "not", "mixed"} or (own & words.MALARIA and found - words.SPECIES)
    return found.pop() if len(found) == 1 and not is_mixed else ""


def diseases(table: Table, counted: list[Column], places: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Return for each row the disease of nine tenths of its place's cases, or "".

    The cases' headers say it first, then a column such as "species", and then the name of the sheet or file.
    """
    header = " ".join(one.name for one in counted)
    title = Column("", np.full(len(table), f"{table.sheet} {table.title} {header}", dtype=object), places)
    labels = [Column("", np.full(len(table), header, dtype=object), places)]
    labels += [Column("", one.headers, places) for one in counted if one.headers is not None and len(counted) == 1]
    labels += [one for one in table.columns if not (roles.holds_numbers(one) or roles.is_place(one))]
    says = (one for one in labels if np.mean(one.each(lambda cell: mentions(cell, words.DISEASES))) >= 0.5)
    source = next(says, title)
    named = source.each(_disease_in, object)
    found = np.full(places.max() + 1, "", dtype=object)
    weights = cases * ~source.each(is_unstated) + 1e-9  # A place with no case goes by its rows.
    for name in set(named) - {""}:
        found[np.bincount(places, weights * (named == name)) >= 0.9 * np.bincount(places, weights)] = name
    return found[places]
