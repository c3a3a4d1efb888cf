"""Solving a group of an ensemble's members in vectorised chunks, halving the step until each meets the tolerance."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike

from jaxmal._batching import Chunking, map_chunks
from jaxmal._compiling import fingerprint
from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.ensembles.members import MemberGroup
from jaxmal.latencies.base import Latency
from jaxmal.models.base import Channel, Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import Layout, broadcast
from jaxmal.solving import inputs
from jaxmal.solving.delays.grid import (
    HistoryGrid,
    as_arrays,
    cell_count,
    cut_grid,
    jumps_of,
    needs_cuts,
    whole_grid,
    with_probes,
)
from jaxmal.solving.delays.layout import HistoryLayout, HistoryNeeds, exact_layout, needs_of, rounded_up
from jaxmal.solving.delays.past import History
from jaxmal.solving.integration import InitialValueProblem, discretise, integrate_outputs
from jaxmal.solving.refinement import affordable, disagreement, longest_step
from jaxmal.solving.simulation import CHAIN_STEP, check_size, problem_equations
from jaxmal.solving.trajectory import Status

T = TypeVar("T")

#: With up to this many distinct jumps, all members step on one grid that is cut at each.
_SHARED_JUMPS = 500
_FIRST_STEP = 8.0
_MAX_HALVINGS = 11
#: So many members of a single-precision ensemble are run again in double, to measure the rounding.
_PRECISION_CHECKS = 32
#: The most members that a CPU runs side by side. It is fastest while they stay in its L1 cache, which arrays whose size
#: is a power of two fill unevenly.
_WIDTH = 56
#: A CPU runs several such rows in one call, to spread its overhead, while enough calls remain to share among cores.
_MAX_ROWS = 8
_MIN_CALLS = 16


class EnsembleSettings(NamedTuple):
    """What all members have in common. `offsets` are the days from `start` to itself and to each output."""

    history: History
    start: float
    offsets: np.ndarray
    tolerance: float
    step: float | None
    variables: tuple[str, ...]
    dtype: DTypeLike


class GroupNeeds(NamedTuple):
    """What a group needs of the solver. `jumps` is None if each member needs a grid of its own."""

    needs: dict[str, HistoryNeeds]
    jumps: np.ndarray | None
    fingerprint: Hashable


class BatchSolver(eqx.Module):
    """Solves a member of a group, given its index.

    Members share `grid`, unless there are `offsets`. Then each cuts a grid of its own at its own jumps.
    """

    group: MemberGroup
    history: History
    grid: HistoryGrid
    past_days: Values
    tolerance: Number
    layouts: dict[str, HistoryLayout]
    offsets: tuple[float, ...] | None = eqx.field(static=True)
    start: float = eqx.field(static=True)
    first: int = eqx.field(static=True)  # the number of cells before any halving
    capacity: int = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    dtype: DTypeLike = eqx.field(static=True)
    fingerprint: Hashable = eqx.field(static=True)

    def solve(self, index: Array) -> tuple[dict[str, Number], jax.Array]:
        """Return each variable by time, and the status."""
        model, initial = self.group.member(index)
        grid = self.grid
        if self.offsets is not None:
            offsets = np.array(self.offsets)
            jumps = with_probes(self.start, offsets, jumps_of(model), self.first, grid.count)
            grid = cut_grid(self.start, offsets, jumps, grid.count, self.capacity)
        problem = InitialValueProblem(
            model, inputs.checked_initial(model, initial), self.history, None, self.past_days, self.tolerance
        )
        discrete = discretise(as_arrays(problem), grid, self.layouts, self.capacity, self.dtype)
        outputs, status = integrate_outputs(discrete, self.tolerance)
        named = _by_name(outputs.states, outputs.inflow, outputs.outflow)
        layout = _outputs_layout(model)
        return {name: layout.pick(named, name) for name in self.variables}, status


def _by_name(states: Mapping[str, T], inflow: Mapping[str, T], outflow: Mapping[str, T]) -> dict[str, T]:
    totals = {"inflow": inflow, "outflow": outflow}
    return dict(states) | {f"{way}.{name}": total for way, each in totals.items() for name, total in each.items()}


def _outputs_layout(model: Model) -> Layout:
    states, channels = state_layout(model), channel_layout(model)
    return Layout(_by_name(states.dims, channels.dims, channels.dims), states.coords, "variable")


def variables_layout(models: Sequence[Model], variables: Sequence[str]) -> Layout:
    """Return the layout of what an ensemble keeps, which must be the same for all of its `models`."""
    layout, *others = (_outputs_layout(model).parts(variables) for model in models)
    if any(layout.axes(name) != other.axes(name) for other in others for name in variables):
        raise InputError("The members of an ensemble must have the same dimensions and labels. Run them apart.")
    return layout


@eqx.filter_jit
def _latencies_and_jumps(
    group: MemberGroup, indices: Array, fingerprint: Hashable
) -> tuple[dict[str, tuple[Latency, Number]], Array]:
    def of_member(index: Array) -> tuple[dict[str, tuple[Latency, Number]], Array]:
        model, _ = group.member(index)
        shapes = channel_layout(model).shapes
        latencies = {
            name: broadcast((channel.latency, 0.0 if callable(channel.decay) else channel.decay), shapes[name])
            for name, channel in model.channels().items()
        }
        return latencies, jumps_of(model)

    return jax.vmap(of_member)(indices)


def checked_member(group: MemberGroup, settings: EnsembleSettings) -> Model:
    """Validate a group, and return the model of its first member."""
    group.check_combinations()
    model, initial = group.member(0)
    inputs.check_model(model)
    initial = inputs.checked_initial(model, initial)
    inputs.check_history(model, settings.history, settings.start)
    inputs.checked_tallies(InitialValueProblem(model, initial, settings.history, None, {}, 0.0), settings.start)
    return model


def _needs_of_group(group: MemberGroup, model: Model, settings: EnsembleSettings) -> GroupNeeds:
    def member_equations(group: MemberGroup, history: History, t: jax.Array) -> list[Any]:
        model, initial = group.member(t.astype(int))
        return [initial, jumps_of(model), *problem_equations(model, history, t)]

    key = fingerprint(member_equations, *as_arrays((group, settings.history)))
    latencies, jumps = jax.device_get(_latencies_and_jumps(group, np.arange(math.prod(group.sizes)), key))
    span = settings.offsets[-1]
    step = settings.step or CHAIN_STEP
    needs = {
        name: needs_of(name, Channel(*latencies[name], channel.clock), settings.history, span, step, settings.tolerance)  # type: ignore[call-arg]
        for name, channel in model.channels().items()
    }
    distinct = np.unique(jumps)
    return GroupNeeds(needs, distinct if len(distinct) <= max(_SHARED_JUMPS, jumps.shape[1]) else None, key)


def _batch_solver(
    group: MemberGroup, group_needs: GroupNeeds, settings: EnsembleSettings, first: int, count: int
) -> BatchSolver:
    """Return the solver for `count` cells. While halving from `first` cells, its arrays have spare capacity."""
    start = settings.start
    offsets = settings.offsets
    span = offsets[-1]
    room = count if settings.step else rounded_up(count, 8 * first, 8)
    layouts = {}
    for name, needs in group_needs.needs.items():
        cells = count if "convolution" in needs.kinds else room
        layouts[name] = exact_layout(needs, span / cells, overlaps=exact_layout(needs, span / first).overlaps)
    grid = whole_grid(start, offsets, np.asarray(count))
    if group_needs.jumps is not None and needs_cuts(start, offsets, group_needs.jumps, first):
        jumps = group_needs.jumps if settings.step else with_probes(start, offsets, group_needs.jumps, first, count)
        grid = cut_grid(start, offsets, jumps, np.asarray(count), room)
    days = {name: float(needs.days) for name, needs in group_needs.needs.items()}
    arrays = as_arrays((group, settings.history, grid, days, settings.tolerance))
    own_offsets = tuple(offsets.tolist()) if group_needs.jumps is None else None
    key = group_needs.fingerprint
    return BatchSolver(*arrays, layouts, own_offsets, start, first, room, settings.variables, settings.dtype, key)  # type: ignore[call-arg]


class EnsembleResults:
    """The flattened result. `gap` is each member's disagreement with a run at twice its step."""

    def __init__(self, members: int, settings: EnsembleSettings, layout: Layout) -> None:
        shape = (members, len(settings.offsets) - 1)
        self.layout = layout
        self.values = {name: np.zeros(shape + own, settings.dtype) for name, own in layout.shapes.items()}
        self.status = np.full(members, Status.INACCURATE, np.int8)
        self.step = np.full(members, np.nan)
        self.gap = np.full(members, np.nan)
        self.rounding = 0.0


@dataclasses.dataclass
class EnsembleRunner:
    """Runs chunks of `chunk` members on `devices`, and tells `advance` how many members have finished."""

    settings: EnsembleSettings
    devices: Sequence[jax.Device]
    chunk: int | None
    advance: Callable[[int], None]

    def run(self, group: MemberGroup, model: Model, places: np.ndarray, results: EnsembleResults) -> None:
        """Solve every member of `group`, and store them at `places` in `results`."""
        settings = self.settings
        group_needs = _needs_of_group(group, model, settings)
        span = settings.offsets[-1]
        step = settings.step or min(_FIRST_STEP, longest_step(model, span))
        # While the step is being halved, the arrays have room for one eight times as short.
        check_size(group_needs.needs, span, step if settings.step else step / 8, is_given=bool(settings.step))
        first = cell_count(settings.offsets, step)
        pending = np.arange(len(places))
        finished = np.zeros(len(places), bool)
        for count in (first * 2**halvings for halvings in range(_MAX_HALVINGS + 1)):
            if count > first and not affordable(8 * count, {}):
                break
            batch = _batch_solver(group, group_needs, settings, first, count)
            if count > first and not affordable(8 * count, batch.layouts):
                break
            for indices, values, status in self._solved(batch, pending, self.chunk):
                finished[indices] = self._record(results, places[indices], values, status, span / count, count > first)
                self.advance(int(finished[indices].sum()))
            good = pending[results.status[places[pending]] == Status.OK]
            pending = pending[~finished[pending]]
            if settings.dtype != np.float64 and len(good):
                double = _batch_solver(group, group_needs, settings._replace(dtype=np.float64), first, count)
                spread = good[np.linspace(0, len(good) - 1, _PRECISION_CHECKS).astype(int)]
                for indices, values, _ in self._solved(double, spread, self.chunk or _PRECISION_CHECKS):
                    results.rounding = max(results.rounding, float(_gap(results, places[indices], values).max()))
            if not len(pending):
                break
        self.advance(len(pending))

    def _record(
        self,
        results: EnsembleResults,
        places: np.ndarray,
        values: dict[str, np.ndarray],
        status: np.ndarray,
        step: float,
        halved: bool,
    ) -> np.ndarray:
        """Store a chunk, and return which of its members need no shorter step."""
        if halved:
            results.gap[places] = _gap(results, places, values)
        if self.settings.step is None:
            unproven = (status == Status.OK) & ~(results.gap[places] <= self.settings.tolerance / 2)
            status = np.where(unproven, Status.INACCURATE, status)
        for name, value in values.items():
            results.values[name][places] = value[:, 1:]
        results.status[places] = status
        results.step[places] = step
        return np.isin(status, [Status.OK, Status.BEYOND_REACH, Status.OUT_OF_RANGE]) | (self.settings.step is not None)

    def _solved(
        self, batch: BatchSolver, members: np.ndarray, chunk: int | None
    ) -> Iterator[tuple[np.ndarray, dict[str, Any], Any]]:
        """Solve `members` a chunk at a time, and yield each chunk's indices, values and statuses."""
        # The shape follows the group and not the members still pending, or each halving would compile again.
        share = math.ceil(math.prod(batch.group.sizes) / len(self.devices))
        width = min(math.ceil(chunk / len(self.devices)) if chunk else _WIDTH, share)
        rows = 1 if chunk else max(1, min(_MAX_ROWS, share // (_MIN_CALLS * width)))
        chunking = Chunking(width, rows, is_fixed=bool(chunk))
        for at, results in map_chunks(BatchSolver.solve, batch, draws=members, chunking=chunking, devices=self.devices):
            yield members[at], *results


def _gap(results: EnsembleResults, places: np.ndarray, values: dict[str, np.ndarray]) -> Array:
    """Return each member's disagreement between `values`, which begin with the initial ones, and those stored."""
    stored = {name: results.values[name][places] for name in values}
    return disagreement(stored, {k: v[:, 1:] for k, v in values.items()}, {k: v[:, 0] for k, v in values.items()}, 1)
