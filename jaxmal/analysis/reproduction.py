"""The basic reproduction number, from the next-generation operator."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError, SolverError
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, first_problem, settle
from jaxmal.analysis.floquet import periodic_threshold
from jaxmal.analysis.linear import Array
from jaxmal.analysis.periodic import period_of
from jaxmal.drivers.coefficients import Periodic, is_numeric
from jaxmal.models.base import Model
from jaxmal.models.parameters import Parameter


@filter_jit
def constant_ngm_radius(model: Model) -> tuple[Array, Array]:
    """The spectral radius of F V^-1, where each channel counts as one more compartment."""
    y, waits, everything, problem = linear.at_disease_free(model)
    slopes, survival = everything.among(linear.infected_indices(model)), waits.transfer(0.0)
    carrying = linear.carries_new_infections(model, 0.0, linear.state_sizes(y))
    identity = jnp.eye(len(survival))
    whole = jnp.block([[slopes.A, slopes.B * survival[None]], [slopes.C, -identity]])
    new = jnp.block([[slopes.new_A, slopes.new_B * survival[None]], [slopes.C * carrying[:, None], 0 * identity]])
    offspring = jnp.linalg.solve(new - whole, new)
    radius = linear.spectral_radius(offspring)
    ends = jnp.isfinite(radius) & jnp.all(offspring >= -1e-9 * jnp.abs(offspring).max())
    return radius, first_problem((problem != 0, problem), (~ends, Failure.ENDLESS_INFECTION))


@in_float64
def R0_ngm(model: Model, *, period: Number | None = None, start: Number = 0.0, points: int | None = None) -> Number:
    """The spectral radius of the next-generation operator: for a host and a vector, the square root of `R0`.

    Args:
        model: The system, with its parameters.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        Infections per infection, over one generation.
    """
    model = linear.prepared(model)
    period = period_of(model, period)
    if period is None:
        return settle(*constant_ngm_radius(model))
    return periodic_threshold(model, "radius", period, start, points)


@in_float64
def R0(model: Model, *, period: Number | None = None, start: Number = 0.0, points: int | None = None) -> Number:
    """The cases that one case causes over a whole cycle of transmission, where nobody else is infected.

    With periodic coefficients it is the periodic R0, whose threshold is still 1.

    Args:
        model: The system, with its parameters.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        Cases per case. It can be differentiated with JAX.

    Examples:
        >>> model = jaxmal.ross_macdonald(a=0.3, e1=0.5, e2=0.5, d1=0.05, d2=0.1, N=1000, M=2000)
        >>> round(float(jaxmal.R0(model)), 3)
        9.0
    """
    return R0_ngm(model, period=period, start=start, points=points) ** model.generations


# The search goes up while that brings R0 nearer to 1, then down, then up regardless.
_HOPEFULLY_UP, _DOWN, _UP, _EXHAUSTED = range(4)
_FIRST_STEP, _FURTHEST = 0.25, 60.0


class _Bracket(NamedTuple):
    """Logarithmic distances from the present value, and log R0 there. `inner` is on the present side of R0 = 1."""

    side: Array
    trial: Array
    inner: Array
    at_inner: Array
    outer: Array
    at_outer: Array
    moved_inner: Array
    found: Array


def _opening(side: int | Array, at_present: Number) -> _Bracket:
    trial, inner, at_inner, outer, at_outer = jnp.array([_FIRST_STEP, 0.0, at_present, jnp.inf, jnp.nan], float)
    return _Bracket(jnp.asarray(side, int), trial, inner, at_inner, outer, at_outer, *jnp.zeros(2, bool))


@jax.jit
def _advance(old: _Bracket, at_trial: Array, at_present: Array) -> _Bracket:
    """Step outwards until R0 crosses 1 or is undefined, then close in by the Illinois rule or by halves."""
    same = at_trial * at_present > 0
    damping = jnp.where(same == old.moved_inner, 0.5, 1.0)
    inner, at_inner = jnp.where(same, old.trial, old.inner), jnp.where(same, at_trial, damping * old.at_inner)
    outer, at_outer = jnp.where(same, old.outer, old.trial), jnp.where(same, damping * old.at_outer, at_trial)
    secant = inner + (outer - inner) * at_inner / (at_inner - at_outer)
    trial = jnp.where((inner < secant) & (secant < outer), secant, (inner + outer) / 2)
    trial = jnp.where(jnp.isinf(outer), 2 * inner + _FIRST_STEP, trial)
    closed = outer - inner < jnp.where(jnp.isnan(at_outer), 1e-6, 1e-13) * (1 + inner)
    found = (jnp.abs(at_trial) < 1e-13) | (closed & (jnp.abs(at_trial) < 1e-6) & ~jnp.isnan(at_outer))
    receding = (old.side == _HOPEFULLY_UP) & jnp.isinf(outer) & (jnp.abs(at_trial) >= jnp.abs(at_present))
    new = _Bracket(old.side, jnp.where(found, old.trial, trial), inner, at_inner, outer, at_outer, same, found)
    turn = ~found & (closed | receding | (inner > _FURTHEST))
    return jax.tree.map(functools.partial(jnp.where, turn), _opening(old.side + 1, at_present), new)


@functools.partial(jax.jit, static_argnames=("low", "high"))
def _value(bracket: _Bracket, present: Array, low: float, high: float) -> Array:
    if math.isinf(low):
        up = jnp.expm1(bracket.trial) * jnp.where(present == 0, 1e-12, jnp.abs(present))
        return jnp.minimum(present + jnp.where(bracket.side == _DOWN, -up, up), high)
    up = present + jnp.where(present > low, present - low, 1e-12) * jnp.expm1(bracket.trial)
    return jnp.where(bracket.side == _DOWN, low + (present - low) * jnp.exp(-bracket.trial), jnp.minimum(up, high))


def _dial(model: Model, name: str) -> tuple[Number, Callable[[Number], Model]]:
    """The present value of the parameter, and the model at any other."""
    present = model.value(name)
    if isinstance(present, Periodic):

        def rescaled(mean: Number) -> Model:
            factor = mean / present.mean
            return model.replace(**{name: Periodic(mean, factor * present.sin, factor * present.cos, present.period)})

        return present.mean, rescaled
    if not is_numeric(present) or jnp.ndim(present):
        raise InputError(f"{name} is not a single number. Choose from: {', '.join(model.parameters())}.")
    return present, lambda value: model.replace(**{name: value})


@in_float64
def critical_value(
    model: Model, name: str, *, period: float | None = None, start: float = 0.0, points: int | None = None
) -> Number | None:
    """The value of a parameter at which R0 is 1, all else being equal.

    A latency or a periodic coefficient is scaled as a whole, and the result is its mean.

    Args:
        model: The system, with its parameters.
        name: The parameter, as in `model.parameters()`.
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
    model = linear.prepared(model)
    fixed = linear.without_gradient(model)

    def log_R0(model: Model, value: Number) -> Array:
        return jnp.log(R0(_dial(model, name)[1](value), period=period, start=start, points=points))

    present, allowed = jnp.asarray(_dial(fixed, name)[0], float), model.describe(name)
    at_present = log_R0(fixed, present)
    low = 0.0 if allowed == Parameter() and (is_traced(present) or present >= 0) else allowed.low

    def step(bracket: _Bracket) -> _Bracket:
        try:
            at_trial = log_R0(fixed, _value(bracket, present, low, allowed.high))
        except (InputError, SolverError):
            at_trial = jnp.asarray(jnp.nan, float)
        return _advance(bracket, at_trial, at_present)

    def unfinished(bracket: _Bracket) -> Array:
        return ~bracket.found & (bracket.side < _EXHAUSTED) & ~jnp.isnan(at_present)

    bracket = _opening(_HOPEFULLY_UP, at_present)
    already = jnp.abs(at_present) < 1e-13
    bracket = bracket._replace(found=already, trial=jnp.where(already, 0.0, bracket.trial))
    if is_traced(at_present):
        bracket = jax.lax.while_loop(unfinished, step, bracket)
    else:
        # A plain loop reuses the compiled R0, and lets a periodic one refine its grid.
        while unfinished(bracket):
            bracket = step(bracket)
    value = jnp.where(bracket.found, _value(bracket, present, low, allowed.high), present)
    if is_traced(model):
        value = linear.implicit(functools.partial(log_R0, model), value)
    return settle(value, first_problem((~bracket.found, Failure.ABSENT)))
