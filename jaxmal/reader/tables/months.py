"""Month labels that only their neighbours explain: misspelt ones, and those of a financial year."""

import collections
import difflib
import functools
import itertools
import re
from dataclasses import replace

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.tables import labels, words
from jaxmal.reader.tables.table import Column, Table

_WORD = re.compile(r"[^\W\d_]+")
_SAMPLE = 60
_ENGLISH = [names.split()[0].title() for names in words.MONTH_NAMES]


def mend_months(table: Table) -> Table:
    """The table with such labels, across the top or down a column, written out as plain months."""
    headers = _in_calendar_years(table, _respelt(table, [column.name for column in table.columns]))
    _refuse_wrapped_years(table, headers)
    mended = zip(map(functools.partial(_mended, table), table.columns), headers, strict=True)
    return table.with_columns(one if one.name == name else replace(one, name=name) for one, name in mended)


def _mended(table: Table, column: Column) -> Column:
    sample = [str(cell) for cell in column.distinct[:_SAMPLE]]
    has_months = words.says(column.name, words.MONTH) or 2 * sum(map(bool, map(month_in, sample))) >= len(sample)
    if column.is_numeric or not has_months:
        return column
    if all(
        month_in(str(cell)) and not labels.two_years_in(str(cell))
        for cell in column.distinct
        if _WORD.search(str(cell))
    ):
        return column
    is_new = np.append(True, column.codes[1:] != column.codes[:-1])
    texts = _in_calendar_years(table, _respelt(table, [str(cell) for cell in column.cells[is_new]]))
    return replace(column, cells=np.array(texts, dtype=object)[np.cumsum(is_new) - 1])


@functools.lru_cache(maxsize=1 << 16)
def month_in(label: str) -> int:
    """The number of the month that a label names, or 0 if it names none or several."""
    found = {words.MONTH_NUMBERS.get(word, 0) for word in words.words(label)} - {0}
    return found.pop() if len(found) == 1 else 0


def _frame(label: str) -> frozenset[str]:
    """A label's words other than its month and numbers, such as the measure in "Tested May 2021"."""
    return frozenset(word for word in words.words(label) if word.isalpha() and word not in words.MONTH_NUMBERS)


@functools.lru_cache(maxsize=1 << 12)
def _months_like(word: str) -> frozenset[int]:
    """The months that a word could abbreviate, as Jne and Spt do, or misspell."""
    if len(word) < 2 or word in words.KNOWN | words.CODE | words.SUMMARY:
        return frozenset()
    shortened = re.compile(".*".join(map(re.escape, word)))

    def is_like(name: str) -> bool:
        spellings, least = ((name, name[:3], name[:4]), 0.66) if len(word) <= 4 else ((name,), 0.75)
        is_near = any(difflib.SequenceMatcher(None, word, one).ratio() >= least for one in spellings)
        return is_near or bool(shortened.match(name))

    return frozenset(at for at, names in enumerate(words.MONTH_NAMES, start=1) if any(map(is_like, names.split())))


def _respelt(table: Table, texts: list[str]) -> list[str]:
    """Labels in order, with each odd word put right where its letters and its place leave only one month."""
    numbers = np.array([month_in(text) for text in texts])
    known = np.flatnonzero(numbers)
    if len(set(numbers[known])) < 2:
        return texts
    frames = collections.defaultdict(set)
    for at in known:
        frames[_frame(texts[at])].add(numbers[at])
    steps = np.diff(numbers[known]) % 12
    direction = -1 if np.sum(steps == 11) > np.sum(steps == 1) else 1
    is_in_order = np.mean(steps * direction % 12 <= np.diff(known)) >= 0.5
    mended, changes = list(texts), {}
    for at in np.flatnonzero(numbers == 0):
        after = int(np.searchsorted(known, at))
        sides = [(int(known[side]), int(numbers[known[side]])) for side in (after - 1, after) if 0 <= side < len(known)]
        # Counting on from a neighbour gives the month; where each month has several labels, it may be the same one.
        counted = {(month + direction * (at - place) - 1) % 12 + 1 for place, month in sides}
        near = {
            (month + direction * step * np.sign(at - place) - 1) % 12 + 1 for place, month in sides for step in (0, 1)
        }
        for word in _WORD.findall(texts[at]):
            if len(frames[_frame(texts[at]) - {words.fold(word)}]) > 1 and not words.is_total(texts[at]):
                like = _months_like(words.fold(word))
                fits = (like & counted & near or like & counted or like & near) if is_in_order else like
                if len(fits) == 1:
                    changes[word] = _ENGLISH[min(fits) - 1]
                    mended[at] = texts[at].replace(word, changes[word])
    if changes:
        table.note(", ".join(f"{word!r} is read as {month}" for word, month in changes.items()) + ".")
    return mended


def _in_calendar_years(table: Table, texts: list[str]) -> list[str]:
    """ "2020-21 January" as "2021 January", where the labels show the month in which such a year starts."""
    spans = {text: span for text in texts if (span := labels.two_years_in(text))}
    if undated := [text for text, span in spans.items() if labels.shape(text.replace(span[0], ""))[0] in ("Qn", "nQ")]:
        raise InputError(f"{table.name}: the months of {undated[0]!r} are unclear. Write it like 'Apr-Jun 2020'.")
    spans = {text: span for text, span in spans.items() if month_in(text)}
    if 2 * len(spans) <= len(set(filter(month_in, texts))):
        return texts
    years: dict[str, dict[int, None]] = {}
    for text, span in spans.items():
        years.setdefault(span[1], {})[month_in(text)] = None
    first = next(iter(years[max(years)]))
    is_in_order = all(np.all(np.diff([(month - first) % 12 for month in year]) > 0) for year in years.values())
    if first == 1 or not is_in_order or not any(12 in year for year in years.values()):
        raise InputError(
            f"{table.name}: the calendar year of {next(iter(spans))!r} is unclear. Give each financial year's months "
            "in their order from its first, or write calendar years."
        )
    table.note(f"Each year runs from month {first} into the next.")
    plain = {text: text.replace(span[0], str(int(span[1]) + (month_in(text) < first))) for text, span in spans.items()}
    return [plain.get(text, text) for text in texts]


def _refuse_wrapped_years(table: Table, headers: list[str]) -> None:
    """Under one year, January cannot follow December: the year is a financial one, or is mistyped."""
    dated = [header for header in headers if month_in(header) and "Y" in labels.shape(header)[0]]
    for before, after in itertools.pairwise(dated):
        is_alike = words.words(before) - words.MONTH_NUMBERS.keys() == words.words(after) - words.MONTH_NUMBERS.keys()
        if (month_in(before), month_in(after)) == (12, 1) and is_alike:
            raise InputError(
                f"{table.name}: the column {after!r} follows {before!r}. Correct its year, or write a financial year "
                "like 2020-21."
            )
