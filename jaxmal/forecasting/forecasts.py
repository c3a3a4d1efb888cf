"""Posterior predictive forecasts of reported cases, blended with a statistical model, and their hubverse tables."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxmal._errors import InputError, SolverError, require_count, unknown_name
from jaxmal._files import PathLike, csv_text
from jaxmal._runtime import in_float64
from jaxmal.forecasting.alerts import epidemic_threshold, epidemic_thresholds
from jaxmal.forecasting.copula import apply_copula
from jaxmal.forecasting.gaussian_process import extrapolate, log_rate_quantiles
from jaxmal.forecasting.joint import JointForecast
from jaxmal.forecasting.panel import Arrays, Panel, Store
from jaxmal.forecasting.projection import Projection, expected_cases
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, id_of, is_surveillance, settings_of, warn_unless_converged
from jaxmal.inference.surveillance.settings import Settings, ThresholdRule, covariates_named
from jaxmal.posterior.problem import MAX_EXPECTED, draw_rates
from jaxmal.reader.cases import read_cases
from jaxmal.reader.series import CaseSeries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
DEFAULT_DRAWS = 4000
MAX_HORIZON = 3660
HUB_FILE = "forecast.csv"
SUMMARY_FILE = "forecast_summary.csv"
SUMS_FILE = "forecast_sums.csv"
FORECAST_FILES = (HUB_FILE, SUMMARY_FILE, SUMS_FILE)
_LONGEST_ID = 15  # characters, in FluSight's hub
_MAX_VALUES = 50_000_000
_LOG_OFFSET = 0.1  # cases; on the log scale, either model's certainty of none would otherwise overrule the other


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns. In a notebook it shows as its `summary`.

    Attributes:
        series: The counts that it follows.
        draws: Predicted reported cases, with a row for each draw and a column for each period ahead.
        fit_id: Identifies the fit that it came from, so that it is never saved or shown beside another.
        threshold_rule: The fit's setting `threshold`, by which the epidemic threshold is set.
    """

    series: CaseSeries
    draws: np.ndarray
    fit_id: str | None = None
    threshold_rule: ThresholdRule = "two-sd"

    def __repr__(self) -> str:
        return f"<Forecast of {self.series.location!r}: {self.draws.shape[1]} periods after {self.series.end[-1]}>"

    def summary(self) -> pd.DataFrame:
        """The forecast as a table.

        Returns:
            A row per period: the median, the 90% interval and the epidemic threshold in cases, and the chance of
            passing that threshold.
        """
        horizon = self.draws.shape[1]
        start, end = self.series.future_periods(horizon)
        median, low, high = quantiles(self.draws, (0.5, 0.05, 0.95))
        threshold = epidemic_thresholds(self.series, horizon, self.threshold_rule)
        chance = np.where(np.isnan(threshold), np.nan, np.mean(self.draws > threshold, axis=0))
        periods = {"horizon": np.arange(1, horizon + 1), "start": start, "end": end}
        return pd.DataFrame(periods).assign(median=median, q05=low, q95=high, threshold=threshold, chance_above=chance)

    def total(self) -> pd.DataFrame:
        """The cases of all the periods together. Its limits are narrower than the sums of the periods' limits.

        Returns:
            The one row of forecast_sums.csv, with the columns of `summary` but `horizon`.
        """
        start, end = self.series.future_periods(self.draws.shape[1])
        sums = self.draws.sum(axis=1)
        median, low, high = quantiles(sums, (0.5, 0.05, 0.95))
        threshold = epidemic_threshold(self.series, len(self.series) + np.arange(len(start)), self.threshold_rule)
        chance = np.mean(sums > threshold) if np.isfinite(threshold) else np.nan
        dates = pd.DataFrame({"start": start[:1], "end": end[-1:]})
        return dates.assign(median=median, q05=low, q95=high, threshold=threshold, chance_above=chance)

    def plot(self) -> "Figure":
        """Draw the latest cases, the forecast with its 50% and 90% intervals, and the epidemic threshold.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from jaxmal._notebook import forecast_figure

        return forecast_figure(self.series, self.draws, self.summary()["threshold"].to_numpy())

    def _repr_html_(self) -> str:
        from jaxmal._notebook import html_table

        note = "q05 to q95 is the 90% interval, and chance_above the chance of passing the epidemic threshold."
        return html_table(f"Forecast of reported cases in {self.series.location}", self.summary(), [note])

    def hubverse(self, samples: int = 0) -> pd.DataFrame:
        """The long table of forecast hubs: 23 quantiles for each horizon, then that many sample trajectories.

        Hubs read rows that share a sample id as one joint draw. A place is drawn alone, so its ids hold its name, or
        a checksum of it where they would pass the 15 characters that hubs allow.

        Args:
            samples: How many sample trajectories to add after the quantiles.

        Returns:
            A row for each quantile or sample at each horizon, with its `value` in cases.
        """
        require_count("samples", samples, 0, len(self.draws))
        chosen = self.draws[np.arange(samples) * len(self.draws) // max(samples, 1)]
        ends = self.series.future_periods(self.draws.shape[1])[1]
        reference = str(self.series.end[-1])
        place = self.series.location
        name_fits = len(f"s{samples}-{place}") <= _LONGEST_ID
        tag = place if name_fits else f"{zlib.crc32(place.encode(errors='backslashreplace')):08x}"
        kinds = {
            "quantile": ([f"{level:g}" for level in LEVELS], quantiles(self.draws, LEVELS)),
            "sample": ([f"s{index + 1}-{tag}"[:_LONGEST_ID] for index in range(samples)], chosen),
        }
        rows = [
            (reference, "inc cases", at + 1, str(end), place, kind, label, value)
            for kind, (labels, values) in kinds.items()
            for at, end in enumerate(ends)
            for label, value in zip(labels, values[:, at], strict=True)
        ]
        task = ["reference_date", "target", "horizon", "target_end_date", "location"]
        return pd.DataFrame(rows, columns=[*task, "output_type", "output_type_id", "value"])

    def save(self, folder: PathLike, *, samples: int = 0) -> Path:
        """Write forecast.csv, forecast_summary.csv and forecast_sums.csv, in place of any earlier forecast.

        Args:
            folder: Where to write them. A report written there then shows the forecast.
            samples: How many sample trajectories to write after the quantiles.

        Returns:
            The path of forecast.csv.
        """
        tables = {HUB_FILE: self.hubverse(samples), SUMMARY_FILE: self.summary(), SUMS_FILE: self.total()}
        results = ResultsFolder(folder)
        results.save({name: csv_text(table) for name, table in tables.items()}, self.fit_id or results.fit_id())
        return Path(folder) / HUB_FILE


def quantiles(draws: Shaped[np.ndarray, "draw ..."], levels: Sequence[float]) -> Shaped[np.ndarray, "level ..."]:
    """Quantiles over the draws. Each is one of the draws, so that counts stay whole."""
    return np.quantile(draws, levels, axis=0, method="inverted_cdf")


def forecast(
    fit: Fit,
    horizon: int,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
) -> Forecast | JointForecast:
    """Predict the `horizon` periods after a fit's data, with the uncertainty of parameters, anomalies and counts.

    Args:
        fit: From `fit`, `load_fit` or `fit_model`.
        horizon: How many periods ahead: months for monthly counts, weeks for weekly ones.
        covariates: By name, a value for each of those periods. Any left out is drawn from the past years.
        draws: How many futures to draw.
        seed: The same one gives the same result.

    Returns:
        The draws of reported cases in each of those periods. A `JointForecast` if the fit is of several series or
        of shares.

    Examples:
        >>> ahead = jaxmal.forecast(fit, 6)
        >>> ahead.summary()["horizon"].tolist()
        [1, 2, 3, 4, 5, 6]
        >>> figure = ahead.plot()
    """
    require_count("horizon", horizon, 1, MAX_HORIZON)
    require_count("seed", seed, 0, 2**32 - 1)
    if not is_surveillance(fit):
        _checked_covariates(covariates, [], horizon)
        return _forecast_own_model(fit, horizon, draws, seed)
    require_count("draws", draws, 1, _MAX_VALUES // (len(fit.series) + horizon))
    future = _checked_covariates(covariates, covariates_named(settings_of(fit, "A forecast")), horizon)
    warn_unless_converged(fit)
    results: dict[str, Arrays] = {}
    forecast_panel(Panel.of(fit), horizon, draws, seed, lambda *_: future, results)
    return Forecast(fit.series, results[fit.series.location]["draws"], id_of(fit), settings_of(fit).threshold)


@in_float64
def _forecast_own_model(fit: Fit, horizon: int, count: int, seed: int) -> Forecast | JointForecast:
    """Run on the draws of a result of `fit_model`, with the model's own equations alone."""
    if fit.fitted_problem is None:
        raise InputError("A saved result of fit_model does not hold your model. Forecast what fit_model returns.")
    require_count("draws", count, 1, _MAX_VALUES // (horizon * fit.fitted_problem.problem.observed.layout.size))
    warn_unless_converged(fit)
    rows, draws, expected = fit.fitted_problem.predict(horizon, count, np.random.default_rng(seed))
    if isinstance(fit.data, CaseSeries):
        return Forecast(fit.data, draws, id_of(fit))
    tested = rows["tested"].fillna(1).to_numpy()
    return JointForecast(rows[["series", "label", "start", "end"]], draws / tested, expected / tested, fit.fitted())


def forecast_panel(
    panel: Panel,
    horizon: int,
    count: int,
    seed: int,
    covariates: Callable[[Fit, int], Arrays | None],
    store: Store[Arrays],
    label: str = "",
) -> None:
    """Store each place's `draws` of the `horizon` periods after the panel's last, and its past `completeness`.

    A place whose data end early is forecast through the gap. `covariates` gives a fit's, for so many periods ahead.
    """
    periods = len(panel.calendar) + horizon

    def forecast_place(fit: Fit) -> Arrays:
        gap = panel.gap(fit.series.location)
        rng = panel.rng(fit.series.location, seed)
        draws = predictive_draws(fit, gap + horizon, count, rng, covariates(fit, gap + horizon), periods)
        return {"draws": draws[:, gap:], "completeness": fit.series.completeness}

    panel.map(forecast_place, store, label)


@in_float64
def predictive_draws(
    fit: Fit,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    future: Mapping[str, np.ndarray] | None = None,
    periods: int = 0,
) -> Int[np.ndarray, "draw horizon"]:
    """Draw future counts. The run is padded to `periods` in all, so that fits can share one compiled program."""
    series = fit.series
    settings = settings_of(fit, "A forecast")
    ahead = slice(len(series), len(series) + horizon)

    def project(rng: np.random.Generator, future: Mapping[str, np.ndarray] | None) -> tuple[Projection, np.ndarray]:
        projection = Projection.of(fit, max(horizon, periods - len(series)), count, rng, future)
        expected = np.asarray(expected_cases(projection))[:, ahead]
        if not np.isfinite(expected).all():
            raise SolverError("The model cannot be carried through these temperatures. Check the future covariates.")
        return projection, expected

    projection, expected = project(rng, future)
    rates = draw_rates(rng, expected, projection.draws.values["noise"])
    if settings.statistical_weight:
        log_exposure = np.log(projection.model.reporting.exposure[ahead])
        if future:  # the statistical model assumes the usual weather, so it is shifted by the effect of this weather
            given, usual = (np.log(project(np.random.default_rng(0), weather)[1]) for weather in (future, None))
            log_exposure += np.mean(given - usual, axis=0)
        rates = blend_with_statistical(rates, series, settings, log_exposure)
    rates = apply_copula(rng, rates, series.future_periods(horizon)[0])
    return rng.poisson(np.minimum(rates, MAX_EXPECTED))


def blend_with_statistical(
    rates: Float[np.ndarray, "draw horizon"],
    series: CaseSeries,
    settings: Settings,
    log_exposure: Float[np.ndarray, " horizon"],
) -> Float[np.ndarray, "draw horizon"]:
    """Average the quantiles of the Poisson means `rates` with the statistical model's, on the log scale.

    Each draw keeps its rank. The statistical model has its full weight for the first half of the periods that it
    predicts, and the weight then falls linearly to zero.
    """
    ahead = (settings.shared and settings.shared.extrapolation) or extrapolate([series])[0]
    assert ahead is not None and settings.statistical_weight is not None
    rates = rates.copy()
    levels = (np.arange(len(rates)) + 0.5) / len(rates)
    reach = len(ahead.mean)
    for at in range(min(reach, rates.shape[1])):
        weight = settings.statistical_weight * min(2 * (reach - at) / reach, 1)
        log_rates = log_rate_quantiles(ahead.mean[at], ahead.sd[at], np.array(ahead.shares), levels)
        statistical = np.exp(log_exposure[at] + log_rates) + _LOG_OFFSET
        order = np.argsort(rates[:, at], kind="stable")
        rates[order, at] = (rates[order, at] + _LOG_OFFSET) ** (1 - weight) * statistical**weight - _LOG_OFFSET
    return np.maximum(rates, 0)


def read_future(fit: Fit, file: PathLike, horizon: int) -> dict[str, np.ndarray]:
    """Read the covariates for the `horizon` periods after a fit's data, averaged over each period."""
    names = covariates_named(settings_of(fit, "A forecast"))
    if not names:
        raise InputError("This fit used no covariates. Drop --covariate-file, or fit again with --covariate.")
    start, end = fit.series.future_periods(horizon)
    periods = pd.DataFrame({"location": fit.series.location, "start": start, "end": end, "cases": 0})
    return read_cases(periods, covariates=names, covariate_file=file)[0].covariates


def _checked_covariates(given: Mapping[str, ArrayLike] | None, used: list[str], horizon: int) -> dict[str, np.ndarray]:
    future = {}
    for name, values in ({} if given is None else given).items():
        if name not in used:
            raise unknown_name("covariate of this fit", name, used)
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float)[:horizon]
        if len(numbers) < horizon or not np.isfinite(numbers).all():
            raise InputError(f"The future of {name!r} needs a finite number for each of the {horizon} periods.")
        future[name] = numbers
    return future
