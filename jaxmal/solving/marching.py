"""A whole run on one grid, as one compiled program."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal.models import Model
from jaxmal.solving import past
from jaxmal.solving.assembly import assemble
from jaxmal.solving.grid import Grid, Piece, in_precision
from jaxmal.solving.layout import Layout
from jaxmal.solving.passage import WHOLE_CELL
from jaxmal.solving.routes import READ
from jaxmal.solving.stepping import Carry, Contents, Stepper, StepWeights
from jaxmal.solving.trajectory import Status, Trajectory

_BLOCK = 256


class Problem(NamedTuple):
    """What is to be solved. `days` is how much of its past each channel reads."""

    model: Model
    initial: dict[str, Any]
    history: past.History
    times: Any
    days: dict[str, Any]
    tolerance: Any


class Ready(NamedTuple):
    """A problem at its first instant."""

    stepper: Stepper
    first: Carry
    records: dict[str, past.Record]
    overreach: Any
    stable: Any


def prepare(problem: Problem, grid: Grid, layouts: Mapping[str, Layout], capacity: int, dtype: Any) -> Ready:
    model, initial, history = problem[:3]
    records, starts = {}, {}
    for name, channel in model.channels().items():
        layout = layouts[name]
        records[name] = past.record_of(
            history, model, initial, name, grid.start, grid.step, layout.cells, problem.days[name]
        )
        starts[name] = assemble(
            channel,
            layout,
            records[name],
            grid.step,
            grid.step * grid.count,
            capacity=capacity,
            cut=grid.pieces is not None,
            empty=past.is_empty(history),
            carried=history.stages[name] if isinstance(history, past.End) else None,
        )
    passages = {name: start.passage for name, start in starts.items()}
    shares = {name: passage.same_cell_shares() for name, passage in passages.items()}
    zeros = dict.fromkeys(starts, 0.0)
    stepper, contents, memories = in_precision(
        (
            Stepper(model, passages, shares, grid.start, grid.step),
            Contents(dict(initial), {name: start.stages for name, start in starts.items()}, zeros, zeros),
            {name: start.memory for name, start in starts.items()},
        ),
        dtype,
    )
    overreach = sum(start.overreach for start in starts.values())
    return Ready(stepper, Carry(contents, memories, jnp.ones((), dtype)), records, overreach, jnp.array([s.stable for s in starts.values()]).all())


@eqx.filter_jit
def march(problem: Problem, grid: Grid, layouts: Mapping[str, Layout], dtype: Any = np.float64) -> Trajectory:
    """`grid.count` is a plain number if the grid is full, and an array if it has room to spare."""
    capacity = grid.count if grid.pieces is None else len(grid.closings)
    ready = prepare(problem, grid, layouts, capacity, dtype)
    (contents, memories, _), (path, cells) = _steps(ready, grid, dtype)

    def at_outputs(first: Any, later: Any) -> Any:
        return jnp.where(grid.outputs == 0, first, later[jnp.maximum(grid.outputs - 1, 0)])

    states, inflow, outflow = jax.tree.map(at_outputs, _reported(ready.first.contents), path)
    overreach, records = ready.overreach, {}
    for name, channel in problem.model.channels().items():
        if ready.stepper.passages[name].clocked:
            overreach += sum(ledger.overreach for ledger in memories[name].histories)
        steps = slice(capacity) if grid.pieces is None else grid.closings - 1
        rates = [None if nodes is None else jnp.stack(nodes)[:, steps] for nodes in cells[name]]
        run = (rates[0], channel.decay if rates[1] is None else rates[1], 1.0 if rates[2] is None else rates[2])
        records[name] = past.extended(ready.records[name], run, grid.step, grid.count)
    finite = jnp.isfinite(jnp.stack([*contents.states.values(), *contents.outflow.values()])).all()
    status = jnp.select(
        [overreach > problem.tolerance, ~ready.stable, ~finite],
        [Status.BEYOND_REACH.value, Status.UNSTABLE.value, Status.NOT_FINITE.value],
        Status.OK.value,
    )
    end = past.End(problem.times[-1], contents.states, grid.step, records, contents.stages)
    return Trajectory(problem.times, states, inflow, outflow, status, end, tuple(problem.model.states))


def _reported(contents: Contents) -> tuple[Any, Any, Any]:
    return contents.states, contents.inflow, contents.outflow


def _steps(ready: Ready, grid: Grid, dtype: Any) -> tuple[Any, Any]:
    """The last carry, and what is reported after each step."""
    stepper = ready.stepper

    def advance(carry: Any, piece: Piece, weights: StepWeights) -> tuple[Any, Any]:
        carry, cells = stepper.advance(carry, piece, weights)
        return carry, (_reported(carry.contents), in_precision(cells, dtype))

    def scan(body: Any, carry: Any, inputs: Any) -> tuple[Any, Any]:
        policy = jax.checkpoint_policies.save_only_these_names(READ)
        return jax.lax.scan(jax.checkpoint(body, prevent_cse=False, policy=policy), carry, inputs)

    def cut_steps(carry: Any, pieces: Piece) -> tuple[Any, Any]:
        weights = jax.tree.map(lambda column: jnp.moveaxis(column, -1, 0), stepper.weights(pieces))
        inputs = in_precision((pieces._replace(cell=pieces.cell.astype(jnp.int32)), weights), dtype)
        return scan(lambda carry, step: advance(carry, *step), carry, inputs)

    first = ready.first
    if grid.pieces is not None:
        return _in_blocks(cut_steps, first, grid.pieces, grid.count)
    weights = jax.tree.map(_entries, in_precision(stepper.weights(WHOLE_CELL), dtype))
    cells = jnp.arange(grid.count, dtype=jnp.int32)
    return scan(lambda carry, cell: advance(carry, WHOLE_CELL._replace(cell=cell), weights), first, cells)


def _entries(array: Any) -> Any:
    """An array as lists of separate numbers, which vectorise over a batch."""
    return [_entries(part) for part in array] if array.ndim else array


def _in_blocks(steps: Any, first: Any, pieces: Piece, count: Any) -> tuple[Any, Any]:
    """Run `steps` a block at a time. That bounds the memory of reverse mode, and lets spare room be skipped."""
    total = len(pieces.cell)
    blocks = -(-total // _BLOCK)
    size = -(-total // blocks)
    padded = Piece(
        *(
            jnp.pad(column, (0, blocks * size - total), constant_values=filler).reshape(blocks, size)
            for column, filler in zip(pieces, (count, 0.0, 0.0, False), strict=True)
        )
    )
    steps = jax.jit(steps)

    def block(carry: Any, pieces: Piece) -> tuple[Any, Any]:
        if isinstance(count, int):
            return steps(carry, pieces)
        shapes = steps.eval_shape(carry, pieces)[1]
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return jax.lax.cond(pieces.cell[0] < count, steps, lambda carry, _: (carry, blank), carry, pieces)

    last, reports = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), first, padded)
    return last, jax.tree.map(lambda column: column.reshape(-1), reports)
