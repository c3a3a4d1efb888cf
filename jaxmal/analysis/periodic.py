"""Models with periodic coefficients: their period, their linearisation and their limit cycle.

The linearisation is about the periodic disease-free solution, which is found by shooting. `floquet` takes R0 and the
Floquet exponent from it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._errors import InputError, SolverError
from jaxmal._fusing import fused
from jaxmal._runtime import attainable, in_float64
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, UndefinedQuantityError, first_failure
from jaxmal.analysis.linear import Elements, Jacobians, LatencyChannels, LoopState, require_model
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import checked, concrete
from jaxmal.models.base import Model, Values, channel_layout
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
#: With more infected elements than this, the periodic analysis forms no matrix.
MAX_DENSE = 8
#: The infected elements of some parts of a model, in rows, and likewise the elements of each channel.
Parts = tuple[np.ndarray, list[np.ndarray]]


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
    if several := [name for name, period in periods.items() if np.ndim(period)]:
        raise InputError(f"The period of {several[0]} is an array. Give the analysis one in days, as `period`.")
    known = concrete(list(periods.values()))
    if known is None:
        each = jnp.array(list(periods.values()), float)
        repeats = each.max() / each
        return jnp.where(jnp.all(jnp.abs(repeats - jnp.round(repeats)) < attainable(1e-9)), each.max(), jnp.nan)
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
    #: The Jacobians, each with a leading axis of steps. For a large system, the products with their transposes.
    jacobians: Jacobians | Callable[[tuple[Array, Array, Array]], tuple[Array, Array]]
    channels: LatencyChannels
    loss: Float[Array, " infected"]  # the mean rate of leaving each state
    holds_new_infections: Bool[Array, " channel"]
    failure: Array
    clocked: tuple[bool, ...] = eqx.field(static=True)  # whether each channel has a development clock


def _one_period(model: Model, y: Array, period: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """Integrate one period by RK4 with empty channels. Return the final state and the state at each step's midpoint."""
    h = period / steps
    empty = jnp.zeros(channel_layout(model).size)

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
    infected = linear.infected_mask(model)
    ridge, closed = attainable(_RIDGE, 1e-4), attainable(1e-11)
    solve = linear.solve_iteratively if len(guess) > 4 * MAX_DENSE else linear.solve_dense

    def shoot(state: LoopState) -> LoopState:
        y, _, count = state
        end, monodromy = jax.linearize(lambda y: _one_period(fixed, y, fixed_period, fixed_start, steps)[0], y)
        better = y + solve(lambda change: (1 + ridge) * change - monodromy(change), end - y)
        # Newton's step could cross to the solution on which a population is extinct.
        better = jnp.where((guess > 0) & (better <= 0), end, better)
        return jnp.where(infected, 0.0, better), jnp.max(jnp.abs(end - y) / (jnp.abs(y) + scales)), count + 1

    first = (guess, jnp.ones(()), jnp.asarray(0))
    y, gap, _ = jax.lax.while_loop(lambda state: (state[1] > closed) & (state[2] < 30), shoot, first)
    anchor = y

    def mismatch(y: Array) -> Array:
        return jnp.where(infected, y, _one_period(model, y, period, start, steps)[0] - y - ridge * (y - anchor))

    first_state = linear.implicit_root(mismatch, y, solve)
    return _one_period(model, first_state, period, start, steps)[1], scales, gap <= closed


def _mean_links(model: Model, times: Array, cycle: Array, empty: Array) -> Jacobians:
    """Return the mean size of each entry of the Jacobians."""

    def sizes(sample: tuple[Array, Array]) -> Jacobians:
        return jax.tree.map(lambda part: jnp.abs(part) / len(times), Jacobians.of(model, *sample, empty))

    n, m = cycle.shape[1], len(empty)
    zero = Jacobians(*map(jnp.zeros, [(n, n), (n, m), (m, n), (n, n), (n, m)]))
    return jax.lax.scan(lambda total, each: (jax.tree.map(jnp.add, total, sizes(each)), None), zero, (times, cycle))[0]


@functools.partial(linear.model_jit, jit=eqx.filter_jit)
def linearise_periodic(
    model: Model, chosen: Elements, period: Array, start: Array, steps: int, parts: Parts | None = None
) -> PeriodicLinearisation:
    """Linearise the `chosen` states along the periodic disease-free solution, or each of their `parts` by itself."""
    cycle, scales, closes = _disease_free_cycle(model, period, start, steps)
    times = start + period * (jnp.arange(steps) + 0.5) / steps
    empty = jnp.zeros(channel_layout(model).size)

    def sample(t: Array, y: Array) -> tuple[Array, Array]:
        frozen = LatencyChannels.of(model, t, y)
        return frozen.decay, frozen.speed

    declared = model.channels().values()
    latencies = tuple(channel.latency for channel in declared)
    channels = LatencyChannels(latencies, *jax.vmap(sample)(times, cycle), tuple(channel_layout(model).shapes.values()))

    fixed, *few = linear.without_gradient((model, times[:: steps // 32], cycle[:: steps // 32]))
    links = _mean_links(fixed, few[0], few[1], empty)
    holds_new_infections = jax.vmap(lambda t: linear.carries_new_infections(fixed, t, scales))(few[0]).any(0)
    dies_out = jnp.any((cycle.max(0) < 1e-8 * scales) & (linear.disease_free_state(fixed, few[0][0]) > 0))
    failure = first_failure(
        (jnp.logical_not(in_range(model)), Failure.OUT_OF_RANGE),
        (jnp.any(jnp.abs(cycle[:, linear.infected_indices(model)]) > 0), Failure.NOT_STEADY),
        (jnp.any(jnp.abs(jax.vmap(functools.partial(linear.inflow, fixed))(*few)) > 0), Failure.NONEMPTY_CHANNEL),
        (~closes | dies_out, Failure.NO_CYCLE),
        (linear.omits_infected_state(links, chosen), Failure.INCOMPLETE_CYCLE),
    )

    def linearise(chosen: Elements, own: list[Elements] | None = None) -> PeriodicLinearisation:
        passed = jnp.arange(len(empty)) if own is None else linear.joined(own)
        jacobians: Any
        if len(chosen) <= MAX_DENSE or own is not None:
            jacobians = jax.vmap(lambda t, y: Jacobians.of(model, t, y, empty, chosen, passed))(times, cycle)
        else:
            rates = jax.vmap(lambda t, y, *changes: linear.departures(model, t, y, empty, chosen)(*changes))
            changes = jnp.zeros((steps, len(chosen))), jnp.zeros((steps, len(empty)))
            jacobians = jax.vjp(functools.partial(rates, times, cycle), *changes)[1]
        return PeriodicLinearisation(
            period,
            jacobians,
            channels if own is None else channels.restricted_to(own),
            jnp.diag(links.A)[chosen],
            jnp.asarray(holds_new_infections)[passed],
            failure,
            tuple(channel.clock is not None for channel in declared),
        )

    return linearise(chosen) if parts is None else jax.lax.map(lambda part: linearise(*part), parts)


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
        A table with the column `time`, in days, and one for each state, as from `Trajectory.to_frame`.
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
        states = np.column_stack([np.reshape(values, (len(times), -1)) for values in run.states.values()])
        states = states.T.reshape(-1, len(compared), _POINTS_PER_PERIOD)
        change = np.abs(states[:, 1:-1] - states[:, -1:]).max((1, 2))
        if np.all(change <= tolerance * np.abs(states).max((1, 2))):
            table = run.to_frame()
            last = table.tail(len(table) // len(compared)).reset_index(drop=True)
            return last.assign(time=np.repeat(float(period) * phases, len(last) // len(phases)))
    raise SolverError(
        f"The run does not repeat every {float(period):g} days, even after {cycles} periods. It may settle more "
        "slowly (loosen the tolerance), repeat over several periods (give that time as period=), or never repeat."
    )
