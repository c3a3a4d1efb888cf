"""Calendar arithmetic for reporting periods, each of which is a whole number of days or of calendar months."""

from typing import NamedTuple

import numpy as np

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
        """Return the date on which each of `ticks` begins."""
        return ticks.astype(f"datetime64[{self.unit}]").astype("datetime64[D]")

    def last_days(self, start: np.ndarray) -> np.ndarray:
        """Return the last day of each period that begins at `start`."""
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
    """Return the key of STEPS that fits all these periods, or None."""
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
