"""The stability of equilibria, from the rightmost root of the characteristic equation with any latencies.

Newton's method proposes roots. The argument principle, along a vertical line, then shows that none lies further right.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxmal._compiling import filter_jit
from jaxmal._errors import unknown_name
from jaxmal._runtime import in_float64, is_traced
from jaxmal._types import Array, Flag, Number
from jaxmal.analysis import linear
from jaxmal.analysis.equilibria import endemic_state, require_constant
from jaxmal.analysis.failures import Failure, first_failure, result_or_raise
from jaxmal.analysis.floquet import periodic_threshold
from jaxmal.analysis.linear import LatencyChannels, LoopState, without_gradient
from jaxmal.analysis.periodic import period_of
from jaxmal.analysis.reproduction import R0, constant_ngm_radius
from jaxmal.latencies.base import concrete
from jaxmal.latencies.gamma import ErlangFamily
from jaxmal.models.base import Model
from jaxmal.models.published.systems import SYSTEMS

Equilibrium = Literal["disease_free", "endemic"]

# A conserved total has a root at 0, which is no instability.
_NEUTRAL = 1e-9
# Smaller models are padded to this many states and known roots, so that they share one compiled root finder.
_COMMON_SIZE = 6
_MAX_LINES = 150
_MAX_STEPS_ON_A_LINE = 200_000


class CharacteristicFunction(eqx.Module):
    """det(z - A - B K(z) C) over the `chosen` states, divided by (z - r)^k for each `known` root r of `order` k."""

    A: Float[Array, "state state"]
    B: Float[Array, "state channel"]
    C: Float[Array, "channel state"]
    channels: LatencyChannels
    chosen: Bool[Array, " state"]
    known: Complex[Array, " root"]
    order: Float[Array, " root"]

    @property
    def active(self) -> Array:
        """The channels that lead from a chosen state to a chosen state."""
        feeds = (self.B != 0) & self.chosen[:, None]
        fed = (self.C != 0) & self.chosen[None]
        return feeds.any(0) & fed.any(1) & (self.channels.speed > 0)

    @property
    def staged(self) -> Array:
        return jnp.array([isinstance(latency, ErlangFamily) for latency in self.channels.latencies], bool)

    @property
    def abscissae(self) -> Array:
        own = jnp.array([latency.abscissa for latency in self.channels.latencies], float)
        return jnp.where(self.active, own * self.channels.speed - self.channels.decay, -jnp.inf)

    def with_poles_removed(self) -> "CharacteristicFunction":
        """Multiply out the poles of staged latencies: such a chain is an ODE, whose eigenvalues may lie beyond them."""
        stages = jnp.array(
            [one.shape if isinstance(one, ErlangFamily) else 0 for one in self.channels.latencies], float
        )
        known = jnp.concatenate([self.known, jnp.where(self.active & self.staged, self.abscissae, 0.0)])
        order = jnp.concatenate([self.order, -stages * self.active])
        return CharacteristicFunction(self.A, self.B, self.C, self.channels, self.chosen, known, order)

    def matrix(self, z: Array) -> Array:
        transfer = jnp.where(self.active, self.channels.transfer(z), 0.0)
        identity = jnp.eye(len(self.A))
        whole = z * identity - self.A - (self.B * transfer[None]) @ self.C
        return jnp.where(self.chosen[:, None] & self.chosen[None], whole, identity)

    def phase_and_log_derivative(self, z: Array) -> tuple[Array, Array]:
        """Return the argument of the function at z, and the derivative of its logarithm."""
        matrix, derivative = jax.jvp(self.matrix, (z,), (jnp.ones_like(z),))
        factors, swaps = jax.scipy.linalg.lu_factor(matrix)
        pivots = jnp.diag(factors)
        gaps = jnp.where(self.order == 0, 1.0, z - self.known)
        phase = jnp.angle(pivots).sum() + jnp.pi * (swaps != jnp.arange(len(swaps))).sum()
        log_derivative = jnp.trace(jax.scipy.linalg.lu_solve((factors, swaps), derivative)) - (self.order / gaps).sum()
        return phase - (self.order * jnp.angle(gaps)).sum(), jnp.where((pivots == 0).any(), jnp.inf, log_derivative)

    def radius(self, line: Array) -> Array:
        """Bound the modulus of the roots right of `line`, apart from those as near as the poles."""
        gain = jnp.where(self.active, jnp.where(self.staged, 1.0, self.channels.transfer(line)), 0.0)
        bound = jnp.abs(self.A) + (jnp.abs(self.B) * gain[None]) @ jnp.abs(self.C)
        return linear.spectral_radius(jnp.where(self.chosen[:, None] & self.chosen[None], bound, 0.0), 8) * 1.5 + 1e-12


class _ContourState(NamedTuple):
    """Progress up a vertical line, along which the change in argument is accumulated in `winding`."""

    height: Array
    step: Array
    phase: Array
    log_derivative: Array
    winding: Array
    nearest: Array
    distance: Array
    steps: Array


def _wrapped(angle: Array) -> Array:
    return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi


def _is_root_free(function: CharacteristicFunction, line: Array, unit: Array) -> tuple[Array, Array]:
    """Return whether the argument principle rules out roots right of `line`, and a guess at the nearest root."""
    n = function.chosen.sum()
    weight = jnp.abs(function.order)
    degree = n - function.order.sum()
    known_size = (weight * jnp.abs(function.known)).sum()
    top = 2 * (n * function.radius(line) + known_size + (n + weight.sum()) * jnp.abs(line))

    def advance(state: _ContourState) -> _ContourState:
        z = line + 1j * (state.height + state.step)
        phase, log_derivative = function.phase_and_log_derivative(z)
        turn = jnp.where(state.steps == 0, 0.0, _wrapped(phase - state.phase))
        as_predicted = jnp.abs(turn - state.step * (log_derivative + state.log_derivative).real / 2) < 0.1
        step = jnp.minimum(jnp.where(state.steps == 0, 0.01 * unit, 2 * state.step), 0.6 / jnp.abs(log_derivative))
        distance = 1 / jnp.abs(log_derivative)
        nearest = jnp.where(distance < state.distance, z - 1 / log_derivative, state.nearest)
        distance = jnp.minimum(distance, state.distance)
        winding = state.winding + turn
        accepted = _ContourState(z.imag, step, phase, log_derivative, winding, nearest, distance, state.steps + 1)
        rejected = state._replace(step=state.step / 3, steps=state.steps + 1)
        return linear.tree_where(as_predicted & (state.step * jnp.abs(log_derivative) < 1), accepted, rejected)

    def unfinished(state: _ContourState) -> Array:
        # Each root on the right takes half a turn away, and the rest of the line cannot give so many back.
        undecided = state.winding > -jnp.pi * (2 * degree + 6)
        moving = (state.step > 1e-15 * (state.height + unit)) & (state.steps < _MAX_STEPS_ON_A_LINE)
        return (state.steps == 0) | ((state.height < top) & undecided & moving)

    zero = jnp.zeros(())
    start = _ContourState(zero, zero, zero, zero + 0j, zero, line + 0j, zero + jnp.inf, jnp.asarray(0))
    end = jax.lax.while_loop(unfinished, advance, start)
    limit = degree * jnp.pi / 2
    roots = (limit + _wrapped(end.phase - limit) - end.winding) / jnp.pi
    return (end.height >= top) & (jnp.abs(roots) < 0.5), end.nearest


def _newton(function: CharacteristicFunction, guess: Array, unit: Array) -> tuple[Array, Array]:
    def improve(state: LoopState) -> LoopState:
        z, moved, steps = state
        log_derivative = function.phase_and_log_derivative(z)[1]
        step = jnp.where(log_derivative == jnp.inf, 0.0, 1 / log_derivative)
        better = (z - step, jnp.abs(step) / (jnp.abs(z) + unit), steps + 1)
        return linear.tree_where(jnp.isfinite(step), better, (z, moved, steps + 60))

    start = (jnp.asarray(guess), jnp.ones(()), jnp.asarray(0))
    z, moved, _ = jax.lax.while_loop(lambda state: (state[1] > 1e-13) & (state[2] < 60), improve, start)
    return z, moved < 1e-8


class _RootBracket(NamedTuple):
    """Bounds on the real part of the rightmost root, the next `line` to test, and the best `root` so far."""

    line: Array
    low: Array
    high: Array
    root: Array
    checking: Array
    lines: Array


def _locate_rightmost(function: CharacteristicFunction, floor: Array) -> tuple[Array, Array]:
    """Bisect on vertical lines until the half-plane just right of a Newton root is free of roots."""
    means = jnp.array([latency.mean for latency in function.channels.latencies], float)
    radius = function.radius(jnp.zeros(()))
    unit = jnp.minimum(radius, 1 / jnp.where(function.active, means / function.channels.speed, 0.0).sum())
    edge = jnp.max(jnp.where(function.staged, -jnp.inf, function.abscissae), initial=-jnp.inf)
    edge = jnp.maximum(jnp.where(jnp.isfinite(edge), edge + 1e-6 * jnp.abs(edge) + 1e-10 * unit, edge), floor)
    constant = (function.chosen.sum() == function.order.sum()) & ~function.active.any()

    def margin(root: Array) -> Array:
        return 1e-7 * (jnp.where(jnp.isfinite(root), jnp.abs(root), 0.0) + unit)

    def narrow(old: _RootBracket) -> _RootBracket:
        root_free, guess = _is_root_free(function, old.line, unit)
        low = jnp.where(root_free, old.low, old.line)
        high = jnp.where(root_free, old.line, old.high)
        z, converged = _newton(function, guess, unit)
        better = converged & (z.real > jnp.maximum(old.root.real, edge)) & (z.real < high + margin(z))
        root = jnp.where(better, z, old.root)
        low = jnp.maximum(low, root.real)
        checking = jnp.isfinite(root) & (root.real == low) & ~old.checking
        # The irregular fractions keep a line from landing exactly on a root.
        leftward = jnp.maximum(2 * jnp.minimum(high, 0.0) - 0.731 * unit, edge)
        line = jnp.where(jnp.isfinite(low), low + 0.493 * (high - low), leftward)
        return _RootBracket(jnp.where(checking, low + margin(root), line), low, high, root, checking, old.lines + 1)

    def located(bracket: _RootBracket) -> Array:
        return bracket.high <= bracket.root.real + 2 * margin(bracket.root)

    def absent(bracket: _RootBracket) -> Array:
        return constant | ((bracket.high <= edge) & ~jnp.isfinite(bracket.root))

    nowhere = jnp.full((), -jnp.inf, float)
    first = jnp.maximum(0.0137 * unit, edge)
    start = _RootBracket(
        first, nowhere, radius + first, jax.lax.complex(nowhere, 0.0), jnp.asarray(False), jnp.asarray(0)
    )
    end = jax.lax.while_loop(lambda b: ~located(b) & ~absent(b) & (b.lines < _MAX_LINES), narrow, start)
    height = jnp.where(jnp.abs(end.root.imag) < margin(end.root), 0.0, jnp.abs(end.root.imag))
    root = jnp.where(located(end), jax.lax.complex(end.root.real, height), radius)
    return root, first_failure((absent(end), Failure.ABSENT), (~located(end), Failure.NO_ROOT))


@filter_jit
def _rightmost_root(function: CharacteristicFunction, floor: Array) -> tuple[Array, Array]:
    """Return the root with the greatest real part above `floor`, in the upper half-plane, and a status code."""
    return _locate_rightmost(without_gradient(function).with_poles_removed(), jax.lax.stop_gradient(floor))


@eqx.filter_jit
def _differentiable_root(function: CharacteristicFunction, root: Array) -> Array:
    """Return `root`, differentiable with respect to the equation's coefficients."""
    left, _, right = jnp.linalg.svd(without_gradient(function).matrix(root))

    def singularity(z: Array) -> Array:
        bordered = jnp.block([[function.matrix(z), left[:, -1:]], [right[-1:], jnp.zeros((1, 1))]])
        return jnp.linalg.solve(bordered, jnp.zeros(len(bordered), complex).at[-1].set(1.0))[-1]

    return linear.implicit_root(singularity, root)


def _population_roots(model: Model) -> tuple[Array, Array]:
    """Return candidates for the roots that transmission does not move, and whether each is one.

    With each latency replaced by one compartment, they are the eigenvalues that two arbitrary states and lengths of
    latency have in common. That covers totals, conserved or not, tallies of the latent, and pools that nobody enters.
    """
    declared = jnp.array(model.population_roots(), complex)
    if len(declared) or type(model) in SYSTEMS.values():
        return declared, jnp.ones(len(declared), bool)
    decay = LatencyChannels.of(model).decay

    def eigenvalues(y: Array, u: Array, rate: Array) -> Array:
        J = linear.Jacobians.of(model, 0.0, y, u)
        return jnp.linalg.eigvals(jnp.block([[J.A, J.B * rate], [J.C, -jnp.diag(decay + rate)]]))

    points = linear.generic_points(model, linear.state_scales(linear.disease_free_state(model)), 2)
    roots, others = jax.vmap(eigenvalues)(*points, np.array([0.0731, 0.1937]))
    rounding = 1e-9 * jnp.abs(roots) + 1e-14 * jnp.abs(roots).max()
    repeats, shared = (jnp.abs(roots[:, None] - each[None]) <= rounding[:, None] for each in (roots, others))
    return jnp.where(jnp.abs(roots.imag) <= rounding, roots.real, roots), jnp.tril(repeats).sum(1) <= shared.sum(1)


@linear.model_jit
def _characteristic(model: Model, y: Array, chosen: Array, whole: Array) -> CharacteristicFunction:
    """Return the characteristic function of the `chosen` states at y. The `whole` system's omits population roots."""
    jacobians = linear.Jacobians.at_rest(model, y)
    known, is_root = _population_roots(without_gradient(model))
    states = (0, max(_COMMON_SIZE - len(y), 0))
    roots = (0, max(_COMMON_SIZE - len(known), 0))
    return CharacteristicFunction(
        jnp.pad(jacobians.A, states),
        jnp.pad(jacobians.B, (states, (0, 0))),
        jnp.pad(jacobians.C, ((0, 0), states)),
        LatencyChannels.of(model),
        jnp.pad(chosen, states),
        jnp.pad(known, roots),
        jnp.pad(1.0 * (is_root & whole), roots),
    )


def _root_at(
    model: Model, y: Array, chosen: np.ndarray, *, whole: bool, floor: float = -np.inf
) -> tuple[Array, Array, Array]:
    """Return the rightmost root of the `chosen` states at y, whether no root grows, and a status code."""
    function = _characteristic(model, y, chosen, np.asarray(whole))
    root, outcome = _rightmost_root(function, np.asarray(floor))
    populations_are_stable = jnp.all(function.order * function.known.real <= _NEUTRAL)
    stable = populations_are_stable & ((outcome == Failure.ABSENT) | (root.real < 0))
    return _differentiable_root(function, root) if is_traced(function) else root, stable, outcome


def stability_at(model: Model, state: Mapping[str, float]) -> tuple[complex | None, bool]:
    """Return the leading root of an endemic `state`, and whether it is stable."""
    y = linear.as_vector(state, model.states, "state")
    root, stable, outcome = _root_at(model, y, np.ones(len(y), bool), whole=True)
    return result_or_raise(complex(root), outcome), bool(stable)


def _has_failed(failure: Array) -> bool:
    known = concrete(failure)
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
    Floquet exponent. At the endemic state it is complex, and leaves out the roots of the total populations.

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
        y, failure = endemic_state(model)
        chosen = np.ones(len(model.states), bool)
    else:
        model = linear.checked_model(model)
        period = period_of(model, period)
        if period is not None:
            return periodic_threshold(model, "exponent", period, start, points)
        y = linear.disease_free_state(model)
        chosen = linear.infected_mask(model)
        _, failure = constant_ngm_radius(without_gradient(model))
    if _has_failed(failure):
        return result_or_raise(None, failure)
    root, _, outcome = _root_at(model, y, chosen, whole=at == "endemic")
    return result_or_raise(root if at == "endemic" else root.real, jnp.where(failure != 0, failure, outcome))


@in_float64
def is_stable(
    model: Model, at: Equilibrium = "disease_free", *, period: Number | None = None, start: Number = 0.0
) -> Flag | Number | None:
    """Whether small deviations from an equilibrium fail to grow, judged on all roots, the populations' included.

    With periodic coefficients it says whether infection fails to invade the disease-free cycle.

    Args:
        model: The system, with its parameters.
        at: The equilibrium: "disease_free" or "endemic".
        period: The days after which the coefficients repeat, where they do not state it themselves.
        start: The day on which that period begins.

    Returns:
        True or False, or None if there is no such equilibrium. Under jit or vmap these are 1.0, 0.0 and NaN.
    """
    model = without_gradient(linear.checked_model(model))
    if _is_endemic(at):
        y, failure = endemic_state(require_constant(model))
        if _has_failed(failure):
            return result_or_raise(None, failure)
        _, stable, outcome = _root_at(model, y, np.ones(len(y), bool), whole=True)
    else:
        number = R0(model, period=period, start=start)
        stable = jnp.asarray(number < 1)
        failure = outcome = first_failure((jnp.isnan(number), Failure.ABSENT))
        if period_of(model, period) is None:
            y = linear.disease_free_state(model)
            _, rest_is_stable, outcome = _root_at(model, y, ~linear.infected_mask(model), whole=False, floor=_NEUTRAL)
            stable &= rest_is_stable
    failure = first_failure((failure != 0, failure), (outcome == Failure.NO_ROOT, outcome))
    return result_or_raise(stable if is_traced(stable) else bool(stable), failure)
