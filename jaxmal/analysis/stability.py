"""The stability of equilibria, from the rightmost root of the characteristic equation with any latencies."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Flag, Number
from jaxmal.analysis import linear
from jaxmal.analysis.equilibria import Equilibrium, invasion, is_disease_free, require_constant, state_at
from jaxmal.analysis.failures import Failure, first_failure, first_of, has_failed, result_or_raise
from jaxmal.analysis.floquet import periodic_threshold
from jaxmal.analysis.generations import check_equilibrium, constant_ngm_radius
from jaxmal.analysis.linear import LatencyChannels, without_gradient
from jaxmal.analysis.periodic import period_of
from jaxmal.analysis.reproduction import R0, period_at
from jaxmal.analysis.roots import CharacteristicFunction, rightmost_root
from jaxmal.models.base import Model, state_layout
from jaxmal.models.published.systems import SYSTEMS

# A conserved total has a root at 0, which is no instability.
_NEUTRAL = 1e-9
# Smaller models are padded to this many states and known roots, so that they share one compiled root finder.
_COMMON_SIZE = 6


def _population_roots(model: Model, wanted: Array) -> tuple[Array, Array]:
    """Return candidates for the roots that transmission does not move, and whether each is one.

    With each latency replaced by one compartment, they are the eigenvalues that two arbitrary states and lengths of
    latency have in common. That covers totals, conserved or not, tallies of the latent, and pools that nobody enters.
    """
    declared = jnp.concatenate([jnp.zeros(0, complex), *map(jnp.ravel, model.population_roots())])
    if len(declared) or type(model) in SYSTEMS.values():
        return declared, jnp.ones(len(declared), bool)

    def eigenvalues(y: Array, u: Array, rate: Array) -> Array:
        J = linear.Jacobians.of(model, 0.0, y, u)
        ode = jnp.block([[J.A, J.B * rate], [J.C, -jnp.diag(LatencyChannels.of(model, 0.0, y).decay + rate)]])
        return jnp.linalg.eigvals(jnp.where(wanted, ode, 0.0))  # those of 0 cost nothing

    points = linear.generic_points(model, linear.state_scales(linear.disease_free_state(model)), 2)
    roots, others = jax.vmap(eigenvalues)(*points, np.array([0.0731, 0.1937]))
    rounding = 1e-9 * jnp.abs(roots) + 1e-14 * jnp.abs(roots).max()
    repeats, shared = (jnp.abs(roots[:, None] - each[None]) <= rounding[:, None] for each in (roots, others))
    return jnp.where(jnp.abs(roots.imag) <= rounding, roots.real, roots), jnp.tril(repeats).sum(1) <= shared.sum(1)


@linear.model_jit
def _characteristic(model: Model, y: Array, chosen: Array, whole: Array) -> CharacteristicFunction:
    """Return the characteristic function of the `chosen` states at y. The `whole` system's omits population roots."""
    jacobians = linear.Jacobians.of(model, 0.0, y, linear.resting_outflow(model, y))
    known, is_root = _population_roots(without_gradient(model), whole)
    states = (0, max(_COMMON_SIZE - len(y), 0))
    roots = (0, max(_COMMON_SIZE - len(known), 0))
    crowding = None
    if any(channel.reads_states for channel in model.channels().values()):
        slopes = jax.jacfwd(lambda y: LatencyChannels.of(model, 0.0, y).decay)(y)
        crowding = jnp.pad(linear.inflow(model, 0.0, y)[:, None] * slopes, ((0, 0), states))
    return CharacteristicFunction(
        jnp.pad(jacobians.A, states),
        jnp.pad(jacobians.B, (states, (0, 0))),
        jnp.pad(jacobians.C, ((0, 0), states)),
        crowding,
        LatencyChannels.of(model, 0.0, y),
        jnp.pad(chosen, states),
        jnp.pad(known, roots),
        jnp.pad(1.0 * (is_root & whole), roots),
    )


def _root_at(
    model: Model, y: Array, chosen: np.ndarray, *, whole: bool, floor: float = -np.inf
) -> tuple[Array, Array, Array]:
    """Return the rightmost root of the `chosen` states at y, whether no root grows, and a status code."""
    function = _characteristic(model, y, chosen, np.asarray(whole))
    root, outcome = rightmost_root(function, floor)
    populations_are_stable = jnp.all(function.order * function.known.real <= _NEUTRAL)
    stable = populations_are_stable & ((outcome == Failure.ABSENT) | (root.real < 0))
    return root, stable, outcome


def stability_at(model: Model, y: Array) -> tuple[complex | None, bool]:
    """Return the leading root of the whole system at the equilibrium `y`, and whether that is stable."""
    root, stable, outcome = _root_at(model, y, np.ones(len(y), bool), whole=True)
    return result_or_raise(complex(root), outcome), bool(stable)


def _whole_root(model: Model, at: Equilibrium) -> tuple[Array | None, Array | None, Array, Array]:
    """Return the leading root at an endemic equilibrium, whether that is stable, and the status code of each."""
    model = require_constant(model)
    y, failure = state_at(model, at)
    if not isinstance(at, str):
        failure = check_equilibrium(*without_gradient((model, y)))
    if has_failed(failure):
        return None, None, failure, failure
    root, stable, outcome = _root_at(model, y, np.ones(len(y), bool), whole=True)
    return root, stable, first_of(failure, outcome), first_of(failure, outcome * (outcome == Failure.NO_ROOT))


@in_float64
def leading_root(
    model: Model,
    at: Equilibrium = "disease_free",
    *,
    infected: Iterable[str] | None = None,
    period: Number | None = None,
    start: Number = 0.0,
    points: int | None = None,
) -> Number | complex | None:
    """The rightmost characteristic root: deviations from the equilibrium grow if its real part is positive.

    At the disease-free state it is the early growth rate of infection, a real number; with periodic coefficients, the
    Floquet exponent. At an endemic state it is complex, and leaves out the roots of the total populations. With
    `infected` it is the early growth rate of those states, such as a mutant's at the resident's equilibrium.

    Args:
        model: The system, with its parameters.
        at: The equilibrium: "disease_free", "endemic", or the value of each state that is not 0, by name.
        infected: The states, or elements such as "I[resistant]", that invade it. "endemic" is then without them.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.
        points: Fixes the grid over one period, from 16 to 4096. By default it is refined until the result settles.

    Returns:
        A rate per day. It is None (NaN under jit or vmap) if there is no such equilibrium, or no root: behind a
        heavy-tailed latency, deviations can fade more slowly than any root would say.
    """
    if infected is None and not is_disease_free(at):
        root, _, failure, _ = _whole_root(model, at)
        return result_or_raise(root, failure)
    model = linear.checked_model(model)
    y, chosen, failure = invasion(model, at, infected)
    if (period := period_at(model, at, period)) is not None:
        return periodic_threshold(model, chosen, "exponent", period, start, points)
    failure = first_of(failure, constant_ngm_radius(*without_gradient((model, y)), chosen)[1])
    if has_failed(failure):
        return result_or_raise(None, failure)
    y = linear.disease_free_state(model) if y is None else y
    root, _, outcome = _root_at(model, y, np.isin(np.arange(state_layout(model).size), chosen), whole=False)
    return result_or_raise(root.real, first_of(failure, outcome))


@in_float64
def is_stable(
    model: Model, at: Equilibrium = "disease_free", *, period: Number | None = None, start: Number = 0.0
) -> Flag | Number | None:
    """Whether small deviations from an equilibrium fail to grow, judged on all roots, the populations' included.

    With periodic coefficients it says whether infection fails to invade the disease-free cycle.

    Args:
        model: The system, with its parameters.
        at: The equilibrium: "disease_free", "endemic", or the value of each state that is not 0, by name.
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.

    Returns:
        True or False, or None if there is no such equilibrium. Under jit or vmap these are 1.0, 0.0 and NaN.
    """
    model = without_gradient(linear.checked_model(model))
    if is_disease_free(at):
        number = R0(model, period=period, start=start)
        stable: Array | None = jnp.asarray(number < 1)
        failure: Array = first_failure((jnp.isnan(number), Failure.ABSENT))
        if period_of(model, period) is None:
            y = linear.disease_free_state(model)
            _, rest_is_stable, outcome = _root_at(model, y, ~linear.infected_mask(model), whole=False, floor=_NEUTRAL)
            stable = (number < 1) & rest_is_stable
            failure = first_of(failure, outcome * (outcome == Failure.NO_ROOT))
    else:
        _, stable, _, failure = _whole_root(model, without_gradient(at))
    return result_or_raise(stable if is_traced(stable) else bool(stable), failure)
