"""The next-generation matrix of a model with constant coefficients, and the checks that it is defined."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmal._runtime import attainable
from jaxmal._types import Array
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, first_failure
from jaxmal.analysis.linear import Elements, Jacobians, LatencyChannels
from jaxmal.models.base import Model
from jaxmal.models.parameters import in_range

# Rates of change, relative to the flows through a state. A state that the user gives may be rounded to four digits.
_STEADY, _NEARLY_STEADY = 1e-11, 1e-3


def _varies_in_time(model: Model, scales: Array) -> Array:
    (y,), (u,) = linear.generic_points(model, scales, 1)

    def rates_at(t: Array) -> Array:
        channels = LatencyChannels.of(model, t, y)
        rates = linear.field(model, t, y, u), linear.inflow(model, t, y), channels.decay, channels.speed
        return jnp.concatenate(rates)

    values = jax.vmap(rates_at)(jnp.array([0.0, 0.37, 61.7, 211.3, 1234.5, 98765.4]))
    return jnp.any(jnp.abs(values - values[:1]) > 1e-12 * jnp.abs(values[:1]))


def _linearise(model: Model, y: Array, tolerance: float, unsteady: Failure) -> tuple[Jacobians, Array]:
    """Return the Jacobians at the equilibrium `y`, and a status code."""
    u = linear.resting_outflow(model, y)
    J = Jacobians.of(model, 0.0, y, u)
    # Births that balance deaths cancel in the Jacobian too, so each row is also scaled by its own state.
    turnover = jnp.abs(J.A) @ jnp.abs(y) + jnp.abs(J.A).sum(1) * jnp.abs(y) + jnp.abs(J.B) @ jnp.abs(u)
    return J, first_failure(
        (jnp.logical_not(in_range(model)), Failure.OUT_OF_RANGE),
        (_varies_in_time(model, linear.state_scales(y)), Failure.TIME_VARYING),
        (~jnp.all(jnp.abs(linear.field(model, 0.0, y, u)) <= attainable(tolerance) * turnover), unsteady),
    )


@linear.model_jit
def check_equilibrium(model: Model, y: Array) -> Array:
    """Return the status code of a state that the user gave as an equilibrium."""
    return _linearise(model, y, _NEARLY_STEADY, Failure.NOT_AN_EQUILIBRIUM)[1]


def next_generation(model: Model, y: Array | None, chosen: Elements) -> tuple[Float[Array, "infected infected"], Array]:
    """Return F V^-1 of the `chosen` states at the equilibrium `y`, by default the disease-free one, and a status code.

    Those who enter a channel are counted where they leave it, if they survive.
    """
    is_given = y is not None
    unsteady = Failure.NOT_AN_EQUILIBRIUM if is_given else Failure.NOT_STEADY
    y = linear.disease_free_state(model) if y is None else jnp.asarray(y)
    whole, failure = _linearise(model, y, _NEARLY_STEADY if is_given else _STEADY, unsteady)
    J = whole.restricted_to(chosen)
    leaving = LatencyChannels.of(model, 0.0, y).transfer(0.0)[:, None] * J.C
    holds_new_infections = linear.carries_new_infections(model, 0.0, linear.state_scales(y))
    F = J.new_A + jnp.where(holds_new_infections[None], J.B, J.new_B) @ leaving
    V = F - J.A - J.B @ leaving
    matrix = jnp.linalg.solve(V.T, F.T).T
    is_finite = jnp.isfinite(matrix).all() & jnp.all(matrix >= -attainable(1e-9) * jnp.abs(matrix).max())
    return matrix, first_failure(
        (failure != 0, failure),
        (jnp.any(y[chosen] != 0), Failure.PRESENT if is_given else Failure.NOT_STEADY),
        (linear.omits_infected_state(whole, chosen), Failure.INCOMPLETE_CYCLE),
        (~is_finite, Failure.ENDLESS_INFECTION),
    )


@linear.model_jit
def constant_ngm_radius(model: Model, y: Array | None, chosen: Elements) -> tuple[Array, Array]:
    """Return the spectral radius of `next_generation`, and its status code."""
    matrix, failure = next_generation(model, y, chosen)
    return linear.spectral_radius(matrix), failure
