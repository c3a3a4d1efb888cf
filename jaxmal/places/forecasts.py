"""A forecast of every place in a run, and of their total."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, SolverError, require_count, within
from jaxmal._files import Json, PathLike, require_writable, spreadsheet_safe, write_text
from jaxmal.forecasting.forecasts import DEFAULT_DRAWS, MAX_HORIZON, Forecast, predictive_draws, quantiles, read_future
from jaxmal.inference.results.result import Fit
from jaxmal.places.country import FORECAST_SUMS_FILE, TOTAL, Country, label_of
from jaxmal.places.page import write_national_page
from jaxmal.places.resuming import LEDGER_FILE, Checkpoints, side_by_side
from jaxmal.places.totals import Calendar, total_of
from jaxmal.reader.series import CaseSeries

DRAWS = 1000  # of each place, which is as many as a fast fit holds
_MOST_VALUES = 100_000_000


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

    After an interruption, the same call goes on.

    Args:
        folder: What `fit_places` wrote.
        horizon: How many periods, counted from the last that any place reported.
        covariate_file: The covariates' future, for all places or by place. Without it, past years stand in.
        samples: How many joint trajectories to write after the quantiles.
        seed: The same one gives the same result.
        progress: Whether to show a progress bar.

    Returns:
        A `Forecast` by location, with the total first, under "all"; a place of that name is under "all_". Row d of
        every forecast's draws is one future of the whole country.
    """
    require_count("horizon", horizon, 1, MAX_HORIZON)
    require_count("samples", samples, 0, DEFAULT_DRAWS)
    require_count("seed", seed, 0, 2**32 - 1)
    country, count = Country.open(folder), max(DRAWS, samples)
    if count * horizon * len(country.places) > _MOST_VALUES:
        raise InputError(f"{horizon} periods of {len(country.places)} places would not fit in memory. Ask for fewer.")
    require_writable(country.folder, "DIR")
    calendar = Calendar([place.counts for place in country.places.values()])
    country.warn_of_gaps()

    def one(fit: Fit) -> tuple[str, dict[str, np.ndarray]]:
        location, gap = fit.series.location, len(calendar) - calendar.span(fit.series).stop
        with within(location):
            future = None if covariate_file is None else read_future(fit, covariate_file, gap + horizon)
            rng = country.rng(location, seed)
            try:
                draws = predictive_draws(fit, gap + horizon, count, rng, future, len(calendar) + horizon)
            except SolverError as error:
                raise SolverError(f"{location}: {error}") from None
        return location, {"draws": draws[:, gap:], "completeness": fit.series.completeness}

    files = [country.folder / LEDGER_FILE, *filter(None, [covariate_file])]
    request: Json = [horizon, count, seed, *(hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files)]
    kept = Checkpoints(country.folder, "forecast", request)
    done = {location: found for location in country.places if (found := kept.get(location))}
    for location, found in side_by_side(one, country.fits("Forecasting" if progress else "", skip=set(done))):
        kept.put(location, found)
        done[location] = found

    every = {}
    for location, place in country.places.items():
        series = _up_to_date(place.counts, done[location]["completeness"], calendar)
        every[series.location] = Forecast(series, done[location]["draws"])
    total = total_of([ahead.series for ahead in every.values()], TOTAL)
    every = {TOTAL: Forecast(total, np.sum([ahead.draws for ahead in every.values()], axis=0)), **every}
    _save(country.folder, every, samples)
    kept.clear()
    write_national_page(country.folder)
    return every


def _up_to_date(counts: CaseSeries, completeness: np.ndarray, calendar: Calendar) -> CaseSeries:
    """Under its label, and on the whole calendar, so that its forecast starts when the others do."""
    cases, completeness = (calendar.spread(counts, values) for values in (counts.cases, completeness))
    whole = CaseSeries(label_of(counts.location), calendar.start, calendar.end, cases)
    return dataclasses.replace(whole, completeness=np.nan_to_num(completeness, nan=1), region=counts.region)


def _save(folder: Path, every: Mapping[str, Forecast], samples: int) -> None:
    hub, summaries, sums = [], [], []
    for label, ahead in every.items():
        table, cell = ahead.hubverse(samples), spreadsheet_safe(label)
        # These draws are joint, which hubs are told by ids that all places share.
        hub.append(table.assign(location=cell, output_type_id=table["output_type_id"].str.removesuffix(f"-{label}")))
        summaries.append(ahead.summary())
        summaries[-1].insert(0, "location", cell)
        dates = {"location": cell, "start": summaries[-1]["start"].iloc[0], "end": summaries[-1]["end"].iloc[-1]}
        median, low, high = quantiles(ahead.draws.sum(axis=1), (0.5, 0.05, 0.95))
        sums.append(pd.DataFrame([dates]).assign(median=median, q05=low, q95=high))
    for name, tables in (("forecast.csv", hub), ("forecast_summary.csv", summaries), (FORECAST_SUMS_FILE, sums)):
        write_text(folder / name, pd.concat(tables).to_csv(index=False, lineterminator="\n"))
