"""The course of the fitted cases, as the second stage reads it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmal.inference.surveillance.reporting import before_change, step_factor, testing_rate
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

RECENT_YEARS = 3
IMMUNITY_DAYS = 3.5 * YEAR  # immunity fades, and the immune give way to the newborn
INFECTION_DAYS = 150.0


class History(NamedTuple):
    edges: np.ndarray  # of the periods, in days since 1970
    recent: np.ndarray  # each period's weight in the mean of the last years

    @classmethod
    def of(cls, series: CaseSeries) -> "History":
        """The last years are whole ones, so that no season counts twice."""
        edges = period_edges(series)
        years = np.clip((edges[-1] - edges[0] + 5) // YEAR, 1, RECENT_YEARS)
        days = np.diff(np.maximum(edges, edges[-1] - years * YEAR))
        return cls(edges, days / days.sum())

    def exposure(self, series: CaseSeries, settings: Settings, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Person-days by draw and period, scaled for any change in testing or reporting since then."""
        columns = {name: draws[name][:, None] for name in settings.priors}
        detected = testing_rate(series) * step_factor(columns, before_change(settings, self.edges))
        person_days = series.population * series.completeness * np.diff(self.edges)
        return np.atleast_2d(person_days * detected / (detected @ self.recent)[..., None])

    def rates(self, series: CaseSeries, settings: Settings, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Expected cases per person per day, by draw and period, had they always been reported as of late."""
        return draws["expected"] / self.exposure(series, settings, draws)

    def remembered(self, day: float, lasting: float) -> np.ndarray:
        """Each period's weight in a memory on `day` that fades in `lasting` days. The first year stands for before."""
        faded = np.exp((np.minimum(self.edges, day) - day) / lasting)
        first_year = np.diff(np.minimum(self.edges, self.edges[0] + YEAR))
        return np.diff(faded) + faded[0] * first_year / first_year.sum()

    def immune_during(self, weights: np.ndarray) -> np.ndarray:
        """Each period's weight in the immunity that people have, on average, in the periods with these `weights`."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        days = np.interp((np.arange(12) + 0.5) / 12, np.cumsum(weights) - weights / 2, middles)
        return np.mean([self.remembered(day, IMMUNITY_DAYS) for day in days], axis=0)

    def usual_year(self, rate: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The season of a `rate` by period, on any `days`, with a mean of 1 over a year."""
        dates = np.arange(self.edges[0], self.edges[-1])
        daily = np.repeat(rate, np.diff(self.edges).astype(int))
        if len(daily) < 365:
            return np.ones(len(days))
        # Each day against the year around it, so that a trend is not read as a season.
        yearly = np.convolve(daily, np.ones(365) / 365, "valid")
        relative = daily / np.pad(yearly, 182, mode="edge")
        day_of_year = np.minimum(dates % YEAR, 364).astype(int)
        counts = np.bincount(day_of_year, minlength=365)
        seen = np.flatnonzero(counts)
        season = np.bincount(day_of_year, relative, 365)[seen] / counts[seen]
        return np.interp(days % YEAR, seen + 0.5, season / season.mean(), period=YEAR)
