"""The one tidy type that every file becomes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.surveillance.calendar import DAY, STEPS, frequency_of

MIN_OBSERVED_PERIODS = 12


@dataclass(frozen=True, eq=False, repr=False)
class CaseSeries:
    """Case counts of one place over consecutive periods.

    `start` and `end` are each period's first and last day. `cases` is NaN where a period is unobserved, and
    `population` where it is unknown. `completeness` is the share of the expected reports that arrived, in (0, 1].
    One number given as `population` or `completeness` holds for every period, and `frequency` follows from the
    dates. `notes` say how the source was understood.
    """

    location: str
    start: np.ndarray
    end: np.ndarray
    cases: np.ndarray
    population: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    completeness: np.ndarray = field(default_factory=lambda: np.array(1.0))
    covariates: dict[str, np.ndarray] = field(default_factory=dict)
    frequency: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        start, end = (np.asarray(days).astype("datetime64[D]") for days in (self.start, self.end))
        if start.ndim != 1 or start.shape != end.shape or not len(start):
            raise InputError(f"{self.location}: start and end must list the same periods, at least one.")
        frequency = frequency_of(start, end)
        if frequency is None or np.any(start[1:] != end[:-1] + DAY):
            raise InputError(
                f"{self.location}: periods must be of one kind (days, weeks, months, ...) and each must start on "
                "the day after the one before ends. Give an absent period a NaN count."
            )
        if self.frequency not in ("", frequency):
            raise InputError(f"{self.location}: the periods are {frequency}, not {self.frequency}.")
        self._set("start", start)
        self._set("end", end)
        self._set("frequency", frequency)
        self._set("notes", tuple(self.notes))
        for name in ("cases", "population", "completeness"):
            self._set(name, self._per_period(name, getattr(self, name)))
        self._set("covariates", {name: self._per_period(name, values) for name, values in self.covariates.items()})
        self._refuse("cases", (self.cases < 0) | np.isinf(self.cases), "zero or more")
        self._refuse("population", (self.population <= 0) | np.isinf(self.population), "above zero")
        self._refuse("completeness", ~((self.completeness > 0) & (self.completeness <= 1)), "above 0 and at most 1")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _per_period(self, name: str, values: Any) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(values, dtype=float), self.start.shape).copy()
        except ValueError:
            raise InputError(f"{self.location}: {name} needs a number for each of the {len(self)} periods.") from None

    def _refuse(self, name: str, is_bad: np.ndarray, rule: str) -> None:
        if is_bad.any():
            at = int(is_bad.argmax())
            value = getattr(self, name)[at]
            raise InputError(f"{self.location}: {name} is {value:g} for {self.label(at)}, but must be {rule}.")

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return (
            f"<CaseSeries {self.location!r}: {len(self)} {self.frequency} periods, {self.start[0]} to {self.end[-1]}, "
            f"{np.nansum(self.cases):,.0f} cases>"
        )

    def label(self, index: int) -> str:
        """A period's short name: its month, or else its first day."""
        return str(self.start[index])[: 7 if self.frequency == "monthly" else None]

    def to_frame(self) -> pd.DataFrame:
        """A row per period: location, start, end, cases, population, completeness if any is below 1, covariates."""
        columns = {
            "location": self.location,
            "start": self.start,
            "end": self.end,
            "cases": self.cases,
            "population": self.population,
        }
        if np.any(self.completeness < 1):
            columns["completeness"] = self.completeness
        return pd.DataFrame(columns | self.covariates)

    def head(self, n: int) -> "CaseSeries":
        """The first `n` periods, or with a negative `n` all but the last."""
        return replace(
            self,
            start=self.start[:n],
            end=self.end[:n],
            cases=self.cases[:n],
            population=self.population[:n],
            completeness=self.completeness[:n],
            covariates={name: values[:n] for name, values in self.covariates.items()},
        )

    def future_periods(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and last days of the `n` periods that follow the series."""
        return STEPS[self.frequency].periods(self.end[-1] + DAY, n)

    def require_fittable(self) -> None:
        """Raise InputError unless the series has a population, some cases and enough observed periods."""
        observed = int(np.isfinite(self.cases).sum())
        if observed < MIN_OBSERVED_PERIODS:
            raise InputError(
                f"{self.location} has {observed} observed period{'s' * (observed != 1)}, and a fit needs at least "
                f"{MIN_OBSERVED_PERIODS}. Give a longer series, or --blanks-as-zeros if blanks mean no cases."
            )
        if np.nansum(self.cases) == 0:
            raise InputError(
                f"{self.location} has no cases: every count is zero, so there is nothing to fit. "
                "Check that --cases names the right column."
            )
        if np.isnan(self.population).any():
            raise InputError(
                f"{self.location} has no population. Give --population a number, a column or a file of populations."
            )
