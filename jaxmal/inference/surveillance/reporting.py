"""Changes in the share of episodes that are reported: with the testing rate, and in one step on a date."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import YEAR, day_number, period_edges
from jaxmal.reader.series import CaseSeries

_LEAST_TESTING = 1e-3  # a case in a period without tests must not be impossible


def testing_rate(series: CaseSeries, further: int = 0) -> np.ndarray:
    """The factor on the share reported, by period. `further` periods have the mean of the last year.

    With suspects it is the share of them who were tested, as in WHO's adjustment. With tests alone it follows the
    negative tests per person, which malaria does not drive: their median over a year, against its highest.
    """
    if series.tested is None:
        return np.ones(len(series) + further)
    days = np.diff(period_edges(series))
    year = max(round(YEAR / days.mean()), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if series.suspected is not None:
            rate = series.tested / series.suspected
        else:
            negative = (series.tested - series.cases) / (days * series.population * series.completeness)
            usual = pd.Series(negative).rolling(year // 2 * 2 + 1, min_periods=1, center=True).median()
            rate = (usual / usual.max()).to_numpy()
    if not (known := np.flatnonzero(np.isfinite(rate))).size:
        return np.ones(len(series) + further)
    rate = np.maximum(np.interp(np.arange(len(series)), known, rate[known]), _LEAST_TESTING)
    return np.append(rate, np.full(further, rate[-year:].mean()))


def before_change(settings: Settings, edges: np.ndarray) -> np.ndarray | None:
    """The share of each interval between `edges` that lies before the change in reporting, if there is one."""
    if settings.reporting_change is None:
        return None
    return np.clip((day_number(np.array(settings.reporting_change)) - edges[:-1]) / np.diff(edges), 0, 1)


def step_factor(values: Mapping[str, Number], before: np.ndarray | None) -> Number:
    """On `reporting`, which is the share after the change. The step is in the odds, so that no share passes 1."""
    if before is None:
        return 1.0
    earlier = 1 / (values["reporting"] + (1 - values["reporting"]) * values["reporting_step"])
    return 1 + before * (earlier - 1)


HARMONICS = (3, 4, 5, 6)  # slower cycles belong to transmission


def habit_waves(settings: Settings, edges: np.ndarray) -> np.ndarray:
    """The mean of each harmonic's cosine and sine (columns) between `edges`. No columns where there are no habits."""
    has_habits = "habit_sd" in settings.priors and settings.priors["habit_sd"].support[1] > 0
    cycles = np.array(HARMONICS if has_habits else ()) / YEAR
    angle = np.pi * np.outer(edges[:-1] + edges[1:], cycles)
    return np.hstack([wave(angle) * np.sinc(np.outer(np.diff(edges), cycles)) for wave in (np.cos, np.sin)])


def log_habit(values: Mapping[str, Number], waves: np.ndarray, coefficients: Array, amplitude: Number) -> Number:
    """The log of the factor on each period's expected count, from standard normal `coefficients`.

    Habits swell and fade with the season's `amplitude`, given by period.
    """
    return values.get("habit_sd", 0.0) * amplitude * (coefficients @ waves.T)
