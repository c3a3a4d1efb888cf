"""Integrating an initial value problem once, on one history grid.

A plain call goes through `diffrax.diffeqsolve`. Under jit, vmap or grad the same solver is stepped by `lax.scan`,
whose gradient runs and compiles several times faster.
"""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from jaxmal._fusing import fused
from jaxmal._runtime import fresh, is_traced, is_tracing
from jaxmal._types import Array, Flag, Number
from jaxmal.models.base import Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import broadcast, per_element
from jaxmal.models.parameters import in_range
from jaxmal.solving.delays import past
from jaxmal.solving.delays.channel import CellRates, DiscreteChannel, discretise_channel
from jaxmal.solving.delays.grid import WHOLE_CELL, HistoryGrid, Substep, in_precision, jumps_of
from jaxmal.solving.delays.kernels import HISTORY_READ
from jaxmal.solving.delays.layout import HistoryLayout
from jaxmal.solving.runge_kutta import AugmentedState, ChainField, HistoryRK4, HistoryState, StepWeights
from jaxmal.solving.trajectory import Status, Trajectory

#: The most steps that an adaptive solver may take.
MAX_ADAPTIVE_STEPS = 2**17
#: Reverse mode stores the state once in so many substeps, and recomputes those between.
_CHECKPOINT_STEPS = 256
#: It stores a large state less often, to stay near this many numbers, but at least so many times.
_CHECKPOINT_NUMBERS = 2**25
_LEAST_CHECKPOINTS = 16
#: For a later run, a run keeps the rates of this many cells times elements, or the cells that it reads if that is more.
_KEPT_RATES = 2**20

_Carry = tuple[AugmentedState, HistoryState]


class InitialValueProblem(NamedTuple):
    """What is to be solved. `past_days` is how much of its past each channel reads."""

    model: Model
    initial: dict[str, Number]
    history: past.History
    times: Any
    past_days: Values
    tolerance: Number
    fingerprint: Hashable = None


class DiscreteProblem(NamedTuple):
    """A problem on a grid, ready for its first step."""

    solver: HistoryRK4
    term: diffrax.ODETerm
    y0: AugmentedState
    records: dict[str, past.RateRecord]
    overreach: Number  # the share of the outflow that would come from beyond the stored history
    is_stable: Flag  # whether the step is short enough for the chains
    is_in_range: Flag


def discretise(
    problem: InitialValueProblem,
    grid: HistoryGrid,
    layouts: Mapping[str, HistoryLayout],
    capacity: int,
    dtype: DTypeLike = float,
) -> DiscreteProblem:
    """Build the solver and the initial state for a run of at most `capacity` cells."""
    model = problem.model
    history = problem.history
    records = {}
    starts = {}
    for name, channel in model.channels().items():
        layout = layouts[name]
        records[name] = past.record_of(
            history, model, problem.initial, name, grid.start, grid.step, layout.cells, problem.past_days[name]
        )
        starts[name] = discretise_channel(
            channel,
            layout,
            records[name],
            grid,
            capacity=capacity,
            is_empty=past.is_empty(history),
            earlier_stages=history.stages[name] if isinstance(history, past.End) else None,
        )
    channels = {name: start.channel for name, start in starts.items()}
    solver = HistoryRK4.of(model, grid, channels, {name: start.state for name, start in starts.items()}, dtype)
    zeros = {name: broadcast(0.0, channel.shape) for name, channel in channels.items()}
    stages = {name: start.stages for name, start in starts.items()}
    y0 = AugmentedState(dict(problem.initial), stages, zeros, zeros, {}, {})
    overreach = sum(start.overreach for start in starts.values())
    is_stable = jnp.array([start.is_stable for start in starts.values()]).all()
    term = diffrax.ODETerm(ChainField(solver.model, solver.channels, problem.fingerprint))
    return DiscreteProblem(solver, term, in_precision(y0, dtype), records, overreach, is_stable, in_range(model))


def integrate(problem: InitialValueProblem, grid: HistoryGrid, layouts: Mapping[str, HistoryLayout]) -> Trajectory:
    """Solve `problem` with `HistoryRK4`, by `diffeqsolve` unless the call is traced."""
    if not is_tracing(problem, grid):
        run = _integrate(problem, grid, layouts, by_scan=False)
        if not is_traced(run):  # a coefficient that is a plain function may close over a traced value
            return run
    return _integrate(problem, grid, layouts, by_scan=True)


@eqx.filter_jit
def _integrate(
    problem: InitialValueProblem, grid: HistoryGrid, layouts: Mapping[str, HistoryLayout], *, by_scan: bool
) -> Trajectory:
    capacity = grid.count if grid.substeps is None else len(grid.closings)
    discrete = discretise(problem, grid, layouts, capacity)
    solver = discrete.solver
    cell_rates = {name: channel.each(DiscreteChannel.zero_rates) for name, channel in solver.channels.items()}
    y0 = discrete.y0._replace(cell_rates=in_precision(cell_rates, float))
    cells = _kept_cells(problem.model, layouts, grid.count, capacity)
    (y1, solver_state), path = (
        _scan(solver, y0) if by_scan else fused(_diffeqsolve)(solver, discrete.term, y0, len(cells))
    )
    steps = jnp.minimum(grid.outputs, solver_state.steps_taken)  # steps of no length at the end are not taken
    if by_scan:
        rows = jnp.maximum(steps - 1, 0), cells if grid.substeps is None else grid.closings[cells] - 1
    else:
        rows = jnp.searchsorted(grid.outputs, steps), cells % (len(cells) + 1)

    def at_outputs(initial: jax.Array, later: jax.Array) -> jax.Array:
        return jnp.where((steps == 0).reshape(-1, *[1] * initial.ndim), initial, later[rows[0]])

    outputs = jax.tree.map(at_outputs, _reported(None, y0, None), _reported(None, path, None))
    by_cell = {
        name: CellRates(*(None if nodes is None else jnp.stack(nodes)[:, rows[1]] for nodes in rates))
        for name, rates in path.cell_rates.items()
    }
    status = _status(discrete, y1, solver_state, problem.tolerance)
    return _trajectory(problem, discrete, outputs, y1, by_cell, status)


def _kept_cells(model: Model, layouts: Mapping[str, HistoryLayout], count: int | Array, capacity: int) -> jax.Array:
    """Return the cells whose rates a run keeps: all of them, or the latest if all would take too much memory."""
    most = max([_KEPT_RATES // max(channel_layout(model).size, 1), *(layout.cells for layout in layouts.values())])
    kept = min(capacity, most)
    return jnp.maximum(count - kept, 0) + jnp.arange(kept)


class GridController(diffrax.AbstractStepSizeController):
    """Steps to each of `edges` in turn, until the end of the solve, and keeps what a run reports.

    Unlike `diffrax.StepTo` it allows repeated edges, and spare ones after the end. So one compiled program serves
    every step size that the search for a tolerance tries.

    Each step overwrites the rows of the next output and of its cell, so memory does not grow with the steps. Saving at
    given times would instead add run-time checks, which keep a program out of JAX's disk cache.
    """

    edges: Float[Array, " edge"]
    cells: Int[Array, " step"]
    outputs: Int[Array, " output"]  # the steps taken by each
    following: Int[Array, " output"]  # the first output that comes after more steps
    blank: AugmentedState

    def wrap(self, direction: Any) -> "GridController":
        return self

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, func: Any, error_order: Any) -> tuple:
        return self.edges[1], (0, jnp.sum(self.outputs == 0), self.blank)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1_candidate: Any, args: Any, y_error: Any, error_order: Any, state: Any
    ) -> tuple:
        step, output, kept = state

        def written(place: Array, rows: Array, value: Array) -> Array:
            row = jax.lax.rem(place, jnp.full_like(place, len(rows)))
            return jax.lax.dynamic_update_index_in_dim(rows, value, row, 0, allow_negative_indices=False)

        outputs = jax.tree.map(partial(written, output), *(_reported(t1, y, args) for y in (kept, y1_candidate)))
        rates = jax.tree.map(partial(written, self.cells[step]), kept.cell_rates, y1_candidate.cell_rates)
        output = jnp.where(self.outputs[output] == step + 1, self.following[output], output)
        state = step + 1, output, outputs._replace(cell_rates=rates)
        return True, t1, self.edges[step + 2], False, state, diffrax.RESULTS.successful


def _reported(t: Any, y: AugmentedState, args: Any) -> AugmentedState:
    return y._replace(stages={}, cell_rates={})


def _solved(
    term: diffrax.ODETerm, solver: diffrax.AbstractSolver, y0: AugmentedState, saved: dict[str, Any], **options: Any
) -> tuple[AugmentedState, Any]:
    """Return the final state, and the solution with what is `saved`."""
    # diffrax cannot save a PyTree that holds None or an empty tuple, so it saves the leaves.
    saved = saved | {"end": diffrax.SubSaveAt(t1=True, fn=lambda t, y, args: jax.tree.leaves(y))}
    saveat = diffrax.SaveAt(subs=saved, solver_state=True, controller_state=True)
    solution: Any = diffrax.diffeqsolve(term, solver, dt0=None, y0=y0, saveat=saveat, throw=False, **options)
    return jax.tree.unflatten(jax.tree.structure(y0), [leaf[0] for leaf in solution.ys["end"]]), solution


def _diffeqsolve(
    solver: HistoryRK4, term: diffrax.ODETerm, y0: AugmentedState, kept: int
) -> tuple[_Carry, AugmentedState]:
    """Return the last carry, and the rows that `GridController` keeps for the outputs and the last `kept` cells."""
    grid = solver.grid
    substeps = grid.substeps or WHOLE_CELL._replace(cell=jnp.arange(grid.count))
    edges = grid.step * jnp.pad(substeps.cell + substeps.end, (1, 0))

    def blank(values: Any, rows: int) -> Any:
        return jax.tree.map(lambda value: jnp.zeros((rows, *value.shape), value.dtype), values)

    rows = blank(_reported(None, y0, None), len(grid.outputs))._replace(cell_rates=blank(y0.cell_rates, kept + 1))
    following = jnp.searchsorted(grid.outputs, grid.outputs, side="right")
    y1, solution = _solved(
        term,
        solver,
        y0,
        {},
        t0=0.0,
        t1=edges[grid.outputs[-1]],
        stepsize_controller=GridController(edges, substeps.cell, grid.outputs, following, rows),
        adjoint=diffrax.ForwardMode(),  # a plain while loop
        max_steps=len(edges) - 1,
    )
    return (y1, solution.solver_state), solution.controller_state[-1]


def _first_carry(solver: HistoryRK4, y0: AugmentedState) -> _Carry:
    return y0, solver.init(None, 0.0, 0.0, y0, None)


def _step(solver: HistoryRK4, carry: _Carry, args: tuple[Substep, StepWeights]) -> _Carry:
    """Call `solver.step`, which takes its times from the substep in `args`."""
    y0, solver_state = carry
    y1, _, _, solver_state, _ = solver.step(None, 0.0, 0.0, y0, args, solver_state, False)
    return y1, solver_state


def _scan(solver: HistoryRK4, y0: AugmentedState) -> tuple[_Carry, AugmentedState]:
    """Return the last carry and `y` after each step, from a loop that is quick to differentiate."""
    grid = solver.grid
    first = _first_carry(solver, y0)
    if grid.substeps is None:
        return _scan_steps(solver, first, solver.step_arguments, jnp.arange(grid.count, dtype=jnp.int32))
    return _scan_in_blocks(solver, first, grid.substeps)


def _scan_steps(solver: HistoryRK4, first: _Carry, arguments_of: Any, rows: Any) -> tuple[_Carry, AugmentedState]:
    """Take a step with `arguments_of(row)` for each of `rows`. Return the last carry, and `y` after each step."""

    def body(carry: _Carry, row: Any) -> tuple[_Carry, AugmentedState]:
        carry = _step(solver, carry, arguments_of(row))
        return carry, carry[0]._replace(stages={})

    policy = jax.checkpoint_policies.save_only_these_names(HISTORY_READ)
    return fused(jax.lax.scan)(jax.checkpoint(body, prevent_cse=False, policy=policy), first, rows)


def _scan_in_blocks(solver: HistoryRK4, first: _Carry, substeps: Substep) -> tuple[_Carry, AugmentedState]:
    """Scan `substeps` a block at a time, which bounds the memory of reverse mode and lets spare blocks be skipped."""
    count = solver.grid.count
    total = len(substeps.cell)
    most = max(_LEAST_CHECKPOINTS, _CHECKPOINT_NUMBERS // sum(map(jnp.size, jax.tree.leaves(first))))
    blocks = min(-(-total // _CHECKPOINT_STEPS), most)
    size = -(-total // blocks)

    def in_blocks(column: Array, padding: Number) -> jax.Array:
        return jnp.pad(column, (0, blocks * size - total), constant_values=padding).reshape(blocks, size)

    @jax.jit
    def run_block(carry: _Carry, block: Substep) -> tuple[_Carry, AugmentedState]:
        rows = solver.weighted(block)
        return _scan_steps(solver, carry, lambda row: row, rows)

    def run_unless_spare(carry: _Carry, block: Substep) -> tuple[_Carry, AugmentedState]:
        if isinstance(count, int):
            return run_block(carry, block)
        blank = jax.tree.map(jnp.zeros_like, run_block.eval_shape(carry, block)[1])
        return jax.lax.cond(block.cell[0] < count, run_block, lambda carry, _: (carry, blank), carry, block)

    padded = jax.tree.map(in_blocks, substeps, Substep(count, 0.0, 0.0, False))
    last, path = jax.lax.scan(jax.checkpoint(run_unless_spare, prevent_cse=False), first, padded)
    return last, jax.tree.map(lambda rows: jax.lax.collapse(rows, 0, 2), path)


def integrate_outputs(discrete: DiscreteProblem, tolerance: Number) -> tuple[AugmentedState, jax.Array]:
    """Return the state at each output time and the status, storing nothing else. This has no reverse mode."""
    solver = discrete.solver

    def take_step(index: jax.Array, carry: _Carry) -> _Carry:
        return _step(solver, carry, solver.step_arguments(index))

    def to_output(carry: _Carry, steps: tuple[jax.Array, jax.Array]) -> tuple[_Carry, AugmentedState]:
        carry = jax.lax.fori_loop(*steps, take_step, carry)
        return carry, _reported(None, carry[0], None)

    bounds = jnp.pad(solver.grid.outputs, (1, 0)).astype(jnp.int32)
    last, outputs = fused(jax.lax.scan)(to_output, _first_carry(solver, discrete.y0), (bounds[:-1], bounds[1:]))
    return outputs, _status(discrete, *last, tolerance)


def pid_controller(tolerance: Number, jumps: Array, longest_step: Number | None = None) -> Any:
    """Return a step size controller that keeps the global error within about `tolerance`."""
    rtol = tolerance / 100
    return diffrax.PIDController(rtol=rtol, atol=rtol / 1000, dtmax=longest_step, jump_ts=jumps if len(jumps) else None)  # type: ignore[call-arg]


@eqx.filter_jit
def integrate_chains(
    problem: InitialValueProblem,
    grid: HistoryGrid,
    layouts: Mapping[str, HistoryLayout],
    solver: diffrax.AbstractSolver,
    longest_step: Number,
) -> Trajectory:
    """Solve a model whose latencies are all chains with one of diffrax's adaptive solvers.

    `grid` does not set the steps. It only records each channel's rates, so that another run can continue this one.
    """
    model = problem.model
    discrete = discretise(problem, grid, layouts, grid.count)

    def rates(t: Any, y: AugmentedState, args: None) -> dict[str, jax.Array]:
        return {name: jnp.stack(past.rates_at(model, name, t, y.states)) for name in model.channels()}

    end = jnp.maximum(problem.times[-1], grid.start + grid.step * grid.count)
    cells = _kept_cells(model, layouts, grid.count, grid.count)
    nodes = grid.start + grid.step * (cells[:, None] + fresh(past.INSET_NODES)).ravel()
    saved = {
        "outputs": diffrax.SubSaveAt(ts=problem.times, fn=_reported),
        "rates": diffrax.SubSaveAt(ts=jnp.minimum(nodes, end), fn=rates),
    }
    controller = pid_controller(problem.tolerance, jumps_of(model), longest_step)
    options = {"t0": grid.start, "t1": end, "stepsize_controller": controller, "max_steps": MAX_ADAPTIVE_STEPS}
    y1, solution = _solved(discrete.term, solver, discrete.y0, saved, **options)
    by_cell = {}
    for name, channel in discrete.solver.channels.items():
        inflow, decay, speed = solution.ys["rates"][name].reshape(len(cells), 3, 3, *channel.shape).swapaxes(0, 2)
        by_cell[name] = CellRates(
            inflow, decay if channel.decay_varies else None, speed if channel.speed_varies else None
        )
    status = _first_fault(discrete, y1, {Status.INACCURATE: solution.result != diffrax.RESULTS.successful})
    return _trajectory(problem, discrete, solution.ys["outputs"], y1, by_cell, status)


def _first_fault(discrete: DiscreteProblem, y1: AugmentedState, faults: Mapping[Status, Flag]) -> jax.Array:
    is_finite = jnp.isfinite(state_layout(discrete.solver.model).flatten(y1.states, "field")).all()
    faults = {Status.OUT_OF_RANGE: jnp.logical_not(discrete.is_in_range), **faults, Status.NOT_FINITE: ~is_finite}
    return jnp.select(list(faults.values()), [status.value for status in faults], Status.OK.value)


def _status(discrete: DiscreteProblem, y1: AugmentedState, solver_state: HistoryState, tolerance: Number) -> jax.Array:
    overreach = discrete.overreach
    for name, channel in discrete.solver.channels.items():
        if channel.clocked:
            overreach += sum(jnp.max(history.overreach) for history in solver_state.channels[name].histories)
    return _first_fault(
        discrete, y1, {Status.BEYOND_REACH: overreach > tolerance, Status.UNSTABLE: jnp.logical_not(discrete.is_stable)}
    )


def _trajectory(
    problem: InitialValueProblem,
    discrete: DiscreteProblem,
    outputs: AugmentedState,
    y1: AugmentedState,
    by_cell: Mapping[str, CellRates],
    status: jax.Array,
) -> Trajectory:
    """Package a run, with the record of its channels that a later run needs to continue it."""
    grid = discrete.solver.grid
    records = {}
    for name, channel in problem.model.channels().items():
        record = discrete.records[name]
        shape = discrete.solver.channels[name].shape
        inflow, decay, speed = by_cell[name]
        decay = broadcast(channel.decay, shape) if decay is None else decay
        rates = inflow, decay, broadcast(1.0, shape) if speed is None else speed
        records[name] = per_element(partial(past.extended, step=grid.step, count=grid.count), shape)(record, rates)
    end = past.End(problem.times[-1], y1.states, grid.step, records, y1.stages)
    saved: Any = outputs
    return Trajectory(
        problem.times, saved.states, saved.inflow, saved.outflow, status, end, state_layout(problem.model)
    )
