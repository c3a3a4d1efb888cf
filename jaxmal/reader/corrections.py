"""The changes that the data checks offer, made only when asked for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmal._errors import InputError
from jaxmal.reader.checks import suspect_zero_runs
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables import labels

Range = tuple[np.datetime64, np.datetime64]


def read_ranges(texts: Sequence[str], weeks: str | None, flag: str = "--unobserved") -> list[Range]:
    """The first and last days of periods such as 2020-04 and 2020-04..2020-06."""
    style = labels.Style(order="ymd", week_start=6 if weeks == "mmwr" else 0)
    ranges: list[Range] = []
    for text in texts:
        first, _, last = text.partition("..")
        try:
            since, until = labels.parse(first.strip(), style), labels.parse((last or first).strip(), style)
            if until.start < since.start:
                raise ValueError("put the earlier one first")
        except ValueError as error:
            raise InputError(f"{flag} {text!r} is not a period or a range FIRST..LAST: {error}.") from None
        ranges.append((np.datetime64(since.start), np.datetime64(until.end or until.start)))
    return ranges


def periods_in(series: CaseSeries, days: Range) -> np.ndarray:
    return np.flatnonzero((series.start <= days[1]) & (series.end >= days[0]))


def corrected(series: CaseSeries, ranges: Sequence[Range], *, drop_last: bool, zero_runs: bool) -> CaseSeries:
    observed = np.flatnonzero(np.isfinite(series.cases))
    if drop_last and len(observed) > 1:
        note = f"{series.location}: {series.label(observed[-1])} is left out (--drop-last)."
        series = replace(series.head(observed[-1]), notes=(*series.notes, note))
    series = _with_unobserved(series, [periods_in(series, days) for days in ranges], "--unobserved")
    return _with_unobserved(series, suspect_zero_runs(series) if zero_runs else [], "--zero-runs-unobserved")


def _with_unobserved(series: CaseSeries, runs: list[np.ndarray], flag: str) -> CaseSeries:
    periods = sorted({int(period) for run in runs for period in run})
    if not periods:
        return series
    is_unobserved = np.isin(np.arange(len(series)), periods)
    counts = {"cases": series.cases, **series._companions()}
    changes: dict[str, Any] = {name: np.where(is_unobserved, np.nan, values) for name, values in counts.items()}
    note = f"{series.location}: {len(periods)} period{'s' * (len(periods) > 1)} taken as unobserved ({flag})."
    return replace(series, **changes, notes=(*series.notes, note))
