"""Forecasts from rolling origins, scored against what happened and against a seasonal naive forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, require_count
from jaxmal._parallel import progress_bar
from jaxmal.forecasting.forecasts import DEFAULT_DRAWS, LEVELS, MAX_HORIZON, predictive_draws, quantiles
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.inputs import Data, Population, one_series
from jaxmal.inference.surveillance.settings import (
    Config,
    Settings,
    completed,
    covariates_named,
    gather_settings,
    shows_change,
)
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score (Gneiting and Raftery 2007), from the sorted draws."""
    count = len(draws)
    spread = (2 * np.arange(1, count + 1) - count - 1) @ np.sort(draws, axis=0) / count**2
    return np.abs(draws - observed).mean(axis=0) - spread


def weighted_interval_score(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Over the hubs' 23 levels, where it is twice the mean quantile loss (Bracher et al. 2021)."""
    levels, errors = np.array(LEVELS)[:, None], observed - quantiles(draws, LEVELS)
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0)


def held(draws: np.ndarray, observed: np.ndarray, level: float) -> np.ndarray:
    """The chance that the central interval holds each count when ties are broken at random.

    Where many draws are zero, an interval that includes its limits holds more than its `level`.
    """
    below, up_to = np.mean(draws < observed, axis=0), np.mean(draws <= observed, axis=0)
    low, high = (1 - level) / 2, (1 + level) / 2
    inside = np.clip(up_to, low, high) - np.clip(below, low, high)
    return np.where(up_to > below, inside / np.maximum(up_to - below, 1e-12), (low <= below) & (below <= high))


def scores(draws: np.ndarray, observed: np.ndarray) -> pd.DataFrame:
    """A row for each horizon that was observed."""
    low, lower, median, upper, high = quantiles(draws, (0.05, 0.25, 0.5, 0.75, 0.95))
    table = {
        "horizon": np.arange(1, len(observed) + 1),
        "cases": observed,
        "median": median,
        "q05": low,
        "q95": high,
        "crps_log": crps(np.log1p(draws), np.log1p(observed)),
        "wis": weighted_interval_score(draws, observed),
        "coverage50": (lower <= observed) & (observed <= upper),
        "coverage90": (low <= observed) & (observed <= high),
        "held90": held(draws, observed, 0.9),
    }
    return pd.DataFrame(table)[np.isfinite(observed)]


TOTAL = "all"  # the location of the rows that add up many places
OURS, NAIVE = "jaxmal", "seasonal naive"
SCORES = ["crps_log", "wis", "coverage50", "coverage90"]
_USUAL_STRIDE_DAYS = 152  # five months, so that the origins fall in every season


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: A row for each model, origin and observed horizon; of many places, for each location too.
    """

    scores: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Mean scores by horizon, then over all of them, with the models side by side. A total is left out.

        Returns:
            A table with a row for each horizon, and one for all.
        """
        rows = self.scores[self.scores["location"] != TOTAL] if "location" in self.scores else self.scores
        both = pd.concat([rows, rows.assign(horizon="all")])
        means = both.astype(dict.fromkeys(SCORES, float)).pivot_table(SCORES, "horizon", "model", sort=False)
        return means.loc[[*sorted(set(rows["horizon"])), "all"], SCORES]

    def verdict(self) -> str:
        """In plain words, whether and where jaxmal beat the seasonal naive forecast.

        Returns:
            A few sentences.
        """
        table = self.summary()
        ours, naive = (table["crps_log", model] for model in (OURS, NAIVE))
        lost = [str(horizon) for horizon in table.index[:-1] if ours[horizon] > naive[horizon]]
        outcome = "beat" if ours["all"] < naive["all"] else "LOST to"
        words = f"jaxmal {outcome} the seasonal naive forecast: CRPS {ours['all']:.3g} against {naive['all']:.3g}."
        if lost:
            words += f" It was the worse at horizon{'s' * (len(lost) > 1)} {', '.join(lost)}."
        if "location" not in self.scores:
            return f"{words} Its 90% intervals held {table['coverage90', OURS]['all']:.0%} of the counts."
        own = self.scores[self.scores["model"] == OURS]
        places, total = (own.loc[(own["location"] == TOTAL) == which, "held90"].mean() for which in (False, True))
        return f"{words} Its 90% intervals held {places:.0%} of the places' counts and {total:.0%} of the totals."


def backtest(
    data: Data,
    *,
    horizon: int = 6,
    origins: int = 8,
    stride: int | None = None,
    population: Population = None,
    config: Config = None,
    progress: bool = True,
) -> Backtest:
    """Score forecasts on the past: at each of several dates, fit what was known by then and predict what followed.

    Args:
        data: One place's counts, as for `fit`.
        horizon: How many periods ahead to score.
        origins: How many dates to forecast from.
        stride: The periods between those dates. By default it suits the length of the series.
        population: Its people, as for `fit`.
        config: Settings as for `fit`, except that the method is "fast" unless they say otherwise.
        progress: Whether to show a progress bar.

    Returns:
        The scores of jaxmal and of the simple forecasts that it should beat.
    """
    settings = gather_settings(config)
    if "method" not in settings.model_fields_set:
        settings = gather_settings(settings, method="fast")
    series = one_series(data, population, covariates_named(settings))
    series.require_fittable()
    # Left to each origin, these could change as the series grows. They depend on its dates alone.
    whole = completed(settings, series)
    settings = gather_settings(settings, outbreak=whole.outbreak, transmission=whole.transmission)
    tables = []
    lengths = training_lengths(series, horizon, origins, stride)
    with progress_bar("Refitting", len(lengths), progress) as advance:
        for length in lengths:
            naive = seasonal_naive(series.head(length), horizon, np.random.default_rng(settings.seed))
            for model, draws in ((OURS, forecast_from(series, length, horizon, settings)), (NAIVE, naive)):
                tables.append(scored(model, draws, series, length))
            advance(1)
    return Backtest(pd.concat(tables, ignore_index=True))


def training_lengths(series: CaseSeries, horizon: int, origins: int, stride: int | None = None) -> Sequence[int]:
    """How many periods each origin has behind it. The last leaves one whole horizon of data."""
    require_count("horizon", horizon, 1, MAX_HORIZON)
    require_count("origins", origins, 1, 1000)
    seen = np.flatnonzero(np.isfinite(series.cases))
    last = seen[-1] + 1 - horizon
    least = max(seen[MIN_OBSERVED_PERIODS - 1], np.argmax(series.cases > 0)) + 1
    if stride is None:
        room = (last - max(least, (seen[0] + last) // 2)) // max(origins - 1, 1)
        stride = int(max(min(round(_USUAL_STRIDE_DAYS / _period_days(series)), room), 1))
    require_count("stride", stride, 1, len(series))
    if last - stride * (origins - 1) < least:
        raise InputError(
            f"{series.location} is too short for {origins} origins {stride} apart and a horizon of {horizon}: the "
            f"first needs {MIN_OBSERVED_PERIODS} observed periods and a case before it. Lower --origins or --horizon."
        )
    return range(last - stride * (origins - 1), last + 1, stride)


def known_at(series: CaseSeries, length: int) -> CaseSeries:
    """The first `length` periods, without the later populations."""
    return replace(series.head(length), growth=np.empty(0))


def settings_at(settings: Settings, past: CaseSeries) -> Settings:
    """Without a change in reporting that is still to come after `past`, or too recent to tell."""
    settings = settings.model_copy(update={"past": None})  # campaigns may be still to come too, and move no forecast
    if not settings.reporting_change or shows_change(settings, past):
        return settings
    priors = {name: prior for name, prior in settings.priors.items() if name != "reporting_step"}
    return settings.model_copy(update={"reporting_change": None, "priors": priors})


def forecast_from(series: CaseSeries, length: int, horizon: int, settings: Settings) -> np.ndarray:
    """Draws of the `horizon` periods after the first `length`. Of later periods it uses only how many there are."""
    past = known_at(series, length)
    seen = np.flatnonzero(np.isfinite(past.cases))
    periods, gap = len(series) - int(seen[0]), length - 1 - int(seen[-1])
    fit = fit_series(past, settings_at(settings, past), periods=periods)
    rng = np.random.default_rng([settings.seed, length])
    return predictive_draws(fit, gap + horizon, DEFAULT_DRAWS // 2, rng, periods=periods)[:, gap:]


def scored(model: str, draws: np.ndarray, series: CaseSeries, length: int) -> pd.DataFrame:
    """Forecasts are of complete reports, so they meet the counts made up to that."""
    table = scores(draws, (series.cases / series.completeness)[length : length + draws.shape[1]])
    table.insert(0, "origin", series.end[length - 1])
    table.insert(0, "model", model)
    return table


def seasonal_naive(past: CaseSeries, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Draws about the latest count at that time of year, as wide on the log scale as such guesses have been wrong.

    With under a year and a quarter of data the season is one period long, which makes it a random walk.
    """
    level, season = np.log1p(past.cases / past.completeness), round(YEAR / _period_days(past))
    season = season if len(past) >= 1.25 * season else 1
    changes = level[season:] - level[:-season]
    spread = np.sqrt(np.nanmean(changes**2)) if np.isfinite(changes).any() else np.nanstd(level)
    draws = []
    for target in range(len(past), len(past) + horizon):
        known = [at for at in range(target, -1, -season) if at < len(past) and np.isfinite(level[at])]
        at = known[0] if known else np.flatnonzero(np.isfinite(level))[-1]
        draws.append(rng.normal(level[at], spread * np.sqrt(np.ceil((target - at) / season)), DEFAULT_DRAWS))
    return np.round(np.expm1(np.maximum(draws, 0))).T


def _period_days(series: CaseSeries) -> float:
    return float(np.diff(period_edges(series)).mean())
