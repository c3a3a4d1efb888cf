"""Equilibria of a model with constant coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmal._runtime import in_float64
from jaxmal.analysis import linear
from jaxmal.analysis.linear import Array
from jaxmal.analysis.problems import Problem, Undefined, first_problem, settle
from jaxmal.analysis.reproduction import constant_ngm_radius
from jaxmal.analysis.seasons import drivers_of
from jaxmal.models.base import Model

_SEED = 1e-6
_EXTINCT = 1e-30
_MAX_STEPS = 400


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
    rates, holdings = jax.vmap(rates_and_holdings)(jnp.concatenate([disease_free[None], points]))
    unbalanced = jax.vmap(lambda y, u: linear.field(model, 0.0, y, u))(points, outflows)
    scale = jax.lax.stop_gradient(jnp.abs(rates).max(0) + jnp.abs(unbalanced).max(0))
    scale = jnp.where(scale > 0, scale, 1.0)
    samples = (rates / scale[None]).T
    left, singular, right = jnp.linalg.svd(jax.lax.stop_gradient(samples), full_matrices=False)
    conserved = singular < 1e-12
    totals = (left * conserved[None]).T
    # This changes no value, but lets the totals' weights follow the parameters under differentiation.
    totals -= totals @ samples @ right.T @ (left * jnp.where(conserved, 0.0, 1 / singular)[None]).T
    pull = (scale * ~linear.infected_mask(model))[:, None] * (totals.T @ totals) / scale[None]

    def balance(y: Array) -> Array:
        rates, held = rates_and_holdings(y)
        return rates - jnp.max(scale / sizes) * pull @ (held - holdings[0])

    return balance, conserved.sum()


class _Search(NamedTuple):
    y: Array
    duration: Array
    polished: Array
    steps: Array


def _relax(balance: Callable[[Array], Array], start: Array, infected: Any, sizes: Array) -> tuple[Array, Array]:
    """Let the infected states grow or die by implicit steps that lengthen into Newton's, the rest being in balance.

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
        inertia = jnp.diag(infected * jnp.where(balanced, 0.0, 1 / search.duration))
        step = jnp.linalg.solve(jnp.where(jnp.outer(alive, alive), inertia - slopes, jnp.eye(len(y))), growth)
        size = jnp.max(jnp.abs(step) * logarithmic)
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
    return end.y, end.polished >= 3


@eqx.filter_jit
def _search(model: Model) -> tuple[Array, Array, Array, Array]:
    disease_free, infected = linear.disease_free_state(model), linear.infected_mask(model)
    sizes, guess = linear.state_sizes(disease_free), model.endemic_guess()
    start = disease_free if guess is None else linear.as_vector(guess, model.states, "endemic_guess", partial=True)
    start = jax.lax.stop_gradient(jnp.where(infected & (start == 0), _SEED * sizes, start))
    balance, conserved = _balance(model)
    fixed, constants = jax.closure_convert(balance, start)
    y, converged = _relax(lambda y: fixed(y, *jax.lax.stop_gradient(constants)), start, infected, sizes)
    prevalence = jnp.where(jnp.isnan(start).any(), 0.0, jnp.max(infected * y / sizes))
    found = converged & (prevalence > 0) & jnp.all(y > -1e-12 * sizes)
    y = linear.implicit(balance, jnp.where(found, jnp.maximum(y, 0.0), disease_free))
    return y, found, prevalence, conserved


def endemic_state(model: Model) -> tuple[Array, Array, Array]:
    """The endemic equilibrium, the number of conserved totals, and any problem."""
    radius, problem = constant_ngm_radius(linear.without_gradient(model))
    y, found, prevalence, conserved = _search(model)
    return y, conserved, _verdict(radius, problem, found, prevalence)


@jax.jit
def _verdict(radius: Array, problem: Array, found: Array, prevalence: Array) -> Array:
    below = radius <= 1 + 1e-14
    return first_problem(
        (problem != 0, problem),
        ((prevalence == 0) | (below & (~found | (prevalence < 1e-10))), Problem.ABSENT),
        (~found, Problem.NO_EQUILIBRIUM),
    )


@in_float64
def disease_free_equilibrium(model: Model) -> dict[str, Any]:
    """The steady state without infection, by state."""
    model = require_constant(model)
    _, problem = constant_ngm_radius(linear.without_gradient(model))
    return settle(linear.by_state(model, linear.disease_free_state(model)), problem)


@in_float64
def endemic_equilibrium(model: Model) -> dict[str, Any] | None:
    """The steady state with infection, by state, stable or not. None if there is none (NaN under jit or vmap)."""
    model = require_constant(model)
    y, _, problem = endemic_state(model)
    return settle(linear.by_state(model, y), problem)
