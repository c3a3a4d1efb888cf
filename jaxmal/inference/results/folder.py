"""A results folder, and its record of the files that jaxmal wrote there: the digest of each, and the fit it came from.

Any other file is the user's, as is one that has changed since. Those are never replaced, removed or shown.
"""

import contextlib
import hashlib
import itertools
import json
import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import h5netcdf

from jaxmal._errors import InputError
from jaxmal._files import PathLike, encoded, file_digest, is_input, require_not_input, require_writable, write_files

RECORD_FILE = "jaxmal_files.json"
POSTERIOR_FILE = "posterior.nc"
MANIFEST_FILE = "places.json"
TABLE_FILE = "places.csv"
TOTALS_FILE = "region_totals.csv"
# Earlier releases kept no record. These were their names for results beside a fit, and beside a run of many places.
_OF_EITHER = ("forecast.csv", "forecast_summary.csv", "scenarios.csv", "optimised.toml")
_OF_A_FIT = (POSTERIOR_FILE, "summary.json", "fitted.csv", "report.html", "scenarios.json", "sensitivity.png")
_OF_A_RUN = (TABLE_FILE, "index.html", "forecast_sums.csv", "backtest.csv", "optimised.csv", "budget_curve.csv")
_NOT_RESULTS = (MANIFEST_FILE, "places_map.json")


class _Entry(NamedTuple):
    sha256: str
    fit: str | None  # None for a file that outlasts the fits, such as a map


def identify(*parts: object) -> str:
    """Return a fit's identifier from its settings and summary, or a run's from its summaries' digests."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _lock() -> filelock.BaseFileLock:
    """Held while a record is read and rewritten. One serves all the user's folders, as a save may change two."""
    return filelock.FileLock(Path(tempfile.gettempdir(), f"jaxmal-{identify(os.path.expanduser('~'))}.lock"))


def require_own(*paths: Path | None) -> None:
    """Refuse, before the work is done, the paths that `save_own` would."""
    for path in filter(None, paths):
        ResultsFolder(path.parent).require_replaceable([path.name])


def save_own(files: Mapping[Path, str | bytes]) -> None:
    """Write results that rest on no fit, in any folders, replacing none of the user's files."""
    changes: dict[Path, bytes | None] = {}
    with _lock():
        for folder in {path.parent.resolve(): path.parent for path in files}.values():
            own = {path.name: content for path, content in files.items() if path.parent.resolve() == folder.resolve()}
            changes |= ResultsFolder(folder)._changes(own, None)
        write_files(changes)


def _is_open_workbook(path: Path) -> bool:
    """Excel and LibreOffice each leave an owner file beside an open workbook, and Windows denies writing to it."""
    if path.suffix != ".xlsx" or not path.exists():
        return False
    try:
        path.open("r+b").close()
    except OSError:
        return True
    return any(path.with_name(owner).exists() for owner in (f"~${path.name}", f".~lock.{path.name}#"))


class ResultsFolder:
    """Saves results in the folder `path`, and says which of those there are current."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def fit_id(self) -> str | None:
        """The identifier of the fit, or of the run's fits together, that the folder holds now."""
        if (finished := self._finished()) is None:
            return self._single_fit_id()
        return identify(*(file_digest(self.path / name / "summary.json") for name in finished))

    def current(self, fit_id: str | None) -> set[str]:
        """The names of the results that came from that fit, and are as they were written."""
        entries = self._entries().items()
        return {name for name, entry in entries if entry.fit == fit_id and self._is_intact(name, entry)}

    def is_current(self, name: str, fit_id: str | None) -> bool:
        """Whether `name` is among the `current` results, without reading the others."""
        entry = self._entries().get(name)
        return entry is not None and entry.fit == fit_id and self._is_intact(name, entry)

    def require_replaceable(self, names: Iterable[str]) -> None:
        """Refuse if writing these files would lose one of the user's. Call it before long work, too."""
        require_writable(self.path, "--out")
        entries = self._entries()
        for name in names:
            require_not_input(path := self.path / name)
            if path.exists() and not (name in entries and self._is_intact(name, entries[name])):
                why = "has changed since jaxmal wrote it" if name in entries else "was not written by jaxmal"
                raise InputError(f"{path} {why}, so it is kept. Move or rename it, or write elsewhere with --out.")

    def save(self, files: Mapping[str, str | bytes], fit_id: str | None) -> None:
        """Write results of the fit `fit_id`, unless the folder now holds another. With None they rest on no fit."""
        with _lock():
            self._require_fit(fit_id, next(iter(files)))
            write_files(self._changes(files, fit_id))

    def save_workbook(self, stem: str, content: bytes, fit_id: str | None) -> str:
        """Write `stem`.xlsx, or `stem`_2.xlsx and so on if that is open or edited, and return the name."""
        with _lock():
            self._require_fit(fit_id, f"{stem}.xlsx")
            entries = self._entries()
            earlier = [name for name in entries if name.startswith(stem) and name.endswith(".xlsx")]
            spare = [name for name in earlier if self._is_removable(name, entries[name])]
            names = (f"{stem}_{count}.xlsx" if count > 1 else f"{stem}.xlsx" for count in itertools.count(1))
            name = next(name for name in names if name in spare or not (self.path / name).exists())
            write_files(self._changes({name: content}, fit_id, spare))
        return name

    def save_fit(self, files: Mapping[str, str | bytes], fit_id: str) -> None:
        """Write a fit, and remove the results of any that it replaces, here and in the run that it is a place of."""
        with _lock():
            replaces = self.fit_id() is not None
            stale = [name for name, one in self._entries().items() if one.fit and (replaces or one.fit != fit_id)]
            changes = self._changes(files, fit_id, stale)
            if run := self.run():  # its tables also have the places without a fit, so they are renewed instead
                changes |= run._changes({}, None, set(run._results()) - {TABLE_FILE, TOTALS_FILE})
            write_files(changes)

    def remove_results(self, only: Collection[str] = ()) -> None:
        """Remove all that rests on the folder's fits, or `only` these of them."""
        with _lock():
            if stale := [name for name in self._results() if name in only or not only]:
                write_files(self._changes({}, None, stale))

    def run(self) -> "ResultsFolder | None":
        """The folder of the run that has this one among its finished places."""
        own = self.path.resolve()
        parent = ResultsFolder(own.parent)
        return parent if own.name in (parent._finished() or ()) else None

    def _require_fit(self, fit_id: str | None, name: str) -> None:
        if fit_id is not None and self.fit_id() not in (None, fit_id):
            raise InputError(
                f"{self.path} now holds another fit than the one that {name} comes from, so nothing was saved. "
                "Run this again, or save it in another folder."
            )

    def _results(self) -> list[str]:
        return [name for name, entry in self._entries().items() if entry.fit]

    def _changes(
        self, files: Mapping[str, str | bytes], fit_id: str | None, stale: Iterable[str] = ()
    ) -> dict[Path, bytes | None]:
        """The argument of `write_files` that writes `files`, removes the `stale` ones and brings the record along."""
        self.require_replaceable(files)
        entries = self._entries()
        changes: dict[Path, bytes | None] = {}
        for name in stale:
            if self._is_removable(name, entries[name]):
                changes[self.path / name] = None
            if not _is_open_workbook(self.path / name):  # one that is open is replaced once it has been closed
                del entries[name]
        for name, content in files.items():
            changes[self.path / name] = raw = encoded(content)
            entries[name] = _Entry(hashlib.sha256(raw).hexdigest(), fit_id)
        record = {"format_version": 1, "files": {name: entries[name]._asdict() for name in sorted(entries)}}
        return changes | {self.path / RECORD_FILE: encoded(json.dumps(record, indent=1) + "\n")}

    def _is_removable(self, name: str, entry: _Entry) -> bool:
        return self._is_intact(name, entry) and not is_input(path := self.path / name) and not _is_open_workbook(path)

    def _is_intact(self, name: str, entry: _Entry) -> bool:
        return file_digest(self.path / name) == entry.sha256

    def _entries(self) -> dict[str, _Entry]:
        if not (path := self.path / RECORD_FILE).is_file():
            return self._adopted()
        try:
            files = json.loads(path.read_bytes())["files"]
            # A folder may come from anyone, so its record has no say over files elsewhere.
            return {name: _Entry(one["sha256"], one["fit"]) for name, one in files.items() if Path(name).name == name}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{path} is damaged. Move your own files out of that folder, and remove it.") from None

    def _adopted(self) -> dict[str, _Entry]:
        """The record that an earlier release would have kept, if it saved a fit or a run here."""
        fits: dict[str, str | None] = {}
        if (finished := self._finished()) is not None:
            fits = dict.fromkeys((*_OF_A_RUN, *_OF_EITHER), identify(*finished.values()))
            fits |= dict.fromkeys(_NOT_RESULTS)
        elif fit_id := self._single_fit_id():
            fits = dict.fromkeys((*_OF_A_FIT, *_OF_EITHER), fit_id)
        return {name: _Entry(digest, fit) for name, fit in fits.items() if (digest := file_digest(self.path / name))}

    def _single_fit_id(self) -> str | None:
        with contextlib.suppress(OSError, ValueError, KeyError, RuntimeError, TypeError):
            if (path := self.path / POSTERIOR_FILE).is_file():
                with h5netcdf.File(path, "r") as file:
                    return identify(file.attrs["settings"], file.attrs["summary"])
        return None

    def _finished(self) -> dict[str, Any] | None:
        """For a run of many places: the digest of each summary as the run saved it, by the place's folder."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            if not (self.path / POSTERIOR_FILE).exists():
                places = json.loads((self.path / MANIFEST_FILE).read_bytes())["places"]
                return {name: entry["result"] for name, entry in sorted(places.items()) if entry["result"]}
        return None
