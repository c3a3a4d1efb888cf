"""Data-quality checks of a series: the counts that a fit sets aside, warnings, and the corrections that flags apply."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxmal._errors import InputError
from jaxmal.reader.series import MIN_OBSERVED_PERIODS, CaseSeries
from jaxmal.reader.tables import labels

_MIN_ZERO_RUN = 3
_CREDIBLE_CASES_PER_PERSON_YEAR = 3.0
_NEIGHBOURS = 3
_OTHER_CYCLES = (-4, -3, -2, -1, 1, 2, 3, 4)
_BUSY = 10.0  # Cases a period at which a zero is hardly ever chance.
_MIN_BUSY_PERIODS = 6  # To learn how much a series varies.
# The least factor and z-score by which a count must miss what its neighbours predict. A last period is often only
# partly reported, so it needs less.
_LAST_FALL = (2.2, 2.75)
_FALL_TO_ZERO = (2.2, 4.5)
_LONE_DIP = (5.0, 6.5)
_LONE_SPIKE = (5.0, 5.0)
_ABSURD_FACTOR = 30.0
_CODE = re.compile(r"9{2,}|9{3,}[78]|8{3,}|7{3,}|32767|65535|2147483647")  # That systems write for "unknown".
_SPIKE_FACTOR = 10.0
_SPIKE_FLOOR = 50.0
_MOST_NAMED = 5
_STRAY_DAYS = 3 * 365
_MIN_RISES = 11
_JUMP_FACTOR = 2.0  # The smallest change of level that is reported.
_JUMP_Z_SCORE = 5.0
_EPIDEMIC_SWING = 1.6  # A usual change of level, by which a series counts as one of epidemics.

Range = tuple[np.datetime64, np.datetime64]


def check_series(series: CaseSeries) -> list[str]:
    """Look for counts that seem wrong.

    Args:
        series: One of those that `read_cases` returns.

    Returns:
        Warnings in plain words, each with the flag that deals with it. They name the counts that a fit would take as
        unobserved, other than a missed report or two within the series. None found gives an empty list.
    """
    kept, warnings = screened(series)
    return [*warnings, *series_warnings(kept, expects_jump=False)]


def series_warnings(series: CaseSeries, expects_jump: bool, expects_fall: bool = False) -> list[str]:
    """Check a `screened` series. A declared change in reporting explains a lasting jump, and a campaign a fall."""
    checks: tuple[Callable[[CaseSeries], str | None], ...] = (
        _zero_runs,
        _spikes,
        too_few_people,
        _blanks_without_zeros,
        stray_date,
        _running_totals,
        *([] if expects_jump else [functools.partial(_lasting_jump, expects_fall=expects_fall)]),
    )
    return [warning for check in checks if (warning := check(series))]


def screened(series: CaseSeries, keep_counts: bool = False) -> tuple[CaseSeries, list[str]]:
    """Return the series with the counts that it cannot have produced as unobserved, and any warning that names them.

    A missed report or two within a series is too common for a warning, and is named in the series' notes.
    """
    is_aside = _implausible(series)
    kept = series if keep_counts else _without(series, is_aside)
    routine: list[str] = []
    unusual: list[str] = []
    for first, stop in _runs(is_aside):
        counts = series.cases[first:stop]
        later = series.cases[stop:][np.isfinite(series.cases[stop:]) & ~is_aside[stop:]]
        is_routine = stop - first < _MIN_ZERO_RUN and later.size and counts.max() < later[0]
        dates = " to ".join(dict.fromkeys(map(series.label, (first, stop - 1))))
        values = ", ".join(dict.fromkeys(f"{count:,.0f}" for count in counts))
        (routine if is_routine else unusual).append(f"{dates} ({values})")

    def note(named: list[str]) -> list[str]:
        fault = f"The counts of {series.location} for {_some(named)} are too far from those around them to be believed"
        outcome = (
            "but are fitted as they stand (--keep-counts)"
            if keep_counts
            else "so a fit takes them as unobserved. If they are right, add --keep-counts"
        )
        return [f"{fault}, {outcome}."] if named else []

    return replace(kept, notes=(*series.notes, *note(routine))), note(unusual)


def _rates(series: CaseSeries) -> np.ndarray:
    """Return the counts scaled up to complete reporting."""
    return series.cases / series.completeness


def _rates_if_all_tested(series: CaseSeries) -> np.ndarray:
    if series.tested is None or series.suspected is None:
        return _rates(series)
    return _rates(series) / np.where(series.tested > 0, series.tested / series.suspected.clip(1), np.nan)


def _days(series: CaseSeries) -> np.ndarray:
    return (series.end - series.start).astype(int) + 1


def _runs(is_in: np.ndarray) -> np.ndarray:
    """Return the first index and the stop of each run of True."""
    return np.flatnonzero(np.diff(np.concatenate([[False], is_in, [False]]))).reshape(-1, 2)


def _finite_median(rows: np.ndarray) -> np.ndarray:
    """Return the median of each column's finite values, or NaN if it has none."""
    count = np.isfinite(rows).sum(axis=0)
    return np.take_along_axis(np.sort(rows, axis=0), np.stack([(count - 1) // 2, count // 2]), axis=0).mean(axis=0)


class _Surprise(NamedTuple):
    """How far each observed count is from what the counts before it predict. NaN where that cannot be said."""

    expected: np.ndarray
    log_ratio: np.ndarray
    z_score: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, cycle: int) -> "_Surprise":
        """Predict from each of the last counts, by the change between the same periods in other years (`cycle`)."""
        logs = np.log1p(counts)
        seen = np.flatnonzero(np.isfinite(logs))

        def log_at(periods: np.ndarray) -> np.ndarray:
            return np.where((periods >= 0) & (periods < len(logs)), logs.take(periods, mode="clip"), np.nan)

        shifts = cycle * np.array(_OTHER_CYCLES)[:, None]
        predictions = np.full((_NEIGHBOURS, len(seen)), np.nan)
        for lag in range(1, _NEIGHBOURS + 1):
            since, until = log_at(seen[:-lag] + shifts), log_at(seen[lag:] + shifts)
            usual = _finite_median(np.where(since + until > 0, until - since, np.nan))
            predictions[lag - 1, lag:] = logs[seen[:-lag]] + np.nan_to_num(usual)
        # The least of three misses, since a count may be returning from an odd one, or carrying on a steep fall.
        step = logs[seen] - predictions[0]
        fall = np.fmin(np.maximum(np.roll(step, 1), np.roll(step, 2)), 0)
        misses = np.stack([step, logs[seen] - _finite_median(predictions), step - fall])
        log_ratio = np.clip(0, misses.min(axis=0), misses.max(axis=0))
        expected = np.exp(logs[seen] - log_ratio)
        typical = np.abs(step[(predictions[0] > np.log(_BUSY)) & (counts[seen] > 0)])
        spread = 1.48 * np.median(typical) if len(typical) >= _MIN_BUSY_PERIODS else np.nan
        poisson_variance = 2 / np.sqrt(expected * (counts[seen] + 1))
        return cls(expected, log_ratio, log_ratio / np.sqrt(spread**2 + poisson_variance))

    def is_low(self, factor: float, z_score: float) -> np.ndarray:
        return (self.expected >= 2 * _BUSY) & (self.log_ratio < -np.log(factor)) & (self.z_score < -z_score)

    def is_high(self, factor: float, z_score: float) -> np.ndarray:
        return (self.expected >= _BUSY) & (self.log_ratio > np.log(factor)) & (self.z_score > z_score)


def _implausible(series: CaseSeries) -> np.ndarray:
    """Mark codes, zeros that begin and end abruptly, lone spikes and dips, and a last period that is far too low.

    Transmission takes time to rise and to fall, so a true outbreak or fall leaves a trace in the periods beside it.
    """
    is_aside = unknown_codes(series.cases)
    rates = np.where(is_aside, np.nan, _rates_if_all_tested(series))
    seen = np.flatnonzero(np.isfinite(rates))
    if len(seen) < MIN_OBSERVED_PERIODS:
        return is_aside
    counts = rates[seen]
    year = round(365.25 / _days(series).mean())
    cycle = 7 if series.frequency == "daily" else year
    onward = _Surprise.of(rates, cycle)
    backward = _Surprise(*(values[::-1] for values in _Surprise.of(rates[::-1], cycle)))

    is_odd = np.zeros(len(seen), bool)
    if year >= 12:  # A longer period can hold a whole outbreak.
        is_odd |= onward.is_low(*_LONE_DIP) & backward.is_low(*_LONE_DIP)
        is_odd |= onward.is_high(*_LONE_SPIKE) & backward.is_high(*_LONE_SPIKE) & (counts > 3 * _nearby(counts))
        is_odd |= np.isin(seen, _spikes_over(series, rates, _ABSURD_FACTOR, _ABSURD_FACTOR * _BUSY))
    begins, ends = onward.is_low(*_FALL_TO_ZERO), backward.is_low(*_FALL_TO_ZERO)
    is_cut_short = onward.is_low(*_LAST_FALL)
    for first, stop in _runs(counts == 0):
        if stop == len(seen):
            is_odd[first:] = is_cut_short[first]
        elif first:
            is_odd[first:stop] |= stop - first > 1 and begins[first] and ends[stop - 1]
        else:  # They may come before an outbreak, unless a whole year without a lull follows.
            is_odd[:stop] = ends[stop - 1] and len(counts) >= stop + year and counts[stop:][:year].min() >= _BUSY
    last = np.flatnonzero((counts > 0) | ~is_odd)[-1]
    is_odd[last] |= is_cut_short[last]
    is_aside[seen[is_odd]] = True
    return is_aside


def unknown_codes(cases: np.ndarray) -> np.ndarray:
    """Mark numbers such as 9999 that are over twice the counts beside them, or under half. 99 needs four times."""
    is_code = np.array([bool(_CODE.fullmatch(f"{count:.15g}")) for count in cases])
    others = np.flatnonzero(np.isfinite(cases) & ~is_code)
    if not others.size:
        return np.zeros_like(is_code)
    after = np.searchsorted(others, np.arange(len(cases)))
    beside = cases[others].take(np.stack([after - 1, after]), mode="clip")
    factor = np.where(cases < 100, 4, 2)
    return is_code & ((cases > factor * beside.max(axis=0)) | (cases < beside.min(axis=0) / factor))


def _nearby(counts: np.ndarray) -> np.ndarray:
    """Return the largest of the few counts on either side of each."""
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)
    return np.delete(windows, _NEIGHBOURS, axis=1).max(axis=1)


def _a_year_apart(series: CaseSeries, periods: np.ndarray) -> np.ndarray:
    """Return the observed counts of the same periods in the year before and the year after."""
    year = round(365.25 / _days(series).mean())
    others = np.concatenate([periods - year, periods + year])
    counts = _rates(series)[others[(others >= 0) & (others < len(series))]]
    return counts[np.isfinite(counts)]


def _some(names: list[str]) -> str:
    earlier = len(names) - _MOST_NAMED
    return ", ".join(names[-_MOST_NAMED:]) + (f" and {earlier} earlier" if earlier > 0 else "")


def suspect_zero_runs(series: CaseSeries) -> list[np.ndarray]:
    """Return the periods of each run of zeros that starts or ends too abruptly to be real."""
    observed = np.flatnonzero(np.isfinite(series.cases))
    counts = _rates(series)[observed]
    runs = []
    for first, stop in _runs(counts == 0):
        sides = [side for side in (counts[:first][::-1][:_NEIGHBOURS], counts[stop:][:_NEIGHBOURS]) if len(side)]
        if stop - first < _MIN_ZERO_RUN or not sides:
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


def _spikes_over(series: CaseSeries, rates: np.ndarray, factor: float, floor: float) -> list[int]:
    """Return the periods whose `rates` reach `floor` and are over `factor` times any near them."""
    observed = np.flatnonzero(np.isfinite(rates))
    counts = rates[observed]
    if len(counts) <= 2 * _NEIGHBOURS:
        return []
    return [
        at
        for at in observed[(counts >= floor) & (counts > factor * _nearby(counts))]
        if not np.any(_a_year_apart(series, np.array([at])) > series.cases[at] / 3)  # A sharp season recurs.
    ]


def _spikes(series: CaseSeries) -> str | None:
    spikes = _spikes_over(series, _rates(series), _SPIKE_FACTOR, _SPIKE_FLOOR)
    if not spikes:
        return None
    named = _some([f"{series.label(at)} ({series.cases[at]:,.0f})" for at in spikes])
    return (
        f"The count for {named} is over {_SPIKE_FACTOR:.0f} times any near it. If that is a typing error or a backlog, "
        f"correct it, or leave it out with --unobserved {series.label(spikes[0])}."
    )


def too_few_people(series: CaseSeries, infects_once: bool = False) -> str | None:
    """Say so if the population cannot have had these cases, of malaria or of a disease that `infects_once`."""
    known = np.isfinite(series.cases) & np.isfinite(series.population)
    if not known.any():
        return None
    per_person = np.where(known, series.cases / series.population, 0.0)
    # A short outbreak is not scaled up to a year: it could not keep its pace.
    rate = per_person.sum() / max(_days(series)[known].sum() / 365.25, 1.0)
    at = int(per_person.argmax())
    if rate > (1.0 if infects_once else _CREDIBLE_CASES_PER_PERSON_YEAR):
        excess = f"{rate:.1f} cases per person a year"
    elif per_person[at] > max(1.0, _CREDIBLE_CASES_PER_PERSON_YEAR * _days(series)[at] / 365.25):
        excess = f"{series.cases[at]:,.0f} cases in {series.label(at)}"
    else:
        return None
    return (
        f"A population of {series.population[at]:,.0f} has {excess}, more than is credible. Check that --population "
        "covers everyone whom these counts come from, and that --cases names cases rather than tests or visits."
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


def stray_date(series: CaseSeries) -> str | None:
    observed = np.flatnonzero(np.isfinite(series.cases))
    if len(observed) <= _NEIGHBOURS:
        return None
    for stray, neighbour in (observed[[0, 1]], observed[[-1, -2]]):
        days = abs(int((series.start[stray] - series.start[neighbour]).astype(int)))
        if days > _STRAY_DAYS and 2 * abs(stray - neighbour) > len(series):
            return (
                f"The count for {series.label(stray)} is {days / 365.25:.0f} years from any other. If its date is "
                f"mistyped, correct it, or leave it out with --unobserved {series.label(stray)}."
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
    size = max(round(30.4 / _days(series).mean()), 1)
    firsts = np.arange(0, len(series) - size + 1, size)
    counts = _rates_if_all_tested(series)[firsts[:, None] + np.arange(size)].sum(axis=1)
    return firsts[counts > 0], counts[counts > 0]


def _lasting_jump(series: CaseSeries, expects_fall: bool) -> str | None:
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
    is_large &= (step > 0) | (not expects_fall)
    z_scores = is_large * np.abs(step) / np.sqrt(variance * inverse[:, 0, 0] + 1e-24)
    if z_scores.max() < _JUMP_Z_SCORE:
        return None
    best = z_scores.argmax()
    # Epidemics move the level at many dates, so there the step must stand out from those that remain without it.
    others = np.einsum("dj,dj->d", inverse[:, 0], design @ (logs - step[best] * (since[dates[best]] >= 0)))
    swing = np.sqrt(np.mean(others**2))
    if swing > max(np.log(_EPIDEMIC_SWING), abs(step[best]) / _JUMP_Z_SCORE):
        return None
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
    note = f"{series.location}: {len(periods)} period{'s' * (len(periods) > 1)} taken as unobserved ({flag})."
    return replace(_without(series, np.isin(np.arange(len(series)), periods)), notes=(*series.notes, note))


def _without(series: CaseSeries, is_unobserved: np.ndarray) -> CaseSeries:
    counts = {"cases": series.cases, **series.companions_by_name()}
    changes: dict[str, Any] = {name: np.where(is_unobserved, np.nan, values) for name, values in counts.items()}
    return replace(series, **changes)
