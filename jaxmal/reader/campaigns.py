"""Reads a table of campaigns, with a row for each round, into the keys and values that a plan file would give."""

import difflib
import re
import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxmal._errors import InputError, JaxmalWarning, unknown_name, within
from jaxmal._files import Json
from jaxmal.reader.columns.dates import read_dates
from jaxmal.reader.options import Notation
from jaxmal.reader.place_names import ALL, location_columns, location_labels
from jaxmal.reader.refusal import Refusal
from jaxmal.reader.tables import words
from jaxmal.reader.tables.cells import is_blank, readings
from jaxmal.reader.tables.sources import Source, read_tables
from jaxmal.reader.tables.table import Column, Table, read_numbers

_REQUIRED = ("measure", "start", "coverage")
_HEADERS = {
    **dict.fromkeys(("intervention", "mesure", "medida"), "measure"),
    **dict.fromkeys(("date", "month", "startdate", "debut", "inicio"), "start"),
    **dict.fromkeys(("couverture", "cobertura"), "coverage"),
    "scenario": "plan",
}
_MEASURES = {
    **dict.fromkeys(("net", "bednets", "itn", "itns", "llin", "llins", "milda", "moustiquaires"), "nets"),
    **dict.fromkeys(("spray", "irs", "indoorresidualspraying", "pid"), "spraying"),
}
_IDLE = (words.BOOKKEEPING | words.PLACE) - {"status"}  # which may say that a round was called off
_TIME_UNIT = re.compile(r"[(\[](day|week|month|year)s?[)\]]", re.IGNORECASE)
_DAYS_AFTER = re.compile(r"-?\d{1,3}|-?[\d.]+ ?(day|week|month|year)s?", re.IGNORECASE)
_ONE_UNIT = re.compile(r"^([\d.]+)(\s*(?:[-\u2013;,]|to)\s*[\d.]+ ?)([a-z]+)$", re.IGNORECASE)  # as in 3-59 months
_LONGEST_START = np.timedelta64(31, "D")


class Round(NamedTuple):
    where: str  # its file and row, for messages
    plan: str
    location: str  # as written, or ALL
    measure: str
    settings: dict[str, Json]


def read_rounds(source: Source, measures: Collection[str], keys: Collection[str]) -> list[Round]:
    """Read the rows of a table, whose columns may be any of `keys`. Without a column `plan` it has the file's name."""
    names = _HEADERS | {words.match_key(key): key for key in (*keys, "measure", "plan", "age_from", "age_to")}
    try:
        tables = read_tables(source, None, "*")
        sheets = [one for one in tables if any(_key_of(column, names) == "measure" for column in one.columns)]
        if len(sheets) > 1:
            raise InputError(f"{sheets[0].name} and {sheets[1].name} both list campaigns. Put them on one sheet.")
        return _rounds((sheets or tables)[0], measures, names)
    except Refusal as refusal:
        remedy = " Those flags are for the counts, so save this table as a workbook, with dates such as 2024-01-31."
        raise InputError(f"{refusal}{remedy * bool(refusal.remedies)}") from None


def _key_of(column: Column, names: Mapping[str, str]) -> str | None:
    return names.get(words.match_key(re.sub(r"[(\[].*", "", column.name)))


def _columns(table: Table, names: Mapping[str, str], places: list[Column]) -> dict[str, Column]:
    """Return the columns by key. Others are passed over, unless they look like a key misspelt."""
    found: dict[str, Column] = {}
    unused = []
    for column in (one for one in table.columns if one not in places):
        if key := _key_of(column, names):
            if found.setdefault(key, column) is not column:
                raise InputError(f"{table.name}: {found[key].name!r} and {column.name!r} both give {key}. Keep one.")
        elif difflib.get_close_matches(words.match_key(column.name), names, cutoff=0.8):
            raise InputError(f"{table.name}: {unknown_name('column', column.name, dict.fromkeys(names.values()))}")
        elif column.name and not (column.is_empty or words.mentions(column.name, _IDLE)):
            unused.append(column.name)
    if lacking := [key for key in _REQUIRED if key not in found]:
        raise InputError(f"{table.name} needs a column {lacking[0]!r}. It has {words.listed(table.names)}.")
    if unused:
        warnings.warn(
            f"{table.name}: no measure has the key {words.listed(unused)}, so it is unused.", JaxmalWarning, 2
        )
    return found


def _rounds(table: Table, measures: Collection[str], names: Mapping[str, str]) -> list[Round]:
    for column in table.columns:
        if _key_of(column, names) == "measure":
            is_total = np.any([one.each(words.is_total) for one in table.columns], axis=0)
            table = table.take(~(is_total & column.each(lambda cell: not cell or words.is_total(cell))))
            break
    keyed = [column for column in table.columns if _key_of(column, names)]
    places = location_columns(table.with_columns(one for one in table.columns if one not in keyed))
    # A column of clinics or the like, passed over, would give every round to all the places.
    places = places or [one for one in table.columns if one not in keyed and words.mentions(one.name, words.SITE)][:1]
    columns = _columns(table, names, places)
    locations = location_labels(places) if places else np.full(len(table), ALL)
    blanks = {columns[key]: columns[key].each(is_blank) for key in (*_REQUIRED, "plan") if key in columns}
    for column, is_bad in (dict.fromkeys(places[:1], locations == "") | blanks).items():
        if is_bad.any():
            raise InputError(f"{table.at(column, int(is_bad.argmax()))} is blank. Fill it in on every row.")
    plan = columns.pop("plan", None)
    measure = columns.pop("measure")
    kinds = _MEASURES | {words.match_key(name): name for name in measures}
    values = {key: _values(table, column, key) for key, column in columns.items()}
    rounds = []
    for at, row in enumerate(measure.rows):
        with within(where := f"{table.name}, row {row}"):
            if not (kind := kinds.get(words.match_key(str(measure.cells[at])))):
                raise unknown_name("measure", str(measure.cells[at]), measures)
        settings = {key: column[at] for key, column in values.items() if not is_blank(columns[key].cells[at])}
        if "ages" not in settings and {"age_from", "age_to"} & set(settings):
            settings["ages"] = [settings.pop("age_from", 0), settings.pop("age_to", np.inf)]
        rounds.append(Round(where, str(plan.cells[at]) if plan else table.title, str(locations[at]), kind, settings))
    return rounds


def _values(table: Table, column: Column, key: str) -> list[Json]:
    """Convert the cells to what a plan file would hold. Text that is not understood stays, for its measure to judge."""
    texts = [str(cell) for cell in column.cells]
    unit = _TIME_UNIT.search(column.name)

    def with_unit(number: float | None, text: str) -> Json:
        return text if number is None or np.isnan(number) else f"{number} {unit[1]}s" if unit else float(number)

    if key in ("start", "latest_start"):
        return _starts(table, column)
    if key == "routine":
        answers = dict.fromkeys((*words.YES, "vrai"), True) | dict.fromkeys((*words.NO, "faux"), False)
        return [answers.get(words.fold(text), text) for text in texts]
    if key == "ages":
        texts = [_ONE_UNIT.sub(r"\1 \3\2\3", text.strip("[]")) for text in texts]
        pairs = (re.split(r" ?(?:[-\u2013;]|\bto\b|, |,(?=[^-]*$)) ?", text) for text in texts)
        return [[with_unit(readings(age.replace(",", ".")).point, age.strip("\"'")) for age in pair] for pair in pairs]
    numbers = read_numbers(table, column, None).values
    is_percent = column.each(lambda cell: cell.endswith("%"))
    if "percent" in words.words(column.name) and np.any(numbers > 1):  # a workbook holds 80% as 0.8
        is_percent[:] = True
    return list(map(with_unit, np.where(is_percent, numbers / 100, numbers), texts))


def _starts(table: Table, column: Column) -> list[Json]:
    """Return dates as text. A month stands for its first day, and a small number is the days after the data end."""
    starts: list[Json] = [int(text) if re.fullmatch(r"-?\d+", text) else text for text in map(str, column.cells)]
    takes_days = not words.mentions(column.name, frozenset({"month"}))  # under that header, 5 is May
    rows = np.flatnonzero(~column.each(lambda cell: is_blank(cell) or bool(takes_days and _DAYS_AFTER.fullmatch(cell))))
    if len(rows):
        dates = read_dates(table, column.take(rows), Notation())
        for at, first, last in zip(rows.tolist(), dates.start, dates.end, strict=True):
            if np.isnat(first) or last - first > _LONGEST_START:
                raise InputError(f"{table.quote(column, at)} must be a day or a month, such as 2024-01-31 or 2024-01.")
            starts[at] = str(first)
    return starts
