"""The even grid on which history is kept, cut into pieces wherever an output or a jump falls inside a cell."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxmal._runtime import is_traced
from jaxmal._types import Array, Flag, Number
from jaxmal.drivers.coefficients import Interpolated
from jaxmal.models.base import Model

T = TypeVar("T")

_ROUNDING = 1e-9


class Piece(NamedTuple):
    """One step of the solver: from the fraction `begin` to the fraction `end` of a cell."""

    cell: Any
    begin: Number
    end: Number
    closes: Flag


def on_closing(piece: Piece, closed: T, still_open: T) -> T:
    """`closed` if `piece` ends its cell."""
    if piece.closes is True:
        return closed
    return jax.tree.map(lambda new, old: jnp.where(piece.closes, new, old), closed, still_open)


class Grid(NamedTuple):
    """`count` cells of `step` days from `start`. With no `pieces`, each cell is one step.

    `outputs` and `closings` give the number of steps taken by each output time and by the end of each cell.
    """

    start: Number
    step: Number
    count: Any
    outputs: Array
    pieces: Piece | None = None
    closings: Any = None


def parts_of(node: Any) -> Iterator[Any]:
    """`node` and everything that it holds."""
    yield node
    children, _ = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    for child in children:
        if child is not node:
            yield from parts_of(child)


def jumps_of(model: Model, *, kinks: bool = False) -> Array:
    """The times at which any coefficient jumps, and on request those at which a table bends."""
    parts = {id(part): part for part in parts_of((model, model.channels()))}.values()
    found = [part.jumps for part in parts if getattr(part, "jumps", None) is not None]
    if kinks:
        found += [part.times for part in parts if isinstance(part, Interpolated)]
    xp = jnp if is_traced(found) else np
    return xp.concatenate([np.zeros(0), *(xp.ravel(xp.asarray(times, dtype=float)) for times in found)])


def _are_whole(numbers: np.ndarray) -> bool:
    return bool(np.all(np.abs(numbers - np.round(numbers)) < _ROUNDING))


def cell_count(offsets: np.ndarray, longest_step: float) -> int:
    """The fewest cells no longer than `longest_step`, or more if every output then ends one at little cost."""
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
    return is_traced(jumps) or not _are_whole(_known_cuts(start, offsets, jumps) / (offsets[-1] / count))


def whole_grid(start: float, offsets: np.ndarray, count: int | Array) -> Grid:
    step = offsets[-1] / count
    return Grid(start, step, count, np.round(offsets / step).astype(int))


def even_grid(start: float, offsets: np.ndarray, jumps: Array, count: int) -> Grid:
    """A grid of `count` cells, cut only if it has to be."""
    if needs_cuts(start, offsets, jumps, count):
        return cut_grid(start, offsets, jumps, count, count)
    return whole_grid(start, offsets, count)


def with_probes(start: float, offsets: np.ndarray, jumps: Array, first: int, count: int | Array) -> Array:
    """`jumps`, and at every other halving of `first` cells a cut midway between cuts that are closer than a cell.

    Halving the cells does not shorten such steps, so two runs would agree whatever their error.
    """
    cuts = _known_cuts(start, offsets, jumps)
    gaps = np.diff(cuts)
    probes = start + (cuts[:-1] + gaps / 2)[gaps < 0.75 * offsets[-1] / first]
    xp: ModuleType = jnp if is_traced((jumps, count)) else np
    odd = xp.round(xp.log2(count / first)) % 2 == 1
    return xp.concatenate([jumps, xp.where(odd, probes, start)])


def cut_grid(start: float, offsets: np.ndarray, jumps: Array, count: int | Array, capacity: int) -> Grid:
    """A grid whose arrays have room for `capacity` cells, so that one compiled program serves many steps."""
    xp: ModuleType = jnp if is_traced((jumps, count)) else np
    step = offsets[-1] / count
    edges = np.arange(1.0, capacity + 1)
    inside = (jumps > start) & (jumps < start + offsets[-1])
    cuts = xp.concatenate([offsets / offsets[-1] * count, xp.where(inside, (jumps - start) / step, 0.0)])
    exact = jax.lax.stop_gradient(cuts) if is_traced(cuts) else cuts
    cuts = cuts + xp.where(xp.abs(exact - xp.round(exact)) < _ROUNDING, xp.round(exact) - exact, 0.0)
    ends = xp.concatenate([edges, cuts])
    # Ties keep this order, so a piece of no length lies just before its jump and carries the jump's derivative.
    order = xp.argsort(ends, stable=True)
    rank = xp.argsort(order, stable=True) + 1
    ends = xp.where(ends[order] > count, count, ends[order])
    closes = order < count
    cell = xp.cumsum(closes) - closes
    pieces = Piece(cell, xp.concatenate([np.zeros(1), ends[:-1]]) - cell, ends - cell, closes)
    return Grid(start, step, count, rank[capacity : capacity + len(offsets)], pieces, rank[:capacity])


def as_arrays(tree: T) -> T:
    """`tree` with arrays for its floats, so that new values need no new compilation."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def in_precision(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, as_arrays(tree))
