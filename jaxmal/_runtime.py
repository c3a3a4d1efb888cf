"""JAX's run-time settings: precision and the compilation cache. Importing jaxmal changes none of them."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from jaxmal._errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

MAX_CACHE_BYTES = 1_000_000_000


def enable_compilation_cache() -> None:
    """Turn on JAX's persistent cache. This is for jaxmal's own processes, before they import JAX."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(RuntimeError, OSError):  # a user without a writable home goes without
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmal"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        _evict(folder)


def take_gpu_memory_as_needed() -> None:
    """For jaxmal's own processes, before they compute. JAX would take three quarters of a GPU's memory at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def use_device(kind: str) -> None:
    """Send all of a command's work to the "cpu" or the "gpu"."""
    if kind not in ("cpu", "gpu"):
        raise InputError(f"--device must be cpu or gpu, not {kind!r}.")
    import jax

    if kind == "cpu":  # so that a GPU is not even opened
        jax.config.update("jax_platforms", "cpu")
    try:
        jax.devices(kind)
    except RuntimeError:
        raise InputError("JAX finds no GPU. For NVIDIA's, run pip install '.[cuda]', or else drop --device.") from None
    jax.config.update("jax_default_device", kind)


def _evict(folder: Path) -> None:
    """Delete the least recently used entries. JAX's own limit stops all writing after one interrupted write."""
    entries = {path: path.stat() for path in folder.glob("*-cache")}
    total = 0
    for path in sorted(entries, key=lambda path: max(entries[path].st_atime, entries[path].st_mtime), reverse=True):
        total += entries[path].st_size
        if total > MAX_CACHE_BYTES:
            path.unlink(missing_ok=True)


def is_traced(tree: Any) -> bool:
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing(*values: Any) -> bool:
    """Whether any of `values` is traced, or this is under jit, where even an operation on constants is."""
    import jax

    return is_traced((values, jax.lax.neg(0.0)))


def attainable(small: float, single: float = 1e-5) -> float:
    """Return a `small` tolerance or floor, or in single precision at least `single`, which rounding does not lose."""
    import jax

    return small if jax.enable_x64.value else max(small, single)


def fresh(tree: T) -> T:
    """Return `tree` with a new view of each NumPy array. Any array that both precisions use must pass through this.

    While a program holds an array, JAX converts that object as it did the first time, whatever the precision now.
    """
    import jax
    import numpy as np

    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def in_float64(function: Callable[P, T], *, traces: bool = False) -> Callable[P, T]:
    """Run `function` in double precision whatever JAX's global setting.

    Where that setting is single precision, arrays come back as NumPy's, since JAX would round its own at their
    next use. A traced call's inputs are already rounded, so it is refused unless the function `traces`.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        import jax
        import numpy as np

        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if not (is_tracing(args, kwargs) if traces else is_traced((args, kwargs))):
            with jax.enable_x64(True):
                result = function(*args, **kwargs)
            if not is_traced(result):  # a plain function among the arguments may close over a traced value
                return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)
        if traces:
            return function(*args, **kwargs)
        raise InputError(
            f"{function.__name__} was called under jit, vmap or grad while JAX is in single precision. "
            "Call jax.config.update('jax_enable_x64', True) at the start of your program."
        )

    return wrapped


def in_float64_unless_traced(function: Callable[P, T]) -> Callable[P, T]:
    """`in_float64` for a function that under jit, vmap or grad follows JAX's own precision."""
    return in_float64(function, traces=True)
