"""One step of the classical Runge-Kutta method, with outflows from the history grid."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmal._errors import InputError
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import value_at
from jaxmal.models.base import Channel, Model, Values
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.chains import Chain
from jaxmal.solving.delays.grid import Piece
from jaxmal.solving.delays.passage import Memory, Passage, Rates, Weights
from jaxmal.solving.delays.quadratics import Matrix, Triple
from jaxmal.solving.pinning import hidden_one, pinned, with_pinned_seasons


class Contents(NamedTuple):
    """All that is integrated: the states, the stages of chains, and each channel's totals."""

    states: dict[str, Number]
    stages: dict[str, tuple[Array, ...]]
    inflow: Values
    outflow: Values


class Carry(NamedTuple):
    """What one step hands to the next."""

    contents: Contents
    memories: dict[str, Memory]


class StepWeights(NamedTuple):
    """Each channel's weights, and the matrix that adds the step to its cell unless it is the whole cell."""

    channels: dict[str, Weights]
    placing: Matrix | None


def speed_at(channel: Channel, t: Number) -> Number:
    return 1.0 if channel.clock is None else value_at(channel.clock, t)


def named(what: str, values: Values, names: Collection[str]) -> dict[str, Number]:
    """`values`, which a model returned, if it has one number for each name."""
    if not isinstance(values, Mapping) or set(values) != set(names):
        found = ", ".join(map(str, values)) if isinstance(values, Mapping) else type(values).__name__
        raise InputError(f"{what} must return a dictionary with the keys {', '.join(names)}, not {found or 'none'}.")
    for name, value in values.items():
        if jnp.ndim(value) != 0:
            raise InputError(f"{what} gives {name} the shape {jnp.shape(value)}. For many runs use ensemble or vmap.")
    return dict(values)


def rates_of_change(
    model: Model,
    chains: Mapping[str, Sequence[Chain]],
    t: Number,
    y: Contents,
    delayed: Callable[[str, Number], Number],
) -> Contents:
    """The derivative of `y`, where `delayed(name, inflow)` is a channel's outflow other than from its chains."""
    channels = model.channels()
    inflow = named("inflow", model.inflow(t, y.states), channels) if channels else {}
    stages: dict[str, tuple[Array, ...]] = {}
    outflow = {}
    for name, channel in channels.items():
        outflow[name], stages[name] = delayed(name, inflow[name]), ()
        for chain, held in zip(chains[name], y.stages[name], strict=True):
            decay, speed = value_at(channel.decay, t), speed_at(channel, t)
            outflow[name] += chain.outflow(held, speed)
            stages[name] += (chain.field(held, inflow[name], decay, speed),)
    return Contents(named("field", model.field(t, y.states, outflow), model.states), stages, inflow, outflow)


class Stepper(eqx.Module):
    """A model on a grid of cells of `step` days from `start`."""

    model: Model
    passages: dict[str, Passage]
    shares: dict[str, Triple | None]
    start: Any
    step: Any

    def weights(self, piece: Piece) -> StepWeights:
        placing = None
        if piece.closes is not True:
            placing = quadratics.transfer((0.0, 1.0), (piece.begin, piece.end))
        return StepWeights({name: passage.weights(piece) for name, passage in self.passages.items()}, placing)

    def _times(self, piece: Piece) -> list[Number]:
        """The three nodes of a step, moved just inside it, so that a jump at either end counts on the right side."""
        cell = jnp.asarray(piece.cell, self.step.dtype)
        begin, end = (self.start + (cell + x) * self.step for x in (piece.begin, piece.end))
        inset = 8 * float(jnp.finfo(end.dtype).eps) * jax.lax.stop_gradient(abs(self.start) + (cell + 1) * self.step)
        times = [begin + inset, (begin + end) / 2, end - inset]
        return times if piece.closes is True else [jnp.minimum(t, end - inset) for t in times]

    def advance(self, carry: Carry, piece: Piece, weights: StepWeights) -> tuple[Carry, dict[str, Rates]]:
        """The carry after `piece`, and each channel's rates in the cell so far."""
        y, memories = carry
        one = hidden_one(piece.cell, self.step.dtype)
        times, length = self._times(piece), (piece.end - piece.begin) * self.step
        model = with_pinned_seasons(self.model, times, length, one)
        channels, rates = model.channels(), {}
        opened: dict[str, tuple[list[Number], Triple, Memory]] = {}
        for name, passage in self.passages.items():
            rates[name] = Rates(
                model.inflow(times[0], y.states)[name] if passage.clocked else None,
                [value_at(channels[name].decay, t) for t in times] if passage.decay_varies else None,
                [speed_at(channels[name], t) for t in times] if passage.speed_varies else None,
            )
            outflow, growth, memory = passage.outflow(
                memories[name], weights.channels[name], piece, rates[name], self.step
            )
            opened[name] = pinned(outflow, one), growth, memory
        chains = {name: passage.chains for name, passage in self.passages.items()}

        def slope(node: int, contents: Contents) -> Contents:
            def delayed(name: str, inflow: Number) -> Number:
                outflow, gain = opened[name][0][node], weights.channels[name].gain
                return outflow if gain is None else outflow + gain[node] * inflow

            rate = rates_of_change(model, chains, times[node], contents, delayed)
            return rate if node == 2 else Contents(*pinned(rate[:3], one), rate.outflow)

        def moved(days: Number, rate: Contents) -> Contents:
            states, stages = jax.tree.map(lambda value, rate: value + days * rate, y[:2], rate[:2])
            return Contents(states, stages, {}, {})

        k1 = slope(0, y)
        k2 = slope(1, moved(length / 2, k1))
        k3 = slope(1, moved(length / 2, k2))
        k4 = slope(2, moved(length, k3))
        sixth = length / 6
        after = jax.tree.map(lambda value, a, b, c, d: value + sixth * (a + 2 * (b + c) + d), y, k1, k2, k3, k4)

        kept, cells = {}, {}
        for name, passage in self.passages.items():
            _, growth, memory = opened[name]
            inflow = [k1.inflow[name], (k2.inflow[name] + k3.inflow[name]) / 2, k4.inflow[name]]
            cells[name] = _gathered(memory.gathered, rates[name]._replace(inflow=inflow), weights.placing)
            entering = [rate * factor for rate, factor in zip(inflow, growth, strict=True)]
            kept[name] = passage.stored(
                memory, weights.channels[name], piece, cells[name], entering, self.shares[name], self.step
            )
        after, kept = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), (after, kept), (y, memories))
        return Carry(after, kept), cells


def _gathered(before: Rates | None, rates: Rates, placing: Any) -> Rates:
    if before is None:
        return rates
    return Rates(
        *(
            None if new is None else [a + b for a, b in zip(old, quadratics.apply(placing, new), strict=True)]
            for old, new in zip(before, rates, strict=True)
        )
    )
