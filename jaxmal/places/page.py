"""The national page, made from whatever results a run's folder holds."""

import base64
import hashlib
import json
import urllib.parse
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import PathLike, spreadsheet_safe, write_text
from jaxmal.inference.surveillance.timeline import YEAR
from jaxmal.places import recent
from jaxmal.places.country import CURVE_FILE, FORECAST_SUMS_FILE, MIX_FILE, TOTAL, Place, label_of
from jaxmal.places.overview import FAILED, INDEX_FILE, TABLE_FILE
from jaxmal.places.totals import total_of
from jaxmal.reader.series import CaseSeries
from jaxmal.report import maps, markup
from jaxmal.report.charts import BLUE, GREY, INK, ORANGE, Chart
from jaxmal.report.maps import UNKNOWN, Boundaries, Map, Outline, match, read_boundaries
from jaxmal.report.markup import render
from jaxmal.report.page import REPORT_FILE, subject_of
from jaxmal.report.sections.draws import fan_of_quantiles, middles
from jaxmal.scenarios.comparison import TABLE_FILE as SCENARIOS_FILE

MAP_FILE = "places_map.json"
STRATA = (0.1, 1, 10, 100, 250, 450)  # of cases per 1,000 people

_CHANGES = ("more than halved", "down over 20%", "little change", "up 25% or more", "doubled or more")
_R0 = ("under 0.7", "0.7 to 0.9", "0.9 to 1.1", "1.1 to 1.5", "1.5 or more")


def checked_boundaries(file: PathLike, regions: Mapping[str, str]) -> Boundaries:
    """The map in `file`, once it is known to show some of the locations that `regions` lists."""
    boundaries = read_boundaries(file)
    found = match(boundaries.outlines, regions)
    if not found.outlines:
        examples = markup.listed((f"{key} = {one!r:.40}" for key, one in boundaries.outlines[0].properties.items()), 6)
        raise InputError(
            f"{file} names none of the places, such as {next(iter(regions))!r}. Its first feature has "
            f"{examples or 'no properties'}. Give --map the boundaries at the level of the case file."
        )
    if found.missing:
        names = (f"{name!r}{f' (the map has {near!r})' * bool(near)}" for name, near in found.missing.items())
        message = f"{len(found.missing)} of {len(regions)} places are not on the map: {markup.listed(names, 8)}."
        warnings.warn(f"{message} Spell them alike in both files.", JaxmalWarning, stacklevel=3)
    return boundaries


def save_boundaries(folder: Path, boundaries: Boundaries) -> None:
    write_text(folder / MAP_FILE, json.dumps({"format_version": 1, **boundaries._asdict()}))


def load_boundaries(folder: Path) -> Boundaries | None:
    if not (path := folder / MAP_FILE).is_file():
        return None
    try:
        stored = json.loads(path.read_bytes())
        outlines = [Outline(dict(about), str(d), (int(x), int(y))) for about, d, (x, y) in stored["outlines"]]
        return Boundaries(int(stored["width"]), int(stored["height"]), outlines)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Remove it, or run the fit again with --map.") from None


def maps_of(places: pd.DataFrame, year: str, ahead: str) -> list[Map]:
    """`places` is the national page's table, by location. `year` and `ahead` name the dates of its figures."""
    incidence, ratio = places["last_year_per_1000"].dropna(), places["ratio"].dropna()
    r0 = places.loc[places["status"] == "converged", "R0"].dropna()
    drawn = [
        Map(
            "Cases per 1,000 people",
            f"Reported in {year}.",
            maps.rising(incidence.to_dict(), STRATA, "YlOrBr"),
            incidence.map(lambda value: f"{markup.plain(value)} per 1,000").to_dict(),
        ),
        Map(
            "Change from the year before",
            "Grey where there are too few cases or months to tell.",
            maps.two_sided(ratio.to_dict(), (0.5, 0.8, 1.25, 2), _CHANGES),
            ratio.map(markup.change).to_dict(),
        ),
        Map(
            "Reproduction number, R₀",
            "Averaged over all years, under the control in place.",
            maps.two_sided(r0.to_dict(), (0.7, 0.9, 1.1, 1.5), _R0),
            r0.map(lambda value: f"R₀ {markup.number(value)}").to_dict(),
        ),
    ]
    if "forecast" in places:
        known = places.dropna(subset="forecast")
        shades = maps.rising((1000 * known["forecast"] / known["population"]).to_dict(), STRATA, "YlOrBr")
        readings = known["forecast"].map(lambda value: f"{markup.count(value)} cases").to_dict()
        drawn.append(Map("Forecast cases per 1,000 people", f"The middle forecast for {ahead}.", shades, readings))
    if "mix" in places:
        mixes = places["mix"].dropna().to_dict()
        shades = maps.named(mixes, "nothing new", "other mixes")
        drawn.append(Map("The chosen mix", "The measures that the budget buys in each place.", shades, mixes))
    return [one for one in drawn if one.readings]


RULES = {"highest_burden_first": "highest burden first", "equal_split": "an equal split"}
_SHOWN_BUDGETS = 3.001  # times the chosen one
_ESTIMATES = [name + suffix for name in ("cases", "averted", "share_averted") for suffix in ("", "_q05", "_q95")]


def _totals(path: Path, words: Sequence[str], numbers: Sequence[str]) -> pd.DataFrame:
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table = table.loc[table["location"] == TOTAL, [*words, *numbers]]
    return table.assign(**{name: table[name].replace("", "nan").astype(float) for name in numbers})


def _scenarios(folder: Path) -> dict[str, Any]:
    table = _totals(folder / SCENARIOS_FILE, ["plan", "year", "start", "end"], [*_ESTIMATES, "cost", "averted_mean"])
    # A name that a spreadsheet would run was marked for it.
    table["plan"] = table["plan"].str.replace(r"^'(?=\s*[=+\-@])", "", regex=True)
    now, *plans = table[table["year"] == "all"].to_dict("records")
    return {"now": now, "plans": plans, "has_costs": any(plan["cost"] > 0 for plan in plans)}


def _budget(folder: Path) -> dict[str, Any]:
    curve = _totals(folder / CURVE_FILE, ["chosen"], ["budget", "averted", *RULES])
    numbers = ["cost", "averted", "averted_q05", "averted_q95", "share_averted"]
    *kinds, whole = _totals(folder / MIX_FILE, ["kind"], numbers).to_dict("records")
    (chosen,) = curve[curve["chosen"].str.casefold() == "true"].to_dict("records")
    shown = curve[curve["budget"] <= _SHOWN_BUDGETS * chosen["budget"]] if chosen["budget"] else curve
    unit, word = next(
        (one for one in ((1e6, "millions"), (1e3, "thousands")) if shown["budget"].max() >= 2 * one[0]), (1, "")
    )
    chart = Chart("Cases averted at each budget", size="tall", xlabel=f"Budget, in {word}" if word else "Budget")
    chart.line(shown["budget"] / unit, shown["averted"], "the best mix", BLUE, width=2.2)
    for (name, label), colour in zip(RULES.items(), (ORANGE, GREY), strict=True):
        chart.line(shown["budget"] / unit, shown[name], label, colour, dashed=name == "equal_split")
    chart.dots([chosen["budget"] / unit], [chosen["averted"]], "this budget", INK, width=9)
    return {"kinds": kinds, "whole": whole, "chosen": chosen, "chart": chart if len(shown) > 1 else None}


def plans_in(folder: Path) -> dict[str, Any]:
    """For the page's template: `scenarios` and `budget`, each None if its command has not been run."""
    found: dict[str, Any] = {}
    for name, files, read in (("scenarios", [SCENARIOS_FILE], _scenarios), ("budget", [CURVE_FILE, MIX_FILE], _budget)):
        try:
            found[name] = read(folder) if all((folder / file).is_file() for file in files) else None
        except (ValueError, KeyError):
            what = " or ".join(str(folder / file) for file in files)
            raise InputError(f"{what} is not as jaxmal wrote it. Run its command again, or remove the file.") from None
    return found


_TEXT = ("location", "region", "status", "method", "message", "warnings", "folder", "start", "end")
_HUB_FILE = "forecast.csv"
# The columns of words and of numbers that the page takes from each result.
_RESULTS = {
    _HUB_FILE: (["target_end_date", "output_type"], ["output_type_id", "value"]),
    FORECAST_SUMS_FILE: (["start", "end"], ["median", "q05", "q95"]),
    MIX_FILE: (["kind"], ["coverage", "cost"]),
}
_FEWEST_COMPARED = 20  # cases in two years, for their ratio to mean anything
_LEAST_EXCESS = 5  # cases above the expected, for a place to be named
_LEAST_COVERAGE = 0.005
_SHOWN_YEARS = 3


def write_national_page(folder: Path) -> Path:
    """Write index.html anew. Call it whenever a result in the folder has changed."""
    table = pd.read_csv(folder / TABLE_FILE, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""])
    if not set(recent.COLUMNS) <= set(table):  # an older run, whose own page stands until it is given again
        return folder / INDEX_FILE
    table = table.fillna(dict.fromkeys(_TEXT, ""))
    script = render("sorting")
    values: dict[str, Any] = {
        "failed": table[table["status"] == FAILED].to_dict("records"),
        "rows": [],
        "table": TABLE_FILE,
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    if len(fitted := table[table["status"] != FAILED]):
        values |= _findings(folder, fitted) | plans_in(folder)
    write_text(folder / INDEX_FILE, str(render("places", **values)))
    return folder / INDEX_FILE


def _findings(folder: Path, fitted: pd.DataFrame) -> dict[str, Any]:
    places = [Place.read(folder / name) for name in fitted["folder"]]
    every = {place.location: place.counts for place in places}
    table = fitted.assign(location=list(every), region=[one.region for one in every.values()]).set_index("location")
    is_told = table["compared_cases"] + table["compared_cases_before"] >= _FEWEST_COMPARED
    table["ratio"] = (table["compared_cases"] / table["compared_cases_before"]).where(is_told)
    table["excess"] = table["latest_cases"] - table["latest_expected"]
    sums, mix = _read(folder, FORECAST_SUMS_FILE), _read(folder, MIX_FILE)
    cells = table.index.map(lambda location: spreadsheet_safe(label_of(location)))
    if sums is not None:
        table["forecast"] = cells.map(sums["median"])
    if mix is not None:
        mix = mix[(mix.index != TOTAL) & (mix["coverage"] >= _LEAST_COVERAGE)]
        table["mix"] = cells.map(mix["kind"].groupby("location").agg(_mix_name).to_dict().get).fillna("")
    table = table.sort_index().sort_values(["last_year_cases", "cases"], ascending=False, kind="stable")

    latest = max(every.values(), key=lambda series: series.end[-1])
    dates = np.array([min(series.start[0] for series in every.values()), latest.end[-1]])
    year = f"the year to {markup.date(dates[1], latest.frequency)}"
    ahead = None if sums is None else sums.loc[TOTAL].to_dict()
    months = " to ".join(markup.date(ahead[end], latest.frequency) for end in ("start", "end")) if ahead else ""
    rows = table.reset_index().to_dict("records")
    for row in rows:
        series = every[row["location"]]
        row["link"] = f"{urllib.parse.quote(row['folder'])}/{REPORT_FILE}"
        row["course"] = Chart("Reported cases through time", size="spark", xlim=dates)
        row["course"].line(middles(series.start, series.end), series.cases, colour=INK, width=1)
    burden, before = table["last_year_cases"].sum(), table["compared_cases_before"].sum()
    shares = table["last_year_cases"].fillna(0).cumsum() / max(burden, 1)
    above = [row for row in rows if row["latest_cases"] > row["latest_q95"] and row["excess"] >= _LEAST_EXCESS]
    findings = {
        "rows": rows,
        "subject": subject_of(places[0].summary),
        "dates": " to ".join(markup.date(day, latest.frequency) for day in dates),
        "year": year,
        "burden": burden,
        "per_1000": np.average(table["last_year_per_1000"].fillna(0), weights=_people(table)),
        "ratio": table["compared_cases"].sum() / before if before >= _FEWEST_COMPARED else None,
        "heaviest": rows[: int(np.searchsorted(shares, 0.8)) + 1] if burden else [],
        "shares": shares.to_list(),
        "ahead": ahead and ahead | {"months": months},
        "spent": None if mix is None else mix["cost"].sum(),
        "above": sorted(above, key=lambda row: -row["excess"]),
        "watched": int(table["latest_cases"].notna().sum()),
        "latest": f"{recent.latest_periods(latest)} {markup.period_noun(latest)}s",
        "has_regions": any(table["region"]),
        "is_pooled": any("pooled from" in row["source"] for row in places[0].summary["parameters"].values()),
        "charts": _charts(list(every.values()), folder if ahead else None),
        "boundaries": (boundaries := load_boundaries(folder)),
    }
    if boundaries:
        matches = match(boundaries.outlines, table["region"].to_dict())
        findings |= {"matches": matches, "maps": maps_of(table, year, months), "unknown": UNKNOWN}
    return findings


def _people(table: pd.DataFrame) -> pd.Series:
    """In the places that reported in the last year."""
    return table["population"].where(table["last_year_per_1000"].notna(), 0)


def _mix_name(kinds: pd.Series) -> str:
    return " + ".join(sorted(set(kinds))).replace("_", " ")


def _read(folder: Path, name: str) -> pd.DataFrame | None:
    """A table that another command may have left, by location."""
    if not (path := folder / name).is_file():
        return None
    words, numbers = _RESULTS[name]
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False).set_index("location")[[*words, *numbers]]
        if name != MIX_FILE and TOTAL not in table.index:
            raise ValueError
        return table.assign(**{column: pd.to_numeric(table[column], errors="coerce") for column in numbers})
    except (ValueError, KeyError):
        raise InputError(f"{path} is not as jaxmal wrote it. Run its command again, or remove the file.") from None


def _charts(every: Sequence[CaseSeries], forecast_folder: Path | None) -> Mapping[str, Any] | None:
    """None where the places count over different periods, and so have no total."""
    try:
        total = total_of(every, TOTAL)
    except InputError:
        return None
    noun, times = markup.period_noun(total), middles(total.start, total.end)
    is_partial = total.completeness < 0.9
    cases = np.where(total.completeness >= 0.5, total.cases / total.completeness, np.nan)
    whole = Chart(f"Cases per {noun}, all places together", size="medium" if forecast_folder else "tall")
    whole.line(times, cases, colour=BLUE)
    charts = [whole]
    hub = _read(forecast_folder, _HUB_FILE) if forecast_folder else None
    if hub is not None:
        own = hub[(hub.index == TOTAL) & (hub["output_type"] == "quantile")]
        wide = own.pivot(index="output_type_id", columns="target_end_date", values="value")
        start, end = total.future_periods(wide.shape[1])
        quantiles, ahead = wide.loc[[0.05, 0.25, 0.5, 0.75, 0.95]].to_numpy(), middles(start, end)
        if len(start) == 1:  # a lone period has no neighbour to draw a line to
            ahead, quantiles = np.append(start, end), quantiles.repeat(2, axis=1)
        shown = total.end > total.end[-1] - np.timedelta64(round(_SHOWN_YEARS * YEAR), "D")
        near = Chart(f"Reported and forecast cases per {noun}, all places together", size="tall")
        near.line(times[shown], cases[shown], colour=GREY, width=1)
        near.dots(times[shown], cases[shown], "reported")
        fan_of_quantiles(near, ahead, quantiles)
        charts.insert(0, near)
    return {"drawn": charts, "partial": int(is_partial.sum()), "noun": noun}
