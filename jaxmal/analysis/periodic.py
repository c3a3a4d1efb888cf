"""Models with periodic coefficients: their period, their linearisation and their limit cycle.

The linearisation is about the periodic disease-free solution, which is found by shooting. `floquet` takes R0 and the
Floquet exponent from it.
"""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._errors import InputError, SolverError
from jaxmal._fusing import fused
from jaxmal._runtime import in_float64
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, UndefinedQuantityError, first_failure
from jaxmal.analysis.linear import Jacobians, LoopState, require_model
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency, checked, concrete
from jaxmal.models.base import Model, Values
from jaxmal.models.parameters import in_range, is_driver
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import simulate

if TYPE_CHECKING:
    import pandas as pd


_MAX_COMMON_MULTIPLE = 64
# Keeps Newton's matrix regular where a total is conserved, and that total unchanged.
_RIDGE = 1e-9
_RUN_LENGTHS = (16, 64, 256, 1024)  # in periods
_POINTS_PER_PERIOD = 257


def drivers_of(model: Model) -> dict[str, Coefficient]:
    """Return the coefficients that are functions of time, by name."""
    found: dict[str, Coefficient] = {}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            found |= drivers_of(value)
        elif is_driver(field, value):
            found[field.name] = value
    return found


def period_of(model: Model, given: Number | None = None) -> Number | None:
    """Return the least common period of the coefficients, or None if they are constant."""
    if given is not None:
        return checked("period", given, above=0)
    periods: dict[str, Any] = {name: getattr(driver, "period", None) for name, driver in drivers_of(model).items()}
    unknown = [name for name, period in periods.items() if period is None]
    if unknown:
        raise UndefinedQuantityError(
            f"No period is known for {', '.join(unknown)}. Give one in days (period=, or --period), "
            "or analyse the coefficients of one day."
        )
    if not periods:
        return None
    known = concrete(list(periods.values()))
    if known is None:
        each = jnp.array(list(periods.values()), float)
        repeats = each.max() / each
        return jnp.where(jnp.all(jnp.abs(repeats - jnp.round(repeats)) < 1e-9), each.max(), jnp.nan)
    ratios = [float(period / max(known)) for period in known]
    fractions = [Fraction(ratio).limit_denominator(1000) for ratio in ratios]
    cycles = math.lcm(*(fraction.numerator for fraction in fractions))
    if not 0 < cycles <= _MAX_COMMON_MULTIPLE or not np.allclose(np.array(fractions, float), ratios, rtol=1e-9, atol=0):
        listed = ", ".join(f"{name} {float(period):g}" for name, period in zip(periods, known, strict=True))
        raise UndefinedQuantityError(
            f"The periods ({listed}) have no short common multiple. Make each divide the longest."
        )
    return cycles * list(periods.values())[int(np.argmax(known))]


class PeriodicLinearisation(eqx.Module):
    """The linearised infected subsystem, sampled at the midpoints of equal steps over one period."""

    period: Array
    jacobians: Jacobians  # each with a leading axis of steps
    decay: Float[Array, "step channel"]
    speed: Float[Array, "step channel"]
    latencies: tuple[Latency, ...]
    holds_new_infections: Bool[Array, " channel"]
    failure: Array
    clocked: tuple[bool, ...] = eqx.field(static=True)  # whether each channel has a development clock


def _one_period(model: Model, y: Array, period: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """Integrate one period by RK4 with empty channels. Return the final state and the state at each step's midpoint."""
    h = period / steps
    empty = jnp.zeros(len(model.channels()))

    def step(y: jax.Array, t: Array) -> tuple[jax.Array, jax.Array]:
        def stage(previous: jax.Array, fraction: Array) -> tuple[jax.Array, jax.Array]:
            derivative = jnp.asarray(linear.field(model, t + fraction * h, y + fraction * h * previous, empty))
            return derivative, derivative

        _, k = jax.lax.scan(stage, jnp.zeros_like(y), jnp.array([0.0, 0.5, 0.5, 1.0]))
        end = y + h / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3])
        midpoint = y + h / 24 * (5 * k[0] + 4 * (k[1] + k[2]) - k[3])
        return end, midpoint

    return fused(jax.lax.scan)(step, jnp.asarray(y), start + h * jnp.arange(steps))


def _disease_free_cycle(model: Model, period: Array, start: Array, steps: int) -> tuple[Array, Array, Array]:
    """Return the periodic disease-free solution, each state's scale, and whether the shooting converged."""
    fixed, fixed_period, fixed_start = linear.without_gradient((model, period, start))
    times = fixed_start + fixed_period * (jnp.arange(16) + 0.5) / 16
    guess = jnp.median(jax.vmap(lambda t: linear.disease_free_state(fixed, t))(times), axis=0)
    scales = linear.state_scales(guess)
    identity = jnp.eye(len(guess))

    def period_map(y: Array) -> tuple[Array, Array]:
        end, _ = _one_period(fixed, y, fixed_period, fixed_start, steps)
        return end, end  # the second as auxiliary output, so that `jacfwd` gives the value too

    def shoot(state: LoopState) -> LoopState:
        y, _, count = state
        monodromy, end = jax.jacfwd(period_map, has_aux=True)(y)
        better = y + jnp.linalg.solve((1 + _RIDGE) * identity - monodromy, end - y)
        # Newton's step could cross to the solution on which a population is extinct.
        better = jnp.where((guess > 0) & (better <= 0), end, better)
        better = jnp.where(linear.infected_mask(model), 0.0, better)
        return better, jnp.max(jnp.abs(end - y) / (jnp.abs(y) + scales)), count + 1

    first = (guess, jnp.ones(()), jnp.asarray(0))
    y, gap, _ = jax.lax.while_loop(lambda state: (state[1] > 1e-11) & (state[2] < 30), shoot, first)
    anchor = y

    def mismatch(y: Array) -> Array:
        gap = _one_period(model, y, period, start, steps)[0] - y - _RIDGE * (y - anchor)
        return jnp.where(linear.infected_mask(model), y, gap)

    return _one_period(model, linear.implicit_root(mismatch, y), period, start, steps)[1], scales, gap <= 1e-11


@functools.partial(linear.model_jit, jit=eqx.filter_jit)
def linearise_periodic(model: Model, period: Array, start: Array, steps: int) -> PeriodicLinearisation:
    """Linearise the infected subsystem along the periodic disease-free solution."""
    cycle, scales, closes = _disease_free_cycle(model, period, start, steps)
    channels = model.channels().values()
    infected = linear.infected_indices(model)

    def sample(t: Array, y: Array) -> tuple[Jacobians, Array, Array, Array, Array]:
        jacobians = Jacobians.of(model, t, y, jnp.zeros(len(channels)))
        frozen = linear.LatencyChannels.of(model, t)
        return jacobians, frozen.decay, frozen.speed, linear.inflow(model, t, y), y[infected]

    times = start + period * (jnp.arange(steps) + 0.5) / steps
    jacobians, decay, speed, entering, infections = jax.vmap(sample)(times, cycle)
    links = jax.tree.map(lambda derivative: jnp.abs(derivative).max(0), jacobians)
    thinned_times = times[:: max(steps // 512, 1)]
    holds_new_infections = jax.vmap(lambda t: linear.carries_new_infections(model, t, scales))(thinned_times)
    dies_out = jnp.any((cycle.max(0) < 1e-8 * scales) & (linear.disease_free_state(model, start) > 0))
    failure = first_failure(
        (jnp.logical_not(in_range(model)), Failure.OUT_OF_RANGE),
        (jnp.any(jnp.abs(infections) > 0), Failure.NOT_STEADY),
        (jnp.any(jnp.abs(entering) > 0), Failure.NONEMPTY_CHANNEL),
        (~closes | dies_out, Failure.NO_CYCLE),
        (linear.omits_infected_state(model, links), Failure.INCOMPLETE_CYCLE),
    )
    return PeriodicLinearisation(
        period,
        jax.vmap(lambda jacobians: jacobians.restricted_to(infected))(jacobians),
        decay,
        speed,
        tuple(channel.latency for channel in channels),
        jnp.any(holds_new_infections, axis=0),
        failure,
        tuple(channel.clock is not None for channel in channels),
    )


@in_float64
def periodic_solution(
    model: Model,
    initial: Values,
    *,
    history: History = "empty",
    period: Number | None = None,
    tolerance: float = 1e-6,
) -> "pd.DataFrame":
    """One period of the cycle that a run tends to.

    The run is lengthened until it repeats. A run that never does, because it oscillates by itself, raises an error.

    Args:
        model: The system, with its parameters.
        initial: The value of each state on day 0, by name.
        history: What entered the latencies before the start, as for `simulate`.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        tolerance: How closely each state must repeat, relative to its peak.

    Returns:
        A table with the column `time`, in days, and one for each state.
    """
    require_model(model)
    period = period_of(model, period)
    if period is None:
        raise InputError("No coefficient of this model is periodic. Use endemic_equilibrium, or give period=.")
    phases = np.linspace(0, 1, _POINTS_PER_PERIOD)
    for cycles in _RUN_LENGTHS:
        # A distant cycle shows a slow drift, and a neighbouring one a subharmonic.
        compared = np.array([0, cycles * 3 // 4, cycles - 2, cycles - 1])
        times = float(period) * (compared[:, None] + phases).ravel()
        run = simulate(model, initial, times, history=history, start=0.0, tolerance=tolerance)
        states = np.array(list(run.states.values())).reshape(-1, len(compared), _POINTS_PER_PERIOD)
        change = np.abs(states[:, 1:-1] - states[:, -1:]).max((1, 2))
        if np.all(change <= tolerance * np.abs(states).max((1, 2))):
            return run.to_frame().tail(_POINTS_PER_PERIOD).assign(time=float(period) * phases).reset_index(drop=True)
    raise SolverError(
        f"The run does not repeat every {float(period):g} days, even after {cycles} periods. It may settle more "
        "slowly (loosen the tolerance), repeat over several periods (give that time as period=), or never repeat."
    )
