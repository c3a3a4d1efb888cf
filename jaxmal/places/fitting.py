"""`fit_places`: one fit for each place, on this machine's threads or on a Dask cluster, into a country's folder."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Generator, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import ConvergenceWarning, InputError, JaxmalWarning, SolverError
from jaxmal._files import Json, PathLike, unescaped
from jaxmal.forecasting.panel import Calendar, Checkpoints, on_threads, resumable_map
from jaxmal.inference.endemicity.history import past_of, with_own_past, with_past
from jaxmal.inference.fitting import fit_series
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results.folder import ResultsFolder
from jaxmal.inference.results.result import Fit, load_fit
from jaxmal.inference.results.storage import POSTERIOR_FILE
from jaxmal.inference.surveillance.settings import Config, Settings, complete_settings, gather_settings, has_imports
from jaxmal.inference.surveillance.updating import carried_over, require_same_model
from jaxmal.models.targeting import with_run_names
from jaxmal.places import cluster
from jaxmal.places.boundaries import MAP_FILE, checked_boundaries, load_boundaries, save_boundaries
from jaxmal.places.country import (
    SURVEYS_FILE,
    TABLE_FILE,
    FitOutcome,
    RunManifest,
    SavedPlace,
    input_digest,
    panel_digest,
    recorded_request,
    recorded_settings,
)
from jaxmal.places.overview import FAILED, NOT_CONVERGED, read_overview, write_overview
from jaxmal.places.page import write_national_page
from jaxmal.places.pooling import pooled_settings
from jaxmal.places.surveys import Surveys, with_area_surveys
from jaxmal.reader.checks import screened
from jaxmal.reader.place_names import PlaceNames, may_be_part
from jaxmal.reader.series import CaseSeries
from jaxmal.reader.tables.sources import Source
from jaxmal.report import markup
from jaxmal.report.page import REPORT_FILE, report_html, write_report

if TYPE_CHECKING:
    from distributed import Client

_MAX_NAME_BYTES = 80
_WINDOWS_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)\d")
_WORKERS_DIED = "Every worker that took this place died. Give the workers more memory, and check that they have jaxmal."


class FitJob(NamedTuple):
    """The arguments of one place's `fit_series`."""

    series: CaseSeries
    settings: Settings
    periods: int
    earlier: Fit | Path | None = None
    evidence: pd.DataFrame | None = None

    def loaded(self) -> "FitJob":
        """Read the earlier fit from its folder, which a Dask worker may not see."""
        return self._replace(earlier=load_fit(self.earlier)) if isinstance(self.earlier, Path) else self


def fit_places(
    series_list: Iterable[CaseSeries],
    folder: PathLike,
    *,
    config: Config = None,
    pool: bool | None = None,
    map_file: PathLike | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    faults: Mapping[str, str] | None = None,
    progress: bool = True,
    earlier: PathLike | None = None,
    evidence: Source | None = None,
) -> pd.DataFrame:
    """Fit each place into a folder of its own, write places.csv and index.html, and return the table, ranked by R0.

    A place that cannot be fitted has a row that says why, and stops no other. A second run on the same `folder` fits
    only what the first did not finish. One with later or revised counts is an update, and keeps the first's method,
    options, past, surveys and map.

    Args:
        series_list: What `read_cases` returns.
        folder: Where to write the fits, the table and the page.
        config: A TOML file or a dictionary of settings, as for `fit`. It holds for every place.
        pool: Let the places share their season, noise scales, priors' centres and monthly shocks, and save them small.
            By default they do so only in an update of a pooled run.
        map_file: A file of the places' boundaries, for the page's maps. The folder keeps it for later runs.
        scheduler: The address of a Dask scheduler. Without one, the fits share this machine's cores.
        overwrite: Replace fits that were made from other data or settings, instead of refusing.
        faults: Places that could not be read, each with its message, as `read_cases` gives them to `on_fault`.
        progress: Whether to show a progress bar.
        earlier: The folder of a run with fewer months. Each place starts from its fit there, and its options, past,
            surveys, pooling and map hold unless you give others.
        evidence: Surveys, in any form that `read_evidence` takes, each with its `location`: a place, a region or "all".

    Returns:
        The content of places.csv: a row for each place, ranked by R0.
    """
    folder = Path(folder)
    settings = gather_settings(config)
    faults = dict(faults or {})
    places = _by_location(series_list, faults)
    names = folder_names([*places, *faults])
    continued = Path(earlier) if earlier is not None else folder if is_update(folder, places.values()) else None
    if continued:
        settings, pool, evidence = _as_before(continued, settings, pool, evidence)
    every = dict.fromkeys(faults, "") | {place: series.region for place, series in places.items()}
    run_names = PlaceNames(every, not may_be_part(settings.reading))
    settings = with_past(settings, lambda past: with_run_names(past, run_names))
    jobs = _jobs(places, settings, faults)
    if earlier is not None:
        jobs = _with_earlier(jobs, Path(earlier), names, bool(pool))
    surveys = Surveys.of(evidence, run_names, {place: job.series for place, job in jobs.items()}, settings)
    jobs = {place: job._replace(evidence=surveys.of_place(place)) for place, job in jobs.items()}
    regions = {place: job.series.region for place, job in jobs.items()}
    boundaries = None if map_file is None else checked_boundaries(map_file, regions)
    if map_file is None and continued:
        boundaries = load_boundaries(continued)
    ResultsFolder(folder).require_replaceable([MAP_FILE] * bool(boundaries) + [SURVEYS_FILE] * bool(surveys.of_areas))

    by_folder = {names[place]: job for place, job in jobs.items()}
    failures = _run(by_folder, folder, settings, surveys, bool(pool), bool(continued), scheduler, overwrite, progress)
    faults |= {by_folder[name].series.location: message for name, message in failures.items()}

    table = write_overview(folder, names, places, faults, settings)
    surveys.write_fitted(folder, {place: names[place] for place in jobs if place not in faults})
    if boundaries:
        save_boundaries(folder, boundaries)
    write_national_page(folder)
    _warn_of_failures(table, folder)
    return table


def is_update(folder: Path, places: Collection[CaseSeries]) -> bool:
    """Whether these counts carry on the run in `folder`: they are of its places, and end later or were revised."""
    request = recorded_request(folder)
    known = set(request.get("places") or ())
    if 2 * len(known & set(folder_names(series.location for series in places).values())) <= len(known):
        return False
    if request.get("is_update"):  # so that an update can be given again, as after an interruption
        return True
    try:
        table = read_overview(folder / TABLE_FILE)
        before = table["end"].max()
        totals = dict(zip(table["location"].map(unescaped), table["cases"], strict=True))
    except (OSError, ValueError, KeyError):
        return False
    if (end := max(str(series.end[-1]) for series in places)) != before:
        return bool(end > before)
    keep_counts = (recorded_settings(folder) or Settings()).keep_counts
    now = {series.location: np.nansum(screened(series, keep_counts)[0].cases) for series in places}
    return any(abs(now[place] - totals[place]) > 0.5 for place in now.keys() & totals)


def _as_before(
    run: Path, settings: Settings, pool: bool | None, evidence: Source | None
) -> tuple[Settings, bool, Source | None]:
    """Fill in what was not given from an earlier `run`."""
    request = recorded_request(run)
    if before := recorded_settings(run):
        settings = carried_over(settings, before)
    if evidence is None and "evidence" in request:
        evidence = pd.DataFrame(request["evidence"])
    return settings, bool(request.get("pool") if pool is None else pool), evidence


def _run(
    jobs: dict[str, FitJob],
    folder: Path,
    settings: Settings,
    surveys: Surveys,
    pool: bool,
    is_continued: bool,
    scheduler: str | None,
    overwrite: bool,
    progress: bool,
) -> dict[str, str]:
    """Fit and save what `folder` still lacks. Jobs, and the messages of those that failed, are by folder name."""
    places = [job.series for job in jobs.values()]
    inputs = {
        name: input_digest(job.series, settings) + surveys.digest(job.series.location) for name, job in jobs.items()
    }
    if pool:
        if len(jobs) < 2:
            raise InputError("Pooling needs at least two places that can be fitted. Drop --pool.")
        Calendar(places)  # refuses periods of several kinds
    informed = [name for name, job in jobs.items() if surveys.inform(job.series.location, pool)]
    joined = list(jobs) if pool else informed
    panel = panel_digest([jobs[name].series for name in joined], settings) + surveys.digest() if joined else ""
    inputs |= {name: f"{inputs[name]} in {panel}" for name in joined}
    request: dict[str, Json] = {"settings": settings.model_dump(mode="json", exclude_unset=True), "pool": pool}
    request |= {} if surveys.table is None else {"evidence": surveys.records()}
    request |= {"is_update": True} if is_continued else {}
    checkpoints = Checkpoints(folder, "pooling", panel)
    with (
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),  # the run warns once, at its end
        contextlib.nullcontext() if scheduler is None else cluster.connected(scheduler) as client,
    ):
        manifest = RunManifest(folder, inputs, overwrite, request)
        for name in jobs:
            if name in manifest and not (folder / name / REPORT_FILE).exists():
                write_report(load_fit(folder / name), folder / name)
        if pool and not all(name in manifest for name in jobs):
            periods = next(iter(jobs.values())).periods
            pooled = pooled_settings(places, settings, periods, checkpoints, progress, surveys=surveys.own)
            jobs = {name: job._replace(settings=pooled[job.series.location]) for name, job in jobs.items()}
        if not all(name in manifest for name in informed):
            told = with_area_surveys(surveys, {name: jobs[name][:3] for name in informed}, checkpoints, progress)
            jobs |= {name: jobs[name]._replace(settings=own) for name, own in told.items()}
        label = f"Fitting {len(jobs)} places" if progress else ""
        resumable_map(_fit_place, jobs, manifest, label, functools.partial(_execute, client))
    checkpoints.clear()
    return manifest.failures


def _execute(
    client: "Client | None", function: Callable[[FitJob], FitOutcome], jobs: Iterable[tuple[str, FitJob]]
) -> Generator[tuple[str, FitOutcome], None, None]:
    loaded = ((name, job.loaded()) for name, job in jobs)
    if client is None:
        yield from on_threads(function, loaded, ordered=False)
        return
    for name, outcome in cluster.results(client, function, loaded):
        yield name, outcome or FitOutcome(None, _WORKERS_DIED)


def _fit_place(job: FitJob) -> FitOutcome:
    """Fit one place and render its report, without touching a disk."""
    assert not isinstance(job.earlier, Path)
    try:
        fit = fit_series(job.series, job.settings, evidence=job.evidence, periods=job.periods, earlier=job.earlier)
        return FitOutcome(fit, report_html(fit, simulates=has_imports(job.settings, job.series)))
    except (InputError, SolverError) as error:
        return FitOutcome(None, str(error))
    except Exception as error:  # whatever goes wrong in one place must stop no other
        return FitOutcome(None, f"The fit failed unexpectedly ({type(error).__name__}: {error}).")


def _slug(location: str) -> str:
    """Letters of any script and digits, in lower case, joined by hyphens."""
    text = unicodedata.normalize("NFKD", location).casefold()
    text = unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", text))
    words = "".join(c if unicodedata.category(c)[0] in "LNM" else " " for c in text).split()
    return "-".join(words).encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip("-")


def folder_names(locations: Iterable[str]) -> dict[str, str]:
    """Name a folder for each location, independently of their order. Names that would clash get a hash."""
    names = {location: _slug(location) for location in locations}
    uses = collections.Counter(names.values())
    for location, name in names.items():
        if uses[name] > 1 or not name or _WINDOWS_RESERVED.fullmatch(name):
            code = hashlib.sha256(location.encode(errors="backslashreplace")).hexdigest()[:10]
            names[location] = f"{name or 'place'}_{code}"
    return names


def _by_location(series_list: Iterable[CaseSeries], faults: Mapping[str, str]) -> dict[str, CaseSeries]:
    given = list(series_list) if isinstance(series_list, Iterable) else [None]
    if not all(isinstance(series, CaseSeries) for series in given):
        raise InputError("fit_places takes a list of CaseSeries. Read a file or a DataFrame with read_cases first.")
    uses = collections.Counter([*(series.location for series in given), *faults])
    if not uses:
        raise InputError("There are no places to fit. Check --where, and that the file has rows.")
    if repeated := [place for place, times in uses.items() if times > 1]:
        raise InputError(f"Two places are called {repeated[0]!r}. Give each a name of its own.")
    return {series.location: series for series in given}


def _jobs(places: Mapping[str, CaseSeries], settings: Settings, faults: dict[str, str]) -> dict[str, FitJob]:
    """A job for each place that can be fitted. The others are added to `faults`."""
    spans = {}
    for place, series in sorted(places.items()):
        try:
            span = observed_span(series)
            complete_settings(settings, span)
            spans[place] = span
        except InputError as error:
            faults[place] = str(error)
    if not spans:
        raise InputError(f"No place can be fitted. For {min(faults)}: {faults[min(faults)]}")
    longest = {span.frequency: len(span) for span in sorted(spans.values(), key=len)}
    latest = max(spans.values(), key=lambda span: span.end[-1])
    past_of(settings, latest)  # refuses bad dates once, and not in every place
    jobs = {
        place: FitJob(span, with_own_past(settings, span), longest[span.frequency]) for place, span in spans.items()
    }
    to_the_end = {place: dataclasses.replace(latest, location=place, region=spans[place].region) for place in jobs}
    if late := [repr(place) for place in jobs if with_own_past(settings, to_the_end[place]) != jobs[place].settings]:
        message = f"The counts of {markup.listed(late, 5)} end before some of their past rounds, which are left out."
        warnings.warn(message, JaxmalWarning, stacklevel=3)
    return jobs


def _earlier_folders(earlier: Path, names: Mapping[str, str]) -> dict[str, Path]:
    """Find each place's earlier fit: by folder name or, since a clash changes that, by its saved location."""
    folders = {place: earlier / name for place, name in names.items() if (earlier / name / POSTERIOR_FILE).is_file()}
    for folder in sorted({path.parent for path in earlier.glob(f"*/{POSTERIOR_FILE}")} - set(folders.values())):
        with contextlib.suppress(InputError):
            if (place := SavedPlace.read(folder).counts.location) in names:
                folders.setdefault(place, folder)
    return folders


def _with_earlier(jobs: dict[str, FitJob], earlier: Path, names: Mapping[str, str], pool: bool) -> dict[str, FitJob]:
    """Start each job from its place's earlier fit. A place that the earlier run lacks is fitted afresh."""
    known = _earlier_folders(earlier, {place: names[place] for place in jobs})
    if not known:
        raise InputError(f"{earlier} holds a fit of none of these places. Check --from, or drop it.")
    first = jobs[min(known)]
    require_same_model(load_fit(known[min(known)]), first.series, complete_settings(first.settings, first.series))
    if pool:
        message = "New months change what pooled places share, so they are fitted afresh, and --from saves no time."
        warnings.warn(message, JaxmalWarning, stacklevel=3)
        return jobs
    return {name: job._replace(earlier=known.get(name)) for name, job in jobs.items()}


def _warn_of_failures(table: pd.DataFrame, folder: Path) -> None:
    for status, complaint in ((FAILED, "could not be fitted"), (NOT_CONVERGED, "did not converge")):
        if len(places := table.loc[table["status"] == status, "location"]):
            message = f"{len(places)} of {len(table)} places {complaint}: {markup.listed(map(repr, places), 5)}."
            warnings.warn(f"{message} {folder / TABLE_FILE} says why.", JaxmalWarning, stacklevel=3)
