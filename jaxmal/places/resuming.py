"""Long work over many places: side by side on this machine's cores, and kept as it is done so that it can resume."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal import __version__
from jaxmal._errors import InputError
from jaxmal._files import Json, replacing, write_text
from jaxmal._parallel import thread_map
from jaxmal.inference.results import storage
from jaxmal.inference.surveillance.settings import Settings, completed
from jaxmal.places.overview import INDEX_FILE, TABLE_FILE
from jaxmal.reader.series import CaseSeries

Item = TypeVar("Item")
Result = TypeVar("Result")


def side_by_side(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`task` of each item, in order."""
    with threadpool_limits(1, "blas"):
        yield from thread_map(task, items)


class Checkpoints:
    """Arrays by name in a hidden folder. They are found again only by work of the same kind and `request`."""

    def __init__(self, folder: Path, kind: str, request: Json) -> None:
        """`request` is plain data that names all that the results rest on."""
        self._folder = folder / f".unfinished-{kind}"
        self._request = json.dumps([__version__, request], sort_keys=True)

    def get(self, name: str) -> dict[str, np.ndarray] | None:
        try:
            with np.load(self._path(name)) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def put(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        with replacing(self._path(name)) as scratch:
            np.savez(scratch, **arrays)  # type: ignore[arg-type]

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(json.dumps([self._request, name]).encode()).hexdigest()[:32]}.npz"


LEDGER_FILE = "places.json"
FORMAT_VERSION = 1

_REMEDY = "Choose another folder with --out, or add --overwrite."


def fingerprint(series: CaseSeries, settings: Settings) -> str:
    """Of all that a fit rests on. `settings` are complete, so a default that changes counts as a change."""
    columns = {name: getattr(series, name) for name in ("start", "end", "cases", "population", "completeness")}
    columns |= {"growth": series.growth} if series.growth.size else {}
    columns |= series._companions()
    content = {
        "location": series.location,
        "columns": {name: np.asarray(values, dtype=float).tolist() for name, values in columns.items()},
        "covariates": {name: values.tolist() for name, values in series.covariates.items()},
        "settings": settings.model_dump(mode="json"),
    }
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def panel_fingerprint(every: Iterable[CaseSeries], settings: Settings) -> str:
    """Of all that pooling rests on."""
    each = sorted((fingerprint(series, completed(settings, series)), series.region) for series in every)
    return hashlib.sha256(json.dumps([each, sorted(settings.priors)]).encode()).hexdigest()


class Ledger:
    """By a place's folder: the fingerprint of its `inputs` and, once its fit is saved, a digest of the `result`."""

    def __init__(self, folder: Path, inputs: Mapping[str, str], overwrite: bool, request: Mapping[str, Json]) -> None:
        """Claim the folders that `inputs` names, or refuse before anything is touched. `request` is only recorded."""
        self._folder, self._request = folder, request
        earlier = self._read(overwrite)
        self._entries: dict[str, dict[str, Any]] = {}
        for name, given in inputs.items():
            entry, saved = earlier.pop(name, {}), self._digest(name)
            is_ours = entry.get("inputs") == given and (saved is None or entry.get("result") in (None, saved))
            if entry and not (is_ours or overwrite) and (folder / name / storage.POSTERIOR_FILE).exists():
                raise InputError(f"{folder / name} holds a fit of other data or settings. {_REMEDY}")
            storage.require_free(folder / name, overwrite or is_ours)
            self._entries[name] = {"inputs": given, "result": saved if is_ours and entry.get("result") else None}
        others = [name for name, entry in earlier.items() if entry.get("result")]
        if others and not overwrite:
            raise InputError(f"{folder} holds fits of places that this run lacks, such as {others[0]}. {_REMEDY}")
        self.has_dropped_places = bool(others)
        self._write()

    def is_finished(self, name: str) -> bool:
        return self._entries[name]["result"] is not None

    def finish(self, name: str) -> None:
        self._entries[name]["result"] = self._digest(name)
        self._write()

    def _digest(self, name: str) -> str | None:
        place = self._folder / name
        if not all((place / file).is_file() for file in storage.OWN_FILES):
            return None
        return hashlib.sha256((place / "summary.json").read_bytes()).hexdigest()

    def _read(self, overwrite: bool) -> dict[str, dict[str, Any]]:
        path = self._folder / LEDGER_FILE
        if not path.exists():
            storage.require_free(self._folder, overwrite)
            taken = [name for name in (TABLE_FILE, INDEX_FILE) if (self._folder / name).exists()]
            if taken and not overwrite:
                raise InputError(f"{self._folder} already holds {taken[0]}. {_REMEDY}")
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
        write_text(self._folder / LEDGER_FILE, json.dumps(content, indent=1) + "\n")
