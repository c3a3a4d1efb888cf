"""One channel during a run: what it owes to each step, and what it remembers of it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Number
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.chains import Chain
from jaxmal.solving.delays.clocked import Clocked
from jaxmal.solving.delays.grid import Piece, on_closing
from jaxmal.solving.delays.past import at_cell_start
from jaxmal.solving.delays.quadratics import CHECKPOINTS, NODES, Triple, mean
from jaxmal.solving.delays.routes import Convolution, DelayLine

WHOLE_CELL = Piece(None, 0.0, 1.0, True)


class Rates(NamedTuple):
    """A channel's rates at three nodes. `decay` and `speed` are None where they do not vary."""

    inflow: Any
    decay: Any
    speed: Any


class Memory(NamedTuple):
    """What a channel carries from step to step.

    gathered: the rates of the present cell so far, where cells are cut into pieces.
    lost: the integral of a varying decay, up to the present cell.
    slope, paid, owed: those who leave in the cell that they entered are estimated from the last cell's slope.
        The difference from what was paid is made up in the next.
    """

    histories: tuple[Any, ...]
    gathered: Rates | None
    lost: Any
    slope: Any
    paid: Any
    owed: Any


class Weights(NamedTuple):
    """What a step needs that does not depend on the states."""

    routes: tuple[Any, ...]
    gain: Triple | None
    lead: Triple | None


class Passage(eqx.Module):
    """The chains and other routes of a channel. `distant` is the outflow of those older than any history."""

    chains: tuple[Chain, ...]
    routes: tuple[DelayLine | Convolution, ...]
    clocked: tuple[Clocked, ...]
    distant: Number
    decay_varies: bool = eqx.field(static=True)
    speed_varies: bool = eqx.field(static=True)
    brief: bool = eqx.field(static=True)

    def weights(self, piece: Piece) -> Weights:
        """For one piece, or for an array of them along the last axis."""
        each = [route.weights(piece) for route in self.routes]
        earlier = tuple(weights for weights, _ in each)
        if not self.brief:
            return Weights(earlier, None, None)
        present: Any = sum(matrix for _, matrix in each)
        nodes = np.array(NODES).reshape((3,) + (1,) * (present.ndim - 2))
        gain = present.sum(1)
        lead = present[:, 1] / 2 + present[:, 2] - gain * (piece.begin + nodes * (piece.end - piece.begin))
        return Weights(earlier, gain, lead)

    def same_cell_shares(self) -> Triple | None:
        """What the inflow at each node adds to the mean outflow of its own cell."""
        return (
            list(jnp.asarray(mean(jnp.asarray(sum(route.weights(WHOLE_CELL)[1] for route in self.routes)))))
            if self.brief
            else None
        )

    def outflow(
        self, memory: Memory, weights: Weights, piece: Piece, rates: Rates, step: Number
    ) -> tuple[list[Number], Triple, Memory]:
        """The outflow at each node apart from `weights.gain` times the inflow, and the decay since the cell began.

        Of the inflow, `rates` has only the first node.
        """
        length = (piece.end - piece.begin) * step
        growth = [jnp.exp(lost) for lost in _since(memory, rates, "decay", step, length, NODES)]
        parts = [
            route.outflow(history, its_weights, memory.lost)
            for route, history, its_weights in zip(self.routes, memory.histories, weights.routes, strict=False)
        ]
        if weights.lead is not None:
            parts.append([memory.owed + memory.slope * lead for lead in weights.lead])
        if self.clocked:
            ahead = _since(memory, rates, "speed", step, length, CHECKPOINTS)
            before = 0.0 if memory.gathered is None else step * mean(self._as_stored(memory.gathered, step))
            recent = [before + rates.inflow * growth[0] * length * x for x in CHECKPOINTS]
            ledgers = []
            for route, ledger in zip(self.clocked, memory.histories, strict=True):
                amounts, after = route.outflow(ledger, ahead, recent, piece.cell, memory.lost, step)
                parts.append(quadratics.from_amounts(amounts / jnp.where(length > 0, length, 1.0)))
                ledgers.append(after._replace(emerged=jnp.where(length > 0, after.emerged, ledger.emerged)))
            memory = memory._replace(histories=tuple(ledgers))
        outflow = [sum(part[i] for part in parts) for i in range(3)]
        if self.decay_varies:
            outflow = [rate / factor for rate, factor in zip(outflow, growth, strict=True)]
        return [rate + self.distant for rate in outflow], growth or (1.0, 1.0, 1.0), memory

    def _as_stored(self, rates: Rates, step: Number) -> Triple:
        return at_cell_start(rates.inflow, rates.decay, step) if self.decay_varies else rates.inflow

    def stored(
        self,
        memory: Memory,
        weights: Weights,
        piece: Piece,
        cell: Rates,
        entering: Triple,
        shares: Triple | None,
        step: Number,
    ) -> Memory:
        """The memory after a step, given the rates of the `cell` so far and what was `entering` during the step."""
        inflow = self._as_stored(cell, step)
        lost = step * mean(cell.decay) if self.decay_varies else None
        survival = 1.0 if lost is None else jnp.exp(-lost)
        histories = [
            route.stored(history, inflow, piece, memory.lost, survival)
            for route, history in zip(self.routes, memory.histories, strict=False)
        ] + [
            route.stored(ledger, inflow, cell.speed, piece.cell, piece.closes, memory.lost, survival, step)
            for route, ledger in zip(self.clocked, memory.histories, strict=False)
        ]
        memory = memory._replace(histories=tuple(histories))
        if memory.gathered is not None:
            memory = memory._replace(gathered=jax.tree.map(lambda rate: on_closing(piece, 0.0, rate), cell))
        if lost is not None:
            memory = memory._replace(lost=on_closing(piece, memory.lost + lost, memory.lost))
        if weights.gain is None or weights.lead is None or shares is None:
            return memory
        given = mean([weights.gain[i] * entering[i] + memory.slope * weights.lead[i] for i in range(3)])
        paid = (piece.end - piece.begin) * given + (0.0 if memory.paid is None else memory.paid)
        return memory._replace(
            slope=on_closing(piece, (inflow[2] - inflow[0]) * survival, memory.slope),
            paid=None if memory.paid is None else on_closing(piece, 0.0, paid),
            owed=on_closing(piece, (quadratics.apply([shares], inflow)[0] - paid) * survival, memory.owed),
        )


def _since(memory: Memory, rates: Rates, which: str, step: Number, length: Number, fractions: Triple) -> list[Number]:
    """The integral of a varying rate from the start of the cell to some fractions of the present step."""
    rate = getattr(rates, which)
    if rate is None:
        return []
    before = 0.0 if memory.gathered is None else step * mean(getattr(memory.gathered, which))
    return [before + length * quadratics.integral(rate, x) for x in fractions]
