"""The compiled program that runs a chunk of an ensemble, and the sizes that it needs."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from jaxmal._compiling import supported_options
from jaxmal._errors import unknown_name
from jaxmal._types import Array, Number
from jaxmal.ensembles.members import Group
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values
from jaxmal.solving import inputs
from jaxmal.solving.delays.grid import Grid, as_arrays, cut_grid, jumps_of, needs_cuts, whole_grid, with_probes
from jaxmal.solving.delays.layout import Layout, Needs, exact_layout, needs_of, rounded_up
from jaxmal.solving.delays.past import History
from jaxmal.solving.marching import march_to_outputs
from jaxmal.solving.problem import InitialValues
from jaxmal.solving.simulation import CHAIN_STEP

T = TypeVar("T")

#: With up to this many distinct jumps, all members step on one grid that is cut at each.
_SHARED_JUMPS = 500
# On a CPU a step is bound by its loads and stores, so these make them wider and fewer. Other devices ignore them.
_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_copy_insertion_use_region_analysis": True}

#: Each variable by member and time, and each member's status.
Chunk = tuple[dict[str, Number], jax.Array]


class Solving(NamedTuple):
    """What all members have in common. `offsets` are the days from `start` to itself and to each output."""

    history: History
    start: float
    offsets: np.ndarray
    tolerance: float
    step: float | None
    variables: tuple[str, ...]
    dtype: DTypeLike


class Survey(NamedTuple):
    """What a group asks of the solver. `jumps` is None if each member needs a grid of its own."""

    needs: dict[str, Needs]
    jumps: np.ndarray | None


class Program(eqx.Module):
    """A group's members on one grid, or on their own if `grid` has no outputs. Call it with their indices."""

    group: Group
    history: History
    grid: Grid
    days: Values
    tolerance: Number
    layouts: dict[str, Layout]
    offsets: tuple[float, ...] | None = eqx.field(static=True)
    start: float = eqx.field(static=True)
    first: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    dtype: DTypeLike = eqx.field(static=True)

    def __call__(self, indices: Array) -> Chunk:
        return jax.vmap(self._run)(indices)

    def _run(self, index: Array) -> tuple[dict[str, Number], jax.Array]:
        model, initial = self.group.member(index)
        grid = self.grid
        if self.offsets is not None:
            offsets = np.array(self.offsets)
            jumps = with_probes(self.start, offsets, jumps_of(model), self.first, grid.count)
            grid = cut_grid(self.start, offsets, jumps, grid.count, self.capacity)
        problem = InitialValues(
            model, inputs.checked_initial(model, initial), self.history, None, self.days, self.tolerance
        )
        reported, status = march_to_outputs(as_arrays(problem), grid, self.layouts, self.capacity, self.dtype)
        named = _by_name(*reported)
        return {name: named[name] for name in self.variables}, status

    @property
    def bytes_per_member(self) -> int:
        """A generous estimate of the working memory."""
        numbers = 1000 + 2 * len(self.variables) * len(self.grid.outputs) + (20 * self.capacity if self.offsets else 0)
        for layout in self.layouts.values():
            numbers += layout.cells * (10 if set(layout.kinds) == {"line"} else 100)
            numbers += (20 * self.capacity + 200 * layout.spread_cells) * layout.clocked
        return 8 * numbers


def _by_name(states: Mapping[str, T], inflow: Mapping[str, T], outflow: Mapping[str, T]) -> dict[str, T]:
    totals = {"inflow": inflow, "outflow": outflow}
    return dict(states) | {f"{way}.{name}": total for way, each in totals.items() for name, total in each.items()}


def chunk_function(program: Program, devices: Sequence[jax.Device]) -> Callable[[Array], Chunk]:
    """`program` compiled for rows of indices, which are shared among `devices` and run there one after another.

    The program is taken apart here and not at each call, where that would take longer than running a row.
    """
    mesh = Mesh(np.array(devices), ("member",)) if len(devices) > 1 else None
    leaves, structure = jax.tree.flatten(program)
    arrays, rest = eqx.partition(leaves, eqx.is_array)
    where = devices[0] if mesh is None else NamedSharding(mesh, PartitionSpec())
    return functools.partial(_jitted(structure, tuple(rest), mesh), jax.device_put(arrays, where))


@functools.lru_cache(maxsize=256)
def _jitted(structure: Any, rest: tuple[Hashable, ...], mesh: Mesh | None) -> Callable[[list, Array], Chunk]:
    def run_chunk(arrays: list, indices: Array) -> Chunk:
        program = structure.unflatten(eqx.combine(arrays, list(rest)))
        return jax.tree.map(lambda rows: jax.lax.collapse(rows, 0, 2), jax.lax.map(lambda row: program(row), indices))

    options = supported_options(_OPTIONS)
    if mesh is None:
        return jax.jit(run_chunk, compiler_options=options)
    members = PartitionSpec("member")
    shared = jax.shard_map(
        run_chunk, mesh=mesh, in_specs=(PartitionSpec(), members), out_specs=members, check_vma=False
    )
    return jax.jit(shared, compiler_options=options)


@eqx.filter_jit
def _waits_and_jumps(group: Group, indices: Array) -> tuple[dict[str, tuple[Latency, Number]], Array]:
    def of_member(index: Array) -> tuple[dict[str, tuple[Latency, Number]], Array]:
        model, _ = group.member(index)
        waits = {name: (c.latency, 0.0 if callable(c.decay) else c.decay) for name, c in model.channels().items()}
        return waits, jumps_of(model)

    return jax.vmap(of_member)(indices)


def checked_member(group: Group, settings: Solving) -> Model:
    """The model of the first member, once the group is known to be fit to run."""
    group.check_combinations()
    model, initial = group.member(0)
    inputs.check_model(model)
    inputs.checked_initial(model, initial)
    inputs.check_history(model, settings.history, settings.start)
    known = _by_name(*map(dict.fromkeys, (model.states, model.channels(), model.channels())))
    for name in settings.variables:
        if name not in known:
            raise unknown_name("variable", name, known)
    return model


def survey_of(group: Group, model: Model, settings: Solving) -> Survey:
    waits, jumps = jax.device_get(_waits_and_jumps(group, np.arange(math.prod(group.sizes))))
    span, step = settings.offsets[-1], settings.step or CHAIN_STEP
    needs = {
        name: needs_of(name, Channel(*waits[name], channel.clock), settings.history, span, step, settings.tolerance)  # type: ignore[call-arg]
        for name, channel in model.channels().items()
    }
    distinct = np.unique(jumps)
    return Survey(needs, distinct if len(distinct) <= max(_SHARED_JUMPS, jumps.shape[1]) else None)


def program_of(group: Group, survey: Survey, settings: Solving, first: int, count: int) -> Program:
    """The program for `count` cells. While the step is being halved from `first` cells, its arrays have spare room."""
    start, offsets, span = settings.start, settings.offsets, settings.offsets[-1]
    room = count if settings.step else rounded_up(count, 8 * first, 8)
    layouts = {}
    for name, needs in survey.needs.items():
        cells = count if "convolution" in needs.kinds else room
        layouts[name] = exact_layout(needs, span / cells, brief=exact_layout(needs, span / first).brief)
    grid = whole_grid(start, offsets, np.asarray(count))
    if survey.jumps is not None and needs_cuts(start, offsets, survey.jumps, first):
        jumps = survey.jumps if settings.step else with_probes(start, offsets, survey.jumps, first, count)
        grid = cut_grid(start, offsets, jumps, np.asarray(count), room)
    days = {name: float(needs.days) for name, needs in survey.needs.items()}
    arrays = as_arrays((group, settings.history, grid, days, settings.tolerance))
    own_offsets = tuple(offsets.tolist()) if survey.jumps is None else None
    return Program(*arrays, layouts, own_offsets, start, first, room, settings.variables, settings.dtype)  # type: ignore[call-arg]
