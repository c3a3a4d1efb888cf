"""What many positions imply. This one program also linearises the model, which so is compiled once less."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._compiling import jit
from jaxmal._parallel import map_batches
from jaxmal.posterior.problem import Prediction, Problem

# Besides a problem's quantities and noise scales by name: _position, _scales, _potential and _log_likelihood.
Arrays = dict[str, np.ndarray]
T = TypeVar("T")

_BATCH = 40
_NUDGE = 1e-6


class Linearisation(eqx.Module):
    """A problem's prediction at a position, with its Jacobian; likewise for the probes."""

    position: np.ndarray
    prediction: Prediction
    jacobian: Prediction
    probes: dict[str, np.ndarray]
    probe_jacobian: dict[str, np.ndarray]


@jit
def _forward(problem: Problem, positions: jax.Array, scales: jax.Array) -> tuple[Arrays, tuple[Prediction, Arrays]]:
    def one(position: jax.Array, scales: jax.Array) -> tuple:
        prediction, is_valid, quantities = problem.at(position)
        named = problem.scales.values(scales)
        probes = {name: quantities.pop(name) for name in list(quantities) if name.startswith("probe_")}
        quantities |= {name: named[name] for name in problem.scales.names}
        quantities["_log_likelihood"] = problem.counts.log_likelihood(prediction.log_expected, named)
        quantities["_potential"] = jnp.where(is_valid, problem.potential_of(prediction, scales), np.inf)
        return quantities, (prediction, probes)

    if problem.is_quicker_abreast:
        return jax.vmap(one)(positions, scales)
    return jax.lax.map(lambda row: one(*row), (positions, scales))


def by_row(function: Callable[..., T], *arrays: np.ndarray) -> T:
    """Of vectors with any leading axes, in batches of one shape so that `function` compiles once."""
    shape = arrays[0].shape[:-1]
    count = int(np.prod(shape))
    rows = [one.reshape(count, one.shape[-1])[np.arange(max(count, _BATCH)) % count] for one in arrays]
    found = map_batches(lambda batch: function(*batch), rows, _BATCH)
    return jax.tree.map(lambda values: values[:count].reshape(shape + values.shape[1:]), found)


def described(problem: Problem, positions: np.ndarray, scales: np.ndarray) -> Arrays:
    given = jax.device_put(problem)
    found = by_row(lambda *rows: _forward(given, *rows)[0], positions, scales)
    return found | {"_position": positions, "_scales": scales}


def _predicted(problem: Problem, positions: np.ndarray) -> tuple[Prediction, Arrays]:
    given = jax.device_put(problem)
    return by_row(lambda *rows: _forward(given, *rows)[1], positions, np.zeros((len(positions), len(problem.scales))))


def linearise(problem: Problem, position: np.ndarray) -> Linearisation:
    """By finite differences. Six digits are ample: it only shapes the search and the sampler's variables."""
    found = _predicted(problem, position + _NUDGE * np.eye(len(position) + 1, len(position), -1))
    prediction, probes = jax.tree.map(lambda rows: rows[0].copy(), found)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = jax.tree.map(lambda rows: np.moveaxis(rows[1:] - rows[0], 0, -1).copy() / _NUDGE, found)
    return Linearisation(position, prediction, slopes[0], probes, slopes[1])


def blank_linearisation(problem: Problem, position: np.ndarray) -> Linearisation:
    """Of the right shapes, to compile with."""
    found = jax.tree.map(lambda rows: rows[0], _predicted(problem, position[None]))
    slopes = jax.tree.map(lambda value: np.zeros(value.shape + position.shape), found)
    return Linearisation(position, found[0], slopes[0], found[1], slopes[1])
