"""Chains of NumPyro's NUTS on the rescaled posterior, each on a thread of its own."""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxmal._compiling import jit
from jaxmal._parallel import thread_map
from jaxmal._types import Array, Number
from jaxmal.posterior.geometry.transport import Transport
from jaxmal.posterior.problem import Problem

if TYPE_CHECKING:
    from numpyro.infer.hmc_util import HMCAdaptState

Rows = dict[str, Any]
T = TypeVar("T")


class Path(NamedTuple):
    """The least and most that a path turns through, in radians, and the most doublings of its one step."""

    least: float
    most: float
    depth: int


_MAX_TREE_DEPTH = 9
# Half an orbit only mirrors a draw, which leaves its distance from the centre as it was. But a wide ridge needs the
# long paths that NUTS ends by itself, short of a whole orbit: near one it misses the U-turn, and goes round again.
BRIEF = Path(1.2, 2.2, 3)
SHORT_OF_THE_TURN = Path(2.1, 3.15, _MAX_TREE_DEPTH)
PAST_THE_TURN = Path(3.3, 5.0, _MAX_TREE_DEPTH)
_FIRST_STEP = 0.4
_LONGEST_STEP = 0.8
_DRAWS_PER_CALL = 25  # between two looks at the progress bar and at Ctrl-C
_DRAWS_PER_ADJUSTMENT = 5
_STRAY_GAP = 8  # in standard deviations of the difference between the potentials of two draws from a normal
# A chain starts as if from a very poor point, so its first move is taken and brings the true density and gradient.
_UNKNOWN_POTENTIAL = 1e100


class Pace(NamedTuple):
    step: Number  # without a metric an angle, in radians of an orbit about a standard normal
    depth: np.int64
    metric: tuple[Array, Array] | None  # the inverse of the mass matrix, and a root of that matrix
    is_probing: np.bool = np.False_  # each draw then starts from its own vector of `luck`, and not from the last


class _Chain(NamedTuple):
    coordinates: Array
    potential: Number
    slope: Array


def _turn(potential: Callable[[jax.Array], jax.Array], angle: Number, _: Array, state: tuple) -> tuple:
    """A step that follows a standard normal exactly, and leaps for the rest of the force (Shahbaba et al. 2014).

    The rescaling leaves little else, whereas a plain leapfrog's error would grow with the number of coordinates.
    """
    place, momentum, _, slope = state
    momentum -= angle / 2 * (slope - place)
    place, momentum = (
        place * jnp.cos(angle) + momentum * jnp.sin(angle),
        momentum * jnp.cos(angle) - place * jnp.sin(angle),
    )
    value, slope = jax.value_and_grad(potential)(place)
    return place, momentum - angle / 2 * (slope - place), value, slope


def _draw(problem: Problem, transport: Transport, chain: _Chain, pace: Pace, luck: tuple) -> tuple[_Chain, Rows]:
    from numpyro.infer import hmc_util  # a run whose programs are compiled need not wait for it

    potential, kinetic = functools.partial(transport.potential, problem), hmc_util.euclidean_kinetic_energy
    momentum, key = luck
    if pace.metric is None:
        move, inverse_mass = functools.partial(_turn, potential), jnp.ones_like(momentum)
    else:
        move, inverse_mass = hmc_util.velocity_verlet(potential, kinetic)[1], jnp.asarray(pace.metric[0])
        momentum = pace.metric[1] @ momentum
    start, depths = (chain.coordinates, momentum, chain.potential, chain.slope), (pace.depth, _MAX_TREE_DEPTH)
    tree = hmc_util.build_tree(move, kinetic, start, inverse_mass, pace.step, key, max_tree_depth=depths)
    moved = _Chain(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
    return moved, moved._asdict() | {
        "diverging": tree.diverging,
        "energy": tree.z_proposal_energy,
        "n_steps": tree.num_proposals,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
        "step_size": pace.step,
    }


@jit
def _advance(
    problem: Problem, transport: Transport, chain: _Chain, pace: Pace, luck: tuple, count: int | Array
) -> tuple[_Chain, Rows]:
    """`count` draws. `luck` holds a standard normal vector and a key for each."""

    def draw(index: jax.Array, carried: tuple[_Chain, Rows]) -> tuple[_Chain, Rows]:
        vector, key = (given[index] for given in luck)
        chain = jax.tree.map(functools.partial(jnp.where, pace.is_probing), _unvisited(vector), carried[0])
        chain, row = _draw(problem, transport, chain, pace, (vector, key))
        return chain, {name: rows.at[index].set(row[name]) for name, rows in carried[1].items()}

    empty = {name: jnp.zeros(_DRAWS_PER_CALL) for name in ("potential", "energy", "acceptance_rate", "step_size")}
    empty |= {"diverging": jnp.zeros(_DRAWS_PER_CALL, bool), "n_steps": jnp.zeros(_DRAWS_PER_CALL, int)}
    empty |= dict.fromkeys(("coordinates", "slope"), jnp.zeros_like(luck[0]))
    return jax.lax.fori_loop(0, count, draw, (chain, empty))


def _unvisited(coordinates: Array) -> _Chain:
    return _Chain(coordinates, np.float64(_UNKNOWN_POTENTIAL), coordinates)


def is_stray(excess: np.ndarray, dimension: int) -> np.ndarray:
    """Whether a potential that exceeds a draw's by so much, or is no number, lies far outside the posterior."""
    return ~(excess <= _STRAY_GAP * np.sqrt(dimension))


def slopes_under(problem: Problem, transport: Transport) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From rows of coordinates to the potential, which is infinite if either is not finite, and its gradient.

    They come from draws that go nowhere, so that the model's derivative is compiled only once.
    """
    size = len(transport.offset)
    still = Pace(np.float64(0), np.int64(1), None if problem.active.size else (np.eye(size),) * 2, np.True_)
    given = jax.device_put((problem, transport, _unvisited(np.zeros(size)), still))
    keys = np.zeros((_DRAWS_PER_CALL, 2), np.uint32)

    def of_some(rows: np.ndarray) -> np.ndarray:
        found = _advance(*given, (np.resize(rows, (_DRAWS_PER_CALL, size)), keys), len(rows))[1]
        return np.column_stack([found["potential"], found["slope"]])[: len(rows)]

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = np.split(rows, range(_DRAWS_PER_CALL, len(rows), _DRAWS_PER_CALL))
        found = np.vstack(list(thread_map(of_some, parts)))
        return np.where(found[:, 0] < _UNKNOWN_POTENTIAL, found[:, 0], np.inf), found[:, 1:]

    return evaluate


@functools.partial(jit, static_argnames="count")
def _adapted(state: "HMCAdaptState | None", seen: tuple, target_accept: Number, count: int) -> "HMCAdaptState":
    """NumPyro's metric and step once it has `seen` a draw's number, acceptance and place, in a warm-up of `count`."""
    from numpyro.infer import hmc_util

    begin, adapt = hmc_util.warmup_adapter(count, dense_mass=True, target_accept_prob=target_accept)
    state = begin(seen[2], jax.random.PRNGKey(0), _FIRST_STEP / 2) if state is None else adapt(*seen, state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), state)  # no weak types


class Chains:
    """A chain from each row of `starts`.

    With anomalies the transport is a better metric than warm-up could estimate in hundreds of dimensions, and the step
    is shortened to fit a whole number of doublings into the range of `path`. Without, NumPyro tunes each chain's own.
    """

    def __init__(
        self,
        problem: Problem,
        transport: Transport,
        starts: np.ndarray,
        rng: np.random.Generator,
        target_accept: float,
        path: Path,
    ) -> None:
        self._given = jax.device_put((problem, transport))
        self._target_accept, self._path, self._step = target_accept, path, _FIRST_STEP
        self._rngs = rng.spawn(len(starts))
        self._chains = jax.device_put([_unvisited(start) for start in starts])
        self._tuned: dict[int, HMCAdaptState] | None = None if problem.active.size else {}

    def steps_per_draw(self) -> int:
        return 2 ** min(int(np.ceil(np.log2(self._path.least / self._step + 1))), self._path.depth) - 1

    def _pace(self, which: int = 0) -> Pace:
        if self._tuned is not None:
            tuned = self._tuned[which]
            return Pace(tuned.step_size, np.int64(_MAX_TREE_DEPTH), (tuned.inverse_mass_matrix, tuned.mass_matrix_sqrt))
        steps = self.steps_per_draw()
        depth = _MAX_TREE_DEPTH if self._path.least > np.pi else steps.bit_length()
        return Pace(np.float64(min(self._step, self._path.most / steps)), np.int64(depth), None)

    def _next(self, which: int, count: int) -> dict[str, np.ndarray]:
        rng, chain = self._rngs[which], self._chains[which]
        luck = (
            rng.standard_normal((_DRAWS_PER_CALL, len(chain.coordinates))),
            rng.integers(2**32, size=(_DRAWS_PER_CALL, 2), dtype=np.uint32),
        )
        self._chains[which], rows = _advance(*self._given, chain, self._pace(which), luck, count)
        return {name: np.asarray(values)[:count] for name, values in rows.items() if name not in ("potential", "slope")}

    def _each(self, task: Callable[[int, threading.Event], T]) -> list[T]:
        stopped = threading.Event()
        count = len(self._chains)
        return list(thread_map(lambda which: task(which, stopped), range(count), workers=count, stop=stopped))

    def _tune_metrics(self, tuned: "dict[int, HMCAdaptState]", count: int, advance_bar: Callable[[int], None]) -> None:
        def run(which: int, stopped: threading.Event) -> None:
            first = 0, np.float64(0), (self._chains[which].coordinates,)
            tuned[which] = _adapted(None, first, self._target_accept, count)
            for number in itertools.takewhile(lambda _: not stopped.is_set(), range(count)):
                drawn = self._next(which, 1)
                seen = number, drawn["acceptance_rate"][0], (drawn["coordinates"][0],)
                tuned[which] = _adapted(tuned[which], seen, self._target_accept, count)
                advance_bar(1)

        self._each(run)

    def warm_up(self, count: int, advance_bar: Callable[[int], None], longest: float = np.inf) -> None:
        """A step alone is tuned soonest from all the chains together. It will be no longer than `longest`."""
        if self._tuned is not None:
            self._tune_metrics(self._tuned, count, advance_bar)
            return
        for turn, done in enumerate(range(0, count, _DRAWS_PER_ADJUSTMENT)):
            drawn = self.draw(min(_DRAWS_PER_ADJUSTMENT, count - done), advance_bar)
            by_chain = np.clip(drawn["acceptance_rate"].mean(axis=1), 0.01, 0.999)[~self._recall_strays()]
            # The normal quantile of half the acceptance grows as the step squared (Beskos et al. 2013).
            factor = np.clip(np.sqrt(ndtri(self._target_accept / 2) / np.mean(ndtri(by_chain / 2))), 0.4, 1.5)
            wanted = min(float(self._pace().step) * factor, _LONGEST_STEP)
            self._step *= (wanted / self._step) ** (1 if by_chain.min() < 0.3 else 1 / max(turn - 1, 1))
        self._step = min(self._step, longest)

    def resume(self, step: float) -> None:
        """In place of a warm-up, from starts that were drawn at this `step`. Even the first move may be refused."""
        starts = np.array([chain.coordinates for chain in self._chains])
        known = zip(starts, *slopes_under(*self._given)(starts), strict=True)
        self._chains, self._step = jax.device_put([_Chain(*row) for row in known]), step

    def _recall_strays(self) -> np.ndarray:
        """Which chains lie far outside the posterior, where no shared step could move them. They join the best one."""
        potentials = np.array([chain.potential for chain in self._chains])
        best = self._chains[int(np.argmin(potentials))]
        strays = is_stray(potentials - potentials.min(), len(best.coordinates))
        self._chains = [best if is_lost else chain for is_lost, chain in zip(strays, self._chains, strict=True)]
        return strays

    def draw(self, count: int, advance_bar: Callable[[int], None]) -> dict[str, np.ndarray]:
        """The next `count` draws of every chain: `coordinates` and the sampler's statistics, by chain and draw."""

        def run(which: int, stopped: threading.Event) -> dict[str, np.ndarray]:
            parts = []
            for done in range(0, count, _DRAWS_PER_CALL):
                if stopped.is_set():
                    return {}
                parts.append(self._next(which, size := min(_DRAWS_PER_CALL, count - done)))
                advance_bar(size)
            return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

        return jax.tree.map(lambda *rows: np.stack(rows), *self._each(run))
