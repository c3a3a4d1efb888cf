"""Long work over many places: side by side on this machine's cores, and kept as it is done so that it can resume."""

import collections
import hashlib
import itertools
import json
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal._files import Json, replacing
from jaxmal._runtime import threads
from jaxmal._version import __version__

Item = TypeVar("Item")
Result = TypeVar("Result")


def side_by_side(task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`task` of each item, in order. Few items are held at once, and the first runs alone so that it compiles once."""
    waiting = iter(items)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads()) as pool:
        yield from map(task, itertools.islice(waiting, 1))
        running = collections.deque(pool.submit(task, item) for item in itertools.islice(waiting, threads()))
        while running:
            running.extend(pool.submit(task, item) for item in itertools.islice(waiting, 1))
            yield running.popleft().result()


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
