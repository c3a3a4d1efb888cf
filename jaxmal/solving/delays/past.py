"""The history of each channel before a run: empty, implied by given states, or recorded by an earlier run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._types import Array, Number
from jaxmal.models.base import Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import broadcast, per_element
from jaxmal.solving.delays import quadratics

#: The days of history that are stored for an unbounded latency. Before that the inflow is taken to be its mean.
LONG_PAST = 2000.0
#: The nodes of a cell, moved just inside it so that a jump at an edge counts on the right side.
INSET_NODES = np.array([1e-10, 0.5, 1 - 1e-10])


class RateRecord(NamedTuple):
    """A channel's rates in each cell up to the present. A constant decay or speed has no axes of time.

    Every field ends with the channel's own dimensions. The functions here that take a record take one element's.
    """

    inflow: Float[Array, "3 cell ..."]
    decay: Number
    speed: Number
    level: Number  # the inflow before the first cell
    days: Number  # that the cells cover
    trusted: Number  # the days before the present for which the record can be relied on


class End(eqx.Module):
    """The final state of a run, with its history. Give it to `simulate` as the `history` of the next run."""

    time: Number
    state: dict[str, Number]
    step: Number
    records: dict[str, RateRecord]
    stages: dict[str, tuple[Array, ...]]


History = str | Callable[[Number], Values] | End


def is_empty(history: History) -> bool:
    return isinstance(history, str) and history == "empty"


def on_cells(rate: Number, cells: int) -> jax.Array:
    """Broadcast a rate to the three nodes of each cell."""
    return jnp.broadcast_to(rate, (3, cells))


def elapsed(rate: Any, step: Number, cells: int) -> Array:
    """Return the integral of a recorded rate from the start of each cell to the present."""
    if jnp.ndim(rate) == 0:
        return rate * step * jnp.arange(cells, 0, -1)
    return jax.lax.cumsum(jnp.asarray(step * quadratics.mean(rate)), reverse=True)


def at_cell_start(inflow: quadratics.Triple, decay: quadratics.Triple, step: Number) -> list[Number]:
    """Return the inflow that would leave as many survivors had it all entered at the start of its cell."""
    later = zip(inflow[1:], quadratics.NODES[1:], strict=True)
    return [inflow[0], *(rate * jnp.exp(step * quadratics.integral(decay, x)) for rate, x in later)]


def rates_at(model: Model, name: str, t: Number, y: Values) -> list[jax.Array]:
    """Return the inflow, decay and speed of the channel `name`, each in the channel's shape."""
    channel = model.channels()[name]
    layout = channel_layout(model)
    rates = [
        layout.checked(model.inflow(t, y), "inflow"),
        layout.checked({name: channel.decay_at(t, y)}, "the decay", partial=True),
        layout.checked({name: channel.speed_at(t)}, "the clock", partial=True),
    ]
    return [jnp.asarray(rate[name], float) for rate in rates]


def record_of(
    history: History,
    model: Model,
    initial: Mapping[str, Number],
    name: str,
    start: Number,
    step: Number,
    cells: int,
    days: Number,
) -> RateRecord:
    """Return the history of the channel `name` on `cells` cells. A given past is evaluated for `days` days only."""
    shape = channel_layout(model).shapes[name]
    if isinstance(history, End):
        return per_element(lambda record: _resampled(record, history.step, step, cells), shape)(history.records[name])
    _, decay, speed = rates_at(model, name, start, initial)
    if is_empty(history):
        return RateRecord(jnp.zeros((3, cells, *shape)), decay, speed, *broadcast((0.0, step * cells, np.inf), shape))

    def rates(t: Number) -> list[jax.Array]:
        y = state_layout(model).checked(history(t), "history") if callable(history) else initial
        return rates_at(model, name, t, y)

    ages = step * (jnp.arange(cells, 0, -1) - INSET_NODES[:, None])
    inflow, decays, speeds = jax.vmap(jax.vmap(rates))(start - jnp.minimum(ages, days + 2 * step))
    channel = model.channels()[name]
    decay = decays if callable(channel.decay) else decay
    speed = speeds if callable(channel.clock) else speed
    # A Hann window, so that a part of a season does not bias the mean.
    window = jnp.sin(jnp.pi * jnp.minimum(ages[1] / (days + 2 * step), 1.0)) ** 2
    level = jnp.tensordot(window, inflow[1], 1) / window.sum()
    covered = jnp.minimum(step * cells, days + 2 * step)
    trusted = jnp.where(covered >= LONG_PAST, jnp.inf, covered)
    return RateRecord(inflow, decay, speed, level, *broadcast((step * cells, trusted), shape))


def _resampled(record: RateRecord, old_step: Number, step: Number, cells: int) -> RateRecord:
    """Move `record` to another grid, conserving the amounts."""
    old_cells = record.inflow.shape[1]
    ages = step * (jnp.arange(cells, 0, -1) - np.array([0.0, *quadratics.CHECKPOINTS])[:, None])
    known = jnp.minimum(ages, record.days)
    position = old_cells - known / old_step
    cell = jnp.clip(jnp.floor(position).astype(int), 0, old_cells - 1)

    def moved(rate: Any, before: Number) -> Any:
        if jnp.ndim(rate) == 0:
            return rate
        part = old_step * quadratics.integral(rate[:, cell], position - cell)
        since = elapsed(rate, old_step, old_cells)[cell] - part + before * (ages - known)
        return jnp.stack(quadratics.from_amounts((since[0] - since[1:]) / step))

    decay = moved(record.decay, jnp.mean(record.decay))
    speed = moved(record.speed, jnp.mean(record.speed))
    covered = step * cells
    whole = (covered >= record.days) | (covered >= LONG_PAST)
    trusted = jnp.where(whole, record.trusted, jnp.minimum(record.trusted, covered))
    return RateRecord(moved(record.inflow, record.level), decay, speed, record.level, covered, trusted)


def extended(record: RateRecord, run: Sequence[Number], step: Number, count: int | Array) -> RateRecord:
    """Return `record` followed by the inflow, decay and speed of a run of `count` cells.

    `run` has spare capacity after them, or else only the latest. In that case nothing earlier can be relied on.
    """
    cells = record.inflow.shape[1]
    capacity = np.shape(run[0])[1]

    def joined(before: Number, after: Number) -> Any:
        if jnp.ndim(after) == 0:
            return after
        both = jnp.concatenate([on_cells(before, cells), after], axis=1)
        if isinstance(count, int):
            return both
        # Shift the spare capacity to the front, so that the last column is the present.
        return both[:, jnp.maximum(jnp.arange(cells + capacity) + jnp.minimum(count - capacity, 0), 0)]

    inflow, decay, speed = map(joined, record[:3], run)
    days, trusted = (jnp.where(count > capacity, step * capacity, before + step * count) for before in record[4:])
    return RateRecord(inflow, decay, speed, record.level, days, trusted)
