"""A run at its first instant, and the verdict on it at its last."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxmal._types import Flag, Number
from jaxmal.models.base import Model, Values
from jaxmal.solving.delays import past
from jaxmal.solving.delays.assembly import assemble
from jaxmal.solving.delays.grid import Grid, in_precision
from jaxmal.solving.delays.layout import Layout
from jaxmal.solving.stepping import Carry, Contents, Stepper
from jaxmal.solving.trajectory import Status


class InitialValues(NamedTuple):
    """What is to be solved. `days` is how much of its past each channel reads."""

    model: Model
    initial: dict[str, Number]
    history: past.History
    times: Any
    days: Values
    tolerance: Number


class Ready(NamedTuple):
    """A problem at its first instant."""

    stepper: Stepper
    first: Carry
    records: dict[str, past.Record]
    overreach: Number
    stable: Flag


def prepare(
    problem: InitialValues, grid: Grid, layouts: Mapping[str, Layout], capacity: int, dtype: DTypeLike
) -> Ready:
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
    return Ready(
        stepper,
        Carry(contents, memories),
        records,
        overreach,
        jnp.array([s.stable for s in starts.values()]).all(),
    )


def status_of(ready: Ready, last: Carry, tolerance: Number) -> jax.Array:
    overreach = ready.overreach
    for name, passage in ready.stepper.passages.items():
        if passage.clocked:
            overreach += sum(ledger.overreach for ledger in last.memories[name].histories)
    finite = jnp.isfinite(jnp.stack(list(last.contents.states.values()))).all()
    return jnp.select(
        [overreach > tolerance, ~ready.stable, ~finite],
        [Status.BEYOND_REACH.value, Status.UNSTABLE.value, Status.NOT_FINITE.value],
        Status.OK.value,
    )
