"""The disease-free and endemic equilibria of a model with constant coefficients.

The endemic one is found by pseudo-transient continuation, and differentiated by the implicit function theorem.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._compiling import filter_jit
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, UndefinedQuantityError, first_failure, result_or_raise
from jaxmal.analysis.linear import LoopState
from jaxmal.analysis.periodic import drivers_of
from jaxmal.analysis.reproduction import constant_ngm_radius
from jaxmal.models.base import Model

_EXTINCT = 1e-30  # relative to its scale, a smaller state counts as 0
_SEED = 1e-6  # relative to its scale, the first guess at an infected state
_MAX_STEPS = 600


class _ContinuationState(NamedTuple):
    y: Float[Array, " state"]
    time_step: Array
    converged_steps: Array  # consecutive steps with a negligible residual
    steps: Array


def _pseudo_transient_continuation(
    residual: Callable[[Array], Array],
    start: Float[Array, " state"],
    infected: Bool[np.ndarray, " state"],
    slow: Bool[Array, " state"],
    scales: Float[Array, " state"],
) -> tuple[jax.Array, jax.Array]:
    """Return a zero of `residual`, and whether the iteration converged.

    The `slow` states take implicit Euler steps that lengthen into Newton steps. The others take Newton steps
    throughout. Positive states move on the log scale, which keeps them positive and removes the disease-free state
    from among the solutions, however near R0 is to 1.
    """
    logarithmic = start > 0
    identity = jnp.eye(len(start))

    def advance(state: _ContinuationState) -> _ContinuationState:
        y = state.y
        rates, tangent = jax.linearize(residual, y)
        J = jax.vmap(tangent, out_axes=1)(identity)
        converged = jnp.all(jnp.abs(rates) <= 1e-12 * (jnp.abs(J) @ jnp.abs(y)) + 1e-20 * scales * ~logarithmic)

        alive = ~logarithmic | (y > 0)
        unit = jnp.where(logarithmic & alive, y, scales)
        growth = jnp.where(alive, rates / unit, 0.0)
        scaled_jacobian = J * unit[None] / unit[:, None] - jnp.diag(growth * logarithmic)
        damping = jnp.diag(slow * jnp.where(converged, 0.0, 1 / state.time_step))
        step = jnp.linalg.solve(jnp.where(alive[:, None] & alive[None], damping - scaled_jacobian, identity), growth)

        # Falls in the uninfected states are limited most: a logistic population that is overshot does not come back.
        size = jnp.max(jnp.maximum(jnp.abs(step), -8 * step * ~infected) * logarithmic)
        usable = jnp.isfinite(step).all()
        step = jnp.where(usable, step / jnp.maximum(size / 2, 1.0), 0.0)
        moved = jnp.where(logarithmic, y * jnp.exp(step), y + unit * step)
        moved = jnp.where(infected & (moved < _EXTINCT * scales), 0.0, moved)

        time_step = state.time_step * jnp.where(usable, jnp.clip(1.5 / size, 0.5, 10.0), 0.25)
        converged_steps = jnp.where(converged, state.converged_steps + 1, 0)
        return _ContinuationState(moved, jnp.clip(time_step, 1e-9, 1e20), converged_steps, state.steps + 1)

    def unfinished(state: _ContinuationState) -> Array:
        return (state.converged_steps < 3) & (state.steps < _MAX_STEPS) & jnp.any(infected & (state.y > 0))

    first = _ContinuationState(start, jnp.asarray(0.1), jnp.asarray(0), jnp.asarray(0))
    end = jax.lax.while_loop(unfinished, advance, first)
    return jnp.where(jnp.abs(end.y) < _EXTINCT * scales, 0.0, end.y), jnp.asarray(end.converged_steps >= 3)


def require_constant(model: Model) -> Model:
    """Return the checked model, and refuse one whose coefficients vary in time."""
    model = linear.checked_model(model)
    varying = drivers_of(model)
    if varying:
        raise UndefinedQuantityError(
            f"There is no equilibrium while a coefficient varies in time ({', '.join(varying)}). "
            "Use periodic_solution, or model.at(t) for the coefficients of one day."
        )
    return model


def _equilibrium_residual(model: Model) -> tuple[Callable[[Array], Array], Array]:
    """Return a function of the state that is zero at an equilibrium, and the number of conserved totals.

    A conserved total would leave the equilibrium undetermined, so the residual also pins each to its disease-free
    value. The totals are found as the left null space of the vector field, sampled at generic points.
    """
    disease_free = linear.disease_free_state(model)
    survival, survival_derivative = jax.jvp(linear.LatencyChannels.of(model).transfer, (0.0,), (1.0,))
    scales = linear.state_scales(disease_free)

    def rates_and_amounts(y: Array) -> tuple[Array, Array]:
        """Return the vector field at steady outflows, and each state plus what is in transit to it."""
        entering = linear.inflow(model, 0.0, y)
        rates, in_transit = jax.jvp(
            lambda u: linear.field(model, 0.0, y, u), (survival * entering,), (-survival_derivative * entering,)
        )
        return rates, y + in_transit

    points, outflows = linear.generic_points(model, scales, 2 * len(scales))
    uninfected = ~linear.infected_mask(model)
    rates, amounts = jax.vmap(rates_and_amounts)(
        jnp.concatenate([disease_free[None], points, points * uninfected[None]])
    )
    uninfected_rates = jax.lax.stop_gradient(rates[1 + len(points) :] / scales[None])
    rates = rates[: 1 + len(points)]
    generic_rates = jax.vmap(lambda y, u: linear.field(model, 0.0, y, u))(points, outflows)
    rate_scales = jax.lax.stop_gradient(jnp.abs(rates).max(0) + jnp.abs(generic_rates).max(0))
    rate_scales = jnp.where(rate_scales > 0, rate_scales, 1.0)

    samples = (rates / rate_scales[None]).T
    left, singular, right = jnp.linalg.svd(jax.lax.stop_gradient(samples), full_matrices=False)
    # Intense transmission can hide a slow turnover, so a total must also be conserved where there is no infection.
    max_conserved = (jnp.linalg.svd(uninfected_rates[:, uninfected], compute_uv=False) < 1e-12).sum()
    conserved = (singular < 1e-12) & (jnp.arange(len(scales))[::-1] < max_conserved)
    totals = (left * conserved[None]).T
    # This changes no value, but lets the totals' weights follow the parameters under differentiation.
    totals -= totals @ samples @ right.T @ (left * jnp.where(singular < 1e-12, 0.0, 1 / singular)[None]).T
    penalty = (rate_scales * uninfected)[:, None] * (totals.T @ totals) / rate_scales[None]

    def residual(y: Array) -> Array:
        rates, amount = rates_and_amounts(y)
        return rates - jnp.max(rate_scales / scales) * penalty @ (amount - amounts[0])

    return residual, conserved.sum()


@filter_jit
def _find_endemic(model: Model, radius: Array) -> tuple[Array, Array, Array]:
    """Search by up to three attempts, given the next-generation `radius`. Returns as `endemic_state` does."""
    disease_free = linear.disease_free_state(model)
    infected = linear.infected_mask(model)
    scales = linear.state_scales(disease_free)
    guess = model.endemic_guess()
    start = disease_free if guess is None else linear.as_vector(guess, model.states, "endemic_guess", partial=True)
    start, near_disease_free = (jnp.where(infected & (y == 0), _SEED * scales, y) for y in (start, disease_free))
    residual, conserved = _equilibrium_residual(model)
    invades = (radius > 1 + 1e-14) & ~jnp.isnan(start).any()
    # The attempts differ in which states are slow: the infected, none (Newton's method), then all.
    slow = jnp.array([infected, np.zeros_like(infected), np.ones_like(infected)])

    def attempt(state: LoopState) -> LoopState:
        count = state[2]
        y, converged = _pseudo_transient_continuation(
            residual, jnp.where(count == 0, start, near_disease_free), infected, slow[count], scales
        )
        least = jnp.where(invades, 0.0, 1e-10)
        return y, converged & (jnp.max(infected * y / scales) > least) & jnp.all(y > -1e-12 * scales), count + 1

    def unfinished(state: LoopState) -> Array:
        _, found, count = state
        return (count == 0) | (invades & ~found & (count < len(slow)))

    y, found, _ = jax.lax.while_loop(unfinished, attempt, (start, jnp.asarray(False), jnp.asarray(0)))
    # Where no newcomers replace the immune, an epidemic burns out whatever R0 is.
    absent = ~invades | ((conserved > 0) & ~jnp.any(infected & (y > 1e-10 * scales)))
    failure = first_failure((~found & absent, Failure.ABSENT), (~found, Failure.NO_EQUILIBRIUM))
    return jnp.where(found, jnp.maximum(y, 0.0), disease_free), conserved, failure


@eqx.filter_jit
def _with_derivatives(model: Model, y: Array) -> Array:
    return linear.implicit_root(_equilibrium_residual(model)[0], y)


def endemic_state(model: Model) -> tuple[Array, Array, Array]:
    """Return the endemic equilibrium, the number of conserved totals, and a status code."""
    fixed = linear.without_gradient(model)
    radius, failure = constant_ngm_radius(fixed)
    y, conserved, outcome = _find_endemic(fixed, radius)
    if is_traced(model):
        y = _with_derivatives(model, y)
    return y, conserved, jnp.where(failure != 0, failure, outcome)


@in_float64
def disease_free_equilibrium(model: Model) -> dict[str, Number]:
    """The steady state without infection.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name.
    """
    model = require_constant(model)
    _, failure = constant_ngm_radius(linear.without_gradient(model))
    return result_or_raise(linear.by_state(model, linear.disease_free_state(model)), failure)


@in_float64
def endemic_equilibrium(model: Model) -> dict[str, Number] | None:
    """The steady state with infection, stable or not.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name. None if there is no such state (NaN under jit or vmap).
    """
    model = require_constant(model)
    y, _, failure = endemic_state(model)
    return result_or_raise(linear.by_state(model, y), failure)
