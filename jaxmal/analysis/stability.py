"""The leading characteristic root at each equilibrium, and so its stability."""

from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import filter_jit
from jaxmal._errors import unknown_name
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Flag, Number
from jaxmal.analysis import linear
from jaxmal.analysis.equilibria import endemic_state, require_constant
from jaxmal.analysis.failures import Failure, settle
from jaxmal.analysis.floquet import periodic_threshold
from jaxmal.analysis.linear import Array
from jaxmal.analysis.periodic import period_of
from jaxmal.analysis.reproduction import R0, constant_ngm_radius
from jaxmal.analysis.roots import Characteristic, rightmost_root, with_derivatives
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model

Equilibrium = Literal["disease_free", "endemic"]

# A conserved total has a root at 0, which is no instability.
_NEUTRAL = 1e-9
# Smaller models are padded to this many states and known roots, so that they share one compiled root finder.
_COMMON_SIZE = 6


@filter_jit
def _characteristic(model: Model, y: Array, chosen: Array, whole: Array, conserved: Array) -> Characteristic:
    """The equation of the `chosen` states at y. That of the `whole` system leaves out the populations' roots."""
    waits = linear.Waits.of(model)
    slopes = linear.Slopes.of(model, 0.0, y, waits.transfer(0.0) * linear.inflow(model, 0.0, y))
    declared = jnp.array(model.population_roots(), float)
    neutral = jnp.maximum(conserved - (declared == 0).sum(), 0)
    known, order = jnp.append(declared, 0.0), jnp.append(jnp.ones_like(declared), neutral) * whole
    states, roots = (0, max(_COMMON_SIZE - len(y), 0)), (0, max(_COMMON_SIZE - len(known), 0))
    return Characteristic(
        jnp.pad(slopes.A, states),
        jnp.pad(slopes.B, (states, (0, 0))),
        jnp.pad(slopes.C, ((0, 0), states)),
        waits,
        jnp.pad(chosen, states),
        jnp.pad(known, roots),
        jnp.pad(order, roots),
    )


def _root(
    model: Model, y: Array, chosen: np.ndarray, conserved: Array | None = None, floor: float = -np.inf
) -> tuple[Array, Array]:
    whole = np.asarray(conserved is not None)
    function = _characteristic(model, y, chosen, whole, jnp.asarray(0 if conserved is None else conserved, int))
    root, outcome = rightmost_root(function, np.asarray(floor))
    return with_derivatives(function, root) if is_traced(function) else root, outcome


def _has_failed(problem: Array) -> bool:
    known = concrete(problem)
    return known is not None and bool(known != Failure.NONE)


def _is_endemic(at: str) -> bool:
    if at not in get_args(Equilibrium):
        raise unknown_name("equilibrium", at, get_args(Equilibrium))
    return at == "endemic"


@in_float64
def leading_root(
    model: Model,
    at: Equilibrium = "disease_free",
    *,
    period: Number | None = None,
    start: Number = 0.0,
    points: int | None = None,
) -> Number | complex | None:
    """The rightmost characteristic root: deviations from the equilibrium grow if its real part is positive.

    At the disease-free state it is the early growth rate of infection, a real number; with periodic coefficients, the
    Floquet exponent. At the endemic state it is complex, and leaves out the model's `population_roots`.

    Args:
        model: The system, with its parameters.
        at: The equilibrium: "disease_free" or "endemic".
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        A rate per day. It is None (NaN under jit or vmap) if there is no such equilibrium, or no root: behind a
        heavy-tailed latency, deviations can fade more slowly than any root would say.
    """
    if _is_endemic(at):
        model = require_constant(model)
        y, conserved, problem = endemic_state(model)
        chosen = np.ones(len(model.states), bool)
    else:
        model = linear.prepared(model)
        period = period_of(model, period)
        if period is not None:
            return periodic_threshold(model, "exponent", period, start, points)
        y, chosen, conserved = linear.disease_free_state(model), linear.infected_mask(model), None
        _, problem = constant_ngm_radius(linear.without_gradient(model))
    if _has_failed(problem):
        return settle(None, problem)
    root, outcome = _root(model, y, chosen, conserved)
    return settle(root if at == "endemic" else root.real, jnp.where(problem != 0, problem, outcome))


@in_float64
def is_stable(
    model: Model, at: Equilibrium = "disease_free", *, period: Number | None = None, start: Number = 0.0
) -> Flag | None:
    """Whether small deviations from an equilibrium fail to grow, judged on all roots, the populations' included.

    With periodic coefficients it says whether infection fails to invade the disease-free cycle.

    Args:
        model: The system, with its parameters.
        at: The equilibrium: "disease_free" or "endemic".
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.

    Returns:
        True or False. It is None (False under jit or vmap) if there is no such equilibrium.
    """
    model = linear.without_gradient(linear.prepared(model))
    if _is_endemic(at):
        y, conserved, problem = endemic_state(require_constant(model))
        if _has_failed(problem):
            return settle(None, problem)
        root, outcome = _root(model, y, np.ones(len(model.states), bool), conserved)
        others_hold: Flag = (problem == Failure.NONE) & jnp.all(jnp.array(model.population_roots(), float) <= 0)
    else:
        others_hold = R0(model, period=period, start=start) < 1
        if period_of(model, period) is not None:
            return others_hold if is_traced(others_hold) else bool(others_hold)
        uninfected = ~linear.infected_mask(model)
        root, outcome = _root(model, linear.disease_free_state(model), uninfected, floor=_NEUTRAL)
    stable = others_hold & ((outcome == Failure.ABSENT) | ((outcome == Failure.NONE) & (root.real < 0)))
    if is_traced(stable):
        return stable
    settle(None, outcome)
    return bool(stable)
