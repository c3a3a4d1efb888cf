"""A model as functions of flat vectors, its Jacobians, and the numerical tools that the analysis shares.

Throughout, `y` is the vector of states and `u` the vector of outflows from the latency channels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import filter_jit, fingerprint
from jaxmal._errors import InputError, unknown_name
from jaxmal._fusing import fused
from jaxmal._runtime import attainable, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis.failures import Failure, first_failure
from jaxmal.drivers.coefficients import value_at
from jaxmal.latencies.base import Latency, Mixture, SmoothLatency, concrete
from jaxmal.latencies.bounded import Uniform
from jaxmal.models.base import Model, equations, generic_arguments
from jaxmal.models.parameters import in_range
from jaxmal.solving.delays.quadratics import gauss

T = TypeVar("T")
#: The carry of an iteration: the iterate, how well it does, and the count of steps.
LoopState = tuple[jax.Array, jax.Array, jax.Array]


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
    return jax.tree.map(_as_double, model)


def _declarations(model: Model, t: Number) -> list[Any]:
    frozen = model.at(t)
    optional = frozen.endemic_guess(), frozen.population_roots()
    infections = model.new_infections(*generic_arguments(model, t))
    return [*equations(model, t), model.infected, frozen.disease_free(), infections, optional]


def model_jit(function: Callable[..., T], jit: Callable[..., Any] = filter_jit) -> Callable[..., T]:
    """Compile a function whose first argument is a model, and again whenever a user's equations have changed."""
    compiled = jit(lambda key, *args: function(*args))
    return lambda model, *args: compiled(fingerprint(_declarations, model), model, *args)


def as_vector(values: Mapping[str, Number], names: Sequence[str], source: str, *, partial: bool = False) -> Array:
    """Stack `values` in the order of `names`. With `partial`, missing ones are 0. Errors name the `source`."""
    for name in values:
        if name not in names:
            raise unknown_name(f"name in {source}:", name, names)
    missing = [name for name in names if name not in values]
    if missing and not partial:
        raise InputError(f"{source} gives no value for {', '.join(missing)}.")
    entries = [jnp.asarray(values.get(name, 0.0), float) for name in names]
    if any(entry.ndim for entry in entries):
        raise InputError(f"{source} must give single numbers. For many values of a parameter, use jax.vmap.")
    return jnp.stack(entries) if entries else jnp.zeros(0)


def by_state(model: Model, y: Float[Array, " state"]) -> dict[str, Array]:
    return dict(zip(model.states, y, strict=True))


def infected_indices(model: Model) -> np.ndarray:
    return np.array([model.states.index(name) for name in model.infected])


def infected_mask(model: Model) -> np.ndarray:
    return np.isin(model.states, model.infected)


def inflow(model: Model, t: Number, y: Float[Array, " state"]) -> Float[Array, " channel"]:
    return as_vector(model.inflow(t, by_state(model, y)), tuple(model.channels()), "inflow")


def field(model: Model, t: Number, y: Float[Array, " state"], u: Float[Array, " channel"]) -> Float[Array, " state"]:
    outflow = dict(zip(model.channels(), u, strict=True))
    return as_vector(model.field(t, by_state(model, y), outflow), model.states, "field")


def new_infections(model: Model, t: Number, y: Array, u: Array) -> Float[Array, " infected"]:
    outflow = dict(zip(model.channels(), u, strict=True))
    return as_vector(
        model.new_infections(t, by_state(model, y), outflow), model.infected, "new_infections", partial=True
    )


def disease_free_state(model: Model, t: Number = 0.0) -> Float[Array, " state"]:
    return as_vector(model.at(t).disease_free(), model.states, "disease_free", partial=True)


def state_scales(disease_free: Array) -> Array:
    """Return a typical size for each state: its disease-free value, or else that of the smallest population."""
    y = jax.lax.stop_gradient(disease_free)
    smallest = jnp.min(jnp.where(y > 0, y, jnp.inf))
    return jnp.where(y > 0, y, jnp.where(jnp.isfinite(smallest), smallest, 1.0))


def generic_points(model: Model, scales: Array, count: int) -> tuple[Array, Array]:
    """Return `count` pseudo-random states and outflows, at which to test whether an identity always holds."""
    draws: np.ndarray = np.random.default_rng(0).uniform(0.1, 0.9, (count, len(scales) + len(model.channels())))
    return draws[:, : len(scales)] * scales[None], draws[:, len(scales) :] * scales.min() / 10


class LatencyChannels(eqx.Module):
    """The latency, decay rate and clock speed of each of a model's channels, at one time."""

    latencies: tuple[Latency, ...]
    decay: Float[Array, " channel"]
    speed: Float[Array, " channel"]

    @classmethod
    def of(cls, model: Model, t: Number = 0.0) -> "LatencyChannels":
        channels = model.channels()
        decay = {name: value_at(c.decay, t) for name, c in channels.items()}
        speed = {name: 1.0 if c.clock is None else value_at(c.clock, t) for name, c in channels.items()}
        latencies = tuple(c.latency for c in channels.values())
        return cls(latencies, as_vector(decay, tuple(channels), "decay"), as_vector(speed, tuple(channels), "clock"))

    def transfer(self, z: Number | complex) -> Array:
        """Return each channel's transfer function: its outflow over its inflow, when the inflow is exp(z t)."""
        running = self.speed > 0
        rates = (self.decay + z) / jnp.where(running, self.speed, 1.0)
        each = [latency.laplace(rate) for latency, rate in zip(self.latencies, rates, strict=True)]
        return jnp.where(running, jnp.stack(each), 0.0) if each else rates


class Jacobians(eqx.Module):
    """The linearised model: y' = A y + B u, and inflow = C y."""

    A: Float[Array, "state state"]
    B: Float[Array, "state channel"]
    C: Float[Array, "channel state"]
    #: The parts of A and B that are new infections.
    new_A: Float[Array, "infected state"]
    new_B: Float[Array, "infected channel"]

    @classmethod
    def at_rest(cls, model: Model, y: Array) -> "Jacobians":
        """Linearise an autonomous model where its states have always been `y`."""
        return cls.of(model, 0.0, y, LatencyChannels.of(model).transfer(0.0) * inflow(model, 0.0, y))

    @classmethod
    def of(cls, model: Model, t: Number, y: Array, u: Array) -> "Jacobians":
        def rates(point: Array) -> Array:
            y, u = point[:n], point[n:]
            return jnp.concatenate([field(model, t, y, u), inflow(model, t, y), new_infections(model, t, y, u)])

        n, end = len(y), len(y) + len(u)
        J = jax.jacfwd(rates)(jnp.concatenate([y, u]))
        return cls(J[:n, :n], J[:n, n:], J[n:end, :n], J[end:, :n], J[end:, n:])

    def restricted_to(self, infected: np.ndarray) -> "Jacobians":
        block = self.A[infected][:, infected]
        return Jacobians(block, self.B[infected], self.C[:, infected], self.new_A[:, infected], self.new_B)


def carries_new_infections(model: Model, t: Number, scales: Array) -> Array:
    """Return for each channel whether its inflow is proportional to a term of `new_infections`.

    Such a channel holds the newly infected themselves, so its outflow continues a generation and starts none.
    """
    y, u = generic_points(model, scales, 2)
    entering, new = jax.vmap(lambda y, u: (inflow(model, t, y), new_infections(model, t, y, u)))(y, u)
    one = jnp.outer(entering[0], new[1])
    other = jnp.outer(entering[1], new[0])
    return jnp.any(jnp.abs(one - other) < attainable(1e-10) * jnp.abs(one), axis=1)


def influences(jacobians: Jacobians) -> Array:
    """Return the matrix whose entry [i, j] says whether state j acts on state i, by any path."""
    linked = (jacobians.A != 0) | jnp.any((jacobians.B != 0)[:, :, None] & (jacobians.C != 0)[None], axis=1)
    for _ in range(len(linked).bit_length()):  # transitive closure, by repeated squaring
        linked |= jnp.any(linked[:, :, None] & linked[None], axis=1)
    return linked


def omits_infected_state(model: Model, jacobians: Jacobians) -> Array:
    """Return whether a state that is not listed as infected lies on a feedback loop with one that is."""
    infected = infected_mask(model)
    linked = influences(jacobians)
    return jnp.any(linked & linked.T & np.outer(infected, ~infected))


def _varies_in_time(model: Model, scales: Array) -> Array:
    (y,), (u,) = generic_points(model, scales, 1)

    def rates_at(t: Array) -> Array:
        channels = LatencyChannels.of(model, t)
        return jnp.concatenate([field(model, t, y, u), inflow(model, t, y), channels.decay, channels.speed])

    values = jax.vmap(rates_at)(jnp.array([0.0, 0.37, 61.7, 211.3, 1234.5, 98765.4]))
    return jnp.any(jnp.abs(values - values[:1]) > 1e-12 * jnp.abs(values[:1]))


def linearise_disease_free(model: Model) -> tuple[Array, LatencyChannels, Jacobians, Array]:
    """Return the disease-free state of an autonomous model, its channels, its Jacobians there, and a status code."""
    y = disease_free_state(model)
    channels = LatencyChannels.of(model)
    u = channels.transfer(0.0) * inflow(model, 0.0, y)
    jacobians = Jacobians.of(model, 0.0, y, u)
    # Births that balance deaths cancel in the Jacobian too, so each row is also scaled by its own state.
    turnover = (jnp.abs(jacobians.A) * (y[None] + y[:, None])).sum(1) + jnp.abs(jacobians.B) @ jnp.abs(u)
    balances = jnp.all(jnp.abs(field(model, 0.0, y, u)) <= attainable(1e-11) * turnover)
    steady = balances & jnp.all(y[infected_indices(model)] == 0)
    failure = first_failure(
        (jnp.logical_not(in_range(model)), Failure.OUT_OF_RANGE),
        (_varies_in_time(model, state_scales(y)), Failure.TIME_VARYING),
        (~steady, Failure.NOT_STEADY),
        (omits_infected_state(model, jacobians), Failure.INCOMPLETE_CYCLE),
    )
    return y, channels, jacobians, failure


def spectral_radius(matrix: Array, squarings: int = 54) -> Array:
    """Return the spectral radius by Gelfand's formula.

    Unlike an eigendecomposition, it runs on any device and is differentiable where eigenvalues are tied.
    """

    def square(power: Array, weight: np.ndarray) -> tuple[Array, Array]:
        norm = jnp.abs(power).sum()
        safe = jnp.where(norm == 0, 1.0, norm)
        power = power / safe
        return (power[:, :, None] * power[None]).sum(1), weight * jnp.log(safe)

    last, logs = fused(jax.lax.scan)(square, matrix, 0.5 ** np.arange(squarings))
    return jnp.where(jnp.all(last == 0), 0.0, jnp.exp(logs.sum()))


def implicit_root(equation: Callable[[Array], Array], root: Array) -> Array:
    """Return `root`, a known zero of `equation`, with derivatives from the implicit function theorem."""

    def solve_tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        if right.ndim == 0:
            return right / linear(jnp.ones_like(right))
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return jax.lax.custom_root(equation, jax.lax.stop_gradient(root), lambda _, known: known, solve_tangent)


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
