"""The disease-free and endemic equilibria of a model with constant coefficients.

Endemic ones are found by pseudo-transient continuation, and by a scan: one infected state is held at rising levels
while the others settle, and its own rate of change is zero at each equilibrium, stable or not. They are
differentiated by the implicit function theorem.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmal._errors import InputError, unknown_name
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Number
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, UndefinedQuantityError, first_failure, first_of, result_or_raise
from jaxmal.analysis.generations import constant_ngm_radius
from jaxmal.analysis.periodic import drivers_of
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model, Values, state_layout
from jaxmal.models.planned import PATCH

Named = Literal["disease_free", "endemic"]
#: An equilibrium, by its name or by the value of each state.
Equilibrium = Named | Values

_EXTINCT = 1e-30  # relative to its scale, a smaller state counts as 0
_SEED = 1e-6  # relative to its scale, the first guess at an infected state
_MAX_STEPS = 600
_MAX_NEWTON_STEPS = 60
#: The levels of the scan, from 1 at a trace of infection to 0 at the whole population. They are log-spaced, and finest
#: at the top.
_LEVELS = np.linspace(1, 0, 40) ** 2


class _Trial(NamedTuple):
    """One search for a steady state, or a row for each of many."""

    start: Float[Array, "*attempt state"]
    slow: Bool[Array, "*attempt state"]
    held: Bool[Array, "*attempt state"]  # these stay at their start, and need not be steady
    max_steps: Array
    continues: Array  # whether the states that are not held start from the result of the attempt before


class _ContinuationState(NamedTuple):
    y: Float[Array, " state"]
    time_step: Array
    converged_steps: Array  # consecutive steps with a negligible residual
    steps: Array


def _pseudo_transient_continuation(
    residual: Callable[[Array], Array],
    attempt: _Trial,
    infected: Bool[np.ndarray, " state"],
    positive: Bool[Array, " state"],
    scales: Float[Array, " state"],
) -> tuple[jax.Array, jax.Array]:
    """Return a zero of `residual`, and whether the iteration converged.

    The `slow` states take implicit Euler steps that lengthen into Newton steps. The others take Newton steps
    throughout. `positive` states move on the log scale, which keeps them positive and removes the disease-free state
    from among the solutions, however near R0 is to 1.
    """
    start, slow, held, max_steps, _ = attempt
    logarithmic = positive & (start > 0)
    identity = jnp.eye(len(start))

    def advance(state: _ContinuationState) -> _ContinuationState:
        y = state.y
        rates, tangent = jax.linearize(residual, y)
        J = jax.vmap(tangent, out_axes=1)(identity)
        negligible = 1e-12 * (jnp.abs(J) @ jnp.abs(y)) + 1e-20 * scales * ~logarithmic
        converged = jnp.all(held | (jnp.abs(rates) <= negligible))

        alive = (~logarithmic | (y > 0)) & ~held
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
        return (state.converged_steps < needed) & (state.steps < max_steps) & jnp.any(infected & (state.y > 0))

    needed = jnp.where(held.any(), 1, 3)  # only a final result is polished
    first = _ContinuationState(start, jnp.asarray(0.1), jnp.asarray(0), jnp.asarray(0))
    end = jax.lax.while_loop(unfinished, advance, first)
    return jnp.where(jnp.abs(end.y) < _EXTINCT * scales, 0.0, end.y), jnp.asarray(end.converged_steps >= needed)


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


def steady_rates(model: Model, y: Array) -> Array:
    """Return the vector field where the states have always been `y`."""
    return linear.field(model, 0.0, y, linear.resting_outflow(model, y))


def equilibrium_residual(model: Model) -> tuple[Callable[[Array], Array], Array]:
    """Return a function of the state that is zero at an equilibrium, and the number of conserved totals.

    A conserved total would leave the equilibrium undetermined, so the residual also pins each to its disease-free
    value. The totals are found as the left null space of the vector field, sampled at generic points.
    """
    disease_free = linear.disease_free_state(model)
    scales = linear.state_scales(disease_free)

    def rates_and_amounts(y: Array) -> tuple[Array, Array]:
        """Return the vector field at steady outflows, and each state plus what is in transit to it."""
        survival, survival_derivative = jax.jvp(linear.LatencyChannels.of(model, 0.0, y).transfer, (0.0,), (1.0,))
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
    # Intense transmission can hide a slow turnover, so a total must also be conserved where there is no infection.
    max_conserved = (jnp.linalg.svd(uninfected_rates[:, uninfected], compute_uv=False) < 1e-12).sum()

    def pinning() -> tuple[Array, Array]:
        left, singular, right = jnp.linalg.svd(jax.lax.stop_gradient(samples), full_matrices=False)
        conserved = (singular < 1e-12) & (jnp.arange(len(scales))[::-1] < max_conserved)
        totals = (left * conserved[None]).T
        # This changes no value, but lets the totals' weights follow the parameters under differentiation.
        totals -= totals @ samples @ right.T @ (left * jnp.where(singular < 1e-12, 0.0, 1 / singular)[None]).T
        penalty = (rate_scales * uninfected)[:, None] * (totals.T @ totals) / rate_scales[None]
        return jnp.max(rate_scales / scales) * penalty, conserved.sum()

    # The conditions spare a large model that conserves nothing most of its work.
    penalty, conserved = jax.lax.cond(max_conserved > 0, pinning, lambda: (jnp.zeros(2 * scales.shape), max_conserved))

    def residual(y: Array) -> Array:
        rates, amount = rates_and_amounts(y)
        return jax.lax.cond(conserved > 0, lambda: rates - penalty @ (amount - amounts[0]), lambda: rates)

    return residual, conserved


def _seeds(model: Model) -> Bool[np.ndarray, "seed state"]:
    """Return a row for each infected element, which marks that element in all patches."""
    layout = state_layout(model)
    places = layout.unflatten(np.arange(layout.size))
    for name, dims in layout.dims.items():  # each element takes the number that it has in the first patch
        places[name] = places[name][tuple(slice(1 if dim == PATCH else None) for dim in dims)]
    groups = np.concatenate([np.broadcast_to(places[name], shape).ravel() for name, shape in layout.shapes.items()])
    return np.array(list(dict.fromkeys(groups[linear.infected_indices(model)])))[:, None] == groups


def _first_attempts(model: Model, disease_free: Array, scales: Array) -> tuple[_Trial, Array]:
    """Return two attempts from near the disease-free state, one for each strain alone, and the scan, with its state."""
    infected = linear.infected_mask(model)
    seeds = _seeds(model)
    seeded = jnp.where(infected, _SEED * scales, disease_free)
    guess = model.endemic_guess()
    start = seeded if guess is None else state_layout(model).flatten(guess, "endemic_guess", partial=True)
    start = jnp.where(infected & (start == 0), seeded, start)
    J = linear.Jacobians.of(model, 0.0, disease_free, linear.resting_outflow(model, disease_free))
    # A row for each seed: the states that stay empty if infection is brought into it alone.
    spared = infected[None] & ~linear.reached_from(seeds, J.A, J.B, J.C)
    scanned = jnp.arange(len(scales)) == jnp.argmax(seeds[::-1], 1)[jnp.argmin(spared.sum(1)[::-1])]
    top = jnp.maximum(disease_free.sum(), scales.max())
    levels = top * (_SEED * scales.min() / top) ** _LEVELS

    def rows(*columns: Array | float) -> _Trial:
        count, size = np.shape(columns[0])
        shapes = [(count, size)] * 3 + [(count,)] * 2
        return _Trial(*map(jnp.broadcast_to, columns, shapes))

    groups = (
        rows(jnp.stack([start, seeded]), infected, False, np.array([_MAX_STEPS, 0]), False),
        rows(jnp.where(spared, 0.0, seeded), infected, spared, _MAX_STEPS * spared.any(1), False),
        rows(jnp.where(scanned, levels[:, None], seeded), False, scanned, _MAX_NEWTON_STEPS, _LEVELS < 1),
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *groups), scanned


def _near_a_zero(growth: Float[Array, " level"], at_zero: Array) -> Bool[Array, " level"]:
    """Return the levels beside a change of sign, or beside a dip towards 0, which may hide two zeros."""
    padded = jnp.nan_to_num(jnp.concatenate([at_zero[None], growth, growth[-1:]]), nan=-jnp.inf)
    crosses = (padded[:-1] > 0) != (padded[1:] > 0)
    size = jnp.abs(padded[1:-1])
    dips = jnp.pad((size[1:-1] < size[:-2]) & (size[1:-1] < size[2:]), 2)
    return crosses[:-1] | crosses[1:] | dips[:-2] | dips[1:-1] | dips[2:]


@linear.model_jit
def _find_endemic(model: Model, radius: Array) -> tuple[Array, Array, Array]:
    """Return the results of all attempts, best first, whether each is an equilibrium, and a status code."""
    disease_free = linear.disease_free_state(model)
    infected = linear.infected_mask(model)
    scales = linear.state_scales(disease_free)
    residual, conserved = equilibrium_residual(model)
    first, scanned = _first_attempts(model, disease_free, scales)
    positive = infected | (disease_free > 0)
    is_possible = ~jnp.isnan(first.start).any()
    invades = (radius > 1 + 1e-14) & is_possible

    def settle(before: Array, attempt: _Trial) -> tuple[Array, tuple[Array, Array, Array]]:
        attempt = attempt._replace(start=jnp.where(attempt.continues & ~attempt.held, before, attempt.start))
        attempt = attempt._replace(max_steps=attempt.max_steps * (is_possible & jnp.isfinite(attempt.start).all()))
        y, converged = _pseudo_transient_continuation(residual, attempt, infected, positive, scales)
        settled = jnp.where(converged, y, jnp.nan)
        is_infected = jnp.max(infected * settled / scales) > jnp.where(invades, 0.0, 1e-10)
        growth = jnp.where(scanned, residual(settled) / y, 0.0).sum()
        return settled, (y, is_infected & jnp.all(y > -1e-12 * scales), growth)

    def one_pass(attempts: _Trial, _: None) -> tuple[_Trial, tuple[Array, Array]]:
        """Make the attempts, and return those that free the held states from each promising result."""
        y, found, growth = jax.lax.scan(settle, disease_free, attempts)[1]
        promising = _near_a_zero(growth[-len(_LEVELS) :], radius - 1)
        steps = _MAX_NEWTON_STEPS * jnp.append(found[: -len(_LEVELS)], promising)
        # If the first attempt failed, it is made again with no state slow, and with all of them.
        again = (jnp.arange(len(y)) < 2) & invades & ~found[0]
        free = jnp.zeros_like(attempts.held)
        starts = jnp.where(again[:, None], first.start[1], y)
        steps = jnp.where(again, _MAX_STEPS, steps)
        return _Trial(starts, free.at[1].set(True), free, steps, jnp.zeros_like(again)), (y, found)

    # A loop, so that the solver is compiled once.
    (_, y), (_, found) = jax.lax.scan(one_pass, first, length=2)[1]
    # Where no newcomers replace the immune, an epidemic burns out whatever R0 is.
    absent = ~invades | ((conserved > 0) & ~jnp.any(infected & (y[1] > 1e-10 * scales)))
    failure = first_failure((~found.any() & absent, Failure.ABSENT), (~found.any(), Failure.NO_EQUILIBRIUM))
    present = infected & (y > 1e-20 * scales)
    other_strains = jnp.any(present != present[jnp.argmax(found)], axis=1)
    order = jnp.lexsort((-(infected * y / scales).sum(1), other_strains, ~found))
    y = jnp.where(infected & ~present, 0.0, jnp.maximum(y, 0.0))
    return jnp.where(found[:, None], y, disease_free)[order], found[order], failure


@functools.partial(linear.model_jit, jit=eqx.filter_jit)
def _with_derivatives(model: Model, y: Array) -> Array:
    return linear.implicit_root(equilibrium_residual(model)[0], y)


def disease_free_radius(model: Model) -> tuple[Array, Array]:
    """Return the next-generation radius, without derivatives, and the status code of the model's analysis."""
    return constant_ngm_radius(linear.without_gradient(model), None, linear.infected_indices(model))


def _search(model: Model) -> tuple[Array, Array, Array]:
    radius, failure = disease_free_radius(model)
    y, found, outcome = _find_endemic(linear.without_gradient(model), radius)
    return y, found, first_of(failure, outcome)


def _endemic_state(model: Model, absent: linear.Elements | None = None) -> tuple[Array, Array]:
    """Return the endemic equilibrium with the most infection, of those without the `absent`, and a status code."""
    states, found, failure = _search(model)
    if absent is None:
        return _with_derivatives(model, states[0]) if is_traced(model) else states[0], failure
    suits = found & jnp.all(states[:, absent] == 0, axis=1)
    y = states[jnp.argmax(suits)]
    y = jnp.asarray(_with_derivatives(model, y)).at[absent].set(0.0) if is_traced(model) else y
    return y, first_failure(
        ((failure != 0) & (failure != Failure.ABSENT), failure), (~suits.any(), Failure.NO_RESIDENT)
    )


def is_disease_free(at: Equilibrium) -> bool:
    if isinstance(at, str) and at not in get_args(Named):
        raise unknown_name("equilibrium", at, get_args(Named))
    return isinstance(at, str) and at == "disease_free"


def state_at(model: Model, at: Equilibrium, absent: linear.Elements | None = None) -> tuple[Array, Array]:
    """Return the endemic equilibrium that `at` names or gives, and a status code. A given one is not checked."""
    if isinstance(at, str):
        if not jax.enable_x64.value:
            raise InputError("Under jit, vmap or grad, at='endemic' needs jax.config.update('jax_enable_x64', True).")
        return _endemic_state(model, absent)
    return state_layout(model).flatten(at, "at", partial=True), jnp.asarray(Failure.NONE)


def invasion(model: Model, at: Equilibrium, infected: Iterable[str] | None) -> tuple[Array | None, np.ndarray, Array]:
    """Return the equilibrium (None for the disease-free one), the elements that invade it, and a status code.

    Unless they are named, those are the infected elements that it lacks.
    """
    chosen = linear.infected_indices(model, infected)
    if is_disease_free(at):
        return None, chosen, jnp.asarray(Failure.NONE)
    y, failure = state_at(require_constant(model), at, None if infected is None else chosen)
    if infected is None:
        known = concrete(y)
        if known is None or known[chosen].all():
            raise InputError("Name the states of the strain that invades this equilibrium, as in infected=['I2'].")
        chosen = chosen[known[chosen] == 0]
    return y, chosen, failure


@in_float64
def disease_free_equilibrium(model: Model) -> dict[str, Number]:
    """The steady state without infection.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name.
    """
    model = require_constant(model)
    _, failure = disease_free_radius(model)
    return result_or_raise(linear.by_state(model, linear.disease_free_state(model)), failure)


@in_float64
def endemic_equilibrium(model: Model) -> dict[str, Number] | None:
    """The steady state with infection, stable or not. Of several, it is the one with the most infection.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state, by name. None if none is found (NaN under jit or vmap).
    """
    model = require_constant(model)
    y, failure = _endemic_state(model)
    return result_or_raise(linear.by_state(model, y), failure)


@in_float64
def endemic_equilibria(model: Model) -> list[dict[str, Number]]:
    """Every steady state with infection that the search finds, stable or not. It cannot be used under jit or vmap.

    Args:
        model: The system, with constant coefficients.

    Returns:
        The value of each state by name, for each equilibrium. The first is that of `endemic_equilibrium`.
    """
    model = require_constant(model)
    y, found, failure = _search(model)
    if is_traced((model, found)):
        raise InputError("The number of equilibria varies, so jit, vmap and grad need endemic_equilibrium.")
    result_or_raise(None, failure)
    floor = 1e-10 * np.asarray(linear.state_scales(linear.disease_free_state(model)))
    distinct: list[np.ndarray] = []
    for state in np.asarray(y)[np.asarray(found)]:
        if not any(np.allclose(state, other, 1e-6, floor) for other in distinct):
            distinct.append(state)
    named = (linear.by_state(model, state) for state in distinct)
    return [{name: value if value.ndim else value.item() for name, value in state.items()} for state in named]
