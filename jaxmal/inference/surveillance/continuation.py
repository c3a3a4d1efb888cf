"""A fit's draws as a model and a state for `simulate`, with day 0 at the end of the data."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Number
from jaxmal.drivers.coefficients import value_at
from jaxmal.inference.surveillance.density import DensityPrior
from jaxmal.inference.surveillance.dynamics import Dynamics, ModelDraw, PlaceInputs, step_temperatures
from jaxmal.inference.surveillance.fitted import StoredDraws
from jaxmal.inference.surveillance.parameters import DISEASES
from jaxmal.inference.surveillance.settings import Settings
from jaxmal.inference.surveillance.timeline import BLOCK, Timeline, period_edges
from jaxmal.latencies.base import Mixture
from jaxmal.models import flows
from jaxmal.models.base import Channel
from jaxmal.models.flows import FlowModel
from jaxmal.reader.series import CaseSeries
from jaxmal.solving.delays.past import End, RateRecord, elapsed, on_cells
from jaxmal.solving.delays.quadratics import NODES, mean

LONGEST_OUTLOOK_YEARS = 30
_CELLS_PER_STEP = 4  # of a state's history, which makes the count of those who wait accurate to 0.1%
_TAIL = 1e-9  # the share of a latency that may lie beyond its reach


class Stepwise(eqx.Module):
    """A coefficient that holds each of `values` for `width` days from day `start`. The last year of them repeats."""

    values: Float[Array, " interval"]
    start: float = eqx.field(static=True)
    width: float = eqx.field(static=True)

    @in_float64
    def __call__(self, t: Number) -> Number:
        count = len(self.values)
        index = jnp.maximum(jnp.floor((t - self.start) / self.width).astype(int), 0)
        year = round(12 * BLOCK / self.width)
        return jnp.asarray(self.values)[jnp.where(index < count, index, count - year + (index - count) % year)]

    @property
    def jumps(self) -> np.ndarray:
        return self.start + self.width * np.arange(self.values.shape[-1] + 1)


class Continuation(eqx.Module):
    """All draws of a fit, going on with no new shocks: the season repeats, and the trend and last anomaly fade."""

    dynamics: Dynamics
    place: PlaceInputs
    density_prior: DensityPrior
    draws: StoredDraws
    degrees: Float[np.ndarray, " step"] | None
    origin: float = eqx.field(static=True)  # the day on which the first block starts
    reaches: tuple[tuple[str, float], ...] = eqx.field(static=True)  # the longest wait of any draw, by latency

    @classmethod
    def of(cls, series: CaseSeries, settings: Settings, draws: StoredDraws) -> "Continuation":
        if settings.revision < 2 and settings.temperature and DISEASES[settings.disease].vector == "aedes":
            raise InputError("This fit is from before Aedes mortality followed temperature. Fit again to simulate it.")
        timeline = Timeline.of(series, settings)
        blocks = draws.log_density.shape[1] + 12 * LONGEST_OUTLOOK_YEARS
        dynamics = Dynamics.of(settings, timeline)
        degrees = step_temperatures(series, settings.temperature, timeline, blocks) if settings.temperature else None
        every = dynamics.model(draws.values)
        kernels = ["kernel1"] if settings.temperature else ["kernel1", "kernel2"]  # cold can prolong the second
        return cls(
            dynamics,
            PlaceInputs.of(series, settings, timeline, blocks),
            DensityPrior.of(series, settings, timeline, blocks),
            draws.with_imports(timeline, blocks, np.zeros),
            degrees,
            float(timeline.origin - period_edges(series)[-1]),
            tuple((name, math.ceil(np.max(getattr(every, name).longest(_TAIL))) + 1.0) for name in kernels),
        )

    def model(self, draw: int | Array) -> FlowModel:
        model = _model(self, self._checked(draw))
        # The solver cannot see how much history a traced latency needs.
        bounded: dict[str, Any] = {
            name: Mixture([getattr(model, name)], [1.0], reach=reach)
            for name, reach in self.reaches
            if is_traced(getattr(model, name))
        }
        return dataclasses.replace(model, **bounded)

    def state(self, draw: int | Array) -> End:
        return _state(self, self._checked(draw))

    def _checked(self, draw: Any) -> Array:
        count = len(self.draws.log_density)
        index = draw if is_traced(draw) else np.asarray(draw)
        if np.ndim(index):
            raise InputError("draw must be one number. For many, use jax.vmap over an array of them.")
        if index.dtype.kind not in "iu" or not (is_traced(index) or -count <= index < count):
            raise InputError(f"draw must be a whole number from 0 to {count - 1}, not {draw!r:.60}.")
        return index

    def carried_on(self, index: Array) -> tuple[ModelDraw, Float[jax.Array, " block"]]:
        """Return one draw with its log density, past and future. A traced index that is out of range gives NaN."""
        stored = jax.tree.map(lambda rows: jnp.take(rows, index, axis=0, mode="fill"), self.draws)
        values = stored.values
        draw = ModelDraw.of(self.dynamics, self.place, values)
        fitted = len(stored.log_density)
        coefficients = jnp.pad(stored.coefficients, (0, self.density_prior.size - len(stored.coefficients)))
        future = jnp.log(values["m"]) + self.density_prior(values, coefficients)[fitted:]
        if stored.anomaly.size:
            future += stored.anomaly[-1] * values["anomaly_ar"] ** np.arange(1, len(future) + 1)
        log_density = jnp.append(stored.log_density, future)
        if "response" in values:
            log_density = draw.with_response(log_density, np.arange(len(log_density)) >= fitted)
        return draw, log_density

    def declared(self, draw: ModelDraw, log_density: Float[jax.Array, " block"]) -> FlowModel:
        """Return the draw's model, with what the fit's solver takes by step as functions of time."""
        drivers: dict[str, Any] = {"m": Stepwise(jnp.exp(log_density), self.origin, BLOCK)}
        if self.degrees is not None:
            drivers["temperature"] = Stepwise(self.degrees, self.origin, self.dynamics.step)
        if draw.inputs.imported is not None:
            drivers["imported_force"] = Stepwise(
                draw.inputs.imported[:: self.dynamics.steps_per_block], self.origin, BLOCK
            )
        return dataclasses.replace(draw.kinetics.model, **drivers)


@filter_jit
def _model(fit: Continuation, index: Array) -> FlowModel:
    return fit.declared(*fit.carried_on(index))


@filter_jit
def _state(fit: Continuation, index: Array) -> End:
    draw, log_density = fit.carried_on(index)
    model = fit.declared(draw, log_density)
    step = fit.dynamics.step
    steps = math.ceil(-fit.origin / step)
    overshoot = steps + fit.origin / step  # the share of the last step that lies after day 0
    levels, end = draw.run_until(log_density, steps)
    pools = jax.tree.map(lambda rows: rows[-1] + overshoot * (rows[-2] - rows[-1]), levels.pools)

    cell = step / _CELLS_PER_STEP
    channels = iter(model.channels().items())  # in the order of the pools, and then of any classes
    records = {}
    for pool in [*(one.name for one in model.pools() if one.wait is not None), "L2"]:
        waiting = []
        for inflow in jnp.atleast_2d(end.histories[pool]):
            name, channel = next(channels)
            records[name] = _record(channel, inflow, step, overshoot)
            waiting.append(_waiting(channel, records[name], cell))
        pools[pool] = jnp.stack(waiting).reshape(end.histories[pool].shape[:-1])
    return End(0.0, flows.by_state(model, pools), cell, records, dict.fromkeys(records, ()))


def _record(channel: Channel, inflow: Float[jax.Array, " lag"], step: float, overshoot: float) -> RateRecord:
    """Convert the positive solver's mean `inflow` by step, the latest first, to a continuous history up to day 0."""
    cells = len(inflow) * _CELLS_PER_STEP
    ages = (np.arange(cells, 0, -1) - np.array(NODES)[:, None]) / _CELLS_PER_STEP  # in steps

    def recorded(rate: Any) -> Number:
        return on_cells(jax.vmap(lambda t: value_at(rate, t))(-step * ages[1]), cells) if callable(rate) else rate

    rates = jnp.interp(ages, np.arange(len(inflow)) + 0.5 - overshoot, inflow)
    speed = 1.0 if channel.clock is None else recorded(channel.clock)
    return RateRecord(rates, recorded(channel.decay), speed, 0.0, step * len(inflow), math.inf)


def _waiting(channel: Channel, record: RateRecord, cell: float) -> jax.Array:
    """Return how many have entered a latency, and have neither left nor died by the end of its `record`."""
    cells = record.inflow.shape[1]
    hazard, clock = (jnp.append(elapsed(rate, cell, cells), 0.0) for rate in (record.decay, record.speed))
    developed = jnp.diff(channel.latency.cdf_integral(clock)) / jnp.diff(clock)
    return cell * jnp.sum(mean(record.inflow) * jnp.exp(-(hazard[:-1] + hazard[1:]) / 2) * (1 - developed))
