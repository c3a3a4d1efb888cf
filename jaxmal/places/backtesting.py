"""Forecasts of many places and their total from past dates, each time from the data before."""

import functools
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal._files import PathLike, require_writable, spreadsheet_safe, write_text
from jaxmal._parallel import progress_bar
from jaxmal.forecasting.backtesting import (
    NAIVE,
    OURS,
    Backtest,
    known_at,
    scores,
    seasonal_naive,
    settings_at,
    training_lengths,
)
from jaxmal.forecasting.copula import JointRng
from jaxmal.forecasting.forecasts import predictive_draws
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results.result import settings_of
from jaxmal.inference.surveillance.settings import Settings, completed, gather_settings
from jaxmal.places.country import TOTAL, Country, label_of
from jaxmal.places.forecasts import DRAWS
from jaxmal.places.pooling import pooled_settings
from jaxmal.places.resuming import Checkpoints, panel_fingerprint, side_by_side
from jaxmal.places.totals import Calendar, sharing_of, total_of
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup

SCORES_FILE = "backtest.csv"


def backtest_places(
    folder: PathLike,
    *,
    horizon: int = 6,
    origins: int = 8,
    stride: int | None = None,
    method: str = "fast",
    progress: bool = True,
) -> Backtest:
    """Backtest every place that `fit_places` fitted, and their total, and write backtest.csv in `folder`.

    At each origin the places are fitted again with the run's settings, pooled if it was, to the past alone. The
    scores gain a `location`, which is "all" for the total. After an interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        horizon: How many periods ahead to score.
        origins: How many dates to forecast from.
        stride: The periods between those dates. By default it suits the length of the series.
        method: "fast" or "nuts", for the fits at those dates.
        progress: Whether to show a progress bar.

    Returns:
        The scores of each place and of their total.
    """
    country = Country.open(folder)
    require_writable(country.folder, "DIR")
    counts = [place.counts for place in country.places.values()]
    lengths = training_lengths(total_of(counts, "The run"), horizon, origins, stride)
    settings, every = gather_settings(country.settings(), method=method), []
    for fit in country.fits("Opening" if progress else ""):
        settings_of(fit).declaration  # noqa: B018  (it refuses a user's own model, whose code was not saved)
        every.append(fit.series)
    kept = Checkpoints(country.folder, "backtest", [panel_fingerprint(every, settings), country.is_pooled, horizon])
    table = scores_of_places(every, settings, country.is_pooled, lengths, horizon, kept, progress)
    cells = table.assign(location=table["location"].map(spreadsheet_safe))
    write_text(country.folder / SCORES_FILE, cells.to_csv(index=False, lineterminator="\n"))
    kept.clear()
    return Backtest(table)


def scores_of_places(
    every: Sequence[CaseSeries],
    settings: Settings,
    pool: bool,
    lengths: Sequence[int],
    horizon: int,
    kept: Checkpoints,
    progress: bool = False,
) -> pd.DataFrame:
    """A row for each location, model, origin and observed horizon. `lengths` count periods of the places' calendar.

    A period's total is over the places that have both a forecast and a count for it.
    """
    calendar, missed = Calendar(every), []
    tables: list[pd.DataFrame] = []
    for number, length in enumerate(lengths, 1):
        totals, observed_total = (
            {model: np.zeros((DRAWS, horizon)) for model in (OURS, NAIVE)},
            np.full(horizon, np.nan),
        )
        label = f"Origin {number} of {len(lengths)}" if progress else ""
        for series, draws in _forecasts(every, calendar, length, settings, pool, horizon, kept, label):
            observed = calendar.spread(series, series.cases / series.completeness)[length : length + horizon]
            if draws is None:
                missed += [series.location] * bool(np.isfinite(observed).any())
                continue
            gap = max(length - calendar.span(series).stop, 0)
            rng = np.random.default_rng([settings.seed, length, len(tables)])
            naive = seasonal_naive(series.head(length - calendar.span(series).start), gap + horizon, rng)[:DRAWS, gap:]
            for model, values in ((OURS, draws), (NAIVE, naive)):
                tables.append(_labelled(scores(values, observed), label_of(series.location), model, calendar, length))
                totals[model] += values * np.isfinite(observed)
            observed_total = np.where(np.isfinite(observed), np.nan_to_num(observed_total) + observed, observed_total)
        tables += [_labelled(scores(totals[model], observed_total), TOTAL, model, calendar, length) for model in totals]
    if (table := pd.concat(tables, ignore_index=True)).empty:
        raise InputError("No place can be fitted at these origins. Lower --origins or --stride.")
    if missed:
        names = markup.listed(map(repr, dict.fromkeys(missed)), 5)
        message = f"{len(missed)} forecasts are left out, for too little data before the origin or a failed fit"
        warnings.warn(f"{message}: {names}.", JaxmalWarning, stacklevel=3)
    return table


def _labelled(table: pd.DataFrame, location: str, model: str, calendar: Calendar, length: int) -> pd.DataFrame:
    labels = {"location": location, "model": model, "origin": calendar.end[length - 1]}
    return table.assign(**labels)[[*labels, *table.columns]]


def _forecasts(
    every: Sequence[CaseSeries],
    calendar: Calendar,
    length: int,
    settings: Settings,
    pool: bool,
    horizon: int,
    kept: Checkpoints,
    label: str,
) -> Iterator[tuple[CaseSeries, np.ndarray | None]]:
    """Each series with joint draws of the periods after the calendar's first `length`, or with None."""
    pasts = {}
    for series in every:
        if (known := length - calendar.span(series).start) > 0:
            try:
                pasts[series.location] = observed_span(known_at(series, known))
            except InputError:
                continue
    done = {location: found for location in pasts if (found := kept.get(f"{location} after {length}"))}
    own = {location: settings_at(settings, past) for location, past in pasts.items()}
    if pool and len(done) < len(pasts):
        common = functools.reduce(settings_at, pasts.values(), settings)
        own = pooled_settings([*pasts.values()], common, len(calendar), kept, bool(label))
    sharing = sharing_of([*pasts.values()]) if pasts else None

    def one(series: CaseSeries) -> np.ndarray | None:
        if (location := series.location) in done:
            return done[location]["draws"]
        if (past := pasts.get(location)) is None or sharing is None:
            return None
        # Left to each origin, these could change as the series grows. They depend on its dates alone.
        whole = completed(settings, series)
        chosen = gather_settings(own[location], outbreak=whole.outbreak, transmission=whole.transmission)
        gap, rng = length - calendar.span(past).stop, JointRng(settings.seed, location, series.region, sharing)
        try:
            fit = fit_series(past, chosen, periods=len(calendar))
            draws = predictive_draws(fit, gap + horizon, DRAWS, rng, periods=len(calendar))[:, gap:]
        except (InputError, SolverError):
            return None
        kept.put(f"{location} after {length}", {"draws": draws})
        return draws

    with progress_bar(label, len(every), bool(label)) as advance:
        for series, draws in zip(every, side_by_side(one, every), strict=True):
            yield series, draws
            advance(1)
