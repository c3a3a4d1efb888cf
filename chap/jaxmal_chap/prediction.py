"""Samples for one place: from a fit where it can have one, and otherwise from its counts alone."""

import dataclasses
import math
import zlib

import numpy as np

from jaxmal._errors import InputError, SolverError
from jaxmal.forecasting.backtesting import seasonal_naive
from jaxmal.forecasting.forecasts import predictive_draws
from jaxmal.inference.fitting import fit_series
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries

from .options import ChapOptions
from .tables import PredictionTask

_PERIODS_A_YEAR = {"monthly": 12, "weekly": 52}


def samples_for(task: PredictionTask, options: ChapOptions) -> tuple[np.ndarray, list[str]]:
    """Counts by sample and wanted row, and what the user should be warned of."""
    # Seeded by name, so that no place's samples depend on which others there are.
    rng = np.random.default_rng([options.seed, zlib.crc32(task.series.location.encode())])
    draws, notes = _draws(task, options, rng)
    return draws[:, task.wanted.to_numpy()], notes


def _draws(task: PredictionTask, options: ChapOptions, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    series = task.series
    shape = (options.samples, len(series) - task.origin)
    counts = series.cases[np.isfinite(series.cases)]
    if not counts.size:
        return np.zeros(shape), ["it has no observed count, so every sample is 0."]
    if counts.size < MIN_OBSERVED_PERIODS or not counts.any():
        short = f"it has {counts.size} of the {MIN_OBSERVED_PERIODS} observed periods that a fit needs"
        note = f"{short if counts.any() else 'every count is zero'}, so the samples are drawn about its latest counts."
        return _resampled(counts[-_PERIODS_A_YEAR[series.frequency] :], shape, rng), [note]
    reason = "it has no population"
    if np.isfinite(series.population).all():
        try:
            return _from_a_fit(task, options, rng)
        except (InputError, SolverError) as error:
            reason = f"its fit failed ({str(error).rstrip('.')})"
    naive = seasonal_naive(series.head(task.origin), shape[1], rng)[: options.samples]
    return naive, [f"{reason}, so the samples are a seasonal naive forecast."]


def _resampled(counts: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draw Poisson-gamma counts around a bootstrap of `counts`, with half a case added so that zeros are uncertain."""
    return rng.poisson(rng.gamma(rng.choice(counts, shape) + 0.5 / counts.size))


def _from_a_fit(task: PredictionTask, options: ChapOptions, rng: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    series = task.series
    origin = task.origin
    seen = np.flatnonzero(np.isfinite(series.cases))
    first = int(seen[0])
    after = int(seen[-1]) + 1
    varying = {name: values for name, values in series.covariates.items() if np.ptp(values[first:after]) > 0}
    notes = [f"{name} never varies, so it is left out." for name in series.covariates if name not in varying]
    if after < origin:
        notes.append(f"its last count is of {series.label(after - 1)}, so the forecast runs on from there.")

    past = dataclasses.replace(series, covariates=varying).head(origin)
    fit = fit_series(past, options.settings(), periods=_whole_years(past))
    if not fit.converged:
        notes.append("its fit did not converge, so the forecast is unreliable.")
    future = {name: values[after:] for name, values in varying.items()}
    draws = predictive_draws(fit, len(series) - after, options.samples, rng, future, _whole_years(series))
    return draws[:, origin - after :], notes


def _whole_years(series: CaseSeries) -> int:
    """The length rounded up, so that all places and a year of successive predictions share one compiled program."""
    year = _PERIODS_A_YEAR[series.frequency]
    return year * math.ceil(len(series) / year)
