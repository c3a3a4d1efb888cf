"""The national page's sections on plans and the budget."""

from typing import Any

from jaxmal._charting import BLUE, GREY, INK, ORANGE
from jaxmal.forecasting.panel import TOTAL
from jaxmal.places.country import CURVE_FILE, MIX_FILE, Country
from jaxmal.places.results import read_result, refusing_edits
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.scenarios.comparison import TABLE_FILE as SCENARIOS_FILE
from jaxmal.scenarios.notes import NO_NEW_CAMPAIGNS, NO_PAST, averted_text

_RULES = {"highest_burden_first": "highest burden first", "equal_split": "an equal split"}
_ESTIMATES = [name + suffix for name in ("cases", "averted", "share_averted") for suffix in ("", "_q05", "_q95")]
_SHOWN_BUDGETS = 3.001  # times the chosen one


def plan_sections(country: Country) -> dict[str, Any]:
    """The variables of the template national_plans.html."""
    return {"scenarios": _scenarios(country), "budget": _budget(country)}


def _scenarios(country: Country) -> dict[str, Any] | None:
    numbers = [*_ESTIMATES, "cost", "cost_per_case_averted"]
    table = read_result(country, SCENARIOS_FILE, ["plan", "year", "start", "end"], numbers, newer=["reading"])
    if table is None:
        return None
    table["plan"] = table["plan"].str.replace(r"^'(?=\s*[=+\-@])", "", regex=True)  # undoes `spreadsheet_safe`
    with refusing_edits(country.folder / SCENARIOS_FILE):
        now, *plans = table[(table.index == TOTAL) & (table["year"] == "all")].to_dict("records")
    has_costs = any(plan["cost"] > 0 for plan in (now, *plans))
    has_past = now["reading"] not in ("", NO_PAST)
    for row in (now, *plans):
        row["cases_text"] = averted_text(row, "averted", markup.rounded)
        row["share_text"] = averted_text(row, "share_averted", markup.percent)
    shown = [now, *plans] if has_past else plans
    return {"now": now, "plans": shown, "has_costs": has_costs, "comparator": NO_NEW_CAMPAIGNS if has_past else ""}


def _budget(country: Country) -> dict[str, Any] | None:
    curve = read_result(country, CURVE_FILE, ["chosen"], ["budget", "averted", *_RULES])
    if curve is None:
        return None
    numbers = ["cost", "averted", "averted_q05", "averted_q95", "share_averted"]
    mix = read_result(country, MIX_FILE, ["kind"], numbers, newer=["note"])
    if mix is None:
        return None
    *kinds, whole = mix[mix.index == TOTAL].to_dict("records")
    with refusing_edits(country.folder / CURVE_FILE):
        (chosen,) = curve[curve["chosen"].str.casefold() == "true"].to_dict("records")
    shown = curve[curve["budget"] <= _SHOWN_BUDGETS * chosen["budget"]] if chosen["budget"] else curve
    units = {1e6: "Budget, in millions", 1e3: "Budget, in thousands"}
    unit = next((unit for unit in units if shown["budget"].max() >= 2 * unit), 1.0)
    chart = Chart("Cases averted at each budget", size="tall", xlabel=units.get(unit, "Budget"))
    chart.line(shown["budget"] / unit, shown["averted"], "the best mix", BLUE, width=2.2)
    for (name, label), colour in zip(_RULES.items(), (ORANGE, GREY), strict=True):
        chart.line(shown["budget"] / unit, shown[name], label, colour, dashed=name == "equal_split")
    chart.dots([chosen["budget"] / unit], [chosen["averted"]], "this budget", INK, width=9)
    whole["span"] = averted_text(whole, "averted", markup.rounded)["span"]
    return {"kinds": kinds, "whole": whole, "chosen": chosen, "chart": chart if len(shown) > 1 else None}
