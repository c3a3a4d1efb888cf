"""What entered each channel before a run: nothing, what a given past implies, or the record of an earlier run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import value_at
from jaxmal.models.base import Channel, Model, Values
from jaxmal.solving.delays import quadratics

#: Days of the past that are followed in detail when a latency has no nearer end. Before that the inflow is its mean.
LONG_PAST = 2000.0


class Record(NamedTuple):
    """A channel's rates at the three nodes (rows) of each cell (columns) up to the present.

    A constant decay or speed is one number. The columns cover `days`, before which the inflow is `level`; that
    can be relied on for `trusted` days before the present.
    """

    inflow: Array
    decay: Number
    speed: Number
    level: Number
    days: Number
    trusted: Number


class End(eqx.Module):
    """The end of a run, with all that is still waiting. Give it to `simulate` as the history of the next."""

    time: Number
    state: dict[str, Number]
    step: Number
    records: dict[str, Record]
    stages: dict[str, tuple[Array, ...]]


History = str | Callable[[Number], Values] | End


def is_empty(history: History) -> bool:
    return isinstance(history, str) and history == "empty"


def on_cells(rate: Number, cells: int) -> jax.Array:
    return jnp.broadcast_to(rate, (3, cells))


def elapsed(rate: Any, step: Number, cells: int) -> Array:
    """The integral of a recorded rate from the start of each cell to the present."""
    if jnp.ndim(rate) == 0:
        return rate * step * jnp.arange(cells, 0, -1)
    return jax.lax.cumsum(jnp.asarray(step * quadratics.mean(rate)), reverse=True)


def at_cell_start(inflow: quadratics.Triple, decay: quadratics.Triple, step: Number) -> list[Number]:
    """The inflow that would leave as many survivors had it all entered at the start of its cell."""
    later = zip(inflow[1:], quadratics.NODES[1:], strict=True)
    return [inflow[0], *(rate * jnp.exp(step * quadratics.integral(decay, x)) for rate, x in later)]


def record_of(
    history: History,
    model: Model,
    initial: Mapping[str, Number],
    name: str,
    start: Number,
    step: Number,
    cells: int,
    days: Number,
) -> Record:
    """The past of one channel on `cells` cells, of which a given past is asked for the last `days` only."""
    if isinstance(history, End):
        return _resampled(history.records[name], history.step, step, cells)
    channel: Channel = model.channels()[name]
    inset = np.array([1e-10, 0.5, 1 - 1e-10])[:, None]
    ages = step * (jnp.arange(cells, 0, -1) - inset)
    times = start - jnp.minimum(ages, days + 2 * step)

    def sampled(rate: Any) -> Any:
        return jax.vmap(jax.vmap(lambda t: jnp.asarray(value_at(rate, t), float)))(times) if callable(rate) else rate

    speed = 1.0 if channel.clock is None else channel.clock
    if is_empty(history):
        decay, speed = value_at(channel.decay, start), value_at(speed, start)
        return Record(jnp.zeros((3, cells)), decay, speed, 0.0, step * cells, jnp.inf)
    inflow = sampled(lambda t: model.inflow(t, history(t) if callable(history) else initial)[name])
    window = jnp.sin(jnp.pi * jnp.minimum(ages[1] / (days + 2 * step), 1.0)) ** 2
    level = (window * inflow[1]).sum() / window.sum()
    covered = jnp.minimum(step * cells, days + 2 * step)
    trusted = jnp.where(covered >= LONG_PAST, jnp.inf, covered)
    return Record(inflow, sampled(channel.decay), sampled(speed), level, step * cells, trusted)


def _resampled(record: Record, old_step: Number, step: Number, cells: int) -> Record:
    """`record` on another grid, with every amount kept."""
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

    rates = [moved(rate, jnp.mean(rate)) for rate in (record.decay, record.speed)]
    covered = step * cells
    whole = (covered >= record.days) | (covered >= LONG_PAST)
    trusted = jnp.where(whole, record.trusted, jnp.minimum(record.trusted, covered))
    return Record(moved(record.inflow, record.level), rates[0], rates[1], record.level, covered, trusted)


def extended(record: Record, run: tuple[Any, Number, Number], step: Number, count: int | Array) -> Record:
    """`record` followed by the first `count` cells of the inflow, decay and speed of a run."""
    cells, capacity = record.inflow.shape[1], run[0].shape[1]

    def joined(before: Number, after: Number) -> Any:
        if jnp.ndim(after) == 0:
            return after
        both = jnp.concatenate([on_cells(before, cells), after], axis=1)
        return (
            both if isinstance(count, int) else both[:, jnp.maximum(jnp.arange(cells + capacity) + count - capacity, 0)]
        )

    inflow, decay, speed = map(joined, record[:3], run)
    return Record(inflow, decay, speed, record.level, record.days + step * count, record.trusted + step * count)
