"""The period of a model, and its slopes along the periodic disease-free solution."""

import dataclasses
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64
from jaxmal._types import Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, Undefined, first_problem
from jaxmal.analysis.linear import Array, Slopes, require_model
from jaxmal.drivers.coefficients import Coefficient
from jaxmal.latencies.base import Latency, checked, concrete
from jaxmal.models.base import Model, Values
from jaxmal.models.names import is_driver
from jaxmal.solving.delays.past import History
from jaxmal.solving.simulation import simulate

if TYPE_CHECKING:
    import pandas as pd


_MAX_CYCLES = 64
# Keeps Newton's matrix regular where a total is conserved, and that total unchanged.
_ANCHOR = 1e-9


def drivers_of(model: Model) -> dict[str, Coefficient]:
    """The coefficients that are functions of time, by name."""
    found: dict[str, Coefficient] = {}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, Model):
            found |= drivers_of(value)
        elif is_driver(field, value):
            found[field.name] = value
    return found


def period_of(model: Model, given: Number | None = None) -> Number | None:
    """The time after which all coefficients repeat, or None if they are constant."""
    if given is not None:
        return checked("period", given, above=0)
    periods: dict[str, Any] = {name: getattr(driver, "period", None) for name, driver in drivers_of(model).items()}
    unknown = [name for name, period in periods.items() if period is None]
    if unknown:
        raise Undefined(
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
    if not 0 < cycles <= _MAX_CYCLES or not np.allclose(np.array(fractions, float), ratios, rtol=1e-9, atol=0):
        listed = ", ".join(f"{name} {float(period):g}" for name, period in zip(periods, known, strict=True))
        raise Undefined(f"The periods ({listed}) have no short common multiple. Make each divide the longest.")
    return cycles * list(periods.values())[int(np.argmax(known))]


class Season(eqx.Module):
    """The infected block over one period, sampled in the middle of each of many equal steps."""

    period: Array
    slopes: Slopes
    decay: Array
    speed: Array
    latencies: tuple[Latency, ...]
    carrying: Array
    problem: Array
    clocked: tuple[bool, ...] = eqx.field(static=True)


def _one_period(model: Model, y: Array, period: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """The state a period later with empty channels, by Runge-Kutta, and the state in the middle of each step."""
    h, empty = period / steps, jnp.zeros(len(model.channels()))

    def stage(slope: Array, place: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        t, y, fraction = place
        slope = linear.field(model, t + fraction * h, y + fraction * h * slope, empty)
        return slope, slope

    def step(y: Array, t: Array) -> tuple[Array, Array]:
        fractions = jnp.array([0.0, 0.5, 0.5, 1.0])
        _, k = jax.lax.scan(lambda slope, fraction: stage(slope, (t, y, fraction)), jnp.zeros_like(y), fractions)
        return y + h / 6 * (k[0] + 2 * (k[1] + k[2]) + k[3]), y + h / 24 * (5 * k[0] + 4 * (k[1] + k[2]) - k[3])

    return jax.lax.scan(step, y, start + h * jnp.arange(steps))


def _disease_free_cycle(model: Model, period: Array, start: Array, steps: int) -> tuple[Array, Array, Array]:
    """The periodic solution by shooting, the size of each state, and whether it closes."""
    fixed, fixed_period, fixed_start = linear.without_gradient((model, period, start))
    times = fixed_start + fixed_period * (jnp.arange(16) + 0.5) / 16
    guess = jnp.median(jax.vmap(lambda t: linear.disease_free_state(fixed, t))(times), axis=0)
    sizes, identity = linear.state_sizes(guess), jnp.eye(len(guess))

    def shoot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, _, count = state
        monodromy, end = jax.jacfwd(
            lambda y: (_one_period(fixed, y, fixed_period, fixed_start, steps)[0],) * 2, has_aux=True
        )(y)
        better = y + jnp.linalg.solve((1 + _ANCHOR) * identity - monodromy, end - y)
        # Newton's step could cross to the solution on which a population is extinct.
        better = jnp.where((guess > 0) & (better <= 0), end, better)
        better = jnp.where(linear.infected_mask(model), 0.0, better)
        return better, jnp.max(jnp.abs(end - y) / (jnp.abs(y) + sizes)), count + 1

    first = (guess, jnp.ones(()), jnp.asarray(0))
    y, gap, _ = jax.lax.while_loop(lambda state: (state[1] > 1e-11) & (state[2] < 30), shoot, first)
    anchor = y

    def mismatch(y: Array) -> Array:
        gap = _one_period(model, y, period, start, steps)[0] - y - _ANCHOR * (y - anchor)
        return jnp.where(linear.infected_mask(model), y, gap)

    return _one_period(model, linear.implicit(mismatch, y), period, start, steps)[1], sizes, gap <= 1e-11


@eqx.filter_jit
def sample_season(model: Model, period: Array, start: Array, steps: int) -> Season:
    cycle, sizes, closes = _disease_free_cycle(model, period, start, steps)
    channels, infected = model.channels().values(), linear.infected_indices(model)

    def sample(t: Array, y: Array) -> tuple[Slopes, Array, Array, Array, Array]:
        slopes, waits = Slopes.of(model, t, y, jnp.zeros(len(channels))), linear.Waits.of(model, t)
        return slopes, waits.decay, waits.speed, linear.inflow(model, t, y), y[infected]

    times = start + period * (jnp.arange(steps) + 0.5) / steps
    slopes, decay, speed, entering, infections = jax.vmap(sample)(times, cycle)
    links = jax.tree.map(lambda slope: jnp.abs(slope).max(0), slopes)
    carrying = jax.vmap(lambda t: linear.carries_new_infections(model, t, sizes))(times[:: max(steps // 512, 1)])
    problem = first_problem(
        (jnp.any(jnp.abs(infections) > 0), Failure.NOT_STEADY),
        (jnp.any(jnp.abs(entering) > 0), Failure.BUSY_CHANNEL),
        (
            ~closes | jnp.any((cycle.max(0) < 1e-8 * sizes) & (linear.disease_free_state(model, start) > 0)),
            Failure.NO_CYCLE,
        ),
        (linear.omits_infected_state(model, links), Failure.INCOMPLETE_CYCLE),
    )
    return Season(
        period,
        jax.vmap(lambda slopes: slopes.among(infected))(slopes),
        decay,
        speed,
        tuple(channel.latency for channel in channels),
        carrying.any(0),
        problem,
        tuple(channel.clock is not None for channel in channels),
    )


_RUN_LENGTHS = (16, 64, 256, 1024)
_POINTS = 257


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

    The run is lengthened until it repeats. A run that never does, because it has a rhythm of its own, raises an error.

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
    phases = np.linspace(0, 1, _POINTS)
    for cycles in _RUN_LENGTHS:
        # A distant cycle shows a slow drift, and a neighbouring one a rhythm of several periods.
        compared = np.array([0, cycles * 3 // 4, cycles - 2, cycles - 1])
        times = float(period) * (compared[:, None] + phases).ravel()
        run = simulate(model, initial, times, history=history, start=0.0, tolerance=tolerance)
        states = np.array(list(run.states.values())).reshape(-1, len(compared), _POINTS)
        change = np.abs(states[:, 1:-1] - states[:, -1:]).max((1, 2))
        if np.all(change <= tolerance * np.abs(states).max((1, 2))):
            return run.to_frame().tail(_POINTS).assign(time=float(period) * phases).reset_index(drop=True)
    raise SolverError(
        f"The run does not repeat every {float(period):g} days, even after {cycles} periods. It may settle more "
        "slowly (loosen the tolerance), repeat over several periods (give that time as period=), or never repeat."
    )
