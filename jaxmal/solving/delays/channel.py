"""One `Channel` of a model, discretised on the history grid: its outflow in each step, and the update of its history.

Each component of the channel's latency becomes a chain of stages or one of the kernels of `kernels.py`. A latency that
is shorter than a cell *overlaps*: part of a cell's inflow leaves in that same cell. That part is predicted from the
slope of the previous cell's inflow, and the error of the prediction is corrected in the next cell.

All this is written for one element. `DiscreteChannel.each` vectorises it over a channel's dimensions. In its weights
and histories these come first, since `vmap` would otherwise transpose a whole history at each step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Flag, Number
from jaxmal.models.base import Channel
from jaxmal.models.dimensions import Shape, broadcast, per_element
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.grid import WHOLE_CELL, HistoryGrid, Substep, on_closing
from jaxmal.solving.delays.kernels import (
    STABILITY_LIMIT,
    Chain,
    ClockedDelay,
    Cohorts,
    Convolution,
    DelayLine,
    point_masses,
)
from jaxmal.solving.delays.layout import HistoryLayout, components
from jaxmal.solving.delays.past import RateRecord, at_cell_start, elapsed, on_cells
from jaxmal.solving.delays.quadratics import CHECKPOINTS, NODES, Triple, mean

T = TypeVar("T")


class CellRates(NamedTuple):
    """A channel's rates at the three nodes of a cell or a step. `decay` and `speed` are None if they are constant."""

    inflow: Any
    decay: Any
    speed: Any


class ChannelState(NamedTuple):
    """What a channel carries from step to step. A field that it does not need is None."""

    histories: tuple[Any, ...]  # one for each kernel
    cell: CellRates | None  # the rates of the current cell so far, if cells have substeps
    hazard: Any  # the integral of a varying decay up to the current cell
    slope: Any  # overlap: the rise in the inflow over the previous cell
    predicted: Any  # overlap: what the current cell's substeps have released so far
    correction: Any  # overlap: what the previous cell should have released, less what it did


class ChannelWeights(NamedTuple):
    """A substep's weights. With overlap, the outflow at each node has `gain * inflow + lead * slope` added."""

    kernels: tuple[Any, ...]
    gain: Triple | None
    lead: Triple | None


class Release(NamedTuple):
    """What a channel's history releases during a step."""

    outflow: list[Number]  # at each node, but for the tail, `gain * inflow` and a varying decay since the cell began
    hazard: Any  # the integral of that decay up to the start of the step
    state: ChannelState


class DiscreteChannel(eqx.Module):
    """A channel's chains and kernels. It has either `kernels` or, with a development clock, `clocked` ones."""

    chains: tuple[Chain, ...]
    kernels: tuple[DelayLine | Convolution, ...]
    clocked: tuple[ClockedDelay, ...]
    tail_outflow: Number  # of those who entered before the stored history begins
    decay_varies: bool = eqx.field(static=True)
    speed_varies: bool = eqx.field(static=True)
    overlaps: bool = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def each(self, method: Callable[..., T], *own: Any, **shared: Any) -> T:
        """Call `method(element, *own, **shared)` for every element of the channel, with its part of `own`."""
        return per_element(lambda *parts: method(*parts, **shared), self.shape, 0, 0)(self, *own)

    def zero_rates(self) -> CellRates:
        return CellRates(*([0.0] * 3 if varies else None for varies in (True, self.decay_varies, self.speed_varies)))

    def weights(self, substep: Substep) -> ChannelWeights:
        """Return the weights of one substep, or of many along the last axis."""
        each = [kernel.weights(substep) for kernel in self.kernels]
        on_history = tuple(weights for weights, _ in each)
        if not self.overlaps:
            return ChannelWeights(on_history, None, None)
        on_cell: Any = sum(matrix for _, matrix in each)
        nodes = np.array(NODES).reshape((3,) + (1,) * (on_cell.ndim - 2))
        gain = on_cell.sum(1)
        lead = on_cell[:, 1] / 2 + on_cell[:, 2] - gain * (substep.begin + nodes * (substep.end - substep.begin))
        return ChannelWeights(on_history, list(gain), lead)

    def same_cell_shares(self) -> Triple | None:
        """Return what the inflow at each node adds to the mean outflow of its own cell."""
        if not self.overlaps:
            return None
        on_cell = jnp.asarray(sum(kernel.weights(WHOLE_CELL)[1] for kernel in self.kernels))
        return list(jnp.asarray(mean(on_cell)))

    def outflow(
        self, state: ChannelState, weights: ChannelWeights, rates: CellRates, substep: Substep, step: Number
    ) -> Release:
        """Read the history for one substep. `rates.inflow` is the inflow at its start only."""
        hazard = self._hazard_in_cell(state, step)
        parts = [
            kernel.outflow(history, kernel_weights, state.hazard)
            for kernel, history, kernel_weights in zip(self.kernels, state.histories, weights.kernels, strict=False)
        ]
        if weights.lead is not None:
            parts.append([state.correction + state.slope * lead for lead in weights.lead])
        if self.clocked:
            clocked_parts, state = self._clocked_outflows(state, substep, rates, jnp.exp(hazard), step)
            parts += clocked_parts
        return Release([sum((part[node] for part in parts), 0.0) for node in range(3)], hazard, state)

    def _hazard_in_cell(self, state: ChannelState, step: Number) -> Any:
        if not self.decay_varies:
            return None
        return 0.0 if state.cell is None else step * mean(state.cell.decay)

    def _clocked_outflows(
        self, state: ChannelState, substep: Substep, rates: CellRates, growth: Number, step: Number
    ) -> tuple[list[list[Number]], ChannelState]:
        length = (substep.end - substep.begin) * step
        clock_before = 0.0 if state.cell is None else step * mean(state.cell.speed)
        inflow_before = 0.0 if state.cell is None else step * mean(self._as_stored(state.cell, step))
        ahead = [clock_before + length * quadratics.integral(rates.speed, x) for x in CHECKPOINTS]
        recent = [inflow_before + rates.inflow * growth * length * x for x in CHECKPOINTS]
        parts = []
        histories = []
        for kernel, history in zip(self.clocked, state.histories, strict=True):
            amounts, after = kernel.outflow(history, ahead, recent, substep.cell, state.hazard, step)
            parts.append(quadratics.from_amounts(amounts / jnp.where(length > 0, length, 1.0)))
            histories.append(after._replace(emerged=jnp.where(length > 0, after.emerged, history.emerged)))
        return parts, state._replace(histories=tuple(histories))

    def _as_stored(self, rates: CellRates, step: Number) -> Triple:
        return at_cell_start(rates.inflow, rates.decay, step) if self.decay_varies else rates.inflow

    def updated(
        self,
        state: ChannelState,
        weights: ChannelWeights,
        cell: CellRates,
        rates: CellRates,
        same_cell_shares: Triple | None,
        substep: Substep,
        step: Number,
    ) -> ChannelState:
        """Return the state after a substep, given the rates of the `cell` so far and the substep's own `rates`."""
        before = self._hazard_in_cell(state, step)
        inflow = self._as_stored(cell, step)
        hazard = step * mean(cell.decay) if self.decay_varies else None
        survival = 1.0 if hazard is None else jnp.exp(-hazard)
        histories: list[Any] = [
            kernel.updated(history, inflow, substep, state.hazard, survival)
            for kernel, history in zip(self.kernels, state.histories, strict=False)
        ]
        histories += [
            kernel.updated(history, inflow, cell.speed, substep, state.hazard, survival, step)
            for kernel, history in zip(self.clocked, state.histories, strict=False)
        ]
        state = state._replace(histories=tuple(histories))
        if state.cell is not None:
            state = state._replace(cell=jax.tree.map(lambda rate: on_closing(substep, 0.0, rate), cell))
        if hazard is not None:
            state = state._replace(hazard=on_closing(substep, state.hazard + hazard, state.hazard))
        if weights.gain is None or weights.lead is None or same_cell_shares is None:
            return state

        entering = rates.inflow
        if self.decay_varies:
            length = (substep.end - substep.begin) * step
            entering = [rate * jnp.exp(before) for rate in at_cell_start(entering, rates.decay, length)]
        rate = mean([weights.gain[node] * entering[node] + state.slope * weights.lead[node] for node in range(3)])
        predicted = (substep.end - substep.begin) * rate + (0.0 if state.predicted is None else state.predicted)
        exact = quadratics.apply([same_cell_shares], inflow)[0]
        return state._replace(
            slope=on_closing(substep, (inflow[2] - inflow[0]) * survival, state.slope),
            predicted=None if state.predicted is None else on_closing(substep, 0.0, predicted),
            correction=on_closing(substep, (exact - predicted) * survival, state.correction),
        )


class ChannelStart(NamedTuple):
    channel: DiscreteChannel
    state: ChannelState
    stages: tuple[Array, ...]  # of each chain
    overreach: Number  # the share of its outflow that would come from beyond the stored history
    is_stable: Flag


def discretise_channel(
    channel: Channel,
    layout: HistoryLayout,
    record: RateRecord,
    grid: HistoryGrid,
    *,
    capacity: int,
    is_empty: bool,
    earlier_stages: tuple[Array, ...] | None,
) -> ChannelStart:
    """Build a channel's chains and kernels, and fill them from the `record` of its past.

    `earlier_stages` are those at the end of a run that this one continues, whose decay may have differed.
    """
    shape = np.shape(record.level)
    decay_varies = callable(channel.decay) or layout.clocked or earlier_stages is not None
    steady = broadcast(Channel(channel.latency, 0.0 if decay_varies else channel.decay), shape)

    def of_element(steady: Channel, record: RateRecord, stages: tuple[Array, ...] | None) -> ChannelStart:
        discrete, overreach, is_stable = _discretised(steady, record, layout, grid, is_empty, decay_varies, shape)
        if stages is None or [len(held) for held in stages] != [chain.length for chain in discrete.chains]:
            stages = tuple(jnp.zeros(c.length) if is_empty else c.filled(record, grid.step) for c in discrete.chains)
        return ChannelStart(discrete, _first_state(discrete, record, grid, capacity), stages, overreach, is_stable)

    axes: Any = 0, 0, -1, 0, 0  # the stages are states, whose dimensions come last
    start = per_element(of_element, shape, out_axes=ChannelStart(*axes))(steady, record, earlier_stages)
    return start._replace(overreach=jnp.max(start.overreach), is_stable=jnp.all(start.is_stable))


def _discretised(
    channel: Channel,
    record: RateRecord,
    layout: HistoryLayout,
    grid: HistoryGrid,
    is_empty: bool,
    decay_varies: bool,
    shape: Shape,
) -> tuple[DiscreteChannel, Number, Flag]:
    """Return one element, its overreach and whether it is stable. A decay that varies is 0 in `channel`."""
    step = grid.step
    cells = layout.cells
    mean_decay = jnp.mean(record.decay)
    chains: list[Chain] = []
    kernels: list[DelayLine | Convolution] = []
    clocked: list[ClockedDelay] = []
    overreach: Number = 0.0
    tail_outflow: Number = 0.0
    is_stable = True
    for kind, (latency, share, reach) in zip(layout.kinds, components(channel.latency), strict=True):
        limit = jnp.minimum(reach, record.trusted)
        if kind == "chain":
            chains.append(Chain(latency.rate, share, latency.shape))
            pace = (latency.rate * jnp.max(record.speed) + mean_decay / 2) * step
            is_stable &= pace <= STABILITY_LIMIT * (2 if latency.shape == 1 else 1) + mean_decay * step / 2
        elif layout.clocked:
            if kind == "convolution":
                lags, probabilities, _ = point_masses(latency, 2 * step, layout.spread_cells // 2, 3)
            else:
                lags = jnp.reshape(latency.tau, 1)
                probabilities = jnp.ones(1)
            earliest = -jnp.inf if is_empty else -jnp.where(record.level == 0, record.trusted, record.days)
            clocked.append(ClockedDelay(lags.ravel(), probabilities.ravel() * share, reach, earliest, cells))
        elif kind == "line":
            kernels.append(DelayLine.of(latency.tau, share, channel.decay, step, cells))
            is_stored = latency.tau / step < cells - 1
            never_emerges = (record.level == 0) & (latency.tau >= step * grid.count + record.days * (1 - is_empty))
            overreach += jnp.where((is_stored | never_emerges) & (latency.tau <= limit) & (latency.tau >= 0), 0.0, 1.0)
        else:
            masses = point_masses(latency, step, cells, 5)
            surviving = masses.probabilities * jnp.exp(-mean_decay * masses.lags)
            tail_outflow += share * record.level * jnp.where(masses.cells[:, None] < cells, 0.0, surviving).sum()
            overreach += share * jnp.where(masses.lags > limit, surviving, 0.0).sum() / (surviving.sum() + 1e-30)
            weighted = (masses.probabilities if decay_varies else surviving) * share
            kernels.append(Convolution.of(masses._replace(probabilities=weighted), step, cells))

    overlaps = layout.overlaps and bool(kernels)
    discrete = DiscreteChannel(
        tuple(chains), tuple(kernels), tuple(clocked), tail_outflow, decay_varies, layout.clocked, overlaps, shape
    )
    return discrete, overreach, is_stable


def _first_state(channel: DiscreteChannel, record: RateRecord, grid: HistoryGrid, capacity: int) -> ChannelState:
    cells = record.inflow.shape[1]
    cohorts = Cohorts(list(record.inflow), None)
    if channel.decay_varies:
        inflow = at_cell_start(record.inflow, on_cells(record.decay, cells), grid.step)
        cohorts = Cohorts(inflow, -elapsed(record.decay, grid.step, cells))
    histories: list[Any] = [kernel.history(cohorts) for kernel in channel.kernels]
    histories += [kernel.history(record, grid.step, capacity) for kernel in channel.clocked]
    has_substeps = grid.substeps is not None
    return ChannelState(
        tuple(histories),
        cell=channel.zero_rates() if has_substeps else None,
        hazard=0.0 if channel.decay_varies else None,
        slope=0.0 if channel.overlaps else None,
        predicted=0.0 if channel.overlaps and has_substeps else None,
        correction=0.0 if channel.overlaps else None,
    )
