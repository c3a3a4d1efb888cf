"""index.html, the national page with its maps, rendered from whatever results a country's folder holds."""

import base64
import dataclasses
import hashlib
import urllib.parse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._charting import BLUE, INK
from jaxmal._errors import InputError
from jaxmal._files import spreadsheet_safe, unescaped
from jaxmal.forecasting.forecasts import SUMS_FILE
from jaxmal.forecasting.panel import TOTAL, total_of
from jaxmal.forecasting.totals import REGION_SUFFIX, is_total
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.places.boundaries import load_boundaries
from jaxmal.places.choropleths import choropleths
from jaxmal.places.country import INDEX_FILE, MIX_FILE, SURVEYS_FILE, TABLE_FILE, Country, label_of
from jaxmal.places.overview import FAILED, read_overview, renewed_overview, totals_table
from jaxmal.places.plan_sections import plan_sections
from jaxmal.places.results import read_result
from jaxmal.places.strata import incidence_strata
from jaxmal.places.workbook import write_workbook
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.colours import UNKNOWN
from jaxmal.report.maps import match_outlines
from jaxmal.report.markup import render
from jaxmal.report.opening import change_of, opening_html, with_opening
from jaxmal.report.page import REPORT_FILE, subject_of
from jaxmal.report.saved import SavedTables
from jaxmal.report.sections.common import midpoints
from jaxmal.report.sections.forecast import forecast_section

_OF_THRESHOLD = ["threshold", "chance_above"]  # which the forecasts of earlier releases lack
_MIN_COVERAGE = 0.005
_LIKELY = 0.5  # a chance of passing the threshold, from which a place is named


def write_national_page(folder: Path) -> Path:
    """Write index.html anew, and the opening of each place's report. Call it whenever a result has changed."""
    table = read_overview(folder / TABLE_FILE)
    country = Country(folder) if (table["status"] != FAILED).any() else None
    if country is not None:
        table = renewed_overview(country)
    script = render("sorting")
    context: dict[str, Any] = {
        "failed": table[table["status"] == FAILED].to_dict("records"),
        "rows": [],
        "total": len(table),
        "table": TABLE_FILE,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    if country is not None:
        saved = SavedTables(folder, country.fit_id)
        _renew_reports(country, saved)
        context |= _findings(country, saved, table[table["cases"].notna()])
        context |= plan_sections(country)
    results = ResultsFolder(folder)
    fit_id = results.fit_id() if country is None else country.fit_id
    context["workbook"] = write_workbook(folder, fit_id)
    results.save({INDEX_FILE: str(render("places", **context))}, fit_id)
    return folder / INDEX_FILE


def _renew_reports(country: Country, run: SavedTables) -> None:
    """Renew the opening of each report that is as jaxmal wrote it."""
    for place in country.places.values():
        results = ResultsFolder(place.folder)
        own = SavedTables(place.folder, fit_id := results.fit_id())
        if REPORT_FILE in own.current:
            page = (place.folder / REPORT_FILE).read_bytes().decode()
            opening = opening_html(place.counts, country.settings.threshold, own, run)
            if (renewed := with_opening(page, opening)) != page:
                results.save({REPORT_FILE: renewed}, fit_id)


def _findings(country: Country, saved: SavedTables, counted: pd.DataFrame) -> dict[str, Any]:
    """The template's variables for the alerts, the cases, the forecast and the maps."""
    sums = read_result(country, SUMS_FILE, ["start", "end"], ["median", "q05", "q95"], newer=_OF_THRESHOLD)
    mix = read_result(country, MIX_FILE, ["kind"], ["coverage", "cost"])
    if mix is not None:
        mix = mix[~mix.index.map(is_total).to_numpy(bool) & (mix["coverage"] >= _MIN_COVERAGE)]
    table = _with_outlook(_ranking(country, counted, mix), sums, label_of)
    totals = totals_table(table.reset_index(), incidence_strata(country.settings)).set_index("location")
    totals["is_short"] = totals.index.map(unescaped).isin(country.short_totals)
    whole, *regions = _with_outlook(totals, sums, str).reset_index().to_dict("records")
    counts = {location: place.counts for location, place in country.places.items()}
    latest = max(counts.values(), key=lambda series: series.end[-1])
    dates = np.array([min(series.start[0] for series in counts.values()), latest.end[-1]])
    year = f"the year to {markup.date(dates[1], latest.frequency)}"
    ahead = None if sums is None else sums.loc[TOTAL].to_dict()
    months = " to ".join(markup.date(ahead[end], latest.frequency) for end in ("start", "end")) if ahead else ""
    rows = table.reset_index().to_dict("records")
    for row in rows:
        if not row["folder"]:
            row |= {"link": "", "sparkline": ""}
            continue
        series = counts[row["location"]]
        row["link"] = f"{urllib.parse.quote(row['folder'])}/{REPORT_FILE}"
        row["sparkline"] = Chart("Reported cases through time", size="spark", xlim=dates)
        row["sparkline"].line(midpoints(series), series.cases, colour=INK, width=1)
    shares = table["last_year_cases"].fillna(0).cumsum() / max(whole["last_year_cases"], 1)
    at_risk = [row for row in rows if row.get("chance_above", 0) >= _LIKELY]
    findings = {
        "rows": rows,
        "whole": whole,
        "regions": [row | {"location": row["location"].removesuffix(REGION_SUFFIX)} for row in regions],
        "subject": subject_of(country.places[latest.location].summary),
        "dates": " to ".join(markup.date(day, latest.frequency) for day in dates),
        "year": year,
        "heaviest": rows[: int(np.searchsorted(shares, 0.8)) + 1] if whole["last_year_cases"] else [],
        "shares": shares.to_list(),
        "ahead": ahead and ahead | {"months": months},
        "spent": None if mix is None else mix["cost"].sum(),
        "alerted": sorted((row for row in rows if row["alert"]), key=_excess, reverse=True),
        "at_risk": sorted(at_risk, key=lambda row: -row["chance_above"]),
        "watched": int(table[["latest_before", "latest_threshold", "latest_q95"]].notna().any(axis=1).sum()),
        "latest": f"{markup.latest_span(latest)} to {markup.date(dates[1], latest.frequency)}",
        "surveys": saved.rows(SURVEYS_FILE).to_dict("records"),
        "settings": country.settings,
        "left_out": list(country.left_out.values()),
        "is_pooled": country.is_pooled,
        "charts": _charts(country, saved if ahead else None),
        "boundaries": (boundaries := load_boundaries(country.folder)),
    }
    if boundaries:
        matches = match_outlines(boundaries.outlines, table["region"].to_dict())
        if ahead:
            table["forecast_per_1000"] = _year_with_forecast(table, counts, ahead)
        drawn = choropleths(table, country.settings, year, months)
        findings |= {"matches": matches, "maps": drawn, "unknown": UNKNOWN}
    return findings


def _excess(row: Mapping[Any, Any]) -> float:
    return row["latest_cases"] - np.nan_to_num(row["latest_before"])


def _ranking(country: Country, counted: pd.DataFrame, mix: pd.DataFrame | None) -> pd.DataFrame:
    """The rows of places.csv by location, heaviest burden first, with each place's chosen mix."""
    # Names come from the fits, since places.csv escapes some for spreadsheets.
    counts = {place.folder.name: place.counts for place in country.places.values()}
    table = counted.copy()
    for column in ("location", "region"):
        known = {name: getattr(series, column) for name, series in counts.items()}
        table[column] = table["folder"].map(known).fillna(table[column].map(unescaped))
    table = table.set_index("location")
    if mix is not None:
        names = mix["kind"].groupby("location").agg(lambda kinds: " + ".join(sorted(set(kinds))).replace("_", " "))
        table["mix"] = table.index.map(label_of).map(spreadsheet_safe).map(names.to_dict().get).fillna("")
    return table.sort_index().sort_values(["last_year_cases", "cases"], ascending=False, kind="stable")


def _with_outlook(table: pd.DataFrame, sums: pd.DataFrame | None, label: Callable[[str], str]) -> pd.DataFrame:
    """Add each location's change on the year before and, from forecast_sums.csv, its forecast."""
    table = table.assign(ratio=list(map(change_of, table.to_dict("records"))))
    if sums is None:
        return table
    own = sums.reindex(table.index.map(label).map(spreadsheet_safe)).set_axis(table.index)
    return table.assign(forecast=own["median"], **{name: pd.to_numeric(own[name]) for name in _OF_THRESHOLD})


def _year_with_forecast(table: pd.DataFrame, counts: Mapping[str, CaseSeries], ahead: Mapping[Any, Any]) -> pd.Series:
    """The cases per 1,000 of the year that ends with the forecast, since a season's rate would miss its stratum."""
    start, end = np.datetime64(ahead["start"]), np.datetime64(ahead["end"])

    def days_to_end(series: CaseSeries) -> np.ndarray:
        return np.asarray(end - midpoints(series)).astype("timedelta64[D]").astype(float)

    reported = pd.Series({name: np.nansum(one.cases[days_to_end(one) < YEAR]) for name, one in counts.items()})
    share_kept = (reported / table["last_year_cases"]).fillna(0)
    years = max((np.diff([start, end]).astype(int)[0] + 1) / YEAR, 1)
    return share_kept * table["last_year_per_1000"] + 1000 * table["forecast"] / table["population"] / years


def _charts(country: Country, forecasts: SavedTables | None) -> Mapping[str, Any] | None:
    """The charts of the total, or None where the places count over different periods and so have none."""

    def made_up(total: CaseSeries) -> CaseSeries:
        cases = np.where(total.completeness >= 0.5, total.cases / total.completeness, np.nan)
        return dataclasses.replace(total, cases=cases)

    try:
        total = made_up(total_of([place.counts for place in country.places.values()]))
    except InputError:
        return None
    noun = markup.period_noun(total)
    history = Chart(f"Cases per {noun}, all places together", size="medium" if forecasts else "tall")
    history.line(midpoints(total), total.cases, colour=BLUE)
    charts = [history]
    if forecasts:
        forecast_total = made_up(total_of(list(country.counts.values())))
        if section := forecast_section(forecast_total, forecasts, TOTAL):
            charts.insert(0, section.values["chart"])
    return {"drawn": charts, "partial": int((total.completeness < 0.9).sum()), "noun": noun}
