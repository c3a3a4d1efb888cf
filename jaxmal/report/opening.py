"""The opening of a place's report: its cases and their change, any alert, and what its country's run holds for it.

It needs no fit, and stands between two marks, so that a command on a country can renew it in every report at once.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from jaxmal._charting import GREY, INK, RECENT_PAST
from jaxmal._files import unescaped
from jaxmal.forecasting.alerts import ENOUGH_CASES, earlier_years, periods_in
from jaxmal.forecasting.forecasts import SUMMARY_FILE, SUMS_FILE
from jaxmal.forecasting.recent import RECENT_COLUMNS, recent_rows
from jaxmal.forecasting.totals import label_of
from jaxmal.inference.results.folder import TABLE_FILE
from jaxmal.inference.surveillance.settings import ThresholdRule
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.markup import render
from jaxmal.report.saved import SavedTables, refusing_edits
from jaxmal.report.sections.common import midpoints
from jaxmal.report.sections.forecast import forecast_section
from jaxmal.scenarios.commodities import COMMODITIES_FILE, COMMODITIES_NOTE
from jaxmal.scenarios.notes import PLAN_NAME, averted_text

START_MARK, END_MARK = "<!-- opening -->", "<!-- end of opening -->"
_FIRST_FINDING = '<div class="lead" id="summary">'


def change_of(row: Mapping[Any, Any]) -> float:
    """The last year's cases over those of the year before, or NaN if they are too few to tell."""
    now, before = row["compared_cases"], row["compared_cases_before"]
    return np.nan if not now + before >= ENOUGH_CASES else now / before if before else np.inf


def opening_html(series: CaseSeries, rule: ThresholdRule, own: SavedTables | None, run: SavedTables | None) -> Markup:
    """Render the opening from the tables in the place's `own` folder and its run's. Its own forecast comes first."""
    in_run = [] if run is None else run.rows(TABLE_FILE, series.location).to_dict("records")
    if not in_run or not set(RECENT_COLUMNS) <= set(in_run[0]):
        in_run = [*recent_rows([series], rule, keep_counts=True).values()]
    row = dict.fromkeys(RECENT_COLUMNS, np.nan) | {"alert": "", "stratum": "", "seasonal": ""} | in_run[0]
    label = label_of(series.location)
    forecast, sums = None, []
    if has_own_forecast := own is not None and SUMMARY_FILE in own.current:
        sums = own.rows(SUMS_FILE).to_dict("records")
    elif run is not None:
        forecast, sums = forecast_section(series, run, label), run.rows(SUMS_FILE, label).to_dict("records")
    for total in sums:
        total["months"] = " to ".join(markup.date(total[end], series.frequency) for end in ("start", "end"))
    is_short = len(series) < periods_in(series, 12)
    values = {
        "row": row,
        "ratio": change_of(row),
        "span": f"from {markup.dates(series)}" if is_short else "in the last year",
        "is_short": is_short,
        "is_whole": np.isfinite(series.cases[-periods_in(series, 3) :]).all(),
        "until": markup.date(series.end[-1], series.frequency),
        "latest": markup.latest_span(series),
        "chart": None if forecast or has_own_forecast else _cases_chart(series),
        "forecast": forecast,
        "ahead": next(iter(sums), None),
        "in_run": run is not None,
    }
    values |= {"plans": [], "mix": []} if run is None else _of_the_run(run, label)
    return Markup(START_MARK) + render("opening", **values) + Markup(END_MARK)


def with_opening(page: str, opening: str) -> str:
    """The report `page` with another opening. One that has none, being of an earlier release, gains it."""
    before, found, rest = page.partition(START_MARK)
    if not found:
        return page.replace(_FIRST_FINDING, str(opening) + _FIRST_FINDING, 1)
    return before + str(opening) + rest.partition(END_MARK)[2]


def _cases_chart(series: CaseSeries) -> Chart:
    shown = np.flatnonzero(series.end > series.end[-1] - RECENT_PAST)
    times = midpoints(series)[shown]
    chart = Chart(f"Latest cases per {markup.period_noun(series)}")
    chart.line(times, earlier_years(series, shown)[0] * series.completeness[shown], "a year before", GREY, dashed=True)
    chart.line(times, series.cases[shown], "reported", INK)
    return chart


def _of_the_run(run: SavedTables, label: str) -> dict[str, Any]:
    """The place's rows of the country's plans and budget, over all their years."""
    files = ("scenarios.csv", "optimised.csv", COMMODITIES_FILE)
    plans, mix, needs = (run.rows(file, label).to_dict("records") for file in files)
    with refusing_edits(run.folder / "scenarios.csv"):
        plans = [row | {"plan": unescaped(row["plan"])} for row in plans if row["year"] == "all"]
        for row in plans:
            row["cases_text"] = averted_text(row, "averted", markup.rounded)
            row["share_text"] = averted_text(row, "share_averted", markup.percent)
    order = [row for row in needs if (row["plan"], row["year"]) == (PLAN_NAME, "all")]
    return {"plans": plans, "mix": mix, "order": order, "order_note": COMMODITIES_NOTE}
