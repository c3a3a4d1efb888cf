"""The plans that were compared beside a fit: a section of the report, and a table for the terminal."""

import itertools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from jaxmal._errors import InputError
from jaxmal.inference.results.result import Fit
from jaxmal.inference.surveillance.timeline import day_number
from jaxmal.report import markup
from jaxmal.report.charts import BLUE, GREY, INK, ORANGE, Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.draws import middles
from jaxmal.report.terminal import aligned, printable

_RECORD = "scenarios.json"
_COLOURS = (BLUE, ORANGE, "#1b8a5a", "#8e44ad", "#b8960c", "#d1456f")
_PAST = np.timedelta64(2 * 365, "D")
_KINDS = {"spraying": "indoor spraying", "nets": "bed nets"}
_IN_DAYS = ("half_life", "retention", "booster")


class _Course(TypedDict):
    periods: dict[str, list[float]]
    years: list[dict[str, float]]


def _estimate(row: Mapping[str, float], name: str, style: Callable[[float], str]) -> dict[str, str]:
    return {"median": style(row[name]), "span": f"{style(row[f'{name}_q05'])} to {style(row[f'{name}_q95'])}"}


def _whole(value: float) -> str:
    return markup.count(round(value) + 0.0)


def _worded(row: dict[str, Any]) -> dict[str, Any]:
    words: dict[str, Any] = {name: _estimate(row, name, _whole) for name in ("cases", "averted")}
    words |= {"year": row["year"], "share": _estimate(row, "share_averted", markup.percent)}
    styles = {"share_episodes_averted": markup.percent, "prevalence_2_10": markup.percent, "cases_under_five": _whole}
    for name, style in (styles | {"deaths_averted": _rough}).items():
        words[name] = None if row.get(name) is None else _estimate(row, name, style)
    if row["year"] != "all":
        return words | {"R0": _estimate(row, "R0", markup.number), "chance": markup.chance(row["chance_R0_below_1"])}
    is_priced = row["cost"] and row["averted_mean"] > 0
    words["cost"] = _whole(row["cost"]) if row["cost"] else ""
    return words | {"cost_per_case": markup.number(row["cost"] / row["averted_mean"]) if is_priced else ""}


def _rough(value: float) -> str:
    return markup.plain(float(f"{value:.2g}"))


def _assumed(fixed: dict[str, str | float], ranges: list[dict[str, Any]] | None) -> str:
    rows = ranges or [{"name": name, "value": value, "low": None} for name, value in fixed.items()]
    return ", ".join(
        f"{row['name']} {row['value'] if isinstance(row['value'], str) else markup.plain(row['value'])}"
        + " days" * (row["name"] in _IN_DAYS)
        + ("" if row["low"] is None else f" ({markup.plain(row['low'])} to {markup.plain(row['high'])})")
        for row in rows
    )


def _kind(kind: str) -> str:
    return _KINDS.get(kind, kind.replace("_", " "))


def _described(one: dict[str, Any]) -> dict[str, str]:
    dates = [markup.date(day) for day in one["dates"]]
    when = f"from {dates[0]}" if len(dates) == 1 else f"in {len(dates)} rounds from {dates[0]} to {dates[-1]}"
    what = f"{_kind(one['kind'])} at {markup.percent(one['coverage'])} coverage, {when}"
    return {"what": what, "assumed": _assumed(one["assumptions"], one.get("ranges"))}


def _beside(trial: dict[str, Any]) -> dict[str, Any]:
    outcome = trial["outcome"].replace("_", " ").replace("cases", "reported cases").replace("episodes", "true episodes")
    months = max(round(trial["days"] / 30.44), 1)
    what = f"{outcome}, in the {months} month{'s' * (months > 1)} from the first round of {_kind(trial['kind'])}"
    return trial | {"what": what, "left": _estimate(trial, "left", markup.percent)}


def _own_charts(plan: _Course, now: _Course, days: np.ndarray, colour: str, noun: str) -> list[Chart]:
    new_years = np.arange(days[0].astype("datetime64[Y]"), days[-1].astype("datetime64[Y]") + 1)
    new_years = new_years[new_years >= days[0]][:: -(-len(new_years) // 5)]
    labels = {float(day_number(year)): str(year) for year in new_years}
    cases, periods = Chart(f"Cases per {noun}", xticks=labels if len(labels) > 1 else None), plan["periods"]
    cases.band(days, periods["cases_q05"], periods["cases_q95"], "90%", colour)
    cases.line(days, periods["cases"], "this plan", colour)
    cases.line(days, now["periods"]["cases"], "as now", INK, width=1.2, dashed=True)
    years = np.arange(1, len(plan["years"]))
    ticks = {float(year): str(year) for year in years[:: -(-len(years) // 10)]}
    lows, highs = ([row[key] for each in (now, plan) for row in each["years"][:-1]] for key in ("R0_q05", "R0_q95"))
    is_wide = max(highs) > 30 * min(lows) > 0
    r0 = Chart("Periodic R₀ by year" + " (log scale)" * is_wide, log=is_wide, xlim=(0.5, years[-1] + 0.5), xticks=ticks)
    for each, shift, label, shade in ((now, -0.1, "as now", GREY), (plan, 0.1, "this plan", colour)):
        median, low, high = ([row[key] for row in each["years"][:-1]] for key in ("R0", "R0_q05", "R0_q95"))
        r0.ranges(years + shift, low, high, colour=shade)
        r0.dots(years + shift, median, label, shade)
    r0.level(1)
    return [cases, r0]


def _values(fit: Fit, record: dict[str, Any]) -> dict[str, Any]:
    series, noun, (now, *others) = fit.series, markup.period_noun(fit.series), record["plans"]
    start, end = (np.array(record[name], "datetime64[D]") for name in ("start", "end"))
    days, recent = middles(start, end), series.end > series.end[-1] - _PAST
    chart = Chart(f"Reported cases per {noun}, and the median expected under each plan", size="tall")
    chart.dots(middles(series.start, series.end)[recent], series.cases[recent], colour=GREY)
    chart.line(days, now["periods"]["cases"], now["name"], INK, dashed=True)
    plans = [{"name": now["name"], "rows": list(map(_worded, now["years"]))}]
    for at, (plan, colour) in enumerate(zip(others, itertools.cycle(_COLOURS))):
        if at < len(_COLOURS):
            chart.line(days, plan["periods"]["cases"], plan["name"], colour)
        feeds = any(one["kind"] in _KINDS for one in plan["interventions"])
        plans.append(
            {
                "name": plan["name"],
                "rows": list(map(_worded, plan["years"])),
                "charts": _own_charts(plan, now, days, colour, noun),
                "interventions": list(map(_described, plan["interventions"])),
                "feeding": _assumed(plan["feeding"], plan.get("feeding_ranges")) if feeds else "",
                "stop": list(map(_kind, plan.get("stop", ()))),
                "trials": list(map(_beside, plan.get("trials", ()))),
            }
        )
    best = max(range(1, len(plans)), key=lambda at: record["plans"][at]["years"][-1]["averted"])
    return {
        "chart": chart,
        "plans": plans,
        "best": plans[best],
        "unshown": max(len(others) - len(_COLOURS), 0),
        "dates": f"{markup.date(start[0], series.frequency)} to {markup.date(end[-1], series.frequency)}",
        "notes": record["notes"],
        "draws": int(record["draws"]),
        "has_ages": record.get("model") == "immunity",
        "is_drawn": record.get("model", "simple") != "simple",
        "has_deaths": plans[0]["rows"][-1]["deaths_averted"] is not None,
        "averts": record["plans"][best]["years"][-1]["averted"] > 0,
        "has_costs": any(plan["rows"][-1]["cost"] for plan in plans),
    }


def scenarios_section(fit: Fit, folder: Path | None) -> Section | None:
    if folder is None or not (path := folder / _RECORD).is_file():
        return None
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] != 1:
            raise ValueError
        return Section("scenarios", "Scenarios", _values(fit, record))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is not as `jaxmal scenarios` wrote it. Run that again, or remove the file.") from None


def scenarios_text(record: dict[str, Any]) -> str:
    """For the terminal, from the content of scenarios.json."""
    lines = [f"Expected reported cases from {record['start'][0]} to {record['end'][-1]}: medians (90% intervals)."]
    r0 = "R0 if none immune" if record.get("model") == "immunity" else "periodic R0"
    rows, headings = [["year", "cases", "", "averted", "", r0, "", "chance below 1"]], {}
    for plan in record["plans"]:
        headings[len(rows)] = ["", printable(plan["name"])]
        for row in map(_worded, plan["years"]):
            cells = [row["year"]]
            for name in ("cases", "averted", "R0"):
                is_shown = name in row and (name != "averted" or plan is not record["plans"][0])
                cells += [row[name]["median"], f"({row[name]['span']})"] if is_shown else ["", ""]
            rows.append([*cells, row.get("chance", "")])
    for at, line in enumerate(aligned(rows, numeric=(0, 1, 3, 5, 7))):
        lines += [*headings.get(at, [""] * (at == 0)), line]
    return "\n".join([*lines, "", *record["notes"]])
