"""`CaseSeries`: one place's case counts, population and covariates over consecutive reporting periods."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmal._errors import InputError

DAY = np.timedelta64(1, "D")


class Step(NamedTuple):
    """The length of a period: `size` days ("D") or calendar months ("M")."""

    unit: str
    size: int

    @property
    def days(self) -> float:
        return self.size * (1.0 if self.unit == "D" else 365.25 / 12)

    def ticks(self, days: np.ndarray | np.datetime64) -> np.ndarray:
        """Return the day or month of each date, counted from 1970."""
        return np.asarray(days).astype(f"datetime64[{self.unit}]").astype(np.int64)

    def first_days(self, ticks: np.ndarray) -> np.ndarray:
        return ticks.astype(f"datetime64[{self.unit}]").astype("datetime64[D]")

    def last_days(self, start: np.ndarray) -> np.ndarray:
        return self.first_days(self.ticks(start) + self.size) - DAY

    def periods(self, first: np.datetime64 | np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and last days of `count` consecutive periods."""
        edges = self.first_days(self.ticks(np.asarray(first)) + self.size * np.arange(count + 1))
        return edges[:-1], edges[1:] - DAY


STEPS = {
    "daily": Step("D", 1),
    "weekly": Step("D", 7),
    "fortnightly": Step("D", 14),
    "four-weekly": Step("D", 28),
    "monthly": Step("M", 1),
    "two-monthly": Step("M", 2),
    "quarterly": Step("M", 3),
    "half-yearly": Step("M", 6),
    "yearly": Step("M", 12),
}


def frequency_of(start: np.ndarray, end: np.ndarray) -> str | None:
    # Months come first, so that a lone February is not four weeks.
    for name, step in reversed(STEPS.items()):
        if np.array_equal(step.last_days(start), end) and np.array_equal(step.first_days(step.ticks(start)), start):
            return name
    return None


def middle(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the middle of each period, in days since 1970."""
    return (start.astype(np.int64) + end.astype(np.int64)) / 2


def mid_year(year: str) -> float:
    """Return the middle of a year, in days since 1970."""
    return float(middle(*STEPS["yearly"].periods(np.datetime64(f"{year}-01-01"), 1))[0])


MIN_OBSERVED_PERIODS = 12
MAX_RISES = 20
RUNNING_TOTALS = "never fall within a year, so they are running totals. Subtract from each the count before"
PARTS_OF_CASES = ("under_five", "imported", "deaths")
COMPANION_COUNTS = (*PARTS_OF_CASES, "tested", "suspected")
# (companion, smaller, larger): in a period where smaller exceeds larger, the companion count becomes NaN.
_ORDER = (
    ("under_five", "under_five", "cases"),
    ("imported", "imported", "cases"),
    ("deaths", "deaths", "cases"),
    ("tested", "cases", "tested"),
    ("suspected", "tested", "suspected"),
    ("suspected", "cases", "suspected"),
)

_MOST_DAYS_AHEAD = 36_525  # of a population's future that are kept
# What a file's name says of its content, and not of the place.
_CONTENT = {"case", "cases", "counts", "data", "export", "malaria", "daily", "weekly", "monthly"}


class PlaceFault(str):
    """The message that says why a place has no fit, with its population if that is known."""

    population: float

    def __new__(cls, message: str, population: float = np.nan) -> "PlaceFault":
        fault = super().__new__(cls, message)
        fault.population = population
        return fault


def flag_of(companion: str) -> str:
    return f"--{companion.replace('_', '-')}"


@dataclass(frozen=True, eq=False, repr=False)
class CaseSeries:
    """Case counts of one place over consecutive periods.

    The five companion counts are optional, each by period and NaN where unknown. A period that breaks the order part <=
    cases <= tested <= suspected has that companion set to NaN, with a warning in `notes`; if most periods do, the
    series is refused.

    Args:
        location: The place's name.
        start: Each period's first day.
        end: Each period's last day.
        cases: The reported cases in each period, or NaN where it is unobserved.
        population: The people in each period, or one number for all. NaN where it is unknown.
        completeness: The share of the expected reports that arrived, in (0, 1], by period or one number for all.
        covariates: By name, a value for each period, such as its rainfall.
        frequency: Such as "weekly" or "monthly". It follows from the dates.
        notes: How the source was understood.
        under_five: A companion count: the part of the cases that are in children under five.
        imported: A companion count: the part of the cases that were imported.
        tested: A companion count: the people tested.
        suspected: A companion count: the people suspected of malaria.
        region: The wider area that holds the place, if known.
        growth: The population in each period that follows the series, over that in its last, as far as the source
            tells. `future_population` reads it.
        disease: What the source says that the cases are, such as "vivax" or "dengue". None if it does not say.
        deaths: A companion count: the part of the cases who died.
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
    under_five: np.ndarray | None = None
    imported: np.ndarray | None = None
    tested: np.ndarray | None = None
    suspected: np.ndarray | None = None
    region: str = ""
    growth: np.ndarray = field(default_factory=lambda: np.empty(0))
    disease: str | None = None
    deaths: np.ndarray | None = None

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
        for name in ("cases", "population", "completeness", *self.companions_by_name()):
            self._set(name, self._per_period(name, getattr(self, name)))
        self._set("covariates", {name: self._per_period(name, values) for name, values in self.covariates.items()})
        for name, counts in {"cases": self.cases, **self.companions_by_name()}.items():
            self._refuse(name, (counts < 0) | np.isinf(counts), "zero or more")
        self._refuse("population", (self.population <= 0) | np.isinf(self.population), "above zero")
        self._refuse("completeness", ~((self.completeness > 0) & (self.completeness <= 1)), "above 0 and at most 1")
        for names in _ORDER:
            self._require_order(*names)
        growth = np.asarray(self.growth, dtype=float)
        if growth.ndim != 1 or not np.all(np.isfinite(growth) & (growth > 0)):
            raise InputError(f"{self.location}: growth must be a list of numbers above zero, one for each period.")
        # It ends with its last change, so that its length says from when the population is held.
        self._set("growth", growth[: len(np.trim_zeros(np.diff(growth, prepend=1.0), "b"))].copy())

    def companions_by_name(self) -> dict[str, np.ndarray]:
        return {name: counts for name in COMPANION_COUNTS if (counts := getattr(self, name)) is not None}

    def _require_order(self, companion: str, smaller: str, larger: str) -> None:
        low, high = getattr(self, smaller), getattr(self, larger)
        if low is None or high is None or not (is_odd := low > high).any():
            return
        at = int(is_odd.argmax())
        known = np.isfinite(low + high).sum()
        fault = (
            f"{self.location}: {smaller} exceeds {larger} in {is_odd.sum()} of {known} periods, first in "
            f"{self.label(at)} ({low[at]:,.0f} against {high[at]:,.0f})"
        )
        if 2 * is_odd.sum() > known:
            raise InputError(f"{fault}. Check that --cases and {flag_of(companion)} name the right columns.")
        self._set(companion, np.where(is_odd, np.nan, getattr(self, companion)))
        self._set("notes", (*self.notes, f"Warning: {fault}, so {companion} is taken as unknown there."))

    def _set(self, name: str, value: np.ndarray | str | tuple[str, ...] | dict[str, np.ndarray]) -> None:
        object.__setattr__(self, name, value)

    def _per_period(self, name: str, values: ArrayLike) -> np.ndarray:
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
        """A period's short name.

        Args:
            index: Which period, counted from 0.

        Returns:
            Its month, or else its first day.
        """
        return str(self.start[index])[: 7 if self.frequency == "monthly" else None]

    def to_frame(self) -> pd.DataFrame:
        """The series as a table.

        Returns:
            A row per period: location, start, end, cases, population, completeness if any is below 1, the companion
            counts that the series has, and covariates.
        """
        columns = {
            "location": self.location,
            "start": self.start,
            "end": self.end,
            "cases": self.cases,
            "population": self.population,
        }
        if np.any(self.completeness < 1):
            columns["completeness"] = self.completeness
        return pd.DataFrame(columns | self.companions_by_name() | self.covariates)

    def head(self, n: int) -> "CaseSeries":
        """The beginning of the series.

        Args:
            n: How many periods to keep or, if it is negative, how many to drop from the end.

        Returns:
            A new series.
        """
        return self._sliced(slice(n))

    def _sliced(self, periods: slice) -> "CaseSeries":
        """Return the series over a slice of its periods. Later populations become its `growth`."""
        names = ("start", "end", "cases", "population", "completeness", *self.companions_by_name())
        covariates = {name: values[periods] for name, values in self.covariates.items()}
        last = max(periods.indices(len(self))[1] - 1, 0)
        growth = np.append(self.population[last + 1 :], self.population[-1] * self.growth) / self.population[last]
        growth = growth[np.logical_and.accumulate(np.isfinite(growth))]
        kept = {name: getattr(self, name)[periods] for name in names}
        return replace(self, **kept, covariates=covariates, growth=growth)

    def future_periods(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The dates of the periods that follow the series.

        Args:
            n: How many periods.

        Returns:
            Their first days, and their last.
        """
        return STEPS[self.frequency].periods(self.end[-1] + DAY, n)

    def future_population(self, n: int) -> np.ndarray:
        """The population after the series: as the source gives it, and then level.

        Args:
            n: How many periods.

        Returns:
            The people in each.
        """
        return self.population[-1] * np.append(1.0, self.growth)[np.minimum(np.arange(1, n + 1), len(self.growth))]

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
        if running_rises(self) >= MAX_RISES:
            raise InputError(f"The counts of {self.location} {RUNNING_TOTALS}.")


def running_rises(series: CaseSeries) -> int:
    """Return how often the counts rise, if they hardly fall but to restart at one time of year, and otherwise 0."""
    months = STEPS["monthly"].ticks(series.start[1:] + 3 * DAY) % 12
    restarts = series.cases[1:] < series.cases[:-1] / 2
    steps = np.diff(series.cases)[~(restarts & (months == np.bincount(months[restarts], minlength=1).argmax()))]
    # New cases vary, so steps that never slow down are a trend.
    is_running = 25 * np.sum(steps < 0) <= np.sum(steps > 0) and np.sum(np.diff(steps) < -1) > len(steps) / 8
    return int(np.sum(steps > 0) * is_running)


def with_population(series: CaseSeries, censuses: Sequence[tuple[np.ndarray, np.ndarray]]) -> CaseSeries:
    """Return `series` with its population and future growth, interpolated between censuses.

    `censuses` has an entry for each part of the place, and the parts are summed. An entry holds the times at which the
    size is known, as increasing days since 1970, and the sizes then.
    """
    step = STEPS[series.frequency]
    last = middle(series.start, series.end)[-1]
    days = min(max(times[-1] for times, _ in censuses) - last, _MOST_DAYS_AHEAD)
    later = series.future_periods(int(days / step.days) + 2 if days > 0 else 0)
    middles = np.append(middle(series.start, series.end), middle(*later))
    people = np.sum([np.interp(middles, *census) for census in censuses], axis=0)
    return replace(series, population=people[: len(series)], growth=people[len(series) :] / people[len(series) - 1])


def population_note(series: CaseSeries, periods: int) -> str:
    """Return a sentence on the population that is assumed over that many `periods` after the series."""
    last = series.population[-1]
    given = min(len(series.growth), periods)
    if not given:
        return f"The population is held at its last value, {last:,.0f}."
    reached = series.future_population(given)[-1]
    day = series.future_periods(given)[1][-1]
    held = ", and is then held at that last value" if given < periods else ""
    return f"The population goes as given, from {last:,.0f} to {reached:,.0f} by {day}{held}."


def place_name(location: str) -> str:
    """Return a display name for a place that is named after its file.

    For example, "west_pokot_monthly_cases" is shown as "West Pokot".
    """
    words = location.replace("_", " ").split()
    if "_" not in location or " " in location or not words:
        return location
    named = [word for word in words if word.casefold() not in _CONTENT]
    if not any(word.isalpha() for word in named):
        return " ".join(words).capitalize()
    return " ".join(word.capitalize() if word.islower() else word for word in named)
