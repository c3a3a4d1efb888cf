"""Rolling-origin evaluation of forecasts against a seasonal naive baseline, and its scores (CRPS, WIS, coverage).

It serves one place or many.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from jaxmal._errors import InputError, SolverError, require_count
from jaxmal.forecasting.copula import JointRng
from jaxmal.forecasting.forecasts import DEFAULT_DRAWS, LEVELS, MAX_HORIZON, predictive_draws, quantiles
from jaxmal.forecasting.panel import JOINT_DRAWS, TOTAL, Arrays, ArrayStore, Calendar, estimate_sharing, resumable_map
from jaxmal.forecasting.totals import is_total, label_of, totals_of
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.inputs import Data, Population, observed_span, one_series
from jaxmal.inference.surveillance.settings import (
    Config,
    Settings,
    complete_settings,
    covariates_named,
    gather_settings,
    shows_change,
)
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.checks import screened
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries

OURS = "jaxmal"
NAIVE = "seasonal naive"
SCORES = ["crps_log", "wis", "coverage50", "coverage90"]
_USUAL_STRIDE_DAYS = 152  # five months, so that the origins fall in every season

Predictive = Real[np.ndarray, "draw horizon"]
ByHorizon = Float[np.ndarray, " horizon"]


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: A row for each model, origin and observed horizon; of many places, for each location too.
    """

    scores: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Mean scores by horizon, then over all of them, with the models side by side. Totals are left out.

        Returns:
            A table with a row for each horizon, and one for all.
        """
        rows = self.scores[~self.scores["location"].map(is_total)] if "location" in self.scores else self.scores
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
        places, total = (
            own["held90"][rows].mean() for rows in (~own["location"].map(is_total), own["location"] == TOTAL)
        )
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
    lengths = training_lengths(screened(series, settings.keep_counts)[0], horizon, origins, stride)
    table, _ = RollingOrigin([series], settings, horizon).evaluate(lengths, {}, progress)
    return Backtest(table.drop(columns="location"))


@dataclass(frozen=True)
class RollingOrigin:
    """Refits `places` at past dates and scores their forecasts. An origin is a number of periods of their calendar.

    A `joint` backtest draws the places together, scores their totals too, and skips a place that cannot be fitted.
    `pool` gives each place's settings from all the training series and the common settings.
    """

    places: Sequence[CaseSeries]
    settings: Settings
    horizon: int
    joint: bool = False
    pool: Callable[[list[CaseSeries], Settings], dict[str, Settings]] | None = None

    @functools.cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.places)

    def evaluate(self, lengths: Sequence[int], store: ArrayStore, progress: bool) -> tuple[pd.DataFrame, list[str]]:
        """Return the scores by location, model, origin and observed horizon, and the place of each skipped forecast.

        A period's totals, of the country and of each region, are over the places with both a forecast and a count.
        """
        tables: list[pd.DataFrame] = []
        skipped = []
        believed = [screened(series, self.settings.keep_counts)[0] for series in self.places]
        for number, length in enumerate(lengths, 1):
            forecasts = self.forecasts(length, store, f"Origin {number} of {len(lengths)}" if progress else "")
            origin = self.calendar.end[length - 1]
            counts, seen_draws = {}, {}
            for series, kept in zip(self.places, believed, strict=True):
                complete = self.calendar.align(series, kept.cases / series.completeness)
                observed = complete[length : length + self.horizon]
                is_seen = np.isfinite(observed)
                if series.location not in forecasts:
                    skipped += [series.location] if is_seen.any() else []
                    continue
                draws = {OURS: forecasts[series.location], NAIVE: self._naive(series, length, len(tables))}
                counts[series.location] = observed
                for model in draws:
                    table = scores(draws[model], observed)
                    tables.append(_labelled(table, location=label_of(series.location), model=model, origin=origin))
                    seen_draws[model, series.location] = draws[model] * is_seen
            for label, inside in totals_of(self.places).items() if self.joint else ():
                scored_places = [location for location in inside if location in counts]
                observed = pd.DataFrame([counts[location] for location in scored_places]).sum(min_count=1).to_numpy()
                for model in (OURS, NAIVE) if scored_places else ():
                    total = np.sum([seen_draws[model, location] for location in scored_places], axis=0)
                    tables.append(_labelled(scores(total, observed), location=label, model=model, origin=origin))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(), skipped

    def forecasts(self, length: int, store: ArrayStore, label: str = "") -> dict[str, Predictive]:
        """Fit each place to the first `length` periods, and draw the periods that follow."""
        pasts = self._training_series(length)
        if not pasts:
            return {}
        named = {f"{series.location} after {length}": series for series in self.places if series.location in pasts}
        own_settings = {location: settings_at(self.settings, past) for location, past in pasts.items()}
        if self.pool and not all(name in store for name in named):
            common = functools.reduce(settings_at, pasts.values(), self.settings)
            own_settings = self.pool(list(pasts.values()), common)
        sharing = estimate_sharing(list(pasts.values())) if self.joint else None

        def refit(series: CaseSeries) -> Arrays:
            past = pasts[series.location]
            span = self.calendar.span(past)
            gap = length - span.stop
            # These depend on the dates alone. Left to each origin, they could change as the series grows.
            full = complete_settings(self.settings, series)
            settings = gather_settings(
                own_settings[series.location], outbreak=full.outbreak, transmission=full.transmission
            )
            rng = np.random.default_rng([settings.seed, length])
            count = DEFAULT_DRAWS // 2
            periods = len(self.calendar) - span.start
            if sharing is not None:
                rng = JointRng(settings.seed, series.location, series.region, sharing)
                count = JOINT_DRAWS
                periods = len(self.calendar)
            try:
                fit = fit_series(past, settings, periods=periods, only_forecasts=True)
                return {"draws": predictive_draws(fit, gap + self.horizon, count, rng, periods=periods)[:, gap:]}
            except (InputError, SolverError):
                if not self.joint:
                    raise
                return {}

        resumable_map(refit, named, store, label)
        return {series.location: found["draws"] for name, series in named.items() if (found := store[name])}

    def _training_series(self, length: int) -> dict[str, CaseSeries]:
        pasts = {}
        for series in self.places:
            if (known := length - self.calendar.span(series).start) > 0:
                try:
                    pasts[series.location] = observed_span(training_series(series, known))
                except InputError:
                    if not self.joint:
                        raise
        return pasts

    def _naive(self, series: CaseSeries, length: int, stream: int) -> Predictive:
        span = self.calendar.span(series)
        gap = max(length - span.stop, 0)
        rng = np.random.default_rng([self.settings.seed, length, stream] if self.joint else self.settings.seed)
        past, _ = screened(series.head(length - span.start), self.settings.keep_counts)
        draws = seasonal_naive(past, gap + self.horizon, rng)[:, gap:]
        return draws[:JOINT_DRAWS] if self.joint else draws


def training_lengths(series: CaseSeries, horizon: int, origins: int, stride: int | None = None) -> Sequence[int]:
    """The number of periods before each origin. The last origin leaves one whole horizon of data."""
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


def training_series(series: CaseSeries, length: int) -> CaseSeries:
    """The first `length` periods, without the later populations."""
    return replace(series.head(length), growth=np.empty(0))


def settings_at(settings: Settings, past: CaseSeries) -> Settings:
    """Drop from `settings` a change in reporting that comes after `past`, or too late in it to be estimated."""
    settings = settings.model_copy(update={"past": None})  # campaigns may postdate it too, and affect no forecast
    if not settings.reporting_change or shows_change(settings, past):
        return settings
    priors = {name: prior for name, prior in settings.priors.items() if name != "reporting_step"}
    return settings.model_copy(update={"reporting_change": None, "priors": priors})


def forecast_from(series: CaseSeries, length: int, horizon: int, settings: Settings) -> Predictive:
    """Draw the `horizon` periods after the first `length`, from a fit that has seen no later count."""
    return RollingOrigin([series], settings, horizon).forecasts(length, {})[series.location]


def scored(model: str, draws: Predictive, series: CaseSeries, length: int) -> pd.DataFrame:
    """Score any model's forecast from one origin, against the counts scaled up to complete reporting."""
    observed = (series.cases / series.completeness)[length : length + draws.shape[1]]
    return _labelled(scores(draws, observed), model=model, origin=series.end[length - 1])


def _labelled(table: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    return table.assign(**labels)[[*labels, *table.columns]]


def crps(draws: Predictive, observed: ByHorizon) -> ByHorizon:
    """The continuous ranked probability score (Gneiting and Raftery 2007), from the sorted draws."""
    count = len(draws)
    spread = (2 * np.arange(1, count + 1) - count - 1) @ np.sort(draws, axis=0) / count**2
    return np.abs(draws - observed).mean(axis=0) - spread


def weighted_interval_score(draws: Predictive, observed: ByHorizon) -> ByHorizon:
    """The WIS over the hubs' 23 levels, which is twice the mean quantile loss (Bracher et al. 2021)."""
    levels = np.array(LEVELS)[:, None]
    errors = observed - quantiles(draws, LEVELS)
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0)


def randomised_coverage(draws: Predictive, observed: ByHorizon, level: float) -> ByHorizon:
    """Randomised coverage: the chance that the central interval holds each count, with ties broken at random.

    Where many draws are zero, an interval that includes its limits holds more than its `level`.
    """
    below = np.mean(draws < observed, axis=0)
    up_to = np.mean(draws <= observed, axis=0)
    low, high = (1 - level) / 2, (1 + level) / 2
    inside = np.clip(up_to, low, high) - np.clip(below, low, high)
    return np.where(up_to > below, inside / np.maximum(up_to - below, 1e-12), (low <= below) & (below <= high))


def scores(draws: Predictive, observed: ByHorizon) -> pd.DataFrame:
    """Score a forecast, with a row for each horizon that was observed."""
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
        "held90": randomised_coverage(draws, observed, 0.9),
    }
    return pd.DataFrame(table)[np.isfinite(observed)]


def seasonal_naive(past: CaseSeries, horizon: int, rng: np.random.Generator) -> Predictive:
    """Draw around the latest count at that time of year, with the log-scale spread of that rule's past errors.

    With under a year and a quarter of data the season is one period long, which makes it a random walk.
    """
    level = np.log1p(past.cases / past.completeness)
    season = round(YEAR / _period_days(past))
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
