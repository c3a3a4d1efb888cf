"""A model as vectors and matrices, which is all that the general analysis sees of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import InputError, unknown_name
from jaxmal._types import Number
from jaxmal.analysis.failures import Failure, first_problem
from jaxmal.drivers.coefficients import value_at
from jaxmal.latencies.base import Latency, Mixture, SmoothLatency, concrete
from jaxmal.latencies.bounded import Uniform
from jaxmal.models.base import Model

T = TypeVar("T")

Array = jax.Array


def require_model(model: Model) -> None:
    if not isinstance(model, Model):
        hint = " Use its .model." if hasattr(model, "model") else ""
        raise InputError(f"A model is needed, not {type(model).__name__}.{hint}")


def _as_double(leaf: T) -> T | np.ndarray | Array:
    if not (isinstance(leaf, float) or eqx.is_inexact_array(leaf)):
        return leaf
    return leaf.astype(float) if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf, float)


def prepared(model: Model) -> Model:
    """`model` with double-precision arrays for its floats, so that other values reuse one compilation."""
    require_model(model)
    if not model.infected:
        raise InputError(f"To analyse {type(model).__name__}, name its infected states in `infected`.")
    for name in model.infected:
        if name not in model.states:
            raise unknown_name("infected state", name, model.states)
    return jax.tree.map(_as_double, model)


def as_vector(values: Mapping[str, Number], names: Sequence[str], source: str, *, partial: bool = False) -> Array:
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


def by_state(model: Model, y: Array) -> dict[str, Array]:
    return dict(zip(model.states, y, strict=True))


def infected_indices(model: Model) -> np.ndarray:
    return np.array([model.states.index(name) for name in model.infected])


def infected_mask(model: Model) -> np.ndarray:
    return np.isin(model.states, model.infected)


def inflow(model: Model, t: Number, y: Array) -> Array:
    return as_vector(model.inflow(t, by_state(model, y)), tuple(model.channels()), "inflow")


def field(model: Model, t: Number, y: Array, u: Array) -> Array:
    outflow = dict(zip(model.channels(), u, strict=True))
    return as_vector(model.field(t, by_state(model, y), outflow), model.states, "field")


def new_infections(model: Model, t: Number, y: Array, u: Array) -> Array:
    """One entry for each infected state."""
    outflow = dict(zip(model.channels(), u, strict=True))
    return as_vector(
        model.new_infections(t, by_state(model, y), outflow), model.infected, "new_infections", partial=True
    )


def disease_free_state(model: Model, t: Number = 0.0) -> Array:
    return as_vector(model.at(t).disease_free(), model.states, "disease_free", partial=True)


def state_sizes(disease_free: Array) -> Array:
    """A plausible size for each state: its disease-free value, or else that of the smallest population."""
    y = jax.lax.stop_gradient(disease_free)
    smallest = jnp.min(jnp.where(y > 0, y, jnp.inf))
    return jnp.where(y > 0, y, jnp.where(jnp.isfinite(smallest), smallest, 1.0))


def arbitrary_points(model: Model, sizes: Array, count: int) -> tuple[Array, Array]:
    """States and outflows with no special relation, at which an identity holds only if it always does."""
    draws: np.ndarray = np.random.default_rng(0).uniform(0.1, 0.9, (count, len(sizes) + len(model.channels())))
    return draws[:, : len(sizes)] * sizes[None], draws[:, len(sizes) :] * sizes.min() / 10


class Waits(eqx.Module):
    """A model's channels at one time."""

    latencies: tuple[Latency, ...]
    decay: Array
    speed: Array

    @classmethod
    def of(cls, model: Model, t: Number = 0.0) -> "Waits":
        channels = model.channels()
        decay = {name: value_at(c.decay, t) for name, c in channels.items()}
        speed = {name: 1.0 if c.clock is None else value_at(c.clock, t) for name, c in channels.items()}
        latencies = tuple(c.latency for c in channels.values())
        return cls(latencies, as_vector(decay, tuple(channels), "decay"), as_vector(speed, tuple(channels), "clock"))

    def transfer(self, z: Number | complex) -> Array:
        """The outflow of each channel when its inflow is exp(z t), relative to that inflow."""
        running = self.speed > 0
        rates = (self.decay + z) / jnp.where(running, self.speed, 1.0)
        each = [latency.laplace(rate) for latency, rate in zip(self.latencies, rates, strict=True)]
        return jnp.where(running, jnp.stack(each), 0.0) if each else rates


class Slopes(eqx.Module):
    """Small deviations obey y' = A y + B outflow, and inflow = C y."""

    A: Array
    B: Array
    C: Array
    #: The parts of A and B that are new infections, with a row for each infected state.
    new_A: Array
    new_B: Array

    @classmethod
    def of(cls, model: Model, t: Number, y: Array, u: Array) -> "Slopes":
        def rates(point: Array) -> Array:
            y, u = point[:n], point[n:]
            return jnp.concatenate([field(model, t, y, u), inflow(model, t, y), new_infections(model, t, y, u)])

        n, end = len(y), len(y) + len(u)
        J = jax.jacfwd(rates)(jnp.concatenate([y, u]))
        return cls(J[:n, :n], J[:n, n:], J[n:end, :n], J[end:, :n], J[end:, n:])

    def among(self, infected: np.ndarray) -> "Slopes":
        """The block of the infected states."""
        block = self.A[infected][:, infected]
        return Slopes(block, self.B[infected], self.C[:, infected], self.new_A[:, infected], self.new_B)


def carries_new_infections(model: Model, t: Number, sizes: Array) -> Array:
    """Which channels are entered by a term that the model calls a new infection.

    Such a channel holds the newly infected themselves, so its outflow continues a generation and starts none.
    """
    y, u = arbitrary_points(model, sizes, 2)
    entering, new = jax.vmap(lambda y, u: (inflow(model, t, y), new_infections(model, t, y, u)))(y, u)
    one, other = jnp.outer(entering[0], new[1]), jnp.outer(entering[1], new[0])
    return jnp.any(jnp.abs(one - other) < 1e-10 * jnp.abs(one), axis=1)


def omits_infected_state(model: Model, slopes: Slopes) -> Array:
    """Whether a state that is not listed as infected lies on a loop with one that is."""
    n, infected = len(model.states), infected_mask(model)
    linked = (slopes.A != 0) | jnp.any((slopes.B != 0)[:, :, None] & (slopes.C != 0)[None], axis=1)
    for _ in range(n.bit_length()):
        linked |= jnp.any(linked[:, :, None] & linked[None], axis=1)
    return jnp.any(linked & linked.T & np.outer(infected, ~infected))


def _varies_in_time(model: Model, sizes: Array) -> Array:
    (y,), (u,) = arbitrary_points(model, sizes, 1)

    def everything(t: Array) -> Array:
        waits = Waits.of(model, t)
        return jnp.concatenate([field(model, t, y, u), inflow(model, t, y), waits.decay, waits.speed])

    values = jax.vmap(everything)(jnp.array([0.0, 0.37, 61.7, 211.3, 1234.5, 98765.4]))
    return jnp.any(jnp.abs(values - values[:1]) > 1e-12 * jnp.abs(values[:1]))


def at_disease_free(model: Model) -> tuple[Array, Waits, Slopes, Array]:
    """The disease-free state of a model with constant coefficients, the slopes there, and any problem with it."""
    y, waits = disease_free_state(model), Waits.of(model)
    u = waits.transfer(0.0) * inflow(model, 0.0, y)
    slopes = Slopes.of(model, 0.0, y, u)
    # Births that balance deaths cancel in the slope too, so each state also lends its size to its whole row.
    turnover = (jnp.abs(slopes.A) * (y[None] + y[:, None])).sum(1) + jnp.abs(slopes.B) @ jnp.abs(u)
    steady = jnp.all(jnp.abs(field(model, 0.0, y, u)) <= 1e-11 * turnover) & jnp.all(y[infected_indices(model)] == 0)
    problem = first_problem(
        (_varies_in_time(model, state_sizes(y)), Failure.VARIES),
        (~steady, Failure.NOT_STEADY),
        (omits_infected_state(model, slopes), Failure.INCOMPLETE_CYCLE),
    )
    return y, waits, slopes, problem


def spectral_radius(matrix: Array, squarings: int = 54) -> Array:
    """By Gelfand's formula, which is differentiable, runs on any device and is not troubled by tied eigenvalues."""

    def square(power: Array, weight: np.ndarray) -> tuple[Array, Array]:
        norm = jnp.abs(power).sum()
        safe = jnp.where(norm == 0, 1.0, norm)
        power = power / safe
        return (power[:, :, None] * power[None]).sum(1), weight * jnp.log(safe)

    last, logs = jax.lax.scan(square, matrix, 0.5 ** np.arange(squarings))
    return jnp.where(jnp.all(last == 0), 0.0, jnp.exp(logs.sum()))


def implicit(equation: Callable[[Array], Array], root: Array) -> Array:
    """`root`, a zero of `equation` that is already known, with the derivatives that the equation implies."""

    def solve_tangent(linear: Callable[[Array], Array], right: Array) -> Array:
        if right.ndim == 0:
            return right / linear(jnp.ones_like(right))
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return jax.lax.custom_root(equation, jax.lax.stop_gradient(root), lambda _, known: known, solve_tangent)


def without_gradient(tree: T) -> T:
    """`tree` as plain numbers if they are known, so that a derivative reuses what was compiled for the value."""
    known = concrete(tree)
    if known is not None:
        return known
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def _panels(edges: jax.Array, order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes[None] + 1)).ravel(), (half * weights[None]).ravel()


def fine_rule(latency: Latency, order: int) -> tuple[Array, Array]:
    """Nodes and weights, with `order` Gauss points between each two nodes of the latency's own rule."""
    if isinstance(latency, Mixture):
        nodes, weights = zip(*(fine_rule(part, order) for part in latency.components), strict=True)
        shared = [share * weight for share, weight in zip(latency.shares, weights, strict=True)]
        return jnp.concatenate(nodes), jnp.concatenate(shared)
    if isinstance(latency, Uniform):
        points, mass = _panels(jnp.linspace(latency.lo, latency.hi, 65), order)
    elif isinstance(latency, SmoothLatency):
        logs, widths = _panels(jnp.log(jnp.maximum(latency.quadrature()[0], 1e-300)), order)
        points = jnp.exp(logs)
        mass = widths * jnp.exp(logs + latency.log_density(points))
    else:
        return latency.quadrature()
    return points, mass / mass.sum()
