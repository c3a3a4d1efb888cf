"""A whole run on one grid, as one compiled program."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmal._types import Array, Number
from jaxmal.models.base import Values
from jaxmal.solving.delays import past
from jaxmal.solving.delays.grid import Grid, Piece, in_precision
from jaxmal.solving.delays.layout import Layout
from jaxmal.solving.delays.passage import WHOLE_CELL, Rates
from jaxmal.solving.delays.routes import READ
from jaxmal.solving.problem import InitialValues, Ready, prepare, status_of
from jaxmal.solving.stepping import Carry, Contents, Stepper, StepWeights
from jaxmal.solving.trajectory import Trajectory

T = TypeVar("T")

_BLOCK = 256


#: The states, and each channel's total inflow and outflow.
Reported = tuple[dict[str, Number], Values, Values]
#: What is reported after each step, and each channel's rates in its cell.
_Reports = tuple[Reported, dict[str, Rates]]


@eqx.filter_jit
def march(problem: InitialValues, grid: Grid, layouts: Mapping[str, Layout]) -> Trajectory:
    """`grid.count` is a plain number if the grid is full, and an array if it has room to spare."""
    capacity = grid.count if grid.pieces is None else len(grid.closings)
    ready = prepare(problem, grid, layouts, capacity, np.float64)
    last, (path, cells) = _steps(ready, grid)

    def at_outputs(first: jax.Array, later: jax.Array) -> jax.Array:
        return jnp.where(grid.outputs == 0, first, later[jnp.maximum(grid.outputs - 1, 0)])

    states, inflow, outflow = jax.tree.map(at_outputs, _reported(ready.first.contents), path)
    records = {}
    for name, channel in problem.model.channels().items():
        steps = slice(capacity) if grid.pieces is None else grid.closings - 1
        rates = [None if nodes is None else jnp.stack(nodes)[:, steps] for nodes in cells[name]]
        run = (rates[0], channel.decay if rates[1] is None else rates[1], 1.0 if rates[2] is None else rates[2])
        records[name] = past.extended(ready.records[name], run, grid.step, grid.count)
    end = past.End(problem.times[-1], last.contents.states, grid.step, records, last.contents.stages)
    status = status_of(ready, last, problem.tolerance)
    return Trajectory(problem.times, states, inflow, outflow, status, end, tuple(problem.model.states))


def march_to_outputs(
    problem: InitialValues, grid: Grid, layouts: Mapping[str, Layout], capacity: int, dtype: DTypeLike
) -> tuple[Reported, jax.Array]:
    """What `march` reports, and its status, keeping nothing between outputs. It has no reverse mode."""
    ready = prepare(problem, grid, layouts, capacity, dtype)
    stepper = ready.stepper
    whole = _whole_cell_weights(stepper, dtype) if grid.pieces is None else None

    def advance(index: jax.Array, carry: Carry) -> Carry:
        if whole is not None:
            return stepper.advance(carry, WHOLE_CELL._replace(cell=index), whole)[0]
        piece = jax.tree.map(lambda column: jnp.asarray(column)[index], grid.pieces)
        return stepper.advance(carry, *_cut_inputs(piece, stepper.weights(piece), dtype))[0]

    def to_output(carry: Carry, steps: tuple[jax.Array, jax.Array]) -> tuple[Carry, Reported]:
        carry = jax.lax.fori_loop(*steps, advance, carry)
        return carry, _reported(carry.contents)

    bounds = jnp.pad(grid.outputs, (1, 0)).astype(jnp.int32)
    last, reported = jax.lax.scan(to_output, ready.first, (bounds[:-1], bounds[1:]))
    return reported, status_of(ready, last, problem.tolerance)


def _reported(contents: Contents) -> Reported:
    return contents.states, contents.inflow, contents.outflow


def _steps(ready: Ready, grid: Grid) -> tuple[Carry, _Reports]:
    """The last carry, and what is reported after each step."""
    stepper, dtype = ready.stepper, np.float64

    def advance(carry: Carry, piece: Piece, weights: StepWeights) -> tuple[Carry, _Reports]:
        carry, cells = stepper.advance(carry, piece, weights)
        return carry, (_reported(carry.contents), in_precision(cells, dtype))

    def scan(body: Callable[[Carry, T], tuple[Carry, _Reports]], carry: Carry, inputs: T) -> tuple[Carry, _Reports]:
        policy = jax.checkpoint_policies.save_only_these_names(READ)
        return jax.lax.scan(jax.checkpoint(body, prevent_cse=False, policy=policy), carry, inputs)

    def cut_steps(carry: Carry, pieces: Piece) -> tuple[Carry, _Reports]:
        weights = jax.tree.map(lambda column: jnp.moveaxis(column, -1, 0), stepper.weights(pieces))
        return scan(lambda carry, step: advance(carry, *step), carry, _cut_inputs(pieces, weights, dtype))

    first = ready.first
    if grid.pieces is not None:
        return _in_blocks(cut_steps, first, grid.pieces, grid.count)
    weights = _whole_cell_weights(stepper, dtype)
    cells = jnp.arange(grid.count, dtype=jnp.int32)
    return scan(lambda carry, cell: advance(carry, WHOLE_CELL._replace(cell=cell), weights), first, cells)


def _cut_inputs(piece: Piece, weights: StepWeights, dtype: DTypeLike) -> tuple[Piece, StepWeights]:
    return in_precision((piece._replace(cell=piece.cell.astype(jnp.int32)), weights), dtype)


def _whole_cell_weights(stepper: Stepper, dtype: DTypeLike) -> StepWeights:
    return jax.tree.map(_entries, in_precision(stepper.weights(WHOLE_CELL), dtype))


def _entries(array: Array) -> Array | list:
    """An array as lists of separate numbers, which vectorise over a batch."""
    return [_entries(part) for part in array] if array.ndim else array


def _in_blocks(
    steps: Callable[[Carry, Piece], tuple[Carry, _Reports]], first: Carry, pieces: Piece, count: int | Array
) -> tuple[Carry, _Reports]:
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

    def block(carry: Carry, pieces: Piece) -> tuple[Carry, _Reports]:
        if isinstance(count, int):
            return steps(carry, pieces)
        shapes = steps.eval_shape(carry, pieces)[1]
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return jax.lax.cond(pieces.cell[0] < count, steps, lambda carry, _: (carry, blank), carry, pieces)

    last, reports = jax.lax.scan(jax.checkpoint(block, prevent_cse=False), first, padded)
    return last, jax.tree.map(lambda column: column.reshape(-1), reports)
