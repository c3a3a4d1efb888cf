"""The leading characteristic root at each equilibrium, and so its stability."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxmal._errors import unknown_name
from jaxmal._runtime import in_float64, is_traced
from jaxmal.analysis import linear
from jaxmal.analysis.floquet import periodic_threshold
from jaxmal.analysis.linear import Array
from jaxmal.analysis.problems import Problem, settle
from jaxmal.analysis.reproduction import constant_ngm_radius
from jaxmal.analysis.roots import Characteristic, rightmost_root, with_derivatives
from jaxmal.analysis.seasons import period_of
from jaxmal.analysis.steady import endemic_state, require_constant
from jaxmal.latencies.base import concrete
from jaxmal.models.base import Model

# Smaller models are padded to this many states and known roots, so that they share one compiled root finder.
_COMMON_SIZE = 6


@eqx.filter_jit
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
    model: Model, y: Array, chosen: np.ndarray, problem: Any, conserved: Any = None, floor: float = -np.inf
) -> Any:
    known = concrete(problem)
    if known is not None and known != Problem.NONE:
        return settle(None, problem)
    whole = np.asarray(conserved is not None)
    function = _characteristic(model, y, chosen, whole, jnp.asarray(0 if conserved is None else conserved, int))
    root, outcome = rightmost_root(function, np.asarray(floor))
    if is_traced(function):
        root = with_derivatives(function, root)
    return settle(root, outcome if known is not None else jnp.where(problem != 0, problem, outcome))


@in_float64
def leading_root(
    model: Model,
    at: Literal["disease_free", "endemic"] = "disease_free",
    *,
    period: Any = None,
    start: Any = 0.0,
    points: int | None = None,
) -> Any:
    """The rightmost characteristic root, per day: deviations from the equilibrium grow if its real part is positive.

    At the disease-free state it is the early growth rate of infection, a real number; with periodic coefficients,
    the Floquet exponent (`period`, `start` and `points` are as for `R0`). At the endemic state it is complex, and
    leaves out the model's `population_roots`.

    It is None (NaN under jit or vmap) if there is no such equilibrium, or no root: behind a heavy-tailed latency,
    deviations can fade more slowly than any root would say.
    """
    if at == "endemic":
        model = require_constant(model)
        y, conserved, problem = endemic_state(model)
        return _root(model, y, np.ones(len(model.states), bool), problem, conserved)
    if at != "disease_free":
        raise unknown_name("equilibrium", at, ("disease_free", "endemic"))
    model = linear.prepared(model)
    period = period_of(model, period)
    if period is not None:
        return periodic_threshold(model, "exponent", period, start, points)
    _, problem = constant_ngm_radius(linear.without_gradient(model))
    root = _root(model, linear.disease_free_state(model), linear.infected_mask(model), problem)
    return None if root is None else root.real


@in_float64
def populations_are_stable(model: Model) -> bool:
    """Whether no deviation of the uninfected states from the disease-free equilibrium grows."""
    model = require_constant(model)
    uninfected = ~linear.infected_mask(model)
    return _root(model, linear.disease_free_state(model), uninfected, Problem.NONE, floor=1e-9) is None
