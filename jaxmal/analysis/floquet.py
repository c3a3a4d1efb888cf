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
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._runtime import is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis.failures import Failure, first_failure, result_or_raise
from jaxmal.analysis.linear import implicit_root, refined_quadrature, without_gradient
from jaxmal.analysis.periodic import PeriodicLinearisation, linearise_periodic
from jaxmal.latencies.base import checked
from jaxmal.models.base import Model

Quantity = Literal["radius", "exponent"]

_NEIGHBOURS = np.arange(-2, 4)
# The adjoint runs backward in time, so upwind is forward.
_STENCIL = np.arange(-3, 5)
_DERIVATIVE = np.linalg.solve(np.vander(_STENCIL, increasing=True).T.astype(float), np.eye(len(_STENCIL))[1])
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))

_GRIDS = (96, 192, 384, 768, 1536)
_SAMPLES = 32 * 1536
_SAMPLES_PER_POINT = 16
_MAX_UNKNOWNS = 3200
# Relative differences between two grids, at which refinement stops, warns and fails.
_TARGET_ERROR, _WARNING_ERROR, _MAX_ERROR = 1e-6, 1e-5, 1e-3


def _interpolation_weights(fraction: Number) -> Array:
    """Return the Lagrange weights of the neighbours, on a new last axis, for a point `fraction` past neighbour 0."""
    fraction = jnp.asarray(fraction)[..., None]
    weights = jnp.zeros_like(fraction)
    for coefficients in _LAGRANGE[::-1]:
        weights = weights * fraction + jnp.expand_dims(coefficients, range(fraction.ndim - 1))
    return weights


def _on_grid(samples: Float[Array, "step ..."], points: int) -> Float[Array, "point ..."]:
    """Average fine samples onto the grid. This keeps point values where they are smooth, and places jumps correctly."""
    each = len(samples) // points
    weights = _interpolation_weights((np.arange(each) + 0.5) / each) / each
    shares = jnp.einsum("sk,ps...->kp...", weights, samples.reshape(points, each, *samples.shape[1:]))
    return jnp.stack([jnp.roll(share, k, axis=0) for share, k in zip(shares, _NEIGHBOURS, strict=True)]).sum(0)


def _transfer_operator(system: PeriodicLinearisation, index: int, points: int) -> Callable[[Array], Array]:
    """Return a function from the exponent to the matrix that maps v on leaving channel `index` to v on entering it."""
    latency = system.latencies[index]
    decay = system.decay[:, index]
    speed = system.speed[:, index]
    nodes, weights = refined_quadrature(latency, min(max(points // 48, 2), 16))
    edges = jnp.linspace(0.0, 1.0, len(decay) + 1)
    entry = jnp.arange(points)[:, None] / points
    lost, developed = (jnp.append(0.0, jnp.cumsum(rate)) * system.period / len(rate) for rate in (decay, speed))

    def accumulated(total: Array, phase: Array) -> Array:
        position = (phase - jnp.floor(phase)) * len(decay)
        before = jnp.minimum(position.astype(int), len(decay) - 1)
        return jnp.floor(phase) * total[-1] + total[before] + (position - before) * (total[before + 1] - total[before])

    leaving = entry + nodes[None] / system.period
    if system.clocked[index]:
        due = (accumulated(developed, entry) + nodes[None]) / developed[-1]
        leaving = jnp.floor(due) + jnp.interp(due - jnp.floor(due), developed / developed[-1], edges)
    log_survival = accumulated(lost, entry) - accumulated(lost, leaving)
    cell = jnp.floor(leaving * points)
    stencil_weights = _interpolation_weights(leaving * points - cell)
    columns = ((cell % points).astype(int)[..., None] + _NEIGHBOURS[None, None]) % points

    def matrix(exponent: Array) -> Array:
        # Near the transform's abscissa the tail beyond the last node counts: scale the rule to the true transform.
        rate = (decay.mean() + exponent) / speed.mean()
        correction = jnp.log(latency.laplace(rate)) - jax.nn.logsumexp(-rate * nodes, b=weights)
        correction = jnp.where(rate < 0, correction, 0.0)
        probability = weights[None] * jnp.exp(log_survival - exponent * system.period * (leaving - entry) + correction)
        rows = jnp.arange(points)[:, None, None]
        return jnp.zeros((points, points)).at[rows, columns].add(probability[..., None] * stencil_weights)

    return matrix


def _pencil(system: PeriodicLinearisation, quantity: Quantity, points: int) -> Callable[[Array], Array]:
    """Return a matrix function that increases with x and is first singular at the exponent, or at -1 / the radius."""
    jacobians = jax.tree.map(lambda samples: _on_grid(samples, points), system.jacobians)
    operators = [_transfer_operator(system, index, points) for index in range(len(system.latencies))]
    n = jacobians.A.shape[1]
    identity = jnp.eye(points)
    first_row = jnp.zeros(points).at[_STENCIL].set(_DERIVATIVE) * points / system.period
    derivative = jnp.kron(jnp.eye(n), first_row[(jnp.arange(points)[None] - jnp.arange(points)[:, None]) % points])

    def gains(A: Array, B: Array, C: Array, transfers: list[Array]) -> Array:
        total = A.transpose(2, 0, 1)[..., None] * identity[None, :, None, :]
        for index, transfer in enumerate(transfers):
            total += C[:, index].T[:, :, None, None] * transfer[None, :, None, :] * B[:, :, index].T[None, None]
        return total.reshape(n * points, n * points)

    def shifted_operator(exponent: Array, transfers: list[Array]) -> Array:
        return exponent * jnp.eye(n * points) - derivative - gains(jacobians.A, jacobians.B, jacobians.C, transfers)

    if quantity == "exponent":
        return lambda x: shifted_operator(x, [transfer(x) for transfer in operators])
    transfers = [transfer(jnp.zeros(())) for transfer in operators]
    new_B = jnp.where(system.holds_new_infections[None, None], jacobians.B, jacobians.new_B)
    new = gains(jacobians.new_A, new_B, jacobians.C, transfers)
    transitions = shifted_operator(jnp.zeros(()), transfers) + new
    return lambda x: transitions + x * new


def _scaled_solve(matrix: Array, right: Array, like: Array) -> Array:
    """Solve a linear system, accurately also in the small entries of a solution that resembles `like`.

    The unknowns are shuffled, because eliminating them in the order of time lets rounding errors grow exponentially
    (Wright 1993).
    """
    size = jnp.maximum(jnp.abs(like), jnp.abs(jnp.roll(like, 1))) + 1e-60 * jnp.abs(like).max()
    order = np.random.default_rng(0).permutation(len(right))
    return jnp.linalg.solve(matrix[:, order] / size[:, None], right / size)[np.argsort(order)]


class _InverseIteration(NamedTuple):
    x: Array
    vector: Float[Array, " infected*point"]  # the reproductive values
    low: Array
    high: Array
    converged: Array
    remaining: Array  # Newton's last estimate of the distance left
    steps: Array


def _first_singularity(
    pencil: Callable[[Array], Array], size: int, low: Array, high: Array, unit: Array
) -> _InverseIteration:
    """Find where `pencil` is singular, by bracketed inverse iteration. Its inverse is positive only to the right."""

    def improve(old: _InverseIteration) -> _InverseIteration:
        matrix, derivative = jax.jvp(pencil, (old.x,), (jnp.ones(()),))
        vector = _scaled_solve(matrix, derivative @ old.vector, old.vector)
        noise = 1e-2 * jnp.abs(vector).max()
        positive = vector.min() >= -noise
        one_signed = positive | (vector.max() <= noise)
        low = jnp.where(positive, old.low, old.x)
        high = jnp.where(positive, old.x, old.high)
        newton = jnp.where(vector.sum() == 0, -jnp.inf, old.x - 1 / vector.sum())
        remaining = jnp.where(one_signed, jnp.abs(newton - old.x), old.remaining)
        # A strong season amplifies the first guess so much that the first step is tiny wherever it is taken.
        converged = one_signed & (remaining <= 1e-10 * (jnp.abs(old.x) + unit)) & (old.remaining < jnp.inf)
        converged |= jnp.all(vector == 0) | (old.x < -1e100)
        outward = old.x + jnp.where(positive, -1, 1) * (jnp.abs(old.x) + unit)
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        x = jnp.where(converged | (one_signed & (low < newton) & (newton < high)), newton, fallback)
        vector = jnp.where(one_signed & (vector.sum() != 0), vector / vector.sum(), old.vector)
        return _InverseIteration(x, vector, low, high, converged, remaining, old.steps + 1)

    def unfinished(state: _InverseIteration) -> Array:
        return ~state.converged & (state.steps < 80) & (state.high - state.low > 1e-11 * unit)

    first = jnp.where(low < 0, 0.0, low + unit / 100)
    start = _InverseIteration(
        first, jnp.full(size, 1 / size, float), low, high, jnp.asarray(False), unit + jnp.inf, jnp.asarray(0)
    )
    return jax.lax.while_loop(unfinished, improve, start)


@filter_jit
def _solve_on_grid(system: PeriodicLinearisation, quantity: Quantity, points: int) -> tuple[Array, Array]:
    """Return the next-generation radius or the Floquet exponent on a grid of `points` times, and a status code."""
    fixed = without_gradient(system)
    size = points * system.jacobians.A.shape[1]
    low = jnp.full((), -jnp.inf, float)
    unit = jnp.full((), 1e-6, float)
    if quantity == "exponent":
        abscissae = jnp.array([latency.abscissa for latency in fixed.latencies], float)
        low = jnp.max(abscissae * fixed.speed.mean(0) - fixed.decay.mean(0), initial=-jnp.inf)
        unit = jnp.abs(jnp.diagonal(fixed.jacobians.A, axis1=1, axis2=2)).mean() + 1e-6
    end = _first_singularity(_pencil(fixed, quantity, points), size, low, jnp.full((), jnp.inf, float), unit)

    def singularity(x: Array) -> Array:
        matrix = _pencil(system, quantity, points)(x)
        bordered = jnp.block([[matrix, end.vector[:, None]], [end.vector[None], jnp.zeros((1, 1))]])
        return _scaled_solve(bordered, jnp.zeros(size + 1).at[-1].set(1.0), jnp.append(end.vector, 1.0))[-1]

    x = implicit_root(singularity, end.x)
    # Landing on the singular point exactly gives no Newton step, but closes the bracket around it.
    closed = end.high - end.low <= 1e-11 * unit
    failure = first_failure(
        (system.failure != 0, system.failure),
        ((quantity == "radius") & (end.low >= 0), Failure.ENDLESS_INFECTION),
        (~end.converged & closed & (end.low == low), Failure.ABSENT),
        (~end.converged & ~(closed & (end.remaining < 1e-6 * (jnp.abs(end.x) + unit))), Failure.NO_EXPONENT),
    )
    return (-1 / x if quantity == "radius" else x), failure


def _grid_error(system: PeriodicLinearisation, quantity: Quantity, fine: Array, coarse: Array) -> Array:
    """Return the relative difference between two grids. An exponent near 0 is compared with the model's rates."""
    rates = jnp.abs(jnp.diagonal(system.jacobians.A, axis1=1, axis2=2)).mean()
    return jnp.abs(fine - coarse) / (jnp.abs(fine) + (rates / 10 if quantity == "exponent" else 1e-12))


def _solve_with_refinement(model: Model, quantity: Quantity, period: Number, start: Number, points: int | None) -> Any:
    period = jnp.asarray(period, float)
    start = jnp.asarray(checked("start", start), float)
    if points is not None:
        if not isinstance(points, int) or not 16 <= points <= 4096:
            raise InputError(f"points must be a whole number from 16 to 4096, not {points!r}.")
        system = linearise_periodic(model, period, start, _SAMPLES_PER_POINT * points)
        return result_or_raise(*_solve_on_grid(system, quantity, points))

    traced = is_traced((model, period, start))
    system = linearise_periodic(model, period, start, _SAMPLES_PER_POINT * _GRIDS[1] if traced else _SAMPLES)
    coarse, _ = _solve_on_grid(without_gradient(system), quantity, _GRIDS[0])
    for points in _GRIDS[1:]:
        value, failure = _solve_on_grid(system, quantity, points)
        error = _grid_error(system, quantity, value, coarse)
        if is_traced(error):
            break
        refinement_cannot_help = failure not in (Failure.NONE, Failure.NO_EXPONENT)
        if error <= _TARGET_ERROR or refinement_cannot_help or 2 * points * len(model.infected) > _MAX_UNKNOWNS:
            break
        coarse = value
    failure = first_failure((failure != 0, failure), (~(error <= _MAX_ERROR), Failure.NO_EXPONENT))
    result = result_or_raise(value, failure)
    if not is_traced(error) and result is not None and error > _WARNING_ERROR:
        warnings.warn(
            f"The periodic analysis has a relative error of about {float(error):.0e}, "
            "because the coefficients change abruptly.",
            JaxmalWarning,
            stacklevel=5,
        )
    return result


def periodic_threshold(model: Model, quantity: Quantity, period: Number, start: Number, points: int | None) -> Any:
    """Return the next-generation radius or the Floquet exponent. Without `points`, refine the grid until it settles."""
    # On a busy machine, BLAS threads that wait for each other make these small systems tens of times slower.
    with threadpool_limits(1, "blas"):
        return _solve_with_refinement(model, quantity, period, start, points)
