"""A run over many places."""

import collections
import contextlib
import hashlib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import Json, PathLike, write_text
from jaxmal._parallel import progress_bar
from jaxmal.inference.inputs import observed_span
from jaxmal.inference.results.result import load_fit, save_or_rescue
from jaxmal.inference.results.storage import POSTERIOR_FILE
from jaxmal.inference.surveillance.settings import Config, Settings, completed, gather_settings
from jaxmal.inference.surveillance.updating import require_same_model
from jaxmal.places.country import Place, forget_results
from jaxmal.places.overview import FAILED, NOT_CONVERGED, TABLE_FILE, write_overview
from jaxmal.places.page import checked_boundaries, save_boundaries, write_national_page
from jaxmal.places.pooling import pooled_settings
from jaxmal.places.resuming import Checkpoints, Ledger, fingerprint, panel_fingerprint
from jaxmal.places.totals import Calendar
from jaxmal.places.workers import Job, workers
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.page import REPORT_FILE, write_report

_MOST_BYTES = 80
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")  # names that Windows keeps for itself


def _readable(location: str) -> str:
    """Letters of any script and digits, in lower case, joined by hyphens."""
    text = unicodedata.normalize("NFKD", location).casefold()
    text = unicodedata.normalize("NFC", re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", text))
    words = "".join(c if unicodedata.category(c)[0] in "LNM" else " " for c in text).split()
    return "-".join(words).encode()[:_MOST_BYTES].decode(errors="ignore").strip("-")


def folder_names(locations: Iterable[str]) -> dict[str, str]:
    """A folder for each location, whatever their order. Where two would share one, each gets a code of its own."""
    names = {location: _readable(location) for location in locations}
    uses = collections.Counter(names.values())
    for location, name in names.items():
        if uses[name] > 1 or not name or _DEVICES.fullmatch(name):
            code = hashlib.sha256(location.encode(errors="backslashreplace")).hexdigest()[:10]
            names[location] = f"{name or 'place'}_{code}"
    return names


def fit_places(
    series_list: Iterable[CaseSeries],
    folder: PathLike,
    *,
    config: Config = None,
    pool: bool = False,
    map_file: PathLike | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    faults: Mapping[str, str] | None = None,
    progress: bool = True,
    earlier: PathLike | None = None,
) -> pd.DataFrame:
    """Fit each place into a folder of its own, write places.csv and index.html, and return the table, ranked by R0.

    A place that cannot be fitted has a row that says why, and stops no other. A second run on the same `folder` fits
    only what the first did not finish.

    Args:
        series_list: What `read_cases` returns.
        folder: Where to write the fits, the table and the page.
        config: A TOML file or a dictionary of settings, as for `fit`. It holds for every place.
        pool: Let the places share their season, noise scales, priors' centres and monthly shocks, and save them small.
        map_file: A GeoJSON file of the places, for the page's maps. The folder keeps it for later runs.
        scheduler: The address of a Dask scheduler. Without one, the fits share this machine's cores.
        overwrite: Replace fits that were made from other data or settings, instead of refusing.
        faults: Places that could not be read, each with its message, as `read_cases` gives them to `on_fault`.
        progress: Whether to show a progress bar.
        earlier: The folder of a run with the same options and fewer months. Each place starts from its fit there.

    Returns:
        The content of places.csv: a row for each place, ranked by R0.
    """
    folder, settings, faults = Path(folder), gather_settings(config), dict(faults or {})
    places = _by_location(series_list, faults)
    names = folder_names([*places, *faults])
    jobs = _jobs(places, settings, faults)
    if earlier is not None:
        jobs = _with_earlier(jobs, Path(earlier), names, pool)
    inputs = {names[place]: fingerprint(job.series, completed(settings, job.series)) for place, job in jobs.items()}
    regions = {place: job.series.region for place, job in jobs.items()}
    boundaries = None if map_file is None else checked_boundaries(map_file, regions)
    every, panel = [job.series for job in jobs.values()], ""
    if pool:
        if len(jobs) < 2:
            raise InputError("Pooling needs at least two places that can be fitted. Drop --pool.")
        Calendar(every)  # refuses periods of several kinds
        panel = panel_fingerprint(every, settings)
        inputs = {name: f"{own} in {panel}" for name, own in inputs.items()}
    request: dict[str, Json] = {"settings": settings.model_dump(mode="json", exclude_unset=True), "pool": pool}
    with workers(scheduler) as outcomes_of:
        ledger, kept = Ledger(folder, inputs, overwrite, request), Checkpoints(folder, "pooling", panel)
        if ledger.has_dropped_places:
            forget_results(folder)
        pending = {place: job for place, job in jobs.items() if not ledger.is_finished(names[place])}
        for place in jobs.keys() - pending.keys():
            if not (folder / names[place] / REPORT_FILE).exists():
                write_report(load_fit(folder / names[place]), folder / names[place])
        if pool and pending:
            pooled = pooled_settings(every, settings, next(iter(jobs.values())).periods, kept, progress)
            pending = {place: job._replace(settings=pooled[place]) for place, job in pending.items()}
        with (
            progress_bar(f"Fitting {len(jobs)} places", len(jobs), progress) as advance,
            contextlib.closing(outcomes_of(pending)) as outcomes,
        ):
            advance(len(jobs) - len(pending))
            for place, (fit, text) in outcomes:
                if fit is None:
                    faults[place] = text
                else:
                    forget_results(folder)
                    save_or_rescue(fit, folder / names[place], overwrite=True)
                    ledger.finish(names[place])
                    write_text(folder / names[place] / REPORT_FILE, text)
                advance(1)
    kept.clear()
    table = write_overview(folder, names, places, faults)
    if boundaries:
        save_boundaries(folder, boundaries)
    write_national_page(folder)
    _warn_of_trouble(table, folder)
    return table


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


def _jobs(places: Mapping[str, CaseSeries], settings: Settings, faults: dict[str, str]) -> dict[str, Job]:
    """A job for each place that can be fitted. The others are added to `faults`."""
    spans = {}
    for place, series in sorted(places.items()):
        try:
            span = observed_span(series)
            completed(settings, span)
            spans[place] = span
        except InputError as error:
            faults[place] = str(error)
    if not spans:
        raise InputError(f"No place can be fitted. For {min(faults)}: {faults[min(faults)]}")
    longest = {span.frequency: len(span) for span in sorted(spans.values(), key=len)}
    return {place: Job(span, settings, longest[span.frequency]) for place, span in spans.items()}


def _earlier_folders(earlier: Path, names: Mapping[str, str]) -> dict[str, Path]:
    """By place. A folder has a code in its name only in a run where two names clash, so the fits are asked too."""
    folders = {place: earlier / name for place, name in names.items() if (earlier / name / POSTERIOR_FILE).is_file()}
    for folder in sorted({path.parent for path in earlier.glob(f"*/{POSTERIOR_FILE}")} - set(folders.values())):
        with contextlib.suppress(InputError):
            if (place := Place.read(folder).location) in names:
                folders.setdefault(place, folder)
    return folders


def _with_earlier(jobs: dict[str, Job], earlier: Path, names: Mapping[str, str], pool: bool) -> dict[str, Job]:
    """A place that the earlier run lacks is fitted afresh."""
    known = _earlier_folders(earlier, {place: names[place] for place in jobs})
    if not known:
        raise InputError(f"{earlier} holds a fit of none of these places. Check --from, or drop it.")
    first = jobs[min(known)]
    require_same_model(load_fit(known[min(known)]), first.series, completed(first.settings, first.series))
    if pool:
        message = "New months change what pooled places share, so they are fitted afresh, and --from saves no time."
        warnings.warn(message, JaxmalWarning, stacklevel=3)
        return jobs
    return {name: job._replace(earlier=known.get(name)) for name, job in jobs.items()}


def _warn_of_trouble(table: pd.DataFrame, folder: Path) -> None:
    for status, complaint in ((FAILED, "could not be fitted"), (NOT_CONVERGED, "did not converge")):
        if len(places := table.loc[table["status"] == status, "location"]):
            message = f"{len(places)} of {len(table)} places {complaint}: {markup.listed(map(repr, places), 5)}."
            warnings.warn(f"{message} {folder / TABLE_FILE} says why.", JaxmalWarning, stacklevel=3)
