"""Panel data: the fits of one or many places on a common calendar, their total and their correlations.

Forecasts, backtests and scenarios are written once, for a panel. A single fit is a panel of one. `resumable_map` and
`Checkpoints` let a run over the places resume after an interruption.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import json
import shutil
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from jaxmal import __version__
from jaxmal._errors import InputError, SolverError, within
from jaxmal._files import Json, write_files
from jaxmal._parallel import Item, Result, progress_bar, thread_map
from jaxmal.forecasting.copula import JointRng, VarianceShares
from jaxmal.forecasting.totals import TOTAL
from jaxmal.inference.results.result import Fit
from jaxmal.inference.surveillance.timeline import YEAR, period_edges
from jaxmal.reader.series import CaseSeries

Stored = TypeVar("Stored", contravariant=True)
Arrays: TypeAlias = dict[str, np.ndarray]
#: Applies a function to named items, and yields each name with its result.
Executor: TypeAlias = Callable[
    [Callable[[Item], Result], Iterable[tuple[str, Item]]], Generator[tuple[str, Result], None, None]
]

JOINT_DRAWS = 1000  # of each place in a joint forecast, which is as many as a fast fit holds

_DEFAULT_SHARING = VarianceShares(0.3)  # for series too short to estimate it from
_MIN_CORRELATION = 0.05  # slow changes are shared even where the noise of small counts hides it
_MAX_CORRELATION = 0.9
_INNOVATION_DAYS = 91
_RECENT_YEARS = 6


class Store(Protocol[Stored]):
    """Takes results by name: a dictionary, or files that outlast an interruption."""

    def __contains__(self, name: str, /) -> bool: ...
    def __setitem__(self, name: str, result: Stored, /) -> None: ...


class ArrayStore(Store[Arrays], Protocol):
    """A store that also gives its results back."""

    def __getitem__(self, name: str, /) -> Arrays: ...


def on_threads(
    function: Callable[[Item], Result], items: Iterable[tuple[str, Item]], ordered: bool = True
) -> Generator[tuple[str, Result], None, None]:
    """The `Executor` that uses this machine's cores."""
    return thread_map(lambda named: (named[0], function(named[1])), items, ordered=ordered)


def resumable_map(
    function: Callable[[Item], Result],
    items: Mapping[str, Item],
    store: Store[Result],
    label: str = "",
    executor: Executor[Item, Result] | None = None,
) -> None:
    """Put `function` of each item into `store` as it finishes, skipping the names that are there already.

    An item is looked up on the calling thread, and only when its turn comes, so `items` may load lazily.
    A `label` turns on a progress bar.
    """
    pending = [name for name in items if name not in store]
    named = ((name, items[name]) for name in pending)
    if executor is None and len(pending) == 1:  # on this thread, where Ctrl-C stops it at once
        results = ((name, function(item)) for name, item in named)
    else:
        results = (executor or on_threads)(function, named)
    # Calls limit BLAS themselves, but overlapping ones would undo each other's limit, and rounding would vary.
    with (
        threadpool_limits(1, "blas"),
        progress_bar(label, len(items), bool(label)) as advance,
        contextlib.closing(results),
    ):
        advance(len(items) - len(pending))
        for name, result in results:
            store[name] = result
            advance(1)


class Calendar:
    """The periods from the first of any series to the last of any. Series of different frequencies are refused."""

    def __init__(self, places: Sequence[CaseSeries]) -> None:
        first = min(places, key=lambda series: series.start[0])
        days = (max(series.end[-1] for series in places) - first.end[-1]).astype(int)
        later_start, later_end = first.future_periods(int(days // np.diff(period_edges(first)).min()) + 2)
        start = np.append(first.start, later_start)
        is_used = start <= max(series.start[-1] for series in places)
        self.start = start[is_used]
        self.end = np.append(first.end, later_end)[is_used]
        for series in places:
            if not np.array_equal(self.start[self.span(series)], series.start):
                raise InputError(
                    f"{series.location} and {first.location} count over different periods ({series.frequency} and "
                    f"{first.frequency}), so they cannot be taken together. Fit them again with one --frequency."
                )

    def __len__(self) -> int:
        return len(self.start)

    def span(self, series: CaseSeries) -> slice:
        """Where the periods of `series` lie in the calendar."""
        first = int(np.searchsorted(self.start, series.start[0]))
        return slice(first, first + len(series))

    def align(self, series: CaseSeries, values: Float[np.ndarray, " own_period"]) -> Float[np.ndarray, " period"]:
        """Reindex `values` from the periods of `series` to the calendar's, with NaN outside the series."""
        aligned = np.full(len(self), np.nan)
        aligned[self.span(series)] = values
        return aligned


class Panel(Mapping[str, Fit]):
    """Fits by location. Each lookup calls `load`, so that a large country is never in memory at once.

    `counts` holds each place's dates, cases and region. In a `joint` panel, draw d of every place belongs to one
    future of the country, so draws may be summed over places.
    """

    def __init__(self, counts: Mapping[str, CaseSeries], load: Callable[[str], Fit], *, joint: bool) -> None:
        self.counts = counts
        self.joint = joint
        self._load = load

    @staticmethod
    def of(fit: Fit) -> "Panel":
        """The panel of a single fit."""
        return Panel({fit.series.location: fit.series}, lambda _: fit, joint=False)

    def __getitem__(self, location: str) -> Fit:
        return self._load(location)

    def __contains__(self, location: object) -> bool:
        return location in self.counts

    def __iter__(self) -> Iterator[str]:
        return iter(self.counts)

    def __len__(self) -> int:
        return len(self.counts)

    @functools.cached_property
    def calendar(self) -> Calendar:
        return Calendar(list(self.counts.values()))

    @functools.cached_property
    def latest(self) -> CaseSeries:
        """The counts of a place whose data end last."""
        return max(self.counts.values(), key=lambda series: series.end[-1])

    @functools.cached_property
    def _sharing(self) -> VarianceShares:
        return estimate_sharing(list(self.counts.values()))

    def gap(self, location: str) -> int:
        """The number of periods by which a place's data end before the panel's."""
        return len(self.calendar) - self.calendar.span(self.counts[location]).stop

    def rng(self, location: str, seed: int) -> np.random.Generator:
        """The generator of a place's future."""
        if not self.joint:
            return np.random.default_rng(seed)
        return JointRng(seed, location, self.counts[location].region, self._sharing)

    def map(self, function: Callable[[Fit], Result], store: Store[Result], label: str = "") -> None:
        """Run `resumable_map` over the fits. In a joint panel, an error names its place."""

        def naming_errors(fit: Fit) -> Result:
            try:
                with within(fit.series.location):
                    return function(fit)
            except SolverError as error:
                raise SolverError(f"{fit.series.location}: {error}") from None

        resumable_map(naming_errors if self.joint else function, self, store, label and f"{label} {len(self)} places")


def total_of(places: Sequence[CaseSeries], location: str = TOTAL) -> CaseSeries:
    """Sum the places' cases. The total's completeness is the share of the usual cases that a period's reports cover."""
    calendar = Calendar(places)
    cases = np.array([calendar.align(series, series.cases) for series in places])
    covered = np.array([calendar.align(series, series.completeness) for series in places]) * np.isfinite(cases)
    usual = np.array([np.nanmean(series.cases / series.completeness) for series in places]) + 1e-9
    completeness = np.minimum(usual @ np.nan_to_num(covered) / usual.sum(), 1)
    is_seen = completeness > 0
    total = np.where(is_seen, np.nansum(cases, axis=0), np.nan)
    return CaseSeries(location, calendar.start, calendar.end, total, completeness=np.where(is_seen, completeness, 1))


def estimate_sharing(places: Sequence[CaseSeries]) -> VarianceShares:
    """Estimate the national and regional correlations between places, so as to match the variance of their total.

    They are correlations of innovations: the change of log(1 + cases) over three months, less that of a year
    before. Each place is weighted by its mean cases.
    """
    calendar = Calendar(places)
    days = float(np.diff(period_edges(places[0])).mean())
    year = max(round(YEAR / days), 1)
    lag = max(round(_INNOVATION_DAYS / days), 1)
    cases = np.array([calendar.align(series, series.cases) for series in places])[:, -_RECENT_YEARS * year :]
    changes = np.log1p(cases[:, lag:]) - np.log1p(cases[:, :-lag])
    innovations = changes[:, year:] - changes[:, :-year]
    is_usable = (np.isfinite(innovations).sum(axis=1) >= 6) & (np.nansum(np.abs(innovations), axis=1) > 0)
    if is_usable.sum() < 2:
        return _DEFAULT_SHARING
    innovations = innovations[is_usable]
    limit = 2.5 * np.sqrt(np.nanmean(innovations**2, axis=1, keepdims=True))
    weighted = np.nanmean(cases[is_usable], axis=1, keepdims=True) * np.clip(innovations, -limit, limit)
    scales = np.sqrt(np.nanmean(weighted**2, axis=1, keepdims=True)) * np.isfinite(weighted)

    def covariances(rows: Bool[np.ndarray, " place"]) -> Float[np.ndarray, " 2"]:
        """The covariance summed over pairs of these places: as observed, and as it would be at correlation 1."""
        return np.array([np.sum(np.nansum(x[rows], axis=0) ** 2) - np.nansum(x[rows] ** 2) for x in (weighted, scales)])

    regions = np.array([series.region for series in itertools.compress(places, is_usable)])
    inside = sum((covariances(regions == region) for region in sorted(set(regions) - {""})), np.zeros(2))
    overall = covariances(np.ones(len(regions), bool))
    between = overall - inside if overall[1] - inside[1] > 1e-6 * overall[1] else overall
    if not between[1] > 0:
        return _DEFAULT_SHARING
    national = float(np.clip(between[0] / between[1], _MIN_CORRELATION, _MAX_CORRELATION))
    in_region = float(np.clip(inside[0] / inside[1], national, _MAX_CORRELATION)) if inside[1] > 0 else national
    return VarianceShares(national, in_region - national)


class Checkpoints:
    """A `Store` of arrays in a hidden folder. `request` describes all the inputs, and another request sees none."""

    def __init__(self, folder: Path, kind: str, request: Json) -> None:
        self._folder = folder / f".unfinished-{kind}"
        self._request = json.dumps([__version__, request], sort_keys=True)

    def __contains__(self, name: str) -> bool:
        return self._read(name) is not None

    def __getitem__(self, name: str) -> Arrays:
        if (arrays := self._read(name)) is None:
            raise InputError(f"The work on {name} was removed from {self._folder.parent}. Run this again.")
        return arrays

    def __setitem__(self, name: str, arrays: Arrays) -> None:
        file = io.BytesIO()
        np.savez(file, **arrays)  # type: ignore[arg-type]
        write_files({self._path(name): file.getvalue()})

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _read(self, name: str) -> Arrays | None:
        try:
            with np.load(self._path(name)) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(json.dumps([self._request, name]).encode()).hexdigest()[:32]}.npz"
