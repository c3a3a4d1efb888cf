"""Epidemic thresholds, and the alerts that a place's counts raise against the same months of earlier years."""

import numpy as np
from jaxtyping import Float, Int

from jaxmal.inference.surveillance.settings import ThresholdRule
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import STEPS, CaseSeries

ABOVE_THRESHOLD = "above the epidemic threshold"
DOUBLED = "doubled on last year"
ENOUGH_CASES = 20  # for a ratio or a share of them to mean anything
_FEWEST_YEARS, _MOST_YEARS = 3, 5  # behind a threshold
_RAISED = 1.25  # times the usual cases
_Z_SCORE = 2.5  # of the difference of two Poisson counts

Periods = Int[np.ndarray, " period"]


def periods_in(series: CaseSeries, months: int) -> int:
    """The number of periods, at least one, that comes nearest to so many months."""
    return max(round(months * YEAR / 12 / STEPS[series.frequency].days), 1)


def earlier_years(series: CaseSeries, periods: Periods) -> Float[np.ndarray, "year period"]:
    """The counts one, two and more years before these periods, which may lie ahead, made up to complete reports."""
    edges = period_edges(series, max(periods[-1] + 1 - len(series), 0))
    middles = (edges[periods] + edges[periods + 1]) / 2
    years = np.arange(1, max((middles[-1] - edges[0]) // YEAR, 1) + 1)
    at = np.searchsorted(edges, middles - YEAR * years[:, None], side="right") - 1
    return np.where((at >= 0) & (at < len(series)), (series.cases / series.completeness).take(at, mode="clip"), np.nan)


def _baseline(series: CaseSeries, periods: Periods, rule: ThresholdRule) -> tuple[float, float]:
    """The mean and the threshold of these periods' total in the latest earlier years, or NaN with too few years."""
    counts = earlier_years(series, periods)
    counts = counts[np.isfinite(counts).mean(axis=1) > 0.5][:_MOST_YEARS]
    if len(counts) < _FEWEST_YEARS or np.isnan(counts).all(axis=0).any():
        return np.nan, np.nan
    totals = np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts).sum(axis=1)
    if rule == "quartile":
        return totals.mean(), np.quantile(totals, 0.75)
    # An epidemic in its second year would otherwise lift its own threshold above itself.
    before = totals[1:]
    if len(before) >= _FEWEST_YEARS and totals[0] > before.mean() + max(2 * before.std(ddof=1), before.mean()):
        totals = before
    return totals.mean(), totals.mean() + 2 * totals.std(ddof=1)


def epidemic_threshold(series: CaseSeries, periods: Periods, rule: ThresholdRule = "two-sd") -> float:
    """The threshold for the cases of these periods together, from the same periods of earlier years."""
    return _baseline(series, periods, rule)[1]


def epidemic_thresholds(
    series: CaseSeries, horizon: int, rule: ThresholdRule = "two-sd"
) -> Float[np.ndarray, " horizon"]:
    """The threshold of each period ahead."""
    return np.array([epidemic_threshold(series, at, rule) for at in len(series) + np.arange(horizon)[:, None]])


def reported(series: CaseSeries, stop: int, months: int) -> Periods:
    """The periods that have a count, in the months before the period `stop`."""
    periods = np.arange(max(stop - periods_in(series, months), 0), stop)
    return periods[np.isfinite(series.cases[periods])]


def on_last_year(series: CaseSeries, periods: Periods) -> tuple[float, float]:
    """The cases of these periods and those of a year before, over the periods that both years have."""
    if not periods.size:
        return 0.0, 0.0
    both = np.array([(series.cases / series.completeness)[periods], earlier_years(series, periods)[0]])
    now, before = both[:, np.isfinite(both).all(axis=0)].sum(axis=1)
    return now, before


def _is_clearly_above(cases: float, usual: float) -> bool:
    return cases > _RAISED * usual and cases - usual > _Z_SCORE * np.sqrt(cases + usual)


def _passes_threshold(series: CaseSeries, periods: Periods, rule: ThresholdRule) -> bool:
    if not periods.size:
        return False
    cases = np.sum((series.cases / series.completeness)[periods])
    mean, threshold = _baseline(series, periods, rule)
    return cases > threshold and _is_clearly_above(cases, mean)


def count_alerts(series: CaseSeries, rule: ThresholdRule = "two-sd") -> list[str]:
    """The reasons for an alert at the end of the series, if any.

    The last three months raise one if they pass their threshold or doubled. A rise that is near those limits would
    come and go by chance, so an alert then stands, for up to a year, while three months stay a quarter up on the year
    before. During such a rise, one month above its threshold is enough.
    """
    for stop in range(len(series), max(len(series) - periods_in(series, 12), 0), -periods_in(series, 1)):
        latest = reported(series, stop, 3)
        now, before = on_last_year(series, latest)
        is_raised = now > _RAISED * before
        is_current = stop == len(series)
        if not (is_raised or is_current):
            break
        spans = [latest, reported(series, stop, 1)] if is_raised else [latest]
        reasons = [ABOVE_THRESHOLD] * any(_passes_threshold(series, span, rule) for span in spans)
        reasons += [DOUBLED] * bool(now >= max(2 * before, ENOUGH_CASES) and _is_clearly_above(now, before))
        if reasons:
            month = f"{series.end[stop - 1].item():%b %Y}"
            return reasons if is_current else [f"{' and '.join(reasons)} in {month}, and still raised"]
        if not is_raised:
            break
    return []
