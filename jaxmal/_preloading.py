"""Loading a fit's programs takes as long as importing its libraries, so a second core does it meanwhile."""

import contextlib
import functools
import json
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from jaxmal import _fingerprints
from jaxmal._cache import PROGRAM_ENTRY, read_entry, write_entry
from jaxmal._executables import AHEAD, USED, Code, cache_folder, load
from jaxmal._runtime import in_double

_MOST = 24  # programs, which is more than one fit has


@contextlib.contextmanager
def loading_ahead(job: str) -> Iterator[None]:
    """Start on the programs that this `job` used last time. One is used only if its name is then asked for."""
    folder, note = cache_folder(), None
    with contextlib.suppress(_fingerprints.Foreign), jax.enable_x64(True):
        name = _fingerprints.digest(job, _fingerprints.source(), _fingerprints.surroundings())
        note = folder and folder / f"ahead-{name}{PROGRAM_ENTRY}"
    if folder is None or note is None:
        yield
        return

    last, pool = [], ThreadPoolExecutor(1)
    with contextlib.suppress(OSError, zlib.error):
        last = [Code(*row) for row in json.loads(read_entry(note))]
    AHEAD.update({code: pool.submit(in_double, functools.partial(load, folder, code)) for code in last})
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)
        AHEAD.clear()
        if (used := list(USED)[:_MOST]) and set(used) != set(last):
            with contextlib.suppress(OSError):
                write_entry(note, json.dumps(used).encode())
