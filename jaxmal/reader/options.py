"""The validated options of `read_cases`, as the steps of the reader receive them."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal.reader.series import STEPS

_CHOICES = {
    "frequency": tuple(STEPS),
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "decimal": ("point", "comma"),
    "dashes": ("zero", "blank"),
}
_SYNONYMS = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Notation:
    """How text, dates and numbers are written. Where a field is None, it is inferred from the file."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    weeks: str | None = None
    time_zone: str | None = None
    year: str | None = None  # For weeks or months that have none.

    def __post_init__(self) -> None:
        _settle_choices(self)
        try:
            if self.encoding and codecs.lookup(self.encoding):
                b"text".decode(self.encoding, errors="replace")
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252, cp1251 or gbk.") from None


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_cases` that concern the case files themselves."""

    notation: Notation = field(default_factory=Notation)
    cases: tuple[str, ...] = ()
    period: tuple[str, ...] = ()
    location: tuple[str, ...] = ()
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    population_column: str | None = None
    finds_population: bool = False
    covariates: tuple[str, ...] = ()
    completeness: str | None = None
    sum_over: tuple[str, ...] = ()
    frequency: str | None = None
    places_across: bool = False
    line_list: bool = False
    cases_only: bool = False
    week_ending: bool = False
    dashes: str | None = None
    blanks_as_zeros: bool = False
    leave_out: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    since: np.datetime64 | None = None
    until: np.datetime64 | None = None
    companions: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _settle_choices(self)

    @property
    def companion_patterns(self) -> tuple[str, ...]:
        return tuple(pattern for patterns in self.companions.values() for pattern in patterns)


def _settle_choices(options: object) -> None:
    for name, choices in _CHOICES.items():
        if (given := getattr(options, name, None)) is not None:
            choice = _SYNONYMS.get(given, str(given).lower())
            if choice not in choices:
                raise unknown_name(f"--{name.replace('_', '-')}", given, choices)
            object.__setattr__(options, name, choice)
