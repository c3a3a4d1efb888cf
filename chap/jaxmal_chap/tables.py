"""The CSV files that Chap hands to a model, as one series for each place."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

_SAME_SEASON_DAYS = 15
_WEEK = re.compile(r"(\d{4})(-W|W|-S|SunW)(\d\d?)")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


class PredictionTask(NamedTuple):
    series: CaseSeries  # from the first period of history to the last one wanted, with no count from `origin` on
    origin: int  # the position of the first period wanted
    wanted: pd.Series  # by row of the future file, how many periods after `origin` it lies


def read_table(path: Path, covariates: Sequence[str], *, has_cases: bool) -> pd.DataFrame:
    """The columns in use, checked. Rows are indexed by line number; location and time_period keep their text."""
    try:
        text = pd.read_csv(path, dtype=str, keep_default_na=False).fillna("")
    except ValueError as error:
        raise InputError(f"{path} cannot be read as CSV: {str(error).strip()}. Check the file.") from None
    counts = ["disease_cases"] if has_cases else []
    for name in ["time_period", "location", *counts, *covariates]:
        if name not in text:
            raise InputError(f"{path} has no column {name!r}. Add it, or name it with --data-source-mapping.")
    if text.empty:
        raise InputError(f"{path} has no rows. Give at least one period.")
    text.index += 2
    text["population"] = text.get("population", "")

    def refuse(is_bad: pd.Series, name: str, rule: str) -> None:
        if is_bad.any():
            line = is_bad.idxmax()
            raise InputError(f"{path}, line {line}: {name} is {text.at[line, name]!r}, but must be {rule}.")

    table = text[["time_period", "location"]].copy()
    periods = {label: _period(label) for label in text["time_period"].unique()}
    kinds = text["time_period"].map({label: period.freqstr if period else "" for label, period in periods.items()})
    refuse(kinds == "", "time_period", "a month such as 2023-01 or a week such as 2023-W01 or 2023-01-02/2023-01-08")
    refuse(kinds != kinds.iloc[0], "time_period", "of the same kind as in the first row")
    table["period"] = text["time_period"].map(periods)
    refuse(table.duplicated(["period", "location"]), "time_period", "given once for each location")
    for name in [*counts, "population", *covariates]:
        table[name] = numbers = pd.to_numeric(text[name], errors="coerce").astype(float)
        if name in covariates:
            refuse(~np.isfinite(numbers), name, "a finite number")
        else:
            refuse(~(np.isfinite(numbers) & (numbers >= 0)) & (text[name] != ""), name, "blank, or zero or more")
    return table


def _period(label: str) -> pd.Period | None:
    """In any of Chap's spellings of a month or a week."""
    with contextlib.suppress(ValueError):
        if week := _WEEK.fullmatch(label):
            # Chap starts a Sunday week on the last day of the ISO week of its number, which is not DHIS2's rule.
            day, kind = (7, "W-SAT") if "S" in week[2] else (1, "W-SUN")
            return pd.Period(datetime.date.fromisocalendar(int(week[1]), int(week[3]), day), kind)
        label = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", label)
        # Left to itself, pandas reads the week 2020-12-14/2020-12-20 as a minute: 20:20 on its first day.
        first, is_week, last = label.partition("/")
        kind = f"W-{_WEEKDAYS[datetime.date.fromisoformat(last).weekday()]}" if is_week else "M"
        period = pd.Period(first, kind)
        if period is not pd.NaT and str(period) == label:
            return period
    return None


def places_to_predict(history: pd.DataFrame, future: pd.DataFrame, covariates: Sequence[str]) -> list[PredictionTask]:
    first, later = (table["time_period"].iloc[0] for table in (history, future))
    if history["period"].dtype != future["period"].dtype:
        raise InputError(f"The history has periods like {first}, and the future like {later}. Give both one kind.")
    pasts = dict(iter(history.groupby("location")))
    return [
        _place(location, pasts.get(location, history[:0]), rows, covariates)
        for location, rows in future.groupby("location", sort=False)
    ]


def _place(location: str, past: pd.DataFrame, future: pd.DataFrame, covariates: Sequence[str]) -> PredictionTask:
    first_wanted = future["period"].min()
    rows = pd.concat([past[past["period"] < first_wanted], future]).set_index("period")
    periods = pd.period_range(rows.index.min(), rows.index.max())
    rows = rows.reindex(periods)
    people = rows["population"].where(rows["population"] > 0).interpolate(limit_direction="both")
    series = CaseSeries(location, periods.start_time, periods.end_time, rows["disease_cases"], people)
    for name in covariates:
        series.covariates[name] = _with_usual_values(period_edges(series), rows[name].to_numpy())
    origin = periods.get_loc(first_wanted)
    return PredictionTask(series, origin, pd.Series(periods.get_indexer(future["period"]) - origin, future.index))


def _with_usual_values(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A covariate whose absent periods take its mean at that time of year, or failing that its overall mean."""
    is_known = np.isfinite(values)
    middles = (edges[:-1] + edges[1:]) / 2
    filled = values.copy()
    for at in np.flatnonzero(~is_known):
        days_apart = np.abs((middles - middles[at] + YEAR / 2) % YEAR - YEAR / 2)
        alike = is_known & (days_apart < _SAME_SEASON_DAYS)
        filled[at] = values[alike if alike.any() else is_known].mean()
    return filled
