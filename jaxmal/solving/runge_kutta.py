"""The diffrax solver for any `Model`: classical Runge-Kutta, with delayed outflows read from a history grid."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Flag, Number
from jaxmal.models.base import Model, Values, channel_layout, state_layout
from jaxmal.models.dimensions import broadcast
from jaxmal.solving.delays import quadratics
from jaxmal.solving.delays.channel import CellRates, ChannelState, ChannelWeights, DiscreteChannel
from jaxmal.solving.delays.grid import WHOLE_CELL, HistoryGrid, Substep, in_precision
from jaxmal.solving.delays.quadratics import Matrix, Triple
from jaxmal.solving.pinning import opaque_one, pinned, with_pinned_seasons


class AugmentedState(NamedTuple):
    """The `y` of a solve: the model's states, the stages of its chains, and each channel's cumulative flows.

    `cell_rates` is not integrated. For each channel that it names, `HistoryRK4` puts there the rates in the current
    cell, so that they can be saved. `hazards` exist only within a step: each is the integral of a varying decay since
    the cell began, which is integrated with the states because it may depend on them.
    """

    states: dict[str, Number]
    stages: dict[str, tuple[Array, ...]]
    inflow: Values
    outflow: Values
    cell_rates: dict[str, CellRates]
    hazards: Values


class StepWeights(NamedTuple):
    """The weights of a substep that do not depend on the state."""

    channels: dict[str, ChannelWeights]
    to_cell: Matrix | None  # projects the substep's rates onto its cell, unless it is the whole cell


class HistoryState(NamedTuple):
    steps_taken: jax.Array
    channels: dict[str, ChannelState]


def _derivative(
    model: Model,
    discrete: Mapping[str, DiscreteChannel],
    t: Number,
    y: AugmentedState,
    delayed: Callable[[str, Number], Number],
) -> AugmentedState:
    """Return dy/dt, where `delayed(name, inflow)` is the outflow of a channel other than from its chains."""
    channels = model.channels()
    inflow = channel_layout(model).checked(model.inflow(t, y.states), "inflow") if channels else {}
    stages: dict[str, tuple[Array, ...]] = {}
    outflow = {}
    decay = {name: channel.decay_at(t, y.states) for name, channel in channels.items()}
    for name, channel in channels.items():
        outflow[name] = delayed(name, inflow[name])
        stages[name] = ()
        for chain, held in zip(discrete[name].chains, y.stages[name], strict=True):
            speed = channel.speed_at(t)
            outflow[name] = outflow[name] + chain.outflow(held, speed)
            stages[name] += (chain.field(held, inflow[name], decay[name], speed),)
    states = state_layout(model).checked(model.field(t, y.states, outflow), "field")
    hazards = {name: broadcast(decay[name], discrete[name].shape) for name in y.hazards}
    return AugmentedState(states, stages, inflow, outflow, jax.tree.map(jnp.zeros_like, y.cell_rates), hazards)


class ChainField(eqx.Module):
    """The vector field of a model whose latencies are chains of stages, for a `diffrax.ODETerm`.

    A latency that needs a history has NaN for its outflow, so that a solver without one cannot give a wrong number.
    """

    model: Model
    channels: dict[str, DiscreteChannel]
    fingerprint: Hashable  # `diffeqsolve` keeps compiled programs of its own

    def __call__(self, t: Number, y: AugmentedState, args: Any) -> AugmentedState:
        def delayed(name: str, inflow: Number) -> Number:
            channel = self.channels[name]
            return broadcast(np.nan if channel.kernels or channel.clocked else 0.0, channel.shape)

        rates = _derivative(self.model, self.channels, t, y, delayed)
        return jax.tree.map(lambda rate: jnp.asarray(rate, float), rates)


class HistoryRK4(diffrax.AbstractSolver):
    """Classical Runge-Kutta for delay equations. It keeps each latency's history in its solver state.

    It takes the substeps of `grid` in order, so the step size controller must follow the same grid. The `args` of a
    step are None, or its substep and `weights` if the caller has computed many at once. It evaluates `model` itself
    and not `terms`, since the outflows are part of the vector field.

    Attributes:
        model: The system.
        grid: The cells of the history, and the substeps.
        channels: Each channel, discretised on that grid.
        first: Each channel's history at the start.
        same_cell_shares: By channel, `DiscreteChannel.same_cell_shares`.
        whole_cell_weights: The weights of every step, if the grid has no substeps.
    """

    model: Model
    grid: HistoryGrid
    channels: dict[str, DiscreteChannel]
    first: dict[str, ChannelState]
    same_cell_shares: dict[str, Triple | None]
    whole_cell_weights: StepWeights | None

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @classmethod
    def of(
        cls,
        model: Model,
        grid: HistoryGrid,
        channels: dict[str, DiscreteChannel],
        first: dict[str, ChannelState],
        dtype: Any,
    ) -> "HistoryRK4":
        """Build the solver in the precision `dtype`, with all that no step changes computed in advance."""
        shares = {name: channel.each(DiscreteChannel.same_cell_shares) for name, channel in channels.items()}
        model, channels, first, shares = in_precision((model, channels, first, shares), dtype)
        # Substeps stay in double precision, since their weights are computed from differences.
        grid = grid._replace(start=in_precision(grid.start, dtype), step=in_precision(grid.step, dtype))
        weights = None
        if grid.substeps is None:
            weights = _step_weights(channels, WHOLE_CELL, lambda array: _as_scalars(in_precision(array, dtype)))
        return cls(model, grid, channels, first, shares, weights)

    def order(self, terms: Any) -> int:
        return 4

    def func(self, terms: Any, t0: Number, y0: AugmentedState, args: Any) -> AugmentedState:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Number, t1: Number, y0: AugmentedState, args: Any) -> HistoryState:
        return HistoryState(jnp.zeros((), jnp.int32), self.first)

    def step(
        self,
        terms: Any,
        t0: Number,
        t1: Number,
        y0: AugmentedState,
        args: tuple[Substep, StepWeights] | None,
        solver_state: HistoryState,
        made_jump: Flag,
    ) -> tuple[AugmentedState, None, dict[str, Any], HistoryState, Any]:
        substep, weights = args or self.step_arguments(solver_state.steps_taken)
        cell_length = self.grid.step
        length = (substep.end - substep.begin) * cell_length
        one = opaque_one(substep.cell, jnp.result_type(cell_length))
        times = self._node_times(substep)
        model = with_pinned_seasons(self.model, times, length, one)

        # What the histories release during the step is known before its stages.
        rates = self._known_rates(model, times, y0)
        shared = {"substep": substep, "step": cell_length}
        released = {
            name: channel.each(
                DiscreteChannel.outflow, solver_state.channels[name], weights.channels[name], rates[name], **shared
            )
            for name, channel in self.channels.items()
        }
        outflows = {name: pinned(release.outflow, one) for name, release in released.items()}
        hazards = {name: release.hazard for name, release in released.items() if release.hazard is not None}

        def derivative(node: int, y: AugmentedState) -> AugmentedState:
            def delayed(name: str, inflow: Number) -> Number:
                gain = weights.channels[name].gain
                outflow = outflows[name][node] * jnp.exp(-y.hazards[name]) if name in hazards else outflows[name][node]
                outflow += self.channels[name].tail_outflow
                return outflow if gain is None else outflow + gain[node] * inflow

            rate = _derivative(model, self.channels, times[node], y, delayed)
            if node == 2:  # the last stage is used only once
                return rate
            return pinned(rate._replace(outflow={}), one)._replace(outflow=rate.outflow)

        y1, nodes = _rk4(derivative, y0._replace(cell_rates={}, hazards=hazards), length)

        channel_states = {}
        cell_rates = {}
        for name, channel in self.channels.items():
            release = released[name]
            step_rates = CellRates(nodes.inflow[name], nodes.hazards.get(name), rates[name].speed)
            cell_rates[name] = _accumulated(release.state.cell, step_rates, weights.to_cell)
            own = release.state, weights.channels[name], cell_rates[name], step_rates, self.same_cell_shares[name]
            channel_states[name] = channel.each(DiscreteChannel.updated, *own, **shared)
        y1 = _typed_as(y0, y1._replace(cell_rates={name: cell_rates[name] for name in y0.cell_rates}, hazards={}))
        solver_state = HistoryState(solver_state.steps_taken + 1, _typed_as(solver_state.channels, channel_states))
        return y1, None, {"y0": y0, "y1": y1}, solver_state, diffrax.RESULTS.successful

    def step_arguments(self, index: jax.Array) -> tuple[Substep, StepWeights]:
        """Return the substep of a given number, and its weights."""
        if self.whole_cell_weights is not None:
            return WHOLE_CELL._replace(cell=index), self.whole_cell_weights
        return self.weighted(jax.tree.map(lambda column: jnp.asarray(column)[index], self.grid.substeps))

    def weighted(self, substep: Substep) -> tuple[Substep, StepWeights]:
        """Return `substep` and its weights in the solver's precision. Many substeps go along the first axis."""
        many = jnp.ndim(substep.cell) > 0
        weights = _step_weights(self.channels, substep, lambda array: array)
        weights = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), weights) if many else weights
        substep = substep._replace(cell=substep.cell.astype(jnp.int32))
        return in_precision((substep, weights), jnp.result_type(self.grid.step))

    def _node_times(self, substep: Substep) -> list[Number]:
        """Return the start, middle and end of a step, moved just inside it so that a jump counts on the right side."""
        start = self.grid.start
        step = self.grid.step
        cell = jnp.asarray(substep.cell, jnp.result_type(step))
        begin = start + (cell + substep.begin) * step
        end = start + (cell + substep.end) * step
        inset = 8 * float(jnp.finfo(end.dtype).eps) * jax.lax.stop_gradient(jnp.abs(start) + (cell + 1) * step)
        times = [begin + inset, (begin + end) / 2, end - inset]
        return times if substep.closes is True else [jnp.minimum(t, end - inset) for t in times]

    def _known_rates(self, model: Model, times: list[Number], y0: AugmentedState) -> dict[str, CellRates]:
        """Return the speed at `times` and the inflow at the first, for each channel that has a clock."""
        rates = {}
        for name, channel in model.channels().items():
            discrete = self.channels[name]
            inflow = model.inflow(times[0], y0.states)[name] if discrete.clocked else None
            speed = [channel.speed_at(t) for t in times] if discrete.speed_varies else None
            rates[name] = broadcast(CellRates(inflow, None, speed), discrete.shape)
        return rates


def _rk4(
    derivative: Callable[[int, AugmentedState], AugmentedState], y0: AugmentedState, length: Number
) -> tuple[AugmentedState, Any]:
    """Return the state after `length` days, and each of its rates at nodes 0, 1 and 2: the start, middle and end."""

    def euler(days: Number, rate: AugmentedState) -> AugmentedState:
        return jax.tree.map(lambda y, k: y + days * k, *(each._replace(inflow={}, outflow={}) for each in (y0, rate)))

    k1 = derivative(0, y0)
    k2 = derivative(1, euler(length / 2, k1))
    k3 = derivative(1, euler(length / 2, k2))
    k4 = derivative(2, euler(length, k3))
    sixth = length / 6
    y1 = jax.tree.map(lambda y, a, b, c, d: y + sixth * (a + 2 * (b + c) + d), y0, k1, k2, k3, k4)
    flows = (k._replace(states={}, stages={}, outflow={}) for k in (k1, k2, k3, k4))
    return y1, jax.tree.map(lambda a, b, c, d: [a, (b + c) / 2, d], *flows)


def _step_weights(channels: Mapping[str, DiscreteChannel], substep: Substep, arranged: Callable) -> StepWeights:
    """Return the weights, with each element's arrays `arranged`."""

    def of_element(channel: DiscreteChannel) -> ChannelWeights:
        return jax.tree.map(arranged, channel.weights(substep))

    to_cell = None if substep.closes is True else quadratics.transfer((0.0, 1.0), (substep.begin, substep.end))
    by_channel = {name: channel.each(of_element) for name, channel in channels.items()}
    return StepWeights(by_channel, jax.tree.map(arranged, to_cell))


def _accumulated(cell: CellRates | None, step: CellRates, to_cell: Any) -> CellRates:
    """Add the rates of a substep to those of its cell so far."""
    if cell is None:
        return step

    def added(old: Triple, new: Triple | None) -> list[Number] | None:
        return None if new is None else [a + b for a, b in zip(old, quadratics.apply(to_cell, new), strict=True)]

    return CellRates(*map(added, cell, step))


def _as_scalars(array: Array) -> Array | list:
    """Split an array into nested lists of scalars, which vectorise better over a batch."""
    return [_as_scalars(part) for part in array] if array.ndim else array


def _typed_as(old: Any, new: Any) -> Any:
    return jax.tree.map(lambda before, after: jnp.asarray(after, before.dtype), old, new)
