"""The rightmost root of a characteristic equation with any latencies.

Newton's method proposes roots. The argument principle, along a vertical line, then shows that none lies further right.
"""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmal._compiling import filter_jit
from jaxmal.analysis.failures import Failure, first_problem
from jaxmal.analysis.linear import Array, Waits, implicit, spectral_radius, without_gradient
from jaxmal.latencies.gamma import Staged

T = TypeVar("T")

_MAX_LINES = 150
_MAX_STEPS_ON_A_LINE = 200_000


class Characteristic(eqx.Module):
    """det(z - A - B K(z) C) over the `chosen` states, divided by (z - r)^k for each `known` root r of `order` k."""

    A: Array
    B: Array
    C: Array
    waits: Waits
    chosen: Array
    known: Array
    order: Array

    @property
    def active(self) -> Array:
        """The channels that lead from a chosen state to a chosen state."""
        feeds, fed = (self.B != 0) & self.chosen[:, None], (self.C != 0) & self.chosen[None]
        return feeds.any(0) & fed.any(1) & (self.waits.speed > 0)

    @property
    def staged(self) -> Array:
        return jnp.array([isinstance(latency, Staged) for latency in self.waits.latencies], bool)

    @property
    def abscissae(self) -> Array:
        own = jnp.array([latency.abscissa for latency in self.waits.latencies], float)
        return jnp.where(self.active, own * self.waits.speed - self.waits.decay, -jnp.inf)

    def with_poles_removed(self) -> "Characteristic":
        """A chain of stages is an ODE, whose eigenvalues may lie beyond the pole of its transform."""
        stages = jnp.array([one.shape if isinstance(one, Staged) else 0 for one in self.waits.latencies], float)
        known = jnp.concatenate([self.known, jnp.where(self.active & self.staged, self.abscissae, 0.0)])
        order = jnp.concatenate([self.order, -stages * self.active])
        return Characteristic(self.A, self.B, self.C, self.waits, self.chosen, known, order)

    def matrix(self, z: Array) -> Array:
        transfer = jnp.where(self.active, self.waits.transfer(z), 0.0)
        identity = jnp.eye(len(self.A))
        whole = z * identity - self.A - (self.B * transfer[None]) @ self.C
        return jnp.where(jnp.outer(self.chosen, self.chosen), whole, identity)

    def phase_and_slope(self, z: Array) -> tuple[Array, Array]:
        """The argument of the function at z, and the derivative of its logarithm."""
        matrix, derivative = jax.jvp(self.matrix, (z,), (jnp.ones_like(z),))
        factors, swaps = jax.scipy.linalg.lu_factor(matrix)
        pivots, gaps = jnp.diag(factors), jnp.where(self.order == 0, 1.0, z - self.known)
        phase = jnp.angle(pivots).sum() + jnp.pi * (swaps != jnp.arange(len(swaps))).sum()
        slope = jnp.trace(jax.scipy.linalg.lu_solve((factors, swaps), derivative)) - (self.order / gaps).sum()
        return phase - (self.order * jnp.angle(gaps)).sum(), jnp.where((pivots == 0).any(), jnp.inf, slope)

    def radius(self, line: Array) -> Array:
        """No root right of `line` is further than this from zero, unless it is as near as the poles."""
        gain = jnp.where(self.active, jnp.where(self.staged, 1.0, self.waits.transfer(line)), 0.0)
        bound = jnp.abs(self.A) + (jnp.abs(self.B) * gain[None]) @ jnp.abs(self.C)
        return spectral_radius(jnp.where(jnp.outer(self.chosen, self.chosen), bound, 0.0), 8) * 1.5 + 1e-12


class _Walk(NamedTuple):
    height: Array
    step: Array
    phase: Array
    slope: Array
    turned: Array
    nearest: Array
    distance: Array
    steps: Array


def _wrapped(angle: Array) -> Array:
    return (angle + jnp.pi) % (2 * jnp.pi) - jnp.pi


def _is_clear(function: Characteristic, line: Array, unit: Array) -> tuple[Array, Array]:
    """Whether surely no root lies right of `line`, and a guess at the root nearest to it."""
    n, weight = function.chosen.sum(), jnp.abs(function.order)
    degree = n - function.order.sum()
    top = 2 * (n * function.radius(line) + (weight * jnp.abs(function.known)).sum() + (n + weight.sum()) * abs(line))

    def climb(walk: _Walk) -> _Walk:
        z = line + 1j * (walk.height + walk.step)
        phase, slope = function.phase_and_slope(z)
        turn = jnp.where(walk.steps == 0, 0.0, _wrapped(phase - walk.phase))
        foreseen = jnp.abs(turn - walk.step * (slope + walk.slope).real / 2) < 0.1
        step = jnp.minimum(jnp.where(walk.steps == 0, 0.01 * unit, 2 * walk.step), 0.6 / jnp.abs(slope))
        distance = 1 / jnp.abs(slope)
        nearest = jnp.where(distance < walk.distance, z - 1 / slope, walk.nearest)
        distance = jnp.minimum(distance, walk.distance)
        taken = _Walk(z.imag, step, phase, slope, walk.turned + turn, nearest, distance, walk.steps + 1)
        refused = walk._replace(step=walk.step / 3, steps=walk.steps + 1)
        return _either(foreseen & (walk.step * jnp.abs(slope) < 1), taken, refused)

    def unfinished(walk: _Walk) -> Array:
        # Each root on the right takes half a turn away, and the rest of the line cannot give so many back.
        undecided = walk.turned > -jnp.pi * (2 * degree + 6)
        moving = (walk.step > 1e-15 * (walk.height + unit)) & (walk.steps < _MAX_STEPS_ON_A_LINE)
        return (walk.steps == 0) | ((walk.height < top) & undecided & moving)

    zero = jnp.zeros(())
    foot = _Walk(zero, zero, zero, zero + 0j, zero, line + 0j, zero + jnp.inf, jnp.asarray(0))
    end = jax.lax.while_loop(unfinished, climb, foot)
    limit = degree * jnp.pi / 2
    roots = (limit + _wrapped(end.phase - limit) - end.turned) / jnp.pi
    return (end.height >= top) & (jnp.abs(roots) < 0.5), end.nearest


def _either(condition: Array, this: T, that: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _newton(function: Characteristic, guess: Array, unit: Array) -> tuple[Array, Array]:
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, moved, steps = state
        slope = function.phase_and_slope(z)[1]
        step = jnp.where(slope == jnp.inf, 0.0, 1 / slope)
        better = (z - step, jnp.abs(step) / (jnp.abs(z) + unit), steps + 1)
        return _either(jnp.isfinite(step), better, (z, moved, steps + 60))

    start = (guess, jnp.ones(()), jnp.asarray(0))
    z, moved, _ = jax.lax.while_loop(lambda state: (state[1] > 1e-13) & (state[2] < 60), improve, start)
    return z, moved < 1e-8


class _Bracket(NamedTuple):
    line: Array
    low: Array
    high: Array
    root: Array
    checking: Array
    lines: Array


def _search(function: Characteristic, floor: Array) -> tuple[Array, Array]:
    means = jnp.array([latency.mean for latency in function.waits.latencies], float)
    radius = function.radius(jnp.zeros(()))
    unit = jnp.minimum(radius, 1 / jnp.where(function.active, means / function.waits.speed, 0.0).sum())
    edge = jnp.max(jnp.where(function.staged, -jnp.inf, function.abscissae), initial=-jnp.inf)
    edge = jnp.maximum(jnp.where(jnp.isfinite(edge), edge + 1e-6 * jnp.abs(edge) + 1e-10 * unit, edge), floor)
    constant = (function.chosen.sum() == function.order.sum()) & ~function.active.any()

    def margin(root: Array) -> Array:
        return 1e-7 * (jnp.where(jnp.isfinite(root), jnp.abs(root), 0.0) + unit)

    def narrow(old: _Bracket) -> _Bracket:
        clear, guess = _is_clear(function, old.line, unit)
        low, high = jnp.where(clear, old.low, old.line), jnp.where(clear, old.line, old.high)
        z, converged = _newton(function, guess, unit)
        better = converged & (z.real > jnp.maximum(old.root.real, edge)) & (z.real < high + margin(z))
        root = jnp.where(better, z, old.root)
        low = jnp.maximum(low, root.real)
        checking = jnp.isfinite(root) & (root.real == low) & ~old.checking
        leftward = jnp.maximum(2 * jnp.minimum(high, 0.0) - 0.731 * unit, edge)
        line = jnp.where(jnp.isfinite(low), low + 0.493 * (high - low), leftward)
        return _Bracket(jnp.where(checking, low + margin(root), line), low, high, root, checking, old.lines + 1)

    def located(bracket: _Bracket) -> Array:
        return bracket.high <= bracket.root.real + 2 * margin(bracket.root)

    def absent(bracket: _Bracket) -> Array:
        return constant | ((bracket.high <= edge) & ~jnp.isfinite(bracket.root))

    nowhere = jnp.full((), -jnp.inf, float)
    first = jnp.maximum(0.0137 * unit, edge)
    start = _Bracket(first, nowhere, radius + first, jax.lax.complex(nowhere, 0.0), jnp.asarray(False), jnp.asarray(0))
    end = jax.lax.while_loop(lambda b: ~located(b) & ~absent(b) & (b.lines < _MAX_LINES), narrow, start)
    height = jnp.where(jnp.abs(end.root.imag) < margin(end.root), 0.0, jnp.abs(end.root.imag))
    root = jnp.where(located(end), jax.lax.complex(end.root.real, height), radius)
    return root, first_problem((absent(end), Failure.ABSENT), (~located(end), Failure.NO_ROOT))


@filter_jit
def rightmost_root(function: Characteristic, floor: Array) -> tuple[Array, Array]:
    """The root with the greatest real part above `floor`, in the upper half-plane, and any problem."""
    return _search(without_gradient(function).with_poles_removed(), jax.lax.stop_gradient(floor))


@eqx.filter_jit
def with_derivatives(function: Characteristic, root: Array) -> Array:
    """`root`, differentiable with respect to the equation's coefficients."""
    left, _, right = jnp.linalg.svd(without_gradient(function).matrix(root))

    def singularity(z: Array) -> Array:
        bordered = jnp.block([[function.matrix(z), left[:, -1:]], [right[-1:], jnp.zeros((1, 1))]])
        return jnp.linalg.solve(bordered, jnp.zeros(len(bordered), complex).at[-1].set(1.0))[-1]

    return implicit(singularity, root)
