"""Numbers, with whatever decimal and thousands marks."""

import functools
import re
import unicodedata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmal.reader.refusal import Refusal

if TYPE_CHECKING:
    from jaxmal.reader.tables.table import Column, Table

DASHES = frozenset("-\u2013\u2014\u2212")
ERRORS = frozenset({"#n/a", "#ref!", "#value!", "#div/0!", "#name?", "#num!", "#null!", "#spill!", "#calc!"})
BLANKS = DASHES | ERRORS | {"", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "nd", "n/d", "nr", ".", "..", "..."}
FORMULA = "formula with no value"  # Stands for a number that a workbook does not hold.


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are how India and its neighbours write large numbers.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"
    return re.compile(rf"([-+]?)({grouped}|\d*)(?:{decimal}(\d*))?([eE][-+]?\d+)?", flags=re.ASCII)


_GRAMMARS = (_grammar(r"\.", ","), _grammar(",", r"\."))


class Readings(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it then is no number."""

    point: float | None
    comma: float | None


class Numbers(NamedTuple):
    """A column's values: NaN where a cell is blank, and also where it `is_bad`, being no finite number."""

    values: np.ndarray
    is_bad: np.ndarray


@functools.lru_cache(maxsize=1 << 16)
def readings(cell: str | float) -> Readings:
    if not isinstance(cell, str):
        return Readings(cell, cell) if np.isfinite(cell) else Readings(None, None)
    if cell.isascii() and cell.isdigit() and len(cell) < 20:
        return Readings(float(cell), float(cell))
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'").removesuffix("%").strip()
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = f"-{negative[1] or negative[2]}"
    return Readings(*(_value(grammar.fullmatch(text)) for grammar in _GRAMMARS))


def _value(match: re.Match[str] | None) -> float | None:
    # Before an exponent, as in 1.200E+03, a mark is never one of thousands.
    if not match or not (match[2] or match[3]) or (match[4] and match[2] and not match[2].isdigit()):
        return None
    whole = re.sub(r"\D", "", match[2])
    value = float(f"{match[1]}{whole or 0}.{match[3] or 0}{match[4] or ''}")
    return value if np.isfinite(value) else None


def is_number(cell: str | float) -> bool:
    return readings(cell) != (None, None) or cell == FORMULA


def is_blank(cell: str | float) -> bool:
    return isinstance(cell, str) and cell.casefold() in BLANKS


def is_whole(column: "Column") -> bool:
    """Whether a column's numbers could all be counts."""
    found = (readings(cell) for cell in column.distinct if is_number(cell) and cell != FORMULA)
    return all(any(value is not None and value.is_integer() for value in pair) for pair in found)


def _marks_shown(column: "Column") -> set[str]:
    found = (readings(cell) for cell in column.distinct)
    return {"point" if comma is None else "comma" for point, comma in found if (point is None) != (comma is None)}


def read_numbers(table: "Table", column: "Column", decimal: str | None, *, is_count: bool = False) -> Numbers:
    """The values in a column. With `is_count` they are numbers of people, which helps to tell what 1.234 means."""
    found = [readings(cell) for cell in column.distinct]
    mark = decimal or _decimal_mark(table, column, found, is_count)
    values = np.array([getattr(pair, mark) for pair in found], dtype=float)
    is_bad = np.isnan(values) & ~np.array([is_blank(cell) for cell in column.distinct], dtype=bool)
    return Numbers(values[column.codes], is_bad[column.codes])


def _decimal_mark(table: "Table", column: "Column", found: list[Readings], is_count: bool) -> str:
    shown = _marks_shown(column)
    doubtful = [code for code, (point, comma) in enumerate(found) if None not in (point, comma) and point != comma]
    if not shown and doubtful:
        shown = set().union(*(_marks_shown(other) for other in table.columns if other.is_numeric))
    if len(shown) == 1:
        return shown.pop()
    if not doubtful:
        # Where both marks occur, the cells with the rarer one are reported as faults.
        return min(Readings._fields, key=lambda mark: sum(getattr(pair, mark) is None for pair in found))
    texts = [str(column.distinct[code]) for code in doubtful]
    marks = {"point" if "." in text else "comma" for text in texts}
    could_be_padded = all(text.endswith("000") for text in texts) and marks == {"point"}
    if is_count and len(marks) == 1 and not (could_be_padded and len(doubtful) == sum(map(is_number, column.distinct))):
        table.note(f"Numbers like {texts[0]} in {column.name!r} are thousands (--decimal changes that).")
        return "comma" if marks == {"point"} else "point"
    if not is_count and marks == {"point"} and table.separator == ",":
        return "point"
    point, comma = found[doubtful[0]]
    raise Refusal(
        f"{table.at(column, int(np.argmax(column.codes == doubtful[0])))}: {texts[0]!r} could be {point:g} or "
        f"{comma:g}. Say which is the decimal mark with --decimal point or --decimal comma.",
        ({"decimal": mark} for mark in Readings._fields),
    )
