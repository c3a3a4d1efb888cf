"""A country's folder: the manifest of its run, which lets fitting resume, and its fits opened as a `Panel`."""

import dataclasses
import functools
import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._files import Json, PathLike, file_digest, unescaped
from jaxmal.forecasting.forecasts import FORECAST_FILES
from jaxmal.forecasting.panel import TOTAL, Panel
from jaxmal.forecasting.totals import REGION_SUFFIX, label_of
from jaxmal.inference.endemicity.history import with_own_past
from jaxmal.inference.results import storage
from jaxmal.inference.results.folder import MANIFEST_FILE, POSTERIOR_FILE, TABLE_FILE, ResultsFolder
from jaxmal.inference.results.result import Fit, id_of, load_fit, save_or_rescue, settings_of
from jaxmal.inference.surveillance.settings import Settings, complete_settings
from jaxmal.posterior.options import validated
from jaxmal.posterior.priors import USER_SOURCE
from jaxmal.reader.series import CaseSeries
from jaxmal.report import markup
from jaxmal.report.page import REPORT_FILE

FORMAT_VERSION = 1
INDEX_FILE = "index.html"
SCORES_FILE = "backtest.csv"
MIX_FILE = "optimised.csv"
SURVEYS_FILE = "surveys_fitted.csv"
CURVE_FILE = "budget_curve.csv"
_LONGEST_SILENCE = np.timedelta64(366, "D")  # after which a place is taken to have stopped reporting
_REMEDY = "Choose another folder with --out, or add --overwrite."


def is_country(folder: PathLike) -> bool:
    """Whether `folder` holds a run of many places rather than one fit."""
    return (Path(folder) / MANIFEST_FILE).is_file() and not (Path(folder) / POSTERIOR_FILE).exists()


def recorded_request(folder: Path) -> dict[str, Any]:
    """The content of a run's manifest, finished or not. It is empty if there is none to read."""
    try:
        return dict(json.loads((folder / MANIFEST_FILE).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def recorded_settings(folder: Path) -> Settings | None:
    """The settings that a run was given. Older runs did not record theirs."""
    recorded = recorded_request(folder).get("settings")
    return None if recorded is None else validated(Settings, recorded, str(folder / MANIFEST_FILE))


def _threshold_rule(folder: Path) -> str:
    settings = recorded_request(folder).get("settings")
    return settings.get("threshold", "two-sd") if isinstance(settings, dict) else "two-sd"


def input_digest(series: CaseSeries, settings: Settings) -> str:
    """Hash the inputs of a fit. The settings are completed first, so a default that changes counts as a change."""
    columns = {name: getattr(series, name) for name in ("start", "end", "cases", "population", "completeness")}
    columns |= {"growth": series.growth} if series.growth.size else {}
    columns |= series.companions_by_name()
    # Stored runs have no `keep_counts`, and must still be found finished.
    unhashed = {"reading", "area_surveys", "threshold", "strata", *([] if settings.keep_counts else ["keep_counts"])}
    own = complete_settings(with_own_past(settings, series), series)
    content = {
        "location": series.location,
        "columns": {name: np.asarray(values, dtype=float).tolist() for name, values in columns.items()},
        "covariates": {name: values.tolist() for name, values in series.covariates.items()},
        "settings": own.model_dump(mode="json", exclude=unhashed),
    }
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def panel_digest(places: Iterable[CaseSeries], settings: Settings) -> str:
    """Hash the inputs of pooling."""
    each = sorted((input_digest(series, settings), series.region) for series in places)
    return hashlib.sha256(json.dumps([each, sorted(settings.priors)]).encode()).hexdigest()


class FitOutcome(NamedTuple):
    fit: Fit | None
    text: str  # the report or, without a fit, the error message


class RunManifest:
    """places.json, as the `Store` of a run's fits by the name of their folder.

    For each it records a digest of the `inputs` and, once the fit is saved, of the `result`.
    """

    def __init__(self, folder: Path, inputs: Mapping[str, str], overwrite: bool, request: Mapping[str, Json]) -> None:
        """Claim the folders that `inputs` names, or refuse before anything is touched. `request` is only recorded."""
        self.failures: dict[str, str] = {}
        self._folder = folder
        self._results = ResultsFolder(folder)
        self._request = request
        self._entries: dict[str, dict[str, Any]] = {}
        earlier = self._read(overwrite)
        self._results.require_replaceable([MANIFEST_FILE, TABLE_FILE, INDEX_FILE])
        for name, digest in inputs.items():
            entry = earlier.pop(name, {})
            saved = self._result_digest(name)
            is_ours = entry.get("inputs") == digest and (saved is None or entry.get("result") in (None, saved))
            if entry and not (is_ours or overwrite) and (folder / name / POSTERIOR_FILE).exists():
                raise InputError(f"{folder / name} holds a fit of other data or settings. {_REMEDY}")
            self._entries[name] = {"inputs": digest, "result": saved if is_ours and entry.get("result") else None}
            if name not in self:
                storage.require_free(folder / name, overwrite or is_ours, (*storage.OWN_FILES, REPORT_FILE))
        dropped = [name for name, entry in earlier.items() if entry.get("result")]
        if dropped and not overwrite:
            raise InputError(f"{folder} holds fits of places that this run lacks, such as {dropped[0]}. {_REMEDY}")
        before, rule = self._results.fit_id(), _threshold_rule(folder)
        self._write()
        if self._results.fit_id() != before or not is_country(folder):
            self._results.remove_results()
        elif _threshold_rule(folder) != rule:
            self._results.remove_results(FORECAST_FILES)

    def __contains__(self, name: str) -> bool:
        return self._entries[name]["result"] is not None

    def __setitem__(self, name: str, outcome: FitOutcome) -> None:
        """Save a fit and its report. A failure is only noted in `failures`, so the next run tries it again."""
        if outcome.fit is None:
            self.failures[name] = outcome.text
            return
        self._results.remove_results()
        save_or_rescue(outcome.fit, self._folder / name, overwrite=True)
        self._entries[name]["result"] = self._result_digest(name)
        self._write()
        ResultsFolder(self._folder / name).save({REPORT_FILE: outcome.text}, id_of(outcome.fit))

    def _result_digest(self, name: str) -> str | None:
        is_whole = all((self._folder / name / file).is_file() for file in storage.OWN_FILES)
        return file_digest(self._folder / name / "summary.json") if is_whole else None

    def _read(self, overwrite: bool) -> dict[str, dict[str, Any]]:
        path = self._folder / MANIFEST_FILE
        if not path.exists():
            storage.require_free(self._folder, overwrite, ())
            return {}
        try:
            content = json.loads(path.read_bytes())
            if (version := content["format_version"]) == FORMAT_VERSION:
                return {name: dict(entry) for name, entry in content["places"].items()}
            complaint = f"has format version {version}, and this jaxmal reads {FORMAT_VERSION}. Upgrade it."
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            complaint = "is damaged, so the run cannot resume."
        if overwrite:
            return {}
        raise InputError(f"{path} {complaint} {_REMEDY}")

    def _write(self) -> None:
        content = {"format_version": FORMAT_VERSION, **self._request, "places": dict(sorted(self._entries.items()))}
        self._results.save({MANIFEST_FILE: json.dumps(content, indent=1) + "\n"}, None)


@dataclasses.dataclass(frozen=True, eq=False)
class SavedPlace:
    """What the small files of a place's folder say, without its posterior being loaded."""

    folder: Path
    summary: dict[str, Any]  # summary.json
    counts: CaseSeries  # only the dates, cases and region

    @classmethod
    def read(cls, folder: Path) -> "SavedPlace":
        try:
            summary = json.loads((folder / "summary.json").read_bytes())
            fitted = pd.read_csv(folder / "fitted.csv", dtype={"cases": float})
            start, end = (fitted[name].to_numpy(dtype=str).astype("datetime64[D]") for name in ("start", "end"))
            cases = fitted["cases"].to_numpy()
            counts = CaseSeries(summary["location"], start, end, cases, region=summary.get("region", ""))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"The fit in {folder} is damaged. Remove that folder, and run the fit again.") from None
        return cls(folder, summary, counts)


class Country(Panel):
    """The joint panel of a finished run's usable fits, in order of location.

    `places` has every place with a fit, and `unfitted` names the others. `left_out` describes each place that is not
    in the panel: its fit failed or did not converge, or it stopped reporting. `short_totals` lack such places.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = folder = Path(folder)
        if not is_country(folder):
            raise InputError(f"{folder} holds no run of many places. Give the folder that `jaxmal fit --out` wrote.")
        try:
            table = pd.read_csv(folder / TABLE_FILE, dtype=str, keep_default_na=False)
            table = table[["location", "folder"]].assign(
                **{name: table.get(name, "") for name in ("population", "region")}
            )
            self._manifest = json.loads((folder / MANIFEST_FILE).read_bytes())
            finished = {name for name, entry in self._manifest["places"].items() if entry["result"]}
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            finished = None
        if finished is None or finished != set(table["folder"]) - {""}:
            raise InputError(f"The run in {folder} is unfinished or was edited. Give its `jaxmal fit` command again.")
        if not finished:
            raise InputError(f"No place in {folder} has a fit. {TABLE_FILE} says why.")
        self._results = ResultsFolder(folder)
        self.fit_id = self._results.fit_id()  # before any fit is read, so that a later change is noticed
        saved = sorted((SavedPlace.read(folder / name) for name in finished), key=lambda place: place.counts.location)
        self.places = {place.counts.location: place for place in saved}
        self.unfitted = list(table.loc[table["folder"] == "", "location"])
        self.is_pooled = bool(self._manifest.get("pool"))
        self.left_out = _left_out(table, saved)
        regions = table.loc[table["location"].map(unescaped).isin(list(self.left_out)), "region"]
        self.short_totals = {TOTAL, *(unescaped(region) + REGION_SUFFIX for region in regions)}
        counts = {location: place.counts for location, place in self.places.items() if location not in self.left_out}
        super().__init__(counts, lambda location: load_fit(self.places[location].folder), joint=True)

    @functools.cached_property
    def settings(self) -> Settings:
        """The settings that the run was given, without anything that pooling learned from the counts."""
        if (recorded := recorded_settings(self.folder)) is not None:
            return recorded
        saved = settings_of(self[next(iter(self.places))])
        return saved.model_copy(update={"priors": {k: v for k, v in saved.priors.items() if v.source == USER_SOURCE}})

    def refitted(self) -> list[SavedPlace]:
        """The places whose fits are no longer those that the run saved."""
        saved = {name: entry["result"] for name, entry in self._manifest["places"].items()}
        return [
            one for one in self.places.values() if file_digest(one.folder / "summary.json") != saved[one.folder.name]
        ]

    def require_replaceable(self, *names: str) -> None:
        """Refuse, before the work, if these results or the page would replace a file of the user's."""
        self._results.require_replaceable([*names, INDEX_FILE])

    def save(self, files: Mapping[str, str]) -> None:
        """Save results, unless a place has been fitted again since the run was opened."""
        self._results.save(files, self.fit_id)

    @property
    def left_out_note(self) -> str:
        """The sentence that goes with every total, or "" if no place is left out."""
        names = markup.listed(self.left_out.values(), len(self.left_out))
        return names and f"Left out of the totals, and given no money: {names}."

    def noting_left_out(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add a column `left_out` with that sentence in the rows of the totals that lack a place, if any do."""
        note = self.left_out_note
        return table.assign(left_out=np.where(table["location"].isin(self.short_totals), note, "")) if note else table

    def require_total(self) -> None:
        """Warn of the places that a total leaves out, and refuse if that is all of them."""
        if not self.counts:
            raise InputError(
                f"No place in {self.folder} has a fit to rely on: {markup.listed(self.left_out.values(), 5)}. "
                f"{TABLE_FILE} says why. Check the data, and fit again with --method nuts or more draws."
            )
        if self.left_out:
            warnings.warn(self.left_out_note, JaxmalWarning, stacklevel=3)


def _left_out(table: pd.DataFrame, saved: Sequence[SavedPlace]) -> dict[str, str]:
    """Describe each place that no total may hold, with its population and the reason, by location."""
    by_folder = {place.folder.name: place for place in saved}
    last = {name: place.counts.end[np.isfinite(place.counts.cases)][-1] for name, place in by_folder.items()}
    latest = max(last.values())
    described = {}
    people = pd.to_numeric(table["population"], errors="coerce")
    for location, name, population in zip(table["location"], table["folder"], people, strict=True):
        if not (place := by_folder.get(name)):
            reason = "it could not be fitted"
        elif not place.summary["diagnostics"]["converged"]:
            reason = "its fit did not converge"
        elif latest - last[name] > _LONGEST_SILENCE:
            reason = f"it has not reported since {markup.date(last[name], place.counts.frequency)}"
        else:
            continue
        location = place.counts.location if place else location
        size = f"{population:,.0f} people" if np.isfinite(population) else "population unknown"
        described[location] = f"{location} ({size}; {reason})"
    return dict(sorted(described.items()))


def by_location(totals: Mapping[str, pd.DataFrame], places: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the totals' tables and the places' under a `location` column."""
    table = pd.concat([*totals.values(), *places.values()], keys=[*totals, *map(label_of, places)], names=["location"])
    return table.reset_index(level="location").reset_index(drop=True)
