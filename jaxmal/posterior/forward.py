"""Evaluating a problem from NumPy: its quantities at many positions, and its linearisation."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmal._compiling import jit
from jaxmal._parallel import map_batches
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


def by_row(function: Callable[..., T], *arrays: np.ndarray) -> T:
    """Apply a batched `function` to vectors with any leading axes, in batches of one size so that it compiles once."""
    shape = arrays[0].shape[:-1]
    count = int(np.prod(shape))
    padded = np.arange(max(count, _BATCH_SIZE)) % count
    rows = [array.reshape(count, array.shape[-1])[padded] for array in arrays]
    results = map_batches(lambda batch: function(*batch), rows, _BATCH_SIZE)
    return jax.tree.map(lambda values: values[:count].reshape(shape + values.shape[1:]), results)


@jit
def _forward(
    problem: Problem, positions: Float[jax.Array, "row position"], scales: Float[jax.Array, "row scale"]
) -> tuple[Arrays, tuple[Prediction, Arrays]]:
    """Return the quantities, and the prediction with the probes. One program gives both, to save a compilation."""

    def of_row(position: jax.Array, scales: jax.Array) -> tuple:
        prediction, is_valid, quantities = problem.at(position)
        named = problem.scales.values(scales)
        probes = {name: quantities.pop(name) for name in list(quantities) if name.startswith("probe_")}
        quantities |= {name: named[name] for name in problem.scales.names}
        quantities["_log_likelihood"] = problem.counts.log_likelihood(prediction.log_expected, named)
        quantities["_potential"] = jnp.where(is_valid, problem.potential_of(prediction, scales), np.inf)
        return quantities, (prediction, probes)

    if problem.prefers_vmap:
        return jax.vmap(of_row)(positions, scales)
    return jax.lax.map(lambda row: of_row(*row), (positions, scales))


def evaluate(
    problem: Problem, positions: Float[np.ndarray, "*draw position"], scales: Float[np.ndarray, "*draw scale"]
) -> Arrays:
    """Return the problem's quantities, potential and pointwise log likelihood at each draw."""
    on_device = jax.device_put(problem)
    quantities = by_row(lambda *rows: _forward(on_device, *rows)[0], positions, scales)
    return quantities | {"_position": positions, "_scales": scales}


def linearise(problem: Problem, position: Float[np.ndarray, " position"]) -> Linearisation:
    """Linearise the model by forward differences, which compile nothing new.

    Six digits are ample, since the Jacobian only preconditions the optimiser and the sampler.
    """
    on_device = jax.device_put(problem)
    positions = np.vstack([position, position + _DIFFERENCE_STEP * np.eye(len(position))])
    scales = np.zeros((len(positions), len(problem.scales)))
    outputs = by_row(lambda *rows: _forward(on_device, *rows)[1], positions, scales)
    prediction, probes = jax.tree.map(lambda rows: rows[0].copy(), outputs)
    with np.errstate(invalid="ignore", over="ignore"):
        jacobian, probe_jacobian = jax.tree.map(
            lambda rows: np.moveaxis(rows[1:] - rows[0], 0, -1).copy() / _DIFFERENCE_STEP, outputs
        )
    return Linearisation(position, prediction, jacobian, probes, probe_jacobian)
