"""The response of transmission to prevalence: a place with more infection than it is used to pushes back.

It belongs to the prior of mosquito density. Without it every surprise in the counts would be passed on in full.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmal._types import Array, Number
from jaxmal.inference.surveillance.dynamics import Dynamics
from jaxmal.models.flows import prevalence
from jaxmal.solving.positive.stepping import Inputs, Kinetics, Levels, State, advance

MEMORY_BLOCKS = 48


def _log_prevalence(kinetics: Kinetics, levels: Levels) -> jax.Array:
    return jnp.log(prevalence(kinetics.model, levels.pools))


def _remembered(usual: jax.Array, log_prevalence: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The running mean of log prevalence one block later, and by how much this block lies above it."""
    excess = log_prevalence - usual
    return usual + excess / MEMORY_BLOCKS, excess


def log_response(dynamics: Dynamics, response: Number, kinetics: Kinetics, levels: Levels) -> jax.Array:
    """The response's part in each block's log density, given the `levels` at the edges of the steps."""
    at_starts = _log_prevalence(kinetics, jax.tree.map(lambda rows: rows[: -1 : dynamics.steps_per_block], levels))
    return jax.lax.scan(_remembered, at_starts[0], at_starts)[1] * -response


def with_response(
    dynamics: Dynamics,
    response: Number,
    kinetics: Kinetics,
    first: State,
    inputs: Inputs,
    log_density: Array,
    responds: np.ndarray,
) -> jax.Array:
    """`log_density` by block, with the response added where it `responds`."""

    def one_block(
        carried: tuple[State, jax.Array], given: tuple[Array, np.ndarray, Inputs]
    ) -> tuple[tuple[State, jax.Array], jax.Array]:
        (state, usual), (level, is_responsive, block_inputs) = carried, given
        usual, excess = _remembered(usual, _log_prevalence(kinetics, state.levels))
        responded = jnp.subtract(level, jnp.where(is_responsive, response * excess, 0.0))
        state = jax.lax.scan(
            lambda now, step_inputs: (advance(kinetics, now, jnp.exp(responded), step_inputs)[0], None),
            state,
            block_inputs,
            dynamics.steps_per_block,
        )[0]
        return (state, usual), responded

    by_block = jax.tree.map(lambda rows: rows.reshape(len(log_density), -1, *rows.shape[1:]), inputs)
    return jax.lax.scan(one_block, (first, _log_prevalence(kinetics, first.levels)), (log_density, responds, by_block))[
        1
    ]
