"""Building a channel's routes from its latency, and filling them from its past."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmal._types import Array, Flag, Number
from jaxmal.models.base import Channel
from jaxmal.solving.delays import kernels
from jaxmal.solving.delays.chains import STABLE_PACE, Chain
from jaxmal.solving.delays.clocked import Clocked, Ledger
from jaxmal.solving.delays.layout import Layout, components
from jaxmal.solving.delays.passage import Memory, Passage, Rates
from jaxmal.solving.delays.past import Record, at_cell_start, elapsed, on_cells
from jaxmal.solving.delays.routes import Cohorts, Convolution, DelayLine, Ring


class Assembled(NamedTuple):
    """A channel ready to run, the share of its outflow that is beyond reach, and whether its chains are stable."""

    passage: Passage
    memory: Memory
    stages: tuple[Array, ...]
    overreach: Number
    stable: Flag


def assemble(
    channel: Channel,
    layout: Layout,
    record: Record,
    step: Number,
    span: Number,
    *,
    capacity: int,
    cut: bool,
    empty: bool,
    carried: tuple[Array, ...] | None,
) -> Assembled:
    """`carried` holds the stages of an earlier run, whose decay may have been another."""
    cells = layout.cells
    decay_varies = callable(channel.decay) or layout.clocked or carried is not None
    folded, mean_decay = 0.0 if decay_varies else channel.decay, jnp.mean(record.decay)
    chains, routes, clocked = [], list[Any](), []
    overreach: Number = 0.0
    distant: Number = 0.0
    stable = True
    for kind, (latency, share, reach) in zip(layout.kinds, components(channel.latency), strict=True):
        limit = jnp.minimum(reach, record.trusted)
        if kind == "chain":
            chains.append(Chain(latency.rate, share, latency.shape))
            pace = (latency.rate * jnp.max(record.speed) + mean_decay / 2) * step
            stable &= pace <= STABLE_PACE * (2 if latency.shape == 1 else 1) + mean_decay * step / 2
        elif layout.clocked:
            lags, chances = jnp.reshape(getattr(latency, "tau", 0.0), 1), jnp.ones(1)
            if kind == "convolution":
                lags, chances, _ = kernels.point_masses(latency, 2 * step, layout.spread_cells // 2, 3)
            earliest = -jnp.inf if empty else -jnp.where(record.level == 0, record.trusted, record.days)
            clocked.append(Clocked(lags.ravel(), chances.ravel() * share, reach, earliest, cells))
        elif kind == "line":
            routes.append(DelayLine.of(latency.tau, share, folded, step, cells))
            held = (latency.tau / step < cells - 1) | (
                (record.level == 0) & (latency.tau >= span + record.days * (1 - empty))
            )
            overreach += jnp.where(held & (latency.tau <= limit) & (latency.tau >= 0), 0.0, 1.0)
        else:
            masses = kernels.point_masses(latency, step, cells, 5)
            surviving = masses.chances * jnp.exp(-mean_decay * masses.lags)
            distant += share * record.level * jnp.where(masses.cells[:, None] < cells, 0.0, surviving).sum()
            overreach += share * jnp.where(masses.lags > limit, surviving, 0.0).sum() / (surviving.sum() + 1e-300)
            weighted = (masses.chances if decay_varies else surviving) * share
            routes.append(Convolution.of(masses._replace(chances=weighted), step, cells))

    past = Cohorts(list(record.inflow), None)
    if decay_varies:
        inflow = at_cell_start(record.inflow, on_cells(record.decay, cells), step)
        past = Cohorts(inflow, -elapsed(record.decay, step, cells))
    histories = [route.history(past) for route in routes] + [route.history(record, step, capacity) for route in clocked]
    if carried is not None and [len(stages) for stages in carried] == [chain.length for chain in chains]:
        stages = carried
    else:
        stages = tuple(jnp.zeros(chain.length) if empty else chain.filled(record, step) for chain in chains)
    brief = layout.brief and bool(routes)
    passage = Passage(tuple(chains), tuple(routes), tuple(clocked), distant, decay_varies, layout.clocked, brief)
    return Assembled(passage, _fresh_memory(passage, tuple(histories), cut), stages, overreach, stable)


def _fresh_memory(passage: Passage, histories: tuple[Ring | Ledger | jax.Array, ...], cut: bool) -> Memory:
    def zero(needed: bool) -> float | None:
        return 0.0 if needed else None

    rates = ([0.0] * 3 if varies else None for varies in (True, passage.decay_varies, passage.speed_varies))
    return Memory(
        histories,
        gathered=Rates(*rates) if cut else None,
        lost=zero(passage.decay_varies),
        slope=zero(passage.brief),
        paid=zero(passage.brief and cut),
        owed=zero(passage.brief),
    )
