"""The evenly spaced grid on which histories are stored, and the solver's steps on it.

A step is a whole cell of the grid, unless an output time or a jump falls inside the cell and cuts it into substeps.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmal._compiling import parts_of
from jaxmal._runtime import fresh, is_traced
from jaxmal._types import Array, Flag, Number
from jaxmal.drivers.coefficients import Interpolated
from jaxmal.models.base import Model

T = TypeVar("T")

_ROUNDING = 1e-9


class Substep(NamedTuple):
    """One step of the solver, from the fraction `begin` to the fraction `end` of a cell, which it may close."""

    cell: Any
    begin: Number
    end: Number
    closes: Flag


WHOLE_CELL = Substep(None, 0.0, 1.0, True)


def on_closing(substep: Substep, closed: T, still_open: T) -> T:
    """Return `closed` if `substep` ends its cell, and otherwise `still_open`."""
    if substep.closes is True:
        return closed
    return jax.tree.map(lambda new, old: jnp.where(substep.closes, new, old), closed, still_open)


class HistoryGrid(NamedTuple):
    """`count` cells of `step` days from `start`. With no `substeps`, each cell is one step.

    `count` is a Python integer if the arrays are full, and an array if they have spare capacity. `outputs` and
    `closings` are the number of steps taken by each output time and by the end of each cell.
    """

    start: Number
    step: Number
    count: Any
    outputs: Array
    substeps: Substep | None = None
    closings: Any = None


def jumps_of(model: Model, *, kinks: bool = False) -> Array:
    """Return the times at which any coefficient jumps and, with `kinks`, the knots of interpolated ones."""
    parts = {id(part): part for part in parts_of((model, model.channels()))}.values()
    with jax.ensure_compile_time_eval():  # known dates stay known under jit
        found = [times for part in parts if (times := getattr(part, "jumps", None)) is not None]
    if kinks:
        found += [part.times for part in parts if isinstance(part, Interpolated)]
    xp = jnp if is_traced(found) else np
    return xp.concatenate([np.zeros(0), *(xp.ravel(xp.asarray(times, dtype=float)) for times in found)])


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) < _ROUNDING))


def cell_count(offsets: np.ndarray, longest_step: float) -> int:
    """Return the fewest cells no longer than `longest_step`, or a few more if every output then ends a cell."""
    span = offsets[-1]
    fewest = max(1, math.ceil(span / longest_step - _ROUNDING))
    gaps = np.diff(offsets, prepend=0.0)
    intervals = round(span / gaps[gaps > 0].min())
    aligned = intervals * math.ceil(fewest / intervals)
    return aligned if aligned <= 1.25 * fewest + len(offsets) and _are_whole(offsets / span * aligned) else fewest


def _known_cuts(start: float, offsets: np.ndarray, jumps: Array) -> np.ndarray:
    days = np.zeros(0) if is_traced(jumps) else np.asarray(jumps) - start
    return np.unique(np.concatenate([[0.0], offsets, days[(days > 0) & (days < offsets[-1])]]))


def needs_cuts(start: float, offsets: np.ndarray, jumps: Array, count: int) -> bool:
    """Return whether an output or a jump may fall inside one of `count` cells."""
    return is_traced(jumps) or not _are_whole(_known_cuts(start, offsets, jumps) / (offsets[-1] / count))


def whole_grid(start: float, offsets: np.ndarray, count: int | Array) -> HistoryGrid:
    """Return a grid of `count` cells with no substeps. `offsets` are the days from `start` to each output."""
    step = offsets[-1] / count
    return HistoryGrid(start, step, count, np.round(offsets / step).astype(int))


def even_grid(start: float, offsets: np.ndarray, jumps: Array, count: int) -> HistoryGrid:
    """Return a grid of `count` cells, with substeps only if it needs them."""
    if needs_cuts(start, offsets, jumps, count):
        return cut_grid(start, offsets, jumps, count, count)
    return whole_grid(start, offsets, count)


def with_probes(start: float, offsets: np.ndarray, jumps: Array, first: int, count: int | Array) -> Array:
    """Return `jumps` and, at every other halving of `first` cells, the midpoints of cuts that are closer than a cell.

    Halving the cells does not shorten the steps between such cuts, so two runs would agree whatever their error.
    """
    cuts = _known_cuts(start, offsets, jumps)
    gaps = np.diff(cuts)
    probes = start + (cuts[:-1] + gaps / 2)[gaps < 0.75 * offsets[-1] / first]
    xp: ModuleType = jnp if is_traced((jumps, count)) else np
    odd = xp.round(xp.log2(count / first)) % 2 == 1
    return xp.concatenate([jumps, xp.where(odd, probes, start)])


def cut_grid(start: float, offsets: np.ndarray, jumps: Array, count: int | Array, capacity: int) -> HistoryGrid:
    """Return a grid with substeps, and with room for `capacity` cells so that one program serves many step sizes."""
    xp: ModuleType = jnp if is_traced((jumps, count)) else np
    step = offsets[-1] / count
    edges = np.arange(1.0, capacity + 1)
    inside = (jumps > start) & (jumps < start + offsets[-1])
    cuts = xp.concatenate([offsets / offsets[-1] * count, xp.where(inside, (jumps - start) / step, 0.0)])
    exact = jax.lax.stop_gradient(cuts) if is_traced(cuts) else cuts
    # A cut within rounding of an edge moves onto it. `diffeqsolve` would skip so short a last step.
    is_on_edge = xp.abs(exact - xp.round(exact)) < xp.maximum(_ROUNDING, 1e-13 * count)
    cuts = cuts + xp.where(is_on_edge, xp.round(exact) - exact, 0.0)
    ends = xp.concatenate([edges, cuts])
    # Ties keep this order, so a substep of no length lies just before its jump and carries the jump's derivative.
    order = xp.argsort(ends, stable=True)
    rank = xp.argsort(order, stable=True) + 1
    ends = xp.where(ends[order] > count, count, ends[order])
    closes = order < count
    cell = xp.cumsum(closes) - closes
    substeps = Substep(cell, xp.concatenate([np.zeros(1), ends[:-1]]) - cell, ends - cell, closes)
    return HistoryGrid(start, step, count, rank[capacity : capacity + len(offsets)], substeps, rank[:capacity])


def as_arrays(tree: T) -> T:
    """Return `tree` with arrays for its floats, so that new values need no new compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, fresh(tree))


def in_precision(tree: T, dtype: DTypeLike) -> T:
    """Return `tree` with every float as an array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, as_arrays(tree))
