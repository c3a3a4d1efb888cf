"""A place's stratum by incidence and by prevalence, and whether its cases are seasonal enough for chemoprevention."""

import bisect
import calendar
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmal._charting import middles
from jaxmal.forecasting.alerts import ENOUGH_CASES, periods_in
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import period_edges
from jaxmal.reader.series import CaseSeries
from jaxmal.report.colours import ranges

SEASON_COLUMNS = ("seasonal", "season_start", "season_months")
_WHO_NAMES = ("very low", "low", "moderate", "high")
_SEASON_SHARE = 0.6
_SEASON_MONTHS = (3, 4, 5)
_SEASON_YEARS = 5


class Strata(NamedTuple):
    """Rising cuts, and the names of the classes that they part. A class holds its lower cut."""

    cuts: Sequence[float]
    names: Sequence[str]

    def of(self, value: float) -> str:
        return self.names[bisect.bisect_right(self.cuts, value)] if np.isfinite(value) else ""


BY_INCIDENCE = Strata((100, 250, 450), _WHO_NAMES)  # WHO's, in cases per 1,000 people a year
BY_PREVALENCE = Strata((0.01, 0.1, 0.35), _WHO_NAMES)
_NONE = Strata((), ("",))


def incidence_strata(settings: Settings) -> Strata:
    """The user's strata, named by their ranges, or else WHO's, which are for malaria alone."""
    if settings.strata:
        return Strata(settings.strata, ranges(settings.strata))
    return BY_INCIDENCE if settings.is_malaria else _NONE


def season_of(series: CaseSeries) -> dict[str, Any]:
    """SEASON_COLUMNS: whether the same three to five months hold 60% of the cases in half of the latest years.

    The months are the fewest that do. Nothing is said without a whole year of enough cases, counted by month or less.
    """
    if periods_in(series, 12) < 12:
        return {}
    per_day = series.cases / series.completeness / np.diff(period_edges(series))
    monthly = pd.Series(per_day, pd.DatetimeIndex(middles(series.start, series.end))).resample("MS").mean()
    days = pd.DatetimeIndex(monthly.index)
    cases = (monthly.interpolate(limit=2, limit_area="inside") * days.days_in_month).to_numpy()
    years = cases[len(cases) % 12 :].reshape(-1, 12)[-_SEASON_YEARS:]
    years = years[years.sum(axis=1) >= ENOUGH_CASES]
    if not len(years):
        return {}
    shares = np.roll(years / years.sum(axis=1, keepdims=True), days[-1].month, axis=1)  # from January
    for months in _SEASON_MONTHS:
        held = sum(np.roll(shares, -later, axis=1) for later in range(months))  # by year and first month
        qualifies = np.mean(held >= _SEASON_SHARE, axis=0) >= 0.5
        if qualifies.any():
            first = int(np.argmax(qualifies * np.mean(held, axis=0)))
            return {"seasonal": "yes", "season_start": calendar.month_name[first + 1], "season_months": months}
    return {"seasonal": "no"}
