"""Calls on a Dask cluster whose workers may be missing, late, or installed otherwise than this machine."""

import concurrent.futures
import contextlib
import functools
import hashlib
import json
import os
import pickle
import queue
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from jaxmal import __version__
from jaxmal._errors import InputError, JaxmalWarning, SolverError

if TYPE_CHECKING:
    from distributed import Client, Future


# Those that decide a fit's numbers, and those whose objects pass between machines.
_PACKAGES = ("jax", "numpy", "numpyro", "pandas", "pydantic", "xarray")


@functools.cache
def installation() -> dict[str, str]:
    """Versions by name. That of jaxmal holds a digest of its source, since checkouts share a version number."""
    sources = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in Path(__file__).parent.rglob("[!.]*.py"))
    digest = hashlib.sha256(b"".join(sources)).hexdigest()[:8]
    own = {"jaxmal": f"{__version__}+{digest}", "Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    return own | {name: version(name) for name in _PACKAGES}


def call_on_worker(expected: str, pickled: bytes) -> object:
    """Apply a pickled function to its argument, if this worker, which may have joined late, has the client's jaxmal."""
    if (found := installation()["jaxmal"]) != expected:
        raise ImportError(f"it has jaxmal {found}, not {expected}")
    # Otherwise the first worker on a GPU takes three quarters of its memory. JAX reads this when it first computes.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    function, argument = pickle.loads(pickled)
    return function(argument)


Given = TypeVar("Given")
Result = TypeVar("Result")

CONNECT_SECONDS = 20
PATIENCE_SECONDS = 10  # without a result, before the scheduler is asked whether it has workers
_REINSTALL = "In this checkout of jaxmal, run `pip install '.[dask]'` for every worker"


@contextlib.contextmanager
def connected(scheduler: str) -> Iterator["Client"]:
    """A client of `scheduler`, an address or a Dask scheduler file, once its present workers are seen to be fit."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. In your checkout of jaxmal, run: pip install '.[dask]'") from None
    address = _address_in(Path(scheduler)) if scheduler.endswith(".json") else scheduler
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give --scheduler the address that "
            "`dask scheduler` printed, such as tcp://HOST:8786."
        ) from None
    with client:
        _check_workers(client)
        yield client


def _address_in(file: Path) -> str:
    """A scheduler writes its file once it listens, which may be a little after this run starts."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            return str(json.loads(file.read_bytes())["address"])
        if time.monotonic() > deadline:
            raise InputError(f"{file} holds no scheduler's address. Start one: dask scheduler --scheduler-file {file}")
        time.sleep(0.1)


class _Call:
    """A call that is made by unpickling it.

    A worker that cannot import a task's function drops out, and the task waits for ever. So Dask is given only
    `pickle.loads` and bytes, and a missing package is an ordinary error of the task.
    """

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self._call


def _check_workers(client: "Client") -> None:
    here = installation()
    answers = client.run(pickle.loads, pickle.dumps(_Call(installation)), on_error="return")
    differences = set()
    for worker, there in sorted(answers.items()):
        if isinstance(there, OSError):  # it has just left
            continue
        if isinstance(there, BaseException):
            raise InputError(f"The Dask worker {worker} lacks this jaxmal ({there}). {_REINSTALL}.")
        if there["jaxmal"] != here["jaxmal"]:
            raise InputError(
                f"The Dask worker {worker} has jaxmal {there['jaxmal']}, and this machine has {here['jaxmal']}. "
                f"{_REINSTALL}, and start the workers again."
            )
        differences |= {f"{name} {there[name]} (here {here[name]})" for name in here if there[name] != here[name]}
    if differences:
        message = f"Dask workers have {', '.join(sorted(differences))}. Fits may fail or differ: install the same."
        warnings.warn(message, JaxmalWarning, stacklevel=2)


def results(
    client: "Client", function: Callable[[Given], Result], jobs: Mapping[str, Given]
) -> Iterator[tuple[str, Result | None]]:
    """Each job's name and result as it finishes. Dask hands on the work of a lost worker; None if all of them died."""
    import distributed

    ours = installation()["jaxmal"]
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    names = {}
    for name, job in jobs.items():
        call = _Call(call_on_worker, ours, pickle.dumps((function, job)))
        future = client.submit(pickle.loads, pickle.dumps(call), pure=False)
        future.add_done_callback(finished.put)
        names[future] = name
    while names:
        try:
            future = _next_finished(client, finished)
            result = future.result()
        except distributed.KilledWorker:
            result = None
        except (concurrent.futures.CancelledError, OSError):
            raise SolverError("The Dask cluster was lost. Finished fits are saved: run again to resume.") from None
        except Exception as error:
            raise SolverError(
                f"A Dask worker could not run the fit ({type(error).__name__}: {error}). {_REINSTALL}, and run "
                "again to resume."
            ) from None
        future.release()
        yield names.pop(future), result


def _next_finished(client: "Client", finished: "queue.SimpleQueue[Future]") -> "Future":
    """There is no limit to the wait, since workers may stand in a batch queue for hours."""
    has_warned = False
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=PATIENCE_SECONDS)
        if client.status != "running":
            raise ConnectionError
        if not has_warned and not client.nthreads():
            has_warned, address = True, client.scheduler.address
            message = (
                f"The Dask scheduler at {address} has no workers, so the run is waiting. Start one with "
                f"`dask worker {address}`, or stop with Ctrl-C: finished fits are saved."
            )
            warnings.warn(message, JaxmalWarning, stacklevel=2)
