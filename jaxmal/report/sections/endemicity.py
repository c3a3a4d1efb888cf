"""The report's sections on endemicity, the cases that past campaigns averted, elimination and testing."""

from typing import Any

import numpy as np

from jaxmal._charting import BLUE, GREY, ORANGE
from jaxmal.forecasting.elimination import FREE_YEARS, YEARS_AHEAD, repeated_years, years_to_freedom
from jaxmal.inference.results.assembly import has_second_stage_burden, interval
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.inference.surveillance.reporting import step_factor, testing_rate
from jaxmal.inference.surveillance.settings import has_imports
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.common import date_limits, fan, has_draws, is_surveillance, midpoints
from jaxmal.report.sections.posterior import verdicts

_WORTH_ADDING = 0.1  # narrowing of the interval of log EIR
_ADDITIONS = {
    "prevalence": "a prevalence survey of 500 children (--evidence)",
    "under_five": "a column of cases under five (--under-five)",
}
_FEW_CASES = 100  # local ones a year, over the last three years
_SUPPOSED_SHARES = (0.25, 0.5)  # of the cases, that might be imported


def endemicity_section(fit: Fit) -> Section | None:
    summary = fit.summary()
    if not has_second_stage_burden(summary):
        return None
    endemicity = summary["endemicity"]
    shared = settings_of(fit).shared
    ranked = sorted(endemicity["would_narrow_EIR"].items(), key=lambda pair: -pair[1])
    values = endemicity | {
        "since": markup.date(endemicity["start"], fit.series.frequency),
        "parameters": summary["parameters"],
        "is_pooled": bool(shared and shared.second_stage),
        "helps": [(_ADDITIONS[kind], gain) for kind, gain in ranked if gain >= _WORTH_ADDING],
        "helps_little": [_ADDITIONS[kind] for kind, gain in ranked if gain < _WORTH_ADDING],
    }
    return Section("endemicity", "How endemic it is", values)


def past_section(fit: Fit) -> Section | None:
    if (past := fit.summary().get("endemicity", {}).get("past")) is None:
        return None
    series = fit.series
    without = past["cases_without"]
    times = midpoints(series)
    since = series.start >= np.datetime64(past["start"])
    chart = Chart(f"Reported cases per {markup.period_noun(series)}", size="tall", xlim=date_limits(series))
    median, low, high = (np.array(without[name])[since] for name in ("median", "q05", "q95"))
    chart.band(times[since], low, high, "90% interval", ORANGE)
    chart.line(times[since], median, "without the campaigns", ORANGE)
    chart.line(times, np.median(fit.draws("expected"), axis=0), "with them", BLUE)
    chart.dots(times, series.cases, "reported", GREY)
    values = past | {"chart": chart, "since": markup.date(past["start"], series.frequency)}
    return Section("past", "Past campaigns", values)


def _has_few_cases(fit: Fit) -> bool:
    if not is_surveillance(fit) or not settings_of(fit).is_malaria:
        return False
    series = fit.series
    edges = period_edges(fit.series)
    local = series.cases * (1 - (settings_of(fit).imported_share or 0))
    local = local - (0 if series.imported is None else np.nan_to_num(series.imported))
    is_recent = np.isfinite(local) & (edges[1:] > edges[-1] - 3 * YEAR)
    return bool(np.sum((local / series.completeness)[is_recent]) < _FEW_CASES * np.diff(edges)[is_recent].sum() / YEAR)


def r0_if_imported(fit: Fit) -> list[tuple[float, float]]:
    """Return pairs of a supposed imported share and the R0 that it implies, if few cases were all taken as local."""
    if not _has_few_cases(fit) or has_imports(settings_of(fit), fit.series) or settings_of(fit).imported_share == 0:
        return []
    rows = fit.summary()["parameters"]
    if settings_of(fit).outbreak or not rows["importation"]["fixed"] or rows["importation"]["median"] > 1:
        return []
    new = 1 - rows.get("relapse_share", {"median": 0})["median"]  # an imported infection's relapses count as local
    return [(share, rows["R0"]["median"] * (1 - share / new)) for share in _SUPPOSED_SHARES if share < new]


def elimination_section(fit: Fit, simulates: bool) -> Section | None:
    is_few = _has_few_cases(fit)
    if not (is_few or (is_surveillance(fit) and has_draws(fit, "expected_imported"))):
        return None
    settings = settings_of(fit)
    values: dict[str, Any] = dict.fromkeys(("per_import", "chances", "periodic"))
    if has_draws(fit, "expected_imported"):
        values |= _importation_values(fit)
    if has_draws(fit, "R0_periodic"):
        periodic = fit.draws("R0_periodic")
        values |= {"periodic": interval(periodic), "below_one": np.mean(periodic < 1)}
    if simulates and is_few and (settings.model or not settings.own_model) and (repeated := repeated_years(fit)):
        values |= _elimination_chances(fit) | {"repeated": repeated}
    if not (values["per_import"] or values["chances"] or values["periodic"]):
        return None
    values |= {
        "stated": settings.imported_share,
        "relapses": has_draws(fit, "relapse_share"),
        "importation": fit.summary()["parameters"]["importation"]["median"],
    }
    return Section("elimination", "Towards elimination" if is_few else "Imported cases", values)


def _importation_values(fit: Fit) -> dict[str, Any]:
    series = fit.series
    observed = np.isfinite(series.cases)
    imported = fit.draws("expected_imported")
    local_per_import = fit.draws("expected")[:, observed].sum(axis=1) / imported[:, observed].sum(axis=1) - 1
    chart = Chart(f"Imported cases expected per {markup.period_noun(series)}", xlim=date_limits(series))
    fan(chart, midpoints(series), imported)
    if series.imported is not None:
        chart.dots(midpoints(series), series.imported, "reported")
    return {"per_import": interval(local_per_import), "share": interval(1 / (1 + local_per_import)), "imports": chart}


def _elimination_chances(fit: Fit) -> dict[str, Any]:
    """Simulate the years until three in a row have no local case, with and without further imports."""
    years_needed = years_to_freedom(fit)
    years = np.linspace(FREE_YEARS, YEARS_AHEAD, 29)
    ticks = {float(year): str(year) for year in range(FREE_YEARS, YEARS_AHEAD + 1)}
    title = "Chance of three years in a row with no local case, by years after the data"
    chart = Chart(title, unit="%", xlim=(FREE_YEARS - 0.1, YEARS_AHEAD + 0.1), xticks=ticks)
    for needed, label, colour in zip(years_needed.T, ("imports go on", "imports stop"), (BLUE, ORANGE), strict=True):
        chart.line(years, np.mean(needed[:, None] <= years, axis=0), label, colour, width=2)
    chances = {year: np.mean(years_needed <= year, axis=0) for year in (FREE_YEARS, 5, YEARS_AHEAD)}
    return {"chances": chances, "freedom": chart, "runs": len(years_needed)}


def testing_section(fit: Fit) -> Section | None:
    if not is_surveillance(fit):
        return None
    series = fit.series
    change = settings_of(fit).reporting_change
    if series.tested is None and change is None:
        return None
    values: dict[str, object] = {"positivity": None, "change": change}
    if series.tested is not None:
        times = midpoints(series)
        has_suspects = series.suspected is not None
        positivity = Chart("Share of tests that were positive", unit="%", xlim=date_limits(series))
        positivity.line(times, series.cases / np.where(series.tested > 0, series.tested, np.nan))
        title = "Share of suspected cases who were tested" if has_suspects else "Negative tests, against their highest"
        rate = Chart(title, unit="%", xlim=date_limits(series))
        rate.line(times, testing_rate(series), colour=ORANGE)
        values |= {"positivity": positivity, "rate": rate, "has_suspects": has_suspects}
    if change is not None:
        draws = {name: fit.draws(name) for name in ("reporting", "reporting_step")}
        row = fit.summary()["parameters"]["reporting_step"]
        values |= {
            "factor": interval(1 / np.asarray(step_factor(draws, np.ones(1)))),
            "verdict": verdicts(fit)["reporting_step"],
            "from_prior": 1 - max(row["contraction"] or 0.0, 0.0),
        }
    return Section("testing", "Testing and reporting", values)
