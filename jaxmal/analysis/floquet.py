"""R0 and the Floquet exponent of a periodic system with latencies.

Both come from the reproductive value v(t) of each infected state, which is periodic and obeys the adjoint equation

    -v' + exponent v = A' v + C' E[exp(-integral of (decay + exponent)) (B' v)(time of leaving the channel)].

This form stays regular when a development clock stops. It is discretised by local stencils of high order, since
v can span many orders of magnitude over a year and a Fourier series would lose its small values.
A large system's matrix is never formed: it is applied as a function, and solved by GMRES.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import filter_jit
from jaxmal._errors import InputError, JaxmalWarning
from jaxmal._runtime import attainable, fresh, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis.failures import Failure, first_failure, first_of, result_or_raise
from jaxmal.analysis.linear import (
    Elements,
    Jacobians,
    implicit_root,
    one_thread,
    refined_quadrature,
    solve_iteratively,
    without_gradient,
)
from jaxmal.analysis.periodic import MAX_DENSE, Parts, PeriodicLinearisation, linearise_periodic
from jaxmal.latencies.base import Latency, checked
from jaxmal.models.base import Model
from jaxmal.models.dimensions import broadcast, per_element

Quantity = Literal["radius", "exponent"]
#: A matrix, or the function that multiplies by it.
Operator = Array | Callable[[Array], Array]

_NEIGHBOURS = np.arange(-2, 4)
# The adjoint runs backward in time, so upwind is forward.
_STENCIL = np.arange(-3, 5)
_DERIVATIVE = np.linalg.solve(np.vander(_STENCIL, increasing=True).T.astype(float), np.eye(len(_STENCIL))[1])
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))

_GRIDS = (96, 192, 384, 768, 1536)
_SAMPLES = 32 * 1536
_SAMPLES_IF_LARGE = 1536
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


def _transfer(
    period: Array, clocked: bool, points: int, exponent: Array, latency: Latency, decay: Array, speed: Array
) -> Float[Array, "point point"]:
    """Return the matrix that maps v on leaving one element of a channel to v on entering it."""
    nodes, weights = refined_quadrature(latency, min(max(points // 48, 2), 16))
    edges = jnp.linspace(0.0, 1.0, len(decay) + 1)
    entry = jnp.arange(points)[:, None] / points
    lost, developed = (jnp.append(0.0, jnp.cumsum(rate)) * period / len(rate) for rate in (decay, speed))

    def accumulated(total: Array, phase: Array) -> Array:
        position = (phase - jnp.floor(phase)) * len(decay)
        before = jnp.minimum(position.astype(int), len(decay) - 1)
        return jnp.floor(phase) * total[-1] + total[before] + (position - before) * (total[before + 1] - total[before])

    leaving = entry + nodes[None] / period
    if clocked:
        due = (accumulated(developed, entry) + nodes[None]) / developed[-1]
        leaving = jnp.floor(due) + jnp.interp(due - jnp.floor(due), developed / developed[-1], edges)
    log_survival = accumulated(lost, entry) - accumulated(lost, leaving)
    cell = jnp.floor(leaving * points)
    stencil_weights = _interpolation_weights(leaving * points - cell)
    columns = ((cell % points).astype(int)[..., None] + _NEIGHBOURS[None, None]) % points
    # Near the transform's abscissa the tail beyond the last node counts: scale the rule to the true transform.
    rate = (decay.mean() + exponent) / speed.mean()
    correction = jnp.log(latency.laplace(rate)) - jax.nn.logsumexp(-rate * nodes, b=weights)
    correction = jnp.where(rate < 0, correction, 0.0)
    probability = weights[None] * jnp.exp(log_survival - exponent * period * (leaving - entry) + correction)
    rows = jnp.arange(points)[:, None, None]
    return jnp.zeros((points, points)).at[rows, columns].add(probability[..., None] * stencil_weights)


def _transfers(system: PeriodicLinearisation, exponent: Array, points: int) -> Float[Array, "channel point point"]:
    channels = system.channels
    found = [jnp.zeros((0, points, points))]
    rates = map(channels.split, (channels.decay, channels.speed))
    for shape, clocked, latency, *own in zip(channels.shapes, system.clocked, channels.latencies, *rates, strict=True):
        transfer = per_element(functools.partial(_transfer, system.period, clocked, points, exponent), shape)
        found.append(jnp.moveaxis(transfer(broadcast(latency, shape), *own).reshape(points, points, -1), -1, 0))
    return jnp.concatenate(found)


def _derivative(system: PeriodicLinearisation, points: int) -> Float[Array, "point point"]:
    first_row = jnp.zeros(points).at[fresh(_STENCIL)].set(fresh(_DERIVATIVE)) * points / system.period
    return first_row[(jnp.arange(points)[None] - jnp.arange(points)[:, None]) % points]


def _pencil(system: PeriodicLinearisation, quantity: Quantity, points: int) -> Callable[[Array], Operator]:
    """Return a matrix function that increases with x and is first singular at the exponent, or at -1 / the radius."""
    n = len(system.loss)
    derivative = _derivative(system, points)
    holds = system.holds_new_infections
    steady = _transfers(system, jnp.zeros(()), points) if quantity == "radius" else None

    def terms(x: Array) -> tuple[Array, Number, Array]:
        """Return the exponent, the share of new infections that is taken out, and the channels' matrices."""
        return (x, 0.0, _transfers(system, x, points)) if steady is None else (jnp.zeros(()), 1 + x, steady)

    if isinstance(system.jacobians, Jacobians):
        J = jax.tree.map(lambda samples: _on_grid(samples, points), system.jacobians)

        def matrix(x: Array) -> Array:
            exponent, cut, transfers = terms(x)
            A = J.A - cut * J.new_A
            B = J.B - cut * jnp.where(holds[None, None], J.B, J.new_B)
            gains = A.transpose(2, 0, 1)[..., None] * jnp.eye(points)[None, :, None, :]
            for index, transfer in enumerate(transfers):
                gains += J.C[:, index].T[:, :, None, None] * transfer[None, :, None, :] * B[:, :, index].T[None, None]
            return jnp.kron(jnp.eye(n), exponent * jnp.eye(points) - derivative) - gains.reshape(n * points, -1)

        return matrix

    transposed = system.jacobians
    none, empty = (jnp.zeros((len(system.channels.decay), size)) for size in (n, len(holds)))

    def on_samples(values: Array, like: Array) -> Array:
        return jax.linear_transpose(lambda samples: _on_grid(samples, points), like)(values)[0] * len(like) / points

    def product(exponent: Array, cut: Number, transfers: Array, vector: Array) -> Array:
        v = vector.reshape(n, points).T
        fine = on_samples(v, none)
        (A, B), (new_A, new_B) = transposed((fine, empty, none)), transposed((none, empty, fine))
        on_leaving = _on_grid(B - cut * jnp.where(holds[None], B, new_B), points)
        C, _ = transposed((none, on_samples(jnp.einsum("cpq,qc->pc", transfers, on_leaving), empty), none))
        return (exponent * v - derivative @ v - _on_grid(A - cut * new_A + C, points)).T.ravel()

    return lambda x: functools.partial(product, *terms(x))


def _preconditioner(system: PeriodicLinearisation, points: int) -> Callable[[Array], Array]:
    """Return the inverse of the pencil for states that only decay, each at its mean rate. It passes further entries."""
    spectrum = (system.loss + 1 / system.period)[:, None] - jnp.fft.rfft(_derivative(system, points)[:, 0])[None]
    size = len(spectrum) * points

    def solve(vector: Array) -> Array:
        solved = jnp.fft.irfft(jnp.fft.rfft(vector[:size].reshape(-1, points)) / spectrum, points)
        return jnp.append(solved, vector[size:])

    return solve


def _scaled_solve(matrix: Array, right: Array, like: Array) -> Array:
    """Solve a linear system, accurately also in the small entries of a solution that resembles `like`.

    The unknowns are shuffled, because eliminating them in the order of time lets rounding errors grow exponentially
    (Wright 1993).
    """
    size = jnp.maximum(jnp.abs(like), jnp.abs(jnp.roll(like, 1))) + attainable(1e-60, 1e-20) * jnp.abs(like).max()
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
    step: Callable[[Array, Array], Array], size: int, first: Array, low: Array, unit: Array
) -> _InverseIteration:
    """Find where a pencil is singular, by bracketed inverse iteration. Its inverse is positive only to the right."""

    def improve(old: _InverseIteration) -> _InverseIteration:
        vector = step(old.x, old.vector)
        noise = 1e-2 * jnp.abs(vector).max()
        positive = vector.min() >= -noise
        one_signed = positive | (vector.max() <= noise)
        low = jnp.where(positive, old.low, old.x)
        high = jnp.where(positive, old.x, old.high)
        newton = jnp.where(vector.sum() == 0, -jnp.inf, old.x - 1 / vector.sum())
        remaining = jnp.where(one_signed, jnp.abs(newton - old.x), old.remaining)
        # A strong season amplifies the first guess so much that the first step is tiny wherever it is taken.
        converged = one_signed & (remaining <= attainable(1e-10) * (jnp.abs(old.x) + unit)) & (old.remaining < jnp.inf)
        converged |= jnp.all(vector == 0) | (old.x < -1 / attainable(1e-100, 1e-30))
        outward = old.x + jnp.where(positive, -1, 1) * (jnp.abs(old.x) + unit)
        fallback = jnp.where(jnp.isfinite(high - low), (low + high) / 2, outward)
        x = jnp.where(converged | (one_signed & (low < newton) & (newton < high)), newton, fallback)
        vector = jnp.where(one_signed & (vector.sum() != 0), vector / vector.sum(), old.vector)
        return _InverseIteration(x, vector, low, high, converged, remaining, old.steps + 1)

    def unfinished(state: _InverseIteration) -> Array:
        return ~state.converged & (state.steps < 80) & (state.high - state.low > 1e-11 * unit)

    far = jnp.full((), jnp.inf, float)
    start = _InverseIteration(first, jnp.full(size, 1 / size, float), low, far, jnp.asarray(False), far, jnp.asarray(0))
    return jax.lax.while_loop(unfinished, improve, start)


def _solve_bordered(system: PeriodicLinearisation, points: int, matrix: Operator, column: Array, row: Array) -> Array:
    """Return v followed by s, where matrix v + column s = 0 and row v = 1. So s is 0 where the matrix is singular."""
    right = jnp.zeros(len(row) + 1).at[-1].set(1.0)
    if not callable(matrix):
        bordered = jnp.block([[matrix, column[:, None]], [row[None], jnp.zeros((1, 1))]])
        return _scaled_solve(bordered, right, jnp.append(row, 1.0))
    nearly_inverse = _preconditioner(system, points)
    height, width = jnp.linalg.norm(nearly_inverse(column)) + 1e-30, jnp.linalg.norm(row)

    def product(z: Array) -> Array:
        return jnp.append(matrix(z[:-1]) + column / height * z[-1], row / width @ z[:-1])

    return solve_iteratively(product, right / width, nearly_inverse).at[-1].divide(height)


def _solve(
    system: PeriodicLinearisation, quantity: Quantity, points: int, guess: Array, is_differentiated: bool
) -> tuple[Array, Array]:
    fixed = without_gradient(system)
    size = points * len(system.loss)
    low = jnp.full((), -jnp.inf, float)
    unit = jnp.full((), 1e-6, float)
    if quantity == "exponent":
        abscissae = fixed.channels.each(lambda latency: latency.abscissa)
        low = jnp.max(abscissae * fixed.channels.speed.mean(0) - fixed.channels.decay.mean(0), initial=-jnp.inf)
        unit = fixed.loss.mean() + 1e-6
    pencil: Callable[[Array], Any] = _pencil(fixed, quantity, points)

    def step(x: Array, vector: Array) -> Array:
        if isinstance(fixed.jacobians, Jacobians):
            matrix, derivative = jax.jvp(pencil, (x,), (jnp.ones(()),))
            return _scaled_solve(matrix, derivative @ vector, vector)
        _, right = jax.jvp(lambda x: pencil(x)(vector), (x,), (jnp.ones(()),))
        # Bordered, the system stays regular where the pencil is singular.
        solution = _solve_bordered(fixed, points, pencil(x), right, jnp.ones(size))
        return -solution[:-1] / jnp.where(solution[-1] == 0, attainable(1e-100, 1e-30), solution[-1])

    guess = -1 / guess if quantity == "radius" else guess
    first = jnp.where((guess > low) & (guess < jnp.inf), guess, jnp.where(low < 0, 0.0, low + unit / 100))
    end = _first_singularity(step, size, first, low, unit)

    def singularity(x: Array) -> Array:
        return _solve_bordered(fixed, points, _pencil(system, quantity, points)(x), end.vector, end.vector)[-1]

    x = implicit_root(singularity, end.x) if is_differentiated else end.x
    # Landing on the singular point exactly gives no Newton step, but closes the bracket around it.
    closed = end.high - end.low <= 1e-11 * unit
    failure = first_failure(
        (system.failure != 0, system.failure),
        ((quantity == "radius") & (end.low >= 0), Failure.ENDLESS_INFECTION),
        (~end.converged & closed & (end.low == low), Failure.ABSENT),
        (~end.converged & ~(closed & (end.remaining < 1e-6 * (jnp.abs(end.x) + unit))), Failure.NO_EXPONENT),
    )
    return (-1 / x if quantity == "radius" else x), failure


_solve_small, _solve_large = filter_jit(_solve), eqx.filter_jit(_solve)


def _solve_on_grid(
    system: PeriodicLinearisation, quantity: Quantity, points: int, guess: Number = np.nan, *, fixed: bool = False
) -> tuple[Array, Array]:
    """Return the next-generation radius or the Floquet exponent on a grid of `points` times, and a status code.

    The search starts at `guess`, if that is a number. A `fixed` result has no derivatives.
    """
    solve = _solve_small if isinstance(system.jacobians, Jacobians) else _solve_large
    system = without_gradient(system) if fixed else system
    return solve(system, quantity, points, jnp.asarray(guess, float), is_traced(system) and not fixed)


def _solve_with_refinement(system: PeriodicLinearisation, quantity: Quantity) -> tuple[Array, Array, Array]:
    """Return the result on the first grid that agrees with the one before, its status code and its relative error."""
    value, failure = _solve_on_grid(system, quantity, _GRIDS[0], fixed=True)
    for points in _GRIDS[1:]:
        coarse = without_gradient(value)
        value, failure = _solve_on_grid(system, quantity, points, jnp.where(failure == 0, coarse, jnp.nan))
        # An exponent near 0 is compared with the model's rates.
        error = jnp.abs(value - coarse) / (
            jnp.abs(value) + (system.loss.mean() / 10 if quantity == "exponent" else 1e-12)
        )
        if is_traced(error):
            break
        refinement_cannot_help = failure not in (Failure.NONE, Failure.NO_EXPONENT)
        if (
            error <= _TARGET_ERROR
            or refinement_cannot_help
            or 2 * points * min(len(system.loss), MAX_DENSE) > _MAX_UNKNOWNS
        ):
            break
    return value, first_of(failure, Failure.NO_EXPONENT.value * ~(error <= _MAX_ERROR)), error


def _interval(period: Number, start: Number) -> tuple[Array, Array]:
    return jnp.asarray(period, float), jnp.asarray(checked("start", start), float)


def periodic_threshold(
    model: Model, chosen: Elements, quantity: Quantity, period: Number, start: Number, points: int | None
) -> Any:
    """Return the next-generation radius or the Floquet exponent. Without `points`, refine the grid until it settles."""
    if points is not None and not (isinstance(points, int) and 16 <= points <= 4096):
        raise InputError(f"points must be a whole number from 16 to 4096, not {points!r}.")
    if points is not None:
        samples = _SAMPLES_PER_POINT * points
    elif len(chosen) > MAX_DENSE:
        samples = _SAMPLES_IF_LARGE
    else:
        is_exact = len(chosen) <= MAX_DENSE // 2 and not is_traced((model, period, start))
        samples = _SAMPLES if is_exact else _SAMPLES_PER_POINT * _GRIDS[1]
    with one_thread():
        system = linearise_periodic(model, chosen, *_interval(period, start), samples)
        if points is not None:
            return result_or_raise(*_solve_on_grid(system, quantity, points))
        value, failure, error = _solve_with_refinement(system, quantity)
        result = result_or_raise(value, failure)
    if not is_traced(error) and result is not None and error > _WARNING_ERROR:
        warnings.warn(
            f"The periodic analysis has a relative error of about {float(error):.0e}, "
            "because the coefficients change abruptly.",
            JaxmalWarning,
            stacklevel=4,
        )
    return result


@eqx.filter_jit
def _radii(systems: PeriodicLinearisation) -> tuple[Array, Array]:
    radii, failures, _ = jax.lax.map(lambda system: _solve_with_refinement(system, "radius"), systems)
    return radii, failures[jnp.argmax(failures != 0)]


def periodic_radius_by_part(model: Model, chosen: Elements, parts: Parts, period: Number, start: Number) -> Array:
    """Return the next-generation radius of each part of a model, leaving out what the others do to it."""
    with one_thread():
        systems = linearise_periodic(model, chosen, *_interval(period, start), _SAMPLES_IF_LARGE, parts)
        return result_or_raise(*_radii(systems))
