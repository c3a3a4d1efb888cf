"""A model as functions of flat vectors, its Jacobians, and the numerical tools that the analysis shares.

Throughout, `y` is the vector of the states' elements and `u` that of the outflows from the latency channels.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401  JAX uses its BLAS, which must be loaded for `one_thread` to limit it
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Bool, Float, Int
from threadpoolctl import threadpool_limits

from jaxmal._compiling import filter_jit, fingerprint
from jaxmal._errors import InputError, unknown_name
from jaxmal._fusing import fused
from jaxmal._runtime import attainable, fresh, is_traced
from jaxmal._types import Array, Number
from jaxmal.latencies.base import Latency, Mixture, SmoothLatency, concrete
from jaxmal.latencies.bounded import Uniform
from jaxmal.models.base import Model, channel_layout, equations, generic_arguments, state_layout
from jaxmal.models.dimensions import Shape, broadcast
from jaxmal.solving.delays.quadratics import gauss
from jaxmal.solving.inputs import check_model

T = TypeVar("T")
#: The carry of an iteration: the iterate, how well it does, and the count of steps.
LoopState = tuple[jax.Array, jax.Array, jax.Array]
#: The places of some elements in the vector of states.
Elements = Int[Array, " infected"]
#: A model with more elements than this spends longer in running than in compiling.
_LARGE = 64


def require_model(model: Model) -> None:
    if not isinstance(model, Model):
        hint = " Use its .model." if hasattr(model, "model") else ""
        raise InputError(f"A model is needed, not {type(model).__name__}.{hint}")


def _as_double(leaf: T) -> T | Array:
    if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
        return leaf
    return jnp.asarray(leaf, float) if is_traced(leaf) else np.asarray(leaf, float)


def checked_model(model: Model) -> Model:
    """Validate `model` and cast its floats to float64 arrays, so that other values reuse one compilation."""
    require_model(model)
    if not model.infected:
        raise InputError(f"To analyse {type(model).__name__}, name its infected states in `infected`.")
    for name in model.infected:
        if name not in model.states:
            raise unknown_name("infected state", name, model.states)
    return jax.tree.map(_as_double, fresh(model))


def _declarations(model: Model, t: Number) -> list[Any]:
    frozen = model.at(t)
    optional = frozen.endemic_guess(), frozen.population_roots()
    infections = model.new_infections(*generic_arguments(model, t))
    return [*equations(model, t), model.infected, frozen.disease_free(), infections, optional]


def one_thread() -> threadpool_limits:
    """Limit BLAS to one thread. On a busy machine, threads that wait for each other make it tens of times slower."""
    return threadpool_limits(1, "blas")


def model_jit(function: Callable[..., T], jit: Callable[..., Any] = filter_jit) -> Callable[..., T]:
    """Compile a function whose first argument is a model, and again whenever a user's equations have changed."""

    def keyed(key: Any, model: Model, *args: Any) -> T:
        check_model(model)
        return function(model, *args)

    for_small, for_large = jit(keyed), eqx.filter_jit(keyed)

    def call(model: Model, *args: Any) -> T:
        key = fingerprint(_declarations, model)
        if state_layout(model).size <= _LARGE:
            return for_small(key, model, *args)
        with one_thread():
            return jax.block_until_ready(for_large(key, model, *args))

    return call


def by_state(model: Model, y: Float[Array, " state"]) -> dict[str, Array]:
    return state_layout(model).unflatten(y)


def infected_indices(model: Model, names: Iterable[str] | None = None) -> np.ndarray:
    """Return the places of all infected elements, or of the infected states or elements that `names` lists."""
    layout = state_layout(model)
    every = layout.indices(model.infected)
    if names is None:
        return every
    chosen = layout.indices([names] if isinstance(names, str) else names)
    if not len(chosen) or not np.isin(chosen, every).all():
        raise InputError(f"infected must list some of the model's infected states: {', '.join(model.infected)}.")
    return every[np.isin(every, chosen)]


def infected_mask(model: Model) -> np.ndarray:
    return np.isin(np.arange(state_layout(model).size), infected_indices(model))


def inflow(model: Model, t: Number, y: Float[Array, " state"]) -> Float[Array, " channel"]:
    return channel_layout(model).flatten(model.inflow(t, by_state(model, y)), "inflow")


def field(model: Model, t: Number, y: Float[Array, " state"], u: Float[Array, " channel"]) -> Float[Array, " state"]:
    states = state_layout(model)
    return states.flatten(model.field(t, states.unflatten(y), channel_layout(model).unflatten(u)), "field")


def new_infections(model: Model, t: Number, y: Array, u: Array) -> Float[Array, " state"]:
    given = model.new_infections(t, by_state(model, y), channel_layout(model).unflatten(u))
    new = state_layout(model, model.infected).checked(given, "new_infections", partial=True)
    return state_layout(model).flatten(new, "new_infections", partial=True)


def disease_free_state(model: Model, t: Number = 0.0) -> Float[Array, " state"]:
    return state_layout(model).flatten(model.at(t).disease_free(), "disease_free", partial=True)


def state_scales(disease_free: Array) -> Array:
    """Return a typical size for each state: its disease-free value, or else that of the smallest population."""
    y = jax.lax.stop_gradient(disease_free)
    smallest = jnp.min(jnp.where(y > 0, y, jnp.inf))
    return jnp.where(y > 0, y, jnp.where(jnp.isfinite(smallest), smallest, 1.0))


def generic_points(model: Model, scales: Array, count: int) -> tuple[Array, Array]:
    """Return `count` pseudo-random states and outflows, at which to test whether an identity always holds."""
    draws: np.ndarray = np.random.default_rng(0).uniform(0.1, 0.9, (count, len(scales) + channel_layout(model).size))
    return draws[:, : len(scales)] * scales[None], draws[:, len(scales) :] * scales.min() / 10


def joined(parts: list[Elements]) -> Elements:
    return jnp.concatenate(parts, axis=-1) if parts else jnp.zeros(0, int)


class LatencyChannels(eqx.Module):
    """The latencies of a model's channels, and the decay rate and clock speed of each element, at one time."""

    latencies: tuple[Latency, ...]
    decay: Float[Array, "*time channel"]
    speed: Float[Array, "*time channel"]
    shapes: tuple[Shape, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, t: Number, y: Array) -> "LatencyChannels":
        channels = model.channels()
        layout = channel_layout(model)
        decay = layout.flatten({name: c.decay_at(t, by_state(model, y)) for name, c in channels.items()}, "decay")
        speed = {name: c.speed_at(t) for name, c in channels.items()}
        latencies = tuple(c.latency for c in channels.values())
        return cls(latencies, decay, layout.flatten(speed, "clock"), tuple(layout.shapes.values()))

    def split(self, values: Float[Array, "*time channel"]) -> list[Array]:
        """Return the part of `values` that belongs to each channel, in its shape."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes], dtype=int)
        parts = zip(jnp.split(values, ends, axis=-1), self.shapes, strict=False)
        return [part.reshape(values.shape[:-1] + shape) for part, shape in parts]

    def each(self, function: Callable[..., Number], *values: Array) -> jax.Array:
        """Return `function` of each channel's latency and its parts of `values`, with an entry for each element."""
        arguments = zip(self.shapes, self.latencies, *map(self.split, values), strict=True)
        results = [jnp.broadcast_to(function(*own), shape).ravel() for shape, *own in arguments]
        return jnp.concatenate([jnp.zeros(0), *results])

    def restricted_to(self, chosen: list[Elements]) -> "LatencyChannels":
        """Keep the elements of each channel that `chosen` lists, by their places among all channels."""
        places = np.cumsum([0, *map(math.prod, self.shapes)])
        latencies = tuple(
            jax.tree.map(lambda leaf, own=own - first: jnp.ravel(leaf)[own], broadcast(latency, shape))
            for latency, shape, own, first in zip(self.latencies, self.shapes, chosen, places, strict=False)
        )
        kept = joined(chosen)
        return LatencyChannels(latencies, self.decay[..., kept], self.speed[..., kept], tuple(map(np.shape, chosen)))

    def transfer(self, z: Number | complex) -> Array:
        """Return each channel's transfer function: its outflow over its inflow, when the inflow is exp(z t)."""
        running = self.speed > 0
        rates = (self.decay + z) / jnp.where(running, self.speed, 1.0)
        return jnp.where(running, self.each(lambda latency, rate: latency.laplace(rate), rates), 0.0)


def resting_outflow(model: Model, y: Array) -> Float[Array, " channel"]:
    """Return the outflows of an autonomous model whose states have always been `y`."""
    return LatencyChannels.of(model, 0.0, y).transfer(0.0) * inflow(model, 0.0, y)


def departures(
    model: Model, t: Number, y: Array, u: Array, chosen: Any = slice(None), channels: Any = slice(None)
) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
    """Return the field, inflow and new infections of some states and channels, as a function of changes in them."""

    def rates(dy: Array, du: Array) -> tuple[Array, Array, Array]:
        point = jnp.asarray(y).at[chosen].add(dy), jnp.asarray(u).at[channels].add(du)
        entering = inflow(model, t, point[0])[channels]
        return field(model, t, *point)[chosen], entering, new_infections(model, t, *point)[chosen]

    return rates


class Jacobians(eqx.Module):
    """The linearised model: y' = A y + B u, and inflow = C y."""

    A: Float[Array, "state state"]
    B: Float[Array, "state channel"]
    C: Float[Array, "channel state"]
    #: The parts of A and B that are new infections.
    new_A: Float[Array, "state state"]
    new_B: Float[Array, "state channel"]

    @classmethod
    def of(cls, model: Model, t: Number, y: Array, u: Array, *chosen: Elements) -> "Jacobians":
        """Linearise the equations of all states and channels, or of those `chosen` of each."""
        rates = departures(model, t, y, u, *chosen)
        n, m = map(len, chosen or (y, u))
        J = jax.jacfwd(lambda change: jnp.concatenate(rates(change[:n], change[n:])))(jnp.zeros(n + m))
        return cls(J[:n, :n], J[:n, n:], J[n : n + m, :n], J[n + m :, :n], J[n + m :, n:])

    def restricted_to(self, chosen: Elements) -> "Jacobians":
        A, new_A = (each[chosen][:, chosen] for each in (self.A, self.new_A))
        return Jacobians(A, self.B[chosen], self.C[:, chosen], new_A, self.new_B[chosen])


def carries_new_infections(model: Model, t: Number, scales: Array) -> Array:
    """Return for each channel whether its inflow is proportional to a term of `new_infections`.

    Such a channel holds the newly infected themselves, so its outflow continues a generation and starts none.
    """
    y, u = generic_points(model, scales, 2)
    entering, new = jax.vmap(lambda y, u: (inflow(model, t, y), new_infections(model, t, y, u)))(y, u)
    one = jnp.outer(entering[0], new[1])
    other = jnp.outer(entering[1], new[0])
    return jnp.any(jnp.abs(one - other) < attainable(1e-10) * jnp.abs(one), axis=1)


def reached_from(sources: Bool[Array, "*set state"], A: Array, B: Array, C: Array) -> Bool[Array, "*set state"]:
    """Return the `sources`, and the states that they act on by any path."""
    A, B, C = (1.0 * (each != 0).T for each in (A, B, C))

    def spread(found: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        reached = found[0]
        return reached | (reached @ A + reached @ C @ B > 0), reached

    start = jnp.asarray(sources)
    return jax.lax.while_loop(lambda found: jnp.any(found[0] != found[1]), spread, (start, ~start))[0]


def omits_infected_state(J: Jacobians, chosen: Elements) -> Array:
    """Return whether a state that is not `chosen` lies on a feedback loop with one that is."""
    each = jnp.asarray(chosen)[:, None] == jnp.arange(len(J.A))[None]
    infected = each.any(0, keepdims=True)

    def is_on_a_loop(sources: Array) -> Array:
        return jnp.any(reached_from(sources, J.A, J.B, J.C) & reached_from(sources, J.A.T, J.C.T, J.B.T) & ~infected)

    # Taken together, they clear most models at a fraction of the cost.
    return is_on_a_loop(each & is_on_a_loop(infected))


def spectral_radius(matrix: Array, squarings: int = 54) -> Array:
    """Return the spectral radius by Gelfand's formula.

    Unlike an eigendecomposition, it runs on any device and is differentiable where eigenvalues are tied.
    """

    def square(power: Array, weight: np.ndarray) -> tuple[Array, Array]:
        norm = jnp.abs(power).sum()
        safe = jnp.where(norm == 0, 1.0, norm)
        power = power / safe
        # A small product runs faster inside the loop's kernel than as a call to a library.
        return power @ power if len(power) > 12 else (power[:, :, None] * power[None]).sum(1), weight * jnp.log(safe)

    last, logs = fused(jax.lax.scan)(square, matrix, 0.5 ** np.arange(squarings))
    return jnp.where(jnp.all(last == 0), 0.0, jnp.exp(logs.sum()))


def solve_dense(operator: Callable[[Array], Array], right: Array) -> Array:
    """Solve a linear system that is given as a function, by forming its matrix."""
    if right.ndim == 0:
        return right / operator(jnp.ones_like(right))
    return jnp.linalg.solve(jax.jacfwd(operator)(jnp.zeros_like(right)), right)


def solve_iteratively(
    operator: Callable[[Array], Array], right: Array, nearly_inverse: Callable[[Array], Array] = lambda vector: vector
) -> jax.Array:
    """Solve a linear system that is too large to form, by GMRES."""

    def solver(preconditioner: Callable[[Array], Array]) -> Callable[..., Array]:
        options: dict[str, Any] = {"tol": 1e-9, "restart": 200, "maxiter": 2, "solve_method": "incremental"}
        return lambda operator, right: gmres(operator, right, M=preconditioner, **options)[0]

    transposed = jax.linear_transpose(nearly_inverse, right)
    return jax.lax.custom_linear_solve(operator, right, solver(nearly_inverse), solver(lambda v: transposed(v)[0]))


def implicit_root(equation: Callable[[Array], Array], root: Array, solve: Callable[..., Array] = solve_dense) -> Array:
    """Return `root`, a known zero of `equation`, with derivatives from the implicit function theorem."""
    return jax.lax.custom_root(equation, jax.lax.stop_gradient(root), lambda _, known: known, solve)


def without_gradient(tree: T) -> T:
    """Stop gradients. Known values become concrete, so that a derivative reuses the program compiled for the value."""
    known = concrete(tree)
    if known is not None:
        return known
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def tree_where(condition: Array, this: T, that: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _composite_gauss(edges: jax.Array, order: int) -> tuple[Array, Array]:
    nodes, weights = gauss(order)
    widths = jnp.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes[None]).ravel(), (widths * weights[None]).ravel()


def refined_quadrature(latency: Latency, order: int) -> tuple[Array, Array]:
    """Return nodes and weights, with `order` Gauss points between each two nodes of the latency's own rule."""
    if isinstance(latency, Mixture):
        nodes, weights = zip(*(refined_quadrature(part, order) for part in latency.components), strict=True)
        shared = [share * weight for share, weight in zip(latency.shares, weights, strict=True)]
        return jnp.concatenate(nodes), jnp.concatenate(shared)
    if isinstance(latency, Uniform):
        points, mass = _composite_gauss(jnp.linspace(latency.lo, latency.hi, 65), order)
    elif isinstance(latency, SmoothLatency):
        logs, widths = _composite_gauss(jnp.log(jnp.maximum(latency.quadrature()[0], 1e-300)), order)
        points = jnp.exp(logs)
        mass = widths * jnp.exp(logs + latency.log_density(points))
    else:
        return latency.quadrature()
    return points, mass / mass.sum()
