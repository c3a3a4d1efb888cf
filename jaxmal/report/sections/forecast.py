"""The report's section on a forecast, read from the files that were saved beside a fit or its run, and its chart."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal._charting import FAN_LEVELS, GREY, ORANGE, RECENT_PAST, middles
from jaxmal.forecasting.forecasts import HUB_FILE, SUMMARY_FILE
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.charts import Chart
from jaxmal.report.markup import Section
from jaxmal.report.saved import SavedTables, refusing_edits
from jaxmal.report.sections.common import fan_of_quantiles, midpoints

_NUMBERS = ["horizon", "median", "q05", "q95", "threshold", "chance_above"]


def _read(saved: SavedTables, label: str | None) -> tuple[pd.DataFrame, Float[np.ndarray, "level horizon"]]:
    """Return the summary table, and the quantiles at `FAN_LEVELS`."""
    table, hub = saved.rows(SUMMARY_FILE, label), saved.rows(HUB_FILE, label)
    with refusing_edits(saved.folder / SUMMARY_FILE):
        dates = {name: pd.to_datetime(table[name], format="ISO8601") for name in ("start", "end")}
        table = table[_NUMBERS].astype(float).assign(**dates)
        if table.empty or table.drop(columns=["threshold", "chance_above"]).isna().any(axis=None):
            raise ValueError
    with refusing_edits(saved.folder / HUB_FILE):
        rows = hub[hub["output_type"] == "quantile"].astype({"output_type_id": float, "value": float})
        wide = rows.pivot(index="output_type_id", columns="horizon", values="value")
        return table, wide.loc[FAN_LEVELS, table["horizon"].astype(int)].to_numpy()


def forecast_section(
    series: CaseSeries, saved: SavedTables, label: str | None = None, notes: str = ""
) -> Section | None:
    """The forecast that follows `series`. In a run's tables, `label` says which is its own."""
    if not {HUB_FILE, SUMMARY_FILE} <= saved.current or (label and saved.rows(SUMMARY_FILE, label).empty):
        return None
    table, quantiles = _read(saved, label)
    start, end = (table[name].to_numpy().astype("datetime64[D]") for name in ("start", "end"))
    recent = series.end > series.end[-1] - max(RECENT_PAST, end[-1] - start[0])
    past = midpoints(series)[recent]
    ahead = middles(start, end)
    threshold = table["threshold"].to_numpy()
    if len(table) == 1:  # a lone period has no neighbour to draw a line to
        ahead = np.append(start, end)
        quantiles = quantiles.repeat(2, axis=1)
        threshold = threshold.repeat(2)

    noun = markup.period_noun(series)
    chart = Chart(f"Reported and forecast cases per {noun}", size="tall")
    chart.line(past, series.cases[recent], colour=GREY, width=1)
    chart.dots(past, series.cases[recent], "reported")
    fan_of_quantiles(chart, ahead, quantiles)
    chart.line(ahead, threshold, "epidemic threshold", ORANGE, dashed=True)
    rows = [
        row | {"period": markup.date(day, series.frequency), "has_threshold": np.isfinite(row["chance_above"])}
        for row, day in zip(table.to_dict("records"), start, strict=True)
    ]
    judged = [row for row in rows if row["has_threshold"]]
    riskiest = max(judged, key=lambda row: row["chance_above"], default=None)
    values = {"chart": chart, "rows": rows, "noun": noun, "riskiest": riskiest, "unjudged": len(rows) - len(judged)}
    return Section("forecast", "Forecast", values | {"notes": notes})
