"""The report's sections on fitted values: surveys, cases, reproduction numbers, the season and covariates."""

import calendar
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxmal._charting import BLUE, INK, ORANGE
from jaxmal.inference.inputs import is_age_specific
from jaxmal.inference.results.assembly import has_second_stage_burden, interval
from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.inference.surveillance.problem import year_edges
from jaxmal.inference.surveillance.settings import coefficient_name
from jaxmal.inference.surveillance.timeline import BLOCK, day_number, period_edges
from jaxmal.reader.evidence import with_age_and_test
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.common import date_limits, fan, has_draws, is_surveillance, midpoints, thinned

_SURVEY_NAMES = {
    "prevalence": "Parasite prevalence",
    "sporozoite": "Sporozoite rate",
    "mosquito_infection": "Mosquitoes infected, at any stage",
    "parity": "Parity",
    "biting_rate": "Bites per person per night",
    "eir": "Infectious bites per person per year",
    "density": "Mosquitoes per person",
    "blood_feeding": "Human blood meals per mosquito per day",
}
_WIDE_RANGE = 6  # between the greatest and least of a ratio, beyond which its axis is logarithmic
_MONTHS = np.arange(1, 13)
_PAST_YEAR_COLOUR = "#c3cbd3"


def _jeffreys_intervals(shares: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each survey's share positive, and the ends of its 90% Jeffreys interval."""
    positive = shares["positive"].to_numpy()
    tested = shares["tested"].to_numpy()
    low, high = (special.betaincinv(positive + 0.5, tested - positive + 0.5, level) for level in (0.05, 0.95))
    return positive / tested, np.where(positive > 0, low, 0.0), np.where(positive < tested, high, 1.0)


def surveys_section(fit: Fit) -> Section | None:
    if fit.evidence is None or fit.evidence.empty:
        return None
    rows = []
    summary = fit.summary()
    in_second_stage = has_second_stage_burden(summary)
    for at, survey in with_age_and_test(fit.evidence).sort_values("date", kind="stable").to_dict("index").items():
        day = np.datetime64(survey["date"], "D")
        fitted = None
        if in_second_stage:
            fitted = summary["endemicity"]["surveys"].get(str(at))
        elif survey["kind"] == "prevalence" and has_draws(fit, "prevalence") and day >= fit.series.start[0]:
            period = min(int(np.searchsorted(fit.series.end, day)), len(fit.series) - 1)
            fitted = interval(fit.draws("prevalence")[:, period])
        name = _SURVEY_NAMES.get(survey["kind"], survey["kind"])
        if is_age_specific(survey):
            youngest = np.nan_to_num(survey["age_from"])
            name += f", ages {youngest:g} " + (f"to {survey['age_to']:g}" if survey["age_to"] > 0 else "and over")
        name += ", by PCR" * (survey["test"] == "pcr")
        rows.append(survey | {"date": day, "name": name, "is_share": np.isfinite(survey["tested"]), "fitted": fitted})
    values = {
        "rows": rows,
        "has_fitted": any(row["fitted"] for row in rows),
        "in_second_stage": in_second_stage,
        "any_earlier": rows[0]["date"] < fit.series.start[0],
    }
    return Section("surveys", "Surveys", values)


def cases_section(fit: Fit) -> Section:
    series = fit.series
    noun = markup.period_noun(fit.series)
    times = midpoints(series)
    chart = Chart(f"Reported cases per {noun}", size="tall", xlim=date_limits(series))
    fan(chart, times, fit.draws("cases", "posterior_predictive"))
    chart.dots(times, series.cases, "reported")
    values = {"chart": chart, "noun": noun, "unobserved": int(np.isnan(series.cases).sum())}
    return Section("cases", "Cases and the fit", values)


def transmission_section(fit: Fit) -> Section | None:
    if not (is_surveillance(fit) and has_draws(fit, "R_effective")):
        return None
    series = fit.series
    by_year = fit.summary()["R0_by_year"]
    times = midpoints(series)
    draws = fit.draws("R_effective")
    medians = np.median(draws, axis=0)
    is_wide = bool(medians.max() > _WIDE_RANGE * medians.min() > 0)
    title = "Effective reproduction number" + (" (log scale)" if is_wide else "")
    effective = Chart(title, log=is_wide, xlim=date_limits(series))
    fan(effective, times, draws)
    effective.level(1)

    varies = len({round(row["median"], 6) for row in by_year.values()}) > 1
    values = {
        "yearly": _yearly_chart(by_year) if varies else None,
        "by_year": by_year,
        "part_years": incomplete_years(fit),
        "effective": effective,
        "prevalence": _prevalence_chart(fit),
        "in_children": has_second_stage_burden(fit.summary()),
    }
    return Section("transmission", "Transmission through time", values)


def _prevalence_chart(fit: Fit) -> Chart | None:
    """Draw the fit's one prevalence, with the surveys that measured the same thing. Older second stages kept none."""
    summary = fit.summary()
    times = midpoints(fit.series)
    in_children = has_second_stage_burden(summary)
    title = (
        "Prevalence at ages 2 to 10, by microscopy" if in_children else "Estimated share of people who are infectious"
    )
    chart = Chart(title, unit="%", xlim=date_limits(fit.series))
    if not in_children:
        fan(chart, times, fit.draws("prevalence"))
    elif by_period := summary["endemicity"].get("prevalence_2_10_by_period"):
        chart.band(times[by_period["first"] :], by_period["q05"], by_period["q95"], "90% interval")
        chart.line(times[by_period["first"] :], by_period["median"], "median")
    else:
        return None
    if fit.evidence is not None:
        surveys = with_age_and_test(fit.evidence)
        is_alike = ~is_age_specific(surveys)
        if in_children:
            is_alike = (surveys["age_from"] == 2) & (surveys["age_to"] == 10) & (surveys["test"] != "pcr")
        surveys = surveys[is_alike & (surveys["kind"] == "prevalence") & (surveys["date"] >= fit.series.start[0])]
        if not surveys.empty:
            value, low, high = _jeffreys_intervals(surveys)
            chart.ranges(surveys["date"], low, high, colour=ORANGE, width=2, opacity=1)
            chart.dots(surveys["date"], value, "survey", ORANGE)
    return chart


def incomplete_years(fit: Fit) -> list[str]:
    """Return the calendar years of which the series misses more than a fortnight."""
    years, edges = year_edges(fit.series)
    return [str(year) for year in years[np.diff(edges) < 351]]


def _yearly_chart(by_year: dict[str, dict[str, float]]) -> Chart:
    years = np.array([int(year) for year in by_year])
    median, low, high = (np.array([row[key] for row in by_year.values()], float) for key in ("median", "q05", "q95"))
    is_wide = bool(high.max() > 5 * _WIDE_RANGE * low.min() > 0)
    step = next(step for step in (1, 2, 5, 10, 20) if len(years) <= 10 * step)
    chart = Chart(
        "R₀ by calendar year" + (" (log scale)" if is_wide else ""),
        log=is_wide,
        xlim=(years[0] - 0.5, years[-1] + 0.5),
        xticks={float(year): str(year) for year in years if year % step == 0},
    )
    chart.ranges(years, low, high, "90% interval", width=8 if len(years) < 25 else 3)
    chart.dots(years, median, "median", BLUE, width=8 if len(years) < 25 else 4)
    chart.level(1)
    return chart


def season_section(fit: Fit) -> Section | None:
    if not is_surveillance(fit):
        return None
    settings = settings_of(fit)
    by_month = _monthly_cases(fit.series)
    is_modelled = settings.transmission != "constant" or bool(settings.covariates)
    density = _relative_density(fit) if is_modelled else None
    if density is None and by_month is None:
        return None
    values: dict[str, Any] = {
        "cases": None,
        "density": None,
        "is_modelled": is_modelled,
        "temperature": settings.temperature,
    }
    if by_month is not None:
        usual = by_month.median()
        values |= {"cases": _cases_chart(by_month), "busiest": calendar.month_name[int(usual.idxmax())]}
        values["has_usual_peak"] = bool(usual.max() > usual.min())
    if density is not None:
        chart = _chart_of_months("Mosquito density, relative to its average")
        fan(chart, _MONTHS, density)
        chart.level(1)
        median = np.median(density, axis=0)
        values |= {"density": chart, "peak": calendar.month_name[int(median.argmax()) + 1]}
        values |= {"trough": calendar.month_name[int(median.argmin()) + 1]}
        values["ratio"] = interval(density[:, median.argmax()] / density[:, median.argmin()])
    return Section("season", "The season", values)


def _monthly_cases(series: CaseSeries) -> pd.DataFrame | None:
    """Return the cases with a row per year and a column per month, or None if a month was never observed."""
    times = pd.DatetimeIndex(midpoints(series))
    per_day = pd.Series(series.cases / np.diff(period_edges(series)))
    table = (per_day * times.days_in_month).groupby([times.year, times.month]).mean().unstack()
    return table if table.notna().any().sum() == 12 else None


def _relative_density(fit: Fit) -> Float[np.ndarray, "draw 12"] | None:
    """Return each month's mosquito density relative to the yearly mean, or None for under a year of data."""
    centres = day_number(tree_of(fit)["posterior"]["block"].to_numpy()) + BLOCK / 2
    edges = period_edges(fit.series)
    inside = np.flatnonzero((centres > edges[0] - BLOCK) & (centres < edges[-1]))
    if len(inside) < 12:
        return None
    density = thinned(fit.draws("density"))
    phases = np.stack([density[:, inside[first::12]].mean(axis=1) for first in range(12)], axis=1)
    # Blocks start a reporting delay before the months do, so each month lies between two of them.
    weights = [np.interp(_MONTHS - 0.5, centres[inside[:12]] / BLOCK, one, period=12) for one in np.eye(12)]
    return phases @ np.array(weights) / phases.mean(axis=1, keepdims=True)


def _chart_of_months(title: str) -> Chart:
    return Chart(title, xlim=(0.6, 12.4), xticks={float(month): calendar.month_abbr[int(month)] for month in _MONTHS})


def _cases_chart(by_month: pd.DataFrame) -> Chart:
    chart = _chart_of_months("Reported cases by month")
    for _, year in by_month.iloc[:-1].iterrows():
        chart.line(_MONTHS, year, "earlier years", _PAST_YEAR_COLOUR, width=1)
    chart.line(_MONTHS, by_month.median(), "median", INK, width=2)
    chart.line(_MONTHS, by_month.iloc[-1], str(by_month.index[-1]), ORANGE)
    chart.dots(_MONTHS, by_month.iloc[-1], colour=ORANGE, width=4)
    return chart


def covariates_section(fit: Fit) -> Section | None:
    covariates = settings_of(fit).covariates if is_surveillance(fit) else None
    if not covariates:
        return None
    effects = []
    for name, lags in covariates.items():
        coefficients = {lag: fit.draws(coefficient_name(name, lag)) for lag in lags}
        if coefficients:
            effects.append(
                {
                    "name": name,
                    "sd": float(fit.series.covariates[name].std()),
                    "by_lag": {lag: interval(np.expm1(coefficient)) for lag, coefficient in coefficients.items()},
                    "total": interval(np.expm1(np.sum(list(coefficients.values()), axis=0))),
                }
            )
    return Section("covariates", "Covariates", {"effects": effects})
