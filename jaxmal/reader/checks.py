"""Data-quality checks of a series, which only warn, and the corrections that their flags apply."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmal._errors import InputError
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables import labels

MIN_ZERO_RUN = 3
CREDIBLE_CASES_PER_PERSON_YEAR = 3.0
_NEIGHBOURS = 3
_BUSY = 10.0  # Cases a period at which a zero is hardly ever chance.
_SPIKE_FACTOR = 10.0
_SPIKE_FLOOR = 50.0
_PARTIAL_SHARE = 0.3
_MOST_NAMED = 5
_STRAY_DAYS = 3 * 365
_MIN_RISES = 11
_JUMP_FACTOR = 2.0  # The smallest change of level that is reported.
_JUMP_Z_SCORE = 5.0

Range = tuple[np.datetime64, np.datetime64]


def check_series(series: CaseSeries) -> list[str]:
    """Look for counts that seem wrong.

    Args:
        series: One of those that `read_cases` returns.

    Returns:
        Warnings in plain words, each with the flag that deals with it. None found gives an empty list.
    """
    return series_warnings(series, expects_jump=False)


def series_warnings(series: CaseSeries, expects_jump: bool) -> list[str]:
    """Run the checks, leaving out that for a lasting jump if the user has declared a change in reporting."""
    checks = (
        _zero_runs,
        _spikes,
        _too_many_cases,
        _partial_last_period,
        _blanks_without_zeros,
        _stray_date,
        _running_totals,
        *([] if expects_jump else [_lasting_jump]),
    )
    return [warning for check in checks if (warning := check(series))]


def _rates(series: CaseSeries) -> np.ndarray:
    """Return the counts scaled up to complete reporting."""
    return series.cases / series.completeness


def _days(series: CaseSeries) -> np.ndarray:
    return (series.end - series.start).astype(int) + 1


def _a_year_apart(series: CaseSeries, periods: np.ndarray) -> np.ndarray:
    """Return the observed counts of the same periods in the year before and the year after."""
    year = round(365.25 / _days(series).mean())
    others = np.concatenate([periods - year, periods + year])
    counts = _rates(series)[others[(others >= 0) & (others < len(series))]]
    return counts[np.isfinite(counts)]


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def suspect_zero_runs(series: CaseSeries) -> list[np.ndarray]:
    """Return the periods of each run of zeros that starts or ends too abruptly to be real."""
    observed = np.flatnonzero(np.isfinite(series.cases))
    counts = _rates(series)[observed]
    edges = np.flatnonzero(np.diff(np.concatenate([[False], counts == 0, [False]])))
    runs = []
    for first, stop in edges.reshape(-1, 2):
        sides = [side for side in (counts[:first][::-1][:_NEIGHBOURS], counts[stop:][:_NEIGHBOURS]) if len(side)]
        if stop - first < MIN_ZERO_RUN or not sides:
            continue
        is_abrupt = all(min(side[0], np.median(side)) >= _BUSY for side in sides)
        other_years = _a_year_apart(series, observed[first:stop])
        is_the_low_season = stop - first < 365 / _days(series).mean() and len(other_years) and other_years.max() < _BUSY
        if is_abrupt and not is_the_low_season:
            runs.append(observed[first:stop])
    return runs


def _zero_runs(series: CaseSeries) -> str | None:
    spans = [f"{series.label(run[0])} to {series.label(run[-1])}" for run in suspect_zero_runs(series)]
    if not spans:
        return None
    return (
        f"The counts are zero from {_some(spans)}, right beside periods with many cases. That looks like missing "
        "reports; if so, --zero-runs-unobserved leaves them out of the fit."
    )


def _spikes(series: CaseSeries) -> str | None:
    observed = np.flatnonzero(np.isfinite(series.cases))
    counts = _rates(series)[observed]
    if len(counts) <= 2 * _NEIGHBOURS:
        return None
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    nearby = np.delete(windows, _NEIGHBOURS, axis=1).max(axis=1)
    stands_out = (counts >= _SPIKE_FLOOR) & (counts > _SPIKE_FACTOR * nearby)
    spikes = [
        at
        for at in observed[stands_out]
        if not np.any(_a_year_apart(series, np.array([at])) > series.cases[at] / 3)  # A sharp season recurs.
    ]
    if not spikes:
        return None
    named = _some([f"{series.label(at)} ({series.cases[at]:,.0f})" for at in spikes])
    return (
        f"The count for {named} is over {_SPIKE_FACTOR:.0f} times any near it. If that is a typing error or a backlog, "
        f"correct it, or leave it out with --unobserved {series.label(spikes[0])}."
    )


def _too_many_cases(series: CaseSeries) -> str | None:
    known = np.isfinite(series.cases) & np.isfinite(series.population)
    if not known.any():
        return None
    per_person = np.where(known, series.cases / series.population, 0.0)
    # A short outbreak is not scaled up to a year: it could not keep its pace.
    rate = per_person.sum() / max(_days(series)[known].sum() / 365.25, 1.0)
    if rate > CREDIBLE_CASES_PER_PERSON_YEAR:
        return (
            f"There are {rate:.1f} cases per person a year, more than is credible. Check that --population covers "
            "everyone whom these counts come from, and that --cases names cases rather than tests or visits."
        )
    at = int(per_person.argmax())
    if per_person[at] > max(1.0, CREDIBLE_CASES_PER_PERSON_YEAR * _days(series)[at] / 365.25):
        return (
            f"{series.label(at)} has more cases ({series.cases[at]:,.0f}) than people ({series.population[at]:,.0f}). "
            f"Check --population, or leave the period out with --unobserved {series.label(at)}."
        )
    return None


def _partial_last_period(series: CaseSeries) -> str | None:
    observed = np.flatnonzero(np.isfinite(series.cases))
    if len(observed) <= _NEIGHBOURS:
        return None
    counts = _rates(series)
    last = observed[-1]
    expected = counts[observed[-1 - _NEIGHBOURS : -1]].min()
    year = round(365.25 / _days(series).mean())
    earlier = np.arange(last - year, 0, -year)
    falls = (counts[earlier] + 1) / (counts[earlier - (last - observed[-2])].clip(0) + 1) if len(earlier) else earlier
    falls = falls[np.isfinite(falls)]
    if len(falls):  # The season may explain a fall.
        expected = min(expected, counts[observed[-2]] * np.median(falls))
    if expected < 2 * _BUSY or counts[last] >= _PARTIAL_SHARE * expected:
        return None
    return (
        f"The last period, {series.label(last)}, has {series.cases[last]:,.0f} cases where {expected:,.0f} or more "
        "would be usual. It may be only partly reported; if so, --drop-last leaves it out."
    )


def _blanks_without_zeros(series: CaseSeries) -> str | None:
    observed = series.cases[np.isfinite(series.cases)]
    blanks = len(series) - len(observed)
    if not blanks or not len(observed) or observed.min() == 0 or np.quantile(observed, 0.1) > 3:
        return None
    return (
        f"The counts are low and {blanks} period{'s are' if blanks > 1 else ' is'} blank, yet none is zero. DHIS2 and "
        "other systems drop zeros; if blank means no cases, use --blanks-as-zeros."
    )


def _stray_date(series: CaseSeries) -> str | None:
    observed = np.flatnonzero(np.isfinite(series.cases))
    if len(observed) <= _NEIGHBOURS:
        return None
    for stray, neighbour in (observed[[0, 1]], observed[[-1, -2]]):
        days = abs(int((series.start[stray] - series.start[neighbour]).astype(int)))
        if days > _STRAY_DAYS and 2 * abs(stray - neighbour) > len(series):
            return (
                f"The count for {series.label(stray)} is {days / 365.25:.0f} years from any other. If its date is "
                "mistyped, correct it."
            )
    return None


def _running_totals(series: CaseSeries) -> str | None:
    rises = np.diff(series.cases[np.isfinite(series.cases)])
    if np.count_nonzero(rises) < _MIN_RISES or rises.min() < 0:
        return None
    return "The counts never fall. If they are running totals, name a column of new cases with --cases."


def _monthly_counts(series: CaseSeries) -> tuple[np.ndarray, np.ndarray]:
    """Sum the counts over blocks of about a month, adjusted for testing.

    Returns the first period of each block that has cases, and its count.
    """
    tested = 1.0 if series.tested is None or series.suspected is None else series.tested / series.suspected.clip(1)
    size = max(round(30.4 / _days(series).mean()), 1)
    firsts = np.arange(0, len(series) - size + 1, size)
    counts = (_rates(series) / np.maximum(tested, 1e-3))[firsts[:, None] + np.arange(size)].sum(axis=1)
    return firsts[counts > 0], counts[counts > 0]


def _lasting_jump(series: CaseSeries) -> str | None:
    """Look for a change point by regressing log counts on a step, a linear trend and three annual harmonics.

    There is one regression for each candidate date, over the one to three years on each side of it.
    """
    firsts, counts = _monthly_counts(series)
    years = (series.start[firsts] - series.start[0]).astype(int) / 365.25
    logs = np.log(counts)
    since = years - years[:, None]  # A row for each candidate date.
    sides = np.stack([(since < 0) & (since > -3), (since >= 0) & (since < 3)])
    means = sides @ counts / np.maximum(sides.sum(axis=2), 1)
    dates = np.flatnonzero((sides.sum(axis=2).min(axis=0) >= 12) & (means.max(axis=0) >= 2 * _BUSY))
    if not dates.size:
        return None

    in_window = (sides[0] | sides[1])[dates]
    harmonics = [f(2 * np.pi * k * years) for k in (1, 2, 3) for f in (np.cos, np.sin)]
    design = np.stack(np.broadcast_arrays(sides[1, dates], 1.0, since[dates], *harmonics), axis=1) * in_window[:, None]
    inverse = np.linalg.pinv(design @ design.transpose(0, 2, 1), hermitian=True)
    coefficients = np.einsum("dij,dj->di", inverse, design @ logs)
    residuals = in_window * logs - np.einsum("di,dit->dt", coefficients, design)
    variance = (residuals**2).sum(axis=1) / (in_window.sum(axis=1) - design.shape[1])

    step = coefficients[:, 0]
    change = np.log(means[1, dates] / means[0, dates])
    is_large = np.minimum(np.abs(step), np.sign(step) * change) > np.log(_JUMP_FACTOR)
    z_scores = is_large * np.abs(step) / np.sqrt(variance * inverse[:, 0, 0] + 1e-24)
    if z_scores.max() < _JUMP_Z_SCORE:
        return None
    best = z_scores.argmax()
    label = series.label(firsts[dates[best]])
    flags = "" if series.tested is not None else "give --tested and --suspected, or "
    return (
        f"From {label} the counts are {np.exp(step[best]):.2g} times their earlier level, and stay so. If testing or "
        f"reporting changed then, and not transmission, {flags}allow for it with --reporting-change {label}."
    )


def read_ranges(texts: Sequence[str], weeks: str | None, flag: str = "--unobserved") -> list[Range]:
    """Parse periods such as 2020-04 and 2020-04..2020-06 into their first and last days."""
    style = labels.Style(order="ymd", week_start=6 if weeks == "mmwr" else 0)
    ranges: list[Range] = []
    for text in texts:
        first, _, last = text.partition("..")
        try:
            since = labels.parse(first.strip(), style)
            until = labels.parse((last or first).strip(), style)
            if until.start < since.start:
                raise ValueError("put the earlier one first")
        except ValueError as error:
            raise InputError(f"{flag} {text!r} is not a period or a range FIRST..LAST: {error}.") from None
        ranges.append((np.datetime64(since.start), np.datetime64(until.end or until.start)))
    return ranges


def periods_in(series: CaseSeries, days: Range) -> np.ndarray:
    """Return the indices of the periods that overlap a range of days."""
    return np.flatnonzero((series.start <= days[1]) & (series.end >= days[0]))


def corrected(series: CaseSeries, ranges: Sequence[Range], *, drop_last: bool, zero_runs: bool) -> CaseSeries:
    """Apply --drop-last, --unobserved and --zero-runs-unobserved, noting each change."""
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
    counts = {"cases": series.cases, **series.companions_by_name()}
    changes: dict[str, Any] = {name: np.where(is_unobserved, np.nan, values) for name, values in counts.items()}
    note = f"{series.location}: {len(periods)} period{'s' * (len(periods) > 1)} taken as unobserved ({flag})."
    return replace(series, **changes, notes=(*series.notes, note))
