"""Checkpoints on disk, from which an interrupted command over many places resumes."""

import hashlib
import json
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal import __version__
from jaxmal._errors import InputError
from jaxmal._files import Json, replacing
from jaxmal._parallel import Item, Result, thread_map
from jaxmal.forecasting.panel import Arrays


def side_by_side(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Run `thread_map` with BLAS held to one thread."""
    with threadpool_limits(1, "blas"):
        yield from thread_map(task, items)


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
        with replacing(self._path(name)) as scratch:
            np.savez(scratch, **arrays)  # type: ignore[arg-type]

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
