"""Case files to series."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, unknown_name
from jaxmal.surveillance.calendar import STEPS
from jaxmal.surveillance.series import CaseSeries


def read_cases(
    source: Any,
    *,
    cases: str | None = None,
    period: str | None = None,
    location: str | None = None,
    where: Mapping[str, str] | None = None,
    population: float | str | None = None,
    covariates: Sequence[str] = (),
    on_fault: Any = None,
) -> list[CaseSeries]:
    """Read a tidy table of case counts: one series for each place."""
    sources = source if isinstance(source, list | tuple) else [source]
    cases, period, location = (one[0] if isinstance(one, list) else one for one in (cases, period, location))
    table = pd.concat([one if isinstance(one, pd.DataFrame) else pd.read_csv(one) for one in sources])
    name = "series" if isinstance(sources[0], pd.DataFrame) else Path(sources[0]).stem

    def column(given: str | None, *usual: str) -> str:
        for choice in [given] if given else usual:
            if choice in table:
                return choice
        raise unknown_name("column", given or usual[0], table.columns)

    for key, value in (where or {}).items():
        table = table[table[column(key)].astype(str).isin(np.atleast_1d(value))]
    labels = table[column(period, "start", "month", "period", "date", "onset_date")].astype(str)
    if "year" in table:
        labels = table["year"].astype(str) + "-" + labels.str.zfill(2)
    table = table.assign(_day=pd.to_datetime(labels.str.replace(r"^(\d{4})(\d\d)$", r"\1-\2", regex=True)))
    gap = np.diff(np.unique(table["_day"].to_numpy("datetime64[D]"))).astype(int).min()
    step = STEPS["monthly" if gap >= 28 else "weekly" if gap == 7 else "daily"]
    counts = column(cases, "cases", "N", "value")
    places = table.groupby(column(location, "location")) if location or "location" in table else [(name, table)]
    found = []
    for place, rows in places:
        days = rows["_day"].to_numpy("datetime64[D]")
        if len(set(days)) < len(days):
            raise InputError(f"{place} has a period twice.")
        start, end = step.periods(days.min(), int(np.ptp(step.ticks(days))) // step.size + 1)
        rows = rows.set_index("_day").reindex(pd.DatetimeIndex(start))
        people = (float(population) if str(population).isdigit() else population) or ("population" if "population" in rows else np.nan)
        people = rows[column(people)].interpolate(limit_direction="both") if isinstance(people, str) else people
        extra = {key: rows[column(key)].to_numpy() for key in covariates}
        found.append(CaseSeries(str(place), start, end, rows[counts].to_numpy(), np.asarray(people), covariates=extra))
    return found
