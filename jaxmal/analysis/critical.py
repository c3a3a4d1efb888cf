"""The value of a parameter at which R0 is 1."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, first_failure, result_or_raise
from jaxmal.analysis.reproduction import R0
from jaxmal.drivers.coefficients import Periodic, is_numeric
from jaxmal.models.base import Model
from jaxmal.models.parameters import Parameter

# The search for a critical value goes up while that brings R0 nearer to 1, then down, then up regardless.
_UP_WHILE_CLOSER, _DOWN, _UP, _EXHAUSTED = range(4)
_FIRST_STEP, _MAX_DISTANCE = 0.25, 60.0


class _CriticalBracket(NamedTuple):
    """Log distances from the current value, and log R0 at each. `inner` is on the current side of R0 = 1."""

    direction: Array
    trial: Array
    inner: Array
    at_inner: Array
    outer: Array
    at_outer: Array
    moved_inner: Array
    found: Array


def _new_bracket(direction: int | Array, at_current: Number) -> _CriticalBracket:
    trial, inner, at_inner, outer, at_outer = jnp.array([_FIRST_STEP, 0.0, at_current, jnp.inf, jnp.nan], float)
    return _CriticalBracket(jnp.asarray(direction, int), trial, inner, at_inner, outer, at_outer, *jnp.zeros(2, bool))


@jax.jit
def _advance(old: _CriticalBracket, at_trial: Array, at_current: Array) -> _CriticalBracket:
    """Step outwards until R0 crosses 1 or is undefined, then close in by the Illinois method or by bisection."""
    same_side = at_trial * at_current > 0
    damping = jnp.where(same_side == old.moved_inner, 0.5, 1.0)
    inner = jnp.where(same_side, old.trial, old.inner)
    at_inner = jnp.where(same_side, at_trial, damping * old.at_inner)
    outer = jnp.where(same_side, old.outer, old.trial)
    at_outer = jnp.where(same_side, damping * old.at_outer, at_trial)
    secant = inner + (outer - inner) * at_inner / (at_inner - at_outer)
    trial = jnp.where((inner < secant) & (secant < outer), secant, (inner + outer) / 2)
    trial = jnp.where(jnp.isinf(outer), 2 * inner + _FIRST_STEP, trial)
    closed = outer - inner < jnp.where(jnp.isnan(at_outer), 1e-6, 1e-13) * (1 + inner)
    found = (jnp.abs(at_trial) < 1e-13) | (closed & (jnp.abs(at_trial) < 1e-6) & ~jnp.isnan(at_outer))
    receding = (old.direction == _UP_WHILE_CLOSER) & jnp.isinf(outer) & (jnp.abs(at_trial) >= jnp.abs(at_current))
    new = _CriticalBracket(
        old.direction, jnp.where(found, old.trial, trial), inner, at_inner, outer, at_outer, same_side, found
    )
    turn = ~found & (closed | receding | (inner > _MAX_DISTANCE))
    return linear.tree_where(turn, _new_bracket(old.direction + 1, at_current), new)


@functools.partial(jax.jit, static_argnames=("low", "high"))
def _trial_value(bracket: _CriticalBracket, current: jax.Array, low: float, high: float) -> jax.Array:
    """Return the parameter's value at the bracket's trial distance, within its bounds `low` and `high`."""
    if math.isinf(low):
        up = jnp.expm1(bracket.trial) * jnp.where(current == 0, 1e-12, jnp.abs(current))
        return jnp.minimum(current + jnp.where(bracket.direction == _DOWN, -up, up), high)
    up = current + jnp.where(current > low, current - low, 1e-12) * jnp.expm1(bracket.trial)
    return jnp.where(bracket.direction == _DOWN, low + (current - low) * jnp.exp(-bracket.trial), jnp.minimum(up, high))


def as_function_of(model: Model, name: str) -> tuple[Number, Callable[[Number], Model]]:
    """Return the current value of the parameter `name`, and a function from any value to the model.

    A season or an array is scaled as a whole, and its value is its mean.
    """
    current = model.value(name)
    if not (isinstance(current, Periodic) or is_numeric(current)):
        raise InputError(f"{name} is not a number. Choose from: {', '.join(model.parameters())}.")
    if is_numeric(current) and not jnp.ndim(current):
        return current, lambda value: model.replace(**{name: value})
    if model.describe(name).shares:
        raise InputError(f"The shares in {name} cannot be scaled as a whole. Name one element, as in {name}[0,1].")
    mean = jnp.mean(current.mean if isinstance(current, Periodic) else current)

    def rescaled(value: Number) -> Model:
        factor = value / mean
        if not isinstance(current, Periodic):
            return model.replace(**{name: factor * current})
        level, sin, cos = (factor * part for part in (current.mean, current.sin, current.cos))
        return model.replace(**{name: Periodic(level, sin, cos, period=current.period)})

    return mean, rescaled


@in_float64
def critical_value(
    model: Model, name: str, *, period: float | None = None, start: float = 0.0, points: int | None = None
) -> Number | None:
    """The value of a parameter at which R0 is 1, all else being equal.

    A latency, an array or a periodic coefficient is scaled as a whole, and the result is its mean.

    Args:
        model: The system, with its parameters.
        name: The parameter, as in `model.parameters()`, or an element such as "m[Pemba]".
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        The value, in the parameter's unit. It is None (NaN under jit or vmap) if no allowed value gives R0 = 1.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.critical_value(model, "a")), 3)
        0.1
    """
    model = linear.checked_model(model)
    fixed = linear.without_gradient(model)

    def log_R0(model: Model, value: Number) -> Array:
        return jnp.log(R0(as_function_of(model, name)[1](value), period=period, start=start, points=points))

    current = jnp.asarray(as_function_of(fixed, name)[0], float)
    allowed = model.describe(name)
    at_current = log_R0(fixed, current)
    low = 0.0 if allowed == Parameter() and (is_traced(current) or current >= 0) else allowed.low

    def step(bracket: _CriticalBracket) -> _CriticalBracket:
        try:
            at_trial = log_R0(fixed, _trial_value(bracket, current, low, allowed.high))
        except (InputError, SolverError):
            at_trial = jnp.asarray(jnp.nan, float)
        return _advance(bracket, at_trial, at_current)

    def unfinished(bracket: _CriticalBracket) -> Array:
        return ~bracket.found & (bracket.direction < _EXHAUSTED) & ~jnp.isnan(at_current)

    bracket = _new_bracket(_UP_WHILE_CLOSER, at_current)
    already = jnp.abs(at_current) < 1e-13
    bracket = bracket._replace(found=already, trial=jnp.where(already, 0.0, bracket.trial))
    if is_traced(at_current):
        bracket = jax.lax.while_loop(unfinished, step, bracket)
    else:
        # A plain loop reuses the compiled R0, and lets a periodic one refine its grid.
        while unfinished(bracket):
            bracket = step(bracket)
    value: Array = jnp.where(bracket.found, _trial_value(bracket, current, low, allowed.high), current)
    if is_traced(model):
        value = linear.implicit_root(functools.partial(log_R0, model), value)
    return result_or_raise(value, first_failure((~bracket.found, Failure.ABSENT)))
