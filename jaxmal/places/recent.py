"""How each place has fared lately: its last year against the one before, and its last months against a forecast."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmal._errors import InputError
from jaxmal.forecasting.expectation_propagation import log_rate_quantiles
from jaxmal.forecasting.gaussian_process import extrapolate
from jaxmal.inference.surveillance.timeline import YEAR, day_number, period_edges
from jaxmal.places.totals import Calendar
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries

COLUMNS = (
    *("last_year_cases", "last_year_per_1000", "compared_cases", "compared_cases_before"),
    *("latest_cases", "latest_expected", "latest_q95"),
)
_LATEST_DAYS = 91
_LEVELS = (np.arange(1000) + 0.5) / 1000


def recent_rows(every: Sequence[CaseSeries]) -> dict[str, dict[str, float]]:
    """COLUMNS by location, as far as they can be told. The last year ends when the latest series does."""
    end = max(period_edges(series)[-1] for series in every)
    latest = _latest(every)
    return {series.location: _last_year(series, end) | latest.get(series.location, {}) for series in every}


def latest_periods(series: CaseSeries) -> int:
    """How many periods come nearest to three months."""
    return round(_LATEST_DAYS / np.diff(period_edges(series)).mean())


def _last_year(series: CaseSeries, end: float) -> dict[str, float]:
    days = np.diff(period_edges(series))
    now = np.flatnonzero((day_number(series.start) + days / 2 > end - YEAR) & np.isfinite(series.cases))
    if not now.size:
        return {}
    person_years = np.sum((series.population * series.completeness * days)[now]) / YEAR
    whole, before = series.cases / series.completeness, now - round(YEAR / days.mean())
    in_both = (before >= 0) & np.isfinite(whole[np.maximum(before, 0)])
    return {
        "last_year_cases": series.cases[now].sum(),
        "last_year_per_1000": 1000 * series.cases[now].sum() / person_years,
        "compared_cases": whole[now[in_both]].sum(),
        "compared_cases_before": whole[before[in_both]].sum(),
    }


def _latest(every: Sequence[CaseSeries]) -> dict[str, dict[str, float]]:
    """A fit has seen these counts and bent to them, so they meet the statistical model's forecast from before."""
    try:
        calendar, periods = Calendar(every), latest_periods(every[0])
    except InputError:
        return {}
    origin, every = len(calendar) - periods, [replace(series, tested=None, suspected=None) for series in every]
    pasts = {series: series.head(max(origin - calendar.span(series).start, 1)) for series in every}
    able = [series for series, past in pasts.items() if np.isfinite(past.cases).sum() >= MIN_OBSERVED_PERIODS]
    if not able or not 3 <= periods <= 13:
        return {}
    rows, firsts = {}, [calendar.span(series).start for series in able]
    for series, ahead in zip(able, extrapolate([pasts[series] for series in able], firsts), strict=True):
        cases, people = (one[len(pasts[series]) :] for one in (series.cases, series.population * series.completeness))
        if ahead is None or not (seen := np.flatnonzero(np.isfinite(cases))).size:
            continue
        # Adding quantiles takes the periods' errors as one, which errs towards raising no alarm.
        logs = [log_rate_quantiles(ahead.mean[at], ahead.sd[at], np.array(ahead.shares), _LEVELS) for at in seen]
        counts = np.random.default_rng(0).poisson(people[seen] @ np.exp(logs))
        expected, high = np.quantile(counts, [0.5, 0.95], method="inverted_cdf")
        rows[series.location] = {"latest_cases": cases[seen].sum(), "latest_expected": expected, "latest_q95": high}
    return rows
