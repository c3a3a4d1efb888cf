"""Running calls on a Dask cluster, with checks that its workers have this machine's jaxmal."""

import concurrent.futures
import contextlib
import functools
import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from jaxmal import __version__
from jaxmal._errors import InputError, JaxmalWarning, SolverError
from jaxmal._parallel import Item, Result
from jaxmal._runtime import take_gpu_memory_as_needed

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 20
PATIENCE_SECONDS = 10  # without a result, before the scheduler is asked whether it has workers
_PACKAGES = ("jax", "numpy", "numpyro", "pandas", "pydantic", "xarray")  # they decide the numbers, or are sent over
_REINSTALL = "In this checkout of jaxmal, run `pip install '.[dask]'` for the scheduler and every worker"


@functools.cache
def installation() -> dict[str, str]:
    """Versions by package. That of jaxmal includes a digest of its source, since checkouts share a version number."""
    sources = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in Path(__file__).parents[1].rglob("[!.]*.py"))
    digest = hashlib.sha256(b"".join(sources)).hexdigest()[:8]
    own = {"jaxmal": f"{__version__}+{digest}", "Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    return own | {name: version(name) for name in _PACKAGES}


@contextlib.contextmanager
def connected(scheduler: str) -> Iterator["Client"]:
    """Connect to `scheduler`, an address or a Dask scheduler file, and check the workers that it has so far."""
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
    """Wait for the scheduler to write its file. Dask's own `scheduler_file` would wait for ever on a wrong path."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            return str(json.loads(file.read_bytes())["address"])
        time.sleep(0.1)
    raise InputError(f"{file} holds no scheduler's address. Start one: dask scheduler --scheduler-file {file}")


def _check_workers(client: "Client") -> None:
    here = installation()
    differences = set()
    for worker, there in sorted(client.run(installation, on_error="return").items()):
        if isinstance(there, OSError):  # it has just left
            continue
        if isinstance(there, BaseException) or there["jaxmal"] != here["jaxmal"]:
            found = there if isinstance(there, BaseException) else f"it has {there['jaxmal']}"
            raise InputError(
                f"The Dask worker {worker} lacks jaxmal {here['jaxmal']} ({found}). {_REINSTALL}, and start them again."
            )
        differences |= {f"{name} {there[name]} (here {here[name]})" for name in here if there[name] != here[name]}
    if differences:
        message = f"Dask workers have {', '.join(sorted(differences))}. Fits may fail or differ: install the same."
        warnings.warn(message, JaxmalWarning, stacklevel=2)


def _call_on_worker(expected: str, function: Callable[[Item], Result], item: Item) -> Result:
    if (found := installation()["jaxmal"]) != expected:  # it may have joined after the check
        raise ImportError(f"it has jaxmal {found}, not {expected}")
    take_gpu_memory_as_needed()
    with threadpool_limits(1, "blas"):
        return function(item)


def results(
    client: "Client", function: Callable[[Item], Result], items: Iterable[tuple[str, Item]]
) -> Generator[tuple[str, Result | None], None, None]:
    """Yield each item's name and result as it finishes. The result is None if every worker that took it died."""
    import distributed

    call = functools.partial(_call_on_worker, installation()["jaxmal"], function)
    # Bound into the call, an item is opaque to Dask, which would otherwise search it for tasks.
    names = {client.submit(functools.partial(call, item), pure=False): name for name, item in items}
    completed = distributed.as_completed(names, loop=client.loop)
    while names:
        try:
            _wait(client, completed.has_ready)
            future = next(completed)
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


def _wait(client: "Client", is_ready: Callable[[], bool]) -> None:
    """Wait without limit, since workers may stand in a batch queue for hours, but warn once if there are none."""
    next_check = time.monotonic() + PATIENCE_SECONDS
    while not is_ready():
        if client.status != "running":
            raise ConnectionError
        if time.monotonic() > next_check:
            next_check += PATIENCE_SECONDS
            if not client.nthreads():
                next_check = float("inf")
                address = client.scheduler.address
                message = (
                    f"The Dask scheduler at {address} has no workers, so the run is waiting. Start one with "
                    f"`dask worker {address}`, or stop with Ctrl-C: finished fits are saved."
                )
                warnings.warn(message, JaxmalWarning, stacklevel=2)
        time.sleep(0.05)
