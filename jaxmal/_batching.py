"""The one way to map over draws: vectorised, in chunks that suit the device, and sharded over several devices."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmal._compiling import _default_options, supported_options
from jaxmal._last_axis import vmap_last
from jaxmal._parallel import cores, thread_map

T = TypeVar("T")

# On a CPU a step is bound by its loads and stores, so these make them wider and fewer. Other devices ignore them.
_XLA_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_copy_insertion_use_region_analysis": True}
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}  # which would store what a short sum can take as it comes
#: The draws that an accelerator may run side by side. There are few sizes, so that it seldom compiles anew.
_ACCELERATOR_WIDTHS = (2**8, 2**10, 2**12, 2**14, 2**16)
#: A chunk's memory on each device. An accelerator has room for a chunk from each of a country's threads.
_CPU_BYTES = 2**27
_ACCELERATOR_SHARE = 1 / 16
_BY_DRAW = PartitionSpec("draw")


class Chunking(NamedTuple):
    """How a CPU takes draws: `width` side by side, to fill its cache, and `rows` of those in each call.

    An accelerator takes as many side by side as its memory holds, unless the width `is_fixed`. `is_last` holds them on
    the last axis of every array, which suits a model with classes.
    """

    width: int = 32
    rows: int = 1
    is_fixed: bool = False
    is_last: bool = False


_USUAL = Chunking()
#: For the second stage's model. Widths that are a power of two fill the cache unevenly.
ACROSS_DRAWS = Chunking(40, is_last=True)


class Program(NamedTuple):
    """A function, with all of its shared arguments but their numbers. It is the key to what has been compiled."""

    function: Callable[..., Any]
    structure: Any
    static: tuple[Hashable, ...]
    is_last: bool

    def __call__(self, width: int, numbers: list, draws: Any) -> Any:
        shared = self.structure.unflatten(eqx.combine(numbers, list(self.static)))
        of_draw = functools.partial(self.function, *shared)
        if width == 1:
            return jax.lax.map(of_draw, draws)
        rows = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // width, width, *leaf.shape[1:]), draws)
        results = jax.lax.map(functools.partial(vmap_last, of_draw) if self.is_last else jax.vmap(of_draw), rows)
        return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * width, *leaf.shape[2:]), results)


def default_devices() -> Sequence[jax.Device]:
    """Return the devices that `jax.default_device` names, or else all of the best kind that JAX has."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)


def held_at_once() -> int:
    """Return how many draws keep the devices busy, for a caller that holds large arrays between two maps."""
    devices = default_devices()
    return 8 * ACROSS_DRAWS.width * cores() if devices[0].platform == "cpu" else 2**12 * len(devices)


@contextlib.contextmanager
def preferring_cpu() -> Iterator[None]:
    """Compute on the CPU unless the user has chosen a device. A sampler's steps are too small to fill a GPU."""
    chosen = jax.default_device.value
    if chosen is None and jax.default_backend() != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            chosen = jax.devices("cpu")[0]
    with jax.default_device(chosen):
        yield


def map_draws(function: Callable[..., T], *shared: Any, draws: Any, chunking: Chunking = _USUAL) -> T:
    """Return `function(*shared, draw)` for each draw, as NumPy arrays with a row for each.

    Every leaf of `draws` has a row for each draw. Arrays and floats in `shared` are traced, and the rest is static.
    Give the same `function` object each time: it then compiles once on a CPU, for any number of draws.
    """
    chunks = (results for _, results in map_chunks(function, *shared, draws=draws, chunking=chunking))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def map_chunks(
    function: Callable[..., T],
    *shared: Any,
    draws: Any,
    chunking: Chunking = _USUAL,
    devices: Sequence[jax.Device] | None = None,
) -> Iterator[tuple[np.ndarray, T]]:
    """Yield the results of `map_draws` a chunk at a time, each after the indices of its draws."""
    mesh = Mesh(np.array(devices or default_devices()), ("draw",))
    leaves, structure = jax.tree.flatten(shared)
    numbers, static = eqx.partition(leaves, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
    program = Program(function, structure, tuple(static), chunking.is_last)
    numbers = jax.device_put(numbers, NamedSharding(mesh, PartitionSpec()))
    draws = jax.tree.map(np.asarray, draws)
    count = len(jax.tree.leaves(draws)[0])

    platform = mesh.devices[0].platform
    width, rows = chunk_shape(platform, math.ceil(count / mesh.size), chunking)
    if not chunking.is_fixed:
        leaves, nesting = jax.tree.flatten((numbers, jax.tree.map(lambda leaf: leaf[0], draws)))
        width = _width_that_fits(program, width, rows, mesh, nesting, tuple(map(jax.typeof, leaves)))
    size = mesh.size * rows * width

    def of_chunk(first: int) -> tuple[np.ndarray, T]:
        indices = np.arange(first, min(first + size, count))
        # The last is padded, to share the program.
        own = slice(first, first + size) if len(indices) == size else np.resize(indices, size)
        results = _jitted(program, width, mesh)(numbers, jax.tree.map(lambda leaf: leaf[own], draws))
        return indices, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(indices)], results)

    firsts = range(0, count, size)
    is_one_cpu = mesh.size == 1 and platform == "cpu"
    yield from thread_map(of_chunk, firsts) if is_one_cpu and len(firsts) > 1 else map(of_chunk, firsts)


def chunk_shape(platform: str, count: int, chunking: Chunking) -> tuple[int, int]:
    """Return the width and the rows of a chunk on a device that has `count` draws to run, if memory allows."""
    if platform == "cpu" or chunking.is_fixed:
        return chunking.width, chunking.rows
    return next((width for width in _ACCELERATOR_WIDTHS if width >= count), _ACCELERATOR_WIDTHS[-1]), 1


@functools.lru_cache(maxsize=256)
def _jitted(program: Program, width: int, mesh: Mesh) -> Any:
    def run(numbers: list, draws: Any) -> Any:
        return program(width, numbers, draws)

    run.__name__ = getattr(program.function, "__name__", "run")  # for profiles and the cache's files
    specs = (PartitionSpec(), _BY_DRAW)
    if mesh.size > 1:
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=_BY_DRAW, check_vma=False)
    options = _default_options() | supported_options(_XLA_OPTIONS | (_NO_LIBRARY if program.is_last else {}))
    return jax.jit(run, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs), compiler_options=options)


@functools.lru_cache(maxsize=256)
def _width_that_fits(program: Program, width: int, rows: int, mesh: Mesh, nesting: Any, types: tuple) -> int:
    """Halve `width` until the compiler's count of memory fits. `types` are those of the shared numbers and a draw."""
    numbers, draw = nesting.unflatten(types)
    chunk = jax.tree.map(lambda one: jax.ShapeDtypeStruct((mesh.size * rows * width, *one.shape), one.dtype), draw)
    memory = _jitted(program, width, mesh).lower(numbers, chunk).compile().memory_analysis()
    room = _ACCELERATOR_SHARE * (mesh.devices[0].memory_stats() or {}).get("bytes_limit", 0) or _CPU_BYTES
    excess = 0 if memory is None else (memory.temp_size_in_bytes + memory.output_size_in_bytes) / room
    if excess <= 1 or width == 1:
        return width
    return _width_that_fits(program, math.ceil(width / 2 ** math.ceil(math.log2(excess))), rows, mesh, nesting, types)
