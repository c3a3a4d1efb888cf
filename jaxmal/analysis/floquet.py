"""R0 and the Floquet exponent of a periodic system with latencies.

Both come from the reproductive value v(t) of each infected state, which is periodic and obeys the adjoint equation

    -v' + exponent v = A' v + C' E[exp(-integral of (decay + exponent)) (B' v)(time of leaving the channel)].

This form stays regular when a development clock stops. It is discretised by local stencils of high order, since
v can span many orders of magnitude over a year and a Fourier series would lose its small values.
"""

import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._runtime import is_traced
from jaxmal._types import Number
from jaxmal.analysis.failures import Failure, first_problem, settle
from jaxmal.analysis.linear import Array, fine_rule, implicit, without_gradient
from jaxmal.analysis.periodic import Season, sample_season
from jaxmal.latencies.base import checked
from jaxmal.models.base import Model

Quantity = Literal["radius", "exponent"]

_NEIGHBOURS = np.arange(-2, 4)
# The adjoint runs backward in time, so upwind is forward.
_STENCIL = np.arange(-3, 5)
_DERIVATIVE = np.linalg.solve(np.vander(_STENCIL, increasing=True).T.astype(float), np.eye(len(_STENCIL))[1])
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))


def _interpolation_weights(fraction: Number) -> Array:
    """The weight of each neighbour, along a new last axis, for a point that far past neighbour 0."""
    fraction = jnp.asarray(fraction)[..., None]
    weights = jnp.zeros_like(fraction)
    for coefficients in _LAGRANGE[::-1]:
        weights = weights * fraction + jnp.expand_dims(coefficients, range(fraction.ndim - 1))
    return weights


def _on_grid(samples: Array, points: int) -> Array:
    """Averages that equal point values where a coefficient is smooth, and place a jump correctly where it is not."""
    each = len(samples) // points
    weights = _interpolation_weights((np.arange(each) + 0.5) / each) / each
    shares = jnp.einsum("sk,ps...->kp...", weights, samples.reshape(points, each, *samples.shape[1:]))
    return jnp.stack([jnp.roll(share, k, axis=0) for share, k in zip(shares, _NEIGHBOURS, strict=True)]).sum(0)


def _passage(season: Season, index: int, points: int) -> Callable[[Array], Array]:
    """For a given exponent, the matrix from values on leaving a channel to values on entering it."""
    latency, decay, speed = season.latencies[index], season.decay[:, index], season.speed[:, index]
    nodes, weights = fine_rule(latency, min(max(points // 48, 2), 16))
    edges, entry = jnp.linspace(0.0, 1.0, len(decay) + 1), jnp.arange(points)[:, None] / points
    lost, developed = (jnp.append(0.0, jnp.cumsum(rate)) * season.period / len(rate) for rate in (decay, speed))

    def accumulated(total: Array, phase: Array) -> Array:
        position = (phase - jnp.floor(phase)) * len(decay)
        before = jnp.minimum(position.astype(int), len(decay) - 1)
        return jnp.floor(phase) * total[-1] + total[before] + (position - before) * (total[before + 1] - total[before])

    leaving = entry + nodes[None] / season.period
    if season.clocked[index]:
        due = (accumulated(developed, entry) + nodes[None]) / developed[-1]
        leaving = jnp.floor(due) + jnp.interp(due - jnp.floor(due), developed / developed[-1], edges)
    log_survival = accumulated(lost, entry) - accumulated(lost, leaving)
    cell = jnp.floor(leaving * points)
    spread = _interpolation_weights(leaving * points - cell)
    columns = ((cell % points).astype(int)[..., None] + _NEIGHBOURS[None, None]) % points

    def matrix(exponent: Array) -> Array:
        # Near the transform's abscissa the tail beyond the last node counts: scale the rule to the true transform.
        rate = (decay.mean() + exponent) / speed.mean()
        correction = jnp.log(latency.laplace(rate)) - jax.nn.logsumexp(-rate * nodes, b=weights)
        correction = jnp.where(rate < 0, correction, 0.0)
        chance = weights[None] * jnp.exp(log_survival - exponent * season.period * (leaving - entry) + correction)
        rows = jnp.arange(points)[:, None, None]
        return jnp.zeros((points, points)).at[rows, columns].add(chance[..., None] * spread)

    return matrix


def _pencil(season: Season, quantity: Quantity, points: int) -> Callable[[Array], Array]:
    """A matrix that grows with x and is first singular where x is the exponent, or -1 / the radius."""
    slopes = jax.tree.map(lambda samples: _on_grid(samples, points), season.slopes)
    passages = [_passage(season, index, points) for index in range(len(season.latencies))]
    n, identity = slopes.A.shape[1], jnp.eye(points)
    first_row = jnp.zeros(points).at[_STENCIL].set(_DERIVATIVE) * points / season.period
    derivative = jnp.kron(jnp.eye(n), first_row[(jnp.arange(points)[None] - jnp.arange(points)[:, None]) % points])

    def gains(A: Array, B: Array, C: Array, through: list[Array]) -> Array:
        total = A.transpose(2, 0, 1)[..., None] * identity[None, :, None, :]
        for index, passage in enumerate(through):
            total += C[:, index].T[:, :, None, None] * passage[None, :, None, :] * B[:, :, index].T[None, None]
        return total.reshape(n * points, n * points)

    def whole(exponent: Array, through: list[Array]) -> Array:
        return exponent * jnp.eye(n * points) - derivative - gains(slopes.A, slopes.B, slopes.C, through)

    if quantity == "exponent":
        return lambda x: whole(x, [passage(x) for passage in passages])
    through = [passage(jnp.zeros(())) for passage in passages]
    new = gains(slopes.new_A, jnp.where(season.carrying[None, None], slopes.B, slopes.new_B), slopes.C, through)
    transitions = whole(jnp.zeros(()), through) + new
    return lambda x: transitions + x * new


def _solved(matrix: Array, right: Array, like: Array) -> Array:
    """The solution of a linear system, accurate also in its small entries if it resembles `like`.

    The unknowns are shuffled, because eliminating them in the order of time lets rounding errors grow exponentially
    (Wright 1993).
    """
    size = jnp.maximum(jnp.abs(like), jnp.abs(jnp.roll(like, 1))) + 1e-60 * jnp.abs(like).max()
    order = np.random.default_rng(0).permutation(len(right))
    return jnp.linalg.solve(matrix[:, order] / size[:, None], right / size)[np.argsort(order)]


class _Iterate(NamedTuple):
    x: Array
    value: Array
    low: Array
    high: Array
    converged: Array
    #: Newton's last estimate of the distance left.
    remaining: Array
    steps: Array


def _first_singularity(pencil: Callable[[Array], Array], size: int, low: Array, high: Array, unit: Array) -> _Iterate:
    """Inverse iteration inside a bracket. The inverse is positive only to the right of the point sought."""

    def improve(old: _Iterate) -> _Iterate:
        matrix, slope = jax.jvp(pencil, (old.x,), (jnp.ones(()),))
        value = _solved(matrix, slope @ old.value, old.value)
        noise = 1e-2 * jnp.abs(value).max()
        positive, negative = value.min() >= -noise, value.max() <= noise
        low, high = jnp.where(positive, old.low, old.x), jnp.where(positive, old.x, old.high)
        newton = jnp.where(value.sum() == 0, -jnp.inf, old.x - 1 / value.sum())
        remaining = jnp.where(positive | negative, jnp.abs(newton - old.x), old.remaining)
        # A strong season amplifies the first guess so much that the first step is tiny wherever it is taken.
        converged = (positive | negative) & (remaining <= 1e-10 * (jnp.abs(old.x) + unit)) & (old.remaining < jnp.inf)
        converged |= jnp.all(value == 0) | (old.x < -1e100)
        outward = old.x + jnp.where(positive, -1, 1) * (jnp.abs(old.x) + unit)
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        x = jnp.where(converged | ((positive | negative) & (low < newton) & (newton < high)), newton, fallback)
        value = jnp.where((positive | negative) & (value.sum() != 0), value / value.sum(), old.value)
        return _Iterate(x, value, low, high, converged, remaining, old.steps + 1)

    def unfinished(state: _Iterate) -> Array:
        return ~state.converged & (state.steps < 80) & (state.high - state.low > 1e-11 * unit)

    first = jnp.where(low < 0, 0.0, low + unit / 100)
    start = _Iterate(
        first, jnp.full(size, 1 / size, float), low, high, jnp.asarray(False), unit + jnp.inf, jnp.asarray(0)
    )
    return jax.lax.while_loop(unfinished, improve, start)


@filter_jit
def solve_on_grid(season: Season, quantity: Quantity, points: int) -> tuple[Array, Array]:
    """The next-generation radius or the Floquet exponent from `points` times in a period, and any problem."""
    fixed = without_gradient(season)
    size = points * season.slopes.A.shape[1]
    low, unit = jnp.full((), -jnp.inf, float), jnp.full((), 1e-6, float)
    if quantity == "exponent":
        abscissae = jnp.array([latency.abscissa for latency in fixed.latencies], float)
        low = jnp.max(abscissae * fixed.speed.mean(0) - fixed.decay.mean(0), initial=-jnp.inf)
        unit = jnp.abs(jnp.diagonal(fixed.slopes.A, axis1=1, axis2=2)).mean() + 1e-6
    end = _first_singularity(_pencil(fixed, quantity, points), size, low, jnp.full((), jnp.inf, float), unit)

    def singularity(x: Array) -> Array:
        matrix = _pencil(season, quantity, points)(x)
        bordered = jnp.block([[matrix, end.value[:, None]], [end.value[None], jnp.zeros((1, 1))]])
        return _solved(bordered, jnp.zeros(size + 1).at[-1].set(1.0), jnp.append(end.value, 1.0))[-1]

    x = implicit(singularity, end.x)
    # Landing on the singular point exactly gives no Newton step, but closes the bracket around it.
    closed = end.high - end.low <= 1e-11 * unit
    problem = first_problem(
        (season.problem != 0, season.problem),
        ((quantity == "radius") & (end.low >= 0), Failure.ENDLESS_INFECTION),
        (~end.converged & closed & (end.low == low), Failure.ABSENT),
        (~end.converged & ~(closed & (end.remaining < 1e-6 * (jnp.abs(end.x) + unit))), Failure.NO_EXPONENT),
    )
    return (-1 / x if quantity == "radius" else x), problem


_GRIDS = (96, 192, 384, 768, 1536)
_SAMPLES = 32 * 1536
_SAMPLES_PER_POINT = 16
_MAX_UNKNOWNS = 3200
_SETTLED, _WORTH_A_WARNING, _USELESS = 1e-6, 1e-5, 1e-3


def _gap(season: Season, quantity: Quantity, fine: Array, coarse: Array) -> Array:
    """The relative difference between two grids. An exponent near 0 is compared with the model's rates instead."""
    rates = jnp.abs(jnp.diagonal(season.slopes.A, axis1=1, axis2=2)).mean()
    return jnp.abs(fine - coarse) / (jnp.abs(fine) + (rates / 10 if quantity == "exponent" else 1e-12))


def _refined(model: Model, quantity: Quantity, period: Number, start: Number, points: int | None) -> Number | None:
    period, start = jnp.asarray(period, float), jnp.asarray(checked("start", start), float)
    if points is not None:
        if not isinstance(points, int) or not 16 <= points <= 4096:
            raise InputError(f"points must be a whole number from 16 to 4096, not {points!r}.")
        season = sample_season(model, period, start, _SAMPLES_PER_POINT * points)
        return settle(*solve_on_grid(season, quantity, points))

    traced = is_traced((model, period, start))
    season = sample_season(model, period, start, _SAMPLES_PER_POINT * _GRIDS[1] if traced else _SAMPLES)
    coarse, _ = solve_on_grid(without_gradient(season), quantity, _GRIDS[0])
    for points in _GRIDS[1:]:
        value, problem = solve_on_grid(season, quantity, points)
        gap = _gap(season, quantity, value, coarse)
        if is_traced(gap):
            break
        hopeless = problem not in (Failure.NONE, Failure.NO_EXPONENT)
        if gap <= _SETTLED or hopeless or 2 * points * len(model.infected) > _MAX_UNKNOWNS:
            break
        coarse = value
    result = settle(value, first_problem((problem != 0, problem), (~(gap <= _USELESS), Failure.NO_EXPONENT)))
    if not is_traced(gap) and result is not None and gap > _WORTH_A_WARNING:
        warnings.warn(
            f"The periodic analysis has a relative error of about {float(gap):.0e}, "
            "because the coefficients change abruptly.",
            JaxmalWarning,
            stacklevel=5,
        )
    return result


def periodic_threshold(model: Model, quantity: Quantity, period: Number, start: Number, points: int | None) -> Any:
    """The next-generation radius or the Floquet exponent, on the grid given or on one shown to be fine enough."""
    # On a busy machine, BLAS threads that wait for each other make these small systems tens of times slower.
    with threadpool_limits(1, "blas"):
        return _refined(model, quantity, period, start, points)
