"""Helpers that the report's sections share: look-ups in a fit, date axes and fan charts."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmal._charting import FAN_LEVELS, OPACITY_50, OPACITY_90, middles
from jaxmal.inference.results.assembly import burden, has_second_stage_burden
from jaxmal.inference.results.result import Fit, settings_of, tree_of
from jaxmal.inference.results.storage import SURVEILLANCE
from jaxmal.inference.surveillance.parameters import MEANINGS
from jaxmal.posterior.identifiability import is_informed
from jaxmal.reader.series import DAY, CaseSeries
from jaxmal.report.charts import Chart


def is_surveillance(fit: Fit) -> bool:
    return bool(tree_of(fit).attrs["model"] == SURVEILLANCE)


def has_draws(fit: Fit, name: str) -> bool:
    return name in tree_of(fit)["posterior"].data_vars


def burden_of(fit: Fit) -> dict[str, Any]:
    """Return the `burden` of a surveillance fit, which the summaries of older fits lack."""
    has_prevalence = has_draws(fit, "prevalence") and not settings_of(fit).outbreak
    return burden(fit.summary(), fit.series, fit.draws("prevalence") if has_prevalence else None)


def r0_last_year(summary: dict[str, Any]) -> dict[str, float]:
    """R0 over the last twelve months or, in a fit of an earlier release, over the last whole calendar year."""
    whole_year = (np.datetime64(summary["data"]["end"]) + np.timedelta64(14, "D")).item().year - 1
    return summary.get("R0_last_year") or summary["R0_by_year"].get(str(whole_year)) or summary["parameters"]["R0"]


def is_method_only(fit: Fit, name: str) -> bool:
    """Whether this is the first stage's version of something that the second stage estimates."""
    return name == "reporting" and has_second_stage_burden(fit.summary())


def is_from_data(row: dict[str, Any]) -> bool:
    """Whether the data determine a summary's parameter. Older fits marked it `informed` by contraction alone."""
    return is_informed(row["contraction"], row["q05"], row["q95"])


def meaning(fit: Fit, name: str) -> str:
    """Describe a parameter. Those of other models get no description, as they may use a familiar letter otherwise."""
    if is_method_only(fit, name):
        return "a parameter of the method, not a finding: the share of cases reported is fever_reporting"
    if is_surveillance(fit):
        return settings_of(fit).words_for(name)[0]
    return {"R0": "basic reproduction number", "noise": MEANINGS["noise"].text}.get(name, "")


def topic(fit: Fit, name: str) -> str:
    """Return the short phrase by which a sentence refers to a parameter, or else its name."""
    if is_method_only(fit, name):
        return "the method's own scale from infections to cases"
    return settings_of(fit).words_for(name)[1] if is_surveillance(fit) else name


def estimated(fit: Fit) -> dict[str, dict[str, Any]]:
    """Return the summary rows of R0 and of each sampled parameter."""
    rows = fit.summary()["parameters"].items()
    return {name: row for name, row in rows if not row["fixed"] and (name == "R0" or name in fit.priors)}


def thinned(draws: np.ndarray, most: int = 1000) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, most).astype(int)] if len(draws) > most else draws


def date_limits(series: CaseSeries) -> np.ndarray:
    return np.array([series.start[0], series.end[-1] + DAY])


def midpoints(series: CaseSeries) -> np.ndarray:
    return middles(series.start, series.end)


def fan(chart: Chart, x: np.ndarray, draws: Float[np.ndarray, "draw x"]) -> None:
    """Draw the median of `draws` at each x, within its 50% and 90% intervals."""
    fan_of_quantiles(chart, x, np.quantile(thinned(draws), FAN_LEVELS, axis=0))


def fan_of_quantiles(chart: Chart, x: np.ndarray, quantiles: Float[np.ndarray, "5 x"]) -> None:
    lowest, low, median, high, highest = quantiles
    chart.band(x, lowest, highest, "90% interval", opacity=OPACITY_90)
    chart.band(x, low, high, "50%", opacity=OPACITY_50)
    chart.line(x, median, "median", width=1.6 if len(median) < 300 else 1.1)
