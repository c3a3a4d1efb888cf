"""The rightmost root of a characteristic equation with any latencies.

Newton's method proposes roots. The argument principle, along a vertical line, then shows that none lies further right.
Its cost grows as the fourth power of the states, so a large system's roots are found all at once, as eigenvalues.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Complex, Float

from jaxmal._compiling import filter_jit
from jaxmal._runtime import is_traced
from jaxmal._types import Array
from jaxmal.analysis import linear
from jaxmal.analysis.failures import Failure, first_failure
from jaxmal.analysis.linear import LatencyChannels, LoopState, without_gradient
from jaxmal.latencies.gamma import ErlangFamily

_MAX_LINES = 150
_MAX_STEPS_ON_A_LINE = 200_000
_MAX_STATES_ON_A_LINE = 24
_STAGES = 900  # shared among the channels of a large system, from 4 to 16 for each
_MAX_CANDIDATES = 20


class CharacteristicFunction(eqx.Module):
    """det(z - A - B K(z) C) over the `chosen` states, divided by (z - r)^k for each `known` root r of `order` k.

    Where the decay in channels depends on the states, `D` is its derivative times the inflow.
    """

    A: Float[Array, "state state"]
    B: Float[Array, "state channel"]
    C: Float[Array, "channel state"]
    D: Float[Array, "channel state"] | None
    channels: LatencyChannels
    chosen: Bool[Array, " state"]
    known: Complex[Array, " root"]
    order: Float[Array, " root"]

    @property
    def active(self) -> Array:
        """The channels that lead from a chosen state to a chosen state."""
        feeds = (self.B != 0) & self.chosen[:, None]
        fed = ((self.C != 0) | (self.D is not None and self.D != 0)) & self.chosen[None]
        return feeds.any(0) & fed.any(1) & (self.channels.speed > 0)

    @property
    def staged(self) -> Array:
        return self.channels.each(lambda latency: isinstance(latency, ErlangFamily)) > 0

    @property
    def abscissae(self) -> Array:
        own = self.channels.each(lambda latency: latency.abscissa)
        return jnp.where(self.active, own * self.channels.speed - self.channels.decay, -jnp.inf)

    @property
    def edge(self) -> Array:
        """The real part to the left of which the function is not defined."""
        return jnp.max(jnp.where(self.staged, -jnp.inf, self.abscissae), initial=-jnp.inf)

    def _shortfall(self, z: Array) -> Array:
        """Return the outflow that each channel loses, for each unit of inflow, when exp(z t) is added to its decay."""
        z = jnp.where(jnp.abs(z) < 1e-8, 1e-8, z)
        return jnp.where(self.active, (self.channels.transfer(0.0) - self.channels.transfer(z)) / z, 0.0)

    def with_poles_removed(self) -> "CharacteristicFunction":
        """Multiply out the poles of staged latencies: such a chain is an ODE, whose eigenvalues may lie beyond them."""
        stages = self.channels.each(lambda one: one.shape if isinstance(one, ErlangFamily) else 0)
        known = jnp.concatenate([self.known, jnp.where(self.active & self.staged, self.abscissae, 0.0)])
        order = jnp.concatenate([self.order, -stages * self.active])
        return CharacteristicFunction(self.A, self.B, self.C, self.D, self.channels, self.chosen, known, order)

    def matrix(self, z: Array) -> Array:
        leaving = jnp.where(self.active, self.channels.transfer(z), 0.0)[:, None] * self.C
        if self.D is not None:
            leaving -= self._shortfall(z)[:, None] * self.D
        identity = jnp.eye(len(self.A))
        whole = z * identity - self.A - self.B @ leaving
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
        if self.D is not None:
            bound += (jnp.abs(self.B) * self._shortfall(jnp.where(self.staged, 0.0, line))[None]) @ jnp.abs(self.D)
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
    means = function.channels.each(lambda latency: latency.mean)
    radius = function.radius(jnp.zeros(()))
    unit = jnp.minimum(radius, 1 / jnp.where(function.active, means / function.channels.speed, 0.0).sum())
    edge = function.edge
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
def _rightmost_by_lines(function: CharacteristicFunction, floor: Array) -> tuple[Array, Array]:
    return _locate_rightmost(function.with_poles_removed(), floor)


@filter_jit
def _sampled(function: CharacteristicFunction, points: Array) -> tuple[Array, Array, Array, Array]:
    """Return the days that each channel spans, its transfer at `points` over that span, `active` and `edge`."""
    channels = function.channels
    days = channels.each(lambda latency: latency.mean + 3 * latency.sd) / jnp.where(function.active, channels.speed, 1)
    days = jnp.maximum(days, 0.1)
    return days, jax.vmap(channels.transfer)(points[:, None] / days[None]), function.active, function.edge


def _approximate_roots(function: CharacteristicFunction, floor: float) -> tuple[np.ndarray, float]:
    """Return the roots of an ODE that approximates the system, from the right, and the bound left of which none count.

    Each channel holds its recent inflow as Legendre coefficients. Its outflow weighs them to fit the transfer function.
    """
    stages = int(np.clip(_STAGES // max(len(function.C), 1), 4, 16))
    i, j = np.indices((stages, stages))
    transport = -(2.0 * i + 1) * np.where(i < j, 1, (-1) ** abs(i - j))
    entry = -transport[:, 0]
    points = 2j * stages * np.linspace(0, 1, 8 * stages) ** 2
    days, transfer, active, edge = jax.device_get(_sampled(function, points))
    days, transfer, chosen = days[active], transfer[:, active], np.asarray(function.chosen)

    # The first coefficient alone carries a steady inflow, which must pass exactly. The rest favour slow changes.
    basis = np.linalg.solve(points[:, None, None] * np.eye(stages) - transport, entry)
    fit = np.hstack([basis[:, 1:], transfer - basis[:, :1] * transfer[:1]]) / (0.3 + np.abs(points[:, None])) ** 4
    fit = np.vstack([fit.real, fit.imag])
    weights = np.vstack([transfer[:1].real, np.linalg.lstsq(fit[:, : stages - 1], fit[:, stages - 1 :])[0]])

    A, B, C = function.A[chosen][:, chosen], function.B[chosen][:, active], function.C[active][:, chosen]
    entering = np.kron(entry[:, None], C / days[:, None])
    if function.D is not None:
        entering[: len(days)] -= function.D[active][:, chosen]
    ode = np.block([[A, np.tile(B, stages) * weights.ravel()], [entering, np.kron(transport, np.diag(1 / days))]])
    roots = np.linalg.eigvals(ode).astype(complex)
    for known in function.known[function.order > 0]:
        roots = np.delete(roots, np.argmin(np.abs(roots - known)))
    floor = max(floor, float(edge))
    return np.sort(roots[(roots.imag >= 0) & (roots.real > floor)])[::-1], floor


@eqx.filter_jit
def _matrix_and_derivative(function: CharacteristicFunction, z: Array) -> tuple[Array, Array]:
    return jax.jvp(function.matrix, (z,), (jnp.ones_like(z),))


def _refined(function: CharacteristicFunction, z: complex) -> complex | None:
    """Return the root near z by inverse iteration, which other roots close by do not slow down, or None."""
    vector = np.random.default_rng(0).uniform(size=len(function.A)) * function.chosen
    for _ in range(12):
        z += 1e-10 * abs(z) + 1e-15  # so that the matrix is never singular
        matrix, derivative = jax.device_get(_matrix_and_derivative(function, np.asarray(z, complex)))
        factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        for _ in range(3):
            before = vector / np.linalg.norm(vector)
            vector = scipy.linalg.lu_solve(factors, derivative @ before, check_finite=False)
        step = 1 / np.vdot(before, vector)
        z -= step
        if abs(step) < 1e-7 * abs(z) + 1e-13:
            return complex(z.real, abs(z.imag) if abs(z.imag) > 1e-7 * abs(z) else 0.0)
    return None


def _rightmost_by_eigenvalues(function: CharacteristicFunction, floor: float) -> tuple[Array, Array]:
    candidates, floor = _approximate_roots(function, floor)
    best = complex(-np.inf)
    for candidate in candidates[:_MAX_CANDIDATES]:
        if candidate.real <= best.real + 1e-7 * abs(candidate):
            break
        if (root := _refined(function, candidate)) is not None and root.real > best.real:
            best = root
    failure = Failure.NO_ROOT if len(candidates) and np.isinf(best) else Failure.ABSENT
    return jnp.asarray(best if best.real > floor else 1.0, complex), jnp.asarray(0 if best.real > floor else failure)


@eqx.filter_jit
def _differentiable_root(function: CharacteristicFunction, root: Array) -> Array:
    """Return `root`, differentiable with respect to the equation's coefficients."""
    left, _, right = jnp.linalg.svd(without_gradient(function).matrix(root))

    def singularity(z: Array) -> Array:
        bordered = jnp.block([[function.matrix(z), left[:, -1:]], [right[-1:], jnp.zeros((1, 1))]])
        return jnp.linalg.solve(bordered, jnp.zeros(len(bordered), complex).at[-1].set(1.0))[-1]

    return linear.implicit_root(singularity, root)


def rightmost_root(function: CharacteristicFunction, floor: float) -> tuple[Array, Array]:
    """Return the root with the greatest real part above `floor`, in the upper half-plane, and a status code."""
    fixed = without_gradient(function)
    if len(fixed.A) > _MAX_STATES_ON_A_LINE and not is_traced(fixed):
        with linear.one_thread():
            root, failure = _rightmost_by_eigenvalues(fixed, floor)
    else:
        root, failure = _rightmost_by_lines(fixed, np.asarray(floor))
    return _differentiable_root(function, root) if is_traced(function) else root, failure
