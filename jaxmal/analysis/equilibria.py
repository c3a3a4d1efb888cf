"""Equilibria of a model with constant coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import filter_jit
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, Undefined, first_problem, settle
from jaxmal.analysis.linear import Array
from jaxmal.analysis.periodic import drivers_of
from jaxmal.analysis.reproduction import constant_ngm_radius
from jaxmal.models.base import Model

_EXTINCT = 1e-30
_MAX_STEPS = 600


class _Search(NamedTuple):
    y: Array
    duration: Array
    polished: Array
    steps: Array


def relax(
    balance: Callable[[Array], Array], start: Array, infected: np.ndarray, slow: Array, sizes: Array
) -> tuple[Array, Array]:
    """Let the `slow` states move by implicit steps that lengthen into Newton's, the rest being in balance.

    Positive states move in logarithms. That keeps them positive, and removes the disease-free state from among the
    solutions, however near R0 is to 1.
    """
    logarithmic = start > 0

    def advance(search: _Search) -> _Search:
        y = search.y
        rates, tangent = jax.linearize(balance, y)
        J = jax.vmap(tangent, out_axes=1)(jnp.eye(len(y)))
        alive = ~logarithmic | (y > 0)
        balanced = jnp.all(jnp.abs(rates) <= 1e-12 * (jnp.abs(J) @ jnp.abs(y)) + 1e-20 * sizes * ~logarithmic)
        unit = jnp.where(logarithmic & alive, y, sizes)
        growth = jnp.where(alive, rates / unit, 0.0)
        slopes = J * unit[None] / unit[:, None] - jnp.diag(growth * logarithmic)
        inertia = jnp.diag(slow * jnp.where(balanced, 0.0, 1 / search.duration))
        step = jnp.linalg.solve(jnp.where(jnp.outer(alive, alive), inertia - slopes, jnp.eye(len(y))), growth)
        # The uninfected fall warily: a logistic population that is overshot has no balance to return to.
        size = jnp.max(jnp.maximum(jnp.abs(step), -8 * step * ~infected) * logarithmic)
        usable = jnp.isfinite(step).all()
        step = jnp.where(usable, step / jnp.maximum(size / 2, 1.0), 0.0)
        moved = jnp.where(logarithmic, y * jnp.exp(step), y + unit * step)
        moved = jnp.where(infected & (moved < _EXTINCT * sizes), 0.0, moved)
        duration = search.duration * jnp.where(usable, jnp.clip(1.5 / size, 0.5, 10.0), 0.25)
        polished = jnp.where(balanced, search.polished + 1, 0)
        return _Search(moved, jnp.clip(duration, 1e-9, 1e20), polished, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return (search.polished < 3) & (search.steps < _MAX_STEPS) & jnp.any(infected & (search.y > 0))

    end = jax.lax.while_loop(unfinished, advance, _Search(start, jnp.asarray(0.1), jnp.asarray(0), jnp.asarray(0)))
    return jnp.where(jnp.abs(end.y) < _EXTINCT * sizes, 0.0, end.y), end.polished >= 3


_SEED = 1e-6


def require_constant(model: Model) -> Model:
    model = linear.prepared(model)
    varying = drivers_of(model)
    if varying:
        raise Undefined(
            f"There is no equilibrium while a coefficient varies in time ({', '.join(varying)}). "
            "Use periodic_solution, or model.at(t) for the coefficients of one day."
        )
    return model


def _balance(model: Model) -> tuple[Callable[[Array], Array], Array]:
    """A function of the state that is zero at an equilibrium, and the number of totals that the model conserves.

    A conserved total would leave the equilibrium undetermined, so each is drawn to its disease-free value.
    """
    disease_free = linear.disease_free_state(model)
    survival, slope = jax.jvp(linear.Waits.of(model).transfer, (0.0,), (1.0,))
    sizes = linear.state_sizes(disease_free)

    def rates_and_holdings(y: Array) -> tuple[Array, Array]:
        entering = linear.inflow(model, 0.0, y)
        rates, due = jax.jvp(lambda u: linear.field(model, 0.0, y, u), (survival * entering,), (-slope * entering,))
        return rates, y + due

    points, outflows = linear.arbitrary_points(model, sizes, 2 * len(sizes))
    uninfected = ~linear.infected_mask(model)
    rates, holdings = jax.vmap(rates_and_holdings)(
        jnp.concatenate([disease_free[None], points, points * uninfected[None]])
    )
    rates, quiet = rates[: 1 + len(points)], jax.lax.stop_gradient(rates[1 + len(points) :] / sizes[None])
    unbalanced = jax.vmap(lambda y, u: linear.field(model, 0.0, y, u))(points, outflows)
    scale = jax.lax.stop_gradient(jnp.abs(rates).max(0) + jnp.abs(unbalanced).max(0))
    scale = jnp.where(scale > 0, scale, 1.0)
    samples = (rates / scale[None]).T
    left, singular, right = jnp.linalg.svd(jax.lax.stop_gradient(samples), full_matrices=False)
    # Intense transmission can hide a slow turnover, so a total must also be conserved where there is no infection.
    most = (jnp.linalg.svd(quiet[:, uninfected], compute_uv=False) < 1e-12).sum()
    conserved = (singular < 1e-12) & (jnp.arange(len(sizes))[::-1] < most)
    totals = (left * conserved[None]).T
    # This changes no value, but lets the totals' weights follow the parameters under differentiation.
    totals -= totals @ samples @ right.T @ (left * jnp.where(singular < 1e-12, 0.0, 1 / singular)[None]).T
    pull = (scale * uninfected)[:, None] * (totals.T @ totals) / scale[None]

    def balance(y: Array) -> Array:
        rates, held = rates_and_holdings(y)
        return rates - jnp.max(scale / sizes) * pull @ (held - holdings[0])

    return balance, conserved.sum()


@filter_jit
def _search(model: Model, radius: Array) -> tuple[Array, Array, Array]:
    disease_free, infected = linear.disease_free_state(model), linear.infected_mask(model)
    sizes, guess = linear.state_sizes(disease_free), model.endemic_guess()
    start = disease_free if guess is None else linear.as_vector(guess, model.states, "endemic_guess", partial=True)
    start, beside = (jnp.where(infected & (y == 0), _SEED * sizes, y) for y in (start, disease_free))
    balance, conserved = _balance(model)
    invades = (radius > 1 + 1e-14) & ~jnp.isnan(start).any()
    # If one way fails, try the next: the infected states move slowly, or none (Newton's method), or all.
    slow = jnp.array([infected, infected & False, infected | True])

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = state[2]
        y, converged = relax(balance, jnp.where(count == 0, start, beside), infected, slow[count], sizes)
        least = jnp.where(invades, 0.0, 1e-10)
        return y, converged & (jnp.max(infected * y / sizes) > least) & jnp.all(y > -1e-12 * sizes), count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, found, count = state
        return (count == 0) | (invades & ~found & (count < len(slow)))

    y, found, _ = jax.lax.while_loop(unfinished, attempt, (start, jnp.asarray(False), jnp.asarray(0)))
    # Where no newcomers replace the immune, an epidemic burns out whatever R0 is.
    absent = ~invades | ((conserved > 0) & ~jnp.any(infected & (y > 1e-10 * sizes)))
    problem = first_problem((~found & absent, Failure.ABSENT), (~found, Failure.NO_EQUILIBRIUM))
    return jnp.where(found, jnp.maximum(y, 0.0), disease_free), conserved, problem


@eqx.filter_jit
def _with_derivatives(model: Model, y: Array) -> Array:
    return linear.implicit(_balance(model)[0], y)


def endemic_state(model: Model) -> tuple[Array, Array, Array]:
    """The endemic equilibrium, the number of conserved totals, and any problem."""
    fixed = linear.without_gradient(model)
    radius, problem = constant_ngm_radius(fixed)
    y, conserved, outcome = _search(fixed, radius)
    return _with_derivatives(model, y) if is_traced(model) else y, conserved, jnp.where(problem != 0, problem, outcome)


@in_float64
def disease_free_equilibrium(model: Model) -> dict[str, Number]:
    """The steady state without infection.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name.
    """
    model = require_constant(model)
    _, problem = constant_ngm_radius(linear.without_gradient(model))
    return settle(linear.by_state(model, linear.disease_free_state(model)), problem)


@in_float64
def endemic_equilibrium(model: Model) -> dict[str, Number] | None:
    """The steady state with infection, stable or not.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name. None if there is no such state (NaN under jit or vmap).
    """
    model = require_constant(model)
    y, _, problem = endemic_state(model)
    return settle(linear.by_state(model, y), problem)
