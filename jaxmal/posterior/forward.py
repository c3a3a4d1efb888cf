"""Evaluating a problem from NumPy: its quantities at many positions, and its linearisation."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._batching import Chunking, map_draws
from jaxmal.posterior.problem import Prediction, Problem

# A problem's quantities and noise scales by name. Those that are not reported start with an underscore:
# _position, _scales, _potential and _log_likelihood.
Arrays = dict[str, np.ndarray]
T = TypeVar("T")

_BATCH_SIZE = 40
_DIFFERENCE_STEP = 1e-6


class Linearisation(eqx.Module):
    """A problem's prediction and probes at a position, with their Jacobians. The position is a Jacobian's last axis."""

    position: Float[np.ndarray, " position"]
    prediction: Prediction
    jacobian: Prediction
    probes: Arrays
    probe_jacobian: Arrays


def by_row(function: Callable[..., T], *shared: Any, vectors: tuple[np.ndarray, ...], side_by_side: bool = True) -> T:
    """Return `map_draws` of `vectors` that have any leading axes. Every number in `shared` is traced."""
    shape = vectors[0].shape[:-1]
    rows = tuple(array.reshape(math.prod(shape), array.shape[-1]) for array in vectors)
    chunking = Chunking(_BATCH_SIZE) if side_by_side else Chunking(1, _BATCH_SIZE)
    results = map_draws(function, *jax.device_put(shared), draws=rows, chunking=chunking)
    return jax.tree.map(lambda values: values.reshape(shape + values.shape[1:]), results)


def _forward(problem: Problem, row: tuple[jax.Array, jax.Array]) -> tuple[Arrays, tuple[Prediction, Arrays]]:
    """Return the quantities, and the prediction with the probes. One program gives both, to save a compilation."""
    position, scales = row
    prediction, is_valid, quantities = problem.at(position)
    named = problem.scales.values(scales)
    probes = {name: quantities.pop(name) for name in list(quantities) if name.startswith("probe_")}
    quantities |= {name: named[name] for name in problem.scales.names}
    quantities["_log_likelihood"] = problem.counts.log_likelihood(prediction.log_expected, named)
    quantities["_potential"] = jnp.where(is_valid, problem.potential_of(prediction, scales), np.inf)
    return quantities, (prediction, probes)


def evaluate(
    problem: Problem, positions: Float[np.ndarray, "*draw position"], scales: Float[np.ndarray, "*draw scale"]
) -> Arrays:
    """Return the problem's quantities, potential and pointwise log likelihood at each draw."""
    quantities = by_row(_forward, problem, vectors=(positions, scales), side_by_side=problem.prefers_vmap)[0]
    return quantities | {"_position": positions, "_scales": scales}


def linearise(problem: Problem, position: Float[np.ndarray, " position"]) -> Linearisation:
    """Linearise the model by forward differences, which compile nothing new.

    Six digits are ample, since the Jacobian only preconditions the optimiser and the sampler.
    """
    positions = np.vstack([position, position + _DIFFERENCE_STEP * np.eye(len(position))])
    scales = np.zeros((len(positions), len(problem.scales)))
    outputs = by_row(_forward, problem, vectors=(positions, scales), side_by_side=problem.prefers_vmap)[1]
    prediction, probes = jax.tree.map(lambda rows: rows[0].copy(), outputs)
    with np.errstate(invalid="ignore", over="ignore"):
        jacobian, probe_jacobian = jax.tree.map(
            lambda rows: np.moveaxis(rows[1:] - rows[0], 0, -1).copy() / _DIFFERENCE_STEP, outputs
        )
    return Linearisation(position, prediction, jacobian, probes, probe_jacobian)
