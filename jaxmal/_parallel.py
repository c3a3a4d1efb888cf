"""Mapping a function over items on this machine's cores, and the progress bar for slow work."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # more would wait for the interpreter's lock, and hold memory


def cores() -> int:
    """The cores that this process may use, which on a cluster's node are few of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    ordered: bool = True,
    stop: threading.Event | None = None,
) -> Generator[Result, None, None]:
    """Yield `function` of each item, computed on threads in the caller's JAX precision and on its device.

    Compiled code releases the interpreter's lock, so the calls run on all cores. Items are taken only as results are
    consumed, which bounds the memory. `stop` is set on an error or Ctrl-C, so that a long call can return early.
    """
    import jax

    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # the settings are per thread
            return function(item)

    waiting = iter(items)
    workers = workers or min(cores(), _MOST_THREADS)
    pool = ThreadPoolExecutor(workers)
    try:
        # In order, a queue keeps the threads busy while the earliest call is still running.
        pending = [pool.submit(call, item) for item in itertools.islice(waiting, 2 * workers if ordered else workers)]
        while pending:
            finished = pending[0] if ordered else next(as_completed(pending))
            result = finished.result()
            pending.remove(finished)
            pending += [pool.submit(call, item) for item in itertools.islice(waiting, 1)]
            yield result
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def progress_bar(label: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that moves the bar on by its argument. Nothing is drawn off a terminal."""
    if not show:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)
