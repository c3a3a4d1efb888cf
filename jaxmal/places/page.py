"""index.html, the national page with its maps, rendered from whatever results a country's folder holds."""

import base64
import hashlib
import urllib.parse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._charting import BLUE, GREY, INK
from jaxmal._errors import InputError
from jaxmal._files import spreadsheet_safe
from jaxmal.forecasting.forecasts import HUB_FILE
from jaxmal.forecasting.panel import TOTAL, total_of
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.places.boundaries import load_boundaries
from jaxmal.places.country import FORECAST_SUMS_FILE, INDEX_FILE, MIX_FILE, TABLE_FILE, Country, label_of
from jaxmal.places.overview import CONVERGED, FAILED, RECENT_COLUMNS, latest_periods, read_overview, renew_overview
from jaxmal.places.plan_sections import plan_sections
from jaxmal.places.results import read_result
from jaxmal.reader.series import CaseSeries
from jaxmal.report import colours, markup
from jaxmal.report.charts import Chart
from jaxmal.report.colours import UNKNOWN, Choropleth
from jaxmal.report.maps import match_outlines
from jaxmal.report.markup import render
from jaxmal.report.page import REPORT_FILE, subject_of
from jaxmal.report.sections.common import fan_of_quantiles, middles

_STRATA = (0.1, 1, 10, 100, 250, 450)  # of cases per 1,000 people

_CHANGES = ("more than halved", "down over 20%", "little change", "up 25% or more", "doubled or more")
_R0 = ("under 0.7", "0.7 to 0.9", "0.9 to 1.1", "1.1 to 1.5", "1.5 or more")
_MIN_COMPARED = 20  # cases in two years, for their ratio to mean anything
_MIN_EXCESS = 5  # cases above the expected, for a place to be named
_MIN_COVERAGE = 0.005
_SHOWN_YEARS = 3


def write_national_page(folder: Path) -> Path:
    """Write index.html anew. Call it whenever a result in the folder has changed."""
    table = read_overview(folder)
    if not set(RECENT_COLUMNS) <= set(table):  # an older run keeps its page until it is fitted again
        return folder / INDEX_FILE
    country = Country(folder) if (table["status"] != FAILED).any() else None
    if country is not None:
        renew_overview(country)
        table = read_overview(folder)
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
        context |= _findings(country, table[table["cases"].notna()])
        context |= plan_sections(country)
    results = ResultsFolder(folder)
    fit_id = results.fit_id() if country is None else country.fit_id
    results.save({INDEX_FILE: str(render("places", **context))}, fit_id)
    return folder / INDEX_FILE


def _findings(country: Country, counted: pd.DataFrame) -> dict[str, Any]:
    """The template's variables for the cases, the forecast and the maps."""
    sums = read_result(country, FORECAST_SUMS_FILE, ["start", "end"], ["median", "q05", "q95"])
    mix = read_result(country, MIX_FILE, ["kind"], ["coverage", "cost"])
    if mix is not None:
        mix = mix[(mix.index != TOTAL) & (mix["coverage"] >= _MIN_COVERAGE)]
    table = _ranking(country, counted, sums, mix)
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
        row["sparkline"].line(middles(series.start, series.end), series.cases, colour=INK, width=1)
    burden = table["last_year_cases"].sum()
    before = table["compared_cases_before"].sum()
    shares = table["last_year_cases"].fillna(0).cumsum() / max(burden, 1)
    reporting_people = table["population"].where(table["last_year_per_1000"].notna(), 0)
    above = [row for row in rows if row["latest_cases"] > row["latest_q95"] and row["excess"] >= _MIN_EXCESS]
    findings = {
        "rows": rows,
        "subject": subject_of(country.places[latest.location].summary),
        "dates": " to ".join(markup.date(day, latest.frequency) for day in dates),
        "year": year,
        "burden": burden,
        "per_1000": np.average(table["last_year_per_1000"].fillna(0), weights=reporting_people),
        "ratio": table["compared_cases"].sum() / before if before >= _MIN_COMPARED else None,
        "heaviest": rows[: int(np.searchsorted(shares, 0.8)) + 1] if burden else [],
        "shares": shares.to_list(),
        "ahead": ahead and ahead | {"months": months},
        "spent": None if mix is None else mix["cost"].sum(),
        "above": sorted(above, key=lambda row: -row["excess"]),
        "watched": int(table["latest_cases"].notna().sum()),
        "latest": f"{latest_periods(latest)} {markup.period_noun(latest)}s",
        "has_regions": any(table["region"]),
        "left_out": list(country.left_out.values()),
        "is_pooled": country.is_pooled,
        "charts": _charts(country, has_forecast=bool(ahead)),
        "boundaries": (boundaries := load_boundaries(country.folder)),
    }
    if boundaries:
        matches = match_outlines(boundaries.outlines, table["region"].to_dict())
        findings |= {"matches": matches, "maps": _maps(table, year, months), "unknown": UNKNOWN}
    return findings


def _ranking(
    country: Country, counted: pd.DataFrame, sums: pd.DataFrame | None, mix: pd.DataFrame | None
) -> pd.DataFrame:
    """The rows of places.csv by location, heaviest burden first, with each place's forecast and chosen mix."""
    # Names come from the fits, since places.csv escapes some for spreadsheets.
    counts = {place.folder.name: place.counts for place in country.places.values()}
    table = counted.copy()
    for column in ("location", "region"):
        known = {name: getattr(series, column) for name, series in counts.items()}
        table[column] = table["folder"].map(known).fillna(table[column])
    table = table.set_index("location")
    is_comparable = table["compared_cases"] + table["compared_cases_before"] >= _MIN_COMPARED
    table["ratio"] = (table["compared_cases"] / table["compared_cases_before"]).where(is_comparable)
    table["excess"] = table["latest_cases"] - table["latest_expected"]
    cells = table.index.map(lambda location: spreadsheet_safe(label_of(location)))
    if sums is not None:
        table["forecast"] = cells.map(sums["median"])
    if mix is not None:
        names = mix["kind"].groupby("location").agg(lambda kinds: " + ".join(sorted(set(kinds))).replace("_", " "))
        table["mix"] = cells.map(names.to_dict().get).fillna("")
    return table.sort_index().sort_values(["last_year_cases", "cases"], ascending=False, kind="stable")


def _charts(country: Country, has_forecast: bool) -> Mapping[str, Any] | None:
    """The charts of the total, or None where the places count over different periods and so have none."""

    def summed(places: list[CaseSeries]) -> tuple[CaseSeries, np.ndarray, np.ndarray]:
        total = total_of(places)
        cases = np.where(total.completeness >= 0.5, total.cases / total.completeness, np.nan)
        return total, middles(total.start, total.end), cases

    try:
        total, times, cases = summed([place.counts for place in country.places.values()])
    except InputError:
        return None
    noun = markup.period_noun(total)
    partial = int((total.completeness < 0.9).sum())
    history = Chart(f"Cases per {noun}, all places together", size="medium" if has_forecast else "tall")
    history.line(times, cases, colour=BLUE)
    charts = [history]
    words = ["target_end_date", "output_type"]
    hub = read_result(country, HUB_FILE, words, ["output_type_id", "value"]) if has_forecast else None
    if hub is not None:
        total, times, cases = summed(list(country.counts.values()))
        own = hub[(hub.index == TOTAL) & (hub["output_type"] == "quantile")]
        wide = own.pivot(index="output_type_id", columns="target_end_date", values="value")
        quantiles = wide.loc[[0.05, 0.25, 0.5, 0.75, 0.95]].to_numpy()
        start, end = total.future_periods(wide.shape[1])
        ahead = middles(start, end)
        if len(start) == 1:  # a lone period has no neighbour to draw a line to
            ahead = np.append(start, end)
            quantiles = quantiles.repeat(2, axis=1)
        shown = total.end > total.end[-1] - np.timedelta64(round(_SHOWN_YEARS * YEAR), "D")
        forecast = Chart(f"Reported and forecast cases per {noun}, all places together", size="tall")
        forecast.line(times[shown], cases[shown], colour=GREY, width=1)
        forecast.dots(times[shown], cases[shown], "reported")
        fan_of_quantiles(forecast, ahead, quantiles)
        charts.insert(0, forecast)
    return {"drawn": charts, "partial": partial, "noun": noun}


def _maps(places: pd.DataFrame, year: str, ahead: str) -> list[Choropleth]:
    """The choropleth maps of the `_ranking` table. `year` and `ahead` name the dates of its figures."""
    incidence = places["last_year_per_1000"].dropna()
    ratio = places["ratio"].dropna()
    r0 = places.loc[places["status"] == CONVERGED, "R0"].dropna()
    drawn = [
        Choropleth(
            "Cases per 1,000 people",
            f"Reported in {year}.",
            colours.sequential_classes(incidence.to_dict(), _STRATA, "YlOrBr"),
            incidence.map(lambda value: f"{markup.plain(value)} per 1,000").to_dict(),
        ),
        Choropleth(
            "Change from the year before",
            "Grey where there are too few cases or months to tell.",
            colours.diverging_classes(ratio.to_dict(), (0.5, 0.8, 1.25, 2), _CHANGES),
            ratio.map(markup.change).to_dict(),
        ),
        Choropleth(
            "Reproduction number, R₀",
            "Averaged over all years, under the control in place.",
            colours.diverging_classes(r0.to_dict(), (0.7, 0.9, 1.1, 1.5), _R0),
            r0.map(lambda value: f"R₀ {markup.number(value)}").to_dict(),
        ),
    ]
    if "forecast" in places:
        known = places.dropna(subset="forecast")
        shades = colours.sequential_classes(
            (1000 * known["forecast"] / known["population"]).to_dict(), _STRATA, "YlOrBr"
        )
        readings = known["forecast"].map(lambda value: f"{markup.count(value)} cases").to_dict()
        drawn.append(
            Choropleth("Forecast cases per 1,000 people", f"The middle forecast for {ahead}.", shades, readings)
        )
    if "mix" in places:
        mixes = places["mix"].dropna().to_dict()
        shades = colours.categorical_classes(mixes, "nothing new", "other mixes")
        drawn.append(Choropleth("The chosen mix", "The measures that the budget buys in each place.", shades, mixes))
    return [one for one in drawn if one.readings]
