"""Places on one calendar: their total, and how far their surprises go together."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmal._errors import InputError
from jaxmal.forecasting.copula import Sharing
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

_USUAL_SHARING = Sharing(0.3)  # where the series are too short to tell
_LEAST_SHARED, _MOST_SHARED = 0.05, 0.9  # slow changes are shared even where the noise of small counts hides it
_SURPRISE_DAYS = 91
_RECENT_YEARS = 6


class Calendar:
    """The periods from the first of any series to the last of any."""

    def __init__(self, every: Sequence[CaseSeries]) -> None:
        first = min(every, key=lambda series: series.start[0])
        days = (max(series.end[-1] for series in every) - first.end[-1]).astype(int)
        start, end = first.future_periods(int(days // np.diff(period_edges(first)).min()) + 2)
        kept = np.append(first.start, start) <= max(series.start[-1] for series in every)
        self.start, self.end = np.append(first.start, start)[kept], np.append(first.end, end)[kept]
        for series in every:
            if not np.array_equal(self.start[self.span(series)], series.start):
                raise InputError(
                    f"{series.location} and {first.location} count over different periods ({series.frequency} and "
                    f"{first.frequency}), so they cannot be taken together. Fit them again with one --frequency."
                )

    def __len__(self) -> int:
        return len(self.start)

    def span(self, series: CaseSeries) -> slice:
        first = int(np.searchsorted(self.start, series.start[0]))
        return slice(first, first + len(series))

    def spread(self, series: CaseSeries, values: np.ndarray) -> np.ndarray:
        """`values`, which are by period of `series`, by period of the calendar. NaN outside the series."""
        whole = np.full(len(self), np.nan)
        whole[self.span(series)] = values
        return whole


def total_of(every: Sequence[CaseSeries], location: str) -> CaseSeries:
    """The summed cases. Completeness is the share of the usual cases that the reports of a period cover."""
    calendar = Calendar(every)
    cases = np.array([calendar.spread(series, series.cases) for series in every])
    covered = np.array([calendar.spread(series, series.completeness) for series in every]) * np.isfinite(cases)
    usual = np.array([np.nanmean(series.cases / series.completeness) for series in every]) + 1e-9
    completeness = np.minimum(usual @ np.nan_to_num(covered) / usual.sum(), 1)
    is_seen = completeness > 0
    total = np.where(is_seen, np.nansum(cases, axis=0), np.nan)
    return CaseSeries(location, calendar.start, calendar.end, total, completeness=np.where(is_seen, completeness, 1))


def sharing_of(every: Sequence[CaseSeries]) -> Sharing:
    """The correlations between places under which their past surprises would add up to the total's.

    A surprise is the change of log(1 + cases) over three months, less that of a year before. Each place weighs as
    its cases do.
    """
    calendar, days = Calendar(every), float(np.diff(period_edges(every[0])).mean())
    year, lag = max(round(YEAR / days), 1), max(round(_SURPRISE_DAYS / days), 1)
    cases = np.array([calendar.spread(series, series.cases) for series in every])[:, -_RECENT_YEARS * year :]
    changes = np.log1p(cases[:, lag:]) - np.log1p(cases[:, :-lag])
    surprises = changes[:, year:] - changes[:, :-year]
    is_told = np.isfinite(surprises).sum(axis=1) >= 6
    is_told &= np.nansum(np.abs(surprises), axis=1) > 0
    if is_told.sum() < 2:
        return _USUAL_SHARING
    cases, surprises = cases[is_told], surprises[is_told]
    limit = 2.5 * np.sqrt(np.nanmean(surprises**2, axis=1, keepdims=True))
    parts = np.nanmean(cases, axis=1, keepdims=True) * np.clip(surprises, -limit, limit)
    sizes = np.sqrt(np.nanmean(parts**2, axis=1, keepdims=True)) * np.isfinite(parts)

    def over_pairs(rows: np.ndarray) -> np.ndarray:
        """Sums over pairs of these places: of the products of their parts, and of what those are at correlation 1."""
        return np.array([np.sum(np.nansum(x[rows], axis=0) ** 2) - np.nansum(x[rows] ** 2) for x in (parts, sizes)])

    regions = np.array([series.region for series in itertools.compress(every, is_told)])
    within = sum((over_pairs(regions == region) for region in sorted(set(regions) - {""})), np.zeros(2))
    whole = over_pairs(np.ones(len(regions), bool))
    between = whole - within if whole[1] - within[1] > 1e-6 * whole[1] else whole
    if not between[1] > 0:
        return _USUAL_SHARING
    national = float(np.clip(between[0] / between[1], _LEAST_SHARED, _MOST_SHARED))
    together = float(np.clip(within[0] / within[1], national, _MOST_SHARED)) if within[1] > 0 else national
    return Sharing(national, together - national)
