"""`read_evidence`: reads tables of parasite prevalence surveys and entomological measurements."""

import warnings

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning, unknown_name, within
from jaxmal.reader.columns.dates import date_fault
from jaxmal.reader.columns.periods import find_periods
from jaxmal.reader.options import Notation
from jaxmal.reader.place_names import ALL, PlaceNames, location_columns, location_labels
from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import is_blank
from jaxmal.reader.tables.sources import Source, read_tables
from jaxmal.reader.tables.table import Column, Table, group_codes, read_numbers

PROPORTION_KINDS = ("prevalence", "sporozoite", "mosquito_infection", "parity")
VALUE_KINDS = ("biting_rate", "eir", "density", "blood_feeding")
DEFAULT_CV = 0.3
TESTS = ("microscopy", "rdt", "pcr")

_NAMES = PROPORTION_KINDS + VALUE_KINDS
_KINDS = {words.match_key(kind) + ending: kind for kind in _NAMES for ending in ("", "rate")} | {
    "parasiterate": "prevalence",
    "parousrate": "parity",
    "hbr": "biting_rate",
    "humanbitingrate": "biting_rate",
    "mosquitodensity": "density",
}
_HEADERS = {
    "kind": frozenset({"type", "tipo"}),
    "positive": frozenset({"positives", "positifs", "positivos"}),
    "tested": frozenset({"examined", "examines", "testes", "testados", "examinados"}),
    "value": frozenset({"valeur", "valor"}),
    "cv": frozenset(),
}
_AGE = frozenset({"age", "ages", "idade", "edad"})
_DETAILS = {"age_from": np.nan, "age_to": np.nan, "test": ""}
_TESTS = {test: test for test in ("", *TESTS)} | {
    **dict.fromkeys(("microscopie", "microscopia", "slide", "smear"), "microscopy"),
    **dict.fromkeys(("tdr", "mrdt"), "rdt"),
    "qpcr": "pcr",
}


def read_evidence(
    source: Source,
    *,
    kind: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read surveys from a file, several files or a DataFrame, one to a row.

    Each row has a `date` (a longer period stands for its middle) and a `kind`; the argument `kind` serves a table
    with no such column. The kinds prevalence, sporozoite, mosquito_infection and parity take `positive` and `tested`.
    The kinds biting_rate (bites per person per night), eir (infectious bites per person per year), density
    (mosquitoes per person) and blood_feeding (human blood meals per mosquito per day) take a `value` and its
    coefficient of variation `cv`, by default 0.3.

    A survey of prevalence may also give `age_from` and `age_to` (years, the upper end excluded; blank for no limit)
    and its `test`: microscopy, rdt, pcr or blank.

    The result has the columns date, kind, positive, tested, value and cv, with NaN where one does not apply. If the
    source has any of age_from, age_to and test, all three follow, with NaN or "" for a blank. A column
    `location`, or one of districts or regions, gives `location`: a place, a region or "all".

    Args:
        source: A file, several files or a DataFrame.
        kind: What every row measures, for a table with no column `kind`.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        decimal: "point" or "comma", where the numbers do not show it.
        encoding: The encoding of text files, such as "cp1251".

    Returns:
        A row for each survey, ready for the `evidence` of `fit` or `fit_places`.
    """
    notation = Notation(encoding=encoding, decimal=decimal, date_order=date_order)
    if kind is not None and words.match_key(kind) not in _KINDS:
        raise unknown_name("kind of evidence", kind, _NAMES)
    surveys = [_surveys(table, kind, notation) for table in read_tables(source, encoding, can_choose_sheet=False)]
    if any("test" in one for one in surveys):
        surveys = [with_age_and_test(one) for one in surveys]
    found = pd.concat(surveys, ignore_index=True)
    return found.fillna({"location": ""}) if "location" in found else found


def surveys_of(surveys: pd.DataFrame, location: str, is_part: bool) -> pd.DataFrame:
    """Return the rows of one place that is fitted alone. It `is_part` of a country, or may be all that there is."""
    if "location" not in surveys:
        return surveys
    labels = surveys["location"]
    named = [label for label in labels.unique() if label]
    if named == [ALL] and not is_part:
        warnings.warn(f"The surveys of all are taken to describe {location} alone.", JaxmalWarning, stacklevel=3)
        return surveys.drop(columns="location")
    with within("--evidence"):
        own = PlaceNames({location: ""}, is_whole=False).matched(named, "surveys")
    if not (is_own := labels.isin([*own, ""])).any():
        raise InputError(
            f"The surveys are of {words.listed(named, 4)}, and none is of {location}. Fit the places of a wider survey "
            "together. If the surveys all describe this place, remove their column of places."
        )
    return surveys[is_own].drop(columns="location").reset_index(drop=True)


def with_age_and_test(surveys: pd.DataFrame) -> pd.DataFrame:
    """Return the surveys with the columns age_from, age_to and test, blank if they had none."""
    return surveys.assign(**{name: surveys.get(name, blank) for name, blank in _DETAILS.items()})


def _find(table: Table, name: str) -> Column | None:
    """Return the column of that name or of a synonym, if there is one."""
    found = table.matches(name) or [column for column in table.columns if words.mentions(column.name, _HEADERS[name])]
    if len(found) > 1:
        choices = words.listed(column.name for column in found)
        raise InputError(f"{table.name}: {choices} could each be the column {name!r}. Give one of them that name.")
    return found[0] if found else None


def _require(table: Table, name: str, remedy: str = "") -> Column:
    if column := _find(table, name):
        return column
    raise InputError(f"{table.name} needs a column {name!r}{remedy}. It has {words.listed(table.names)}.")


def _refuse(table: Table, column: Column, is_bad: np.ndarray, rule: str) -> None:
    if is_bad.any():
        raise InputError(f"{table.quote(column, int(is_bad.argmax()))} must be {rule}.")


def _kinds(table: Table, kind: str | None) -> np.ndarray:
    if kind and not table.matches("kind"):
        return np.full(len(table), _KINDS[words.match_key(kind)], dtype=object)
    column = _require(table, "kind", f" that holds one of {', '.join(_NAMES)}")
    kinds = column.each(lambda cell: _KINDS.get(words.match_key(cell or kind or ""), ""), object)
    if np.any(kinds == ""):
        at = int(np.argmax(kinds == ""))
        raise InputError(f"{table.at(column, at)}: {unknown_name('kind', str(column.cells[at]), _NAMES)}")
    return kinds


def _totals(table: Table, when: Column) -> np.ndarray:
    """Mark the rows that total others. A survey of "All ages" is a total only if its parts are there too."""
    keys = [when, *filter(None, [_find(table, "kind")])]
    places = location_columns(table)
    is_labelled = np.any([column.each(words.is_total) for column in table.columns if column not in places], axis=0)
    is_no_survey = np.any([column.each(words.is_total) for column in keys], axis=0) | (when.cells == "")

    def has_parts(is_whole: np.ndarray, alike: list[Column]) -> np.ndarray:
        survey = group_codes([column.codes for column in alike], len(table))
        return is_whole & (is_no_survey | np.isin(survey, survey[~is_whole]))

    # Among places, "all" is a survey of its own.
    sums = [column.each(lambda cell: words.is_total(cell) and "tota" in words.fold(cell)) for column in places]
    return has_parts(is_labelled, [*keys, *places]) | has_parts(np.any([np.zeros(len(table)), *sums], axis=0), keys)


def _surveys(table: Table, kind: str | None, notation: Notation) -> pd.DataFrame:
    """Read and validate the surveys of one table."""
    periods = find_periods(table, ["date"] if table.matches("date") else [], notation)
    if periods is None:
        raise InputError(f"{table.name} needs a column 'date'. It has {words.listed(table.names)}.")
    if (is_total := _totals(table, periods.label)).any() and not is_total.all():
        return _surveys(table.take(~is_total), kind, notation)
    dates = periods.dates
    if np.isnat(dates.start).any():
        raise date_fault(table, periods.label, dates, int(np.isnat(dates.start).argmax()))
    middle = np.where(np.isnat(dates.end), dates.start, dates.start + (dates.end - dates.start) // 2)
    kinds = _kinds(table, kind)
    is_proportion = np.isin(kinds, PROPORTION_KINDS)
    surveys = pd.DataFrame({"date": middle, "kind": kinds} | dict.fromkeys(list(_HEADERS)[1:], np.nan))

    def numbers(name: str, applies: np.ndarray) -> tuple[Column, np.ndarray]:
        column = _require(table, name, f" for {kinds[applies][0]}")
        values, is_bad = read_numbers(table, column, notation.decimal, is_count=name in ("positive", "tested"))
        _refuse(table, column, applies & is_bad, "a number")
        values = np.where(column.each(lambda cell: cell.endswith("%")), values / 100, values)
        surveys[name] = np.where(applies, values, np.nan)
        return column, values

    if is_proportion.any():
        column, tested = numbers("tested", is_proportion)
        _refuse(table, column, is_proportion & ~((tested >= 1) & (tested % 1 == 0)), "a whole number above zero")
        column, positive = numbers("positive", is_proportion)
        is_possible = (positive >= 0) & (positive <= tested) & (positive % 1 == 0)
        _refuse(table, column, is_proportion & ~is_possible, "a whole number from zero to the number tested")
    if not is_proportion.all():
        column, value = numbers("value", ~is_proportion)
        _refuse(table, column, ~is_proportion & ~(value > 0), "a number above zero")
        if _find(table, "cv"):
            column, cv = numbers("cv", ~is_proportion)
            _refuse(table, column, ~is_proportion & ((cv <= 0) | (cv > 5)), "above 0 and at most 5, as 0.3 is for 30%")
        surveys.loc[~is_proportion, "cv"] = surveys["cv"].fillna(DEFAULT_CV)
    if places := location_columns(table):
        surveys["location"] = location_labels(places)
    details = _details(table, kinds == "prevalence", notation)
    return with_age_and_test(surveys).assign(**details) if details else surveys


def _check_unread_ages(table: Table, is_prevalence: np.ndarray) -> None:
    """Several age groups may together stand for everyone, but a single one cannot."""
    remedy = "Give the columns age_from and age_to, in years."
    for column in (one for one in table.columns if words.mentions(one.name, _AGE)):
        groups = {
            cell for cell in map(str, column.cells[is_prevalence]) if not (is_blank(cell) or words.is_total(cell))
        }
        if len(groups) == 1:
            raise InputError(f"{table.name}: {column.name!r} says {words.listed(groups)}, which is not read. {remedy}")
        if groups:
            message = f"{table.name}: {column.name!r} is not read, so each survey is taken to be of all ages."
            warnings.warn(f"{message} {remedy}", JaxmalWarning, stacklevel=5)


def _details(table: Table, is_prevalence: np.ndarray, notation: Notation) -> dict[str, np.ndarray]:
    """Read the age limits and diagnostic test of prevalence surveys, from whichever columns there are."""
    headers = {name + unit: name for name in _DETAILS for unit in (" months", " years", "")}
    columns = {name: table.column(header, "the column") for header, name in headers.items() if table.matches(header)}
    if not {"age_from", "age_to"} & set(columns):
        _check_unread_ages(table, is_prevalence)
    details = {}
    for name, column in columns.items():
        if name == "test":
            tests = column.each(lambda cell: "" if is_blank(cell) else _TESTS.get(words.match_key(cell), "?"), object)
            _refuse(table, column, is_prevalence & (tests == "?"), f"{', '.join(TESTS)} or blank")
            details[name] = np.where(is_prevalence, tests, "")
        else:
            ages, is_bad = read_numbers(table, column, notation.decimal)
            ages = ages / 12 if "months" in words.words(column.name) else ages
            _refuse(table, column, is_prevalence & (is_bad | (ages < 0) | (ages > 150)), "an age in years, or blank")
            details[name] = np.where(is_prevalence, ages, np.nan)
    if "age_to" in details:
        is_empty = details["age_to"] <= np.nan_to_num(details.get("age_from", 0.0))
        _refuse(table, columns["age_to"], is_empty, "above age_from: children aged 2 to 9 are 2 and 10")
        is_months = (details["age_to"] == 59) & np.isin(details.get("age_from", np.nan), (0, 3, 6))
        _refuse(table, columns["age_to"], is_months, "in years: children aged 6 to 59 months are 0.5 and 5")
    return details
