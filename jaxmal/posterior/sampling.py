"""Chains of the No-U-Turn sampler (NUTS) in a transport map's coordinates, each on a thread of its own.

NumPyro builds the trees. This is the only module that uses its `hmc_util`, which is imported on first use, since
reading a fit does not need it.
"""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32
from scipy.special import ndtri

from jaxmal._compiling import jit
from jaxmal._parallel import thread_map
from jaxmal._types import Array, Number
from jaxmal.posterior.forward import Arrays
from jaxmal.posterior.problem import Problem
from jaxmal.posterior.transport import Transport, identity_transport

_MAX_TREE_DEPTH = 9
_INITIAL_STEP_SIZE = 0.4
_MAX_STEP_SIZE = 0.8
_DRAWS_PER_CALL = 25  # between two looks at the progress bar and at Ctrl-C
_DRAWS_PER_ADAPTATION = 5
_METRIC_WINDOWS = (0.1, 0.2, 0.45)  # the shares of warm-up after which the metric is estimated
_STRAY_GAP = 8  # in standard deviations of the difference between the potentials of two draws from a normal
# A new chain is given this potential, so that its first transition is accepted and computes the true one.
_UNKNOWN_POTENTIAL = 1e100
_FOR_PROBES = ("potential", "gradient")


class IntegrationTime(NamedTuple):
    """Bounds on the length of a Hamiltonian trajectory, in radians of an orbit about a standard normal."""

    shortest: float
    longest: float
    max_depth: int  # of the tree


# Half an orbit only mirrors a draw, which leaves its distance from the centre as it was. But a wide ridge needs the
# long trajectories that NUTS ends by itself, short of a whole orbit: near one it misses the U-turn, and goes on.
QUARTER_ORBIT = IntegrationTime(1.2, 2.2, 3)
UNDER_HALF_ORBIT = IntegrationTime(2.1, 3.15, _MAX_TREE_DEPTH)
OVER_HALF_ORBIT = IntegrationTime(3.3, 5.0, _MAX_TREE_DEPTH)


class _Tuning(NamedTuple):
    step_size: Number  # without a metric, in radians of an orbit about a standard normal
    max_depth: np.int64
    metric: tuple[Array, Array] | None  # the inverse of the mass matrix, and a square root of that matrix


def _unit_metric(problem: Problem, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    return None if problem.active.size else (np.eye(size), np.eye(size))


class _ChainState(NamedTuple):
    coordinates: Float[Array, " coordinate"]
    potential: Number
    gradient: Float[Array, " coordinate"]


def _new_state(coordinates: Array) -> _ChainState:
    return _ChainState(coordinates, np.float64(_UNKNOWN_POTENTIAL), coordinates)


class _Randomness(NamedTuple):
    """Drawn by NumPy, which spares compiling JAX's normal sampler."""

    normal: Float[Array, "*draw coordinate"]  # for the momentum
    key: UInt32[Array, "*draw 2"]  # for the tree


def _split_step(potential: Callable[[jax.Array], jax.Array], angle: Number, _: Array, state: tuple) -> tuple:
    """Take a step of split HMC (Shahbaba et al. 2014): exact for a standard normal, with kicks for the other forces.

    The transport map leaves those small, whereas a plain leapfrog's error would grow with the dimension.
    """
    coordinates, momentum, _, gradient = state
    momentum -= angle / 2 * (gradient - coordinates)
    coordinates, momentum = (
        coordinates * jnp.cos(angle) + momentum * jnp.sin(angle),
        momentum * jnp.cos(angle) - coordinates * jnp.sin(angle),
    )
    value, gradient = jax.value_and_grad(potential)(coordinates)
    return coordinates, momentum - angle / 2 * (gradient - coordinates), value, gradient


def _transition(
    problem: Problem, transport: Transport, state: _ChainState, tuning: _Tuning, randomness: _Randomness
) -> tuple[_ChainState, dict[str, Number]]:
    """Make one NUTS draw. Return the new state, and its fields with the sampler's statistics."""
    from numpyro.infer import hmc_util

    potential = functools.partial(transport.potential, problem)
    kinetic = hmc_util.euclidean_kinetic_energy
    if tuning.metric is None:
        integrator = functools.partial(_split_step, potential)
        inverse_mass: Array = jnp.ones_like(randomness.normal)
        momentum = randomness.normal
    else:
        _, integrator = hmc_util.velocity_verlet(potential, kinetic)
        inverse_mass, mass_root = tuning.metric
        momentum = mass_root @ randomness.normal
    tree = hmc_util.build_tree(
        integrator,
        kinetic,
        (state.coordinates, momentum, state.potential, state.gradient),
        inverse_mass,
        tuning.step_size,
        randomness.key,
        max_tree_depth=(tuning.max_depth, _MAX_TREE_DEPTH),
    )
    state = _ChainState(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
    return state, state._asdict() | {
        "diverging": tree.diverging,
        "energy": tree.z_proposal_energy,
        "n_steps": tree.num_proposals,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "step_size": tuning.step_size,
    }


@jit
def _transitions(
    problem: Problem, transport: Transport, state: _ChainState, tuning: _Tuning, randomness: _Randomness, count: Array
) -> tuple[_ChainState, dict[str, jax.Array]]:
    """Make `count` draws into the first rows of arrays of a fixed length, so that one program serves any count.

    With a step size of 0, each draw is a new chain that starts and stays at its row of `randomness.normal`.
    """

    def draw(index: jax.Array, carry: tuple[_ChainState, dict]) -> tuple[_ChainState, dict]:
        state, rows = carry
        own = jax.tree.map(lambda x: x[index], randomness)
        state = jax.tree.map(functools.partial(jnp.where, tuning.step_size == 0), _new_state(own.normal), state)
        state, row = _transition(problem, transport, state, tuning, own)
        return state, {name: rows[name].at[index].set(row[name]) for name in rows}

    dtypes = {"diverging": bool, "energy": float, "n_steps": int, "acceptance_rate": float, "step_size": float}
    rows = {name: jnp.zeros(_DRAWS_PER_CALL, dtype) for name, dtype in dtypes.items()}
    rows |= {name: jnp.zeros((_DRAWS_PER_CALL, *jnp.shape(field))) for name, field in state._asdict().items()}
    return jax.lax.fori_loop(0, count, draw, (state, rows))


def _probe(
    problem: Problem, transport: Transport, coordinates: Float[np.ndarray, "row coordinate"]
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "row coordinate"]]:
    """Return each row's potential and gradient from a draw of no length, which spares compiling the model again."""
    size = coordinates.shape[1]
    still = _Tuning(np.float64(0), np.int64(1), _unit_metric(problem, size))
    given = jax.device_put((problem, transport, _new_state(coordinates[0]), still))
    keys = np.zeros((_DRAWS_PER_CALL, 2), np.uint32)

    def of_rows(rows: np.ndarray) -> np.ndarray:
        _, found = _transitions(*given, _Randomness(np.resize(rows, (_DRAWS_PER_CALL, size)), keys), len(rows))
        return np.column_stack([found["potential"], found["gradient"]])[: len(rows)]

    parts = np.array_split(coordinates, -(-len(coordinates) // _DRAWS_PER_CALL))
    found = np.vstack([*thread_map(of_rows, parts)]) if len(parts) > 1 else of_rows(coordinates)
    is_finite = found[:, 0] < _UNKNOWN_POTENTIAL  # or else the draw was rejected
    return np.where(is_finite, found[:, 0], np.inf), np.where(is_finite[:, None], found[:, 1:], 0.0)


def potentials_and_gradients(
    problem: Problem, positions: Float[np.ndarray, "row position"], scales: Float[np.ndarray, "row scale"]
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "row position"], Float[np.ndarray, "row scale"]]:
    """Return the potential of each row, and its gradients in the position and in the scales.

    Where a gradient is not finite, the potential is infinite and the gradients are zero.
    """
    count = len(problem.scales)
    identity = identity_transport(len(problem.parameters), count, positions.shape[1])
    potentials, gradients = _probe(problem, identity, np.hstack([scales, positions]))
    return potentials, gradients[:, count:], gradients[:, :count]


def is_stray(excess: np.ndarray, dimension: int) -> Bool[np.ndarray, "..."]:
    """Return whether a potential that exceeds a typical draw's by `excess`, or is NaN, is far outside the posterior."""
    return ~(excess <= _STRAY_GAP * np.sqrt(dimension))


class Chains:
    """One NUTS chain from each row of `starts`.

    The chains share one step size. With anomalies there are hundreds of dimensions, and the transport map is a better
    metric than warm-up could estimate. The step is then shortened so that a full tree fits the `integration_time`.
    Without anomalies, warm-up estimates a dense metric.
    """

    def __init__(
        self,
        problem: Problem,
        transport: Transport,
        starts: Float[np.ndarray, "chain coordinate"],
        rng: np.random.Generator,
        target_accept: float,
        integration_time: IntegrationTime,
    ) -> None:
        self._problem = jax.device_put(problem)
        self._transport = jax.device_put(transport)
        self._target_accept = target_accept
        self._integration_time = integration_time
        self._step_size = _INITIAL_STEP_SIZE
        self._rngs = rng.spawn(len(starts))
        self._states = jax.device_put([*map(_new_state, starts)])
        self._metric = _unit_metric(problem, starts.shape[1])

    def steps_per_draw(self) -> int:
        """Return the steps of the smallest full tree that covers the shortest integration time."""
        depth = int(np.ceil(np.log2(self._integration_time.shortest / self._step_size + 1)))
        return 2 ** min(depth, self._integration_time.max_depth) - 1

    def warm_up(self, count: int, advance_bar: Callable[[int], None], max_step_size: float = np.inf) -> None:
        """Tune the sampler over `count` draws of each chain. `max_step_size` bounds the step size."""
        if self._metric is not None:
            for share in _METRIC_WINDOWS:
                self._adapt_metric(self._adapt_step_size(round(share * count), advance_bar))
            count = round((1 - sum(_METRIC_WINDOWS)) * count)
        self._adapt_step_size(count, advance_bar)
        self._step_size = min(self._step_size, max_step_size)

    def resume(self, step_size: float) -> None:
        """Skip warm-up, for starts that are posterior draws. They get true potentials, so any move may be rejected."""
        starts = np.array([state.coordinates for state in self._states])
        self._states = jax.device_put([*map(_ChainState, starts, *_probe(self._problem, self._transport, starts))])
        self._step_size = step_size

    def draw(self, count: int, advance_bar: Callable[[int], None]) -> Arrays:
        """Return the next `count` draws of every chain: `coordinates` and the statistics, by chain and draw."""
        stopped = threading.Event()

        def run(chain: int) -> Arrays:
            parts = []
            for done in range(0, count, _DRAWS_PER_CALL):
                if stopped.is_set():
                    return {}
                size = min(_DRAWS_PER_CALL, count - done)
                parts.append(self._advance(chain, size))
                advance_bar(size)
            return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

        chains = range(len(self._states))
        return jax.tree.map(lambda *rows: np.stack(rows), *thread_map(run, chains, workers=len(chains), stop=stopped))

    def _tuning(self) -> _Tuning:
        if self._metric is not None:
            return _Tuning(np.float64(self._step_size), np.int64(_MAX_TREE_DEPTH), self._metric)
        steps = self.steps_per_draw()
        step_size = min(self._step_size, self._integration_time.longest / steps)
        # Beyond half an orbit the U-turn ends the tree.
        depth = _MAX_TREE_DEPTH if self._integration_time.shortest > np.pi else steps.bit_length()
        return _Tuning(np.float64(step_size), np.int64(depth), None)

    def _advance(self, chain: int, count: int) -> Arrays:
        rng = self._rngs[chain]
        state = self._states[chain]
        randomness = _Randomness(
            rng.standard_normal((_DRAWS_PER_CALL, len(state.coordinates))),
            rng.integers(2**32, size=(_DRAWS_PER_CALL, 2), dtype=np.uint32),
        )
        state, rows = _transitions(self._problem, self._transport, state, self._tuning(), randomness, count)
        self._states[chain] = state
        return {name: np.asarray(values)[:count] for name, values in rows.items() if name not in _FOR_PROBES}

    def _adapt_metric(self, rows: Float[np.ndarray, "draw coordinate"]) -> None:
        """Estimate the inverse mass matrix from all the chains, which takes fewer draws than from each alone."""
        assert self._metric is not None
        count, size = rows.shape
        # The metric before counts as a draw for each coordinate, since few draws would give a singular matrix.
        covariance = (count * np.cov(rows.T) + size * self._metric[0]) / (count + size)
        self._metric = covariance, np.linalg.cholesky(np.linalg.inv(covariance))

    def _adapt_step_size(self, count: int, advance_bar: Callable[[int], None]) -> np.ndarray:
        """Tune the step size from the acceptance of all the chains. Return the coordinates of the draws."""
        batches = []
        for iteration, done in enumerate(range(0, count, _DRAWS_PER_ADAPTATION)):
            drawn = self.draw(min(_DRAWS_PER_ADAPTATION, count - done), advance_bar)
            strays = self._reset_strays()
            batches.append(drawn["coordinates"][~strays].reshape(-1, drawn["coordinates"].shape[-1]))
            acceptance = np.clip(drawn["acceptance_rate"].mean(axis=1), 0.01, 0.999)[~strays]
            # The normal quantile of half the acceptance grows as the step size squared (Beskos et al. 2013).
            factor = np.sqrt(ndtri(self._target_accept / 2) / np.mean(ndtri(acceptance / 2)))
            proposed = min(float(self._tuning().step_size) * np.clip(factor, 0.4, 1.5), _MAX_STEP_SIZE)
            learning_rate = 1 if acceptance.min() < 0.3 else 1 / max(iteration - 1, 1)
            self._step_size *= (proposed / self._step_size) ** learning_rate
        return np.concatenate(batches)

    def _reset_strays(self) -> Bool[np.ndarray, " chain"]:
        """Move chains far outside the posterior, where the shared step size is of no use, to the best one's state."""
        potentials = np.array([state.potential for state in self._states])
        best = self._states[int(np.argmin(potentials))]
        strays = is_stray(potentials - potentials.min(), len(best.coordinates))
        self._states = [best if stray else state for stray, state in zip(strays, self._states, strict=True)]
        return strays
