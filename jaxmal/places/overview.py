"""Writing and reading places.csv, a country's summary table, and formatting it for the terminal.

Each place has a row: its fit's status and estimates, its last year's cases, its strata and any alert.
"""

import contextlib
import io
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import csv_text
from jaxmal.forecasting.recent import RECENT_COLUMNS, recent_rows
from jaxmal.forecasting.totals import totals_of
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results.assembly import has_second_stage_burden
from jaxmal.inference.results.folder import TOTALS_FILE, ResultsFolder
from jaxmal.inference.results.result import load_fit
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.places.country import TABLE_FILE, Country
from jaxmal.places.strata import BY_PREVALENCE, SEASON_COLUMNS, Strata, incidence_strata, season_of
from jaxmal.reader.checks import screened
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.sections.common import r0_last_year
from jaxmal.report.terminal import aligned, printable

CONVERGED = "converged"
NOT_CONVERGED = "not converged"
FAILED = "failed"
_ADDED = ["population", "last_year_cases", "compared_cases", "compared_cases_before"]
_LATER_ESTIMATES = ("R0_last_year", "prevalence_2_10", "EIR", "prevalence_2_10_last_year")
_COLUMNS = (
    *("location", "status", "rank", "R0", "R0_q05", "R0_q95", "R0_contraction"),
    *("reporting", "reporting_q05", "reporting_q95", "start", "end", "observed", "cases", "cases_per_1000_per_year"),
    *("method", "message", "warnings", "folder", "region", "population", *RECENT_COLUMNS, "stratum", *SEASON_COLUMNS),
    *(name + suffix for name in _LATER_ESTIMATES for suffix in ("", "_q05", "_q95")),
    "prevalence_stratum",
)
_TEXT = (
    *("location", "region", "message", "warnings", "folder", "alert"),
    *("stratum", "prevalence_stratum", "seasonal", "season_start"),
)
_SHOWN_IN_TERMINAL = 10


def write_overview(
    folder: Path,
    names: Mapping[str, str],
    places: Mapping[str, CaseSeries],
    faults: Mapping[str, str],
    settings: Settings,
) -> pd.DataFrame:
    """Write and return the table. `names` gives each place's folder, which has a fit unless it is in `faults`.

    A place without a fit still has what its counts alone say.
    """
    spans = []
    for _, series in sorted(places.items()):
        with contextlib.suppress(InputError):  # too little to say anything from
            spans.append(observed_span(series))
    counted = {place: _counted(series) for place, series in places.items()} | _from_counts(spans, settings)
    rows: list[dict[str, Any]] = []
    for place in {*places, *faults}:
        row: dict[str, Any] = {"location": place} | counted.get(place, {})
        if place in faults:
            row.setdefault("population", getattr(faults[place], "population", np.nan))
            rows.append(row | {"status": FAILED, "message": faults[place]})
        else:
            summary = json.loads((folder / names[place] / "summary.json").read_bytes())
            rows.append(row | _estimated(summary) | {"folder": names[place]})
    _save(folder, table := _assembled(rows, settings), settings)
    return table


def renewed_overview(country: Country) -> pd.DataFrame:
    """The table, with new rows for the places that were fitted again alone, or for all if an earlier release wrote it.

    The file is renewed too, unless the user has made it their own.
    """
    table = read_overview(country.folder / TABLE_FILE)
    if not set(_COLUMNS) <= set(table):
        stale = list(country.places.values())
    elif not (stale := country.refitted()) or ResultsFolder(country.folder).is_current(TABLE_FILE, country.fit_id):
        return table
    end = max(period_edges(place.counts)[-1] for place in country.places.values())
    counted = _from_counts([load_fit(place.folder).series for place in stale], country.settings, end)
    stale_folders = {place.folder.name for place in stale}
    rows = [row for row in table.to_dict("records") if row["folder"] not in stale_folders]
    for place in stale:
        location = place.counts.location
        rows.append({"location": location, "folder": place.folder.name} | counted[location] | _estimated(place.summary))
    renewed = _assembled(rows, country.settings)
    if set(table) <= set(_COLUMNS):
        try:
            _save(country.folder, renewed, country.settings)
        except InputError as error:
            warnings.warn(f"Only the page has the latest figures. {error}", JaxmalWarning, stacklevel=2)
    return read_overview(io.StringIO(csv_text(renewed)))


def read_overview(file: Path | io.StringIO) -> pd.DataFrame:
    words = (*_TEXT, "status", "method", "start", "end")
    table = pd.read_csv(file, dtype=dict.fromkeys(words, str), keep_default_na=False, na_values=[""])
    return table.fillna(dict.fromkeys(words, ""))


def totals_table(table: pd.DataFrame, strata: Strata) -> pd.DataFrame:
    """The last year and the alerts of the country and of each region, from the rows of the places that have counts."""
    places = table[table["cases"].notna()].set_index("location", drop=False)
    rows = []
    for label, inside in totals_of(places.itertuples()).items():
        own = places.loc[inside]
        people = own["population"].where(own["last_year_per_1000"].notna(), 0)
        per_1000 = (own["last_year_per_1000"] * people).sum() / (people.sum() or np.nan)
        row = {"location": label, "places": len(own), **own[_ADDED].sum(), "last_year_per_1000": per_1000}
        rows.append(row | {"stratum": strata.of(per_1000), "alerts": (own["alert"] != "").sum()})
    return pd.DataFrame(rows)


def _assembled(rows: list[Any], settings: Settings) -> pd.DataFrame:
    statuses = [CONVERGED, NOT_CONVERGED, FAILED]
    rows.sort(key=lambda row: (statuses.index(row["status"]), -np.nan_to_num(row.get("R0") or 0.0), row["location"]))
    table = pd.DataFrame([dict.fromkeys(_TEXT, "") | row for row in rows], columns=_COLUMNS)
    table["rank"] = np.where(table["status"] == CONVERGED, table.index + 1, np.nan)
    table = table.astype(dict.fromkeys(("rank", "observed", "season_months"), "Int64"))
    table["stratum"] = table["last_year_per_1000"].map(incidence_strata(settings).of)
    table["prevalence_stratum"] = table["prevalence_2_10_last_year"].map(BY_PREVALENCE.of)
    return table


def _save(folder: Path, table: pd.DataFrame, settings: Settings) -> None:
    tables = {TABLE_FILE: table}
    if len(totals := totals_table(table, incidence_strata(settings))) > 1:
        tables[TOTALS_FILE] = totals
    results = ResultsFolder(folder)
    # Excel needs the mark to read accents.
    results.save({name: "\ufeff" + csv_text(one) for name, one in tables.items()}, results.fit_id())


def _from_counts(places: Sequence[CaseSeries], settings: Settings, end: float | None = None) -> dict[str, Any]:
    """The columns that need no fit, by location."""
    rows = recent_rows(places, settings.threshold, settings.keep_counts, end) if places else {}
    for series in places:
        believed = screened(series, settings.keep_counts)[0]
        rows[series.location] |= _counted(believed) | (season_of(believed) if settings.is_malaria else {})
    return rows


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


def _estimated(summary: dict[str, Any]) -> dict[str, Any]:
    diagnostics = summary["diagnostics"]
    row = {
        "status": CONVERGED if diagnostics["converged"] else NOT_CONVERGED,
        "R0_contraction": summary["parameters"]["R0"]["contraction"],
        "method": summary["method"],
        "message": "; ".join(diagnostics["problems"]),
        "warnings": " ".join(summary["data"]["warnings"]),
    }
    parameters = summary["parameters"]
    estimates = {"R0": parameters["R0"], "reporting": parameters["reporting"], "R0_last_year": r0_last_year(summary)}
    if has_second_stage_burden(summary):
        estimates |= {"reporting": parameters["fever_reporting"], "EIR": parameters["EIR"]}
        names = {"prevalence_2_10", "prevalence_2_10_last_year"} & set(summary["endemicity"])  # older fits lack one
        estimates |= {name: summary["endemicity"][name] for name in names}
    for name, estimate in estimates.items():
        row |= {name: estimate["median"], f"{name}_q05": estimate["q05"], f"{name}_q95": estimate["q95"]}
    return row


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
    if alerted := list(table.loc[table["alert"] != "", "location"]):
        lines.append(f"Alerts, in {len(alerted)} of them: {printable(markup.listed(alerted, _SHOWN_IN_TERMINAL))}.")
    if (table["method"] == "fast").any():
        if exact := int((table["method"] == "nuts").sum()):
            lines.append(f"NUTS took over from the fast method in {exact} of them.")
        lines.append("The fast method is an approximation. Confirm what matters with --method nuts.")
    return "\n".join(lines).strip("\n")
