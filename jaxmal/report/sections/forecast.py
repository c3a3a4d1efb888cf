"""The forecast that lies beside a fit, as a fan chart with the chance of passing the epidemic threshold."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.inference.results.result import Fit, settings_of
from jaxmal.reader.series import population_note
from jaxmal.report import markup
from jaxmal.report.charts import GREY, ORANGE, Chart
from jaxmal.report.markup import Section
from jaxmal.report.sections.draws import fan_of_quantiles, is_surveillance, middles

_QUANTILES, _SUMMARY = "forecast.csv", "forecast_summary.csv"
_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
_NUMBERS = ["horizon", "median", "q05", "q95", "threshold", "chance_above"]
_PAST = np.timedelta64(2 * 365, "D")


def _read(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The summary, and the quantiles at `_LEVELS` by level and horizon."""
    path = folder / _SUMMARY
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(_NUMBERS, float))[["start", "end", *_NUMBERS]]
        table = table.assign(**{name: pd.to_datetime(table[name], format="ISO8601") for name in ("start", "end")})
        if table.empty or table.drop(columns=["threshold", "chance_above"]).isna().any(axis=None):
            raise ValueError
        path = folder / _QUANTILES
        rows = pd.read_csv(path, dtype={"output_type_id": str, "value": float})
        rows = rows[rows["output_type"] == "quantile"].astype({"output_type_id": float})
        wide = rows.pivot(index="output_type_id", columns="horizon", values="value")
        return table, wide.loc[_LEVELS, table["horizon"].astype(int)].to_numpy()
    except (ValueError, KeyError):
        raise InputError(f"{path} is not as `jaxmal forecast` wrote it. Forecast again, or remove the file.") from None


def forecast_section(fit: Fit, folder: Path | None) -> Section | None:
    if folder is None or not all((folder / name).is_file() for name in (_QUANTILES, _SUMMARY)):
        return None
    series, (table, quantiles) = fit.series, _read(folder)
    start, end = (table[name].to_numpy().astype("datetime64[D]") for name in ("start", "end"))
    recent = series.end > series.end[-1] - max(_PAST, end[-1] - start[0])
    past, ahead = middles(series.start, series.end)[recent], middles(start, end)
    threshold = table["threshold"].to_numpy()
    if len(table) == 1:  # a lone period has no neighbour to draw a line to
        ahead, quantiles, threshold = np.append(start, end), quantiles.repeat(2, axis=1), threshold.repeat(2)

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
    values["weight"] = is_surveillance(fit) and settings_of(fit).statistical_weight
    return Section("forecast", "Forecast", values | {"people": population_note(series, len(table))})
