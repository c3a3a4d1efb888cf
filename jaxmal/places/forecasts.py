"""`forecast_places` and `backtest_places`: joint forecasts and backtests of a country's places and their totals."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning, require_count
from jaxmal._files import PathLike, csv_text, file_digest
from jaxmal.forecasting.backtesting import Backtest, RollingOrigin, training_lengths
from jaxmal.forecasting.forecasts import (
    DEFAULT_DRAWS,
    FORECAST_FILES,
    HUB_FILE,
    MAX_HORIZON,
    SUMMARY_FILE,
    SUMS_FILE,
    Forecast,
    forecast_panel,
    read_future,
)
from jaxmal.forecasting.panel import (
    JOINT_DRAWS,
    Arrays,
    ArrayStore,
    Calendar,
    Checkpoints,
    resumable_map,
    total_of,
)
from jaxmal.forecasting.totals import label_of, totals_of
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.settings import Settings, gather_settings
from jaxmal.places.country import SCORES_FILE, Country, panel_digest
from jaxmal.places.page import write_national_page
from jaxmal.places.pooling import pooled_settings
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup

_MAX_VALUES = 100_000_000


def forecast_places(
    folder: PathLike,
    horizon: int,
    *,
    covariate_file: PathLike | None = None,
    samples: int = 0,
    seed: int = 0,
    progress: bool = True,
) -> dict[str, Forecast]:
    """Forecast every place that `fit_places` fitted, write the tables in `folder`, and renew its page.

    A place whose fit did not converge, or that stopped reporting over a year ago, is left out and named in a warning.
    After an interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        horizon: How many periods, counted from the last that any place reported.
        covariate_file: The covariates' future, for all places or by place. Without it, past years stand in.
        samples: How many joint trajectories to write after the quantiles.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        A `Forecast` by location, with the total first, under "all", and then each region's, as "North (region)". A
        place called "all" is under "all_". Row d of every forecast's draws is one future of the whole country.
    """
    require_count("horizon", horizon, 1, MAX_HORIZON)
    require_count("samples", samples, 0, DEFAULT_DRAWS)
    require_count("seed", seed, 0, 2**32 - 1)
    country = Country(folder)
    country.require_total()
    count = max(JOINT_DRAWS, samples)
    if count * horizon * len(country) > _MAX_VALUES:
        raise InputError(f"{horizon} periods of {len(country)} places would not fit in memory. Ask for fewer.")
    calendar = country.calendar
    country.require_replaceable(*FORECAST_FILES)

    def covariates(fit: Fit, periods: int) -> Arrays | None:
        return None if covariate_file is None else read_future(fit, covariate_file, periods)

    digests = [country.fit_id, file_digest(covariate_file) if covariate_file else None]
    checkpoints = Checkpoints(country.folder, "forecast", [horizon, count, seed, *digests])
    forecast_panel(country, horizon, count, seed, covariates, checkpoints, "Forecasting" if progress else "")

    results = [(counts, checkpoints[location]) for location, counts in country.counts.items()]
    places = {label_of(counts.location): _on_calendar(counts, result, calendar) for counts, result in results}
    draws = {label_of(counts.location): result["draws"] for counts, result in results}
    totals = {}
    for label, inside in totals_of(places.values()).items():
        totals[label] = total_of([places[location] for location in inside], label)
        draws[label] = np.sum([draws[location] for location in inside], axis=0)
    rule = country.settings.threshold
    forecasts = {label: Forecast(one, draws[label], threshold_rule=rule) for label, one in (totals | places).items()}
    _save(country, forecasts, samples)
    checkpoints.clear()
    write_national_page(country.folder)
    return forecasts


def _on_calendar(counts: CaseSeries, result: Arrays, calendar: Calendar) -> CaseSeries:
    """A place's counts under its label, on the whole calendar so that its forecast starts with the others."""
    series = CaseSeries(label_of(counts.location), calendar.start, calendar.end, calendar.align(counts, counts.cases))
    completeness = np.nan_to_num(calendar.align(counts, result["completeness"]), nan=1)
    return dataclasses.replace(series, completeness=completeness, region=counts.region)


def _save(country: Country, forecasts: Mapping[str, Forecast], samples: int) -> None:
    hub = pd.concat([ahead.hubverse(samples) for ahead in forecasts.values()], ignore_index=True)
    # These draws are joint, which hubs are told by ids that all places share.
    tables = {HUB_FILE: hub.assign(output_type_id=hub["output_type_id"].str.partition("-")[0])}
    for name, of in ((SUMMARY_FILE, Forecast.summary), (SUMS_FILE, Forecast.total)):
        table = pd.concat(map(of, forecasts.values()), keys=list(forecasts), names=["location"])
        tables[name] = country.noting_left_out(table.reset_index("location"))
    country.save({name: csv_text(table) for name, table in tables.items()})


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
    scores gain a `location`, which is "all" for the total and such as "North (region)" for a region's. After an
    interruption, the same call goes on.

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
    country = Country(folder)
    country.require_total()
    country.require_replaceable(SCORES_FILE)
    lengths = training_lengths(total_of(list(country.counts.values()), "The run"), horizon, origins, stride)
    settings = gather_settings(country.settings, method=method)
    series: dict[str, CaseSeries] = {}
    resumable_map(_series_to_refit, country, series, f"Opening {len(country)} places" if progress else "")
    places = list(series.values())
    checkpoints = Checkpoints(country.folder, "backtest", [panel_digest(places, settings), country.is_pooled, horizon])
    table = scores_of_places(places, settings, country.is_pooled, lengths, horizon, checkpoints, progress)
    country.save({SCORES_FILE: csv_text(country.noting_left_out(table))})
    write_national_page(country.folder)
    checkpoints.clear()
    return Backtest(table)


def _series_to_refit(fit: Fit) -> CaseSeries:
    _ = settings_of(fit).declaration  # refuses a user's own model, whose code was not saved
    return fit.series


def scores_of_places(
    places: Sequence[CaseSeries],
    settings: Settings,
    pool: bool,
    lengths: Sequence[int],
    horizon: int,
    store: ArrayStore,
    progress: bool = False,
) -> pd.DataFrame:
    """Run a joint backtest, and return the content of backtest.csv. `lengths` count periods of the places' calendar."""

    def pooled(pasts: list[CaseSeries], common: Settings) -> dict[str, Settings]:
        return pooled_settings(pasts, common, len(Calendar(places)), store, progress, second_stage=False)

    backtest = RollingOrigin(places, settings, horizon, joint=True, pool=pooled if pool else None)
    table, skipped = backtest.evaluate(lengths, store, progress)
    if table.empty:
        raise InputError("No place can be fitted at these origins. Lower --origins or --stride.")
    if skipped:
        names = markup.listed(map(repr, dict.fromkeys(skipped)), 5)
        message = f"{len(skipped)} forecasts are left out, for too little data before the origin or a failed fit"
        warnings.warn(f"{message}: {names}.", JaxmalWarning, stacklevel=3)
    return table
