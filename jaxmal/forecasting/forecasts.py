"""Forecasts of reported cases from a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmal._errors import InputError, SolverError, require_count, unknown_name
from jaxmal._files import PathLike, spreadsheet_safe, write_text
from jaxmal._runtime import in_float64
from jaxmal.forecasting.copula import in_step
from jaxmal.forecasting.expectation_propagation import log_rate_quantiles
from jaxmal.forecasting.gaussian_process import extrapolate
from jaxmal.forecasting.projection import Outlook, expected_cases
from jaxmal.inference.results.result import Fit, settings_of, warn_unless_converged
from jaxmal.inference.surveillance.reporting import testing_rate
from jaxmal.inference.surveillance.settings import Settings, covariates_named
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.posterior.observation import MOST_EXPECTED, draw_rates
from jaxmal.reader.cases import read_cases
from jaxmal.reader.series import CaseSeries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_FEW = 0.1  # cases; on the log scale, either model's certainty of none would otherwise overrule the other


def blended(rates: np.ndarray, series: CaseSeries, settings: Settings, log_exposure: np.ndarray) -> np.ndarray:
    """The Poisson means `rates`, by draw and further period, with each period's draws kept in their order.

    The statistical model has its full weight for the first half of its reach, and none at the end of it.
    `log_exposure` is of the people, by further period.
    """
    ahead = (settings.shared and settings.shared.extrapolation) or extrapolate([series])[0]
    assert ahead is not None and settings.statistical_weight is not None
    rates, levels, reach = rates.copy(), (np.arange(len(rates)) + 0.5) / len(rates), len(ahead.mean)
    for at in range(min(reach, rates.shape[1])):
        weight = settings.statistical_weight * min(2 * (reach - at) / reach, 1)
        other = np.exp(
            log_exposure[at] + log_rate_quantiles(ahead.mean[at], ahead.sd[at], np.array(ahead.shares), levels)
        )
        order = np.argsort(rates[:, at], kind="stable")
        rates[order, at] = (rates[order, at] + _FEW) ** (1 - weight) * (other + _FEW) ** weight - _FEW
    return np.maximum(rates, 0)


LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
DEFAULT_DRAWS = 4000
MAX_HORIZON = 3660
THRESHOLD_YEARS = (3, 5)  # the fewest and the most past years behind an epidemic threshold
_MOST_VALUES = 50_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `forecast` returns. In a notebook it shows as its `summary`.

    Attributes:
        series: The counts that it follows.
        draws: Predicted reported cases, with a row for each draw and a column for each period ahead.
    """

    series: CaseSeries
    draws: np.ndarray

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
        threshold = epidemic_thresholds(self.series, horizon)
        chance = np.where(np.isnan(threshold), np.nan, np.mean(self.draws > threshold, axis=0))
        periods = {"horizon": np.arange(1, horizon + 1), "start": start, "end": end}
        return pd.DataFrame(periods).assign(median=median, q05=low, q95=high, threshold=threshold, chance_above=chance)

    def plot(self) -> "Figure":
        """Draw the latest cases, the forecast with its 50% and 90% intervals, and the epidemic threshold.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from jaxmal._notebook import forecast_figure

        return forecast_figure(self.series, self.draws, epidemic_thresholds(self.series, self.draws.shape[1]))

    def _repr_html_(self) -> str:
        from jaxmal._notebook import html_table

        note = "q05 to q95 is the 90% interval, and chance_above the chance of passing the epidemic threshold."
        return html_table(f"Forecast of reported cases in {self.series.location}", self.summary(), [note])

    def hubverse(self, samples: int = 0) -> pd.DataFrame:
        """The long table of forecast hubs: 23 quantiles for each horizon, then that many sample trajectories.

        Hubs read rows that share a sample id as one joint draw. A place is drawn alone, so its ids hold its name.

        Args:
            samples: How many sample trajectories to add after the quantiles.

        Returns:
            A row for each quantile or sample at each horizon, with its `value` in cases.
        """
        require_count("samples", samples, 0, len(self.draws))
        chosen = self.draws[np.arange(samples) * len(self.draws) // max(samples, 1)]
        ends = self.series.future_periods(self.draws.shape[1])[1]
        reference, place = str(self.series.end[-1]), self.series.location
        kinds = {
            "quantile": ([f"{level:g}" for level in LEVELS], quantiles(self.draws, LEVELS)),
            "sample": ([f"s{index + 1}-{place}" for index in range(samples)], chosen),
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
        """Write forecast.csv and forecast_summary.csv, in place of any earlier forecast.

        Args:
            folder: Where to write them. A report written there then shows the forecast.
            samples: How many sample trajectories to write after the quantiles.

        Returns:
            The path of forecast.csv.
        """
        table, folder = self.hubverse(samples), Path(folder)
        table["location"] = spreadsheet_safe(self.series.location)
        write_text(folder / "forecast.csv", table.to_csv(index=False, lineterminator="\n"))
        write_text(folder / "forecast_summary.csv", self.summary().to_csv(index=False, lineterminator="\n"))
        return folder / "forecast.csv"


def quantiles(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Down the first axis. Each is one of the draws, so that counts stay whole."""
    return np.quantile(draws, levels, axis=0, method="inverted_cdf")


def epidemic_thresholds(series: CaseSeries, horizon: int) -> np.ndarray:
    """For each further period, the third quartile of the counts at that time of year in the latest years."""
    edges, (fewest, most) = period_edges(series, horizon), THRESHOLD_YEARS
    middles = (edges[len(series) : -1] + edges[len(series) + 1 :]) / 2
    thresholds = np.full(horizon, np.nan)
    for at, middle in enumerate(middles):
        same_dates = middle - YEAR * np.arange(1, (middle - edges[0]) // YEAR + 1)
        periods = np.searchsorted(edges, same_dates, side="right") - 1
        counts = (series.cases / series.completeness)[periods[periods < len(series)]]
        if len(counts := counts[np.isfinite(counts)][:most]) >= fewest:
            thresholds[at] = np.quantile(counts, 0.75)
    return thresholds


def forecast(
    fit: Fit,
    horizon: int,
    *,
    covariates: Mapping[str, ArrayLike] | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
) -> Forecast:
    """Predict the `horizon` periods after a fit's data, with the uncertainty of parameters, anomalies and counts.

    Args:
        fit: From `fit` or `load_fit`.
        horizon: How many periods ahead: months for monthly counts, weeks for weekly ones.
        covariates: By name, a value for each of those periods. Any left out is drawn from the past years.
        draws: How many futures to draw.
        seed: The same one gives the same result.

    Returns:
        The draws of reported cases in each of those periods.

    Examples:
        >>> ahead = jaxmal.forecast(fit, 6)
        >>> ahead.summary()["horizon"].tolist()
        [1, 2, 3, 4, 5, 6]
        >>> figure = ahead.plot()
    """
    require_count("horizon", horizon, 1, MAX_HORIZON)
    require_count("draws", draws, 1, _MOST_VALUES // (len(fit.series) + horizon))
    require_count("seed", seed, 0, 2**32 - 1)
    future = _checked(covariates, covariates_named(settings_of(fit, "A forecast")), horizon)
    warn_unless_converged(fit)
    return Forecast(fit.series, predictive_draws(fit, horizon, draws, np.random.default_rng(seed), future))


@in_float64
def predictive_draws(
    fit: Fit,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    future: Mapping[str, np.ndarray] | None = None,
    periods: int = 0,
) -> np.ndarray:
    """Counts by draw and horizon. Fits carried on to the same number of `periods` in all share what is compiled."""
    series, settings = fit.series, settings_of(fit, "A forecast")
    further = slice(len(series), len(series) + horizon)

    def carried(rng: np.random.Generator, future: Mapping[str, np.ndarray] | None) -> tuple[Outlook, np.ndarray]:
        outlook = Outlook.of(fit, max(horizon, periods - len(series)), count, rng, future)
        expected = np.asarray(expected_cases(outlook))[:, further]
        if not np.isfinite(expected).all():
            raise SolverError("The model cannot be carried through these temperatures. Check the future covariates.")
        return outlook, expected

    outlook, expected = carried(rng, future)
    rates = draw_rates(rng, expected, outlook.draws.values["noise"])
    if settings.statistical_weight:
        log_exposure = np.log(outlook.exposure[further] * testing_rate(series, horizon)[further])
        if future:  # the statistical model expects the usual weather, so it takes on what this weather changes
            given, usual = (np.log(carried(np.random.default_rng(0), one)[1]) for one in (future, None))
            log_exposure += np.mean(given - usual, axis=0)
        rates = blended(rates, series, settings, log_exposure)
    rates = in_step(rng, rates, series.future_periods(horizon)[0])
    return rng.poisson(np.minimum(rates, MOST_EXPECTED))


def read_future(fit: Fit, file: PathLike, horizon: int) -> dict[str, np.ndarray]:
    """The covariates after a fit's data, through the reader of case files, which averages them over any periods."""
    names = covariates_named(settings_of(fit, "A forecast"))
    if not names:
        raise InputError("This fit used no covariates. Drop --covariate-file, or fit again with --covariate.")
    start, end = fit.series.future_periods(horizon)
    periods = pd.DataFrame({"location": fit.series.location, "start": start, "end": end, "cases": 0})
    return read_cases(periods, covariates=names, covariate_file=file)[0].covariates


def _checked(given: Mapping[str, ArrayLike] | None, used: list[str], horizon: int) -> dict[str, np.ndarray]:
    future = {}
    for name, values in ({} if given is None else given).items():
        if name not in used:
            raise unknown_name("covariate of this fit", name, used)
        numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(dtype=float)[:horizon]
        if len(numbers) < horizon or not np.isfinite(numbers).all():
            raise InputError(f"The future of {name!r} needs a finite number for each of the {horizon} periods.")
        future[name] = numbers
    return future
