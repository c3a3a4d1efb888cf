"""The time grid on which a series is fitted: blocks of one mean month, each cut into solver steps."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmal._errors import InputError
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.reader.series import CaseSeries

YEAR = 365.25
BLOCK = YEAR / 12
BURN_IN_BLOCKS = 3
INTRODUCTION_SD = 2.0  # days over which the first infection is spread, so that its date has a gradient
MAX_BLOCKS = 1200
_STANDARD_YEARS = (0.25, 0.5, 1, 2, 3, 4, 6, 8, 11, 14, 19, 24, 30, 40, 52, 66, 82)


def day_number(dates: np.ndarray) -> np.ndarray:
    """Return the days since 1970 at the start of each date."""
    return np.asarray(dates).astype("datetime64[D]").astype(float)


def month_number(date: np.ndarray) -> int:
    """Return the nearest number of blocks since 1970, which puts series with different starts on one calendar."""
    return round(float(day_number(date)) / BLOCK)


def period_edges(series: CaseSeries, further: int = 0) -> np.ndarray:
    """Return the edges of a series' periods, and of `further` periods after them, in days since 1970."""
    ends = np.append(series.end, series.future_periods(further)[1]) if further else series.end
    return np.append(day_number(series.start[0]), day_number(ends) + 1)


def reporting_delay(settings: Settings) -> float:
    """Return the prior median of the days from a bite to its report."""
    return float(settings.priors["reporting_delay"].quantile(0.5))


def standard_length(series: CaseSeries, settings: Settings, least: int = 0) -> int:
    """Return the periods to pad a series to: one of a few lengths, so that JAX's cache usually has its programs."""
    periods = max(len(series), least)
    if settings.outbreak:  # its steps are short, and so is its fit
        return periods
    later = period_edges(series, 48)[len(series) :]
    in_a_year = round(YEAR * 48 / (later[-1] - later[0]))
    lengths = (math.ceil(years * in_a_year) for years in _STANDARD_YEARS)
    return next((length for length in lengths if length >= periods), periods)


@dataclass(frozen=True)
class Timeline:
    """The grid starts some blocks before the series, so that the model can burn in."""

    origin: float  # days since 1970
    steps_per_block: int

    @classmethod
    def of(cls, series: CaseSeries, settings: Settings) -> "Timeline":
        priors = settings.priors
        burn_in = BURN_IN_BLOCKS
        if settings.outbreak:
            earliest = float(priors["introduction"].quantile(1e-5)) - 5 * INTRODUCTION_SD
            burn_in = max(math.ceil(-earliest / BLOCK), 1)
        shortest = min(float(priors[name].quantile(1e-3)) for name in ("tau1", "tau2"))
        if shortest < BLOCK / 64:
            raise InputError("The priors of tau1 and tau2 must keep them above half a day. Narrow them.")
        steps = 32 if settings.outbreak else 16 if series.frequency == "daily" or settings.temperature else 8
        while BLOCK / steps > shortest:
            steps *= 2
        # A block starts one reporting delay before its month, so that it mostly affects one count.
        timeline = cls(float(day_number(series.start[0])) - reporting_delay(settings) - burn_in * BLOCK, steps)
        if timeline.blocks_until(period_edges(series)[-1]) > MAX_BLOCKS:
            raise InputError(f"{series.location} spans more than the {MAX_BLOCKS // 12} years that a fit holds.")
        return timeline

    @property
    def step(self) -> float:
        return BLOCK / self.steps_per_block

    def blocks_until(self, day: float) -> int:
        return math.ceil((day - self.origin) / BLOCK - 1e-9)

    def block_edges(self, blocks: int) -> np.ndarray:
        return self.origin + BLOCK * np.arange(blocks + 1)

    def step_edges(self, blocks: int) -> np.ndarray:
        return self.origin + self.step * np.arange(blocks * self.steps_per_block + 1)

    def in_steps(self, days: np.ndarray) -> np.ndarray:
        return (days - self.origin) / self.step

    def blocks_holding(self, edges: np.ndarray) -> np.ndarray:
        """Return the block in which the middle of each interval between `edges` falls."""
        return (((edges[:-1] + edges[1:]) / 2 - self.origin) // BLOCK).astype(int)

    def overlap(self, blocks: int, edges: np.ndarray) -> Float[np.ndarray, "interval block"]:
        """Return the days that each interval between `edges` shares with each block."""
        own = self.block_edges(blocks)
        return np.maximum(np.minimum(edges[1:, None], own[1:]) - np.maximum(edges[:-1, None], own[:-1]), 0)


def interval_means(edges: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Average a quantity that is constant between `edges` over the intervals between the `wanted` edges.

    Outside its record the quantity takes the mean of its values at that time of year.
    """
    days = np.arange(math.floor(wanted[0]), math.ceil(wanted[-1]) + 1)
    recorded_days = np.arange(edges[0], edges[-1])
    recorded = np.repeat(values, np.diff(edges).astype(int))
    day_of_year = np.minimum(recorded_days % YEAR, 364).astype(int)
    times = np.bincount(day_of_year, minlength=365)
    climatology = np.where(times > 0, np.bincount(day_of_year, recorded, 365) / np.maximum(times, 1), recorded.mean())
    daily = climatology[np.minimum(days[:-1] % YEAR, 364).astype(int)]
    inside = (days[:-1] >= edges[0]) & (days[:-1] < edges[-1])
    daily[inside] = recorded[(days[:-1][inside] - edges[0]).astype(int)]
    return np.diff(np.interp(wanted, days, np.append(0.0, np.cumsum(daily)))) / np.diff(wanted)
