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
from jaxmal.scenarios.notes import averted_text

START_MARK, END_MARK = "<!-- opening -->", "<!-- end of opening -->"


def change_of(row: Mapping[Any, Any]) -> float:
    """The last year's cases over those of the year before, or NaN if they are too few to tell."""
    now, before = row["compared_cases"], row["compared_cases_before"]
    return np.nan if not now + before >= ENOUGH_CASES else now / before if before else np.inf


def opening_html(series: CaseSeries, rule: ThresholdRule, run: SavedTables | None, has_own_forecast: bool) -> Markup:
    """Render the opening. A forecast of the place alone takes the place of its run's."""
    in_run = [] if run is None else run.rows(TABLE_FILE, series.location).to_dict("records")
    if not in_run or not set(RECENT_COLUMNS) <= set(in_run[0]):
        in_run = [*recent_rows([series], rule, keep_counts=True).values()]
    row = dict.fromkeys(RECENT_COLUMNS, np.nan) | {"alert": "", "stratum": "", "seasonal": ""} | in_run[0]
    label = label_of(series.location)
    forecast = None if run is None or has_own_forecast else forecast_section(series, run, rule, label)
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
        "in_run": run is not None,
    }
    values |= {"ahead": None, "plans": [], "mix": []} if run is None else _of_the_run(run, series)
    return Markup(START_MARK) + render("opening", **values) + Markup(END_MARK)


def with_opening(page: str, opening: str) -> str:
    """The report `page` with another opening. One that an earlier release wrote has none, and stays as it is."""
    before, found, rest = page.partition(START_MARK)
    return before + str(opening) + rest.partition(END_MARK)[2] if found else page


def _cases_chart(series: CaseSeries) -> Chart:
    shown = np.flatnonzero(series.end > series.end[-1] - RECENT_PAST)
    times = midpoints(series)[shown]
    chart = Chart(f"Latest cases per {markup.period_noun(series)}")
    chart.line(times, earlier_years(series, shown)[0] * series.completeness[shown], "a year before", GREY, dashed=True)
    chart.line(times, series.cases[shown], "reported", INK)
    return chart


def _of_the_run(run: SavedTables, series: CaseSeries) -> dict[str, Any]:
    """The place's rows of the country's forecast, plans and budget."""
    sums, plans, mix = (
        run.rows(file, label_of(series.location)).to_dict("records")
        for file in ("forecast_sums.csv", "scenarios.csv", "optimised.csv")
    )
    with refusing_edits(run.folder / "scenarios.csv"):
        plans = [row | {"plan": unescaped(row["plan"])} for row in plans if row["year"] == "all"]
        for row in plans:
            row["cases_text"] = averted_text(row, "averted", markup.rounded)
            row["share_text"] = averted_text(row, "share_averted", markup.percent)
    for row in sums:
        row["months"] = " to ".join(markup.date(row[end], series.frequency) for end in ("start", "end"))
    return {"ahead": next(iter(sums), None), "plans": plans, "mix": mix}
