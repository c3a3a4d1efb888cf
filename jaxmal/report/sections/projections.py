"""The report's section on scenarios, read from the file saved beside a fit.

The scenarios' table for the terminal is here too, since it formats the same numbers.
"""

import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxmal._charting import GREY, INK, PLAN_COLOURS, RECENT_PAST, middles
from jaxmal._errors import InputError
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, id_of
from jaxmal.inference.surveillance.timeline import day_number
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.common import midpoints
from jaxmal.report.terminal import aligned, printable
from jaxmal.scenarios.notes import NO_NEW_CAMPAIGNS, NO_PAST, averted_text

_SCENARIOS_FILE = "scenarios.json"
_VECTOR_CONTROL_NAMES = {"spraying": "indoor spraying", "nets": "bed nets"}
_IN_DAYS = ("half_life", "retention", "booster")
_NEGLIGIBLE = 0.001  # share of cases, within which repeating a programme by its dates differs from "as now"


class _PlanResults(TypedDict):
    periods: dict[str, list[float]]
    years: list[dict[str, float]]


def _format_estimate(row: Mapping[str, float], name: str, style: Callable[[float], str]) -> dict[str, str]:
    if "averted" in name:
        return averted_text(row, name, style)
    return {"median": style(row[name]), "span": f"{style(row[f'{name}_q05'])} to {style(row[f'{name}_q95'])}"}


def _whole_number(value: float) -> str:
    return markup.count(round(value) + 0.0)


def _format_year(row: dict[str, Any]) -> dict[str, Any]:
    formatted: dict[str, Any] = {name: _format_estimate(row, name, _whole_number) for name in ("cases", "averted")}
    formatted |= {"reading": row.get("reading", "")}
    formatted |= {"year": row["year"], "share": _format_estimate(row, "share_averted", markup.percent)}
    styles = {
        "share_episodes_averted": markup.percent,
        "prevalence_2_10": markup.percent,
        "cases_under_five": _whole_number,
        "deaths_averted": _two_figures,
    }
    for name, style in styles.items():
        formatted[name] = None if row.get(name) is None else _format_estimate(row, name, style)
    if row["year"] != "all":
        return formatted | {
            "R0": _format_estimate(row, "R0", markup.number),
            "chance": markup.chance(row["chance_R0_below_1"]),
        }
    gained = row.get("averted_vs_no_campaigns", row["averted_mean"])
    each = row["cost"] and gained > 0 and row.get("cost_per_case_averted", row["cost"] / gained)
    formatted["cost"] = _whole_number(row["cost"]) if row["cost"] else ""
    formatted["gained"] = _whole_number(abs(gained)) + " extra" * (round(gained) < 0)
    return formatted | {"cost_per_case": markup.number(each) if each else ""}


def _has_past(as_now: Mapping[str, Any]) -> bool:
    """Whether a row of "as now" is of a fit with past campaigns. Earlier releases' rows do not say."""
    return as_now.get("reading", NO_PAST) != NO_PAST


def _two_figures(value: float) -> str:
    return markup.plain(float(f"{round(value, 2):.2g}"))


def _format_assumptions(fixed: dict[str, str | float], ranges: list[dict[str, Any]] | None) -> str:
    rows = ranges or [{"name": name, "value": value, "low": None} for name, value in fixed.items()]
    return ", ".join(
        f"{row['name']} {row['value'] if isinstance(row['value'], str) else markup.plain(row['value'])}"
        + (" days" if row["name"] in _IN_DAYS else "")
        + ("" if row["low"] is None else f" ({markup.plain(row['low'])} to {markup.plain(row['high'])})")
        for row in rows
    )


def _intervention_name(kind: str) -> str:
    return _VECTOR_CONTROL_NAMES.get(kind, kind.replace("_", " "))


def _format_intervention(one: dict[str, Any]) -> dict[str, str]:
    dates = [markup.date(day) for day in one["dates"]]
    when = f"from {dates[0]}" if len(dates) == 1 else f"in {len(dates)} rounds from {dates[0]} to {dates[-1]}"
    what = f"{_intervention_name(one['kind'])} at {markup.percent(one['coverage'])} coverage, {when}"
    return {"what": what, "assumed": _format_assumptions(one["assumptions"], one.get("ranges"))}


def _format_trial(trial: dict[str, Any]) -> dict[str, Any]:
    outcome = trial["outcome"].replace("_", " ").replace("cases", "reported cases").replace("episodes", "true episodes")
    months = max(round(trial["days"] / 30.44), 1)
    duration = f"{months} months" if months > 1 else "1 month"
    what = f"{outcome}, in the {duration} from the first round of {_intervention_name(trial['kind'])}"
    return trial | {"what": what, "left": _format_estimate(trial, "left", markup.percent)}


def _plan_cases_chart(plan: _PlanResults, status_quo: _PlanResults, days: np.ndarray, colour: str, noun: str) -> Chart:
    new_years = np.arange(days[0].astype("datetime64[Y]"), days[-1].astype("datetime64[Y]") + 1)
    new_years = new_years[new_years >= days[0]][:: math.ceil(len(new_years) / 5)]
    ticks = {float(day_number(year)): str(year) for year in new_years}
    periods = plan["periods"]
    chart = Chart(f"Cases per {noun}", xticks=ticks if len(ticks) > 1 else None)
    chart.band(days, periods["cases_q05"], periods["cases_q95"], "90%", colour)
    chart.line(days, periods["cases"], "this plan", colour)
    chart.line(days, status_quo["periods"]["cases"], "as now", INK, width=1.2, dashed=True)
    return chart


def _plan_r0_chart(plan: _PlanResults, status_quo: _PlanResults, colour: str) -> Chart:
    def by_year(results: _PlanResults, key: str) -> list[float]:
        return [row[key] for row in results["years"][:-1]]  # the last row is the total

    years = np.arange(1, len(plan["years"]))
    ticks = {float(year): str(year) for year in years[:: math.ceil(len(years) / 10)]}
    lowest = min(by_year(status_quo, "R0_q05") + by_year(plan, "R0_q05"))
    highest = max(by_year(status_quo, "R0_q95") + by_year(plan, "R0_q95"))
    is_wide = highest > 30 * lowest > 0
    title = "Periodic R₀ by year" + (" (log scale)" if is_wide else "")
    chart = Chart(title, log=is_wide, xlim=(0.5, years[-1] + 0.5), xticks=ticks)
    for results, shift, label, shade in ((status_quo, -0.1, "as now", GREY), (plan, 0.1, "this plan", colour)):
        chart.ranges(years + shift, by_year(results, "R0_q05"), by_year(results, "R0_q95"), colour=shade)
        chart.dots(years + shift, by_year(results, "R0"), label, shade)
    chart.level(1)
    return chart


def _scenarios_values(fit: Fit, record: dict[str, Any]) -> dict[str, Any]:
    series = fit.series
    noun = markup.period_noun(series)
    status_quo, *others = record["plans"]
    start, end = (np.array(record[name], "datetime64[D]") for name in ("start", "end"))
    days = middles(start, end)
    recent = series.end > series.end[-1] - RECENT_PAST
    chart = Chart(f"Reported cases per {noun}, and the median expected under each plan", size="tall")
    chart.dots(midpoints(series)[recent], series.cases[recent], colour=GREY)
    chart.line(days, status_quo["periods"]["cases"], status_quo["name"], INK, dashed=True)
    plans = [{"name": status_quo["name"], "rows": list(map(_format_year, status_quo["years"]))}]
    for at, (plan, colour) in enumerate(zip(others, itertools.cycle(PLAN_COLOURS))):
        if at < len(PLAN_COLOURS):
            chart.line(days, plan["periods"]["cases"], plan["name"], colour)
        affects_feeding = any(one["kind"] in _VECTOR_CONTROL_NAMES for one in plan["interventions"])
        plans.append(
            {
                "name": plan["name"],
                "rows": list(map(_format_year, plan["years"])),
                "charts": [
                    _plan_cases_chart(plan, status_quo, days, colour, noun),
                    _plan_r0_chart(plan, status_quo, colour),
                ],
                "interventions": list(map(_format_intervention, plan["interventions"])),
                "feeding": _format_assumptions(plan["feeding"], plan.get("feeding_ranges")) if affects_feeding else "",
                "harms": plan["years"][-1]["share_averted"] <= -_NEGLIGIBLE,
                "stop": list(map(_intervention_name, plan.get("stop", ()))),
                "trials": list(map(_format_trial, plan.get("trials", ()))),
            }
        )
    has_past = _has_past(status_quo["years"][-1])
    own_plans = len(others) - has_past
    best = max(range(1, own_plans + 1), key=lambda at: record["plans"][at]["years"][-1]["averted"])
    return {
        "chart": chart,
        "plans": plans,
        "best": plans[best],
        "own_plans": own_plans,
        "comparator": NO_NEW_CAMPAIGNS if has_past else "",
        "heading": f"Each plan {NO_PAST}." if plans[0]["rows"][-1]["reading"] == NO_PAST else "",
        "unshown": max(len(others) - len(PLAN_COLOURS), 0),
        "dates": f"{markup.date(start[0], series.frequency)} to {markup.date(end[-1], series.frequency)}",
        "notes": record["notes"],
        "draws": int(record["draws"]),
        "has_ages": record.get("model") == "immunity",
        "is_drawn": record.get("model", "simple") != "simple",
        "has_deaths": plans[0]["rows"][-1]["deaths_averted"] is not None,
        "averts": record["plans"][best]["years"][-1]["share_averted"] >= _NEGLIGIBLE,
        "has_costs": any(plan["rows"][-1]["cost"] for plan in plans),
    }


def scenarios_section(fit: Fit, folder: Path | None) -> Section | None:
    if folder is None or _SCENARIOS_FILE not in ResultsFolder(folder).current(id_of(fit)):
        return None
    path = folder / _SCENARIOS_FILE
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] != 1:
            raise ValueError
        return Section("scenarios", "Scenarios", _scenarios_values(fit, record))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path} is not as `jaxmal scenarios` wrote it. Run that again, or remove the file.") from None


def scenarios_text(record: dict[str, Any]) -> str:
    """Format the content of scenarios.json as a table for the terminal."""
    lines = [f"Expected reported cases from {record['start'][0]} to {record['end'][-1]}: medians (90% intervals)."]
    totals = [plan["years"][-1] for plan in record["plans"]]
    has_past = _has_past(totals[0])
    lines += [] if has_past else [f"Each plan {NO_PAST}."]
    r0 = "R0 if none immune" if record.get("model") == "immunity" else "periodic R0"
    rows = [["year", "cases", "", "averted", "", r0, "", "chance below 1"]]
    headings = {0: [""]}  # the lines that go before a row
    for plan in record["plans"]:
        headings[len(rows)] = ["", printable(plan["name"]) + f": {plan['years'][-1]['reading']}" * has_past]
        for row in map(_format_year, plan["years"]):
            cells = [row["year"]]
            for name in ("cases", "averted", "R0"):
                is_shown = name in row and (name != "averted" or plan is not record["plans"][0])
                cells += [row[name]["median"], f"({row[name]['span']})"] if is_shown else ["", ""]
            rows.append([*cells, row.get("chance", "")])
    for at, line in enumerate(aligned(rows, numeric=(0, 1, 3, 5, 7))):
        lines += [*headings.get(at, []), line]
    return "\n".join([*lines, *cost_lines(totals), "", *record["notes"]])


def cost_lines(totals: Sequence[Mapping[Any, Any]]) -> list[str]:
    """Format the costs in the rows of all years as a table for the terminal, if any plan has one."""
    known: list[dict[str, Any]] = [
        {name: None if pd.isna(value) else value for name, value in row.items()} for row in totals
    ]
    if not any(row["cost"] for row in known):
        return []
    rows = [["", "cost", "mean averted", "cost per case"]]
    for row in known:
        formatted = _format_year(row)
        rows.append([printable(row["plan"]), *(formatted[name] for name in ("cost", "gained", "cost_per_case"))])
    against = totals[-1 if _has_past(totals[0]) else 0]["plan"]
    return ["", f'Costs, and the cases averted against "{against}":', *aligned(rows, numeric=(1, 2, 3))]
