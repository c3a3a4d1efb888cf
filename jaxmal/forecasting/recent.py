"""What the counts alone say of each place now: its last year, its last three months, and any alert."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmal._errors import InputError
from jaxmal.forecasting.alerts import (
    count_alerts,
    earlier_years,
    epidemic_threshold,
    on_last_year,
    periods_in,
    reported,
)
from jaxmal.forecasting.gaussian_process import extrapolate, log_rate_quantiles
from jaxmal.forecasting.panel import Calendar
from jaxmal.inference.surveillance.settings import ThresholdRule
from jaxmal.inference.surveillance.timeline import YEAR, day_number, period_edges
from jaxmal.reader.checks import screened, unknown_codes
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries

RECENT_COLUMNS: tuple[str, ...] = (
    *("last_year_cases", "last_year_per_1000", "compared_cases", "compared_cases_before"),
    *("latest_cases", "latest_expected", "latest_q95", "latest_before", "latest_threshold", "alert"),
)
ABOVE_FORECAST = "above the forecast"
_MIN_EXCESS = 5  # cases above the forecast's median
_LEVELS = (np.arange(1000) + 0.5) / 1000


def recent_rows(
    places: Sequence[CaseSeries], rule: ThresholdRule = "two-sd", keep_counts: bool = False, end: float | None = None
) -> dict[str, dict[str, Any]]:
    """Those of RECENT_COLUMNS that the counts allow, by location, up to the day `end` or else the latest series' end.

    A place that reports late is judged on its own last three months, unless it is over three months behind.
    """
    end = end or max(period_edges(series)[-1] for series in places)
    believed = [series if keep_counts else screened(series)[0] for series in places]
    rows = {series.location: _last_year(series, end) for series in believed}
    watched = [with_latest_peaks(*pair) for pair in zip(places, believed, strict=True)]
    forecasts = _latest_forecasts(watched)
    for series, kept in zip(watched, believed, strict=True):
        latest = reported(series, len(series), 3)
        if not latest.size or period_edges(series)[-1] < end - YEAR / 4 - 1:
            continue
        row = _latest(series, rule) | forecasts.get(series.location, {})
        reasons = count_alerts(series, rule)
        if row["latest_cases"] > max(row.get("latest_q95", np.inf), row.get("latest_expected", 0) + _MIN_EXCESS - 1):
            reasons.append(ABOVE_FORECAST)
        if reasons and (doubted := latest[np.isnan(kept.cases[latest])]).size:
            reasons.append(f"check the count of {series.label(doubted[-1])}, which the fit set aside")
        rows[series.location] |= row | {"alert": "; ".join(reasons)}
    return rows


def with_latest_peaks(given: CaseSeries, believed: CaseSeries) -> CaseSeries:
    """Take back the last three months' counts that were set aside as too high, since an outbreak may start so."""
    latest = np.arange(len(given)) >= len(given) - periods_in(given, 3)
    usual = believed.cases[np.isfinite(believed.cases)][-periods_in(given, 3) :]
    is_peak = latest & (given.cases > usual.max(initial=0)) & ~unknown_codes(given.cases)
    return replace(believed, cases=np.where(is_peak, given.cases, believed.cases), tested=None, suspected=None)


def _last_year(series: CaseSeries, end: float) -> dict[str, Any]:
    days = np.diff(period_edges(series))
    now = np.flatnonzero((day_number(series.start) + days / 2 > end - YEAR) & np.isfinite(series.cases))
    if not now.size:
        return {}
    person_years = np.sum((series.population * series.completeness * days)[now]) / YEAR
    compared, before = on_last_year(series, now)
    return {
        "last_year_cases": series.cases[now].sum(),
        "last_year_per_1000": 1000 * series.cases[now].sum() / person_years,
        "compared_cases": compared,
        "compared_cases_before": before,
    }


def _latest(series: CaseSeries, rule: ThresholdRule) -> dict[str, Any]:
    """The last three months as reported, with last year's cases and the threshold at the same completeness."""
    latest = reported(series, len(series), 3)
    cases, complete = series.cases[latest].sum(), np.sum((series.cases / series.completeness)[latest])
    share = cases / complete if complete else 1.0
    before = earlier_years(series, latest)[0].sum()
    threshold = epidemic_threshold(series, latest, rule)
    return {"latest_cases": cases, "latest_before": share * before, "latest_threshold": share * threshold}


def _latest_forecasts(places: Sequence[CaseSeries]) -> dict[str, dict[str, float]]:
    """The statistical model's forecast of the last three months from before them, since a fit saw them."""
    try:
        calendar = Calendar(places)
    except InputError:
        return {}
    periods = periods_in(places[0], 3)
    origin = len(calendar) - periods
    places = [replace(series, population=np.nan_to_num(series.population, nan=1)) for series in places]
    pasts = {series: series.head(max(origin - calendar.span(series).start, 1)) for series in places}
    usable = [series for series, past in pasts.items() if np.isfinite(past.cases).sum() >= MIN_OBSERVED_PERIODS]
    if not usable or not 3 <= periods <= 13:
        return {}
    forecasts = extrapolate([pasts[series] for series in usable], [calendar.span(series).start for series in usable])
    rows = {}
    for series, ahead in zip(usable, forecasts, strict=True):
        latest = reported(series, len(series), 3)
        known = len(pasts[series])
        seen = latest[latest >= known]
        if ahead is None or not seen.size:
            continue
        # Adding quantiles treats the periods' errors as perfectly correlated, which errs towards raising no alarm.
        shares = np.array(ahead.shares)
        logs = [log_rate_quantiles(ahead.mean[at], ahead.sd[at], shares, _LEVELS) for at in seen - known]
        counts = np.random.default_rng(0).poisson((series.population * series.completeness)[seen] @ np.exp(logs))
        counts += int(series.cases[latest[latest < known]].sum())  # of a late place, which the forecast saw
        expected, high = np.quantile(counts, [0.5, 0.95], method="inverted_cdf")
        rows[series.location] = {"latest_expected": expected, "latest_q95": high}
    return rows
