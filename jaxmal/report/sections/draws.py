"""What several sections need from a fit's draws."""

from typing import Any

import numpy as np

from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.inference.results.storage import SURVEILLANCE
from jaxmal.inference.surveillance.parameters import MEANINGS
from jaxmal.reader.calendar import DAY
from jaxmal.reader.series import CaseSeries
from jaxmal.report.charts import Chart


def is_surveillance(fit: Fit) -> bool:
    return bool(tree_of(fit).attrs["model"] == SURVEILLANCE)


def has(fit: Fit, name: str) -> bool:
    return name in tree_of(fit)["posterior"].data_vars


def meaning(fit: Fit, name: str) -> str:
    """Empty for the parameters of another model, which may give a familiar letter a sense of its own."""
    if is_surveillance(fit):
        return settings_of(fit).words_for(name)[0]
    return {"R0": "basic reproduction number", "noise": MEANINGS["noise"].text}.get(name, "")


def topic(fit: Fit, name: str) -> str:
    """What a sentence calls a parameter: a few words, or else its own name."""
    return settings_of(fit).words_for(name)[1] if is_surveillance(fit) else name


def estimated(fit: Fit) -> dict[str, dict[str, Any]]:
    """The summary of R0 and of each parameter that the sampler drew."""
    rows = fit.summary()["parameters"].items()
    return {name: row for name, row in rows if not row["fixed"] and (name == "R0" or name in fit.priors)}


def thinned(draws: np.ndarray, most: int = 1000) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, most).astype(int)] if len(draws) > most else draws


def bounds(series: CaseSeries) -> np.ndarray:
    return np.array([series.start[0], series.end[-1] + DAY])


def middles(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return start + (end + DAY - start).astype("timedelta64[h]") // 2


def fan(chart: Chart, x: np.ndarray, draws: np.ndarray) -> None:
    """The median of `draws` at each x, within its 50% and 90% intervals."""
    fan_of_quantiles(chart, x, np.quantile(thinned(draws), [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))


def fan_of_quantiles(chart: Chart, x: np.ndarray, quantiles: np.ndarray) -> None:
    lowest, low, median, high, highest = quantiles
    chart.band(x, lowest, highest, "90% interval", opacity=0.18)
    chart.band(x, low, high, "50%", opacity=0.32)
    chart.line(x, median, "median", width=1.6 if len(median) < 300 else 1.1)
