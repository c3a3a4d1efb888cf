"""Writing and reading places.csv, a country's summary table, and formatting it for the terminal.

Each place has a row: its fit's status, its R0, its last year's cases, and its last three months against a forecast.
"""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal._files import csv_text
from jaxmal.forecasting.gaussian_process import extrapolate, log_rate_quantiles
from jaxmal.forecasting.panel import Calendar
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results.assembly import has_second_stage_burden
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import load_fit
from jaxmal.inference.surveillance.timeline import YEAR, day_number, period_edges
from jaxmal.places.country import TABLE_FILE, Country
from jaxmal.reader.checks import screened
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries
from jaxmal.report import markup
from jaxmal.report.terminal import aligned, printable

CONVERGED = "converged"
NOT_CONVERGED = "not converged"
FAILED = "failed"
RECENT_COLUMNS = (
    *("last_year_cases", "last_year_per_1000", "compared_cases", "compared_cases_before"),
    *("latest_cases", "latest_expected", "latest_q95"),
)
_COLUMNS = (
    *("location", "status", "rank", "R0", "R0_q05", "R0_q95", "R0_contraction"),
    *("reporting", "reporting_q05", "reporting_q95", "start", "end", "observed", "cases", "cases_per_1000_per_year"),
    *("method", "message", "warnings", "folder", "region", "population", *RECENT_COLUMNS),
)
_TEXT = ("location", "region", "message", "warnings", "folder")
_SHOWN_IN_TERMINAL = 10
_LATEST_DAYS = 91
_LEVELS = (np.arange(1000) + 0.5) / 1000


def write_overview(
    folder: Path,
    names: Mapping[str, str],
    places: Mapping[str, CaseSeries],
    faults: Mapping[str, str],
    keep_counts: bool = False,
) -> pd.DataFrame:
    """Write and return the table. `names` gives each place's folder, which has a fit unless it is in `faults`.

    A place without a fit still has what its counts alone say.
    """
    counts = {}
    for place, series in sorted(places.items()):
        with contextlib.suppress(InputError):  # too little to say anything from
            counts[place] = screened(observed_span(series), keep_counts)[0]
    recent = recent_rows(list(counts.values())) if counts else {}
    rows: list[dict[str, Any]] = []
    for place in {*places, *faults}:
        row: dict[str, Any] = {"location": place} | recent.get(place, {})
        if place in places:
            row |= _counted(counts.get(place, places[place]))
        if place in faults:
            rows.append(row | {"status": FAILED, "message": faults[place]})
        else:
            summary = json.loads((folder / names[place] / "summary.json").read_bytes())
            rows.append(row | _estimated(summary) | {"folder": names[place]})
    return _write_table(folder, rows)


def renew_overview(country: Country) -> None:
    """Renew the rows of places.csv if a place has been fitted again on its own."""
    if not (refitted := country.refitted()) or TABLE_FILE in ResultsFolder(country.folder).current(country.fit_id):
        return
    rows = read_overview(country.folder).to_dict("records")
    end = max(period_edges(place.counts)[-1] for place in country.places.values())
    for place in refitted:
        series = load_fit(place.folder).series
        recent = dict.fromkeys(RECENT_COLUMNS) | _last_year(series, end)
        recent |= _latest_against_forecast([series]).get(series.location, {})
        (row,) = (row for row in rows if row["folder"] == place.folder.name)
        row |= {"location": series.location} | recent | _counted(series) | _estimated(place.summary)
    _write_table(country.folder, rows)


def read_overview(folder: Path) -> pd.DataFrame:
    words = (*_TEXT, "status", "method", "start", "end")
    table = pd.read_csv(folder / TABLE_FILE, dtype=dict.fromkeys(words, str), keep_default_na=False, na_values=[""])
    return table.fillna(dict.fromkeys(words, ""))


def _write_table(folder: Path, rows: list[Any]) -> pd.DataFrame:
    statuses = [CONVERGED, NOT_CONVERGED, FAILED]
    rows.sort(key=lambda row: (statuses.index(row["status"]), -np.nan_to_num(row.get("R0") or 0.0), row["location"]))
    table = pd.DataFrame([dict.fromkeys(_TEXT, "") | row for row in rows], columns=_COLUMNS)
    table["rank"] = np.where(table["status"] == CONVERGED, table.index + 1, np.nan)
    table = table.astype({"rank": "Int64", "observed": "Int64"})
    results = ResultsFolder(folder)
    results.save({TABLE_FILE: "\ufeff" + csv_text(table)}, results.fit_id())  # Excel needs the mark to read accents
    return table


def _counted(series: CaseSeries) -> dict[str, Any]:
    seen = np.isfinite(series.cases)
    person_days = (series.population * series.completeness * np.diff(period_edges(series)))[seen].sum()
    return {
        "region": series.region,
        "population": series.population[-1],
        "start": str(series.start[0]),
        "end": str(series.end[-1]),
        "observed": seen.sum(),
        "cases": np.nansum(series.cases),
        "cases_per_1000_per_year": 1000 * YEAR * np.nansum(series.cases) / (person_days or np.nan),
    }


def _estimated(summary: Mapping[str, Any]) -> dict[str, Any]:
    diagnostics = summary["diagnostics"]
    row = {
        "status": CONVERGED if diagnostics["converged"] else NOT_CONVERGED,
        "R0_contraction": summary["parameters"]["R0"]["contraction"],
        "method": summary["method"],
        "message": "; ".join(diagnostics["problems"]),
        "warnings": " ".join(summary["data"]["warnings"]),
    }
    reported = "fever_reporting" if has_second_stage_burden(summary) else "reporting"
    for name, parameter in (("R0", "R0"), ("reporting", reported)):
        estimate = summary["parameters"][parameter]
        row |= {name: estimate["median"], f"{name}_q05": estimate["q05"], f"{name}_q95": estimate["q95"]}
    return row


def recent_rows(places: Sequence[CaseSeries]) -> dict[str, dict[str, float]]:
    """Those of RECENT_COLUMNS that the data allow, by location. The last year ends when the latest series does."""
    end = max(period_edges(series)[-1] for series in places)
    latest = _latest_against_forecast(places)
    return {series.location: _last_year(series, end) | latest.get(series.location, {}) for series in places}


def latest_periods(series: CaseSeries) -> int:
    """The number of periods that comes nearest to three months."""
    return round(_LATEST_DAYS / np.diff(period_edges(series)).mean())


def _last_year(series: CaseSeries, end: float) -> dict[str, float]:
    days = np.diff(period_edges(series))
    now = np.flatnonzero((day_number(series.start) + days / 2 > end - YEAR) & np.isfinite(series.cases))
    if not now.size:
        return {}
    person_years = np.sum((series.population * series.completeness * days)[now]) / YEAR
    complete = series.cases / series.completeness
    before = now - round(YEAR / days.mean())
    in_both = (before >= 0) & np.isfinite(complete[np.maximum(before, 0)])
    return {
        "last_year_cases": series.cases[now].sum(),
        "last_year_per_1000": 1000 * series.cases[now].sum() / person_years,
        "compared_cases": complete[now[in_both]].sum(),
        "compared_cases_before": complete[before[in_both]].sum(),
    }


def _latest_against_forecast(places: Sequence[CaseSeries]) -> dict[str, dict[str, float]]:
    """Compare the last three months with the statistical model's forecast from before them, since a fit saw them."""
    try:
        calendar = Calendar(places)
    except InputError:
        return {}
    periods = latest_periods(places[0])
    origin = len(calendar) - periods
    places = [replace(series, tested=None, suspected=None) for series in places]
    pasts = {series: series.head(max(origin - calendar.span(series).start, 1)) for series in places}
    usable = [series for series, past in pasts.items() if np.isfinite(past.cases).sum() >= MIN_OBSERVED_PERIODS]
    if not usable or not 3 <= periods <= 13:
        return {}
    forecasts = extrapolate([pasts[series] for series in usable], [calendar.span(series).start for series in usable])
    rows = {}
    for series, ahead in zip(usable, forecasts, strict=True):
        cases = series.cases[len(pasts[series]) :]
        exposure = (series.population * series.completeness)[len(pasts[series]) :]
        seen = np.flatnonzero(np.isfinite(cases))
        if ahead is None or not seen.size:
            continue
        # Adding quantiles treats the periods' errors as perfectly correlated, which errs towards raising no alarm.
        logs = [log_rate_quantiles(ahead.mean[at], ahead.sd[at], np.array(ahead.shares), _LEVELS) for at in seen]
        counts = np.random.default_rng(0).poisson(exposure[seen] @ np.exp(logs))
        expected, high = np.quantile(counts, [0.5, 0.95], method="inverted_cdf")
        rows[series.location] = {"latest_cases": cases[seen].sum(), "latest_expected": expected, "latest_q95": high}
    return rows


def terminal_overview(table: pd.DataFrame) -> str:
    """The head of what `fit_places` returns, and a count of the places by status."""
    ranked = table[table["status"] == CONVERGED]
    rows = [["", "place", "R0", "90% interval", "cases"]]
    for row in ranked.head(_SHOWN_IN_TERMINAL).to_dict("records"):
        ends = markup.span({"q05": row["R0_q05"], "q95": row["R0_q95"]})
        place = printable(row["location"])
        rows.append([str(row["rank"]), place, markup.number(row["R0"]), ends, markup.count(row["cases"])])
    lines = aligned(rows, numeric=(0, 2, 4)) if len(ranked) else []
    if len(ranked) > _SHOWN_IN_TERMINAL:
        lines.append(f"... and {len(ranked) - _SHOWN_IN_TERMINAL} more in {TABLE_FILE}")
    counts = [f"{times} {status}" for status, times in table["status"].value_counts(sort=False).items()]
    lines += ["", f"{len(table)} place{'s' * (len(table) > 1)}: {markup.listed(counts)}."]
    if (table["method"] == "fast").any():
        if exact := int((table["method"] == "nuts").sum()):
            lines.append(f"NUTS took over from the fast method in {exact} of them.")
        lines.append("The fast method is an approximation. Confirm what matters with --method nuts.")
    return "\n".join(lines).strip("\n")
