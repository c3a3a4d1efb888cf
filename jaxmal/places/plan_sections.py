"""The national page's sections on plans and the budget."""

from typing import Any

import pandas as pd

from jaxmal._charting import BLUE, GREY, INK, ORANGE
from jaxmal._files import unescaped
from jaxmal.forecasting.totals import REGION_SUFFIX, TOTAL, is_total
from jaxmal.places.country import CURVE_FILE, MIX_FILE, Country
from jaxmal.places.results import read_result
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.saved import refusing_edits
from jaxmal.scenarios.commodities import COMMODITIES_FILE, COMMODITIES_NOTE, ITEMS
from jaxmal.scenarios.comparison import TABLE_FILE as SCENARIOS_FILE
from jaxmal.scenarios.notes import NO_NEW_CAMPAIGNS, NO_PAST, PLAN_NAME, averted_text, bought_text

_RULES = {"highest_burden_first": "highest burden first", "equal_split": "an equal split"}
_ESTIMATES = [name + suffix for name in ("cases", "averted", "share_averted") for suffix in ("", "_q05", "_q95")]
_SHOWN_BUDGETS = 3.001  # times the chosen one


def plan_sections(country: Country) -> dict[str, Any]:
    """The variables of the template national_plans.html."""
    numbers = ["quantity", "quantity_q05", "quantity_q95"]
    orders = read_result(country, COMMODITIES_FILE, ["plan", "year", "item"], numbers)
    orders = pd.DataFrame(columns=["plan", "year", "item"]) if orders is None else orders[orders.index == TOTAL]
    orders = orders.assign(plan=orders["plan"].map(unescaped))
    sections = {"scenarios": _scenarios(country, orders), "budget": _budget(country, orders)}
    return sections | {"commodities_note": COMMODITIES_NOTE}


def _order_table(orders: pd.DataFrame, by: str) -> dict[str, Any]:
    """The rows of commodities.csv as the cells of a table, with a row for each value of `by` and a column per item."""
    rows = {name: {row["item"]: row for row in own.to_dict("records")} for name, own in orders.groupby(by, sort=False)}
    return {"columns": [item for item in ITEMS if item in set(orders["item"])], "rows": rows}


def _named_rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    names = [unescaped(label).removesuffix(REGION_SUFFIX) for label in table.index]
    return table.assign(name=names).to_dict("records")


def _scenarios(country: Country, orders: pd.DataFrame) -> dict[str, Any] | None:
    numbers = [*_ESTIMATES, "cost", "cost_per_case_averted"]
    table = read_result(country, SCENARIOS_FILE, ["plan", "year", "start", "end"], numbers, newer=["reading"])
    if table is None:
        return None
    table = table[table["year"] == "all"].assign(plan=lambda rows: rows["plan"].map(unescaped))
    with refusing_edits(country.folder / SCENARIOS_FILE):
        now, *plans = table[table.index == TOTAL].to_dict("records")
    regions = _named_rows(table[table.index.str.endswith(REGION_SUFFIX) & (table["plan"] != now["plan"])])
    has_costs = any(plan["cost"] > 0 for plan in (now, *plans))
    has_past = now["reading"] not in ("", NO_PAST)
    for row in (now, *plans, *regions):
        row["cases_text"] = averted_text(row, "averted", markup.rounded)
        row["share_text"] = averted_text(row, "share_averted", markup.percent)
    return {
        "now": now,
        "plans": [now, *plans] if has_past else plans,
        "regions": regions,
        "has_costs": has_costs,
        "comparator": NO_NEW_CAMPAIGNS if has_past else "",
        "orders": _order_table(orders[(orders["year"] == "all") & (orders["plan"] != PLAN_NAME)], "plan"),
    }


def _budget(country: Country, orders: pd.DataFrame) -> dict[str, Any] | None:
    curve = read_result(country, CURVE_FILE, ["chosen"], ["budget", "averted", *_RULES])
    if curve is None:
        return None
    numbers = ["coverage", "cost", "averted", "averted_q05", "averted_q95", "share_averted"]
    mix = read_result(country, MIX_FILE, ["kind"], numbers, newer=["note", "product", "chance"])
    if mix is None:
        return None
    *kinds, whole = mix[mix.index == TOTAL].to_dict("records")
    with refusing_edits(country.folder / CURVE_FILE):
        (chosen,) = curve[curve["chosen"].str.casefold() == "true"].to_dict("records")
    whole["span"] = averted_text(whole, "averted", markup.rounded)["span"]
    measures = mix[(mix["kind"] != TOTAL) & ~mix.index.map(is_total).to_numpy(bool)]
    sums = mix[mix["kind"] == TOTAL]
    words = {location: bought_text(own.to_dict("records")) for location, own in measures.groupby("location")}
    sums = sums.assign(words=sums.index.map(words), chance=pd.to_numeric(sums["chance"]))
    sums = sums.sort_values("cost", ascending=False, kind="stable")
    return {
        "kinds": kinds,
        "whole": whole,
        "chosen": chosen,
        "chart": _curve_chart(curve, chosen),
        "regions": _named_rows(sums[sums.index.str.endswith(REGION_SUFFIX)]),
        "places": _named_rows(sums[sums.index.isin(list(words))]),
        "orders": _order_table(orders[orders["plan"] == PLAN_NAME], "year"),
    }


def _curve_chart(curve: pd.DataFrame, chosen: dict[Any, Any]) -> Chart | None:
    shown = curve[curve["budget"] <= _SHOWN_BUDGETS * chosen["budget"]] if chosen["budget"] else curve
    units = {1e6: "Budget, in millions", 1e3: "Budget, in thousands"}
    unit = next((unit for unit in units if shown["budget"].max() >= 2 * unit), 1.0)
    chart = Chart("Cases averted at each budget", size="tall", xlabel=units.get(unit, "Budget"))
    chart.line(shown["budget"] / unit, shown["averted"], "the best mix", BLUE, width=2.2)
    for (name, label), colour in zip(_RULES.items(), (ORANGE, GREY), strict=True):
        chart.line(shown["budget"] / unit, shown[name], label, colour, dashed=name == "equal_split")
    chart.dots([chosen["budget"] / unit], [chosen["averted"]], "this budget", INK, width=9)
    return chart if len(shown) > 1 else None
